"""Where the electrodes of a known cap are."""

import re
from collections.abc import Iterable
from functools import cache

import mne
import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.scalp import VERTEX

Positions = dict[str, np.ndarray]  # by channel key
_EGI = {32: "32", 64: "65_1.0", 128: "129", 256: "257"}
_BIOSEMI = {"a16": 16, "a32": 32, "b32": 64, "d32": 128, "e32": 160, "h32": 256}


@cache
def montage_positions(montage: str) -> Positions:
    """In head coordinates, in metres."""
    places = mne.channels.make_standard_montage(montage)
    info = mne.create_info(places.ch_names, 1.0, "eeg").set_montage(places)
    return {channel["ch_name"].lower(): channel["loc"][:3] for channel in info["chs"]}


def cap_name(names: Iterable[str]) -> str | None:
    """The name of the `numbered_cap`, if these are the electrodes of one."""
    cap = numbered_cap(names)
    return None if cap is None else cap[0]


def check_same_cap(first: str | None, second: str | None, whose: str, remedy: str) -> None:
    """Refuse to match E1 of one numbered cap with E1 of another, which lies elsewhere."""
    if first and second and first != second:
        raise InputError(
            f"{whose} has a {first} cap, whose electrodes lie at other positions than those of the "
            f"same names on a {second} cap. {remedy}"
        )


def numbered_cap(names: Iterable[str]) -> tuple[str, Positions] | None:
    """The montage of a BioSemi or EGI cap, known by its last electrode, and its positions."""
    matches = (re.fullmatch(r"([a-h])(\d+)", channel_key(name)) for name in names)
    labels = {(label[1], int(label[2])) for label in matches if label}
    if ("a", 3) in labels:
        letter, number = max(labels)
        if (size := _BIOSEMI.get(f"{letter}{number}")) is None:
            return None
        # The smaller caps' montages have 10-05 names, in the order of the connectors.
        places = montage_positions(f"biosemi{size}").values()
        keys = (f"{'abcdefgh'[row // 32]}{row % 32 + 1}" for row in range(size))
        return f"biosemi{size}", dict(zip(keys, places))
    highest = max((number for letter, number in labels if letter == "e"), default=0)
    for size, suffix in _EGI.items():
        if highest in (size, size + 1):
            positions = montage_positions(f"GSN-HydroCel-{suffix}")
            vertex = dict.fromkeys([f"e{size + 1}", *VERTEX], positions["cz"])
            return f"GSN-HydroCel-{suffix}", positions | vertex
    return None
