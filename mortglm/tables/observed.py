"""Observed rates for a life table, even where the oldest ages are too thin to carry one."""

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import numbers
from mortglm.tables.sampling import Counted

# A gap belongs to the tail when no more than this share of the lives lies beyond it.
_THIN = 0.01
_FEW_PERSON_YEARS = 10


def source_columns(data: pd.DataFrame, choices: tuple[str, ...]) -> list[str]:
    """Deaths and exposure, unless the frame's rates say something else or are all it has."""
    found = next((name for name in choices if name in data), None)
    counted = "deaths" in data and "exposure" in data
    if counted and (found not in ("rate", "mx") or _rates_are_observed(data, found)):
        return ["deaths", "exposure"]
    if found is None:
        raise ValueError(
            f"The data need the columns 'deaths' and 'exposure', or one of {listing(choices)}. "
            f"They have: {listing(data.columns, most=12)}."
        )
    return [found]


def crude_rates(deaths: Array, exposure: Array | float = 1.0) -> Array:
    """Deaths over exposure; NaN where nobody is exposed."""
    return deaths / np.where(exposure == 0, np.nan, exposure)


def observed_rates(deaths: Grid, exposure: Grid, is_open: bool) -> tuple[Grid, Counted]:
    """Deaths over exposure, with the oldest ages pooled until they hold a death and no gap."""
    exposure.require_non_negative(
        "Exposures", "Select the ages that every table has, or pool them with regroup_ages."
    )
    deaths = deaths.holding(
        np.where(np.isnan(deaths.values) & (exposure.values == 0), 0, deaths.values)
    )
    deaths.require_non_negative("Deaths")
    empty = exposure.values == 0
    deaths_on, exposure_on = _from_each_age_on(deaths.values), _from_each_age_on(exposure.values)
    thin = exposure_on <= np.maximum(_THIN * exposure_on[:, :1], _FEW_PERSON_YEARS)
    exposure.refuse(
        empty & ~(thin & is_open), "Nobody is exposed", "Use wider age groups: see regroup_ages."
    )
    rates = crude_rates(deaths.values, exposure.values)
    if not is_open:
        last = np.full(len(rates), len(deaths.ages) - 1)
        return deaths.holding(rates), Counted(deaths.values, last, exposure_on[:, 0])
    pooled = crude_rates(deaths_on, exposure_on)
    levelled, start = _level_off(deaths.holding(rates), pooled, "their pooled rate")
    return levelled, Counted(deaths.values, start, exposure_on[:, 0])


def bridged_rates(rates: Grid, widths: Array) -> Grid:
    """Carry the last positive rate over the missing and zero rates at the very end."""
    hazard = np.nan_to_num(rates.values[:, :-1]) * widths[:-1]
    alive = np.exp(-np.cumsum(np.insert(hazard, 0, 0.0, axis=1), axis=1))
    rates.refuse(
        np.isnan(rates.values) & (alive > 5 * _THIN),
        "Rates are missing",
        "Select the ages and tables that have rates, or extend them with close_rates.",
    )
    return _level_off(rates, rates.values, "the last positive rate")[0]


def _level_off(rates: Grid, levels: Array, what: str) -> tuple[Grid, Array]:
    """Start each open group at the last age that has a positive level and no gap before it."""
    position = np.arange(len(rates.ages))
    gaps = np.isnan(rates.values)
    possible = (levels > 0) & (np.cumsum(gaps, axis=1) - gaps == 0)
    rates.refuse(
        ~possible.any(axis=1, keepdims=True) & (position == 0),
        "There is no death, or nobody exposed, in the table that starts",
        "Pool it with other years or groups.",
    )
    start = np.where(possible, position, 0).max(axis=1, keepdims=True)
    moved = (position == start) & (start < position[-1])
    if moved.any():
        warn(
            "The oldest ages have no deaths or nobody exposed, so they share "
            f"{what} from {rates.where(moved)}. close_rates gives a smooth tail instead."
        )
    level = np.take_along_axis(levels, start, axis=1)
    return rates.holding(np.where(position >= start, level, rates.values)), start[:, 0]


def _from_each_age_on(values: Array) -> Array:
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _rates_are_observed(data: pd.DataFrame, rate: str) -> bool:
    """Tell rates that are just deaths over exposure from smoothed or closed ones."""
    deaths, exposure, rates = (numbers(data, name) for name in ("deaths", "exposure", rate))
    known = ~np.isnan(rates)
    # The tolerance is the rounding of published rates, deaths and exposures.
    slack = 1e-6 * exposure + 0.01 * (1 + rates)
    return bool((np.abs(rates * exposure - deaths) <= slack)[known].all())
