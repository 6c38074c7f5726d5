import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import KFold, ShuffleSplit, cross_val_predict

import baselines
import manifoldreg as mr
from helpers import assert_close, mixed_rank_cohort, random_covariances
from manifoldreg.evaluation.methods import DEFAULT_METHODS
from manifoldreg.models import embeddings
from manifoldreg.study.comparison import Comparison
from manifoldreg.study.uncertainty import paired_differences


@pytest.fixture
def cohort(rng):
    return mixed_rank_cohort(rng, [7, 6, 7, 8] * 10 + [5])


def test_it_equals_scikit_learns_cross_validation(cohort):
    X, y = cohort
    result = mr.compare_methods(X, y, cv=KFold(4), n_jobs=2)
    assert list(result.scores) == ["method", "split", "mae", "r2"]
    assert list(result.predictions) == ["method", "split", "subject", "y_true", "y_pred"]
    for method in DEFAULT_METHODS[1:]:
        model = mr.make_regressor(*method.split("+")[::-1])
        ours = result.predictions.query("method == @method")["y_pred"]
        assert_close(ours, cross_val_predict(model, X, y, cv=KFold(4)), 1e-8)
    for row in result.scores.itertuples():
        fold = result.predictions.query("method == @row.method and split == @row.split")
        expected = [score(fold.y_true, fold.y_pred) for score in (mean_absolute_error, r2_score)]
        assert_close([row.mae, row.r2], expected, 1e-12)


@pytest.mark.parametrize("embedding", ["geometric", "wasserstein"])
@pytest.mark.parametrize(("size", "rank", "years"), [(8, 6, 1e-6), (70, 65, 0.01)])
def test_it_agrees_with_the_plain_libraries(rng, embedding, size, rank, years):
    X = 1e-26 * random_covariances(rng, 90, size, rank, spread=0.3)[:, None]
    y = 50 + 10 * np.log(X[:, 0, 0, 0] / X[:, 0, 0, 0].mean()) / np.log(X[:, 0, 0, 0]).std()
    splits = [(np.arange(80), np.arange(80, 90))]
    method = {"geometric": "unsupervised+geometric", "wasserstein": "identity+wasserstein"}[
        embedding
    ]
    ours = mr.compare_methods(X, y, [method], splits, rank, reference="arithmetic")
    theirs = baselines.cross_validate(X, y, splits, embedding, rank)
    assert np.abs(ours.predictions["y_pred"] - theirs).max() < years


@pytest.mark.parametrize("rank", [None, [2, 4]])
def test_nothing_is_learned_from_other_test_subjects(cohort, rng, rank):
    X, y = cohort
    splits = [(np.arange(30), np.arange(30, 41))]
    before = mr.compare_methods(X, y, cv=splits, rank=rank).predictions.query("subject == 30")
    X[31:], y[30:] = 100 * random_covariances(rng, 20, 8, 4).reshape(10, 2, 8, 8), -y[30:]
    after = mr.compare_methods(X, y, cv=splits, rank=rank).predictions.query("subject == 30")
    assert_close(after["y_pred"], before["y_pred"], 1e-12)


def test_a_large_fold_equals_the_plain_estimators_whatever_its_test_rows(rng):
    X = random_covariances(rng, 130, 40, 37, spread=0.6)[:, None]
    y, methods = rng.uniform(18, 88, 130), ["unsupervised+geometric", "unsupervised+multiscale"]
    X[120:] *= rng.lognormal(0, 2, (10, 1, 1, 1))
    assert embeddings.is_large(115, 35)
    result = mr.compare_methods(X, y, methods, [(np.arange(115), np.arange(115, 130))], rank=35)
    for method, rows in result.predictions.groupby("method"):
        plain = mr.make_regressor(method.split("+")[1], rank=35).fit(X[:115], y[:115])
        assert_close(rows["y_pred"], plain.predict(X[115:]), 1e-12)


@pytest.mark.parametrize("rank", [None, 4])
@pytest.mark.parametrize("order", [1, -1])
def test_methods_that_share_a_mean_equal_the_plain_estimators(cohort, rank, order):
    X, y = cohort
    X[3] *= 50  # so that the plain and the trace-normalised axes differ
    projections = ["unsupervised", "supervised", "completed"]
    methods = [f"{p}+{e}" for p in projections for e in ["geometric", "multiscale"]][::order]
    result = mr.compare_methods(X, y, methods, KFold(2), rank)
    for method, rows in result.predictions.groupby("method"):
        model = mr.make_regressor(*method.split("+")[::-1], rank)
        assert_close(rows["y_pred"], cross_val_predict(model, X, y, cv=KFold(2)), 1e-8)


