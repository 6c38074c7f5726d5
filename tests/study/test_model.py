import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import manifoldreg as mr
from helpers import (
    TEN_TWENTY,
    ageing_cohort,
    assert_close,
    kinds,
    with_columns,
)
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.evaluation.intervals import Intervals
from manifoldreg.simulation.generative import remove_directions, simulate_covariances
from released.study import write_visits

NAMES = TEN_TWENTY[-5:]


def cohort_of(X, **options):
    subjects = [str(i) for i in range(len(X))]
    bands = {"alpha": (8.0, 15.0), "beta": (15.0, 26.0)}
    return replace(
        Cohort(X, subjects, NAMES, bands, pd.DataFrame(index=subjects), "eeg"), **options
    )


def draw(count, seed=0):
    data = simulate_covariances(count, target_noise=0.5, seed=seed)
    return np.stack([data.covariances, data.covariances[::-1]], 1) * 1e-10, data.target


def train(cohort, y, method="unsupervised+geometric"):
    return mr.fit_model(replace(cohort, participants=pd.DataFrame({"age": y})), method=method)


@pytest.fixture(scope="module")
def trained():
    X, y = draw(120)
    return train(cohort_of(X[:100]), y[:100]), X[100:]


@pytest.mark.parametrize("seed", range(3))
def test_intervals_cover_fresh_subjects_and_the_corrected_gap_is_free_of_age(seed):
    X, y = draw(2595, seed)
    model = train(cohort_of(X[:595]), y[:595])
    table = model.predict(cohort_of(X[595:], participants=pd.DataFrame({"age": y[595:]})))
    assert 0.85 <= table["y_true"].between(table["low"], table["high"]).mean() <= 0.95
    assert table["gap"].corr(table["y_true"]) < -0.2
    assert abs(table["gap_corrected"].corr(table["y_true"])) < 0.15
    assert table["outlier"].mean() < 0.01


def test_the_conformal_quantile():
    few = Intervals.of(np.arange(1.0, 20), np.zeros(19))
    assert np.ravel(few.around([0.0], 0.9)) == pytest.approx([-18, 18])
    many = Intervals.of(np.arange(1.0, 40), np.zeros(39))
    assert np.ravel(many.around([0.0], 0.9)) == pytest.approx([2, 38])
    with pytest.raises(mr.InputError, match=r"at most 0\.83"):
        Intervals.of(np.arange(5.0), np.zeros(5)).around([0.0], 0.9)


def test_saved_models_predict_identically_in_a_new_process(tmp_path):
    X, y = draw(50)
    methods = [
        "supervised+geometric",
        "identity+wasserstein",
        "identity+logdiag",
        "unsupervised+euclidean",
    ]
    expected = []
    for number, method in enumerate(methods):
        model = train(cohort_of(X[:40]), y[:40], method)
        model.save(tmp_path / f"{number}.npz")
        expected.append(model.predict(cohort_of(X[40:]))["y_pred"].tolist())
    np.save(tmp_path / "X.npy", X[40:])
    script = (
        "import numpy as np; from manifoldreg import load_model; "
        "print([load_model(f'{n}.npz').pipeline.predict(np.load('X.npy')).tolist() "
        "for n in range(4)])"
    )
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path))
        == expected
    )


def test_channels_and_bands_are_matched_by_name(trained):
    model, X = trained
    names = [f"EEG {name.upper()}-REF".replace("T7", "T3") for name in NAMES[::-1]]
    other = cohort_of(
        X[:, ::-1, ::-1, ::-1], ch_names=names, bands={"beta": (15, 26), "alpha": (8, 15)}
    )
    assert_close(
        model.predict(other).y_pred,
        model.predict(cohort_of(X)).y_pred,
        1e-12,
    )


