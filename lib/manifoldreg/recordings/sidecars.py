"""Read the tables that BIDS keeps beside a recording."""

from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import mne
import numpy as np

from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import marks, quantities
from manifoldreg.recordings.channels import channel_key
from manifoldreg.recordings.formats.file import Passband
from manifoldreg.tables.sheets import read_sheets

_TYPES = {"EEG": "eeg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "ECG": "ecg", "TRIG": "stim"}
_Row = dict[str, str]  # the cells that are set, by lower-case header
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
    """What channels.tsv says of one channel; empty or None where it is silent."""

    type: str | None  # as MNE calls it
    status: str  # "good" or "bad"
    unit: str
    rate: float | None  # in Hz
    passband: Passband


def renamed_channels(path: Path, ch_names: list[str]) -> dict[str, str]:
    """New names, if channels.tsv lists the recording's channels in order under other ones."""
    listed = [row["name"] for row in _rows(path, ["name"])]
    if not len(set(listed)) == len(listed) == len(ch_names):
        return {}
    new_names = dict(zip(ch_names, listed))
    keys = set(map(channel_key, ch_names))
    shared = [old for old, new in new_names.items() if channel_key(new) in keys]
    # If a name that both have stands elsewhere in the list, the two orders differ.
    in_place = all(channel_key(old) == channel_key(new_names[old]) for old in shared)
    return new_names if in_place and len(shared) < len(listed) / 2 else {}


def read_channels(path: Path, ch_names: list[str]) -> tuple[dict[str, Channel], list[str]]:
    """The rows of channels.tsv by the recording's own names for them, and the names it lacks."""
    by_key = {channel_key(name): name for name in ch_names}
    channels = {}
    strangers = []
    for row in _rows(path, ["name"]):
        listed = row["name"]
        status = row.get("status", "").lower()
        if status not in ("", "good", "bad"):
            raise InputError(
                f"{path.name} gives {listed} the status {status!r}. Write good, bad or n/a."
            )
        name = listed if listed in ch_names else by_key.get(channel_key(listed))
        if name is None:
            strangers.append(listed)
            continue
        # A type that was typed by hand may have full-width letters, or a full stop.
        kind = normalize("NFKC", row.get("type", "")).upper()
        channels[name] = Channel(
            type=_TYPES.get(kind.rstrip("."), "misc") if kind else None,
            status=status,
            unit=row.get("units", ""),
            rate=_rate(row, path),
            passband=_passband(row),
        )
    return channels, strangers


def _rate(row: _Row, path: Path) -> float | None:
    stated = row.get("sampling_frequency")
    rate = quantities.hertz(stated)
    if stated and rate is None:
        raise InputError(
            f"{path.name} gives {row['name']} the sampling_frequency {stated!r}. "
            "Write a number or n/a."
        )
    return rate


def _passband(row: _Row) -> Passband:
    """Words such as DC state no frequency."""
    low = quantities.high_pass(row.get("low_cutoff"))
    high = quantities.hertz(row.get("high_cutoff"))
    if low and high is not None and high < low:  # some converters swap the two columns
        return high, low
    return low, high


def read_electrodes(path: Path, system: str) -> dict[str, np.ndarray]:
    """Positions by channel key, in the file's own unit. The axes are MNE's if `system` is known."""
    rotation = TO_HEAD_AXES.get(system, np.eye(3))
    positions = {}
    for row in _rows(path, ["name", "x", "y"]):
        place = [_number(row, axis, path) for axis in "xyz"]
        if None not in place and any(place):  # zeros stand for a position that is not known
            positions[channel_key(row["name"])] = rotation @ np.array(place)
    return positions


def mark_events(raw: mne.io.BaseRaw, path: Path) -> None:
    """Add the pauses and bad stretches of events.tsv to those in the recording itself."""
    for row in _rows(path, ["onset"]):
        # Only the marks are read, so that a flaw among mere events fails nobody.
        for text in filter(marks.kept_as, (row.get("trial_type", ""), row.get("value", ""))):
            start = _number(row, "onset", path) or 0
            seconds = _number(row, "duration", path) or 0
            marks.add_mark(raw, start, seconds, text)


def _rows(path: Path, needed: list[str]) -> list[_Row]:
    """Each row's cells by lower-case header, without those that are n/a."""
    lines = list(read_sheets(path)[0].rows.values())
    for number, line in enumerate(lines):  # a title may stand above the header
        header = [cell.lower().replace(" ", "_") for cell in line]
        if set(needed) <= set(header):
            rows = [
                {key: cell for key, cell in zip(header, cells) if cell.lower() not in _UNSET}
                for cells in lines[number + 1 :]
                if cells != line  # joined files repeat their header
            ]
            return [row for row in rows if needed[0] in row]
    if lines:
        raise InputError(f"{path.name} needs a header with {listing(needed)}. Add it.")
    return []


def _number(row: _Row, column: str, path: Path) -> float | None:
    if column not in row:
        return None
    try:
        # Spreadsheets write decimal commas, and typeset text has a minus sign of its own.
        return float(row[column].replace(",", ".").replace("−", "-"))
    except ValueError:
        raise InputError(
            f"{path.name} gives {row.get('name', 'an event')} the {column} {row[column]!r}. "
            "Write a number or n/a."
        ) from None
