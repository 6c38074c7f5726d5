"""The two formats that are called .cnt: Neuroscan's and ANT Neuro's."""

import struct
from pathlib import Path

import mne
import numpy as np

from manifoldreg.findings import note
from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File

# Neuroscan writes a general header, one for each channel, the samples, and a table of events.
_SETUP_BYTES = 900
_CHANNEL_BYTES = 75
_PAUSE_CODES = (11, 14)  # DC reset and discontinuity, in the upper half of an event's fourth byte


def read_cnt(path: Path) -> File:
    with path.open("rb") as stream:
        setup = stream.read(_SETUP_BYTES)
    # Each reader must get only its own files: ANT's crashes the interpreter on Neuroscan's.
    if setup.startswith((b"RIFF", b"RF64")):
        return File(mne.io.read_raw_ant(path))
    (channels,) = struct.unpack_from("<H", setup, 370)
    (samples,) = struct.unpack_from("<i", setup, 864)
    (table,) = struct.unpack_from("<I", setup, 886)  # the byte at which the events begin
    first = _SETUP_BYTES + _CHANNEL_BYTES * channels  # and that at which the samples do

    # The header does not say whether a sample has 2 bytes or 4.
    values = channels * samples
    if table - first in (2 * values, 4 * values):
        width = (table - first) // values
        recompute = None
        notes = []
    else:  # many programs leave the count of samples unset
        width = _sample_bytes(path, first, table)
        recompute = True
        notes = [note("sample_size_guessed", bits=8 * width)]
    # MNE's default header also looks for a bad flag where a long name has its fifth letter.
    raw = mne.io.read_raw_cnt(
        path, header="new", data_format=f"int{8 * width}", recompute_n_samples=recompute
    )
    marks.add_pauses(raw, _pauses(path, first, table, channels * width))
    return File(raw, notes)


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
        # Later kinds of table add 11 bytes to each event.
        events = struct.iter_unpack("<3xBl" if kind == 1 else "<3xBl11x", stream.read(size))
    places = np.array([at for code, at in events if code >> 4 in _PAUSE_CODES])
    # The third kind of table counts samples, and the others count bytes of the file.
    return places if kind == 3 else (places - first) // frame_bytes
