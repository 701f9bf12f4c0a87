"""Solving many groups of a law together.

One model is built on the rows of all groups, and its likelihood is cut into stacks of problems for
the ordinary solver. A group comes back solved only if nothing about it is in doubt. Every other is
left to be fitted alone, so that it gets the single fit's numbers, or its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import is_text
from mortglm.core.covariance import CovarianceOptions, inverse_information
from mortglm.core.grouped_data import GroupedData
from mortglm.core.information import DenseInformation
from mortglm.core.likelihood import Coordinates, Likelihood
from mortglm.core.model import MortalityModel
from mortglm.core.rows import BadRows
from mortglm.core.solver import MAXITER, solve
from mortglm.core.steps import active_bounds

STATISTICS = ("nobs", "df_resid", "llf", "deviance", "pearson_chi2", "scale")

_ROWS_PER_STACK = 2**15  # small enough for the processor's cache
_MOST_PADDING = 1.25
_FEWEST_GROUPS = 3  # fewer are as quickly fitted alone
# Of a group's design in the pool's coordinates. Below it, rounding would start to show.
_LEAST_EIGENVALUE = 1e-6
# Of a standard error, over 1 + |estimate|. Above it, where a fit stops depends on its path.
_VAGUEST = 100


class Solved(NamedTuple):
    """The numbers of some groups that share their parameters' names, one row per group."""

    groups: Array
    names: list[str]
    params: Array
    bse: Array
    statistics: Array  # the columns are STATISTICS


@dataclass(frozen=True, eq=False)
class Stack:
    """Groups of about one size, padded to the largest with rows of weight zero."""

    groups: Array
    sizes: Array
    likelihood: Likelihood
    coordinates: Coordinates
    scale: str | float
    solver_options: dict[str, Any]

    def solve(self) -> Solved:
        """Return the groups that reach a maximum with a covariance."""
        solution = solve(self.likelihood, **self.solver_options)
        params, family = solution.params, self.likelihood.family
        df_resid = self.sizes - params.shape[1]
        with np.errstate(all="ignore"):
            point = self.likelihood.at(params)
            at = point.rates.log_rate, point.extra
            llf = family.loglikeobs(*at).sum(-1)
            deviance = np.square(family.resid_deviance(*at)).sum(-1)
            pearson = np.square(family.resid_pearson(*at)).sum(-1)
            if isinstance(self.scale, str):
                scale = (pearson if self.scale == "X2" else deviance) / df_resid
            else:
                scale = np.full(len(params), self.scale)
            variances, on_bound = self._variances(params)
            bse = np.sqrt(scale[:, None] * variances)
        statistics = np.column_stack([self.sizes, df_resid, llf, deviance, pearson, scale])
        sound = solution.converged & np.isfinite(np.hstack([statistics, bse])).all(axis=1)
        params = self.coordinates.to_reported(params)
        sound &= (bse < _VAGUEST * (1 + np.abs(params))).all(axis=1)
        bse = np.where(on_bound, np.nan, bse)
        names = self.likelihood.names
        return Solved(self.groups[sound], names, params[sound], bse[sound], statistics[sound])

    def _variances(self, params: Array) -> tuple[Array, Array]:
        """Return the variances before scaling, with each estimate on its bound held there."""
        bounds, expected = self.likelihood.bounds, self.likelihood.family.covariance_from_expected
        reached = active_bounds(params, bounds)
        patterns, pattern_of = np.unique(reached, axis=0, return_inverse=True)
        variances, convert = np.empty(params.shape), self.coordinates.to_reported
        for number, pattern in enumerate(patterns):
            alike = pattern_of.ravel() == number
            point = self.likelihood.select(alike).at(params[alike])
            inverse = inverse_information(point, bounds[pattern], expected=expected)
            reported = convert(convert(inverse).swapaxes(1, 2))
            variances[alike] = np.maximum(np.diagonal(reported, axis1=1, axis2=2), 0)
        return variances, reached @ bounds > 0


