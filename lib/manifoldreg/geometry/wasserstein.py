"""The Wasserstein metric on matrices of fixed rank R, each written as Y Y^T with Y (P, R)."""

import warnings

import numpy as np

from manifoldreg.geometry.matrices import Array, Matrix, Stack, numerical_rank

_MOST_PASSES = 500
_MOST_ROUNDS = 30  # estimated ones, between two passes
_OVERSHOOT = 1.6  # a round always falls short; below 2 they still converge
_REACH = 3  # with no flip, all further rounds add up to about this many steps
_ROUNDING = 1e-14


def factor(covariances: Stack, rank: int | None = None) -> Stack:
    """Compute the factors Y = U sqrt(L), for which C = Y Y^T, with the strongest column first.

    Parameters
    ----------
    covariances : (..., P, P)
        Positive semi-definite matrices.
    rank : int or None
        The number of columns, R. None takes the highest rank among the matrices, and a lower rank
        keeps the leading components.

    Returns
    -------
    (..., P, R)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> abs(wasserstein.factor(np.diag([4.0, 0.0]))).T
    array([[2., 0.]])
    """
    values, vectors = np.linalg.eigh(covariances)
    # The square root would raise rounding error from 1e-16 to 1e-8.
    values = np.where(values > _ROUNDING * values[..., -1:], values, 0)
    if rank is None:
        rank = int(np.count_nonzero(values, axis=-1).max())
    values, vectors = values[..., ::-1][..., :rank], vectors[..., ::-1][..., :rank]
    return vectors * np.sqrt(values)[..., None, :]


def align(factors: Stack, reference_factor: Matrix) -> Stack:
    """Rotate each factor as close as possible to a reference (orthogonal Procrustes).

    Parameters
    ----------
    factors : (..., P, R)
        The factors to rotate.
    reference_factor : (P, R)
        The factor to match.

    Returns
    -------
    (..., P, R)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> wasserstein.align(-np.ones((2, 1)), np.ones((2, 1))).T
    array([[1., 1.]])
    """
    left, _, right = np.linalg.svd(factors.mT @ reference_factor)
    return factors @ (left @ right)


def distance(first: Stack, second: Stack) -> Array:
    """Compute the Bures-Wasserstein distance, which is that between the closest factors.

    Parameters
    ----------
    first, second : (..., P, P)
        Positive semi-definite matrices. Their ranks may differ. Stacks are broadcast.

    Returns
    -------
    (...)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> print(wasserstein.distance(np.diag([4.0, 0.0]), np.diag([9.0, 0.0])))
    1.0
    """
    size = first.shape[-1]
    start = factor(first, size)
    return np.linalg.norm(align(factor(second, size), start) - start, axis=(-2, -1))


def log_map(covariances: Stack, reference: Matrix, rank: int | None = None) -> Stack:
    """Compute the tangent matrices: each aligned factor minus the reference point's factor.

    Parameters
    ----------
    covariances : (..., P, P)
        Positive semi-definite matrices.
    reference : (P, P)
        The reference point.
    rank : int or None
        The number of components, R. None takes the rank of the reference point.

    Returns
    -------
    (..., P, R)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> abs(wasserstein.log_map(np.diag([9.0, 0.0]), np.diag([4.0, 0.0]))).T
    array([[1., 0.]])
    """
    rank = int(numerical_rank(reference)) if rank is None else rank
    start = factor(reference, rank)
    return align(factor(covariances, rank), start) - start


def exp_map(tangents: Stack, reference: Matrix) -> Stack:
    """Follow tangent matrices from the reference point, which undoes `log_map`.

    Parameters
    ----------
    tangents : (..., P, R)
        As `log_map` gives them.
    reference : (P, P)
        The reference point.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> arrow = wasserstein.log_map(9 * np.eye(2), np.eye(2))
    >>> wasserstein.exp_map(arrow / 2, np.eye(2)).diagonal()
    array([4., 4.])
    """
    moved = factor(reference, tangents.shape[-1]) + tangents
    return moved @ moved.mT


def vectorise(covariances: Stack, reference: Matrix, rank: int | None = None) -> Array:
    """Compute the tangent vectors, which are the entries of `log_map`.

    Parameters
    ----------
    covariances : (..., P, P)
        Positive semi-definite matrices.
    reference : (P, P)
        The reference point.
    rank : int or None
        The number of components, R. None takes the rank of the reference point.

    Returns
    -------
    (..., P R)
        The length of each vector is the distance from the reference point.

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> abs(wasserstein.vectorise(np.diag([9.0, 0.0]), np.diag([4.0, 0.0])))
    array([1., 0.])
    """
    tangents = log_map(covariances, reference, rank)
    return tangents.reshape(*tangents.shape[:-2], -1)


