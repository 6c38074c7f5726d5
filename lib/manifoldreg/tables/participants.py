"""Read the participants table: a row for each subject or session, and typed columns."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from manifoldreg.errors import InputError, listing
from manifoldreg.tables.headers import COMMA_NUMBER, NUMBER, Header, bare, choose_sheet, find_header
from manifoldreg.tables.identifiers import folded, session_name, subject_key
from manifoldreg.tables.sheets import Sheet, frame_as_sheet, read_sheets
from manifoldreg.tables.units import read_units

_SESSION_HEADERS = ("sessionid", "session", "ses", "visitid", "visit", "timepoint")
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null", "-", "–", "—", ".", "?"}
_THOUSANDS = r"[+-]?[1-9]\d{0,2}%s\d{3}"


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
        A DataFrame is read as a file is. An index of text holds its identifiers; pandas' row
        numbers never do.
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
    source: str | Path
    if isinstance(path, pd.DataFrame):
        source, notes = "The DataFrame", list(path.attrs.get("notes", []))
        chosen, header = _read_frame(path, id_column, notes)
        units = {folded(name): unit for name, unit in path.attrs.get("units", {}).items()}
    else:
        source, notes = Path(path).expanduser(), []
        sheets = read_sheets(source, encoding, None if sheet is None else str(sheet))
        chosen = choose_sheet(sheets, id_column, source, notes)
        header = find_header(chosen, id_column, source, notes)
        units = read_units(source, notes)
    id_position = header.id_position
    rows = _unique_rows(chosen, header, source, notes)
    subjects = pd.Index([row[id_position] for row in rows], name="subject", dtype=str)
    columns: dict[str, pd.Series] = {}
    taken: set[str] = set()
    for position, name in enumerate(header.names):
        cells = [row[position] for row in rows]
        if position == id_position or not (name or any(cells)):
            continue
        name = name or f"column {position + 1}"
        if folded(name) in taken:
            raise InputError(f"{source} has two columns named {name!r}. Rename one.")
        taken.add(folded(name))
        columns[name] = _typed(pd.Series(cells, subjects, name=name), chosen.delimiter, notes)
    table = pd.DataFrame(columns, index=subjects)
    if header.only_row_numbers:
        table.attrs["row_numbers"] = True
    table.attrs |= {"notes": notes, "units": units}
    return table


def _read_frame(
    frame: pd.DataFrame, id_column: str | None, notes: list[str]
) -> tuple[Sheet, Header]:
    sheet = frame_as_sheet(frame)
    if id_column is None and frame.index.inferred_type == "string":
        names = [str(name or "") for name in (frame.index.name, *map(str, frame.columns))]
        return sheet, Header([1], names, 0, frame.attrs.get("row_numbers", False))
    header = find_header(sheet, id_column, "The DataFrame", notes)
    if header.id_position and frame.index.names == [None]:
        for row in sheet.rows.values():
            row[0] = ""  # pandas' row numbers are no column of the table
    return sheet, header


def _unique_rows(
    sheet: Sheet, header: Header, path: Path | str, notes: list[str]
) -> list[list[str]]:
    """The rows of data. A repeated row counts once, and rows that conflict are refused."""
    names, id_position, repeated = header.names, header.id_position, []
    headings = [sheet.rows[line] for line in header.lines]
    rows = {}
    for line, cells in sheet.rows.items():
        if line <= header.lines[-1] or cells in headings:
            continue
        if len(cells) > len(names):
            quoting = ', and quote values that hold the separator, like "57,5"'
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {len(names)}. "
                f"Name every column{quoting if sheet.delimiter else ''}."
            )
        row = cells + [""] * (len(names) - len(cells))
        if not row[id_position]:
            raise InputError(f"{path}, line {line} has no identifier. Add it, or delete the row.")
        rows[line] = row
    _name_visits(list(rows.values()), header)

    seen: dict[str, tuple[int, list[str]]] = {}
    for line, row in rows.items():
        first_line, first = seen.setdefault(subject_key(row[id_position]), (line, row))
        if any(a != b for i, (a, b) in enumerate(zip(first, row)) if i != id_position):
            raise InputError(
                f"{path}, lines {first_line} and {line} give different values for "
                f"{row[id_position]}. Keep one row for each subject, or add a column session."
            )
        if first_line != line:
            repeated.append(row[id_position])
    if not seen:
        raise InputError(f"{path} has no data below its header. Add a row for each subject.")
    if repeated:
        notes.append(f"Identical rows were counted once for {listing(repeated)}.")
    return [row for _, row in seen.values()]


def _name_visits(rows: list[list[str]], header: Header) -> None:
    """If some subject has several sessions, add each row's session to its identifier."""
    names, subject = list(map(bare, header.names)), header.id_position
    session = next((names.index(name) for name in _SESSION_HEADERS if name in names), subject)
    visits = {(subject_key(row[subject]), folded(row[session])) for row in rows}
    if session != subject and len(visits) > len({who for who, _ in visits}):
        for row in rows:
            if row[session].casefold() not in _MISSING:
                row[subject] = session_name(row[subject], row[session])


def _typed(cells: pd.Series, delimiter: str | None, notes: list[str]) -> pd.Series:
    """The column as numbers if every cell is unmistakably one, else as text."""
    text = cells.mask(cells.str.casefold().isin(_MISSING))
    values = text.dropna().str.replace("−", "-")
    capped = values == "89+"  # BIDS caps ages so, for privacy
    values = values.mask(capped, "89")
    commas = values[values.map(COMMA_NUMBER.fullmatch).notna()]
    points = values[values.str.contains(".", regex=False)]
    # 1,234 is a decimal to some and a thousand to others; so is 1.234 beside decimal commas.
    if len(commas) and delimiter != ";" and commas.str.fullmatch(_THOUSANDS % ",").all():
        return text
    if len(commas) and points.str.fullmatch(_THOUSANDS % r"\.").any():
        return text
    values.loc[commas.index] = commas.str.replace(",", ".")
    if not values.map(NUMBER.fullmatch).notna().all():
        return text
    if capped.any():
        notes.append(f"{cells.name} 89+ was read as 89 for {listing(values.index[capped])}.")
    return values.astype(float).reindex(cells.index)


def table_to_json(table: pd.DataFrame) -> dict[str, object]:
    """The table as a cohort's manifest stores it."""
    cells = table.astype(object).where(table.notna(), None)
    columns = {name: cells[name].tolist() for name in table.columns}
    return {
        "subjects": list(table.index),
        "columns": columns,
        "notes": table.attrs.get("notes", []),
        "units": table.attrs.get("units", {}),
    }


def table_from_json(stored: dict) -> pd.DataFrame:
    index = pd.Index(stored["subjects"], name="subject", dtype=str)
    columns = {k: [np.nan if x is None else x for x in v] for k, v in stored["columns"].items()}
    table = pd.DataFrame(columns, index=index)
    table.attrs |= {"notes": stored["notes"], "units": stored.get("units", {})}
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
        return read_participants(participants, id_column=id_column, encoding=encoding, sheet=sheet)
    if participants is not None:
        raise InputError("participants must be the path of a table, or a DataFrame.")
    if sheet is not None:
        raise InputError(f"sheet is {sheet!r}, but there is no workbook. Set participants.")
    return None


def _frame_in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Name the rows by their numbers if identifiers repeat, as in trials, or may be a measure."""
    with suppress(InputError):
        table = read_participants(frame)
        measures = frame.select_dtypes("number").columns.astype(str).str.strip()
        if len(table) == len(frame) and measures.isin(table.columns).all():
            return table
    return read_participants(frame.rename(index=str))
