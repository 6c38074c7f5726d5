"""Cohorts with a few bad recordings, and with directions that preprocessing removed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import manifoldreg as mr
from helpers import (
    ageing_cohort,
    assert_close,
    concerned,
    mixed_rank_cohort,
    random_covariances,
)
from manifoldreg.geometry.completion import complete
from manifoldreg.simulation.generative import remove_directions, simulate_covariances
from manifoldreg.simulation.lifespan import EFFECTS, share_in_planted_fields

QUICK = {"quick": True, "progress": False}


def error(model, train, test):
    model.fit(train.covariances, train.participants["age"])
    return np.abs(model.predict(test.covariances) - test.participants["age"]).mean()


@pytest.mark.parametrize("fault", ["gain", "loud channel"])
def test_a_few_bad_recordings_do_not_spoil_the_default_for_the_others(fault):
    ratios = []
    for seed in range(5):
        train, test = ageing_cohort(100, seed), ageing_cohort(300, 50 + seed)
        gains = np.ones((100, 1, 6))
        gains[:4, :, slice(None) if fault == "gain" else seed] = 100
        spoilt = replace(
            train, covariances=train.covariances * gains[..., None] * gains[:, :, None]
        )
        model = mr.make_regressor("multiscale")
        ratios.append(error(model, spoilt, test) / error(model, train, test))
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize("seed", range(5))
def test_multiscale_stays_exact_on_the_generative_model(seed):
    data = simulate_covariances(200, 6, 2, mixing_distance=3, seed=seed)
    model = mr.make_regressor("multiscale").fit(data.covariances[:150], data.target[:150])
    assert_close(model.predict(data.covariances[150:]), data.target[150:], 1e-4)


def test_outliers_are_named_and_a_stored_model_treats_them_alike(tmp_path):
    cohort, new = ageing_cohort(60), ageing_cohort(20, 1)
    assert "outlier" not in mr.run_benchmark(cohort, **QUICK).summary()
    cohort.covariances[7] *= 8000
    new.covariances[3] *= 8000
    report = mr.run_benchmark(cohort, results=tmp_path, **QUICK)
    assert list(report.model.outliers) == ["s7"] == concerned(report, "outliers_shrunk")
    table = mr.load_model(tmp_path / "model.npz").predict(new)
    assert_close(table["y_pred"], report.model.pipeline.predict(new.covariances), 1e-12)
    assert list(table.index[table["flag"].str.contains("shrunk")]) == [3]
    assert table["distance"][3] > 3


@pytest.mark.slow
@pytest.mark.xdist_group("infants")
def test_the_default_predicts_the_age_of_real_infants(infants):
    report = mr.run_benchmark(infants, "months", **QUICK)
    errors = report.folds.means()["mae"]
    assert len(report.design) == 68 and errors[report.method] < 0.65 * errors["chance"]
    assert list(report.model.outliers) == ["sub-NORB00069_ses-1"]


@pytest.mark.parametrize("unit", [1, 1e-26])
@pytest.mark.parametrize("rank", [1, 4, 6, 7])
def test_completion_is_the_conditional_expectation(rng, rank, unit):
    (C,), (M,) = unit * random_covariances(rng, 1, 7, rank), random_covariances(rng, 1, 7)
    U = linalg.orth(C, 1e-10)
    c, G = U.T @ C @ U, U.T @ M @ U
    K = M @ U @ np.linalg.inv(G)
    s = unit * (np.linalg.det(c / unit) / np.linalg.det(G)) ** (1 / rank)
    (found,) = complete(C[None], [linalg.null_space(U.T)], M)
    assert_close(found, K @ c @ K.T + s * (M - K @ U.T @ M), 1e-7)
    assert_close(U.T @ found @ U, c, 1e-12)


@pytest.mark.parametrize("removed", [0, 2])
@pytest.mark.parametrize("rank", [3, None])
def test_with_one_subspace_it_is_the_papers_method(rng, removed, rank):
    cohort = ageing_cohort(60)
    X = remove_directions(cohort.covariances, rng.standard_normal((6, removed)))
    ours, theirs = (
        mr.make_regressor("geometric", projection, rank)
        .fit(X[:40], cohort.participants["age"][:40])
        .predict(X[40:])
        for projection in ("completed", "unsupervised")
    )
    assert_close(ours, theirs, 1e-6)


def test_a_completed_model_is_stored_and_ignores_the_unit(rng, tmp_path):
    X, y = mixed_rank_cohort(rng, [7, 6, 7, 8] * 12 + [5, 7])
    cohort = mr.make_cohort(1e-26 * X[:48], ageing_cohort(48).participants.assign(age=y[:48]))
    assert "completed+geometric" in mr.run_benchmark(cohort, **QUICK).summary()
    mr.fit_model(cohort, method="completed+geometric").save(tmp_path / "model.npz")
    table = mr.load_model(tmp_path / "model.npz").predict(mr.make_cohort(1e-26 * X[48:]))
    plain = mr.make_regressor(projection="completed").fit(X[:48], y[:48])
    assert_close(table["y_pred"], plain.predict(X[48:]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_completion_repairs_the_papers_method_and_its_maps(seed):
    cohort = mr.simulate_cohort(250, seed=seed, bands=list(EFFECTS))
    X, age = cohort.covariances, cohort.participants["age"]
    methods, split = ["completed+geometric", "geometric"], np.split(np.arange(250), [150])
    completed, papers = mr.compare_methods(X, age, methods, [split]).scores["mae"]
    assert completed < 0.9 * papers
    maps = mr.fit_model(cohort, rank=32, cv=2, n_jobs=1).patterns(cohort, permutations=0).maps
    for band in EFFECTS:
        assert share_in_planted_fields(maps.loc[band], band) >= 0.8, band
