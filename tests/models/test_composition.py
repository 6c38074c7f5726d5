"""The estimators work inside whatever scikit-learn builds around them."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, with_columns

SETTINGS = [{}, {"enable_metadata_routing": True}, {"transform_output": "pandas"}]
COHORT = ageing_cohort(60, family=np.arange(60) // 3)
X, AGE, GROUPS = COHORT.covariances, COHORT.participants["age"].to_numpy(), np.arange(60) // 3


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("is_classifier", [False, True])
@pytest.mark.parametrize("embedding", ["multiscale", "multikernel"])
def test_our_models_stay_themselves_in_any_pipeline(tmp_path, embedding, setting, is_classifier):
    model = (mr.make_classifier if is_classifier else mr.make_regressor)(embedding)
    y = np.where(AGE > 50, "old", "young") if is_classifier else AGE
    predict = "predict_proba" if is_classifier else "predict"
    expected = getattr(clone(model).fit(X[:40], y[:40]), predict)(X[40:])
    inserted = clone(model)
    inserted.steps.insert(0, ("nothing", FunctionTransformer().set_output(transform="default")))
    cached = Pipeline(model.steps, memory=str(tmp_path))
    nested = Pipeline([("first", model[:1]), ("rest", Pipeline(model.steps[1:]))])
    with sklearn.config_context(**setting):
        for pipeline in (model, inserted, Pipeline(model.steps), nested, cached, cached):
            fitted = clone(pipeline).fit(X[:40], y[:40])
            assert_close(getattr(fitted, predict)(X[40:]), expected, 1e-7)


def test_features_that_were_computed_beforehand_keep_their_layout():
    model = mr.make_regressor("multiscale")
    features = pickle.loads(pickle.dumps(model["features"].fit_transform(X)))
    assert model[1:].fit(features[np.arange(40)], AGE[:40])[-1].shares_.shape == (3,)
    assert isinstance(features.sum(), float) and features[:, :5].columns is None


def test_a_step_that_drops_the_layout_is_named():
    model = mr.make_regressor("multiscale").set_params(scale=StandardScaler())
    with pytest.raises(mr.InputError, match="dropped the names"):
        model.fit(X, AGE)
    assert model.set_output(transform="pandas").fit(X, AGE)[-1].shares_ is not None


@pytest.mark.parametrize("embedding", ["geometric", "multiscale", "multikernel"])
def test_groups_and_weights_are_routed_through_a_nested_search(rng, embedding):
    y, weights = rng.normal(size=20)[GROUPS], rng.lognormal(size=60)
    siblings = X[3 * GROUPS] + X / 20
    search = GridSearchCV(
        mr.make_regressor(embedding), {"features__rank": [3, 6]}, cv=GroupKFold(2)
    )
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"params": {"groups": GROUPS}, "return_estimator": True, "return_indices": True}
        outer = cross_validate(
            search, siblings, y, cv=GroupKFold(2), error_score="raise", **options
        )
        weighted = mr.make_regressor(embedding).fit(X, y, sample_weight=weights).predict(X)
    best, train = outer["estimator"][0].best_estimator_, outer["indices"]["train"][0]
    grouped, ungrouped = (
        clone(best).fit(siblings[train], y[train], groups=g) for g in (GROUPS[train], None)
    )
    assert best[-1].alpha_ == grouped[-1].alpha_ != ungrouped[-1].alpha_
    assert_close(
        weighted, mr.make_regressor(embedding).fit(X, y, sample_weight=weights).predict(X), 0
    )


@pytest.mark.parametrize("setting", SETTINGS[1:])
@pytest.mark.parametrize("target", ["age", "stage"])
def test_a_study_gives_the_same_under_scikit_learns_global_settings(setting, target):
    cohort = with_columns(COHORT, stage=np.where(AGE > 50, "old", "young"), sex=["F", "M"] * 30)
    options = {"groups": "family", "covariates": ["sex"], "cv": 3, "permutations": 3, "n_jobs": 1}
    options |= {"monte_carlo_splits": 0, "rank_curve": False, "progress": False}

    def run():
        report = mr.run_benchmark(cohort, target, **options)
        table = report.model.predict(ageing_cohort(10, 1, sex="F")).select_dtypes(float)
        maps = report.model.patterns(cohort, permutations=3, n_jobs=1).maps
        return report.predictions.select_dtypes(float), table, maps

    with sklearn.config_context(**setting):
        found = run()
    for ours, expected in zip(found, run()):
        assert_close(ours, expected, 1e-6)


def test_only_a_linear_model_has_coefficients():
    cohort = ageing_cohort(30)
    X, y = cohort.covariances, cohort.participants["age"]
    linear = mr.make_regressor("multiscale").fit(X, y)
    features = np.asarray(linear[:-1].transform(X))
    assert_close(features @ linear[-1].coef_ + linear[-1].intercept_, linear.predict(X), 1e-12)
    curved = mr.make_regressor("multikernel").fit(X, y)[-1]
    assert not hasattr(curved, "coef_") and not hasattr(curved, "intercept_")


def test_a_pipeline_that_was_fitted_with_covariates_needs_them():
    cohort = ageing_cohort(30)
    X, y, covariates = cohort.covariances, cohort.participants["age"], np.arange(30.0)[:, None]
    with pytest.raises(mr.InputError, match="1 columns of covariates, but got 0"):
        mr.make_regressor().fit(X, y, covariates=covariates).predict(X)
    with pytest.raises(mr.InputError, match="0 columns of covariates, but got 1"):
        mr.make_regressor().fit(X, y).predict(X, covariates=covariates)


def test_a_models_pipeline_is_the_model(tmp_path):
    cohort = ageing_cohort(60)
    is_rare = cohort.participants["age"] > 72
    model = mr.fit_model(
        with_columns(cohort, group=np.where(is_rare, "old", "young")), "group", rank=2, cv=3
    )
    model.save(tmp_path / "model.npz")
    new = ageing_cohort(200, seed=1, name="new")
    for each in (model, mr.load_model(tmp_path / "model.npz")):
        assert list(each.pipeline.predict(new.covariances)) == list(each.predict(new)["y_pred"])
        assert clone(each.pipeline).fit(cohort.covariances, is_rare)["features"].rank_ == 2
        each.save(tmp_path / "model.npz")  # which is no other model
