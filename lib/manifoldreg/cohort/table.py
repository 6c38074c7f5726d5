"""The participants table that is stored with a cohort."""

from typing import Any

import pandas as pd

from manifoldreg.cohort.store import Manifest
from manifoldreg.errors import InputError
from manifoldreg.recordings import bids, visits
from manifoldreg.recordings.discovery import Found
from manifoldreg.recordings.participants import (
    align_table,
    read_participants,
    table_from_json,
    table_to_json,
)


def table_entries(
    given: pd.DataFrame | None, found: Found, stored: Manifest, notes: list[str]
) -> dict[str, Any]:
    """The manifest's entries: the user's table, or their earlier one, or the dataset's own."""
    table, is_found = given, False
    if table is None and stored.get("participants"):
        table, is_found = table_from_json(stored["participants"]), bool(stored.get("table_found"))
    if found.table and (table is None or is_found):
        try:
            own = read_participants(found.table)
            align_table(own, list(found.recordings))
            table, is_found = own, True
        except InputError as error:  # covariances need no table, so this stops nothing
            notes.append(f"{found.table.name} was found, but not used: {error}")
    is_found |= table is None
    table = _with_sessions(table, found, notes)
    return {
        "participants": None if table is None else table_to_json(table),
        "table_found": is_found,
    }


def _with_sessions(table: pd.DataFrame | None, found: Found, notes: list[str]) -> Any:
    """Add what each person's sessions.tsv says of the sessions that are used."""
    listed, rows = [] if table is None else list(table.index), {}
    for subject, matches in zip(
        found.recordings, visits.match_rows(listed, list(found.recordings))
    ):
        names = {
            bids.entities(bids.named_part(r.path).name).get("ses")
            for r in found.recordings[subject]
        }
        used = [visits.visit_name(visits.person_of(subject), name) for name in names if name]
        if not used:
            continue
        if table is not None and any(
            visits.person_of(listed[row]) != listed[row] for row in matches
        ):
            # The user's table has a row for each visit, and has the last word.
            own = [row for rows_of in visits.match_rows(listed, used) for row in rows_of]
            rows[subject] = table.iloc[own]
            continue
        try:
            sessions = _read_sessions(subject, found)
        except InputError as error:
            notes.append(f"A sessions table was not used: {error}")
            continue
        if sessions is not None:
            own = [
                row for rows_of in visits.match_rows(list(sessions.index), used) for row in rows_of
            ]
            rows[subject] = sessions.iloc[own]
    rows = {subject: own for subject, own in rows.items() if len(own)}
    if not rows:
        return table
    several = [own for own in rows.values() if len(own) > 1]
    warnings = visits.differing_ages(pd.concat(several)) if several else []
    return _combined(table, rows, list(found.recordings), warnings)


def _read_sessions(subject: str, found: Found) -> pd.DataFrame | None:
    person = visits.person_of(subject)
    path = bids.dataset_root(found.recordings[subject][0].path) / person / f"{person}_sessions.tsv"
    if not path.is_file():
        return None
    sessions = read_participants(path, id_column="session_id")
    return sessions.rename(index=lambda session: visits.visit_name(person, session))


def _combined(
    table: pd.DataFrame | None, rows: dict[str, pd.DataFrame], subjects: list[str], notes: list[str]
) -> pd.DataFrame:
    """A visit's own values come first. For pooled visits, the person's own row does."""
    base = pd.DataFrame(index=subjects) if table is None else align_table(table, subjects)
    spelling = {visits.folded(name): name for name in base.columns}
    values = pd.DataFrame({subject: visits.pooled(own) for subject, own in rows.items()}).T
    values = values.rename(columns=lambda name: spelling.get(visits.folded(name), name))
    single = [subject for subject, own in rows.items() if len(own) == 1]
    columns = list(dict.fromkeys([*base.columns, *values.columns]))
    combined = values.loc[single].combine_first(base).combine_first(values)[columns]
    if table is not None:
        used = {row for own in visits.match_rows(list(table.index), subjects) for row in own}
        combined = pd.concat(
            [combined, table.iloc[[r for r in range(len(table)) if r not in used]]]
        )
        notes = [*table.attrs.get("notes", []), *notes]
    combined.attrs["notes"] = list(dict.fromkeys(notes))
    return combined
