"""A person's visits. One is named like sub-01_ses-a, in a cohort and in a table alike."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from manifoldreg.errors import listing

SESSION_HEADERS = ("sessionid", "session", "ses", "visitid", "visit", "timepoint")


def folded(text: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(text)).casefold().split())


def subject_key(subject: object) -> str:
    """What two spellings of one identifier share: no "sub-", case or surrounding spaces."""
    return folded(subject).removeprefix("sub-")


def visit_name(person: str, session: str) -> str:
    return f"{person}_ses-{re.sub('(?i)^ses-', '', session)}"


def person_of(subject: object) -> str:
    return re.sub(r"_ses-[^_]+$", "", str(subject))


def match_rows(listed: Sequence[str], subjects: Sequence[str]) -> list[list[int]]:
    """For each subject, the rows of a table that are theirs.

    That is the row of that name. Failing it, a visit gets its person's row, and a person the
    rows of all their visits.
    """
    exact, visits = {}, defaultdict(list)
    for row, name in enumerate(listed):
        exact[_visit_key(name)] = [row]
        if person_of(name) != str(name):
            visits[subject_key(person_of(name))].append(row)
    return [
        exact.get(_visit_key(subject))
        or exact.get(subject_key(person_of(subject)))
        or visits.get(subject_key(subject), [])
        for subject in subjects
    ]


def _visit_key(name: str) -> str:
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


def differing_ages(visits: pd.DataFrame) -> list[str]:
    """The warning for pooled visits at different ages, if there are any."""
    ages = [column for name, column in visits.items() if folded(name) == "age"]
    counts = ages[0].groupby(visits.index.map(person_of)).nunique() if ages else pd.Series([])
    if not (counts > 1).any():
        return []
    return [
        f"Sessions at different ages were pooled for {listing(counts.index[counts > 1])}. To give "
        "each visit a row of its own, build the cohort with sessions set to separate."
    ]
