"""Fitting under the constraint that a life expectancy equals the observed one."""

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import inverse_information
from mortglm.core.families import DeathFamily, Family
from mortglm.core.least_squares import LeastSquares
from mortglm.core.likelihood import Point
from mortglm.core.problem import Problem
from mortglm.core.rows import Rows
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.solver import Solution, Status
from mortglm.laws.criteria import mean_derivatives
from mortglm.tables.arithmetic import SAME_AGE, Schedule

_MARGIN = 1e-7  # years, so that rounding cannot leave the fit on the imprudent side


class Expectancy:
    """The years lived from one age to the end of the data, with the rows of each age pooled."""

    def __init__(self, rows: Rows, deaths: DeathFamily, age: float | None) -> None:
        if "age" not in rows.columns:
            raise ValueError('estimator="expectancy" needs the ages: name them with age=.')
        ages = rows.numbers("age")
        self.age = ages.min() if age is None else age
        if self.age not in ages:
            raise ValueError(
                f"expectancy_age={age!r} is not among the fitted ages, "
                f"{say.label(ages.min())} to {say.label(ages.max())}."
            )
        self._deaths, self._used = deaths, ages >= self.age
        groups = pd.MultiIndex.from_arrays([ages[self._used], deaths.width[self._used]])
        self._group, distinct = groups.factorize(sort=True)
        starts, self._widths = (distinct.get_level_values(i).to_numpy() for i in (0, 1))
        ends = starts + self._widths
        if (broken := np.abs(ends[:-1] - starts[1:]) > SAME_AGE).any():
            raise ValueError(
                "A life expectancy needs age groups that follow one another, but the fitted rows "
                f"leave a gap or overlap after age {say.listing(starts[:-1][broken])}. Check "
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
        room = np.minimum(pooled, 1 - pooled) if self._deaths.counts_lives else pooled
        steps = 1e-4 * np.maximum(room, 1e-10)
        rise = self._of(pooled + np.diag(steps)) - self._of(pooled - np.diag(steps))
        gradient = np.zeros(len(mean))
        gradient[self._used] = (rise / (2 * steps) / self._exposure)[self._group]
        return gradient * self._deaths.weights * slope

    def match(self, problem: Problem) -> Solution:
        """Maximise under the constraint, which is linearised anew until it holds."""
        likelihood, starts, restriction, maxiter = problem
        target = self.observed(likelihood.family) + _MARGIN
        found = problem.maximise()
        params = found.params if starts is None or restriction is not None else starts[0]
        moved, iteration = np.inf, 0
        for iteration in range(min(maxiter, 100)):
            with np.errstate(all="ignore"):
                rates = likelihood.predictor.at(params)
                value = self.fitted(rates.log_rate)
                row = rates.gradient(self.gradient(rates.log_rate))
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

    def sensitivity(self, point: Point, held: Array) -> Sensitivity:
        """The error along the constraint, plus that of the observed life expectancy across it."""
        jacobian, precision = point.rates.jacobian(), point.terms.expected
        gradient = self.gradient(point.rates.log_rate)
        inverse, row = inverse_information(point, held, expected=True), gradient @ jacobian
        across = inverse @ row / (row @ inverse @ row)
        along = inverse - np.outer(across, inverse @ row)
        design = np.column_stack([jacobian, gradient / precision])
        return Sensitivity(np.column_stack([along.T, across]), design)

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
