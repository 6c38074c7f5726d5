"""The frequencies of bands and spectra. Reports and arrays need them, so MNE is not imported."""

from collections.abc import Mapping, Sequence

import numpy as np

from manifoldreg.errors import InputError

FREQUENCIES = np.arange(1, 251) / 2  # Hz, at which spectra are stored
Bands = dict[str, tuple[float, float]]
PAPER_BANDS: Bands = {
    "low": (0.1, 1.5),
    "delta": (1.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 15.0),
    "beta_low": (15.0, 26.0),
    "beta_high": (26.0, 35.0),
    "gamma_low": (35.0, 50.0),
    "gamma_mid": (50.0, 74.0),
    "gamma_high": (76.0, 120.0),
}


def check_bands(bands: Mapping[str, Sequence[float]] | Sequence[Sequence[float]] | None) -> Bands:
    """The edges in Hz by name. A list of edges gets names, and None is the paper's nine."""
    if bands is None:
        return dict(PAPER_BANDS)
    try:
        if not isinstance(bands, Mapping):
            bands = {f"{low:g}-{high:g} Hz": (low, high) for low, high in bands}
        checked = {str(name): (float(low), float(high)) for name, (low, high) in bands.items()}
    except (TypeError, ValueError):
        checked = {}  # refused below
    if not checked or not all(0 <= low < high for low, high in checked.values()):
        raise InputError(
            f"bands is {bands!r}. Give each band a low and a higher edge in Hz, as in "
            "{theta: [4, 8], alpha: [8, 15]}."
        )
    return checked
