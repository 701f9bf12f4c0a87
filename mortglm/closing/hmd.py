"""Period life tables by the Methods Protocol of the Human Mortality Database, version 6."""

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import listing, require_columns, warn
from mortglm._typing import Array
from mortglm.closing.by_law import fit_curves
from mortglm.exposure.regroup import regroup_ages
from mortglm.laws import KannistoLogit
from mortglm.schedules.ax_rules import MALE_SHARE
from mortglm.tables import build
from mortglm.tables.closing_errors import require_rates
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, refuse_rows, table_keys, to_grids, to_long
from mortglm.tables.observed import crude_rates

_FIT_FROM, _LAST_OBSERVED, _OPEN_AGE = 80, 95, 110
_FEW_DEATHS = 100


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
    data = to_frame(data)
    keys = table_keys(data, by)
    require_columns(data, "sex", "deaths", "exposure")
    keys = keys if "sex" in keys else ["sex", *keys]
    refuse_rows(
        data,
        ~data["sex"].astype(str).str.lower().isin(list(MALE_SHARE)).to_numpy(),
        "Column 'sex' is not 'female', 'male' or 'total'",
        "The protocol's a_0 depends on it.",
    )
    (deaths, exposure), widths = to_grids(data, ["deaths", "exposure"], keys, "age", "width")
    tables: pd.Index = deaths.tables
    ages = deaths.ages.to_numpy(dtype=float)
    if (widths[np.isfinite(widths)] != 1).any() or not ages[0] <= _FIT_FROM <= ages[-1] - 3:
        raise ValueError(
            f"The protocol needs single ages from {_FIT_FROM} or below to {_FIT_FROM + 3} or "
            "above. For other data use LifeTable.from_frame, after close_rates if need be."
        )
    if ages[-1] > _OPEN_AGE:
        return hmd_life_tables(regroup_ages(data, open_age=_OPEN_AGE, by=keys), by=keys)

    # An open group that starts before 110 is not at its first age plus a half, so is not used.
    known = int(np.sum(np.isfinite(widths) | (ages == _OPEN_AGE)))
    new_ages = np.arange(ages[0], _OPEN_AGE + 1)
    observed = np.full((2, len(deaths.values), len(new_ages)), np.nan)
    observed[:, :, :known] = deaths.values[:, :known], exposure.values[:, :known]
    crude = crude_rates(*observed)
    replaced = new_ages >= _first_smoothed_ages(tables, observed[0], crude, new_ages)[:, None]
    require_rates(np.where(replaced, 0.0, crude), new_ages, list(tables))

    rates = np.where(replaced, _smooth(observed[0], observed[1], new_ages, tables), crude)
    grid = Grid(rates, pd.Index(new_ages), tables)
    schedule = build.from_rates(grid, "hmd", None, np.inf).schedule
    return to_long(grid, {"width": schedule.widths, **schedule.columns(100_000)}, data)


def _first_smoothed_ages(tables: pd.Index, deaths: Array, rates: Array, ages: Array) -> Array:
    """The age from which each table takes fitted rates: the same for both sexes."""
    few = (deaths <= _FEW_DEATHS) | np.isnan(rates) | (ages >= _LAST_OBSERVED)
    first = pd.Series(ages[np.argmax(few & (ages >= _FIT_FROM), axis=1)])
    others = tables.to_frame(index=False).assign(sex=0)
    pairs = first.groupby([others[key] for key in others], observed=True)
    if (alone := (pairs.transform("size") == 1).to_numpy()).any():
        warn(
            "The protocol starts smoothing where either sex has few deaths, but there is only one "
            f"sex for {listing(tables[alone], most=3)}. Those tables may differ "
            "from the published ones."
        )
    return pairs.transform("min").to_numpy()


def _smooth(deaths: Array, exposure: Array, ages: Array, tables: pd.Index) -> Array:
    """Kannisto's rates at every age, under the protocol's bound that they do not fall."""
    old, names = ages >= _FIT_FROM, list(tables)
    deaths, exposure = deaths[:, old], exposure[:, old]
    rates, rising = fit_curves(
        KannistoLogit,
        [deaths, exposure],
        ages[old] + 0.5,
        ages + 0.5,
        (_FIT_FROM, _OPEN_AGE),
        names,
    )
    if not rising.all():
        warn(
            f"Rates from age {_FIT_FROM} do not rise with age, and are held level, for "
            f"{listing(tables[~rising])}."
        )
    usable = (exposure > 0) & ~np.isnan(deaths)
    level = deaths.sum(axis=1, where=usable) / exposure.sum(axis=1, where=usable)
    return np.where(rising[:, None], rates, level[:, None])