def mean(covariances: Stack, rank: int | None = None, *, tolerance: float = 1e-11) -> Matrix:
    """Find the Wasserstein mean, which minimises the sum of squared distances.

    Below full rank the problem is not convex, and the result is a local minimum near the arithmetic
    mean.

    Parameters
    ----------
    covariances : (N, P, P)
        Positive semi-definite matrices.
    rank : int or None
        The rank of the mean. None takes the highest rank among the matrices.
    tolerance : float
        The last step's size, relative to the mean's.

    Returns
    -------
    (P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import wasserstein
    >>> wasserstein.mean(np.array([np.eye(2), 9 * np.eye(2)])).diagonal()
    array([4., 4.])
    """
    rank = int(numerical_rank(covariances).max()) if rank is None else rank
    start = factor(covariances.mean(axis=0), rank)
    centre, _ = mean_of_factors(factor(covariances, rank), start, tolerance=tolerance)
    return centre @ centre.T


def mean_of_factors(factors: Stack, start: Matrix, *, tolerance: float) -> tuple[Matrix, Stack]:
    """The mean's factor U sqrt(L), and `factors` aligned to it.

    Aligning and averaging in turn never raises the cost, but takes dozens of rounds: each can
    flip one subject's weakest direction, which moves the mean and flips another's. So the
    rounds between two exact passes are estimated, and undone if the cost has risen.
    """
    size = float(np.linalg.norm(start))
    centre, lowest_cost, fallback = start / size, np.inf, None
    for passes in range(1, _MOST_PASSES + 1):
        alignment = _Alignment(factors, centre, size)
        step = alignment.average - centre
        error = float(np.linalg.norm(step) / np.linalg.norm(centre))
        if passes == _MOST_PASSES:
            warnings.warn(f"The Wasserstein mean stopped at a step of {error:.1e}.", stacklevel=2)
            break
        cost = np.vdot(centre, centre - 2 * alignment.average)  # up to a constant
        if fallback is not None and cost > lowest_cost + 1e-13 * abs(lowest_cost):
            centre, fallback = fallback, None
            continue
        move = alignment.settle(step, error / 20)
        undone = passes > 1 and fallback is None  # the last move failed, and would fail again
        # Even a tiny step can flip somebody, and so set off a long move.
        if error <= tolerance and (undone or np.linalg.norm(move) <= _REACH * tolerance):
            break
        centre, lowest_cost, fallback = centre + move, cost, alignment.average
    rotation = np.linalg.svd(centre, full_matrices=False)[2].T
    return size * centre @ rotation, alignment.aligned @ (size * rotation)


class _Alignment:
    """Factors aligned to a centre, and what their average would be for a centre nearby."""

    def __init__(self, factors: Stack, centre: Matrix, size: float) -> None:
        scaled = factors / size
        left, values, inverse = np.linalg.svd(scaled.mT @ centre)
        turned = scaled @ left
        self.aligned = turned @ inverse
        self.average = self.aligned.mean(axis=0)
        # Single precision will do, as these only ever multiply a step.
        parts = turned.mT.reshape(-1, len(centre)), values, inverse.mT, inverse
        self.parts = [array.astype(np.float32, order="C") for array in parts]

    def settle(self, first: Matrix, enough: float) -> Matrix:
        """The step that further rounds would add up to, until one adds less than `enough`."""
        step = first
        for _ in range(_MOST_ROUNDS):
            gain = first + self._response(step) - step
            if np.linalg.norm(gain) <= enough:
                return step + gain
            step = step + _OVERSHOOT * gain
        return step

    def _response(self, step: Matrix) -> Matrix:
        """How the average moves with the centre: each factor turns a little, and may flip."""
        rows, values, right, inverse = self.parts
        diagonal = np.arange(step.shape[1])
        change = (rows @ step.astype(np.float32)).reshape(right.shape) @ right
        moved = values + change[:, diagonal, diagonal]
        signs = np.where(moved < 0, np.float32(-1), np.float32(1))
        change *= signs[:, None]
        twist, sums = change - change.mT, np.abs(moved)[:, None] + np.abs(moved)[..., None]
        twist /= np.sqrt(sums**2 + twist**2 + 1e-30)  # the sine of each plane's angle
        twist *= signs[:, None]
        twist[:, diagonal, diagonal] = signs - 1
        return rows.T @ (twist @ inverse).reshape(len(rows), -1) / len(self.aligned)
