"""What a fit takes as fixed: its constraints, and the bounds that it has reached."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.steps import active_bounds


@dataclass(frozen=True, eq=False)
class Held:
    """Equations on the reported parameters, and marks on the parameters that they fix.

    Attributes
    ----------
    constraints : Constraints
        The model's own, and those of ``fit_constrained``.
    bounds : Constraints
        The bounds reached.
    determined, on_bound, bounded : array of bool
        The parameters that the constraints fix, that lie on a bound, and that have one.
    """

    constraints: Constraints
    bounds: Constraints
    determined: Array
    on_bound: Array
    bounded: Array

    @classmethod
    def at(cls, likelihood: Likelihood, working: Array, restriction: Constraints | None) -> Self:
        constraints, names = likelihood.constraints(working), likelihood.names
        if restriction is not None:
            constraints += restriction
        determined = _determined(constraints)
        bounds, on_bound = Constraints.none(len(names)), np.zeros(len(names), dtype=bool)
        if len(reached := likelihood.bounds[active_bounds(working, likelihood.bounds)]):
            both = (constraints + Constraints.parse(reached, names)).independent()
            bounds = both.take(slice(len(constraints), None))
            on_bound = _determined(constraints + bounds) & ~determined
        bounded = np.asarray(likelihood.bounds.any(axis=0))
        return cls(constraints, bounds, determined, on_bound, bounded)

    @property
    def fixed(self) -> Array:
        """Marks the parameters that have no variance."""
        return self.determined | self.on_bound


def _determined(constraints: Constraints) -> Array:
    """Mark the parameters whose values the constraints fix."""
    if not len(constraints):
        return np.zeros(constraints.matrix.shape[1], dtype=bool)
    return np.square(np.linalg.qr(constraints.matrix.T)[0]).sum(axis=1) > 1 - 1e-12
