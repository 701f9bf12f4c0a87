"""The Society of Actuaries' tables: select and ultimate rates, and improvement scales."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN, warn
from mortglm.io.age_basis import stated_age_basis
from mortglm.io.assemble import ParsedTable
from mortglm.io.notes import NOT_YEARLY
from mortglm.io.numbers import NumberColumn, is_number
from mortglm.io.options import Keywords, Options
from mortglm.io.publishers.page import Page, single_sex_in
from mortglm.io.publishers.soa_file import SoaFile, SoaTable, first_value, parse_soa
from mortglm.io.sheets import Rows
from mortglm.io.vocabulary import unit_in

_MORTALITY_TYPES = re.compile(r"mortality|cso|life|adb|^$", re.I)
_SCALE_TYPES = re.compile(r"projection scale|improvement", re.I)
# Words of a name or a description that show a table not to be what its content type says.
_NOT_PROBABILITIES = re.compile(
    rf"{NOT_YEARLY.pattern}|\bfactors\b|\b(adjustment|selection|reduction) factor\b|\bratios\b"
    r"|\b(remarriage|lapse|withdrawal|incidence|recovery) (rates|table)\b"
    r"|\bimprovement (rates|scale)(?=$|\W*(fe)?male)",
    re.I,
)
_CENTRAL_RATES = re.compile(r"\bcentral (death |mortality )?rates?\b|\bforces? of mortality", re.I)
_NOT_IMPROVEMENTS = re.compile(r"\b(trend|cumulative|reduction factors?)\b", re.I)
_NEGATIVE_MEANS_FALL = re.compile(r"\bnegative\b[^.]{0,60}\b(decrease|reduction|improvement)", re.I)
_DESCRIBED_LAST_AGE = re.compile(r"(?:maximum[a-z ]* age:? *|ages \d+ ?- ?)(\d+)", re.I)
_MENTIONS_ULTIMATE = re.compile(r"ultimate age|select (and|&) ultimate", re.I)
_BY_COHORT = re.compile(r"\bgeneration\b|\bcohorts?\b|years? of birth", re.I)

# How far ultimate rates may lie above the last select rates of the year before. Among the tables by
# attained age the most is a factor of 1.8, and none of them lists the same ages in both parts.
_LARGEST_JUMP = 2.5
_LARGEST_JUMP_WITH_SAME_AGES = 1.5
_ADULT_AGE = 30  # from which mortality rises steadily


def read_soa(page: Page) -> ParsedTable:
    """Stack the file's tables by attained age. The ultimate rates follow the last duration."""
    options = page.options
    file = parse_soa(page.rows, page.header_line)
    second_axis = _second_axis(file)
    notes = _notes(file)

    cells = _stacked_cells(file, second_axis)
    decimal = options.decimal or page.decimal_mark(range(len(page.header)))
    cells["value"] = _values(cells, decimal, options)
    content = options.content or _content(file, cells, options)
    _warn_if_short(file, cells, is_text=page.separator != "")
    if second_axis == "duration" and _is_ultimate_by_issue_age(cells):
        cells = _with_ultimate_at_attained_age(cells)
        notes.append("The ultimate rates are listed by issue age, and were moved to attained ages.")

    names = {0: "age", 2: content}
    keywords: Keywords = {"open_last": False, "decimal": decimal}
    keywords["units"] = _units(file, cells, content, options)
    if second_axis == "duration":
        names[1] = "duration"
        keywords["single_ages"] = True
    elif second_axis == "year":
        # The Society's "generational" tables are by calendar year, but a "generation table" is not.
        by_cohort = _BY_COHORT.search(file.name) is not None
        names[1] = "cohort" if by_cohort else "year"
        keywords["across"] = "cohort" if by_cohort else None
        _warn_if_not_calendar_years(cells)
    if cells.duplicated(["age", "second"]).any():
        names[3] = "table"
    if content != "improvement" and not re.search("%|blend|unisex", file.name, re.I):
        keywords["sex"] = single_sex_in(file.name)

    table = _long_page(page, cells).read(names, **keywords)
    age_basis = table.age_basis or stated_age_basis(file.descriptions)
    return table._replace(notes=notes, age_basis=age_basis)


def _notes(file: SoaFile) -> list[str]:
    labels = ("table name", "table identity", "content type", "table description", "comments")
    values = {label.capitalize(): first_value(file.fields, label) for label in labels}
    for number, table in enumerate(file.tables, 1):
        values[f"Table {number}"] = table.description
    return [f"{label}: {value}" for label, value in values.items() if value]


