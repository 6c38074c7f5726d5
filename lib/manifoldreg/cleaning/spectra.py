"""A recording's power spectrum, and the tones in it: line noise and head-position coils."""

from collections import defaultdict

import numpy as np
from scipy import fft
from scipy import signal as filters

from manifoldreg.cleaning.band_edges import FREQUENCIES
from manifoldreg.cleaning.signal import Signal, Span, even_epochs
from manifoldreg.geometry.matrices import Array

_MOST_SECONDS = 400  # of the recording, evenly spread
_TRANSFORMED_AT_ONCE = 2**17  # samples over all channels, which stay in the processor's cache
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
    epochs = epochs or signal.continuous()  # a very short recording has no epochs
    step = 1 + int(signal.seconds(epochs) / _MOST_SECONDS)
    return channel_mean(*channel_spectra(signal, epochs[::step], average_reference), frequencies)


def channel_mean(densities: Array, hertz: Array, frequencies: Array = FREQUENCIES) -> Array:
    """The mean of `channel_spectra`, at the `frequencies` below Nyquist."""
    return np.interp(frequencies[frequencies < hertz[-1]], hertz, densities.mean(axis=1))


def channel_spectra(
    signal: Signal, spans: list[Span], average_reference: bool = False
) -> tuple[Array, Array]:
    """Welch's power per Hz of the samples in `spans` (frequencies, channels), and the frequencies.

    Windows overlap by about half. A shorter span is one window, and every span counts by its
    length. SciPy's `welch` takes one span at a time, which is several times slower.
    """
    size = 2 * round(signal.sfreq)  # which resolves 0.5 Hz
    windows = defaultdict(list)  # by their length, the start and the weight of each
    for start, stop in spans:
        length = min(size, stop - start)
        count = 1 + round(2 * (stop - start - length) / size)
        for first in np.linspace(start, stop - length, count, dtype=int):
            windows[length].append((first, (stop - start) / count))
    total = np.zeros((len(signal.data), size // 2 + 1))
    for length, own in windows.items():
        taper = filters.get_window("hann", length).astype(np.float32)
        at_once = max(1, _TRANSFORMED_AT_ONCE // (size * len(signal.data)))
        for batch in range(0, len(own), at_once):
            starts, weights = zip(*own[batch : batch + at_once])
            data = np.array([signal.data[:, start : start + length] for start in starts])
            if average_reference:
                data -= data.mean(axis=1, keepdims=True)
            data -= data.mean(axis=2, keepdims=True)
            # Single precision is twice as fast.
            amplitudes = np.abs(fft.rfft(data.astype(np.float32) * taper, size)).astype(float)
            total += np.tensordot(weights, amplitudes**2, 1) / (taper @ taper)
    samples = sum(stop - start for start, stop in spans)
    total[:, 1:-1] *= 2  # for the negative frequencies
    return total.T / (signal.sfreq * samples), fft.rfftfreq(size, 1 / signal.sfreq)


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
