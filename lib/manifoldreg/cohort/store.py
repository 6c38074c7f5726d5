"""A folder with a manifest and one file a subject, which any run can stop and resume.

The manifest gives each subject a stamp: a digest of the settings and of the input files. A
subject's file counts only while it carries that stamp, so old and new results cannot mix.
"""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tqdm import tqdm

from manifoldreg import limits, storage
from manifoldreg.cohort.workers import run_all
from manifoldreg.errors import InputError, listing

VERSION = 1
Manifest = dict[str, Any]
Result = tuple[storage.Arrays, dict[str, Any]]


@dataclass(frozen=True)
class Job:
    stamp: str
    compute: Callable[[], Result]


@dataclass(frozen=True)
class Progress:
    computed: int
    reused: int
    failed: dict[str, str]


def stamp(settings: Any, files: Iterable[Path]) -> str:
    """Names, sizes and times stand for the files: reading 500 GB to hash it would take hours."""
    facts: list[tuple[Any, ...]] = []
    for file in files:
        if key := annex_key(file):
            facts.append((file.name, key))
        elif file.exists():
            facts.append((file.name, file.stat().st_size, file.stat().st_mtime_ns))
    return hashlib.sha256(json.dumps([settings, facts], sort_keys=True).encode()).hexdigest()[:20]


def annex_key(file: Path) -> str | None:
    """git-annex's name for the content, which its link keeps whether that is fetched or not."""
    if file.is_symlink() and "annex/objects/" in file.readlink().as_posix():
        return file.readlink().name
    return None


@dataclass(frozen=True)
class Store:
    folder: Path
    kind: str  # "cohort" or "source power"

    def path(self, subject: str) -> Path:
        name = quote(subject, safe="").replace(".", "%2E")
        if len(name) > 200:
            name = hashlib.sha256(name.encode()).hexdigest()
        return self.folder / f"{name}.npz"

    def manifest(self) -> Manifest | None:
        path = self.folder / "manifest.json"
        if not path.is_file():
            return None
        size = path.stat().st_size
        limits.check_limit(str(path), size, limits.MANIFEST_BYTES, "bytes", "Check the path.")
        damaged = InputError(
            f"{path} is damaged. Delete it and run again: finished subjects are kept."
        )
        try:
            manifest = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise damaged from error
        storage.check_format(manifest, self.kind, VERSION, path)
        if not all(isinstance(manifest.get(key), dict) for key in ("settings", "stamps", "failed")):
            raise damaged
        return manifest

    def read(self, subject: str, expected_stamp: str) -> Result | None:
        """The subject's arrays and record; None if they are absent or stale."""
        if not self.path(subject).exists():
            return None
        arrays, record = storage.read_record(self.path(subject), "Run again to recompute it.")
        return (arrays, record) if record.get("stamp") == expected_stamp else None

    def record(self, subject: str, expected_stamp: str) -> dict[str, Any] | None:
        """The subject's record; None if their file is absent, stale or damaged."""
        try:
            result = self.read(subject, expected_stamp)
        except InputError:
            return None
        return None if result is None else result[1]

    def is_finished(self, subject: str, expected_stamp: str) -> bool:
        return self.record(subject, expected_stamp) is not None

    def discard_if_stamped(self, subject: str, stamp: str) -> None:
        """For other files that happen to have the same names, sizes and times."""
        if self.is_finished(subject, stamp):
            self.path(subject).unlink()

    def locked(self) -> AbstractContextManager[None]:
        return storage.locked(self.folder)

    def resumable(self, settings: dict[str, Any], overwrite: bool) -> Manifest | None:
        """The manifest of earlier work with these settings, if there is any."""
        manifest = self.manifest()
        if manifest is None or not any(
            self.is_finished(*pair) for pair in manifest["stamps"].items()
        ):
            return None
        before, now = manifest["settings"], json.loads(json.dumps(settings))
        changes = [
            f"{k} was {before.get(k)}, now {v}" for k, v in now.items() if before.get(k) != v
        ]
        if changes and not overwrite:
            raise InputError(
                f"{self.folder} was made with other settings ({listing(changes, 4)}). Use another "
                "folder, or set overwrite to true to recompute everyone."
            )
        return None if changes else manifest

    def update(
        self, manifest: Manifest, jobs: dict[str, Job], n_jobs: int, scheduler: str | None
    ) -> Progress:
        """Compute what is missing or stale. Call it while `locked`.

        `manifest["stamps"]` may name finished subjects that have no job, to keep them.
        """
        self._check_no_foreign_file(jobs)
        stamps = manifest.get("stamps", {}) | {subject: job.stamp for subject, job in jobs.items()}
        failed: dict[str, str] = {}
        manifest = {"format": f"manifoldreg {self.kind}", "version": VERSION} | manifest
        manifest |= {"stamps": dict(sorted(stamps.items())), "failed": failed}
        work = {s: job.compute for s, job in jobs.items() if not self.is_finished(s, job.stamp)}
        outcomes = run_all(work, n_jobs, scheduler)
        self._write_manifest(manifest)
        bar = tqdm(
            total=len(stamps),
            initial=len(stamps) - len(work),
            unit="subject",
            ncols=79,
            mininterval=1,
        )
        with closing(outcomes), bar:
            for subject, outcome in outcomes:
                if isinstance(outcome, str):
                    failed[subject] = outcome
                    self._write_manifest(manifest)
                else:
                    record = outcome[1] | {"subject": subject, "stamp": stamps[subject]}
                    storage.write_record(self.path(subject), outcome[0], record)
                bar.update()
        sys.stderr.flush()  # or, in a notebook, the summary overtakes the end of the bar
        if len(failed) == len(stamps):
            subject = min(failed)
            raise InputError(f"No subject could be processed. {subject}: {failed[subject]}")
        return Progress(len(work) - len(failed), len(stamps) - len(work), failed)

    def _check_no_foreign_file(self, subjects: Iterable[str]) -> None:
        known = (self.manifest() or {}).get("stamps", {})
        for path in (self.path(subject) for subject in subjects if subject not in known):
            remedy = "It would be overwritten: use another folder."
            if path.exists() and "stamp" not in storage.read_record(path, remedy)[1]:
                raise InputError(f"{path} is not a person of this {self.kind}. {remedy}")

    def _write_manifest(self, manifest: Manifest) -> None:
        with storage.atomic_write(self.folder / "manifest.json") as file:
            file.write(json.dumps(manifest, indent=1).encode())
