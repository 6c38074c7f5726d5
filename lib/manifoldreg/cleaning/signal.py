"""One sensor type's samples, and which stretches of them can be used."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import mne
import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter

from manifoldreg.geometry.matrices import Array, Indices, Matrix
from manifoldreg.recordings.marks import PAUSE, in_mne_words

Span = tuple[int, int]  # first sample, and one past the last
Mask = NDArray[np.bool_]
BREAKS = ("edge", "bad_acq_skip")  # annotations that MNE's filters do not reach across
_BLOCK = 20_000  # samples multiplied at once
_LEVEL_SECONDS = 0.1  # averaged at each end of a straight line


@dataclass
class Signal:
    """A recording's samples, with the spans of samples that cannot be used."""

    data: Array  # (channels, samples)
    sfreq: float
    breaks: list[Span]  # no signal here; an empty one is a seam between two recordings
    bad: list[Span]

    @classmethod
    def from_raw(cls, raw: mne.io.BaseRaw, data: Array) -> "Signal":
        """`data`, with the pauses and the bad stretches that are annotated in `raw`."""
        return cls(data, raw.info["sfreq"], annotated(raw, BREAKS), annotated(raw, ("bad",)))

    @property
    def n_times(self) -> int:
        return self.data.shape[1]

    def continuous(self) -> list[Span]:
        """The stretches that have no pause."""
        return complement(self.breaks, self.n_times)

    def usable_spans(self) -> list[Span]:
        """The stretches that have no pause and nothing bad."""
        return complement(self.bad + self.breaks, self.n_times)

    def without(self, spans: list[Span], cuts: list[Span]) -> list[Span]:
        """What `cuts` leave of `spans`. Spans that touch are joined, unless a pause parts them."""
        outside = complement(spans, self.n_times)
        return complement(outside + self.breaks + cuts, self.n_times)

    def mask(self, spans: list[Span]) -> Mask:
        """Whether each sample lies in one of the `spans`."""
        inside = np.zeros(self.n_times, bool)
        for start, stop in spans:
            inside[start:stop] = True
        return inside

    def seconds(self, spans: list[Span]) -> float:
        """The total duration of the `spans`."""
        return sum(stop - start for start, stop in spans) / self.sfreq

    def usable_samples(self) -> Indices:
        """The numbers of the samples in the `usable_spans`."""
        return np.flatnonzero(self.mask(self.usable_spans()))

    def usable(self, starts: Indices, length: int) -> Mask:
        """Which windows lie inside the recording and touch nothing bad."""
        keep = (starts >= 0) & (starts + length <= self.n_times)
        for start, stop in self.bad + self.breaks:
            keep &= (stop <= starts) | (start >= starts + length)
        return keep

    def apply(self, operator: Matrix) -> None:
        """Multiply by a square matrix in place, so that no second copy is held."""
        for start in range(0, self.n_times, _BLOCK):
            block = self.data[:, start : start + _BLOCK]
            block[:] = operator @ block

    def bridge(self, spans: list[Span]) -> None:
        """Replace what lies between `spans` by straight lines, in place.

        The slowest filters reach over many seconds, and would carry an artefact into good epochs.
        """
        good = self.mask(spans)
        width = max(1, round(_LEVEL_SECONDS * self.sfreq))
        for first, last in self.continuous():
            data = self.data[:, first:last].T  # a view, with a row for each sample
            intact = runs(good[first:last])
            if not intact:
                continue
            # One sample would hold whatever an alpha wave was doing, and the line would be a wave.
            pieces = [data[start:stop] for start, stop in intact]
            opening = [piece[:width].mean(axis=0) for piece in pieces]
            closing = [piece[-width:].mean(axis=0) for piece in pieces]
            starts, stops = zip(*intact)
            for start, stop, left, right in zip(stops, starts[1:], closing, opening[1:]):
                data[start:stop] = np.linspace(left, right, stop - start)
            # Before the first piece and after the last, the line is level.
            data[: starts[0]] = opening[0]
            data[stops[-1] :] = closing[-1]


def even_epochs(signal: Signal, seconds: float) -> list[Span]:
    """Cut each usable stretch, to its very end, into equal epochs of about this length."""
    epochs: list[Span] = []
    for start, stop in signal.usable_spans():
        count = round((stop - start) / (seconds * signal.sfreq))
        edges = np.linspace(start, stop, count + 1, dtype=int)
        epochs += pairwise(edges.tolist())
    return epochs


def chunks(first: int, last: int, length: int) -> Iterator[Span]:
    """Cut a stretch as MNE's Maxwell functions do: the last chunk takes what is left over."""
    starts = range(first, last - length + 1, length)
    return pairwise([*starts, last])


def in_blocks(data: Array, length: int) -> Array:
    """(..., samples) as (..., blocks, length), without the samples that are left over."""
    count = data.shape[-1] // length
    return data[..., : count * length].reshape(*data.shape[:-1], count, length)


@cache
def butterworth(edges: float | tuple[float, float], kind: str, sfreq: float) -> Matrix:
    """A filter of order four, as second-order sections. Its design takes longer than its use."""
    return butter(4, edges, kind, fs=sfreq, output="sos")


def annotated(raw: mne.io.BaseRaw, prefixes: tuple[str, ...]) -> list[Span]:
    """The spans of samples under annotations that start with one of the `prefixes`."""
    spans = []
    for mark in raw.annotations:
        word = in_mne_words(mark["description"])
        if word and word.lower().startswith(prefixes):
            seconds = 0 if word == PAUSE else mark["duration"]
            times = mark["onset"] - raw.first_time + np.array([0, seconds])
            # Formats put a seam halfway between two samples: it must round to the later one.
            start, stop = np.clip(times * raw.info["sfreq"] + 0.52, 0, raw.n_times)
            spans.append((int(start), int(stop)))
    return spans


def complement(spans: list[Span], length: int) -> list[Span]:
    """The spans of samples, from 0 to `length`, that none of these `spans` covers."""
    between = []
    position = 0
    # The empty span at the end closes the last stretch.
    for start, stop in [*sorted(spans), (length, length)]:
        if start > position:
            between.append((position, start))
        position = max(position, stop)
    return between


def runs(mask: Mask) -> list[Span]:
    """The spans in which `mask` is true."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
