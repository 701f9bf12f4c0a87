"""A frame that keeps its numbers in full, and prints as a finished table."""

import html
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import pandas as pd

from mortglm._digits import as_text_cells

LATEX_ESCAPES = {
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\\": r"\textbackslash{}",
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    "\n": " ",
    **{character: "\\" + character for character in "#$%&_{}"},
}
_AS_LATEX = str.maketrans(LATEX_ESCAPES)
_MINUS_SIGN = re.compile(r"^-(?=\d|inf$)")
# With any of these keywords of pandas, the user chooses how the numbers are written.
_FORMAT_KEYWORDS = ("formatters", "float_format", "na_rep", "decimal")
_NARROWEST_NOTES = 60  # characters


class PrintedTable(pd.DataFrame):
    """A DataFrame that prints as a finished table, in text, HTML and LaTeX.

    The numbers keep their full precision. In print, a missing value is blank, a p-value is 0.032
    or <0.001, and an estimate and its limits have the decimals that show two digits of its standard
    error. Selections of rows and columns print in the same way. To choose the digits yourself,
    call ``round``, or pass ``float_format`` or ``formatters`` to ``to_latex``.
    """

    _metadata: ClassVar[list[str]] = ["_title", "_notes"]  # pandas copies and pickles these
    _title: str = ""
    _notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type["PrintedTable"]:
        return PrintedTable

    def as_text(self) -> str:
        """Return the title, every row and the notes as plain text."""
        return self._text(max_rows=None)

    def as_html(self) -> str:
        """Return the title, every row and the notes as HTML."""
        return self._html(max_rows=None)

    def as_latex(self) -> str:
        """Return the title, every row and the notes as LaTeX, for the package booktabs."""
        cells = _latex_cells(as_text_cells(self), escape_labels=True)
        parts = [_latex(self._title), _tabular(cells), *map(_latex, self._notes)]
        return "\n\n".join(part for part in parts if part)

    def to_string(self, buf: Any = None, *args: Any, **options: Any) -> Any:
        """As ``DataFrame.to_string``, with the printed digits unless formats are passed."""
        return self._to_write(options).to_string(buf, *args, **options)

    def to_html(self, buf: Any = None, *args: Any, **options: Any) -> Any:
        """As ``DataFrame.to_html``, with the printed digits unless formats are passed."""
        return self._to_write(options).to_html(buf, *args, **options)

    def to_latex(self, buf: Any = None, *args: Any, **options: Any) -> Any:
        """As ``DataFrame.to_latex``; escaped, with the printed digits, unless formats are passed.

        With ``escape=False``, labels are taken to be LaTeX already.
        """
        if _has_formats(options):
            return pd.DataFrame(self).to_latex(buf, *args, **options)

        cells = as_text_cells(self)
        columns = options.pop("columns", None)
        if columns is not None:
            cells = cells[list(columns)]
        escape = options.pop("escape", None) is not False
        if escape and pd.api.types.is_list_like(options.get("header")):
            options["header"] = [_latex(alias) for alias in options["header"]]
        n_labels = cells.index.nlevels if options.get("index", True) else 0
        options.setdefault("column_format", "l" * n_labels + "r" * cells.shape[1])
        options.setdefault("multirow", False)  # which would need another package
        return _latex_cells(cells, escape).to_latex(buf, *args, escape=False, **options)

    def round(self, *args: Any, **options: Any) -> pd.DataFrame:
        """As ``DataFrame.round``. The result is a plain frame, which prints those digits."""
        rounded = pd.DataFrame(self).round(*args, **options)
        rounded.attrs = dict(self.attrs)
        return rounded

    def __repr__(self) -> str:
        return self._text(pd.get_option("display.max_rows"))

    def _repr_html_(self) -> str | None:
        if not pd.get_option("display.notebook_repr_html"):
            return None
        return self._html(pd.get_option("display.max_rows"))

    def _to_write(self, options: Mapping[str, object]) -> pd.DataFrame:
        return pd.DataFrame(self) if _has_formats(options) else as_text_cells(self)

    def _text(self, max_rows: int | None) -> str:
        lines = as_text_cells(self).to_string(max_rows=max_rows).split("\n")
        width = max(_NARROWEST_NOTES, *map(len, lines))
        title = [self._title] if self._title else []
        notes = [textwrap.fill(note, width) for note in self._notes]
        return "\n".join([*title, *(line.rstrip() for line in lines), *notes])

    def _html(self, max_rows: int | None) -> str:
        table = as_text_cells(self).to_html(max_rows=max_rows, border=0)
        if self._title:
            caption = f"<caption>{html.escape(self._title)}</caption>"
            table = table.replace("<thead>", f"{caption}\n  <thead>", 1)
        return table + "".join(f"\n<p>{html.escape(note)}</p>" for note in self._notes)


def printed_table(frame: pd.DataFrame, title: str = "", notes: Iterable[str] = ()) -> PrintedTable:
    """Return the frame as a `PrintedTable`, with a title above it and notes below."""
    table = PrintedTable(frame)
    table.attrs = dict(frame.attrs)
    table._title = title  # noqa: SLF001
    table._notes = tuple(notes)  # noqa: SLF001
    return table


def _has_formats(options: Mapping[str, object]) -> bool:
    return any(options.get(keyword) is not None for keyword in _FORMAT_KEYWORDS)


def _latex(value: object) -> str:
    text = _MINUS_SIGN.sub("$-$", str(value).translate(_AS_LATEX))
    # At the start of a row, these would be read as arguments of the line break before it.
    return "{}" + text if text.startswith(("[", "*")) else text


def _latex_cells(cells: pd.DataFrame, escape_labels: bool) -> pd.DataFrame:
    escaped = cells.map(_latex)
    if escape_labels:
        escaped.index = _latex_labels(cells.index)
        escaped.columns = _latex_labels(cells.columns)
    return escaped


def _latex_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    texts = [[_latex(label) for label in level] for level in levels]
    names = [None if name is None else _latex(name) for name in labels.names]
    if labels.nlevels == 1:
        return pd.Index(texts[0], name=names[0])
    return pd.MultiIndex.from_arrays(texts, names=names)


def _tabular(cells: pd.DataFrame) -> str:
    """Lay out escaped cells. Pandas' own writer needs Jinja2, which may not be installed."""
    header = [name or "" for name in cells.index.names]
    header += [" ".join(name) if isinstance(name, tuple) else name for name in cells.columns]
    labels = cells.index.to_frame().to_numpy()
    rows = [[*label, *row] for label, row in zip(labels, cells.to_numpy(), strict=True)]
    alignment = "l" * cells.index.nlevels + "r" * cells.shape[1]
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines)
