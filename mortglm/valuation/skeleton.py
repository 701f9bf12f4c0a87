"""A few points that stand for many, by an interpolative decomposition."""

import numpy as np
from scipy import linalg

from mortglm._typing import Array


def skeleton(functions: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the points' positions, the most telling first, and weights as a few by all points.

    `functions` holds values as functions by points. Each function's value at any point is the
    weighted sum of its values at the first few, to about the relative `tolerance`.
    """
    triangle, order = linalg.qr(functions, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(np.diag(triangle))
    rank = np.count_nonzero(pivots > tolerance * pivots[0])
    weights = np.empty((rank, len(order)))
    weights[:, order] = np.linalg.inv(triangle[:rank, :rank]) @ triangle[:rank]
    return order, weights
