"""Cells, and numbers as people write them: with a decimal point or a decimal comma."""

import datetime
import math
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from mortglm._typing import Array

#: The text of a workbook's cell that holds a formula, but no stored result.
UNCALCULATED = "#FORMULA!"
UNCALCULATED_REMEDY = "Open the workbook in a spreadsheet program, and save it again."

MISSING = {"", ".", "..", "...", "\u2026", ":", "na", "n/a", "n.a.", "nan", "null", "none", "<na>"}
MISSING |= {"#n/a", "#div/0!", "\\n", "missing", UNCALCULATED.lower()}
DECIMAL_MARKS = (".", ",")
#: What the signs for per cent and per mille divide a number by.
SIGN_DIVISORS = {"%": 100, "\u2030": 1000}
#: How a column of widths, or of upper ages, marks the open group.
OPEN_END = re.compile(r"\+?inf(inity)?|\+|\u221e|open|-1|(and |or )?(over|older|more)", re.I)

_FULL_WIDTH_MARKS = str.maketrans("\uff0e\uff0c", ".,")


class StoredNumber(str):
    """The text of a cell that was stored as a number, so that its point is a decimal point."""

    scale = 1.0  # what its format multiplies it by: 100 for 0.0081 shown as 0.81%
    divisor = 0  # that of the % or per-mille sign that it is shown with; 0 without a sign


def cell_text(value: object) -> str:
    """Write any value as a cell."""
    if isinstance(value, StoredNumber):
        return value
    if isinstance(value, str):
        return str(value).strip()
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else StoredNumber(value)
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    return str(value)


def factorize_cells(cells: pd.Series) -> tuple[Array, list[str]]:
    """Return a code for each cell, and the distinct texts in the order of their first cells."""
    values = cells.values
    if cells.dtype == object and set(map(type, values)) != {str}:
        texts = [cell_text(value) for value in values]
        identities = np.fromiter(map(_identity, texts), object)
        codes, _ = pd.factorize(identities)
        return codes, [texts[position] for position in _first_positions(codes)]
    codes, distinct_values = pd.factorize(values, use_na_sentinel=False)
    return codes, [cell_text(value) for value in distinct_values]


def _identity(text: str) -> object:
    """Return a key by which a stored number differs from the same text, or in another format."""
    if isinstance(text, StoredNumber):
        return (text, text.scale, text.divisor)
    return text


def _first_positions(codes: Array) -> Array:
    """Return where each code first occurs; the codes are numbered in that order."""
    n_codes = codes.max(initial=-1) + 1
    return np.searchsorted(np.maximum.accumulate(codes), range(n_codes))


def distinct_texts(cells: pd.Series) -> list[str]:
    """Return the distinct texts of a column, in the order of their first cells."""
    _, texts = factorize_cells(cells)
    return texts


def map_cells(
    cells: pd.Series, function: Callable[[str], object], dtype: DTypeLike = object
) -> pd.Series:
    """Apply a function to the text of every cell, with one call for each distinct text."""
    codes, texts = factorize_cells(cells)
    results = np.fromiter(map(function, texts), dtype)
    return pd.Series(results[codes], cells.index, dtype, copy=False)


def as_texts(cells: pd.Series) -> pd.Series:
    """Return the cells as text, whatever their type."""
    return map_cells(cells, lambda text: text)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return a pattern with five groups: sign, whole part, fraction, exponent and % sign."""
    # Thousands come in threes, or in twos before the last three, as in India.
    gap = f"[{thousands} '\u2019\u00a0\u2009\u202f]"
    whole_part = rf"\d+|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
    ending = rf"(?:[{decimal}](\d*))?([eE][-+]?\d+)?\s?([%\u2030])?"
    return re.compile(rf"([-+\u2212\u2013]?)(?=[{decimal}]?\d)({whole_part})?{ending}")


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_number(cell: str, mark: str) -> float:
    """Return the number that a cell is under this decimal mark, or NaN."""
    if cell.isdecimal() or isinstance(cell, StoredNumber):
        return float(cell)

    # The commonest form needs no pattern. Three digits after a point may be thousands.
    whole_part, _, fraction = cell.partition(".")
    if whole_part.isdecimal() and fraction.isdecimal() and len(fraction) != 3:
        return float(cell) if mark == "." else math.nan

    match = _NUMBER_PATTERNS[mark].fullmatch(cell.translate(_FULL_WIDTH_MARKS))
    if match is None:
        return math.nan
    sign, whole_part, fraction, exponent, percent_sign = match.groups("")
    digits = re.sub(r"\D", "", whole_part)
    value = float(f"{digits}.{fraction or 0}{exponent}") / SIGN_DIVISORS.get(percent_sign, 1)
    return value if sign in ("", "+") else -value


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not all(math.isnan(parse_number(cell, mark)) for mark in DECIMAL_MARKS)


def is_zero_or_missing(cell: str) -> bool:
    """Whether the cell adds nothing to a sum."""
    return cell.lower() in MISSING or any(parse_number(cell, mark) == 0 for mark in DECIMAL_MARKS)


def ends_within_number(cells: list[str]) -> bool:
    """Whether a column's last number has fewer decimals than the others, which all agree."""
    if cells[-1] == ".":
        return False
    *n_decimals_above, n_decimals = (len(cell.partition(".")[2]) for cell in cells if cell != ".")
    return len(set(n_decimals_above)) == 1 and n_decimals < n_decimals_above[0]


