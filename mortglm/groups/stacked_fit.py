"""Fitting a law to many groups at once, as a stack of problems for the ordinary solver.

One model is built on the pooled rows of all groups, and its likelihood is split into stacks of
groups of similar size. A group's result is kept only if it passes every check. Any other group is
left to be fitted alone, so that it gets the single fit's numbers, warnings or error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.information import DenseInformation
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.solver import MAXITER, solve
from mortglm.fitting.age_slope import AgeSlope, ages_of
from mortglm.fitting.covariance import CovarianceOptions, inverse_information
from mortglm.fitting.specification import Specification
from mortglm.fitting.statistics import Statistics
from mortglm.groups.runs import Runs
from mortglm.groups.split import GroupedData
from mortglm.samples.columns import is_text
from mortglm.samples.sample import BadRows

STATISTICS = ("nobs", "df_resid", "llf", "aic", "bic", "deviance", "pearson_chi2", "scale")

_MIN_GROUPS = 3  # fewer are as quickly fitted alone
# Of X'X for a group's design X in the pooled model's coordinates, relative to its largest diagonal
# entry. Below it, rounding error would start to show.
_MIN_EIGENVALUE = 1e-6
# Of a standard error, over 1 + |estimate|. Above it, where a fit stops depends on its path.
_MAX_RELATIVE_SE = 100


class GroupEstimates(NamedTuple):
    """The results of some groups that have the same parameters. Arrays have a row per group."""

    groups: Array  # their numbers
    names: list[str]  # of the parameters
    params: Array
    bse: Array
    statistics: Array  # the columns are STATISTICS


class StackEstimates(NamedTuple):
    """`GroupEstimates`, with the parameters and their covariance in the pooled model's terms."""

    reported: GroupEstimates
    working: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class GroupStack:
    """Groups of similar size, each padded to the largest with rows of weight zero.

    Attributes
    ----------
    groups, sizes : array
        Each group's number, and its count of rows before padding.
    ages : array
        Groups by rows.
    """

    groups: Array
    sizes: Array
    ages: Array
    likelihood: Likelihood
    coordinates: Coordinates
    scale: str | float
    maxiter: int
    use_scoring: bool

    def fit(self) -> StackEstimates:
        """Return the estimates of the groups that converge, and of which a fit would not warn."""
        solution = solve(self.likelihood, maxiter=self.maxiter, scoring=self.use_scoring)
        working = solution.params
        with np.errstate(all="ignore"):
            point = self.likelihood.at(working)
            statistics = self._statistics(point, n_params=working.shape[1])
            scale = statistics[:, STATISTICS.index("scale")]
            inverse, on_bound = self._inverse_information(working)
            bse = np.sqrt(scale[:, None] * self._reported_variances(inverse))

            linear_predictor, jacobian = point.rates.linear()
            covariance = scale[:, None, None] * inverse
            is_used = self.likelihood.family.weights > 0
            age_slope = AgeSlope.of(linear_predictor, jacobian, covariance, self.ages, is_used)

        params = self.coordinates.to_reported(working)
        is_finite = np.isfinite(np.hstack([statistics, bse])).all(axis=1)
        is_determined = (bse < _MAX_RELATIVE_SE * (1 + np.abs(params))).all(axis=1)
        is_kept = solution.converged & is_finite & is_determined & ~age_slope.is_undetermined

        bse = np.where(on_bound, np.nan, bse)
        reported = GroupEstimates(
            groups=self.groups[is_kept],
            names=self.likelihood.names,
            params=params[is_kept],
            bse=bse[is_kept],
            statistics=statistics[is_kept],
        )
        return StackEstimates(reported, working[is_kept], covariance[is_kept])

    def _statistics(self, point: Point, n_params: int) -> Array:
        """Return an array of groups by `STATISTICS`."""
        family = self.likelihood.family
        statistics = Statistics(family, point.rates.log_rate, point.extra, n_params, self.sizes)
        scale = np.broadcast_to(statistics.scale(self.scale), len(self.groups))
        columns = [scale if name == "scale" else getattr(statistics, name) for name in STATISTICS]
        return np.column_stack(columns)

    def _inverse_information(self, params: Array) -> tuple[Array, Array]:
        """Return each group's inverse information, and which of its estimates lie on a bound.

        Those estimates count as fixed, so groups with the same active bounds are done together.
        """
        bounds = self.likelihood.bound_matrix
        expected = self.likelihood.family.covariance_from_expected
        is_active = self.likelihood.region.active(params)  # groups by bounds
        patterns, pattern_of_group = np.unique(is_active, axis=0, return_inverse=True)

        n_groups, n_params = params.shape
        inverse = np.empty((n_groups, n_params, n_params))
        for number, pattern in enumerate(patterns):
            has_pattern = pattern_of_group.ravel() == number
            point = self.likelihood.select(has_pattern).at(params[has_pattern])
            inverse[has_pattern] = inverse_information(point, bounds[pattern], expected=expected)
        return inverse, is_active @ bounds > 0

    def _reported_variances(self, covariance: Array) -> Array:
        """Return the reported parameters' variances, from covariances in working coordinates."""
        half_converted = self.coordinates.to_reported(covariance)
        converted = self.coordinates.to_reported(half_converted.swapaxes(1, 2))
        return np.maximum(np.diagonal(converted, axis1=1, axis2=2), 0)


