"""Calendar times, read from dates or decimal years, and the exact ages between them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._frames import require_no_times
from mortglm._messages import require_columns, rows
from mortglm._typing import Array
from mortglm.tables.long_frame import check_rows

# Times that differ by less than this are the same time.
ROUNDING = 1e-9

_FIRST_OF_MARCH = 59  # days since 1 January, in a common year
_MAX_DECIMAL_YEAR = 1e4  # a larger number is a coded date, such as 19500423
_NUMPY_EPOCH = 1970
_NUMBER = re.compile(r"\s*[+-]?(\d{1,4}(\.\d*)?|\.\d+)([eE][+-]?\d+)?\s*")  # not 19500423, a date
_YEAR = r"\d{4}"
_YEAR_AND_MONTH = r"\d{4}\.(0[1-9]|1[0-2])"
_CLOCK_AND_OFFSET = r"(\d\d:\d\d(?::[\d.]+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


class Anniversaries(NamedTuple):
    """The time from 1 January to each anniversary. That of 29 February may be 1 March."""

    in_common_year: Array
    in_leap_year: Array

    def in_year(self, year: Array) -> Array:
        """Return the time from 1 January to each anniversary in the given year."""
        return np.where(is_leap(year), self.in_leap_year, self.in_common_year)


class CalendarTimes(NamedTuple):
    """Points in calendar time.

    Attributes
    ----------
    year : array
        The calendar year, as integers.
    offset : array
        The time since that year began.
    in_days : bool
        Whether `offset` is in days, as for dates, or in years, as for decimal years.
    """

    year: Array
    offset: Array
    in_days: bool

    @classmethod
    def of_decimal_years(cls, values: Array) -> "CalendarTimes":
        year = np.floor(values)
        return cls(year.astype(np.int64), values - year, in_days=False)

    def converted(self, *, in_days: bool) -> "CalendarTimes":
        """Return the same times, as dates or as decimal years."""
        if in_days == self.in_days:
            return self
        days = np.where(is_leap(self.year), 366.0, 365.0)
        offset = self.offset * days if in_days else self.offset / days
        return CalendarTimes(self.year, offset, in_days)

    @property
    def decimal(self) -> Array:
        """The times as decimal years, such as 2019.5."""
        if not self.in_days:
            return self.year + self.offset
        return self.year + self.offset / self.year_length(self.year)

    def year_length(self, year: Array) -> Array:
        """Return the length of each given year, in the unit of `offset`."""
        return np.where(is_leap(year), 366.0, 365.0) if self.in_days else np.ones(len(year))

    def precedes(self, other: "CalendarTimes") -> Array:
        """Whether each time is strictly before the other's."""
        is_same_year = self.year == other.year
        return (self.year < other.year) | (is_same_year & (self.offset < other.offset))

    def take(self, positions: Array) -> "CalendarTimes":
        """Return the times at these positions."""
        return CalendarTimes(self.year[positions], self.offset[positions], self.in_days)

    def where(self, condition: Array, other: "CalendarTimes") -> "CalendarTimes":
        """Return these times where the condition holds, and the other's elsewhere."""
        year = np.where(condition, self.year, other.year)
        offset = np.where(condition, self.offset, other.offset)
        return CalendarTimes(year, offset, self.in_days)

    def anniversaries(self) -> Anniversaries:
        """Return when in a year each time recurs."""
        if not self.in_days:
            return Anniversaries(self.offset, self.offset)
        leap_days = is_leap(self.year).astype(np.int8)
        is_after_february = self.offset >= _FIRST_OF_MARCH + leap_days
        in_common_year = np.where(is_after_february, self.offset - leap_days, self.offset)
        in_leap_year = np.where(is_after_february, in_common_year + 1, in_common_year)
        return Anniversaries(in_common_year, in_leap_year)

    def add_years(self, years: Array | float) -> "CalendarTimes":
        """Return the times so many years later: an anniversary, and a fraction of a year more."""
        whole_years, fraction = np.divmod(years, 1)
        year = self.year + whole_years.astype(np.int64)
        length = self.year_length(year)
        carry, offset = np.divmod(self.anniversaries().in_year(year) + fraction * length, length)
        return CalendarTimes(year + carry.astype(np.int64), offset, self.in_days)

    def age_at(self, later: "CalendarTimes") -> Array:
        """Return the exact ages at `later` times of those born at these.

        For dates, that is the completed years plus the share of the days between two birthdays.
        """
        if not (self.in_days and later.in_days):
            return later.decimal - self.decimal
        years_apart = later.year - self.year
        is_before_birthday = later.precedes(self.add_years(years_apart))
        completed_years = np.where(is_before_birthday, years_apart - 1, years_apart)

        last_birthday = self.add_years(completed_years)
        next_birthday = self.add_years(completed_years + 1)
        length = self.year_length(last_birthday.year)
        days_since = (
            (later.year - last_birthday.year) * length + later.offset - last_birthday.offset
        )
        days_between = length + next_birthday.offset - last_birthday.offset
        return completed_years + days_since / days_between


