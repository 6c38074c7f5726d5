"""The Wasserstein metric on matrices of rank R, written as Y Y^T with Y (P, R): section 2.2."""

import numpy as np

from manifoldreg.geometry.matrices import Array, Matrix, Stack, numerical_rank
from manifoldreg.geometry.wasserstein_mean import mean_of_factors

_ROUNDING = 1e-14  # of the largest eigenvalue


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
    weakest_first = vectors * np.sqrt(values)[..., None, :]
    return weakest_first[..., ::-1][..., :rank].copy()


def align(factors: Stack, reference_factor: Matrix) -> Stack:
    """Rotate each factor as close as possible to a reference (orthogonal Procrustes).

    The rotation is Q* of equation 9.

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

    It equals equation 8, which loses half of its digits where the matrices are close.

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
    end = align(factor(second, size), start)
    return np.linalg.norm(end - start, axis=(-2, -1))


def log_map(covariances: Stack, reference: Matrix, rank: int | None = None) -> Stack:
    """Compute the tangent matrices: each aligned factor minus the reference point's factor.

    This is equation 9.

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

    This is the manifold exponential that belongs to equation 9.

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

    This is the vectorisation that follows equation 9.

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

    This is equation 3. Below full rank the problem is not convex, and the result is a local minimum
    near the arithmetic mean.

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
