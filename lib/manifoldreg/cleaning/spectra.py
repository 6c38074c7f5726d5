"""A recording's power spectrum, and the line noise in it."""

from collections import defaultdict

import numpy as np
from scipy import signal as filters

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.signal import Signal, Span
from manifoldreg.geometry.matrices import Array

_MOST_SECONDS = 400  # of the recording, evenly spread
_SECONDS_AT_ONCE = 30
_PEAK = 3.0  # times the power to either side
_HALF_NOTCH_HZ = 1.0  # to each side, at half amplitude; the middle 1 Hz is removed entirely
_NOTCH_SECONDS = 3.3
_FILTERED_AT_ONCE = 2**20  # samples over all channels, which bounds the memory


def spectrum(signal: Signal, epochs: list[Span], average_reference: bool = False) -> Array:
    """Power per Hz at the `FREQUENCIES` below Nyquist, averaged over the channels and epochs."""
    frequencies = FREQUENCIES[signal.sfreq / 2 > FREQUENCIES]
    epochs = epochs or signal.continuous()  # a very short recording has no epochs
    step = 1 + int(signal.seconds(epochs) / _MOST_SECONDS)
    starts_by_length = defaultdict(list)
    for start, stop in epochs[::step]:
        starts_by_length[stop - start].append(start)
    spectra = []
    for length, starts in starts_by_length.items():
        window = min(length, round(2 * signal.sfreq))  # which resolves 0.5 Hz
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
    found = None
    highest = _PEAK
    for line in (50.0, 60.0):
        apart = np.abs(FREQUENCIES[: len(density)] - line)
        beside = density[(apart >= 2) & (apart <= 3)]
        if len(beside) < 6:  # the spectrum ends too soon to have three frequencies on each side
            continue
        height = density[apart <= 0.5].max() / beside.max()
        if height > highest:
            found = line
            highest = height
    return found


def remove_line_noise(signal: Signal, spans: list[Span], line_freq: float) -> None:
    """Subtract the line frequency and its harmonics from each of the `spans`, in place."""
    nyquist = signal.sfreq / 2
    harmonics = np.arange(line_freq, nyquist + _HALF_NOTCH_HZ, line_freq)
    edges = np.add.outer(harmonics, [-_HALF_NOTCH_HZ, _HALF_NOTCH_HZ])
    edges = edges[edges < nyquist]  # the last notch may be open at the top
    if not len(edges):
        return
    taps = round(_NOTCH_SECONDS * signal.sfreq) | 1  # an odd number has no delay
    passes_hum = filters.firwin(taps, edges, pass_zero=False, fs=signal.sfreq)
    envelope = filters.firwin(taps, _HALF_NOTCH_HZ, fs=signal.sfreq)
    for start, stop in spans:
        # Near an end, only this share of the filter lies on the signal, so it finds that share of
        # the hum. Allowing for it removes the hum up to the last sample, even in a short epoch.
        share = filters.oaconvolve(np.ones(stop - start), envelope, "same")
        at_once = 1 + _FILTERED_AT_ONCE // (stop - start)
        for row in range(0, len(signal.data), at_once):
            data = signal.data[row : row + at_once, start:stop]
            # An offset would be a step at each end, and make the filter ring.
            level = np.linspace(data[:, 0], data[:, -1], stop - start, axis=1)
            hum = filters.oaconvolve(data - level, passes_hum[None], "same", axes=1)
            data -= hum / share
