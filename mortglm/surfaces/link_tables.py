"""Observed tables and their life expectancies, as Linear-Link takes them."""

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers
from mortglm.core.families import DeathFamily
from mortglm.tables.ages import whole_if_possible
from mortglm.tables.arithmetic import life_expectancy


def observed_tables(
    frame: pd.DataFrame, keys: list[str], age: str, deaths: DeathFamily
) -> pd.DataFrame:
    """Return rates as tables by ages, with NaN for missing cells. Repeated cells are pooled."""
    ages = whole_if_possible(as_numbers(frame[age]))
    cells = pd.Series(deaths.width).groupby([*(frame[key].to_numpy() for key in keys), ages])
    widths = cells.first()
    pooled = deaths.pooled(cells.ngroup().to_numpy(), widths.to_numpy())
    rates = pd.Series(pooled.rate(), widths.index)
    return rates.rename_axis([*keys, "age"]).replace(np.inf, np.nan).unstack("age")


def expectancies(tables: pd.DataFrame, widths: Array) -> pd.Series:
    """Return each table's life expectancy at its first age, with the last age open."""
    rates = tables.to_numpy(copy=True)
    rates[rates[:, -1] == 0, -1] = np.nan  # nobody would ever leave the open group
    if np.isnan(rates).any():
        rates = np.where(np.isnan(rates), _from_nearest_years(tables), rates)
    # Ages that a population never reaches count for little: its last known rate carries on.
    rates = pd.DataFrame(rates).ffill(axis=1).to_numpy()
    values = pd.Series(life_expectancy(rates, widths), tables.index, name="expectancy")
    if (undefined := ~np.isfinite(values)).any():
        raise ValueError(
            f"The life expectancy of {say.listing(tables.index[undefined])} cannot be computed, "
            "as its first or last age has no rate in any year. Give it in expectancy=."
        )
    return values


def _from_nearest_years(tables: pd.DataFrame) -> Array:
    """Interpolate each age's positive rates, log-linearly over the years of its population."""
    logs = np.log(tables.where(tables > 0)).to_numpy(copy=True)
    keys = tables.index.to_frame(index=False)
    *others, year = keys.columns
    years = keys[year].to_numpy(dtype=float)
    for rows in keys.groupby(others).indices.values() if others else [np.arange(len(keys))]:
        for age in np.flatnonzero(np.isnan(logs[rows]).any(axis=0)):
            if (known := rows[~np.isnan(logs[rows, age])]).size:
                logs[rows, age] = np.interp(years[rows], years[known], logs[known, age])
    return np.exp(logs)
