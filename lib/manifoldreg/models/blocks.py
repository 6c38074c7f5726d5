"""Further features beside the covariances, such as the spectra. This is not in the paper.

In the multikernel model, each block of them gets a linear and a Gaussian kernel of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.models.layout import Layout
from manifoldreg.models.multikernel import relative_power
from manifoldreg.models.scaling import CLIPPED_AT, Standardise

Blocks = Mapping[str, Matrix]  # each block's features (rows, columns), by its name


def spectral_blocks(spectra: Any) -> dict[str, Matrix]:
    """The block of `spectra` (subjects, frequencies, channels); none for None.

    Its features are each channel's log spectrum less its mean, so that no gain changes them.
    """
    if spectra is None:
        return {}
    spectra = np.asarray(spectra, float)
    if spectra.ndim != 3 or not (np.isfinite(spectra) & (spectra >= 0)).all():
        raise InputError(
            "spectra must be finite power, and not its logarithm, shaped (n_subjects, "
            f"n_frequencies, n_channels). It has shape {spectra.shape}."
        )
    count, n_frequencies, n_channels = spectra.shape
    relative = relative_power(spectra.mT.reshape(-1, n_frequencies))
    return {"spectra": relative.reshape(count, n_channels, n_frequencies).mT.reshape(count, -1)}


@dataclass(frozen=True)
class BlockScaling:
    """Standardises and clips each feature of a block. Their variances then sum to about one."""

    mean: Array
    spread: Array

    @classmethod
    def fit(cls, features: Matrix, weights: Array | None = None) -> "BlockScaling":
        scaler = Standardise().fit(features, sample_weight=weights)
        return cls(scaler.mean_, scaler.scale_)

    def __call__(self, features: Matrix) -> Matrix:
        standardised = (features - self.mean) / self.spread
        return standardised.clip(-CLIPPED_AT, CLIPPED_AT) / np.sqrt(len(self.mean))


def joined(X: Matrix, blocks: Blocks, scalings: Mapping[str, BlockScaling]) -> Matrix:
    """The scaled features of the covariances, and then each scaled block."""
    expected = {name: (len(X), len(scaling.mean)) for name, scaling in scalings.items()}
    given = {name: features.shape for name, features in blocks.items()}
    for name in expected | given:
        if expected.get(name) != given.get(name):
            raise InputError(
                f"Pass {name} to both fit and predict, or to neither, with one row for each "
                "subject and the same other axes."
            )
    scaled = [scaling(blocks[name]) for name, scaling in scalings.items()]
    return np.hstack([X, *scaled]) if scaled else X


def extended(layout: Layout | None, scalings: Mapping[str, BlockScaling]) -> Layout | None:
    """The layout of what `joined` returns."""
    if not scalings:
        return layout
    if layout is None or layout.power is None:
        raise InputError(f"Only the multikernel model takes {', '.join(scalings)}. Leave that out.")
    further = []
    start = layout.power.stop
    for scaling in scalings.values():
        further.append(slice(start, start + len(scaling.mean)))
        start += len(scaling.mean)
    return replace(layout, further=tuple(further))
