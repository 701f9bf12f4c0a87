"""The choice of the penalties' weights (the smoothing parameters) by REML, BIC or AIC.

For the log-likelihood l, the coefficients a, the information I, the penalty matrix P and the scale
s, the criterion to minimise is a misfit plus a complexity (edf is the effective degrees of
freedom, and n the number of rows):

    REML:  -(l - a'Pa / 2) / s  +  (log |I + P| - log |P|) / 2,
    BIC:   -l / s               +  edf * log(n) / 2,
    AIC:   -l / s               +  edf.

REML is in Laplace's approximation (Wood, 2011), and |P| is the product of the positive eigenvalues.
The "adjusted" criterion is REML less log(sd) for each random term. That is a flat prior on the
standard deviation, which keeps it off zero, where intervals collapse (Chung and others, 2013).
If the scale is estimated, it is profiled out: see `_WeightSearch._criterion_function`.

The model is refitted for each trial of the weights. A coarse grid search finds a start; a sparse
design starts from typical weights instead. Newton's method, with derivatives by finite
differences, then finds the minimum. It works in *log weights*, which are relative: each is
``log(weight / matching weight)``, with the divisor from `matching_weights`.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine.families import Family
from mortglm.engine.information import Information
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import Penalty
from mortglm.engine.solver import Problem, Solution

CRITERIA = ("adjusted", "reml", "bic", "aic")
REML_CRITERIA = ("adjusted", "reml")

# The range of the log weights. Above it, the data's information is lost in the rounding of P.
_MIN_LOG_WEIGHT = -20.0
_MAX_LOG_WEIGHT = 22.0
# Nor does a weight rise further once the least positive eigenvalue of its penalty is this many
# times the information: the smooth is then almost confined to the penalty's null space.
_RIGID_RATIO = 1e5
# The start for a sparse design. It is the weight itself, not a log weight, and stands for
# differences, or random effects, of about 0.1 in the log rate.
_TYPICAL_WEIGHT = 100.0

# The grid search, which ends early once the criterion is _CLEARLY_WORSE than its least value.
_GRID_STEP = 2.0
_GRID_END = _MIN_LOG_WEIGHT / 2
_CLEARLY_WORSE = 15.0  # in units of log-likelihood

# Newton's method. Steps are in log weights, and the criterion is in units of log-likelihood.
_MAX_STEPS = 60
_DIFFERENCE_STEP = 0.02
_MAX_STEP_DOWN = 5.0
_MAX_STEP_UP = 3.0
_BACKTRACKING_DIVISOR = 3
_CONVERGED_STEP = 0.1  # a last step this short leaves an error of about its square
_NEGLIGIBLE_FALL = 1e-6
# The criterion is flat in a weight if its first two derivatives are below these.
_FLAT_GRADIENT = 10 * _NEGLIGIBLE_FALL
_FLAT_CURVATURE = 1e-3

# With counts as low as 0 and 1, an estimated scale below this is a sign of overfitting.
_MIN_CREDIBLE_SCALE = 0.75
# These keep the misfit of an exact fit positive: a share of the criterion, and an amount a row.
_MISFIT_ROUNDING = 1e-12
_MIN_MISFIT_PER_ROW = 1e-18


def matching_weights(penalty: Penalty, information: Information) -> Array:
    """Return, for each axis, the weight at which the penalty is as large as the information.

    That is the mean of the information's diagonal divided by the mean of the penalty's eigenvalues,
    or 1 where the data give no information.
    """
    diagonal = np.nan_to_num(information.diagonal())
    weights = []
    for term, axis in penalty.axes:
        ratio = diagonal[term.positions].mean() / term.mean_eigenvalue(axis)
        weights.append(ratio if ratio != 0 else 1.0)
    return np.array(weights)


class PenaltyChoice(NamedTuple):
    """The likelihood with the chosen weights, and its maximum."""

    likelihood: Likelihood
    solution: Solution
    converged: bool  # whether the search for the weights converged


def choose_penalties(
    problem: Problem,
    criterion: str,
    scale: str | float = 1.0,
    solve: Callable[[Problem], Solution] = Problem.maximise,
    *,
    n_observations: int | None = None,
    only: Array | None = None,
) -> PenaltyChoice:
    """Minimise the criterion over the weights that the user has not fixed.

    Parameters
    ----------
    problem : Problem
    criterion : {"adjusted", "reml", "bic", "aic"}
    scale : float or {"X2", "dev"}
        The dispersion, or the statistic by which to estimate it during the search. Where counts are
        as low as 0 and 1, an estimate far below 1 is rejected, and the choice is made at scale 1.
    solve : callable
        Finds the first maximum. Every later fit starts from the maximum for nearby weights.
    n_observations : int, optional
        The n of BIC; by default, the number of rows.
    only : array of bool, optional
        Choose these weights alone, and leave the others as the problem has them.
    """
    n_observations = n_observations or len(problem.likelihood.family.response)
    with np.errstate(all="ignore"):
        result = _WeightSearch(problem, criterion, scale, n_observations, only).run(solve)
        if isinstance(scale, str) and _scale_has_collapsed(
            problem.likelihood.family, result, scale
        ):
            result = _WeightSearch(problem, criterion, 1.0, n_observations, only).run(solve)
    return PenaltyChoice(result.trial.likelihood, result.trial.solution, result.converged)


def criterion_hessian(
    problem: Problem, params: Array, criterion: str, scale: str | float, only: Array
) -> Array:
    """Return the Hessian of a REML criterion in the logs of the weights that `only` marks.

    `params` is the maximum at the problem's own weights.
    """
    problem = problem._replace(starts=[params])
    with np.errstate(all="ignore"):
        search = _WeightSearch(problem, criterion, scale, 1, only, starts=[params])
        return search.hessian(problem.maximise())


class _Trial(NamedTuple):
    """The fit at one set of weights."""

    log_weights: Array
    likelihood: Likelihood
    solution: Solution
    information: PenalisedInformation


class _Derivatives(NamedTuple):
    """Derivatives in the log weights. The last axis has the misfit and the complexity."""

    gradients: Array
    hessians: Array
    moves: Array  # marks the weights that the next step is to change


class _SearchResult(NamedTuple):
    trial: _Trial
    converged: bool


class _WeightSearch:
    """The search for the weights of one problem, at one setting of the scale."""

    def __init__(
        self,
        problem: Problem,
        criterion: str,
        scale: str | float,
        n_observations: int,
        only: Array | None,
        starts: list[Array] | None = None,
    ) -> None:
        likelihood = problem.likelihood
        self._problem = problem
        self._criterion = criterion
        self._scale = scale
        self._penalty = likelihood.penalty or Penalty.none()
        self._n_observations = n_observations
        self._is_free = self._penalty.is_free if only is None else only
        self._starts = starts or likelihood.predictor.starts(likelihood.family)

        information = likelihood.at(self._starts[0]).rate_information(expected=True)
        self._is_sparse = likelihood.predictor.is_sparse
        self._matching_weights = matching_weights(self._penalty, information)[self._is_free]
        self._max_log_weights = _max_log_weights(self._penalty)[self._is_free]

    def run(self, solve: Callable[[Problem], Solution]) -> _SearchResult:
        """Return the lowest minimum found."""
        has_dispersion = bool(self._problem.likelihood.family.extra_names)
        if self._penalty.random or (self._is_sparse and not has_dispersion):
            # A grid search would treble the time.
            return self._minimise(self._first_trial(solve, self._typical_start(), self._starts))

        smoothest = self._first_trial(solve, self._max_log_weights)
        from_heavy = self._minimise(self._grid_search(smoothest))
        if not self._is_sparse:
            return from_heavy

        # Scatter in the data may be fitted as detail or as dispersion, and each gives a minimum.
        from_light = self._minimise(self._first_trial(solve, np.zeros_like(self._max_log_weights)))
        return from_light if self._increase(from_light.trial, from_heavy.trial) < 0 else from_heavy

    def hessian(self, solution: Solution) -> Array:
        """Return the criterion's Hessian in the log weights, at the problem's own weights."""
        log_weights = np.log(self._penalty.weights[self._is_free] / self._matching_weights)
        trial = self._trial(log_weights, self._problem.likelihood, solution)
        return self._derivatives(trial, every_pair=True).hessians.sum(-1)

    def _typical_start(self) -> Array:
        """Return the log weights from which the search starts on a sparse design."""
        penalty = self._penalty
        typical = np.full(len(penalty.weights), _TYPICAL_WEIGHT)
        typical[penalty.is_random] *= [term.mean_square for term in penalty.random]
        log_weights = np.log(typical[self._is_free] / self._matching_weights)
        return np.maximum(log_weights, -_MAX_STEP_DOWN)

    def _grid_search(self, trial: _Trial) -> _Trial:
        """Lower all the weights together from `trial`, as the criterion may have several minima."""
        best = trial
        while trial.log_weights.max() > _GRID_END:
            trial = self._next_trial(trial.log_weights - _GRID_STEP, trial)
            increase = self._increase(trial, best)
            if increase < 0:
                best = trial
            elif increase > _CLEARLY_WORSE and best.solution.converged:
                break
        return best

    def _minimise(self, best: _Trial) -> _SearchResult:
        """Find the nearest minimum, by Newton's method with backtracking."""
        for _ in range(_MAX_STEPS):
            if not best.solution.converged:
                break
            step, predicted_fall = self._newton_step(best)
            if not np.isfinite(predicted_fall):
                break
            if np.abs(step).max() <= _CONVERGED_STEP:
                last = self._next_trial(best.log_weights + step, best)
                return _SearchResult(last if last.solution.converged else best, converged=True)
            if predicted_fall < _NEGLIGIBLE_FALL:  # the criterion is flat here
                return _SearchResult(best, converged=True)

            trial = self._next_trial(best.log_weights + step, best)
            while self._increase(trial, best) >= 0:
                step = step / _BACKTRACKING_DIVISOR
                if np.abs(step).max() <= _CONVERGED_STEP:
                    return _SearchResult(best, converged=True)
                trial = self._next_trial(best.log_weights + step, best)
            best = trial
        return _SearchResult(best, converged=False)

    def _newton_step(self, trial: _Trial) -> tuple[Array, float]:
        """Return a step in the log weights, and a first-order bound on the criterion's fall.

        The fall is NaN if the criterion has no derivatives.
        """
        gradients, hessians, moves = self._derivatives(trial)
        step = np.zeros(len(moves))
        if not np.isfinite(hessians).all():
            return step, np.nan
        if moves.any():
            step[moves] = _log_ratio_step(gradients[moves], hessians[moves][:, moves])
        return step, float(np.abs(gradients.sum(-1)) @ np.abs(step))

    def _derivatives(self, trial: _Trial, *, every_pair: bool = False) -> _Derivatives:
        """Differentiate the criterion. Mixed derivatives are left at 0 for a weight that stays."""
        criterion_terms = self._criterion_function(trial.information)
        score = trial.information.point.gradient()

        def terms_at(shift: Array) -> Array:
            return criterion_terms(self._shifted_information(trial, score, shift))

        # Central differences give the gradient and the diagonal of the Hessian.
        n_weights = len(trial.log_weights)
        shifts = _DIFFERENCE_STEP * np.eye(n_weights)
        centre = criterion_terms(trial.information)
        above = np.array([terms_at(shift) for shift in shifts])
        below = np.array([terms_at(-shift) for shift in shifts])
        gradients = (above - below) / (2 * _DIFFERENCE_STEP)
        hessians = np.eye(n_weights)[..., None] * (above + below - 2 * centre) / _DIFFERENCE_STEP**2

        # A weight stays where it is if it would leave its range, or if it no longer matters.
        gradient = gradients.sum(-1)
        can_rise = trial.log_weights < self._max_log_weights
        can_fall = trial.log_weights > _MIN_LOG_WEIGHT
        curvature = np.diag(hessians.sum(-1))
        is_flat = (np.abs(gradient) < _FLAT_GRADIENT) & (curvature < _FLAT_CURVATURE)
        moves = np.where(gradient < 0, can_rise, can_fall) & ~is_flat

        # Forward differences give the mixed derivatives.
        for i, j in combinations(np.flatnonzero(moves | every_pair), 2):
            both_above = terms_at(shifts[i] + shifts[j])
            hessians[i, j] = (both_above - above[i] - above[j] + centre) / _DIFFERENCE_STEP**2
            hessians[j, i] = hessians[i, j]
        return _Derivatives(gradients, hessians, moves)

    def _increase(self, trial: _Trial, reference: _Trial) -> float:
        """Return the criterion at `trial` less that at `reference`. A failed fit is the worse."""
        if not trial.solution.converged:
            return np.inf
        if not reference.solution.converged:
            return -np.inf
        terms = self._criterion_function(reference.information)
        increase = (terms(trial.information) - terms(reference.information)).sum()
        return increase if np.isfinite(increase) else np.inf

    def _criterion_function(
        self, reference: PenalisedInformation
    ) -> Callable[[PenalisedInformation], Array]:
        """Return a function that gives the criterion's two terms, the misfit and the complexity.

        An estimated scale is profiled out, as in a Gaussian model, so that the misfit becomes the
        log of a sum of squares. The deviance then stands in for Pearson's statistic, shifted to
        equal it at `reference`.
        """
        family = self._problem.likelihood.family
        nobs = len(family.response)
        scale = self._scale
        cost_per_df = 2.0 if self._criterion == "aic" else np.log(self._n_observations)
        has_prior = (
            self._penalty.is_random & self._penalty.is_free & (self._criterion == "adjusted")
        )
        shift = 0.0
        if isinstance(scale, str):
            loglike = reference.point.derivatives.value
            rounding = _MISFIT_ROUNDING * abs(loglike) + _MIN_MISFIT_PER_ROW * nobs
            shift = _sum_of_squares(family, reference.point, scale) + rounding + 2 * loglike

        def terms(information: PenalisedInformation) -> Array:
            if self._criterion in REML_CRITERIA:
                deviance = shift - 2 * information.point.value  # with the penalty
                df = nobs - information.n_free + information.penalty.rank
                complexity = information.log_determinant - information.penalty.log_determinant
                # With sd^2 = scale / weight, -2 log(sd) is log(weight) - log(scale).
                complexity += np.log(information.penalty.weights[has_prior]).sum()
                df -= has_prior.sum()
            else:
                deviance = shift - 2 * information.point.derivatives.value
                df = nobs
                if isinstance(scale, str):  # as in generalised cross-validation
                    complexity = cost_per_df * (-nobs * np.log(nobs - information.edf))
                else:
                    complexity = cost_per_df * information.edf
            misfit = df * np.log(deviance) if isinstance(scale, str) else deviance / scale
            return np.array([misfit, complexity]) / 2

        return terms

    def _shifted_information(
        self, trial: _Trial, score: Array, shift: Array
    ) -> PenalisedInformation:
        """Return the information at the maximum for slightly different log weights.

        Without bounds, Newton steps that reuse the factorised information of `trial` find it.
        `score` is the gradient at `trial`, which the shift changes only through the penalty.
        """
        likelihood = self._likelihood_at(trial.log_weights + shift)
        params = trial.solution.params
        if len(likelihood.bound_matrix):
            params = self._refit(likelihood, [params]).params
        else:
            factor = trial.information.observed_factor
            _, before = trial.information.penalty.at(params)
            _, after = (likelihood.penalty or Penalty.none()).at(params)
            params = params + factor.solve((score + before - after)[:, None])[:, 0]
            # A second step corrects only the second derivatives. For a sparse design under REML
            # that correction is negligible.
            if not (self._is_sparse and self._criterion in REML_CRITERIA):
                params = params + factor.solve(likelihood.at(params).gradient()[:, None])[:, 0]
        return PenalisedInformation(likelihood, params, self._problem.restriction)

    def _first_trial(
        self,
        solve: Callable[[Problem], Solution],
        log_weights: Array,
        starts: list[Array] | None = None,
    ) -> _Trial:
        """Fit at `log_weights` by `solve`, with no earlier maximum to start from."""
        log_weights = np.minimum(log_weights, self._max_log_weights)
        likelihood = self._likelihood_at(log_weights)
        solution = solve(self._problem._replace(likelihood=likelihood, starts=starts))
        return self._trial(log_weights, likelihood, solution)

    def _next_trial(self, log_weights: Array, previous: _Trial) -> _Trial:
        """Fit at `log_weights`, starting from the `previous` maximum if that fit converged."""
        log_weights = np.clip(log_weights, _MIN_LOG_WEIGHT, self._max_log_weights)
        likelihood = self._likelihood_at(log_weights)
        starts = [previous.solution.params] if previous.solution.converged else None
        return self._trial(log_weights, likelihood, self._refit(likelihood, starts))

    def _refit(self, likelihood: Likelihood, starts: list[Array] | None) -> Solution:
        return self._problem._replace(likelihood=likelihood, starts=starts).maximise()

    def _trial(self, log_weights: Array, likelihood: Likelihood, solution: Solution) -> _Trial:
        information = PenalisedInformation(likelihood, solution.params, self._problem.restriction)
        return _Trial(log_weights, likelihood, solution, information)

    def _likelihood_at(self, log_weights: Array) -> Likelihood:
        weights = self._penalty.weights.copy()
        weights[self._is_free] = self._matching_weights * np.exp(log_weights)
        return replace(self._problem.likelihood, penalty=self._penalty.with_weights(weights))


