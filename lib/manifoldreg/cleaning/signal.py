"""One sensor type's samples, and which stretches of them can be used."""

from dataclasses import dataclass
from itertools import pairwise

import mne
import numpy as np
from numpy.typing import NDArray

from manifoldreg.geometry.matrices import Array, Matrix
from manifoldreg.recordings.marks import PAUSE, in_mne_words

Span = tuple[int, int]  # first sample, and one past the last
BREAKS = ("edge", "bad_acq_skip")  # annotations that MNE's filters do not reach across
_BLOCK = 20_000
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
        return cls(data, raw.info["sfreq"], annotated(raw, BREAKS), annotated(raw, ("bad",)))

    def continuous(self) -> list[Span]:
        return complement(self.breaks, self.data.shape[1])

    def usable_spans(self) -> list[Span]:
        """The stretches that have no pause and nothing bad."""
        return complement(self.bad + self.breaks, self.data.shape[1])

    def without(self, spans: list[Span], cuts: list[Span]) -> list[Span]:
        """What `cuts` leave of `spans`. Spans that touch are joined, unless a pause parts them."""
        length = self.data.shape[1]
        return complement(complement(spans, length) + self.breaks + cuts, length)

    def mask(self, spans: list[Span]) -> NDArray[np.bool_]:
        """Whether each sample lies in one of the `spans`."""
        inside = np.zeros(self.data.shape[1], bool)
        for start, stop in spans:
            inside[start:stop] = True
        return inside

    def seconds(self, spans: list[Span]) -> float:
        return sum(stop - start for start, stop in spans) / self.sfreq

    def usable_samples(self) -> NDArray[np.intp]:
        """The numbers of the samples in the `usable_spans`."""
        return np.flatnonzero(self.mask(self.usable_spans()))

    def usable(self, starts: NDArray[np.intp], length: int) -> NDArray[np.bool_]:
        """Which windows lie inside the recording and touch nothing bad."""
        keep = (starts >= 0) & (starts + length <= self.data.shape[1])
        for start, stop in self.bad + self.breaks:
            keep &= (stop <= starts) | (start >= starts + length)
        return keep

    def apply(self, operator: Matrix) -> None:
        """Multiply by a square matrix in place, so that no second copy is held."""
        for start in range(0, self.data.shape[1], _BLOCK):
            block = self.data[:, start : start + _BLOCK]
            block[:] = operator @ block

    def bridge(self, spans: list[Span]) -> None:
        """Replace what lies between `spans` by straight lines, in place.

        The slowest filters reach over many seconds, and would carry an artefact into good epochs.
        """
        good = self.mask(spans)
        width = max(1, round(_LEVEL_SECONDS * self.sfreq))
        for first, last in self.continuous():
            data = self.data[:, first:last]
            intact = runs(good[first:last])
            if not intact:
                continue
            # One sample would hold whatever an alpha wave was doing, and the line would be a wave.
            opening = [data[:, a : min(a + width, b)].mean(axis=1) for a, b in intact]
            closing = [data[:, max(a, b - width) : b].mean(axis=1) for a, b in intact]
            data[:, : intact[0][0]] = opening[0][:, None]
            data[:, intact[-1][1] :] = closing[-1][:, None]
            for number, ((_, start), (stop, _)) in enumerate(pairwise(intact)):
                ends = closing[number], opening[number + 1]
                data[:, start:stop] = np.linspace(*ends, stop - start, axis=1)


def even_epochs(signal: Signal, seconds: float) -> list[Span]:
    """Cut each usable stretch, to its very end, into equal epochs of about this length."""
    epochs: list[Span] = []
    for start, stop in signal.usable_spans():
        count = round((stop - start) / (seconds * signal.sfreq))
        epochs += pairwise(np.linspace(start, stop, count + 1).astype(int).tolist())
    return epochs


def annotated(raw: mne.io.BaseRaw, prefixes: tuple[str, ...]) -> list[Span]:
    """The spans of samples under annotations that start with one of the `prefixes`."""
    spans = []
    for mark in raw.annotations:
        word = in_mne_words(mark["description"])
        if word and word.lower().startswith(prefixes):
            seconds = 0 if word == PAUSE else mark["duration"]
            times = mark["onset"] - raw.first_time + np.array([0, seconds])
            # Formats put a seam halfway between two samples: it must round to the later one.
            start, stop = np.floor(times * raw.info["sfreq"] + 0.52).clip(0, raw.n_times)
            spans.append((int(start), int(stop)))
    return spans


def complement(spans: list[Span], length: int) -> list[Span]:
    """The spans of samples, from 0 to `length`, that none of these `spans` covers."""
    between, position = [], 0
    for start, stop in [*sorted(spans), (length, length)]:
        if start > position:
            between.append((position, start))
        position = max(position, stop)
    return between


def runs(mask: NDArray[np.bool_]) -> list[Span]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]
