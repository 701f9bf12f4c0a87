"""Recognising a publisher's sheet, and reading it with the keywords that its layout needs."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from mortglm._messages import label, listing, warn
from mortglm.io.age_basis import stated_age_basis
from mortglm.io.assemble import ParsedTable, parse_sheet
from mortglm.io.header_search import without_skipped_lines
from mortglm.io.labels import SEX_WORDS, label_kind, normalize, parse_year
from mortglm.io.long_frame import LIFE_TABLE
from mortglm.io.notes import warn_of_qualifying_notes
from mortglm.io.numbers import (
    DECIMAL_MARKS,
    UNCALCULATED,
    ends_within_number,
    is_number,
    parse_number,
)
from mortglm.io.options import Keywords, Options
from mortglm.io.sheets import Row, Rows, Sheet, cell_at, filled_cells, text_sheet

#: The name in the result of each column that is read, by its position from 0.
ColumnNames: TypeAlias = dict[int, str]

_REGULAR_ROWS = 10  # that must have equally many decimals for a shorter number to be cut short
_MOST_CHOSEN_AGES = 10  # more ages than these, from birth on, are meant as a whole table
_USUAL_LAST_AGE = 100  # which such a table reaches, unless it ends in an open group


class Flag(NamedTuple):
    """A publisher's mark on a cell, such as "provisional"."""

    line: int
    position: int
    text: str


