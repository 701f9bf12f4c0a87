"""Individual lives, split by age and calendar year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import require_columns, warn
from mortglm._typing import Array
from mortglm.tables.long_frame import By, number_tables, refuse_rows, table_keys

_DAYS_IN_A_YEAR = 365.25
_FIRST_OF_MARCH = 59  # days since 1 January, in a common year
_LONGEST_LIFE = 150
_ROUNDING = 1e-9


class _Moments(NamedTuple):
    """Calendar years, and the time since each began: in days for dates, else in years."""

    year: Array
    offset: Array
    in_days: bool

    def length(self, year: Array) -> Array:
        return 365.0 + _is_leap(year) if self.in_days else np.ones(len(year))

    def precedes(self, other: "_Moments") -> Array:
        return (self.year < other.year) | (self.year == other.year) & (self.offset < other.offset)


def split_records(
    data: pd.DataFrame,
    *,
    by: By = None,
    birth: str = "birth",
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
) -> pd.DataFrame:
    """Turn individual records into deaths and person-years by age and calendar year.

    Each life is cut at every birthday and every 1 January. A death that falls exactly on such a
    cut belongs to the cell that ends there, where the life was last exposed.

    Parameters
    ----------
    data : DataFrame
        One row per spell of observation.
    by : str or list of str, optional
        The covariates to keep apart.
    birth, entry, exit : str
        Columns of dates, or all three of decimal years. A date stands for the start of its day,
        365.25 days make a person-year, and 29 February recurs as 1 March.
    died : str
        A column that is true, or 1, where the spell ends in death.

    Returns
    -------
    DataFrame
        The covariates, ``year``, ``age``, ``width``, ``deaths`` and ``exposure``, for each cell
        that has any exposure or death.
    """
    data = to_frame(data)
    keys = table_keys(data, [] if by is None else by, age=birth)
    if taken := {"year", "age", "width", "deaths", "exposure"}.intersection(keys):
        raise ValueError(f"by names {sorted(taken)}, which the result has too. Rename the column.")
    born, entered, left = (_moments(data, name) for name in (birth, entry, exit))
    dead = _indicator(data, died)
    if not born.in_days == entered.in_days == left.in_days:
        raise ValueError(
            f"{birth!r}, {entry!r} and {exit!r} must be all dates or all decimal years."
        )
    for bad, fault in [
        (entered.precedes(born), f"{entry!r} is before {birth!r}"),
        (left.precedes(entered), f"{exit!r} is before {entry!r}"),
        (left.year - born.year > _LONGEST_LIFE, f"The age at {exit!r} is over {_LONGEST_LIFE}"),
    ]:
        refuse_rows(data, bad, fault, "All three must be calendar times, not ages or codes.")

    group, groups = number_tables(data, keys)
    cells = _triangles(group, born, entered, left, dead)
    cells = cells.groupby(["group", "year", "age"], as_index=False).sum()
    if unexposed := cells.loc[cells["exposure"] == 0, "deaths"].sum():
        warn(
            f"{unexposed} death(s) at the very moment of entry fall in cells without exposure. "
            "Move their exit half a day later, or drop them."
        )
    cells.insert(3, "width", 1.0)
    group = cells.pop("group").to_numpy()
    return cells if groups is None else groups[group].to_frame(index=False).join(cells)


def _triangles(
    group: Array, born: _Moments, entered: _Moments, left: _Moments, dead: Array
) -> pd.DataFrame:
    """Deaths and exposure in the Lexis triangles before and after each year's birthday.

    Lives of one group and year of birth share a line of slots, one slot per calendar year. A life
    adds its first and last year to their slots, and the whole years between as a step up and a
    step down, which a running sum fills in. So no array has a place per life and year.
    """
    spells = pd.DataFrame(
        {"group": group, "born": born.year, "from": entered.year, "to": left.year}
    )
    grouped = spells.groupby(["group", "born"])
    line = grouped.ngroup().to_numpy()
    lines = grouped.agg({"from": "min", "to": "max"}).reset_index()
    lines["from"] -= 1  # a death at the stroke of New Year belongs to the year before
    lengths = (lines["to"] - lines["from"] + 1).to_numpy()
    shift = np.cumsum(lengths) - lengths - lines["from"].to_numpy()
    owner = np.repeat(np.arange(len(lines)), lengths)
    years = np.arange(len(owner)) - shift[owner]
    first, last = shift[line] + entered.year, shift[line] + left.year

    def total(slots: Array, weights: Array) -> Array:
        return np.bincount(slots, weights, minlength=len(years))

    def between(weights: Array) -> Array:
        weights = weights * (last > first)
        return np.cumsum(total(np.minimum(first + 1, last), weights) - total(last, weights))

    common, leap = _birthdays(born)
    before = np.where(_is_leap(years), between(leap), between(common))
    before[between(common > 0) == 0] = 0  # the running sum leaves rounding dust
    after = between(np.ones(len(line))) * born.length(years) - before

    one_year = last == first
    first_stop = np.where(one_year, left.offset, born.length(entered.year))
    last_start = np.where(one_year, left.offset, 0.0)
    for slots, start, stop in [
        (first, entered.offset, first_stop),
        (last, last_start, left.offset),
    ]:
        cut = _cut(np.where(_is_leap(years[slots]), leap, common), start, stop)
        before += total(slots, cut - start)
        after += total(slots, stop - cut)

    # Triangles are numbered 2 * slot before the birthday, and 2 * slot + 1 after it.
    past_birthday = left.offset - np.where(_is_leap(left.year), leap, common)
    instant = one_year & (left.offset == entered.offset)
    triangle = np.where(
        instant,
        2 * last + (past_birthday > -_ROUNDING),
        np.where(left.offset == 0, 2 * last - 1, 2 * last + (past_birthday > _ROUNDING)),
    )
    deaths = np.bincount(triangle[dead], minlength=2 * len(years))
    exposure = np.column_stack([before, after]).ravel() / (_DAYS_IN_A_YEAR if born.in_days else 1)
    used = np.flatnonzero((exposure > 0) | (deaths > 0))
    slot, is_after = np.divmod(used, 2)
    return pd.DataFrame(
        {
            "group": lines["group"].to_numpy()[owner[slot]],
            "year": years[slot],
            "age": years[slot] - lines["born"].to_numpy()[owner[slot]] - 1 + is_after,
            "deaths": deaths[used],
            "exposure": exposure[used],
        }
    )


def _cut(birthday: Array, start: Array, stop: Array) -> Array:
    """Where a birthday divides a part of a year; one within rounding of an end leaves no sliver."""
    return np.where(
        birthday >= stop - _ROUNDING, stop, np.where(birthday <= start + _ROUNDING, start, birthday)
    )


def _birthdays(born: _Moments) -> tuple[Array, Array]:
    """The time from 1 January to the birthday, in a common year and in a leap year."""
    if not born.in_days:
        return born.offset, born.offset
    leap_born = _is_leap(born.year)
    from_march = born.offset >= _FIRST_OF_MARCH + leap_born
    common = born.offset - (from_march & leap_born)
    return common, common + from_march


def _is_leap(year: Array) -> Array:
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))


def _moments(data: pd.DataFrame, name: str) -> _Moments:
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
        year, offset = np.divmod(values, 1)
        return _Moments(year.astype(np.int64), offset, in_days=False)
    # Only ISO text is read: 03/04/1950 means two different days on two continents.
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
    refuse_rows(
        data,
        dates.isna().to_numpy(),
        f"Column {name!r} is not a date such as 1950-04-23",
        "Convert it with pd.to_datetime(..., format=...).",
    )
    times = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    new_year = times.astype("datetime64[Y]")
    days = (times - new_year) / np.timedelta64(1, "D")
    return _Moments(new_year.astype(np.int64) + 1970, days, in_days=True)


def _indicator(data: pd.DataFrame, name: str) -> Array:
    require_columns(data, name)
    values = pd.to_numeric(data[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(
        data,
        (values != 0) & (values != 1),
        f"Column {name!r} is not true, false, 1 or 0",
        "Recode it so that a death is true.",
    )
    return values == 1
