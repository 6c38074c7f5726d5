"""What becomes of the people whom a cohort's folder already holds."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from manifoldreg.cohort.store import Manifest, Store
from manifoldreg.errors import InputError
from manifoldreg.recordings import companions
from manifoldreg.recordings.participants import subject_key

# Raised whenever a recording may come out differently, so that everyone is read again.
READER = 2


@dataclass(frozen=True)
class Finished:
    subject: str
    stamp: str
    reader: int
    files: list[Path]
    content: str | None


def finished_people(store: Store, manifest: Manifest) -> dict[str, Finished]:
    """By subject_key."""
    people = {}
    for subject, stamp in manifest.get("stamps", {}).items():
        if (record := store.record(subject, stamp)) is not None:
            files = [Path(run["file"]) for run in record["runs"]]
            people[subject_key(subject)] = Finished(
                subject, stamp, reader_of(record), files, record.get("content")
            )
    return people


def reader_of(record: dict[str, Any]) -> int:
    return record.get("reader", 1)


def content_digest(recordings: list[Path]) -> str:
    """Tells two people's recordings apart by a few pieces of each, whatever their names."""
    digest = hashlib.sha256()
    for recording in recordings:
        near = sorted(recording.parent.iterdir())
        signals = [file for file in companions.parts(recording, near) if file.is_file()]
        largest = max(signals, key=lambda file: file.stat().st_size)
        with largest.open("rb") as file:
            for tenth in range(10):
                file.seek(largest.stat().st_size * tenth // 10)
                digest.update(file.read(4096))
    return digest.hexdigest()[:20]


def is_replaced(before: Finished, now: list[Path], root: Path, overwrite: bool) -> bool:
    """Whether `now` are other recordings than the stored ones. From another folder, refuse."""
    if set(before.files) & set(now):
        return False
    stored = before.content
    if stored is None and not any(map(companions.is_dropped, before.files)):
        stored = content_digest(before.files)
    if stored == content_digest(now):
        return False  # moved or copied
    elsewhere = not before.files[0].is_relative_to(root)
    if stored and elsewhere and not overwrite:
        raise InputError(
            f"The cohort already has a {before.subject}, from {before.files[0]}, and {now[0]} is "
            "another recording. Build a cohort for each folder, or set overwrite to true to "
            "replace such people."
        )
    return True
