"""The digits to which the numbers of a finished table are printed.

A column's name says what it holds, and so how it is rounded.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mortglm._typing import Array

_PROBABILITIES = ("pvalue", "weight", "qaic_weight")
_DEGREES_OF_FREEDOM = ("df", "df_resid", "df_num", "df_denom", "n_params")
# These are read by their differences, so a small value needs no more decimals than a large one.
_CRITERIA = ("llf", "deviance", "statistic", "aic", "bic", "qaic")
_ESTIMATE_COLUMNS = ("estimate", "se", "lower", "upper")

_SMALLEST_PROBABILITY = 0.001
_DIGITS = 4  # significant, of a number whose error is unknown
_ERROR_DIGITS = 2  # significant, of a standard error
_MOST_DIGITS = 7  # significant, of an estimate, however small its error
_MOST_DECIMALS = 7  # a number that needs more is written with an exponent
_LARGEST_IN_FULL = 1e12
_MOST_SPARE_DECIMALS = 2  # that a row may get, so that its column lines up


def as_text_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with each value as the text that is printed, and blanks for NaN."""
    estimate_decimals = _estimate_decimals(frame)
    cells = np.empty(frame.shape, dtype=object)
    for position, (name, column) in enumerate(frame.items()):
        if pd.api.types.is_float_dtype(column):
            texts = _number_texts(_kind(name), _floats(column), estimate_decimals)
        else:
            texts = [f"{v:.6g}" if isinstance(v, float) else str(v) for v in column]
        cells[:, position] = np.where(column.isna(), "", texts)
    return pd.DataFrame(cells, index=frame.index, columns=frame.columns, dtype=object)


def _kind(name: Hashable) -> str:
    """Return the part of a column's name that says what it holds."""
    last_level = name[-1] if isinstance(name, tuple) else name
    return str(last_level).removeprefix("delta_")


def _floats(column: pd.Series) -> Array:
    return column.to_numpy(dtype=float, na_value=np.nan)


def _number_texts(kind: str, values: Array, estimate_decimals: Array) -> list[str]:
    is_whole = (values == np.round(values)) | np.isnan(values)
    if kind in _PROBABILITIES and not ((values < 0) | (values > 1)).any():
        return [_probability_text(value) for value in values]

    if kind in _ESTIMATE_COLUMNS:
        decimals = estimate_decimals
    elif kind in _DEGREES_OF_FREEDOM:
        decimals = np.where(np.isclose(values, np.round(values), rtol=0, atol=1e-6), 0, 2)
    elif kind in _CRITERIA:
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        needed = _decimals_for(largest, digits=2) if kind == "deviance" else 2
        decimals = np.full(len(values), np.fmax(needed, 2))
    elif is_whole.all():
        decimals = np.zeros(len(values))
    else:
        decimals = _aligned(_decimals_for(values, _DIGITS))
    return [_number_text(value, int(n)) for value, n in zip(values, decimals, strict=True)]


def _probability_text(value: float) -> str:
    return f"<{_SMALLEST_PROBABILITY}" if value < _SMALLEST_PROBABILITY else f"{value:.3f}"


def _number_text(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return str(value)
    if abs(value) >= _LARGEST_IN_FULL:
        return f"{value:.{_DIGITS - 1}e}"
    if decimals <= _MOST_DECIMALS:
        return f"{value:z.{decimals}f}"
    if value == 0:
        return "0"
    exponent = int(np.floor(np.log10(abs(value))))
    return f"{value:.{np.clip(decimals + exponent, 0, _MOST_DIGITS - 1)}e}"


def _estimate_decimals(frame: pd.DataFrame) -> Array:
    """Return each row's decimals for its estimate, standard error and limits, which share them."""
    columns = dict.fromkeys(_ESTIMATE_COLUMNS, np.full(len(frame), np.nan))
    for name, column in frame.items():
        if _kind(name) in columns and pd.api.types.is_float_dtype(column):
            columns[_kind(name)] = _floats(column)

    with np.errstate(invalid="ignore"):  # both limits may be infinite
        error_of_limits = (columns["upper"] - columns["lower"]) / 4
    error = np.where(np.isnan(columns["se"]), error_of_limits, columns["se"])
    for_error = _decimals_for(error, _ERROR_DIGITS)
    at_most = _decimals_for(columns["estimate"], _MOST_DIGITS)
    sizes = np.fmax.reduce(np.abs(list(columns.values())))
    size = np.where(np.isnan(columns["estimate"]), sizes, columns["estimate"])
    without_error = _decimals_for(size, _DIGITS)
    return _aligned(np.where(np.isnan(for_error), without_error, np.fmin(for_error, at_most)))


def _decimals_for(values: Array, digits: int) -> Array:
    """Return the decimals that show so many significant digits; NaN where any number would do."""
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan)
    return np.maximum(digits - 1 - np.floor(np.log10(sizes)), 0)


def _aligned(decimals: Array) -> Array:
    """Give all rows the same decimals, unless their needs differ widely, as rates by age do."""
    needed = decimals[~np.isnan(decimals)]
    if len(needed) == 0:
        return np.zeros(len(decimals))
    if np.ptp(needed) <= _MOST_SPARE_DECIMALS:
        return np.full(len(decimals), needed.max())
    return np.nan_to_num(decimals, nan=needed.min())
