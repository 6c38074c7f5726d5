from itertools import permutations

import numpy as np
import pytest
from pyriemann.geometry.distance import distance_riemann, distance_wasserstein
from pyriemann.geometry.mean import mean_riemann, mean_wasserstein
from pyriemann.geometry.tangentspace import (
    exp_map_riemann,
    log_map_riemann,
    log_map_wasserstein,
    tangent_space,
)
from scipy.stats import ortho_group

from helpers import assert_close, random_covariances
from manifoldreg import RankError
from manifoldreg.geometry import geometric, wasserstein
from manifoldreg.geometry.matrices import expm, numerical_rank, sqrtm, symmetrise

SIZE = 6


@pytest.fixture(params=[1e-30, 1.0, 1e6])
def unit(request):
    return request.param


@pytest.fixture(
    params=[(geometric, SIZE), (wasserstein, SIZE), (wasserstein, 3), (wasserstein, 1)],
    ids=["geometric", "wasserstein", "wasserstein-rank-3", "wasserstein-rank-1"],
)
def case(request, unit, rng):
    metric, rank = request.param
    return metric, unit * random_covariances(rng, 12, SIZE, rank)


def test_metric_axioms(case):
    metric, matrices = case
    distances = metric.distance(matrices[:, None], matrices[None])
    assert_close(distances, distances.T, 1e-12)
    assert np.diag(distances).max() < 1e-12 * distances.max()
    for i, j, k in permutations(range(6), 3):
        assert 0 < distances[i, k] <= distances[i, j] + distances[j, k]


def test_orthogonal_invariance(case, rng):
    metric, matrices = case
    rotation = ortho_group.rvs(SIZE, random_state=rng)
    turned = rotation @ matrices @ rotation.T
    assert_close(metric.distance(turned[0], turned), metric.distance(matrices[0], matrices), 1e-11)
    assert_close(metric.mean(turned), rotation @ metric.mean(matrices) @ rotation.T, 1e-9)


def test_only_the_geometric_metric_is_affine_invariant(case, rng):
    metric, matrices = case
    mixing = rng.standard_normal((SIZE, SIZE))
    mixed = mixing @ matrices @ mixing.T
    ratios = metric.distance(mixed[0], mixed[1:]) / metric.distance(matrices[0], matrices[1:])
    if metric is geometric:
        assert_close(ratios, np.ones(11), 1e-9)
        assert_close(metric.mean(mixed), mixing @ metric.mean(matrices) @ mixing.T, 1e-9)
    else:
        assert np.ptp(ratios) > 0.1


def test_exp_and_log_undo_each_other(case):
    metric, matrices = case
    tangents = metric.log_map(matrices[1:], matrices[0])
    assert_close(metric.exp_map(tangents, matrices[0]), matrices[1:], 1e-12)
    halfway = metric.exp_map(tangents / 2, matrices[0])
    assert_close(metric.log_map(halfway, matrices[0]), tangents / 2, 1e-11)


def test_vectors_are_as_long_as_distances(case):
    metric, matrices = case
    lengths = np.linalg.norm(metric.vectorise(matrices, matrices[0]), axis=1)
    assert_close(lengths, metric.distance(matrices[0], matrices), 1e-11)


def test_the_mean_is_optimal(case):
    metric, matrices = case
    before, mean = matrices.copy(), metric.mean(matrices)
    tangents = metric.log_map(matrices, mean)
    assert np.linalg.norm(tangents.mean(axis=0)) < 1e-9 * np.linalg.norm(tangents[0])
    cost = np.sum(metric.distance(mean, matrices) ** 2)
    for nearby in metric.exp_map(np.vstack([tangents, -tangents]) / 100, mean):
        assert np.sum(metric.distance(nearby, matrices) ** 2) > cost
    assert numerical_rank(mean) == numerical_rank(matrices[0])
    assert (matrices == before).all()


def test_means_of_diagonal_matrices(rng, unit):
    powers = unit * rng.lognormal(size=(20, 4))
    matrices = powers[:, :, None] * np.eye(4)
    assert_close(geometric.mean(matrices), np.diag(np.exp(np.log(powers).mean(axis=0))), 1e-10)
    matrices[:, 3] = 0
    expected = np.diag(np.sqrt(powers).mean(axis=0) ** 2 * [1, 1, 1, 0])
    assert_close(wasserstein.mean(matrices), expected, 1e-10)


def test_geometric_agrees_with_pyriemann(rng):
    matrices = random_covariances(rng, 30, 10)
    mean = geometric.mean(matrices)
    assert_close(mean, mean_riemann(matrices, tol=1e-13, maxiter=500), 1e-8)
    assert_close(geometric.vectorise(matrices, mean), tangent_space(matrices, mean), 1e-8)
    assert_close(geometric.distance(*matrices[:2]), distance_riemann(*matrices[:2]), 1e-8)
    tangents = geometric.log_map(matrices, mean)
    assert_close(tangents, log_map_riemann(matrices, mean, C12=True), 1e-8)
    assert_close(
        geometric.exp_map(tangents, mean), exp_map_riemann(tangents, mean, Cm12=True), 1e-8
    )


