"""The artefacts of raw EEG: noisy channels, and epochs with movements or electrode pops.

Both are judged by power below and above the alpha band. Alpha itself comes in bursts, and differs
widely between channels, so judging by it would remove the brain.
"""

from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy import signal as filters
from scipy.stats import median_abs_deviation

from manifoldreg.cleaning.signal import Signal, Span, complement
from manifoldreg.geometry.matrices import Array

Mask = NDArray[np.bool_]
EPOCH_SECONDS = 2.0
_BANDS = [(1.0, 7.0), (15.0, 40.0)]  # Hz
_RATE = 100  # Hz, to which the signal is thinned for judging
# A channel's power over the median channel's, in each band. Blinks are strong in the lower one.
_NOISY = np.array([40, 20])
_OFTEN = 0.3  # the share of epochs in which a channel must be noisy or flat to count as bad
_OUTLYING = 4.0  # robust standard deviations of an epoch's log power
_LEAST_SPREAD = 0.25  # of log power between epochs; that of a steady signal is smaller


def find_bad_channels(
    signal: Signal, epochs: list[Span], judged: Mask, is_bipolar: bool
) -> tuple[Mask, list[Span]]:
    """Mark those of the `judged` channels that are often noisy, flat or railed.

    With them come the epochs in which one of the others is flat or railed.
    """
    if not epochs or judged.sum() < 3:
        return np.zeros(len(judged), bool), []
    flat = _is_flat(signal, epochs) & judged[:, None]
    # Unlike the average, the median of the channels is not spoilt by a few noisy ones.
    power = _band_power(signal, judged, epochs, median_reference=not is_bipolar)
    faulty, typical = flat.copy(), np.median(power, axis=1, keepdims=True)
    faulty[judged] |= (power > _NOISY[: len(power), None, None] * typical).any(axis=0)
    bad = faulty.mean(axis=1) > _OFTEN
    return bad, list(compress(epochs, flat[~bad].any(axis=0)))


def find_bad_epochs(signal: Signal, epochs: list[Span]) -> Mask:
    """Mark the epochs in which some channel has far more power than it usually has."""
    logs = np.log(_band_power(signal, np.ones(len(signal.data), bool), epochs).clip(1e-300))
    spread = median_abs_deviation(logs, axis=2, scale="normal")[..., None].clip(_LEAST_SPREAD)
    return (logs - np.median(logs, axis=2, keepdims=True) > _OUTLYING * spread).any(axis=(0, 1))


def bridge(signal: Signal, spans: list[Span]) -> None:
    """Replace what lies between `spans` by straight lines, in place.

    The slowest filters reach over many seconds, and would carry an artefact into good epochs.
    """
    for first, last in signal.continuous():
        inside = [(start - first, stop - first) for start, stop in spans if first <= start < last]
        data = signal.data[:, first:last]
        for start, stop in complement(inside, last - first) if inside else []:
            before, after = start - 1 if start else stop, stop if stop < last - first else start - 1
            data[:, start:stop] = np.linspace(data[:, before], data[:, after], stop - start, axis=1)


def _is_flat(signal: Signal, epochs: list[Span]) -> Mask:
    """(channels, epochs): whether the channel stands still for a quarter of a second or more."""
    length = max(5, round(signal.sfreq / 4))
    flat = np.zeros((len(signal.data), len(epochs)), bool)
    for number, (start, stop) in enumerate(epochs):
        count = (stop - start) // length
        blocks = signal.data[:, start : start + count * length].reshape(len(flat), count, length)
        flat[:, number] = (np.ptp(blocks, axis=2) == 0).any(axis=1)
    return flat


def _band_power(
    signal: Signal, channels: Mask, epochs: list[Span], median_reference: bool = False
) -> Array:
    """(bands, channels, epochs). Each continuous stretch is filtered alone."""
    step = max(1, int(signal.sfreq // _RATE))
    rate = signal.sfreq / step
    bands = [(low, min(high, 0.45 * rate)) for low, high in _BANDS if low < 0.4 * rate]
    designs = [filters.butter(4, band, "bandpass", fs=rate, output="sos") for band in bands]
    power = np.zeros((len(bands), channels.sum(), len(epochs)))
    for first, last in signal.continuous():
        inside = [number for number, (start, _) in enumerate(epochs) if first <= start < last]
        if not inside:
            continue
        data = signal.data[channels, first:last]
        data = filters.resample_poly(data - data[:, :1], 1, step, axis=1, padtype="edge")
        for band, design in enumerate(designs):
            filtered = filters.sosfiltfilt(
                design, data, padtype="even", padlen=min(data.shape[1] - 1, round(rate))
            )
            if median_reference:
                filtered -= np.median(filtered, axis=0)
            for number in inside:
                start, stop = (np.array(epochs[number]) - first) // step
                power[band, :, number] = np.mean(
                    filtered[:, start : max(stop, start + 1)] ** 2, axis=1
                )
    return power
