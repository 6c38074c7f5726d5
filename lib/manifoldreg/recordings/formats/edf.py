"""EDF and BDF, with what MNE leaves unread: each channel's rate, unit and filters, and pauses."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File

# A time-stamped annotation list: an onset, perhaps a duration, then texts.
_TIMED_TEXTS = re.compile(r"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")


@dataclass(frozen=True)
class _Header:
    size: int
    has_pauses: bool
    record_seconds: float
    sample_bytes: int
    labels: list[str]
    units: list[str]
    filters: list[str]
    samples: list[int]  # of each signal, in one record

    def is_text(self, signal: int) -> bool:
        return self.labels[signal].startswith(("EDF Annotations", "BDF Annotations"))


def read_edf(path: Path, exclude: Sequence[str] = ()) -> File:
    reader = mne.io.read_raw_bdf if path.suffix.lower() == ".bdf" else mne.io.read_raw_edf
    # Latin-1 decodes any bytes, and the marks that matter here are ASCII.
    raw = reader(path, encoding="latin1", exclude=list(exclude))
    header = _read_header(path)
    file = File(raw)
    signals = [
        signal
        for signal, label in enumerate(header.labels)
        if not header.is_text(signal) and label not in exclude
    ]
    factors = _reader_detail(raw, "units")  # the factors that MNE applied
    for name, signal, factor in zip(raw.ch_names, signals, factors, strict=True):
        file.rates[name] = header.samples[signal] / header.record_seconds
        file.units[name], file.applied[name] = header.units[signal], float(factor)
        # MNE reports the narrowest filter of any channel, be it that of a breathing belt.
        file.filters[name] = (
            _cutoff("HP", header.filters[signal]),
            _cutoff("LP", header.filters[signal]),
        )
    _drop_copies(file, [header.labels[signal] for signal in signals])
    if header.has_pauses:
        _mark_pauses(raw, header, path)
    return file


def mark_biosemi_pauses(raw: mne.io.BaseRaw) -> None:
    """BioSemi's recorder raises bit 16 of the Status channel whenever it starts saving again."""
    if "Status" in raw.ch_names:
        is_high = raw.get_data(["Status"])[0].astype(int) >> 16 & 1
        marks.add_pauses(raw, np.flatnonzero(np.diff(is_high) > 0) + 1)


def _cutoff(kind: str, text: str) -> float | None:
    """The frequency in a field like "HP:0.1Hz LP:70Hz". A time constant, like 0.3s, gives none."""
    match = re.search(rf"{kind}: *(\d*[.,]?\d+) *(Hz|$|[;\s]+\w+:)", text, re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else None


def _drop_copies(file: File, labels: list[str]) -> None:
    """MNE numbers a repeated label, as in Cz-0 and Cz-1. If the samples repeat too, keep one."""
    names = np.array(file.raw.ch_names)
    for label in dict.fromkeys(label for label in labels if label and labels.count(label) > 1):
        first, *others = copies = names[np.array(labels) == label].tolist()
        if not np.ptp(file.raw.get_data(copies), axis=0).any():
            file.raw.drop_channels(others)
            file.rename({first: label})
            file.notes.append(f"{label} is stored {len(copies)} times, and used once")


def read_gdf(path: Path) -> File:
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
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1").replace("\0", " ")
        count = int(fixed[252:256])
        rest = file.read(256 * count).decode("latin-1").replace("\0", " ")

    def column(offset: int, width: int) -> list[str]:
        starts = range(offset * count, (offset + width) * count, width)
        return [rest[start : start + width].strip() for start in starts]

    return _Header(
        size=256 * (count + 1),
        has_pauses=fixed[192:197] in ("EDF+D", "BDF+D"),
        record_seconds=float(fixed[244:252]) or 1.0,
        sample_bytes=3 if path.suffix.lower() == ".bdf" else 2,
        labels=column(0, 16),
        units=column(96, 8),
        filters=column(136, 80),
        samples=[int(text) for text in column(216, 8)],
    )


def _mark_pauses(raw: mne.io.BaseRaw, header: _Header, path: Path) -> None:
    """Annotations follow the clock, which runs on during a pause. Move them to the samples."""
    records = _timed_texts(header, path)
    if not all(records):
        raise InputError(
            f"{path.name} says that it has pauses (EDF+D), but not when each record began. "
            "Export each stretch as a continuous file."
        )
    starts = np.array([float(record[0][0]) for record in records])
    jumps = np.abs(np.diff(starts) - header.record_seconds) > 0.5 / raw.info["sfreq"]
    raw.set_annotations(None)
    marks.add_pauses(raw, (np.flatnonzero(jumps) + 1) * (raw.n_times // len(records)))

    def in_file(clock: float) -> float:
        record = max(0, int(np.searchsorted(starts, clock, side="right")) - 1)
        inside = np.clip(clock - starts[record], 0, header.record_seconds)
        return record * header.record_seconds + inside

    for onset, duration, texts in (entry for record in records for entry in record):
        start, stop = in_file(float(onset)), in_file(float(onset) + float(duration or 0))
        for text in texts.split("\x14"):
            marks.add_mark(raw, start, stop - start, text)


def _timed_texts(header: _Header, path: Path) -> list[list[tuple[str, str, str]]]:
    """Each record's (onset, duration, texts). The first gives the time at which it began."""
    edges = header.sample_bytes * np.cumsum([0, *header.samples])
    count = (path.stat().st_size - header.size) // edges[-1]
    content = np.memmap(path, np.uint8, "r", header.size, (count, edges[-1]))
    columns = [slice(edges[s], edges[s + 1]) for s in range(len(edges) - 1) if header.is_text(s)]
    return [
        _TIMED_TEXTS.findall("\0".join(record[c].tobytes().decode("latin-1") for c in columns))
        for record in content
    ]
