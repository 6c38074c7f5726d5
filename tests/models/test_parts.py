import numpy as np
import pytest
from scipy import linalg
from sklearn.linear_model import RidgeCV

import manifoldreg as mr
from helpers import assert_close, mixed_rank_cohort, random_covariances
from manifoldreg.geometry import wasserstein
from manifoldreg.models.embeddings import Wasserstein
from manifoldreg.models.patterns import tangent_sources
from manifoldreg.models.projections import Supervised
from manifoldreg.models.ridge import PENALTIES, RidgeGCV, make_ridge
from manifoldreg.simulation.generative import remove_directions, simulate_covariances


@pytest.mark.parametrize("features", [1, 8, 38, 39, 40, 400])
@pytest.mark.parametrize("offset", [0, 5])
def test_ridge_agrees_with_scikit_learn(rng, features, offset):
    X = rng.standard_normal((40, features)) + rng.standard_normal((40, 1))
    X += offset - X.mean(axis=0)
    y = X[:, 0] + rng.standard_normal(40)
    ours, theirs = RidgeGCV(PENALTIES["paper"]).fit(X, y), RidgeCV(PENALTIES["paper"]).fit(X, y)
    assert ours.alpha_ == theirs.alpha_
    assert_close(ours.predict(X + 1), theirs.predict(X + 1), 1e-8)


def test_ridge_is_exact_on_nearly_collinear_features(rng):
    X = rng.standard_normal((40, 6)) * np.logspace(0, -7, 6) @ rng.standard_normal((6, 6))
    X, y = X - X.mean(axis=0), rng.standard_normal(40)
    fitted = RidgeGCV([1e-24]).fit(X, y).predict(X)
    assert_close(fitted, y.mean() + X @ np.linalg.lstsq(X, y - y.mean())[0], 1e-6)


def test_a_large_wasserstein_embedding_is_taken_at_the_true_mean(rng):
    factors = rng.standard_normal((40, 80, 50)) * np.logspace(0, -2, 80)[:, None]
    X = factors @ factors.mT
    reference = Wasserstein().fit(X).reference_
    assert_close(reference @ reference.T, wasserstein.mean(X, tolerance=1e-8), 1e-4)


def test_the_default_penalties_reach_above_the_papers(rng):
    latent = rng.standard_normal((100, 60))
    X = latent @ rng.standard_normal((60, 19_000)) / np.sqrt(60)
    penalty = make_ridge().fit(X, latent[:, 0] + rng.standard_normal(100)).alpha_
    assert PENALTIES["paper"].max() < penalty < PENALTIES["wide"].max()


def test_supervised_filters_solve_the_generalised_eigenproblem(rng):
    X, y = random_covariances(rng, 50, 6), rng.normal(50, 10, 50)
    weighted = np.mean(X * ((y - y.mean()) / y.std())[:, None, None], axis=0)
    values, vectors = linalg.eigh(weighted, X.mean(axis=0))
    order, fitted = np.argsort(-np.abs(values)), Supervised().fit(X, y)
    assert_close(fitted.eigenvalues_, values[order], 1e-10)
    assert_close(np.abs(fitted.filters_), np.abs(vectors[:, order]), 1e-9)


def test_supervised_filters_find_a_falling_source_after_an_average_reference():
    data = simulate_covariances(300, 6, 2)
    X = remove_directions(data.covariances, np.ones((6, 1)))
    y = -np.log(data.powers[:, 0])
    fitted = Supervised(1).fit(X, y)
    assert np.corrcoef(np.log(fitted.transform(X)[:, 0, 0]), y)[0, 1] < -0.8
    assert abs(fitted.filters_.sum()) < 1e-9 * np.abs(fitted.filters_).sum()


@pytest.mark.parametrize("projection", ["identity", "unsupervised", "supervised"])
def test_geometric_patterns_are_the_true_mixing_columns(projection):
    data = simulate_covariances(400, 7, 2, mixing_distance=4, seed=1)
    X, y = 1e-26 * data.covariances, np.log(data.powers) @ [-1.0, 0.6]
    model = mr.make_regressor(projection=projection).fit(X, y)
    features = model["features"]
    (patterns,), _, (slopes,) = tangent_sources(features, features.transform(X), model.predict(X))
    for source in range(2):
        assert abs(np.corrcoef(patterns[:, source], data.mixing[:, source])[0, 1]) > 0.99
    assert_close(slopes[:2], np.polyfit(y, np.log(data.powers), 1)[0], 1e-6)


def test_at_the_highest_rank_both_projections_give_one_geometric_model(rng):
    X, y = mixed_rank_cohort(rng, [6, 7] * 25)
    fits = [
        mr.make_regressor(projection=p).fit(X[:40], y[:40]) for p in ("supervised", "unsupervised")
    ]
    assert_close(fits[0].predict(X[40:]), fits[1].predict(X[40:]), 1e-6)
