"""Eurostat's TSV and SDMX-CSV files, with codes, labels or both."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN, listing, warn
from mortglm._typing import Array
from mortglm.io.assemble import ParsedTable
from mortglm.io.labels import is_total, normalize, parse_year
from mortglm.io.long_frame import COUNTS, QUANTITIES
from mortglm.io.options import Keywords
from mortglm.io.publishers.page import ColumnNames, Flag, Page
from mortglm.io.sheets import cell_at

_DIMENSIONS = ("freq", "unit", "indic_de", "sex", "age", "geo")
_ATTRIBUTES = ("obs_flag", "conf_status")
# Each indicator's code, and words of its label. Survival probabilities are not read.
_INDICATORS = {
    "rate": r"deathrate|.*death rate.*",
    "qx": r"probdeath|probability of dying.*",
    None: r"probsurv|probability of surviving.*",
    "lx": r"survivors|number left alive.*",
    "dx": r"numberdying|number dying.*",
    "Lx": r"pylived|person.years lived.*",
    "Tx": r"totpylived|total person.years lived.*",
    "ex": r"lifexp|life expectancy.*",
}
# What the data sets without an indicator hold, by their names or their unit.
_DATA_SETS = {"ex": r"mlexpec|\byr\b", "deaths": "_magec", "population": "_pjan|_d2jan"}

_FLAG_AFTER_VALUE = r"(?<=[\d:]) +([a-z]+(?:@[A-Z])?|@[A-Z])$"
_FLAG_MEANINGS = {
    "b": "break in time series",
    "c": "confidential",
    "d": "definition differs",
    "e": "estimated",
    "f": "forecast",
    "p": "provisional",
    "u": "low reliability",
    "z": "not applicable",
}
_WARNING_FLAGS = ("definition differs", "forecast", "low reliability")

# The open class, Y_OPEN, is read as an age that nobody has, and then moved to where it starts.
_OPEN_CLASS = "Y_OPEN"
_UNPLACED_AGE = MAX_LIFESPAN
_OLDEST_OPEN_CLASS = 100  # Eurostat's single ages end at 99


def read_eurostat(page: Page) -> ParsedTable:
    """Read a file with years across the top (TSV), or with a row for each number (SDMX-CSV)."""
    packed_positions = _unpack_dimensions(page)
    positions = _positions_by_code(page)
    for code in (*_DIMENSIONS, "time_period"):
        if code in positions:
            page.rewrite(positions[code], _without_label)
    for position in packed_positions:
        page.rewrite(position, _without_label)

    if "obs_value" in positions:
        value_names = {positions["obs_value"]: "value"}
    else:
        value_names = {
            position: header for position, header in enumerate(page.header) if parse_year(header)
        }
    flag_positions = [positions[code] for code in _ATTRIBUTES if code in positions]
    _take_flags(page, list(value_names), flag_positions)
    names = _dimension_names(page, positions, packed_positions)

    keywords: Keywords = {"decimal": page.decimal_mark(value_names), "single_ages": True}
    keywords["replace"] = {"age": _age_replacements(page, positions)}
    if "indic_de" in positions:
        keywords["quantity_column"] = "indic_de"
        keywords["replace"]["indic_de"] = _indicator_names(_labels(page, positions["indic_de"]))
    else:
        content = page.options.content or _content(page)
        keywords["content"] = content
        if "obs_value" in positions:
            value_names = {positions["obs_value"]: content}
        if content in COUNTS and "unit" in positions and _is_in_thousands(page, positions["unit"]):
            keywords["units"] = {content: 1000}

    table = page.read(names | value_names, **keywords)
    _warn_of_flags(page, table.frame)
    return table._replace(frame=_with_one_open_group(table.frame, page))


def _unpack_dimensions(page: Page) -> range:
    """Split the column in which a TSV file lists its dimensions, and return their positions."""
    packed = [position for position, header in enumerate(page.header) if "\\" in header]
    if not packed:
        return range(0)
    position = packed[0]
    n_dimensions = page.header[position].count(",") + 1
    for line, row in page.rows.items():
        if line >= page.header_line and position < len(row):
            labels = row[position].partition("\\")[0].split(",")
            page.rows[line] = (*row[:position], *map(str.strip, labels), *row[position + 1 :])
    return range(position, position + n_dimensions)


def _positions_by_code(page: Page) -> dict[str, int]:
    """Return each column's position by its code, which is "geo" for "geo: Geopolitical entity"."""
    positions: dict[str, int] = {}
    for position, header in enumerate(page.header):
        code = normalize(header.partition(":")[0]).replace(" ", "_")
        # A column of codes, "sex", may have one of labels, "Sex", beside it.
        if code not in positions or header.islower():
            positions[code] = position
    return positions


