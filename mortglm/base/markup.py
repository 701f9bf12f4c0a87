"""Summaries whose labels, titles and notes stay text in HTML, LaTeX and CSV."""

import copy
import html
import re
from collections.abc import Callable, Iterable
from typing import Any, Self

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from mortglm._printed import LATEX_ESCAPES

# Statsmodels escapes some special characters, in some cells. So each passes through it as a
# placeholder, and all are escaped afterwards. Placeholders are Unicode's noncharacters, which no
# text holds.
_FIRST_NONCHARACTER = 0xFDD0
_PLACEHOLDERS = {
    ord(character): _FIRST_NONCHARACTER + number for number, character in enumerate(LATEX_ESCAPES)
}
_AS_LATEX = {placeholder: LATEX_ESCAPES[chr(code)] for code, placeholder in _PLACEHOLDERS.items()}
_AS_HTML = {placeholder: html.escape(chr(code)) for code, placeholder in _PLACEHOLDERS.items()}

# Statsmodels quotes no cell of a CSV. These mark the ends of cells, and line breaks within them.
_CELL_BREAK = "\ufdee"
_LINE_BREAK = "\ufdef"
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these
_SIGNED_NUMBER = re.compile(r"[+-](inf|(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)")


class SummaryTable(SimpleTable):
    """One table of a summary, which may also be shown alone."""

    @classmethod
    def of(cls, table: SimpleTable) -> Self:
        table.__class__ = cls  # statsmodels builds the top table, and has no way to copy a layout
        return table

    def as_html(self, **layout: Any) -> str:
        return SimpleTable.as_html(self._map(_protect), **layout).translate(_AS_HTML)

    def as_latex_tabular(self, center: bool = True, **layout: Any) -> str:
        return SimpleTable.as_latex_tabular(self._map(_protect), center, **layout).translate(
            _AS_LATEX
        )

    def as_csv(self, **layout: Any) -> str:
        separator = layout.pop("colsep", ",")
        text = SimpleTable.as_csv(self._map(_protect_line_breaks), colsep=_CELL_BREAK, **layout)
        rows = [line.replace(_LINE_BREAK, "\n").split(_CELL_BREAK) for line in text.split("\n")]
        return _as_csv(rows, separator)

    def _map(self, function: Callable[[Any], Any]) -> Self:
        """Return a copy, with the function applied to the title and to each cell."""
        table = copy.deepcopy(self)
        table.title = function(table.title)
        for row in table:
            for cell in row:
                cell.data = function(cell.data)
        return table


class Summary(summary.Summary):
    """Statsmodels' summary, with its `notes` as paragraphs."""

    notes: list[str]

    def as_html(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="html")
        return tables + "".join(f"\n<p>{html.escape(note, quote=False)}</p>" for note in self.notes)

    def as_latex(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="latex")
        return "\n\n".join([tables, *(_protect(note).translate(_AS_LATEX) for note in self.notes)])

    def as_csv(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="csv")
        if self.extra_txt is None:
            return tables
        return tables + "\n\n" + _as_csv([line] for line in self.extra_txt.split("\n"))


class Summary2(summary2.Summary):
    """Statsmodels' second kind of summary."""

    notes: list[str]

    def as_html(self) -> str:
        title = f"<p>{_protect(self.title)}</p>\n" if self.title else ""
        return (title + summary2.Summary.as_html(self._with_placeholders())).translate(_AS_HTML)

    def as_latex(self, label: str = "") -> str:
        return summary2.Summary.as_latex(self._with_placeholders(), label).translate(_AS_LATEX)

    def as_csv(self) -> str:
        """Return the title, the tables and the notes as comma-separated values."""
        rows = [[self.title]] if self.title else []
        for table, settings in zip(self.tables, self.settings, strict=True):
            table_rows = [list(row) for row in table.itertuples(name=None)]
            if settings["header"]:
                table_rows.insert(0, ["", *table.columns])
            rows += table_rows if settings["index"] else [row[1:] for row in table_rows]
        return _as_csv([*rows, [], *([note] for note in self.extra_txt)])

    def _with_placeholders(self) -> Self:
        other = copy.copy(self)
        other.title = _protect(self.title)
        other.extra_txt = [_protect(text) for text in self.extra_txt]
        other.tables = [
            table.map(_protect).rename(index=_protect, columns=_protect) for table in self.tables
        ]
        return other


def _protect(value: Any) -> Any:
    """Replace the special characters of text by their placeholders."""
    return value.translate(_PLACEHOLDERS) if isinstance(value, str) else value


def _protect_line_breaks(value: Any) -> Any:
    return value.replace("\n", _LINE_BREAK) if isinstance(value, str) else value


def _as_csv(rows: Iterable[Iterable[object]], separator: str = ",") -> str:
    lines = [separator.join(_csv_cell(str(cell), separator) for cell in row) for row in rows]
    return "\n".join(lines)


def _csv_cell(text: str, separator: str) -> str:
    """Quote a cell as RFC 4180 asks, and put an apostrophe before one that looks like a formula."""
    content = text.strip()
    if content.startswith(_FORMULA_STARTS) and not _SIGNED_NUMBER.fullmatch(content):
        text = "'" + text.lstrip()
    # Where the comma is the decimal sign, a spreadsheet splits cells at semicolons.
    if any(special in text for special in (separator, ";", '"', "\n", "\r", "\t")):
        return '"' + text.replace('"', '""') + '"'
    return text
