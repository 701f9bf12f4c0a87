"""Reading the cells of an Excel workbook as Excel shows them."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

from mortglm.io.files import ZIP_SIGNATURE, require_size
from mortglm.io.number_formats import formatted_cell
from mortglm.io.numbers import UNCALCULATED, cell_text
from mortglm.io.sheets import Row, Sheet

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet
    from xlrd.sheet import Sheet as XlsSheet

#: The cells that are not empty, by line from 1 and by position from 0.
SparseRows: TypeAlias = dict[int, dict[int, str]]

_WIDEST_GAP = 256  # more empty columns than this, side by side, count as one
_TO_RAISED = str.maketrans("0123456789()-,", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ ")

# Patterns in a workbook's XML, where a tag may have a namespace prefix.
_RAISED_RUN = re.compile(
    rb"(<(?:\w+:)?vertAlign val=.superscript.(?:(?!</(?:\w+:)?r>).){0,500}?<(?:\w+:)?t\b[^>]*>)"
    rb"([^<&]*)",
    re.S,
)
_STRICT_NAMESPACE = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)")
_EMPTY_CELL = re.compile(
    rb"<(?:\w+:)?c\s(?=[^<>]*\br=)[^<>]*"
    rb"(?:/>|>(?:\s*</?(?:\w+:)?(?:v|is|t)\b[^<>]*>)*\s*</(?:\w+:)?c>)"
)
_EMPTY_ROW = re.compile(rb"<(?:\w+:)?row\s(?=[^<>]*\br=)[^<>]*(?:/>|>\s*</(?:\w+:)?row>)")
_CELL_WITHOUT_ADDRESS = re.compile(rb"<(?:\w+:)?c(?=[\s/>])(?![^<>]*\br=)")
_FORMULA_CELL = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>(?:\s[^<>]*)?)>\s*"
    rb"<(?P=prefix)f\b[^<>]*(?:/>|>[^<]*</(?P=prefix)f>)\s*"
    rb"(?:<(?P=prefix)v\s*/>|<(?P=prefix)v>(?P<result>[^<]*)</(?P=prefix)v>)?\s*</(?P=prefix)c>"
)
_CELL_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_RECALCULATE_ON_LOAD = re.compile(rb"fullCalcOnLoad=.(1|true)")


def workbook_sheets(raw: bytes) -> list[Sheet]:
    """Open a workbook. Each sheet is read when its rows are first asked for."""
    readers = _xlsx_readers(raw) if raw.startswith(ZIP_SIGNATURE) else _xls_readers(raw)
    if not readers:
        raise ValueError("The workbook is damaged: it has no sheet of cells. Download it again.")
    return [Sheet(name, cache(partial(_read_rows, reader))) for name, reader in readers.items()]


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the engines share no type of error
        raise ValueError(
            "It cannot be opened as an Excel workbook: it is damaged, protected by a password, or "
            "another kind of document. Download it again, or save it again as .xlsx or CSV."
        ) from error


def _read_rows(reader: Callable[[], SparseRows]) -> list[tuple[int, Row]]:
    """Return the rows that are not empty, with every very wide gap between columns closed."""
    with _reporting_damage():
        sparse_rows = reader()

    positions: list[int] = []
    previous = -1
    for position in sorted(set().union(*sparse_rows.values())):
        is_far = position - previous > _WIDEST_GAP
        positions += range(position - 1 if is_far else previous + 1, position + 1)
        previous = position
    return [
        (line, tuple(cells.get(position, "") for position in positions))
        for line, cells in sparse_rows.items()
    ]


def _shown_text(value: object, number_format: str | None) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool) and number_format:
        return formatted_cell(value, number_format)
    return cell_text(value)


def _xlsx_readers(raw: bytes) -> dict[str, Callable[[], SparseRows]]:
    import openpyxl

    with _reporting_damage():
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    require_size("The unpacked workbook", sum(member.file_size for member in members), times=2)
    if not any("workbook" in member.filename for member in members):
        raise ValueError("It is a zip archive or a document, not a workbook. Unpack it first.")
    with _reporting_damage():
        book = openpyxl.load_workbook(_rewritten(raw), read_only=True, data_only=True)
    return {sheet.title: partial(_xlsx_cells, sheet) for sheet in book.worksheets}


def _rewritten(raw: bytes) -> io.BytesIO:
    """Rewrite what openpyxl would misread or be slow on.

    That is Strict Open XML, digits raised by their format, formulas without a result, which it
    takes for empty cells, and empty cells, up to which it pads every row.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(copy, "w") as new:
        names = list(dict.fromkeys(old.namelist()))
        settings = b"".join(old.read(name) for name in names if name.endswith("workbook.xml"))
        is_uncalculated = _RECALCULATE_ON_LOAD.search(settings) is not None
        for name in names:
            part = _STRICT_NAMESPACE.sub(rb"schemas.openxmlformats.org/\1/2006", old.read(name))
            if name.endswith(".xml") and b"superscript" in part:
                part = _RAISED_RUN.sub(_with_raised_digits, part)
            if name.endswith(".xml") and b"sheetData" in part:
                part = _rewritten_sheet(part, is_uncalculated=is_uncalculated)
            new.writestr(name, part)
    return copy


