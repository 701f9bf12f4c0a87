"""Telling a table's header and data from the titles, notes and section labels around them."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeAlias

import pandas as pd

from mortglm._messages import held_back, warn
from mortglm.io.headers import Header, parse_header
from mortglm.io.headings import merged
from mortglm.io.labels import PARSERS, RAISED, is_total, parse_age, parse_sex, parse_year, plain
from mortglm.io.numbers import is_number
from mortglm.io.options import Options

# The garbage collector stops visiting tuples of text, which matters for a million of them.
Row: TypeAlias = tuple[str, ...]

HEADER_LINES = 200
NOTE = re.compile(
    rf"[#*\u00a9{RAISED}]|//|[(\[]\w[)\]]|\w\) |(data )?(sources?|notes?|footnotes?|quelle|fuente"
    r"|fonte|kilde|bron|copyright)\b",
    re.I,
)
_MARKED = re.compile(r"[-\u2013\u2014]|<?\d\S*")


class Anchor(NamedTuple):
    """A header row, and the column whose ages (or years) mark the rows of data."""

    line: int
    position: int
    name: str
    first_data: int = 0


@dataclass
class Table:
    """A table's text cells, indexed by line number, with one header for each column."""

    headers: list[Header]
    cells: pd.DataFrame
    title: list[str]
    notes: list[str]


def find_header(rows: dict[int, Row], options: Options) -> Anchor | None:
    """Find the last row that looks like a header before the first that looks like data."""
    found = None
    for line, row in islice(rows.items(), HEADER_LINES):
        if sum(map(bool, row)) < 2:
            continue
        key = _cell(row, found.position) if found else ""
        if found:
            key = options.replacements(found.name).get(key, key)
            if PARSERS[found.name](key):
                if across := _ages_below(rows[found.line], row, found, options):
                    found = across
                    continue
                return found._replace(first_data=line)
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
    return found._replace(first_data=later[0]) if found and later else None


def _ages_below(header: Row, row: Row, found: Anchor, options: Options) -> Anchor | None:
    """Find the years, where "Age" is only a heading over a row of ages."""
    at = found.position
    if found.name != "age" or any(row[:at]) or any(header[at + 1 :]):
        return None
    across = _anchor(found.line, (*header[:at], *row[at:]), options) if at else None
    return across if across and across.name != "age" and header[across.position] else None


def _only_headers(row: Row) -> bool:
    return not any(map(is_number, row)) and any(
        parse_header(cell).understood for cell in row if cell
    )


def _cell(row: Row, position: int) -> str:
    return row[position] if position < len(row) else ""


def _anchor(line: int, row: Row, options: Options) -> Anchor | None:
    headers = [options.header(cell) for cell in row]
    names = [header.name for header in headers]
    if "age" in names:
        return Anchor(line, names.index("age"), "age")
    years = [i for i, header in enumerate(headers) if header.year and not header.name]
    if len(years) > 1 and years[0] > 0 and not any(map(is_number, row[: years[0]])):
        return Anchor(line, years[0] - 1, "age")
    ages = [span.start for cell in row if (span := parse_age(cell))]
    if len(ages) > 1 and ages == sorted(set(ages)):
        for name in ("year", "cohort"):
            if name in names:
                return Anchor(line, names.index(name), name)
        if not row[0] and parse_age(row[1]):
            return Anchor(line, 0, "year")
    return None


def split_table(rows: dict[int, Row], options: Options) -> Table:
    """Separate the title, the header, the data and the notes."""
    anchor = find_header(rows, options)
    if anchor is None:
        first = ",".join(next(iter(rows.values()), ()))
        raise ValueError(
            f"Found no header that names an age column and has data under it; the file begins "
            f"{first[:80]!r}. If the ages go by another name, say columns={{'that name': 'age'}}."
        )
    above = [row for line, row in rows.items() if line < anchor.line]
    below = {line: row for line, row in rows.items() if line > anchor.line}
    parts = [rows[anchor.line]]
    while len(below) > 1 and _continues_header(next(iter(below.values())), anchor):
        parts.append(below.pop(next(iter(below))))
    with held_back():
        while above and _groups_columns(above[-1], merged(parts, options)):
            parts.insert(0, above.pop())

    texts = merged(parts, options)
    headers = [options.header(text, position) for position, text in enumerate(texts, 1)]
    title = [",".join(filter(None, row)) for row in above]
    if headers[anchor.position].name != anchor.name:
        title.append(texts[anchor.position])
        headers[anchor.position] = Header(anchor.name, anchor.name)
    _require_known_columns(texts, options)
    if anchor.name != "age":
        for header in headers:
            if not header.name and (age := parse_age(header.text)):
                header.age, header.understood = age, True
    body = _Body(headers, anchor, parts, options)
    if _numbers_columns(list(islice(below.values(), 2)), anchor):
        line = next(iter(below))
        warn(f"Left out line {line}, which numbers the columns. skip_lines=[{line}] confirms it.")
        del below[line]
    if above:
        body.start_section(above[-1])
    for line, row in below.items():
        body.add(line, row)
    return body.finish(title)


def _require_known_columns(texts: list[str], options: Options) -> None:
    for key in options.columns:
        if str(key).strip() not in texts and key not in range(1, len(texts) + 1):
            raise ValueError(f"columns= names {key!r}, but the headers are {texts}.")


