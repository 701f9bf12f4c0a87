"""Values whose error is given by draws: a bootstrap's refits, or a simulation's paths."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import Function
from mortglm.estimates.sources import IndependentErrors


@dataclass(frozen=True, eq=False)
class Drawn:
    """A vector of values with draws of it.

    Attributes
    ----------
    values : array
    draws : array
        Draws by values.
    key : hashable
        Vectors with one key have the same refit or path in each row of `draws`.
    totals : hashable, optional
        As in `ErrorSource`.
    """

    values: Array
    draws: Array
    key: Hashable
    totals: Hashable = None

    def apply(self, function: Function) -> "Drawn":
        """Return a function of the values, draw by draw."""
        return replace(self, values=function(self.values), draws=function(self.draws))

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Return percentile limits of level 1 - `alpha`."""
        lower, upper = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return lower, upper

    def linearised(self) -> Linearised:
        """Return the normal approximation that has the covariance of the draws."""
        n_draws = len(self.draws)
        with np.errstate(invalid="ignore"):  # an infinite draw leaves no standard error
            deviations = self.draws - self.draws.mean(axis=0)
        variances = np.full(n_draws, 1 / (n_draws - 1))
        source = IndependentErrors(self.key, variances, totals=self.totals)
        return Linearised(self.values, {source: deviations.T})


def concatenate(first: Linearised | Drawn, second: Linearised | Drawn) -> Linearised | Drawn:
    """Join two vectors: draw by draw if they share their draws, and otherwise as normal."""
    if isinstance(first, Drawn) and isinstance(second, Drawn) and first.key == second.key:
        values = np.append(first.values, second.values)
        return replace(first, values=values, draws=np.hstack([first.draws, second.draws]))
    return Linearised.concatenate([first.linearised(), second.linearised()])
