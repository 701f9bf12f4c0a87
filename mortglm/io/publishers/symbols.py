"""Naming the columns of a published life table by their symbols, in any order and any case."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.io.labels import parse_age
from mortglm.io.long_frame import LIFE_TABLE
from mortglm.io.numbers import NumberColumn, is_number
from mortglm.io.publishers.page import ColumnNames, Page, sexes_in
from mortglm.io.sheets import cell_at
from mortglm.io.vocabulary import parse_header

# "qx", "nqx", "q(x)" or "Probability [q(x)]".
_SYMBOL = re.compile(r"(?:^|[\[\s])n?([mqldte]) ?\(?x\)?(?:$|\]| \[)", re.I)
_SAMPLE_ROWS = 20


def _spelt_symbol(text: str) -> str | None:
    match = _SYMBOL.search(unicodedata.normalize("NFKC", text))
    return f"{match[1]}x" if match else None


def symbol_in(text: str) -> str | None:
    """Return the life-table column that a text names by its symbol, spelt in the usual case."""
    symbol = _spelt_symbol(text)
    return symbol if symbol in LIFE_TABLE else None


def symbol_columns(page: Page, headers: Sequence[str], *, has_mx: bool = True) -> ColumnNames:
    """Name the columns whose headers hold a symbol. The commutation columns Dx and Mx are left out.

    Where the headers were all put in one case, the numbers show which column is lx or dx.
    """
    spelt = {position: _spelt_symbol(header) for position, header in enumerate(headers)}
    symbols = {position: symbol for position, symbol in spelt.items() if symbol is not None}
    is_case_kept = not {"Qx", "Ex", "tx"} & set(symbols.values())
    if is_case_kept:
        return {position: symbol for position, symbol in symbols.items() if symbol in LIFE_TABLE}

    positions = defaultdict(list)
    for position, symbol in symbols.items():
        if has_mx or symbol.lower() != "mx":
            positions[symbol.lower()].append(position)
    n_tables = max(1, *(len(positions[symbol]) for symbol in ("qx", "ex", "tx")))

    names: ColumnNames = {}
    for table in range(n_tables):
        parts = {
            symbol: np.array_split(positions[symbol], n_tables)[table].tolist()
            for symbol in ("mx", "qx", "lx", "dx", "tx", "ex")
        }
        names |= _caseless_names(page, parts)
    return dict(sorted(names.items()))


def _caseless_names(page: Page, positions: dict[str, list[int]]) -> ColumnNames:
    """Name one table's columns, given by lower-case symbol. Of two, lx and dx have dx = lx qx."""
    names = dict.fromkeys(positions["tx"], "Tx") | dict.fromkeys(positions["lx"], "Lx")
    for symbol in ("mx", "qx", "ex"):
        names |= dict.fromkeys(positions[symbol], symbol)

    survivors = positions["lx"][:1]
    deaths = positions["dx"][:1]
    if len(positions["lx"]) > 1 or len(positions["dx"]) > 1:
        if not (positions["qx"] and positions["lx"] and positions["dx"]):
            raise ValueError("Its headers are all in one case, so lx and Lx cannot be told apart.")
        qx = _sample(page, positions["qx"][0])
        errors = {
            (lx, dx): np.nansum(np.abs(_sample(page, lx) * qx - _sample(page, dx)))
            for lx, dx in product(positions["lx"], positions["dx"])
        }
        best_lx, best_dx = min(errors, key=lambda pair: errors[pair])
        survivors = [best_lx]
        deaths = [best_dx]
    return names | dict.fromkeys(survivors, "lx") | dict.fromkeys(deaths, "dx")


def _sample(page: Page, position: int) -> Array:
    """Return the first numbers of a column, under the decimal mark that they prove."""
    cells = [cell_at(page.rows[line], position) for line in page.data_lines()[:_SAMPLE_ROWS]]
    numbers = NumberColumn(pd.Series(cells, dtype=object))
    usual_mark = "," if page.separator == ";" else "."
    return numbers.values[max(numbers.proven_marks, default=usual_mark)]


def life_table_columns(page: Page, quantities: ColumnNames) -> ColumnNames:
    """Add the column of ages, and the sexes where several tables stand side by side."""
    if not quantities:
        raise ValueError(f"The header on line {page.header_line} names no column of a life table.")
    names = {_age_position(page, min(quantities)): "age"}

    n_tables = max(Counter(quantities.values()).values())
    sexes_by_row = [sexes_in(" ".join(row)) for row in reversed(page.rows_above().values())]
    sexes = next((sexes for sexes in sexes_by_row if len(sexes) == n_tables), None)
    if n_tables == 1 or sexes is None:
        return names | quantities

    n_earlier: Counter[str] = Counter()
    for position, quantity in quantities.items():
        names[position] = f"{sexes[n_earlier[quantity]]} {quantity}"
        n_earlier[quantity] += 1
    return names


def _age_position(page: Page, first_quantity: int) -> int:
    """Find the ages by their header, their labels or a heading, or else before the quantities."""
    for position, header in enumerate(page.header):
        if parse_header(header).name == "age":
            return position
    for position, cell in enumerate(page.rows[page.data_lines()[0]]):
        if parse_age(cell) and not is_number(cell):
            return position
    for row in reversed(page.rows_above().values()):
        for position, heading in enumerate(row):
            if cell_at(page.header, position) == "" and parse_header(heading).name == "age":
                return position
    survival = [position for position, header in enumerate(page.header) if "p(x)" in header.lower()]
    return min([first_quantity, *survival]) - 1
