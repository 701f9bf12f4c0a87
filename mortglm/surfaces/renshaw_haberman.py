"""The model of Renshaw and Haberman (2006), and the search along the ridge in its likelihood."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm._keywords import forwards_keywords
from mortglm._messages import WarningRecord, listing
from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import MAXITER, Problem, Solution, better_solution, solve
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Fit
from mortglm.surfaces.constraints import IdentifiabilityConstraints, zero_moment_constraints
from mortglm.surfaces.diagnostics import log_rate_precisions
from mortglm.surfaces.model import FixedPredictorSurface
from mortglm.surfaces.predictor import SurfacePredictor
from mortglm.surfaces.rows import CrossTable
from mortglm.surfaces.structure import SurfaceStructure

# The yearly trends in gamma at which the likelihood is profiled. The ridge has a branch on each
# side of the trend at which kappa has none, about -0.02, and sometimes a maximum close to it.
# The solver cannot cross from one to another.
_PROFILE_TRENDS = (0.0, 0.03, -0.05, -0.02)
_PROFILE_MAXITER = 40
_TRIAL_MAXITER = 30  # the iterations within which a further start must pass the best maximum
_N_RESIDUAL_STARTS = 3
_LINEAR_CORRELATION = 0.95  # of kappa with the year; above it, kappa's trend determines beta

# Mortality falls by some 1 to 2 % a year. A cohort trend with a larger standard error than this
# could be all of that fall or none of it.
_MAX_TREND_SE = 0.005
# Cohorts differ from their trend by tens of percent, so a factor of three leaves nothing known.
_MAX_GAMMA_SE = np.log(3) / 1.96
_SIMPLER_MODELS = "AgePeriodCohort, or LeeCarter, in which nothing can pass between the two"


class RenshawHaberman(FixedPredictorSurface):
    r"""Lee-Carter with a cohort effect.

    .. math:: \eta_{xt} = X b + \alpha_x + \beta_x \kappa_t + \gamma_{t-x}, \qquad
              \sum \beta_x = 1, \quad \sum \kappa_t = \sum \gamma_c = 0

    When kappa is close to a straight line, a trend can pass from it to gamma at almost no cost,
    and the likelihood has a flat ridge or no finite maximum. The fit then says so. It is
    deterministic: it holds gamma's trend at four values, maximises from the best, and tries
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
    Gamma's yearly trend is held at -0.05, -0.02, 0 and 0.03. The further starts are a constant beta
    and, if kappa is not straight, the three leading patterns in the residuals. The fit warns if the
    trend's standard error is above 0.005, a good part of a typical yearly fall in log mortality,
    and names the cohorts whose effect is uncertain by a factor of three.
    """

    _predictor = "alpha[age] + beta[age] * kappa[year] + gamma[cohort]"

    @forwards_keywords(FixedPredictorSurface.__init__)
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        cohort_trend: bool = True,
        **options: Any,
    ) -> None:
        self.cohort_trend = cohort_trend
        self._zero_moments = {"kappa": 1, "gamma": 1 if cohort_trend else 2}
        estimator = _ProfiledMultiStart if cohort_trend else _MultiStart
        self._estimators = dict.fromkeys(self._estimators, estimator)
        super().__init__(endog, exog, **options)


class _MultiStart(Estimator):
    """Tries further starts for a higher maximum, and warns where kappa and gamma are confounded."""

    def solve(self, problem: Problem) -> Solution:
        best = self._first_maximum(problem)
        is_stopped_by_user = not best.converged and problem.maxiter < MAXITER
        if is_stopped_by_user or problem.starts is not None or problem.restriction is not None:
            return best

        trial_maxiter = min(problem.maxiter, _TRIAL_MAXITER)
        for start in _further_starts(problem.likelihood, best.params):
            trial_problem = problem._replace(starts=[start], maxiter=trial_maxiter)
            trial = trial_problem.maximise(to_beat=_highest_maximum([best]))
            is_promising = not trial.converged and trial.value > best.value
            if is_promising and trial_maxiter < problem.maxiter:
                trial = _maximise_from(problem, trial.params)
            best = better_solution(best, trial)
        return best

    def warnings(self, fit: Fit[SurfaceStructure]) -> list[WarningRecord]:
        if not fit.converged:
            return super().warnings(fit)

        # A cohort with few deaths has a large variance even if all other parameters are known.
        # Confounding with kappa shows as a variance that is several times as large as that.
        layout = fit.structure.layout
        gamma = layout.fitted_vectors["gamma"]
        conditional_variances = 1 / gamma.sum_by_level(log_rate_precisions(fit))
        variances = np.diag(_gamma_covariance(fit))
        is_confounded = variances > np.maximum(_MAX_GAMMA_SE**2, 4 * conditional_variances)
        if not is_confounded.any():
            return []

        text = (
            "The data cannot tell gamma from kappa at cohort "
            f"{listing(layout.levels['gamma'][is_confounded])}: gamma has a standard error "
            f"of up to {np.sqrt(variances.max()):.2g}. The two cancel in the fitted rates, and "
            "will not in a forecast."
        )
        remedy = f"Use {_SIMPLER_MODELS}."
        return [WarningRecord(text, ConvergenceWarning, kind="ridge", remedy=remedy)]

    def _first_maximum(self, problem: Problem) -> Solution:
        return super().solve(problem)


class _ProfiledMultiStart(_MultiStart):
    """Profiles the likelihood over gamma's linear trend, and starts from the best point."""

    damping = 3e-4  # the ridge is curved, so an undamped step along it ends far from it

    def warnings(self, fit: Fit[SurfaceStructure]) -> list[WarningRecord]:
        trend_se = _gamma_trend_se(fit)
        if trend_se < _MAX_TREND_SE:  # so any failure has another cause
            return super().warnings(fit)

        if fit.converged:
            cause = (
                "The likelihood has a nearly flat ridge (the yearly trend in gamma has a standard "
                f"error of {trend_se:.2g})"
            )
        else:
            cause = "The fit did not converge: the likelihood has a flat ridge or no finite maximum"
        text = (
            f"{cause}, as a trend can pass between kappa and gamma with almost no change in the "
            "rates. The parameters and forecasts are not to be trusted."
        )
        remedy = (
            "Pass cohort_trend=False to the model, which constrains gamma to have no linear trend. "
            f"If that fit warns too, use {_SIMPLER_MODELS}."
        )
        return [WarningRecord(text, ConvergenceWarning, kind="ridge", remedy=remedy)]

    def _first_maximum(self, problem: Problem) -> Solution:
        if problem.starts is not None:
            return problem.maximise()

        profile: list[Solution] = []
        for trend in _PROFILE_TRENDS:
            to_beat = _highest_maximum(profile)
            profile.append(_maximise_with_fixed_trend(problem.likelihood, trend, to_beat))
        profile.sort(key=lambda solution: -solution.value)

        best = _maximise_from(problem, profile[0].params)
        for solution in profile[1:]:
            if best.converged:
                break
            best = better_solution(best, _maximise_from(problem, solution.params))
        return best


