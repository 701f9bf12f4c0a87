"""Long frames, with one row per table and age: reading their columns, and reshaping to grids."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._frames import require_no_times
from mortglm._messages import listing, require_columns, rows, warn
from mortglm._typing import Array
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.grid import Grid

# The argument ``by=``: the key columns, whose values identify a table.
By: TypeAlias = str | Sequence[str] | None

# Columns that measure something at an age, and so are never keys.
MEASURES = {"deaths", "exposure", "rate", "population", "width", "mx", "qx", "ax", "lx", "ex"}
# A forecast's flag on its future years. It is no key, as the year identifies those tables already.
_FORECAST_FLAG = "projected"


def key_columns(data: pd.DataFrame, by: By, *, age: str = "age") -> list[str]:
    """Return the columns that identify a table: by default sex, year or cohort, and any text."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    require_columns(data, age)
    if data.empty:
        raise ValueError("The data have no rows.")
    if by is not None:
        keys = [by] if isinstance(by, str) else list(by)
        require_columns(data, *keys)
        return keys

    usual_keys = {"sex"}
    time_columns = [name for name in ("year", "cohort") if name in data]
    if time_columns:
        # A frame with both is laid out by the one that crosses the ages, and so has fewer values.
        usual_keys.add(min(time_columns, key=lambda name: data[name].nunique()))
    return [name for name in data.columns if name in usual_keys or _is_text_key(data, name, age)]


def _is_text_key(data: pd.DataFrame, name: str, age: str) -> bool:
    """Whether a column is text or boolean, and does more than name the ages, as "1-4" does."""
    if name == age or name in MEASURES:
        return False
    require_columns(data, name)
    column = data[name]
    is_boolean = pd.api.types.is_bool_dtype(column)
    if is_boolean and name == _FORECAST_FLAG:
        return False
    if pd.api.types.is_numeric_dtype(column) and not is_boolean:
        return False
    if column.nunique() == 1:
        return True
    values_per_age = column.groupby(data[age].to_numpy()).nunique()
    return values_per_age.max() > 1


def with_period_widths(data: pd.DataFrame, keys: list[str]) -> list[str]:
    """Return the keys, and any columns such as ``year_width``, which results keep beside them."""
    period_widths = [f"{key}_width" for key in keys if f"{key}_width" in data]
    return keys + [name for name in period_widths if name not in keys]


