import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_predict
from sklearn.preprocessing import StandardScaler

import manifoldreg as mr
from helpers import ageing_cohort, assert_close, mixed_rank_cohort
from manifoldreg.models import multiscale
from manifoldreg.models.embeddings import ALL_EMBEDDINGS
from manifoldreg.models.ridge import RidgeGCV
from manifoldreg.models.scaling import Standardise
from manifoldreg.simulation.generative import simulate_covariances

ALPHAS = np.logspace(-2, 4, 13)


@pytest.mark.parametrize("features", [5, 80])
def test_leaving_out_groups_equals_refitting_without_each(rng, features):
    groups = rng.integers(8, size=40)
    X = rng.standard_normal((8, features))[groups] + 0.3 * rng.standard_normal((40, features))
    y = rng.standard_normal(8)[groups] + X[:, 0]
    refitted = [
        cross_val_predict(Ridge(a), X, y, groups=groups, cv=LeaveOneGroupOut()) for a in ALPHAS
    ]
    best = np.argmin(np.sum((refitted - y) ** 2, axis=1))
    ours = RidgeGCV(ALPHAS).fit(X, y, groups=groups)
    assert ours.alpha_ == ALPHAS[best]
    assert_close(ours.fit_.left_out[:, 0], refitted[best], 1e-8)


@pytest.mark.parametrize("features", [5, 80])
def test_sample_weights_are_scikit_learns(rng, features):
    X, weights = 3 + rng.standard_normal((40, features)), rng.lognormal(size=40)
    y = X[:, 0] + rng.standard_normal(40)
    ours, theirs = (kind(ALPHAS).fit(X, y, weights) for kind in (RidgeGCV, RidgeCV))
    assert ours.alpha_ == theirs.alpha_
    assert_close(ours.predict(X + 1), theirs.predict(X + 1), 1e-8)
    scaled = (
        kind().fit(X, sample_weight=weights).transform(X) for kind in (Standardise, StandardScaler)
    )
    assert_close(*scaled, 1e-12)


@pytest.mark.parametrize("features", [5, 80])
def test_covariates_are_features_without_a_penalty(rng, features):
    X, covariates = rng.standard_normal((40, features)), rng.standard_normal((40, 2))
    y, both = (
        X[:, 0] + 3 * covariates[:, 0] + rng.standard_normal(40),
        np.hstack([X, 1e4 * covariates]),
    )
    ours, theirs = RidgeGCV(ALPHAS).fit(X, y, covariates=covariates), RidgeCV(ALPHAS).fit(both, y)
    assert ours.alpha_ == theirs.alpha_
    assert_close(ours.predict(X, covariates), theirs.predict(both), 1e-5)


def test_the_ranks_weights_maximise_the_posterior(rng):
    blocks = [rng.standard_normal((60, width)) / np.sqrt(width) for width in (90, 20, 4)]
    y = blocks[1] @ rng.standard_normal(20) + 0.3 * rng.standard_normal(60)
    contrasts, standard = linalg.null_space(np.ones((1, 60))), (y - y.mean()) / y.std()
    kernels = [contrasts.T @ block @ block.T @ contrasts for block in blocks] + [np.eye(59)]

    def cost(logs):
        prior = np.sum((logs - logs.mean()) ** 2) / 8
        covariance = np.tensordot(np.exp(logs), kernels, 1)
        return prior - stats.multivariate_normal.logpdf(contrasts.T @ standard, cov=covariance)

    best = np.exp(optimize.minimize(cost, np.zeros(4)).x[:3])
    grams = np.array([block @ block.T for block in blocks])
    intercept = np.full((60, 1), 60**-0.5)
    evidence = multiscale.Evidence(
        lambda rows: grams[:, rows][..., rows], intercept, None, grams[0].diagonal()
    )
    assert_close(evidence.best_shares(standard[:, None]), best / best.sum(), 0.03)


def test_no_batch_of_the_likelihood_is_large_or_holds_siblings(rng):
    groups = rng.integers(2000, size=6000)
    for rows in multiscale._batches(rng.permutation(6000), groups):
        assert len(set(groups[rows])) == len(rows) <= 600


