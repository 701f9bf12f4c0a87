"""Separating a table's header and data from the titles, notes and section labels around them."""

import re
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, takewhile

import pandas as pd

from mortglm._messages import label, warn
from mortglm.io.header_search import Header, RowLabels, read_header, without_skipped_lines
from mortglm.io.labels import PARSERS, RAISED, is_total, normalize, parse_age, parse_sex
from mortglm.io.long_body import split_at_once
from mortglm.io.long_frame import QUANTITIES
from mortglm.io.numbers import (
    UNCALCULATED,
    UNCALCULATED_REMEDY,
    NumberColumn,
    as_texts,
    distinct_texts,
    is_number,
)
from mortglm.io.options import Options
from mortglm.io.sheets import HEADER_LINES, Row, Rows, Sheet, cell_at, filled_cells, padded
from mortglm.io.vocabulary import Column, parse_header

#: How a footnote or a line of sources starts.
FOOTNOTE_START = re.compile(
    rf"[#*\u00a9{RAISED}]|//|[(\[]\w[)\]]|\w\) |(data )?(sources?|notes?|footnotes?|quelle|fuente"
    r"|fonte|kilde|bron|copyright)\b",
    re.I,
)
# A dash, or a number with a mark such as "<5" or "12*".
_MARKED_VALUE = re.compile(r"[-\u2013\u2014]|<?\d\S*")
_EXCEL_ERROR = re.compile(r"#[A-Z/0]+[!?]?")
_CELL_RANGE = re.compile(r"[A-Z]{1,3}\d+:[A-Z]{1,3}\d+|[A-Z]{1,3}:[A-Z]{1,3}|\d+:\d+")


@dataclass
class RawTable:
    """The columns of a table as cells, and the lines of text above and below it.

    `proven_marks` are the decimal marks proved by cells that pandas has made numbers already.
    """

    columns: list[Column]
    title: list[str]
    is_comma_separated: bool
    footnotes: list[str] = field(default_factory=list)
    proven_marks: set[str] = field(default_factory=set)


def split_table(sheet: Sheet, options: Options, cell_range: str | None) -> RawTable:
    """Separate the title, the header, the data and the notes, within a range of cells if given."""
    # Of a long sheet only the head is split here, and pandas may split the body.
    is_long = (
        cell_range is None
        and len(sheet.head) > 0.9 * HEADER_LINES
        and max(options.header_rows or [0]) < HEADER_LINES / 2
    )
    all_rows = without_skipped_lines(sheet.head if is_long else sheet.rows, options)
    rows = all_rows if cell_range is None else _rows_in_range(all_rows, cell_range, options)

    header = read_header(rows, options)
    first_header_line = min(header.lines, default=0)
    last_header_line = max(header.lines, default=0)
    title = _title(all_rows, first_header_line, is_range=cell_range is not None)
    table = _empty_table(header, title, sheet, options)

    body = _Body(table, header.labels, [rows[line] for line in header.lines], options)
    body_rows = _rows_after(rows, last_header_line)
    if options.header_rows is None:
        if _starts_with_column_numbers(body_rows, header.labels):
            last_header_line = next(iter(body_rows))
            del body_rows[last_header_line]
            warn(
                f"Left out line {last_header_line}, which numbers the columns. "
                f"skip_lines=[{last_header_line}] confirms it."
            )
        lines_above = [line for line in rows if line < first_header_line]
        if lines_above:
            body.start_section(rows[lines_above[-1]])

    if is_long:
        if body_rows and body.read_at_once(sheet, body_rows):
            return table
        body_rows = _rows_after(without_skipped_lines(sheet.rows, options), last_header_line)
    body.read_row_by_row(body_rows)
    return table


def _rows_after(rows: Rows, last_line: int) -> Rows:
    return {line: row for line, row in rows.items() if line > last_line}


def _rows_in_range(rows: Rows, cell_range: str, options: Options) -> Rows:
    """Cut out "B3:F90", "3:90" or "B:F", and the same columns of the stated header rows."""
    from openpyxl.utils import range_boundaries

    cell_range = cell_range.upper()
    if not _CELL_RANGE.fullmatch(cell_range):
        raise ValueError(
            f"data_range must be such as 'B3:F90', '3:90' or 'B:F', not {cell_range!r}."
        )
    left, top, right, bottom = range_boundaries(cell_range)
    positions = slice(left - 1 if left else 0, right)
    header_lines = options.header_rows or ()

    selected = {}
    for line, row in rows.items():
        is_selected = line in header_lines or not top or top <= line <= bottom
        if is_selected and any(row[positions]):
            selected[line] = row[positions]
    return selected


def _title(rows: Rows, header_line: int, *, is_range: bool) -> list[str]:
    """Return the text of the lines above the header."""
    above = [row for line, row in rows.items() if line < header_line]
    if is_range:
        # Above a range there may be another table, whose title is not this one's.
        nearest_first = takewhile(_is_text_row, reversed(above))
        above = list(nearest_first)[::-1]
    return [",".join(filled_cells(row)) for row in above]


