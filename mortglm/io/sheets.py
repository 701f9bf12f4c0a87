"""A grid of cells with line numbers, from text, from a DataFrame or from XTbML."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, TypeAlias

import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from mortglm.io.files import require_size
from mortglm.io.labels import plain
from mortglm.io.numbers import cell_text

# The garbage collector stops visiting tuples of text, which matters for a million of them.
Row: TypeAlias = tuple[str, ...]
Rows: TypeAlias = dict[int, Row]

HEADER_LINES = 200
ALIGNED = "  "
_END = "\x03"


@dataclass
class Sheet:
    """Rows of text cells, and the text or the frame that they come from, if any."""

    name: str
    cells: Callable[[], Iterable[tuple[int, Row]]]
    text: str = ""
    separator: str = ""
    frame: pd.DataFrame | None = None

    @cached_property
    def head(self) -> Rows:
        """The first lines, among which the header stands."""
        return self._filled(islice(self.cells(), HEADER_LINES))

    @cached_property
    def rows(self) -> Rows:
        """Every line that is not empty."""
        rows = self._filled(self.cells())
        if rows and rows[line := next(reversed(rows))][-1].endswith(_END):
            raise ValueError(f"Line {line} opens a quotation mark that is never closed.")
        return rows

    @cached_property
    def start(self) -> list[str]:
        """The first lines in plain form, for recognising a publisher."""
        lines = self.text[:100_000].replace('"', "").split("\n")[:HEADER_LINES]
        lines = lines if self.text else ["\t".join(row) for row in self.head.values()]
        return ["\t".join(map(plain, line[:1000].split("\t"))) for line in lines]

    def _filled(self, cells: Iterable[tuple[int, Row]]) -> Rows:
        rows = {line: row for line, row in cells if any(row) and row != (_END,)}
        if self.separator:  # only in text does a short row show that something is missing
            return rows
        width = max(
            (i for row in rows.values() for i, cell in enumerate(row, 1) if cell), default=0
        )
        return {line: (row + ("",) * width)[:width] for line, row in rows.items()}


def text_sheet(text: str, separator: str) -> Sheet:
    """Split text at one character, or at runs of spaces if the separator is `ALIGNED`."""
    return Sheet("", lambda: _split(text, separator), text, separator)


def _split(text: str, separator: str) -> Iterator[tuple[int, Row]]:
    # pandas' own parser pads short rows and loses line numbers, which the messages need.
    lines: Iterable[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if separator in (ALIGNED, " "):
        lines = (line.replace("\t", ALIGNED).strip(" \n") + "\n" for line in lines)
    if separator == ALIGNED:
        lines, separator = (re.sub(" {2,}", "\t", line) for line in lines), "\t"
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # R's write.table gives its quoted row names no header.
            corner = line == 1 and separator != "," and _lacks_corner(text, row, separator)
            yield line, ("",) * corner + tuple(map(unwrapped, row))
            line = reader.line_num + 1
    except csv.Error:  # a cell too long to be anything but an unclosed quotation
        yield line, ("", _END)


def _lacks_corner(text: str, header: list[str], separator: str) -> bool:
    lines = text[:10_000].strip().split("\n")[:5]
    lengths = {len(row) for row in csv.reader(lines[1:], delimiter=separator)}
    return all(line[:1] == '"' for line in lines) and lengths == {len(header) + 1}


def unwrapped(cell: str) -> str:
    """Undo ="1-4" and '1-4, which keep a spreadsheet from seeing a date."""
    match = cell[:1] in "='" and re.fullmatch(r"=\"(.*)\"|'(.*)'|'([\d<].*)", cell.strip())
    return (match[match.lastindex or 0] if match else cell).strip()


def frame_sheet(frame: pd.DataFrame, has_keys: bool) -> Sheet:
    """Lay a frame out as its CSV file would be, less an index or a header that only counts."""
    counted = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    counted = counted and (has_keys or frame.index.equals(pd.RangeIndex(len(frame))))
    levels = frame.columns.nlevels * (not counted or list(frame) != list(range(frame.shape[1])))
    name = " ".join(str(name) for name in frame.columns.names if name)
    if not counted:
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    headers = [frame.columns.get_level_values(i) for i in range(levels)]
    top = [tuple(re.sub(r"^Unnamed: \d.*", "", cell_text(cell)) for cell in row) for row in headers]
    frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)
    frame.index += levels + 1

    def cells() -> Iterator[tuple[int, Row]]:
        body = (tuple(map(cell_text, row)) for row in frame.itertuples(index=False, name=None))
        return enumerate(chain(top, body), 1)

    return Sheet(name, cells, frame=frame)


def xtbml_sheet(text: str) -> Sheet:
    """Lay the Society of Actuaries' XML out as its CSV of the same table is."""
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise ValueError(f"Its XML is damaged or unsafe: {error}. Download it again.") from error

    def stated(parent: Any, *labels: str) -> list[Row]:
        tags = {label: parent.iterfind(f".//{{*}}{label.replace(' ', '')}") for label in labels}
        return [(f"{label}:", *(cell_text(e.text) for e in tags[label])) for label in labels]

    rows = stated(root, "Table Name", "Table Identity", "Content Type")
    for table in root.iterfind("{*}Table"):
        rows += stated(table, "Table Description", "Scaling Factor", "AxisName", "MinScaleValue")
        values: dict[str, dict[str, str]] = {}
        for axis in table.iterfind("{*}Values/{*}Axis"):
            for y in axis.iterfind(".//{*}Y"):
                row, column = (axis.get("t"), y.get("t")) if axis.get("t") else (y.get("t"), "1")
                values.setdefault(cell_text(row), {})[cell_text(column)] = cell_text(y.text)
        columns = list(dict.fromkeys(chain(*values.values())))
        require_size("Its table", 10 * len(values) * len(columns))
        rows.append(("Row\\Column", *columns))
        rows += [(row, *(cells.get(c, "") for c in columns)) for row, cells in values.items()]
    return Sheet("", lambda: enumerate(rows, 1))
