"""Conversion of polars, Arrow and nullable data to pandas with NumPy's types."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

FrameOrSeries = TypeVar("FrameOrSeries", pd.DataFrame, pd.Series)


def to_pandas(data: Any) -> Any:
    """Return a frame or a Series with NumPy's types, text or categories; anything else as it is.

    A column of polars or Arrow has no labels, so it becomes an array and is matched by position.
    Neither library is imported, and `data` is never changed.
    """
    if isinstance(data, pd.Series):
        return _with_plain_index(_plain_series(data))
    if isinstance(data, pd.DataFrame):
        return _with_plain_index(_with_plain_columns(data))

    library = type(data).__module__.partition(".")[0]
    match library, type(data).__name__:
        case "polars", "LazyFrame":
            return to_pandas(data.collect())
        case "polars", "DataFrame":
            return pd.DataFrame({column.name: _from_polars(column) for column in data})
        case "polars", "Series":
            return np.asarray(_from_polars(data))
        case "pyarrow", "Table" | "RecordBatch":
            return to_pandas(data.to_pandas(types_mapper=pd.ArrowDtype))
        case "pyarrow", name if name.endswith("Array"):
            return np.asarray(_plain_series(pd.Series(pd.arrays.ArrowExtensionArray(data))))
    return data


def to_frame(data: Any) -> Any:
    """Convert as `to_pandas` does, for a long frame that will be grouped by its columns.

    Pandas refuses to group by a name that both a column and the index have, so the index loses it.
    """
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame) and not set(data.index.names).isdisjoint(data.columns):
        return data.rename_axis([None if name in data else name for name in data.index.names])
    return data


def _with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert the columns. Return the very same frame if none needs a change."""
    converted = {}
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype):
            continue
        column = frame.iloc[:, position]
        plain_column = _plain_series(column)
        if plain_column is not column:
            converted[position] = plain_column
    if not converted:
        return frame

    frame = frame.copy(deep=False)
    for position, column in converted.items():
        frame.isetitem(position, column.array)
    return frame


def _plain_series(column: pd.Series) -> pd.Series:
    """Convert a column. Return the very same one if its type needs no change."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _plain_index(dtype.categories)
        return column if levels is dtype.categories else column.cat.rename_categories(levels)
    if isinstance(dtype, pd.ArrowDtype):
        values = _from_arrow(column)
    elif isinstance(dtype, np.dtype) or dtype.kind not in "iufb":  # no nullable number or boolean
        return column
    elif dtype.kind == "f":  # nullable floats may hold NaN beside NA, and `isna` may miss it
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif column.hasnans:  # NumPy has no missing integers or booleans
        return column
    else:
        values = np.asarray(column, dtype=getattr(dtype, "numpy_dtype", None))
    return pd.Series(values, column.index, name=column.name)


def _from_arrow(column: pd.Series) -> ArrayLike:
    """Return the values of a column that is backed by Arrow."""
    values = column.array.__arrow_array__()
    kind = column.dtype.kind
    if kind in "iub" and values.null_count:  # as floats, a factor's levels would get other names
        return column.astype("boolean" if kind == "b" else "Int64").array
    if str(values.type).startswith("decimal"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    plain = values.to_pandas(date_as_object=False)
    if isinstance(plain.dtype, pd.CategoricalDtype) and not plain.cat.ordered:
        # Arrow lists categories as they first occur, which must not decide a factor's first level.
        plain = plain.cat.reorder_categories(plain.cat.categories.sort_values())
    return plain.array


def _from_polars(column: Any) -> ArrayLike:
    """Return the values of a polars Series."""
    dtype = column.dtype
    type_name = dtype.base_type().__name__
    if dtype.is_nested():  # of no use to a model, but the frame may have it
        return pd.Series(column.to_list(), dtype=object).array
    if type_name == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list())
    if column.null_count() and (dtype.is_integer() or type_name == "Boolean"):
        return pd.array(column.to_list(), "boolean" if type_name == "Boolean" else "Int64")
    if type_name == "Decimal":
        return column.cast(float).to_numpy()
    return column.to_numpy()


def _with_plain_index(data: FrameOrSeries) -> FrameOrSeries:
    index = _plain_index(data.index)
    return data if index is data.index else data.set_axis(index)


def _plain_index(index: pd.Index) -> pd.Index:
    """Convert an index. Return the very same one if its type needs no change."""
    if isinstance(index.dtype, np.dtype):
        return index
    labels = pd.Series(index)
    plain_labels = _plain_series(labels)
    return index if plain_labels is labels else pd.Index(plain_labels, name=index.name)