def _with_raised_digits(run: re.Match[bytes]) -> bytes:
    return run[1] + run[2].decode().translate(_TO_RAISED).encode()


def _rewritten_sheet(xml: bytes, *, is_uncalculated: bool) -> bytes:
    xml = _FORMULA_CELL.sub(partial(_marked_formula, is_uncalculated=is_uncalculated), xml)
    if _CELL_WITHOUT_ADDRESS.search(xml):
        return xml  # such a cell is placed by counting the cells before it
    return _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", xml))


def _marked_formula(cell: re.Match[bytes], *, is_uncalculated: bool) -> bytes:
    """Return a formula's cell, as an error cell with the text `UNCALCULATED` if it has no result.

    Some programs store 0 for every result, and mark the workbook to be calculated when opened.
    """
    result = cell["result"]
    cell_type = _CELL_TYPE.search(cell["attributes"])
    is_text = cell_type is not None and cell_type[1] == b"str"
    is_placeholder = result == b"0" and is_uncalculated
    if result and not is_placeholder:
        return cell[0]

    prefix = cell["prefix"].decode()
    attributes = _CELL_TYPE.sub(b"", cell["attributes"]).decode()
    if is_text and not is_uncalculated:  # its result is the empty text
        return f"<{prefix}c{attributes}/>".encode()
    value = f"<{prefix}v>{UNCALCULATED}</{prefix}v>"
    return f'<{prefix}c{attributes} t="e">{value}</{prefix}c>'.encode()


def _xlsx_cells(sheet: "Worksheet") -> SparseRows:
    from openpyxl.cell.read_only import EMPTY_CELL
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()  # some programs state too small a size
    rows: SparseRows = {}
    for line, row in enumerate(sheet.iter_rows(), 1):
        stored_cells = [cell for cell in row if cell is not EMPTY_CELL]
        for cell in stored_cells:
            value = cell.value
            if isinstance(value, str):
                value = unescape(value)  # _x000D_ is a carriage return
            text = _shown_text(value, cell.number_format)
            if text != "":
                rows.setdefault(line, {})[cell.column - 1] = text
    return rows


def _xls_readers(raw: bytes) -> dict[str, Callable[[], SparseRows]]:
    import xlrd

    with _reporting_damage():
        book = xlrd.open_workbook(
            file_contents=raw, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
        )
    return {sheet.name: partial(_xls_cells, sheet) for sheet in book.sheets()}


def _xls_cells(sheet: "XlsSheet") -> SparseRows:
    rows: SparseRows = {}
    for row in range(sheet.nrows):
        positions = [
            position for position, value in enumerate(sheet.row_values(row)) if value != ""
        ]
        for position in positions:
            text = _xls_text(sheet, row, position)
            if text != "":
                rows.setdefault(row + 1, {})[position] = text
    return rows


def _xls_text(sheet: "XlsSheet", row: int, position: int) -> str:
    import xlrd

    book = sheet.book
    cell = sheet.cell(row, position)
    value = cell.value
    if cell.ctype == xlrd.XL_CELL_DATE:
        value = xlrd.xldate_as_datetime(value, book.datemode)
    elif cell.ctype == xlrd.XL_CELL_ERROR:
        value = xlrd.error_text_from_code[value]
    elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
        value = bool(value)

    # A run of rich text is its first character and its font.
    runs = sheet.rich_text_runlist_map.get((row, position), [])
    for (start, font), (end, _) in pairwise([*runs, (len(str(value)), 0)]):
        is_superscript = book.font_list[font].escapement == 1
        if is_superscript:
            value = value[:start] + value[start:end].translate(_TO_RAISED) + value[end:]

    number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return _shown_text(value, number_format.format_str if number_format else None)
