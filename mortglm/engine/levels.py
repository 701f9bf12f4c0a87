"""The distinct values of a column, found without sorting where they are whole numbers."""

import numpy as np

from mortglm._typing import Array

# Counting needs an array as long as the range of the values. It is used while that range is less
# than this many times their number.
_MAX_RANGE_PER_VALUE = 4


def levels_and_codes(values: Array) -> tuple[Array, Array]:
    """Return ``np.unique(values, return_inverse=True)``: the levels, and each value's code."""
    if not len(values):
        return np.unique(values, return_inverse=True)
    least = float(values.min())
    if float(values.max()) - least < _MAX_RANGE_PER_VALUE * len(values):
        offsets = (values - least).astype(np.intp)
        if (offsets + least == values).all():
            is_present = np.bincount(offsets) > 0
            levels = (np.flatnonzero(is_present) + least).astype(values.dtype)
            codes = (is_present.cumsum() - 1).take(offsets)
            return levels, codes
    return np.unique(values, return_inverse=True)
