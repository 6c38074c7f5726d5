"""Find the stretches that hold no brain: an amplifier's own noise, or its calibration signal.

A calibration signal is one waveform on all channels, and a brain has many sources. So both kinds
are faint once their strongest waveform is taken away.
"""

from functools import lru_cache

import numpy as np

from manifoldreg.cleaning.signal import Mask, Signal, Span, even_epochs, runs
from manifoldreg.geometry.matrices import Array, Matrix

_SECONDS = 1.0
_CYCLES = np.arange(2, 21)  # in a window; these lie between drifts and the mains
_FAINT = 1 / 8  # of the usual amplitude; real EEG seldom falls below a quarter
_OF_EEG = (1e-6, 3e-5)  # the amplitudes that a brain gives, in volts
_FEWEST = 5  # windows from which the usual amplitude is taken


def find_idle(signal: Signal, channels: Mask, is_eeg: bool) -> list[Span]:
    """The spans in which most of the `channels` are far fainter than they usually are."""
    windows = even_epochs(signal, _SECONDS)
    if len(windows) < _FEWEST or channels.sum() < 2:
        return []
    waves = np.array([_waves(signal.data[:, slice(*window)]) for window in windows])
    amplitudes = _without_strongest(waves[:, channels])
    # Most of a recording may be idle, or artefact, and that must not pass for the usual.
    plausible = amplitudes[(amplitudes > _OF_EEG[0]) & (amplitudes < _OF_EEG[1])]
    usual = np.median(plausible if is_eeg and len(plausible) >= _FEWEST else amplitudes)
    faint = np.array(windows)[amplitudes < _FAINT * usual]
    return runs(signal.mask(faint.tolist()))


def _waves(data: Array) -> Array:
    """(channels, waves) from (channels, samples). A channel's squares sum to its power in them."""
    return data @ _tapered_waves(data.shape[1])


@lru_cache(maxsize=32)
def _tapered_waves(length: int) -> Matrix:
    """(samples, waves): the sines and cosines of `_CYCLES` under a Hann window."""
    phases = 2 * np.pi * np.arange(length) / length
    taper = (1 - np.cos(phases)) / 2  # which, unlike np.hanning, lets no offset through
    angles = np.outer(phases, _CYCLES)
    waves = taper[:, None] * np.hstack([np.sin(angles), np.cos(angles)])
    return waves * np.sqrt(2 / (length * taper @ taper))


def _without_strongest(waves: Array) -> Array:
    """Each window's median amplitude of (windows, channels, waves), less its strongest waveform."""
    loudest = np.sum(waves**2, axis=2).argmax(axis=1)
    waveform = waves[np.arange(len(waves)), loudest, :, None]
    # One step of power iteration finds a waveform that stands out, and no other matters.
    waveform = waves.mT @ (waves @ waveform)
    waveform /= np.linalg.norm(waveform, axis=1, keepdims=True).clip(1e-300)
    rest = waves - (waves @ waveform) * waveform.mT
    return np.median(np.linalg.norm(rest, axis=2), axis=1)
