"""Build a cohort from recordings, and add source power to it."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from manifoldreg.cleaning.bands import check_bands
from manifoldreg.cleaning.settings import Recipe
from manifoldreg.cohort import building
from manifoldreg.cohort.cohort import Cohort
from manifoldreg.cohort.loading import as_table, load_cohort
from manifoldreg.errors import InputError, check_jobs
from manifoldreg.parameters import parsed
from manifoldreg.recordings.discovery import find_recordings


@parsed
def build_cohort(
    recordings: str | Path | None,
    cohort: str | Path | None,
    *,
    participants: str | Path | pd.DataFrame | None = None,
    pattern: str | None = None,
    task: str | None = None,
    session: str | None = None,
    sessions: str = "pool",
    exclude: list[str] | None = None,
    id_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    sensor: str = "auto",
    channels: list[str] | None = None,
    bands: dict[str, list[float]] | dict[str, tuple[float, float]] | None = None,
    average_reference: bool = True,
    fix_coils: bool = True,
    find_bads: bool = True,
    maxwell: bool = True,
    fast_maxwell: bool = True,
    calibration: str | Path | None = None,
    cross_talk: str | Path | None = None,
    origin: list[float] | None = None,
    int_order: int = 8,
    ext_order: int = 3,
    tsss_seconds: float | None = 10.0,
    tsss_correlation: float = 0.98,
    ssp: bool | None = None,
    segment_seconds: float = 30.0,
    reject: bool = True,
    seed: int = 0,
    n_jobs: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Cohort:
    """Clean every recording, and store a covariance for each person and band.

    It can be stopped at any moment. Called again, it does only what is missing or stale.

    Parameters
    ----------
    recordings : path
        A BIDS tree, a Cam-CAN download, or any folder together with `pattern`.
    cohort : path
        The folder to write.
    participants, pattern, ...
        The parameters of the `covariances` notebook.

    Returns
    -------
    Cohort
        People whose files cannot be used are in its ``missing``, each with the cause.
    """
    if recordings is None or cohort is None:
        raise InputError("Set recordings to the folder to read, and cohort to the folder to write.")
    check_jobs(n_jobs)
    recipe = Recipe(
        sensor=sensor,
        bands=check_bands(bands),
        average_reference=average_reference,
        fix_coils=fix_coils,
        find_bads=find_bads,
        maxwell=maxwell,
        fast_maxwell=fast_maxwell,
        calibration=None if calibration is None else str(calibration),
        cross_talk=None if cross_talk is None else str(cross_talk),
        origin=origin,
        int_order=int_order,
        ext_order=ext_order,
        tsss_seconds=tsss_seconds,
        tsss_correlation=tsss_correlation,
        ssp=ssp,
        segment_seconds=segment_seconds,
        reject=reject,
        seed=seed,
    )
    root = Path(recordings).expanduser()
    found = find_recordings(root, pattern, task=task, session=session, sensor=sensor)
    if participants is None and (id_column or encoding):
        participants = found.table
    notes = building.build_cohort(
        found,
        cohort,
        recipe,
        as_table(participants, id_column, encoding, sheet),
        channels=None if channels is None else list(channels),
        exclude=None if exclude is None else list(exclude),
        sessions=sessions,
        overwrite=overwrite,
        n_jobs=n_jobs,
        scheduler=scheduler,
    )
    return _with_notes(load_cohort(cohort), notes)


@parsed
def add_source_power(
    cohort: str | Path,
    *,
    subjects_dir: str | Path | None = None,
    trans: str | None = None,
    empty_room: str | None = None,
    annotation: str = "aparc_sub",
    lambda2: float = 1 / 9,
    n_jobs: int = 1,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Cohort:
    """Add each cortical region's power to a stored MEG cohort, for the method "source".

    Parameters
    ----------
    cohort : path
        The folder that `build_cohort` wrote.
    subjects_dir, trans, ...
        The parameters of the `source_power` notebook.

    Returns
    -------
    Cohort
    """
    from manifoldreg.source.building import build_source_power  # nilearn is slow to import

    if not isinstance(cohort, str | Path):
        raise InputError("Source power is stored with the cohort. Pass the cohort's folder.")
    notes = build_source_power(
        cohort,
        subjects_dir=None if subjects_dir is None else str(subjects_dir),
        trans=trans,
        empty_room=empty_room,
        annotation=annotation,
        lambda2=lambda2,
        overwrite=overwrite,
        n_jobs=n_jobs,
        scheduler=scheduler,
    )
    return _with_notes(load_cohort(cohort), notes)


def _with_notes(cohort: Cohort, notes: list[str]) -> Cohort:
    return replace(cohort, last_run=[note for note in notes if note not in cohort.notes])
