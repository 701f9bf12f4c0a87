"""Dates and decimal years, and the ages between them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import LONGEST_LIFE, require_columns
from mortglm._typing import Array
from mortglm.tables.long_frame import refuse_rows

_FIRST_OF_MARCH = 59  # days since 1 January, in a common year
_AGES_BELOW = 200


class Moments(NamedTuple):
    """Calendar years, and the time since each began: in days for dates, else in years."""

    year: Array
    offset: Array
    in_days: bool

    @property
    def decimal(self) -> Array:
        return self.year + self.offset / self.length(self.year)

    def length(self, year: Array) -> Array:
        return 365.0 + is_leap(year) if self.in_days else np.ones(len(year))

    def precedes(self, other: "Moments") -> Array:
        return (self.year < other.year) | (self.year == other.year) & (self.offset < other.offset)

    def take(self, index: Array) -> "Moments":
        return Moments(self.year[index], self.offset[index], self.in_days)

    def where(self, kept: Array, other: "Moments") -> "Moments":
        parts = (np.where(kept, own, new) for own, new in zip(self[:2], other[:2], strict=True))
        return Moments(next(parts), next(parts), self.in_days)

    def anniversaries(self) -> tuple[Array, Array]:
        """The time from 1 January to the anniversary, in a common year and in a leap year."""
        if not self.in_days:
            return self.offset, self.offset
        in_leap = is_leap(self.year)
        from_march = self.offset >= _FIRST_OF_MARCH + in_leap
        common = self.offset - (from_march & in_leap)
        return common, common + from_march

    def after(self, years: Array | float) -> "Moments":
        """Return the moments so many years later: an anniversary, and a share of the next year."""
        whole, share = np.divmod(years, 1)
        year, (common, leap) = self.year + whole.astype(np.int64), self.anniversaries()
        length = self.length(year)
        carry, offset = np.divmod(np.where(is_leap(year), leap, common) + share * length, length)
        return Moments(year + carry.astype(np.int64), offset, self.in_days)

    def age_at(self, later: "Moments") -> Array:
        """Return the completed years, and the share of the time between two anniversaries."""
        if not (self.in_days and later.in_days):
            return later.decimal - self.decimal
        whole = later.year - self.year
        whole = whole - later.precedes(self.after(whole))
        last, following = self.after(whole), self.after(whole + 1)
        days = last.length(last.year)
        since = (later.year - last.year) * days + later.offset - last.offset
        return whole + since / (days + following.offset - last.offset)


def is_leap(year: Array) -> Array:
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))


def read_moments(data: pd.DataFrame, name: str) -> Moments:
    require_columns(data, name)
    column = data[name].infer_objects()
    remedy = "A life still observed needs the end of observation as its exit."
    refuse_rows(data, column.isna().to_numpy(), f"Column {name!r} is missing", remedy)
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float)
        refuse_rows(
            data,
            ~(np.abs(values) < 1e4),
            f"Column {name!r} is not a decimal year",
            "Convert coded dates with pd.to_datetime.",
        )
        year = np.floor(values)
        return Moments(year.astype(np.int64), values - year, in_days=False)
    # Only ISO text is read: 03/04/1950 means two different days on two continents.
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    refuse_rows(
        data,
        dates.isna().to_numpy(),
        f"Column {name!r} is not a date such as 1950-04-23",
        "Convert it with pd.to_datetime(..., format=...), or numbers with pd.to_numeric.",
    )
    times = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    new_year = times.astype("datetime64[Y]")
    days = (times - new_year) / np.timedelta64(1, "D")
    return Moments(new_year.astype(np.int64) + 1970, days, in_days=True)


def read_spells(data: pd.DataFrame, birth: str | None, entry: str, exit: str) -> Array:
    """Return the ages at entry and exit, their decimal years, and the year of birth.

    `entry` and `exit` hold exact ages or, given `birth`, calendar times. Without it there are no
    years, which are NaN.
    """
    spells = np.full((5, len(data)), np.nan)
    born = None if birth is None else read_moments(data, birth)
    if born is not None:
        remedy = "Give a date, or a decimal year such as 1950.3."
        refuse_rows(data, born.year < _AGES_BELOW, f"Column {birth!r} is no time of birth", remedy)
        spells[4] = born.year
    for place, name in enumerate((entry, exit)):
        moments = read_moments(data, name)
        is_age = moments.year < _AGES_BELOW
        if born is None:
            remedy = 'Give ages in years; for dates or decimal years, pass birth="<column>" too.'
            refuse_rows(data, ~is_age, f"Column {name!r} is no age", remedy)
        else:
            odd = is_age != (is_age.mean() > 0.5)
            refuse_rows(
                data, odd, f"Column {name!r} mixes ages and years", "Give one or the other."
            )
        if born is None or is_age.all():
            ages = moments.year + moments.offset
            spells[2 + place] = np.nan if born is None else born.decimal + ages
        else:
            ages, spells[2 + place] = born.age_at(moments), moments.decimal
            # The difference of two decimal years must not fall a hair short of a birthday.
            ages = np.where(np.abs(ages - ages.round()) < 1e-9, ages.round(), ages)
        remedy = "Correct or leave out those rows."
        refuse_rows(data, ages < 0, f"{name!r} is before birth", remedy)
        refuse_rows(
            data, ages > LONGEST_LIFE, f"The age at {name!r} is over {LONGEST_LIFE}", remedy
        )
        spells[place] = ages
    return spells
