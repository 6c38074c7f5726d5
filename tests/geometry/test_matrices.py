import numpy as np
import pytest
from scipy import linalg

from helpers import assert_close, random_covariances
from manifoldreg.geometry import matrices


def test_functions_match_scipy(rng):
    (matrix,) = random_covariances(rng, 1, 5)
    assert_close(matrices.logm(matrix), linalg.logm(matrix), 1e-12)
    assert_close(matrices.expm(matrix), linalg.expm(matrix), 1e-12)
    assert_close(matrices.inverse_sqrt(matrix), np.linalg.inv(linalg.sqrtm(matrix)), 1e-12)


def test_upper_keeps_the_norm_and_can_be_undone(rng):
    stack = random_covariances(rng, 3, 5)
    vectors = matrices.upper(stack)
    assert_close(np.linalg.norm(vectors, axis=1), np.linalg.norm(stack, axis=(1, 2)), 1e-14)
    assert_close(matrices.from_upper(vectors), stack, 1e-14)


@pytest.mark.parametrize("unit", [1e-30, 1e6])
@pytest.mark.parametrize("floor", [0, 10**-14.6, 1e-10])
def test_rank_lies_between_the_weakest_sss_component_and_the_noise_of_files(rng, unit, floor):
    axes = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    values = unit * np.r_[np.logspace(0, -7.5, 14), np.full(6, floor)]
    assert matrices.numerical_rank(axes * values @ axes.T) == 14


def test_rank_of_matrices_rounded_to_single_precision(rng):
    rounded = (1e-26 * random_covariances(rng, 50, 19, 18)).astype(np.float32).astype(float)
    assert (matrices.stored_ranks(rounded) == 18).all()


def test_remaining_ranks_are_those_of_numpy(rng):
    stack, stored = random_covariances(rng, 50, 60), np.full(50, 70)
    stack[45], stored[3] = random_covariances(rng, 1, 60, 57)[0], 58
    expected = np.minimum(stored, np.linalg.matrix_rank(stack))
    assert matrices.remaining_ranks(stack, stored).tolist() == expected.tolist()
    assert set(expected) == {57, 58, 60}


@pytest.mark.parametrize("shape", [(1, 3), (6, 5), (7, 20_000)])
def test_the_median_of_rows_is_numpys(rng, shape):
    rows = rng.standard_normal(shape)
    given = np.asfortranarray(rows)
    assert np.array_equal(matrices.median_of_rows(given), np.median(rows, axis=0))
    assert np.array_equal(given, rows)
