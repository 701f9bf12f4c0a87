"""The Renshaw-Haberman model, and the ridge in its likelihood."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm._keywords import passes_on
from mortglm._messages import Note
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import Problem, Solution, better, solve
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.surfaces.gauge import Gauge, centred
from mortglm.surfaces.model import Preset
from mortglm.surfaces.structure import SurfaceStructure

_REMEDY = "Pass cohort_trend=False to the model, which constrains gamma to have no linear trend."
# Mortality falls by some 1 to 2 % a year. A cohort trend known no better than this, in standard
# error, could be all of that fall or none of it.
_FLAT_ABOVE = 0.005
# The ridge has a branch on each side of the trend at which kappa has none, about -0.02, and
# sometimes a peak close to it. An ascent cannot cross from one to another.
_TRENDS = (-0.05, -0.02, 0.0, 0.03)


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

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, cohort_trend: bool = True, **options: Any
    ) -> None:
        self.cohort_trend = cohort_trend
        self._zero_moments = {"kappa": 1, "gamma": 1 if cohort_trend else 2}
        if cohort_trend:
            self._estimators = dict.fromkeys(self._estimators, _AlongRidge)
        super().__init__(endog, exog, **options)


class _AlongRidge(Estimator):
    """Holds gamma's trend at several values, and climbs from the best."""

    def solve(self, problem: Problem) -> Solution:
        if problem.starts is not None:
            return problem.maximise()
        held = [_with_trend(problem.likelihood, trend) for trend in _TRENDS]
        first, *others = sorted(held, key=lambda solution: -solution.value)
        best = problem._replace(starts=[first.params]).maximise()
        for start in others:
            if best.converged:
                break
            best = better(best, problem._replace(starts=[start.params]).maximise())
        return best

    def notes(self, fit: Fit[SurfaceStructure]) -> list[Note]:
        born, where = fit.structure.layout.levels["gamma"].to_numpy(), fit.structure.runs["gamma"]
        cohorts = born - born.mean()
        slope = cohorts / (cohorts @ cohorts)
        error = np.sqrt(np.abs(slope @ fit.covariance.normalized[where, where] @ slope))
        if not fit.converged:
            cause = "The fit did not converge: the likelihood has a flat ridge or no finite maximum"
        elif not error < _FLAT_ABOVE:
            cause = (
                "The likelihood has a nearly flat ridge (the yearly trend in gamma has a "
                f"standard error of {error:.2g})"
            )
        else:
            return []
        text = (
            f"{cause}, as a trend can pass between kappa and gamma with almost no change in the "
            "rates. The parameters and forecasts are not to be trusted."
        )
        return [Note(text, ConvergenceWarning, "ridge", _REMEDY)]


def _with_trend(likelihood: Likelihood, trend: float) -> Solution:
    """Maximise with gamma's yearly trend held, which leaves no ridge."""
    predictor: Any = likelihood.predictor
    cohorts = predictor.layout.levels["gamma"].to_numpy(dtype=float)
    gamma, line = predictor.placed[-1], trend * (cohorts - cohorts.mean())
    gauge = Gauge(
        predictor.layout, predictor.gauge.conditions + centred(predictor.layout, "gamma", 1)
    )
    around = predictor.with_gauge(gauge).with_offset(line[gamma.codes])
    found = solve(Likelihood(around, likelihood.family), maxiter=40)
    found.params[gamma.where] += line
    return found
