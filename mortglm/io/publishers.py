"""The publishers whose files are read without keywords.

To add one, write a function from a `Page` to the keywords of `read_table` that its files need,
and list it in `PUBLISHERS` with the patterns that recognise them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from mortglm._messages import LONGEST_LIFE
from mortglm.io.labels import PARSERS, SEX_WORDS, normalize, parse_year
from mortglm.io.long_frame import LIFE_TABLE, QUANTITIES
from mortglm.io.numbers import is_number
from mortglm.io.options import Options
from mortglm.io.sheets import Row, Rows, Sheet, text_sheet
from mortglm.io.vocabulary import AGE_REACHED, Unit, split_unit

Keywords: TypeAlias = dict[str, Any]


@dataclass
class Page:
    """One sheet of a publisher's file. A declaration may rewrite its rows."""

    rows: Rows
    line: int  # of the header
    title: str  # the lines above the header, in plain form
    names: str  # the sheet's and the file's
    given: Options

    @property
    def header(self) -> Row:
        return self.rows[self.line]

    @property
    def data(self) -> list[int]:
        """The lines under the header that hold numbers, or else the header's own."""
        below = ((line, row) for line, row in self.rows.items() if line > self.line)
        return [line for line, row in below if any(map(is_number, row[1:]))] or [self.line]

    def keywords(self, columns: dict[int, str | None], **others: Any) -> Keywords:
        """Read these columns, by position from 0, from the lines that hold numbers."""
        first, last = (data := self.data)[0], data[-1]
        # A lone year or sex above the data labels them; other lines around them are remarks.
        remarks = [n for n in self.rows if self.line < n < first and not _kind(self.rows[n][0])]
        remarks += [line for line in self.rows if line < self.line or line > last]
        names = {i + 1: columns.get(i) for i in range(len(self.header))}
        return {"header_rows": [self.line], "skip_lines": remarks, "columns": names} | others


class Publisher(NamedTuple):
    """How to recognise a publisher's sheets, and how to read them."""

    mark: str  # a pattern that stands somewhere in the first lines
    header: str  # a pattern of the header's line
    keywords: Callable[[Page], Keywords]
    noise: str = "(?!)"  # a pattern of flags and words for "missing", to be cut from every cell
    finish: Callable[[pd.DataFrame], pd.DataFrame] = lambda frame: frame

    def page(self, sheet: Sheet, file: str, given: Options, named: bool) -> Page | None:
        """Give the sheet as a page, if it is one. A `named` publisher needs no mark."""
        header = next(filter(self._is_header, sheet.normalized_head), "")
        if not header or not (named or re.search(self.mark, " ".join(sheet.normalized_head))):
            return None
        if sheet.text:
            separator = next((mark for mark in "\t;," if mark in header), " ")
            sheet = text_sheet(sheet.text, given.separator or separator)
        rows, noise = sheet.rows, re.compile(self.noise)
        noisy = {c: noise.sub("", c) for c in set(chain(*rows.values())) if noise.search(c)}
        rows = {line: tuple(noisy.get(cell, cell) for cell in row) for line, row in rows.items()}
        line = next((n for n, row in rows.items() if self._is_header(normalize(" ".join(row)))), 0)
        title = normalize(" ".join(cell for n, row in rows.items() if n < line for cell in row))
        return Page(rows, line, title, normalize(f"{sheet.name} {file}"), given) if line else None

    def _is_header(self, line: str) -> bool:
        return re.search(self.header, line[:1000]) is not None


def _kind(cell: str) -> str | None:
    return next((name for name in ("sex", "age", "year") if PARSERS[name](cell)), None)


def _sexes(text: str) -> list[str]:
    words = re.findall(r"\w{4,}", normalize(text).replace("deux sexes", "total"))
    return list(dict.fromkeys(SEX_WORDS[word] for word in words if word in SEX_WORDS))


def _sex(text: str) -> str | None:
    found = set(_sexes(text)) - {"total"}
    return found.pop() if len(found) == 1 else None


def _period(text: str) -> str | None:
    found = re.search(r"(?<!\d)((?:19|20)\d\d)(?: ?(?:-|a|to) ?(\d{4}|\d\d))?(?!\d)", text)
    return "-".join(filter(None, found.groups())) if found else None


_SYMBOLS = {
    name: rf"(^|[\[\s])n?{name[0]} ?\(?x\)?($|\]| \[)" for name in LIFE_TABLE if name != "ax"
}


_SINGLE = {"single_ages": True}


def _matched(text: str, patterns: dict[str, str] = _SYMBOLS) -> str | None:
    return next((name for name in patterns if re.search(patterns[name], text)), None)


