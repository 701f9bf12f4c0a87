"""Pooling ages into wider groups, or into an open group."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._messages import label, listing, require_choice, warn
from mortglm._typing import Array
from mortglm.exposure.amounts import AMOUNT_COLUMNS, DEATHS_AMOUNT, DEATHS_SQUARED
from mortglm.exposure.shared_exposure import SharedExposure, repeated_exposures
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.grid import COUNTS, QUANTITIES
from mortglm.tables.inputs import TableData, read_long_frame
from mortglm.tables.long_frame import (
    MEASURES,
    By,
    check_rows,
    factorize_tables,
    read_numbers,
    read_widths,
    require_one_row_per_age,
    with_period_widths,
)
from mortglm.tables.observed import crude_rates

# The columns from which a life table is abridged.
_LIFE_TABLE_COUNTS = ("lx", "dx", "Lx", "Tx")
_SUMMED = (*COUNTS, *AMOUNT_COLUMNS)
_DEATHS = ("deaths", DEATHS_AMOUNT, DEATHS_SQUARED)
_MIN_WIDTH = 0.01


def regroup_ages(
    data: TableData,
    groups: float | str | Sequence[float] | None = None,
    *,
    open_age: float | None = None,
    by: By = None,
    age: str = "age",
    width: str = "width",
    shared_exposure: SharedExposure = None,
) -> pd.DataFrame:
    """Add deaths, person-years and populations up into wider age groups.

    Parameters
    ----------
    data : DataFrame or LifeTable
        A long frame with ``deaths``, ``exposure``, ``population`` or ``births``, or with the
        amounts of `split_records`. An absent row counts as zero;
        a missing value makes its group's sum missing. A `LifeTable`, or a frame
        with its ``lx``, ``dx``, ``Lx`` and ``Tx``, is abridged and keeps its life expectancies.
    groups : float, "abridged" or list of float, optional
        The groups' width; or 0, 1-4, 5-9, ...; or the ages at which they start, the last group
        taking all that remains. By default the ages stay as they are.
    open_age : float, optional
        Pool this age and all above it into an open group.
    by : str or list of str, optional
        The columns to keep apart; rows that differ only in others are added up. By default
        ``sex``, ``year`` (or ``cohort``) and any column of text.
    age, width : str
        The names of these columns.
    shared_exposure : str, list of str or bool, optional
        The columns, such as a cause of death, whose rows are deaths among the same people. Their
        exposure, population and births are counted once. True says so of all the rows of one age,
        sex, year and cohort that are added up, and False of none. By default they are the columns
        with the word "cause", "cod", "ucod", "icd" or "decrement" in their names.

    Returns
    -------
    DataFrame
        The ``by`` columns, the age, the width and the sums; ``rate`` too, if the data had it.
        A life table has its usual columns in place of the sums.

    Notes
    -----
    An interval of the data is never split, and other columns are dropped.

    Without `shared_exposure`, other rows that have equal exposures age by age are added up with a
    warning, unless they differ in sex, year or cohort, or the exposure is the same at all ages.
    """
    data, keys = read_long_frame(data, by, age, width, whole_tables=False)
    keys = with_period_widths(data, keys)
    count_columns = [name for name in _SUMMED if name in data and name not in keys]
    if not count_columns:
        _require_life_table(data, keys, age)
    if by is None:
        require_one_row_per_age(data, keys, age)
        _warn_of_covariates(data.drop(columns=[*keys, age, width], errors="ignore"))

    ages = read_numbers(data, age, allow_missing=False)
    ends = ages + read_widths(data, width)
    edges = _group_edges(groups, open_age, ages, ends)
    group_of_row = _assign_groups(data, ages, ends, edges)

    # A cell, which is a row of the result, is one age group of one table.
    table_of_row, tables = factorize_tables(data, keys)
    cells, cell_of_row = np.unique(table_of_row * len(edges) + group_of_row, return_inverse=True)
    table_of_cell, group_of_cell = np.divmod(cells, len(edges))

    result = pd.DataFrame() if tables is None else tables[table_of_cell].to_frame(index=False)
    result[age] = integers_if_whole(edges[group_of_cell])
    result[width] = np.diff(edges)[group_of_cell]
    if not count_columns:
        return result.assign(**_abridged_columns(data, cell_of_row, result[width].to_numpy()))

    counts_by_name = _read_counts(data, count_columns)
    people = [name for name in count_columns if name not in _DEATHS]
    if people and (by is not None or shared_exposure is not None):
        is_repeat = repeated_exposures(data, people[0], keys, age, shared_exposure)
        for name in people:
            counts_by_name[name] = np.where(is_repeat, 0.0, counts_by_name[name])
    for name, counts in counts_by_name.items():
        result[name] = np.bincount(cell_of_row, weights=counts)
    if {"rate", "deaths", "exposure"} <= set(data.columns):
        result["rate"] = result["deaths"] / result["exposure"].where(result["exposure"] > 0)
    return result


def _require_life_table(data: pd.DataFrame, keys: list[str], age: str) -> None:
    """Raise an error unless a frame without counts holds life tables, which the keys keep apart."""
    if not set(_LIFE_TABLE_COUNTS) <= set(data.columns):
        raise ValueError(
            "The data have no column 'deaths', 'exposure' or 'population' to add up; give a column "
            "of counts one of these names. Rates cannot be pooled without their exposures, but "
            "their life table can be abridged: pass LifeTable.from_frame(data)."
        )
    check_rows(
        data,
        data.duplicated([*keys, age]).to_numpy(),
        "Life tables cannot be added up, as they lack the sizes of their populations, but an age "
        "comes twice",
        "Name every column that tells the tables apart in by=.",
    )


def _abridged_columns(data: pd.DataFrame, cell_of_row: Array, widths: Array) -> dict[str, Array]:
    """Return the columns of a life table for cells of these widths; NaN where nobody is alive."""
    columns = pd.DataFrame({name: read_numbers(data, name) for name in _LIFE_TABLE_COUNTS})
    lx, total_years = columns[["lx", "Tx"]].groupby(cell_of_row).max().to_numpy().T
    dx = np.bincount(cell_of_row, columns["dx"])
    years_lived = np.bincount(cell_of_row, columns["Lx"])
    years_of_survivors = np.where(np.isinf(widths), 0, widths) * (lx - dx)
    return {
        "mx": crude_rates(dx, years_lived),
        "qx": np.minimum(crude_rates(dx, lx), 1),
        "ax": np.where(dx > 0, crude_rates(years_lived - years_of_survivors, dx), widths / 2),
        "lx": lx,
        "dx": dx,
        "Lx": years_lived,
        "Tx": total_years,
        "ex": crude_rates(total_years, lx),
    }


def _warn_of_covariates(other_columns: pd.DataFrame) -> None:
    """Warn of unknown numeric columns: a covariate coded in numbers would be pooled unseen."""
    usual_names = {*MEASURES, *QUANTITIES, *AMOUNT_COLUMNS, "year", "cohort"}
    unknown = [name for name in other_columns.select_dtypes("number") if name not in usual_names]
    varying = [name for name in unknown if other_columns[name].nunique() > 1]
    if varying:
        warn(
            f"Rows are added up regardless of {listing(varying)}. Name the columns to keep in by=."
        )


def _group_edges(
    groups: float | str | Sequence[float] | None, open_age: float | None, ages: Array, ends: Array
) -> Array:
    """Return the start of every group within the data's ages, and the end of the last."""
    first_age = ages.min()
    last_age = ages.max()
    starts = _requested_starts(groups, ages, ends)
    starts = starts[starts <= max(last_age, starts[0])]
    if starts[0] < first_age:
        starts = np.append(first_age, starts[starts > first_age])

    if open_age is None:
        return np.append(starts, ends.max())
    if not first_age <= open_age <= last_age:
        raise ValueError(
            f"open_age must be within the data's ages, {label(first_age)} to {label(last_age)}, "
            f"not {label(open_age)}. To extend a table, use close_rates."
        )
    return np.append(starts[starts < open_age], [open_age, np.inf])