@dataclass
class Page:
    """One sheet of a publisher's file. The publisher's function may rewrite its rows.

    Attributes
    ----------
    user_keywords : dict
        The keywords that `read_table` was given. They go before the publisher's.
    separator : str
        The character between the cells, or "" if the file is not text.
    flags : list of Flag
        The marks that have been taken off its cells.
    """

    rows: Rows
    header_line: int
    sheet_name: str
    file_stem: str
    user_keywords: Keywords
    separator: str
    flags: list[Flag] = field(default_factory=list)

    @property
    def header(self) -> Row:
        return self.rows[self.header_line]

    @property
    def options(self) -> Options:
        """The user's keywords alone."""
        return Options(**self.user_keywords)

    @property
    def source_names(self) -> str:
        """The sheet's and the file's name, normalized."""
        return normalize(f"{self.sheet_name} {self.file_stem}")

    def rows_above(self) -> Rows:
        """Return the rows above the header."""
        return {line: row for line, row in self.rows.items() if line < self.header_line}

    def rows_below(self) -> Rows:
        """Return the rows below the header."""
        return {line: row for line, row in self.rows.items() if line > self.header_line}

    def title(self) -> str:
        """Return the text above the header, normalized."""
        return normalize(" ".join(chain.from_iterable(self.rows_above().values())))

    def data_lines(self) -> list[int]:
        """Return the lines under the header, from the first that holds numbers to the last."""
        lines = [line for line in self.rows if line > self.header_line]
        first = next((line for line in lines if _holds_values(self.rows[line])), None)
        if first is None:
            raise ValueError("There are no rows of data under the header.")
        last = next(line for line in reversed(lines) if _holds_values(self.rows[line]))
        return lines[lines.index(first) : lines.index(last) + 1]

    def rewrite(self, position: int, function: Callable[[str], str]) -> None:
        """Apply a function to a column's cells under the header, once for each distinct text."""
        rows = self.rows_below()
        texts = {cell_at(row, position) for row in rows.values()} - {""}
        changes = {text: function(text) for text in texts}
        for line, row in rows.items():
            text = cell_at(row, position)
            if changes.get(text, text) != text:
                self.rows[line] = (*row[:position], changes[text], *row[position + 1 :])

    def take_flags(self, pattern: str, positions: Collection[int]) -> None:
        """Cut what a pattern matches off these columns' cells, and keep its group as a flag."""
        rows = self.rows_below()
        compiled = re.compile(pattern)
        searches = {text: compiled.search(text) for text in set(chain.from_iterable(rows.values()))}
        matches = {text: match for text, match in searches.items() if match}
        for line, row in rows.items():
            if matches.keys().isdisjoint(row):
                continue
            cells = list(row)
            for position in positions:
                match = matches.get(cell_at(row, position))
                if match:
                    cells[position] = row[position][: match.start()]
                    self.flags.append(Flag(line, position, match[1]))
            self.rows[line] = tuple(cells)

    def decimal_mark(self, positions: Collection[int]) -> str | None:
        """Return the decimal mark of a publisher who writes points, unless it was saved again.

        The first cell of these columns that fits only one mark decides.
        """
        for line in self.data_lines():
            for position in positions:
                cell = cell_at(self.rows[line], position)
                marks = [mark for mark in DECIMAL_MARKS if not math.isnan(parse_number(cell, mark))]
                if len(marks) == 1:
                    return marks[0]
        return None if self.separator == ";" else "."

    def read(
        self,
        names: ColumnNames,
        header_lines: list[int] | None = None,
        parsed_positions: Collection[int] = (),
        **keywords: Any,
    ) -> ParsedTable:
        """Read the named columns, with these keywords of `read_table` and the user's.

        The columns at `parsed_positions` are read by their own headers. The lines around the data,
        the flags and the headers of the other columns become notes.
        """
        header_lines = header_lines or [self.header_line]
        note_lines = [line for line in self._lines_around_data() if line not in header_lines]
        keywords |= {
            "header_rows": header_lines,
            "skip_lines": note_lines,
            "columns": {
                position + 1: names.get(position)
                for position in range(len(self.header))
                if position not in parsed_positions
            },
        }
        options = Options(**_merged_keywords(keywords, self.user_keywords))
        # Any separator makes a short row an error, as it is in text.
        table = parse_sheet(Sheet(self.sheet_name, self.rows.items, separator="\t"), [], options)

        notes = [", ".join(filled_cells(self.rows[line])) for line in note_lines]
        warn_of_qualifying_notes(notes, table.frame, table.unit_factors, options)
        age_basis = table.age_basis or stated_age_basis([*notes, *self.header])
        notes += table.notes
        for text, places in self.flagged_places(table.frame).items():
            notes.append(f"Flagged {text!r}: {', '.join(places)}")
        unread = [
            repr(header)
            for number, header in enumerate(self.header, 1)
            if header != "" and options.column(header, number).text == ""
        ]
        if unread:
            notes.append(f"Columns not read: {listing(dict.fromkeys(unread), most=len(unread))}")
        return table._replace(notes=notes, age_basis=age_basis)

    def _lines_around_data(self) -> list[int]:
        """Return the lines before and after the data, but for a year or sex that labels them."""
        data_lines = self.data_lines()
        lines = []
        for line, row in self.rows.items():
            if self.header_line < line < data_lines[0]:
                cells = filled_cells(row)
                is_label = label_kind(row[0]) or (len(cells) == 1 and label_kind(cells[0]))
                if not is_label:
                    lines.append(line)
            elif line < self.header_line or line > data_lines[-1]:
                lines.append(line)
        return lines

    def warn_if_cut_short(self, frame: pd.DataFrame) -> None:
        """Warn if the ages end unevenly or early, and no footer shows the text to be whole.

        This is for publishers whose tables all have the same ages, and reach 100 or an open group.
        """
        if self.separator == "":
            return
        last_line = self.data_lines()[-1]
        if any(filled_cells(row) for line, row in self.rows.items() if line > last_line):
            return

        remedy = "If the file was cut short, download it again."
        is_whole_table = frame["age"].min() == 0 and frame["age"].nunique() > _MOST_CHOSEN_AGES
        last_ages = _last_ages(frame, is_whole_table=is_whole_table)
        youngest = min(last_ages)
        oldest = max(last_ages)
        if youngest < oldest:
            warn(f"Some tables stop at age {youngest:g}, but others run to {oldest:g}. {remedy}")
            return
        ends_early = (frame["age"] + frame["width"]).max() <= _USUAL_LAST_AGE
        if is_whole_table and ends_early and self.options.open_last is None:
            warn(
                f"The ages stop at {oldest:g}, with no open group and no footer. {remedy} "
                "open_last=False confirms that they end there."
            )

    def year_of_column(self, position: int) -> float | None:
        """Return the year that heads a column, if one does."""
        year = parse_year(cell_at(self.header, position))
        return None if year is None else year.start

    def flagged_places(self, frame: pd.DataFrame) -> dict[str, list[str]]:
        """Return where each flag stands: its country and year, or else its line."""
        if not self.flags:
            return {}
        keys = [name for name in ("geo", "year") if name in frame]
        keys_by_line = frame.loc[~frame.index.duplicated(), keys].to_dict("index")
        years = [self.year_of_column(position) for position in range(len(self.header))]

        places: dict[str, set[str]] = defaultdict(set)
        for flag in self.flags:
            if flag.line not in keys_by_line:
                continue
            place = keys_by_line[flag.line]
            if years[flag.position] is not None:
                place = place | {"year": years[flag.position]}
            places[flag.text].add(" ".join(map(label, place.values())) or f"line {flag.line}")
        return {text: sorted(places[text]) for text in sorted(places)}


def _last_ages(frame: pd.DataFrame, *, is_whole_table: bool) -> list[float]:
    """Return the last ages that agree unless a download stopped: of each sex, year and quantity."""
    ages = frame["age"]
    last_ages = [ages.max()]
    time = "cohort" if "cohort" in frame else "year"
    keys = [name for name in ("sex", time) if name in frame]
    if keys:
        tables = frame.sort_index().groupby(keys, observed=True)["age"]
        # A few rows that are not in the order of their ages were picked out, and not cut off.
        if is_whole_table or tables.is_monotonic_increasing.all():
            last_ages += list(tables.max())
    if is_whole_table:
        for name in frame.columns.intersection(LIFE_TABLE):
            has_value = frame[name].notna().to_numpy()
            if has_value.any():
                last_ages.append(ages[has_value].max())
    return last_ages


