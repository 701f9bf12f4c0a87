"""The profile likelihood of functions of the parameters, by sequential quadratic programming.

A value's limits are its least and greatest over the feasible parameters whose deviance is at most
the squared critical value. Its test is the least deviance at which it meets the hypothesis. Fits
that are independent add their deviances, and an error without a likelihood is taken as normal.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from mortglm import _messages as msg
from mortglm._parallel import progress_bar
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.search import (
    WithJacobian,
    minimise,
    trial_parameters,
    with_finite_differences,
    with_last_result,
)
from mortglm.estimates.sources import (
    ErrorSource,
    IndependentErrors,
    LikelihoodRegion,
    Matrix,
    dense,
    is_nonzero,
)

MAX_PROFILED_PARAMS = 500  # a step of the search costs their cube
# In standard errors. The likelihood is still skewed well away from a bound, and an estimate that is
# too high by chance must not escape the profile: at 4, Beard's rate at 110 is covered too seldom.
NEAR_BOUND = 8
_ROUNDS = 8  # of the last try, on finite differences; the first, on the Jacobian, has one
_FEASIBILITY = 1e-3  # how far a solution may miss its constraints, in standard errors
_INSIDE = 1e-5  # SciPy fails on an equation that coincides with a bound
_SMALLEST_SLOPE = 0.01  # of a hypothesis at its root; it is about 1 at the estimate
_RADII = 2.0 ** np.arange(7)  # where to look for a change of sign, in standard errors
_HUGE_DEVIANCE = 1e10  # stands for that of parameters which give no rates
# Wald limits mislead if one misses the profile's by this share of the interval's width.
_NOTABLE_GAP = 0.15


class _Block(NamedTuple):
    """One fit's part of the coordinates z, in which its scaled deviance is about z'z."""

    source: ErrorSource
    region: LikelihoodRegion
    scale: float
    where: slice

    @property
    def root(self) -> Array:
        return np.sqrt(self.scale) * self.region.root

    def params(self, z: Array) -> Array:
        return self.region.estimate + self.root @ z[self.where]

    def bounds(self, size: int) -> optimize.LinearConstraint:
        """Return the fit's bounds, as a constraint on all `size` coordinates."""
        matrix = np.zeros((len(self.region.bounds), size))
        matrix[:, self.where] = np.sqrt(self.scale) * self.region.bounds
        return optimize.LinearConstraint(matrix, lb=-self.region.slack)