def _life_table(page: Page, symbols: dict[str, str] = _SYMBOLS) -> dict[int, str | None]:
    """Name the columns by their symbols, the ages before them, and each set of them by its sex."""
    found = {i: name for i, cell in enumerate(page.header) if (name := _matched(cell, symbols))}
    if not (names := list(found.values())):
        raise ValueError(f"The header on line {page.line} names no column of a life table.")
    sets = max(map(names.count, names))
    above = (_sexes(" ".join(row)) for n, row in reversed(page.rows.items()) if n < page.line)
    if sets > 1 and (sexes := next((sexes for sexes in above if len(sexes) == sets), None)):
        found = {i: f"{sexes[names[:k].count(names[k])]} {names[k]}" for k, i in enumerate(found)}
    first = min([*found, *(i for i, cell in enumerate(page.header) if "p(x)" in cell)])
    return {first - 1: "age", **found}


def _ons(page: Page) -> Keywords:
    period = _period(page.title.rpartition("years")[2]) or _period(page.names)
    return page.keywords(_life_table(page), year=period, open_last=False)


def _ssa(page: Page) -> Keywords:
    by_cohort = re.search(r"\bbirth\b|cohort", page.title)
    columns = _life_table(page) | {0: "cohort" if by_cohort else "year"}
    across = "cohort" if by_cohort else None
    return page.keywords(columns, sex=_sex(page.title), across=across, decimal=".")


def _nchs(page: Page) -> Keywords:
    who, _, where = page.title.partition("life table for")[2].partition(":")
    return page.keywords(_life_table(page), sex=_sex(who) or "total", year=_period(where))


def _destatis(page: Page) -> Keywords:
    row = page.rows[page.data[0]]
    if normalize(page.header[0]).startswith("statisti"):
        return _destatis_flat(page, row)
    columns = _life_table(page)
    labels = {i: _kind(cell) or "year" for i, cell in enumerate(row) if i < min(columns)}
    by_sex = "sex" in labels.values() or any(" " in str(name) for name in columns.values())
    return page.keywords(labels | columns, sex=None if by_sex else _sex(page.title), **_SINGLE)


def _destatis_flat(page: Page, row: Row) -> Keywords:
    """Each variable has a code and a label. Quantities are a variable too, or else columns."""
    columns: dict[int, str | None] = {}
    for i, (header, cell) in enumerate(zip(page.header, row, strict=False)):
        if re.fullmatch(r"time|Zeit|\d_(variable_attribute_label|Auspraegung_Label)", header):
            columns[i] = _kind(cell) or "area"
        elif header in ("value", "value_variable_label"):
            columns[i] = "value" if header == "value" else "quantity"
        elif not header.endswith("__q"):  # a quality flag
            columns[i] = _matched(header.replace("_", " "))
    if "quantity" not in columns.values():
        return page.keywords(columns, **_SINGLE)
    at = page.header.index("value_variable_label")
    symbols = {cell: _matched(cell) for row in page.rows.values() for cell in row[at : at + 1]}
    replace = {"quantity": symbols}
    return page.keywords(columns, quantity_column="quantity", replace=replace, **_SINGLE)


_FRENCH = {
    "lx": r"(?i)^(nombre de )?surviv|^S ?\(x",
    "qx": r"(?i)\bquotients? de mortalit|^Q ?\(x",
    "ex": r"(?i)esp.rances? de vie|^E ?\(x",
}


def _insee(page: Page) -> Keywords:
    words = f"{page.title} {normalize(' '.join(page.header))}"
    unit = split_unit(words)[1] or Unit(100_000, "per")
    shared: Keywords = {"age_basis": "reached" if AGE_REACHED.search(words) else "last"}
    units = {"qx": 1 / unit.size}
    if "2 ans" not in map(normalize, page.header):  # a whole life table on each sheet
        period = _period(page.title) or _period(page.names)
        return page.keywords(_life_table(page, _FRENCH), year=period, units=units, **shared)
    held = _matched(page.title, _FRENCH)
    area = "France métropolitaine" if "metropolitaine" in page.title else "France"
    page.rows = {n: (*row, "area" if n == page.line else area) for n, row in page.rows.items()}
    shared |= {"content": held, "sex": _sex(page.title), "units": units if held == "qx" else {}}
    return page.keywords(dict(enumerate(("year", *page.header[1:]))), across="age", **shared)


def _without_lone_area(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns="area") if "area" in frame and frame["area"].nunique() < 2 else frame


