"""Finding a table's separator, its header, and the column whose labels mark the rows of data."""

import re
from itertools import islice, takewhile
from typing import NamedTuple

from mortglm._messages import collect_warnings
from mortglm.io.header_rows import join_header_rows
from mortglm.io.labels import PARSERS, is_total, normalize, parse_age, parse_sex, parse_year
from mortglm.io.numbers import is_number
from mortglm.io.options import Options
from mortglm.io.sheets import (
    ALIGNED,
    HEADER_LINES,
    Row,
    Rows,
    Sheet,
    cell_at,
    filled_cells,
    text_sheet,
)
from mortglm.io.vocabulary import PERIOD_HEADER, Column, parse_header

# What may stand under "Age" in a lower row of the header.
_UNDER_AGE_HEADER = re.compile(
    r"-?|\(1\)|\W*((in )?(years?|yrs)|from|group|(last|nearest|next)( birthday)?)\W*", re.I
)
_SAMPLE_LINES = 50  # under a stated header, on which a separator is tried


class RowLabels(NamedTuple):
    """The column whose labels mark the rows of data, and the line of its header.

    `name` is "age", "year" or "cohort", or "" if any text is a label.
    """

    line: int
    position: int
    name: str

    def accepts(self, cell: str) -> bool:
        """Whether the cell is a label of this kind."""
        if self.name == "":
            return cell != ""
        return PARSERS[self.name](cell) is not None


class HeaderMatch(NamedTuple):
    """A row that looks like a header, and the first line of data under it."""

    labels: RowLabels
    first_data_line: int


class Header(NamedTuple):
    """The lines of a header, one text for each column, and the column that labels the rows."""

    lines: list[int]
    texts: list[str]
    labels: RowLabels


def without_skipped_lines(rows: Rows, options: Options) -> Rows:
    """Return the rows that ``skip_lines=`` does not name."""
    skipped = set(options.skip_lines)
    return {line: row for line, row in rows.items() if line not in skipped}


def split_text(text: str, options: Options) -> Sheet:
    """Split text at the stated separator, or at the one that brings out its header best."""
    separator = options.separator
    declaration = re.match(r'"?sep=(.)"?.*', text, re.I)  # Excel's first line
    if declaration:
        text = text[declaration.end() :]
        if separator is None:
            separator = declaration[1]

    if separator is None and (options.header_rows is not None or options.data_range):
        separator = _separator_at_stated_lines(text, options)
    if separator is None:
        separator = _separator_of_best_header(text, ["\t", ";", ",", "|"], options)
    if separator is None:
        # Spaces also stand within cells, so they separate only if nothing else does.
        separator = _separator_of_best_header(text, [ALIGNED, " "], options)
    return text_sheet(text, separator or ",")


def _separator_at_stated_lines(text: str, options: Options) -> str | None:
    """Return the first separator that splits over a third of the lines where the table starts."""
    range_starts = re.findall(r"(\d+):", " ".join(options.data_range))
    first_line = max([1, *(options.header_rows or ()), *map(int, range_starts)])
    for separator in ["\t", ";", "|", ",", ALIGNED, " "]:
        all_rows = text_sheet(text, separator).iter_rows()
        sample = islice(all_rows, first_line - 1, first_line + _SAMPLE_LINES)
        is_split = [len(row) > 1 for _, row in sample if row]
        if is_split.count(True) > len(is_split) / 3:
            return separator
    return None


def _separator_of_best_header(text: str, separators: list[str], options: Options) -> str | None:
    """Prefer a header that is as wide as its data, and then the most understood columns."""
    scores = {}
    for separator in separators:
        rows = without_skipped_lines(text_sheet(text, separator).head, options)
        match = find_header(rows, options)
        if match is None:
            continue
        header = rows[match.labels.line]
        is_as_wide = len(header) == len(rows[match.first_data_line])
        understood = [cell for cell in filled_cells(header) if options.column(cell).is_understood]
        scores[separator] = (is_as_wide, len(understood))
    return max(scores, key=lambda separator: scores[separator], default=None)


