"""Small conventions for ages, years and widths."""

import numpy as np
from numpy.typing import ArrayLike

from mortglm._typing import Array


def whole_if_possible(values: ArrayLike) -> Array:
    """Return ages or years as integers, if that is what they all are."""
    array = np.asarray(values)
    return array.astype(np.int64) if (array % 1 == 0).all() else array


def finite_widths(widths: ArrayLike) -> Array:
    """Count an open age group as one year: its q can only be that of dying within the year."""
    return np.where(np.isinf(widths), 1.0, widths)
