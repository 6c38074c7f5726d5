"""A recording's power spectrum, and the tones in it: line noise and head-position coils."""

from collections import defaultdict

import numpy as np
from scipy import signal as filters

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.signal import Signal, Span, even_epochs
from manifoldreg.geometry.matrices import Array

_MOST_SECONDS = 400  # of the recording, evenly spread
_SECONDS_AT_ONCE = 30
_PEAK = 3.0  # times the power to either side
_HALF_NOTCH_HZ = 1.0  # to each side, at half amplitude; the middle 1 Hz is removed entirely
_NOTCH_SECONDS = 3.3
_FILTERED_AT_ONCE = 2**20  # samples over all channels, which bounds the memory


def spectrum(
    signal: Signal,
    epochs: list[Span],
    average_reference: bool = False,
    frequencies: Array = FREQUENCIES,
) -> Array:
    """Power per Hz at the `frequencies` below Nyquist, averaged over the channels and epochs."""
    frequencies = frequencies[frequencies < signal.sfreq / 2]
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


def find_line_frequencies(density: Array) -> list[float]:
    """Which of 50 and 60 Hz have a peak in the `spectrum`, the higher peak first."""
    frequencies = FREQUENCIES[: len(density)]
    # An amplifier's own notch leaves the harmonics.
    heights = {
        line: max(_peak_height(frequencies, density, tone) for tone in (line, 2 * line))
        for line in (50.0, 60.0)
    }
    found = [line for line in heights if heights[line] > _PEAK]
    return sorted(found, key=lambda line: -heights[line])


def sounding(signal: Signal, tones: list[float]) -> list[float]:
    """Those of the `tones`, in Hz, at which the signal has a peak."""
    if not tones:
        return []
    frequencies = np.unique(np.add.outer(tones, np.arange(-3, 3.5, 0.5)))
    density = spectrum(signal, even_epochs(signal, 2.0), frequencies=frequencies)
    frequencies = frequencies[: len(density)]
    return [tone for tone in tones if _peak_height(frequencies, density, tone) > _PEAK]


def _peak_height(frequencies: Array, density: Array, tone: float) -> float:
    """The power at the `tone` over that to either side; 0 if the spectrum ends too soon."""
    if not len(frequencies) or frequencies[-1] < tone + 2.9:
        return 0.0
    apart = np.abs(frequencies - tone).round(3)
    beside = np.median(density[(apart >= 2) & (apart <= 3)])  # another tone may lie there
    return float(density[apart <= 0.5].max() / beside) if beside else 0.0


def harmonics(line_freq: float, sfreq: float) -> Array:
    """The line frequency and its multiples, as far as a notch at them lies below Nyquist."""
    return np.arange(line_freq, sfreq / 2 + _HALF_NOTCH_HZ, line_freq)


def remove_tones(signal: Signal, spans: list[Span], tones: Array) -> None:
    """Subtract the `tones` from each of the `spans`, in place. They rise by over 2 Hz each."""
    nyquist = signal.sfreq / 2
    edges = np.add.outer(tones, [-_HALF_NOTCH_HZ, _HALF_NOTCH_HZ])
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
