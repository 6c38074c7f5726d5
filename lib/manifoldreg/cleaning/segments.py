"""Cut a signal into segments, and drop those above autoreject's global threshold."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from autoreject.bayesopt import bayes_opt, expected_improvement
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.model_selection import KFold

from manifoldreg.cleaning.signal import Signal
from manifoldreg.errors import InputError
from manifoldreg.geometry.matrices import Array, Indices

FEWEST_TO_LEARN_FROM = 3


def segment_starts(signal: Signal, length: int) -> Indices:
    """Back-to-back segments, counted from the beginning of each continuous stretch."""
    stretches = signal.continuous()
    starts: list[int] = []
    for first, last in stretches:
        starts += range(first, last - length + 1, length)
    if not starts:
        longest = max((last - first for first, last in stretches), default=0) / signal.sfreq
        raise InputError(
            f"The longest continuous stretch lasts {longest:.1f} s, shorter than one epoch of "
            f"{length / signal.sfreq:.3g} s. Lower segment_seconds, or exclude this subject."
        )
    return np.array(starts)


def windows(data: Array, starts: Indices, length: int) -> Iterator[Array]:
    """Each channel's (windows, samples) in turn, so that they are never all copied at once."""
    for channel in data:
        yield sliding_window_view(channel, length)[starts].astype(float, copy=False)


def peak_to_peak(data: Array, starts: Indices, length: int) -> Array:
    """Each window's largest peak-to-peak amplitude in any channel."""
    return np.max([np.ptp(block, axis=1) for block in windows(data, starts, length)], axis=0)


def global_threshold(data: Array, starts: Indices, length: int, seed: int) -> float:
    """What `autoreject.get_rejection_threshold` returns, or infinity for too few windows.

    The loss and the search are autoreject's. The test folds' medians and the peak-to-peak
    amplitudes do not depend on the threshold, so here they are computed only once.
    """
    count = len(starts)
    if count < FEWEST_TO_LEARN_FROM:
        return np.inf
    peaks = peak_to_peak(data, starts, length)
    folds = [test for _, test in KFold(min(5, count)).split(starts)]
    training = np.array([~np.isin(range(count), test) for test in folds])  # (folds, windows)
    # Each channel's median waveform in each test fold: (channels, folds, samples).
    medians = [
        [np.median(block[test], axis=0) for test in folds]
        for block in windows(data, starts, length)
    ]

    @cache
    def loss(threshold: float) -> float:
        """The RMS distance of the mean kept training window from the test median, over folds."""
        kept = training & (peaks <= threshold)
        if not kept.any(axis=1).all():
            return np.inf
        weights = kept / kept.sum(axis=1, keepdims=True)
        squares = sum(
            np.sum((weights @ block - median) ** 2, axis=1)
            for block, median in zip(windows(data, starts, length), medians)
        )
        distances = np.sqrt(squares / (len(data) * length))
        return float(distances.mean())

    candidates = np.sort(peaks)
    # The search starts from five evenly spaced candidates, and the largest.
    spaced = np.linspace(0, count, 5, endpoint=False, dtype=int)
    first = candidates[np.union1d(spaced, count - 1)]
    best, _ = bayes_opt(loss, first, candidates, expected_improvement, 10, random_state=seed)
    return float(best)


def below_threshold(data: Array, starts: Indices, length: int, seed: int) -> tuple[Indices, float]:
    """The windows that the learned threshold keeps, and that threshold."""
    threshold = global_threshold(data, starts, length, seed)
    return starts[peak_to_peak(data, starts, length) <= threshold], threshold
