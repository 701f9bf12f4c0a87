"""Cells, and numbers as people write them: with a decimal point or a decimal comma."""

import datetime
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mortglm._typing import Array

MISSING = {"", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "nan", "null", "none", "<na>"}
MISSING |= {"#n/a", "#div/0!", "\\n", "missing"}
MARKS = (".", ",")
SHARES = {"%": 100, "\u2030": 1000}
OPEN_END = re.compile(r"\+?inf(inity)?|\+|\u221e|open|-1|(and |or )?(over|older|more)", re.I)

_FULL_WIDTH = str.maketrans("\uff0e\uff0c", ".,")


class Stored(str):
    """A number that was stored as such, so that its point is surely a decimal point."""

    scale = 1.0  # what its format multiplies it by: 100 for 0.0081 shown as 0.81%
    share = 0  # the size of the % or per-mille sign that it is shown with


def cell_text(value: Any) -> str:
    """Write any value as a cell."""
    if isinstance(value, str):
        return value if isinstance(value, Stored) else str(value).strip()
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else Stored(value)
    return value.date().isoformat() if isinstance(value, datetime.datetime) else str(value)


def distinct(cells: pd.Series) -> tuple[Array, list[str]]:
    """Give each cell's position among the column's texts, and those in their first order."""
    values = cells.values
    if cells.dtype == object and set(map(type, values)) != {str}:
        # A stored number is not the text that is spelt the same, nor one of another format.
        texts = list(map(cell_text, values))
        forms = (text if type(text) is str else (text, *vars(text).values()) for text in texts)
        codes = pd.factorize(np.fromiter(forms, object))[0]
        return codes, [texts[i] for i in _first_positions(codes)]
    codes, found = pd.factorize(values, use_na_sentinel=False)
    return codes, list(map(cell_text, found))


def _first_positions(codes: Array) -> Array:
    return np.searchsorted(np.maximum.accumulate(codes), range(codes.max(initial=-1) + 1))


def each(cells: pd.Series, function: Callable[[str], Any], dtype: Any = object) -> pd.Series:
    """Apply a function to every cell, at the cost of once for each different one."""
    codes, texts = distinct(cells)
    results = texts if function is str else map(function, texts)
    return pd.Series(np.fromiter(results, dtype)[codes], cells.index, dtype, copy=False)


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    # Thousands come in threes, or in twos before the last three, as in India.
    gap = f"[{thousands} '\u2019\u00a0\u2009\u202f]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
    rest = rf"(?:[{decimal}](\d*))?([eE][-+]?\d+)?\s?([%\u2030])?"
    return re.compile(rf"([-+\u2212]?)(?=[{decimal}]?\d)({whole})?{rest}")


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def _read(cell: str, mark: str) -> float:
    if cell.isdecimal() or isinstance(cell, Stored):
        return float(cell)
    whole, _, fraction = cell.partition(".")
    if whole.isdecimal() and fraction.isdecimal() and len(fraction) != 3:
        return float(cell) if mark == "." else math.nan  # the commonest form, without the patterns
    if not (match := _FORMS[mark].fullmatch(cell.translate(_FULL_WIDTH))):
        return math.nan
    sign, whole, fraction, exponent, share = match.groups("")
    value = float(re.sub(r"\D", "", whole) + f".{fraction or 0}{exponent}") / SHARES.get(share, 1)
    return -value if sign not in "+" else value


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not all(math.isnan(_read(cell, mark)) for mark in MARKS)


class Numbers:
    """A column of cells, read both with a decimal point and with a decimal comma."""

    def __init__(self, cells: pd.Series, name: str = "") -> None:
        self.cells, self.name = cells, name
        if cells.dtype.kind in "iuf" and not np.isinf(cells).any():
            self.values = dict.fromkeys(MARKS, cells.to_numpy(dtype=float))
            both, firsts = np.empty((2, 0)), cells.iloc[:0]
        else:
            codes, texts = distinct(cells)
            both = np.array([[_read(text, mark) for text in texts] for mark in MARKS])
            both[np.isinf(both)] = np.nan
            self.values = {mark: both[i].take(codes) for i, mark in enumerate(MARKS)}
            firsts = pd.Series(texts, cells.index[_first_positions(codes)], object)
        no_point, no_comma = np.isnan(both)
        self._only = {".": firsts[no_comma & ~no_point], ",": firsts[no_point & ~no_comma]}
        #: The marks that some cell proves, as 0.5 or 1,234,567 prove the point.
        self.proven = {mark for mark in MARKS if len(self._only[mark])}
        self.ambiguous = firsts[~no_point & ~no_comma & (both[0] != both[1])]
        unread = firsts[no_point & no_comma]
        self.unread = unread[each(unread, lambda cell: cell.lower() not in MISSING, bool)]

    def read(self, decimal: str | None, usual: str | None) -> pd.Series:
        """Read with the stated mark, or else the column's own, or else the table's usual one."""
        name, mark = self.name, decimal or max(self.proven, default=usual)
        for line, cell in self.unread.head(1).items():
            raise ValueError(
                f"Line {line}: {cell!r} in column {name!r} is not a number. Say what it stands "
                f"for, as in replace={{{name!r}: {{{cell!r}: None}}}} if it is missing, or with a "
                "number in place of None."
            )
        for line, cell in self.ambiguous.head(0 if mark else 1).items():
            raise ValueError(
                f"Line {line}: {cell!r} in column {name!r} is ambiguous, as its separator may mark "
                f"decimals or thousands. Say decimal='.' if it is {_read(cell, '.'):g}, or "
                f"decimal=',' if it is {_read(cell, ','):g}."
            )
        mark = mark or "."
        for line, cell in self._only[MARKS[mark == "."]].head(1).items():
            source = "that decimal= states" if decimal else "of other numbers in that column"
            raise ValueError(
                f"Line {line}: {cell!r} in column {name!r} does not fit the decimal mark {mark!r} "
                f"{source}. Mend it, or say replace={{{name!r}: {{{cell!r}: ...}}}}."
            )
        return pd.Series(self.values[mark], self.cells.index, copy=False)
