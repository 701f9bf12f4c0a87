"""Numbering the distinct values of a column."""

import numpy as np

from mortglm._typing import Array


def distinct(values: Array) -> tuple[Array, Array]:
    """Return what ``np.unique(values, return_inverse=True)`` does, counting whole numbers."""
    low, high = (float(values.min()), float(values.max())) if len(values) else (np.nan, np.nan)
    if high - low < 4 * len(values):
        steps = (values - low).astype(np.intp)
        if (steps + low == values).all():
            present = np.bincount(steps) > 0
            levels = (np.flatnonzero(present) + low).astype(values.dtype)
            return levels, (present.cumsum() - 1).take(steps)
    return np.unique(values, return_inverse=True)
