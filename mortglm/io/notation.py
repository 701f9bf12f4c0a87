"""Symbols and words that stand for more than one quantity: Dx, Ex, Lx, mx and "deaths"."""

import re

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN
from mortglm.io.labels import plain
from mortglm.io.numbers import Numbers
from mortglm.io.vocabulary import Column

_RADIXES = 10.0 ** np.arange(8)


def set_aside_commutation(columns: list[Column]) -> None:
    """Keep the commutation columns Dx and Mx as the user's own: they are no deaths or rates.

    Demographers write Dx and Nx for deaths and population, so the numbers must decide.
    """
    symbols = {c: "".join(re.findall(r"\b([nscr])[ _(]*x\b", plain(c.text))[:1]) for c in columns}
    sums = [column for column in columns if symbols[column] == "n" and not column.name]
    spelt, names = {c.notation for c in columns}, {c.name for c in columns}
    capital = [column for column in columns if column.notation == "Dx"]
    found = [c for c in columns if c.notation in ("Dx", "dx") and _falls_by(sums, c)]
    if found or (sums and {"c", "s", "r"} & set(symbols.values())):
        for column in columns:
            if column in (found or capital) or column.notation == "Mx":
                column.name = column.notation = column.sex = column.year = None
    elif not ({"exposure", "population", "deaths"} & names or "Ex" in spelt):
        survivors = [column for column in columns if column.name == "lx"]
        for column in capital:
            if "dx" not in spelt and _falls_by(survivors, column):
                column.name, column.notation = "dx", None
            elif survivors or (sums and "qx" in names):
                raise _ambiguous(column, deaths="deaths", Dx="the commutation column")


def _falls_by(levels: list[Column], step: Column, slack: float = 0) -> bool:
    """Whether one of some columns mostly falls from a row to the next by another's numbers."""
    for level in (level for level in levels if len(level.cells) == len(step.cells)):
        tops, steps = (Numbers(column.cells.head(200)).values for column in (level, step))
        for mark, order in [(".", 1), (",", 1), (".", -1), (",", -1)]:
            falls, by = -np.diff(tops[mark][::order]), steps[mark][::order][:-1]
            close = np.isclose(falls, by, rtol=0.01, atol=slack)[by > 0]
            if len(close) and close.mean() > 0.5:
                return True
    return False


def settle_notation(columns: list[Column], own: list[Column]) -> None:
    """Name the columns headed Dx or dx, Ex or ex, Lx or lx, and mx; and a life table's deaths.

    Case alone is not enough, as people also write all their headers in one case.
    """
    spelt, symbols = {c.notation for c in columns}, {c.name for c in columns}
    named = {column.name for column in columns if not column.notation}
    life_table = bool(symbols & {"lx", "Lx", "Tx"})
    for column in columns:
        if column.name == "lx" and column.notation == "Lx":
            if (
                "lx" not in spelt | named
                and not column.values.dropna().head(1).isin(_RADIXES).any()
            ):
                raise _ambiguous(column, lx="survivors", Lx="years lived")
            column.name = "Lx" if "lx" in spelt | named else "lx"
        elif column.name == "mx" and column.notation and not life_table and "rate" not in named:
            column.name = "rate"
        elif column.name == "dx" and column.notation and "deaths" not in named:
            if {"Dx", "dx"} <= spelt or (life_table and "lx" in spelt):
                column.name = "deaths" if column.notation == "Dx" else "dx"
            elif not life_table:
                column.name = "deaths"
    has_deaths = any(column.name == "deaths" for column in columns)
    for column in columns:
        if column.name == "ex" and column.notation and "exposure" not in named:
            same = [other.values for other in columns if other.notation == column.notation]
            capital = column.notation == "Ex"
            if {"Ex", "ex"} <= spelt:
                column.name = "exposure" if capital else "ex"
            elif (
                "ex" in named
                or pd.concat(same).max() > MAX_LIFESPAN
                or (has_deaths and not life_table and capital and "qx" not in symbols)
            ):
                column.name = "exposure"
            elif (has_deaths and not life_table) or (
                column.notation != "ex" and (has_deaths or not (life_table or "qx" in symbols))
            ):
                raise _ambiguous(column, exposure="person-years", ex="life expectancy")
    if not {"exposure", "population", "dx"} & {column.name for column in columns}:
        # The deaths of a life table's imagined cohort, in any language, are no observed deaths.
        levels = [
            c for c in [*columns, *own] if c.name == "lx" or (not c.name and len(symbols) > 1)
        ]
        cohorts = [c for c in levels if symbols & {"ex", "Lx", "Tx"} or _starts_at_radix(c)]
        deaths = [column for column in columns if column.name == "deaths" and not column.stated]
        for column in deaths if any(_falls_by(cohorts, c, slack=1) for c in deaths) else []:
            column.name = "dx"


def _starts_at_radix(column: Column) -> bool:
    return bool(np.isin([*Numbers(column.cells.head(1)).values.values()], _RADIXES[4:]).any())


def _ambiguous(column: Column, **meanings: str) -> ValueError:
    ways = (f"columns={{{column.text!r}: {name!r}}} for {what}" for name, what in meanings.items())
    return ValueError(f"Column {column.text!r} is ambiguous. Say {', or '.join(ways)}.")
