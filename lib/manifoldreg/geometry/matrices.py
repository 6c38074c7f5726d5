"""Functions of symmetric matrices, and their numerical rank."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from manifoldreg.errors import RankError

Array = NDArray[np.floating[Any]]
Matrix = Array
Stack = Array
Indices = NDArray[np.intp]

# Relative to the largest eigenvalue: below what SSS leaves (1e-7.5), above 16-bit noise (1e-10).
RANK_TOLERANCE = 1e-9
# For covariances that were themselves rounded to single precision.
SINGLE_PRECISION_TOLERANCE = 3e-7
_BATCH_ENTRIES = 2**16
_EMPTY = 1e-12  # power, relative to a subject's strongest, below which a direction is empty


def batches(stack: Stack) -> list[slice]:
    """A few matrices at a time, so that intermediate results stay in the processor's cache."""
    size = max(1, _BATCH_ENTRIES // max(1, stack[0].size))
    return [slice(start, start + size) for start in range(0, len(stack), size)]


def median_of_rows(rows: Matrix) -> Array:
    """`np.median(rows, axis=0)`, which takes several times as long as this sorting does."""
    middle = [(len(rows) - 1) // 2, len(rows) // 2]
    columns = rows.T
    parts = [np.sort(np.ascontiguousarray(columns[batch]))[:, middle] for batch in batches(columns)]
    return np.concatenate(parts).mean(axis=1)


def congruence(matrices: Stack, transform: Matrix) -> Stack:
    """W^T C W for each matrix C: the covariance after the spatial filters W (section 3.2)."""
    # NumPy multiplies stacks fastest when every matrix is contiguous.
    left = np.ascontiguousarray(transform.T)
    right = np.ascontiguousarray(transform)
    if matrices.ndim == 2 or matrices.size <= _BATCH_ENTRIES:
        return left @ (matrices @ right)
    result = np.empty((*matrices.shape[:-2], len(left), len(left)))
    for batch in batches(matrices):
        np.matmul(left, matrices[batch] @ right, out=result[batch])
    return result


def average_referenced(covariances: Stack) -> Stack:
    """The covariances after each sample's mean over the channels is subtracted."""
    size = covariances.shape[-1]
    return congruence(covariances, np.eye(size) - 1 / size)


def traces(covariances: Stack) -> Array:
    """The total power of each of (N, P, P) matrices."""
    return np.einsum("spp->s", covariances)


def trace_normalised_sum(covariances: Stack) -> Matrix:
    """Sum (N, P, P) matrices, each divided by its trace, so that a loud one counts no more."""
    return np.einsum("s,spq->pq", 1 / traces(covariances), covariances)


def symmetrise(matrices: Stack) -> Stack:
    return (matrices + matrices.mT) / 2


def compose(values: Array, vectors: Stack) -> Stack:
    """The matrices with these eigenvalues and eigenvectors."""
    return (vectors * values[..., None, :]) @ vectors.mT


def positive_eigh(matrices: Stack) -> tuple[Array, Stack]:
    """Eigendecompose, refusing matrices whose smallest eigenvalue is rounding error."""
    values, vectors = np.linalg.eigh(matrices)
    check_positive(values)
    return values, vectors


def check_positive(values: Array) -> None:
    """The check of `positive_eigh`, on ascending eigenvalues (..., P)."""
    singular = ~(values[..., 0] > 1e-14 * values[..., -1])  # which is true of NaN too
    if singular.any():
        which = f"Matrix {np.flatnonzero(singular)[0]}" if singular.ndim else "The matrix"
        raise RankError(
            f"{which} is not positive definite, and the geometric metric needs full rank. "
            "Project to a lower rank first, or use the Wasserstein metric."
        )


def sqrtm(matrices: Stack) -> Stack:
    """Compute the matrix square root.

    Parameters
    ----------
    matrices : (..., P, P)
        Positive semi-definite matrices.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.sqrtm(np.diag([4.0, 9.0])).diagonal()
    array([2., 3.])
    """
    values, vectors = np.linalg.eigh(matrices)
    return compose(np.sqrt(values.clip(0)), vectors)  # rounding can take a zero below zero


def inverse_sqrt(matrices: Stack) -> Stack:
    """Compute the matrix inverse square root.

    Parameters
    ----------
    matrices : (..., P, P)
        Positive definite matrices.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.inverse_sqrt(np.diag([4.0, 1.0])).diagonal()
    array([0.5, 1. ])
    """
    values, vectors = positive_eigh(matrices)
    return compose(values**-0.5, vectors)


def logm(matrices: Stack) -> Stack:
    """Compute the matrix logarithm.

    Parameters
    ----------
    matrices : (..., P, P)
        Positive definite matrices.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.logm(np.diag([np.e, 1])).diagonal()
    array([1., 0.])
    """
    values, vectors = positive_eigh(matrices)
    return compose(np.log(values), vectors)


def expm(matrices: Stack) -> Stack:
    """Compute the matrix exponential.

    Parameters
    ----------
    matrices : (..., P, P)
        Symmetric matrices.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.expm(np.diag([np.log(2), 0])).diagonal()
    array([2., 1.])
    """
    values, vectors = np.linalg.eigh(matrices)
    return compose(np.exp(values), vectors)


@cache
def _triangle(size: int) -> tuple[Indices, Indices, Array]:
    """The row, the column and the weight of each entry of `upper`."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def upper(matrices: Stack) -> Array:
    """List the upper triangle, with off-diagonal entries times sqrt(2) to keep the norm.

    This is Upper of section 2.2.

    Parameters
    ----------
    matrices : (..., P, P)
        Symmetric matrices.

    Returns
    -------
    (..., P (P + 1) / 2)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.upper(np.ones((2, 2))).round(3)
    array([1.   , 1.414, 1.   ])
    """
    size = matrices.shape[-1]
    rows, columns, weights = _triangle(size)
    flat = matrices.reshape(*matrices.shape[:-2], -1)  # one index is faster than two
    return flat.take(rows * size + columns, axis=-1) * weights


def from_upper(vectors: Array) -> Stack:
    """Undo `upper`.

    Parameters
    ----------
    vectors : (..., P (P + 1) / 2)
        Tangent vectors, for example.

    Returns
    -------
    (..., P, P)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> matrices.from_upper(np.array([1.0, 0.0, 2.0])).diagonal()
    array([1., 2.])
    """
    size = int(np.sqrt(2 * vectors.shape[-1]))
    rows, columns, weights = _triangle(size)
    matrices = np.empty((*vectors.shape[:-1], size, size))
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / weights
    return matrices


def rank_from_eigenvalues(values: Array, tolerance: float | Array = RANK_TOLERANCE) -> Indices:
    """Count the ascending eigenvalues that stand above the noise floor."""
    # A negative eigenvalue can only be noise, so its size shows how high the floor is.
    floor = np.maximum(tolerance * values[..., -1:], -4 * values[..., :1])
    return (values > floor).sum(axis=-1)


def numerical_rank(matrices: Stack, tolerance: float = RANK_TOLERANCE) -> Indices:
    """Count the eigenvalues that are more than rounding error.

    Parameters
    ----------
    matrices : (..., P, P)
        Positive semi-definite matrices.
    tolerance : float
        The least eigenvalue that counts, relative to the largest.

    Returns
    -------
    (...)

    Examples
    --------
    >>> from manifoldreg.geometry import matrices
    >>> print(matrices.numerical_rank(np.diag([1, 1e-3, 1e-12])))
    2
    """
    return rank_from_eigenvalues(np.linalg.eigvalsh(matrices), tolerance)


def stored_ranks(matrices: Stack, values: Array | None = None) -> Indices:
    """`numerical_rank`, with a higher tolerance for matrices rounded to single precision."""
    # Mantissas survive any unit. The first row is sample enough, unless it is a diagonal matrix's.
    mantissas, _ = np.frexp(matrices[..., 0, :])
    fits_single = (mantissas.astype(np.float32) == mantissas).all(axis=-1, keepdims=True)
    was_rounded = fits_single & mantissas[..., 1:].any(axis=-1, keepdims=True)
    if values is None:
        values = np.linalg.eigvalsh(matrices)
    tolerance = np.where(was_rounded, SINGLE_PRECISION_TOLERANCE, RANK_TOLERANCE)
    return rank_from_eigenvalues(values, tolerance)


def remaining_ranks(projected: Stack, ranks: Indices) -> Indices:
    """The ranks of (N, R, R) matrices after spatial filters, given their `ranks` before.

    Filters can miss part of a subject's subspace even when its rank is high enough.
    """
    remaining = np.minimum(ranks, projected.shape[-1])
    identity = np.eye(projected.shape[-1])
    for batch in batches(projected):
        floors = _EMPTY * traces(projected[batch])[:, None, None] * identity
        try:
            np.linalg.cholesky(projected[batch] - floors)  # a quick proof that nothing is lost
        except np.linalg.LinAlgError:
            remaining[batch] = np.minimum(ranks[batch], numerical_rank(projected[batch], _EMPTY))
    return remaining


def principal_axes(matrix: Matrix) -> tuple[Array, Matrix]:
    """The non-zero eigenvalues, largest first, and their eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    rank = rank_from_eigenvalues(values)
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]
