"""Telling a table's header and data from the titles, notes and section labels around them."""

import re
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, takewhile
from typing import Any, NamedTuple

import pandas as pd

from mortglm._messages import collect_warnings, label, warn
from mortglm.io.header_rows import merged
from mortglm.io.labels import PARSERS, RAISED, is_total, parse_age, parse_sex, parse_year, plain
from mortglm.io.long_body import split_at_once
from mortglm.io.numbers import Numbers, distinct, each, is_number
from mortglm.io.options import Options
from mortglm.io.sheets import ALIGNED, HEADER_LINES, Row, Rows, Sheet, text_sheet
from mortglm.io.vocabulary import Column, parse_header

NOTE = re.compile(
    rf"[#*\u00a9{RAISED}]|//|[(\[]\w[)\]]|\w\) |(data )?(sources?|notes?|footnotes?|quelle|fuente"
    r"|fonte|kilde|bron|copyright)\b",
    re.I,
)
_MARKED = re.compile(r"[-\u2013\u2014]|<?\d\S*")
_UNDER_AGES = r"-?|\(1\)|\W*((in )?(years?|yrs)|from|group|(last|nearest|next)( birthday)?)\W*"


class Anchor(NamedTuple):
    """A header row, and the column whose ages (or years, or other labels) mark the data."""

    line: int
    position: int
    name: str


@dataclass
class Table:
    """The columns of a table, and the remarks around it."""

    columns: list[Column]
    title: list[str]
    comma_separated: bool
    notes: list[str] = field(default_factory=list)
    proven_marks: set[str] = field(default_factory=set)  # by cells that are numbers already


def split_text(text: str, options: Options) -> Sheet:
    """Split text at the stated separator, or at the one that brings out its header best."""
    declared = re.match(r'"?sep=(.)"?.*', text, re.I)
    text = text[declared.end() :] if declared else text
    if stated := options.separator or (declared and declared[1]):
        return text_sheet(text, stated)
    if options.header_rows is not None or options.data_range:
        tops = [*(options.header_rows or ()), *re.findall(r"(\d+):", " ".join(options.data_range))]
        top = max([1, *map(int, tops)])
        for separator in [*"\t;|,", ALIGNED, " "]:
            start = islice(text_sheet(text, separator).cells(), top - 1, top + 50)
            splits = [len(row) > 1 for _, row in start if row]
            if sum(splits) > len(splits) / 3:
                return text_sheet(text, separator)
    # Spaces also stand within cells, so they separate only if nothing else does.
    for separators in ["\t;,|", [ALIGNED, " "]]:
        scores = {}
        for separator in separators:
            rows = _kept(text_sheet(text, separator).head, options)
            if found := find_header(rows, options):
                header, data = rows[found[0].line], rows[found[1]]
                known = sum(options.column(cell).understood for cell in header if cell)
                scores[separator] = len(header) == len(data), known
        if scores:
            return text_sheet(text, max(scores, key=scores.__getitem__))
    return text_sheet(text, ",")


def _kept(rows: Rows, options: Options) -> Rows:
    skipped = set(options.skip_lines)
    return {line: row for line, row in rows.items() if line not in skipped}


def find_header(rows: Rows, options: Options) -> tuple[Anchor, int] | None:
    """Find the last row that looks like a header, and the first line that looks like data."""
    found = None
    for line, row in islice(rows.items(), HEADER_LINES):
        if sum(map(bool, row)) < 2:
            continue
        key = _cell(row, found.position) if found else ""
        if found:
            key = options.replacements(found.name).get(key, key)
            if PARSERS.get(found.name, bool)(key):
                if not (across := _ages_below(rows[found.line], row, found, options)):
                    return found, line
                found = across
                continue
            # Years centred over Total, Male, Female do not show where the ages are.
            if key and not any(rows[found.line][: found.position + 1]) and _only_headers(row):
                corner = next(i for i, cell in enumerate(row) if cell) - 1
                if corner >= 0 and not _anchor(line, row, options):
                    found = found._replace(position=corner)
                    continue
            elif is_total(key):
                continue  # "All ages" is no header
        anchor = _anchor(line, row, options)
        # Years beside an empty corner continue a header that has "Age" above that corner.
        if anchor and not (found and not key and not row[anchor.position]):
            found = anchor
    # With no age that can be read, the message about the first of them is the useful one.
    later = [line for line in rows if found and line > found.line and len(rows[line]) > 1]
    return (found, later[0]) if found and later else None