def _second_axis(file: SoaFile) -> str | None:
    """Return "duration" or "year" if the tables have such columns. Refuse any other axes."""
    second_axis = None
    for table in file.tables:
        first, *others = table.axes
        is_by_age = first == "age" and all(cell.row <= MAX_LIFESPAN for cell in table.cells)
        # Some files misspell "duration".
        if not is_by_age or not re.fullmatch(r"|du\w+|year", "".join(others)):
            raise ValueError(f"It is a table by {' and '.join(table.axes)}. Read it with pandas.")
        if others:
            second_axis = "year" if others == ["year"] else "duration"
        elif len(table.columns) > 1:
            raise ValueError("It has several columns, but no AxisName for them. Download it again.")
    return second_axis


def _stacked_cells(file: SoaFile, second_axis: str | None) -> pd.DataFrame:
    """Return a row for each number, with its attained ``age`` and its duration or year, ``second``.

    ``row`` is the age as listed, ``table`` counts from 1, and ``is_select`` marks issue ages.
    """
    frames = []
    for number, table in enumerate(file.tables, 1):
        cells = pd.DataFrame(table.cells)
        has_columns = len(table.columns) > 1
        # The British q[x-t]+t are listed by attained age already.
        is_by_issue_age = second_axis == "duration" and "x-t" not in table.description
        years_since_issue = 0
        if is_by_issue_age and has_columns:
            stated_first = table.bound("minscalevalue", axis=1)
            first_duration = min(table.columns) if stated_first is None else stated_first
            years_since_issue = cells["column"] - first_duration
        frames.append(
            cells.assign(
                age=cells["row"] + years_since_issue,
                second=cells["column"] if has_columns else _lone_column(table),
                table=number,
                is_select=has_columns and is_by_issue_age,
            )
        )
    cells = pd.concat(frames, ignore_index=True)
    ultimate_duration = cells["second"].fillna(0).max() + 1
    return cells.assign(second=cells["second"].fillna(ultimate_duration).astype(int))


def _lone_column(table: SoaTable) -> float:
    """Return the duration or year of a table with one column; NaN if it has no second axis."""
    stated = table.bound("minscalevalue", axis=1)
    return np.nan if stated is None else stated


def _values(cells: pd.DataFrame, decimal: str | None, options: Options) -> pd.Series:
    """Return the cells' numbers. An error names the line of the file."""
    replacements = options.replacements("qx", "improvement", options.content)
    texts = [replacements.get(text, text) for text in cells["text"]]
    numbers = NumberColumn(pd.Series(texts, cells["line"], object), options.content or "qx")
    return numbers.read(decimal, table_mark=None).set_axis(cells.index)


def _content(file: SoaFile, cells: pd.DataFrame, options: Options) -> str:
    """Return "qx" or "improvement", and refuse a table that says or shows it is something else."""
    content_type = first_value(file.fields, "content type")
    # The later lines of a description tell how the table was made, in words of every kind.
    descriptions = " | ".join(text.partition("\n")[0] for text in file.descriptions)
    if _SCALE_TYPES.search(content_type):
        words = _NOT_IMPROVEMENTS.search(descriptions)
        if words:
            raise ValueError(
                f"Its description says {words[0]!r}, so its numbers may not be the fractions by "
                "which mortality falls in a year. content='improvement' reads them as they stand."
            )
        return "improvement"

    values = cells["value"].dropna()
    remedy = "Read it with pandas."
    if values.between(0, 1).all():
        remedy = "content='qx' reads its numbers as they stand, under that name."
    if not _MORTALITY_TYPES.search(content_type):
        raise ValueError(f"It holds {content_type!r}, not mortality. {remedy}")

    words = _NOT_PROBABILITIES.search(descriptions)
    if words and not options.units:
        raise ValueError(
            f"Its description says {words[0]!r}, so its numbers are not yearly probabilities of "
            f"death. {remedy}"
        )
    words = _CENTRAL_RATES.search(descriptions)
    if words:
        raise ValueError(
            f"Its description says {words[0]!r}. Say content='rate' if its numbers are such rates, "
            "or content='qx' if they are probabilities."
        )
    if _are_survivors(cells) and not options.units:
        raise ValueError("Its numbers fall with age, as survivors do. content='lx' reads them so.")
    return "qx"


def _are_survivors(cells: pd.DataFrame) -> bool:
    """Whether each column starts at 1 or more, and then falls to under half of that."""
    for _, column in cells.dropna(subset="value").sort_values("row").groupby("column"):
        values = column["value"][column["value"].cummax() > 0]  # zeros may pad the start
        falls = values.is_monotonic_decreasing and values.min() < values.max() / 2
        if not (falls and values.max() >= 1):
            return False
    return True


