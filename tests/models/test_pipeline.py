import pickle
from itertools import product

import numpy as np
import pytest
from pyriemann.tangentspace import TangentSpace
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline

import manifoldreg as mr
from helpers import assert_close, mixed_rank_cohort, random_covariances
from manifoldreg.models.embeddings import EMBEDDINGS
from manifoldreg.models.features import LowRankWarning
from manifoldreg.models.projections import PROJECTIONS
from manifoldreg.simulation.generative import simulate_covariances

PAIRS = [pair for pair in product(EMBEDDINGS, PROJECTIONS) if pair != ("geometric", "identity")]


@pytest.fixture
def cohort(rng):
    return mixed_rank_cohort(rng, [7, 6, 7, 8] * 12 + [5, 7])


@pytest.mark.parametrize(("embedding", "projection"), PAIRS)
def test_any_unit_gives_the_same_and_inputs_are_untouched(cohort, embedding, projection):
    X, y = cohort
    predictions = []
    for unit in (1e-30, 1, 1e6):
        scaled = unit * X
        scaled.flags.writeable = y.flags.writeable = False
        model = mr.make_regressor(embedding, projection).fit(scaled[:44], y[:44])
        predictions.append(model.predict(scaled[44:]))  # one of them has a lower rank than any seen
    assert_close(predictions[0], predictions[1], 1e-7)
    assert_close(predictions[2], predictions[1], 1e-7)


@pytest.mark.parametrize("embedding", ["euclidean", "wasserstein"])
def test_a_channel_of_rounding_error_is_not_amplified(rng, embedding):
    X, y = random_covariances(rng, 40, 5), rng.standard_normal(40)
    X[:, 2] = X[:, :, 2] = 0
    fits = [mr.make_regressor(embedding, "identity").fit(unit * X, y) for unit in (1, 1e-26)]
    assert_close(fits[0].predict(X), fits[1].predict(1e-26 * X), 1e-7)


def test_a_new_subject_of_lower_rank_is_predicted_well(cohort):
    X, y = cohort
    model = mr.make_regressor().fit(X[:48], y[:48])
    assert model["features"].rank_ == 6
    assert abs(model.predict(X[48:49])[0] - y[48]) < y.std() / 2
    assert cross_val_score(mr.make_regressor(), X, y, cv=5, error_score="raise").min() > 0.5


def test_one_subject_of_very_low_rank_is_named_and_does_not_set_the_rank(rng):
    X, y = mixed_rank_cohort(rng, [7] * 20 + [2])
    with pytest.warns(LowRankWarning, match=r"subject 20 \(rank 2\)"):
        model = mr.make_regressor().fit(X, y)
    assert model["features"].rank_ == 7


@pytest.mark.parametrize(("embedding", "projection"), PAIRS)
def test_nested_subspaces_give_finite_features_that_fit_and_transform_agree_on(
    rng, embedding, projection
):
    powers = rng.lognormal(size=(30, 6))
    powers[::3, 5] = 0  # supervised filters find the direction that these people lack
    mixing = rng.standard_normal((6, 6))
    X, y = (mixing * powers[:, None]) @ mixing.T, powers[:, 5] + np.log(powers[:, 0])
    features = mr.make_regressor(embedding, projection)["features"]
    assert_close(features.fit_transform(X, y), features.transform(X), 1e-6)


def test_geometric_features_agree_with_pyriemann(rng):
    X = random_covariances(rng, 40, 12)
    ours = mr.make_regressor("geometric", "identity")["features"].fit_transform(X)
    assert_close(ours, TangentSpace().fit_transform(X), 1e-8)


def test_it_is_an_ordinary_pipeline(cohort):
    X, y = cohort
    model = mr.make_regressor().fit(X, y)
    assert isinstance(model, Pipeline)
    assert (pickle.loads(pickle.dumps(model)).predict(X) == model.predict(X)).all()
    assert (clone(model).fit(X, y).predict(X) == model.predict(X)).all()
    grid = {"features__rank": [2, 4], "features__embedding": ["logdiag", "geometric"]}
    assert GridSearchCV(model, grid, cv=3, error_score="raise").fit(X, y).best_score_ > 0.8


