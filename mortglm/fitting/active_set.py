"""The active set of a fit: its equality constraints, and the bounds that the estimate lies on."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.factors import orthonormal
from mortglm.engine.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """The equations that hold at an estimate. Inference takes them as fixed.

    Attributes
    ----------
    constraints : Constraints
        The model's own constraints and those of ``fit_constrained``, on the reported parameters.
    bounds : Constraints
        The bounds that the estimate lies on, as equations independent of the `constraints`.
    determined : array of bool
        The parameters whose values the constraints fix.
    on_bound : array of bool
        The other parameters whose values are fixed, once the `bounds` are added.
    region : FeasibleRegion
        All bounds of the model, reached or not.
    names : list of str
        The names of the parameters.
    """

    constraints: Constraints
    bounds: Constraints
    determined: Array
    on_bound: Array
    region: FeasibleRegion
    names: list[str]

    @classmethod
    def at(cls, likelihood: Likelihood, working: Array, restriction: Constraints | None) -> Self:
        """Find the active set at these working parameters."""
        names = likelihood.names
        region = likelihood.region
        constraints = likelihood.constraints(working)
        if restriction is not None:
            constraints += restriction
        determined = _fixed_by(constraints)

        bounds = Constraints.none(len(names))
        on_bound = np.zeros(len(names), dtype=bool)
        reached = region.active_constraints(working, names) if len(region) else bounds
        if len(reached):
            independent = (constraints + reached).independent()
            bounds = independent.take(slice(len(constraints), None))
            on_bound = _fixed_by(constraints + bounds) & ~determined
        return cls(constraints, bounds, determined, on_bound, region, names)

    @property
    def has_only_zero_bounds(self) -> bool:
        """Whether every bound of the model is of the form ``parameter >= 0``."""
        upper_limits = self.region.box[1]
        return not self.region.limits.any() and not np.isfinite(upper_limits).any()

    @property
    def inequalities(self) -> list[str]:
        """The model's bounds, as a summary states them."""
        bounded = np.array(self.names)[self.region.matrix.any(axis=0)]
        stems = [re.split(r"[\[:]", name)[0] for name in bounded]  # without a level or a term
        if not self.has_only_zero_bounds:
            # The equation states the predictor's bounds, so only the family's are left.
            return ["the bounds above"] + [f"{stem} >= 0" for stem in stems if stem == "dispersion"]
        return [f"{stem} >= 0" for stem in stems]

    @property
    def fixed(self) -> Array:
        """The mask of the parameters that have no variance."""
        return self.determined | self.on_bound


def _fixed_by(constraints: Constraints) -> Array:
    """Return the mask of the parameters whose unit vectors lie in the constraints' row space."""
    if not len(constraints):
        return np.zeros(constraints.matrix.shape[1], dtype=bool)
    squared_projections = np.square(orthonormal(constraints.matrix.T)).sum(axis=1)
    return squared_projections > 1 - 1e-12
