"""Find each subject's recordings in a BIDS tree, a Cam-CAN download, or by a pattern."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import mne

from manifoldreg.errors import InputError
from manifoldreg.findings import Finding
from manifoldreg.recordings import bids, companions, formats, layouts
from manifoldreg.recordings.parts import distinct_runs, whole_recordings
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
        return 8 * epochs * len(self.signal.ch_names) * len(self.signal.times)  # as float64

    def signal_stamp(self) -> str | None:
        """For a recording in memory, the stamp of its samples, header and annotations."""
        if self.signal is None:
            return None
        signal = self.signal.copy()  # reading Epochs drops their bad ones
        header = {key: value for key, value in signal.info.items() if key not in _NOT_READ}
        first_sample = getattr(signal, "first_samp", 0)  # which annotations count from
        marks = list(signal.annotations or [])
        return stamp_of([signal.get_data(verbose="error"), header, first_sample, marks])


_Found = Iterable[tuple[str, Recording]]  # each with its subject, as its path spells them


@dataclass
class Dataset:
    """A folder of recordings, and those of them that were selected for each subject."""

    root: Path
    recordings: dict[str, list[Recording]]
    findings: list[Finding]
    files: list[Path]  # everything in the folder, sorted
    selection: dict[str, str | None]  # the task, acquisition, session and pattern

    @property
    def name(self) -> str | None:
        """What captions call the data: the folder that was searched, if there was one."""
        folder = self.root.parent if self.root.name == "derivatives" else self.root
        return folder.name if self.selection else None  # listed recordings have no selection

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
        """By `subject_key`, for those who have one."""
        by_subject = {}
        for path in self.files:
            if camcan := re.fullmatch(r"emptyroom_(.+)\.fif", path.name):
                by_subject[subject_key(camcan[1])] = path
        entries = _entries(self.root, self.files)
        rooms = [entry for entry in entries if entry.is_empty_room and not entry.is_log]
        for row, (first, *_) in self.recordings.items():
            room = by_subject.get(subject_key(subject_of(row)))
            if first.signal is None and (entry := layouts.entry(first.path, self.root)):
                room = companions.empty_room(entry, rooms) or room
            if room:
                by_subject[subject_key(row)] = room
        return by_subject

    def sessions_tables(self) -> dict[str, Path]:
        """The sessions.tsv of each subject who has one, and whose recordings name a session."""
        tables = {}
        for row, (first, *_) in self.recordings.items():
            subject = subject_of(row)
            path = bids.dataset_root(first.path) / subject / f"{subject}_sessions.tsv"
            if bids.session_of(first.path) and path.is_file():
                tables[subject] = path
        return tables

    def by_session(self) -> "Dataset":
        """The same recordings, with each session as a subject of its own."""
        visits = defaultdict(list)
        for subject, recordings in self.recordings.items():
            for recording in recordings:
                visits[_visit_name(subject, recording.path)].append(recording)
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
    acquisition: str | None = None,
    session: str | None = None,
    sensor: str = "auto",
) -> Dataset:
    """Select each subject's recordings. The parameters are those of `build_cohort`."""
    if not root.is_dir():
        raise InputError(f"There is no folder {root}. Set recordings to the folder that has them.")
    root = Path(os.path.abspath(root))  # noqa: PTH100 (workers may run elsewhere; links must stay)
    files = _walk(root)
    findings: list[Finding] = []
    if pattern is None:
        entries = _entries(root, files)
        usable = [entry for entry in entries if not entry.is_empty_room and not entry.is_log]
        if not usable:
            raise InputError(
                f"{root} holds no BIDS or Cam-CAN recordings. {_suggestion(root, files)}"
            )
        chosen, findings = layouts.choose(usable, root, task, acquisition, session, sensor)
        pairs = _with_logs(chosen, entries)
    elif task or session or acquisition not in (None, layouts.ALL_ACQUISITIONS):
        raise InputError(
            "task, acquisition and session apply to BIDS. With a pattern, write them into it."
        )
    else:
        pairs = _by_pattern(root, files, pattern)

    # Files may spell one subject in several ways. The first spelling names them.
    spellings: dict[str, str] = {}
    recordings = defaultdict(list)
    for subject, recording in pairs:
        recordings[spellings.setdefault(subject_key(subject), subject)].append(recording)
    runs = {subject: each_once(recordings[subject]) for subject in sorted(recordings)}
    selection = {"task": task, "acquisition": acquisition, "session": session, "pattern": pattern}
    return Dataset(root, runs, findings, files, selection)


def row_name(path: Path, pattern: str | None, by_session: bool) -> str:
    """What a search of its folder would call this recording's row, or else the file's name."""
    text = unicodedata.normalize("NFC", path.as_posix())
    if pattern and (match := _pattern_regex(pattern, at_any_depth=True).fullmatch(text)):
        subject = match["subject"].strip()
    elif entry := layouts.entry(path, bids.named_part(path).parent):
        subject = entry.subject
    else:
        return path.stem
    return _visit_name(subject, path) if by_session else subject


def _visit_name(subject: str, path: Path) -> str:
    """The subject's name, with the session if the recording's name has one."""
    session = bids.session_of(path)
    return session_name(subject_of(subject), session) if session else subject