_WHO_LONG = {
    "quantity": r"indicator|gho \(display\)",
    "country": r"location|country( \(display\))?",
    "year": r"period|year( \(display\))?",
    "sex": r"dim1|sex( \(display\))?",
    "age": r"dim2|age ?group( \(display\))?",
    "value": r"factvaluenumeric|numeric",
}


def _who(page: Page) -> Keywords:
    named = enumerate(map(normalize, page.header))
    columns = {i: n for i, cell in named for n in _WHO_LONG if re.fullmatch(_WHO_LONG[n], cell)}
    page.rows = {n: tuple(c.replace("&lt;", "<") for c in row) for n, row in page.rows.items()}
    keywords = page.keywords({**columns}, quantity_column="quantity", decimal=".")
    if "value" in columns.values():
        return keywords
    # Years, and sexes, run across the top.
    top = [n for n in page.rows if n == page.line or (n < page.line and not page.rows[n][0])]
    names = {i + 1: name for i, name in columns.items()}
    skipped = set(keywords["skip_lines"]) - set(top)
    return keywords | {"header_rows": top, "skip_lines": skipped, "columns": names}


_WONDER = {"Gender": "sex", "Sex": "sex", "Year": "year", "Crude Rate": "rate"}
_WONDER |= {"Deaths": "deaths", "Population": "population"}


def _wonder(page: Page) -> Keywords:
    columns: dict[int, str | None] = {}
    for i, cell in enumerate(page.header):
        label = cell.removesuffix(" Code")
        if name := "age" if re.search(r"\bAges?( Groups?)?$", label) else _WONDER.get(label):
            columns[i] = name if cell == label else None
        elif f"{label} Code" in page.header:  # a state or a cause, and its code
            columns[i] = cell
    notes = " ".join(row[0] for row in page.rows.values())
    per = re.search(r"Rates Per: (\d[\d,]*)", notes)
    size = int(per[1].replace(",", "")) if per else 100_000
    page.rows = {line: row for line, row in page.rows.items() if row[0] != "Total"}
    units = {"rate": 1 / size} if "rate" in columns.values() else {}
    return page.keywords(columns, units=units, decimal=".")


_EUROSTAT_INDICATORS = {"DEATHRATE": "rate", "PROBDEATH": "qx", "PROBSURV": None, "SURVIVORS": "lx"}
_EUROSTAT_INDICATORS |= {"NUMBERDYING": "dx", "PYLIVED": "Lx", "TOTPYLIVED": "Tx", "LIFEXP": "ex"}
_EUROSTAT_SETS = {"ex": r"mlexpec|\byr\b", "deaths": "_magec", "population": "_pjan|_d2jan"}


def _eurostat(page: Page) -> Keywords:
    if "\\" in page.header[0]:  # the labels share the first cell of a tab-separated file
        page.rows = {n: (*r[0].split("\\")[0].split(","), *r[1:]) for n, r in page.rows.items()}
    columns: dict[int, str | None] = {}
    for i, cell in enumerate(page.header):
        varies = len({row[i : i + 1] for row in page.rows.values()}) > 2
        if parse_year(cell) or (cell.islower() and (varies or cell not in ("freq", "unit"))):
            columns[i] = cell
        elif cell in ("TIME_PERIOD", "OBS_VALUE"):
            columns[i] = "year" if cell == "TIME_PERIOD" else "value"
    replace: Keywords = {"age": {"Y_OPEN": f"{LONGEST_LIFE}+"}}
    if "indic_de" in page.header:
        replace["indic_de"] = _EUROSTAT_INDICATORS
        return page.keywords(columns, quantity_column="indic_de", replace=replace, decimal=".")
    about = normalize(" ".join([*page.rows.get(page.line + 1, ()), page.names]))
    held = page.given.content or _matched(about, _EUROSTAT_SETS)
    if held is None:
        raise ValueError("It does not say what its numbers are. Say so, as in content='deaths'.")
    columns = {i: held if name == "value" else name for i, name in columns.items()}
    return page.keywords(columns, content=held, replace=replace, decimal=".")


def _one_open_group(frame: pd.DataFrame) -> pd.DataFrame:
    """Eurostat lists every age that any country has, and Y_OPEN follows a country's own last."""
    frame = frame.dropna(how="all", subset=[name for name in QUANTITIES if name in frame])
    by = [frame[name].to_numpy() for name in frame if name not in (*QUANTITIES, "age", "width")]
    ends = (frame["age"] + frame["width"]).where(frame["width"] < LONGEST_LIFE)
    end = ends.groupby(by, dropna=False).transform("max").to_numpy()
    age = frame["age"].mask(frame["age"] == LONGEST_LIFE, end)
    return frame.assign(age=age)[((frame["width"] < LONGEST_LIFE) | ~(age < end)) & age.notna()]


