"""Wider age groups, and open ones."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import label, listing, require_choice, warn
from mortglm._typing import Array
from mortglm.schedules.ages import whole_if_possible
from mortglm.tables.long_frame import (
    MEASURES,
    By,
    descriptors,
    number_tables,
    numbers,
    refuse_rows,
    require_one_row_per_age,
    table_keys,
    widths_of,
)

COUNTS = ("deaths", "exposure", "population", "population_before")


def regroup_ages(
    data: pd.DataFrame,
    groups: float | str | Sequence[float] | None = None,
    *,
    open_age: float | None = None,
    by: By = None,
    age: str = "age",
    width: str = "width",
) -> pd.DataFrame:
    """Add deaths, person-years and populations up into wider age groups.

    Parameters
    ----------
    data : DataFrame
        A long frame with ``deaths``, ``exposure`` or ``population``. An absent row counts as
        zero; a missing value makes its group's sum missing.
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

    Returns
    -------
    DataFrame
        The ``by`` columns, the age, the width and the sums; ``rate`` too, if the data had it.

    Notes
    -----
    An interval of the data is never split, and other columns are dropped.
    """
    data = to_frame(data)
    keys = descriptors(data, table_keys(data, by, age=age))
    counts = [name for name in COUNTS if name in data and name not in keys]
    if not counts:
        raise ValueError(
            "The data have no column 'deaths', 'exposure' or 'population' to add up. Rates cannot "
            "be pooled without their exposures."
        )
    if by is None:
        require_one_row_per_age(data, keys, age)
        _warn_of_covariates(data.drop(columns=[*keys, age, width], errors="ignore"))
    ages = numbers(data, age, missing=False)
    ends = ages + widths_of(data, width)
    edges = _edges(groups, open_age, ages, ends)
    group = np.searchsorted(edges, ages, side="right") - 1
    refuse_rows(
        data,
        group < 0,
        f"The age is below the first group, {label(edges[0])},",
        "Select ages first.",
    )
    refuse_rows(
        data,
        ends > edges[group + 1] + 1e-9,
        "The age interval would have to be split between groups",
        "Start each group, and open_age, where an interval of the data starts.",
    )

    table, tables = number_tables(data, keys)
    cells, cell = np.unique(table * len(edges) + group, return_inverse=True)
    table, group = np.divmod(cells, len(edges))
    result = pd.DataFrame() if tables is None else tables[table].to_frame(index=False)
    result[age], result[width] = whole_if_possible(edges[group]), np.diff(edges)[group]
    values = {name: numbers(data, name) for name in counts}
    if "deaths" in values and "exposure" in values:
        unexposed = np.isnan(values["deaths"]) & (values["exposure"] == 0)
        values["deaths"] = np.where(unexposed, 0.0, values["deaths"])
    for name in counts:
        result[name] = np.bincount(cell, values[name])
    if {"rate", "deaths", "exposure"} <= set(data.columns):
        result["rate"] = result["deaths"] / result["exposure"].where(result["exposure"] > 0)
    return result


def _warn_of_covariates(others: pd.DataFrame) -> None:
    """A covariate coded in numbers cannot be told from a measurement, and would vanish unseen."""
    known = {*MEASURES, *COUNTS, "year", "cohort"}
    unknown = [
        n for n in others.select_dtypes("number") if n not in known and others[n].nunique() > 1
    ]
    if unknown:
        warn(
            f"Rows are added up regardless of {listing(unknown)}. Name the columns to keep in by=."
        )


def _edges(
    groups: float | str | Sequence[float] | None, open_age: float | None, ages: Array, ends: Array
) -> Array:
    """The start of every group, and the end of the last."""
    first, last = ages.min(), ages.max()
    if groups is None:
        # Every age that no interval spans, so that gaps stay gaps.
        spans = np.unique(np.column_stack([ages, ends]), axis=0)
        starts = np.unique(spans)
        starts = starts[~((spans[:, :1] < starts) & (starts < spans[:, 1:] - 1e-9)).any(axis=0)]
    elif isinstance(groups, str):
        require_choice("groups", groups, ["abridged"])
        starts = np.append([0.0, 1.0], np.arange(5, last + 1, 5))
    elif isinstance(groups, int | float | np.number):
        if not 0.01 <= groups < np.inf:
            raise ValueError(f"groups must be a positive width in years, not {groups}.")
        starts = groups * np.arange(first // groups, last // groups + 1)
    else:
        starts = np.asarray(groups, dtype=float)
        if starts.ndim != 1 or not len(starts) or not (np.diff(starts, prepend=-1) > 0).all():
            raise ValueError(f"groups must list ages in rising order, not {groups!r}.")
    starts = starts[starts <= max(last, starts[0])]
    if starts[0] < first:
        starts = np.append(first, starts[starts > first])
    if open_age is None:
        return np.append(starts, ends.max())
    if not first <= open_age <= last:
        raise ValueError(
            f"open_age must be within the data's ages, {label(first)} to {label(last)}, not "
            f"{label(open_age)}. To extend a table, use close_rates."
        )
    return np.append(starts[starts < open_age], [open_age, np.inf])
