"""The Renshaw-Haberman model, and the ridge in its likelihood."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm.core.keywords import passes_on
from mortglm.core.likelihood import Likelihood
from mortglm.core.problem import Problem
from mortglm.core.solver import Solution, solve
from mortglm.surfaces.gauge import Condition, Gauge, centred
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.model import Preset
from mortglm.surfaces.results import SurfaceResults

_REMEDY = "Pass cohort_trend=False to the model, which constrains gamma to have no linear trend."
# Mortality falls by some 1 to 2 % a year. A cohort trend known no better than this, in standard
# error, could be all of that fall or none of it.
_FLAT_ABOVE = 0.005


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
    deterministic: it starts from the maximum at which gamma has no trend.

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
    _results_class = RenshawHabermanResults

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, cohort_trend: bool = True, **options: Any
    ) -> None:
        self.cohort_trend = cohort_trend
        super().__init__(endog, exog, **options)

    def _conditions(self, layout: Layout) -> list[Condition]:
        level = centred(layout, "kappa") + centred(layout, "gamma")
        return level if self.cohort_trend else level + centred(layout, "gamma", 1)

    def _estimate(self, problem: Problem) -> Solution:
        if problem.starts is None and self.cohort_trend:
            trendless = self._gauge.conditions + centred(self._layout, "gamma", 1)
            predictor: Any = problem.likelihood.predictor
            level = predictor.with_gauge(Gauge(self._layout, trendless))
            start = solve(Likelihood(level, problem.likelihood.family)).params
            problem = problem._replace(starts=[start])
        return super()._estimate(problem)
