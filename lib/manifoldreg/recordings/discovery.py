"""Find each subject's recordings in a BIDS tree, a Cam-CAN download, or by a pattern."""

import os
import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import mne

from manifoldreg.errors import InputError
from manifoldreg.recordings import bids, companions, formats, layouts
from manifoldreg.stamps import stamp_of
from manifoldreg.tables.identifiers import session_name, subject_key, subject_of

# MNE makes up the first two anew when it reads some formats, and the last may hold any object.
_NOT_READ = ("file_id", "meas_id", "temp")


@dataclass(frozen=True)
class Recording:
    """One run of a subject, not yet opened, with the files that Maxwell filtering needs."""

    path: Path
    log: Path | None = None  # MaxFilter's, which lists the bad channels
    # The machine's files for this recording. None leaves the choice to the recipe.
    calibration: Path | None = None
    cross_talk: Path | None = None
    # A recording in memory. Then `path` is only its name.
    signal: mne.io.BaseRaw | mne.BaseEpochs | None = None

    def signal_bytes(self) -> int:
        """The size of a recording in memory, once it is loaded; 0 for a file."""
        if self.signal is None:
            return 0
        epochs = len(self.signal.events) if isinstance(self.signal, mne.BaseEpochs) else 1
        return 8 * epochs * len(self.signal.ch_names) * len(self.signal.times)

    def signal_stamp(self) -> str | None:
        """For a recording in memory, the stamp of its samples, header and annotations."""
        if self.signal is None:
            return None
        signal = self.signal.copy()  # reading Epochs drops their bad ones
        header = {key: value for key, value in signal.info.items() if key not in _NOT_READ}
        first_sample = getattr(signal, "first_samp", 0)  # which annotations count from
        marks = list(signal.annotations or [])
        return stamp_of([signal.get_data(verbose="error"), header, first_sample, marks])


@dataclass
class Dataset:
    """A folder of recordings, and those of them that were selected for each subject."""

    root: Path
    recordings: dict[str, list[Recording]]
    notes: list[str]
    files: list[Path]  # everything in the folder, sorted
    selection: dict[str, str | None]  # the task, acquisition, session and pattern

    @property
    def name(self) -> str | None:
        """What captions call the data: the folder that was searched, if there was one."""
        folder = self.root.parent if self.root.name == "derivatives" else self.root
        return folder.name if self.selection else None

    @cached_property
    def calibrations(self) -> list[Path]:
        return [path for path in self.files if companions.CALIBRATION.fullmatch(path.name)]

    @cached_property
    def cross_talks(self) -> list[Path]:
        return [path for path in self.files if companions.CROSS_TALK.fullmatch(path.name)]

    @cached_property
    def table(self) -> Path | None:
        """The participants table that the dataset brings along."""
        first = next(iter(self.recordings.values()))[0]
        return companions.participants_table(self.root, first.path)

    @cached_property
    def empty_rooms(self) -> dict[str, Path]:
        """By subject_key."""
        camcan = {p: re.fullmatch(r"emptyroom_(.+)\.fif", p.name) for p in self.files}
        by_subject = {subject_key(match[1]): path for path, match in camcan.items() if match}
        rooms = [entry for entry in _entries(self.root, self.files) if entry.is_empty_room]
        rooms = [room for room in rooms if room.path.suffix != ".log"]
        for subject, recordings in self.recordings.items():
            is_file = recordings[0].signal is None
            entry = layouts.entry(recordings[0].path, self.root) if is_file else None
            room = companions.empty_room(entry, rooms) if entry else None
            if room := room or by_subject.get(subject_key(subject_of(subject))):
                by_subject[subject_key(subject)] = room
        return by_subject

    def sessions_tables(self) -> dict[str, Path]:
        """The sessions.tsv of each subject who has one, and whose recordings name a session."""
        tables = {}
        for row, recordings in self.recordings.items():
            subject = subject_of(row)
            first = recordings[0].path
            path = bids.dataset_root(first) / subject / f"{subject}_sessions.tsv"
            if bids.session_of(first) and path.is_file():
                tables[subject] = path
        return tables

    def by_session(self) -> "Dataset":
        """The same recordings, with each session as a subject of its own."""
        visits = defaultdict(list)
        for subject, recordings in self.recordings.items():
            for recording in recordings:
                session = bids.session_of(recording.path)
                name = session_name(subject_of(subject), session) if session else subject
                visits[name].append(recording)
        if all(name == subject_of(name) for name in visits):
            raise InputError(
                "sessions is separate, but no file's name has a session, like _ses-2. Leave it out."
            )
        return replace(self, recordings=dict(sorted(visits.items())))

    def companions(self, recording: Recording) -> list[Path]:
        """Every file whose change would change what is read from `recording`."""
        if recording.signal is not None:
            return []
        files = companions.parts_and_sidecars(recording.path, self.files)
        return [*files, recording.log] if recording.log else files


