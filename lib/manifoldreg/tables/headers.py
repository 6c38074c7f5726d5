"""Find the sheet, the header and the column that say who the subjects of a table are."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

from manifoldreg.errors import InputError, listing
from manifoldreg.tables.sheets import Sheet

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
# In order of preference; compared without case, spaces or punctuation.
_ID_HEADERS = [
    "participantid", "subjectid", "subid", "ccid", "observations", "participant", "subject",
    "patientid", "sub", "id", "patient",
]  # fmt: skip
_NAMELESS = re.compile(r"|Unnamed: 0|\.\.\.1")  # as pandas and R name it when they read it back
_UNIT = re.compile(
    r"[(\[].*[)\]]|y|yrs?|years?|months?|days?|points?|units?|[kmc]?[gms]|%|-", re.IGNORECASE
)


@dataclass(frozen=True)
class Header:
    """Where a table's header stands, its column names, and which column has the identifiers."""

    lines: list[int]
    names: list[str]
    id_position: int
    only_row_numbers: bool = False


def choose_sheet(sheets: list[Sheet], id_column: str | None, path: Path, notes: list[str]) -> Sheet:
    """The first with identifiers in its header and numbers below. A codebook has neither."""

    def merit(sheet: Sheet) -> tuple[bool, bool, bool]:
        rows = list(islice(sheet.rows.values(), 50))
        line, position = _identifier(sheet, id_column)
        above = [row for number, row in sheet.rows.items() if number < line]
        has_ids = position is not None and sum(len(row) > 1 for row in above) <= 1
        has_numbers = any(NUMBER.fullmatch(cell) for row in rows for cell in row[1:])
        return has_ids and has_numbers, has_numbers, has_ids

    filled = [sheet for sheet in sheets if len(sheet.rows) > 1]
    if not filled:
        raise InputError(f"{path} has no data. It needs a header and a row for each subject.")
    chosen = max(filled, key=merit)
    notes += chosen.notes
    if len(filled) > 1:
        titles = listing(repr(sheet.title) for sheet in filled)
        notes.append(f"Of the sheets {titles}, {chosen.title!r} was read; see sheet.")
    return chosen


def find_header(sheet: Sheet, id_column: str | None, path: Path | str, notes: list[str]) -> Header:
    """The header's lines and names, and the column of identifiers. Guesses go to `notes`."""
    line, position = _identifier(sheet, id_column)
    names = sheet.rows[line]
    if position is None and id_column:
        raise InputError(f"{path} has no column {id_column!r}. It has: {listing(names)}.")
    if position is None and any(NUMBER.fullmatch(cell) for cell in names):
        raise InputError(
            f"{path}, line {line} holds numbers where a header was expected. Add a header "
            "such as participant_id,age, or set id_column."
        )
    lines = _header_lines(sheet, line, position or 0)
    if len(lines) > 1:
        names = _merged(*(sheet.rows[number] for number in lines))
        notes.append(f"Lines {lines[0]} and {lines[1]} were read as one header: {listing(names)}.")
    if position is not None:
        return Header(lines, names, position)

    rows = [row for number, row in sheet.rows.items() if number > lines[-1]]
    position = int(bool(_NAMELESS.fullmatch(names[0])) and _are_row_numbers([r[0] for r in rows]))
    if position and not _may_identify(names, rows):
        return Header(lines, names, 0, only_row_numbers=True)
    notes.append(f"The column {names[position]!r} was taken as identifiers; see id_column.")
    return Header(lines, names, position)


def bare(text: str) -> str:
    """A header without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", str(text)).casefold())


def _identifier(sheet: Sheet, id_column: str | None) -> tuple[int, int | None]:
    """The header's line, and the place of the identifiers in it if their name is known."""
    usual_width = Counter(map(len, sheet.rows.values())).most_common(1)[0][0]
    top = dict(islice(sheet.rows.items(), 50))
    # A title can mention "Subject" too, so rows as wide as the data come first.
    lines = sorted(top, key=lambda line: len(top[line]) < usual_width)
    for line in lines:
        cells = [
            bare(f"column {place + 1}" if _NAMELESS.fullmatch(cell) else cell)
            for place, cell in enumerate(top[line])
        ]
        if id_column in top[line]:
            return line, top[line].index(id_column)
        if line != lines[0] and any(map(NUMBER.fullmatch, top[line])):
            continue  # a row of data, in which "patient" is a value
        for name in [bare(id_column)] if id_column else _ID_HEADERS:
            if name in cells:
                return line, cells.index(name)
    above = top.get(lines[0] - 1, [])
    is_lower_row = len(above) > 1 and above[0] and not top[lines[0]][0]
    return lines[0] - 1 if is_lower_row else lines[0], None


def _header_lines(sheet: Sheet, line: int, position: int) -> list[int]:
    """The header's own line, with the one above or below if that completes it."""
    names, above, below = (sheet.rows.get(line + step, []) for step in (0, -1, 1))
    cell = below[position] if position < len(below) else ""
    has_number = any(NUMBER.fullmatch(text) for text in below)
    names_something = "" in names[1:] or len(below) > len(names) or any(map(_UNIT.fullmatch, below))
    names_nobody = cell == names[position] or (not cell and names_something)
    if below and below != names and names_nobody and not has_number:
        return [line, line + 1]
    fills_a_gap = any(upper and not lower for upper, lower in zip_longest(above, names))
    repeats = len(set(filter(None, names))) < len(list(filter(None, names)))
    return [line - 1, line] if len(above) > 1 and (fills_a_gap or repeats) else [line]


def _merged(upper: list[str], lower: list[str]) -> list[str]:
    """The lower name, unless it is a unit; where it is repeated, the upper one goes in front."""
    names, group = [], ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        group = above or group  # a merged cell has its text in its first column only
        if not below or (above and _UNIT.fullmatch(below)):
            names.append(above)
        else:
            names.append(f"{group} {below}" if lower.count(below) > 1 else below)
    return names


def _are_row_numbers(cells: list[str]) -> bool:
    """Rows may have been dropped or sorted, so they need not follow one another."""
    if not cells or not all(re.fullmatch(r"0|[1-9]\d*", cell) for cell in cells):
        return False
    return min(map(int, cells)) <= 100


def _may_identify(names: list[str], rows: list[list[str]]) -> bool:
    """Whether the first named column could hold identifiers, and not a measure."""
    cells = [row[1] if len(row) > 1 else "" for row in rows]
    has_decimals = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
    distinct = all(cells) and len(set(cells)) == len(cells)
    return len(names) > 2 and bare(names[1]) != "age" and distinct and not has_decimals
