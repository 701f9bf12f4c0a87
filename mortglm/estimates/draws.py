"""Values whose error is given by draws: a bootstrap's refits, or a simulation's paths."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import Function, Linear, diagonal
from mortglm.estimates.scales import Scale
from mortglm.estimates.sources import IndependentErrors

# A difference with less than this share of its terms' standard errors is only their rounding.
_ROUNDING = 1e-7
_FEWEST_BEYOND = 40  # draws outside two percentiles, for these to be steady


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

    def limits(self, alpha: float, joint_alpha: float, scale: Scale) -> tuple[Array, Array]:
        """Return percentile limits of level 1 - `alpha`, which all hold with 1 - `joint_alpha`.

        Simultaneous limits may lie beyond what the draws can show. The farthest percentiles that
        they do show are then stretched on the `scale`, as a normal distribution's would be.
        """
        shown = np.clip(_FEWEST_BEYOND / len(self.draws), alpha, joint_alpha)
        limits = np.quantile(self.draws, [shown / 2, 1 - shown / 2], axis=0)
        if shown > alpha:
            stretch = special.ndtri(alpha / 2) / special.ndtri(shown / 2)
            middle = scale.function(np.median(self.draws, axis=0))
            with np.errstate(invalid="ignore"):  # where the draws lie at an end of the scale
                stretched = scale.inverse(middle + stretch * (scale.function(limits) - middle))
            limits = np.where(np.isnan(stretched), limits, stretched)
        return limits[0], limits[1]

    def linearised(self) -> Linearised:
        """Return the normal approximation that has the covariance of the draws."""
        n_draws = len(self.draws)
        with np.errstate(invalid="ignore"):  # an infinite draw leaves no standard error
            deviations = self.draws - self.draws.mean(axis=0)
        variances = np.full(n_draws, 1 / (n_draws - 1))
        source = IndependentErrors(self.key, variances, totals=self.totals)
        return Linearised(self.values, {source: deviations.T})


def warn_of_missing_draws(drawn: Drawn, labels: pd.Index | None, title: str) -> None:
    """Warn of values that some of the draws lack."""
    n_missing = np.where(np.isnan(drawn.values), 0, np.isnan(drawn.draws).sum(axis=0))
    if n_missing.any():
        where = "" if labels is None else f" of {msg.listing(labels[n_missing > 0], 3)}"
        msg.warn(
            f"The {title}{where} does not exist in up to {n_missing.max()} of the "
            f"{len(drawn.draws):,} refits, so its standard error and limits are NaN.",
            kind="missing draws",
            remedy="Use the fit's own estimate(). For a modal age, pass a younger age=.",
        )


def difference_of(
    values: Linearised | Drawn, first: sparse.csr_array, second: sparse.csr_array
) -> Linearised | Drawn:
    """Return ``first @ values - second @ values``, for two matrices that select values.

    A difference that the model fixes, such as that of two hazard ratios under proportional hazards,
    is made exact. Otherwise its rounding error would be tested against that of its standard error.
    """
    differences = values.apply(Linear(first - second))
    linearised = differences.linearised()
    tolerance = _ROUNDING * ((first + second) @ values.linearised().se)
    is_fixed = (linearised.se < tolerance) & np.isfinite(tolerance)
    if is_fixed.any():
        is_fixed &= ~linearised.is_near_bound  # the profile may yet move it
    if not is_fixed.any():
        return differences
    constants = np.where(is_fixed & (np.abs(linearised.values) > tolerance), linearised.values, 0.0)
    return differences.apply(Linear(diagonal(1.0 * ~is_fixed), constants))


def concatenate(first: Linearised | Drawn, second: Linearised | Drawn) -> Linearised | Drawn:
    """Join two vectors: draw by draw if they share their draws, and otherwise as normal."""
    if isinstance(first, Drawn) and isinstance(second, Drawn) and first.key == second.key:
        values = np.append(first.values, second.values)
        return replace(first, values=values, draws=np.hstack([first.draws, second.draws]))
    return Linearised.concatenate([first.linearised(), second.linearised()])
