"""Recognise the files of a BIDS tree or a Cam-CAN download, and choose among them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import bids
from manifoldreg.tables.identifiers import subject_key

# Beyond the standard: MaxFilter's prefix, MNE's suffixes, and none at all, as in Cam-CAN.
_BIDS = re.compile(
    r"(?P<filtered>mf2pt2_)?(?P<subject>sub-[^_]+)(?P<entities>(?:_[a-z]+-[^_]+?)*)"
    r"(?:_(?P<suffix>meg|eeg|megtransdef|raw|epo))?(?P<extension>\.fif\.gz|\.\w+)?",
    re.IGNORECASE,
)
_RELEASE_004 = re.compile(
    r"(?:^|/)(?P<subject>CC\d+)/(?P<task>\w+)/(?P<filtered>(?:transdef_)?mf2pt2_)?(?P=task)_raw"
    r"\.(?:fif|log)$"
)
ALL_ACQUISITIONS = "all"
_PROCESSING = ("proc", "rec", "desc")


@dataclass(frozen=True)
class Entry:
    """What a file's path says about it, in the layout of BIDS or Cam-CAN."""

    path: Path
    subject: str
    entities: dict[str, str]  # without sub, split and the processing
    modality: str | None
    derived: bool  # it lies under derivatives, or MaxFilter wrote it
    steps: int  # how far it is from the raw file, so that the closest can be preferred
    version: str  # files that differ in this are the same signal, processed or saved otherwise

    @property
    def is_empty_room(self) -> bool:
        return self.subject.lower() == "sub-emptyroom" or self.entities.get("task") == "noise"

    @property
    def is_camcan(self) -> bool:
        return bool(re.fullmatch(r"cc\d+", subject_key(self.subject)))


def entry(path: Path, root: Path) -> Entry | None:
    """What the name of a recording or of a MaxFilter log says, if it follows a known layout."""
    *folders, name = bids.named_part(path).relative_to(root.parent).parts
    folders = folders[1:]
    if match := _BIDS.fullmatch(name):
        entities, suffix = bids.entities(f"{match['entities']}"), (match["suffix"] or "").lower()
        if not suffix and "task" not in entities:
            return None
        modality = suffix[:3] if suffix[:3] in ("meg", "eeg") else path.parent.name
    elif match := _RELEASE_004.search(path.as_posix()):
        entities, suffix, modality = {"task": match["task"]}, "meg", "meg"
    else:
        return None
    if entities.get("acq") in ("crosstalk", "calibration") or "sourcedata" in folders:
        return None
    entities.pop("split", None)
    labels = [f"{key}-{entities.pop(key)}" for key in _PROCESSING if key in entities]
    labels += [suffix] if suffix not in ("meg", "eeg", "") else []
    derived = bool(match["filtered"]) or any(part.startswith("derivatives") for part in folders)
    steps = 2 * (derived + bool(labels) + ("transdef" in name)) + (suffix not in ("meg", "eeg"))
    above = folders[: folders.index(match["subject"])] if match["subject"] in folders else folders
    extension = "".join(Path(name).suffixes[-2 if name.endswith(".gz") else -1 :])
    version = "/".join([*above, f"{match['filtered'] or ''}*{'_'.join(labels)}{extension}"])
    meg_or_eeg = modality if modality in ("meg", "eeg") else None
    return Entry(path, match["subject"], entities, meg_or_eeg, derived, steps, version)