def _without_label(cell: str) -> str:
    """Return the code of a cell such as "F: Females"."""
    return re.sub(r"^([A-Z\d_-]+):.*", r"\1", cell)


def _labels(page: Page, position: int) -> set[str]:
    return {cell_at(page.rows[line], position) for line in page.data_lines()} - {""}


def _dimension_names(page: Page, positions: dict[str, int], packed_positions: range) -> ColumnNames:
    """Name the dimensions, but for a frequency and a unit that are the same in every row."""
    codes = {position: code for code, position in positions.items()}
    usual = [position for position, code in codes.items() if code in _DIMENSIONS]
    dimensions = sorted({*usual, *packed_positions} & codes.keys())
    if "time_period" in positions:
        dimensions.append(positions["time_period"])
        dimensions += _other_dimensions(page, codes, dimensions)

    names = {}
    for position in dimensions:
        code = codes[position]
        if code not in ("freq", "unit") or len(_labels(page, position)) > 1:
            names[position] = "year" if code == "time_period" else code
    return names


def _other_dimensions(page: Page, codes: dict[int, str], dimensions: list[int]) -> list[int]:
    """Find another data set's dimensions, such as a cause, among labels and a user's columns.

    They distinguish rows that are otherwise alike, or are constant and stand among the others.
    """
    cells = pd.DataFrame([page.rows[line] for line in page.data_lines()])
    others: list[int] = []
    n_repeats = cells.duplicated(dimensions).sum()
    for position, code in codes.items():
        is_code = re.fullmatch(r"[a-z]\w*", code) and code not in (*_ATTRIBUTES, "obs_value")
        if position in dimensions or position not in cells or not is_code:
            continue
        n_left = cells.duplicated([*dimensions, *others, position]).sum() if n_repeats else 0
        is_among = min(dimensions) < position < max(dimensions) and page.header[position].islower()
        if n_left < n_repeats or (is_among and cells[position].nunique() == 1):
            others.append(position)
            n_repeats = n_left
    return others


def _indicator_names(labels: set[str]) -> dict[str, str | None]:
    names: dict[str, str | None] = {}
    for name, pattern in _INDICATORS.items():
        names |= {label: name for label in labels if re.fullmatch(pattern, normalize(label))}
    return names


def _content(page: Page) -> str:
    """Return what a data set without an indicator holds."""
    first_row = page.rows[page.data_lines()[0]]
    text = normalize(" ".join([*first_row, page.source_names]))
    for name, pattern in _DATA_SETS.items():
        if re.search(pattern, text):
            return name
    raise ValueError(
        "It does not say what its numbers are. Say so with content=, such as one of "
        f"{listing(map(repr, _DATA_SETS))}."
    )


def _is_in_thousands(page: Page, unit_position: int) -> bool:
    units = {normalize(unit) for unit in _labels(page, unit_position)}
    return units in ({"ths"}, {"thousand"})


def _take_flags(page: Page, value_positions: list[int], flag_positions: list[int]) -> None:
    """Take the flags that follow the values or have columns of their own, and spell them out."""
    page.take_flags(_FLAG_AFTER_VALUE, value_positions)
    page.take_flags(r"^([^:]+).*", flag_positions)
    flags = []
    for flag in page.flags:
        text = flag.text.lower()
        if re.fullmatch(r"[a-z@]{1,5}", text):
            meanings = [_FLAG_MEANINGS.get(letter, letter) for letter in text.replace("@", "")]
        else:
            meanings = [meaning for meaning in _FLAG_MEANINGS.values() if meaning in text] or [text]
        flags += [Flag(flag.line, flag.position, meaning) for meaning in meanings]
    page.flags = flags


