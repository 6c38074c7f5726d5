"""Bring EEG to volts, from what the file and its channels.tsv say of the unit."""

from collections import defaultdict

import numpy as np

from manifoldreg.errors import listing
from manifoldreg.recordings.formats.file import File

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
# With the micro sign as it comes out of UTF-8 and Shift JIS when they are read as Latin-1.
_SPELLINGS = {"micro": "u", "μ": "u", "â": "", "î¼": "u", "\x83ê": "u", "milli": "m", "nano": "n"}
_TYPICAL_EEG = 1.5e-5


def convert_to_volts(file: File, sidecar_units: dict[str, str]) -> None:
    """Only EDF and EEGLAB leave room for doubt; MNE converts the other formats rightly."""
    groups = defaultdict(list)
    for name, kind in zip(file.raw.ch_names, file.raw.get_channel_types()):
        if kind == "eeg" and name in file.units:
            groups[file.units[name], sidecar_units.get(name, ""), file.applied[name]].append(name)
    for (file_unit, sidecar_unit, applied), names in groups.items():
        factor = _true_unit(file, names, file_unit, sidecar_unit, applied) / applied
        if factor != 1:
            file.raw.load_data()
            file.raw[names, :] = factor * file.raw.get_data(names)


def _true_unit(
    file: File, names: list[str], file_unit: str, sidecar_unit: str, applied: float
) -> float:
    """What one stored unit is in volts, from the units that the file and channels.tsv state."""
    in_file, in_sidecar = _in_volts(file_unit), _in_volts(sidecar_unit)
    if in_file is None and in_sidecar is None:
        file.notes.append(f"no known unit ({file_unit!r}), so taken as volts: {listing(names, 3)}")
    if in_file is None or in_sidecar is None or in_file == in_sidecar:
        return in_file or in_sidecar or 1.0
    # Converters often write V in the sidecar of a file in microvolts, so neither can be trusted.
    samples = file.raw.get_data(names, stop=min(file.raw.n_times, 2**16)) / applied
    size = np.median(np.nan_to_num(samples).std(axis=1)) or _TYPICAL_EEG / in_file
    unit = min(in_file, in_sidecar, key=lambda unit: abs(np.log(size * unit / _TYPICAL_EEG)))
    file.notes.append(
        f"the file is in {file_unit} and channels.tsv says {sidecar_unit}: "
        f"{file_unit if unit == in_file else sidecar_unit} fits the amplitude"
    )
    return unit


def _in_volts(unit: str) -> float | None:
    """The unit's size in volts, or None for an unknown unit."""
    text = unit.strip().casefold().replace("olts", "").replace("olt", "").replace(" ", "")
    for long, short in _SPELLINGS.items():
        text = text.replace(long, short)
    return _VOLTS.get(text)