def find_recordings(
    root: Path,
    pattern: str | None = None,
    *,
    task: str | None = None,
    acquisition: str | None = layouts.ALL_ACQUISITIONS,
    session: str | None = None,
    sensor: str = "auto",
) -> Dataset:
    """Select each subject's recordings. The parameters are those of `build_cohort`."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Set recordings to the folder that has them.")
    root = Path(os.path.abspath(root))  # noqa: PTH100 (workers may run elsewhere; links must stay)
    files, notes = _walk(root), list[str]()
    selection = {"task": task, "acquisition": acquisition, "session": session, "pattern": pattern}
    if pattern is None:
        pairs = _by_layout(root, files, selection, sensor, notes)
    elif task or session or acquisition not in (None, layouts.ALL_ACQUISITIONS):
        raise InputError(
            "task, acquisition and session apply to BIDS. With a pattern, write them into it."
        )
    else:
        pairs = _by_pattern(root, _first_parts(files), pattern)
    recordings, spellings = defaultdict(list), dict[str, str]()
    for subject, recording in pairs:
        recordings[spellings.setdefault(subject_key(subject), subject)].append(recording)
    return Dataset(root, dict(sorted(recordings.items())), notes, files, selection)


def row_name(path: Path, pattern: str | None, by_session: bool) -> str:
    """What a search of its folder would call this recording's row, or else the file's name."""
    text = unicodedata.normalize("NFC", path.as_posix())
    if pattern and (match := _pattern_regex(pattern, at_any_depth=True).fullmatch(text)):
        subject = match["subject"].strip()
    elif entry := layouts.entry(path, bids.named_part(path).parent):
        subject = entry.subject
    else:
        return path.stem
    session = bids.session_of(path)
    return session_name(subject_of(subject), session) if by_session and session else subject


def _by_layout(
    root: Path,
    files: list[Path],
    selection: dict[str, str | None],
    sensor: str,
    notes: list[str],
) -> list[tuple[str, Recording]]:
    """Pairs of subject and recording, from a folder in the layout of BIDS or Cam-CAN."""
    entries = [entry for entry in _entries(root, files) if not entry.is_empty_room]
    recordings = [entry for entry in entries if entry.path.suffix != ".log"]
    if not recordings:
        raise InputError(f"{root} holds no BIDS or Cam-CAN recordings. {_suggestion(root, files)}")
    by_subject = defaultdict(list)
    for entry in entries:
        by_subject[subject_key(entry.subject)].append(entry)
    return [
        (e.subject, Recording(e.path, layouts.find_log(e, by_subject[subject_key(e.subject)])))
        for e in layouts.choose(recordings, root, selection, sensor, notes)
    ]


def _entries(root: Path, files: list[Path]) -> list[layouts.Entry]:
    present = set(files)
    wanted = (
        p for p in _first_parts(files) if p.suffix == ".log" or formats.is_recording(p, present)
    )
    return [entry for path in wanted if (entry := layouts.entry(path, root))]


def _first_parts(files: list[Path]) -> list[Path]:
    present = set(files)
    return [path for path in files if not _is_later_part(path, present)]


def _walk(root: Path) -> list[Path]:
    """Visible files, counting CTF and EGI folders as files."""

    def refuse(error: OSError) -> None:
        if not str(error.filename).endswith("lost+found"):
            raise InputError(f"{error.filename} cannot be listed ({error.strerror}). Allow it.")

    files, visited = [], set()
    for parent, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        bundles = [name for name in folders if name.lower().endswith(formats.FOLDERS)]
        folders[:] = sorted(n for n in folders if n not in bundles and not n.startswith("."))
        files += [Path(parent, name) for name in names + bundles if not name.startswith(".")]
    return sorted(files)


def _is_later_part(path: Path, present: set[Path]) -> bool:
    """MNE reads the rest of a split FIF file through its first part."""
    if split := re.fullmatch(r"(.+)-\d+\.fif", path.name):
        return path.with_name(f"{split[1]}.fif") in present
    return bool(re.search(r"_split-0*([2-9]|[1-9]\d)", path.name))


def _relative(path: Path, root: Path) -> str:
    return unicodedata.normalize("NFC", path.relative_to(root).as_posix())


def _by_pattern(root: Path, files: list[Path], pattern: str) -> list[tuple[str, Recording]]:
    """Pairs of subject and recording, from the files whose paths match the user's `pattern`."""
    if "{subject}" not in pattern or re.search(r"\{subject\}\*|\*\{subject\}", pattern):
        raise InputError(
            f"The pattern {pattern!r} must hold {{subject}}, and no * may touch it. "
            'Examples: "{subject}.edf", "{subject}/rest_*.vhdr", "**/{subject}_raw.fif".'
        )
    regex = _pattern_regex(pattern)
    pairs, present = [], set(files)
    for path in files:
        if pattern.endswith("*") and not formats.is_recording(path, present):
            continue  # or it would match sidecars too
        if match := regex.fullmatch(_relative(path, root)):
            logs = [path.with_suffix(".log"), path.with_name(f"mf2pt2_{path.stem}.log")]
            log = next((log for log in logs if log in present), None)
            pairs.append((match["subject"].strip(), Recording(path, log)))
    if not pairs:
        raise InputError(f"Nothing in {root} matches {pattern!r}. {_suggestion(root, files)}")
    return pairs


