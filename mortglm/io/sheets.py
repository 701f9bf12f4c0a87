"""A grid of text cells with line numbers, made from text or from a DataFrame."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import TypeAlias

import pandas as pd

from mortglm.io.labels import normalize
from mortglm.io.numbers import cell_text

# The garbage collector stops visiting tuples of text, which matters for a million of them.
Row: TypeAlias = tuple[str, ...]
Rows: TypeAlias = dict[int, Row]

#: The header is looked for in this many lines.
HEADER_LINES = 200
#: The separator of text whose columns are aligned by runs of spaces.
ALIGNED = "  "
# A last line that is added to the text. It ends up inside a cell if a quotation is never closed.
_END_OF_TEXT = "\x03"


@dataclass
class Sheet:
    """Rows of text cells, and the text or the frame that they come from, if any.

    `iter_rows` yields each line's number, counted from 1, and its cells.
    """

    name: str
    iter_rows: Callable[[], Iterable[tuple[int, Row]]]
    text: str = ""
    separator: str = ""
    frame: pd.DataFrame | None = None

    @cached_property
    def head(self) -> Rows:
        """The first lines that are not empty, among which the header stands."""
        return self._non_empty(islice(self.iter_rows(), HEADER_LINES))

    @cached_property
    def rows(self) -> Rows:
        """Every line that is not empty."""
        rows = self._non_empty(self.iter_rows())
        last_line = next(reversed(rows), None)
        if last_line is not None and rows[last_line][-1].endswith(_END_OF_TEXT):
            raise ValueError(f"Line {last_line} opens a quotation mark that is never closed.")
        return rows

    @cached_property
    def normalized_head(self) -> list[str]:
        """The starts of the first lines as normalized text, for recognising a publisher."""
        if self.text != "":
            lines = self.text[:100_000].replace('"', "").split("\n")[:HEADER_LINES]
        else:
            lines = ["\t".join(row) for row in self.head.values()]
        return ["\t".join(map(normalize, line[:1000].split("\t"))) for line in lines]

    def _non_empty(self, numbered_rows: Iterable[tuple[int, Row]]) -> Rows:
        rows = {line: row for line, row in numbered_rows if any(row) and row != (_END_OF_TEXT,)}
        if self.separator != "":  # only in text does a short row show that something is missing
            return rows
        width = max(map(_used_width, rows.values()), default=0)
        return {line: padded(row, width) for line, row in rows.items()}


def _used_width(row: Row) -> int:
    return max(number for number, cell in enumerate(row, 1) if cell)


def padded(row: Row, width: int) -> Row:
    """Return the row cut, or filled with empty cells, to this width."""
    return (row + ("",) * width)[:width]


def cell_at(row: Row, position: int) -> str:
    """Return a cell, which is empty beyond the end of the row."""
    return row[position] if position < len(row) else ""


def filled_cells(row: Row) -> list[str]:
    """Return the cells that are not empty."""
    return [cell for cell in row if cell]


def text_sheet(text: str, separator: str) -> Sheet:
    """Split text at one character, or at runs of spaces if the separator is `ALIGNED`."""
    return Sheet("", lambda: _split_lines(text, separator), text, separator)


def _split_lines(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    # pandas' own parser pads short rows and loses line numbers, which the messages need.
    lines: Iterable[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator in (ALIGNED, " "):
        lines = (line.replace("\t", ALIGNED).strip(" \n") + "\n" for line in lines)
    if separator == ALIGNED:
        lines = (re.sub(" {2,}", "\t", line) for line in lines)
        separator = "\t"

    reader = csv.reader(chain(lines, [_END_OF_TEXT]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            row = tuple(map(unwrapped, cells))
            if line == 1 and separator != "," and _has_row_names(text, len(row), separator):
                row = ("", *row)
            yield line, row
            line = reader.line_num + 1
    except csv.Error:  # a cell too long to be anything but an unclosed quotation
        yield line, ("", _END_OF_TEXT)


def _has_row_names(text: str, n_headers: int, separator: str) -> bool:
    """Whether rows start with a quoted name that has no header, as from R's write.table."""
    lines = text[:10_000].strip().split("\n")[:5]
    lengths = {len(row) for row in csv.reader(lines[1:], delimiter=separator)}
    return all(line.startswith('"') for line in lines) and lengths == {n_headers + 1}


def unwrapped(cell: str) -> str:
    """Undo ="1-4" and '1-4, which keep a spreadsheet from seeing a date."""
    if cell.startswith(("=", "'")):
        match = re.fullmatch(r"=\"(.*)\"|'(.*)'|'([\d<].*)", cell.strip())
        if match:
            return "".join(match.groups("")).strip()
    return cell.strip()


def frame_sheet(frame: pd.DataFrame, *, has_keys: bool) -> Sheet:
    """Lay a frame out as its CSV file would be, less an index or a header that only counts.

    `has_keys` says that a column holds the ages or years, so that an index of integers does not.
    """
    has_integer_index = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    has_default_index = frame.index.equals(pd.RangeIndex(len(frame)))
    index_only_counts = has_integer_index and (has_keys or has_default_index)
    header_only_counts = index_only_counts and list(frame) == list(range(frame.shape[1]))
    n_header_rows = 0 if header_only_counts else frame.columns.nlevels

    sheet_name = " ".join(str(name) for name in frame.columns.names if name)
    if not index_only_counts:
        index_names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=index_names, allow_duplicates=True)
    header_rows = [
        tuple(map(_header_text, frame.columns.get_level_values(level)))
        for level in range(n_header_rows)
    ]

    body = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)
    body.index += n_header_rows + 1

    def iter_rows() -> Iterator[tuple[int, Row]]:
        body_rows = (tuple(map(cell_text, row)) for row in body.itertuples(index=False, name=None))
        return enumerate(chain(header_rows, body_rows), 1)

    return Sheet(sheet_name, iter_rows, frame=body)


def _header_text(label: object) -> str:
    """Write a column's label, less the name that pandas gives to an empty header."""
    return re.sub(r"^Unnamed: \d.*", "", cell_text(label))
