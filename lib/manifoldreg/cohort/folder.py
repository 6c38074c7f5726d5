"""A cohort's folder: a manifest, and one file for each subject. Source power has one too."""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from manifoldreg import limits, migrations, storage
from manifoldreg.errors import InputError, listing, one_line
from manifoldreg.findings import Finding, note, warning
from manifoldreg.jobs.store import Job, Store, run_jobs
from manifoldreg.storage import Record

VERSIONS = {"cohort": 2, "source power": 1}
# Raised whenever a recording may come out differently, so that everyone is read again.
READER = 6
# These are JSON, and book/formats.md lists their keys.
Manifest = dict[str, Any]
Settings = dict[str, Any]
# Each subject's file repeats these keys of a cohort's manifest, which can then be made anew.
_REPEATED = ("format", "version", "dataset", "settings", "pooled_as_asked", "layout", "site_files")


def attempt(subject: str, compute: Callable, repeated: Manifest) -> Record | str:
    """The subject's result, or the cause of its failure: one fault must not stop the rest."""
    try:
        arrays, metadata = compute()
    except Exception as error:
        return one_line(error)
    return arrays, metadata | {"subject": subject} | repeated


def _recipe(manifest: Manifest) -> list[Any]:
    """What the subjects of one cohort share, although they were added in batches."""
    of_batch = dict.fromkeys(["pattern", "session"])
    return [manifest["settings"] | of_batch, manifest["layout"] | {"places": None}]


@dataclass(frozen=True)
class SubjectFolder(Store):
    """A store whose manifest holds the settings, and each subject's stamp or cause of failure."""

    kind: str = "cohort"  # or "source power"

    def manifest(self) -> Manifest | None:
        """The checked contents of manifest.json, or else what the subjects' files say of them."""
        path = self.folder / "manifest.json"
        if not path.is_file():
            return self._recovered() if self.kind == "cohort" else None
        size = path.stat().st_size
        limits.check_limit(str(path), size, limits.MANIFEST_BYTES, "bytes", "Check the path.")
        damaged = InputError(
            f"{path} is damaged. Delete it and run again: finished subjects are kept. Those that "
            "an earlier release stored need their recordings."
        )
        try:
            manifest = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise damaged from error
        storage.check_format(manifest, self.kind, VERSIONS[self.kind], path)
        if not all(isinstance(manifest.get(key), dict) for key in ("settings", "stamps", "failed")):
            raise damaged
        return migrations.manifest(manifest) if self.kind == "cohort" else manifest

    def subject_files(self) -> dict[str, dict[str, Any]]:
        """The JSON in each subject's file, whatever the manifest says. The latest comes last."""
        records = {}
        for path in sorted(self.folder.glob("*.npz"), key=os.path.getmtime):
            with suppress(InputError):  # a damaged file, or a user's own
                _, record = storage.read_record(path, "")
                if "stamp" in record and path == self.path(str(record.get("subject"))):
                    records[record["subject"]] = record
        return records

    def _recovered(self) -> Manifest | None:
        """A manifest of the subjects who were computed like the latest one; None without any."""
        records = self.subject_files()
        origins = {name: each["cohort"] for name, each in records.items() if "cohort" in each}
        if not origins:
            return None
        *_, latest = origins.values()
        storage.check_format(latest, self.kind, VERSIONS[self.kind], self.folder)
        alike = [name for name in sorted(origins) if _recipe(origins[name]) == _recipe(latest)]
        return latest | {
            "stamps": {name: records[name]["stamp"] for name in alike},
            "failed": {},
            "excluded": [],
            "reasons": {},
            "empty_rooms": {},
            "participants": None,
            "table_found": True,
            "sessions": {},
            "findings": [asdict(warning("manifest_recovered"))],
        }

    def resumable(self, settings: Settings, overwrite: bool) -> Manifest | None:
        """The manifest of earlier work with these settings. Work with others needs `overwrite`."""
        manifest = self.manifest()
        if manifest is None:
            return None
        if not any(self.finished(subject, stamp) for subject, stamp in manifest["stamps"].items()):
            return None  # there is no work to lose
        before = manifest["settings"]
        now = json.loads(json.dumps(settings))  # as they would be stored, with tuples as lists
        changes = [
            f"{name} was {before.get(name)}, now {value}"
            for name, value in now.items()
            if before.get(name) != value
        ]
        if changes and not overwrite:
            raise InputError(
                f"{self.folder} was made with other settings ({listing(changes, 4)}). Use another "
                "folder, or set overwrite to true to recompute everyone."
            )
        return None if changes else manifest

    def update(
        self, manifest: Manifest, jobs: dict[str, Job], n_jobs: int, scheduler: str | None
    ) -> tuple[Finding, dict[str, str]]:
        """Compute what is missing or stale, while the folder is locked.

        `manifest["stamps"]` may name finished subjects that have no job, to keep them. Returns a
        finding that counts the work, and the cause for each subject that failed.
        """
        self._check_no_foreign_file(jobs)
        stamps = dict(manifest.get("stamps", {}))
        stamps |= {subject: job.stamp for subject, job in jobs.items()}
        failed: dict[str, str] = {}
        manifest = {
            "format": f"manifoldreg {self.kind}",
            "version": VERSIONS[self.kind],
            **manifest,
            "stamps": dict(sorted(stamps.items())),
            "failed": failed,
        }
        repeated = {}
        if self.kind == "cohort":
            repeated["cohort"] = {key: manifest[key] for key in _REPEATED}
        attempts = {
            subject: replace(job, compute=partial(attempt, subject, job.compute, repeated))
            for subject, job in jobs.items()
        }
        # The manifest comes first, so that the finished subjects of a stopped run can be loaded.
        self._write_manifest(manifest)
        computed = 0
        for subject, result in run_jobs(attempts, self, n_jobs, scheduler, unit="subject"):
            if isinstance(result, str):
                failed[subject] = result
                self._write_manifest(manifest)  # which holds `failed`
            else:
                computed += 1
        if len(failed) == len(stamps):
            subject = min(failed)
            raise InputError(f"No subject could be processed. {subject}: {failed[subject]}")
        reused = len(stamps) - computed - len(failed)
        return note("work_done", computed=computed, reused=reused, failed=len(failed)), failed

    def _check_no_foreign_file(self, subjects: Iterable[str]) -> None:
        """Refuse to overwrite a user's file that happens to have a subject's name."""
        manifest = self.manifest() or {}
        remedy = "It would be overwritten: use another folder."
        for subject in subjects:
            path = self.path(subject)
            if subject in manifest.get("stamps", {}) or not path.exists():
                continue
            _, metadata = storage.read_record(path, remedy)
            if "stamp" not in metadata:
                raise InputError(f"{path} is not a subject of this {self.kind}. {remedy}")

    def _write_manifest(self, manifest: Manifest) -> None:
        storage.write_bytes(self.folder / "manifest.json", json.dumps(manifest, indent=1).encode())
