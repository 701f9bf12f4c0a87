"""Individual lives, split by age and calendar year."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import LONGEST_LIFE, require_columns, require_count, warn
from mortglm._typing import Array
from mortglm.exposure.dates import Moments, is_leap, read_moments
from mortglm.tables.long_frame import By, number_tables, refuse_rows, table_keys

_DAYS_IN_A_YEAR = 365.25
_ROUNDING = 1e-9


def split_records(
    data: pd.DataFrame,
    *,
    by: By = None,
    birth: str = "birth",
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
    start: Any = None,
    end: Any = None,
    duration: int | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Turn individual records into deaths and person-years by age and calendar year.

    Each life is cut at every birthday and every 1 January. A death that falls exactly on such a
    cut belongs to the cell that ends there, where the life was last exposed.

    Parameters
    ----------
    data : DataFrame
        One row per spell of observation.
    by : str or list of str, optional
        The covariates to keep apart. All others are pooled.
    birth, entry, exit : str
        Columns of dates, or all three of decimal years such as 2019.5; not ages. A date stands for
        the start of its day, 365.25 days make a person-year, and 29 February recurs as 1 March.
    died : str
        A column that is true, or 1, where the spell ends in death.
    start, end : date or float, optional
        The study window, as the columns give times. Exposure and deaths outside it are left out.
        For the years 2010 to 2019, pass "2010-01-01" and "2020-01-01".
    duration : int or list of float, optional
        Also cut at these years since `entry`, even an entry before `start`. A number n is a select
        period, and cuts at 1, 2, ..., n.

    Returns
    -------
    DataFrame
        The covariates, ``year``, ``age``, ``width``, ``deaths`` and ``exposure``, for each cell
        that has any exposure or death. With `duration`, a column of that name, after the
        covariates, has the start of each band; the last band is open.

    Notes
    -----
    Dates as text must be ISO, such as "1950-04-23"; convert any other with ``pd.to_datetime``. Ages
    change on the real birthday. Total deaths are conserved exactly, and total time to rounding.
    Memory grows with the records and the result, and not with the years observed.
    """
    data = to_frame(data)
    keys = table_keys(data, [] if by is None else by, age=birth)
    made = {"year", "age", "width", "deaths", "exposure", *["duration"] * (duration is not None)}
    if taken := made.intersection(keys):
        raise ValueError(f"by names {sorted(taken)}, which the result has too. Rename the column.")
    born, entered, left = (read_moments(data, name) for name in (birth, entry, exit))
    dead = _indicator(data, died)
    if not born.in_days == entered.in_days == left.in_days:
        raise ValueError(
            f"{birth!r}, {entry!r} and {exit!r} must be all dates or all decimal years."
        )
    for bad, fault in [
        (entered.precedes(born), f"{entry!r} is before {birth!r}"),
        (left.precedes(entered), f"{exit!r} is before {entry!r}"),
        (left.year - born.year > LONGEST_LIFE, f"The age at {exit!r} is over {LONGEST_LIFE}"),
    ]:
        refuse_rows(data, bad, fault, "All three must be calendar times, not ages or codes.")

    group, groups = number_tables(data, keys)
    window = [_edge(value, name, born.in_days) for name, value in (("start", start), ("end", end))]
    if None not in window and not window[0].precedes(window[1]):
        raise ValueError(f"start must be before end, not {start} and {end}.")
    marks, bands = _marks(duration), []
    for mark, following in zip(marks, [*marks[1:], None], strict=True):
        firsts = [entered.after(mark) if mark else None, window[0]]
        lasts = [following and entered.after(following), window[1]]
        rows, begun, ended, dying = _within(entered, left, dead, firsts, lasts)
        if len(rows):
            bands.append(
                _triangles(group[rows], born.take(rows), begun, ended, dying).assign(duration=mark)
            )
    if not bands:
        raise ValueError("No life is observed between start and end.")
    cells = pd.concat(bands).groupby(["group", "duration", "year", "age"], as_index=False).sum()
    if unexposed := cells.loc[cells["exposure"] == 0, "deaths"].sum():
        warn(
            f"{unexposed} death(s) at the very moment of entry fall in cells without exposure. "
            "Move their exit half a day later, or drop them."
        )
    cells.insert(4, "width", 1.0)
    if duration is None:
        del cells["duration"]
    group = cells.pop("group").to_numpy()
    return cells if groups is None else groups[group].to_frame(index=False).join(cells)


def _edge(value: Any, name: str, in_days: bool) -> Any:
    """Read one end of the study window."""
    if value is None:
        return None
    moment = read_moments(pd.DataFrame({name: [value]}), name)
    if in_days and not moment.in_days and moment.offset == 0:  # a year stands for its first day
        return moment._replace(in_days=True)
    if in_days != moment.in_days:
        kind = 'a date, such as "2010-01-01"' if in_days else "a decimal year, such as 2010"
        raise ValueError(f"{name} must be {kind}, as the columns are.")
    return moment


def _marks(duration: Any) -> list[Any]:
    """Return the start of each band of duration."""
    if np.ndim(duration) == 0:
        return [0] if duration is None else list(range(require_count("duration", duration) + 1))
    marks = [0, *(mark for mark in duration if mark != 0)]
    if not (np.diff(marks) > 0).all() or not marks[-1] < LONGEST_LIFE:
        raise ValueError("duration must hold rising numbers of years, such as [1, 2, 5].")
    return marks


def _within(
    entered: Moments, left: Moments, dead: Array, firsts: list[Any], lasts: list[Any]
) -> tuple[Array, Moments, Moments, Array]:
    """Cut the spells to what lies after each of `firsts` and up to each of `lasts`."""
    start, stop, kept = entered, left, np.ones(len(dead), dtype=bool)
    for first in filter(None, firsts):
        late = entered.decimal > first.decimal - _ROUNDING
        start = start.where(start.decimal > first.decimal - _ROUNDING, first)
        kept &= late | (left.decimal > first.decimal + _ROUNDING)
    for last in filter(None, lasts):
        dead = dead & (left.decimal < last.decimal + _ROUNDING)
        stop = stop.where(stop.decimal < last.decimal + _ROUNDING, last)
        kept &= start.decimal < last.decimal - _ROUNDING
    rows = np.flatnonzero(kept)
    return rows, start.take(rows), stop.take(rows), dead[rows]


def _triangles(
    group: Array, born: Moments, entered: Moments, left: Moments, dead: Array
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

    common, leap = born.anniversaries()
    before = np.where(is_leap(years), between(leap), between(common))
    before[between(common > 0) == 0] = 0  # the running sum leaves rounding dust
    after = between(np.ones(len(line))) * born.length(years) - before

    one_year = last == first
    first_stop = np.where(one_year, left.offset, born.length(entered.year))
    last_start = np.where(one_year, left.offset, 0.0)
    for slots, start, stop in [
        (first, entered.offset, first_stop),
        (last, last_start, left.offset),
    ]:
        cut = _cut(np.where(is_leap(years[slots]), leap, common), start, stop)
        before += total(slots, cut - start)
        after += total(slots, stop - cut)

    # Triangles are numbered 2 * slot before the birthday, and 2 * slot + 1 after it.
    past_birthday = left.offset - np.where(is_leap(left.year), leap, common)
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