def find_header(rows: Rows, options: Options) -> HeaderMatch | None:
    """Find the last row that looks like a header before the first that looks like data."""
    labels = None
    for line, row in islice(rows.items(), HEADER_LINES):
        if len(filled_cells(row)) < 2:
            continue
        if labels is None:
            labels = _row_labels(line, row, options)
            continue

        cell = cell_at(row, labels.position)
        cell = options.replacements(labels.name).get(cell, cell)
        if not labels.accepts(cell):
            labels = _revised_labels(labels, rows[labels.line], line, row, cell, options)
            continue
        year_labels = _years_beside_row_of_ages(labels, rows[labels.line], row, options)
        if year_labels is None:
            return HeaderMatch(labels, line)
        labels = year_labels

    if labels is None:
        return None
    # With no age that can be read, the message about the first of them is the useful one.
    later_lines = [line for line, row in rows.items() if line > labels.line and len(row) > 1]
    return HeaderMatch(labels, later_lines[0]) if later_lines else None


def _revised_labels(
    labels: RowLabels, header: Row, line: int, row: Row, cell: str, options: Options
) -> RowLabels:
    """Return the row labels in view of a later row, whose `cell` in their column is no label."""
    has_empty_corner = not any(header[: labels.position + 1])
    if cell != "" and has_empty_corner and _holds_only_headers(row):
        # Years centred over Total, Male, Female do not show where the ages are.
        first_filled = next(position for position, text in enumerate(row) if text)
        if first_filled > 0 and _row_labels(line, row, options) is None:
            return labels._replace(position=first_filled - 1)
    elif is_total(cell):
        return labels  # "All ages" is no header

    later_labels = _row_labels(line, row, options)
    if later_labels is None:
        return labels
    # Years beside an empty corner continue a header that has "Age" above that corner.
    if cell == "" and row[later_labels.position] == "":
        return labels
    return later_labels


def _years_beside_row_of_ages(
    labels: RowLabels, header: Row, row: Row, options: Options
) -> RowLabels | None:
    """Find the column of years, where "Age" is only a heading over a row of ages."""
    position = labels.position
    if labels.name != "age" or position == 0:
        return None
    if any(row[:position]) or any(header[position + 1 :]):
        return None
    year_labels = _row_labels(labels.line, (*header[:position], *row[position:]), options)
    if year_labels is None or year_labels.name == "age" or header[year_labels.position] == "":
        return None
    return year_labels


def _holds_only_headers(row: Row) -> bool:
    if any(map(is_number, row)):
        return False
    return any(parse_header(cell).is_understood for cell in filled_cells(row))


def _row_labels(
    line: int, row: Row, options: Options, *, is_stated: bool = False
) -> RowLabels | None:
    """Return the column that labels the rows, if this row is a header.

    `is_stated` says that ``header_rows=`` names the row. Then ``columns=`` may name its cells by
    their numbers too.
    """
    columns = [
        options.column(cell, number if is_stated else 0) for number, cell in enumerate(row, 1)
    ]
    if options.across != "age":
        position = _position_of_ages(row, columns, options)
        if position is not None:
            return RowLabels(line, position, "age")

    ages = [span.start for span in map(parse_age, row) if span is not None]
    has_rising_ages = len(ages) > 1 and ages == sorted(set(ages))
    has_stated_ages = is_stated and options.across == "age" and len(ages) > 1
    if options.across not in (None, "age") or not (has_rising_ages or has_stated_ages):
        return None

    names = [column.name for column in columns]
    for name in ("year", "cohort"):
        if name in names:
            return RowLabels(line, names.index(name), name)
    if options.across == "age" and (options.quantity_column or names[0] == "sex"):
        return RowLabels(line, 0, "")
    if (options.across == "age" or row[0] == "") and parse_age(row[1]):
        return RowLabels(line, 0, "year")
    for position, cell in enumerate(row):
        if options.across == "age" and PERIOD_HEADER.fullmatch(cell):
            return RowLabels(line, position, "year")
    return None