def test_wasserstein_agrees_with_pyriemann(rng):
    matrices = random_covariances(rng, 30, 10)
    mean = wasserstein.mean(matrices)
    assert_close(mean, mean_wasserstein(matrices, tol=1e-13, maxiter=500), 1e-8)
    assert_close(wasserstein.distance(*matrices[:2]), distance_wasserstein(*matrices[:2]), 1e-8)
    lifted = wasserstein.log_map(matrices, mean) @ wasserstein.factor(mean).T
    assert_close(lifted + lifted.mT, log_map_wasserstein(matrices, mean), 1e-8)


@pytest.mark.parametrize("spread", [0.01, 0.5, 1.5])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-10])
def test_vectors_from_the_mean_match_a_separate_pass(rng, spread, tolerance):
    matrices = expm(spread * symmetrise(rng.standard_normal((40, 8, 8))))
    mean, vectors = geometric.mean_and_vectors(matrices, tolerance=tolerance)
    plain = geometric.vectorise(matrices, mean)
    assert np.linalg.norm(plain.mean(axis=0)) < 10 * tolerance
    assert_close(vectors, plain, tolerance)


@pytest.mark.parametrize("spread", [0.1, 0.5, 1.2])
def test_a_rough_mean_ends_within_its_tolerance(rng, spread):
    matrices = expm(spread * symmetrise(rng.standard_normal((60, 40, 40))))
    rough = geometric.mean(matrices, tolerance=1e-3)
    assert geometric.distance(rough, geometric.mean(matrices)) < 1e-3


@pytest.mark.parametrize("weakest", [1, 1e-8])
def test_the_mean_of_many_is_optimal_from_either_first_guess(rng, weakest):
    matrices = random_covariances(rng, 300, 5)
    gains = np.ones((300, 5))
    gains[::5, :2] = np.sqrt(weakest)
    matrices *= gains[:, :, None] * gains[:, None]
    assert np.linalg.norm(tangent_space(matrices, geometric.mean(matrices)).mean(axis=0)) < 1e-7
    matrices[16, 0] = matrices[16, :, 0] = 0
    with pytest.raises(RankError, match="Matrix 16 "):
        geometric.mean(matrices)


@pytest.mark.parametrize("decades", [0, 4, 8, 14])
def test_alignment_undoes_a_planted_rotation_at_any_conditioning(rng, decades):
    """Y = Q S is aligned with Q if S is positive definite, since Q' Y is then symmetric."""
    scales = np.logspace(0, -decades / 2, 12)
    centre = np.linalg.qr(rng.standard_normal((20, 12)))[0]
    aligned = centre @ (
        random_covariances(rng, 9, 12, spread=0.1) * np.outer(scales, scales) ** 0.5
    )
    turned = aligned @ ortho_group.rvs(12, size=9, random_state=rng)
    assert_close(wasserstein.align(turned, centre), aligned, 1e-11)


@pytest.mark.parametrize("spread", [0.3, 1.5, 3.0])
def test_the_wasserstein_mean_is_where_plain_aligning_and_averaging_ends(rng, spread):
    matrices = random_covariances(rng, 60, 12, 7, spread)
    factors, centre = wasserstein.factor(matrices, 7), wasserstein.factor(matrices.mean(0), 7)
    for _ in range(400):
        left, _, right = np.linalg.svd(factors.mT @ centre)
        centre = (factors @ left @ right).mean(axis=0)
    assert_close(wasserstein.mean(matrices), centre @ centre.T, 1e-8)


def test_the_wasserstein_mean_does_not_stop_just_short_of_a_flip():
    # The first step is within the tolerance, but it puts the second factor at an obtuse angle.
    factors = np.array([[3, 0], [0, 1], [3, -1 - 3e-7]])[..., None]
    centre, _ = wasserstein.mean_of_factors(factors, np.array([[2], [1e-7]]), tolerance=1e-5)
    expected = (factors[0] - factors[1] + factors[2]) / 3
    assert_close(centre @ centre.T, expected @ expected.T, 1e-5)


def test_wasserstein_between_different_ranks_follows_the_trace_formula(rng):
    low, full = random_covariances(rng, 1, 5, 2)[0], random_covariances(rng, 1, 5)[0]
    squared = np.trace(low + full - 2 * sqrtm(sqrtm(full) @ low @ sqrtm(full)))
    assert_close(wasserstein.distance(low, full), np.sqrt(squared), 1e-6)


def test_geometric_refuses_singular_matrices(rng, unit):
    matrices = unit * random_covariances(rng, 5, SIZE)
    matrices[3] = unit * random_covariances(rng, 1, SIZE, SIZE - 1)[0]
    with pytest.raises(RankError, match="not positive definite"):
        geometric.mean(matrices)
    with pytest.raises(RankError, match="Matrix 3"):
        geometric.distance(matrices[0], matrices)