def _units(file: SoaFile, cells: pd.DataFrame, content: str, options: Options) -> dict[str, float]:
    """Return the factor that the file's own words call for. A factor of 1 ends further checks."""
    if options.units:
        return {}
    scaling_factors = [first_value(table.fields, "scaling factor") for table in file.tables]
    if any(is_number(factor) and factor.strip("0.,") for factor in scaling_factors):
        raise ValueError(f"It has a scaling factor. Say what to multiply {content} by with units=.")

    values = cells["value"]
    if content == "improvement":
        words = _NEGATIVE_MEANS_FALL.search(first_value(file.fields, "comments"))
        if words is None or values.max() > 0:
            return {}
        warn(
            f"Changed the signs, because the file says {words[0]!r}, and an improvement is "
            "positive where mortality falls. units={'improvement': -1} confirms it."
        )
        return {content: -1}
    if content != "qx":
        return {}

    if values.max() > 1:
        # Descriptions also say "per thousand" of numbers that are per person.
        unit = unit_in(" ".join(file.descriptions).replace("%", ""))
        return {content: 1 / unit.size} if unit is not None and unit.kind == "per" else {}
    is_accidental = "adb" in first_value(file.fields, "content type").lower()
    return {content: 1} if is_accidental or options.content else {}


def _warn_if_short(file: SoaFile, cells: pd.DataFrame, *, is_text: bool) -> None:
    """Warn of a table that stops before its stated end, and of missing ultimate rates."""
    remedy = "If the file was cut short, download it again."
    for number, table in enumerate(file.tables, 1):
        last_values = [_last_age(table, cells[cells["table"] == number], is_text=is_text)]
        if len(table.columns) > 1:
            last_values.append(max(table.columns))
        for axis, (name, last) in enumerate(zip(table.axes, last_values, strict=False)):
            stated = table.bound("maxscalevalue", axis)
            if last is not None and stated is not None and last < stated:
                warn(
                    f"Table {number} stops at {name} {last}, but is said to run to {stated}. "
                    f"{remedy}"
                )

    description = f"{file.name} {first_value(file.fields, 'table description')}"
    if cells["is_select"].all() and _MENTIONS_ULTIMATE.search(description):
        warn(f"The file describes ultimate rates, but holds only select ones. {remedy}")


def _last_age(table: SoaTable, cells: pd.DataFrame, *, is_text: bool) -> int | None:
    """Return a table's last age, or None if the table clearly ends there on purpose."""
    last_age = int(cells["row"].max())
    # Some tables state an axis that is too long, but end with q = 1 or as they are described.
    is_closed = (cells.loc[cells["row"] == last_age, "value"] == 1).all()
    ends_as_described = str(last_age) in _DESCRIBED_LAST_AGE.findall(table.description)
    # XML that was cut short does not parse, so one age too few is a fault of the description.
    lacks_one_in_xml = not is_text and table.bound("maxscalevalue", axis=0) == last_age + 1
    return None if is_closed or ends_as_described or lacks_one_in_xml else last_age


def _is_ultimate_by_issue_age(cells: pd.DataFrame) -> bool:
    """Whether the ultimate rate listed at age x is that which follows the select rates of age x.

    Taken as listed by attained age, such rates jump far above the select rates that they follow.
    """
    select = cells[cells["is_select"] & (cells["value"] > 0)]
    ultimate = cells[~cells["is_select"] & (cells["value"] > 0)]
    if select.empty or ultimate.empty or ultimate["row"].duplicated().any():
        return False
    last = select[(select["second"] == select["second"].max()) & (select["row"] >= _ADULT_AGE)]
    ultimate_rates = ultimate.set_index("row")["value"]
    jump_if_attained = ((last["age"] + 1).map(ultimate_rates) / last["value"]).dropna()
    jump_if_issue = (last["row"].map(ultimate_rates) / last["value"]).dropna()
    if jump_if_attained.empty or jump_if_issue.empty:
        return False

    has_same_ages = ultimate["row"].max() == select["row"].max()
    limit = _LARGEST_JUMP_WITH_SAME_AGES if has_same_ages else _LARGEST_JUMP
    return bool(jump_if_attained.median() > limit > jump_if_issue.median() >= 1)


def _with_ultimate_at_attained_age(cells: pd.DataFrame) -> pd.DataFrame:
    select_period = cells.loc[cells["is_select"], "second"].nunique()
    return cells.assign(age=cells["age"].where(cells["is_select"], cells["age"] + select_period))


def _warn_if_not_calendar_years(cells: pd.DataFrame) -> None:
    first_year = cells["second"].min()
    if first_year < 1000:
        warn(
            f"The years run from {first_year}, so they are no calendar years. Add the table's base "
            "year to the column 'year'; attrs['notes'] holds what the file says."
        )


def _long_page(page: Page, cells: pd.DataFrame) -> Page:
    """Return a page with a row for each number: its age, duration or year, text and table."""
    rows: Rows = {1: ("age", "", "", "")}
    columns = cells[["age", "second", "text", "table"]].itertuples(index=False)
    for line, (age, second, text, table) in enumerate(columns, 2):
        rows[line] = (str(age), str(second), text, f"table {table}")
    return replace(page, rows=rows, header_line=1)
