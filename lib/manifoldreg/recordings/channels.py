"""Recognise a channel however a clinic spelt it.

Cohorts of arrays match their channels here too, so MNE is imported only where it is needed.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING

from manifoldreg.errors import InputError, listing

if TYPE_CHECKING:
    import mne

SENSORS = ("mag", "grad", "eeg")
ELECTRIC = ("eeg", "eog", "ecg", "emg", "bio", "misc")  # types that a user may declare as EEG
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # which the 10-10 system replaced
_REFERENCE_SUFFIX = re.compile(
    r"[-_: ]+(ref\d*|le|re|ar|avg?|avr|car|com|org|cle|ler|[am][12]|a1\+?a2|m1\+?m2|g[12])$",
    re.IGNORECASE,
)


@cache
def standard_montage() -> mne.channels.DigMontage:
    import mne

    return mne.channels.make_standard_montage("colin27_1005")


@cache
def _standard_names() -> dict[str, str]:
    return {name.lower(): name for name in standard_montage().ch_names}


def tidy_name(name: str) -> str:
    """ "EEG FP1-REF" becomes "Fp1", and "MEG 0111" becomes "MEG0111"."""
    name = _without_affixes(name)
    return _standard_names().get(name.lower(), name)


def _without_affixes(name: str) -> str:
    name = name.strip().rstrip(".")  # PhysioNet pads names with dots, as in "Cz.."
    if numbered := re.fullmatch(r"([ME]EG) ?(\d+)(-\d+)?", name, re.IGNORECASE):
        return numbered[1].upper() + numbered[2]
    # EDF puts the type in front, which Nihon Kohden calls POL for its other inputs.
    name = re.sub(r"^(EEG|POL)[ _:-]*(?=[a-z])", "", name, flags=re.IGNORECASE)
    name = _REFERENCE_SUFFIX.sub("", name)
    return re.sub(r"^(M[LRZ][A-Z]\d\d)-\d+$", r"\1", name)  # CTF appends the machine's number


def reference_suffix(name: str) -> str:
    """The reference that a name gives: "m2" for C3-M2, and "" for C3."""
    match = _REFERENCE_SUFFIX.search(name.strip().rstrip("."))
    return match[1].lower() if match else ""


def channel_key(name: str) -> str:
    """What all spellings of one channel share, old and new electrode names included."""
    key = _without_affixes(name).lower()
    if pair := re.fullmatch(r"(\w+) ?[-:] ?(\w+)(-\d)?", key):  # MNE numbers repeated names
        ends = [_OLD_NAMES.get(end, end) for end in pair.group(1, 2)]
        if all(end in _standard_names() for end in ends):
            return "-".join(ends)
    return _OLD_NAMES.get(key, key)


def is_standard(name: str) -> bool:
    return channel_key(name) in _standard_names()


def is_pair(name: str) -> bool:
    """Whether it is the difference of two scalp electrodes, like Fp1-F7."""
    ends = channel_key(name).split("-")
    return len(ends) == 2 and all(end in _standard_names() for end in ends)


def are_bipolar(names: Iterable[str]) -> bool:
    """Whether they lack a common reference. Fp1-Cz and Fp2-Cz have one."""
    references = {channel_key(name).split("-")[1] if is_pair(name) else "" for name in names}
    return len(references) > 1


def set_types(raw: mne.io.BaseRaw, types: dict[str, str]) -> None:
    """`raw.set_channel_types`, which refuses any channel that a projector mentions."""
    projectors = list(raw.info["projs"])
    raw.info["projs"].clear()
    raw.set_channel_types(types, on_unit_change="ignore")
    raw.info["projs"].extend(projectors)


def choose_sensor(raw: mne.io.BaseRaw | mne.BaseEpochs, sensor: str = "auto") -> str:
    """The type of channel to use. For "auto", it is the first of `SENSORS` that is present."""
    kinds = set(raw.get_channel_types())
    present = [kind for kind in SENSORS if kind in kinds]
    if sensor in present:
        return sensor
    if present and sensor == "auto":
        return present[0]
    if present:
        raise InputError(
            f"The recording has no {sensor} channels. Set sensor to {' or '.join(present)}."
        )
    if "csd" in kinds:
        raise InputError(
            "The recording holds current source density, and the preprocessing needs potentials. "
            "Pass the recording from before that transform, or your own covariances to make_cohort."
        )
    if others := sorted(kinds - {"stim", *ELECTRIC}):
        raise InputError(
            f"The recording has channels of type {listing(others)}, but no MEG or scalp EEG. "
            "Compute their covariances yourself, and pass those to make_cohort."
        )
    raise InputError("The recording has no MEG or EEG channels. Name those to use in channels.")


def names_of_type(raw: mne.io.BaseRaw, wanted: str) -> list[str]:
    """The channels of one type, bad ones included."""
    return [name for name, kind in zip(raw.ch_names, raw.get_channel_types()) if kind == wanted]


def channels_by_key(raw: mne.io.BaseRaw, sensor: str) -> dict[str, str]:
    """The recording's own names for its channels of one type."""
    names: dict[str, str] = {}
    for name in names_of_type(raw, sensor):
        first = names.setdefault(channel_key(name), name)
        if first != name:
            raise InputError(
                f"The channels {first!r} and {name!r} name the same place. "
                "List the channels to use in channels, with one of these spelt just so."
            )
    return names