def _is_text_row(row: Row) -> bool:
    numbers = [cell for cell in row if is_number(cell)]
    return len(numbers) < 2


def _empty_table(header: Header, title: list[str], sheet: Sheet, options: Options) -> RawTable:
    """Parse the headers into columns, which have no cells yet."""
    for key in options.columns:
        if str(key).strip() not in header.texts and key not in range(1, len(header.texts) + 1):
            raise ValueError(f"columns= names {key!r}, but the headers are {header.texts}.")
    columns = [options.column(text, number) for number, text in enumerate(header.texts, 1)]
    for column in columns:
        if UNCALCULATED in header.texts[column.number - 1] and not column.is_stated:
            raise ValueError(
                f"The header of column {column.number} is a formula with no stored result. "
                f"{UNCALCULATED_REMEDY}"
            )

    labels = header.labels
    if labels.name != "" and columns[labels.position].name != labels.name:
        # The corner of a matrix often says what the matrix holds.
        title = [*title, header.texts[labels.position]]
        columns[labels.position] = Column(labels.name, labels.name, number=labels.position + 1)
    if labels.name != "age":
        for column in columns:
            if column.name is None:
                _parse_age_header(column)
    return RawTable(columns, title, is_comma_separated=sheet.separator == ",")


def _parse_age_header(column: Column) -> None:
    """Set the age of a header that is one, perhaps followed by a quantity or a unit."""
    words = column.text.split()
    for n_words in range(len(words), 0, -1):
        age = parse_age(" ".join(words[:n_words]))
        ending = parse_header(" ".join(words[n_words:]))
        is_only_unit = ending.unit is not None and ending.name is None
        if age is not None and (ending.text == "" or ending.name in QUANTITIES or is_only_unit):
            column.age = age
            column.name = ending.name
            column.symbol = ending.symbol
            column.unit = ending.unit
            column.is_understood = True
            return


def _starts_with_column_numbers(rows: Rows, labels: RowLabels) -> bool:
    """Whether the first row is 1, 2, 3 and so on, and the second is not the next age after it."""
    if len(rows) < 2:
        return False
    first_row, second_row = islice(rows.values(), 2)
    cells = filled_cells(first_row)
    if len(cells) < 3 or cells != [str(number) for number in range(1, len(cells) + 1)]:
        return False
    first_age = parse_age(cell_at(first_row, labels.position))
    second_age = parse_age(cell_at(second_row, labels.position))
    if first_age is None or second_age is None:
        return True
    return second_age.start - first_age.start not in (1, 4)