def _warn_of_flags(page: Page, frame: pd.DataFrame) -> None:
    if not any(flag.text in _WARNING_FLAGS for flag in page.flags):
        return
    for text, places in page.flagged_places(frame).items():
        if text in _WARNING_FLAGS:
            warn(
                f"Eurostat flags numbers of {listing(places)} as {text!r}. They were read as they "
                "stand, and attrs['notes'] lists every flag."
            )


def _age_replacements(page: Page, positions: dict[str, int]) -> dict[str, str]:
    """Give the open class its code, and keep the total as the group 0+, which helps to place it."""
    if "age" not in positions:
        return {}
    position = positions["age"]
    page.rewrite(position, lambda cell: _OPEN_CLASS if "open" in cell.lower() else cell)
    if _OPEN_CLASS in _labels(page, position):
        page.rewrite(position, lambda cell: "Y_GE0" if is_total(cell) else cell)
    return {_OPEN_CLASS: f"{_UNPLACED_AGE}+"}


def _with_one_open_group(frame: pd.DataFrame, page: Page) -> pd.DataFrame:
    """Keep the ages that each series has, and the one open group that follows them.

    A series is one country, sex and year. A file lists every age that any series has.
    """
    listed_ages = frame.loc[np.isfinite(frame["width"]), "age"].unique()
    quantities = [name for name in QUANTITIES if name in frame]
    has_value = frame[quantities].notna().any(axis=1).to_numpy()
    frame = frame[has_value | _is_confidential(frame, page)]

    keys = [name for name in frame if name not in (*QUANTITIES, "age", "width")]
    series = frame.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()

    def by_series(values: pd.Series, statistic: str) -> pd.Series:
        return values.groupby(series).transform(statistic)

    is_closed = np.isfinite(frame["width"])
    is_total_row = ~is_closed & (frame["age"] == 0)
    is_open_class = frame["age"] == _UNPLACED_AGE
    end = by_series((frame["age"] + frame["width"]).where(is_closed), "max")
    is_kept = is_closed | ~(is_total_row | (frame["age"] < end))

    # The open class starts at `end` unless the file is an extract without the ages from there on.
    values = frame[quantities[0]]
    adds_up = np.isclose(
        by_series(values.where(is_kept), "sum"),
        by_series(values.where(is_total_row), "max"),
        rtol=1e-9,
    )
    is_proven = (end >= _OLDEST_OPEN_CLASS) | end.isin(listed_ages) | (adds_up & end.notna())
    starts_at_birth = by_series(frame["width"].where(is_closed), "sum") == end
    is_assumed = is_open_class & ~is_proven & starts_at_birth
    is_unknown = is_open_class & ~is_proven & ~starts_at_birth
    _warn_of_open_class(end[is_assumed], frame.index[is_unknown])
    return frame.assign(age=frame["age"].mask(is_open_class, end))[is_kept & ~is_unknown]


def _is_confidential(frame: pd.DataFrame, page: Page) -> Array:
    """Mark the rows whose number exists, but is withheld."""
    is_confidential = np.zeros(len(frame), dtype=bool)
    flags = [flag for flag in page.flags if flag.text == "confidential"]
    for position in {flag.position for flag in flags}:
        is_flagged = frame.index.isin([flag.line for flag in flags if flag.position == position])
        year = page.year_of_column(position)
        if year is not None:
            is_flagged &= frame["year"].to_numpy() == year
        is_confidential |= is_flagged
    return is_confidential


def _warn_of_open_class(assumed_starts: pd.Series, unknown_lines: pd.Index) -> None:
    remedy = (
        f"Download every age with the total, or say replace={{'age': {{{_OPEN_CLASS!r}: "
        "'<age>+'}} with the age at which it starts, or with None to leave it out."
    )
    if not assumed_starts.empty:
        starts = listing(f"{age:g}+" for age in sorted(assumed_starts.unique()))
        warn(
            f"Took the open class as {starts}, which is wrong if this extract leaves out older "
            f"ages. {remedy}"
        )
    if len(unknown_lines) > 0:
        warn(
            f"Left out the open class, on lines {listing(unknown_lines.unique())}, as this extract "
            f"does not show where it starts. {remedy}"
        )
