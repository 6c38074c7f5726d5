"""The channels that `find_bad_channels_maxwell` finds, with one SSS operator for each bad set."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import compress

import mne
import numpy as np
from mne.preprocessing import maxwell_filter
from scipy.signal import fftconvolve

from manifoldreg.cleaning.signal import BREAKS, Mask, annotated, chunks, complement, in_blocks
from manifoldreg.cleaning.tsss import (
    MaxwellOptions,
    channel_scales,
    cross_talk_decoupler,
    sss_basis,
)
from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.threads import one_blas_thread

# MNE's defaults.
_LOW_PASS = 40.0  # Hz
_CHUNK_SECONDS = 5.0
_LIMIT = 7.0  # in standard deviations of the channels' residuals
_LEAST_CHUNKS = 5
_FLAT = {"mag": 1e-17, "grad": 1e-15}  # standard deviations within 30 ms, in T and T/m

# From a mask of good channels to two matrices: channels to SSS moments, and moments to channels.
# The mask comes as bytes, since an array cannot be the key of a cache.
Operators = Callable[[bytes], tuple[Matrix, Matrix]]


def find_bad_channels(meg: mne.io.BaseRaw, options: MaxwellOptions) -> list[str]:
    """The channels that are flat, or unexplained, in enough chunks."""
    scales = channel_scales(meg.info)
    floors = [_FLAT[kind] for kind in meg.get_channel_types()]
    window = max(20, int(0.03 * meg.info["sfreq"]))
    operators = _cached_operators(meg.info, options)
    unmarked = ~np.isin(meg.ch_names, meg.info["bads"])
    n_chunks = 0
    flat_counts, noisy_counts = np.zeros((2, len(unmarked)), int)
    for data in _low_passed_chunks(meg):
        n_chunks += 1
        least_deviation = in_blocks(data, window).std(axis=2).min(axis=1)
        flat_counts += unmarked & (least_deviation < floors)
        good = unmarked & (flat_counts == 0)  # as in MNE, a channel that was once flat stays out
        if good.any():
            noisy_counts += _unexplained(data, good, scales, operators)
    enough = np.clip(n_chunks, 1, _LEAST_CHUNKS)
    is_bad = np.maximum(flat_counts, noisy_counts) >= enough
    return list(compress(meg.ch_names, is_bad))


def _low_passed_chunks(raw: mne.io.BaseRaw) -> Iterator[Array]:
    """The (channels, samples) of each chunk. None reaches across a pause."""
    sfreq = raw.info["sfreq"]
    kernel = np.ones(1)  # which changes nothing
    if raw.info["lowpass"] > _LOW_PASS:
        kernel = mne.filter.create_filter(None, sfreq, None, _LOW_PASS)
    margin = len(kernel) // 2
    length = round(min(_CHUNK_SECONDS, raw.times[-1]) * sfreq)
    for first, last in complement(annotated(raw, BREAKS), raw.n_times):
        for start, stop in chunks(first, last, length):
            # The filter needs a margin on each side. What the stretch lacks of it is mirrored.
            before = min(margin, start - first)
            after = min(margin, last - stop)
            data = raw.get_data(start=start - before, stop=stop + after)
            padding = [(0, 0), (margin - before, margin - after)]
            data = np.pad(data, padding, "reflect", reflect_type="odd")
            yield fftconvolve(data, kernel[None], "valid", axes=1)


def _unexplained(data: Array, good: Mask, scales: Array, operators: Operators) -> Mask:
    """Drop the channel with the largest residual until none stands out, and mark those dropped."""
    # Offsets change no range. Without them, single precision is ample for telling who stands out.
    data = (data - data[:, :1]).astype(np.float32)
    kept = good.copy()
    while True:
        to_moments, to_channels = operators(kept.tobytes())
        residual = to_channels @ (to_moments @ data)
        residual -= data
        ranges = (np.ptp(residual, axis=1) * scales)[kept]
        stands_out = ranges.max() - ranges.mean() >= _LIMIT * ranges.std() > 0
        if not stands_out:
            return good & ~kept
        worst = np.flatnonzero(kept)[ranges.argmax()]
        kept[worst] = False


def _cached_operators(info: mne.Info, options: MaxwellOptions) -> Operators:
    """The same few channels are bad in chunk after chunk, so each set's matrices are kept."""
    # MNE reads the cross-talk file only to filter, so it is given two samples of nothing.
    nothing = mne.io.RawArray(np.zeros((info["nchan"], 2)), info)
    filtered = maxwell_filter(nothing, **options)
    decoupler = cross_talk_decoupler(filtered.info, info.ch_names)

    @lru_cache(maxsize=500)
    def operators(mask: bytes) -> tuple[Matrix, Matrix]:
        good = np.frombuffer(mask, bool)
        marked_info = info.copy()
        marked_info["bads"] = list(compress(info.ch_names, ~good))
        with one_blas_thread():  # many small SVDs, which threads slow down
            basis, inverse, _ = sss_basis(marked_info, options)
        to_moments = np.zeros((len(inverse), len(good)), np.float32)
        to_moments[:, good] = inverse @ decoupler[np.ix_(good, good)]
        return to_moments, basis.astype(np.float32)

    return operators
