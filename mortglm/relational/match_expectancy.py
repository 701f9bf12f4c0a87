"""Fitting under the constraint that a life expectancy equals the observed one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.criteria import mean_derivatives
from mortglm.engine.families import Family
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution, Status
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimating_equations import EstimatingEquation
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.structure import Structure
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule, expectancy_gradient

_MARGIN = 1e-7  # years, so that rounding cannot leave the fit on the imprudent side
_STEP_TOLERANCE = 1e-7
_MAX_LINEARISATIONS = 100


class PooledExpectancy:
    """The years lived from one age to the end of the data, with the rows of each age pooled."""

    def __init__(self, sample: Sample, age: float | None) -> None:
        if "age" not in sample.roles:
            raise ValueError('estimator="expectancy" needs the ages: name them with age=.')
        ages = sample.numbers("age")
        self.age = ages.min() if age is None else age
        if self.age not in ages:
            raise ValueError(
                f"expectancy_age={age!r} is not among the fitted ages, "
                f"{msg.label(ages.min())} to {msg.label(ages.max())}."
            )

        deaths = sample.deaths
        self._deaths = deaths
        self._is_used = ages >= self.age
        groups = pd.MultiIndex.from_arrays([ages[self._is_used], deaths.width[self._is_used]])
        self._group, distinct = groups.factorize(sort=True)
        starts = distinct.get_level_values(0).to_numpy()
        self._widths = distinct.get_level_values(1).to_numpy()
        ends = starts + self._widths
        has_gap = np.abs(ends[:-1] - starts[1:]) > AGE_TOLERANCE
        if has_gap.any():
            raise ValueError(
                "A life expectancy needs age groups that follow one another, but the fitted rows "
                f"leave a gap or overlap after age {msg.listing(starts[:-1][has_gap])}. Check "
                "width=, pool ages with regroup_ages, or stop before the gap."
            )

        self.until = ends[-1]
        self._exposure = self._pool(deaths.exposure)
        self.observed(deaths)  # refuses an infinite one

    def observed(self, family: Family) -> float:
        """Return the life expectancy of the crude rates."""
        deaths = family.response
        if isinstance(family, LeastSquares):
            deaths = self._deaths.mean(family.transform.inverse(deaths, family.width))
        pooled = self._pool(deaths) / self._exposure
        if np.isinf(self.until) and pooled[-1] == 0:
            raise ValueError(
                "The open age group has no deaths, so the observed life expectancy is infinite. "
                "Leave it out, or pool it with younger ages."
            )
        return float(self._schedule(pooled).expectancy())

    def fitted(self, log_rate: Array) -> float:
        """Return the life expectancy of these rates."""
        pooled = self._pool(self._deaths.mean(log_rate)) / self._exposure
        return float(self._schedule(pooled).expectancy())

    def gaps_by_age(self, log_rate: Array) -> Array:
        """Return the life expectancy of these rates less the observed one, at each age."""
        deaths = [self._pool(self._deaths.mean(log_rate)), self._pool(self._deaths.response)]
        fitted, observed = self._schedule(np.array(deaths) / self._exposure).ex
        return fitted - observed

    def gradient(self, log_rate: Array) -> Array:
        """Return the derivative of `fitted` in each row's log rate, by the chain rule."""
        mean, mean_derivative, _ = mean_derivatives(self._deaths, log_rate)
        pooled = self._pool(mean) / self._exposure
        schedule = self._schedule(pooled)

        # The derivative of each pooled rate, or q, in the log of that age's hazard.
        pooled_derivative = pooled
        if self._deaths.counts_lives:
            pooled_derivative = (1 - pooled) * schedule.mx * self._widths
        divisor = np.where(pooled_derivative > 0, pooled_derivative, np.inf)
        in_pooled_deaths = expectancy_gradient(schedule) / divisor / self._exposure

        in_row_deaths = np.zeros(len(mean))
        in_row_deaths[self._is_used] = in_pooled_deaths[self._group]
        return in_row_deaths * self._deaths.weights * mean_derivative

    def _pool(self, values: Array) -> Array:
        """Return the weighted sum of the rows' values at each age."""
        return np.bincount(self._group, (self._deaths.weights * values)[self._is_used])

    def _schedule(self, pooled: Array) -> Schedule:
        """Return the table of these deaths per unit of exposure."""
        if self._deaths.counts_lives:
            with np.errstate(divide="ignore"):
                pooled = np.minimum(-np.log1p(-np.minimum(pooled, 1)) / self._widths, 1e12)
        return Schedule(pooled, self._widths)


@dataclass(eq=False)
class MatchExpectancy(EstimatingEquation):
    """The best fit by the default estimator, of those that have the observed life expectancy."""

    age: float | None = None
    until: float = np.inf

    unsupported_options = ("method",)
    description = "by holding a life expectancy"

    def prepare(self, sample: Sample, structure: Structure) -> None:
        self.expectancy = PooledExpectancy(sample, self.age)
        self.age = self.expectancy.age
        self.until = self.expectancy.until

    def solve(self, problem: Problem) -> Solution:
        """Maximise under the constraint, which is linearised anew until it holds."""
        likelihood, starts, restriction, maxiter = problem
        target = self.expectancy.observed(likelihood.family) + _MARGIN
        solution = problem.maximise()
        params = solution.params if starts is None or restriction is not None else starts[0]

        last_step = np.inf
        iteration = 0
        for iteration in range(min(maxiter, _MAX_LINEARISATIONS)):
            with np.errstate(all="ignore"):
                rates = likelihood.predictor.at(params)
                expectancy = self.expectancy.fitted(rates.log_rate)
                gradient = rates.gradient(self.expectancy.gradient(rates.log_rate))
            if abs(expectancy - target) < _MARGIN / 2 and last_step < _STEP_TOLERANCE:
                return solution._replace(iterations=np.asarray(iteration))
            if not (np.isfinite(gradient).all() and gradient.any()):
                break

            # Far from the target, the tangent is followed only part of the way.
            change = np.clip(target - expectancy, -expectancy / 4, expectancy / 4)
            right_side = np.array([gradient @ params + change])
            tangent = Constraints(gradient[None], right_side, ("life expectancy",))
            if restriction is not None:
                tangent = restriction + tangent
            solution = problem._replace(starts=[params], restriction=tangent).maximise()
            last_step = np.abs(solution.params - params).max()
            params = solution.params

        status = np.asarray(Status.MAXITER)
        return solution._replace(status=status, iterations=np.asarray(iteration))

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        """Return the error along the constraint, and that of the observed expectancy across it."""
        jacobian = point.rates.jacobian()
        in_log_rates = self.expectancy.gradient(point.rates.log_rate)
        in_params = in_log_rates @ jacobian
        inverse = inverse_information(point, constraints, expected=True)
        across = inverse @ in_params / (in_params @ inverse @ in_params)
        along = inverse - np.outer(across, inverse @ in_params)
        design = np.column_stack([jacobian, in_log_rates / point.derivatives.expected])
        return Sensitivity(np.column_stack([along.T, across]), design)

    def describe(self) -> list[str]:
        age = msg.label(self.age)
        until = msg.label(self.until)
        span = f"at age {age}" if np.isinf(self.until) else f"from age {age} to {until}"
        return [
            f"The fit is the best of those whose life expectancy {span} is the observed one, "
            "and the standard errors allow for that being an estimate."
        ]
