"""From a text file or a workbook to rows of cells, with their line numbers."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any, TypeAlias

import pandas as pd

from mortglm._messages import listing
from mortglm.io.layout import HEADER_LINES, Row, find_header
from mortglm.io.numbers import Stored
from mortglm.io.options import Options
from mortglm.io.source import MAX_BYTES, ZIP, require_size
from mortglm.io.workbooks import XlsBook, raised_in_xlsx

Rows: TypeAlias = dict[int, Row]

WORKBOOK = (ZIP, b"\xd0\xcf\x11\xe0")
_END = "\x03"
_ALIGNED = "  "


def text_rows(text: str, options: Options) -> tuple[Rows, str]:
    """Split text at the separator that brings out its header best; give that separator too."""
    declared = re.match(r'"?sep=(.)"?.*', text, re.I)
    text = text[declared.end() :] if declared else text
    start = "\n".join(islice(text[:1_000_000].split("\n"), HEADER_LINES))
    # Spaces also stand within cells, so they separate only if nothing else does.
    for separators in [declared[1]] if declared else ["\t;,|", [_ALIGNED, " "]]:
        scores = {}
        for separator in separators:
            rows = _kept(_split(start, separator), options)
            if found := find_header(rows, options):
                header = rows[found.line]
                known = sum(options.header(cell).understood for cell in header if cell)
                scores[separator] = len(header) == len(rows[found.first_data]), known
        if scores:
            break
    separator = max(scores, key=scores.__getitem__) if scores else ","
    rows = _kept(_split(f"{text}\n{_END}", separator), options)
    line, last = rows.popitem()
    if last != (_END,):
        raise ValueError(f"Line {line} opens a quotation mark that is never closed.")
    return rows, separator


def _split(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    # pandas' own parser pads short rows and loses line numbers, which the messages need.
    if separator in (_ALIGNED, " "):
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", _ALIGNED))
    if separator == _ALIGNED:
        text, separator = re.sub(" {2,}", "\t", text), "\t"
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    clean = _unwrapped if "=" in text or "'" in text else str.strip
    line = 1
    try:
        for row in reader:
            yield line, tuple(map(clean, row))
            line = reader.line_num + 1
    except csv.Error:
        yield line, ("a cell too long to be anything but an unclosed quotation",)


def _unwrapped(cell: str) -> str:
    """Undo ="1-4" and '1-4, which keep a spreadsheet from seeing a date."""
    if cell[:1] not in "='":
        return cell.strip()
    match = re.fullmatch(r"=\"(.*)\"|'(.*)'|'([\d<].*)", cell.strip())
    return match[match.lastindex or 0].strip() if match else cell.strip()


def _kept(rows: Iterator[tuple[int, Row]], options: Options) -> Rows:
    return {line: row for line, row in rows if any(row) and line not in options.skip_lines}


def sheet_rows(raw: bytes, sheet: str | int | None, options: Options) -> tuple[Rows, str]:
    """Give the rows and name of the sheet asked for, or of the only one that holds a table."""
    with closing(_open(raw)) as book:
        names = list(book.sheet_names)
        if sheet is None:
            tables = [
                name
                for name in names
                if find_header(_sheet(book, name, options, HEADER_LINES), options)
            ]
            if len(tables) > 1:
                raise ValueError(
                    f"Several sheets hold a table: {listing(map(repr, tables), most=12)}. "
                    f"Choose one, as in sheet={tables[0]!r}."
                )
            sheet = (tables or names)[0]
        elif isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        elif sheet not in names:
            raise ValueError(
                f"There is no sheet {sheet!r}. There are: {listing(map(repr, names), most=12)}."
            )
        return _sheet(book, sheet, options), str(sheet)


def _open(raw: bytes) -> pd.ExcelFile | XlsBook:
    if zipfile.is_zipfile(io.BytesIO(raw)):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_size("The unpacked workbook", size, 2 * MAX_BYTES)
    try:
        if raw.startswith(ZIP):
            return pd.ExcelFile(io.BytesIO(raised_in_xlsx(raw)), engine="openpyxl")
        return XlsBook(raw)
    except Exception as error:  # the engines share no type of error
        raise ValueError(
            "It cannot be opened as an Excel workbook: it is truncated, protected by a password, "
            "or another kind of archive. Unpack it, or save it again as .xlsx or CSV."
        ) from error


def _sheet(
    book: pd.ExcelFile | XlsBook, name: Any, options: Options, nrows: int | None = None
) -> Rows:
    values = (
        book.values(name)[:nrows]
        if isinstance(book, XlsBook)
        else pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=nrows)
        .to_numpy()
        .tolist()
    )
    return _kept(enumerate((tuple(map(_text, row)) for row in values), 1), options)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return Stored(value)
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    return str(value).strip()