def _with_logs(chosen: list[layouts.Entry], entries: list[layouts.Entry]) -> _Found:
    """The `chosen` recordings, each with its MaxFilter log if `entries` hold one."""
    by_subject = layouts.by_subject(entries)
    for entry in chosen:
        log = layouts.find_log(entry, by_subject[subject_key(entry.subject)])
        yield entry.subject, Recording(entry.path, log)


def _entries(root: Path, files: list[Path]) -> list[layouts.Entry]:
    """The recordings and logs among `files` whose names follow a known layout."""
    present = set(files)
    wanted = (
        path for path in files if path.suffix == ".log" or formats.is_recording(path, present)
    )
    entries = {path: entry for path in wanted if (entry := layouts.entry(path, root))}
    return [entries[path] for path in whole_recordings(list(entries))]


def each_once(recordings: list[Recording]) -> list[Recording]:
    """One subject's `recordings`, without those that would read the same samples again."""
    files = {run.path: run for run in recordings if run.signal is None}
    kept = [files[path] for path in distinct_runs(list(files))]
    return [run for run in recordings if run.signal is not None] + kept


def _walk(root: Path) -> list[Path]:
    """Visible files, counting CTF and EGI folders as files."""

    def refuse(error: OSError) -> None:
        if not str(error.filename).endswith("lost+found"):  # which only the administrator may list
            raise InputError(f"{error.filename} cannot be listed ({error.strerror}). Allow it.")

    files = []
    visited = set()  # a link may lead in a circle, or to a folder that was already listed
    for parent, folders, names in os.walk(root, onerror=refuse, followlinks=True):
        real = os.path.realpath(parent)
        if real in visited:
            folders.clear()
            continue
        visited.add(real)
        bundles = [name for name in folders if name.lower().endswith(formats.FOLDERS)]
        # Hidden names are git-annex's store, or the "._" copies that macOS leaves.
        files += [Path(parent, name) for name in names + bundles if not name.startswith(".")]
        folders[:] = sorted(
            name for name in folders if name not in bundles and not name.startswith(".")
        )
    return sorted(files)


def _relative(path: Path, root: Path) -> str:
    # macOS stores an accent apart from its letter, and a user types the two as one.
    return unicodedata.normalize("NFC", path.relative_to(root).as_posix())


def _by_pattern(root: Path, files: list[Path], pattern: str) -> _Found:
    """The files whose paths match the user's `pattern`."""
    # Next to a *, nothing would say where the subject's name ends.
    if "{subject}" not in pattern or re.search(r"\{subject\}\*|\*\{subject\}", pattern):
        raise InputError(
            f"The pattern {pattern!r} must hold {{subject}}, and no * may touch it. "
            'Examples: "{subject}.edf", "{subject}/rest_*.vhdr", "**/{subject}_raw.fif".'
        )
    regex = _pattern_regex(pattern)
    present = set(files)
    pairs = []
    for path in files:
        if pattern.endswith("*") and not formats.is_recording(path, present):
            continue  # or it would match sidecars too
        if match := regex.fullmatch(_relative(path, root)):
            logs = [path.with_suffix(".log"), path.with_name(f"mf2pt2_{path.stem}.log")]
            log = next((log for log in logs if log in present), None)
            pairs.append((match["subject"].strip(), Recording(path, log)))
    if not pairs:
        raise InputError(f"Nothing in {root} matches {pattern!r}. {_suggestion(root, files)}")
    whole = set(whole_recordings([recording.path for _, recording in pairs]))
    return [(subject, recording) for subject, recording in pairs if recording.path in whole]


def _pattern_regex(pattern: str, at_any_depth: bool = False) -> re.Pattern[str]:
    """The user's `pattern` as a regular expression with the group "subject"."""
    text = unicodedata.normalize("NFC", pattern).replace("\\", "/").removeprefix("./")
    if at_any_depth:
        text = f"**/{text}"
    wildcards = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", "{subject}": "(?P=subject)"}
    parts = re.split(r"(\*\*/|\*|\?|\{subject\})", text)
    regex = "".join(wildcards.get(part, re.escape(part)) for part in parts)
    # The first {subject} captures the name, and any later one must repeat it.
    return re.compile(regex.replace("(?P=subject)", "(?P<subject>[^/]+?)", 1), re.IGNORECASE)


def _suggestion(root: Path, files: list[Path]) -> str:
    """The remedy for a folder in which nothing was matched: a pattern that fits its files."""
    present = set(files)
    for path in files:
        # A cross-talk file is FIF too.
        if formats.is_recording(path, present) and not companions.CROSS_TALK.fullmatch(path.name):
            example = _example_pattern(path, root, files)
            return f'For files like {_relative(path, root)}, set pattern to "{example}".'
    return "The folder holds no file with the extension of a recording: check the path."


def _example_pattern(path: Path, root: Path, files: list[Path]) -> str:
    """Where recordings share one name, it must be their folders that tell subjects apart."""
    depth = len(path.relative_to(root).parts) - 1
    namesakes = sum(file.name == path.name for file in files)
    if depth and (bids.is_bti(path) or namesakes > 1):
        return "{subject}/" + "*/" * (depth - 1) + path.name
    return "*/" * depth + "{subject}" + path.suffix
