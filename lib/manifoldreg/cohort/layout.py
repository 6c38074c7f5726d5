"""Which sensors and channels a cohort is made of, by a vote among its recordings."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from statistics import mode, multimode

import mne
import numpy as np

from manifoldreg.cleaning import maxwell
from manifoldreg.cleaning.helmet import aligned
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort.provenance import Sensors
from manifoldreg.errors import InputError, listing, one_line
from manifoldreg.recordings.channels import channel_key, channels_by_key, choose_sensor, tidy_name
from manifoldreg.recordings.discovery import Recording
from manifoldreg.recordings.positions import cap_name, is_placed
from manifoldreg.recordings.reading import open_object, read_header

_VOTERS = 41  # at most this many headers are read, as reading all would be slow


@dataclass(frozen=True)
class _Vote:
    """What the header of one subject's first recording says."""

    sensor: str
    names: dict[str, str]  # of that sensor type's channels, by `channel_key`
    info: mne.Info


def vote_on_layout(
    recordings: dict[str, Recording], recipe: Preprocessing, channels: list[str]
) -> Sensors:
    """The sensor type that most subjects have, and its channels that more than half have.

    `channels` is the user's own choice, or empty.
    """
    for first, second in combinations(dict.fromkeys(channels), 2):
        if channel_key(first) == channel_key(second):
            raise InputError(f"channels names {first} and {second}, which are one place. Keep one.")
    votes: list[_Vote] = []
    causes = []
    step = 1 + len(recordings) // _VOTERS
    spread = list(recordings)[::step]
    for subject in dict.fromkeys([*spread, *recordings]):
        if votes and subject not in spread:  # the rest are asked only while none can be read
            break
        try:
            votes.append(_read_vote(recordings[subject], recipe.sensor, channels))
        except Exception as error:  # one file's fault must not stop the rest
            causes.append(f"{subject}: {one_line(error)}")
    if not votes:
        raise InputError(f"No subject could be processed. {causes[0]}")

    sensor = mode(vote.sensor for vote in votes)
    votes = [vote for vote in votes if vote.sensor == sensor]
    cap = mode(cap_name(vote.names) for vote in votes)
    # On another numbered cap, the same names are other places.
    voters = [vote.names for vote in votes if cap is None or cap_name(vote.names) in (cap, None)]
    # SSS and CTF's compensation concern only MEG, even in a file that has EEG too.
    meg = [vote.info for vote in votes if sensor != "eeg"]
    lacks_sss = any(maxwell.is_neuromag(info) and not maxwell.is_filtered(info) for info in meg)
    commonest_grades = multimode(info.compensation_grade for info in meg)
    ch_names = _common_channels(voters, channels)
    return Sensors(
        sensor,
        ch_names,
        simulated=all(vote.info["description"] == "Simulated" for vote in votes),
        needs_maxwell=lacks_sss and recipe.for_sensor(sensor).maxwell,
        grade=max(commonest_grades, key=lambda grade: grade or 0, default=None),
        cap=cap,
        places=_places(meg, ch_names) or None,
    )


def _places(infos: list[mne.Info], ch_names: list[str]) -> dict[str, list[float]]:
    """Where the MEG sensors lie, by the header that places most of them and then by the others."""
    keys = set(map(channel_key, ch_names))
    of_headers = [
        {
            channel_key(channel["ch_name"]): channel["loc"].round(6).tolist()
            for channel in info["chs"]
            if channel_key(channel["ch_name"]) in keys and np.isfinite(channel["loc"]).all()
            if is_placed(channel)
        }
        for info in infos
    ]
    places: dict[str, list[float]] = {}
    for of_header in sorted(of_headers, key=len, reverse=True):
        places = aligned(of_header, places) | places if places else of_header
        if len(places) == len(keys):
            break
    return places


def _read_vote(recording: Recording, sensor: str, channels: list[str]) -> _Vote:
    with mne.use_log_level("error"):
        if recording.signal is None:
            raw = read_header(recording.path, channels)
        else:
            raw = open_object(recording.signal, recording.path, channels).raw
    sensor = choose_sensor(raw, sensor)
    return _Vote(sensor, channels_by_key(raw, sensor), raw.info)


def _common_channels(voters: list[dict[str, str]], channels: list[str]) -> list[str]:
    """The chosen `channels`, or those that most subjects have, in their most common spelling."""
    spellings = defaultdict(list)
    for names in voters:
        for key, name in names.items():
            spellings[key].append(tidy_name(name))
    if unknown := [name for name in channels if channel_key(name) not in spellings]:
        raise InputError(f"channels names {listing(unknown)}, which no recording has. Check it.")
    common = [key for key in spellings if len(spellings[key]) > len(voters) / 2]
    # A first subject who lacks a channel must not send it to the end, and make everyone stale.
    complete = next((names for names in voters if names.keys() >= set(common)), spellings)
    common.sort(key=list(complete).index)
    keys = dict.fromkeys(map(channel_key, channels)) or common
    if len(keys) < 2:
        raise InputError("The recordings share fewer than 2 channel names. Name them alike.")
    return [mode(spellings[key]) for key in keys]
