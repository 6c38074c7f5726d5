"""Bring EEG to volts, from what the file and its channels.tsv say of the unit."""

import re
from collections import defaultdict

import numpy as np

from manifoldreg.findings import note
from manifoldreg.recordings.channels import names_of_type
from manifoldreg.recordings.formats.file import File
from manifoldreg.recordings.sidecars import Channel

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
# With the micro sign as it comes out of UTF-8 and Shift JIS when they are read as Latin-1.
_SPELLINGS = {"micro": "u", "μ": "u", "â": "", "î¼": "u", "\x83ê": "u", "milli": "m", "nano": "n"}
_TYPICAL_EEG = 1.5e-5  # standard deviation, in volts


def convert_to_volts(file: File, table: dict[str, Channel]) -> None:
    """Only EDF and EEGLAB leave room for doubt; MNE converts the other formats rightly."""
    # Channels with the same units are judged together, so that a noisy one cannot mislead.
    groups = defaultdict(list)
    for name in names_of_type(file.raw, "eeg"):
        if name in file.units:
            sidecar_unit = table[name].unit if name in table else ""
            groups[file.units[name], sidecar_unit, file.applied[name]].append(name)
    for (file_unit, sidecar_unit, applied), names in groups.items():
        factor = _true_unit(file, names, file_unit, sidecar_unit, applied) / applied
        if factor != 1:
            file.raw.load_data()
            file.raw[names, :] = factor * file.raw.get_data(names)


def _true_unit(
    file: File, names: list[str], file_unit: str, sidecar_unit: str, applied: float
) -> float:
    """What one stored unit is in volts, from the units that the file and channels.tsv state."""
    in_file = _in_volts(file_unit)
    in_sidecar = _in_volts(sidecar_unit)
    if in_file is None and in_sidecar is None:
        file.findings.append(note("unit_unknown", unit=file_unit, channels=names))
    if in_file is None or in_sidecar is None or in_file == in_sidecar:
        return in_file or in_sidecar or 1.0
    # Converters often write V in the sidecar of a file in microvolts, so neither can be trusted.
    samples = file.raw.get_data(names, stop=min(file.raw.n_times, 2**16)) / applied
    amplitude = np.median(np.nan_to_num(samples).std(axis=1))
    # A flat signal tells nothing, and then the file is believed.
    fitting = _TYPICAL_EEG / amplitude if amplitude else in_file
    unit = min(in_file, in_sidecar, key=lambda unit: abs(np.log(unit / fitting)))
    chosen = file_unit if unit == in_file else sidecar_unit
    file.findings.append(
        note("units_disagree", of_file=file_unit, of_sidecar=sidecar_unit, chosen=chosen)
    )
    return unit


def _in_volts(unit: str) -> float | None:
    """The unit's size in volts, or None for an unknown unit."""
    text = re.sub("olts?| ", "", unit.strip().casefold())  # "micro Volts" becomes "microv"
    for long, short in _SPELLINGS.items():
        text = text.replace(long, short)
    return _VOLTS.get(text)
