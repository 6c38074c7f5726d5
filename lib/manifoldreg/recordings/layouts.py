"""Recognise the files of a BIDS tree or a Cam-CAN download, and choose among them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from manifoldreg.errors import InputError, listing
from manifoldreg.findings import Finding, warning
from manifoldreg.recordings import bids
from manifoldreg.tables.identifiers import subject_key

# Beyond the standard: MaxFilter's prefix, MNE's suffixes, and none at all, as in Cam-CAN.
_BIDS = re.compile(
    r"(?P<filtered>mf2pt2_|)(?P<subject>sub-[^_]+)(?P<entities>(?:_[a-z]+-[^_]+?)*)"
    r"(?:_(?P<suffix>meg|eeg|megtransdef|raw|epo))?(?:\.fif\.gz|\.\w+)?",
    re.IGNORECASE,
)
# Cam-CAN's fourth release, from before it adopted BIDS: CC110033/rest/rest_raw.fif.
_RELEASE_004 = re.compile(
    r"(?:^|/)(?P<subject>CC\d+)/(?P<task>\w+)/(?P<filtered>(?:transdef_)?mf2pt2_|)(?P=task)_raw"
    r"\.(?:fif|log)$"
)
ALL_ACQUISITIONS = "all"
_PROCESSING = ("proc", "rec", "desc")  # the entities that say what was done to a recording
_MODALITIES = ("meg", "eeg")


@dataclass(frozen=True)
class Entry:
    """What a file's path says about it, in the layout of BIDS or Cam-CAN."""

    path: Path
    subject: str
    entities: dict[str, str]  # without sub, split and the processing
    modality: str  # "meg" or "eeg"; anything else if the path does not say
    derived: bool  # it lies under derivatives, or MaxFilter wrote it
    steps: int  # how far it is from the raw file, so that the closest can be preferred
    version: str  # files that differ in this are the same signal, processed or saved otherwise

    @property
    def task(self) -> str:
        return self.entities.get("task", "")

    @property
    def session(self) -> str | None:
        return self.entities.get("ses")

    @property
    def is_log(self) -> bool:
        return self.path.suffix == ".log"

    @property
    def is_empty_room(self) -> bool:
        return self.subject.lower() == "sub-emptyroom" or self.task == "noise"

    @property
    def is_camcan(self) -> bool:
        return bool(re.fullmatch(r"cc\d+", subject_key(self.subject)))


def entry(path: Path, root: Path) -> Entry | None:
    """What the name of a recording or of a MaxFilter log says, if it follows a known layout."""
    # Counted from above the root, because the root may itself be a BTi recording's folder.
    parts = bids.named_part(path).relative_to(root.parent).parts
    folders = parts[1:-1]
    name = parts[-1]
    if match := _BIDS.fullmatch(name):
        entities = bids.entities(match["entities"])
        suffix = (match["suffix"] or "").lower()
        if not suffix and "task" not in entities:  # too little to be sure that it is BIDS
            return None
    elif match := _RELEASE_004.search(path.as_posix()):
        entities = {"task": match["task"]}
        suffix = "meg"
    else:
        return None
    # BIDS names the machine's files like recordings, and sourcedata repeats the recordings.
    if entities.get("acq") in ("crosstalk", "calibration") or "sourcedata" in folders:
        return None
    modality = suffix[:3] if suffix.startswith(_MODALITIES) else path.parent.name

    entities.pop("split", None)
    processing = [f"{key}-{entities.pop(key)}" for key in _PROCESSING if key in entities]
    is_nonstandard = suffix not in _MODALITIES
    if suffix and is_nonstandard:
        processing.append(suffix)
    derived = bool(match["filtered"]) or any(part.startswith("derivatives") for part in folders)
    # Any step of processing weighs more than a name that departs from the standard.
    steps = 2 * sum([derived, bool(processing), "transdef" in name]) + is_nonstandard

    # It reads like derivatives/clean/*proc-sss.fif, because notes and errors show it.
    above_subject = takewhile(lambda folder: folder != match["subject"], folders)
    extension = ".fif.gz" if name.endswith(".gz") else Path(name).suffix
    file_pattern = f"{match['filtered']}*{'_'.join(processing)}{extension}"
    version = "/".join([*above_subject, file_pattern])
    return Entry(path, match["subject"], entities, modality, derived, steps, version)


