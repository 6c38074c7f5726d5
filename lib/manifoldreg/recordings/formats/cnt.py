"""The two formats that are called .cnt: Neuroscan's and ANT Neuro's."""

import struct
from functools import partial
from pathlib import Path

import mne
import numpy as np

from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File

_SETUP_BYTES, _CHANNEL_BYTES = 900, 75
_DC_RESET, _DISCONTINUITY = 11, 14  # in the upper half of an event's fourth byte


def read_cnt(path: Path) -> File:
    with path.open("rb") as stream:
        setup = stream.read(_SETUP_BYTES)
    # Each reader must get only its own files: ANT's crashes the interpreter on Neuroscan's.
    if setup.startswith((b"RIFF", b"RF64")):
        return File(mne.io.read_raw_ant(path))
    (channels,), (samples,), (table,) = (
        struct.unpack_from(code, setup, offset)
        for code, offset in [("<H", 370), ("<i", 864), ("<I", 886)]
    )
    # MNE's default also looks for a bad flag where a long name has its fifth letter.
    read = partial(mne.io.read_raw_cnt, path, header="new")
    first = _SETUP_BYTES + _CHANNEL_BYTES * channels
    if table - first in (2 * channels * samples, 4 * channels * samples):
        width = (table - first) // (channels * samples)
        file = File(read(data_format=f"int{8 * width}"))
    else:  # many programs leave the count of samples unset
        width = _sample_bytes(path, first, table)
        raw = read(data_format=f"int{8 * width}", recompute_n_samples=True)
        file = File(raw, [f"taken to have {8 * width}-bit samples, as its header does not say"])
    marks.add_pauses(file.raw, _pauses(path, first, table, channels * width))
    return file


def _sample_bytes(path: Path, first: int, table: int) -> int:
    """The upper halves of 32-bit samples hardly move. In a 16-bit file they are samples too."""
    pairs = min(table - first, 2**22) // 4
    halves = np.fromfile(path, "<i2", 2 * pairs, offset=first).reshape(-1, 2)
    lower, upper = np.abs(halves.astype(float)).mean(axis=0)
    return 4 if lower > 20 * upper else 2


def _pauses(path: Path, first: int, table: int, frame_bytes: int) -> np.ndarray:
    """The samples at which the event table marks a DC reset or a discontinuity."""
    with path.open("rb") as stream:
        stream.seek(table)
        kind, size, _ = struct.unpack("<Bll", stream.read(9))
        events = struct.iter_unpack("<3xBl" if kind == 1 else "<3xBl11x", stream.read(size))
    places = np.array([at for code, at in events if code >> 4 in (_DC_RESET, _DISCONTINUITY)])
    return places if kind == 3 else (places - first) // frame_bytes
