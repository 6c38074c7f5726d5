"""The minimum-norm (Tikhonov) inverse, and the power that it gives each dipole."""

import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix, Stack, principal_axes, trace_normalised_sum

LAMBDA2 = 1 / 9  # MNE's default, for a signal-to-noise ratio of 3


def minimum_norm(gain: Matrix, noise: Matrix, lambda2: float = LAMBDA2) -> Matrix:
    """The (dipoles, channels) inverse. As in MNE, the whitened gain has a mean square of one."""
    powers, axes = principal_axes(noise)  # without the directions in which the noise is zero
    whitener = (axes / np.sqrt(powers)).T
    whitened = whitener @ gain
    gram = whitened @ whitened.T
    penalty = lambda2 * np.trace(gram) / len(gram)
    return whitened.T @ np.linalg.solve(gram + penalty * np.eye(len(gram)), whitener)


def dipole_power(
    covariances: Stack, gain: Matrix, noise: Matrix | None = None, lambda2: float = LAMBDA2
) -> Array:
    """Power (bands, dipoles) from one subject's covariances; `noise` defaults to white."""
    filters, reduced = restricted_inverse(covariances, gain, noise, lambda2)
    # Only the diagonal of filters @ band @ filters.T is needed, and the whole would be large.
    return np.array([np.einsum("dr,dr->d", filters @ band, filters) for band in reduced])


def restricted_inverse(
    covariances: Stack, gain: Matrix, noise: Matrix | None = None, lambda2: float = LAMBDA2
) -> tuple[Matrix, Stack]:
    """One subject's filters (dipoles, R), and the covariances (bands, R, R) that they apply to.

    The gain and the noise are first restricted to the subspace that cleaning left in the data.
    """
    _, axes = principal_axes(trace_normalised_sum(covariances))
    reduced_noise = np.eye(axes.shape[1]) if noise is None else axes.T @ noise @ axes
    if not reduced_noise.any():
        raise InputError("The empty-room recording has no signal. Check the file.")
    filters = minimum_norm(axes.T @ gain, reduced_noise, lambda2)
    return filters, axes.T @ covariances @ axes
