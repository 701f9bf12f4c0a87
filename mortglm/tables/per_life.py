"""Options that take one value for all the ages asked for, or one for each."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, rows
from mortglm._typing import Array


def for_each_age(name: str, values: Any, age: Any) -> Array:
    """Give an option's value for each age. Two Series are matched by their labels."""
    count = np.size(age)
    if isinstance(values, Real):
        return np.full(count, float(values))
    labelled = isinstance(values, pd.Series) and isinstance(age, pd.Series)
    if labelled and not values.index.equals(age.index):
        if values.index.has_duplicates:
            raise ValueError(f"{name} repeats labels, so cannot be matched to those of age.")
        if (absent := ~age.index.isin(values.index)).any():
            raise ValueError(f"{name} lacks {rows(age.index[absent])} of age.")
        values = values.reindex(age.index)
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, or one number for each age.") from None
    if numbers.ndim and numbers.shape != np.shape(age):
        raise ValueError(
            f"{name} has {numbers.size} value(s) for {count} age(s). Give one number, or a list "
            "of ages with one number for each."
        )
    numbers = np.broadcast_to(numbers, count)
    if (missing := np.isnan(numbers)).any():
        where = f" at age {listing(np.asarray(age)[missing])}" if np.ndim(age) else ""
        raise ValueError(f"{name} is missing{where}. Give a number; a term for life is np.inf.")
    return numbers


def distinct_cases(*columns: Array) -> tuple[Array, Array]:
    """Give the distinct rows of these columns, and each row's position among them."""
    position = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        if (column != column[:1]).any():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            position = pd.factorize(position * len(values) + codes)[0]
    first = np.unique(position, return_index=True)[1]
    return np.column_stack([column[first] for column in columns]), position
