"""The Renshaw-Haberman model, and the ridge in its likelihood."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm._keywords import passes_on
from mortglm._messages import WarningRecord, listing
from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import MAXITER, Problem, Solution, better, solve
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.surfaces.doubts import precision
from mortglm.surfaces.gauge import Gauge, centred
from mortglm.surfaces.layout import CrossTable
from mortglm.surfaces.model import Preset
from mortglm.surfaces.structure import SurfaceStructure

_WITHOUT_PRODUCT = "AgePeriodCohort, or LeeCarter, in which nothing can pass between the two"
# Mortality falls by some 1 to 2 % a year. A cohort trend known no better than this, in standard
# error, could be all of that fall or none of it.
_FLAT_ABOVE = 0.005
# The ridge has a branch on each side of the trend at which kappa has none, about -0.02, and
# sometimes a peak close to it. An ascent cannot cross from one to another.
_TRENDS = (0.0, 0.03, -0.05, -0.02)
# Cohorts differ from their trend by tens of percent, so a factor of three leaves nothing known.
_LOOSE_ABOVE = np.log(3) / 1.96
_STRAIGHT = 0.95  # the correlation with the year above which kappa's trend settles beta
_PATTERNS = 3
_SCOUTING = 30  # the iterations in which a further start must take the lead


class RenshawHaberman(Preset):
    r"""Lee-Carter with a cohort effect.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t + \gamma_{t-x}, \qquad
              \sum \beta_x = 1, \quad \sum \kappa_t = \sum \gamma_c = 0

    When kappa is close to a straight line, a trend can pass from it to gamma at almost no cost,
    and the likelihood has a flat ridge or no finite maximum. The fit then says so. It is
    deterministic: it holds gamma's trend at four values, climbs from the best, and tries
    further starts for a higher maximum.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    cohort_trend : bool
        False constrains gamma to have no linear trend, at the price of one free parameter. That
        usually removes the ridge; the fit warns if kappa and gamma can still cancel.
    **options
        The keywords of `Surface`.

    Notes
    -----
    Gamma's yearly trend is held at -0.05, -0.02, 0 and 0.03. The further starts are a level beta
    and, if kappa is not straight, the three leading patterns in the residuals. The fit warns if the
    trend's standard error is above 0.005, a good part of a typical yearly fall in log mortality,
    and names the cohorts whose effect is open by a factor of three.
    """

    _predictor = "alpha[age] + beta[age] * kappa[year] + gamma[cohort]"

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, cohort_trend: bool = True, **options: Any
    ) -> None:
        self.cohort_trend = cohort_trend
        self._zero_moments = {"kappa": 1, "gamma": 1 if cohort_trend else 2}
        self._estimators = dict.fromkeys(
            self._estimators, _AlongRidge if cohort_trend else _Scouting
        )
        super().__init__(endog, exog, **options)


class _Scouting(Estimator):
    """Looks for a second maximum, and says where kappa and gamma cannot be told apart."""

    def solve(self, problem: Problem) -> Solution:
        best = self._climb(problem)
        cut_short = not best.converged and problem.maxiter < MAXITER  # by the user
        if cut_short or problem.starts is not None or problem.restriction is not None:
            return best
        brief = problem._replace(maxiter=min(problem.maxiter, _SCOUTING))
        for start in _other_starts(problem.likelihood, best):
            scout = brief._replace(starts=[start]).maximise(to_beat=_highest([best]))
            if not scout.converged and scout.value > best.value and brief.maxiter < problem.maxiter:
                scout = problem._replace(starts=[scout.params]).maximise()
            best = better(best, scout)
        return best

    def warnings(self, fit: Fit[SurfaceStructure]) -> list[WarningRecord]:
        if not fit.converged:
            return super().warnings(fit)
        # A cohort with few deaths is vague by itself; here it is kappa that makes it so.
        alone = 1 / fit.structure.layout.fitted[-1].pieces[0].total(precision(fit))
        variances = np.diag(_gamma_covariance(fit))
        if not (loose := variances > np.maximum(_LOOSE_ABOVE**2, 4 * alone)).any():
            return []
        text = (
            "The data cannot tell gamma from kappa at cohort "
            f"{listing(fit.structure.layout.levels['gamma'][loose])}: gamma has a standard error "
            f"of up to {np.sqrt(variances.max()):.2g}. The two cancel in the fitted rates, and "
            "will not in a forecast."
        )
        return [WarningRecord(text, ConvergenceWarning, "ridge", f"Use {_WITHOUT_PRODUCT}.")]

    def _climb(self, problem: Problem) -> Solution:
        return super().solve(problem)


class _AlongRidge(_Scouting):
    """Holds gamma's trend at several values, and climbs from the best."""

    damping = 3e-4  # the ridge is curved, so a full step along it lands far down its side

    def _climb(self, problem: Problem) -> Solution:
        if problem.starts is not None:
            return problem.maximise()
        held: list[Solution] = []
        for trend in _TRENDS:
            held.append(_with_trend(problem.likelihood, trend, _highest(held)))
        first, *others = sorted(held, key=lambda solution: -solution.value)
        best = problem._replace(starts=[first.params]).maximise()
        for start in others:
            if best.converged:
                break
            best = better(best, problem._replace(starts=[start.params]).maximise())
        return best

    def warnings(self, fit: Fit[SurfaceStructure]) -> list[WarningRecord]:
        born = fit.structure.layout.levels["gamma"].to_numpy()
        cohorts = born - born.mean()
        slope = cohorts / (cohorts @ cohorts)
        error = np.sqrt(np.abs(slope @ _gamma_covariance(fit) @ slope))
        if error < _FLAT_ABOVE:  # so any failure has another cause
            return super().warnings(fit)
        cause = (
            f"The likelihood has a nearly flat ridge (the yearly trend in gamma has a standard "
            f"error of {error:.2g})"
            if fit.converged
            else "The fit did not converge: the likelihood has a flat ridge or no finite maximum"
        )
        text = (
            f"{cause}, as a trend can pass between kappa and gamma with almost no change in the "
            "rates. The parameters and forecasts are not to be trusted."
        )
        remedy = (
            "Pass cohort_trend=False to the model, which constrains gamma to have no linear trend. "
            f"If that fit warns too, use {_WITHOUT_PRODUCT}."
        )
        return [WarningRecord(text, ConvergenceWarning, "ridge", remedy)]


