"""Observed tables and their life expectancies, as Linear-Link takes them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.checks import check_observations
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible
from mortglm.schedules.schedule import life_expectancy
from mortglm.surfaces.checks import age_widths


def observed_tables(sample: Sample, keys: list[str]) -> pd.DataFrame:
    """Return rates as tables by ages, with NaN for missing cells. Repeated cells are pooled."""
    frame, deaths, ages = sample.frame, sample.deaths, whole_if_possible(sample.numbers("age"))
    cells = pd.Series(deaths.width).groupby([*(frame[key].to_numpy() for key in keys), ages])
    widths = cells.first()
    pooled = deaths.pooled(cells.ngroup().to_numpy(), widths.to_numpy())
    rates = pd.Series(pooled.rate(), widths.index)
    return rates.rename_axis([*keys, "age"]).replace(np.inf, np.nan).unstack("age")


def tables_of(data: pd.DataFrame, fitted: Sample, theta: float) -> tuple[pd.DataFrame, pd.Series]:
    """Check one population's data as the fit would; return its tables and their widths."""
    roles = {role: fitted.roles.get(role) for role in ("exposure", "offset", "age", "year")}
    roles["width"] = fitted.roles.get("width", "width")
    source = replace(fitted.source_of(data), formula=None, exog_names=[])
    rows = read_sample(source, Request(roles, fitted.family_name, open_groups=True, missing="drop"))
    rows = check_observations(rows.leave_out(rows.numbers("age") < theta, "below theta"))
    age, year = rows.roles["age"], rows.roles["year"]
    repeated = rows.frame.duplicated([age, year]).to_numpy()
    rows.refuse(repeated, "age", "repeats within a year", "Pass one population.")
    if rows.numbers("age").min() > theta:
        raise ValueError(f"The data must start at age {msg.label(theta)}, as the fit does.")
    return observed_tables(rows, [year]), age_widths(rows)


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
            f"The life expectancy of {msg.listing(tables.index[undefined])} cannot be computed, "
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
