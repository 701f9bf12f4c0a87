"""What pandas does not read of a workbook: raised footnote marks, and the old .xls format."""

import io
import re
import zipfile
from itertools import pairwise
from typing import Any

_RAISED = str.maketrans("0123456789()-,", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾⁻ ")
_RUN = re.compile(
    rb"(<(?:\w+:)?vertAlign val=.superscript.(?:(?!</(?:\w+:)?r>).){0,500}?<(?:\w+:)?t\b[^>]*>)"
    rb"([^<&]*)",
    re.S,
)


def raised_in_xlsx(raw: bytes) -> bytes:
    """Give the workbook with its raised digits written as superscript characters."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    raised = [name for name in members if name.endswith(".xml") and b"superscript" in members[name]]
    if not raised:
        return raw
    for name in raised:
        members[name] = _RUN.sub(
            lambda run: run[1] + run[2].decode().translate(_RAISED).encode(), members[name]
        )
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return copy.getvalue()


class XlsBook:
    """An .xls workbook, read with xlrd itself since pandas has deprecated that engine."""

    def __init__(self, raw: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(
            file_contents=raw, formatting_info=True, logfile=io.StringIO()
        )
        self.sheet_names: list[str] = self._book.sheet_names()

    def close(self) -> None:
        """Free the workbook's memory."""
        self._book.release_resources()

    def values(self, name: str) -> list[list[Any]]:
        """Give a sheet's rows, with raised digits as superscript characters."""
        sheet = self._book.sheet_by_name(name)
        rows = [[self._value(cell) for cell in row] for row in sheet.get_rows()]
        for (i, j), runs in sheet.rich_text_runlist_map.items():
            text = rows[i][j]
            for (start, font), (end, _) in pairwise([*runs, (len(text), 0)]):
                if self._book.font_list[font].escapement == 1:
                    text = text[:start] + text[start:end].translate(_RAISED) + text[end:]
            rows[i][j] = text
        return rows

    def _value(self, cell: Any) -> Any:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value
