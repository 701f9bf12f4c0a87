"""The cells of an Excel workbook, with what their formats add to them."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any

from mortglm.io.files import ZIP_SIGNATURE, require_size
from mortglm.io.labels import parse_age
from mortglm.io.numbers import SIGN_DIVISORS, StoredNumber, cell_text
from mortglm.io.sheets import Row, Sheet

_RAISED = str.maketrans("0123456789()-,", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ ")
_RAISED_RUN = re.compile(
    rb"(<(?:\w+:)?vertAlign val=.superscript.(?:(?!</(?:\w+:)?r>).){0,500}?<(?:\w+:)?t\b[^>]*>)"
    rb"([^<&]*)",
    re.S,
)
_STRICT_NAMESPACE = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)")
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*]')


def workbook_sheets(raw: bytes) -> list[Sheet]:
    """Open a workbook; each sheet is read when its rows are asked for."""
    import openpyxl
    import xlrd

    if raw.startswith(ZIP_SIGNATURE):
        members = _guarded(lambda: zipfile.ZipFile(io.BytesIO(raw)).infolist())
        require_size("The unpacked workbook", sum(member.file_size for member in members), times=2)
        if not any("workbook" in member.filename for member in members):
            raise ValueError("It is a zip archive or a document, not a workbook. Unpack it first.")
        book = _guarded(lambda: openpyxl.load_workbook(_plain(raw), read_only=True, data_only=True))
        sheets = {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}
    else:
        log = io.StringIO()
        book = _guarded(lambda: xlrd.open_workbook(None, log, 0, 0, raw, formatting_info=True))
        sheets = {sheet.name: partial(_xls_rows, sheet) for sheet in book.sheets()}
    if not sheets:
        raise ValueError("The workbook is damaged: it has no sheet of cells. Download it again.")
    return [Sheet(name, partial(_numbered, rows)) for name, rows in sheets.items()]


def _guarded(step: Callable[[], Any]) -> Any:
    try:
        return step()
    except Exception as error:  # the engines share no type of error
        raise ValueError(
            "It cannot be opened as an Excel workbook: it is damaged, protected by a password, or "
            "another kind of document. Download it again, or save it again as .xlsx or CSV."
        ) from error


def _numbered(source: Callable[[], Iterator[Row]]) -> Iterator[tuple[int, Row]]:
    rows = enumerate(source(), 1)
    return iter(partial(_guarded, partial(next, rows, None)), None)


def _plain(raw: bytes) -> io.BytesIO:
    """Rewrite what openpyxl does not read: Strict Open XML, and digits raised by their format."""
    with zipfile.ZipFile(io.BytesIO(raw)) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for name in dict.fromkeys(old.namelist()):
            part = _STRICT_NAMESPACE.sub(rb"schemas.openxmlformats.org/\1/2006", old.read(name))
            if name.endswith(".xml") and b"superscript" in part:
                part = _RAISED_RUN.sub(
                    lambda m: m[1] + m[2].decode().translate(_RAISED).encode(), part
                )
            new.writestr(name, part)
    return copy


def _xlsx_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state too small a size
    for row in sheet.iter_rows():
        yield tuple(_text(cell.value, cell.number_format) for cell in row)


def _xls_rows(sheet: Any) -> Iterator[Row]:
    for i in range(sheet.nrows):
        yield tuple(_xls_text(sheet, i, j) for j in range(sheet.ncols))


def _xls_text(sheet: Any, i: int, j: int) -> str:
    import xlrd

    cell, book = sheet.cell(i, j), sheet.book
    value = cell.value
    if cell.ctype == xlrd.XL_CELL_DATE:
        value = xlrd.xldate_as_datetime(value, book.datemode)
    elif cell.ctype == xlrd.XL_CELL_ERROR:
        value = xlrd.error_text_from_code[value]
    elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
        value = bool(value)
    runs = sheet.rich_text_runlist_map.get((i, j), [])
    for (start, font), (end, _) in pairwise([*runs, (len(str(value)), 0)]):
        if book.font_list[font].escapement == 1:
            value = value[:start] + value[start:end].translate(_RAISED) + value[end:]
    form = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return _text(value, form and form.format_str)


def _text(value: Any, number_format: str | None) -> str:
    text = cell_text(value)
    if type(value) not in (int, float) or not number_format:
        return text
    scale, share, words = _format_parts(number_format)
    if scale != 1 or share:
        text = StoredNumber(text)
        text.scale, text.divisor = scale, share
    elif words and (age := parse_age(f"{text} {words}")) and age.kind != "bare":
        return f"{text} {words}"  # the format 0"+" shows 100 as an open group
    return text


@cache
def _format_parts(number_format: str) -> tuple[float, int, str]:
    """What a format multiplies a number by to show it, its sign of a share, and its own words."""
    positive = number_format.split(";")[0]
    codes = _LITERAL.sub("", positive)
    thousands = re.search(r"[0#?](,+)(?![,0#?])(\.[0#]*)?", codes)
    scale = 100 ** codes.count("%") / 1000 ** (len(thousands[1]) if thousands else 0)
    shown = _LITERAL.sub(lambda literal: literal[1] or literal[2] or "", positive)
    share = next((size for sign, size in SIGN_DIVISORS.items() if sign in shown), 0)
    return scale, share, re.split(r"[0#?]|General", shown)[-1].strip(" -")
