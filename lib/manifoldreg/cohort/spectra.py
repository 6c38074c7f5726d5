"""Keep a cohort's spectra in step with its covariances."""

import numpy as np

from manifoldreg.cleaning.octaves import edges_of, in_quarter_octaves
from manifoldreg.cohort.acquisition import Edges
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Stack
from manifoldreg.models.covariances import check_not_complex
from manifoldreg.storage import Arrays


def covered(
    frequencies: Array, bands: Edges, filters: tuple[float | None, float | None]
) -> np.ndarray:
    """Mark the bins that lie within the filters and, if their edges are known, within the bands."""
    lows, highs = edges_of(frequencies)
    is_covered = (lows >= (filters[0] or 0)) & (highs <= (filters[1] or np.inf))
    if None not in bands.values():
        for hertz in (lows, frequencies, highs):
            is_covered &= _in_bands(hertz, bands).any(axis=1)
    return is_covered


def _in_bands(hertz: Array, bands: Edges) -> np.ndarray:
    """(frequencies, bands). A band whose edges are unknown holds them all."""
    lows, highs = np.transpose([edges or (0, np.inf) for edges in bands.values()])
    return (lows <= hertz[:, None]) & (hertz[:, None] <= highs)


def rescaled(
    spectra: Array, frequencies: Array, bands: Edges, before: Stack, after: Stack
) -> Array:
    """The spectra, once the covariances have changed, as by a new reference.

    That cannot be done exactly. Each bin changes as its channel's power did in its band.
    """
    in_bands = _in_bands(frequencies, bands)
    old, new = (in_bands @ np.linalg.diagonal(stack) for stack in (before, after))
    # The earlier reference had no power, so it gets the shape of the channels' mean spectrum.
    is_empty = old <= 1e-14 * old.max(axis=2, keepdims=True)
    spectra = np.where(is_empty, spectra.mean(axis=2, keepdims=True), spectra)
    return spectra * new / np.where(is_empty, old.mean(axis=2, keepdims=True), old)


def given_spectra(
    arrays: Arrays, origin: str, subjects: list[str], has_data: np.ndarray, n_channels: int
) -> tuple[Array | None, Array | None]:
    """The arrays spectra and frequencies, checked and in quarter octaves."""
    if "spectra" not in arrays:
        return None, None
    spectra = arrays["spectra"]
    check_not_complex(spectra, f"spectra in {origin}")
    if "frequencies" not in arrays:
        raise InputError(f"{origin} has spectra, but no frequencies. Add them, in Hz.")
    hertz = arrays["frequencies"].ravel()
    shape = len(subjects), len(hertz), n_channels
    if spectra.shape != shape or not {spectra.dtype.kind, hertz.dtype.kind} <= set("fiu"):
        raise InputError(
            f"spectra in {origin} has shape {spectra.shape}. Pass numbers shaped (n_subjects, "
            f"n_frequencies, n_channels), which is {shape}."
        )
    is_faulty = has_data & ~(np.isfinite(spectra) & (spectra >= 0)).all(axis=(1, 2))
    if is_faulty.any():
        raise InputError(
            f"The spectrum of {subjects[is_faulty.argmax()]} in {origin} has negative or missing "
            "values. Pass power per Hz, and not its logarithm."
        )
    if len(set(hertz)) < len(hertz) or not np.isfinite(hertz).all() or np.sum(hertz > 0) < 2:
        raise InputError(f"frequencies in {origin} must be different numbers, in Hz. Correct them.")
    order = np.argsort(hertz)
    binned, centres = in_quarter_octaves(
        spectra[:, order].astype(float), hertz[order].astype(float)
    )
    if len(centres) < 2:
        raise InputError(
            f"frequencies in {origin} run from {hertz.min():g} to {hertz.max():g}, which leaves "
            "almost nothing from 1 to 32 Hz. Give them in Hz."
        )
    return binned, centres
