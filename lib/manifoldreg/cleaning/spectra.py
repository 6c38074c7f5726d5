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
_NOTCH_SECONDS = 3.3
_FILTERED_AT_ONCE = 2**20  # samples over all channels, which bounds the memory


def spectrum(signal: Signal, epochs: list[Span], average_reference: bool = False) -> Array:
    """Power per Hz at the `FREQUENCIES` below Nyquist, averaged over the channels and epochs."""
    frequencies = FREQUENCIES[: np.searchsorted(FREQUENCIES, signal.sfreq / 2)]
    epochs = epochs or signal.continuous()
    step = 1 + int(signal.seconds(epochs) / _MOST_SECONDS)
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


def remove_line_noise(signal: Signal, spans: list[Span], line_freq: float) -> None:
    """Subtract the line frequency and its harmonics from each of the `spans`, in place."""
    nyquist = signal.sfreq / 2
    harmonics = np.arange(line_freq, nyquist + _NOTCH_HZ / 2, line_freq)
    edges = (harmonics[:, None] + [-_NOTCH_HZ / 2, _NOTCH_HZ / 2]).ravel()
    edges = edges[edges < nyquist]
    if not len(edges):
        return
    taps = round(_NOTCH_SECONDS * signal.sfreq) | 1  # an odd number has no delay
    passes_hum = filters.firwin(taps, edges, pass_zero=False, fs=signal.sfreq)
    envelope = filters.firwin(taps, _NOTCH_HZ / 2, fs=signal.sfreq)
    for start, stop in spans:
        # Near an end, only this share of the filter lies on the signal, so it finds that share of
        # the hum. Allowing for it removes the hum up to the last sample, even in a short epoch.
        share = filters.oaconvolve(np.ones(stop - start), envelope, "same")
        at_once = 1 + _FILTERED_AT_ONCE // (stop - start)
        for row in range(0, len(signal.data), at_once):
            data = signal.data[row : row + at_once, start:stop]
            # An offset would be a step at each end, and make the filter ring.
            level = np.linspace(data[:, 0], data[:, -1], stop - start, axis=1)
            data -= filters.oaconvolve(data - level, passes_hum[None], "same", axes=1) / share
