"""EGI's simple binary files and MFF folders."""

import struct
from itertools import chain
from pathlib import Path

import mffpy
import mne
import numpy as np
from mffpy.xml_files import XML

from manifoldreg.errors import InputError
from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File


def read_simple_binary(path: Path) -> File:
    with path.open("rb") as stream:
        version, bits, full_range = struct.unpack(">l22x2h", stream.read(30))
    if version in (3, 5, 7):
        raise InputError(
            f"{path.name} is a segmented EGI file, which MNE does not read. Export it from "
            "Net Station as MFF, or unsegmented."
        )
    raw = mne.io.read_raw_egi(path)
    # The range is in microvolts. Correct MNE only if it has taken it for volts.
    calibration = raw.info["chs"][0]["cal"]
    if bits and full_range and np.isclose(calibration * 2.0**bits / full_range, 1):
        raw.load_data().apply_function(lambda samples: samples * 1e-6, picks="eeg")
    return File(raw)


def mark_epochs(file: File, folder: Path) -> None:
    """MNE misses a seam with no gap, segments that are marked bad, and events' durations."""
    reader = mffpy.Reader(str(folder))
    is_first_version = b"<mffVersion>0<" in (folder / "info.xml").read_bytes()
    per_second = 1e9 if is_first_version else 1e6  # nanoseconds, and later microseconds
    starts = np.array([epoch.t0 for epoch in reader.epochs])
    marks.add_pauses(file.raw, np.round(starts[1:] * file.raw.info["sfreq"]))
    if (folder / "categories.xml").is_file():
        for segment in chain(*reader.categories.categories.values()):
            if segment["status"] == "bad":
                start = segment["beginTime"] / per_second
                stop = segment["endTime"] / per_second
                marks.add_mark(file.raw, start, stop - start, "BAD_segment")
    for track in folder.glob("Events*.xml"):
        if b"<code>bad" in track.read_bytes().lower():  # parsing a long track is slow
            for event in XML.from_file(str(track)).events:
                start = (event["beginTime"] - reader.startdatetime).total_seconds()
                marks.add_mark(file.raw, start, event["duration"] / per_second, event["code"])