def test_shuffled_targets_give_no_method_an_advantage(rng):
    X, y = mixed_rank_cohort(rng, [7, 6] * 30)
    power = np.diagonal(X, axis1=2, axis2=3)
    errors = [
        mr.compare_methods(X, target, cv=5, source_power=power)
        .scores.groupby("method")["mae"]
        .mean()
        for target in [y, *(rng.permutation(y) for _ in range(8))]
    ]
    assert (errors[0].drop("chance") < 0.9 * errors[0]["chance"]).all()
    shuffled = sum(errors[1:])
    assert (shuffled > 0.98 * shuffled["chance"]).all()


def test_the_rank_is_chosen_inside_the_folds(cohort):
    X, _ = cohort
    values = np.linalg.eigh(X[:, 0].mean(axis=0))[1][:, -4]
    result = mr.compare_methods(
        X, np.log(values @ X[:, 0] @ values), ["unsupervised+logdiag"], 3, [1, 4]
    )
    assert (result.fits["rank"] == 4).all()


def test_groups_stay_together(cohort):
    X, y = cohort
    groups = [f"family {i % 9}" for i in range(len(y))]
    folds = mr.compare_methods(X, y, ["chance"], 3, groups=groups).predictions
    assert (folds.groupby(folds["subject"] % 9)["split"].nunique() == 1).all()
    with pytest.raises(mr.InputError, match="9 groups, fewer than the 10 folds"):
        mr.compare_methods(X, y, groups=groups)
    with pytest.raises(mr.InputError, match="trains on a row of the same group"):
        mr.compare_methods(X, y, cv=list(ShuffleSplit(2, random_state=0).split(y)), groups=groups)


def test_bad_requests_are_refused(cohort):
    X, y = cohort
    named = pd.Series(y, [f"sub-{i:03d}" for i in range(len(y))])
    with pytest.raises(mr.RankError, match="sub-040 has rank 5"):
        mr.compare_methods(X, named, rank=6)
    with pytest.raises(mr.InputError, match="5 subjects, fewer than the 10 folds"):
        mr.compare_methods(X[:5], y[:5])
    with pytest.raises(mr.InputError, match="needs source power"):
        mr.compare_methods(X, y, ["source"])
    with pytest.raises(mr.InputError, match="Did you mean"):
        mr.compare_methods(X, y, ["unsupervized+geometric"])


def test_the_corrected_interval_follows_its_formula():
    scores = pd.DataFrame(
        {
            "method": ["a"] * 4 + ["b"] * 4,
            "split": [0, 1, 2, 3] * 2,
            "mae": [5, 5, 5, 5, 4, 4, 2, 6],
        }
    )
    fits = pd.DataFrame({"n_train": [80], "n_test": [20]})
    row = paired_differences(Comparison(scores, pd.DataFrame(), fits), "a").loc["b"]
    margin = 3.182446 * np.sqrt((1 / 4 + 20 / 80) * 8 / 3)  # Student's t, 3 degrees of freedom
    assert_close(row.to_numpy(), [0.75, -1, -1 - margin, -1 + margin], 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("subjects_drawn_once")
@pytest.mark.parametrize(("count", "rank"), [(40, 48), (125, 24)])
def test_the_default_tolerance_keeps_predictions_within_a_hundredth_of_a_year(
    monkeypatch, count, rank
):
    cohort = mr.simulate_cohort(150, bands=["theta", "alpha", "beta_low"])
    rows = np.random.default_rng(1).permutation(150)[:count]
    X, age = cohort.covariances[rows], cohort.participants["age"].to_numpy()[rows]
    default = mr.compare_methods(X, age, ["geometric", "multikernel"], 5, rank).predictions
    monkeypatch.setattr(embeddings, "_LARGE", np.inf)
    converged = mr.compare_methods(X, age, ["geometric", "multikernel"], 5, rank).predictions
    assert (default["y_pred"] - converged["y_pred"]).abs().max() < 0.01
