"""Solving many groups of a law together.

One model is built on the rows of all groups, and its likelihood is cut into stacks of problems for
the ordinary solver. A group comes back solved only if nothing about it is in doubt. Every other is
left to be fitted alone, so that it gets the single fit's numbers, or its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.information import DenseInformation
from mortglm.engine.likelihood import Coordinates, Likelihood
from mortglm.engine.solver import MAXITER, solve
from mortglm.fitting.age_slope import AgeSlope, ages_of
from mortglm.fitting.covariance import CovarianceOptions, inverse_information
from mortglm.fitting.specification import Specification
from mortglm.fitting.statistics import Statistics
from mortglm.groups.split import GroupedData
from mortglm.samples.columns import is_text
from mortglm.samples.sample import BadRows

STATISTICS = ("nobs", "df_resid", "llf", "aic", "bic", "deviance", "pearson_chi2", "scale")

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
    ages: Array
    likelihood: Likelihood
    coordinates: Coordinates
    scale: str | float
    solver_options: dict[str, Any]

    def solve(self) -> Solved:
        """Return the groups that reach a maximum with a covariance, and with no doubt."""
        solution = solve(self.likelihood, **self.solver_options)
        params, family = solution.params, self.likelihood.family
        with np.errstate(all="ignore"):
            point = self.likelihood.at(params)
            sums = Statistics(
                family, point.rates.log_rate, point.extra, params.shape[1], self.sizes
            )
            scale = np.broadcast_to(sums.scale(self.scale), len(params))
            statistics = np.column_stack([*(getattr(sums, n) for n in STATISTICS[:-1]), scale])
            inverse, on_bound = self._inverse_information(params)
            convert = self.coordinates.to_reported
            reported = convert(convert(inverse).swapaxes(1, 2))
            variances = np.maximum(np.diagonal(reported, axis1=1, axis2=2), 0)
            covariance, used = scale[:, None, None] * inverse, family.weights > 0
            steepness = AgeSlope.of(*point.rates.linear(), covariance, self.ages, used)
            bse = np.sqrt(scale[:, None] * variances)
        sound = solution.converged & np.isfinite(np.hstack([statistics, bse])).all(axis=1)
        params = self.coordinates.to_reported(params)
        sound &= (bse < _VAGUEST * (1 + np.abs(params))).all(axis=1)
        sound &= ~steepness.in_doubt
        bse = np.where(on_bound, np.nan, bse)
        names = self.likelihood.names
        return Solved(self.groups[sound], names, params[sound], bse[sound], statistics[sound])

    def _inverse_information(self, params: Array) -> tuple[Array, Array]:
        """Return the covariances before scaling, with each estimate on its bound held there."""
        bounds, expected = self.likelihood.bounds, self.likelihood.family.covariance_from_expected
        reached = self.likelihood.region.active(params)
        patterns, pattern_of = np.unique(reached, axis=0, return_inverse=True)
        inverse = np.empty((*params.shape, params.shape[1]))
        for number, pattern in enumerate(patterns):
            alike = pattern_of.ravel() == number
            point = self.likelihood.select(alike).at(params[alike])
            inverse[alike] = inverse_information(point, bounds[pattern], expected=expected)
        return inverse, reached @ bounds > 0


@dataclass(frozen=True, eq=False)
class Pool:
    """A model of the rows of many groups, and the warnings that building it gave."""

    spec: Specification
    notes: list[msg.WarningRecord]

    @classmethod
    def gather(cls, grouped: GroupedData, groups: Array) -> Iterator[Self]:
        """Pool as many of the groups as can be, setting aside those with bad rows."""
        while len(groups) >= _FEWEST_GROUPS:
            try:
                with msg.collect_warnings() as notes:
                    codes = np.repeat(groups, grouped.sizes[groups])
                    spec = grouped.recipe(groups).pooled(codes)
            except BadRows as error:
                groups = np.setdiff1d(groups, error.groups)
            except ValueError:  # it does not say whose fault it is, so halve until that is clear
                for half in np.array_split(groups, 2):
                    yield from cls.gather(grouped, half)
                return
            else:
                if _separable(spec):
                    yield cls(spec, notes)
                return

    def stacks(self, fit_options: dict[str, Any]) -> Iterator[Stack]:
        spec, likelihood = self.spec, self.spec.likelihood
        covariance = CovarianceOptions.read(spec.sample, fit_options.get("scale"), None, None, None)
        scale, maxiter = covariance.scale_for(likelihood.family), fit_options.get("maxiter")
        solver_options = {
            "maxiter": MAXITER if maxiter is None else maxiter,
            "scoring": spec.estimator.name == "irls",
        }
        codes = spec.sample.groups
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        sizes = np.diff(starts, append=len(codes))
        ordinary = np.flatnonzero(self._has_deaths(starts) & (sizes > len(likelihood.names)))
        designs, ages = self._designs(), ages_of(spec.sample)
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
                    ages[index[sound]],
                    Likelihood(stacked.predictor, family),
                    spec.coordinates,
                    scale,
                    solver_options,
                )

    def _has_deaths(self, starts: Array) -> Array:
        """Mark the groups with deaths, or with rates that cannot be mistaken for counts."""
        highest = np.maximum.reduceat(self.spec.sample.deaths.response, starts)
        return (highest > 0) & (self.spec.sample.has_exposure | (highest < 1))

    def _designs(self) -> list[Array]:
        """Return the designs that need full rank in each group, with columns of like size."""
        structure = self.spec.structure
        others = (design.matrix() for design in structure.designs[1:])
        own = structure.exog @ structure.predictor.basis
        return [own, *(np.linalg.qr(matrix)[0] for matrix in others if matrix.shape[1] > 1)]


def can_stack(spec: Specification, grouped: GroupedData) -> bool:
    """Tell from one group's model whether the groups might be solved together."""
    given = {name: value for name, value in grouped.fit_options.items() if value is not None}
    plain = given.pop("method", "newton") == "newton"
    plain &= given.pop("cov_type", "nonrobust") == "nonrobust"
    plain &= not given.pop("disp", False)
    # A stack passes these by, so it would miss what a user's subclass does in them.
    methods = (getattr(grouped.model_class, name) for name in ("__init__", "from_formula", "fit"))
    plain &= all(method.__module__.startswith("mortglm.") for method in methods)
    if not plain or given.keys() - {"scale", "maxiter", "use_t"} or not _separable(spec):
        return False
    # Where each group has levels of its own, the pooled design would be vast, and of no use.
    factors = "".join(str(design.formula) for design in spec.structure.designs).replace(" ", "")
    for name in set(spec.structure.variables) & set(grouped.data.columns):
        column = grouped.data[name]
        has_levels = is_text(column) or column.dtype == "category" or f"C({name}" in factors
        if has_levels and column.nunique() > grouped.sizes.max():
            return False
    return True


def _separable(spec: Specification) -> bool:
    """Whether each row's likelihood, and each bound, is what it would be among any other rows."""
    if not spec.stackable:
        return False
    bounds = spec.likelihood.bounds
    plain_bounds = bool(np.isin(bounds, (0, 1)).all() and (bounds.sum(axis=1) == 1).all())
    plain_bounds &= not spec.likelihood.region.limits.any()
    return plain_bounds and not any(design.learns for design in spec.structure.designs)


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