def is_leap(year: Array) -> Array:
    """Whether each year is a leap year of the Gregorian calendar."""
    # NumPy divides integers by a constant many times faster than it takes their remainders.
    return (year // 4 * 4 == year) & ((year // 100 * 100 != year) | (year // 400 * 400 == year))


def with_numeric_times(data: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Convert those of these columns that hold ages or decimal years as text or as categories.

    Pandas would read the text "2019.9" as September. Beside a column of dates, "1950" is a date.
    """
    texts = {}
    has_dates = False
    for name in names:
        require_columns(data, name)
        column = data[name]
        if pd.api.types.is_numeric_dtype(column):
            continue
        if _holds_numbers(column):
            texts[name] = column.astype("string").str.strip()
        else:
            has_dates = True

    if has_dates:
        texts = {name: text for name, text in texts.items() if not text.str.fullmatch(_YEAR).all()}
    if not texts:
        return data

    if all(text.str.fullmatch(_YEAR_AND_MONTH).all() for text in texts.values()):
        name, text = next(iter(texts.items()))
        raise ValueError(
            f"Column {name!r} holds text such as {text.dropna().iloc[0]!r}, which may be a decimal "
            "year or a month. Convert it with pd.to_numeric, or with "
            'pd.to_datetime(..., format="%Y.%m").'
        )
    data = data.copy(deep=False)
    for name, text in texts.items():
        data[name] = text.to_numpy(dtype=object, na_value=np.nan).astype(float)
    return data


def _holds_numbers(column: pd.Series) -> bool:
    """Whether every value is written as a number. Raise an error for decimal years among dates."""
    if column.dtype.kind in "mM":
        return False
    texts = column.dropna().astype(str).unique().tolist()
    if texts and all(map(_NUMBER.fullmatch, texts)):
        return True
    decimal_years = [text for text in texts if "." in text and _NUMBER.fullmatch(text)]
    if decimal_years:
        is_other = column.notna() & ~column.astype(str).str.fullmatch(_NUMBER.pattern, na=False)
        raise ValueError(
            f"Column {column.name!r} mixes numbers, such as {decimal_years[0]}, with other values "
            f"in {rows(column.index[is_other])}. Give all as numbers, or all as dates."
        )
    return False


def read_times(data: pd.DataFrame, name: str) -> CalendarTimes:
    """Read a column of dates, ISO text or decimal years. Call `with_numeric_times` first."""
    require_columns(data, name)
    column = data[name].infer_objects()
    check_rows(
        data, column.isna().to_numpy(), f"Column {name!r} is missing", "Fill in or drop those rows."
    )
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float)
        check_rows(
            data,
            ~(np.abs(values) < _MAX_DECIMAL_YEAR),
            f"Column {name!r} is not a decimal year",
            "Convert coded dates with pd.to_datetime.",
        )
        return CalendarTimes.of_decimal_years(values)

    if column.dtype.kind == "m":
        require_no_times(column, f"Column {name!r}")
    dates = _local_dates(column)
    check_rows(
        data,
        dates.isna().to_numpy(),
        f"Column {name!r} is not a date such as 1950-04-23",
        "Convert it with pd.to_datetime(..., format=...), or numbers with pd.to_numeric.",
    )
    times = dates.to_numpy().astype("datetime64[us]")
    new_year = times.astype("datetime64[Y]")
    days = (times - new_year) / np.timedelta64(1, "D")
    return CalendarTimes(new_year.astype(np.int64) + _NUMPY_EPOCH, days, in_days=True)


def _local_dates(column: pd.Series) -> pd.Series:
    """Return dates by their own clock, without a time zone, and NaT for whatever is no date."""
    if column.dtype.kind != "M":
        # Pandas refuses a column with several offsets from UTC, such as summer's and winter's.
        codes, values = pd.factorize(column.astype(str))
        texts = pd.Series([_without_offset(value) for value in values.tolist()], dtype=object)
        # Only ISO text is read: 03/04/1950 means two different days on two continents.
        column = pd.to_datetime(texts, format="ISO8601", errors="coerce").take(codes)
    return column.dt.tz_localize(None)


def _without_offset(text: str) -> str:
    return re.sub(_CLOCK_AND_OFFSET, r"\1", text) if ":" in text else text