def _max_log_weights(penalty: Penalty) -> Array:
    """Return the upper limit of each axis's log weight."""
    rigid_weights = []
    for term, axis in penalty.axes:
        rigid_weights.append(
            _RIGID_RATIO * term.mean_eigenvalue(axis) / term.least_eigenvalue(axis)
        )
    return np.minimum(np.log(rigid_weights), _MAX_LOG_WEIGHT)


def _scale_has_collapsed(family: Family, result: _SearchResult, scale: str) -> bool:
    """Return whether a search with an estimated scale has failed because the counts are low.

    A curve that falls steeply at each cell without deaths leaves no residuals. The estimated scale
    then goes to zero, and the fit looks perfect.
    """
    has_low_counts = not family.profiles_scale and np.isin([0, 1], family.response).all()
    if not has_low_counts:
        return False
    if not result.converged:
        return True
    information = result.trial.information
    residual_df = len(family.response) - information.edf
    sum_of_squares = _sum_of_squares(family, information.point, scale)
    is_credible = sum_of_squares > _MIN_CREDIBLE_SCALE * residual_df  # false for NaN too
    return not is_credible


def _sum_of_squares(family: Family, point: Point, scale: str) -> float:
    """Return Pearson's statistic if `scale` is "X2", and otherwise the deviance."""
    residuals = family.resid_pearson if scale == "X2" else family.resid_deviance
    return float(np.square(residuals(point.rates.log_rate, point.extra)).sum())


