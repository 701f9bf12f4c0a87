"""Observed rates for a life table, even where the oldest ages are too thin to carry one."""

import numpy as np
import pandas as pd

from mortglm._messages import listing, warn
from mortglm._typing import Array
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, numbers, table_keys, to_grids

# A gap belongs to the tail when no more than this share of the lives lies beyond it.
_THIN = 0.01
_FEW_PERSON_YEARS = 10


def frame_rates(data: pd.DataFrame, by: By, age: str, width: str, is_open: bool) -> Grid:
    """The rates of every table in a long frame."""
    keys = table_keys(data, by, age=age)
    columns = source_columns(data)
    grids, widths = to_grids(data, columns, keys, age, width)
    if len(grids) == 2:
        return observed_rates(grids[0], grids[1], is_open)
    return _bridged_rates(grids[0], widths) if is_open else grids[0]


def source_columns(data: pd.DataFrame) -> list[str]:
    """Deaths and exposure, unless the frame's rates say something else or are all it has."""
    rate = next((name for name in ("rate", "mx") if name in data), None)
    if (
        "deaths" in data
        and "exposure" in data
        and (rate is None or _rates_are_observed(data, rate))
    ):
        return ["deaths", "exposure"]
    if rate is None:
        raise ValueError(
            "The data need the columns 'deaths' and 'exposure', or a column 'rate' or 'mx'. "
            f"They have: {listing(data.columns, most=12)}."
        )
    return [rate]


def observed_rates(deaths: Grid, exposure: Grid, is_open: bool) -> Grid:
    """Deaths over exposure, with the oldest ages pooled until they hold a death and no gap."""
    exposure.require_non_negative("Exposures")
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
    rates = deaths.values / np.where(empty, np.nan, exposure.values)
    if not is_open:
        return deaths.holding(rates)
    pooled = deaths_on / np.where(exposure_on == 0, np.nan, exposure_on)
    return _level_off(deaths.holding(rates), pooled, "their pooled rate")


def _bridged_rates(rates: Grid, widths: Array) -> Grid:
    """Carry the last positive rate over the missing and zero rates at the very end."""
    hazard = np.nan_to_num(rates.values[:, :-1]) * widths[:-1]
    alive = np.exp(-np.cumsum(np.insert(hazard, 0, 0.0, axis=1), axis=1))
    rates.refuse(
        np.isnan(rates.values) & (alive > 5 * _THIN),
        "Rates are missing",
        "Select the ages and tables that have rates, or extend them with close_rates.",
    )
    return _level_off(rates, rates.values, "the last positive rate")


def _level_off(rates: Grid, levels: Array, what: str) -> Grid:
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
    return rates.holding(np.where(position >= start, level, rates.values))


def _from_each_age_on(values: Array) -> Array:
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _rates_are_observed(data: pd.DataFrame, rate: str) -> bool:
    """Tell rates that are just deaths over exposure from smoothed or closed ones."""
    deaths, exposure, rates = (numbers(data, name) for name in ("deaths", "exposure", rate))
    known = ~np.isnan(rates)
    # The tolerance is the rounding of published rates, deaths and exposures.
    slack = 1e-6 * exposure + 0.01 * (1 + rates)
    return bool((np.abs(rates * exposure - deaths) <= slack)[known].all())
