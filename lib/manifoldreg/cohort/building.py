"""From a folder of recordings to a stored cohort."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from manifoldreg.cleaning.recipe import process_subject
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cohort.earlier import (
    READER,
    Finished,
    content_digest,
    finished_people,
    is_replaced,
    reader_of,
)
from manifoldreg.cohort.layout import Layout, vote_on_layout
from manifoldreg.cohort.site_files import SiteFiles
from manifoldreg.cohort.store import Job, Manifest, Result, Store, annex_key, stamp
from manifoldreg.cohort.table import table_entries
from manifoldreg.errors import InputError, check_choice, listing
from manifoldreg.recordings.companions import is_dropped, parts
from manifoldreg.recordings.discovery import Found, Recording
from manifoldreg.recordings.participants import (
    align_table,
    subject_key,
    unmatched,
)
from manifoldreg.recordings.visits import person_of


def build_cohort(
    found: Found,
    folder: str | Path,
    recipe: Recipe,
    participants: pd.DataFrame | None = None,
    *,
    channels: list[str] | None = None,
    exclude: list[str] | None = None,
    sessions: str = "pool",
    overwrite: bool = False,
    n_jobs: int = 1,
    scheduler: str | None = None,
) -> list[str]:
    """Bring the cohort in `folder` up to date with `found`, and return notes on the run."""
    check_choice("sessions", sessions, ["pool", "separate"])
    found = found.by_session() if sessions == "separate" else found
    if participants is not None:
        align_table(participants, list(found.recordings))  # a mismatch should not wait for hours
    site = {
        "calibration": SiteFiles("calibration", recipe.calibration, found.calibrations),
        "cross_talk": SiteFiles("cross_talk", recipe.cross_talk, found.cross_talks),
    }
    recipe, exclude = replace(recipe, calibration=None, cross_talk=None), exclude or []
    store = Store(Path(folder).expanduser(), "cohort")
    with store.locked():
        stored = store.manifest() or {}
        settings = _settings(recipe, channels, site, stored)
        settings["sessions"] = None if sessions == "pool" else sessions  # as older cohorts have it
        earlier = store.resumable(settings, overwrite) or {}
        exclude = _excluded(exclude, [*found.recordings, *earlier.get("stamps", {})])
        subjects = unmatched(list(found.recordings), exclude)
        layout = _layout(found, subjects, recipe, channels, earlier)
        before = finished_people(store, earlier)

        plan = _Plan(found, recipe, layout, channels or [], site, overwrite)
        for subject in subjects:
            plan.add(subject, before.get(subject_key(subject)))
        for subject in unmatched(
            [person.subject for person in before.values()], subjects + exclude
        ):
            plan.kept[subject] = before[subject_key(subject)]
        if plan.kept and earlier["layout"]["ch_names"] != layout.ch_names:
            plan.give_up_the_kept()
        for subject in plan.replaced:
            store.discard_if_stamped(subject, plan.jobs[subject].stamp)

        notes = list(found.notes)
        rooms = {} if layout.sensor == "eeg" else found.empty_rooms
        manifest = {
            "reader": READER,
            "settings": settings,
            "layout": asdict(layout),
            "site_files": {key: files.common and str(files.common) for key, files in site.items()},
            "stamps": {person.subject: person.stamp for person in plan.kept.values()},
            "excluded": exclude,
            "empty_rooms": earlier.get("empty_rooms", {})
            | {s: str(rooms[subject_key(s)]) for s in subjects if subject_key(s) in rooms},
            **table_entries(participants, found, stored, notes),
            "notes": notes + plan.notes_on_site_files(),
        }
        progress = store.update(manifest, plan.jobs, n_jobs, scheduler)
    counts = f"{progress.computed} computed, {progress.reused} already up to date"
    return [*manifest["notes"], *plan.notes(), f"{counts}, {len(progress.failed)} failed."]


@dataclass
class _Plan:
    """Who is to be computed, and who stays as stored."""

    found: Found
    recipe: Recipe
    layout: Layout
    channels: list[str]
    site: dict[str, SiteFiles]
    overwrite: bool
    jobs: dict[str, Job] = field(default_factory=dict)
    kept: dict[str, Finished] = field(default_factory=dict)
    replaced: list[str] = field(default_factory=list)
    read_again: list[str] = field(default_factory=list)
    lacking: dict[str, list[str]] = field(default_factory=dict)  # people, by kind of site file

    def add(self, subject: str, before: Finished | None) -> None:
        recordings = [self._with_site_files(subject, r) for r in self.found.recordings[subject]]
        files = [file for recording in recordings for file in self.found.companions(recording)]
        site_files = [
            (key, path)
            for recording in recordings
            for key in self.site
            if (path := getattr(recording, key))
        ]
        digests = [self.site[key].digest(path) for key, path in site_files]
        layout = [self.layout.sensor, self.layout.ch_names, self.layout.grade]
        now = stamp([READER, asdict(self.recipe), self.channels, layout, digests], files)

        dropped = list(filter(is_dropped, files + [path for _, path in site_files]))
        if dropped:
            # A link into the annex names its content, so there the stamp still shows any change.
            comparable = all(annex_key(file) and file in files for file in dropped)
            if before and (before.stamp == now or not comparable or before.reader != READER):
                self.kept[subject] = before
            else:
                cause = f"{dropped[0].name} is not fetched. Get it, then run again."
                self.jobs[subject] = Job(now, partial(_refuse, cause))
            return
        paths = [recording.path for recording in recordings]
        if before and is_replaced(before, paths, self.found.root, self.overwrite):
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
        )
        self.jobs[subject] = Job(now, partial(_compute, process, paths))

    def _with_site_files(self, subject: str, recording: Recording) -> Recording:
        if not self.layout.needs_maxwell:
            return recording
        paths = {key: files.of(recording.path) for key, files in self.site.items()}
        for key in (key for key, path in paths.items() if path is None):
            self.lacking.setdefault(key, []).append(subject)
        return Recording(recording.path, recording.log, **paths)

    def give_up_the_kept(self) -> None:
        cause = "It was stored with other channels than are found now. Bring its files back."
        self.jobs |= {subject: Job("none", partial(_refuse, cause)) for subject in self.kept}
        self.kept = {}

    def notes_on_site_files(self) -> list[str]:
        return [
            f"No {key} file was found for {listing(dict.fromkeys(people))}; SSS runs without."
            for key, people in self.lacking.items()
        ]

    def notes(self) -> list[str]:
        groups = {
            "kept from earlier runs, their files now gone": list(self.kept),
            "replaced by a recording from another file": self.replaced,
            "read again, as an earlier release stored them": self.read_again,
        }
        return [f"{len(who)} {what}: {listing(who)}." for what, who in groups.items() if who]


def _compute(process: Callable[[], Result], paths: list[Path]) -> Result:
    arrays, record = process()
    return arrays, record | {"reader": READER, "content": content_digest(paths)}


def _refuse(cause: str) -> NoReturn:
    raise InputError(cause)


def _excluded(names: list[str], known: list[str]) -> list[str]:
    """A person's name stands for all of their visits."""
    if unknown := unmatched(names, known + list(map(person_of, known))):
        raise InputError(f"exclude names {listing(unknown)}, who have no recording. Check it.")
    keys = set(map(subject_key, names))
    return sorted({s for s in known if keys & {subject_key(s), subject_key(person_of(s))}})


def _settings(
    recipe: Recipe, channels: list[str] | None, site: dict[str, SiteFiles], stored: Manifest
) -> dict[str, Any]:
    settings = asdict(recipe) | {"channels": channels, "band_order": list(recipe.bands)}
    for key, files in site.items():
        # A file that was found is no setting: a change in it makes only its own people stale.
        as_before = files.is_automatic and stored
        settings[key] = stored["settings"].get(key) if as_before else files.digest(files.common)
    return settings


def _layout(
    found: Found, subjects: list[str], recipe: Recipe, channels: list[str] | None, earlier: Manifest
) -> Layout:
    paths = {subject: found.recordings[subject][0].path for subject in subjects}
    fetched = {
        subject: path
        for subject, path in paths.items()
        if not any(map(is_dropped, parts(path, found.files)))
    }
    if earlier and (reader_of(earlier) == READER or not fetched):
        return Layout(**earlier["layout"])
    if not subjects:
        raise InputError("exclude leaves nobody. Remove some names from it.")
    if not fetched:
        raise InputError(f"No recording in {found.root} is fetched. Get some, then run again.")
    return vote_on_layout(fetched, recipe, channels)
