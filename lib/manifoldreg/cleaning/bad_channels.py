"""The channels that `find_bad_channels_maxwell` finds, with one SSS operator for each bad set."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

import mne
import numpy as np
from mne.preprocessing import maxwell_filter
from scipy.signal import fftconvolve
from threadpoolctl import threadpool_limits

from manifoldreg.cleaning.signal import BREAKS, annotated, complement
from manifoldreg.cleaning.tsss import MAG_SCALE, cross_talk_decoupler, sss_basis
from manifoldreg.geometry.matrices import Array, Matrix

# MNE's defaults.
_LOW_PASS = 40.0
_CHUNK_SECONDS = 5.0
_LIMIT = 7.0  # in standard deviations of the channels' residuals
_LEAST_CHUNKS = 5
_FLAT = {"mag": 1e-17, "grad": 1e-15}

Operator = tuple[Matrix, Matrix]  # channels to moments, and moments back to channels


def find_bad_channels(meg: mne.io.BaseRaw, options: dict[str, Any]) -> list[str]:
    """The channels that are flat, or unexplained, in enough chunks."""
    kinds = np.array(meg.get_channel_types())
    scales, floors = np.where(kinds == "mag", MAG_SCALE, 1), [_FLAT[kind] for kind in kinds]
    marked = np.isin(meg.ch_names, meg.info["bads"])
    operator, window = _operators(meg.info, options), max(20, int(0.03 * meg.info["sfreq"]))
    chunks = 0
    flat_counts, noisy_counts = np.zeros((2, len(marked)), int)
    for data in _chunks(meg):
        chunks += 1
        flat_counts += ~marked & (_least_deviation(data, window) < floors)
        if (good := ~marked & (flat_counts == 0)).any():
            noisy_counts[_unexplained(data, good, scales, operator)] += 1
    is_bad = np.maximum(flat_counts, noisy_counts) >= max(1, min(_LEAST_CHUNKS, chunks))
    return [meg.ch_names[channel] for channel in np.flatnonzero(is_bad)]


def _chunks(raw: mne.io.BaseRaw) -> Iterator[Array]:
    """Low-passed samples from within each unbroken stretch, whose last chunk takes the rest."""
    sfreq, kernel = raw.info["sfreq"], np.ones(1)
    if raw.info["lowpass"] > _LOW_PASS:
        kernel = mne.filter.create_filter(None, sfreq, None, _LOW_PASS)
    length, margin = round(min(_CHUNK_SECONDS, raw.times[-1]) * sfreq), len(kernel) // 2
    for first, last in complement(annotated(raw, BREAKS), raw.n_times):
        for start, stop in pairwise([*range(first, last - length + 1, length), last]):
            before, after = min(margin, start - first), min(margin, last - stop)
            data = raw.get_data(start=start - before, stop=stop + after)
            padding = [(0, 0), (margin - before, margin - after)]
            data = np.pad(data, padding, "reflect", reflect_type="odd")
            yield fftconvolve(data, kernel[None], "valid", axes=1)


def _least_deviation(data: Array, window: int) -> Array:
    windows = data[:, : data.shape[1] // window * window].reshape(len(data), -1, window)
    centred = windows - windows.mean(axis=-1, keepdims=True)
    return np.sqrt(np.einsum("cwt,cwt->cw", centred, centred).min(axis=1) / window)


def _unexplained(
    data: Array, good: np.ndarray, scales: Array, operator: Callable[[bytes], Operator]
) -> list[int]:
    """Drop the channel with the largest residual, until none stands out."""
    dropped: list[int] = []
    # Offsets change no range. Without them, single precision is ample for telling who stands out.
    data = (data - data[:, :1]).astype(np.float32)
    while True:
        to_moments, to_channels = operator(good.tobytes())
        residual = to_channels @ (to_moments @ data)
        residual -= data
        ranges = (np.ptp(residual, axis=1) * scales)[good]
        if not ranges.max() - ranges.mean() >= _LIMIT * ranges.std() > 0:
            return dropped
        dropped.append(int(np.flatnonzero(good)[ranges.argmax()]))
        good[dropped[-1]] = False


def _operators(info: mne.Info, options: dict[str, Any]) -> Callable[[bytes], Operator]:
    """A cached function from a mask of good channels to the matrices to and from SSS moments."""
    filtered = maxwell_filter(mne.io.RawArray(np.zeros((len(info.ch_names), 2)), info), **options)
    decoupler = cross_talk_decoupler(filtered.info, info.ch_names)

    @lru_cache(maxsize=500)
    def operator(mask: bytes) -> Operator:
        good, marked_info = np.frombuffer(mask, bool), info.copy()
        marked_info["bads"] = [info.ch_names[channel] for channel in np.flatnonzero(~good)]
        with threadpool_limits(1):  # many small SVDs, which threads slow down
            basis, inverse, _ = sss_basis(marked_info, options)
        to_moments = np.zeros((len(inverse), len(good)), np.float32)
        to_moments[:, good] = inverse @ decoupler[np.ix_(good, good)]
        return to_moments, basis.astype(np.float32)

    return operator