def _holds_values(row: Row) -> bool:
    """Whether a row holds numbers, or marks in their place. A footnote may start with a number."""
    cells = row if len(filled_cells(row)) > 2 else row[1:]
    return any(is_number(cell) or cell in (":", UNCALCULATED) for cell in cells)


def _merged_keywords(publisher: Keywords, user: Keywords) -> Keywords:
    """Return both sets of keywords, with the user's wherever the two differ."""
    keywords = publisher | user
    keywords["skip_lines"] = publisher["skip_lines"]  # the user's lines are gone already
    # The first entry of `columns` that fits a column counts.
    user_columns = user.get("columns", {})
    keywords["columns"] = {**user_columns, **publisher["columns"], **user_columns}
    keywords["units"] = {**publisher.get("units", {}), **user.get("units", {})}
    keywords["replace"] = dict(publisher.get("replace", {}))
    for name, pairs in user.get("replace", {}).items():
        keywords["replace"][name] = {**keywords["replace"].get(name, {}), **pairs}
    return keywords


class Publisher(NamedTuple):
    """How to recognise a publisher's sheets, and how to read them.

    Attributes
    ----------
    signature, header : str
        Patterns of normalized text: one that stands in the first lines, and that of the header.
    is_one_table : bool
        False if a sheet may hold several tables, so that it cannot be read as an ordinary one.
    has_even_ages : bool
        Whether its tables all have the same ages, so that they show where a download stopped.
    """

    signature: str
    header: str
    read: Callable[[Page], ParsedTable]
    is_one_table: bool = True
    has_even_ages: bool = True

    def pages(
        self, sheets: list[Sheet], file_stem: str, user_keywords: Keywords, *, is_named: bool
    ) -> list[Page]:
        """Return the sheets that are this publisher's. One that is named needs no signature."""
        options = Options(**user_keywords)
        pages = []
        for sheet in sheets:
            headers = [line for line in sheet.normalized_head if self._is_header(line)]
            if not headers:
                continue
            if not is_named and not re.search(self.signature, " ".join(sheet.normalized_head)):
                continue
            if sheet.text != "":
                separators = (mark for mark in "\t;,|" if mark in "".join(headers))
                sheet = text_sheet(sheet.text, options.separator or next(separators, " "))

            rows = without_skipped_lines(sheet.rows, options)
            header_line = next(
                (line for line, row in rows.items() if self._is_header_row(row)), None
            )
            if header_line is None:
                continue
            if sheet.text != "" and not sheet.text.endswith("\n"):
                _check_last_line(rows, max(sheet.rows))
            pages.append(
                Page(rows, header_line, sheet.name, file_stem, user_keywords, sheet.separator)
            )
        return pages

    def _is_header(self, line: str) -> bool:
        return re.search(self.header, line) is not None

    def _is_header_row(self, row: Row) -> bool:
        return len(filled_cells(row)) > 1 and self._is_header(normalize(" ".join(row)))


def _check_last_line(rows: Rows, last_line: int) -> None:
    """Refuse a text without a final line end, if it stops within a row of data."""
    if last_line not in rows or len(rows) < 3:
        return
    last_rows = list(rows.values())[-_REGULAR_ROWS - 1 :]
    *_, previous, last = last_rows
    if not _holds_values(previous):
        return

    starts_alike = last[0] != "" and previous[0].startswith(last[0])
    lacks_cells = len(last) < len(previous) and (_holds_values(last) or starts_alike)
    # A decimal comma counts as a point, and a table may close with a probability of just "1".
    last_cells = [row[-1].replace(",", ".") for row in last_rows]
    lacks_digits = (
        len(last_cells) > _REGULAR_ROWS
        and all(map(is_number, last_cells))
        and last_cells[-1] != "1"
        and ends_within_number(last_cells)
    )
    if lacks_cells or lacks_digits:
        raise ValueError(
            f"Line {last_line} stops short, at {','.join(last)[-40:]!r}. The file looks truncated: "
            "download it again. If it is whole, end that line with a line break."
        )


def sexes_in(text: str) -> list[str]:
    """Return the sexes that a text names in words, in their order."""
    words = re.findall(r"\w{4,}", normalize(text).replace("deux sexes", "total"))
    return list(dict.fromkeys(SEX_WORDS[word] for word in words if word in SEX_WORDS))


def single_sex_in(text: str) -> str | None:
    """Return "female" or "male", if a text names just one of the two."""
    sexes = set(sexes_in(text)) - {"total"}
    return sexes.pop() if len(sexes) == 1 else None