def _position_of_ages(row: Row, columns: list[Column], options: Options) -> int | None:
    """Find the column headed "Age", or else the one before the years or sexes across the top."""
    is_stated = options.across is not None
    across = []
    for position, column in enumerate(columns):
        if column.name == "age":
            return position
        if column.name is None and (column.year or (is_stated and column.sex)):
            across.append(position)

    fewest = 1 if is_stated else 2
    if len(across) < fewest or across[0] == 0 or any(map(is_number, row[: across[0]])):
        return None
    return across[0] - 1


def read_header(rows: Rows, options: Options) -> Header:
    """Return the header that ``header_rows=`` states, or else the one that is found."""
    if options.header_rows is None:
        header = _found_header(rows, options)
    else:
        header = _stated_header(rows, sorted(options.header_rows), options)
    if header is None:
        raise _no_header_error(rows, options)
    return header


def _no_header_error(rows: Rows, options: Options) -> ValueError:
    """Return the error for a missing header, which asks for no keyword that was given."""
    name = "year" if options.across == "age" else "age"
    remedies = [f"Name that column with columns={{<its header>: {name!r}}}"]
    if options.header_rows is None:
        remedies.append("give the header's lines with header_rows=, which is [] if there is none")
    else:
        remedies[0] = f"Name that column with columns={{<its number>: {name!r}}}"
    if options.across is None:
        remedies.append("say across='age' if the ages run across the top")

    first_line = options.header_rows[0] if options.header_rows else next(iter(rows), 0)
    beginning = ",".join(rows.get(first_line, ()))[:80]
    article = "a" if name == "year" else "an"
    return ValueError(
        f"Found no header that names {article} {name} column and has data under it; the table "
        f"begins {beginning!r}. {'; or '.join(remedies)}."
    )


def _stated_header(rows: Rows, lines: list[int], options: Options) -> Header | None:
    for line in lines:
        if line not in rows:
            raise ValueError(f"header_rows= names line {line}, which is empty or left out.")
    if lines:
        texts = join_header_rows([rows[line] for line in lines], options)
    else:
        texts = [""] * max(map(len, rows.values()), default=0)
    labels = _row_labels(0, tuple(texts), options, is_stated=True)
    return None if labels is None else Header(lines, texts, labels)


def _found_header(rows: Rows, options: Options) -> Header | None:
    """Find the header's main row, and add the rows below and above it that belong to it."""
    match = find_header(rows, options)
    if match is None:
        return None
    labels = match.labels

    lines_below = [line for line in rows if line > labels.line][:-1]  # the last must be data
    lower_lines = takewhile(lambda line: _continues_header(rows[line], labels), lines_below)
    lines = [labels.line, *lower_lines]

    lines_above = [line for line in rows if line < labels.line]
    for line_above in reversed(lines_above):
        with collect_warnings():  # the final join warns
            texts = join_header_rows([rows[line] for line in lines], options)
        if not _groups_columns(rows[line_above], texts):
            break
        lines.insert(0, line_above)
    return Header(lines, join_header_rows([rows[line] for line in lines], options), labels)


def _continues_header(row: Row, labels: RowLabels) -> bool:
    """Whether a row holds the lower half of the headers, or their units."""
    cells = filled_cells(row)
    if len(cells) == 1 and (row[0] != "" or parse_sex(cells[0]) or parse_year(cells[0])):
        return False  # the label of a section
    if not _UNDER_AGE_HEADER.fullmatch(cell_at(row, labels.position)):
        return False
    if labels.name != "age" and len(cells) > 1 and all(map(parse_age, cells)):
        return True
    return all(parse_header(cell).year or not is_number(cell) for cell in cells)


def _groups_columns(row: Row, headers: list[str]) -> bool:
    """Whether a row says "Males" and "Females", say, over headers that would else repeat."""
    names = [normalize(header) for header in headers if header]
    has_repeats = len(set(names)) < len(names)
    headings = filled_cells(row)
    are_understood = all(parse_header(heading).is_understood for heading in headings)
    return has_repeats and len(headings) > 1 and are_understood
