"""Decide, for each subject of a dataset, whether to compute or to keep what is stored."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cohort.earlier import (
    StoredSubject,
    content_digest,
    is_replaced,
)
from manifoldreg.cohort.folder import READER
from manifoldreg.cohort.layout import Layout
from manifoldreg.cohort.site_files import SiteFiles
from manifoldreg.errors import InputError, listing
from manifoldreg.jobs.store import Job
from manifoldreg.recordings.companions import is_dropped
from manifoldreg.recordings.discovery import Dataset, Recording
from manifoldreg.stamps import annex_key, file_facts, stamp_of
from manifoldreg.storage import Record

_SMALL = 50 * 2**20  # bytes of one subject's recordings; cleaning needs some ten times that


@dataclass(frozen=True)
class Inputs:
    """The files that one subject is read from, and a stamp of them and of any MNE objects."""

    files: list[Path]
    stamp: str
    size: int  # in bytes

    @classmethod
    def of(cls, dataset: Dataset, subject: str) -> "Inputs":
        recordings = dataset.recordings[subject]
        files = [file for recording in recordings for file in dataset.companions(recording)]
        objects = [recording.signal_stamp() for recording in recordings]
        size = sum(file.stat().st_size for file in files if file.is_file())
        size += sum(recording.signal_bytes() for recording in recordings)
        return cls(files, stamp_of([list(map(file_facts, files)), objects]), size)


@dataclass
class Plan:
    """The subjects that are to be computed, and those that stay as they are stored."""

    dataset: Dataset
    recipe: Recipe
    layout: Layout
    channels: list[str]
    site: dict[str, SiteFiles]
    overwrite: bool
    jobs: dict[str, Job] = field(default_factory=dict)
    kept: dict[str, StoredSubject] = field(default_factory=dict)
    replaced: list[str] = field(default_factory=list)
    read_again: list[str] = field(default_factory=list)
    lacking: dict[str, list[str]] = field(default_factory=dict)  # subjects, by kind of site file

    def add(self, subject: str, inputs: Inputs, before: StoredSubject | None) -> None:
        """Give the subject a job, or keep what was stored `before` if its files are away."""
        recordings = [self._with_site_files(subject, r) for r in self.dataset.recordings[subject]]
        site_files = [
            (key, path)
            for recording in recordings
            for key in self.site
            if (path := getattr(recording, key))
        ]
        digests = [self.site[key].digest(path) for key, path in site_files]
        now = stamp_of([READER, self.recipe, self.channels, self.layout, digests, inputs.stamp])

        dropped = list(filter(is_dropped, inputs.files + [path for _, path in site_files]))
        if dropped:
            # A link into the annex names its content, so there the stamp still shows any change.
            comparable = all(annex_key(file) and file in inputs.files for file in dropped)
            if before and (before.stamp == now or not comparable or before.reader != READER):
                self.kept[subject] = before
            else:
                cause = f"{dropped[0].name} is not fetched. Get it, then run again."
                self.jobs[subject] = Job(now, partial(_refuse, cause), is_small=True)
            return
        if before and is_replaced(before, recordings, self.dataset.root, self.overwrite):
            self.replaced.append(subject)
        if before and before.reader != READER:
            self.read_again.append(subject)
        process = partial(
            process_subject,
            recordings,
            self.recipe,
            self.layout.sensor,
            self.layout.ch_names,
            self.channels,
            self.layout.grade,
            self.layout.cap,
        )
        self.jobs[subject] = Job(now, partial(_compute, process, recordings), inputs.size < _SMALL)

    def _with_site_files(self, subject: str, recording: Recording) -> Recording:
        if not self.layout.needs_maxwell:
            return recording
        paths = {key: files.of(recording.path) for key, files in self.site.items()}
        for key in (key for key, path in paths.items() if path is None):
            self.lacking.setdefault(key, []).append(subject)
        return replace(recording, calibration=paths["calibration"], cross_talk=paths["cross_talk"])

    def fail_kept_subjects(self) -> None:
        """For when the cohort's channels have changed, and they cannot be read again."""
        cause = "It was stored with other channels than are found now. Bring its files back."
        self.jobs |= {subject: Job("none", partial(_refuse, cause)) for subject in self.kept}
        self.kept = {}

    def notes_on_site_files(self) -> list[str]:
        return [
            f"No {key} file was found for {listing(dict.fromkeys(subjects))}; SSS runs without."
            for key, subjects in self.lacking.items()
        ]

    def notes(self) -> list[str]:
        groups = {
            "kept from earlier runs, though their recordings were not found now": list(self.kept),
            "replaced by a recording from another file": self.replaced,
            "read again, as an earlier release stored them": self.read_again,
        }
        return [f"{len(who)} {what}: {listing(who)}." for what, who in groups.items() if who]


def _compute(process: Callable[[], Record], recordings: list[Recording]) -> Record:
    arrays, record = process()
    return arrays, record | {"reader": READER, "content": content_digest(recordings)}


def _refuse(cause: str) -> NoReturn:
    raise InputError(cause)
