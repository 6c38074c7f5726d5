"""EDF and BDF, with what MNE leaves unread: each channel's rate, unit and filters, and pauses."""

import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import mne
import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.findings import note
from manifoldreg.recordings import marks, quantities
from manifoldreg.recordings.formats.file import File

# A time-stamped annotation list: an onset, perhaps a duration, then texts.
_TIMED_TEXTS = re.compile(r"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")


@dataclass(frozen=True)
class _Signal:
    label: str
    unit: str
    filters: str
    samples: int  # in one record

    @property
    def is_text(self) -> bool:
        return self.label.startswith(("EDF Annotations", "BDF Annotations"))


@dataclass(frozen=True)
class _Header:
    has_pauses: bool
    records: int  # -1 if the recorder never wrote the count
    record_seconds: float
    signals: list[_Signal]


def read_edf(path: Path, exclude: Sequence[str] = ()) -> File:
    reader = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    # Latin-1 decodes any bytes, and the marks that matter here are ASCII.
    raw = reader(path, encoding="latin1", exclude=list(exclude))
    header = _read_header(path)
    file = File(raw, stated_seconds=max(0, header.records) * header.record_seconds)
    signals = [each for each in header.signals if not each.is_text and each.label not in exclude]
    factors = _reader_detail(raw, "units")  # the factors that MNE applied
    by_label = defaultdict(list)
    for name, signal, factor in zip(raw.ch_names, signals, factors, strict=True):
        by_label[signal.label].append(name)
        file.rates[name] = signal.samples / header.record_seconds
        file.units[name] = signal.unit
        file.applied[name] = float(factor)
        # MNE reports the narrowest filter of any channel, be it that of a breathing belt.
        file.filters[name] = (
            quantities.high_pass(_cutoff("HP", signal.filters)),
            quantities.hertz(_cutoff("LP", signal.filters)),
        )

    # MNE numbers a repeated label, as in Cz-0 and Cz-1. If the samples repeat too, one is kept.
    for label, copies in by_label.items():
        if label and len(copies) > 1 and not np.ptp(raw.get_data(copies), axis=0).any():
            raw.drop_channels(copies[1:])
            file.rename({copies[0]: label})
            file.findings.append(note("channel_repeated", channel=label, copies=len(copies)))
    if header.has_pauses:
        _mark_pauses(raw, header, path)
    return file


def mark_biosemi_pauses(raw: mne.io.BaseRaw) -> None:
    """BioSemi's recorder raises bit 16 of the Status channel whenever it starts saving again."""
    if "Status" in raw.ch_names:
        is_high = raw.get_data(["Status"])[0].astype(int) >> 16 & 1
        marks.add_pauses(raw, np.flatnonzero(np.diff(is_high) > 0) + 1)


def _cutoff(kind: str, text: str) -> str | None:
    """One value with its unit, from a field like "HP:0.3s LP:70Hz"."""
    value = r"\d*[.,]?\d+(?: *(?:[km]?Hz|m?s(?:ec)?)\b|(?= *$|[;\s]+\w+:))"
    match = re.search(rf"{kind}: *({value})", text, re.IGNORECASE)
    return match[1] if match else None


def read_gdf(path: Path) -> File:
    """As in EDF, each channel has a rate of its own, and MNE brings all to the highest."""
    raw = mne.io.read_raw_gdf(path)
    samples = _reader_detail(raw, "n_samps")[_reader_detail(raw, "sel")]  # in a record, by channel
    rates = raw.info["sfreq"] * samples / _reader_detail(raw, "max_samp")
    return File(raw, rates=dict(zip(raw.ch_names, rates.tolist())))


def _reader_detail(raw: mne.io.BaseRaw, key: str) -> Any:
    """A fact that MNE's reader keeps only in a private attribute, which a new MNE may change."""
    try:
        return raw._raw_extras[0][key]
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(
            f"MNE {mne.__version__} no longer keeps the {key!r} of an EDF, BDF or GDF file where "
            'manifoldreg looks for it. Upgrade manifoldreg, or run: pip install "mne==1.13.*"'
        ) from error


def _read_header(path: Path) -> _Header:
    """The header has 256 bytes on the whole file, and then 256 for each signal."""
    # Some programs pad its fields with zeros in place of spaces.
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1").replace("\0", " ")
        count = int(fixed[252:256])
        rest = file.read(256 * count).decode("latin-1").replace("\0", " ")

    def column(offset: int, width: int) -> list[str]:
        """One field of all signals. All labels come first, then all transducers, and so on."""
        starts = range(offset * count, (offset + width) * count, width)
        return [rest[start : start + width].strip() for start in starts]

    labels = column(0, 16)
    units = column(96, 8)
    filters = column(136, 80)
    samples = map(int, column(216, 8))
    return _Header(
        has_pauses=fixed[192:197] in ("EDF+D", "BDF+D"),
        records=int(fixed[236:244]),
        record_seconds=float(fixed[244:252]) or 1.0,  # as MNE takes a length of 0
        signals=list(map(_Signal, labels, units, filters, samples)),
    )


def _mark_pauses(raw: mne.io.BaseRaw, header: _Header, path: Path) -> None:
    """Annotations follow the clock, which runs on during a pause. Move them to the samples."""
    records = _timed_texts(header.signals, path)
    if not records or not all(records):
        raise InputError(
            f"{path.name} says that it has pauses (EDF+D), but not when each record began. "
            "Export each stretch as a continuous file."
        )
    starts = np.array([float(record[0][0]) for record in records])
    # Times are written with few digits, so less than half a sample is no pause.
    jumps = np.abs(np.diff(starts) - header.record_seconds) > 0.5 / raw.info["sfreq"]
    record_samples = raw.n_times // len(records)
    raw.set_annotations(None)
    marks.add_pauses(raw, (np.flatnonzero(jumps) + 1) * record_samples)

    def in_file(clock: float) -> float:
        """The seconds of signal before this time. A time within a pause falls on its seam."""
        record = max(0, bisect(starts, clock) - 1)
        inside = np.clip(clock - starts[record], 0, header.record_seconds)
        return record * header.record_seconds + inside

    for onset, duration, texts in chain(*records):
        start = in_file(float(onset))
        stop = in_file(float(onset) + float(duration or 0))
        for text in texts.split("\x14"):
            marks.add_mark(raw, start, stop - start, text)


def _timed_texts(signals: list[_Signal], path: Path) -> list[list[tuple[str, str, str]]]:
    """Each record's (onset, duration, texts). The first gives the time at which it began."""
    sample_bytes = 3 if path.suffix.lower() == ".bdf" else 2
    ends = sample_bytes * np.cumsum([signal.samples for signal in signals])
    header_bytes = 256 * (len(signals) + 1)
    # The header's own count of records is wrong in a file that was cut short.
    count = (path.stat().st_size - header_bytes) // ends[-1]
    content = np.memmap(path, np.uint8, "r", header_bytes, (count, ends[-1]))
    blocks = [block for block, signal in zip(np.hsplit(content, ends), signals) if signal.is_text]
    return [_TIMED_TEXTS.findall(b"\0".join(record).decode("latin-1")) for record in zip(*blocks)]