def _ages_below(header: Row, row: Row, found: Anchor, options: Options) -> Anchor | None:
    """Find the years, where "Age" is only a heading over a row of ages."""
    at = found.position
    if found.name != "age" or not at or any(row[:at]) or any(header[at + 1 :]):
        return None
    across = _anchor(found.line, (*header[:at], *row[at:]), options)
    return across if across and across.name != "age" and header[across.position] else None


def _only_headers(row: Row) -> bool:
    return not any(map(is_number, row)) and any(parse_header(c).understood for c in row if c)


def _cell(row: Row, position: int) -> str:
    return row[position] if position < len(row) else ""


def _anchor(line: int, row: Row, options: Options, numbered: bool = False) -> Anchor | None:
    columns = [options.column(cell, number * numbered) for number, cell in enumerate(row, 1)]
    names = [column.name for column in columns]
    if options.across != "age":
        if "age" in names:
            return Anchor(line, names.index("age"), "age")
        tops = [
            i
            for i, c in enumerate(columns)
            if not c.name and (c.year or (options.across and c.sex))
        ]
        if len(tops) > (not options.across) and tops[0] and not any(map(is_number, row[: tops[0]])):
            return Anchor(line, tops[0] - 1, "age")
    ages = [span.start for cell in row if (span := parse_age(cell))]
    if options.across in (None, "age") and len(ages) > 1 and ages == sorted(set(ages)):
        for name in ("year", "cohort"):
            if name in names:
                return Anchor(line, names.index(name), name)
        if options.across and (options.quantity_column or names[0] == "sex"):
            return Anchor(line, 0, "")
        if (options.across or not row[0]) and parse_age(row[1]):
            return Anchor(line, 0, "year")
    return None


def _in_range(rows: Rows, cells: str, options: Options) -> Rows:
    """Cut out "B3:F90", "3:90" or "B:F", and the same columns of the stated header rows."""
    from openpyxl.utils import range_boundaries

    if not re.fullmatch(r"[A-Z]{1,3}\d+:[A-Z]{1,3}\d+|[A-Z]{1,3}:[A-Z]{1,3}|\d+:\d+", cells):
        raise ValueError(f"data_range must be such as 'B3:F90', '3:90' or 'B:F', not {cells!r}.")
    left, top, right, bottom = range_boundaries(cells)
    wanted = (n for n in rows if n in (options.header_rows or ()) or not top or top <= n <= bottom)
    return {n: row for n in wanted if any(row := rows[n][(left or 1) - 1 : right])}


def _header_parts(rows: Rows, options: Options) -> tuple[list[int], list[str], Anchor]:
    """Give the header's lines, one text for each column, and the column that marks the data."""
    if options.header_rows is not None:
        lines = sorted(options.header_rows)
        if absent := [line for line in lines if line not in rows]:
            raise ValueError(f"header_rows= names line {absent[0]}, which is empty or left out.")
        blank = ("",) * max(map(len, rows.values()), default=0)
        texts = merged([rows[line] for line in lines], options) if lines else list(blank)
        anchor = _anchor(0, tuple(texts), options, numbered=True)
    elif anchor := (find_header(rows, options) or [None])[0]:
        later = [line for line in rows if line > anchor.line][:-1]
        lines = [anchor.line, *takewhile(lambda n: _continues_header(rows[n], anchor), later)]
        for line in reversed([line for line in rows if line < anchor.line]):
            with collect_warnings():
                if not _groups_columns(rows[line], merged([rows[n] for n in lines], options)):
                    break
            lines.insert(0, line)
        texts = merged([rows[line] for line in lines], options)
    if anchor is None:
        raise ValueError(
            "Found no header that names an age column and has data under it; the table begins "
            f"{','.join(next(iter(rows.values()), ()))[:80]!r}. Say where they are, as in "
            "header_rows=3, columns={1: 'age'}; header_rows=[] if there is no header; or "
            "across='age' if the ages run across the top."
        )
    return lines, texts, anchor


def _continues_header(row: Row, anchor: Anchor) -> bool:
    """Whether a row holds the lower half of the headers, or their units."""
    cells = [cell for cell in row if cell]
    lone = len(cells) == 1 and (row[0] or parse_sex(cells[0]) or parse_year(cells[0]))
    if lone or not re.fullmatch(_UNDER_AGES, _cell(row, anchor.position), re.I):
        return False
    ages = anchor.name != "age" and len(cells) > 1 and all(map(parse_age, cells))
    return ages or all(parse_header(cell).year or not is_number(cell) for cell in cells)


