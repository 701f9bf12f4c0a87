"""Linear inequality constraints on parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints

# An inequality is active if its slack is below this share of the sum of its absolute terms.
_ACTIVE_RTOL = 1e-9


class _SimpleBounds(NamedTuple):
    """The inequalities that involve only one parameter. Each array has one entry for each."""

    rows: Array  # of the region's matrix
    columns: Array  # the position of the parameter
    values: Array  # the parameter's bound


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """The parameters for which ``matrix @ params >= limits``."""

    matrix: Array
    limits: Array

    def __len__(self) -> int:
        return len(self.limits)

    def slack(self, params: Array) -> Array:
        """Return ``matrix @ params - limits``, which is negative where an inequality fails."""
        return params @ self.matrix.T - self.limits

    def active(self, params: Array) -> Array:
        """Mark the inequalities that hold with equality."""
        return self.slack(params) <= _ACTIVE_RTOL * (np.abs(params) @ np.abs(self.matrix).T)

    def active_constraints(self, params: Array, names: list[str]) -> Constraints:
        """Return the active inequalities as equations, written with the parameters' `names`."""
        active = self.active(params)
        rows = self.matrix[active]
        if not len(rows):
            return Constraints.none(len(names))
        # Write an upper bound as "b = 1", and not "-b = -1". Adding 0.0 turns -0.0 into 0.0.
        signs = np.where((rows <= 0).all(axis=1), -1.0, 1.0)
        return Constraints.parse((rows * signs[:, None] + 0.0, self.limits[active] * signs), names)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Each parameter's lower and upper bound, from the inequalities that involve it alone."""
        rows, columns, values = self._simple_bounds
        n_params = self.matrix.shape[1]
        lower = np.full(n_params, -np.inf)
        upper = np.full(n_params, np.inf)
        is_lower = self.matrix[rows, columns] > 0
        np.maximum.at(lower, columns[is_lower], values[is_lower])
        np.minimum.at(upper, columns[~is_lower], values[~is_lower])
        return lower, upper

    def snap_to_bounds(self, params: Array, active: Array) -> Array:
        """Clip `params` to the `box`, and put them exactly on those of its bounds that are active.

        `active` marks inequalities. Rounding would otherwise leave a parameter beside its bound.
        """
        lower, upper = self.box
        params = np.clip(params, lower, upper)
        rows, columns, values = self._simple_bounds
        params[columns[active[rows]]] = values[active[rows]]
        return params

    @cached_property
    def _simple_bounds(self) -> _SimpleBounds:
        is_simple = np.count_nonzero(self.matrix, axis=1) == 1
        rows, columns = np.nonzero(self.matrix * is_simple[:, None])
        values = self.limits[rows] / self.matrix[rows, columns] + 0.0  # 0.0 and not -0.0
        return _SimpleBounds(rows, columns, values)
