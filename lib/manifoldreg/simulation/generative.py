"""The paper's generative model: C = A E A^T, with a target that depends on the source powers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from manifoldreg.errors import InputError, check_choice, check_count
from manifoldreg.geometry.matrices import Array, Matrix, Stack, symmetrise

LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": np.asarray,
    "log": np.log,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True)
class Simulation:
    """One draw from the paper's generative model, with its hidden parts."""

    covariances: Stack  # C, (subjects, P, P)
    target: Array  # y
    mixing: Matrix  # A; its first Q columns are the sources' patterns
    latent: Stack  # E
    powers: Array  # p, (subjects, Q)
    weights: Array  # alpha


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

    The source powers are uniform, and the target's weights are Gaussian. With one seed, changing
    the mixing or a noise level changes nothing else.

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
    for name, value in {"n_subjects": n_subjects, "n_sources": n_sources}.items():
        check_count(name, value)
    if n_sources > n_channels:
        raise InputError(f"n_sources={n_sources} exceeds n_channels={n_channels}. Lower it.")
    rng, rest = np.random.default_rng(seed), n_channels - n_sources
    direction = rng.standard_normal((n_channels, n_channels))
    direction = direction - direction.T if orthogonal else direction
    mixing = expm(mixing_distance * direction / np.linalg.norm(direction))
    powers, weights = rng.uniform(size=(n_subjects, n_sources)), rng.standard_normal(n_sources)

    # Twice as many columns as rows: a square factor would now and then be numerically singular.
    noise = rng.standard_normal((n_subjects, rest, 2 * rest))
    latent = np.zeros((n_subjects, n_channels, n_channels))
    latent[:, range(n_sources), range(n_sources)] = powers
    latent[:, n_sources:, n_sources:] = noise @ noise.mT / 2

    mixings = mixing + mixing_noise * rng.standard_normal(latent.shape)
    target = LINKS[link](powers) @ weights + target_noise * rng.standard_normal(n_subjects)
    return Simulation(
        symmetrise(mixings @ latent @ mixings.mT), target, mixing, latent, powers, weights
    )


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
