"""The geometric (affine-invariant) metric on positive definite matrices."""

import warnings
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from manifoldreg.errors import RankError
from manifoldreg.geometry.matrices import (
    Array,
    Matrix,
    Stack,
    batches,
    compose,
    congruence,
    expm,
    inverse_sqrt,
    logm,
    positive_eigh,
    sqrtm,
    symmetrise,
    trace_normalised_sum,
    upper,
)

_MOST_PASSES = 100
# From this many subjects and this rank on, the mean of a sample pays for itself as a first guess.
_MANY = 80
_HIGH_RANK = 32
_SAMPLING_ERROR = 3.0  # about how far the mean of a few dozen subjects lies from that of all


def whiten(covariances: Stack, reference: Matrix) -> Stack:
    """Compute M^-1/2 C M^-1/2, which moves M to the identity and keeps all distances.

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
    ratios = np.linalg.svdvals(inverse_sqrt(first) @ (vectors * np.sqrt(values)[..., None, :]))
    return 2 * np.linalg.norm(np.log(ratios), axis=-1)


def log_map(covariances: Stack, reference: Matrix) -> Stack:
    """Compute the tangent matrices M^1/2 log(M^-1/2 C M^-1/2) M^1/2, which point from M to C.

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
    return mean_and_vectors(covariances, tolerance=tolerance)[0]


def mean_and_vectors(
    covariances: Stack, *, tolerance: float = 1e-10, start: Matrix | None = None
) -> tuple[Matrix, Array]:
    """The mean by Newton's method, and the tangent vectors at it, both within about `tolerance`."""
    reference = _first_guess(covariances) if start is None else start
    last_reference, last_norm, step = reference, np.inf, np.zeros_like(reference)
    for _ in range(_MOST_PASSES):
        values, vectors = positive_eigh(congruence(covariances, inverse_sqrt(reference)))
        scale = np.log(values).mean()  # the mean's determinant is known exactly
        logs, reference = np.log(values) - scale, reference * np.exp(scale)
        sums = [compose(logs[batch], vectors[batch]).sum(axis=0) for batch in batches(vectors)]
        gradient = np.sum(sums, axis=0) / len(logs)
        norm = float(np.linalg.norm(gradient))
        rounding = np.finfo(float).eps * np.mean(values[:, -1] / values[:, 0])
        if norm <= max(tolerance, rounding) or last_norm / 2 < norm < 1e-6:
            return reference, upper(compose(logs, vectors))
        weights = _curvature(logs)
        if norm < last_norm:
            last_reference, last_norm = reference, norm
            # Newton leaves an error near norm^2 / 100, so solving more finely would be wasted.
            accuracy = min(0.03, max(norm / 200, tolerance / norm / 3))
            step = _newton_step(gradient, weights, vectors, accuracy)
        else:
            step = step / 2
        root = sqrtm(last_reference)
        reference = symmetrise(root @ expm(step) @ root)
        if norm == last_norm and np.vdot(step, step) <= tolerance * len(step) / 2:  # the last one
            turn = inverse_sqrt(reference) @ root @ expm(step / 2)
            bases = vectors.astype(np.float32) if tolerance >= 1e-4 else vectors
            return reference, _moved_vectors(logs, bases, weights, step, turn)
    warnings.warn(f"The geometric mean stopped {norm:.1e} from its optimum.", stacklevel=2)
    return reference, vectorise(covariances, reference)


def _curvature(logs: Array) -> NDArray[np.float32]:
    """How each subject's tangent matrix answers a step of the reference, in its own eigenbasis.

    Entry (j, k) falls by x / tanh(x) times the step's, where x is half the gap between log
    eigenvalues j and k. Single precision will do, as this only ever multiplies a step.
    """
    halves = (logs / 2).astype(np.float32)
    gaps = np.abs(halves[:, :, None] - halves[:, None, :]).clip(1e-4)
    return gaps / np.tanh(gaps)


def _moved_vectors(
    logs: Array, vectors: Stack, weights: NDArray[np.float32], step: Matrix, turn: Matrix
) -> Array:
    """The tangent vectors after a small step, to first order, which saves a pass of `eigh`.

    The rotation `turn` takes them to the symmetric whitening of the new reference.
    """
    step, turn = step.astype(vectors.dtype), np.ascontiguousarray(turn.T, dtype=vectors.dtype)
    diagonal = np.arange(len(step))
    moved = []
    for batch in batches(vectors):
        inverses = np.ascontiguousarray(vectors[batch].mT)
        local = weights[batch] * (inverses @ -step @ vectors[batch])
        local[:, diagonal, diagonal] += logs[batch]
        turned = inverses @ turn
        moved.append(upper(turned.mT @ local @ turned))
    return np.concatenate(moved)


def _first_guess(covariances: Stack) -> Matrix:
    """The `_midpoint`, or the rough mean of a sample, if that shows the midpoint to be far off.

    It is far off where subjects have almost no power in different directions.
    """
    count, rank, _ = covariances.shape
    if count >= _MANY and rank >= _HIGH_RANK:
        sample = covariances[:: min(16, count // 16)]  # of at least 16
        with suppress(RankError):  # the first pass names the singular matrix by its own number
            rough = mean(sample, tolerance=_SAMPLING_ERROR)
            logs = np.log(positive_eigh(whiten(_midpoint(sample), rough))[0])
            if np.linalg.norm(logs - logs.mean()) > _SAMPLING_ERROR:
                return rough
    return _midpoint(covariances)


def _midpoint(covariances: Stack) -> Matrix:
    """Up to scale, the midpoint of the arithmetic and harmonic means, which bracket the mean."""
    # The weights keep one loud, quiet or nearly singular subject from deciding either mean.
    arithmetic = trace_normalised_sum(covariances)
    try:
        inverses = np.linalg.inv(covariances)
    except np.linalg.LinAlgError:
        return arithmetic  # the first pass names the singular matrix
    precision = np.tensordot(1 / np.abs(np.tensordot(inverses, arithmetic, 2)), inverses, 1)
    root = sqrtm(arithmetic)
    ratios, axes = np.linalg.eigh(symmetrise(root @ precision @ root))
    return symmetrise(root @ compose(ratios.clip(1e-8 * np.abs(ratios).max()) ** -0.5, axes) @ root)


def _newton_step(
    gradient: Matrix, weights: NDArray[np.float32], vectors: Stack, accuracy: float
) -> Matrix:
    """Solve Hessian(step) = gradient by conjugate gradients."""
    bases, inverses = vectors.astype(np.float32), vectors.mT.astype(np.float32, order="C")

    def hessian(direction: Matrix) -> Matrix:
        single = direction.astype(np.float32)
        total = np.zeros_like(direction)
        for batch in batches(bases):
            local = weights[batch] * (inverses[batch] @ single @ bases[batch])
            total += (bases[batch] @ local @ inverses[batch]).sum(axis=0)
        return symmetrise(total) / len(bases)

    step, residual, direction = np.zeros_like(gradient), gradient, gradient
    size = np.vdot(residual, residual)
    goal = max(accuracy, 1e-6) ** 2 * size
    for _ in range(20):
        image = hessian(direction)
        length = size / np.vdot(direction, image)
        step, residual = step + length * direction, residual - length * image
        size, last_size = np.vdot(residual, residual), size
        direction = residual + size / last_size * direction
        if size * size / last_size <= goal:  # one more round would do, and go about as far
            return step + length * direction
    return step