class _Body:
    """Sorts the rows under a header into a table's cells, section labels and footnotes."""

    def __init__(
        self, table: RawTable, labels: RowLabels, header_rows: list[Row], options: Options
    ) -> None:
        self.table = table
        self.columns = table.columns
        self.options = options
        self.label_position = labels.position
        self.header_cells = [filled_cells(row) for row in header_rows]
        # A row of data may lack the extra columns at its end.
        self.n_required_cells = max(
            column.number
            for column in self.columns
            if column.name or (column.is_understood and column.text)
        )
        replacements = options.replacements(labels.name, self.columns[labels.position].text)
        self.is_label = cache(lambda cell: cell in replacements or labels.accepts(cell))

        self.data: Rows = {}
        self.section: dict[str, str] = {}  # the sex and year of the rows now being read
        self.has_sex_subtotals = False
        self.stray_line: tuple[int, str] | None = None  # text that is an error if data follow it

    def start_section(self, row: Row) -> bool:
        """Take a lone "Males", "1990" or "Males, 1990" as the label of the rows that follow.

        Return whether the row is such a label.
        """
        cells = filled_cells(row)
        if len(cells) != 1 or len(cells[0]) <= 2 or parse_age(cells[0]):
            return False
        for parts in (cells, re.split(r",? ", cells[0])):
            section: dict[str, str] = {}
            for part in parts:
                section |= {name: part for name in ("sex", "year") if PARSERS[name](part)}
            if len(section) == len(parts):
                self.section = self.section | section
                return True
        return False

    def read_at_once(self, sheet: Sheet, first_rows: Rows) -> bool:
        """Let pandas split a long body, if it starts regularly and every row has a label.

        Return whether that was possible.
        """
        first_line = next(iter(first_rows))
        lengths = {len(row) for row in first_rows.values()}
        if lengths != {len(self.columns)} or max([0, *self.options.skip_lines]) > first_line:
            return False

        first_cells = pd.DataFrame(list(first_rows.values()), dtype=object)
        samples = {
            column: NumberColumn(first_cells[position])
            for position, column in enumerate(self.columns)
        }
        cells = split_at_once(sheet, first_line, samples, self.options)
        if cells is None or not all(map(self.is_label, distinct_texts(cells[self.label_position]))):
            return False

        for column, sample in samples.items():
            if column.holds_values:
                self.table.proven_marks |= sample.proven_marks
        self._fill_columns(cells, dict(self.section))
        return True

    def read_row_by_row(self, rows: Rows) -> None:
        """Go through the rows one by one."""
        width = len(self.columns)
        sections = []
        for line, row in rows.items():
            if not self.is_label(cell_at(row, self.label_position)) and self._set_aside(line, row):
                continue
            self._check_data_row(line, row)
            self.data[line] = row if len(row) == width else padded(row, width)
            sections.append(self.section)
        if not self.data:
            raise ValueError("There are no rows of data under the header.")

        cells = pd.DataFrame(list(self.data.values()), list(self.data), dtype=object)
        self._fill_columns(
            cells, {name: [section.get(name, "") for section in sections] for name in self.section}
        )

    def _check_data_row(self, line: int, row: Row) -> None:
        if self.stray_line is not None:
            number, text = self.stray_line
            raise ValueError(
                f"Line {number}, {text!r}, stands among the data and is not a row of them. If "
                "another table starts there, choose one with data_range=; if it is a remark, say "
                f"skip_lines=[{number}]."
            )
        width = len(self.columns)
        # A number split at its comma pushes its second half into a last column that was empty.
        is_shifted = len(row) > width > self.n_required_cells and is_number(row[width - 1])
        if len(row) < self.n_required_cells or any(row[width:]) or is_shifted:
            cause = "A cell is missing, or the file is truncated"
            if len(row) > width:
                cause = "Between commas, a number such as 1,234 or 0,5 needs quotation marks"
            raise ValueError(
                f"Line {line} has {len(row)} cells under {width} headers: "
                f"{','.join(row)[:80]!r}. {cause}. Mend the line, or say skip_lines=[{line}]."
            )

    def _set_aside(self, line: int, row: Row) -> bool:
        """Take a row without a label as a section label, a total, a repeated header or a note.

        Return False if it is none of these, but a row of data whose label is damaged.
        """
        cells = filled_cells(row)
        label_cell = cell_at(row, self.label_position)
        if label_cell == UNCALCULATED:
            return False
        starts_as_data = self._starts_as_data(row)
        is_short = len(row) < self.n_required_cells

        is_truncated = starts_as_data and is_short
        if not is_truncated and self.start_section(row):
            return True
        if self._start_section_at_subtotal(label_cell):
            return True
        if cells in self.header_cells or is_total(label_cell):
            return True
        if label_cell == "" and any(map(is_total, cells)):
            return True

        has_values = any(is_number(cell) or _MARKED_VALUE.fullmatch(cell) for cell in row[1:])
        # "#REF!" and "*1-4" start as footnotes do.
        is_marked_data = has_values and (
            _EXCEL_ERROR.fullmatch(label_cell) or self.is_label(normalize(label_cell).lstrip("* "))
        )
        if is_marked_data or not FOOTNOTE_START.match(cells[0]):
            if starts_as_data or (has_values and not is_short):
                return False
            if self.stray_line is None:
                self.stray_line = (line, ",".join(cells)[:80])
        self.table.footnotes.append(",".join(cells))
        return True

    def _starts_as_data(self, row: Row) -> bool:
        """Whether the first cell is a key, or all that is left of a line like the one before."""
        previous_row = next(reversed(self.data.values()), ("",))
        if len(row) == 1 and previous_row[0].startswith(row[0]):
            return True
        first_name = self.columns[0].name
        return first_name in PARSERS and PARSERS[first_name](row[0]) is not None

    def _start_section_at_subtotal(self, label_cell: str) -> bool:
        """Start a section where a pivot table has a sex and its sums, above that sex's ages."""
        if parse_sex(label_cell) is None:
            return False
        if not is_total(label_cell):
            self.has_sex_subtotals = True
        has_sexes = any(column.name == "sex" or column.sex for column in self.columns)
        if has_sexes or not self.has_sex_subtotals:
            return False
        self.section = self.section | {"sex": label_cell}
        return True

    def _fill_columns(self, cells: pd.DataFrame, sections: dict[str, str | list[str]]) -> None:
        """Give the columns their cells, and add those of the sections, or of sex= and year=."""
        for position, column in enumerate(self.columns):
            column.cells = cells[position]
        for name, stated in {"sex": self.options.sex, "year": self.options.year}.items():
            if stated is not None or name in sections:
                section_labels = pd.Series(sections.get(name, ""), cells.index, "category")
                self._add_key(name, section_labels, stated)

    def _add_key(self, name: str, section_labels: pd.Series, stated: str | int | None) -> None:
        """Give every row the sex or year that is stated, or else that of its section."""
        key_column = next((column for column in self.columns if column.name == name), None)
        in_headers = {getattr(column, name) for column in self.columns} - {None}
        if stated is not None:
            has_sections = section_labels.nunique() > 1 and not in_headers
            if key_column is not None or in_headers - {"total"} or has_sections:
                raise ValueError(f"The table gives the {name} itself. Leave {name}= out.")
            constant = pd.Series(label(stated), section_labels.index, "category")
            self.columns.append(Column(name, name, cells=constant))
        elif key_column is not None:
            texts = as_texts(key_column.cells)
            key_column.cells = texts.mask(texts == "", section_labels)
        elif not in_headers:
            self.columns.append(Column(name, name, cells=section_labels))