class Profile:
    """The profile likelihood of the values at some `positions`, which ascend."""

    def __init__(self, values: Linearised, positions: Array) -> None:
        self._reevaluate = values.reevaluation(positions)
        estimate = self._reevaluate({})
        self._estimate = estimate.values

        self._blocks: list[_Block] = []
        normal_errors = {}
        size = 0
        for source, jacobian in estimate.jacobians.items():
            region = source.region() if is_nonzero(jacobian).any() else None
            if region is None:
                normal_errors[source] = jacobian
                continue
            where = slice(size, size + region.root.shape[1])
            self._blocks.append(_Block(source, region, region.scale_for(dense(jacobian)), where))
            size = where.stop

        # The last coordinates are independent standard normal errors.
        others = Linearised(estimate.values, normal_errors)
        eigenvalues, eigenvectors = linalg.eigh(dense(others.covariance()))
        self._normal_root = (eigenvectors * np.sqrt(np.abs(eigenvalues)))[:, eigenvalues > 0]
        self._normal = slice(size, size + self._normal_root.shape[1])
        self._origin = np.zeros(self._normal.stop)
        bounded = [block for block in self._blocks if len(block.region.bounds)]
        self._bounds = [block.bounds(len(self._origin)) for block in bounded]

        self.is_complete = not others.is_near_bound.any()
        self._values = with_last_result(self._values_at)
        self._deviance = with_last_result(self._deviance_at)

    def limit(self, distance: float) -> float:
        """Return a lone value's limit at this signed critical value; NaN if it is not found."""
        limit = self._limit(self._values, distance, is_last_try=False)
        if np.isnan(limit):
            # A table's own Jacobian does not follow a law's a_x in age groups.
            values_at = with_finite_differences(lambda z: self._values(z)[0])
            limit = self._limit(values_at, distance, is_last_try=True)
        return limit

    def statistic(self, null: Array, directions: Array) -> float:
        """Return the least deviance with ``directions @ (values - null) = 0``; NaN if not found.

        Each direction should have a standard error of about 1.
        """

        def gaps(z: Array) -> tuple[Array, Array]:
            values, jacobian = self._values(z)
            return directions @ (values - null), directions @ jacobian

        root = self._nearest_root(gaps, self._origin, rounds=1)
        if root is None:
            differenced = with_finite_differences(lambda z: gaps(z)[0])
            start = self._root_on_an_axis(lambda z: gaps(z)[0])
            root = self._nearest_root(differenced, start, _ROUNDS)
        roots = [] if root is None else [root]

        # A hypothesis may hold all along a bound, as at beard = 0, where the search cannot stay.
        with trial_parameters():
            for z in self._maxima_on_bounds():
                if np.abs(gaps(z)[0]).max() < _FEASIBILITY:
                    roots.append(z)
        if not roots:
            return np.nan
        least = min(self._deviance(z)[0] for z in roots)
        return max(least, 0.0)

    def _maxima_on_bounds(self) -> Iterator[Array]:
        """Yield the likelihood's maximum on each bound that is near."""
        for bound in self._bounds:
            lengths = np.linalg.norm(bound.A, axis=1)
            distances = -bound.lb / lengths
            for row in np.flatnonzero(distances < NEAR_BOUND):
                slack = partial(_slack, bound.A[row] / lengths[row], distances[row])
                z = self._nearest_root(slack, self._origin, rounds=1)
                if z is not None:
                    yield z

    def _limit(self, values_at: WithJacobian, distance: float, *, is_last_try: bool) -> float:
        with np.errstate(all="ignore"):
            sd = np.linalg.norm(values_at(self._origin)[1])
        if not np.isfinite(sd):
            return np.nan
        if sd == 0:
            return float(self._estimate[0])

        # With this weight, the first step goes to the Wald limit, as far as the bounds allow.
        weight = -distance / sd

        def objective(z: Array) -> tuple[float, Array]:
            values, jacobian = values_at(z)
            return weight * (values[0] - self._estimate[0]), weight * jacobian[0]

        within_region = {
            "type": "ineq",
            "fun": lambda z: (distance**2 - self._deviance(z)[0]) / 2,
            "jac": lambda z: -self._deviance(z)[1] / 2,
        }
        rounds = _ROUNDS if is_last_try else 1
        # The modal age has a kink where the peak passes into the next age group.
        z = minimise(
            objective,
            within_region,
            self._bounds,
            self._origin,
            rounds,
            allows_kinks=is_last_try,
        )
        if z is None or self._deviance(z)[0] > (abs(distance) + _FEASIBILITY) ** 2:
            return np.nan
        return float(values_at(z)[0][0])

    def _nearest_root(self, function: WithJacobian, start: Array, rounds: int) -> Array | None:
        """Search for the point of least deviance at which a function is zero."""

        def objective(z: Array) -> tuple[float, Array]:
            deviance, gradient = self._deviance(z)
            return deviance / 2, gradient / 2

        is_zero = {"type": "eq", "fun": lambda z: function(z)[0], "jac": lambda z: function(z)[1]}
        z = minimise(objective, is_zero, self._bounds, start, rounds)
        if z is None:
            return None
        values, jacobian = function(z)
        # A difference also fades away, with its slope, as both its terms near 0 or a plateau.
        has_slope = np.linalg.norm(jacobian, axis=1).min() > _SMALLEST_SLOPE
        return z if has_slope and np.abs(values).max() < _FEASIBILITY else None

    def _root_on_an_axis(self, function: Callable[[Array], Array]) -> Array:
        """Return the likeliest point on an axis where the values change sign, or the origin."""
        at_origin = function(self._origin)

        def along(axis: Array, radius: float) -> float:
            return float(at_origin @ function(radius * axis))

        roots = []
        identity = np.eye(len(self._origin))
        for axis in np.vstack([identity, -identity]):
            with trial_parameters():
                radius = self._sign_change(partial(along, axis), axis)
                if radius is not None:
                    roots.append(radius * axis)
        return min(roots, key=lambda z: self._deviance(z)[0], default=self._origin)

    def _sign_change(self, function: Callable[[float], float], axis: Array) -> float | None:
        """Return how far along an axis a positive function turns negative, within the bounds."""
        for radius in _RADII:
            if self._is_feasible(radius * axis) and function(radius) < 0:
                return optimize.brentq(function, 0, radius, xtol=_FEASIBILITY)
        return None

    def _is_feasible(self, z: Array) -> bool:
        return all((bound.residual(z)[0] >= 0).all() for bound in self._bounds)

    def _values_at(self, z: Array) -> tuple[Array, Array]:
        """Return the values and their Jacobian in z."""
        moved = self._reevaluate({block.source: block.params(z) for block in self._blocks})
        jacobians = [moved.jacobians[block.source] @ block.root for block in self._blocks]
        values = moved.values + self._normal_root @ z[self._normal]
        return values, np.hstack([*jacobians, self._normal_root])

    def _deviance_at(self, z: Array) -> tuple[float, Array]:
        """Return the scaled deviance and its gradient in z."""
        total = float(z[self._normal] @ z[self._normal])
        gradient = 2 * z
        for block in self._blocks:
            deviance, params_gradient = block.region.deviance(block.params(z))
            total += deviance / block.scale
            gradient[block.where] = params_gradient @ block.root / block.scale
        if not np.isfinite(total):
            return _HUGE_DEVIANCE, 2 * z
        return total, gradient