def _maximise_from(problem: Problem, start: Array) -> Solution:
    return problem._replace(starts=[start]).maximise()


def _highest_maximum(solutions: list[Solution]) -> float | None:
    """Return the highest value among the solutions that converged, or None if none did."""
    values = [float(solution.value) for solution in solutions if solution.converged]
    return max(values, default=None)


def _maximise_with_fixed_trend(
    likelihood: Likelihood, trend: float, to_beat: float | None
) -> Solution:
    """Maximise with gamma's yearly trend fixed, which leaves no ridge."""
    predictor = cast(SurfacePredictor, likelihood.predictor)
    layout = predictor.layout
    gamma = predictor.vectors["gamma"]
    cohorts = layout.levels["gamma"].to_numpy(dtype=float)
    trend_line = trend * (cohorts - cohorts.mean())

    # The trend becomes an offset, and the rest of gamma is constrained to have none.
    no_trend = zero_moment_constraints(layout, "gamma", degree=1)
    constraints = IdentifiabilityConstraints(layout, predictor.identifiability.linear + no_trend)
    detrended = predictor.with_identifiability(constraints).with_offset(trend_line[gamma.codes])

    # Fisher scoring, because far from the maximum the Hessian is often not negative definite,
    # and Newton's steps are short where it is.
    solution = solve(
        Likelihood(detrended, likelihood.family),
        maxiter=_PROFILE_MAXITER,
        scoring=True,
        to_beat=to_beat,
    )
    solution.params[gamma.positions] += trend_line
    return solution


def _further_starts(likelihood: Likelihood, params: Array) -> Iterator[Array]:
    """Yield a start with a constant beta and no cohort effect, then some from the residuals.

    Where gamma has taken the trend, the bilinear term is free to follow any of several patterns
    that are left in the residuals at `params`, and each may be a maximum.
    """
    predictor = cast(SurfacePredictor, likelihood.predictor)
    if predictor.layout.restrictions:
        return
    beta = predictor.vectors["beta"]
    kappa = predictor.vectors["kappa"]
    gamma = predictor.vectors["gamma"]
    years = predictor.layout.levels["kappa"].to_numpy(dtype=float)

    with np.errstate(all="ignore"):
        start = predictor.starts(likelihood.family)[0]
    start[gamma.positions] = 0.0
    start[beta.positions] = 1 / beta.size
    yield start

    with np.errstate(all="ignore"):
        correlation = np.corrcoef(years, params[kappa.positions])[0, 1]
        derivatives = likelihood.at(params).derivatives
        root_weights = np.sqrt(beta.sum_by_level(derivatives.expected) / kappa.size)
        residuals = CrossTable(beta, kappa)(derivatives.score) / root_weights[:, None]
    if abs(correlation) > _LINEAR_CORRELATION or not np.isfinite(residuals).all():
        return

    age_patterns, singular_values, indices = np.linalg.svd(residuals, full_matrices=False)
    for i in range(min(_N_RESIDUAL_STARTS, len(singular_values))):
        start = params.copy()
        start[beta.positions] = singular_values[i] * age_patterns[:, i] / root_weights
        start[kappa.positions] = indices[i] - indices[i].mean()
        yield start


def _gamma_covariance(fit: Fit[SurfaceStructure]) -> Array:
    """Return gamma's covariance without overdispersion, which says nothing about a ridge."""
    positions = fit.structure.parameter_slices["gamma"]
    scale = 1.0 if fit.estimator.by_likelihood else fit.covariance.scale
    return fit.covariance.normalized[positions, positions] * scale


def _gamma_trend_se(fit: Fit[SurfaceStructure]) -> float:
    """Return the standard error of the slope of a least-squares line through gamma."""
    cohorts = fit.structure.layout.levels["gamma"].to_numpy()
    centred = cohorts - cohorts.mean()
    contrast = centred / (centred @ centred)
    return np.sqrt(np.abs(contrast @ _gamma_covariance(fit) @ contrast))
