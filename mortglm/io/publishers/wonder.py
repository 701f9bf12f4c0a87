"""The exports of CDC WONDER."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.assemble import ParsedTable
from mortglm.io.labels import normalize
from mortglm.io.publishers.page import ColumnNames, Page
from mortglm.io.sheets import cell_at

_NAMES = {
    "gender": "sex",
    "sex": "sex",
    "year": "year",
    "deaths": "deaths",
    "population": "population",
    "crude rate": "rate",
}
_IN_PLACE_OF_NUMBER = r"(?i)^(Not Applicable|Not Available|Suppressed|Unreliable)$"
_AFTER_CELL = r"(?i) \((Unreliable|provisional[^)]*)\)$"
_AFTER_WHOLE_YEAR = r"(?i) \((provisional)\)$"
_WITH_THOUSANDS_POINTS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+")
_USUAL_RATES_PER = 100_000


def read_wonder(page: Page) -> ParsedTable:
    """Read an export that is grouped by age, and perhaps by sex, year, place or cause."""
    headers = [normalize(header) for header in page.header]
    if "notes" in headers:
        position = headers.index("notes")
        page.rows = {
            line: row for line, row in page.rows.items() if cell_at(row, position) != "Total"
        }
    names = _column_names(page, headers)

    # Months and weeks of a partial year are complete in themselves.
    is_by_year = not any(re.search(r"\b(month|week) code", header) for header in headers)
    year_positions = [position for position in names if names[position] == "year" and is_by_year]
    page.take_flags(_IN_PLACE_OF_NUMBER, names)
    page.take_flags(_AFTER_WHOLE_YEAR, year_positions)
    page.take_flags(_AFTER_CELL, [position for position in names if position not in year_positions])
    _drop_thousands_points(page, names)
    partial_years = _partial_years(page, year_positions[0]) if year_positions else []

    has_rates = {"deaths", "population", "rate"} <= set(names.values())
    if has_rates:
        position = next(position for position in names if names[position] == "rate")
        if not any(cell_at(page.rows[line], position) for line in page.data_lines()):
            del names[position]  # every rate is withheld, and will come from the counts

    rates_per = _stated_rates_per(page)
    table = page.read(
        names,
        units={"rate": 1 / (rates_per or _USUAL_RATES_PER)} if "rate" in names.values() else {},
        replace={"year": dict.fromkeys(partial_years)} if partial_years else {},
        decimal=page.decimal_mark(names),
        single_ages=True,
    )
    if not has_rates or not {"deaths", "population"} <= set(table.frame):
        return table
    is_unit_known = rates_per is not None or "rate" in page.options.units
    return table._replace(frame=_with_complete_rates(table.frame, is_unit_known=is_unit_known))


def _column_names(page: Page, headers: list[str]) -> ColumnNames:
    """Name the counts and the variables. Each variable has a column of labels and one of codes."""
    first_row = page.rows[page.data_lines()[0]]
    names: ColumnNames = {}
    for position, header in enumerate(headers):
        variable = header.removesuffix(" code")
        name = _NAMES.get(variable)
        if re.search(r"\bages?( groups?)?$", variable):
            name = "age"
        elif "year" in variable and "year" not in headers:  # as in "Yearly July 1st Estimates"
            is_year = re.match(r"\d{4}($| \()", cell_at(first_row, position))
            name = "year" if is_year and f"{variable} code" in headers else name

        if name is not None and header == variable:
            names[position] = name
        elif name is None and f"{variable} code" in headers:  # a state or a cause, or its code
            names[position] = page.header[position]
    return names


def _drop_thousands_points(page: Page, names: ColumnNames) -> None:
    """Read 12.091 among the counts as 12091, since they are all whole numbers."""
    positions = [position for position in names if names[position] in ("deaths", "population")]
    places = [
        (line, position)
        for line in page.data_lines()
        for position in positions
        if _WITH_THOUSANDS_POINTS.fullmatch(cell_at(page.rows[line], position))
    ]
    if all(page.rows[line][position].endswith(".000") for line, position in places):
        return  # whole numbers that are shown with three decimals
    for line, position in places:
        cells = list(page.rows[line])
        cells[position] = cells[position].replace(".", "")
        page.rows[line] = tuple(cells)


def _partial_years(page: Page, position: int) -> list[str]:
    """Return the labels of the years that are marked as partial, and say that they are left out."""
    labels = {cell_at(page.rows[line], position) for line in page.data_lines()}
    partial = sorted(label for label in labels if "partial" in label.lower())
    left_out = [label for label in partial if label not in page.options.replacements("year")]
    if not left_out:
        return partial

    kept = {label: int(label[:4]) for label in left_out if label[:4].isdecimal()}
    cause = (
        f"{listing(map(repr, left_out))} has the deaths of only some months, but the population "
        "of a whole year, so its rates are too low."
    )
    remedy = f"publisher='wonder', replace={{'year': {kept}}} reads it as it stands."
    if len(left_out) == len(labels):
        raise ValueError(f"{cause} {remedy}")
    warn(f"{cause} It was left out. {remedy}")
    return partial


def _stated_rates_per(page: Page) -> int | None:
    """Return the number of people that the footer says the rates are for."""
    last_line = page.data_lines()[-1]
    footer = " ".join(" ".join(row) for line, row in page.rows.items() if line > last_line)
    match = re.search(r"rates per: (1(?:[,. ]?0)+)", footer, re.I)
    return int(re.sub(r"\D", "", match[1])) if match else None


def _with_complete_rates(frame: pd.DataFrame, *, is_unit_known: bool) -> pd.DataFrame:
    """Give the rates that are withheld as unreliable, and check an unstated unit by the counts."""
    crude_rates = frame["deaths"] / frame["population"].where(frame["population"] > 0)
    rates = frame.get("rate", crude_rates)
    ratios = (crude_rates / rates)[(rates > 0) & (crude_rates > 0)]
    if not is_unit_known and not ratios.empty:
        rates = rates * 10.0 ** np.round(np.log10(ratios.median()))
    return frame.assign(rate=rates.where(rates.notna(), crude_rates))