def _pattern_regex(pattern: str, at_any_depth: bool = False) -> re.Pattern[str]:
    """The user's `pattern` as a regular expression with the group "subject"."""
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")
    if at_any_depth:
        text = f"**/{text}"
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", "{subject}": "(?P=subject)"}
    parts = re.split(r"(\*\*/|\*|\?|\{subject\})", text)
    regex = "".join(wildcards.get(part, re.escape(part)) for part in parts)
    return re.compile(regex.replace("(?P=subject)", "(?P<subject>[^/]+?)", 1), re.IGNORECASE)


def _suggestion(root: Path, files: list[Path]) -> str:
    """The remedy for a folder in which nothing was matched: a pattern that fits its files."""
    present = set(files)
    for path in files:
        if formats.is_recording(path, present) and not companions.CROSS_TALK.fullmatch(path.name):
            example = _example_pattern(path, root, files)
            return f'For files like {_relative(path, root)}, set pattern to "{example}".'
    return "The folder holds no file with the extension of a recording: check the path."


def _example_pattern(path: Path, root: Path, files: list[Path]) -> str:
    """Where recordings share one name, it must be their folders that tell subjects apart."""
    depth = len(path.relative_to(root).parts) - 1
    if depth and (bids.is_bti(path) or sum(file.name == path.name for file in files) > 1):
        return "{subject}/" + "*/" * (depth - 1) + path.name
    return "*/" * depth + "{subject}" + path.suffix
