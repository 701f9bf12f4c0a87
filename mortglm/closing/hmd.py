"""Period life tables by the Methods Protocol of the Human Mortality Database, version 6."""

import numpy as np
import pandas as pd

from mortglm._messages import listing, require_columns, warn
from mortglm._typing import Array
from mortglm.closing.by_law import fit_curves
from mortglm.closing.errors import require_rates
from mortglm.exposure.regroup import regroup_ages
from mortglm.laws import KannistoLogit
from mortglm.schedules.ax_rules import MALE_SHARE
from mortglm.tables import build
from mortglm.tables.blocks import early_open_groups
from mortglm.tables.grid import Grid
from mortglm.tables.inputs import read_long_frame
from mortglm.tables.long_frame import (
    By,
    check_rows,
    require_one_row_per_age,
    to_floats,
    to_grids,
    to_long_frame,
)
from mortglm.tables.observed import crude_rates

# The protocol's constants.
_FIRST_FIT_AGE = 80
_ALWAYS_SMOOTHED_AGE = 95
_OPEN_AGE = 110
_FEW_DEATHS = 100
_RADIX = 100_000


def hmd_life_tables(data: pd.DataFrame, *, by: By = None) -> pd.DataFrame:
    """Period life tables as the Human Mortality Database makes them (Methods Protocol, v6).

    Kannisto's law is fitted by Poisson likelihood on ages 80 to 110+. Its rates replace the
    observed ones from the first age in 80-95 at which either sex has at most 100 deaths, or else
    from 95. The tables then follow from ``LifeTable``'s rule ``ax="hmd"``.

    Parameters
    ----------
    data : DataFrame
        ``sex`` ("female", "male" or "total"), ``age`` in single years, ``deaths`` and
        ``exposure``, as `read_hmd` gives them.
    by : str or list of str, optional
        The columns that tell tables apart: by default ``sex``, ``year`` and any column of text.
        Tables without any data are left out, with a warning.

    Returns
    -------
    DataFrame
        The ``by`` columns, ``age`` up to 110+, ``width`` and ``mx qx ax lx dx Lx Tx ex``.

    Notes
    -----
    An open group below 110 stays out of the fit. Where the fitted rates would fall with age, as
    they can in a tiny population, they are held level, with a warning.
    """
    data, keys = read_long_frame(data, by, "age", "width")
    if "deaths" not in data and not {"rate", "mx", "qx", "lx"}.isdisjoint(data.columns):
        raise ValueError(
            "The data have no column 'deaths', and the protocol smooths where deaths are few. From "
            "rates, use LifeTable.from_frame(close_rates(data), ax='hmd')."
        )
    require_columns(data, "sex", "deaths", "exposure")
    if "sex" not in keys:
        keys = ["sex", *keys]
    check_rows(
        data,
        ~data["sex"].astype(str).str.lower().isin(list(MALE_SHARE)).to_numpy(),
        "Column 'sex' is not 'female', 'male' or 'total'",
        "The protocol's a_0 depends on it.",
    )

    columns = ["deaths", "exposure"]
    if to_floats(data["age"]).max() > _OPEN_AGE:
        require_one_row_per_age(data, keys, "age")
        data = regroup_ages(data, open_age=_OPEN_AGE, by=keys)
    data = data[~early_open_groups(data, columns, keys, "age", "width")]
    grids, widths = to_grids(data, columns, keys, "age", "width")
    deaths_grid, exposure_grid = grids
    tables: pd.Index = deaths_grid.tables
    data_ages = deaths_grid.ages.to_numpy(dtype=float)
    _check_ages(data_ages, widths)

    # An open group that starts before 110 is not at its first age plus a half, so is not used.
    n_usable = int(np.count_nonzero(np.isfinite(widths) | (data_ages == _OPEN_AGE)))
    ages = np.arange(data_ages[0], _OPEN_AGE + 1)
    padding = [(0, 0), (0, len(ages) - n_usable)]
    deaths = np.pad(deaths_grid.values[:, :n_usable], padding, constant_values=np.nan)
    exposure = np.pad(exposure_grid.values[:, :n_usable], padding, constant_values=np.nan)

    observed = crude_rates(deaths, exposure)
    is_smoothed = ages >= _first_smoothed_ages(tables, deaths, observed, ages)[:, None]
    require_rates(np.where(is_smoothed, 0.0, observed), ages, list(tables))
    rates = np.where(is_smoothed, _kannisto_rates(tables, deaths, exposure, ages), observed)

    grid = Grid(rates, pd.Index(ages), tables)
    schedule = build.from_rates(grid, ax="hmd", sex=None, last_width=np.inf).schedule
    return to_long_frame(grid, {"width": schedule.widths, **schedule.columns(_RADIX)}, data)


def _check_ages(ages: Array, widths: Array) -> None:
    has_single_ages = (widths[np.isfinite(widths)] == 1).all()
    if not (has_single_ages and ages[0] <= _FIRST_FIT_AGE <= ages[-1] - 3):
        raise ValueError(
            f"The protocol needs single ages from {_FIRST_FIT_AGE} or below to "
            f"{_FIRST_FIT_AGE + 3} or above. For other data use LifeTable.from_frame, after "
            "close_rates if need be."
        )


def _first_smoothed_ages(tables: pd.Index, deaths: Array, rates: Array, ages: Array) -> Array:
    """Return the age from which each table takes fitted rates, which is the same for both sexes."""
    needs_smoothing = (deaths <= _FEW_DEATHS) | np.isnan(rates) | (ages >= _ALWAYS_SMOOTHED_AGE)
    first_ages = pd.Series(ages[np.argmax(needs_smoothing & (ages >= _FIRST_FIT_AGE), axis=1)])

    # With the sex made constant, the tables that differ only in sex fall in one group.
    labels = tables.to_frame(index=False).assign(sex=0)
    populations = first_ages.groupby([labels[key] for key in labels], observed=True)
    has_one_sex = (populations.transform("size") == 1).to_numpy()
    if has_one_sex.any():
        warn(
            "The protocol starts smoothing where either sex has few deaths, but there is only one "
            f"sex for {listing(tables[has_one_sex], most=3)}. Those tables may differ "
            "from the published ones."
        )
    return populations.transform("min").to_numpy()


def _kannisto_rates(tables: pd.Index, deaths: Array, exposure: Array, ages: Array) -> Array:
    """Return Kannisto's rates at every age, under the protocol's bound that they do not fall."""
    in_fit = ages >= _FIRST_FIT_AGE
    deaths = deaths[:, in_fit]
    exposure = exposure[:, in_fit]
    rates, is_rising = fit_curves(
        KannistoLogit,
        deaths,
        exposure,
        mid_ages=ages[in_fit] + 0.5,
        new_ages=ages,
        fit_ages=(_FIRST_FIT_AGE, _OPEN_AGE),
        names=list(tables),
    )
    if not is_rising.all():
        warn(
            f"Rates from age {_FIRST_FIT_AGE} do not rise with age, and are held level, for "
            f"{listing(tables[~is_rising])}."
        )

    # With the slope at its bound of 0, the estimate is the pooled rate.
    is_usable = (exposure > 0) & ~np.isnan(deaths)
    pooled_rate = deaths.sum(axis=1, where=is_usable) / exposure.sum(axis=1, where=is_usable)
    return np.where(is_rising[:, None], rates, pooled_rate[:, None])