def choose(
    entries: list[Entry],
    root: Path,
    selection: dict[str, str | None],
    sensor: str,
    notes: list[str],
) -> list[Entry]:
    """One task, acquisition and modality, and one version of each subject's recordings."""
    everyone = {subject_key(entry.subject): entry.subject for entry in entries}
    task, tasks = selection["task"], sorted({entry.entities.get("task", "") for entry in entries})
    if task is None and len(tasks) > 1:
        if "rest" not in tasks:
            raise InputError(f"{root} holds several tasks: {listing(tasks)}. Set task to one.")
        task = "rest"
        notes.append(f"Of the tasks {listing(tasks)}, rest is used; set task for another.")
    entries = _having(entries, "task", task, root)
    entries = _having(entries, "ses", selection["session"], root)
    if selection["acquisition"] != ALL_ACQUISITIONS:
        entries = _having(entries, "acq", selection["acquisition"], root)
    if {"meg", "eeg"} <= {entry.modality for entry in entries}:
        unused = "meg" if sensor == "eeg" else "eeg"
        entries = [entry for entry in entries if entry.modality != unused]
    # Another pipeline's output would differ from the rest in more than its subject.
    if len({entry.derived for entry in entries if not entry.is_camcan}) > 1:
        entries = [entry for entry in entries if not entry.derived]
        notes.append("Raw files are used. For the derivatives, set recordings to their folder.")

    by_subject = defaultdict(list)
    for entry in entries:
        by_subject[subject_key(entry.subject)].append(entry)
    chosen = [entry for versions in by_subject.values() for entry in _one_version(versions)]
    if selection["acquisition"] is None:
        _check_one_acquisition(chosen)
    if len(chosen) < len(entries):
        used = Counter(version for _, version in {(e.subject, e.version) for e in chosen})
        which = listing(f"{version} for {count}" for version, count in used.most_common())
        notes.append(f"Of several versions of a recording, the least processed is used: {which}.")
    if others := [subject for key, subject in everyone.items() if key not in by_subject]:
        notes.append(
            f"{len(others)} with only other kinds of recording: {listing(others, len(others))}."
        )
    return chosen


def _check_one_acquisition(entries: list[Entry]) -> None:
    """Refuse to pool one session's acquisitions unasked: they may be eyes open and closed."""
    labels = defaultdict(set)
    for entry in entries:
        labels[entry.subject, entry.entities.get("ses")].add(entry.entities.get("acq", "no label"))
    for (subject, _), acquisitions in labels.items():
        if len(acquisitions) > 1:
            raise InputError(
                f"{subject} has several acquisitions: {listing(sorted(acquisitions))}. Set "
                f"acquisition to one, or to {ALL_ACQUISITIONS} to pool them."
            )


def _one_version(entries: list[Entry]) -> list[Entry]:
    """The least processed version of one subject's recordings."""
    fewest = min(entry.steps for entry in entries)
    versions = sorted({entry.version for entry in entries if entry.steps == fewest})
    if len(versions) > 1 and not entries[0].is_camcan:  # whose releases repeat one another
        raise InputError(
            f"{entries[0].subject} has several versions of a recording: {listing(versions)}. "
            "Set recordings to one of their folders, or give a pattern."
        )
    kept = [entry for entry in entries if entry.version == versions[-1]]
    if entries[0].is_camcan:  # one recording of a task, with or without ses-rest in its name
        return list({entry.entities.get("run"): entry for entry in kept}.values())
    return kept


def _having(entries: list[Entry], key: str, value: str | None, root: Path) -> list[Entry]:
    """The entries whose BIDS entity `key` has this `value`; all of them for None."""
    if value is None:
        return entries
    kept = [e for e in entries if e.entities.get(key) == str(value).removeprefix(f"{key}-")]
    if not kept:
        present = sorted({entry.entities.get(key, "none") for entry in entries})
        raise InputError(f"{root} has no {key}-{value}. Choose from: {listing(present)}.")
    return kept


def find_log(recording: Entry, own_files: list[Entry]) -> Path | None:
    """The MaxFilter log with the recording's entities, among all of that subject's files."""
    task = recording.entities.get("task")
    of_task = [entry for entry in own_files if entry.entities.get("task") == task]
    # With a single session, it is no matter whether a name mentions it.
    one_session = len({e.entities["ses"] for e in of_task if "ses" in e.entities}) <= 1

    def identity(entry: Entry) -> dict[str, str]:
        return {k: v for k, v in entry.entities.items() if k != "ses" or not one_session}

    logs = [e for e in of_task if e.path.suffix == ".log" and identity(e) == identity(recording)]
    # The pass that moves the head starts from filtered data, so it lists no bad channels.
    return next((log.path for log in logs if "transdef" not in log.path.name), None)
