"""CTF's trials: whether they follow one another, and which are marked as bad."""

import re
import struct
from pathlib import Path

import mne
import numpy as np

from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File

_PRE_TRIGGER_OFFSET = 1316  # in the .res4 header


def mark_trials(file: File, folder: Path) -> None:
    """Continuous recordings are stored as trials too, so only some seams are pauses."""
    raw = file.raw
    length = round(raw.buffer_size_sec * raw.info["sfreq"])
    seams = np.arange(length, raw.n_times, length)
    clock = next((name for name in raw.ch_names if name.startswith("SCLK01")), None)
    if clock:
        seams = seams[[_clock_jumps(raw, clock, seam) for seam in seams]]
    elif len(seams) and not _pre_trigger_samples(folder):
        file.notes.append("its trials were taken as continuous: no clock, and no pre-trigger time")
        seams = seams[:0]
    marks.add_pauses(raw, seams)

    seconds = length / raw.info["sfreq"]
    _move_bad_segments(raw, seconds)
    for trial in _bad_trials(folder / "ClassFile.cls"):
        marks.add_mark(raw, trial * seconds, seconds, "BAD_trial")


def _clock_jumps(raw: mne.io.BaseRaw, clock: str, seam: int) -> bool:
    start = max(0, seam - 20)
    steps = np.diff(raw.get_data([clock], start, seam + 1)[0])
    return not 0 <= steps[-1] <= 1.5 * steps[:-1].max()


def _pre_trigger_samples(folder: Path) -> int:
    header = (folder / f"{folder.stem}.res4").read_bytes()
    return struct.unpack_from(">i", header, _PRE_TRIGGER_OFFSET)[0]


def _move_bad_segments(raw: mne.io.BaseRaw, trial_seconds: float) -> None:
    """bad.segments counts time within a trial, numbered from 1. MNE puts all in the first."""
    moved = []
    for row, mark in enumerate(raw.annotations.copy()):
        if trial := re.fullmatch(r"bad_(\d+)", mark["description"]):
            start = mark["onset"] + max(0, int(trial[1]) - 1) * trial_seconds
            moved.append((row, start, mark["duration"]))
    raw.annotations.delete([row for row, _, _ in moved])
    for _, start, seconds in moved:
        marks.add_mark(raw, start, seconds, "BAD_segment")


def _bad_trials(class_file: Path) -> list[int]:
    """The trials, numbered from 0, of each class whose name begins with BAD."""
    text = class_file.read_text("latin-1") if class_file.is_file() else ""
    trials = []
    for block in re.split(r"\bNAME:\s*", text)[1:]:
        listed = re.search(r"TRIAL NUMBER((\s+\+?\d+)*)", block)
        if listed and block.upper().startswith("BAD"):
            trials += [int(number) for number in listed[1].split()]
    return trials
