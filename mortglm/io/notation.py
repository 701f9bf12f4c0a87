"""Resolving the symbols and words that can mean two quantities: Dx, Ex, Lx, mx and "deaths"."""

import re
from itertools import product

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN
from mortglm.io.labels import normalize
from mortglm.io.numbers import DECIMAL_MARKS, NumberColumn
from mortglm.io.vocabulary import Column

# The numbers of lives with which a life table starts. Only the large ones are no likely counts.
_RADIXES = 10.0 ** np.arange(8)
_LARGE_RADIXES = _RADIXES[4:]
_SAMPLE_ROWS = 200


def set_aside_commutation(columns: list[Column]) -> None:
    """Keep the commutation columns Dx and Mx as extra columns: they are no deaths or rates.

    Demographers write Dx and Nx for deaths and population, so the numbers must decide:
    commutation columns have N(x) - N(x + 1) = D(x).
    """
    letters = {column: _commutation_letter(column) for column in columns}
    nx_columns = [column for column in columns if letters[column] == "n" and column.name is None]
    capital_dx = [column for column in columns if column.symbol == "Dx"]
    differences_of_nx = [
        column
        for column in columns
        if column.symbol in ("Dx", "dx") and _is_decrement_of(column, nx_columns)
    ]
    has_other_commutation = not {"c", "s", "r"}.isdisjoint(letters.values())
    if differences_of_nx or (nx_columns and has_other_commutation):
        commutation_dx = differences_of_nx if differences_of_nx else capital_dx
        for column in columns:
            if column in commutation_dx or column.symbol == "Mx":
                column.name = column.symbol = column.sex = column.year = None
        return

    symbols = {column.symbol for column in columns}
    names = {column.name for column in columns}
    if {"exposure", "population", "deaths"} & names or "Ex" in symbols:
        return
    survivors = [column for column in columns if column.name == "lx"]
    for column in capital_dx:
        if "dx" not in symbols and _is_decrement_of(column, survivors):
            column.name = "dx"
            column.symbol = None
        elif survivors or (nx_columns and "qx" in names):
            raise _ambiguity_error(column, deaths="deaths", Dx="the commutation column")


def _commutation_letter(column: Column) -> str | None:
    """Return the lower-case letter of a header Nx, Sx, Cx or Rx."""
    match = re.search(r"\b([nscr])[ _(]*x\b", normalize(column.text))
    return match[1] if match else None


def _is_decrement_of(column: Column, candidates: list[Column], tolerance: float = 0) -> bool:
    """Whether one of the candidates mostly falls, from a row to the next, by the column's value."""
    for candidate in candidates:
        if len(candidate.cells) != len(column.cells):
            continue
        levels = NumberColumn(candidate.cells.head(_SAMPLE_ROWS)).values
        decrements = NumberColumn(column.cells.head(_SAMPLE_ROWS)).values
        # Neither the decimal mark nor the order of the ages is known yet.
        for mark, direction in product(DECIMAL_MARKS, (1, -1)):
            falls = -np.diff(levels[mark][::direction])
            expected = decrements[mark][::direction][:-1]
            is_close = np.isclose(falls, expected, rtol=0.01, atol=tolerance)[expected > 0]
            if len(is_close) > 0 and is_close.mean() > 0.5:
                return True
    return False


def resolve_symbols(columns: list[Column], extra_columns: list[Column]) -> None:
    """Name the columns headed Dx or dx, Ex or ex, Lx or lx, and mx; and a life table's deaths.

    Case alone is not enough, as people also write all their headers in one case.
    """
    headers = _Headers(columns)
    for column in columns:
        if column.name == "lx" and column.symbol == "Lx":
            column.name = headers.meaning_of_capital_lx(column)
        elif column.name == "mx" and column.symbol is not None:
            column.name = headers.meaning_of_mx()
        elif column.name == "dx" and column.symbol is not None:
            column.name = headers.meaning_of_dx(column)

    has_deaths = any(column.name == "deaths" for column in columns)
    for column in columns:
        if column.name == "ex" and column.symbol is not None:
            column.name = headers.meaning_of_ex(column, has_deaths=has_deaths)
    _rename_life_table_deaths(columns, extra_columns, headers.names)


class _Headers:
    """What a table's headers name before any symbol is resolved, and the meanings that follow."""

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns
        self.symbols = {column.symbol for column in columns}
        self.names = {column.name for column in columns}
        self.named_in_words = {column.name for column in columns if column.symbol is None}
        self.is_life_table = bool(self.names & {"lx", "Lx", "Tx"})

    def meaning_of_capital_lx(self, column: Column) -> str:
        if "lx" in self.symbols | self.named_in_words:
            return "Lx"
        if column.values.dropna().head(1).isin(_RADIXES).any():
            return "lx"
        raise _ambiguity_error(column, lx="survivors", Lx="years lived")

    def meaning_of_mx(self) -> str:
        return "mx" if self.is_life_table or "rate" in self.named_in_words else "rate"

    def meaning_of_dx(self, column: Column) -> str:
        if "deaths" in self.named_in_words:
            return "dx"
        is_case_meant = {"Dx", "dx"} <= self.symbols or (
            self.is_life_table and "lx" in self.symbols
        )
        if is_case_meant:
            return "deaths" if column.symbol == "Dx" else "dx"
        return "dx" if self.is_life_table else "deaths"

    def meaning_of_ex(self, column: Column, *, has_deaths: bool) -> str:
        if "exposure" in self.named_in_words:
            return "ex"
        is_capital = column.symbol == "Ex"
        if {"Ex", "ex"} <= self.symbols:
            return "exposure" if is_capital else "ex"

        values = pd.concat(other.values for other in self.columns if other.symbol == column.symbol)
        if "ex" in self.named_in_words or values.max() > MAX_LIFESPAN:
            return "exposure"
        has_qx = "qx" in self.names
        has_observed_deaths = has_deaths and not self.is_life_table
        if has_observed_deaths and is_capital and not has_qx:
            return "exposure"

        suits_exposure = has_deaths or not (self.is_life_table or has_qx)
        if has_observed_deaths or (column.symbol != "ex" and suits_exposure):
            raise _ambiguity_error(column, exposure="person-years", ex="life expectancy")
        return "ex"


def _rename_life_table_deaths(
    columns: list[Column], extra_columns: list[Column], names: set[str | None]
) -> None:
    """Rename "deaths" to dx if the survivors of a life table, in any language, fall by them."""
    if {"exposure", "population", "dx"} & {column.name for column in columns}:
        return
    survivors = [column for column in columns if column.name == "lx"]
    if len(names) > 1:
        survivors += extra_columns
    if not names & {"ex", "Lx", "Tx"}:
        survivors = [column for column in survivors if _starts_at_radix(column)]

    deaths = [column for column in columns if column.name == "deaths" and not column.is_stated]
    # Both columns are rounded to whole lives.
    if any(_is_decrement_of(column, survivors, tolerance=1) for column in deaths):
        for column in deaths:
            column.name = "dx"


def _starts_at_radix(column: Column) -> bool:
    readings = list(NumberColumn(column.cells.head(1)).values.values())
    return bool(np.isin(readings, _LARGE_RADIXES).any())


def _ambiguity_error(column: Column, **meanings: str) -> ValueError:
    choices = [
        f"columns={{{column.text!r}: {name!r}}} for {meaning}" for name, meaning in meanings.items()
    ]
    return ValueError(f"Column {column.text!r} is ambiguous. Say {', or '.join(choices)}.")
