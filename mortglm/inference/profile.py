"""Profile-likelihood intervals.

With one parameter fixed at a value and the others refitted, the likelihood-ratio statistic is
T = 2 (maximum - refitted log-likelihood) / scale. Each limit solves sqrt(T) = quantile. As sqrt(T)
is nearly linear in the value, the secant method finds it, with bisection as a safeguard.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import Solution, Status, solve
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import dispersion_profile

_MAX_REFITS = 80  # for each limit
_TOLERANCE = 1e-7  # on sqrt(T), and on the relative width of the bracket
_LOOSE_TOLERANCE = 1e-3  # on sqrt(T), once the bracket cannot shrink further
_MAX_GROWTH = 3  # of the distance from the estimate, in one step
_INFINITE_DISTANCE = 1e9  # in first steps: a limit beyond it counts as infinite
_ZERO_DISTANCE = 1e-9  # in first steps
_NEGLIGIBLE_STATISTIC = 0.01


def profile_intervals(
    fit: Fit,
    params: str | Sequence[str] | None,
    alpha: float,
    reml: bool,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """Return the limits of `params`; see `MortalityResults.profile_conf_int`."""
    msg.require_level(alpha)
    positions = _positions_of(fit, params)
    fit.require_refits("A profile likelihood")
    fit.estimator.require_maximum("A profile likelihood")
    maximum = solve(fit.likelihood, [fit.working_params], restriction=fit.working_restriction)
    quantile = float(fit.error_distribution.isf(alpha / 2))

    dispersion_position = len(fit.likelihood.predictor.names)
    if reml and dispersion_position not in positions:
        raise ValueError('reml=True is for the "dispersion" of family="negbin".')
    adjusted_profile = dispersion_profile(fit) if reml else None
    unadjusted = positions
    if adjusted_profile is not None:
        unadjusted = [position for position in positions if position != dispersion_position]

    tasks = [(_build_profile(fit, position, maximum, quantile),) for position in unadjusted]
    outcomes = parallel.run(
        _Profile.interval, tasks, n_jobs=n_jobs, progress=progress, label="Profiling"
    )
    intervals = dict(zip(unadjusted, outcomes, strict=True))
    if adjusted_profile is not None:
        lower, upper = adjusted_profile.limits(quantile)
        intervals[dispersion_position] = _Interval(lower, upper, improvement=0.0)

    table = pd.DataFrame(
        [intervals[position] for position in positions],
        index=[fit.names[position] for position in positions],
        columns=list(_Interval._fields),
    )
    _warn_of_failures(table)
    return table[["lower", "upper"]].set_axis([0, 1], axis=1)


class _Interval(NamedTuple):
    lower: float
    upper: float
    improvement: float  # the largest -T: positive if a refit was better than the fit itself


class _Refit(NamedTuple):
    """The model refitted with the parameter fixed at a `distance` from its estimate."""

    distance: float
    statistic: float  # T
    params: Array
    converged: bool

    @property
    def root(self) -> float:
        """The square root of T."""
        return float(np.sqrt(max(self.statistic, 0.0)))


@dataclass(frozen=True, eq=False)
class _Profile:
    """The profile likelihood of one parameter.

    Attributes
    ----------
    restriction : Constraints
        Those of ``fit_constrained``, which every refit keeps.
    row : array of shape (1, n_params)
        The parameter is ``row @ params``, for `params` in working coordinates.
    maximum : Solution
        The fit with the parameter free.
    first_step : float
        The distance from the estimate at which the search starts.
    lowest, highest : float
        The range that the bounds and constraints allow the parameter.
    """

    likelihood: Likelihood
    restriction: Constraints
    row: Array
    name: str
    maximum: Solution
    scale: float
    quantile: float
    first_step: float
    lowest: float
    highest: float

    def interval(self) -> _Interval:
        refits: list[_Refit] = []
        lower = self._find_limit(self.lowest, refits)
        upper = self._find_limit(self.highest, refits)
        smallest_statistic = min((refit.statistic for refit in refits), default=0.0)
        return _Interval(lower, upper, improvement=-smallest_statistic)

    def _find_limit(self, end: float, refits: list[_Refit]) -> float:
        """Return the limit between the estimate and `end`, or NaN. Append each refit to `refits`.

        The limit is bracketed by the refit `inside`, which is within the interval, and by the
        distance `outside`, which is infinite until a refit has fallen beyond the interval.
        """
        estimate = (self.row @ self.maximum.params).item()
        direction = np.sign(end - estimate)
        max_distance = abs(end - estimate)
        if max_distance <= _ZERO_DISTANCE * self.first_step or self.lowest == self.highest:
            return end

        inside = previous = _Refit(0.0, 0.0, self.maximum.params, converged=True)
        outside = np.inf
        distance = min(self.first_step, max_distance)
        for _ in range(_MAX_REFITS):
            value = end if distance == max_distance else estimate + direction * distance
            refit = self._refit(value, distance, start=inside.params)
            refits.append(refit)
            if abs(refit.root - self.quantile) < _TOLERANCE and refit.converged:
                return value

            # Even a refit that has not converged can show that the value is inside.
            if refit.root < self.quantile:
                inside = refit
                if distance == max_distance or distance > _INFINITE_DISTANCE * self.first_step:
                    return end
                if distance >= outside:  # the refit that was outside had missed its maximum
                    outside = np.inf
            else:
                outside = distance

            if outside - inside.distance <= _TOLERANCE * inside.distance:
                # The bracket has closed. Either rounding error keeps sqrt(T) from the quantile,
                # or sqrt(T) jumps here, because a refit has missed its maximum.
                if self.quantile - inside.root < _LOOSE_TOLERANCE:
                    return value
                if not refit.converged:
                    break
                # Refit at the outer end again, now from a start that is close to it.
                distance = outside if refit is inside else np.nextafter(outside, np.inf)
                continue

            distance = self._next_distance(previous, refit, inside.distance, outside)
            distance = min(distance, max_distance)
            previous = refit
        return np.nan

    def _next_distance(
        self, previous: _Refit, latest: _Refit, inside: float, outside: float
    ) -> float:
        """Return the secant method's next distance, if it is safe, or else a cautious one."""
        root_change = latest.root - previous.root
        distance_change = latest.distance - previous.distance
        secant = np.inf
        if latest.converged and previous.converged and root_change * distance_change > 0:
            secant = latest.distance + (self.quantile - latest.root) * distance_change / root_change

        if np.isinf(outside):
            return min(secant, _MAX_GROWTH * inside)
        if inside < secant < outside:
            return secant
        return (inside + outside) / 2

    def _refit(self, value: float, distance: float, start: Array) -> _Refit:
        try:
            fixed = Constraints(self.row, np.array([value]), (f"{self.name} = {value:g}",))
            solution = solve(self.likelihood, [start], restriction=self.restriction + fixed)
        except (ValueError, np.linalg.LinAlgError):
            return _Refit(distance, np.inf, start, converged=False)
        # Parameters that diverge still leave the likelihood at its supremum.
        converged = solution.status in (Status.CONVERGED, Status.UNBOUNDED)
        statistic = 2 * float(self.maximum.value - solution.value) / self.scale
        return _Refit(distance, statistic, solution.params, converged)