def _gamma_covariance(fit: Fit[SurfaceStructure]) -> Array:
    """Return it without overdispersion, which says nothing of the likelihood's shape."""
    where, scale = fit.structure.runs["gamma"], fit.covariance.scale
    return fit.covariance.normalized[where, where] * (1.0 if fit.estimator.by_likelihood else scale)


def _other_starts(likelihood: Likelihood, found: Solution) -> Iterator[Array]:
    """Yield a start with a level beta and no cohort effect, and then some from the residuals.

    Where gamma has taken the trend, the product is free to follow any of several patterns that
    are left, and each may be a maximum.
    """
    predictor: Any = likelihood.predictor
    if predictor.layout.restrict:
        return
    beta, kappa, gamma = predictor.placed[1:]
    years = predictor.layout.levels["kappa"].to_numpy(dtype=float)
    with np.errstate(all="ignore"):
        plain = predictor.starts(likelihood.family)[0]
        straight = abs(np.corrcoef(years, found.params[kappa.where])[0, 1]) > _STRAIGHT
        terms = likelihood.at(found.params).derivatives
        root = np.sqrt(beta.total(terms.expected) / kappa.size)
        residuals = CrossTable(beta, kappa)(terms.score) / root[:, None]
    plain[gamma.where], plain[beta.where] = 0.0, 1 / beta.size
    yield plain
    if straight or not np.isfinite(residuals).all():
        return
    loadings, sizes, indices = np.linalg.svd(residuals, full_matrices=False)
    for loading, size, index in zip(loadings.T[:_PATTERNS], sizes, indices, strict=False):
        start = found.params.copy()
        start[beta.where], start[kappa.where] = size * loading / root, index - index.mean()
        yield start


def _highest(solutions: list[Solution]) -> float | None:
    return max((float(found.value) for found in solutions if found.converged), default=None)


def _with_trend(likelihood: Likelihood, trend: float, to_beat: float | None) -> Solution:
    """Maximise with gamma's yearly trend held, which leaves no ridge."""
    predictor: Any = likelihood.predictor
    cohorts = predictor.layout.levels["gamma"].to_numpy(dtype=float)
    gamma, line = predictor.placed[-1], trend * (cohorts - cohorts.mean())
    gauge = Gauge(
        predictor.layout, predictor.gauge.conditions + centred(predictor.layout, "gamma", 1)
    )
    around = predictor.with_gauge(gauge).with_offset(line[gamma.codes])
    # Far from the maximum the Hessian is often not concave, and its steps creep where it is.
    found = solve(Likelihood(around, likelihood.family), maxiter=40, scoring=True, to_beat=to_beat)
    found.params[gamma.where] += line
    return found
