"""The observed tables of rates, and the life expectancies that Linear-Link is conditional on.

A table is the rates of one year, in one population.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import require_frame
from mortglm._typing import Array
from mortglm.samples.checks import check_observations
from mortglm.samples.reading import Request, read_sample
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import life_expectancy
from mortglm.surfaces.checks import age_widths, life_table_widths
from mortglm.tables.plausibility import seems_truncated


class Expectancies(NamedTuple):
    """The life expectancies that a fit is conditional on.

    Attributes
    ----------
    theta : float
        The age at which they are measured.
    table_keys : list of str
        The columns that identify a table. The year is the last.
    values : Series
        One life expectancy for each table, indexed by `table_keys`.
    truncation_warning : str or None
        What to tell the user, if the data stop at an age that many survive to.
    """

    theta: float
    table_keys: list[str]
    values: pd.Series
    truncation_warning: str | None

    @classmethod
    def of(cls, sample: Sample, theta: float) -> Self:
        widths_by_age = age_widths(sample)
        keys = _table_keys(sample)
        tables = observed_tables(sample, keys)
        if "expectancy" in sample.roles:
            values = _user_expectancies(sample, keys)
        else:
            values = table_expectancies(tables, life_table_widths(widths_by_age))
        warning = _truncation_warning(tables.median().to_numpy(), widths_by_age)
        return cls(theta, keys, values, warning)


def observed_tables(sample: Sample, keys: list[str]) -> pd.DataFrame:
    """Return rates as tables by ages, with NaN for missing cells. Repeated cells are pooled."""
    cell_keys = [sample.frame[key].to_numpy() for key in keys]
    cell_keys.append(integers_if_whole(sample.numbers("age")))
    widths_by_cell = pd.Series(sample.deaths.width).groupby(cell_keys)
    widths = widths_by_cell.first()
    pooled = sample.deaths.pooled(widths_by_cell.ngroup().to_numpy(), widths.to_numpy())
    rates = pd.Series(pooled.rate(), index=widths.index).rename_axis([*keys, "age"])
    return rates.replace(np.inf, np.nan).unstack("age")


def read_tables(
    data: pd.DataFrame, fitted_sample: Sample, theta: float
) -> tuple[pd.DataFrame, pd.Series]:
    """Check one population's data as the fit would; return its tables and each age's width."""
    roles = {role: fitted_sample.roles.get(role) for role in ("exposure", "offset", "age", "year")}
    roles["width"] = fitted_sample.roles.get("width", "width")
    source = replace(
        fitted_sample.source_with_data(require_frame(data)), formula=None, exog_names=[]
    )
    request = Request(roles, fitted_sample.family_name, open_groups=True, missing="drop")
    sample = read_sample(source, request)
    sample = check_observations(sample.leave_out(sample.numbers("age") < theta, "below theta"))

    year_column = sample.roles["year"]
    is_repeated = sample.frame.duplicated([sample.roles["age"], year_column]).to_numpy()
    sample.check_rows(is_repeated, "age", "repeats within a year", "Pass one population.")
    if sample.numbers("age").min() > theta:
        raise ValueError(f"The data must start at age {msg.label(theta)}, as the fit does.")
    return observed_tables(sample, [year_column]), age_widths(sample)


def table_expectancies(tables: pd.DataFrame, widths: Array) -> pd.Series:
    """Return each table's life expectancy at its first age, with the last age open."""
    rates = tables.to_numpy(copy=True)
    rates[rates[:, -1] == 0, -1] = np.nan  # nobody would ever leave the open group
    if np.isnan(rates).any():
        rates = np.where(np.isnan(rates), _interpolate_over_years(tables), rates)
    # Ages that a population has in no year count for little: its last known rate carries on.
    rates = pd.DataFrame(rates).ffill(axis=1).to_numpy()

    values = pd.Series(life_expectancy(rates, widths), index=tables.index, name="expectancy")
    is_undefined = ~np.isfinite(values)
    if is_undefined.any():
        raise ValueError(
            f"The life expectancy of {msg.listing(tables.index[is_undefined])} cannot be computed, "
            "as its first or last age has no rate in any year. Give it in expectancy=."
        )
    return values


def _table_keys(sample: Sample) -> list[str]:
    """Return the columns that identify a table, with the year last."""
    keys = [sample.roles[role] for role in ("population", "year") if role in sample.roles]
    cell_keys = [*keys, sample.roles["age"]]
    if not sample.frame.duplicated(cell_keys).any():
        return keys
    # A covariate such as sex, which varies within a cell, makes tables of its own.
    # One that only changes with age does not.
    by_cell = sample.frame.reset_index(drop=True).groupby(cell_keys, observed=True)
    covariates = [name for name in sample.design().variables if by_cell[name].nunique().max() > 1]
    return covariates + keys


def _user_expectancies(sample: Sample, keys: list[str]) -> pd.Series:
    """Check the column ``expectancy=``, and return its value for each table."""
    values = sample.numbers("expectancy")
    is_valid = (values > 0) & (values < msg.MAX_LIFESPAN)
    sample.check_rows(
        ~is_valid, "expectancy", "is no life expectancy", "It must be a number of years."
    )
    by_table = pd.Series(values).groupby([sample.frame[key].to_numpy() for key in keys])
    sample.check_rows(
        ~np.isclose(values, by_table.transform("first")),
        "expectancy",
        "differs within a year",
        "Give every age the life expectancy at theta, and name several populations in population=.",
    )
    return by_table.first().rename_axis(keys).rename("expectancy")


def _truncation_warning(rates: Array, widths_by_age: pd.Series) -> str | None:
    ages = widths_by_age.index.to_numpy()
    widths = widths_by_age.to_numpy()
    if np.isinf(widths[-1]) or not seems_truncated(rates, ages, widths):
        return None
    return (
        f"The data stop at age {msg.label(ages[-1])}, which many reach. That age is taken as "
        "an open group at its own rate, which overstates life expectancy and distorts derived "
        "rates. Keep the older ages, or extend the rates with mg.close_rates. If that age does "
        "hold all older ones, give it a width of inf."
    )


def _interpolate_over_years(tables: pd.DataFrame) -> Array:
    """Interpolate each age's positive rates, log-linearly over the years of its population."""
    log_rates = np.log(tables.where(tables > 0)).to_numpy(copy=True)
    keys = tables.index.to_frame(index=False)
    *population_columns, year_column = keys.columns
    years = keys[year_column].to_numpy(dtype=float)
    if population_columns:
        rows_by_population = list(keys.groupby(population_columns).indices.values())
    else:
        rows_by_population = [np.arange(len(keys))]

    for rows in rows_by_population:
        incomplete_ages = np.flatnonzero(np.isnan(log_rates[rows]).any(axis=0))
        for age in incomplete_ages:
            observed_rows = rows[~np.isnan(log_rates[rows, age])]
            if observed_rows.size > 0:
                log_rates[rows, age] = np.interp(
                    years[rows], years[observed_rows], log_rates[observed_rows, age]
                )
    return np.exp(log_rates)
