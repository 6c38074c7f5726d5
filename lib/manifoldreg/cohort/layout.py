"""Which sensors and channels a cohort is made of, by a vote among its recordings."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import mne

from manifoldreg.cleaning import maxwell
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.errors import InputError, listing, one_line
from manifoldreg.recordings.channels import channel_key, channels_by_key, choose_sensor, tidy_name
from manifoldreg.recordings.discovery import Recording
from manifoldreg.recordings.positions import cap_name
from manifoldreg.recordings.reading import open_object, read_header

_VOTERS = 41  # spread over the cohort


@dataclass(frozen=True)
class Layout:
    """The sensor type and the channels that every subject of a cohort is brought to."""

    sensor: str
    ch_names: list[str]
    simulated: bool
    needs_maxwell: bool
    grade: int | None = None  # of CTF's compensation
    cap: str | None = None  # if its electrodes are numbered, as EGI's and BioSemi's are


def vote_on_layout(
    recordings: dict[str, Recording], recipe: Recipe, channels: list[str] | None
) -> Layout:
    """The sensor type that most subjects have, and its channels that more than half have."""
    for first, second in combinations(dict.fromkeys(channels or []), 2):
        if channel_key(first) == channel_key(second):
            raise InputError(f"channels names {first} and {second}, which are one place. Keep one.")
    votes: list[tuple[str, dict[str, str], mne.Info]] = []
    causes = []
    subjects = list(recordings)
    spread = subjects[:: 1 + len(subjects) // _VOTERS]
    for subject in dict.fromkeys(spread + subjects):
        if votes and subject not in spread:  # the rest are asked only while none can be read
            break
        try:
            with mne.use_log_level("error"):
                raw = _header(recordings[subject], channels or [])
            sensor = choose_sensor(raw, recipe.sensor)
            votes.append((sensor, channels_by_key(raw, sensor), raw.info))
        except Exception as error:  # one file's fault must not stop the rest
            causes.append(f"{subject}: {one_line(error)}")
    if not votes:
        raise InputError(f"No subject could be processed. {causes[0]}")
    sensor = Counter(kind for kind, _, _ in votes).most_common(1)[0][0]
    infos = [info for kind, _, info in votes if kind == sensor]
    unfiltered = any(maxwell.is_neuromag(info) and not maxwell.is_filtered(info) for info in infos)
    grades = Counter(info.compensation_grade for info in infos if sensor != "eeg")
    voters = [(names, cap_name(names)) for kind, names, _ in votes if kind == sensor]
    cap = Counter(cap for _, cap in voters).most_common(1)[0][0]
    return Layout(
        sensor,
        _common_channels(
            [names for names, voter_cap in voters if not (voter_cap and cap) or voter_cap == cap],
            channels,
        ),
        simulated=all(info["description"] == "Simulated" for info in infos),
        needs_maxwell=unfiltered and recipe.for_sensor(sensor).maxwell and sensor != "eeg",
        grade=max(grades, key=lambda grade: (grades[grade], grade or 0), default=None),
        cap=cap,
    )


def _header(recording: Recording, channels: list[str]) -> mne.io.BaseRaw:
    if recording.signal is None:
        return read_header(recording.path, channels)
    return open_object(recording.signal, recording.path, channels).raw


def _common_channels(voters: list[dict[str, str]], channels: list[str] | None) -> list[str]:
    """The chosen `channels`, or those that most subjects have, in their most common spelling."""
    spellings: dict[str, Counter[str]] = {}
    for key, name in (pair for names in voters for pair in names.items()):
        spellings.setdefault(key, Counter())[tidy_name(name)] += 1
    if unknown := [name for name in channels or [] if channel_key(name) not in spellings]:
        raise InputError(f"channels names {listing(unknown)}, which no recording has. Check it.")
    common = [key for key, counts in spellings.items() if counts.total() > len(voters) / 2]
    keys = dict.fromkeys(map(channel_key, channels)) if channels else common
    if len(keys) < 2:
        raise InputError("The recordings share fewer than 2 channel names. Name them alike.")
    return [spellings[key].most_common(1)[0][0] for key in keys]
