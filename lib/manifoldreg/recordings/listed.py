"""Recordings that the user lists by subject, as paths or as MNE objects."""

import os
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import mne

from manifoldreg.errors import InputError
from manifoldreg.recordings import formats
from manifoldreg.recordings.discovery import Dataset, Recording, each_once
from manifoldreg.recordings.parts import whole_recordings
from manifoldreg.tables.identifiers import subject_key

_MEMORY = Path("(in memory)")


def is_recording(value: Any) -> bool:
    """Whether this is an MNE object or the path of a recording."""
    if not isinstance(value, str | Path):
        return isinstance(value, mne.io.BaseRaw | mne.BaseEpochs)
    return formats.is_recording(Path(value).expanduser(), ())


def listed_recordings(given: Mapping[Any, Any]) -> Dataset:
    """Each value is a Raw, an Epochs or a path, or a list of these for several runs."""
    if not given:
        raise InputError("recordings is empty. Give each subject's Raw, Epochs or path.")
    spellings: dict[str, Any] = {}
    recordings = {}
    for key, runs in given.items():
        first = spellings.setdefault(subject_key(key), key)
        if first != key:
            raise InputError(f"recordings has {first!r} and {key!r}, one subject. Rename one.")
        if not (isinstance(runs, list | tuple) and runs):  # an empty list is refused as a run
            runs = [runs]
        recordings[str(key)] = [_recording(str(key), run) for run in runs]
    recordings = _without_parts(recordings)
    # A recording's other parts, and the machine's files, are looked for beside it.
    folders = {run.path.parent for run in chain(*recordings.values()) if run.signal is None}
    root = Path(os.path.commonpath(folders)) if folders else _MEMORY
    files = sorted(file for folder in folders for file in folder.iterdir())
    return Dataset(root, recordings, [], files, {})


def _without_parts(recordings: dict[str, list[Recording]]) -> dict[str, list[Recording]]:
    """A list of a folder's files has the later parts of split ones, which must not count twice."""
    paths = [run.path for run in chain(*recordings.values()) if run.signal is None]
    parts = set(paths) - set(whole_recordings(paths))
    whole = {}
    for subject, runs in recordings.items():
        whole[subject] = each_once([run for run in runs if run.path not in parts])
        if not whole[subject]:
            raise InputError(
                f"{runs[0].path} is listed for {subject}, but is read as a part of another listed "
                "recording. Leave it out."
            )
    return whole


def _recording(subject: str, run: Any) -> Recording:
    if isinstance(run, mne.io.BaseRaw | mne.BaseEpochs):
        return Recording(_MEMORY / subject, signal=run)
    if not isinstance(run, str | Path):
        raise InputError(
            f"The recording of {subject} is of type {type(run).__name__}. Pass an MNE Raw or "
            "Epochs, or a path. For ready-made covariances, use make_cohort."
        )
    path = Path(run).expanduser().absolute()
    if not os.path.lexists(path):  # a link to nothing may be a file that is not yet fetched
        raise InputError(f"There is no file {path}, which is listed for {subject}. Check the path.")
    log = path.with_suffix(".log")
    return Recording(path, log if log.is_file() else None)
