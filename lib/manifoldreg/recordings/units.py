"""Bring EEG to volts, from what the file and its channels.tsv say of the unit."""

from collections import defaultdict

import numpy as np

from manifoldreg.errors import listing
from manifoldreg.recordings.formats.file import File

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_KNOWN_TO_MNE = {"uV": 1e-6, "µV": 1e-6, "μV": 1e-6, "\x83ÊV": 1e-6, "mV": 1e-3}  # the rest is V
_TYPICAL_EEG = 1.5e-5


def convert_to_volts(file: File, sidecar_units: dict[str, str]) -> None:
    """Only EDF and EEGLAB leave room for doubt; MNE converts the other formats rightly."""
    groups = defaultdict(list)
    for name, kind in zip(file.raw.ch_names, file.raw.get_channel_types()):
        if kind == "eeg" and name in file.units:
            groups[file.units[name], sidecar_units.get(name, "")].append(name)
    for (own, beside), names in groups.items():
        applied = _KNOWN_TO_MNE.get(own, 1.0)
        factor = _true_unit(file, names, own, beside, applied) / applied
        if factor != 1:
            file.raw.load_data()
            file.raw[names, :] = factor * file.raw.get_data(names)


def _true_unit(file: File, names: list[str], own: str, beside: str, applied: float) -> float:
    in_file, in_sidecar = _KNOWN_TO_MNE.get(own) or _in_volts(own), _in_volts(beside)
    if in_file is None and in_sidecar is None:
        file.notes.append(f"no known unit ({own!r}), so taken as volts: {listing(names, 3)}")
    if in_file is None or in_sidecar is None or in_file == in_sidecar:
        return in_file or in_sidecar or 1.0
    # Converters often write V in the sidecar of a file in microvolts, so neither can be trusted.
    samples = file.raw.get_data(names, stop=min(file.raw.n_times, 2**16)) / applied
    size = np.median(np.nan_to_num(samples).std(axis=1)) or _TYPICAL_EEG / in_file
    unit = min(in_file, in_sidecar, key=lambda unit: abs(np.log(size * unit / _TYPICAL_EEG)))
    file.notes.append(
        f"the file is in {own} and channels.tsv says {beside}: "
        f"{own if unit == in_file else beside} fits the amplitude"
    )
    return unit


def _in_volts(unit: str) -> float | None:
    text = unit.strip().casefold().replace("olts", "").replace("olt", "").replace(" ", "")
    for long, short in {"micro": "u", "μ": "u", "â": "", "milli": "m", "nano": "n"}.items():
        text = text.replace(long, short)
    return _VOLTS.get(text)
