"""Reading one column of the user's data: as numbers, and in the order of the rows."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import require_no_times, to_pandas
from mortglm._typing import Array

_HOLDS_TEXT = "but holds text in"


def is_text(column: pd.Series) -> bool:
    """Whether a column holds strings, perhaps among other values."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")
    return isinstance(column.dtype, pd.StringDtype) or column.dtype.kind in "US"


def has_numpy_numeric_dtype(column: pd.Series) -> bool:
    """Whether a column has a numeric or boolean dtype of NumPy, and not one of pandas."""
    dtype = column.dtype
    return isinstance(dtype, np.dtype) and dtype.kind in "iufb"


def as_numbers(column: pd.Series, hint: str = "") -> Array:
    """Return a column as floats, with NaN where it is missing.

    Text raises an error, whose message ends with `hint`.
    """
    if has_numpy_numeric_dtype(column):
        return np.asarray(column.values, dtype=float)
    require_no_times(column, f"Column {column.name!r}")
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind not in "iufb":
        if is_text(column):
            # Show the text that is no number. If all of it is like "12", show that.
            is_shown = pd.to_numeric(column, errors="coerce").isna() & column.notna()
            if not is_shown.any():
                is_shown = column.map(type).eq(str)
            text = column[is_shown]
            raise ValueError(
                f"Column {column.name!r} must be numeric, {_HOLDS_TEXT} "
                f"{msg.rows(text.index)}: {msg.listing(map(repr, text.unique()), 3)}. "
                f"Convert it to numbers.{hint}"
            )
        if column.dtype != object:
            raise ValueError(f"Column {column.name!r} must be numeric, not {column.dtype}.")
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {column.name!r} must be numeric: {error}.") from None


def without_rows(error: ValueError) -> str:
    """Return an error's message. That of a column of text ends before the rows that it names."""
    return str(error).partition(_HOLDS_TEXT)[0]


def unmasked(values: Any) -> Array:
    """Return an array, with NaN for whatever a masked array hides."""
    if np.ma.is_masked(values):
        return values.astype(float).filled(np.nan)
    return np.asarray(values)


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Return one value for each row of `index`, as an array of NumPy or of pandas.

    A Series is matched by its labels, an array by position, and a single value is repeated. `name`
    is what an error calls the `values`.
    """
    has_labels = isinstance(values, pd.DataFrame)  # a table of polars or Arrow has none
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0] if has_labels else values.to_numpy()

    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values.array
        if not values.index.is_unique:
            raise ValueError(
                f"{name} is a Series whose labels repeat and are not the data's, so its values "
                "cannot be matched to rows. Make it a column, or pass an array in the rows' order."
            )
        is_absent = ~index.isin(values.index)
        if is_absent.any():
            raise ValueError(
                f"{name} is a Series with no value for {msg.rows(index[is_absent])}. A Series is "
                "matched by its labels; pass an array to match by position."
            )
        return values.reindex(index).array

    array = values if isinstance(values, pd.Categorical) else unmasked(values)
    if array.ndim == 0:
        return np.full(len(index), values)
    if array.shape not in ((len(index),), (len(index), 1)):
        raise ValueError(f"{name} has shape {array.shape}, but the data have {len(index)} rows.")
    return array.ravel()
