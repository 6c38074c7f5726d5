"""Find the values that stand for "missing", such as an age of 999."""

import re

import numpy as np
import pandas as pd

from manifoldreg.tables.headers import NUMBER, bare

_CODE = re.compile(r"-[1-9]|-?(9+[6-9]?|77+|88+|666+)(\.9+)?")
_WORDS = re.compile(
    r"unknown|unk|missing|nd|nk|not(known|available|stated|recorded|reported|applicable)|nodata"
)
_FEWEST_DISTINCT = 5  # with fewer values, there is no spread to judge a stray one by
_MOST_SHARED = 0.4  # what more of the subjects share is a group, and no stray value
_MOST_BESIDE_FEW = 0.2  # the same, where the column has only a few values


def missing_codes(column: pd.Series) -> pd.Series:
    """Mark the cells that hold a word for "missing", or a usual code that stands apart."""
    cells = column.dropna().astype(str)
    is_number = cells.map(NUMBER.fullmatch).notna()
    numbers = cells[is_number].astype(float)
    is_code = cells.map(lambda cell: bool(_WORDS.fullmatch(bare(cell)))).astype(bool)
    if is_number.mean() < 0.5:  # among labels, a long code is no label
        codes = [value for value in set(numbers) if _is_code(value) and abs(value) > 9]
    elif numbers.nunique() > _FEWEST_DISTINCT:
        has_no_zero = bare(str(column.name)).startswith("age")
        strays = stray_values(numbers.to_numpy())
        codes = [value for value in strays if _is_code(value) or (value == 0 and has_no_zero)]
    else:
        codes = _codes_among_few(numbers)
    is_code[numbers.index[numbers.isin(codes)]] = True
    return is_code.reindex(column.index, fill_value=False)


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:g}"))


def _codes_among_few(numbers: pd.Series) -> list[float]:
    """Such as the 9 in a column of 1 and 2, or the -1 in one of 0 and 1."""
    others = numbers[[not _is_code(value) for value in numbers]]
    codes = []
    for value, share in numbers.drop(others.index).value_counts().div(len(numbers)).items():
        is_far = abs(value) > 3 * others.abs().max()
        is_rare = share <= _MOST_BESIDE_FEW and others.nunique() > 1
        if (is_far and abs(value) > 99) or (is_rare and (is_far or value < 0 <= others.min())):
            codes.append(value)
    return codes


def stray_values(values: np.ndarray) -> list[float]:
    """Values at either end that stand apart, as codes like 999 and -1 for "missing" do."""
    rising = _without_last_strays(np.unique(values), values)
    falling = _without_last_strays(rising[::-1], values)
    return np.setdiff1d(values, falling).tolist()


def _without_last_strays(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The distinct `values`, rising or falling, without the last few if those stand apart."""
    for count in (3, 2, 1):  # a table may use several codes
        body, ends = np.split(ordered, [-count])
        # What many subjects share is a group, and no stray value.
        if len(body) < _FEWEST_DISTINCT or np.isin(values, ends).mean() > _MOST_SHARED:
            continue
        gap = abs(ends[0] - body[-1])
        if gap > 1.5 * np.ptp(body):
            return body
        # The usual codes need less of a gap. Below values that are never negative, -1 needs
        # only more than the usual step.
        usual_step = np.median(abs(np.diff(body)))
        below_zero = ends.max() < 0 <= body.min() and gap > usual_step
        are_codes = all(end == 0 or _is_code(end) for end in ends)
        if are_codes and (gap > np.ptp(body) / 2 or below_zero):
            return body
    return ordered
