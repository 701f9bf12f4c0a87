"""Operations on a design with very many rows and few columns, kept in Fortran order.

NumPy is much quicker along the columns of such a matrix than across them. These functions give
what the usual expressions give, and exist only for speed.
"""

import numpy as np

from mortglm._typing import Array
from mortglm.engine import information

_MOST_COLUMNS = 5  # with more, one matrix product is quicker than one product for each column


def take_rows(design: Array, rows: Array) -> Array:
    """Return ``design[rows]``, in Fortran order."""
    if design.flags.c_contiguous:  # `take` would first copy all of it
        return np.asfortranarray(design[rows])
    return design.T.take(rows, axis=1).T


def times_vector(design: Array, coefficients: Array) -> Array:
    """Return ``design @ coefficients``."""
    if len(coefficients) == 1:
        return design[:, 0] * coefficients[0]
    return design @ coefficients


def gram(left: Array, weights: Array | float, right: Array) -> Array:
    """Return ``left' diag(weights) right``.

    Weighting one column at a time forms no weighted copy of a design, which saves about a sixth
    of the time of a fit to lives.
    """
    if 0 < right.shape[1] <= _MOST_COLUMNS:
        return np.array([(weights * column) @ left for column in right.T]).T
    return information.gram(left, np.asarray(weights), right)
