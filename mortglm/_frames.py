"""Taking polars, Arrow and nullable data wherever pandas' plain types are taken."""

from typing import Any

import numpy as np
import pandas as pd


def to_pandas(data: Any) -> Any:
    """Return a frame or a Series with NumPy's types, text or categories; anything else as it is.

    A column of polars or Arrow has no labels, so it becomes an array and is matched by position.
    Neither library is imported, and `data` is never changed.
    """
    if isinstance(data, pd.Series):
        return _with_plain_index(_series(data))
    if isinstance(data, pd.DataFrame):
        odd = [place for place, dtype in enumerate(data.dtypes) if not isinstance(dtype, np.dtype)]
        columns = ((place, data.iloc[:, place]) for place in odd)
        if changed := {at: new for at, old in columns if (new := _series(old)) is not old}:
            data = data.copy(deep=False)
            for place, column in changed.items():
                data.isetitem(place, column.array)
        return _with_plain_index(data)
    match type(data).__module__.partition(".")[0], type(data).__name__:
        case "polars", "LazyFrame":
            return to_pandas(data.collect())
        case "polars", "DataFrame":
            return pd.DataFrame({column.name: _from_polars(column) for column in data})
        case "polars", "Series":
            return np.asarray(_from_polars(data))
        case "pyarrow", "Table" | "RecordBatch":
            return to_pandas(data.to_pandas(types_mapper=pd.ArrowDtype))
        case "pyarrow", name if name.endswith("Array"):
            return np.asarray(_series(pd.Series(pd.arrays.ArrowExtensionArray(data))))
    return data


def to_frame(data: Any) -> Any:
    """Convert as `to_pandas` does, for a long frame that will be grouped by its columns.

    Pandas refuses to group by a name that both a column and the index have, so the index loses it.
    """
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame) and not set(data.index.names).isdisjoint(data.columns):
        return data.rename_axis([None if name in data else name for name in data.index.names])
    return data


def _series(column: pd.Series) -> pd.Series:
    """Return the very same column if its type needs no change."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _index(dtype.categories)
        return column if levels is dtype.categories else column.cat.rename_categories(levels)
    if isinstance(dtype, pd.ArrowDtype):
        values = _from_arrow(column)
    elif isinstance(dtype, np.dtype) or dtype.kind not in "iufb":
        return column
    elif dtype.kind == "f":  # these may hold NaN beside NA, and `isna` may miss it
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif column.hasnans:
        return column
    else:
        values = np.asarray(column, dtype=getattr(dtype, "numpy_dtype", None))
    return pd.Series(values, column.index, name=column.name)


def _from_arrow(column: pd.Series) -> Any:
    values, kind = column.array.__arrow_array__(), column.dtype.kind
    if kind in "iub" and values.null_count:  # as floats, a factor's levels would get other names
        return column.astype("boolean" if kind == "b" else "Int64").array
    if str(values.type).startswith("decimal"):
        return column.to_numpy(dtype=float, na_value=np.nan)
    plain = values.to_pandas(date_as_object=False)
    if isinstance(plain.dtype, pd.CategoricalDtype) and not plain.cat.ordered:
        # A dictionary lists values as they came, which must not choose a factor's first level.
        plain = plain.cat.reorder_categories(plain.cat.categories.sort_values())
    return plain.array


def _from_polars(column: Any) -> Any:
    dtype, name = column.dtype, column.dtype.base_type().__name__
    if dtype.is_nested():  # of no use to a model, but the frame may have it
        return pd.Series(column.to_list(), dtype=object).array
    if name == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list())
    if column.null_count() and (dtype.is_integer() or name == "Boolean"):
        return pd.array(column.to_list(), "boolean" if name == "Boolean" else "Int64")
    return (column.cast(float) if name == "Decimal" else column).to_numpy()


def _with_plain_index(data: Any) -> Any:
    index = _index(data.index)
    return data if index is data.index else data.set_axis(index)


def _index(index: pd.Index) -> pd.Index:
    if isinstance(index.dtype, np.dtype):
        return index
    labels = pd.Series(index)
    return index if (plain := _series(labels)) is labels else pd.Index(plain, name=index.name)
