"""A recording's power spectrum, and the line noise in it."""

from collections import defaultdict

import numpy as np
from scipy import signal as filters

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.signal import Signal, Span
from manifoldreg.geometry.matrices import Array

_MOST_SECONDS = 400  # of the recording, evenly spread
_SECONDS_AT_ONCE = 30
_PEAK = 3  # times the power to either side
_NOTCH_HZ = 2.0  # its width at half amplitude; the middle 1 Hz is removed entirely


def spectrum(signal: Signal, epochs: list[Span], average_reference: bool = False) -> Array:
    """Power per Hz at the `FREQUENCIES` below Nyquist, averaged over the channels and epochs."""
    frequencies = FREQUENCIES[: np.searchsorted(FREQUENCIES, signal.sfreq / 2)]
    epochs = epochs or signal.continuous()
    step = 1 + int(np.diff(epochs).sum() / signal.sfreq / _MOST_SECONDS)
    starts_by_length = defaultdict(list)
    for start, stop in epochs[::step]:
        starts_by_length[stop - start].append(start)
    spectra = []
    for length, starts in starts_by_length.items():
        window = min(length, round(2 * signal.sfreq))
        # A call costs more than a short epoch does, so several go in at once.
        at_once = max(1, round(_SECONDS_AT_ONCE * signal.sfreq / length))
        for first in range(0, len(starts), at_once):
            batch = starts[first : first + at_once]
            data = np.array([signal.data[:, start : start + length] for start in batch])
            if average_reference:
                data -= data.mean(axis=1, keepdims=True)
            hertz, densities = filters.welch(data, signal.sfreq, nperseg=window, noverlap=0)
            spectra += [np.interp(frequencies, hertz, each) for each in densities.mean(axis=1)]
    return np.mean(spectra, axis=0)


def find_line_frequency(density: Array) -> float | None:
    """50 or 60, if the `spectrum` has a peak there."""
    heights = {}
    for line in (50.0, 60.0):
        apart = np.abs(FREQUENCIES[: len(density)] - line)
        if np.sum(beside := (apart >= 2) & (apart <= 3)) == 6:
            heights[line] = density[apart <= 0.5].max() / density[beside].max()
    return max(
        (line for line in heights if heights[line] > _PEAK), key=heights.__getitem__, default=None
    )


def notch_kernel(sfreq: float, line_freq: float) -> Array:
    """A zero-phase filter that removes the line frequency and its harmonics."""
    harmonics = np.arange(line_freq, sfreq / 2 + _NOTCH_HZ / 2, line_freq)
    edges = (harmonics[:, None] + [-_NOTCH_HZ / 2, _NOTCH_HZ / 2]).ravel()
    if not len(edges := edges[edges < sfreq / 2]):
        return np.ones(1)
    return filters.firwin(round(3.3 * sfreq) | 1, edges, fs=sfreq)


def after_notch(density: Array, sfreq: float, line_freq: float | None) -> Array:
    """What the notch leaves of a `spectrum`."""
    if line_freq is None:
        return density
    _, gain = filters.freqz(
        notch_kernel(sfreq, line_freq), worN=FREQUENCIES[: len(density)], fs=sfreq
    )
    return density * np.abs(gain) ** 2
