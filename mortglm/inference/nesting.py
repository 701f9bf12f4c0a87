"""A numerical check of whether one model is nested in another.

The smaller model's rates are taken at an arbitrary point, and the larger model is fitted to them.
Both are analytic in their parameters, so an exact fit there means an exact fit everywhere. The
parameters of that fit show which bounds the null hypothesis lies on, and whether it leaves any
parameters unidentified. The classes of the models play no part.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import DispersionDerivatives, RowDerivatives
from mortglm.engine.information import Information
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import make_feasible, solve
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.fit import Fit

_TOLERANCE = 1e-9  # the largest error in a log rate that counts as none
# The solver stops once a step gains little, so large weights make it go on to rounding error.
_ROW_WEIGHT = 1e10
# Beside those weights, this penalty determines the coefficients of a smooth that no row does, and
# it moves no log rate by more than the second tolerance.
_WEAK_PENALTY = 1e-1
_TOLERANCE_WITH_PENALTY = 1e-5

_MAX_PERTURBATION = 0.2  # of a scaled parameter, from the estimate to the arbitrary point
_MAX_HALVINGS = 60
_ZERO_SLACK = 1e-6  # a bound that is nearer than this, in scaled parameters, is active
_ZERO_EIGENVALUE = 1e-14  # relative to the largest


class Nesting(NamedTuple):
    """How a null hypothesis lies inside the larger model.

    Attributes
    ----------
    on_bound : list of str
        The parameters that the null puts on a bound.
    bound_covariance : array
        The covariance of the unrestricted estimates of the quantities so bounded.
    n_unidentified : int
        The number of parameters that have no effect under the null.
    null_params : array or None
        With smooth terms only: the larger model's parameters that give the smaller fit's rates.
    """

    on_bound: list[str]
    bound_covariance: Array
    n_unidentified: int = 0
    null_params: Array | None = None


def find_nesting(small: Fit, large: Fit, row_order: Array) -> Nesting | None:
    """Return how `small` lies inside `large`, or None if it does not.

    `row_order` holds the positions in `small` of the rows of `large`.
    """
    with np.errstate(all="ignore"):
        null = _ParameterSpace.of(small)
        alternative = _ParameterSpace.of(large)
        arbitrary_rates = null.rates_at(null.arbitrary_point(), row_order)
        params = alternative.reproduce(arbitrary_rates, start=alternative.estimate)
        if params is None:
            return None
        n_unidentified = alternative.count_unidentified(params)
        if n_unidentified:
            return Nesting([], np.empty((0, 0)), n_unidentified)

        bounds = alternative.active_bounds(params)
        covariance = np.eye(len(bounds))
        if len(bounds) > 1:  # the correlations matter, and they are those at the null estimate
            fitted_rates = null.rates_at(null.estimate, row_order)
            null_params = alternative.reproduce(fitted_rates, start=params)
            covariance = alternative.covariance(bounds, candidates=[null_params, params])

    on_bound = [large.likelihood.names[index] for index in np.flatnonzero(bounds.any(axis=0))]
    return Nesting(on_bound, covariance)


def find_smooth_nesting(small: Fit, large: Fit, row_order: Array) -> Nesting | None:
    """Do as `find_nesting` does, where either fit has a penalty. A penalty is no restriction."""
    with np.errstate(all="ignore"):
        null = _ParameterSpace.of(small)
        alternative = _ParameterSpace.of(large)
        arbitrary_rates = null.rates_at(null.arbitrary_point(), row_order)
        params = alternative.reproduce(arbitrary_rates, start=alternative.estimate)
        if params is None:
            return None
        if alternative.count_unidentified(params):
            raise ValueError(
                f"{small.name} leaves parameters of {large.name} unidentified, for which fits with "
                "smooth terms have no test. Rank them by AIC with mg.compare."
            )
        fitted_rates = null.rates_at(null.estimate, row_order)
        null_params = alternative.reproduce(fitted_rates, start=params)

    if null_params is None:
        return None
    return Nesting([], np.empty((0, 0)), null_params=null_params)


def null_directions(small: Fit, large: Fit, row_order: Array) -> Array | None:
    """Return the directions in which the smaller model can move from its estimate, as columns.

    They are in the working parameters of the larger model. The result is None if that model does
    not reach the smaller fit's rates.
    """
    with np.errstate(all="ignore"):
        null = _ParameterSpace.of(small)
        alternative = _ParameterSpace.of(large)
        fitted_rates = null.rates_at(null.estimate, row_order)
        params = alternative.reproduce(fitted_rates, start=alternative.estimate)
    if params is None:
        return None
    _, null_changes = null.free_directions(null.estimate, row_order)
    directions, changes = alternative.free_directions(params, np.arange(len(row_order)))
    return directions @ np.linalg.lstsq(changes, null_changes, rcond=None)[0]


class CommonNesting(NamedTuple):
    """How one model lies inside another on the rows of many groups, and so within each group.

    Attributes
    ----------
    bounds : array
        The rows of the larger model's bounds that the null hypothesis lies on.
    params : array
        Some parameters of the larger model that the null hypothesis allows.
    """

    bounds: Array
    params: Array

    def bound_covariances(self, small: Point, large: Likelihood) -> Array:
        """Return `Nesting.bound_covariance` for each fit of a stack; NaN where it is not found.

        `small` is the stack of the smaller model at its estimates, on the rows of `large`.
        """
        log_rates = small.rates.log_rate
        target = _MatchRates.of_target(_ModelRates(log_rates, 0.0), large.family.width)
        start, _ = large.split(np.tile(self.params, (len(log_rates), 1)))
        rate_params = solve(Likelihood(large.predictor, target), [start], scoring=True).params
        dispersion = small.extra.sum(axis=1, keepdims=True)
        extra = dispersion.repeat(len(large.family.extra_names), axis=1)

        point = large.at(np.hstack([rate_params, extra]))
        inverse = inverse_information(point, self.bounds[:0], expected=True)
        is_reproduced = np.abs(point.rates.log_rate - log_rates).max(axis=1) < _TOLERANCE
        inverse[~is_reproduced] = np.nan
        return self.bounds @ inverse @ self.bounds.T


def find_common_nesting(
    small: Likelihood, small_params: Array, large: Likelihood, large_params: Array
) -> CommonNesting | None:
    """Do as `find_nesting` does, from two likelihoods of the same rows and an estimate of each.

    The result is None also if the null hypothesis leaves parameters unidentified.
    """
    with np.errstate(all="ignore"):
        null = _ParameterSpace(small, small_params)
        alternative = _ParameterSpace(large, large_params)
        all_rows = np.arange(len(small.family.response))
        arbitrary_rates = null.rates_at(null.arbitrary_point(), all_rows)
        params = alternative.reproduce(arbitrary_rates, start=large_params)
        if params is None or alternative.count_unidentified(params):
            return None
        return CommonNesting(alternative.active_bounds(params), params)


class _ModelRates(NamedTuple):
    """What a model's parameters say about the deaths."""

    log_rates: Array
    dispersion: float  # zero if the family has none


