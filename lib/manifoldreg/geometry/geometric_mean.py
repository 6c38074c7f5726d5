"""The search for the geometric mean, which is equation 3 under the distance of equation 6.

The mean is the point at which the subjects' tangent matrices average to zero. That average is the
gradient, and Newton's method drives it to zero. Each pass costs one eigendecomposition for each
subject, so everything here serves to save passes. None of it is needed to follow the paper.
"""

import warnings
from contextlib import suppress

import numpy as np

from manifoldreg.errors import RankError
from manifoldreg.geometry.matrices import (
    Array,
    Matrix,
    Stack,
    batches,
    check_positive,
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


def mean_and_vectors(covariances: Stack, *, tolerance: float = 1e-10) -> tuple[Matrix, Array]:
    """The mean (P, P) of (N, P, P) matrices, and their tangent vectors at it.

    Both lie within about `tolerance` of the truth.
    """
    reference = _first_guess(covariances)
    # Single precision is twice as fast, and exact enough for a coarse tolerance.
    precision = np.float32 if tolerance >= 1e-4 else np.float64
    best_reference = reference
    best_norm = np.inf
    step = np.zeros_like(reference)
    for _ in range(_MOST_PASSES):
        values, axes = _decomposed(covariances, reference, precision)
        # The mean's determinant is the geometric mean of the subjects', so its scale is exact.
        logs = np.log(values)
        log_scale = logs.mean()
        logs -= log_scale
        reference = reference * np.exp(log_scale)

        gradient = _average(logs.astype(precision), axes)
        norm = float(np.linalg.norm(gradient))
        # Nearly singular matrices have too few exact digits to reach a fine tolerance.
        rounding = np.finfo(float).eps * np.mean(values[:, -1] / values[:, 0])
        has_stalled = best_norm / 2 < norm < 1e-6
        if norm <= max(tolerance, rounding) or has_stalled:
            return reference, upper(compose(logs, axes.mT))

        curvature = _curvature(logs)
        has_improved = norm < best_norm
        if has_improved:
            best_reference = reference
            best_norm = norm
            # Newton leaves an error near norm^2 / 100, so solving more finely would be wasted.
            accuracy = min(0.03, max(norm / 200, tolerance / norm / 3))
            step = _newton_step(gradient, curvature, axes, accuracy)
        else:
            step = step / 2  # it overshot
        root = sqrtm(best_reference)
        reference = symmetrise(root @ expm(step) @ root)

        # After a step this small, the next pass would only confirm that the search is over.
        if has_improved and np.vdot(step, step) <= tolerance * len(step) / 2:
            rotation = inverse_sqrt(reference) @ root @ expm(step / 2)
            return reference, _moved_vectors(logs, axes, curvature, step, rotation)
    warnings.warn(f"The geometric mean stopped {norm:.1e} from its optimum.", stacklevel=2)
    whitened = congruence(covariances, inverse_sqrt(reference))
    return reference, upper(logm(whitened))


def _decomposed(covariances: Stack, reference: Matrix, precision: type) -> tuple[Array, Stack]:
    """The whitened matrices' eigenvalues (N, P), and their eigenvectors as rows (N, P, P)."""
    whitener = inverse_sqrt(reference)
    values = np.empty(covariances.shape[:2])
    axes: Stack = np.empty(covariances.shape, precision)
    for batch in batches(covariances):
        values[batch], vectors = np.linalg.eigh(congruence(covariances[batch], whitener))
        axes[batch] = vectors.mT
    check_positive(values)
    return values, axes


def _first_guess(covariances: Stack) -> Matrix:
    """The `_midpoint`, or the rough mean of a sample, if that shows the midpoint to be far off.

    It is far off where subjects have almost no power in different directions.
    """
    count, rank, _ = covariances.shape
    if count >= _MANY and rank >= _HIGH_RANK:
        sample = covariances[:: min(16, count // 16)]  # of at least 16
        with suppress(RankError):  # the first pass names the singular matrix by its own number
            rough, _ = mean_and_vectors(sample, tolerance=_SAMPLING_ERROR)
            ratios, _ = positive_eigh(congruence(_midpoint(sample), inverse_sqrt(rough)))
            logs = np.log(ratios)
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
    weights = 1 / np.abs(np.tensordot(inverses, arithmetic, 2))
    precision = np.tensordot(weights, inverses, 1)
    root = sqrtm(arithmetic)
    ratios, axes = np.linalg.eigh(symmetrise(root @ precision @ root))
    ratios = ratios.clip(1e-8 * np.abs(ratios).max())  # rounding can make one negative
    return symmetrise(root @ compose(ratios**-0.5, axes) @ root)


def _curvature(logs: Array) -> Stack:
    """How each subject's tangent matrix answers a step of the reference, in its own eigenbasis.

    Entry (j, k) falls by x / tanh(x) times the step's, where x is half the gap between log
    eigenvalues j and k. Single precision will do, as this only ever multiplies a step.
    """
    halves = (logs / 2).astype(np.float32)
    gaps = halves[:, :, None] - halves[:, None, :]
    gaps += 1e-12  # or the diagonal would be 0 / 0
    gaps /= np.tanh(gaps)
    return gaps


def _times(stack: Stack, matrix: Matrix) -> Stack:
    """`stack @ matrix` as one product, which is faster than many small ones."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(stack.shape)


def _sum_of_products(first: Stack, second: Stack) -> Matrix:
    """The sum of `first.mT @ second` over the stack, likewise as one product."""
    size = first.shape[-1]
    return first.reshape(-1, size).T @ second.reshape(-1, size)


def _average(logs: Array, axes: Stack) -> Matrix:
    """The average of the tangent matrices with these eigenvalues and eigenvectors."""
    total = np.zeros(axes.shape[1:])
    for batch in batches(axes):
        total += _sum_of_products(axes[batch], logs[batch, :, None] * axes[batch])
    return symmetrise(total) / len(axes)


def _responses(step: Matrix, curvature: Stack, axes: Stack) -> Stack:
    """How far each tangent matrix falls after this step of the reference, in its own eigenbasis."""
    responses = _times(axes, step.astype(axes.dtype)) @ axes.mT
    responses *= curvature
    return responses


def _newton_step(gradient: Matrix, curvature: Stack, axes: Stack, accuracy: float) -> Matrix:
    """Solve Hessian(step) = gradient by conjugate gradients, to a relative `accuracy`."""
    axes = axes.astype(np.float32, copy=False)

    def hessian(direction: Matrix) -> Matrix:
        total = np.zeros_like(direction)
        for batch in batches(axes):
            responses = _responses(direction, curvature[batch], axes[batch])
            total += _sum_of_products(axes[batch], responses @ axes[batch])
        return symmetrise(total) / len(axes)

    step = np.zeros_like(gradient)
    residual = direction = gradient
    square = np.vdot(residual, residual)
    goal = max(accuracy, 1e-6) ** 2 * square
    for _ in range(20):
        image = hessian(direction)
        length = square / np.vdot(direction, image)
        step = step + length * direction
        residual = residual - length * image
        decay = np.vdot(residual, residual) / square
        square *= decay
        direction = residual + decay * direction
        if square * decay <= goal:  # one more round would do, and go about as far
            return step + length * direction
    return step


def _moved_vectors(
    logs: Array, axes: Stack, curvature: Stack, step: Matrix, rotation: Matrix
) -> Array:
    """The tangent vectors after a small step, to first order, which saves a pass of `eigh`.

    The `rotation` takes them to the symmetric whitening of the new reference.
    """
    rotation = rotation.T.astype(axes.dtype)
    diagonal = np.arange(len(step))
    moved = np.empty((len(axes), len(step) * (len(step) + 1) // 2))
    for batch in batches(axes):
        in_eigenbasis = _responses(-step, curvature[batch], axes[batch])
        in_eigenbasis[:, diagonal, diagonal] += logs[batch]
        rotated = _times(axes[batch], rotation)
        moved[batch] = upper(rotated.mT @ in_eigenbasis @ rotated)
    return moved
