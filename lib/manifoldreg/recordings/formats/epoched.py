"""FIF and EEGLAB files, which hold either a continuous signal or epochs."""

import re
from pathlib import Path

import mne
import numpy as np
from pymatreader import read_mat

from manifoldreg import limits
from manifoldreg.errors import InputError
from manifoldreg.recordings import marks
from manifoldreg.recordings.formats.file import File


def read_fif(path: Path) -> File:
    # Epochs may be saved under any name, so a file without raw data is tried as epochs too.
    if not re.search(r"[-_]epo\.fif(\.gz)?$", path.name):
        try:
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="raise")
            return File(raw)
        except ValueError as error:
            if "No raw data" not in str(error):
                raise
    if "evoked" in mne.what(path):
        raise InputError(f"{path.name} holds an average. Use the recording or its epochs.")
    return end_to_end(mne.read_epochs(path, proj=False, preload=False), path)


def read_eeglab(path: Path) -> File:
    try:
        file = File(mne.io.read_raw_eeglab(path))
    except TypeError as error:  # which is how MNE refuses epochs
        if "number of trials" not in str(error):
            raise
        epochs = mne.read_epochs_eeglab(path)
        file = end_to_end(epochs, path)
        seconds = len(epochs.times) / epochs.info["sfreq"]
        for epoch in _rejected_epochs(path):
            marks.add_mark(file.raw, epoch * seconds, seconds, "BAD_epoch")
    file.units = dict.fromkeys(file.raw.ch_names, "µV")  # by convention only
    file.applied = dict.fromkeys(file.raw.ch_names, 1e-6)
    return file


def end_to_end(epochs: mne.BaseEpochs, path: Path) -> File:
    """The epochs as one signal, which remembers their length."""
    length = len(epochs.times)
    limits.check_signal(path.name, len(epochs.ch_names), len(epochs.events) * length)
    raw = mne.io.RawArray(np.hstack(epochs.get_data()), epochs.info)
    return File(raw, epoch_samples=length)


def _rejected_epochs(path: Path) -> list[int]:
    """Those that EEGLAB has marked for rejection, by hand or by any of its tests."""
    content = read_mat(path, variable_names=["reject", "EEG"])
    verdicts = content.get("EEG", content).get("reject")  # older versions nest all fields in EEG
    if not isinstance(verdicts, dict):
        return []
    tests = r"(ica)?rej(manual|thresh|const|jp|kurt|freq|global)"
    rejected: set[int] = set()
    for name, flags in verdicts.items():
        if re.fullmatch(tests, name):
            rejected.update(np.flatnonzero(flags))
    return sorted(rejected)