def test_multiscale_features_are_the_geometric_ones_at_each_rank(rng):
    X, y = mixed_rank_cohort(rng, [8] * 30, bands=1)
    steps = mr.make_regressor("multiscale")[:-1].fit(X, y)
    parts = [mr.make_regressor(rank=rank)["features"].fit_transform(X) for rank in (8, 4, 2, 1)]
    assert_close(steps["features"].transform(X), np.hstack(parts), 1e-4)
    scaled = np.hstack([part / np.sqrt(part.var(axis=0).sum()) for part in parts])
    assert_close(steps.transform(X), scaled, 1e-4)


@pytest.mark.parametrize("projection", ["unsupervised", "supervised"])
def test_multiscale_takes_any_unit_and_mixed_ranks(rng, projection):
    X, y = mixed_rank_cohort(rng, [7, 6, 7, 8] * 12 + [5, 7])
    model = mr.make_regressor("multiscale", projection)
    first, *others = (
        clone(model).fit(u * X[:44], y[:44]).predict(u * X[44:]) for u in (1, 1e-30, 1e6)
    )
    assert_close(others, [first, first], 1e-7)
    assert np.abs(first - y[44:]).mean() < y.std() / 3


def test_multiscale_is_exact_under_the_papers_model():
    data = simulate_covariances(140, 6, 3, mixing_distance=3)
    model = mr.make_regressor("multiscale").fit(data.covariances[:100], data.target[:100])
    assert_close(model.predict(data.covariances[100:]), data.target[100:], 1e-5)


@pytest.mark.parametrize("embedding", ALL_EMBEDDINGS)
def test_scikit_learns_conventions(rng, embedding):
    X, y = mixed_rank_cohort(rng, [7] * 30)
    plain = mr.make_regressor(embedding).fit(X, y)
    framed = mr.make_regressor(embedding).set_output(transform="pandas").fit(X, y)
    table = framed[:-1].transform(X)
    assert isinstance(table, pd.DataFrame) and table.columns.is_unique
    assert list(table.columns) == list(plain[:-1].get_feature_names_out())
    assert_close(pickle.loads(pickle.dumps(framed)).predict(X), plain.predict(X), 1e-8)

    spoilt, weights = np.r_[1e4, y[1:]], np.arange(30) > 0
    ignoring = [
        mr.make_regressor(embedding).fit(X, y, regressor__sample_weight=weights),
        mr.make_regressor(embedding).fit(X, spoilt, sample_weight=weights),
    ]
    assert_close(*(model.predict(X) for model in ignoring), 1e-8)
    tuned = GridSearchCV(mr.make_regressor(), {"features__embedding": [embedding]}, cv=2)
    assert_close(tuned.fit(X, y).predict(X), plain.predict(X), 1e-8)


def test_text_labels_reach_a_foreign_classifier(rng):
    X, y = mixed_rank_cohort(rng, [7] * 30)
    labels = np.where(y > 50, "old", "young")
    assert mr.make_regressor(regressor=LogisticRegression()).fit(X, labels).score(X, labels) > 0.9


@pytest.mark.parametrize("edges", [[50], [72], [35, 65]])
@pytest.mark.parametrize("projection", ["unsupervised", "supervised"])
def test_probabilities_are_calibrated_on_fresh_people(edges, projection):
    cohort = ageing_cohort(2300)
    X, labels = (
        cohort.covariances,
        np.array(list("abc"))[np.digitize(cohort.participants.age, edges)],
    )
    model = mr.make_classifier(projection=projection).fit(X[:300], labels[:300])
    probabilities, truth = model.predict_proba(X[300:]), labels[300:, None] == model.classes_
    assert (model.predict(X[300:]) == model.classes_[probabilities.argmax(axis=1)]).all()
    assert roc_auc_score(truth[:, -1], probabilities[:, -1]) > 0.9
    assert np.abs(probabilities.mean(axis=0) - truth.mean(axis=0)).max() < 0.04
    bins = np.digitize(probabilities[:, -1], [0.1, 0.3, 0.5, 0.7, 0.9])
    gaps = np.abs(np.bincount(bins, probabilities[:, -1] - truth[:, -1]))
    assert gaps.sum() / len(bins) < 0.06


def test_a_classifier_that_learns_nothing_gives_the_classes_shares(rng):
    X, labels = ageing_cohort(400).covariances, rng.permutation(["a", "a", "a", "b"] * 50)
    probabilities = mr.make_classifier().fit(X[:200], labels).predict_proba(X[200:])
    assert np.abs(probabilities[:, 1] - 0.25).mean() < 0.08