def _groups_columns(row: Row, texts: list[str]) -> bool:
    """Whether a row says "Males" and "Females", say, over headers that would else repeat."""
    named = [plain(text) for text in texts if text]
    groups = [parse_header(cell).understood for cell in row if cell]
    return len(set(named)) < len(named) and len(groups) > 1 and all(groups)


def split_table(sheet: Sheet, options: Options, cells: str) -> Table:
    """Separate the title, the header, the data and the notes, within a range of cells if given."""
    is_long = not cells and len(sheet.head) > HEADER_LINES * 0.9
    is_long = is_long and max(options.header_rows or [0]) < HEADER_LINES / 2
    whole = _kept(sheet.head if is_long else sheet.rows, options)
    rows = _in_range(whole, cells.upper(), options) if cells else whole
    lines, texts, anchor = _header_parts(rows, options)
    for key in options.columns:
        if str(key).strip() not in texts and key not in range(1, len(texts) + 1):
            raise ValueError(f"columns= names {key!r}, but the headers are {texts}.")
    top, end = min(lines, default=0), max(lines, default=0)
    above = [row for line, row in whole.items() if line < top][::-1]
    # Above a range there may be another table, whose title is not this one's.
    above = list(takewhile(lambda row: not cells or sum(map(is_number, row)) < 2, above))
    columns = [options.column(text, number) for number, text in enumerate(texts, 1)]
    table = Table(columns, [",".join(filter(None, r)) for r in above[::-1]], sheet.separator == ",")
    if anchor.name and columns[anchor.position].name != anchor.name:
        table.title.append(texts[anchor.position])
        columns[anchor.position] = Column(anchor.name, anchor.name, number=anchor.position + 1)
    for column in columns:
        if anchor.name != "age" and not column.name and (age := parse_age(column.text)):
            column.age, column.understood = age, True

    body = _Body(table, anchor, [rows[line] for line in lines], options)
    below = {line: row for line, row in rows.items() if line > end}
    if options.header_rows is None:
        if _numbers_columns(list(islice(below.values(), 2)), anchor):
            del below[end := next(iter(below))]
            warn(f"Left out line {end}, which numbers the columns. skip_lines=[{end}] confirms it.")
        body.start_section(rows.get(max((n for n in rows if n < top), default=0), ()))
    if not (is_long and below and body.take_at_once(sheet, below)):
        rest = _kept(sheet.rows, options) if is_long else below
        body.take({line: row for line, row in rest.items() if line > end})
    return table


def _numbers_columns(rows: list[Row], anchor: Anchor) -> bool:
    """Whether the first of two rows is 1, 2, 3 and so on, and the second does not follow it."""
    cells = [cell for cell in rows[0] if cell] if len(rows) == 2 else []
    if len(cells) < 3 or cells != [str(i + 1) for i in range(len(cells))]:
        return False
    first, second = (parse_age(_cell(row, anchor.position)) for row in rows)
    return not (first and second and second.start - first.start in (1, 4))


