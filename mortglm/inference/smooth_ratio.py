"""The test of one fit against a larger one, where either has smooth terms."""

import numpy as np

from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.fitting.smooth_tests import Directions, Null, SmoothTest


def smooth_test(
    small: Fit, large: Fit, null: Array, order: Array, scale: float, df: float | None
) -> SmoothTest:
    """Test the smaller fit's scores in the directions that the larger model adds.

    `null` holds the larger model's parameters that give the smaller one's rates, and `order` the
    positions in `small` of the rows of `large`.
    """
    own = large.likelihood.split(null)[0]
    size, parts = len(own), []
    shared = [smooth.name for smooth in small.penalised_information.penalty.smooths]
    ordinary = np.ones(size, dtype=bool)
    for smooth in large.spec.penalty.smooths if large.spec.penalty else ():
        parts.append(Directions.of(smooth, size, bends=smooth.name not in shared))
        ordinary[smooth.where] = False
    units = np.zeros((size, ordinary.sum()))
    units[ordinary, np.arange(ordinary.sum())] = 1.0
    columns, costs = zip(*parts, (units, np.zeros(ordinary.sum())), strict=True)
    held = large.likelihood.constraints(null)
    held = held if large.imposed is None else held + large.imposed
    directions = Directions(np.hstack(columns), np.concatenate(costs)).within(held.matrix[:, :size])
    effects = np.empty((len(order), len(directions.costs)))
    effects[order] = large.likelihood.predictor.at(own).sparse_jacobian() @ directions.columns
    return Null.at(small.penalised_information).test(effects, directions.costs, scale, df)
