"""From rates per 1,000 and counts in thousands to plain ones."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.labels import plain
from mortglm.io.layout import NOTE, Table
from mortglm.io.long_frame import COUNTS, QUANTITIES, RATIOS
from mortglm.io.numbers import SHARES, each
from mortglm.io.options import Options
from mortglm.io.vocabulary import Column, Unit, parse_header, quantities_in, split_unit

# What a remark may mean by each word.
_LOOSELY = {"rate": RATIOS, "population": ("population", "exposure")}
_NOT_YEARS = re.compile(r"exposures?\W+(is |are )?(in )?(person.|life.)?(months|weeks|days)", re.I)
_PADDING = re.compile(r"^\W*(notes?\b|\w\)|\d )|\b(is|are|given|shown|expressed|figures)\b")


def to_plain_units(columns: list[Column], table: Table, options: Options) -> None:
    """Convert each column's values by `units=`, or else by what the table states."""
    for column in columns:
        # "Deaths per 1,000" are a rate, but "Deaths (%)" may be shares of all deaths.
        if column.name == "deaths" and _is_per_head(column.unit):
            column.name = "rate"
    names = {column.name for column in columns}
    if unknown := set(options.units) - names:
        raise ValueError(f"units= names {listing(unknown)}, but the table has {listing(names)}.")
    stated = {column.name: column.text for column in columns if column.unit}
    for column in columns:
        name, unit, values = str(column.name), column.unit, column.values
        scale, share = _as_shown(column.cells, "scale", 1), _as_shown(column.cells, "share", 0)
        if name in options.units:
            factor = options.units[name]
            # 426 / 100,000 is the 0.00426 that was meant, where 426 * 1e-5 is not.
            whole = factor < 1 and 1 / round(1 / factor) == factor
            column.values = values / round(1 / factor) if whole else values * factor
            continue
        if np.any(share) and not (values.notna() & (values != 0) & (share == 0)).any():
            unit = None  # cells such as 0.5% bring their own unit
        elif unit and name in (*COUNTS, *RATIOS) and not _applies(unit, name):
            raise ValueError(
                f"The unit of column {column.text!r} does not suit {name}. Say what to multiply it "
                f"by, as in units={{{name!r}: 1000}}, or rename it with columns=."
            )
        elif not unit and name in stated:
            raise ValueError(
                f"Column {stated[name]!r} states a unit, but {column.text!r} does not. Write it "
                f"over both, or say what to multiply both by, as in units={{{name!r}: 0.001}}."
            )
        elif name in (*COUNTS, *RATIOS) and (unit := unit or _unit_nearby(name, names, table)):
            # A stated unit is that of the numbers as they are shown.
            size = unit.size
            column.values = values / (size / scale) if name in RATIOS else values * (size * scale)
        if np.any(share):
            column.values = column.values.mask(share > 0, values / (np.maximum(share, 1) / scale))


def _as_shown(cells: pd.Series, part: str, default: int) -> Any:
    """Each cell's `scale` or `share`, as its format gives it, or its % or per-mille sign."""
    if cells.dtype.kind in "iuf":
        return default
    return each(cells, lambda cell: getattr(cell, part, SHARES.get(cell[-1:], default)), float)


def _is_per_head(unit: Unit | None) -> bool:
    return unit is not None and unit.kind == "per" and unit.size > 100


def _applies(unit: Unit, name: str) -> bool:
    return (name in RATIOS and unit.kind != "count") or (name in COUNTS and unit.kind != "per")


def _unit_nearby(name: str, names: set[str | None], table: Table) -> Unit | None:
    """Take a unit from the title or a footnote, if it can only be meant for this quantity."""
    for line in [*table.title, *table.notes]:
        unit = split_unit(line)[1]
        if name == "exposure" and _NOT_YEARS.search(line):
            raise ValueError(
                f"The remark {line[:80]!r} suggests that the exposure is not in years. Say what "
                "to multiply it by, as in units={'exposure': 1 / 12} for months."
            )
        if names == {"deaths"} and _is_per_head(unit):
            raise ValueError(
                f"The remark {line[:80]!r} suggests that the deaths are rates. If so, name their "
                "column 'rate' with columns=; if they are counts, say units={'deaths': 1}."
            )
        if unit is None or not _applies(unit, name):
            continue
        rivals = [other for other in QUANTITIES if other in names and _applies(unit, other)]
        spoken = {word for word in quantities_in(line) if _applies(unit, word)}
        meant = [other for other in rivals if other in spoken] or [
            other for other in rivals if any(other in _LOOSELY.get(word, ()) for word in spoken)
        ]
        # "WarningRecord: exposure is in thousands" says no more than a header would.
        if len(meant) == 1 and parse_header(_PADDING.sub(" ", plain(line))).name:
            if name in meant:
                return unit
            continue
        if (name in RATIOS and "lx" in names) or any(c.unit == unit for c in table.columns):
            continue
        titled = line in table.title and "%" not in line and not NOTE.match(line)
        if titled and len(rivals) == 1 and (meant or not spoken):
            return unit
        factors = dict.fromkeys(rivals, 1) | {
            other: 1 / unit.size if other in RATIOS else unit.size for other in meant or rivals
        }
        raise ValueError(
            f"The remark {line[:80]!r} states a unit, but not clearly for which column. Say "
            f"units={factors} if it is that of {' and '.join(meant or rivals)}, with 1 for "
            "any column that it does not concern."
        )
    return None


def require_plausible(frame: pd.DataFrame, options: Options) -> None:
    """Refuse negative values, and rates that must be per 1,000 though nothing says so."""
    for name in (name for name in QUANTITIES if name in frame):
        values = frame[name]
        if values.isna().all():
            warn(
                f"Column {name!r} holds no numbers. If it holds formulas, open the workbook in a "
                "spreadsheet program and save it again."
            )
        for line, value in values[values < 0].items():
            raise ValueError(
                f"Line {line}: {name} is negative ({value:g}). If that is a code for a missing "
                f"value, say replace={{{name!r}: {{'{value:g}': None}}}}."
            )
        unchecked = name in RATIOS and name not in options.units
        for line, value in _off_scale(frame, name).items() if unchecked else ():
            raise ValueError(
                f"Line {line}: {name} is {value:g}, which does not seem to be per person. Say "
                f"units={{{name!r}: 0.001}} if it is per 1,000, 1e-5 if per 100,000, or 1 to "
                "keep it."
            )


def _off_scale(frame: pd.DataFrame, name: str) -> pd.Series:
    values = frame[name].where(frame[name] > 0)
    if name == "qx" and (values > 1).any():
        return values[values > 1]
    base = next((column for column in ("exposure", "population") if column in frame), None)
    if base and "deaths" in frame:
        ratio = (values * frame[base] / frame["deaths"]).dropna()
        if len(ratio):
            return values[:0] if 1 / 50 < ratio.median() < 50 else values.dropna()
    if not (values > 1).any():
        return values[:0]
    # A true rate passes 1 only by chance in a tiny group, or at the very oldest ages.
    young = values[frame["age"] < 95].dropna()
    if (young > 1).mean() > 0.1:
        return young[young > 1]
    return values.dropna() if values.median() > 10 else values[:0]
