"""Summaries whose labels, titles and notes stay text in HTML and LaTeX."""

import copy
import html
from typing import Any, Self

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_LATEX = {
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    "\n": " ",
    **{character: "\\" + character for character in "#$%&_{}"},
}

# Statsmodels escapes some special characters, in some cells. So each passes through it as a
# placeholder, and all are escaped afterwards. Placeholders are Unicode's noncharacters, which no
# text holds.
_FIRST_NONCHARACTER = 0xFDD0
_PLACEHOLDERS = {
    ord(character): _FIRST_NONCHARACTER + number for number, character in enumerate(_LATEX)
}
_AS_LATEX = {placeholder: _LATEX[chr(code)] for code, placeholder in _PLACEHOLDERS.items()}
_AS_HTML = {placeholder: html.escape(chr(code)) for code, placeholder in _PLACEHOLDERS.items()}


class SummaryTable(SimpleTable):
    """One table of a summary, which may also be shown alone."""

    @classmethod
    def of(cls, table: SimpleTable) -> Self:
        table.__class__ = cls  # statsmodels builds the top table, and has no way to copy a layout
        return table

    def as_html(self, **layout: Any) -> str:
        return SimpleTable.as_html(self._with_placeholders(), **layout).translate(_AS_HTML)

    def as_latex_tabular(self, center: bool = True, **layout: Any) -> str:
        return SimpleTable.as_latex_tabular(self._with_placeholders(), center, **layout).translate(
            _AS_LATEX
        )

    def _with_placeholders(self) -> Self:
        table = copy.deepcopy(self)
        table.title = _protect(table.title)
        for row in table:
            for cell in row:
                cell.data = _protect(cell.data)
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


class Summary2(summary2.Summary):
    """Statsmodels' second kind of summary."""

    notes: list[str]

    def as_html(self) -> str:
        title = f"<p>{_protect(self.title)}</p>\n" if self.title else ""
        return (title + summary2.Summary.as_html(self._with_placeholders())).translate(_AS_HTML)

    def as_latex(self, label: str = "") -> str:
        return summary2.Summary.as_latex(self._with_placeholders(), label).translate(_AS_LATEX)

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
