"""The participants table that is stored with a cohort."""

from typing import Any

import pandas as pd

from manifoldreg.cohort.folder import Manifest
from manifoldreg.errors import InputError
from manifoldreg.recordings import bids
from manifoldreg.recordings.discovery import Dataset
from manifoldreg.tables.identifiers import folded, session_name, subject_of
from manifoldreg.tables.matching import align_table, differing_ages, match_rows, pooled, rows_of
from manifoldreg.tables.participants import read_participants, table_from_json, table_to_json


def table_entries(
    given: pd.DataFrame | None, dataset: Dataset, stored: Manifest, notes: list[str]
) -> dict[str, Any]:
    """The manifest's entries: the user's table, or their earlier one, or the dataset's own."""
    table, is_found = given, False
    if table is None and stored.get("participants"):
        table, is_found = table_from_json(stored["participants"]), bool(stored.get("table_found"))
    if dataset.table and (table is None or is_found):
        try:
            dataset_table = read_participants(dataset.table)
            align_table(dataset_table, list(dataset.recordings))
            table, is_found = dataset_table, True
        except InputError as error:  # covariances need no table, so this stops nothing
            notes.append(f"{dataset.table.name} was found, but not used: {error}")
    is_found |= table is None
    table = _with_sessions(table, dataset, notes)
    return {
        "participants": None if table is None else table_to_json(table),
        "table_found": is_found,
    }


def _with_sessions(table: pd.DataFrame | None, dataset: Dataset, notes: list[str]) -> Any:
    """Add what each subject's sessions.tsv says of the sessions that are used."""
    listed = [] if table is None else list(table.index)
    matches, rows = dict(zip(dataset.recordings, match_rows(listed, list(dataset.recordings)))), {}
    for subject, recordings in dataset.recordings.items():
        names = {bids.entities(bids.named_part(r.path).name).get("ses") for r in recordings}
        if not (used := [session_name(subject_of(subject), name) for name in names if name]):
            continue
        sessions = None if table is None else table.iloc[matches[subject]]
        # If the user's table has a row for each session, it has the last word.
        if sessions is None or all(name == subject_of(name) for name in sessions.index):
            try:
                sessions = _read_sessions(subject, dataset)
            except InputError as error:
                notes.append(f"A sessions table was not used: {error}")
                continue
        if sessions is not None:
            rows[subject] = sessions.iloc[rows_of(sessions, used)]
    rows = {subject: visits for subject, visits in rows.items() if len(visits)}
    if not rows:
        return table
    several = [visits for visits in rows.values() if len(visits) > 1]
    warnings = differing_ages(pd.concat(several)) if several else []
    return _combined(table, rows, list(dataset.recordings), warnings)


def _read_sessions(subject: str, dataset: Dataset) -> pd.DataFrame | None:
    identifier = subject_of(subject)
    path = (
        bids.dataset_root(dataset.recordings[subject][0].path)
        / identifier
        / f"{identifier}_sessions.tsv"
    )
    if not path.is_file():
        return None
    sessions = read_participants(path, id_column="session_id")
    return sessions.rename(index=lambda session: session_name(identifier, session))


def _combined(
    table: pd.DataFrame | None, rows: dict[str, pd.DataFrame], subjects: list[str], notes: list[str]
) -> pd.DataFrame:
    """A visit's own values come first. For pooled visits, the subject's own row does."""
    base = pd.DataFrame(index=subjects) if table is None else align_table(table, subjects)
    spelling = {folded(name): name for name in base.columns}
    values = pd.DataFrame({subject: pooled(frame) for subject, frame in rows.items()}).T
    values = values.rename(columns=lambda name: spelling.get(folded(name), name))
    single = [subject for subject, frame in rows.items() if len(frame) == 1]
    columns = list(dict.fromkeys([*base.columns, *values.columns]))
    combined = values.loc[single].combine_first(base).combine_first(values)[columns]
    if table is not None:
        combined = pd.concat([combined, table.drop(table.index[rows_of(table, subjects)])])
        notes = [*table.attrs.get("notes", []), *notes]
    tables = [frame for frame in (table, *rows.values()) if frame is not None]
    units = {name: unit for frame in tables for name, unit in frame.attrs.get("units", {}).items()}
    combined.attrs = {"notes": list(dict.fromkeys(notes)), "units": units}
    return combined
