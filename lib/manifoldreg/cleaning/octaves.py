"""The quarter octaves, from 1 to 32 Hz, in which a cohort keeps its spectra."""

import numpy as np

from manifoldreg.geometry.matrices import Array

EDGES = 2 ** (np.arange(21) / 4)  # in Hz
CENTRES = np.sqrt(EDGES[1:] * EDGES[:-1])
_ROUNDING = 1e-3  # relative, of a frequency that a user has typed


def in_quarter_octaves(spectra: Array, hertz: Array) -> tuple[Array, Array]:
    """`spectra` (..., frequencies, channels), averaged in each bin that they reach; and its centre.

    Each of the ascending frequencies `hertz` stands for all that are nearer to it than to another.
    """
    spectra = spectra[..., hertz > 0, :]
    hertz = hertz[hertz > 0]
    borders = np.r_[0, np.sqrt(hertz[1:] * hertz[:-1]), np.inf]
    widths = np.diff(borders.clip(EDGES[:-1, None], EDGES[1:, None]))  # (bins, frequencies)
    is_reached = (hertz[0] < CENTRES * (1 + _ROUNDING)) & (hertz[-1] > CENTRES * (1 - _ROUNDING))
    weights = (widths / widths.sum(axis=1, keepdims=True))[is_reached]
    return weights @ spectra, CENTRES[is_reached]


def edges_of(centres: Array) -> tuple[Array, Array]:
    """The lower and upper edges of these bins, a trifle inside, so that rounding cannot matter."""
    half = 2 ** (1 / 8) * (1 - 1e-9)
    return centres / half, centres * half
