"""Decide, for each subject of a dataset, whether to compute or to keep what is stored."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort.earlier import StoredSubject, content_digest, is_replaced
from manifoldreg.cohort.folder import READER
from manifoldreg.cohort.provenance import Sensors
from manifoldreg.cohort.site_files import SiteFiles, file_digest
from manifoldreg.errors import InputError
from manifoldreg.findings import Finding, warning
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
        of_files = [file_facts(file) for file in files]
        of_objects = [recording.signal_stamp() for recording in recordings]
        size = sum(file.stat().st_size for file in files if file.is_file())
        size += sum(recording.signal_bytes() for recording in recordings)
        return cls(files, stamp_of([of_files, of_objects]), size)


@dataclass
class BuildPlan:
    """The subjects that are to be computed, and those that stay as they are stored."""

    dataset: Dataset
    recipe: Preprocessing
    layout: Sensors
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
        recordings = self.dataset.recordings[subject]
        if self.layout.needs_maxwell:
            recordings = [self._with_site_files(subject, recording) for recording in recordings]
        site_files = [
            path
            for recording in recordings
            for path in (recording.calibration, recording.cross_talk)
            if path
        ]
        digests = [file_digest(path) for path in site_files]
        # The places come from whoever voted, and a new voter must not make everyone stale.
        layout = replace(self.layout, places=None)
        stamp = stamp_of([READER, self.recipe, self.channels, layout, digests, inputs.stamp])

        dropped = [file for file in inputs.files + site_files if is_dropped(file)]
        if dropped:
            # A link into the annex names its content, so there the stamp still shows any change.
            is_comparable = all(annex_key(file) and file in inputs.files for file in dropped)
            # Stored work is given up only if it is known to be out of date.
            if before and (before.stamp == stamp or not is_comparable or before.reader != READER):
                self.kept[subject] = before
            else:
                cause = f"{dropped[0].name} is not fetched. Get it, then run again."
                self.jobs[subject] = Job(stamp, partial(_refuse, cause), is_small=True)
            return
        if before and is_replaced(before, recordings, self.dataset.root, self.overwrite):
            self.replaced.append(subject)
        if before and before.reader != READER:
            self.read_again.append(subject)
        # A subject who is up to date gets a job too. The store sees that it need not run.
        compute = partial(_compute, recordings, self.recipe, self.layout, self.channels)
        self.jobs[subject] = Job(stamp, compute, is_small=inputs.size < _SMALL)

    def _with_site_files(self, subject: str, recording: Recording) -> Recording:
        paths: dict[str, Any] = {}
        for kind, files in self.site.items():
            paths[kind] = files.of(recording.path)
            if paths[kind] is None:
                self.lacking.setdefault(kind, []).append(subject)
        return replace(recording, **paths)

    def lacking_site_files(self) -> list[Finding]:
        return [
            warning("no_site_file", names, setting=kind) for kind, names in self.lacking.items()
        ]

    def outcomes(self) -> list[Finding]:
        """What became of the subjects that were stored before this run."""
        findings = [
            warning("kept_without_files", self.kept),
            warning("replaced", self.replaced),
            warning("read_again", self.read_again),
        ]
        return [finding for finding in findings if finding.subjects]


def _compute(
    recordings: list[Recording], recipe: Preprocessing, layout: Sensors, channels: list[str]
) -> Record:
    arrays, record = process_subject(
        recordings,
        recipe,
        layout.sensor,
        layout.ch_names,
        channels,
        layout.grade,
        layout.cap,
        layout.places,
    )
    return arrays, record | {"reader": READER, "content": content_digest(recordings)}


def _refuse(cause: str) -> NoReturn:
    raise InputError(cause)
