"""Read the tables that BIDS keeps beside a recording."""

from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import mne
import numpy as np

from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import marks
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.formats.file import Passband
from manifoldreg.tables.headers import NUMBER
from manifoldreg.tables.sheets import read_sheets

_TYPES = {"EEG": "eeg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "TRIG": "stim"}
_UNSET = ("", "n/a", "na", "nan")
# From the axes of a BIDS coordinate system to MNE's: to the right, to the nose, and up.
TO_HEAD_AXES = {
    **dict.fromkeys(["CapTrak", "ElektaNeuromag", "NeuromagElektaMEGIN", "ChietiItab"], np.eye(3)),
    **dict.fromkeys(
        ["EEGLAB", "EEGLAB-HJ", "CTF", "4DBti", "KitYokogawa"],
        np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    ),
}


@dataclass(frozen=True)
class Channel:
    """What channels.tsv says of one channel; None where it is silent."""

    type: str | None
    bad: bool | None
    unit: str | None
    rate: float | None
    passband: Passband


def renamed_channels(path: Path, ch_names: list[str]) -> dict[str, str]:
    """New names, if channels.tsv lists the recording's channels in order under other ones."""
    listed = [row["name"] for row in _rows(path, ["name"])]
    keys = set(map(channel_key, ch_names))
    shared = [(new, old) for new, old in zip(listed, ch_names) if channel_key(new) in keys]
    in_place = all(channel_key(new) == channel_key(old) for new, old in shared)
    if (
        len(set(listed)) == len(listed) == len(ch_names)
        and in_place
        and len(shared) < len(listed) / 2
    ):
        return dict(zip(ch_names, listed))
    return {}


def read_channels(path: Path, ch_names: list[str], notes: list[str]) -> dict[str, Channel]:
    """The rows of channels.tsv, by the recording's own names for them."""
    by_key = {channel_key(name): name for name in ch_names}
    channels, strangers = {}, []
    for row in _rows(path, ["name"]):
        name = row["name"] if row["name"] in ch_names else by_key.get(channel_key(row["name"]))
        status, kind = row.get("status", "").lower(), row.get("type")
        if status not in ("", "good", "bad"):
            raise InputError(
                f"{path.name} gives {row['name']} the status {status!r}. Write good, bad or n/a."
            )
        if name is None:
            strangers.append(row["name"])
            continue
        channels[name] = Channel(
            type=_TYPES.get(normalize("NFKC", kind).upper().rstrip("."), "misc") if kind else None,
            bad=status == "bad" if status else None,
            unit=row.get("units"),
            rate=_number(row, "sampling_frequency", path),
            passband=_passband(row),
        )
    if strangers:
        notes.append(f"{path.name} lists channels that the recording lacks: {listing(strangers)}")
    return channels


def _passband(row: dict[str, str]) -> Passband:
    """Words such as DC state no frequency, and some converters swap the two columns."""
    cells = (row.get(name, "").replace(",", ".") for name in ("low_cutoff", "high_cutoff"))
    low, high = (float(cell) if NUMBER.fullmatch(cell) else None for cell in cells)
    return (high, low) if low and high is not None and high < low else (low, high)


def read_electrodes(path: Path, system: str) -> dict[str, np.ndarray]:
    """Positions by channel key, in the file's own unit. The axes are MNE's if `system` is known."""
    rotation = TO_HEAD_AXES.get(system, np.eye(3))
    positions = {}
    for row in _rows(path, ["name", "x", "y"]):
        place = [_number(row, axis, path) for axis in "xyz"]
        if None not in place and any(place):
            positions[channel_key(row["name"])] = rotation @ np.array(place)
    return positions


def mark_events(raw: mne.io.BaseRaw, path: Path) -> None:
    """Add the pauses and bad stretches of events.tsv to those in the recording itself."""
    for row in _rows(path, ["onset"]):
        # Only the marks are read, so that a flaw among mere events fails nobody.
        for text in filter(marks.in_mne_words, (row.get("trial_type", ""), row.get("value", ""))):
            start, seconds = (_number(row, column, path) or 0 for column in ("onset", "duration"))
            marks.add_mark(raw, start, seconds, text)


def _rows(path: Path, needed: list[str]) -> list[dict[str, str]]:
    """Each row's cells by lower-case header, without those that are n/a."""
    lines = list(read_sheets(path)[0].rows.values())
    for number, line in enumerate(lines):
        header = [cell.lower().replace(" ", "_") for cell in line]
        if set(needed) <= set(header):
            rows = [
                {key: cell for key, cell in zip(header, cells) if cell.lower() not in _UNSET}
                for cells in lines[number + 1 :]
                if cells != line
            ]
            return [row for row in rows if needed[0] in row]
    if lines:
        raise InputError(f"{path.name} needs a header with {listing(needed)}. Add it.")
    return []


def _number(row: dict[str, str], column: str, path: Path) -> float | None:
    if column not in row:
        return None
    try:
        return float(row[column].replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(
            f"{path.name} gives {row.get('name', 'an event')} the {column} {row[column]!r}. "
            "Write a number or n/a."
        ) from None
