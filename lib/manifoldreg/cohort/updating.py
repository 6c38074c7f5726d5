"""Bring a stored cohort up to date with a folder of recordings."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from manifoldreg import storage
from manifoldreg.cleaning.settings import Preprocessing
from manifoldreg.cohort import saved
from manifoldreg.cohort.earlier import other_selection, stored_subjects
from manifoldreg.cohort.folder import Manifest, Settings, SubjectFolder
from manifoldreg.cohort.layout import vote_on_layout
from manifoldreg.cohort.plan import BuildPlan, Inputs
from manifoldreg.cohort.provenance import Sensors
from manifoldreg.cohort.site_files import SiteFiles, file_digest
from manifoldreg.cohort.table import have_visits_that_differ, table_entries
from manifoldreg.errors import InputError, check_choice, listing
from manifoldreg.findings import Finding, warning
from manifoldreg.recordings.companions import is_dropped
from manifoldreg.recordings.discovery import Dataset
from manifoldreg.tables.identifiers import subject_key, subject_of, unmatched
from manifoldreg.tables.matching import align_table


def update_cohort(
    dataset: Dataset,
    folder: str | Path,
    recipe: Preprocessing,
    participants: pd.DataFrame | None = None,
    *,
    channels: list[str] | None = None,
    exclude: list[str] | dict[str, str] | None = None,
    sessions: str = "auto",
    overwrite: bool = False,
    n_jobs: int = 1,
    scheduler: str | None = None,
    layout: Sensors | None = None,
) -> list[Finding]:
    """Bring the cohort in `folder` up to date with `dataset`, and return what this call did.

    `layout` imposes another cohort's sensors and channels.
    """
    check_choice("sessions", sessions, ["auto", "pool", "separate"])
    if participants is not None:
        align_table(participants, list(dataset.recordings))  # a mismatch should not wait for hours
    site = {
        "calibration": SiteFiles("calibration", recipe.calibration, dataset.calibrations),
        "cross_talk": SiteFiles("cross_talk", recipe.cross_talk, dataset.cross_talks),
    }
    # Each recording gets its own site files, which count by their content and not by their path.
    recipe = replace(recipe, calibration=None, cross_talk=None)
    store = SubjectFolder(Path(folder).expanduser())
    if (store.folder / saved.FILE).exists():
        raise InputError(f"{store.folder} holds a cohort from Cohort.save. Use another folder.")

    with storage.locked(store.folder):
        # `stored` is any manifest that is there. `earlier` is empty unless its work can be reused.
        stored = store.manifest() or {}
        has_manifest = (store.folder / "manifest.json").exists()
        to_recover = [] if has_manifest else sorted(store.subject_files())
        pooled_as_asked = sessions == "pool"
        if sessions == "auto" and stored and not overwrite:  # a cohort keeps its rows as it grows
            sessions = stored["settings"]["sessions"]
            pooled_as_asked = stored["pooled_as_asked"]
        elif sessions == "auto":
            entries, _ = table_entries(participants, dataset, stored, [])
            sessions = "separate" if have_visits_that_differ(dataset, entries) else "pool"
        if sessions == "separate":
            dataset = dataset.by_session()
        settings = _settings(recipe, channels, site, stored) | {"sessions": sessions}
        earlier = store.resumable(settings, overwrite) or {}
        before = stored_subjects(store, earlier)
        if change := other_selection(before, earlier, dataset):
            if not overwrite:
                raise InputError(
                    f"{store.folder} was made with another task, acquisition, session or pattern "
                    f"({change}). Use another folder, or set overwrite to true to replace the "
                    "cohort."
                )
            earlier = {}
            before = {}

        everyone = [*dataset.recordings, *earlier.get("stamps", {})]
        excluded = _excluded(list(exclude or []), everyone)
        reasons: dict[str, str] = {}
        if isinstance(exclude, Mapping):
            for name, reason in exclude.items():
                reasons |= dict.fromkeys(_excluded([name], excluded), str(reason))
        subjects = unmatched(list(dataset.recordings), excluded)
        finished = unmatched([each.subject for each in before.values()], excluded)

        channels = channels or []
        inputs = {subject: Inputs.of(dataset, subject) for subject in subjects}
        layout = layout or _layout(dataset, inputs, finished, recipe, channels, earlier)

        plan = BuildPlan(
            dataset, recipe.for_sensor(layout.sensor), layout, channels, site, overwrite
        )
        for subject in subjects:
            plan.add(subject, inputs[subject], before.get(subject_key(subject)))
        # A cohort can be built in batches, so subjects stay when their recordings are gone.
        for subject in unmatched(finished, subjects):
            plan.kept[subject] = before[subject_key(subject)]

        tables, of_tables = table_entries(participants, dataset, stored, list(plan.kept))
        rooms = {} if layout.sensor == "eeg" else dataset.empty_rooms
        own_rooms = {s: str(rooms[subject_key(s)]) for s in subjects if subject_key(s) in rooms}
        findings = dataset.findings + of_tables + plan.lacking_site_files()
        manifest = {
            "dataset": dataset.name,
            "settings": dataset.selection | settings,
            "pooled_as_asked": pooled_as_asked,
            "layout": asdict(layout),
            "site_files": {key: files.common and str(files.common) for key, files in site.items()},
            "stamps": {kept.subject: kept.stamp for kept in plan.kept.values()},
            "excluded": excluded,
            "reasons": reasons,
            "empty_rooms": earlier.get("empty_rooms", {}) | own_rooms,
            **tables,
            "findings": list(map(asdict, findings)),
        }
        counts, _ = store.update(manifest, plan.jobs, n_jobs, scheduler)

    outcomes = plan.outcomes()
    if lost := unmatched(to_recover, [*plan.jobs, *plan.kept, *excluded]):
        outcomes.append(warning("not_recovered", lost))
    if earlier and earlier["layout"]["ch_names"] != layout.ch_names:
        outcomes.append(warning("channels_changed"))
    if participants is None and not tables["table_found"]:
        outcomes.append(warning("earlier_table"))
    return [*outcomes, counts]


def _excluded(names: list[str], subjects: list[str]) -> list[str]:
    """Those of `subjects` that the user's `names` mean. A subject stands for all their visits."""
    if unknown := unmatched(names, subjects + list(map(subject_of, subjects))):
        raise InputError(f"exclude names {listing(unknown)}, who have no recording. Check it.")
    keys = set(map(subject_key, names))
    return sorted(
        row
        for row in set(subjects)
        if subject_key(row) in keys or subject_key(subject_of(row)) in keys
    )