@dataclass(frozen=True, eq=False)
class Pool:
    """A model of the rows of many groups, and the warnings that building it gave."""

    model: MortalityModel
    cautions: list[say.Caution]

    @classmethod
    def gather(cls, grouped: GroupedData, groups: Array) -> Iterator[Self]:
        """Pool as many of the groups as can be, setting aside those with bad rows."""
        while len(groups) >= _FEWEST_GROUPS:
            try:
                with say.held_back() as cautions:
                    codes = np.repeat(groups, grouped.sizes[groups])
                    model = grouped.recipe(groups).pooled_model(codes)
            except BadRows as error:
                groups = np.setdiff1d(groups, error.groups)
            except ValueError:  # it does not say whose fault it is, so halve until that is clear
                for half in np.array_split(groups, 2):
                    yield from cls.gather(grouped, half)
                return
            else:
                if _separable(model):
                    yield cls(model, cautions)
                return

    def stacks(self, fit_options: dict[str, Any]) -> Iterator[Stack]:
        model, likelihood = self.model, self.model._likelihood
        covariance = CovarianceOptions.read(model._rows, fit_options.get("scale"), None, None, None)
        scale, maxiter = covariance.scale_for(likelihood.family), fit_options.get("maxiter")
        solver_options = {
            "maxiter": MAXITER if maxiter is None else maxiter,
            "scoring": model.estimator == "irls",
        }
        codes = model._rows.groups
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sizes = np.diff(starts, append=len(codes))
        ordinary = np.flatnonzero(self._has_deaths(starts) & (sizes > len(likelihood.names)))
        designs = self._designs()
        for members in _buckets(ordinary, sizes):
            places, last = np.arange(sizes[members].max()), sizes[members, None] - 1
            index, real = starts[members, None] + np.minimum(places, last), places <= last
            sound = np.all([_full_rank(x[index] * real[..., None]) for x in designs], axis=0)
            if sound.any():
                members, stacked = members[sound], likelihood.select(index[sound])
                family = replace(stacked.family, weights=stacked.family.weights * real[sound])
                yield Stack(
                    codes[starts[members]],
                    sizes[members],
                    Likelihood(stacked.predictor, family),
                    model._coordinates,
                    scale,
                    solver_options,
                )

    def _has_deaths(self, starts: Array) -> Array:
        """Mark the groups with deaths, or with rates that cannot be mistaken for counts."""
        highest = np.maximum.reduceat(self.model.endog, starts)
        return (highest > 0) & (self.model._estimator.has_exposure | (highest < 1))

    def _designs(self) -> list[Array]:
        """Return the designs that need full rank in each group, with columns of like size."""
        model = self.model
        others = (design.matrix() for design in model._other_designs())
        own = model.exog @ model._likelihood.predictor.basis
        return [own, *(np.linalg.qr(matrix)[0] for matrix in others if matrix.shape[1] > 1)]


def can_stack(sample: MortalityModel, grouped: GroupedData) -> bool:
    """Tell from one group's model whether the groups might be solved together."""
    given = {name: value for name, value in grouped.fit_options.items() if value is not None}
    plain = given.pop("method", "newton") == "newton"
    plain &= given.pop("cov_type", "nonrobust") == "nonrobust"
    if not plain or given.keys() - {"scale", "maxiter", "use_t", "disp"} or not _separable(sample):
        return False
    # Where each group has levels of its own, the pooled design would be vast, and of no use.
    factors = " ".join(str(design.formula) for design in sample._other_designs())
    factors = f"{grouped.formula} {factors}".replace(" ", "")
    for name in set(sample._variables()) & set(grouped.data.columns):
        column = grouped.data[name]
        has_levels = is_text(column) or column.dtype == "category" or f"C({name}" in factors
        if has_levels and column.nunique() > grouped.sizes.max():
            return False
    return True


def agrees(solved: Solved, grouped: GroupedData) -> bool:
    """Check one group against its own fit, lest a subclass learn or estimate in its own way."""
    try:
        with say.held_back():
            alone = grouped.recipe(solved.groups[0]).fit()
    except ValueError:
        return False
    llf = solved.statistics[0, STATISTICS.index("llf")]
    stacked, own = (
        np.r_[solved.params[0], solved.bse[0], llf],
        np.r_[alone.params, alone.bse, alone.llf],
    )
    same_names = alone.model.exog_names == solved.names
    return same_names and np.allclose(stacked, own, rtol=1e-6, atol=1e-9, equal_nan=True)


def _separable(model: MortalityModel) -> bool:
    """Whether each row's likelihood, and each bound, is what it would be among any other rows."""
    if not model._stackable:
        return False
    bounds = model._likelihood.bounds
    plain_bounds = bool(np.isin(bounds, (0, 1)).all() and (bounds.sum(axis=1) == 1).all())
    return plain_bounds and not any(d.learns for d in (model._design, *model._other_designs()))


def _buckets(groups: Array, sizes: Array) -> Iterator[Array]:
    """Cut the groups into runs of about one size, so that padding costs little."""
    groups = groups[np.argsort(sizes[groups], kind="stable")]
    ordered, start = sizes[groups], 0
    while start < len(groups):
        alike = np.searchsorted(ordered, _MOST_PADDING * ordered[start], side="right")
        end = min(int(alike), start + max(_ROWS_PER_STACK // ordered[start], 1))
        yield groups[start:end]
        start = end


def _full_rank(designs: Array) -> Array:
    gram = DenseInformation(designs.swapaxes(1, 2) @ designs)
    floor = _LEAST_EIGENVALUE * gram.diagonal().max(axis=1, keepdims=True)
    lowered = gram.plus_diagonal(-floor * np.ones(designs.shape[2]))
    return lowered.factor(np.empty((0, 0))).definite
