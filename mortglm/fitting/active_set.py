"""What a fit takes as fixed: its constraints, and the bounds that it has reached."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.information import orthonormal
from mortglm.engine.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Equations on the reported parameters, and marks on the parameters that they fix.

    Attributes
    ----------
    constraints : Constraints
        The model's own, and those of ``fit_constrained``.
    bounds : Constraints
        The bounds reached.
    determined, on_bound : array of bool
        The parameters that the constraints fix, and that lie on a bound.
    region, names
        All the bounds, and the parameters.
    """

    constraints: Constraints
    bounds: Constraints
    determined: Array
    on_bound: Array
    region: FeasibleRegion
    names: list[str]

    @classmethod
    def at(cls, likelihood: Likelihood, working: Array, restriction: Constraints | None) -> Self:
        constraints, names = likelihood.constraints(working), likelihood.names
        if restriction is not None:
            constraints += restriction
        determined = _determined(constraints)
        bounds, on_bound = Constraints.none(len(names)), np.zeros(len(names), dtype=bool)
        if len(region := likelihood.region) and len(reached := region.reached(working, names)):
            both = (constraints + reached).independent()
            bounds = both.take(slice(len(constraints), None))
            on_bound = _determined(constraints + bounds) & ~determined
        return cls(constraints, bounds, determined, on_bound, region, names)

    @property
    def at_zero(self) -> bool:
        """Whether each bound keeps a parameter at or above 0."""
        return not self.region.limits.any() and not np.isfinite(self.region.box[1]).any()

    @property
    def inequalities(self) -> list[str]:
        """The bounds, as a summary states them."""
        bounded = np.array(self.names)[self.region.matrix.any(axis=0)]
        stated = [re.split(r"[\[:]", name)[0] + " >= 0" for name in bounded]
        if self.at_zero:
            return stated
        return ["the bounds above", *(s for s in stated if s == "dispersion >= 0")]

    @property
    def fixed(self) -> Array:
        """Marks the parameters that have no variance."""
        return self.determined | self.on_bound


def _determined(constraints: Constraints) -> Array:
    """Mark the parameters whose values the constraints fix."""
    if not len(constraints):
        return np.zeros(constraints.matrix.shape[1], dtype=bool)
    return np.square(orthonormal(constraints.matrix.T)).sum(axis=1) > 1 - 1e-12
