"""Conversion of a user's frame to pandas, with numbers in NumPy's 64-bit types.

Text and categories stay as they are, since they may be labels such as "01". The code that needs
numbers from such a column converts it, or raises an error that names it.
"""

import datetime
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_columns
from mortglm._typing import Array

FrameOrSeries = TypeVar("FrameOrSeries", pd.DataFrame, pd.Series)

_PLAIN_DTYPES = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool))
# Functions look for these columns without being told to.
_OPTIONAL_COLUMNS = ("sex", "year", "cohort", "age", "width")
_LARGEST_EXACT_INTEGER = 2**53  # of a float; larger numbers are identifiers, and must stay distinct
# A multiple of this prints the same in single and in double precision, as 2019.25 does.
_EXACT_FRACTION = 1 / 16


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
            return to_pandas(pd.DataFrame({column.name: _from_polars(column) for column in data}))
        case "polars", "Series":
            return np.asarray(_plain_series(pd.Series(_from_polars(data))))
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
    if not isinstance(data, pd.DataFrame):
        return data
    if not data.columns.is_unique:
        require_columns(data, *(name for name in _OPTIONAL_COLUMNS if name in data))
    if not set(data.index.names).isdisjoint(data.columns):
        return data.rename_axis([None if name in data else name for name in data.index.names])
    return data


def require_frame(data: object, name: str = "data") -> pd.DataFrame:
    """Convert as `to_frame` does, and raise an error if the argument `name` is no frame."""
    frame = to_frame(data)
    require_frame_type(frame, name)
    return frame


def require_frame_type(data: object, name: str = "data") -> None:
    """Raise an error unless the argument `name`, which has been converted, is a DataFrame."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"{name} must be a DataFrame, not {type(data).__name__}.")


def with_numbers(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Convert those of these columns that hold numbers, and nothing else, as text or categories."""
    converted = {}
    for name in names:
        if name not in frame:
            continue
        require_no_times(frame[name], f"Column {name!r}")
        if frame[name].dtype.kind == "O":
            with suppress(TypeError, ValueError):  # the code that reads the column names its rows
                converted[name] = pd.to_numeric(frame[name].astype(object))
    return frame.assign(**converted) if converted else frame


def require_no_times(values: pd.Series | pd.DataFrame | Array, subject: str) -> None:
    """Raise an error for durations or dates, which NumPy would convert to counts of their unit."""
    dtypes = values.dtypes if isinstance(values, pd.DataFrame) else [values.dtype]
    for dtype in dtypes:
        kind = dtype.categories.dtype.kind if isinstance(dtype, pd.CategoricalDtype) else dtype.kind
        if kind == "m":
            raise ValueError(
                f"{subject} must be numeric, not {dtype}. For years, divide the durations by "
                "pd.Timedelta(days=365.25)."
            )
        if kind == "M":
            raise ValueError(
                f"{subject} must be numeric, not {dtype}. For the year of a date, use .dt.year."
            )


def _with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert the columns. Return the very same frame if none needs a change."""
    converted = {}
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype in _PLAIN_DTYPES:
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
    column = _without_extension_type(column)
    if column.dtype == object:
        column = _from_objects(column)
    return _widened(column)


def _widened(column: pd.Series) -> pd.Series:
    """Give NumPy's numbers 64 bits, so that no sum, difference or power of them overflows."""
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) or dtype in _PLAIN_DTYPES or dtype.kind not in "iuf":
        return column
    if dtype.kind in "iu":
        is_too_large = dtype == np.uint64 and column.max() > np.iinfo(np.int64).max
        return column if is_too_large else column.astype(np.int64)

    wide = column.astype(np.float64)
    if dtype == np.float32:
        # As a label, 0.1 must not become 0.10000000149. Code that computes with it widens it.
        fractions, _ = np.modf(wide.to_numpy() / _EXACT_FRACTION)
        if (np.abs(fractions) > 0).any():
            return column
    return wide


def _from_objects(column: pd.Series) -> pd.Series:
    """Convert a column of Python objects if all are numbers, all booleans or all durations."""
    objects = column.to_numpy()
    if len(objects) == 0 or isinstance(objects[0], str | datetime.date):
        return column
    is_missing = pd.isna(objects)
    present = objects[~is_missing]
    types = set(map(type, present))

    def all_are(*classes: type) -> bool:
        return bool(types) and all(issubclass(each, classes) for each in types)

    if all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if all_are(bool, np.bool_):
        return column.astype("boolean" if is_missing.any() else bool)
    if not all_are(Real, Decimal):
        return column

    numbers = np.full(len(objects), np.nan)
    numbers[~is_missing] = present.astype(float)
    if (np.abs(numbers[np.isfinite(numbers)]) >= _LARGEST_EXACT_INTEGER).any():
        return column
    floats = pd.Series(numbers, column.index, name=column.name)
    is_integer = all_are(Integral) or (
        all_are(Decimal) and all(value.as_tuple().exponent == 0 for value in present)
    )
    if is_integer:  # as floats, a factor's levels would get other names
        return floats.astype("Int64" if is_missing.any() else np.int64)
    return floats


def _without_extension_type(column: pd.Series) -> pd.Series:
    """Convert a sparse, Arrow or nullable column. Return any other column as it is."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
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
        is_narrow = dtype.kind in "iu" and dtype.itemsize < 8
        return column.astype("Int64") if is_narrow else column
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
    if type_name in ("Int128", "UInt128"):  # NumPy has no such type
        return np.array(column.to_list(), dtype=object)
    if type_name == "Datetime" and dtype.time_zone is not None:
        in_utc = pd.DatetimeIndex(column.to_numpy(), tz="UTC")
        return in_utc.tz_convert(dtype.time_zone).array
    return column.to_numpy()


def _with_plain_index(data: FrameOrSeries) -> FrameOrSeries:
    index = _plain_index(data.index)
    return data if index is data.index else data.set_axis(index)


def _plain_index(index: pd.Index) -> pd.Index:
    """Convert an index. Return the very same one if its type needs no change."""
    if isinstance(index.dtype, np.dtype):
        return index
    labels = pd.Series(index)
    plain_labels = _without_extension_type(labels)
    return index if plain_labels is labels else pd.Index(plain_labels, name=index.name)
