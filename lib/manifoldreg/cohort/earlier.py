"""What becomes of the subjects that a cohort's folder already holds."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from manifoldreg import migrations
from manifoldreg.cohort.folder import Manifest, SubjectFolder
from manifoldreg.errors import InputError, listing
from manifoldreg.recordings import companions
from manifoldreg.recordings.discovery import Dataset, Recording
from manifoldreg.stamps import file_pieces
from manifoldreg.tables.identifiers import subject_key


@dataclass(frozen=True)
class StoredSubject:
    """What a cohort's folder holds about a subject from an earlier run."""

    subject: str
    stamp: str
    reader: int
    files: list[Path]
    content: str | None  # its `content_digest`; the first release stored none


def stored_subjects(folder: SubjectFolder, manifest: Manifest) -> dict[str, StoredSubject]:
    """The finished subjects, by `subject_key`."""
    subjects = {}
    for subject, stamp in manifest.get("stamps", {}).items():
        if result := folder.finished(subject, stamp):
            record = migrations.subject(result[1], manifest["settings"])
            files = [Path(run["file"]) for run in record["runs"]]
            subjects[subject_key(subject)] = StoredSubject(
                subject, stamp, record["reader"], files, record["content"]
            )
    return subjects


def other_selection(
    before: dict[str, StoredSubject], manifest: Manifest, dataset: Dataset
) -> str | None:
    """In words, the first stored subject for whom other recordings are selected now, if any.

    A selection that only adds subjects or sessions replaces nothing. Another pattern shows in
    a stored recording that is still there, but is passed over.
    """
    settings = manifest.get("settings", {})
    selection_changed = any(
        settings.get(key, value) != value
        for key, value in dataset.selection.items()
        if key != "pattern"  # it may differ from one folder of recordings to the next
    )
    for subject, recordings in dataset.recordings.items():
        stored = before.get(subject_key(subject))
        if stored is None:
            continue
        now = [recording.path for recording in recordings]
        # Only the names are compared, as the folder may have moved.
        old_names = [path.name for path in stored.files]
        new_names = [path.name for path in now]
        is_passed_over = any(
            path not in now and os.path.lexists(path) and path.is_relative_to(dataset.root)
            for path in stored.files
        )
        if (selection_changed and old_names != new_names) or is_passed_over:
            return f"{subject} was read from {listing(stored.files, 2)}, now from {listing(now, 2)}"
    return None


def content_digest(recordings: list[Recording]) -> str:
    """Tells two subjects' recordings apart by a few pieces of each, whatever their names.

    It is compared with what earlier releases stored, so unlike a stamp it can never change.
    """
    digest = hashlib.sha256()
    for recording in recordings:
        if in_memory := recording.signal_stamp():
            digest.update(in_memory.encode())
            continue
        near = sorted(recording.path.parent.iterdir())
        signals = [file for file in companions.parts(recording.path, near) if file.is_file()]
        largest = max(signals, key=lambda file: file.stat().st_size)  # it holds the samples
        digest.update(file_pieces(largest))
    return digest.hexdigest()[:20]


def is_replaced(before: StoredSubject, now: list[Recording], root: Path, overwrite: bool) -> bool:
    """Whether `now` are other recordings than the stored ones. From another folder, refuse."""
    if set(before.files) & {recording.path for recording in now}:
        return False
    if before.content == content_digest(now):
        return False  # moved or copied
    # Two studies can both have a sub-01, and one must not silently take the place of the other.
    is_elsewhere = not before.files[0].is_relative_to(root)
    if is_elsewhere and not overwrite:
        raise InputError(
            f"The cohort already has a {before.subject}, from {before.files[0]}, and "
            f"{now[0].path} may be another recording. Build a cohort for each folder, or set "
            "overwrite to true to replace such subjects."
        )
    return True
