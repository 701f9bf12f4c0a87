"""Summaries whose labels, titles and notes stay text in HTML and LaTeX."""

import copy
import html
from typing import Any, Self

from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

_LATEX = {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"}
_LATEX |= {mark: f"${mark}$" for mark in "<>"} | {mark: "\\" + mark for mark in "#$%&_{}"}
_LATEX |= {"|": r"\textbar{}", "\n": " "}
# Statsmodels escapes some marks, in some cells. So they pass through it as Unicode's
# noncharacters, which no text holds, and are all escaped afterwards.
_HIDDEN = {ord(mark): 0xFDD0 + number for number, mark in enumerate(_LATEX)}
_AS_LATEX = {hidden: _LATEX[chr(mark)] for mark, hidden in _HIDDEN.items()}
_AS_HTML = {hidden: html.escape(chr(mark)) for mark, hidden in _HIDDEN.items()}


class Table(SimpleTable):
    """One table of a summary, which may also be shown alone."""

    @classmethod
    def of(cls, table: SimpleTable) -> Self:
        table.__class__ = cls  # statsmodels builds the top table, and has no way to copy a layout
        return table

    def as_html(self, **layout: Any) -> str:
        return SimpleTable.as_html(self._hidden(), **layout).translate(_AS_HTML)

    def as_latex_tabular(self, center: bool = True, **layout: Any) -> str:
        return SimpleTable.as_latex_tabular(self._hidden(), center, **layout).translate(_AS_LATEX)

    def _hidden(self) -> Self:
        table = copy.deepcopy(self)
        table.title = _hide(table.title)
        for row in table:
            for cell in row:
                cell.data = _hide(cell.data)
        return table


class Summary(summary.Summary):
    """Statsmodels' summary, with its `notes` as paragraphs."""

    notes: list[str]

    def as_html(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="html")
        return tables + "".join(f"\n<p>{html.escape(note, quote=False)}</p>" for note in self.notes)

    def as_latex(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="latex")
        return "\n\n".join([tables, *(_hide(note).translate(_AS_LATEX) for note in self.notes)])


class Summary2(summary2.Summary):
    """Statsmodels' second kind of summary."""

    notes: list[str]

    def as_html(self) -> str:
        title = f"<p>{_hide(self.title)}</p>\n" if self.title else ""
        return (title + summary2.Summary.as_html(self._hidden())).translate(_AS_HTML)

    def as_latex(self, label: str = "") -> str:
        return summary2.Summary.as_latex(self._hidden(), label).translate(_AS_LATEX)

    def _hidden(self) -> Self:
        other = copy.copy(self)
        other.title, other.extra_txt = _hide(self.title), [_hide(text) for text in self.extra_txt]
        other.tables = [t.map(_hide).rename(index=_hide, columns=_hide) for t in self.tables]
        return other


def _hide(value: Any) -> Any:
    return value.translate(_HIDDEN) if isinstance(value, str) else value