def _settings(
    recipe: Preprocessing, channels: list[str] | None, site: dict[str, SiteFiles], stored: Manifest
) -> Settings:
    """The settings that all subjects of a cohort must share, as its manifest holds them."""
    settings = asdict(recipe) | {
        "channels": channels,
        "band_order": list(recipe.bands),  # two dicts are equal whatever their order
    }
    if stored:  # a default, and the value that it stands for, are the same setting
        sensor = stored["layout"]["sensor"]
        before = replace(Preprocessing.of(stored["settings"]), calibration=None, cross_talk=None)
        if before.for_sensor(sensor) == recipe.for_sensor(sensor):
            settings |= asdict(before)
    for key, files in site.items():
        # A file that was found is no setting: a change in it makes only its own subjects stale.
        if files.found and stored:
            settings[key] = stored["settings"].get(key)
        else:
            settings[key] = file_digest(files.common)
    return settings


def _layout(
    dataset: Dataset,
    inputs: dict[str, Inputs],
    finished: list[str],
    recipe: Preprocessing,
    channels: list[str],
    earlier: Manifest,
) -> Sensors:
    """The sensors and channels that the recordings vote for, as they would in a new folder.

    The stored ones stay while some of the `finished` subjects cannot be read again.
    """
    site_files = dataset.calibrations + dataset.cross_talks
    fetched = {
        subject: dataset.recordings[subject][0]
        for subject, each in inputs.items()
        if not any(map(is_dropped, each.files))
    }
    are_away = unmatched(finished, list(fetched))
    if earlier and (are_away or not fetched or any(map(is_dropped, site_files))):
        return Sensors(**earlier["layout"])
    if not inputs:
        raise InputError("exclude leaves nobody. Remove some names from it.")
    if not fetched:
        raise InputError(f"No recording in {dataset.root} is fetched. Get some, then run again.")
    return vote_on_layout(fetched, recipe, channels)
