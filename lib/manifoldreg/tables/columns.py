"""Read one column of a participants table as numbers or as labels."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from manifoldreg.errors import InputError, listing
from manifoldreg.tables.headers import COMMA_NUMBER, NUMBER
from manifoldreg.tables.identifiers import folded

_MISSING_VALUE_CODES = [0, -1, -7, -8, -9, -77, -88, -99, -999, -9999, 99, 777, 888, 999, 9999]
_FEWEST_DISTINCT = 5
_RANGE = re.compile(r"\d[\d.,]* *([-–—]|to) *\d[\d.,]*")


def has_column(table: pd.DataFrame, name: str) -> bool:
    return folded(name) in map(folded, table.columns)


def find_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column called `name`, whatever its case and spacing."""
    for column in table.columns:
        if folded(column) == folded(name):
            return table[column]
    raise InputError(
        f"The participants table has no column {name!r}. "
        + (f"Choose from: {listing(table.columns, 40)}." if table.shape[1] else "Set participants.")
    )


def numeric_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column called `name` as floats, with NaN where it is empty."""
    column = find_column(table, name)
    if pd.api.types.is_numeric_dtype(column) or column.isna().all():
        return column.astype(float)
    cells = column.dropna().astype(str)
    unclear = cells[[not (NUMBER.fullmatch(cell) or cell == "89+") for cell in cells]]
    words = unclear[[not COMMA_NUMBER.fullmatch(cell) for cell in unclear]]
    if unclear.empty:  # the stray text belongs to subjects outside this cohort
        return column.replace("89+", "89").astype(float)
    examples = listing((f"{v!r} for {s}" for s, v in (words if len(words) else unclear).items()), 5)
    cause = "is not numeric" if len(words) else "has commas that may mark decimals or thousands"
    if len(words) and all(map(_RANGE.fullmatch, words)):
        cause = "has ranges in place of numbers"
    raise InputError(
        f"The column {column.name!r} {cause}: {examples}. Write plain numbers like 57.5, and n/a "
        "where a value is missing."
    )


def label_column(table: pd.DataFrame, name: str, preferred: Iterable[str] = ()) -> pd.Series:
    """The column as labels of classes, groups or sites, with NaN where it is empty.

    Every label is read by this one rule. The number 1 is the label "1", and labels that differ
    only in case or spaces are one. Each is spelt as in `preferred`, or as it first appears.
    """
    spellings = {folded(label): label for label in preferred}

    def spelling(value: object) -> str:
        label = f"{value:.15g}" if isinstance(value, float) else str(value)
        return spellings.setdefault(folded(label), label)

    return find_column(table, name).astype(object).map(spelling, na_action="ignore")


def typed_column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column as labels if most of it is text, and else as numbers. A stray word is an error."""
    column = find_column(table, name)
    cells = column.dropna().astype(str)
    numbers = sum(bool(re.fullmatch(r"[<>+−-]?[\d.,]*\d[\d.,]*\+?", cell)) for cell in cells)
    # Among exact numbers, a range such as 18-38 is a faulty number and not a class.
    numbers += sum(bool(_RANGE.fullmatch(cell)) for cell in cells) if numbers else 0
    if pd.api.types.is_numeric_dtype(column) or numbers >= len(cells) / 2:
        return numeric_column(table, name)
    return label_column(table, name)


def rows_where(table: pd.DataFrame, parameter: str, condition: str) -> NDArray[np.bool_]:
    """Mark the rows that meet a condition like Group=C, Group=A,F or Group!=A."""
    name, equals, listed = condition.replace("==", "=").partition("=")
    if not equals or not listed.strip() or name.endswith(("<", ">")):
        raise InputError(f"{parameter} is {condition!r}. Write a column and a value, like Group=C.")
    labels = label_column(table, name.removesuffix("!"))
    present = {folded(label): label for label in labels.dropna()}
    wanted = [listed] if folded(listed) in present else listed.split(",")
    if absent := [value.strip() for value in wanted if folded(value) not in present]:
        raise InputError(
            f"{parameter} asks for {labels.name}={listing(absent)}, which no subject has. Choose "
            f"from: {listing(present.values())}."
        )
    equal = labels.isin([present[folded(value)] for value in wanted]).to_numpy()
    return labels.notna().to_numpy() & (~equal if name.endswith("!") else equal)


def stray_values(values: np.ndarray) -> list[float]:
    """Values at either end that stand apart, as codes like 999 and -1 for "missing" do."""
    rest, strays = np.unique(values), []
    for sign in (1, -1):
        ordered = np.sort(sign * rest)
        for count in (3, 2, 1):  # a table may use several codes
            body, ends = ordered[:-count], sign * ordered[-count:]
            if len(body) < _FEWEST_DISTINCT or np.isin(values, ends).mean() > 0.4:
                continue
            gap, codes = ordered[-count] - body[-1], np.isin(ends, _MISSING_VALUE_CODES).all()
            below_zero = ends.max() < 0 <= (sign * body).min() and gap > np.median(np.diff(body))
            if gap > np.ptp(body) * (0.5 if codes else 1.5) or (codes and below_zero):
                strays += ends.tolist()
                rest = sign * body
                break
    return sorted(strays)
