"""Read the participants table: a row for each subject or session, and typed columns."""

import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg.errors import InputError
from manifoldreg.findings import Finding, note, warning
from manifoldreg.reports.wording import sentences
from manifoldreg.tables.headers import COMMA_NUMBER, NUMBER, Header, bare, choose_sheet, find_header
from manifoldreg.tables.identifiers import folded, session_name, subject_key
from manifoldreg.tables.sheets import Sheet, frame_as_sheet, read_sheets
from manifoldreg.tables.units import read_units

_SESSION_HEADERS = ("sessionid", "session", "ses", "visitid", "visit", "timepoint")
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "-", "–", "—", ".", "?"}
_TOTAL = (
    r"(grand|sub|overall|group)?(totals?|sum|mean|average|avg|median)(age|sd|n\d+)?|overall|"
    r"gesamt|summe|mittelwert|moyenne|somme|totale|promedio|totaal|gemiddelde"
)
_STATISTIC = r"sd|std|stdev|standarddeviation|sem?|min|max|minimum|maximum|range|n|count"
_COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def read_participants(
    path: str | Path | pd.DataFrame,
    *,
    id_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table with one row for each subject, or for each visit.

    Where a subject has several rows, a column session, session_id or visit must tell them apart.
    Each is then named like sub-01_ses-a.

    Parameters
    ----------
    path : path or DataFrame
        A DataFrame is read as a file is, but its booleans and categories stay labels. An index of
        text holds its identifiers; pandas' row numbers never do.
    id_column : str or None
        The header of the identifiers. None looks for a usual one such as participant_id,
        subject or CCID, and otherwise takes the first column that is not row numbers.
    encoding : str or None
        For text in a code page other than UTF-8, UTF-16 or cp1252.
    sheet : str or None
        The name of a workbook's sheet. None takes the visible one that lists subjects.

    Returns
    -------
    DataFrame
        Indexed by subject, with identifiers as text, exactly as typed. A column of numbers is
        float, and any other is text. ``.attrs["notes"]`` lists what had to be interpreted.
        ``.attrs["units"]`` has the units that a JSON file of the same name states, as in BIDS.

    Examples
    --------
    >>> pd.DataFrame({"subject": ["007"], "age": ["57,5"]}).to_csv("ages.csv", sep=";", index=False)
    >>> mr.read_participants("ages.csv")["age"].to_dict()
    {'007': 57.5}
    """
    table = read_table(path, id_column, encoding, sheet)
    table.attrs["notes"] = sentences(table.attrs.pop("findings"))
    return table


def read_table(
    source: str | Path | pd.DataFrame,
    id_column: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """`read_participants`, with ``attrs["findings"]`` in place of the notes."""
    labelled: Any = []  # the positions of categories, which are labels even if they are numbers
    if isinstance(source, pd.DataFrame):
        chosen, header = _read_frame(source, id_column)
        units = {folded(name): unit for name, unit in source.attrs.get("units", {}).items()}
        findings = chosen.findings + header.findings
        labelled = np.flatnonzero(source.dtypes == "category") + source.index.nlevels
    else:
        path = Path(source).expanduser()
        sheets = read_sheets(path, encoding, None if sheet is None else str(sheet))
        chosen = choose_sheet(sheets, id_column)
        header = find_header(chosen, id_column)
        units, of_units = read_units(path)
        findings = chosen.findings + header.findings + of_units

    rows = _data_rows(chosen, header)
    is_summary = _are_summaries(rows[header.id_position])
    if is_summary.any():
        findings.append(note("summary_rows", labels=rows[header.id_position][is_summary].tolist()))
    rows, repeated = _by_subject(rows[~is_summary], header, chosen.source)
    if repeated:
        findings.append(warning("identical_rows", repeated))
    has_commas = chosen.delimiter == ";" and rows.map(COMMA_NUMBER.fullmatch).notna().any(axis=None)
    columns = {}
    taken = set()
    for position, cells in rows.items():
        name = header.names[position]
        if not name and not any(cells):
            continue
        name = name or f"column {position + 1}"
        if folded(name) in taken:
            raise InputError(f"{chosen.source} has two columns named {name!r}. Rename one.")
        taken.add(folded(name))
        text = cells.mask(_is_missing(cells))
        if position in labelled:
            columns[name] = text.astype("category")
        else:
            columns[name] = _typed(text, chosen.delimiter, has_commas)
        if columns[name].dtype == float and "89+" in cells.values:
            findings.append(warning("capped_age", cells.index[cells == "89+"], column=name))

    table = pd.DataFrame(columns, index=rows.index)
    table.attrs = {"findings": findings, "units": units}
    if header.only_row_numbers:
        table.attrs["row_numbers"] = True
    return table


def _read_frame(frame: pd.DataFrame, id_column: str | None) -> tuple[Sheet, Header]:
    """The frame's cells and header, as if they came from a file."""
    sheet = frame_as_sheet(frame)
    if id_column is None and frame.index.inferred_type == "string":
        names = [str(frame.index.name or ""), *map(str, frame.columns)]
        return sheet, Header([1], names, 0, [], frame.attrs.get("row_numbers", False))
    header = find_header(sheet, id_column)
    if header.id_position and frame.index.names == [None]:
        for row in sheet.rows.values():
            row[0] = ""  # pandas' row numbers are no column of the table
    return sheet, header


def _data_rows(sheet: Sheet, header: Header) -> pd.DataFrame:
    """The text below the header, by line number and by the position of the column."""
    width = len(header.names)
    headings = [sheet.rows[line] for line in header.lines]
    rows = {}
    for line, cells in sheet.rows.items():
        if line <= header.lines[-1] or cells in headings:  # joined tables repeat their header
            continue
        if len(cells) > width:
            quoting = ', and quote values that hold the separator, like "57,5"'
            raise InputError(
                f"{sheet.source}, line {line} has {len(cells)} cells, but the header has {width}. "
                f"Name every column{quoting if sheet.delimiter else ''}."
            )
        rows[line] = cells + [""] * (width - len(cells))
        if not rows[line][header.id_position]:
            raise InputError(
                f"{sheet.source}, line {line} has no identifier. Add it, or delete the row."
            )
    if not rows:
        raise InputError(
            f"{sheet.source} has no data below its header. Add a row for each subject."
        )
    return pd.DataFrame.from_dict(rows, orient="index")


def _are_summaries(identifiers: pd.Series) -> pd.Series:
    """Mark the rows such as Total and Mean. Beside them, SD and Max are no initials or names."""
    words = identifiers.map(bare)
    is_total = words.str.fullmatch(_TOTAL)
    is_last = words.str.fullmatch(f"{_TOTAL}|{_STATISTIC}")[::-1].cummin()[::-1]
    return is_total | (is_last & is_total[is_last].any())


def _by_subject(rows: pd.DataFrame, header: Header, source: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows with their names as the index, and the names of those that were repeated.

    A repeated row counts once, and rows that conflict are refused.
    """
    names = _row_names(rows, header)
    values = rows.drop(columns=header.id_position)
    keys = names.map(subject_key)
    is_repeated = keys.duplicated()
    conflicts = is_repeated & ~values.assign(subject=keys).duplicated()
    if conflicts.any():
        line = conflicts.idxmax()
        first_line = keys.index[keys == keys[line]][0]
        raise InputError(
            f"{source}, lines {first_line} and {line} give different values for "
            f"{names[line]}. Keep one row for each subject, or add a column session."
        )
    values.index = pd.Index(names, name="subject", dtype=str)
    return values[~is_repeated.to_numpy()], list(names[is_repeated])


def _row_names(rows: pd.DataFrame, header: Header) -> pd.Series:
    """Each row's identifier, with its session if some subject has several."""
    subjects = rows[header.id_position]
    names = list(map(bare, header.names))
    position = next((names.index(name) for name in _SESSION_HEADERS if name in names), None)
    if position in (None, header.id_position):  # in a sessions.tsv, they are the identifiers
        return subjects
    sessions = rows[position]
    if sessions.map(folded).groupby(subjects.map(subject_key)).nunique().max() == 1:
        return subjects
    visits = subjects.combine(sessions, session_name)
    return visits.mask(_is_missing(sessions), subjects)


def _is_missing(cells: pd.Series) -> pd.Series:
    is_grade = (cells == "-") & (cells == "+").any()  # as in -, + and ++
    return cells.str.casefold().isin(_MISSING) & ~is_grade


def _typed(text: pd.Series, delimiter: str, has_commas: bool) -> pd.Series:
    """The column as numbers if every cell is unmistakably one, else as text.

    `has_commas` says that the table writes decimal commas.
    """
    values = text.dropna().str.replace("−", "-")  # the minus sign of typeset text
    values = values.mask(values == "89+", "89")  # BIDS caps ages so, for privacy
    if not all(NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell) for cell in values):
        return text
    if with_comma := [cell for cell in values if "," in cell]:
        # 1,234 may be a decimal or a thousand. Files with semicolons have decimal commas.
        if delimiter != ";" and all(map(_COMMA_THOUSANDS.fullmatch, with_comma)):
            return text
        # Beside decimal commas, 1.234 is just as unclear.
        if any(map(_POINT_THOUSANDS.fullmatch, values)):
            return text
    with_point = values[values.str.contains(".", regex=False)]
    if has_commas and all(map(_POINT_THOUSANDS.fullmatch, with_point)):  # as in 950 and 1.200
        values = values.str.replace(".", "")
    numbers = values.str.replace(",", ".").astype(float)
    # A workbook or a DataFrame spells each number in one way, so 1.1 and 1.10 are text there.
    if not delimiter and numbers.nunique() < values.str.removesuffix(".0").nunique():
        return text
    return numbers.reindex(text.index)


def table_to_json(table: pd.DataFrame) -> dict[str, object]:
    """The table as a stored cohort holds it."""
    cells = table.astype(object).where(table.notna(), None)  # JSON has no NaN
    return {
        "subjects": list(table.index),
        "columns": cells.to_dict("list"),
        "categories": list(table.select_dtypes("category")),
        "findings": list(map(asdict, table.attrs.get("findings", []))),
        "units": table.attrs.get("units", {}),
    }


def table_from_json(stored: dict) -> pd.DataFrame:
    """The table that `table_to_json` stored."""
    index = pd.Index(stored["subjects"], name="subject", dtype=str)
    columns = {}
    for name, cells in stored["columns"].items():
        columns[name] = [np.nan if cell is None else cell for cell in cells]
    table = pd.DataFrame(columns, index=index).astype(
        dict.fromkeys(stored["categories"], "category")
    )
    findings = [Finding(**each) for each in stored["findings"]]
    table.attrs = {"findings": findings, "units": stored["units"]}
    return table


def optional_table(
    participants: str | Path | pd.DataFrame | None,
    id_column: str | None,
    encoding: str | None,
    sheet: str | None,
    by_order: bool = False,
) -> pd.DataFrame | None:
    """Read the parameter `participants`. `by_order` says that its rows need no identifiers."""
    if by_order and isinstance(participants, pd.DataFrame) and id_column is None:
        return _frame_in_order(participants)
    if isinstance(participants, str | Path | pd.DataFrame):
        return read_table(participants, id_column, encoding, sheet)
    if participants is not None:
        raise InputError("participants must be the path of a table, or a DataFrame.")
    if sheet is not None:
        raise InputError(f"sheet is {sheet!r}, but there is no workbook. Set participants.")
    return None


def _frame_in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Name the rows by their numbers if identifiers repeat, as in trials, or may be a measure."""
    with suppress(InputError):
        table = read_table(frame)
        # A column of numbers that is gone from the table was mistaken for the identifiers.
        measures = frame.select_dtypes("number").columns.astype(str).str.strip()
        if len(table) == len(frame) and measures.isin(table.columns).all():
            return table
    return read_table(frame.rename(index=str))
