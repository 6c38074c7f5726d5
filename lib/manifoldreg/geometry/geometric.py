"""The geometric (affine-invariant) metric on positive definite matrices: section 2.2."""

import numpy as np

from manifoldreg.geometry.geometric_mean import mean_and_vectors
from manifoldreg.geometry.matrices import (
    Array,
    Matrix,
    Stack,
    expm,
    inverse_sqrt,
    logm,
    positive_eigh,
    sqrtm,
    upper,
)


def whiten(covariances: Stack, reference: Matrix) -> Stack:
    """Compute M^-1/2 C M^-1/2, which moves M to the identity and keeps all distances.

    The distances stay by the affine invariance of equation 7.

    Parameters
    ----------
    covariances : (..., P, P)
        Symmetric positive definite (SPD) matrices.
    reference : (P, P)
        The reference point M, an SPD matrix.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> geometric.whiten(np.diag([8.0, 1.0]), np.diag([4.0, 1.0])).diagonal()
    array([2., 1.])
    """
    whitener = inverse_sqrt(reference)
    return whitener @ covariances @ whitener


def distance(first: Stack, second: Stack) -> Array:
    """Compute the affine-invariant distance, the Frobenius norm of log(S^-1/2 T S^-1/2).

    This is the eigenvalue form of equation 6.

    Parameters
    ----------
    first, second : (..., P, P)
        The SPD matrices S and T. Stacks are broadcast. A singular matrix raises `RankError`.

    Returns
    -------
    (...)

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> print(geometric.distance(np.eye(2), np.diag([np.e, 1])).round(6))
    1.0
    """
    # Singular values of the square roots keep twice the digits that eigenvalues would.
    values, vectors = positive_eigh(second)
    root = vectors * np.sqrt(values)[..., None, :]
    ratios = np.linalg.svdvals(inverse_sqrt(first) @ root)
    return 2 * np.linalg.norm(np.log(ratios), axis=-1)


def log_map(covariances: Stack, reference: Matrix) -> Stack:
    """Compute the tangent matrices M^1/2 log(M^-1/2 C M^-1/2) M^1/2, which point from M to C.

    This is the manifold logarithm of section 2.2.

    Parameters
    ----------
    covariances : (..., P, P)
        Symmetric positive definite (SPD) matrices.
    reference : (P, P)
        The reference point M, an SPD matrix.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> geometric.log_map(np.diag([np.e, 1]), np.eye(2)).diagonal()
    array([1., 0.])
    """
    root = sqrtm(reference)
    return root @ logm(whiten(covariances, reference)) @ root


def exp_map(tangents: Stack, reference: Matrix) -> Stack:
    """Follow tangent matrices from the reference point, which undoes `log_map`.

    This is the manifold exponential of section 2.1 and Figure 1.

    Parameters
    ----------
    tangents : (..., P, P)
        Symmetric matrices.
    reference : (P, P)
        The reference point M, an SPD matrix.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> geometric.exp_map(np.diag([np.log(2), 0]), np.eye(2)).diagonal()
    array([2., 1.])
    """
    root = sqrtm(reference)
    return root @ expm(whiten(tangents, reference)) @ root


def vectorise(covariances: Stack, reference: Matrix) -> Array:
    """Compute the tangent vectors Upper(log(M^-1/2 C M^-1/2)).

    This is the vectorisation of section 2.2, whose lengths are the distances of equation 4.

    Parameters
    ----------
    covariances : (..., P, P)
        Symmetric positive definite (SPD) matrices.
    reference : (P, P)
        The reference point M, an SPD matrix.

    Returns
    -------
    (..., P (P + 1) / 2)
        The length of each vector is the distance between C and M.

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> geometric.vectorise(np.diag([np.e, 1]), np.eye(2))
    array([1., 0., 0.])
    """
    return upper(logm(whiten(covariances, reference)))


def mean(covariances: Stack, *, tolerance: float = 1e-10) -> Matrix:
    """Find the geometric (Fréchet) mean, which minimises the sum of squared distances.

    This is equation 3. It has no closed form, and is found by Newton's method.

    Parameters
    ----------
    covariances : (N, P, P)
        SPD matrices.
    tolerance : float
        About the distance that may remain between the result and the true mean.

    Returns
    -------
    (P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import geometric
    >>> geometric.mean(np.array([np.eye(2), 9 * np.eye(2)])).diagonal()
    array([3., 3.])
    """
    reference, _ = mean_and_vectors(covariances, tolerance=tolerance)
    return reference