def _soa(page: Page) -> Keywords:
    """Stack the file's tables by attained age; the ultimate rates follow the last duration."""
    about: dict[str, list[str]] = {}
    cells: list[tuple[int, str, str, str]] = []
    second, tables = "", 0
    for first, *rest in page.rows.values():
        if not is_number(first):
            about[first.split("->")[-1].rstrip(":")] = list(filter(None, rest))
            tables += first == "Row\\Column"
            axes, tops = (
                [normalize(a) for a in about.get("AxisName", ["age"])],
                about.get("Row\\Column", []),
            )
            continue
        if axes[0] != "age" or not re.fullmatch(r"|du\w+|year", "".join(axes[1:])):
            raise ValueError(f"It is a table by {' and '.join(axes)}. Read it with pandas.")
        if any(n != "0" for n in about.get("Scaling Factor", [])) and not page.given.units:
            raise ValueError("It has a scaling factor. Say what to multiply qx by with units=.")
        second = "year" if "year" in axes else "duration" if len(axes) > 1 else second
        # The British q[x-t]+t are by attained age already.
        by_issue = second == "duration" and "x-t" not in "".join(about.get("Table Description", []))
        labels = tops if len(tops) > 1 else [*about.get("MinScaleValue", [])[1:], ""]
        for waited, (top, value) in enumerate(zip(labels, rest, strict=False)):
            cells += [(int(first) + waited * by_issue, top, value, f"table {tables}")] * bool(value)
    kind, name = (" ".join(about.get(label, [])) for label in ("Content Type", "Table Name"))
    if not (page.given.content or re.search("Mortality|CSO|Life|ADB|^$", kind)):
        raise ValueError(f"It holds {kind!r}, not mortality. content='qx' reads it as it stands.")
    if not (page.given.content or page.given.units) and any(float(c[2]) > 1 for c in cells):
        raise ValueError("Its values exceed 1. Say what they are, as in content='lx', or units=.")
    ultimate = str(max((int(top) for _, top, *_ in cells if top), default=0) + 1)
    rows = [(str(age), top or ultimate, value, table) for age, top, value, table in cells]
    page.rows, page.line = dict(enumerate([("age", "", "", ""), *rows], 1)), 1
    columns = {0: "age", 1: second or None, 2: page.given.content or "qx"}
    columns[3] = "table" if len({row[:2] for row in rows}) < len(rows) else None
    sex = None if re.search("%|blend|unisex", name, re.I) else _sex(name)
    single = _SINGLE if second == "duration" else {}
    return page.keywords(columns, sex=sex, open_last=False, decimal=".", **single)


PUBLISHERS = {
    "ons": Publisher("(national|interim) life tables", r"(mx\W+qx\W+lx\W+dx\W+ex\b.*){2}", _ons),
    "ssa": Publisher("trustees report", r"^year\W+x\W+q\(x\)\W+l\(x\)", _ssa),
    "nchs": Publisher(r"table [\w-]+\. life table for", r"q ?\(?x\b.*l ?\(?x\b.*d ?\(?x\b", _nchs),
    "destatis": Publisher(
        r"sterbetafel \(|\b12621[-;]",
        r"\[[qle]\(x\)\]|^statisti(cs|k)_code",
        _destatis,
        finish=_without_lone_area,
    ),
    "insee": Publisher(
        r"(triennale|table de mortalite des annees|(mortalite|de vie) par sexe et).*insee",
        r"\b0 an\W+1 an\b|^\W*(age|x)?\W*(nombre de )?surviv.*quotient.*esperance|s\(x\)\W+q\(x",
        _insee,
        noise="^nd$",
        finish=_without_lone_area,
    ),
    "who": Publisher(
        r"\b(nmx|nqx|lx|ndx|nlx|tx|ex) - \w",
        r"indicator\W+age group|\bdim1\b.*\bdim2\b|gho \(display\)",
        _who,
    ),
    "eurostat": Publisher(
        r"\\time|estat:",
        r"\bage\b.*(\\time|time_period)",
        _eurostat,
        noise=r"(?<=[\d:]) +[b-fimnprsuvz]+$|(?<=[A-Z\d]): ?(?=.*[a-z]).*",
        finish=_one_open_group,
    ),
    "wonder": Publisher(
        "",
        r"^notes\b.*\b(ages?|age groups?) code\b.*\b(deaths|population)\b",
        _wonder,
        noise=r"^(Not A(pplic|vail)able|Suppressed|Unreliable)$| \((Unreliable|provisional.*)\)$",
    ),
    "soa": Publisher("table identity", r"^row\\column", _soa),
}