class _FreeBounds(NamedTuple):
    """The bounds that the equality constraints do not already decide, with a row for each."""

    matrix: Array
    inward_normals: Array  # unit vectors in scaled parameters, which keep the constraints
    slack: Array  # the distance to the bound, in scaled parameters


@dataclass(frozen=True, eq=False)
class _MatchRates(LeastSquares):
    """The least-squares criterion for matching given log rates."""

    dispersion: float

    @classmethod
    def of_target(cls, target: _ModelRates, width: Array) -> Self:
        ones = np.ones_like(target.log_rates)
        return cls(
            response=target.log_rates,
            exposure=ones,
            width=width,
            weights=_ROW_WEIGHT * ones,
            transform=TRANSFORMS["log"],
            known_variance=True,
            dispersion=target.dispersion,
        )


class _MatchRatesAndDispersion(_MatchRates):
    """The least-squares criterion for matching log rates and a negative binomial's dispersion."""

    extra_names = ("dispersion",)

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        rows = super().derivatives(log_rate, extra)
        error = self.dispersion - extra
        weights = self.weights / len(self.weights)  # in all, the dispersion counts as one row
        return rows._replace(
            total=lambda: rows.value - (weights * error**2).sum() / 2,
            dispersion=DispersionDerivatives(weights * error, 0 * weights, weights, weights),
        )

    def start_extra(self, log_rate: Array) -> Array:
        return np.array([self.dispersion])


