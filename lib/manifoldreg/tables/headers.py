"""Find the sheet, the header and the column that say who the subjects of a table are."""

import re
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from statistics import mode

from manifoldreg.errors import InputError, listing
from manifoldreg.findings import Finding, warning
from manifoldreg.tables.identifiers import folded
from manifoldreg.tables.sheets import Sheet

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
# In order of preference; compared without case, spaces or punctuation.
_ID_HEADERS = [
    "participantid", "subjectid", "subid", "ccid", "observations", "participant", "subject",
    "patientid", "sub", "id", "patient",
]  # fmt: skip
# A column without a name, and what pandas and R call it when they read it back.
_NAMELESS = re.compile(r"|Unnamed: 0|\.\.\.1")
_TOP_ROWS = 50  # that are searched for the header
_UNIT = re.compile(
    r"[(\[].*[)\]]|y|yrs?|years?|months?|days?|points?|units?|[kmc]?[gms]|%|-", re.IGNORECASE
)


@dataclass(frozen=True)
class Header:
    """Where a table's header stands, its column names, and which column has the identifiers."""

    lines: list[int]  # one or two
    names: list[str]
    id_position: int
    findings: list[Finding]  # on what had to be guessed
    only_row_numbers: bool = False  # they stand in for identifiers, which the table lacks


def choose_sheet(sheets: list[Sheet], id_column: str | None) -> Sheet:
    """The first with identifiers in its header and numbers below. A codebook has neither."""

    def merit(sheet: Sheet) -> tuple[bool, bool]:
        line, position = _locate_identifiers(sheet, id_column)
        # A codebook may name the identifiers too, but far down in its list of variables.
        rows_above = sum(len(row) > 1 for number, row in sheet.rows.items() if number < line)
        has_ids = position is not None and rows_above <= 1
        has_numbers = any(_has_number(row[1:]) for row in islice(sheet.rows.values(), _TOP_ROWS))
        return has_numbers, has_ids

    filled = [sheet for sheet in sheets if len(sheet.rows) > 1]
    if not filled:
        raise InputError(
            f"{sheets[0].source} has no data. It needs a header and a row for each subject."
        )
    if len(filled) == 1:
        return filled[0]
    chosen = max(filled, key=merit)
    titles = [sheet.title for sheet in filled]
    return replace(chosen, findings=[warning("sheet_chosen", titles=titles, chosen=chosen.title)])


def find_header(sheet: Sheet, id_column: str | None) -> Header:
    """The header's lines and names, and the column of identifiers."""
    line, position = _locate_identifiers(sheet, id_column)
    names = sheet.rows[line]
    if position is None and id_column:
        raise InputError(f"{sheet.source} has no column {id_column!r}. It has: {listing(names)}.")
    if position is None and _has_number(names):
        raise InputError(
            f"{sheet.source}, line {line} holds numbers where a header was expected. Add a header "
            "such as participant_id,age, or set id_column."
        )
    findings = []
    lines = _header_lines(sheet, line, position or 0)
    if len(lines) > 1:
        upper, lower = lines
        names = _merged(sheet.rows[upper], sheet.rows[lower])
        findings.append(warning("two_header_lines", upper=upper, lower=lower, names=names))

    if position is None:
        position = 0
        rows = [row for number, row in sheet.rows.items() if number > lines[-1]]
        # pandas and R write their row numbers first, and those must not be matched to subjects.
        if _NAMELESS.fullmatch(names[0]) and _start_with_row_numbers(rows):
            if not _second_may_identify(names, rows):
                return Header(lines, names, position, findings, only_row_numbers=True)
            position = 1
        findings.append(warning("identifiers_guessed", column=names[position]))
    return Header(lines, names, position, findings)


def bare(text: str) -> str:
    """A header without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", folded(text))


def _has_number(cells: list[str]) -> bool:
    return any(map(NUMBER.fullmatch, cells))


def _locate_identifiers(sheet: Sheet, id_column: str | None) -> tuple[int, int | None]:
    """The header's line, and the place of the identifiers in it if their name is known."""
    rows = sheet.rows
    usual_width = mode(map(len, rows.values()))
    # A title can mention "Subject" too, so rows as wide as the data come first.
    lines = sorted(islice(rows, _TOP_ROWS), key=lambda line: len(rows[line]) < usual_width)
    first = lines[0]
    wanted = [bare(id_column)] if id_column else _ID_HEADERS
    for line in lines:
        cells = rows[line]
        if id_column in cells:
            return line, cells.index(id_column)
        if line != first and _has_number(cells):
            continue  # a row of data, in which "patient" is a value
        # The user can ask for a column without a name as "column 1".
        names = [
            f"column{place}" if _NAMELESS.fullmatch(cell) else bare(cell)
            for place, cell in enumerate(cells, start=1)
        ]
        for name in wanted:
            if name in names:
                return line, names.index(name)
    # Of a header in two rows, the upper one may be shorter, and alone name the first column.
    above = rows.get(first - 1, [])
    if len(above) > 1 and above[0] and not rows[first][0]:
        return first - 1, None
    return first, None


def _header_lines(sheet: Sheet, line: int, position: int) -> list[int]:
    """The header's own line, with the one above or below if that completes it."""
    names = sheet.rows[line]
    below = sheet.rows.get(line + 1, [])
    identifier = below[position] if position < len(below) else ""
    lacks_names = "" in names[1:] or len(below) > len(names)
    adds_names = lacks_names or any(map(_UNIT.fullmatch, below))
    # The row below is no subject if it repeats the identifiers' heading, or leaves it empty.
    is_heading = identifier == names[position] or (not identifier and adds_names)
    if below and below != names and is_heading and not _has_number(below):
        return [line, line + 1]

    above = sheet.rows.get(line - 1, [])
    fills_a_gap = any(upper and not lower for upper, lower in zip_longest(above, names))
    filled = [name for name in names if name]
    repeats = len(set(filled)) < len(filled)  # such as "pre" and "post", under each test
    if len(above) > 1 and (fills_a_gap or repeats):  # a single cell would be a title
        return [line - 1, line]
    return [line]


def _merged(upper: list[str], lower: list[str]) -> list[str]:
    """The lower name, unless it is a unit; where it is repeated, the upper one goes in front."""
    names = []
    group = ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        group = above or group  # a merged cell has its text in its first column only
        if not below or (above and _UNIT.fullmatch(below)):
            names.append(above)
        else:
            names.append(f"{group} {below}" if lower.count(below) > 1 else below)
    return names


def _start_with_row_numbers(rows: list[list[str]]) -> bool:
    """Rows may have been dropped or sorted, so their numbers need not follow one another."""
    are_counts = all(re.fullmatch(r"0|[1-9]\d*", row[0]) for row in rows)
    return are_counts and any(int(row[0]) <= 100 for row in rows)


def _second_may_identify(names: list[str], rows: list[list[str]]) -> bool:
    """Whether the second column could hold identifiers, and not a measure."""
    cells = {row[1] for row in rows if len(row) > 1 and row[1]}
    are_distinct = len(cells) == len(rows)
    has_decimals = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
    return len(names) > 2 and bare(names[1]) != "age" and are_distinct and not has_decimals
