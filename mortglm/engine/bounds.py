"""Linear inequalities on parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints


@dataclass(frozen=True, eq=False)
class FeasibleRegion:
    """The parameters for which ``matrix @ params >= limits``."""

    matrix: Array
    limits: Array

    def __len__(self) -> int:
        return len(self.limits)

    def slack(self, params: Array) -> Array:
        return params @ self.matrix.T - self.limits

    def active(self, params: Array) -> Array:
        """Mark the inequalities that hold with equality."""
        return self.slack(params) <= 1e-9 * (np.abs(params) @ np.abs(self.matrix).T)

    def reached(self, params: Array, names: list[str]) -> Constraints:
        """Return the active inequalities as equations."""
        active = self.active(params)
        rows, limits = self.matrix[active], self.limits[active]
        if not len(rows):
            return Constraints.none(len(names))
        signs = np.where((rows <= 0).all(axis=1), -1.0, 1.0)  # an upper bound reads as a lower does
        return Constraints.parse((rows * signs[:, None] + 0.0, limits * signs), names)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Each parameter's least and greatest value, by the inequalities in it alone."""
        size, (rows, columns, ends) = self.matrix.shape[1], self._simple
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        rising = self.matrix[rows, columns] > 0
        np.maximum.at(lower, columns[rising], ends[rising])
        np.minimum.at(upper, columns[~rising], ends[~rising])
        return lower, upper

    def land(self, params: Array, reached: Array) -> Array:
        """Move into the `box`, and onto those of its sides that are `reached`, not beside them."""
        (rows, columns, ends), params = self._simple, np.clip(params, *self.box)
        params[columns[reached[rows]]] = ends[reached[rows]]
        return params

    @cached_property
    def _simple(self) -> tuple[Array, Array, Array]:
        """The inequalities in one parameter: their rows, that parameter, and its bound."""
        rows, columns = np.nonzero(self.matrix * (np.count_nonzero(self.matrix, 1) == 1)[:, None])
        return rows, columns, self.limits[rows] / self.matrix[rows, columns] + 0.0
