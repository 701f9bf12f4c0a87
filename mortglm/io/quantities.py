"""Which quantity each column of numbers holds, and in what unit."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm.io.frames import QUANTITIES
from mortglm.io.headers import Header, Unit, parse_header, quantities_in, split_unit
from mortglm.io.labels import OLDEST_AGE, plain
from mortglm.io.layout import NOTE, Table
from mortglm.io.numbers import MARKS, Numbers
from mortglm.io.options import Options

COUNTS = ("deaths", "exposure", "population", "births")
RATIOS = ("rate", "mx", "qx")
# What a remark may mean by each word.
_LOOSELY = {"rate": RATIOS, "population": ("population", "exposure")}
_DERIVED = re.compile(r"\b(improvements?|reductions?|ratios?|log|logit|ln)\b", re.I)
_NOT_YEARS = re.compile(r"exposures?\W+(is |are )?(in )?(person.|life.)?(months|weeks|days)", re.I)


def content_of(table: Table, names: list[str], options: Options) -> str:
    """Say what a table holds whose headers are only years, ages or sexes."""
    if options.content:
        return options.content
    texts = [*(line for line in table.title if not NOTE.match(line)), *names]
    found = set().union(*map(quantities_in, texts))
    if len(found) != 1 or any(_DERIVED.search(t) and quantities_in(t) for t in table.title):
        raise ValueError(
            "Cannot tell what the numbers are from the headers, the title or the file's name. "
            f"Say so with content=, one of {listing(map(repr, QUANTITIES), most=13)}."
        )
    return found.pop()


def set_aside_commutation(table: Table) -> None:
    """Keep the commutation columns Dx and Mx as the user's own: they are no deaths or rates.

    Demographers write Dx and Nx for deaths and population, so the numbers must decide.
    """
    headers = table.headers
    symbols = [
        match[1] if (match := re.search(r"\b([nscr])[ _(]*x\b", plain(header.text))) else ""
        for header in headers
    ]
    sums = [i for i, symbol in enumerate(symbols) if symbol == "n" and not headers[i].name]
    spelt = {header.notation for header in headers}
    names = {header.name for header in headers}
    candidates = [i for i, header in enumerate(headers) if header.notation in ("Dx", "dx")]
    found = [i for i in candidates if any(_falls_by(table, j, i) for j in sums)]
    capital = [i for i in candidates if headers[i].notation == "Dx"]
    if found or (sums and {"c", "s", "r"} & set(symbols)):
        for i, header in enumerate(headers):
            if i in (found or capital) or header.notation == "Mx":
                headers[i] = Header(header.text, understood=False)
    elif not ({"exposure", "population", "deaths"} & names or "Ex" in spelt):
        survivors = [i for i, header in enumerate(headers) if header.name == "lx"]
        for i in capital:
            if "dx" not in spelt and any(_falls_by(table, j, i) for j in survivors):
                headers[i].name, headers[i].notation = "dx", None
            elif survivors or (sums and "qx" in names):
                headers[i].name = None
                _require_name(headers[i], "deaths", "deaths", "Dx", "the commutation column")


def _falls_by(table: Table, level: int, step: int) -> bool:
    """Whether one column mostly falls from a row to the next by the numbers of another."""
    levels, steps = (Numbers(table.cells[i].iloc[:200], "").values for i in (level, step))
    for mark in MARKS:
        for order in (1, -1):
            falls, by = -np.diff(levels[mark][::order]), steps[mark][::order][:-1]
            close = np.isclose(falls, by, rtol=0.01, atol=0)[by > 0]
            if len(close) and close.mean() > 0.5:
                return True
    return False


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
    stated = {h.name: h.text for h, _ in columns if h.unit and h.unit.size > 1}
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
        elif not header.unit and name in stated:
            raise ValueError(
                f"Column {stated[name]!r} states a unit, but {header.text!r} does not. Write it "
                f"over both, or say what to multiply both by, as in units={{{name!r}: 0.001}}."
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
        if len(meant) == 1 and _only_states_unit(line):
            if name in meant:
                return unit
            continue
        if (name in RATIOS and "lx" in names) or any(h.unit == unit for h in table.headers):
            continue
        titled = line in table.title and "%" not in line and not NOTE.match(line)
        if titled and len(rivals) == 1 and (meant or not spoken):
            return unit
        factors = ", ".join(
            f"{other!r}: {1 / unit.size if other in RATIOS else unit.size:g}"
            if other in (meant or rivals)
            else f"{other!r}: 1"
            for other in rivals
        )
        raise ValueError(
            f"The remark {line[:80]!r} states a unit, but not clearly for which column. Say "
            f"units={{{factors}}} if it is that of {' and '.join(meant or rivals)}, with 1 for "
            "any column that it does not concern."
        )
    return None


def _only_states_unit(line: str) -> bool:
    """Whether a remark says no more than a header would, as "Note: exposure is in thousands"."""
    padding = r"^\W*(notes?\b|\w\)|\d )|\b(is|are|given|shown|expressed|figures)\b"
    return parse_header(re.sub(padding, " ", plain(line))).name is not None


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
