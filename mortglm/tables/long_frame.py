"""The long frame of one row per table and age: its groups, its checks and its grids."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortglm._messages import listing, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.schedules.ages import whole_if_possible
from mortglm.tables.grid import Grid

By = str | Sequence[str] | None

# Columns that measure something at an age, and so never tell one table from another.
MEASURES = {"deaths", "exposure", "rate", "population", "width", "mx", "qx", "ax", "lx", "ex"}
# A forecast's mark on its future years, which the year itself tells apart.
_FLAGS = {"projected"}


def table_keys(data: pd.DataFrame, by: By, *, age: str = "age") -> list[str]:
    """The columns that tell tables apart: by default sex, year or cohort, and those of text."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    require_columns(data, age)
    if data.empty:
        raise ValueError("The data have no rows.")
    if by is not None:
        keys = [by] if isinstance(by, str) else list(by)
        require_columns(data, *keys)
        return keys
    # A frame with both is laid out by the one that crosses the ages, and so has fewer values.
    times = [name for name in ("year", "cohort") if name in data]
    named = {"sex", *sorted(times, key=lambda name: data[name].nunique())[:1]}
    return [
        name
        for name in data.columns
        if name in named or (name != age and name not in MEASURES and _is_label(data, name, age))
    ]


def _is_label(data: pd.DataFrame, name: str, age: str) -> bool:
    """Text names a table, unless it only names the ages, as "1-4" does."""
    column = data[name]
    if name in _FLAGS and pd.api.types.is_bool_dtype(column):
        return False
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return False
    return column.nunique() == 1 or column.groupby(data[age].to_numpy()).nunique().max() > 1


def numbers(data: pd.DataFrame, name: str, *, missing: bool = True) -> Array:
    """A column of counts, rates or ages as floats. Negative and infinite ones are refused."""
    require_columns(data, name)
    column = pd.to_numeric(data[name], errors="coerce")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    absent = data[name].isna().to_numpy()
    for bad, fault in [
        (np.isnan(values) & ~absent, "is not a number"),
        ((values < 0) | np.isinf(values), "is negative or infinite"),
        (absent & (not missing), "is missing"),
    ]:
        refuse_rows(data, bad, f"Column {name!r} {fault}", "Correct or drop them.")
    return values


def widths_of(data: pd.DataFrame, width: str = "width", default: float = 1.0) -> Array:
    """The length of each row's age interval."""
    if width == "width" and width not in data:
        return np.full(len(data), default)
    require_columns(data, width)
    values = pd.to_numeric(data[width], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(data, ~(values > 0), f"Column {width!r} is not positive", "An open group has inf.")
    return values


def refuse_rows(data: pd.DataFrame, bad: Array, fault: str, remedy: str) -> None:
    """Raise an error that names the marked rows, if there are any."""
    if bad.any():
        raise ValueError(f"{fault} in {rows(data.index[bad])}. {remedy}")


def number_tables(data: pd.DataFrame, keys: list[str]) -> tuple[Array, pd.Index | None]:
    """Each row's table, numbered in sorted order, and the tables' labels."""
    if not keys:
        return np.zeros(len(data), dtype=int), None
    for key in keys:
        refuse_rows(
            data, data[key].isna().to_numpy(), f"Column {key!r} is missing", "Fill it, or give by=."
        )
    groups = data[keys].reset_index(drop=True).groupby(keys, observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def require_one_row_per_age(data: pd.DataFrame, keys: list[str], age: str) -> None:
    """Refuse a frame whose keys leave several tables mixed together."""
    refuse_rows(
        data,
        data.duplicated([*keys, age]).to_numpy(),
        f"An age comes twice within one table (by={keys})",
        "Name every column that tells the tables apart in by=. To add such rows up, call "
        "regroup_ages with by=.",
    )


def to_grids(
    data: pd.DataFrame,
    columns: Sequence[str],
    keys: list[str],
    age: str,
    width: str,
    also: Sequence[Array] = (),
) -> tuple[list[Grid], Array]:
    """Lay columns out as tables by ages, NaN where a row is absent, and give the ages' widths.

    Tables without a single value, such as years of war, are left out with a warning. `also` holds
    further values by row, which are laid out after the columns and may be missing.
    """
    table, tables = number_tables(data, keys)
    ages, position = np.unique(numbers(data, age, missing=False), return_inverse=True)
    require_one_row_per_age(data, keys, age)
    widths = _shared_widths(data, ages, position, width)
    values = np.full((len(columns) + len(also), table.max() + 1, len(ages)), np.nan)
    values[:, table, position] = [*(numbers(data, name) for name in columns), *also]
    empty = np.all(np.isnan(values[: len(columns)].sum(axis=0)), axis=1)
    if empty.all():
        raise ValueError(f"No row has a value for {' and '.join(columns)}.")
    if tables is not None and empty.any():
        warn(f"Left out {empty.sum()} table(s) without data: {listing(tables[empty])}.")
        values, tables = values[:, ~empty], tables[~empty]
    index = pd.Index(whole_if_possible(ages), name="age")
    return [Grid(layer, index, tables) for layer in values], widths


def _shared_widths(data: pd.DataFrame, ages: Array, position: Array, width: str) -> Array:
    steps = np.diff(ages)
    widths = np.append(steps, steps[-1] if len(steps) else 1.0)
    if width == "width" and width not in data:
        return widths
    given = widths_of(data, width)
    last = position == len(ages) - 1
    widths[-1] = given[last].max()
    refuse_rows(
        data,
        ~last & ~np.isclose(given, widths[position]),
        "The age interval does not end where the next one starts",
        "Add the missing ages, or give all tables the same age groups with regroup_ages.",
    )
    return widths


def descriptors(data: pd.DataFrame, keys: list[str]) -> list[str]:
    """The keys, and the length of their periods, which results carry along."""
    lengths = [f"{key}_width" for key in keys if f"{key}_width" in data]
    return [*keys, *(name for name in lengths if name not in keys)]


def to_long(
    grid: Grid, columns: dict[str, Array], source: pd.DataFrame, age: str = "age"
) -> pd.DataFrame:
    """The long frame of the tables that came from ``source``, with tables-by-ages columns."""
    shape = (len(grid.values), len(grid.ages))
    frame = pd.DataFrame()
    if grid.tables is not None:
        keys = list(grid.tables.names)
        described = source[descriptors(source, keys)].drop_duplicates(keys).reset_index(drop=True)
        frame = grid.tables.to_frame(index=False).merge(described, on=keys, how="left")
        frame = frame.iloc[np.repeat(np.arange(shape[0]), shape[1])].reset_index(drop=True)
    frame[age] = np.tile(whole_if_possible(grid.ages.to_numpy()), shape[0])
    for name, values in columns.items():
        frame[name] = np.broadcast_to(values, shape).ravel()
    return frame