def to_floats(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for whatever is not a number."""
    require_no_times(column, f"Column {column.name!r}")
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def read_numbers(data: pd.DataFrame, name: str, *, allow_missing: bool = True) -> Array:
    """Return a column of counts, rates or ages as floats. None may be negative or infinite."""
    require_columns(data, name)
    values = to_floats(data[name])
    is_missing = data[name].isna().to_numpy()
    remedy = "Correct or drop them."
    check_rows(data, np.isnan(values) & ~is_missing, f"Column {name!r} is not a number", remedy)
    is_out_of_range = (values < 0) | np.isinf(values)
    check_rows(data, is_out_of_range, f"Column {name!r} is negative or infinite", remedy)
    if not allow_missing:
        check_rows(data, is_missing, f"Column {name!r} is missing", remedy)
    return values


def has_widths(data: pd.DataFrame, width: str) -> bool:
    """Whether widths are to be read from the frame. Only the default column may be absent."""
    return width != "width" or width in data


def read_widths(data: pd.DataFrame, width: str = "width") -> Array:
    """Return the length of each row's age interval; 1 if the frame has no widths."""
    if not has_widths(data, width):
        return np.ones(len(data))
    require_columns(data, width)
    widths = to_floats(data[width])
    check_rows(data, ~(widths > 0), f"Column {width!r} is not positive", "An open group has inf.")
    return widths


def check_rows(data: pd.DataFrame, is_invalid: Array, problem: str, remedy: str) -> None:
    """Raise an error that names the invalid rows, if there are any."""
    if is_invalid.any():
        raise ValueError(f"{problem} in {rows(data.index[is_invalid])}. {remedy}")


def factorize_tables(data: pd.DataFrame, keys: list[str]) -> tuple[Array, pd.Index | None]:
    """Return the number of each row's table, in sorted order, and the tables' labels."""
    if not keys:
        return np.zeros(len(data), dtype=int), None
    for key in keys:
        is_missing = data[key].isna().to_numpy()
        check_rows(data, is_missing, f"Column {key!r} is missing", "Fill it, or give by=.")
    groups = data[keys].reset_index(drop=True).groupby(keys, observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def require_one_row_per_age(data: pd.DataFrame, keys: list[str], age: str) -> None:
    """Raise an error if the keys leave several tables mixed together."""
    check_rows(
        data,
        data.duplicated([*keys, age]).to_numpy(),
        f"An age comes twice within one table (by={keys})",
        "Name every column that tells the tables apart in by=. To add such rows up, call "
        "regroup_ages with by=, and with shared_exposure= if they are causes of death.",
    )


def to_grids(
    data: pd.DataFrame,
    columns: Sequence[str],
    keys: list[str],
    age: str,
    width: str,
    extra_columns: Sequence[Array] = (),
) -> tuple[list[Grid], Array]:
    """Return a grid for each column, with NaN where a row is absent, and the widths of the ages.

    Tables without a single value, such as years of war, are left out with a warning.
    `extra_columns` hold further values by row, which may be missing. Their grids come last.
    """
    table_codes, tables = factorize_tables(data, keys)
    row_ages = read_numbers(data, age, allow_missing=False)
    ages, age_codes = np.unique(row_ages, return_inverse=True)
    require_one_row_per_age(data, keys, age)
    widths = _common_widths(data, ages, age_codes, width)

    values_by_row = [read_numbers(data, name) for name in columns] + list(extra_columns)
    values = np.full((len(values_by_row), table_codes.max() + 1, len(ages)), np.nan)
    values[:, table_codes, age_codes] = values_by_row

    is_incomplete_cell = np.isnan(values[: len(columns)].sum(axis=0))
    is_empty = np.all(is_incomplete_cell, axis=1)
    if is_empty.all():
        raise ValueError(f"No row has a value for {' and '.join(columns)}.")
    if tables is not None and is_empty.any():
        warn(f"Left out {is_empty.sum()} table(s) without data: {listing(tables[is_empty])}.")
        values = values[:, ~is_empty]
        tables = tables[~is_empty]

    age_index = pd.Index(integers_if_whole(ages), name="age")
    return [Grid(column_values, age_index, tables) for column_values in values], widths


def _common_widths(data: pd.DataFrame, ages: Array, age_codes: Array, width: str) -> Array:
    """Return the width of each distinct age, which any widths in the frame must agree with."""
    steps = np.diff(ages)
    widths = np.append(steps, steps[-1] if len(steps) else 1.0)
    if not has_widths(data, width):
        return widths

    row_widths = read_widths(data, width)
    is_last_age = age_codes == len(ages) - 1
    widths[-1] = row_widths[is_last_age].max()
    check_rows(
        data,
        ~is_last_age & ~np.isclose(row_widths, widths[age_codes]),
        "The age interval does not end where the next one starts",
        "Add the missing ages, or give all tables the same age groups with regroup_ages.",
    )
    return widths


def to_long_frame(
    grid: Grid, columns: dict[str, Array], source: pd.DataFrame, age: str = "age"
) -> pd.DataFrame:
    """Return tables-by-ages `columns` as a long frame, with the key columns of `source`."""
    n_tables = len(grid.values)
    n_ages = len(grid.ages)
    frame = pd.DataFrame()
    if grid.tables is not None:
        keys = list(grid.tables.names)
        key_values = source[with_period_widths(source, keys)].drop_duplicates(keys)
        key_values = key_values.reset_index(drop=True)
        frame = grid.tables.to_frame(index=False).merge(key_values, on=keys, how="left")
        frame = frame.iloc[np.repeat(np.arange(n_tables), n_ages)].reset_index(drop=True)

    frame[age] = np.tile(integers_if_whole(grid.ages.to_numpy()), n_tables)
    for name, values in columns.items():
        frame[name] = np.broadcast_to(values, (n_tables, n_ages)).ravel()
    return frame
