"""A recording's power spectrum, and the line noise in it."""

import numpy as np
from scipy import signal as filters

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.signal import Signal, Span
from manifoldreg.geometry.matrices import Array

_MOST_SECONDS = 400  # of the recording, evenly spread
_PEAK = 3  # times the power to either side
_NOTCH_HZ = 2.0  # its width at half amplitude; the middle 1 Hz is removed entirely


def spectrum(signal: Signal, epochs: list[Span], average_reference: bool = False) -> Array:
    """Power per Hz at the `FREQUENCIES` below Nyquist, averaged over the channels and epochs."""
    frequencies, total = FREQUENCIES[: np.searchsorted(FREQUENCIES, signal.sfreq / 2)], []
    epochs = epochs or signal.continuous()
    for start, stop in epochs[:: 1 + int(np.diff(epochs).sum() / signal.sfreq / _MOST_SECONDS)]:
        data = signal.data[:, start:stop]
        data = data - data.mean(axis=0) if average_reference else data
        length = min(stop - start, round(2 * signal.sfreq))
        hertz, density = filters.welch(data, signal.sfreq, nperseg=length, noverlap=0)
        total.append(np.interp(frequencies, hertz, density.mean(axis=0)))
    return np.mean(total, axis=0)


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
