"""Match the rows of a table to the rows of a cohort, by their identifiers."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

from manifoldreg.errors import InputError, listing
from manifoldreg.findings import Finding, note, warning
from manifoldreg.tables.identifiers import folded, subject_key, subject_of

_TRIFLE = 0.01  # standard deviations
# Such a column says which visit it is, and nothing about the subject.
_OF_THE_VISIT = re.compile(
    r"^(ses(sion)?|visit|run|timepoint)[ _]?(id|no|number)?$|time$|date|file"
)


def in_order_of(subjects: Sequence[object], values: Any, parameter: str) -> Any:
    """`values` with one row for each of `subjects`, in their order.

    A Series or DataFrame whose index names the subjects is matched by it, and one that names only
    some of them is refused. Anything else is taken to be in order already.
    """
    names = pd.Index(subjects).astype(str)
    if isinstance(values, pd.Series | pd.DataFrame):
        index = values.index.astype(str)
        # Row numbers are no identifiers, even where the subjects are called 1, 2 and 3.
        has_names = values.index.inferred_type == pd.Index(subjects).inferred_type
        if has_names and not index.equals(names) and names.isin(index).any():
            if absent := names.difference(index).tolist():
                raise InputError(
                    f"The index of {parameter} names some subjects, but not {listing(absent)}. "
                    "Give one row for each subject."
                )
            if not index.is_unique:
                repeated = listing(index[index.duplicated()].unique())
                raise InputError(f"{parameter} has several rows for {repeated}. Keep one for each.")
            values = values.iloc[index.get_indexer(names)]
    if len(values) != len(names):
        raise InputError(
            f"{parameter} has {len(values)} rows for {len(names)} subjects. Give one for each."
        )
    return values


def align_table(table: pd.DataFrame, subjects: Sequence[str]) -> pd.DataFrame:
    """The table's rows in the order of `subjects`; empty for those that it does not list."""
    if table.attrs.get("row_numbers"):
        raise InputError(
            "The table has row numbers, but no identifiers. Add a column participant_id, or set "
            "id_column ('column 1' if those numbers are the identifiers)."
        )
    matches = match_rows(table.index, subjects)
    if len(table) and not any(matches):
        remedy = "Check that the table lists these subjects in its column of identifiers."
        if _without_zeros(table.index) & _without_zeros(subjects):  # spreadsheets drop them
            remedy = "Their leading zeros differ: restore them."
        raise InputError(
            f"No identifier in the table ({listing(table.index, 3)}) matches a recording "
            f"({listing(subjects, 3)}). {remedy}"
        )
    # There is no row -1, so a subject without a match gets an empty one.
    first_rows = [rows[0] if rows else -1 for rows in matches]
    aligned = table.reset_index(drop=True).reindex(first_rows)
    aligned.index = pd.Index(subjects, name="subject", dtype=str)
    pooled_rows = []
    for subject, rows in zip(subjects, matches):
        if len(rows) > 1:
            aligned.loc[subject] = pooled(table.iloc[rows])
            pooled_rows += rows

    findings = differing_visits(table.iloc[pooled_rows], table)
    uses = Counter(rows[0] for rows in matches if rows)
    if shared := [subject_of(table.index[row]) for row, count in uses.items() if count > 1]:
        findings.append(warning("visits_share_row", shared))
    aligned.attrs = {"findings": findings}
    return aligned


def _without_zeros(names: Sequence[str]) -> set[str]:
    return {subject_key(name).lstrip("0") for name in names}


def match_rows(listed: Sequence[str], subjects: Sequence[str]) -> list[list[int]]:
    """For each subject, the rows of a table that are theirs.

    That is the row of that name. Failing it, a visit gets its subject's row, and a subject the
    rows of all their visits.
    """
    exact = {}
    visits = defaultdict(list)
    for row, name in enumerate(listed):
        exact[visit_key(name)] = [row]
        if subject_of(name) != str(name):
            visits[subject_key(subject_of(name))].append(row)
    return [
        exact.get(visit_key(subject))
        or exact.get(subject_key(subject_of(subject)))
        or visits.get(subject_key(subject), [])
        for subject in subjects
    ]


def rows_of(table: pd.DataFrame, subjects: Sequence[str]) -> list[int]:
    """The rows of the table that belong to any of `subjects`."""
    matches = match_rows(table.index, subjects)
    return sorted(set().union(*matches))


def visit_key(name: str) -> str:
    return re.sub(r"_ses-0+(?=\d+$)", "_ses-", subject_key(name))  # spreadsheets drop the zeros


def pooled(rows: pd.DataFrame) -> pd.Series:
    """One row for several visits: the mean of numbers, and text only where it does not differ."""
    row = {}
    for name, column in rows.items():
        if pd.api.types.is_numeric_dtype(column):
            row[name] = column.mean()
        else:
            row[name] = column.dropna().iloc[0] if column.nunique() == 1 else None
    return pd.Series(row, dtype=object)


def differing_visits(visits: pd.DataFrame, table: pd.DataFrame) -> list[Finding]:
    """For each column, the subjects whose `visits` differ by more than a trifle of its spread."""
    findings = []
    for name, column in visits.items():
        by_subject = column.groupby(subject_of)
        differs = by_subject.nunique() > 1
        if pd.api.types.is_numeric_dtype(column):
            spread = pd.to_numeric(table[name], errors="coerce").std()
            differs &= by_subject.max() - by_subject.min() > _TRIFLE * spread
        if differs.any() and not _OF_THE_VISIT.search(folded(name)):
            is_number = pd.api.types.is_numeric_dtype(column)
            facts = {"column": name, "is_number": is_number}
            findings.append(note("visits_differ", differs.index[differs], **facts))
    return findings