def _slack(unit_normal: Array, at_origin: float, z: Array) -> tuple[Array, Array]:
    """Return the distance from just inside a bound in standard errors, and its Jacobian."""
    jacobian = unit_normal[None]
    return at_origin + jacobian @ z - _INSIDE, jacobian


def profile_limits(values: Linearised, alpha: float, is_profiled: Array) -> tuple[Array, Array]:
    """Return limits of level 1 - `alpha`: Wald's, except where `is_profiled`."""
    lower, upper = values.limits(alpha)
    quantiles = values.quantiles(alpha)
    positions = _positions_to_profile(values, is_profiled)
    is_complete = len(positions) == np.sum(is_profiled & np.isfinite(values.se))
    for position in progress_bar(positions, "Profiling", len(positions)):
        profile = Profile(values, np.array([position]))
        is_complete &= profile.is_complete
        lower[position] = profile.limit(-quantiles[position])
        upper[position] = profile.limit(quantiles[position])
    if not is_complete:
        warn_of_no_profile()
    return lower, upper


def profile_statistics(values: Linearised, null: Array, is_profiled: Array) -> Array:
    """Return Wald statistics, but the signed root of the deviance where `is_profiled`."""
    statistics = values.statistics(null)
    positions = _positions_to_profile(values, is_profiled & np.isfinite(statistics))
    for position in progress_bar(positions, "Profiling", len(positions)):
        profile = Profile(values, np.array([position]))
        direction = np.full((1, 1), 1 / values.se[position])
        deviance = profile.statistic(null[[position]], direction)
        statistics[position] = np.sign(statistics[position]) * np.sqrt(deviance)
    return statistics


def count_params(values: Linearised, *, in_all: bool = False) -> Array:
    """Return the number of fitted parameters that each value depends on, or that any does."""
    counts = np.zeros(1 if in_all else len(values), dtype=int)
    for source, jacobian in values.jacobians.items():
        if not isinstance(source, IndependentErrors):
            used = abs(jacobian).sum(axis=0)[None] if in_all else jacobian
            counts += (used != 0).sum(axis=1)
    return counts


def _positions_to_profile(values: Linearised, is_wanted: Array) -> list[int]:
    """Return the positions of the wanted values that have an error and few enough parameters."""
    if not is_wanted.any():
        return []
    is_small = count_params(values) <= MAX_PROFILED_PARAMS
    return np.flatnonzero(is_wanted & is_small & np.isfinite(values.se)).tolist()


def warn_of_no_profile() -> None:
    """Warn of values that need a profile likelihood and have none."""
    msg.warn(
        "A shape of the law lies on or near its bound, where the delta method's limits may be far "
        "too narrow. They cannot be profiled: that needs a fit that has its data and has converged "
        f"to the maximum of a likelihood, and at most {MAX_PROFILED_PARAMS} parameters in all.",
        kind="near bound",
        remedy='Use res.bootstrap().estimate(...), or pass method="delta" to accept these limits.',
    )


def warn_if_wald_misleads(values: Linearised, example: str) -> None:
    """Warn if `wald_misleads`, and point to `example`."""
    if wald_misleads(values):
        msg.warn(
            "A shape of the law lies on or near its bound, so these limits of the delta method "
            "are not the ones that the likelihood supports, and may be far too narrow.",
            kind="near bound",
            remedy=f"Use {example}, which profiles them.",
        )


def wald_misleads(values: Linearised) -> bool:
    """Whether the profile's 95 % limits differ notably from Wald's.

    Only one value is profiled: of the fit nearest to a bound, the one most correlated with it.
    """
    candidates = np.flatnonzero(values.is_near_bound & (values.se > 0) & np.isfinite(values.se))
    if not len(candidates):
        return False
    correlations = np.zeros(len(values))
    distances = np.full(len(values), np.inf)
    for source, jacobian in values.jacobians.items():
        distances = np.minimum(distances, source.bound_distance_of(jacobian))
        region = source.region() if source.is_near_bound else None
        if region is not None:
            correlations = np.fmax(correlations, _correlation_with_bounds(region, jacobian))
    position = candidates[np.lexsort([correlations[candidates], -distances[candidates]])[-1]]

    chosen = values.take(np.array([position]))
    wald = np.ravel(chosen.limits(0.05))
    with msg.collect_warnings():  # without a likelihood there is nothing to point to
        profiled = np.ravel(profile_limits(chosen, 0.05, np.array([True])))
    return bool(np.abs(profiled - wald).max() > _NOTABLE_GAP * np.ptp(profiled))


def _correlation_with_bounds(region: LikelihoodRegion, jacobian: Matrix) -> Array:
    """Return each value's largest correlation with a bounded parameter, were there no bounds."""
    gradients = jacobian @ region.root
    with np.errstate(invalid="ignore", divide="ignore"):
        gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
    return np.abs(gradients @ region.bounds.T).max(axis=1)