class _ParameterSpace:
    """The parameters that a fit was free to take, in working coordinates.

    Attributes
    ----------
    weak_penalty : Penalty or None
        The fit's penalty, with small weights.
    units : array
        The change in each parameter that moves the vector of log rates by a length of one.
        "Scaled parameters" are measured in these units.
    """

    def __init__(
        self, likelihood: Likelihood, estimate: Array, restriction: Constraints | None = None
    ) -> None:
        self.likelihood = likelihood
        self.estimate = estimate
        self.restriction = restriction

        penalty = likelihood.penalty
        self.weak_penalty = None
        if penalty is not None:
            self.weak_penalty = penalty.with_weights(np.full(len(penalty.weights), _WEAK_PENALTY))

        gram_diagonal = self._gram_matrix(self.estimate).diagonal()
        squared_effects = np.ones(len(self.estimate))  # a dispersion keeps its own unit
        squared_effects[: len(gram_diagonal)] = gram_diagonal
        self.units = 1 / np.sqrt(np.where(squared_effects > 0, squared_effects, 1.0))

    @classmethod
    def of(cls, fit: Fit) -> Self:
        return cls(fit.likelihood, fit.working_params, fit.working_restriction)

    def rates_at(self, params: Array, rows: Array) -> _ModelRates:
        """Return the log rates of `rows`, and the dispersion."""
        rate_params, extra = self.likelihood.split(params)
        log_rates = self.likelihood.predictor.at(rate_params).log_rate
        return _ModelRates(log_rates[rows], float(extra.sum()))

    def arbitrary_point(self) -> Array:
        """Return parameters near the estimate that are off every bound, and special in no way."""
        direction = self._random_feasible_direction()
        step = _MAX_PERTURBATION * self.units * direction / max(np.abs(direction).max(), 1.0)

        # Halve the step until it changes no log rate by as much as 1.
        all_rows = np.arange(len(self.likelihood.family.response))
        before = self.rates_at(self.estimate, all_rows).log_rates
        for _ in range(_MAX_HALVINGS):
            after = self.rates_at(self.estimate + step, all_rows).log_rates
            if np.abs(after - before).max() < 1:
                break
            step /= 2
        return make_feasible(self.likelihood, self.estimate + step, self.restriction)

    def reproduce(self, target: _ModelRates, start: Array) -> Array | None:
        """Return parameters that give the log rates and dispersion of `target`, if any do."""
        criterion = self._matching_criterion(target)
        tolerance = _TOLERANCE if self.weak_penalty is None else _TOLERANCE_WITH_PENALTY
        all_rows = np.arange(len(target.log_rates))

        # Try briefly from `start`, and then at length from the model's own starts.
        for starts, maxiter in (([start], 25), (None, 100)):
            with suppress(ValueError):  # a start may be degenerate, or far from the constraints
                solution = solve(
                    criterion, starts, restriction=self.restriction, maxiter=maxiter, scoring=True
                )
                fitted = self.rates_at(solution.params, all_rows)
                errors = np.append(
                    fitted.log_rates - target.log_rates, fitted.dispersion - target.dispersion
                )
                if np.abs(errors).max() < tolerance:
                    return solution.params
        return None

    def count_unidentified(self, params: Array) -> int:
        """Count the directions, inside the constraints, in which the rates do not change."""
        gram = self._gram_matrix(params)
        if self.likelihood.predictor.is_sparse:  # too large for eigenvalues, so count at most 1
            constraints, _ = self.likelihood.split(self._constraints(params).matrix)
            has_shapes = len(self.likelihood.predictor.bounds()) > 0  # only they can lose effect
            return int(
                has_shapes and not gram.factor(constraints[constraints.any(axis=1)]).definite
            )

        # The null space of this matrix changes neither rates, nor dispersion, nor constraints.
        n_extra = len(self.likelihood.family.extra_names)
        normals = self._constraint_normals(params)
        matrix = linalg.block_diag(gram.dense(), np.eye(n_extra))
        matrix = matrix * self.units * self.units[:, None] + normals @ normals.T

        scaling = 1 / np.sqrt(np.maximum(matrix.diagonal(), 1))
        eigenvalues = linalg.eigvalsh(matrix * scaling * scaling[:, None], check_finite=False)
        return int(np.count_nonzero(eigenvalues < _ZERO_EIGENVALUE * eigenvalues[-1]))

    def active_bounds(self, params: Array) -> Array:
        """Return the rows of the bounds that `params` lie on, though no constraint makes them."""
        bounds = self._free_bounds(self._constraint_normals(params), params)
        return bounds.matrix[bounds.slack < _ZERO_SLACK]

    def covariance(self, rows: Array, candidates: list[Array | None]) -> Array:
        """Return the covariance of ``rows @ params``, at the first candidate that determines it."""
        for params in candidates:
            if params is None:
                continue
            information = self.likelihood.at(params).information(expected=True)
            factor = information.factor(self._constraints(params).matrix)
            if factor.definite:
                return rows @ factor.solve(rows.T)
        return rows @ rows.T

    def free_directions(self, params: Array, rows: Array) -> tuple[Array, Array]:
        """Return the directions that keep the constraints, and the change that each one causes.

        A change has the log rates of `rows`, and then the dispersion.
        """
        normals = self._constraint_normals(params)
        complete_basis = np.linalg.qr(normals, mode="complete")[0]
        directions = self.units[:, None] * complete_basis[:, normals.shape[1] :]

        jacobian = self.likelihood.predictor.at(self.likelihood.split(params)[0]).jacobian()
        of_rates, of_dispersion = self.likelihood.split(directions.T)
        return directions, np.vstack([jacobian[rows] @ of_rates.T, of_dispersion.sum(axis=1)])

    def _random_feasible_direction(self) -> Array:
        """Return a direction of the scaled parameters that keeps constraints and leaves bounds."""
        normals = self._constraint_normals(self.estimate)
        direction = np.random.default_rng(0).uniform(-1, 1, len(self.units))
        direction -= direction @ normals @ normals.T

        bounds = self._free_bounds(normals, self.estimate)
        inward_normals = bounds.inward_normals
        if self.likelihood.region.limits.any():
            # A parameter may be bounded on both sides, and can leave only the nearby bound.
            inward_normals = inward_normals[bounds.slack < 1]
        if len(inward_normals):
            inward = np.linalg.lstsq(inward_normals, np.ones(len(inward_normals)), rcond=1e-9)[0]
            # Enough of it to outweigh the random direction at every bound.
            direction += (0.5 + 2 * np.abs(inward_normals @ direction).max()) * inward
        return direction

    def _matching_criterion(self, target: _ModelRates) -> Likelihood:
        """Return minus half the weighted sum of squared differences from `target`."""
        family = self.likelihood.family
        criterion_class = _MatchRatesAndDispersion if family.extra_names else _MatchRates
        criterion = criterion_class.of_target(target, family.width)
        return Likelihood(self.likelihood.predictor, criterion, self.weak_penalty)

    def _constraints(self, params: Array) -> Constraints:
        """Return the model's own equality constraints, with those of ``fit_constrained``."""
        constraints = self.likelihood.constraints(params)
        return constraints if self.restriction is None else constraints + self.restriction

    def _constraint_normals(self, params: Array) -> Array:
        """Return orthonormal columns that span the scaled directions which constraints forbid."""
        matrix = self._constraints(params).matrix * self.units
        return np.linalg.qr(matrix.T)[0] if len(matrix) else matrix.T

    def _free_bounds(self, constraint_normals: Array, params: Array) -> _FreeBounds:
        scaled = self.likelihood.bound_matrix * self.units
        projected = scaled - scaled @ constraint_normals @ constraint_normals.T
        lengths = np.linalg.norm(projected, axis=1)
        is_free = lengths > 1e-9 * np.linalg.norm(scaled, axis=1)
        slack = self.likelihood.region.slack(params)[is_free]
        return _FreeBounds(
            matrix=self.likelihood.bound_matrix[is_free],
            inward_normals=projected[is_free] / lengths[is_free, None],
            slack=slack / np.linalg.norm(scaled[is_free], axis=1),
        )

    def _gram_matrix(self, params: Array) -> Information:
        """Return J'J, for the Jacobian J of the log rates, plus any weak penalty."""
        rate_params = self.likelihood.split(params)[0]
        rates = self.likelihood.predictor.at(rate_params)
        gram = rates.information(np.ones_like(rates.log_rate), None)
        return gram if self.weak_penalty is None else gram.plus(self.weak_penalty.entries)