@dataclass(frozen=True, eq=False)
class PooledModel:
    """A model of the rows of many groups, and the warnings that building it gave."""

    spec: Specification
    data_rows: Array  # the position of each fitted row in the user's data
    warnings: list[msg.WarningRecord]

    def stacks(self, fit_options: dict[str, Any]) -> Iterator[GroupStack]:
        """Yield the groups that have deaths, enough rows and designs of full rank, in stacks."""
        spec = self.spec
        likelihood = spec.likelihood
        options = CovarianceOptions.read(spec.sample, fit_options.get("scale"), None, None, None)
        scale = options.scale_for(likelihood.family)
        maxiter = fit_options.get("maxiter")

        runs = Runs.of(spec.sample)
        is_eligible = self._has_deaths(runs.starts) & (runs.sizes > len(likelihood.names))
        designs = self._designs()
        ages = ages_of(spec.sample)

        for batch in runs.take(is_eligible).batches():
            rows, is_real = batch.padded_rows()
            padded_designs = (np.where(is_real[..., None], design[rows], 0.0) for design in designs)
            has_full_rank = np.all([_has_full_rank(design) for design in padded_designs], axis=0)
            if not has_full_rank.any():
                continue

            members = batch.take(has_full_rank)
            yield GroupStack(
                groups=members.groups,
                sizes=members.sizes,
                ages=ages[members.padded_rows()[0]],
                likelihood=members.stack(likelihood),
                coordinates=spec.coordinates,
                scale=scale,
                maxiter=MAXITER if maxiter is None else maxiter,
                use_scoring=spec.estimator.name == "irls",
            )

    def _has_deaths(self, starts: Array) -> Array:
        """Mark the groups with deaths, or with rates that cannot be mistaken for counts."""
        highest = np.maximum.reduceat(self.spec.sample.deaths.response, starts)
        if self.spec.sample.has_exposure:
            return highest > 0
        return (highest > 0) & (highest < 1)

    def _designs(self) -> list[Array]:
        """Return the designs that need full rank in each group, with columns of like size."""
        structure = self.spec.structure
        designs = [structure.exog @ structure.predictor.basis]
        for design in structure.designs[1:]:
            matrix = design.matrix()
            if matrix.shape[1] > 1:
                orthonormal, _ = np.linalg.qr(matrix)
                designs.append(orthonormal)
        return designs


def pooled_models(grouped: GroupedData, groups: Array) -> Iterator[PooledModel]:
    """Yield pooled models of as many of the groups as possible, without those with bad rows."""
    while len(groups) >= _MIN_GROUPS:
        try:
            with msg.collect_warnings() as warnings:
                group_of_row = np.repeat(groups, grouped.sizes[groups])
                spec = grouped.model_call(groups).pooled_specification(group_of_row)
        except BadRows as error:
            groups = np.setdiff1d(groups, error.groups)
        except ValueError:  # it does not name the group at fault, so find that by bisection
            for half in np.array_split(groups, 2):
                yield from pooled_models(grouped, half)
            return
        else:
            if _is_separable(spec):
                data_rows = grouped.fitted_rows(groups, spec.sample)
                yield PooledModel(spec, data_rows, warnings)
            return


def can_stack(spec: Specification, grouped: GroupedData) -> bool:
    """Return whether the groups might be fitted together, judging by the `spec` of one of them."""
    return (
        _stack_supports_options(grouped.fit_options)
        and not _overrides_fitting(grouped.model_class)
        and _is_separable(spec)
        and not spec.sample.has_money_as_deaths
        and not _has_levels_by_group(spec, grouped)
    )


def _stack_supports_options(fit_options: dict[str, Any]) -> bool:
    options = {name: value for name, value in fit_options.items() if value is not None}
    method = options.pop("method", "newton")
    cov_type = options.pop("cov_type", "nonrobust")
    disp = options.pop("disp", False)
    if method != "newton" or cov_type != "nonrobust" or disp:
        return False
    return options.keys() <= {"scale", "maxiter", "use_t"}


def _overrides_fitting(model_class: type) -> bool:
    """Return whether a user's subclass overrides a method that a stack would not call."""
    methods = [getattr(model_class, name) for name in ("__init__", "from_formula", "fit")]
    return not all(method.__module__.startswith("mortglm.") for method in methods)


def _is_separable(spec: Specification) -> bool:
    """Return whether no row's likelihood, and no bound, depends on which other rows there are."""
    if not spec.stackable:
        return False
    # Each bound must be of the form "one parameter >= 0".
    bounds = spec.likelihood.bound_matrix
    bounds_are_unit_vectors = np.isin(bounds, (0, 1)).all() and (bounds.sum(axis=1) == 1).all()
    if not bounds_are_unit_vectors or spec.likelihood.region.limits.any():
        return False
    return not any(design.is_data_dependent for design in spec.structure.designs)


def _has_levels_by_group(spec: Specification, grouped: GroupedData) -> bool:
    """Return whether a factor has more levels than any group has rows.

    Then the groups have levels of their own, and the pooled design would be vast and of no use.
    """
    all_formulas = "".join(str(design.formula) for design in spec.structure.designs)
    all_formulas = all_formulas.replace(" ", "")
    for name in set(spec.structure.variables) & set(grouped.data.columns):
        column = grouped.data[name]
        is_factor = is_text(column) or column.dtype == "category" or f"C({name}" in all_formulas
        if is_factor and column.nunique() > grouped.sizes.max():
            return True
    return False


def _has_full_rank(designs: Array) -> Array:
    """Mark the designs X, of a stack, for which X'X - threshold * I is positive definite."""
    gram = DenseInformation(designs.swapaxes(1, 2) @ designs)
    threshold = _MIN_EIGENVALUE * gram.diagonal().max(axis=1, keepdims=True)
    shifted = gram.plus_diagonal(-threshold * np.ones(designs.shape[2]))
    no_constraints = np.empty((0, 0))
    return shifted.factor(no_constraints).definite
