"""Read a CSV, TSV or xlsx file, however it was saved, or a DataFrame, as rows of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from manifoldreg import limits
from manifoldreg.errors import InputError, listing
from manifoldreg.findings import Finding, warning

# Among more encodings, an accent or two in a Western table would pass for Thai or Baltic.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_PADDING = "\0\x1a"  # DOS ends a file with Ctrl-Z
_SNIFFED = 2**13  # characters
_EXCEL_ROWS = 2**20

Rows = dict[int, list[str]]  # by line number, without empty rows or trailing empty cells


@dataclass(frozen=True)
class Sheet:
    """The cells of a text file, a worksheet or a DataFrame, as text."""

    source: str  # what messages call it
    rows: Rows
    findings: list[Finding]
    delimiter: str = ""  # of a text file
    title: str = ""  # of a worksheet


def read_sheets(path: Path, encoding: str | None = None, name: str | None = None) -> list[Sheet]:
    """A text file's one sheet, or a workbook's visible ones, or the one with this name."""
    if not path.is_file():
        raise InputError(f"There is no table at {path}. Pass the path of a CSV, TSV or xlsx file.")
    source = str(path)
    _check_size(source, path.stat().st_size, limits.TABLE_BYTES, "bytes")
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):  # a workbook is a zip archive, whatever its extension
        return _read_workbook(content, source, name) or [Sheet(source, {}, [])]
    if name is not None:
        raise InputError(f"sheet is {name!r}, but {path} is not a workbook. Leave sheet out.")

    text, findings = decoded(content, path, encoding)
    text = re.sub(r"\r\n?", "\n", text)
    _check_size(source, text.count("\n"), limits.TABLE_ROWS, "lines")
    delimiter = _delimiter(text)
    _check_size(source, text.count(delimiter), limits.TABLE_CELLS, "cells")

    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = _collect(reader, source)
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from error
    # The reader puts all that follows an open quote into the last cell, without an error.
    if rows and text.count('"') % 2 and "\n" in rows[max(rows)][-1]:
        raise InputError(f"{path}, line {max(rows)}: a quote is never closed. Remove it.")
    return [Sheet(source, rows, findings, delimiter)]


def frame_as_sheet(frame: pd.DataFrame) -> Sheet:
    """The rows that `frame.to_csv` would write: the index comes first, with or without a name."""
    header = [*frame.index.names, *frame.columns]
    body = frame.reset_index(allow_duplicates=True).astype(object).to_numpy()
    cells = (list(map(_as_text, row)) for row in [header, *body])
    source = "The DataFrame"
    # A table from `read_participants` brings its notes along.
    findings = [warning("stored_note", text=text) for text in frame.attrs.get("notes", [])]
    return Sheet(source, _collect(cells, source), findings)


def _as_text(value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return str(float(value)).removesuffix(".0")  # pandas turns the identifier 7 into 7.0
    return str(value)


def _check_size(source: str, size: int, limit: int, unit: str) -> None:
    limits.check_limit(source, size, limit, unit, "Keep only the rows and columns that you need.")


def decoded(content: bytes, path: Path, code_page: str | None = None) -> tuple[str, list[Finding]]:
    """The text of a file in Unicode or the `code_page`, with a warning if that was assumed."""
    import chardet  # slow to import, and a stored cohort needs no table read

    unpadded = content.rstrip(_PADDING.encode())
    found = chardet.detect(unpadded, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    encoding = found["encoding"] or "ascii"  # a binary file has none
    if code_page and not encoding.lower().startswith("utf"):
        encoding = code_page
    try:
        text = content.decode(encoding, "strict" if code_page else "replace").rstrip(_PADDING)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"{path} cannot be read as {encoding}. Save it as CSV UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is not a text or xlsx table. Save it as CSV UTF-8 or as xlsx.")
    return text, [warning("code_page", file=path.name)] if encoding == "Windows-1252" else []


def _delimiter(text: str) -> str:
    import clevercsv  # slow to import, as chardet is

    dialect = clevercsv.Sniffer().sniff(text[:_SNIFFED], delimiters="\t;,|")
    return getattr(dialect, "delimiter", "") or "\t"  # a single column has none


def _collect(rows: Iterable[list[str]], source: str) -> Rows:
    """The rows that are not empty, by line number, as stripped text within the size limits."""
    kept: Rows = {}
    total = 0
    for line, row in enumerate(rows, start=1):
        total += len(row)
        _check_size(source, len(kept), limits.TABLE_ROWS, "rows or more")
        _check_size(source, total, limits.TABLE_CELLS, "cells or more")
        # Pasted text brings zero-width spaces, and joined files bring byte order marks.
        cells = [re.sub("[\u200b\ufeff]", "", cell).strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        _check_size(source, len(cells), limits.TABLE_COLUMNS, "columns")
        if cells:
            kept[line] = cells
    return kept


def _read_workbook(content: bytes, source: str, name: str | None) -> list[Sheet]:
    import openpyxl  # slow to import, and most tables are text

    stream = io.BytesIO(content)  # given a path, openpyxl would go by its extension
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        _check_size(source, unpacked, 10 * limits.TABLE_BYTES, "bytes inside")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            return [
                Sheet(source, _collect(_filled_rows(sheet), source), [], title=sheet.title)
                for sheet in _wanted(workbook.worksheets, name, source)
            ]
    except InputError:  # it is a ValueError too
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(
            f"{source} is not a readable xlsx file. Save it as xlsx or CSV."
        ) from error


def _wanted(sheets: list[Any], name: str | None, source: str) -> list[Any]:
    """The worksheet with this `name`, or all visible worksheets if there is no name."""
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
    if not named:
        titles = listing(sheet.title for sheet in sheets)
        raise InputError(f"{source} has no sheet {name!r}. Set sheet to one of: {titles}.")
    return named


def _filled_rows(sheet: Any) -> Iterator[list[str]]:
    """Each row as far as its last value. Formatting alone can reach a million rows further."""
    sheet.reset_dimensions()  # some programs write a wrong size
    for row in islice(sheet.iter_rows(), _EXCEL_ROWS):
        filled = {cell.column: _shown(cell) for cell in row if cell.value is not None}
        width = max(filled, default=0)
        yield [filled.get(column + 1, "") for column in range(width)]


def _shown(cell: Any) -> str:
    """The cell as its user sees it. Excel stores 007 as the number 7 with the format "000"."""
    text = str(cell.value)
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text
