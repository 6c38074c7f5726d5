"""The participants table that is stored with a cohort, and the rows of it that apply.

The manifest holds the tables as they were read. Sessions are pooled only when the cohort is
loaded, because only then is it known which recordings could be used.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from manifoldreg.cohort.folder import Manifest
from manifoldreg.errors import InputError
from manifoldreg.recordings import bids
from manifoldreg.tables.identifiers import folded, session_name, subject_of
from manifoldreg.tables.matching import align_table, differing_ages, match_rows, pooled, rows_of
from manifoldreg.tables.participants import read_participants, table_from_json, table_to_json

if TYPE_CHECKING:
    from manifoldreg.recordings.discovery import Dataset

Visits = dict[str, list[str]]  # for each row of a cohort, the names of the sessions that it holds


def table_entries(
    given: pd.DataFrame | None, dataset: "Dataset", stored: Manifest, kept: list[str]
) -> tuple[dict[str, Any], list[str]]:
    """The manifest's entries for the tables, and notes on those that could not be read.

    The table is the user's, or their earlier one, or the dataset's own. `kept` are the stored
    subjects whose recordings are not at hand.
    """
    notes = []
    entries: dict[str, Any] = {"participants": None, "table_found": True}
    was_given = stored.get("participants") and not stored.get("table_found")
    if given is not None:
        entries = {"participants": table_to_json(given), "table_found": False}
    elif was_given or (kept and not dataset.table):
        entries = {"participants": stored["participants"], "table_found": not was_given}
    elif dataset.table:
        try:
            table = read_participants(dataset.table)
            align_table(table, list(dataset.recordings))
            entries["participants"] = table_to_json(table)
        except InputError as error:  # covariances need no table, so this stops nothing
            notes.append(f"{dataset.table.name} was found, but not used: {error}")

    kept_subjects = set(map(subject_of, kept))
    sessions = {s: rows for s, rows in stored.get("sessions", {}).items() if s in kept_subjects}
    for subject, path in dataset.sessions_tables().items():
        try:
            sessions[subject] = table_to_json(read_participants(path, id_column="session_id"))
        except InputError as error:
            notes.append(f"A sessions table was not used: {error}")
    return entries | {"sessions": sessions}, notes


def visits_of(records: dict[str, dict]) -> Visits:
    """The sessions whose recordings went into each row's covariances."""
    visits = {}
    for row, record in records.items():
        labels = [bids.session_of(Path(run["file"])) for run in record["runs"]]
        visits[row] = [session_name(subject_of(row), label) for label in labels if label]
    return {row: names for row, names in visits.items() if names}


def without_unused_visits(table: pd.DataFrame, visits: Visits) -> pd.DataFrame:
    """Drop the rows of sessions that were damaged or not selected, so that none is averaged in."""
    is_visit = table.index != table.index.map(subject_of)
    sessions = [name for names in visits.values() for name in names]
    used = {row for row in rows_of(table, sessions) if is_visit[row]}
    if not used:  # the table has no sessions, or names them otherwise than the files do
        return table
    unused = [row for row in rows_of(table, list(visits)) if is_visit[row] and row not in used]
    return table.drop(table.index[unused])


def stored_table(manifest: Manifest, visits: Visits) -> pd.DataFrame | None:
    """The cohort's own table, with what each sessions.tsv says of the sessions that were used."""
    table = None
    if manifest["participants"]:
        table = without_unused_visits(table_from_json(manifest["participants"]), visits)
    listed = [] if table is None else list(table.index)
    sessions = {}
    for (row, names), matches in zip(visits.items(), match_rows(listed, list(visits))):
        subject = subject_of(row)
        # If the user's table has a row for each session, it has the last word.
        lists_visits = any(listed[match] != subject_of(listed[match]) for match in matches)
        if lists_visits or subject not in manifest.get("sessions", {}):
            continue
        frame = table_from_json(manifest["sessions"][subject])
        frame.index = [session_name(subject, session) for session in frame.index]
        if used := rows_of(frame, names):
            sessions[row] = frame.iloc[used]
    if not sessions:
        return table
    return _combined(table, sessions, [*manifest["stamps"], *manifest["excluded"]])


def _combined(
    table: pd.DataFrame | None, sessions: dict[str, pd.DataFrame], subjects: list[str]
) -> pd.DataFrame:
    """A visit's own values come first. For pooled visits, the subject's own row does."""
    base = pd.DataFrame(index=subjects) if table is None else align_table(table, subjects)
    spelling = {folded(name): name for name in base.columns}
    values = pd.DataFrame({subject: pooled(frame) for subject, frame in sessions.items()}).T
    values = values.rename(columns=lambda name: spelling.get(folded(name), name))
    single = [subject for subject, frame in sessions.items() if len(frame) == 1]
    columns = list(dict.fromkeys([*base.columns, *values.columns]))
    combined = values.loc[single].combine_first(base).combine_first(values)[columns]
    visits = list(sessions.values())
    if table is not None:
        visits += [table.iloc[rows] for rows in match_rows(list(table.index), subjects)]
    several = [frame for frame in visits if len(frame) > 1]
    notes = differing_ages(pd.concat(several)) if several else []
    if table is not None:
        combined = pd.concat([combined, table.drop(table.index[rows_of(table, subjects)])])
        notes = [*table.attrs.get("notes", []), *notes]
    tables = [frame for frame in (table, *sessions.values()) if frame is not None]
    units = {name: unit for frame in tables for name, unit in frame.attrs.get("units", {}).items()}
    combined = combined.infer_objects()
    combined.attrs = {"notes": notes, "units": units}
    return combined