def _continues_header(row: Row, anchor: Anchor) -> bool:
    """Whether a row holds the lower half of the headers, or their units."""
    under_ages = r"-?|\(1\)|\W*((in )?(years?|yrs)|from|group|(last|nearest|next)( birthday)?)\W*"
    if not re.fullmatch(under_ages, _cell(row, anchor.position), re.I):
        return False
    cells = [cell for cell in row if cell]
    if len(cells) == 1 and (row[0] or parse_sex(cells[0]) or parse_year(cells[0])):
        return False
    if anchor.name != "age" and len(cells) > 1 and all(map(parse_age, cells)):
        return True
    return all(parse_header(cell).year or not is_number(cell) for cell in cells)


def _numbers_columns(rows: list[Row], anchor: Anchor) -> bool:
    """Whether the first of two rows is 1, 2, 3 and so on, and the second does not follow it."""
    cells = [cell for cell in rows[0] if cell] if len(rows) == 2 else []
    if len(cells) < 3 or cells != [str(i + 1) for i in range(len(cells))]:
        return False
    first, second = (parse_age(_cell(row, anchor.position)) for row in rows)
    return not (first and second and second.start - first.start in (1, 4))


def _groups_columns(row: Row, texts: list[str]) -> bool:
    """Whether a row says "Males" and "Females", say, over headers that would else repeat."""
    named = [plain(text) for text in texts if text]
    groups = [parse_header(cell).understood for cell in row if cell]
    return len(set(named)) < len(named) and len(groups) > 1 and all(groups)


class _Body:
    """Sorts the rows under a header into data, section labels and notes."""

    def __init__(
        self, headers: list[Header], anchor: Anchor, parts: list[Row], options: Options
    ) -> None:
        self.headers, self.anchor = headers, anchor
        self.header_rows = [list(filter(None, part)) for part in parts]
        self.needed = 1 + max(i for i, h in enumerate(headers) if h.understood and h.text)
        replaced = options.replacements(anchor.name, headers[anchor.position].text)
        self.is_key = cache(lambda cell: cell in replaced or bool(PARSERS[anchor.name](cell)))
        self.data: dict[int, Row] = {}
        self.notes: list[str] = []
        self.section: dict[str, str] = {}
        self.sections: dict[int, dict[str, str]] = {}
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

    def add(self, line: int, row: Row) -> None:
        if not self.is_key(_cell(row, self.anchor.position)) and self._set_aside(line, row):
            return
        if self.stray:
            raise ValueError(
                f"Line {self.stray[0]}, {self.stray[1]!r}, stands among the data and is not a row "
                "of them. If another table starts there, save it on its own; if it is a remark, "
                f"say skip_lines=[{self.stray[0]}]."
            )
        width = len(self.headers)
        if len(row) != width:
            # A number split at its comma pushes its rest into a last column that was empty.
            pushed = len(row) > width > self.needed and is_number(row[width - 1])
            if len(row) < self.needed or any(row[width:]) or pushed:
                raise self._ragged(line, row)
            row = (row + ("",) * width)[:width]
        self.data[line], self.sections[line] = row, self.section

    def _set_aside(self, line: int, row: Row) -> bool:
        cells = [cell for cell in row if cell]
        key = _cell(row, self.anchor.position)
        parse_first = PARSERS.get(self.headers[0].name or "")
        previous = next(reversed(self.data.values()), ("",))[0]
        cut_short = len(row) == 1 and previous.startswith(row[0])
        starts_as_data = cut_short or bool(parse_first and parse_first(row[0]))
        if not (starts_as_data and len(row) < self.needed) and self.start_section(row):
            return True
        # A pivot table puts the sums of each sex beside its label, above its ages.
        sex = parse_sex(key)
        self.summed |= sex is not None and not is_total(key)
        if sex and self.summed and not any(h.name == "sex" or h.sex for h in self.headers):
            self.section = {**self.section, "sex": key}
            return True
        if cells in self.header_rows or is_total(key) or (not key and any(map(is_total, cells))):
            return True
        has_values = any(is_number(cell) or _MARKED.fullmatch(cell) for cell in row[1:])
        marked_data = has_values and self.is_key(plain(key).lstrip("* "))
        if marked_data or not NOTE.match(cells[0]):
            if starts_as_data or (len(row) >= self.needed and has_values):
                return False
            self.stray = self.stray or (line, ",".join(cells)[:80])
        self.notes.append(",".join(cells))
        return True

    def _ragged(self, line: int, row: Row) -> ValueError:
        if len(row) > len(self.headers):
            cause = "A number such as 1,234 or 0,5 needs quotation marks in a comma-separated file"
        else:
            cause = "A cell is missing, or the file is truncated"
        return ValueError(
            f"Line {line} has {len(row)} cells under {len(self.headers)} headers: "
            f"{','.join(row)[:80]!r}. {cause}. Mend the line, or say skip_lines=[{line}]."
        )

    def finish(self, title: list[str]) -> Table:
        if not self.data:
            raise ValueError(
                f"There are no rows of data under the header on line {self.anchor.line}."
            )
        cells = pd.DataFrame(list(self.data.values()), list(self.data), dtype=object)
        names = [header.name for header in self.headers]
        for name in self.section:
            labels = pd.Series([section.get(name, "") for section in self.sections.values()])
            labels.index = cells.index
            if name in names:
                column = cells[names.index(name)]
                cells[names.index(name)] = column.mask(column == "", labels)
            elif not any(getattr(header, name) for header in self.headers):
                cells[len(self.headers)] = labels.astype(object)
                self.headers.append(Header(name, name))
        return Table(self.headers, cells, title, self.notes)
