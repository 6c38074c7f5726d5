"""Where the electrodes of a known cap are."""

import re
from collections.abc import Iterable
from functools import cache

import numpy as np

from manifoldreg.errors import InputError
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.scalp import VERTEX

Positions = dict[str, np.ndarray]  # by channel key
_EGI = {  # each montage's electrodes, without the vertex
    "GSN-HydroCel-32": 32,
    "GSN-HydroCel-65_1.0": 64,
    "GSN-HydroCel-129": 128,
    "GSN-HydroCel-257": 256,
}
_BIOSEMI = {  # by the last electrode; each lettered connector holds 32
    ("a", 16): "biosemi16",
    ("a", 32): "biosemi32",
    ("b", 32): "biosemi64",
    ("d", 32): "biosemi128",
    ("e", 32): "biosemi160",
    ("h", 32): "biosemi256",
}


@cache
def montage_positions(montage: str) -> Positions:
    """In head coordinates, in metres."""
    import mne  # cohorts of arrays need only the names of caps

    places = mne.channels.make_standard_montage(montage)
    info = mne.create_info(places.ch_names, 1.0, "eeg").set_montage(places)
    return {channel["ch_name"].lower(): channel["loc"][:3] for channel in info["chs"]}


def is_placed(channel: dict) -> bool:
    """Whether an entry of `info["chs"]` has a position. MNE gives zeros or NaN for none."""
    return bool(np.nan_to_num(channel["loc"][:3]).any())


def cap_name(names: Iterable[str]) -> str | None:
    """The montage of a BioSemi or EGI cap, known by its last electrodes; None for any other."""
    matches = (re.fullmatch(r"([a-h])(\d+)", channel_key(name)) for name in names)
    labels = {(label[1], int(label[2])) for label in matches if label}
    if ("a", 3) in labels:  # A1 and A2 alone would be the ears
        return _BIOSEMI.get(max(labels))
    highest = max((number for letter, number in labels if letter == "e"), default=0)
    for montage, size in _EGI.items():
        # The outer ring, on the face and neck, is often removed, and has the highest numbers.
        lacks_ring = 0.85 * size < highest < size and len(labels) > size / 2
        if highest in (size, size + 1) or lacks_ring:
            return montage
    return None


def check_same_cap(first: str | None, second: str | None, whose: str, remedy: str) -> None:
    """Refuse to match E1 of one numbered cap with E1 of another, which lies elsewhere."""
    if first and second and first != second:
        raise InputError(
            f"{whose} has a {first} cap, whose electrodes lie at other positions than those of the "
            f"same names on a {second} cap. {remedy}"
        )


def numbered_cap(names: Iterable[str]) -> tuple[str, Positions] | None:
    """The `cap_name` of these electrodes and their positions, if they have one."""
    montage = cap_name(names)
    if montage is None:
        return None
    positions = montage_positions(montage)
    if montage in _EGI:
        # The reference at the vertex comes after the last electrode, or has a name of its own.
        vertex = dict.fromkeys([f"e{_EGI[montage] + 1}", *VERTEX], positions["cz"])
        return montage, positions | vertex
    # BioSemi's smaller montages have 10-05 names, in the order of the connectors.
    keys = (f"{connector}{pin}" for connector in "abcdefgh" for pin in range(1, 33))
    return montage, dict(zip(keys, positions.values()))