def spoil(X, kind):
    matrix = X[3, 1]
    if kind in ("NaN", "infinite"):
        matrix[0, 0] = {"NaN": np.nan, "infinite": np.inf}[kind]
    elif kind == "not symmetric":
        matrix[0, 1] += matrix.max()
    else:
        matrix *= {"indefinite": -1, "all zero": 0}[kind]


@pytest.mark.parametrize("kind", ["NaN", "infinite", "not symmetric", "indefinite", "all zero"])
@pytest.mark.parametrize("unit", [1e-30, 1e6])
def test_bad_matrices_are_named(cohort, kind, unit):
    X, y = unit * cohort[0], cohort[1]
    model = mr.make_regressor().fit(X, y)
    spoil(X, kind)
    with pytest.raises(mr.InputError, match=f"subject 3 in band 1 .*{kind}"):
        model.predict(X)
    with pytest.raises(mr.InputError, match=f"p3 in the beta band .*{kind}"):
        mr.compare_methods(X, y, subjects=[f"p{i}" for i in range(50)], bands=["alpha", "beta"])


def test_other_bad_input(cohort):
    X, y = cohort
    with pytest.raises(mr.RankError, match=r"subject 48 has rank 5 in band 0.*pass rank=5"):
        mr.make_regressor(rank=6).fit(X, y)
    with pytest.raises(mr.RankError, match="Use the unsupervised projection"):
        mr.make_regressor(projection="identity").fit(X, y)
    with pytest.raises(mr.InputError, match="constant"):
        mr.make_regressor().fit(X, np.ones(50))
    with pytest.raises(mr.InputError, match="NaN or infinite for subject 0"):
        mr.make_regressor().fit(X, np.r_[np.nan, y[1:]])
    with pytest.raises(mr.InputError, match="shape"):
        mr.make_regressor().fit(X[:, :, :3], y)
    with pytest.raises(mr.InputError, match="fitted on 2 of 8"):
        mr.make_regressor().fit(X, y).predict(X[:, 0])
    with pytest.raises(mr.InputError, match="Did you mean 'geometric'"):
        mr.make_regressor("geometrik")
    for rank in (0, 2.5, True, "3"):
        with pytest.raises(mr.InputError, match="whole number"):
            mr.make_regressor(rank=rank)
    X[7, 1, 2] = X[7, 1, :, 2] = 0
    with pytest.raises(mr.InputError, match="Channel 2 of subject 7 has no power in band 1"):
        mr.make_regressor("logdiag", "identity").fit(X, y)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("link", "match"), [("identity", "euclidean"), ("log", "geometric"), ("sqrt", "wasserstein")]
)
def test_each_proposition_holds_for_its_own_embedding_only(link, match, seed):
    data = simulate_covariances(link=link, orthogonal=link == "sqrt", mixing_distance=2, seed=seed)
    chance = np.abs(data.target[80:] - data.target[:80].mean()).mean()
    for embedding in EMBEDDINGS:
        model = mr.make_regressor(embedding, "identity").fit(
            data.covariances[:80], data.target[:80]
        )
        error = np.abs(model.predict(data.covariances[80:]) - data.target[80:]).mean() / chance
        assert error < 1e-6 if embedding == match else error > 1e-2


@pytest.mark.parametrize("panel", ["target_noise", "mixing_distance"])
@pytest.mark.slow
def test_the_published_simulation_scores_are_reproduced(data, panel):
    stored = np.load(data / "simulations" / f"{panel}.npz")
    methods = [name if name == "chance" else f"identity+{name}" for name in stored["methods"]]
    # Their ridge, with the scorer spelt out so that it skips scikit-learn's slow input checks.
    ridge = RidgeCV(
        np.logspace(-7, 3, 100), scoring=lambda m, X, y: -np.abs(m.predict(X) - y).mean()
    )
    assert stored["published_mae"].shape == (4, 10)
    for X, y, published in zip(stored["covariances"], stored["targets"], stored["published_mae"].T):
        result = mr.compare_methods(
            X, y, methods, KFold(10), regressor=ridge, reference="arithmetic"
        )
        ours = result.scores.groupby("method")["mae"].mean()[methods].to_numpy()
        assert (
            np.abs(ours - published) <= np.where(published < 1e-4, 1e-4, 0.01 * published)
        ).all()
