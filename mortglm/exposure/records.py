"""Splitting individual records into deaths and person-years by age, year and duration."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from mortglm._frames import to_pandas
from mortglm._messages import MAX_LIFESPAN, require_columns, require_count, warn
from mortglm._typing import Array
from mortglm.exposure.amounts import AMOUNT_COLUMNS
from mortglm.exposure.spells import Records, Window, WindowEnd, read_records, with_plain_times
from mortglm.exposure.triangles import Spells, tabulate_triangles
from mortglm.tables.long_frame import By, check_rows, factorize_tables, key_columns, to_floats

# The key, in the ``attrs`` of cells by duration, of the years since entry at which bands start.
DURATION_BANDS = "duration_bands"


def split_records(
    data: pd.DataFrame,
    *,
    by: By = None,
    birth: str | None = "birth",
    entry: str = "entry",
    exit: str = "exit",
    died: str = "died",
    start: WindowEnd = None,
    end: WindowEnd = None,
    duration: int | Sequence[float] | None = None,
    amounts: str | None = None,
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
        Columns of dates, or of decimal years such as 2019.5. A date stands for the start of its
        day, 365.25 days make a person-year, and 29 February recurs as 1 March. As in
        `from_records`, `entry` and `exit` may be exact ages; they then need no `birth`.
    died : str
        A column that is true, or 1, where the spell ends in death.
    start, end : date or float, optional
        The study window. Exposure and deaths outside it are left out, and a life with a blank exit
        is in force at `end`. For the years 2010 to 2019, pass "2010-01-01" and "2020-01-01".
    duration : int or list of float, optional
        Also cut at these years since `entry`, even an entry before `start`. A number n is a select
        period, and cuts at 1, 2, ..., n.
    amounts : str, optional
        A column of pensions or sums assured, by which to weight the deaths and exposure too.

    Returns
    -------
    DataFrame
        The covariates, ``year``, ``age``, ``width``, ``deaths`` and ``exposure``, for each cell
        that has any exposure or death. With `duration`, a column of that name, after the
        covariates, has the start of each band; the last band is open. Without births there is no
        ``year``. `amounts` adds ``deaths_amount`` and ``exposure_amount``, and for their variance
        ``deaths_amount_squared`` and ``exposure_amount_squared``, weighted by the squared amounts.

    Notes
    -----
    Dates as text must be ISO, such as "1950-04-23"; convert any other with ``pd.to_datetime``. Ages
    change on the real birthday. Total deaths are conserved exactly, and total time to rounding.
    Memory grows with the records and the result, and not with the years observed.
    """
    data = to_pandas(data)
    keys = key_columns(data, [] if by is None else by, age=entry)
    _check_keys(keys, has_duration=duration is not None, has_amounts=amounts is not None)
    if birth == "birth" and birth not in data:
        birth = None
    names = [name for name in (birth, entry, exit) if name is not None]
    times = with_plain_times(data, names)
    records = read_records(times, birth, entry, exit, Window(start, end), allows_any_origin=True)
    has_died = _read_deaths(data, died, exit, records)
    weights = None if amounts is None else _read_amounts(data, amounts, records)
    group, group_labels = factorize_tables(data, keys)

    cells = _tabulate_bands(records, group, has_died, weights, _band_starts(duration))
    n_unexposed = cells.loc[cells["exposure"] == 0, "deaths"].sum()
    if n_unexposed > 0:
        warn(
            f"{n_unexposed} death(s) at the very moment of entry fall in cells without exposure. "
            "Move their exit half a day later, or drop them."
        )

    cells.insert(cells.columns.get_loc("age") + 1, "width", 1.0)
    if duration is None:
        del cells["duration"]
    if birth is None:
        del cells["year"]
    group_of_cell = cells.pop("group").to_numpy()
    if group_labels is not None:
        cells = group_labels[group_of_cell].to_frame(index=False).join(cells)
    if duration is not None:
        cells.attrs[DURATION_BANDS] = [float(start) for start in _band_starts(duration)]
    return cells


def _check_keys(keys: list[str], *, has_duration: bool, has_amounts: bool) -> None:
    """Raise an error if a covariate has the name of a column of the result."""
    result_columns = {"year", "age", "width", "deaths", "exposure"}
    if has_duration:
        result_columns.add("duration")
    if has_amounts:
        result_columns.update(AMOUNT_COLUMNS)
    clashes = sorted(result_columns.intersection(keys))
    if clashes:
        raise ValueError(f"by names {clashes}, which the result has too. Rename the column.")


def _read_deaths(data: pd.DataFrame, died: str, exit: str, records: Records) -> Array:
    """Return a column of true, false, 1 or 0 as booleans. A survivor's may be blank."""
    require_columns(data, died)
    values = to_floats(data[died])
    is_blank = data[died].isna().to_numpy()
    if is_blank.any():
        values = np.where(is_blank & records.within().is_censored, 0, values)
    check_rows(
        data,
        (values != 0) & (values != 1),
        f"Column {died!r} is not true, false, 1 or 0",
        "Recode it so that a death is true.",
    )
    check_rows(
        data,
        (values == 1) & records.is_in_force,
        f"Column {exit!r} is missing for a death",
        "A blank exit means in force: fill in the time of death, or leave the rows out.",
    )
    return values == 1


def _read_amounts(data: pd.DataFrame, name: str, records: Records) -> Array:
    """Return the amounts, which only the lives within the study window need."""
    if not isinstance(name, str):
        raise TypeError("amounts takes the name of a column.")
    require_columns(data, name)
    amounts = to_floats(data[name])
    is_invalid = ~np.isfinite(amounts) | (amounts < 0)
    if is_invalid.any():
        is_invalid &= records.within().is_kept
    problem = f"Column {name!r} is missing, negative or infinite"
    check_rows(data, is_invalid, problem, "Correct or leave out those rows.")
    return amounts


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
    records: Records, group: Array, has_died: Array, amounts: Array | None, band_starts: list[float]
) -> pd.DataFrame:
    """Return deaths and exposure within the window, by group, duration, year and age."""
    bands = []
    for band_start, band_end in zip(band_starts, [*band_starts[1:], None], strict=True):
        starts = [] if band_start == 0 else [records.entered.add_years(band_start)]
        ends = [] if band_end is None else [records.entered.add_years(band_end)]
        observed = records.within(starts, ends)
        rows = np.flatnonzero(observed.is_kept)
        if len(rows) == 0:
            continue
        spells = Spells(
            group=group[rows],
            born=records.born.take(rows),
            entered=observed.entered.take(rows),
            exited=observed.exited.take(rows),
            has_died=(has_died & ~observed.is_censored)[rows],
            amounts=None if amounts is None else amounts[rows],
        )
        bands.append(tabulate_triangles(spells).assign(duration=band_start))
    if not bands:
        raise ValueError("No life is observed between start and end.")
    return pd.concat(bands).groupby(["group", "duration", "year", "age"], as_index=False).sum()
