"""Read a CSV, TSV or xlsx file, however it was saved, or a DataFrame, as rows of text."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg import limits
from manifoldreg.errors import InputError, listing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_EXCEL_ROWS = 2**20
_SMALLER = "Keep only the rows and columns that you need."


@dataclass(frozen=True)
class Sheet:
    """The cells of a text file or a worksheet, as text."""

    rows: dict[int, list[str]]  # by line number, without empty rows or trailing empty cells
    delimiter: str | None
    notes: list[str]
    title: str = ""


def read_sheet(path: Path, encoding: str | None = None) -> Sheet:
    """A text file's rows, or those of a workbook's first sheet."""
    return read_sheets(path, encoding)[0]


def read_sheets(path: Path, encoding: str | None = None, name: str | None = None) -> list[Sheet]:
    """A text file's one sheet, or a workbook's visible ones, or the one with this name."""
    if not path.is_file():
        raise InputError(f"There is no table at {path}. Pass the path of a CSV, TSV or xlsx file.")
    limits.check_limit(str(path), path.stat().st_size, limits.TABLE_BYTES, "bytes", _SMALLER)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _read_workbook(content, path, name) or [Sheet({}, None, [])]
    if name is not None:
        raise InputError(f"sheet is {name!r}, but {path} is not a workbook. Leave sheet out.")
    text, notes = _decode(content, path, encoding)
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    limits.check_limit(str(path), text.count("\n"), limits.TABLE_ROWS, "lines", _SMALLER)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own convention
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = max("\t;,|", key=lambda candidate: _regularity(text, candidate))
    limits.check_limit(str(path), text.count(delimiter), limits.TABLE_CELLS, "cells", _SMALLER)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = _collect(reader, path)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error
    if rows and text.count('"') % 2 and "\n" in rows[max(rows)][-1]:  # it swallowed the rest
        raise InputError(f"{path}, line {max(rows)}: a quote is never closed. Remove it.")
    return [Sheet(rows, delimiter, notes)]


def frame_as_sheet(frame: pd.DataFrame) -> Sheet:
    """The rows that `frame.to_csv` would write: the index comes first, with or without a name."""
    body = frame.reset_index(allow_duplicates=True).astype(object).to_numpy()
    rows = [[*frame.index.names, *frame.columns], *body]
    cells = ([_as_text(value) for value in row] for row in rows)
    return Sheet(_collect(cells, "The DataFrame"), None, [])


def _as_text(value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float | np.floating | bool | np.bool_):
        return str(float(value)).removesuffix(".0")  # pandas turns the identifier 7 into 7.0
    return str(value)


def _decode(content: bytes, path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """The file's text, with a note if its encoding had to be assumed."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen, notes = marked or encoding, []
    if chosen is None and content[:200].count(0) > len(content[:200]) / 4:
        chosen = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    try:
        try:
            text = content.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen:
                raise
            text = content.decode("cp1252", errors="replace")
            notes.append(
                f"{path.name} is not UTF-8 and was read as Western European (cp1252). If its "
                "accents look wrong, set encoding or save it as UTF-8."
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"{path} cannot be read as {chosen}. Save it as CSV UTF-8.") from error
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text or xlsx table. Save it as CSV UTF-8 or as xlsx.")
    return text.rstrip("\0"), notes


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into equally many cells."""
    try:
        rows = list(islice(csv.reader(io.StringIO(text[: 2**20]), delimiter=delimiter), 200))
    except csv.Error:
        return 0
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def _collect(rows: Iterable[Sequence[object]], path: Path | str) -> dict[int, list[str]]:
    """The rows that are not empty, by line number, as stripped text within the size limits."""
    kept: dict[int, list[str]] = {}
    total = 0
    for line, row in enumerate(rows, start=1):
        total += len(row)
        limits.check_limit(str(path), len(kept), limits.TABLE_ROWS, "rows or more", _SMALLER)
        limits.check_limit(str(path), total, limits.TABLE_CELLS, "cells or more", _SMALLER)
        cells = ["" if v is None else re.sub("[\u200b\ufeff]", "", str(v)).strip() for v in row]
        while cells and not cells[-1]:
            cells.pop()
        limits.check_limit(str(path), len(cells), limits.TABLE_COLUMNS, "columns", _SMALLER)
        if cells:
            kept[line] = cells
    return kept


def _read_workbook(content: bytes, path: Path, name: str | None) -> list[Sheet]:
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_limit(str(path), unpacked, 10 * limits.TABLE_BYTES, "bytes inside", _SMALLER)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return [
                Sheet(_collect(_filled_rows(sheet), path), None, [], sheet.title)
                for sheet in _wanted(workbook.worksheets, name, path)
            ]
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"{path} is not a readable xlsx file. Save it as xlsx or CSV.") from error


def _wanted(sheets: list[Any], name: str | None, path: Path) -> list[Any]:
    """The worksheet with this `name`, or all visible worksheets if there is no name."""
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
    if not named:
        titles = listing(sheet.title for sheet in sheets)
        raise InputError(f"{path} has no sheet {name!r}. Set sheet to one of: {titles}.")
    return named


def _filled_rows(sheet: Any) -> Iterator[list[object]]:
    """Each row as far as its last value. Formatting alone can reach a million rows further."""
    sheet.reset_dimensions()  # some programs write a wrong size
    for row in islice(sheet.iter_rows(), _EXCEL_ROWS):
        filled = {cell.column: _shown(cell) for cell in row if cell.value is not None}
        yield [filled.get(column + 1) for column in range(max(filled, default=0))]


def _shown(cell: Any) -> object:
    """Excel stores 007 as the number 7 with the format "000"."""
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
