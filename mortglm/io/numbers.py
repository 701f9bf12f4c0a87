"""Numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from itertools import chain

import numpy as np
import pandas as pd

MISSING = {"", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "nan", "null", "none", "<na>"}
MISSING |= {"#n/a", "#div/0!", "\\n", "missing"}
MARKS = (".", ",")
OPEN_END = re.compile(r"\+?inf(inity)?|\+|\u221e|open|-1|(and |or )?(over|older|more)", re.I)

_GAPS = " '\u2019\u00a0\u2009\u202f"
_FULL_WIDTH = str.maketrans("\uff0e\uff0c", ".,")
_SHARES = {"%": 100, "\u2030": 1000}


class Stored(str):
    """A number that a workbook stored as such, so that its point is surely a decimal point."""


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    # Thousands come in threes, or in twos before the last three, as in India.
    separator = f"[{thousands}{_GAPS}]"
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+|[1-9]\d?(?:{separator}\d\d)+{separator}\d{{3}}"
    )
    return re.compile(
        rf"([-+\u2212]?)(?=[{decimal}]?\d)({whole})?(?:[{decimal}](\d*))?([eE][-+]?\d+)?\s?([%\u2030])?"
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def _read(cell: str, mark: str) -> float:
    match = _FORMS[mark].fullmatch(cell)
    if not match:
        return math.nan
    sign, whole, fraction, exponent, share = match.groups("")
    whole = whole if whole.isdecimal() else re.sub(r"\D", "", whole)
    value = float(f"{whole or 0}.{fraction}{exponent}") / _SHARES.get(share, 1)
    return -value if sign not in "+" else value


def _readings(cell: str) -> tuple[float, float]:
    if cell.isdecimal() or isinstance(cell, Stored):
        return float(cell), float(cell)
    whole, _, fraction = cell.partition(".")
    if whole.isdecimal() and fraction.isdecimal() and len(fraction) != 3:
        return float(cell), math.nan  # the commonest form, without the cost of the patterns
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    return _read(cell, "."), _read(cell, ",")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not all(map(math.isnan, _readings(cell)))


class Numbers:
    """A column of cells, read both with a decimal point and with a decimal comma."""

    def __init__(self, cells: pd.Series, name: str) -> None:
        self.cells, self.name = cells, name
        texts = cells.to_numpy(dtype=object)
        # Each text is read once, unless a stored number could pass for the same text.
        stored = Stored in set(map(type, texts))
        codes, distinct = (np.arange(len(texts)), texts) if stored else pd.factorize(texts)
        readings = chain.from_iterable(map(_readings, distinct))
        both = np.fromiter(readings, float).reshape(-1, 2)[codes]
        both[np.isinf(both)] = np.nan
        self.values = dict(zip(MARKS, both.T, strict=True))
        valid = ~np.isnan(both)
        #: The marks that some cell proves, as 0.5 or 1,234,567 prove the point.
        self.proven = {
            mark for i, mark in enumerate(MARKS) if (valid[:, i] > valid[:, 1 - i]).any()
        }
        self.ambiguous = cells[valid.all(axis=1) & (both[:, 0] != both[:, 1])]
        self.unread = self._not_missing(cells[~valid.any(axis=1)])

    @staticmethod
    def _not_missing(cells: pd.Series) -> pd.Series:
        return cells[~cells.isin([cell for cell in cells.unique() if cell.lower() in MISSING])]

    def read(self, decimal: str | None, usual: str | None) -> pd.Series:
        """Read with the stated mark, or else the column's own, or else the table's usual one."""
        if len(self.unread):
            line, cell = next(self.unread.items())
            raise ValueError(
                f"Line {line}: {cell!r} in column {self.name!r} is not a number. Say what it "
                f"stands for, as in replace={{{self.name!r}: {{{cell!r}: 0}}}}, or None in place "
                "of 0 if the value is missing."
            )
        mark = decimal or max(self.proven, default=usual)
        if mark is None and len(self.ambiguous):
            line, cell = next(self.ambiguous.items())
            point, comma = _readings(cell)
            raise ValueError(
                f"Line {line}: {cell!r} in column {self.name!r} is ambiguous, as its separator "
                f"may mark decimals or thousands. Say decimal='.' if it is {point:g}, or "
                f"decimal=',' if it is {comma:g}."
            )
        mark = mark or "."
        other = MARKS[mark == "."]
        if other in self.proven:
            theirs = np.isnan(self.values[mark]) & ~np.isnan(self.values[other])
            line, cell = next(self.cells[theirs].items())
            source = "that decimal= states" if decimal else "of other numbers in that column"
            raise ValueError(
                f"Line {line}: {cell!r} in column {self.name!r} does not fit the decimal mark "
                f"{mark!r} {source}. Mend it, or say replace={{{self.name!r}: {{{cell!r}: ...}}}}."
            )
        return pd.Series(self.values[mark], self.cells.index)