def test_a_cohort_is_brought_to_the_models_average_reference():
    X, y = draw(60)
    referenced = cohort_of(remove_directions(X, np.ones((5, 1))), average_reference=True)
    model = train(referenced, y)
    assert_close(model.predict(cohort_of(X)).y_pred, model.predict(referenced).y_pred, 1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensor": "mag"}, "trained on eeg sensors"),
        ({"ch_names": [*NAMES[:4], "Oz"]}, "lacks the model's channels Pz"),
        ({"bands": {"alpha": (8, 15), "gamma": (35, 50)}}, "lacks the model's bands beta"),
        ({"bands": {"alpha": (8, 12), "beta": (15, 26)}}, "alpha band is"),
        ({"average_reference": True}, "average_reference set to false"),
    ],
)
def test_mismatches_are_refused(trained, change, message):
    with pytest.raises(mr.InputError, match=message):
        trained[0].predict(cohort_of(trained[1], **change))


def test_another_unit_is_refused_for_a_cohort_and_flagged_for_a_person(trained):
    model, X = trained[0], trained[1].copy()
    with pytest.raises(mr.InputError, match="units differ"):
        model.predict(cohort_of(1e12 * X))
    X[3] *= 1e12
    X[5] = remove_directions(X[5], np.ones((5, 1)))
    table = model.predict(cohort_of(X))
    assert table["outlier"][3] and "power outside" in table["flag"][3]
    assert "rank below" in table["flag"][5]


def test_damaged_foreign_and_newer_models_are_refused(trained, tmp_path):
    path = tmp_path / "model.npz"
    trained[0].save(path)
    content, arrays = path.read_bytes(), dict(np.load(path))
    newer = str(arrays["metadata"]).replace('"version": 5', '"version": 6')
    for contents, message in [
        (arrays | {"metadata": newer}, "Upgrade"),
        (arrays | {"weights": arrays["weights"][:3]}, "damaged"),
        ({"a": np.ones(3)}, "not written by manifoldreg"),
        (arrays | {"weights": np.array([{}])}, "never loaded"),
    ]:
        np.savez(path, **contents)
        with pytest.raises(mr.InputError, match=message):
            mr.load_model(path)
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(mr.InputError, match="truncated"):
        mr.load_model(path)


@pytest.mark.parametrize(
    "method",
    ["multikernel", "unsupervised+multiscale", "supervised+geometric", "identity+wasserstein"],
)
def test_a_model_is_the_same_before_and_after_it_is_saved(tmp_path, method):
    cohort, new = ageing_cohort(30), ageing_cohort(12, 1, name="t")
    new.covariances[0] = remove_directions(new.covariances[0], np.ones((6, 1)))
    fitted = mr.fit_model(cohort, method=method, rank=6, cv=3)
    fitted.save(tmp_path / "model.npz")
    loaded = mr.load_model(tmp_path / "model.npz")
    for options in ({}, {"site_mean": 50}):
        pd.testing.assert_frame_equal(
            fitted.predict(new, **options), loaded.predict(new, **options)
        )
    assert "rank below the model's" in fitted.predict(new)["flag"][0]
    assert fitted.pipeline[-1].alpha_ == loaded.pipeline[-1].alpha_ and fitted.bands == loaded.bands
    fitted.save(tmp_path / "model.npz")  # the same model may be saved again, and no other
    with pytest.raises(mr.InputError, match="exists"):
        replace(fitted, sensor="mag").save(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"sessions": "pool"}, "sub-301"),
        ({"sessions": "separate"}, "sub-301_ses-2"),
        ({"pattern": "sub-*/ses-2/eeg/sub-{subject}_ses-2_task-rest_eeg.fif"}, "301"),
    ],
)
def test_one_file_is_named_as_in_a_cohort(tmp_path, settings, name):
    write_visits(tmp_path / "train", count=10)
    write_visits(tmp_path / "new", count=2, seed=3)
    settings = settings | {"bands": {"alpha": [8, 15]}}
    cohort = mr.build_cohort(tmp_path / "train", **settings)
    model = mr.fit_model(with_columns(cohort, age=np.arange(len(cohort))), cv=2)
    (path,) = tmp_path.glob("new/sub-301/ses-2/eeg/*.fif")
    report = mr.run_prediction(model, path)
    assert report.cohort.subjects == [name] and "table_not_used" not in kinds(report)
    assert name in mr.build_cohort(tmp_path / "new", **settings).subjects
    assert report.cohort.participants["sex"].item() == "M" and not report.cohort.missing
    if "pattern" not in settings:
        assert report.predictions["y_true"].item() == 26
