"""Period and cohort rates: the columns and diagonals of an age-by-year table."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import label, listing
from mortglm.tables.grid import Grid


def rates_along(rates: pd.DataFrame, year: Any, cohort: Any, age: float | None) -> Grid:
    """The rates of the given years, or those that the given cohorts meet, from ``age`` on."""
    if (year is None) == (cohort is None):
        raise ValueError("Give either year=, for a period table, or cohort=, a year of birth.")
    grid = Grid.read(rates, "rates")
    years = _years(grid)
    first = 0 if age is None else grid.ages.get_indexer([age])[0]
    if first < 0:
        raise ValueError(
            f"No age interval starts at {label(age)}. They start at {listing(grid.ages)}."
        )
    ages = grid.ages[first:]
    kind, chosen = ("year", year) if cohort is None else ("cohort", cohort)
    tables = pd.Index(np.atleast_1d(chosen), name=kind)
    if tables.empty or not pd.api.types.is_numeric_dtype(tables):
        raise ValueError(f"{kind} must be a number or a list of numbers, not {chosen!r}.")
    # A cohort meets the rates of the year in which it reaches the start of each interval.
    offsets = np.zeros(len(ages)) if cohort is None else ages.to_numpy()
    needed = tables.to_numpy()[:, None] + offsets
    columns = years.get_indexer(needed.ravel()).reshape(needed.shape)
    if (columns < 0).any():
        message = f"The rates, which run from {label(years.min())} to {label(years.max())}, lack "
        message += f"year {listing(np.unique(needed[columns < 0]))}."
        if cohort is not None:
            message += (
                f" Cohort {listing(tables)} needs {label(needed.min())} to {label(needed.max())}. "
                "Start at a later age=, forecast further, or leave out the oldest ages."
            )
        raise ValueError(message)
    values = grid.values[columns, np.arange(first, len(grid.ages))]
    return Grid(values, ages, tables if np.ndim(chosen) else None)


def _years(grid: Grid) -> pd.Index:
    if grid.tables is not None and grid.tables.nlevels == 1:
        years = pd.Index(pd.to_numeric(grid.tables, errors="coerce"))
        if years.is_unique and not years.hasnans:
            return years
    raise ValueError("rates must be a DataFrame with ages as its index and one column per year.")
