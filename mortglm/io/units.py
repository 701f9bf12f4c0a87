"""Converting rates per 1,000 to rates per person, and counts in thousands to counts."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import listing
from mortglm.io.labels import normalize
from mortglm.io.layout import FOOTNOTE_START, RawTable
from mortglm.io.long_frame import COUNTS, QUANTITIES, RATIOS
from mortglm.io.numbers import SIGN_DIVISORS, StoredNumber, map_cells
from mortglm.io.options import Options
from mortglm.io.vocabulary import Column, Unit, parse_header, quantities_in, unit_in

# The quantities that a note may mean by a word, if the table lacks the one that it names.
_LOOSE_MEANINGS = {"rate": RATIOS, "population": ("population", "exposure")}
_EXPOSURE_NOT_IN_YEARS = re.compile(
    r"(exposures?|at risk)\W+(is |are )?((measured|counted|given|shown|expressed) )?(in )?"
    r"(months|weeks|days)|\b(person|life|member|policy).(months|weeks|days)",
    re.I,
)
# The words that a note has beyond those of a header.
_NOTE_FILLERS = re.compile(r"^\W*(notes?\b|\w\)|\d )|\b(is|are|given|shown|expressed|figures)\b")


def convert_units(columns: list[Column], table: RawTable, options: Options) -> dict[str, float]:
    """Convert each column's values by ``units=``, or else by what the table states.

    Return, for each quantity, the factor in ``units=`` that gives the same result.
    """
    for column in columns:
        # "Deaths per 1,000" are a rate, but "Deaths (%)" may be shares of all deaths.
        if column.name == "deaths" and _is_per_head(column.unit):
            column.name = "rate"
    names = {str(column.name) for column in columns}
    absent = set(options.units) - names
    if absent:
        raise ValueError(f"units= names {listing(absent)}, but the table has {listing(names)}.")

    headers_with_unit = {column.name: column.text for column in columns if column.unit}
    factors = dict(options.units)
    for column in columns:
        name = str(column.name)
        if name in options.units:
            column.values = _multiplied(column.values, options.units[name])
            continue
        converted = _converted(column, names, table, headers_with_unit.get(name))
        if converted is not column.values and name not in factors:
            ratios = (converted / column.values).dropna()
            if not ratios.empty:
                factors[name] = float(f"{ratios.median():g}")  # without rounding error
        column.values = converted
    return dict.fromkeys(names, 1.0) | factors


def factor_remedy(name: str, factor: float) -> str:
    """Return the sentence that asks for ``units=``, for numbers multiplied by `factor`."""
    keyword = f"units={{{name!r}: ...}}"
    if factor == 1:
        return f"Say what to multiply it by with {keyword}, where 1 confirms it."
    return (
        f"Say what to multiply the file's numbers by with {keyword}. That takes the place of the "
        f"file's own unit, so {factor:g} confirms it."
    )


def _multiplied(values: pd.Series, factor: float) -> pd.Series:
    # 426 / 100,000 is the 0.00426 that was meant, where 426 * 1e-5 is not.
    if 0 < factor < 1 and 1 / round(1 / factor) == factor:
        return values / round(1 / factor)
    return values * factor


def _converted(
    column: Column, names: set[str], table: RawTable, header_with_unit: str | None
) -> pd.Series:
    """Return the values without the unit of the column, or of the cells that have a % sign."""
    values = column.values
    scale: pd.Series | float = 1.0
    divisor: pd.Series | float = 0.0
    if column.cells.dtype.kind not in "iuf":
        scale = map_cells(column.cells, _shown_scale, float)
        divisor = map_cells(column.cells, _sign_divisor, float)

    # Cells such as 0.5% bring their own unit.
    has_signs = np.any(divisor)
    needs_unit = not has_signs or (values.notna() & (values != 0) & (divisor == 0)).any()
    unit = _column_unit(column, names, table, header_with_unit) if needs_unit else None

    # A stated unit is that of the numbers as they are shown.
    converted = values
    if unit is not None and column.name in COUNTS:
        converted = values * (unit.size * scale)
    elif unit is not None:
        converted = values / (unit.size / scale)
    if has_signs:
        converted = converted.mask(divisor > 0, values / (np.maximum(divisor, 1) / scale))
    return converted


def _shown_scale(cell: str) -> float:
    """Return the number that a cell shows, over its value: 100 for 0.5%, which is 0.005."""
    return cell.scale if isinstance(cell, StoredNumber) else SIGN_DIVISORS.get(cell[-1:], 1)


def _sign_divisor(cell: str) -> float:
    return cell.divisor if isinstance(cell, StoredNumber) else SIGN_DIVISORS.get(cell[-1:], 0)


def _column_unit(
    column: Column, names: set[str], table: RawTable, header_with_unit: str | None
) -> Unit | None:
    """Return the unit that the header, or else a note, states for a count or a ratio.

    `header_with_unit` is a header of the same quantity that states a unit, if there is one.
    """
    name = str(column.name)
    if column.unit is None and header_with_unit is not None:
        raise ValueError(
            f"Column {header_with_unit!r} states a unit, but {column.text!r} does not. Write it "
            f"over both, or say what to multiply both by with units={{{name!r}: ...}}."
        )
    if name not in (*COUNTS, *RATIOS):
        return None
    if column.unit is None:
        return _unit_from_notes(name, names, table)
    if not _suits(column.unit, name):
        raise ValueError(
            f"The unit of column {column.text!r} does not suit {name}. Say what to multiply it "
            f"by with units={{{name!r}: ...}}, or rename it with columns=."
        )
    return column.unit


def _is_per_head(unit: Unit | None) -> bool:
    return unit is not None and unit.kind == "per" and unit.size > 100


def _suits(unit: Unit, name: str) -> bool:
    return (name in RATIOS and unit.kind != "count") or (name in COUNTS and unit.kind != "per")


def _unit_from_notes(name: str, names: set[str], table: RawTable) -> Unit | None:
    """Take a unit from the title or a footnote, if it can only be meant for this quantity."""
    for note in [*table.title, *table.footnotes]:
        unit = unit_in(note)
        _check_note_agrees(note, unit, name, names)
        if unit is None or not _suits(unit, name):
            continue
        candidates = [other for other in QUANTITIES if other in names and _suits(unit, other)]
        mentioned = {word for word in quantities_in(note) if _suits(unit, word)}
        meant = _meant_quantities(candidates, mentioned)

        # "Note: exposure is in thousands" says no more than a header would.
        if len(meant) == 1 and parse_header(_NOTE_FILLERS.sub(" ", normalize(note))).name:
            if name in meant:
                return unit
            continue
        may_be_radix = name in RATIOS and "lx" in names
        if may_be_radix or any(column.unit == unit for column in table.columns):
            continue
        is_title = note in table.title and "%" not in note and not FOOTNOTE_START.match(note)
        if is_title and len(candidates) == 1 and (meant or not mentioned):
            return unit
        raise _unclear_unit_error(note, unit, candidates, meant if meant else candidates)
    return None


def _check_note_agrees(note: str, unit: Unit | None, name: str, names: set[str]) -> None:
    """Refuse exposure that a note puts in months, and deaths that a note makes rates."""
    if name == "exposure" and _EXPOSURE_NOT_IN_YEARS.search(note):
        raise ValueError(
            f"The remark {note[:80]!r} suggests that the exposure is not in years. Say what "
            "to multiply it by with units={'exposure': ...}: 1 / 12 for months, 7 / 365.25 for "
            "weeks, or 1 / 365.25 for days."
        )
    if names == {"deaths"} and _is_per_head(unit):
        raise ValueError(
            f"The remark {note[:80]!r} suggests that the deaths are rates. If so, name their "
            "column 'rate' with columns=; if they are counts, say units={'deaths': 1}."
        )


def _meant_quantities(candidates: list[str], mentioned: set[str]) -> list[str]:
    """Return the candidates that a note mentions, or else those that its words loosely mean."""
    exact = [name for name in candidates if name in mentioned]
    if exact:
        return exact
    loose: set[str] = set()
    for word in mentioned:
        loose.update(_LOOSE_MEANINGS.get(word, ()))
    return [name for name in candidates if name in loose]


def _unclear_unit_error(
    note: str, unit: Unit, candidates: list[str], likely: list[str]
) -> ValueError:
    factors: dict[str, float] = dict.fromkeys(candidates, 1)
    for name in likely:
        factors[name] = unit.size if name in COUNTS else 1 / unit.size
    return ValueError(
        f"The remark {note[:80]!r} states a unit, but not clearly for which column. Say "
        f"units={factors} if it is that of {' and '.join(likely)}, with 1 for "
        "any column that it does not concern."
    )