class _Body:
    """Sorts the rows under a header into a table's cells, section labels and notes."""

    def __init__(self, table: Table, anchor: Anchor, parts: list[Row], options: Options) -> None:
        self.table, self.columns, self.options = table, table.columns, options
        self.position, self.header_rows = anchor.position, [[*filter(None, p)] for p in parts]
        self.needed = max(c.number for c in self.columns if c.name or (c.understood and c.text))
        replaced = options.replacements(anchor.name, self.columns[anchor.position].text)
        self.is_key = cache(lambda c: c in replaced or bool(PARSERS.get(anchor.name, bool)(c)))
        self.data: Rows = {}
        self.section: dict[str, str] = {}
        self.summed = False
        self.stray: tuple[int, str] | None = None

    def start_section(self, row: Row) -> bool:
        """Take a lone "Males", "1990" or "Males, 1990" as the label of the rows that follow."""
        cells = [cell for cell in row if cell]
        if len(cells) != 1 or len(cells[0]) <= 2 or parse_age(cells[0]):
            return False
        for labels in ([cells[0]], re.split(r",? ", cells[0])):
            found = {n: label for label in labels for n in ("sex", "year") if PARSERS[n](label)}
            if len(found) == len(labels):
                self.section = {**self.section, **found}
                return True
        return False

    def take_at_once(self, sheet: Sheet, start: Rows) -> bool:
        """Let pandas split a long body, if its `start` is regular and every row has a key."""
        first, lengths = next(iter(start)), {len(row) for row in start.values()}
        if lengths != {len(self.columns)} or max([0, *self.options.skip_lines]) > first:
            return False
        top = pd.DataFrame(list(start.values()), dtype=object)
        sample = {column: Numbers(top[i]) for i, column in enumerate(self.columns)}
        cells = split_at_once(sheet, first, sample, self.options)
        if cells is None or not all(map(self.is_key, distinct(cells[self.position])[1])):
            return False
        self.table.proven_marks = {m for c in sample if c.holds_values for m in sample[c].proven}
        self._fill(cells, self.section)
        return True

    def take(self, rows: Rows) -> None:
        """Go through the rows one by one."""
        sections, width = [], len(self.columns)
        for line, row in rows.items():
            if not self.is_key(_cell(row, self.position)) and self._set_aside(line, row):
                continue
            if self.stray:
                raise ValueError(
                    f"Line {self.stray[0]}, {self.stray[1]!r}, stands among the data and is not a "
                    "row of them. If another table starts there, choose one with data_range=; if "
                    f"it is a remark, say skip_lines=[{self.stray[0]}]."
                )
            # A number split at its comma pushes its rest into a last column that was empty.
            pushed = len(row) > width > self.needed and is_number(row[width - 1])
            if len(row) < self.needed or any(row[width:]) or pushed:
                cause = "A cell is missing, or the file is truncated"
                if len(row) > width:
                    cause = "Between commas, a number such as 1,234 or 0,5 needs quotation marks"
                raise ValueError(
                    f"Line {line} has {len(row)} cells under {width} headers: "
                    f"{','.join(row)[:80]!r}. {cause}. Mend the line, or say skip_lines=[{line}]."
                )
            self.data[line] = row if len(row) == width else (row + ("",) * width)[:width]
            sections.append(self.section)
        if not self.data:
            raise ValueError("There are no rows of data under the header.")
        cells = pd.DataFrame(list(self.data.values()), list(self.data), dtype=object)
        labels = {name: [section.get(name, "") for section in sections] for name in self.section}
        self._fill(cells, labels)

    def _set_aside(self, line: int, row: Row) -> bool:
        cells, key = [cell for cell in row if cell], _cell(row, self.position)
        parse_first = PARSERS.get(self.columns[0].name or "")
        cut_short = len(row) == 1 and next(reversed(self.data.values()), ("",))[0].startswith(
            row[0]
        )
        starts_as_data = cut_short or bool(parse_first and parse_first(row[0]))
        if not (starts_as_data and len(row) < self.needed) and self.start_section(row):
            return True
        # A pivot table puts the sums of each sex beside its label, above its ages.
        sex = parse_sex(key)
        self.summed |= sex is not None and not is_total(key)
        if sex and self.summed and not any(c.name == "sex" or c.sex for c in self.columns):
            self.section = {**self.section, "sex": key}
            return True
        if cells in self.header_rows or is_total(key) or (not key and any(map(is_total, cells))):
            return True
        has_values = any(is_number(cell) or _MARKED.fullmatch(cell) for cell in row[1:])
        marked_data = has_values and (
            re.fullmatch(r"#[A-Z/0]+[!?]?", key) or self.is_key(plain(key).lstrip("* "))
        )
        if marked_data or not NOTE.match(cells[0]):
            if starts_as_data or (len(row) >= self.needed and has_values):
                return False
            self.stray = self.stray or (line, ",".join(cells)[:80])
        self.table.notes.append(",".join(cells))
        return True

    def _fill(self, cells: pd.DataFrame, sections: dict[str, Any]) -> None:
        """Give the columns their cells, and add those of the sections, or of sex= and year=."""
        for i, column in enumerate(self.columns):
            column.cells = cells[i]
        for name, stated in {"sex": self.options.sex, "year": self.options.year}.items():
            if stated is None and name not in sections:
                continue
            own = next((column for column in self.columns if column.name == name), None)
            headed = {getattr(column, name) for column in self.columns} - {None}
            labels = pd.Series(sections.get(name, ""), cells.index, "category")
            if stated is not None:
                if own or headed - {"total"} or (labels.nunique() > 1 and not headed):
                    raise ValueError(f"The table gives the {name} itself. Leave {name}= out.")
                labels = pd.Series(label(stated), cells.index, "category")
            if own:
                own.cells = each(own.cells, str).mask(lambda texts: texts == "", labels)
            elif stated is not None or not headed:
                self.columns.append(Column(name, name, cells=labels))
