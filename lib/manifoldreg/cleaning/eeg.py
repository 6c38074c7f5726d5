"""The artefacts of raw EEG: noisy channels, and epochs with movements or electrode pops.

Both are judged by power below and above the alpha band. Alpha itself comes in bursts, and differs
widely between channels, so judging by it would remove the brain.
"""

from itertools import compress

import numpy as np
from scipy import signal as filters
from scipy.stats import median_abs_deviation

from manifoldreg.cleaning.signal import Mask, Signal, Span, butterworth, in_blocks
from manifoldreg.geometry.matrices import Array, median_of_rows

EPOCH_SECONDS = 2.0
_BANDS = [(1.0, 7.0), (15.0, 40.0)]  # Hz
_RATE = 100  # Hz, to which the signal is thinned for judging
# A channel's power over the median channel's, in each band. Eye movements are in the lower one.
_NOISY = np.array([40, 20])
_OFTEN = 0.3  # the share of epochs in which a channel must be noisy or flat to count as bad
_OUTLYING = 4.0  # robust standard deviations of an epoch's log power
_LEAST_SPREAD = 0.25  # of log power between epochs; that of a steady signal is smaller
_AGREEING = 0.8  # the correlation above which two channels record the same slow waves


def find_bad_channels(
    signal: Signal, epochs: list[Span], judged: Mask, is_bipolar: bool
) -> tuple[Mask, list[Span]]:
    """Mark those of the `judged` channels that are often noisy, flat or railed.

    With them come the epochs in which one of the others is flat or railed.
    """
    if not epochs or judged.sum() < 3:
        return np.zeros(len(judged), bool), []
    flat = _is_flat(signal, epochs) & judged[:, None]
    waves = _filtered(signal, judged)
    if not is_bipolar:
        # Unlike the average, the median of the channels is not spoilt by a few noisy ones.
        for band in waves:
            band -= median_of_rows(band)
    power = _epoch_power(waves, signal, epochs)
    typical = np.median(power, axis=1, keepdims=True)
    limits = _NOISY[: len(power), None, None]  # a low sampling rate lacks the upper band
    noisy = power > limits * typical
    # Sound electrodes above the eyes have strong slow waves too, but they share them.
    noisy[0, _has_a_twin(waves[0])] = False
    faulty = flat.copy()
    faulty[judged] |= noisy.any(axis=0)
    bad = faulty.mean(axis=1) > _OFTEN
    has_flat_channel = flat[~bad].any(axis=0)
    return bad, list(compress(epochs, has_flat_channel))


def find_bad_epochs(signal: Signal, epochs: list[Span]) -> Mask:
    """Mark the epochs in which some channel has far more power than it usually has."""
    waves = _filtered(signal, np.ones(len(signal.data), bool))
    logs = np.log(_epoch_power(waves, signal, epochs).clip(1e-300))
    usual = np.median(logs, axis=2, keepdims=True)
    spread = median_abs_deviation(logs, axis=2, scale="normal").clip(_LEAST_SPREAD)
    is_outlying = logs - usual > _OUTLYING * spread[..., None]
    return is_outlying.any(axis=(0, 1))


def _has_a_twin(waves: Array) -> Mask:
    """Whether each channel of (channels, samples) correlates closely with another."""
    with np.errstate(invalid="ignore"):  # the median channel can be all zeros
        agrees = np.corrcoef(waves) > _AGREEING
    return agrees.sum(axis=1) > 1  # each agrees with itself


def _is_flat(signal: Signal, epochs: list[Span]) -> Mask:
    """(channels, epochs): whether the channel stands still for a quarter of a second or more."""
    length = max(5, round(signal.sfreq / 4))
    flat = []
    for start, stop in epochs:
        blocks = in_blocks(signal.data[:, start:stop], length)
        is_still = np.ptp(blocks, axis=2) == 0
        flat.append(is_still.any(axis=1))
    return np.transpose(flat)


def _step(signal: Signal) -> int:
    """How many samples become one for judging."""
    return max(1, int(signal.sfreq // _RATE))


def _filtered(signal: Signal, channels: Mask) -> Array:
    """(bands, channels, thinned samples). Each usable stretch is filtered alone; the rest is 0."""
    step = _step(signal)
    rate = signal.sfreq / step
    # The bands must stay below the Nyquist frequency of the thinned signal.
    bands = [(low, min(high, 0.45 * rate)) for low, high in _BANDS if low < 0.4 * rate]
    designs = [butterworth(band, "bandpass", rate) for band in bands]
    waves = np.zeros((len(bands), channels.sum(), signal.n_times // step + 1))
    for first, last in signal.usable_spans():
        data = signal.data[channels, first:last]
        # Without its offset, a flat channel stays exactly zero.
        data = filters.resample_poly(data - data[:, :1], 1, step, axis=1, padtype="edge")
        thinned = slice(first // step, first // step + data.shape[1])
        padding = min(data.shape[1] - 1, round(rate))
        for band, design in enumerate(designs):
            waves[band, :, thinned] = filters.sosfiltfilt(
                design, data, padtype="even", padlen=padding
            )
    return waves


def _epoch_power(waves: Array, signal: Signal, epochs: list[Span]) -> Array:
    """The mean square of the `_filtered` waves: (bands, channels, epochs)."""
    # The zeros in place of blinks must not dilute an epoch's power.
    is_filtered = waves[0].any(axis=0)
    powers = []
    for start, stop in np.array(epochs) // _step(signal):
        energy = np.sum(waves[..., start:stop] ** 2, axis=2)
        powers.append(energy / max(1, is_filtered[start:stop].sum()))
    return np.stack(powers, axis=2)
