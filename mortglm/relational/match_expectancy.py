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
from mortglm.fitting.estimating_equations import Equation
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.structure import Structure
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import SAME_AGE, Schedule, expectancy_gradient

_MARGIN = 1e-7  # years, so that rounding cannot leave the fit on the imprudent side


class Expectancy:
    """The years lived from one age to the end of the data, with the rows of each age pooled."""

    def __init__(self, sample: Sample, age: float | None) -> None:
        if "age" not in sample.roles:
            raise ValueError('estimator="expectancy" needs the ages: name them with age=.')
        ages, deaths = sample.numbers("age"), sample.deaths
        self.age = ages.min() if age is None else age
        if self.age not in ages:
            raise ValueError(
                f"expectancy_age={age!r} is not among the fitted ages, "
                f"{msg.label(ages.min())} to {msg.label(ages.max())}."
            )
        self._deaths, self._used = deaths, ages >= self.age
        groups = pd.MultiIndex.from_arrays([ages[self._used], deaths.width[self._used]])
        self._group, distinct = groups.factorize(sort=True)
        starts, self._widths = (distinct.get_level_values(i).to_numpy() for i in (0, 1))
        ends = starts + self._widths
        if (broken := np.abs(ends[:-1] - starts[1:]) > SAME_AGE).any():
            raise ValueError(
                "A life expectancy needs age groups that follow one another, but the fitted rows "
                f"leave a gap or overlap after age {msg.listing(starts[:-1][broken])}. Check "
                "width=, pool ages with regroup_ages, or stop before the gap."
            )
        self.until = ends[-1]
        self._exposure = self._pool(deaths.exposure)
        self.observed(deaths)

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
        return float(self._of(pooled))

    def fitted(self, log_rate: Array) -> float:
        """Return the life expectancy of these rates."""
        return float(self._of(self._pool(self._deaths.mean(log_rate)) / self._exposure))

    def gaps_by_age(self, log_rate: Array) -> Array:
        """Return the life expectancy of these rates less the observed one, at each age."""
        deaths = [self._pool(self._deaths.mean(log_rate)), self._pool(self._deaths.response)]
        fitted, observed = self._schedule(np.array(deaths) / self._exposure).ex
        return fitted - observed

    def gradient(self, log_rate: Array) -> Array:
        """Return the derivative of `fitted` in each log rate."""
        mean, slope, _ = mean_derivatives(self._deaths, log_rate)
        pooled = self._pool(mean) / self._exposure
        schedule, per_log_rate = self._schedule(pooled), pooled
        if self._deaths.counts_lives:
            per_log_rate = (1 - pooled) * schedule.mx * self._widths
        rise = expectancy_gradient(schedule) / np.where(per_log_rate > 0, per_log_rate, np.inf)
        gradient = np.zeros(len(mean))
        gradient[self._used] = (rise / self._exposure)[self._group]
        return gradient * self._deaths.weights * slope

    def _pool(self, values: Array) -> Array:
        return np.bincount(self._group, (self._deaths.weights * values)[self._used])

    def _of(self, pooled: Array) -> Array:
        return self._schedule(pooled).expectancy()

    def _schedule(self, pooled: Array) -> Schedule:
        """Return the table of these deaths per unit of exposure."""
        if self._deaths.counts_lives:
            with np.errstate(divide="ignore"):
                pooled = np.minimum(-np.log1p(-np.minimum(pooled, 1)) / self._widths, 1e12)
        return Schedule(pooled, self._widths)


@dataclass(eq=False)
class MatchExpectancy(Equation):
    """The best fit by the default estimator, of those that have the observed life expectancy."""

    age: float | None = None
    until: float = np.inf

    refuses = ("method",)
    description = "by holding a life expectancy"

    def prepare(self, sample: Sample, structure: Structure) -> None:
        self.expectancy = Expectancy(sample, self.age)
        self.age, self.until = self.expectancy.age, self.expectancy.until

    def solve(self, problem: Problem) -> Solution:
        """Maximise under the constraint, which is linearised anew until it holds."""
        likelihood, starts, restriction, maxiter = problem
        target = self.expectancy.observed(likelihood.family) + _MARGIN
        found = problem.maximise()
        params = found.params if starts is None or restriction is not None else starts[0]
        moved, iteration = np.inf, 0
        for iteration in range(min(maxiter, 100)):
            with np.errstate(all="ignore"):
                rates = likelihood.predictor.at(params)
                value = self.expectancy.fitted(rates.log_rate)
                row = rates.gradient(self.expectancy.gradient(rates.log_rate))
            if abs(value - target) < _MARGIN / 2 and moved < 1e-7:
                return found._replace(iterations=np.asarray(iteration))
            if not (np.isfinite(row).all() and row.any()):
                break
            # Far from the target, the tangent is followed only part of the way.
            gap = np.clip(target - value, -value / 4, value / 4)
            tangent = Constraints(row[None], np.array([row @ params + gap]), ("life expectancy",))
            if restriction is not None:
                tangent = restriction + tangent
            found = problem._replace(starts=[params], restriction=tangent).maximise()
            moved, params = np.abs(found.params - params).max(), found.params
        return found._replace(status=np.asarray(Status.MAXITER), iterations=np.asarray(iteration))

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        """The error along the constraint, plus that of the observed life expectancy across it."""
        jacobian, precision = point.rates.jacobian(), point.derivatives.expected
        gradient = self.expectancy.gradient(point.rates.log_rate)
        inverse, row = inverse_information(point, held, expected=True), gradient @ jacobian
        across = inverse @ row / (row @ inverse @ row)
        along = inverse - np.outer(across, inverse @ row)
        design = np.column_stack([jacobian, gradient / precision])
        return Sensitivity(np.column_stack([along.T, across]), design)

    def describe(self) -> list[str]:
        age, until = msg.label(self.age), msg.label(self.until)
        span = f"at age {age}" if np.isinf(self.until) else f"from age {age} to {until}"
        return [
            f"The fit is the best of those whose life expectancy {span} is the observed one, "
            "and the standard errors allow for that being an estimate."
        ]