def _log_ratio_step(gradients: Array, hessians: Array) -> Array:
    """Return a descent step towards the point where the two terms' gradients cancel.

    `gradients` is (n_weights, 2) and `hessians` is (n_weights, n_weights, 2), with the misfit and
    the complexity along the last axis. Each term's gradient is close to a power of the weight, so a
    parabola in the log weight fits badly. But r = log(-misfit' / complexity') is almost linear.
    This is Newton's step for r = 0, or for the plain gradient where the two have the same sign.
    """
    gradient = gradients.sum(-1)
    log_ratio = np.nan_to_num(np.log(-gradients[:, 0] / gradients[:, 1]), posinf=0, neginf=0)
    # Newton's equations for r are those for the gradient, with the two Hessians multiplied by
    # (1 - exp(-r)) / r and (exp(r) - 1) / r.
    hessian = (hessians * special.exprel(log_ratio[:, None, None] * [-1, 1])).sum(-1)

    # The step that each weight would take alone, with enough curvature to keep it within limits.
    min_curvature = np.maximum(gradient / _MAX_STEP_DOWN, -gradient / _MAX_STEP_UP)
    curvature = np.maximum(np.abs(hessian.diagonal()), min_curvature)
    separate_steps = -gradient / curvature

    # The joint step. Scaled to a unit diagonal, the Hessian has the least eigenvalue 1 + least. If
    # that is negative, as beyond a ridge, the diagonal is raised until its sign is reversed.
    off_diagonal = (hessian - np.diag(hessian.diagonal())) / curvature[:, None]
    least = np.linalg.eigvals(off_diagonal).real.min()
    diagonal = max(1, -1 - 2 * least)
    step = np.linalg.solve(off_diagonal + diagonal * np.eye(len(gradient)), separate_steps)
    step /= max(1, -step.min() / _MAX_STEP_DOWN, step.max() / _MAX_STEP_UP)

    is_descent = gradient @ step < 0
    return step if is_descent else separate_steps