def by_subject(entries: list[Entry]) -> dict[str, list[Entry]]:
    """The entries of each subject, by `subject_key`."""
    groups = defaultdict(list)
    for entry in entries:
        groups[subject_key(entry.subject)].append(entry)
    return groups


def choose(
    entries: list[Entry],
    root: Path,
    task: str | None,
    acquisition: str | None,
    session: str | None,
    sensor: str,
) -> tuple[list[Entry], list[Finding]]:
    """One task, acquisition and modality, and one version of each subject's recordings.

    The findings say what was left out.
    """
    findings = []
    everyone = {subject_key(entry.subject): entry.subject for entry in entries}
    tasks = sorted({entry.task for entry in entries})
    if task is None and len(tasks) > 1:
        if "rest" not in tasks:
            raise InputError(f"{root} holds several tasks: {listing(tasks)}. Set task to one.")
        task = "rest"
        findings.append(warning("task_chosen", tasks=tasks))
    entries = _having(entries, "task", task, root)
    entries = _having(entries, "ses", session, root)
    if acquisition != ALL_ACQUISITIONS:
        entries = _having(entries, "acq", acquisition, root)
    if {entry.modality for entry in entries}.issuperset(_MODALITIES):
        unused = "meg" if sensor == "eeg" else "eeg"
        entries = [entry for entry in entries if entry.modality != unused]
    # Another pipeline's output would differ from the rest in more than its subject.
    if len({entry.derived for entry in entries if not entry.is_camcan}) > 1:
        entries = [entry for entry in entries if not entry.derived]
        findings.append(warning("raw_preferred"))

    remaining = by_subject(entries)
    chosen = [entry for own in remaining.values() for entry in _one_version(own)]
    if acquisition is None:
        _check_one_acquisition(chosen)
    if len(chosen) < len(entries):
        versions = {entry.subject: entry.version for entry in chosen}
        counts = dict(Counter(versions.values()).most_common())
        findings.append(warning("version_chosen", versions=counts))
    if others := [subject for key, subject in everyone.items() if key not in remaining]:
        findings.append(warning("other_recordings_only", others))
    return chosen, findings


def _check_one_acquisition(entries: list[Entry]) -> None:
    """Refuse to pool one session's acquisitions unasked: they may be eyes open and closed."""
    labels = defaultdict(set)
    for entry in entries:
        labels[entry.subject, entry.session].add(entry.entities.get("acq", "no label"))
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
    kept = [entry for entry in entries if entry.version == versions[-1]]
    if entries[0].is_camcan:
        # Its releases repeat one another, so the latest is taken. Within one, the same run may
        # be there with and without ses-rest in its name.
        by_run = {
            (entry.entities.get("run"), bids.entities(entry.path.name).get("split")): entry
            for entry in kept
        }
        return list(by_run.values())
    if len(versions) > 1:
        raise InputError(
            f"{entries[0].subject} has several versions of a recording: {listing(versions)}. "
            "Set recordings to one of their folders, or give a pattern."
        )
    return kept


def _having(entries: list[Entry], key: str, value: str | None, root: Path) -> list[Entry]:
    """The entries whose BIDS entity `key` has this `value`; all of them for None."""
    if value is None:
        return entries
    label = str(value).removeprefix(f"{key}-")  # users write 1, "1" or "ses-1"
    kept = [entry for entry in entries if entry.entities.get(key) == label]
    if not kept:
        present = sorted({entry.entities.get(key, "none") for entry in entries})
        raise InputError(f"{root} has no {key}-{value}. Choose from: {listing(present)}.")
    return kept


def find_log(recording: Entry, own_files: list[Entry]) -> Path | None:
    """The MaxFilter log with the recording's entities, among all of that subject's files."""
    of_task = [entry for entry in own_files if entry.task == recording.task]
    # With a single session, it is no matter whether a name mentions it.
    sessions = {entry.session for entry in of_task if entry.session}
    ignored = {} if len(sessions) > 1 else {"ses": ""}
    for entry in of_task:
        # The pass that moves the head starts from filtered data, so it lists no bad channels.
        lists_bads = entry.is_log and "transdef" not in entry.path.name
        if lists_bads and entry.entities | ignored == recording.entities | ignored:
            return entry.path
    return None
