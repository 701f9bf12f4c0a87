"""Which quantity each column of numbers holds, and in what unit."""

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.frames import QUANTITIES
from mortglm.io.headers import Header, Unit, quantities_in, split_unit
from mortglm.io.labels import OLDEST_AGE
from mortglm.io.layout import NOTE, Table
from mortglm.io.options import Options

COUNTS = ("deaths", "exposure", "population", "births")
RATIOS = ("rate", "mx", "qx")


def content_of(table: Table, names: list[str], options: Options) -> str:
    """Say what a table holds whose headers are only years, ages or sexes."""
    if options.content:
        return options.content
    texts = [*(line for line in table.title if not NOTE.match(line)), *names]
    found = set().union(*map(quantities_in, texts))
    if len(found) != 1:
        raise ValueError(
            "Cannot tell what the numbers are from the headers, the title or the file's name. "
            f"Say so with content=, one of {listing(map(repr, QUANTITIES), most=13)}."
        )
    return found.pop()


def settle_notation(columns: list[tuple[Header, pd.Series]]) -> None:
    """Name the columns headed Dx or dx, Ex or ex, Lx or lx, and mx.

    Case alone is not enough, as people also write all their headers in one case.
    """
    spelt = {header.notation for header, _ in columns}
    named = {header.name for header, _ in columns if not header.notation}
    symbols = {header.name for header, _ in columns}
    life_table = bool(symbols & {"lx", "Lx", "Tx"})
    for header, values in columns:
        if header.name == "lx" and header.notation == "Lx":
            first = values.dropna().iloc[:1]
            is_radix = first.isin(10.0 ** np.arange(8)).any()
            header.name = "Lx" if "lx" in spelt | named else "lx" if is_radix else None
            _require_name(header, "lx", "survivors", "Lx", "years lived")
        elif header.name == "mx" and header.notation and not life_table and "rate" not in named:
            header.name = "rate"
        elif header.name == "dx" and header.notation and "deaths" not in named:
            if {"Dx", "dx"} <= spelt or (life_table and "lx" in spelt):
                header.name = "deaths" if header.notation == "Dx" else "dx"
            elif not life_table:
                header.name = "deaths"
    has_deaths = any(header.name == "deaths" for header, _ in columns)
    for header, _ in columns:
        if header.name == "ex" and header.notation and "exposure" not in named:
            same = [values for other, values in columns if other.notation == header.notation]
            if {"Ex", "ex"} <= spelt:
                header.name = "exposure" if header.notation == "Ex" else "ex"
            elif "ex" in named or pd.concat(same).max() > OLDEST_AGE:
                header.name = "exposure"
            elif has_deaths and not life_table:
                header.name = (
                    "exposure" if header.notation == "Ex" and "qx" not in symbols else None
                )
            elif has_deaths or not (life_table or "qx" in symbols):
                header.name = "ex" if header.notation == "ex" else None
            _require_name(header, "exposure", "person-years", "ex", "life expectancy")


def _require_name(header: Header, one: str, meaning: str, other: str, other_meaning: str) -> None:
    if header.name is None:
        raise ValueError(
            f"Column {header.text!r} is ambiguous. Say columns={{{header.text!r}: {one!r}}} if it "
            f"holds {meaning}, or columns={{{header.text!r}: {other!r}}} for {other_meaning}."
        )


def in_plain_units(
    columns: list[tuple[Header, pd.Series]], table: Table, options: Options
) -> list[tuple[Header, pd.Series]]:
    """Turn rates per 1,000 into rates, and counts in thousands into counts."""
    for header, _ in columns:
        # "Deaths per 1,000" are a rate, but "Deaths (%)" may be shares of all deaths.
        if header.name == "deaths" and _is_per_head(header.unit):
            header.name = "rate"
    names = {header.name for header, _ in columns}
    if unknown := set(options.units) - names:
        raise ValueError(f"units= names {listing(unknown)}, but the table has {listing(names)}.")
    scaled = []
    for header, values in columns:
        name = str(header.name)
        if name in options.units:
            values = values * options.units[name]
        elif header.unit and name in (*COUNTS, *RATIOS) and not _applies(header.unit, name):
            raise ValueError(
                f"The unit of column {header.text!r} does not suit {name}. Say what to multiply it "
                f"by, as in units={{{name!r}: 1000}}, or rename it with columns=."
            )
        elif name in (*COUNTS, *RATIOS) and (
            unit := header.unit or _unit_nearby(name, names, table)
        ):
            values = values / unit.size if name in RATIOS else values * unit.size
        scaled.append((header, values))
    return scaled


def _is_per_head(unit: Unit | None) -> bool:
    return unit is not None and unit.kind == "per" and unit.size > 100


def _applies(unit: Unit | None, name: str) -> bool:
    if unit is None:
        return False
    return (name in RATIOS and unit.kind != "count") or (name in COUNTS and unit.kind != "per")


def _unit_nearby(name: str, names: set[str | None], table: Table) -> Unit | None:
    """Take a unit from the title, if it can only be meant for this quantity."""
    for line in [*table.title, *table.notes]:
        unit = split_unit(line)[1]
        if names == {"deaths"} and _is_per_head(unit):
            raise ValueError(
                f"The remark {line[:80]!r} suggests that the deaths are rates. If so, name their "
                "column 'rate' with columns=; if they are counts, say units={'deaths': 1}."
            )
        if unit is None or not _applies(unit, name) or (name in RATIOS and "lx" in names):
            continue
        if any(header.unit == unit for header in table.headers):
            continue
        rivals = {other for other in names if _applies(unit, str(other))}
        if line in table.title and len(rivals) == 1 and "%" not in line and not NOTE.match(line):
            return unit
        factor = 1 / unit.size if name in RATIOS else unit.size
        raise ValueError(
            f"The remark {line[:80]!r} states a unit, but not for which column. Say "
            f"units={{{name!r}: {factor:g}}} if it is that of {name}, or units={{{name!r}: 1}}."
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
        if (values < 0).any():
            line, value = next(values[values < 0].items())
            raise ValueError(
                f"Line {line}: {name} is negative ({value:g}). If that is a code for a missing "
                f"value, say replace={{{name!r}: {{'{value:g}': None}}}}."
            )
        if name in RATIOS and name not in options.units and len(odd := _off_scale(frame, name)):
            line, value = next(odd.items())
            raise ValueError(
                f"Line {line}: {name} is {value:g}, which does not seem to be per person. Say "
                f"units={{{name!r}: 0.001}} if it is per 1,000, 1e-5 if per 100,000, or 1 to "
                "keep it."
            )


def _off_scale(frame: pd.DataFrame, name: str) -> pd.Series:
    rows = frame[frame[name] > 0]
    values = rows[name]
    if name == "qx" and (values > 1).any():
        return values[values > 1]
    base = next((column for column in ("exposure", "population") if column in rows), None)
    if base and "deaths" in rows:
        ratio = (values * rows[base] / rows["deaths"]).dropna()
        if len(ratio):
            return values[:0] if 1 / 50 < ratio.median() < 50 else values
    # A true rate passes 1 only by chance in a tiny group, or at the very oldest ages.
    young = values[rows["age"] < 95]
    if (young > 1).mean() > 0.1:
        return young[young > 1]
    return values if values.median() > 10 else values[:0]
