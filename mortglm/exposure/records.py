"""Splitting individual records into deaths and person-years by age, year and duration."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from pandas.api.typing import NaTType

from mortglm._frames import to_pandas
from mortglm._messages import MAX_LIFESPAN, require_columns, require_count, warn
from mortglm._typing import Array
from mortglm.exposure.dates import ROUNDING, CalendarTimes, read_times, with_numeric_times
from mortglm.exposure.triangles import Spells, tabulate_triangles
from mortglm.tables.long_frame import By, check_rows, factorize_tables, key_columns, to_floats

# One end of the study window: a date, its ISO text, or a decimal year. NaT is an error, but type
# checkers think that ``pd.Timestamp(...)`` may return it.
WindowEnd: TypeAlias = datetime.date | NaTType | np.datetime64 | str | float | None

# The key, in the ``attrs`` of cells by duration, of the years since entry at which bands start.
DURATION_BANDS = "duration_bands"


def split_records(
    data: pd.DataFrame,
    *,
    by: By = None,
    birth: str = "birth",
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
    start: WindowEnd = None,
    end: WindowEnd = None,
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
    data = to_pandas(data)
    keys = key_columns(data, [] if by is None else by, age=birth)
    _check_keys(keys, has_duration=duration is not None)
    times = with_numeric_times(data, (birth, entry, exit))
    born = read_times(times, birth)
    entered = read_times(times, entry)
    exited = read_times(times, exit)
    has_died = _read_indicator(data, died)
    _check_times(data, (born, entered, exited), names=(birth, entry, exit))
    group, group_labels = factorize_tables(data, keys)
    spells = Spells(group, born, entered, exited, has_died)

    window_start = _read_window_end(start, "start", in_days=born.in_days)
    window_end = _read_window_end(end, "end", in_days=born.in_days)
    if (
        window_start is not None
        and window_end is not None
        and not window_start.precedes(window_end)
    ):
        raise ValueError(f"start must be before end, not {start} and {end}.")

    cells = _tabulate_bands(spells, _band_starts(duration), window_start, window_end)
    n_unexposed = cells.loc[cells["exposure"] == 0, "deaths"].sum()
    if n_unexposed > 0:
        warn(
            f"{n_unexposed} death(s) at the very moment of entry fall in cells without exposure. "
            "Move their exit half a day later, or drop them."
        )

    cells.insert(cells.columns.get_loc("age") + 1, "width", 1.0)
    if duration is None:
        del cells["duration"]
    group_of_cell = cells.pop("group").to_numpy()
    if group_labels is None:
        return cells
    return group_labels[group_of_cell].to_frame(index=False).join(cells)


def _check_keys(keys: list[str], *, has_duration: bool) -> None:
    """Raise an error if a covariate has the name of a column of the result."""
    result_columns = {"year", "age", "width", "deaths", "exposure"}
    if has_duration:
        result_columns.add("duration")
    clashes = sorted(result_columns.intersection(keys))
    if clashes:
        raise ValueError(f"by names {clashes}, which the result has too. Rename the column.")


def _read_indicator(data: pd.DataFrame, name: str) -> Array:
    """Return a column of true, false, 1 or 0 as booleans."""
    require_columns(data, name)
    values = to_floats(data[name])
    check_rows(
        data,
        (values != 0) & (values != 1),
        f"Column {name!r} is not true, false, 1 or 0",
        "Recode it so that a death is true.",
    )
    return values == 1


def _check_times(
    data: pd.DataFrame, times: Sequence[CalendarTimes], names: tuple[str, str, str]
) -> None:
    """Raise an error unless birth, entry and exit are of one kind, and come in that order."""
    born, entered, exited = times
    birth, entry, exit = names
    if not born.in_days == entered.in_days == exited.in_days:
        raise ValueError(
            f"{birth!r}, {entry!r} and {exit!r} must be all dates or all decimal years."
        )
    remedy = "All three must be calendar times, not ages or codes."
    check_rows(data, entered.precedes(born), f"{entry!r} is before {birth!r}", remedy)
    check_rows(data, exited.precedes(entered), f"{exit!r} is before {entry!r}", remedy)
    is_too_old = exited.year - born.year > MAX_LIFESPAN
    check_rows(data, is_too_old, f"The age at {exit!r} is over {MAX_LIFESPAN}", remedy)


def _read_window_end(value: WindowEnd, name: str, *, in_days: bool) -> CalendarTimes | None:
    """Read one end of the study window, which must be a date if the columns are `in_days`."""
    if value is None:
        return None
    time = read_times(with_numeric_times(to_pandas(pd.DataFrame({name: [value]})), [name]), name)
    if in_days and not time.in_days and time.offset == 0:  # a year stands for its first day
        return time._replace(in_days=True)
    if in_days != time.in_days:
        kind = 'a date, such as "2010-01-01"' if in_days else "a decimal year, such as 2010"
        raise ValueError(f"{name} must be {kind}, as the columns are.")
    return time


def _band_starts(duration: int | Sequence[float] | None) -> list[float]:
    """Return the years since entry at which each band of duration starts."""
    if duration is None:
        return [0]
    if np.ndim(duration) == 0:
        return list(range(require_count("duration", duration) + 1))
    cuts = cast(Sequence[float], duration)
    starts = [0] + [cut for cut in cuts if cut != 0]
    if not (np.diff(starts) > 0).all() or not starts[-1] < MAX_LIFESPAN:
        raise ValueError("duration must hold rising numbers of years, such as [1, 2, 5].")
    return starts


def _tabulate_bands(
    spells: Spells,
    band_starts: list[float],
    window_start: CalendarTimes | None,
    window_end: CalendarTimes | None,
) -> pd.DataFrame:
    """Return deaths and exposure within the window, by group, duration, year and age."""
    bands = []
    for band_start, band_end in zip(band_starts, [*band_starts[1:], None], strict=True):
        starts = [] if band_start == 0 else [spells.entered.add_years(band_start)]
        ends = [] if band_end is None else [spells.entered.add_years(band_end)]
        if window_start is not None:
            starts.append(window_start)
        if window_end is not None:
            ends.append(window_end)
        in_band = _truncate_and_censor(spells, starts, ends)
        if len(in_band.group) > 0:
            bands.append(tabulate_triangles(in_band).assign(duration=band_start))
    if not bands:
        raise ValueError("No life is observed between start and end.")
    return pd.concat(bands).groupby(["group", "duration", "year", "age"], as_index=False).sum()


def _truncate_and_censor(
    spells: Spells, starts: list[CalendarTimes], ends: list[CalendarTimes]
) -> Spells:
    """Return the parts of the spells that lie after all the `starts`, and up to all the `ends`."""
    entered = spells.entered
    exited = spells.exited
    has_died = spells.has_died
    is_kept = np.ones(len(has_died), dtype=bool)

    for start in starts:
        enters_later = spells.entered.decimal > start.decimal - ROUNDING
        exits_later = spells.exited.decimal > start.decimal + ROUNDING
        is_kept &= enters_later | exits_later
        entered = entered.where(entered.decimal > start.decimal - ROUNDING, start)
    for end in ends:
        is_kept &= entered.decimal < end.decimal - ROUNDING
        has_died = has_died & (spells.exited.decimal < end.decimal + ROUNDING)
        exited = exited.where(exited.decimal < end.decimal + ROUNDING, end)

    rows = np.flatnonzero(is_kept)
    return Spells(
        group=spells.group[rows],
        born=spells.born.take(rows),
        entered=entered.take(rows),
        exited=exited.take(rows),
        has_died=has_died[rows],
    )