class NumberColumn:
    """A column of cells, read both with a decimal point and with a decimal comma.

    Attributes
    ----------
    values : dict
        For each decimal mark, the numbers under that mark.
    proven_marks : set of str
        The marks that some cell proves, as 0.5 or 1,234,567 prove the point.
    ambiguous : Series
        The distinct texts that are two different numbers, such as 1,234, by their first line.
    unreadable : Series
        The distinct texts that are neither numbers nor missing, by their first line.
    """

    def __init__(self, cells: pd.Series, name: str = "") -> None:
        self.cells = cells
        self.name = name

        if cells.dtype.kind in "iuf" and not np.isinf(cells).any():
            self.values = dict.fromkeys(DECIMAL_MARKS, cells.to_numpy(dtype=float))
            with_point = with_comma = np.empty(0)
            texts_by_line = cells.iloc[:0]
        else:
            codes, texts = factorize_cells(cells)
            with_point = _finite_numbers(texts, ".")
            with_comma = _finite_numbers(texts, ",")
            self.values = {".": with_point.take(codes), ",": with_comma.take(codes)}
            texts_by_line = pd.Series(texts, cells.index[_first_positions(codes)], object)

        fits_point = ~np.isnan(with_point)
        fits_comma = ~np.isnan(with_comma)
        self._fitting_only = {
            ".": texts_by_line[fits_point & ~fits_comma],
            ",": texts_by_line[fits_comma & ~fits_point],
        }
        self.proven_marks = {mark for mark in DECIMAL_MARKS if len(self._fitting_only[mark]) > 0}
        self.ambiguous = texts_by_line[fits_point & fits_comma & (with_point != with_comma)]
        words = texts_by_line[~fits_point & ~fits_comma]
        self.unreadable = words[map_cells(words, lambda cell: cell.lower() not in MISSING, bool)]

    def read(self, decimal: str | None, table_mark: str | None) -> pd.Series:
        """Read with the stated mark, or else the column's own, or else that of the table."""
        name = self.name
        if not self.unreadable.empty:
            line, cell = next(self.unreadable.items())
            raise ValueError(
                f"Line {line}: {cell!r} in column {name!r} is not a number. Say what it stands "
                f"for, as in replace={{{name!r}: {{{cell!r}: None}}}} if it is missing, or with a "
                "number in place of None."
            )

        mark = decimal
        if mark is None:
            mark = max(self.proven_marks, default=table_mark)  # the point, if both are proven
        if mark is None:
            self._check_unambiguous()
            mark = "."

        misfits = self._fitting_only["," if mark == "." else "."]
        if not misfits.empty:
            line, cell = next(misfits.items())
            source = "of the table" if decimal else "of other numbers in that column"
            raise ValueError(
                f"Line {line}: {cell!r} in column {name!r} does not fit the decimal mark {mark!r} "
                f"{source}. Mend it, or say replace={{{name!r}: {{{cell!r}: ...}}}}."
            )
        return pd.Series(self.values[mark], self.cells.index, copy=False)

    def _check_unambiguous(self) -> None:
        if self.ambiguous.empty:
            return
        line, cell = next(self.ambiguous.items())
        raise ValueError(
            f"Line {line}: {cell!r} in column {self.name!r} is ambiguous, as its separator may "
            f"mark decimals or thousands. Say decimal='.' if it is {parse_number(cell, '.'):g}, "
            f"or decimal=',' if it is {parse_number(cell, ','):g}."
        )


def _finite_numbers(texts: list[str], mark: str) -> Array:
    numbers = np.array([parse_number(text, mark) for text in texts])
    numbers[np.isinf(numbers)] = np.nan
    return numbers
