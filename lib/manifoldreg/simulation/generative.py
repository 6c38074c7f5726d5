"""The paper's generative model.

Equation 1 mixes Q sources and noise into P channels, x = A^s s + n. If the noise fills the other
P - Q directions, a subject's covariance is C = A E A^T (Equation 11). The target is a weighted sum
of a function of the source powers, y = sum_j alpha_j f(p_j) (Equation 2).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from manifoldreg.errors import InputError, check_choice, check_count
from manifoldreg.geometry.matrices import Array, Matrix, Stack, symmetrise

# The function f of Equation 2, as in Propositions 1, 2 and 3 in turn.
LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.asarray,
    "log": np.log,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True)
class Simulation:
    """One draw from the paper's generative model, with its hidden parts."""

    covariances: Stack  # C, (subjects, P, P)
    target: Array  # y, (subjects,)
    mixing: Matrix  # A, (P, P); its first Q columns are the sources' patterns
    latent: Stack  # E, (subjects, P, P)
    powers: Array  # p, (subjects, Q)
    weights: Array  # alpha, (Q,)


def simulate_covariances(
    n_subjects: int = 100,
    n_channels: int = 5,
    n_sources: int = 2,
    *,
    link: str = "log",
    mixing_distance: float = 1.0,
    orthogonal: bool = False,
    target_noise: float = 0.0,
    mixing_noise: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Draw covariances C = A E A^T and a target from the paper's generative model.

    The covariances follow the paper's Equation 11, and the target its Equation 2. The source powers
    are uniform, and the target's weights are Gaussian. With one seed, changing the mixing or a
    noise level changes nothing else.

    Parameters
    ----------
    n_subjects, n_channels, n_sources : int
        The sizes N, P and Q.
    link : "log", "sqrt" or "identity"
        The function of the source powers in which the target is linear.
    mixing_distance : float
        The factor mu in A = expm(mu B), where B is Gaussian with unit norm.
    orthogonal : bool
        Whether A is a rotation.
    target_noise, mixing_noise : float
        The standard deviations of the noise on the target, and on each subject's A.
    seed : int
        The random seed.

    Returns
    -------
    Simulation
        With the attributes covariances (N, P, P), target (N,), mixing (A, whose first Q columns are
        the sources' patterns), latent (E), powers (N, Q) and weights (Q,).

    Examples
    --------
    >>> from manifoldreg.simulation import simulate_covariances
    >>> simulate_covariances(10, n_channels=4).covariances.shape
    (10, 4, 4)
    """
    check_choice("link", link, LINKS)
    check_count("n_subjects", n_subjects)
    check_count("n_sources", n_sources)
    if n_sources > n_channels:
        raise InputError(f"n_sources={n_sources} exceeds n_channels={n_channels}. Lower it.")
    rng = np.random.default_rng(seed)

    # A = expm(mu B), as in the paper's simulations (Section 4.1).
    direction = rng.standard_normal((n_channels, n_channels))
    if orthogonal:  # the exponential of an antisymmetric matrix is a rotation
        direction = direction - direction.T
    mixing = expm(mixing_distance * direction / np.linalg.norm(direction))

    powers = rng.uniform(size=(n_subjects, n_sources))
    weights = rng.standard_normal(n_sources)
    # Twice as many columns as rows: a square factor would now and then be numerically singular.
    n_noises = n_channels - n_sources
    noise = rng.standard_normal((n_subjects, n_noises, 2 * n_noises))
    # E is block diagonal, as the sources correlate neither with each other nor with the noise.
    latent = np.zeros((n_subjects, n_channels, n_channels))
    latent[:, range(n_sources), range(n_sources)] = powers
    latent[:, n_sources:, n_sources:] = noise @ noise.mT / 2

    # Both noises are drawn even at level 0, so that a level changes no later draw.
    mixings = mixing + mixing_noise * rng.standard_normal(latent.shape)
    covariances = symmetrise(mixings @ latent @ mixings.mT)  # Equation 11
    target = LINKS[link](powers) @ weights  # Equation 2
    target += target_noise * rng.standard_normal(n_subjects)
    return Simulation(covariances, target, mixing, latent, powers, weights)


def remove_directions(covariances: Stack, directions: Stack) -> Stack:
    """Project directions out of covariances, as SSP does.

    Parameters
    ----------
    covariances : (n_subjects, P, P)
        The matrices before the projection.
    directions : (P, K) or (n_subjects, P, K)
        The columns to remove, for all subjects or for each.

    Returns
    -------
    (n_subjects, P, P)

    Examples
    --------
    >>> from manifoldreg.simulation import remove_directions
    >>> remove_directions(np.eye(2), np.array([[0.0], [1.0]])).diagonal()
    array([1., 0.])
    """
    projector = np.eye(covariances.shape[-1]) - directions @ np.linalg.pinv(directions)
    return symmetrise(projector @ covariances @ projector)
