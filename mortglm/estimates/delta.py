"""The delta method: values that are linear, to first order, in independent sources of error.

With a Jacobian J in each source of covariance V, the values have the covariance ``sum J V J'``.
Every standard error of a function of estimates comes from here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse, special

from mortglm._typing import Array
from mortglm.estimates.functions import Function, Linear, selection
from mortglm.estimates.sources import ErrorSource, Matrix

# Takes other parameters for some of the sources, and returns the values and Jacobians there.
Reevaluation: TypeAlias = Callable[[Mapping[ErrorSource, Array]], "Linearised"]


@dataclass(frozen=True, eq=False)
class Linearised:
    """A vector of values with their Jacobians.

    Attributes
    ----------
    values : array
    jacobians : dict
        For each source, a matrix of the values by the source's entries.
    reevaluator : callable, optional
        Takes positions among the values, and returns their `Reevaluation`. Only a profile
        likelihood needs it.
    """

    values: Array
    jacobians: Mapping[ErrorSource, Matrix]
    reevaluator: Callable[[Array], Reevaluation] | None = None

    @classmethod
    def concatenate(cls, parts: Sequence["Linearised"]) -> "Linearised":
        """Join vectors. Those that share a source keep their covariance."""
        widths = {
            source: jacobian.shape[1]
            for part in parts
            for source, jacobian in part.jacobians.items()
        }
        jacobians = {}
        for source, width in widths.items():
            blocks = [
                part.jacobians.get(source, sparse.csr_array((len(part), width))) for part in parts
            ]
            jacobians[source] = _stack(blocks)
        values = np.concatenate([part.values for part in parts])
        return cls(values, jacobians, partial(_reevaluate_parts, parts))

    def __len__(self) -> int:
        return len(self.values)

    def apply(self, function: Function) -> "Linearised":
        """Return a function of the values, by the chain rule."""
        result = self.chain(function(self.values), function.jacobian(self.values))
        return replace(result, reevaluator=partial(_reevaluate_function, self, function))

    def chain(self, values: Array, derivatives: Matrix) -> "Linearised":
        """Return other `values`, given their `derivatives` in these."""
        jacobians = {source: derivatives @ inner for source, inner in self.jacobians.items()}
        return Linearised(values, jacobians)

    def take(self, positions: Array) -> "Linearised":
        """Return the values at these positions."""
        return self.apply(Linear(selection(positions, len(self))))

    def linearised(self) -> Self:
        """Return these values; `Drawn` has the same method."""
        return self

    @cached_property
    def se(self) -> Array:
        """The standard error of each value."""
        variances = np.zeros(len(self))
        for source, jacobian in self.jacobians.items():
            variances += source.variances_of(jacobian)
        return np.where(np.isnan(self.values), np.nan, np.sqrt(np.maximum(variances, 0)))

    def covariance(self) -> Matrix:
        """Return the covariance of the values, which is sparse if that of every source is."""
        total: Matrix = sparse.csr_array((len(self), len(self)))
        for source, jacobian in self.jacobians.items():
            total = total + source.covariance_of(jacobian)
        return total

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of each value's t distribution: the least among its sources."""
        df = np.full(len(self), np.inf)
        for source, jacobian in self.jacobians.items():
            df = np.minimum(df, source.df_of(jacobian))
        return df

    @property
    def least_df(self) -> float:
        """The least degrees of freedom among all the fits behind the values."""
        by_source = [source.least_df_of(rows) for source, rows in self.jacobians.items()]
        return float(np.min(by_source, initial=np.inf))

    @property
    def shared_df(self) -> float:
        """The degrees of freedom of the one scale that all the values share; or else ``inf``."""
        estimated = [
            source.df
            for source, rows in self.jacobians.items()
            if np.isfinite(source.df_of(rows)).any()
        ]
        return estimated[0] if len(estimated) == 1 else np.inf

    @cached_property
    def is_near_bound(self) -> Array:
        """The mask of the values that depend on a fit with an estimate on or near a bound."""
        is_near = np.zeros(len(self), dtype=bool)
        for source, jacobian in self.jacobians.items():
            is_near |= source.near_bound_of(jacobian)
        return is_near

    def quantiles(self, alpha: float) -> Array:
        """Return each value's two-sided critical value, of the normal or of t."""
        quantiles = np.full(len(self), -special.ndtri(alpha / 2))
        uses_t = np.isfinite(self.df)
        distinct_df, df_of_value = np.unique(self.df[uses_t], return_inverse=True)
        quantiles[uses_t] = -special.stdtrit(distinct_df, alpha / 2)[df_of_value]
        return quantiles

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Return Wald limits of level 1 - `alpha`."""
        margin = self.quantiles(alpha) * self.se
        return self.values - margin, self.values + margin

    def statistics(self, null: Array | float) -> Array:
        """Return each value's distance from `null` in standard errors; NaN if it has no error."""
        return (self.values - null) / np.where(self.se > 0, self.se, np.nan)

    def pvalues(self, statistics: Array) -> Array:
        """Return the two-sided p-value of a statistic for each value."""
        by_normal = special.ndtr(-np.abs(statistics))
        by_t = special.stdtr(self.df, -np.abs(statistics))
        return 2 * np.where(np.isfinite(self.df), by_t, by_normal)

    def reevaluation(self, positions: Array) -> Reevaluation:
        """Return the values at these positions as a function of their sources' parameters."""
        if self.reevaluator is not None:
            return self.reevaluator(positions)
        fixed = self.chain(self.values[positions], selection(positions, len(self)))
        return partial(_extrapolate, fixed)

    def __reduce__(self) -> tuple[type[Self], tuple[Array, Mapping[ErrorSource, Matrix]]]:
        # The reevaluator holds a fit, whose data and formula a stored result should not need.
        return type(self), (self.values, self.jacobians)


def _stack(blocks: Sequence[Matrix]) -> Matrix:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.vstack(blocks)
    return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")


def _extrapolate(values: Linearised, params: Mapping[ErrorSource, Array]) -> Linearised:
    """Move values along their tangents, as they must follow a source that other values share."""
    moved = values.values.copy()
    for source, trial in params.items():
        region = source.region()
        if region is not None and source in values.jacobians:
            moved += values.jacobians[source] @ (trial - region.estimate)
    return Linearised(moved, values.jacobians)


def _reevaluate_function(
    arguments: Linearised, function: Function, positions: Array
) -> Reevaluation:
    """Return the reevaluation of some results of a function. It moves only what they use."""
    used = np.unique(function.jacobian(arguments.values)[positions].indices)
    used_at = arguments.reevaluation(used)

    def at(params: Mapping[ErrorSource, Array]) -> Linearised:
        moved = used_at(params)
        values = arguments.values.copy()
        values[used] = moved.values
        derivatives = function.jacobian(values)[positions][:, used].toarray()
        return moved.chain(function(values)[positions], derivatives)

    return at


def _reevaluate_parts(parts: Sequence[Linearised], positions: Array) -> Reevaluation:
    """Return the reevaluation of some values of joined vectors. The `positions` ascend."""
    reevaluations = []
    start = 0
    for part in parts:
        is_inside = (positions >= start) & (positions < start + len(part))
        if is_inside.any():
            reevaluations.append(part.reevaluation(positions[is_inside] - start))
        start += len(part)
    return lambda params: Linearised.concatenate([at(params) for at in reevaluations])
