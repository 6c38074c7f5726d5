"""CTF's trials: whether they follow one another, and which are marked as bad."""

import re
import struct
from pathlib import Path

import mne
import numpy as np

from manifoldreg.findings import note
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
    elif len(seams) and not _pre_trigger_samples(folder):  # only triggered trials have such a time
        file.findings.append(note("trials_joined"))
        seams = seams[:0]
    marks.add_pauses(raw, seams)

    seconds = length / raw.info["sfreq"]
    _mark_bad_segments(raw, folder, seconds)
    for trial in _bad_trials(folder / "ClassFile.cls"):
        marks.add_mark(raw, trial * seconds, seconds, "BAD_trial")


def _clock_jumps(raw: mne.io.BaseRaw, clock: str, seam: int) -> bool:
    """Whether the clock's step across this seam is unlike its steps just before."""
    start = max(0, seam - 20)
    steps = np.diff(raw.get_data([clock], start, seam + 1)[0])
    return not 0 <= steps[-1] <= 1.5 * steps[:-1].max()


def _pre_trigger_samples(folder: Path) -> int:
    header = (folder / f"{folder.stem}.res4").read_bytes()
    return struct.unpack_from(">i", header, _PRE_TRIGGER_OFFSET)[0]


def _mark_bad_segments(raw: mne.io.BaseRaw, folder: Path, trial_seconds: float) -> None:
    """bad.segments counts time from a trial's trigger, and trials from 1.

    MNE has put them all in the first trial, so its marks are replaced, wherever they now lie.
    """
    path = folder / "bad.segments"
    if not path.is_file():
        return
    descriptions = enumerate(raw.annotations.description)
    misplaced = [number for number, text in descriptions if re.fullmatch(r"bad_\d+", text)]
    raw.annotations.delete(misplaced)
    trigger = _pre_trigger_samples(folder) / raw.info["sfreq"]
    for line in filter(str.strip, path.read_text("latin-1").splitlines()):
        trial, start, stop = map(float, line.split()[:3])
        onset = max(0, trial - 1) * trial_seconds + trigger + start
        marks.add_mark(raw, onset, stop - start, "BAD_segment")


def _bad_trials(class_file: Path) -> list[int]:
    """The trials, numbered from 0, of each class whose name begins with BAD."""
    text = class_file.read_text("latin-1") if class_file.is_file() else ""
    trials: list[int] = []
    for block in re.split(r"\bNAME:\s*", text)[1:]:
        listed = re.search(r"TRIAL NUMBER((\s+\+?\d+)*)", block)
        if listed and block.upper().startswith("BAD"):
            trials += map(int, listed[1].split())
    return trials