def _positions_of(fit: Fit, params: str | Sequence[str] | None) -> list[int]:
    """Read ``params=``: names of parameters, or of vectors of them such as "beta"."""
    all_positions = range(len(fit.names))
    positions_by_name = {
        name: all_positions[where] for name, where in fit.structure.parameter_slices.items()
    }
    for position, name in enumerate(fit.names):
        positions_by_name[name] = range(position, position + 1)

    if params is None:
        params = fit.names
    elif isinstance(params, str):
        params = [params]

    positions: list[int] = []
    for name in params:
        if name not in positions_by_name:
            hint = msg.suggestion(str(name), positions_by_name)
            raise ValueError(f"The model has no parameter {name!r}. {hint}")
        positions.extend(positions_by_name[name])
    return positions


def _build_profile(fit: Fit, position: int, maximum: Solution, quantile: float) -> _Profile:
    name = fit.names[position]
    row = fit.coordinates.gradient_to_working(np.eye(1, len(fit.params), position))
    scale = fit.covariance.scale
    sd = fit.bse[position]

    if fit.options.is_robust and not fit.active_set.determined[position]:
        if fit.active_set.on_bound[position]:
            raise ValueError(
                f"{name} lies on its bound, where it has no robust variance to scale a profile "
                'by. Fit with scale="X2", or name the other parameters.'
            )
        # The robust variance over the model-based one.
        scale = sd**2 / fit.covariance.normalized[position, position]

    if not sd > 0:
        # On a bound it is NaN. The one with all other parameters fixed gives a safe first step.
        information = fit.point.information(expected=True).diagonal()
        sd = np.sqrt(scale * (row[0] ** 2 / information).sum())

    lowest, highest = _feasible_range(fit, position)
    return _Profile(
        likelihood=fit.likelihood,
        restriction=fit.working_restriction or Constraints.none(len(fit.params)),
        row=row,
        name=name,
        maximum=maximum,
        scale=scale,
        quantile=quantile,
        first_step=quantile * sd,
        lowest=lowest,
        highest=highest,
    )


def _feasible_range(fit: Fit, position: int) -> tuple[float, float]:
    """Return the least and greatest value that the bounds and constraints allow a parameter."""
    if fit.active_set.determined[position]:
        return fit.params[position], fit.params[position]
    bounds = fit.likelihood.bound_matrix
    restriction = fit.restriction
    if not len(bounds) or (restriction is None and not bounds[:, position].any()):
        return -np.inf, np.inf

    def minimise(coefficients: Array) -> float:
        """Return the least feasible value of ``coefficients @ params``, by linear programming."""
        solution = optimize.linprog(
            coefficients,
            A_ub=-bounds,
            b_ub=-fit.likelihood.region.limits,
            A_eq=None if restriction is None else restriction.matrix,
            b_eq=None if restriction is None else restriction.values,
            bounds=(None, None),
        )
        return solution.fun if solution.success else -np.inf

    unit_vector = np.eye(len(fit.params))[position]
    lowest = minimise(unit_vector) + 0.0  # turns -0.0 into 0.0
    highest = -minimise(-unit_vector)
    return lowest, highest


def _warn_of_failures(table: pd.DataFrame) -> None:
    """Warn of a local maximum, and of limits that were not found. Each row is an `_Interval`."""
    improved = table.index[table["improvement"] > _NEGLIGIBLE_STATISTIC]
    if len(improved):
        msg.warn(
            f"Profiling {msg.listing(improved)} met a higher likelihood than the fit's, which "
            "is thus a local maximum. Fit again from other start_params.",
            ConvergenceWarning,
        )
    failed = table.index[table.isna().any(axis=1)]
    if len(failed):
        msg.warn(
            f"The profile of {msg.listing(failed)} could not be followed to its limit, which is "
            "NaN: the refits there do not converge. Choose a simpler model.",
            ConvergenceWarning,
        )