def _requested_starts(
    groups: float | str | Sequence[float] | None, ages: Array, ends: Array
) -> Array:
    """Return the ages at which the argument `groups` starts a group."""
    if groups is None:
        # Every start or end that lies inside no interval, so that gaps stay gaps.
        intervals = np.unique(np.column_stack([ages, ends]), axis=0)
        edges = np.unique(intervals)
        is_inside = (intervals[:, :1] < edges) & (edges < intervals[:, 1:] - AGE_TOLERANCE)
        return edges[~is_inside.any(axis=0)]
    if isinstance(groups, str):
        require_choice("groups", groups, ["abridged"])
        return np.append([0.0, 1.0], np.arange(5, ages.max() + 1, 5))
    if isinstance(groups, int | float | np.number):
        if not _MIN_WIDTH <= groups < np.inf:
            raise ValueError(f"groups must be a positive width in years, not {groups}.")
        return groups * np.arange(ages.min() // groups, ages.max() // groups + 1)

    starts = np.asarray(groups, dtype=float)
    if starts.ndim != 1 or len(starts) == 0 or not (np.diff(starts, prepend=-1) > 0).all():
        raise ValueError(f"groups must list ages in rising order, not {groups!r}.")
    return starts


def _assign_groups(data: pd.DataFrame, ages: Array, ends: Array, edges: Array) -> Array:
    """Return the position of each row's group, which must hold the row's whole interval."""
    group = np.searchsorted(edges, ages, side="right") - 1
    check_rows(
        data,
        group < 0,
        f"The age is below the first group, {label(edges[0])},",
        "Select ages first.",
    )
    check_rows(
        data,
        ends > edges[group + 1] + AGE_TOLERANCE,
        "The age interval would have to be split between groups",
        "Start each group, and open_age, where an interval of the data starts.",
    )
    return group


def _read_counts(data: pd.DataFrame, names: list[str]) -> dict[str, Array]:
    """Return these columns. Deaths that are missing where nobody is exposed count as 0."""
    counts = {name: read_numbers(data, name) for name in names}
    if "deaths" in counts and "exposure" in counts:
        is_empty = np.isnan(counts["deaths"]) & (counts["exposure"] == 0)
        counts["deaths"] = np.where(is_empty, 0.0, counts["deaths"])
    return counts
