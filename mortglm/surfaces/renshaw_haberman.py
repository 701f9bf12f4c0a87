"""The Renshaw-Haberman model, and the ridge in its likelihood."""

from typing import Any, ClassVar

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm.core.keywords import passes_on
from mortglm.core.likelihood import Likelihood
from mortglm.core.problem import Problem
from mortglm.core.solver import Solution, better, solve
from mortglm.surfaces.gauge import Condition, Gauge, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.model import Preset
from mortglm.surfaces.results import SurfaceResults

_REMEDY = "Pass cohort_trend=False to the model, which constrains gamma to have no linear trend."
# Mortality falls by some 1 to 2 % a year. A cohort trend known no better than this, in standard
# error, could be all of that fall or none of it.
_FLAT_ABOVE = 0.005
# The ridge has a branch on each side of the trend at which kappa has none, about -0.02, and
# sometimes a peak close to it. An ascent cannot cross from one to another.
_TRENDS = (-0.05, -0.02, 0.0, 0.03)


class RenshawHabermanResults(SurfaceResults):
    """A fitted Renshaw-Haberman model."""

    model: "RenshawHaberman"

    def _review(self) -> None:
        if not self.model.cohort_trend:
            return
        cohorts = self.gamma.index.to_numpy() - self.gamma.index.to_numpy().mean()
        slope, where = cohorts / (cohorts @ cohorts), self._groups["gamma"]
        error = np.sqrt(np.abs(slope @ self.normalized_cov_params[where, where] @ slope))
        if not self.converged:
            cause = "The fit did not converge: the likelihood has a flat ridge or no finite maximum"
            self._cautions = self._cautions[1:]
        elif not error < _FLAT_ABOVE:
            cause = (
                "The likelihood has a nearly flat ridge (the yearly trend in gamma has a "
                f"standard error of {error:.2g})"
            )
        else:
            return
        message = (
            f"{cause}, as a trend can pass between kappa and gamma with almost no change in the "
            f"rates. The parameters and forecasts are not to be trusted. {_REMEDY}"
        )
        self._cautions.insert(0, (message, ConvergenceWarning))


class RenshawHaberman(Preset):
    r"""Lee-Carter with a cohort effect.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t + \gamma_{t-x}, \qquad
              \sum \beta_x = 1, \quad \sum \kappa_t = \sum \gamma_c = 0

    When kappa is close to a straight line, a trend can pass from it to gamma at almost no cost,
    and the likelihood has a flat ridge or no finite maximum. The fit then says so. It is
    deterministic: it holds gamma's trend at four values, and climbs from the best.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    cohort_trend : bool
        False constrains gamma to have no linear trend, which removes the ridge at the price of
        one free parameter.
    **options
        The keywords of `Surface`.
    """

    _predictor = "alpha[age] + beta[age] * kappa[year] + gamma[cohort]"
    _zero_moments: ClassVar = {"kappa": 1, "gamma": 1}
    _results_class = RenshawHabermanResults

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, cohort_trend: bool = True, **options: Any
    ) -> None:
        self.cohort_trend = cohort_trend
        super().__init__(endog, exog, **options)

    def _conditions(self, layout: Layout) -> list[Condition]:
        level = super()._conditions(layout)
        return level if self.cohort_trend else level + centred(layout, "gamma", 1)

    def _estimate(self, problem: Problem) -> Solution:
        if problem.starts is not None or not self.cohort_trend:
            return super()._estimate(problem)
        held = [self._with_trend(problem.likelihood, trend) for trend in _TRENDS]
        first, *others = sorted(held, key=lambda solution: -solution.value)
        best = super()._estimate(problem._replace(starts=[first.params]))
        for start in others:
            if best.converged:
                break
            best = better(best, super()._estimate(problem._replace(starts=[start.params])))
        return best

    def _with_trend(self, likelihood: Likelihood, trend: float) -> Solution:
        """Maximise with gamma's yearly trend held, which leaves no ridge."""
        predictor: Any = likelihood.predictor
        cohorts = self._layout.levels["gamma"].to_numpy(dtype=float)
        gamma, line = predictor.placed[-1], trend * (cohorts - cohorts.mean())
        gauge = Gauge(self._layout, self._gauge.conditions + centred(self._layout, "gamma", 1))
        around = predictor.with_gauge(gauge).with_offset(line[gamma.codes])
        found = solve(Likelihood(around, likelihood.family), maxiter=40)
        found.params[gamma.where] += line
        return found
