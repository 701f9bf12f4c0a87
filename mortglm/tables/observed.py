"""Observed death rates for a life table, with pooling where the oldest ages have too few data."""

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import read_numbers
from mortglm.tables.sampling import PoissonSampling

# The columns that can give a table's mortality in place of deaths and exposure, best first.
_MORTALITY_COLUMNS = ("rate", "mx", "qx", "lx")

# An age without exposure may be pooled if the exposure from that age on is at most this share of
# the table's, or at most this many person-years.
_TAIL_EXPOSURE_SHARE = 0.01
_TAIL_PERSON_YEARS = 10
# A missing rate may be filled in if at most this share of lives reach its age.
_TAIL_SURVIVORS = 0.05


def source_columns(data: pd.DataFrame) -> list[str]:
    """Return the names of the columns from which to take a frame's mortality.

    They are deaths and exposure, unless the frame lacks them or has rates that differ from them.
    """
    column = next((name for name in _MORTALITY_COLUMNS if name in data), None)
    has_counts = "deaths" in data and "exposure" in data
    if has_counts and (column not in ("rate", "mx") or _are_crude_rates(data, column)):
        return ["deaths", "exposure"]
    if column is None:
        remedy = ""
        if "deaths" in data and "population" in data:
            remedy = " If 'population' is the mean or mid-year one, rename it to 'exposure'."
        raise ValueError(
            "The data need the columns 'deaths' and 'exposure', or one of "
            f"{listing(_MORTALITY_COLUMNS)}. They have: {listing(data.columns, most=12)}.{remedy}"
        )
    return [column]


def crude_rates(deaths: Array, exposure: Array | float) -> Array:
    """Return deaths over exposure; NaN where nobody is exposed."""
    return deaths / np.where(exposure == 0, np.nan, exposure)


def observed_rates(deaths: Grid, exposure: Grid, *, is_open: bool) -> tuple[Grid, PoissonSampling]:
    """Return deaths over exposure, and their sampling distribution.

    In open tables, the oldest ages are pooled until they hold a death and leave no gap.
    """
    exposure.require_non_negative(
        "Exposures", "Select the ages that every table has, or pool them with regroup_ages."
    )
    is_unexposed = exposure.values == 0
    deaths = deaths.with_values(np.where(np.isnan(deaths.values) & is_unexposed, 0, deaths.values))
    deaths.require_non_negative("Deaths")

    remaining_exposure = _sum_from_each_age(exposure.values)
    person_years = remaining_exposure[:, 0]
    tail_limit = np.maximum(_TAIL_EXPOSURE_SHARE * person_years[:, None], _TAIL_PERSON_YEARS)
    can_be_pooled = (remaining_exposure <= tail_limit) & is_open
    exposure.check_cells(
        is_unexposed & ~can_be_pooled,
        "Nobody is exposed",
        "Use wider age groups: see regroup_ages.",
    )

    rates = deaths.with_values(crude_rates(deaths.values, exposure.values))
    if is_open:
        pooled_rates = crude_rates(_sum_from_each_age(deaths.values), remaining_exposure)
        rates, pooled_from = _with_constant_tail(rates, pooled_rates, "their pooled rate")
    else:
        pooled_from = np.full(len(rates.values), len(rates.ages) - 1)
    return rates, PoissonSampling(deaths.values, pooled_from, person_years, exposure.values)


def carry_last_rate_forward(rates: Grid, widths: Array) -> Grid:
    """Replace the missing and zero rates at the very end of each table by its last positive one."""
    interval_hazards = np.nan_to_num(rates.values[:, :-1]) * widths[:-1]
    survivors = np.exp(-np.cumsum(np.insert(interval_hazards, 0, 0.0, axis=1), axis=1))
    rates.check_cells(
        np.isnan(rates.values) & (survivors > _TAIL_SURVIVORS),
        "Rates are missing",
        "Select the ages and tables that have rates, or extend them with close_rates.",
    )
    filled, _ = _with_constant_tail(rates, rates.values, "the last positive rate")
    return filled


def _with_constant_tail(rates: Grid, tail_rates: Array, description: str) -> tuple[Grid, Array]:
    """Give the oldest ages of each table one rate; return the rates, and where that tail starts.

    `tail_rates` has, for each table and age, the rate of a tail that would start there. The tail
    starts at the last age where that is positive and no younger age lacks a rate.
    """
    positions = np.arange(len(rates.ages))
    is_missing = np.isnan(rates.values)
    n_missing_before = np.cumsum(is_missing, axis=1) - is_missing
    can_start = (tail_rates > 0) & (n_missing_before == 0)
    rates.check_cells(
        ~can_start.any(axis=1, keepdims=True) & (positions == 0),
        "There is no death, or nobody exposed, in the table that starts",
        "Pool it with other years or groups.",
    )

    start = np.where(can_start, positions, 0).max(axis=1, keepdims=True)
    starts_early = (positions == start) & (start < positions[-1])
    if starts_early.any():
        warn(
            f"The oldest ages have no deaths or nobody exposed, so they share {description} from "
            f"{rates.describe_cells(starts_early)}. close_rates gives a smooth tail instead."
        )
    tail_rate = np.take_along_axis(tail_rates, start, axis=1)
    return rates.with_values(np.where(positions >= start, tail_rate, rates.values)), start[:, 0]


def _sum_from_each_age(values: Array) -> Array:
    """Return, for each table and age, the sum over that age and all older ones."""
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _are_crude_rates(data: pd.DataFrame, column: str) -> bool:
    """Whether a column of rates is just deaths over exposure, and not smoothed or closed."""
    deaths = read_numbers(data, "deaths")
    exposure = read_numbers(data, "exposure")
    rates = read_numbers(data, column)
    # The tolerance is the rounding of published rates, deaths and exposures.
    tolerance = 1e-6 * exposure + 0.01 * (1 + rates)
    agrees = np.abs(rates * exposure - deaths) <= tolerance
    return bool(agrees[~np.isnan(rates)].all())
