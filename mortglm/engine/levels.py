"""Numbering the distinct values of a column."""

import numpy as np

from mortglm._typing import Array


def distinct(values: Array) -> tuple[Array, Array]:
    """Return what ``np.unique(values, return_inverse=True)`` does, counting whole numbers."""
    if len(values) and -np.inf < (low := values.min()) > values.max() - 4 * len(values):
        steps = (values - low).astype(np.intp)
        if (steps + low == values).all():
            present = np.bincount(steps) > 0
            return np.flatnonzero(present) + low, (present.cumsum() - 1).take(steps)
    return np.unique(values, return_inverse=True)
