"""Parsing the Society of Actuaries' files, CSV and XTbML, into their fields and tables."""

from dataclasses import dataclass, field
from itertools import chain, pairwise, takewhile
from typing import NamedTuple, TypeAlias
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from mortglm._messages import listing
from mortglm.io.files import require_size
from mortglm.io.labels import normalize
from mortglm.io.numbers import DECIMAL_MARKS, cell_text, is_number, parse_number
from mortglm.io.sheets import Row, Rows, Sheet, cell_at, padded

#: The values of each field by its normalized label. A field of the axes has one for each axis.
Fields: TypeAlias = dict[str, list[str]]

_CORNER = "row\\column"
_FILE_FIELDS = ("Table Name", "Table Identity", "Content Type", "Table Description", "Comments")
_TABLE_FIELDS = (
    "Table Description",
    "Scaling Factor",
    "AxisName",
    "MinScaleValue",
    "MaxScaleValue",
)


class Cell(NamedTuple):
    """One number of a table as text, with its values on the two axes."""

    line: int
    row: int
    column: int
    text: str


@dataclass
class SoaTable:
    """One of a file's tables, such as its select rates or its ultimate rates."""

    fields: Fields
    columns: list[int]
    cells: list[Cell] = field(default_factory=list)

    @property
    def description(self) -> str:
        return first_value(self.fields, "table description")

    @property
    def axes(self) -> list[str]:
        """The normalized names of the rows' axis and, if there is one, the columns'."""
        return [normalize(name) for name in self.fields.get("axisname") or ["age"]]

    def bound(self, label: str, axis: int) -> int | None:
        """Return the "minscalevalue" or "maxscalevalue" of an axis, if it is stated."""
        return _whole_number(cell_at(tuple(self.fields.get(label, [])), axis))


class SoaFile(NamedTuple):
    """The fields that describe a whole file, and its tables."""

    fields: Fields
    tables: list[SoaTable]

    @property
    def name(self) -> str:
        return first_value(self.fields, "table name")

    @property
    def descriptions(self) -> list[str]:
        """The name, the file's description and each table's."""
        of_tables = [table.description for table in self.tables]
        return [self.name, first_value(self.fields, "table description"), *of_tables]


def first_value(fields: Fields, label: str) -> str:
    """Return a field's text, or "" if it has none."""
    return next(iter(fields.get(label, [])), "")


def _whole_number(text: str) -> int | None:
    for mark in DECIMAL_MARKS:
        number = parse_number(text, mark)
        if number.is_integer():
            return int(number)
    return None


def parse_soa(rows: Rows, header_line: int) -> SoaFile:
    """Parse rows of labelled fields, each block of which is followed by a table."""
    file_fields: Fields = {}
    fields = file_fields
    tables: list[SoaTable] = []
    table = None  # the one whose rows are now being read
    has_started = False  # whether the title and the file's own fields are past
    for line, row in _in_published_order(rows, rows[header_line]).items():
        label = normalize(row[0]).split("->")[-1].strip(": ")
        values = list(takewhile(lambda cell: cell != "", row[1:]))
        starts_table = label.startswith("table #")
        is_field = starts_table or row[0].endswith(":")
        has_numbers = any(map(is_number, row[:2]))
        if label == _CORNER:
            table = SoaTable(fields, _column_labels(line, values))
            tables.append(table)
        elif table is not None and has_numbers and not is_field:
            table.cells += _cells(line, row, table.columns)
        elif is_number(row[0]) and has_started:
            raise ValueError(f"Line {line} holds numbers, but no header Row\\Column is above it.")
        else:
            if starts_table or (is_field and table is not None):
                fields = {}
                table = None
                has_started = True
            fields[label] = values

    if table is None or not all(table.cells for table in tables):
        raise ValueError(
            "It describes a table that has no numbers. The file looks truncated: download it again."
        )
    return SoaFile(file_fields, tables)


def _in_published_order(rows: Rows, header: Row) -> Rows:
    """Put the column of labels first, and leave out the columns that a user has added."""
    corner = next(position for position, cell in enumerate(header) if _CORNER in normalize(cell))
    width = max(map(len, rows.values()))
    is_reversed = any(map(is_number, header[:corner]))
    positions = range(corner - 1, -1, -1) if is_reversed else range(corner + 1, width)
    headers = padded(header, width)
    kept = [
        position
        for position in positions
        if headers[position] == "" or is_number(headers[position])
    ]
    return {
        line: tuple(cell_at(row, position) for position in [corner, *kept])
        for line, row in rows.items()
    }


def _column_labels(line: int, texts: list[str]) -> list[int]:
    labels = [number for number in map(_whole_number, texts) if number is not None]
    steps = {later - earlier for earlier, later in pairwise(sorted(labels))}
    if len(labels) < len(texts) or len(steps) > 1 or 0 in steps:
        raise ValueError(
            f"Line {line}: the columns' labels must be whole numbers in equal steps, but are "
            f"{listing(texts, most=30)}. Mend the line."
        )
    return labels


def _cells(line: int, row: Row, columns: list[int]) -> list[Cell]:
    row_label = _whole_number(row[0])
    if row_label is None or any(row[1 + len(columns) :]):
        raise ValueError(
            f"Line {line}, {','.join(row).rstrip(',')[:80]!r}, is not an age and a number for each "
            f"column. Mend the line, or say skip_lines=[{line}]."
        )
    pairs = zip(columns, row[1:], strict=False)
    return [Cell(line, row_label, column, text) for column, text in pairs if text != ""]


def xtbml_sheet(text: str) -> Sheet:
    """Lay the Society's XML out as its CSV of the same table is."""
    try:
        root = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except (ElementTree.ParseError, DefusedXmlException) as error:
        raise ValueError(f"Its XML is damaged or unsafe: {error}. Download it again.") from error

    rows = _field_rows(root, "{*}ContentClassification//", _FILE_FIELDS)
    for number, table in enumerate(root.iterfind("{*}Table"), 1):
        rows.append(("Table #", str(number)))
        rows += _field_rows(table, ".//", _TABLE_FIELDS)
        rows += _value_rows(table)
    return Sheet("", lambda: enumerate(rows, 1))


def _field_rows(parent: Element, path: str, labels: tuple[str, ...]) -> list[Row]:
    rows: list[Row] = []
    for label in labels:
        elements = parent.iterfind(f"{path}{{*}}{label.replace(' ', '')}")
        rows.append((f"{label}:", *(cell_text(element.text) for element in elements)))
    return rows


def _value_rows(table: Element) -> list[Row]:
    """Return a table's header and rows. An Axis with a value `t` is a row; without, a column."""
    values: dict[str, dict[str, str]] = {}
    for axis in table.iterfind("{*}Values/{*}Axis"):
        for cell in axis.iterfind(".//{*}Y"):
            if axis.get("t"):
                row = axis.get("t")
                column = cell.get("t")
            else:
                row = cell.get("t")
                column = "1"
            values.setdefault(cell_text(row), {})[cell_text(column)] = cell_text(cell.text)

    columns = list(dict.fromkeys(chain.from_iterable(values.values())))
    bytes_per_cell = 10
    require_size("Its table", bytes_per_cell * len(values) * len(columns))
    rows: list[Row] = [("Row\\Column", *(columns or ["1"]))]
    for label, cells in values.items():
        rows.append((label, *(cells.get(column, "") for column in columns)))
    return rows
