"""The choice of penalties by REML, BIC or AIC."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.families import Family
from mortglm.engine.information import Information
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import Penalty
from mortglm.engine.solver import Problem, Solution

CRITERIA = ("reml", "bic", "aic")

# All in log weights, which are measured from the weight that matches the data's information.
_LIGHTEST, _HEAVIEST = -20.0, 22.0  # beyond the heaviest, rounding would drown the data
_STRIDE, _PROBE, _LONGEST_DOWN, _LONGEST_UP = 2.0, 0.02, 5.0, 3.0
_SETTLED = 0.1  # a last step this short leaves an error of about its square
_RIGID = 1e5  # times the information: a weight at which the gentlest bend is all but gone
_USUAL = 100.0  # a weight itself: bends of about 0.1 in the log rate
_CLEARLY_WORSE, _NO_GAIN = 15.0, 1e-6  # in units of log-likelihood
_COLLAPSED = 0.75  # an estimated scale
_MOST_STEPS = 60


def matching_weights(penalty: Penalty, information: Information) -> Array:
    """Return, for each axis, the weight at which the penalty is as large as the information."""
    diagonal = np.nan_to_num(information.diagonal())
    sizes = ((diagonal[s.where].mean(), s.spectra[axis][0].mean()) for s, axis in penalty.axes)
    return np.array([data / own or 1.0 for data, own in sizes])


class Choice(NamedTuple):
    """The likelihood with its chosen weights, and its maximum."""

    likelihood: Likelihood
    solution: Solution
    settled: bool


def choose_penalties(
    problem: Problem,
    criterion: str,
    scale: str | float = 1.0,
    solve: Callable[[Problem], Solution] = Problem.maximise,
) -> Choice:
    """Minimise the criterion over the open weights, by Newton's method in their logs.

    `scale` is the dispersion, or "X2" or "dev" to estimate it along the way. `solve` finds the
    first maximum; every later one starts from a neighbour's. Where counts are as low as 0 and 1,
    an estimate far below Poisson's scale is not believed, and the choice is made at a scale of 1.
    """
    family = problem.likelihood.family
    with np.errstate(all="ignore"):
        best, settled = _Search(problem, criterion, scale).run(solve)
        # A curve that dives into each cell without deaths leaves no scatter, and so looks perfect.
        sparse = not family.profiles_scale and np.isin([0, 1], family.response).all()
        if sparse and isinstance(scale, str):
            left = len(family.response) - best.balance.edf
            if not (settled and _scatter(family, best.balance.point, scale) > _COLLAPSED * left):
                best, settled = _Search(problem, criterion, 1.0).run(solve)
    return Choice(best.likelihood, best.solution, settled)


class _Trial(NamedTuple):
    logs: Array
    likelihood: Likelihood
    solution: Solution
    balance: PenalisedInformation


class _Search:
    def __init__(self, problem: Problem, criterion: str, scale: str | float) -> None:
        self._problem, self._criterion, self._scale = problem, criterion, scale
        likelihood = problem.likelihood
        self._penalty = likelihood.penalty or Penalty.none()
        self._imposed = problem.restriction
        self._nobs = len(likelihood.family.response)
        self._open = self._penalty.open
        self._starts = likelihood.predictor.starts(likelihood.family)
        information = likelihood.at(self._starts[0]).rate_information(expected=True)
        self._is_large = isinstance(information, BandedInformation)
        self._units = matching_weights(self._penalty, information)[self._open]
        spectra = (smooth.spectra[axis][0] for smooth, axis in self._penalty.axes)
        rigid = np.log([_RIGID * values.mean() / values[values > 0][0] for values in spectra])
        self._tops = np.minimum(rigid, _HEAVIEST)[self._open]

    def run(self, solve: Callable[[Problem], Solution]) -> tuple[_Trial, bool]:
        """Return the lowest minimum found, and whether the search came to rest there."""

        def first(logs: Array, starts: list[Array] | None = None) -> _Trial:
            likelihood = self._likelihood(logs := np.minimum(logs, self._tops))
            problem = self._problem._replace(likelihood=likelihood, starts=starts)
            return self._trial(logs, likelihood, solve(problem))

        if not self._is_large:
            return self._descend(self._scan(first(self._tops)))
        if not self._problem.likelihood.family.extra_names:  # a scan would treble the time
            usual = np.maximum(np.log(_USUAL / self._units), -_LONGEST_DOWN)
            return self._descend(first(usual, self._starts))
        # Scatter may pass for detail or for dispersion, and each reading has a minimum of its own.
        heavy = self._descend(self._scan(first(self._tops)))
        light = self._descend(first(np.zeros(len(self._tops))))
        return light if self._rise(light[0], heavy[0]) < 0 else heavy

    def _scan(self, last: _Trial) -> _Trial:
        """Lighten all weights together, as the criterion may have several minima."""
        best = last
        while last.logs.max() > _LIGHTEST / 2:
            last = self._solve(np.maximum(last.logs - _STRIDE, _LIGHTEST), last)
            rise = self._rise(last, best)
            if rise < 0:
                best = last
            elif rise > _CLEARLY_WORSE and best.solution.converged:
                break
        return best

    def _descend(self, best: _Trial) -> tuple[_Trial, bool]:
        """Return the nearest minimum, and whether the search came to rest."""
        for _ in range(_MOST_STEPS):
            if not best.solution.converged:
                break
            step, gain = self._newton_step(best)
            if not np.isfinite(gain):
                break
            if np.abs(step).max() <= _SETTLED:
                last = self._solve(best.logs + step, best)
                return last if last.solution.converged else best, True
            if gain < _NO_GAIN:  # along a level stretch
                return best, True
            while self._rise(trial := self._solve(best.logs + step, best), best) >= 0:
                step = step / 3
                if np.abs(step).max() <= _SETTLED:
                    return best, True
            best = trial
        return best, False

    def _newton_step(self, at: _Trial) -> tuple[Array, float]:
        """Differentiate the criterion's parts by differences, and return a step with its gain."""
        parts = self._measure(at.balance)
        centre, moves = parts(at.balance), _PROBE * np.eye(len(at.logs))
        up, down = (np.array([parts(self._probe(at, m)) for m in side]) for side in (moves, -moves))
        slopes = (up - down) / (2 * _PROBE)
        bends = np.eye(len(moves))[..., None] * (up + down - 2 * centre) / _PROBE**2
        # A weight that rests on a limit, or has ceased to matter, stays where it is.
        slope, step = slopes.sum(-1), np.zeros(len(moves))
        moving = np.where(slope < 0, at.logs < self._tops, at.logs > _LIGHTEST)
        moving &= ~((np.abs(slope) < 10 * _NO_GAIN) & (np.diag(bends.sum(-1)) < 1e-3))
        for i, j in combinations(np.flatnonzero(moving), 2):
            both = parts(self._probe(at, moves[i] + moves[j]))
            bends[i, j] = bends[j, i] = (both - up[i] - up[j] + centre) / _PROBE**2
        if not np.isfinite(bends).all():
            return step, np.nan
        if moving.any():
            step[moving] = _balancing_step(slopes[moving], bends[moving][:, moving])
        return step, float(np.abs(slope) @ np.abs(step))

    def _rise(self, trial: _Trial, best: _Trial) -> float:
        if not best.solution.converged:
            return -np.inf if trial.solution.converged else np.inf
        parts = self._measure(best.balance)
        rise = (parts(trial.balance) - parts(best.balance)).sum()
        return rise if trial.solution.converged and np.isfinite(rise) else np.inf

    def _measure(self, near: PenalisedInformation) -> Callable[[PenalisedInformation], Array]:
        """Return the criterion in two parts: the misfit, and the cost of complexity.

        An estimated scale is profiled out, as it is in a Gaussian model. The deviance then stands
        in for Pearson's statistic, shifted to equal it at `near`.
        """
        nobs, scale, family = self._nobs, self._scale, self._problem.likelihood.family
        cost, shift = 2.0 if self._criterion == "aic" else np.log(nobs), 0.0
        if profiled := isinstance(scale, str):
            rounding = 1e-12 * abs(near.point.derivatives.value) + 1e-18 * nobs  # of an exact fit
            shift = (
                _scatter(family, near.point, scale) + rounding + 2 * near.point.derivatives.value
            )

        def parts(balance: PenalisedInformation) -> Array:
            point, penalty = balance.point, balance.penalty
            if self._criterion == "reml":
                misfit, left = shift - 2 * point.value, nobs - balance.n_free + penalty.rank
                complexity = balance.log_determinant - penalty.log_determinant
            else:
                misfit, left = shift - 2 * point.derivatives.value, nobs
                edf = balance.edf
                complexity = cost * (-nobs * np.log(nobs - edf) if profiled else edf)
            return np.array([left * np.log(misfit) if profiled else misfit / scale, complexity]) / 2

        return parts

    def _probe(self, at: _Trial, move: Array) -> PenalisedInformation:
        """Follow the maximum over a short move, without factoring again where that is safe."""
        likelihood, params = self._likelihood(at.logs + move), at.solution.params
        if len(likelihood.bounds):
            params = self._maximise(likelihood, params).params
        else:
            # A second step mends only the curvature, and barely that of a band's REML.
            for _ in range(1 if self._is_large and self._criterion == "reml" else 2):
                gradient = likelihood.at(params).gradient()
                params = params + at.balance.exact_factor.solve(gradient[:, None])[:, 0]
        return PenalisedInformation(likelihood, params, self._imposed)

    def _solve(self, logs: Array, near: _Trial) -> _Trial:
        logs = np.clip(logs, _LIGHTEST, self._tops)
        likelihood = self._likelihood(logs)
        start = near.solution.params if near.solution.converged else None
        return self._trial(logs, likelihood, self._maximise(likelihood, start))

    def _maximise(self, likelihood: Likelihood, start: Array | None) -> Solution:
        starts = None if start is None else [start]
        return self._problem._replace(likelihood=likelihood, starts=starts).maximise()

    def _trial(self, logs: Array, likelihood: Likelihood, solution: Solution) -> _Trial:
        balance = PenalisedInformation(likelihood, solution.params, self._imposed)
        return _Trial(logs, likelihood, solution, balance)

    def _likelihood(self, logs: Array) -> Likelihood:
        weights = self._penalty.weights.copy()
        weights[self._open] = self._units * np.exp(logs)
        return replace(self._problem.likelihood, penalty=self._penalty.weighted(weights))


def _scatter(family: Family, point: Point, scale: str | float) -> float:
    """Return Pearson's statistic or the deviance, as `scale` says."""
    residuals = family.resid_pearson if scale == "X2" else family.resid_deviance
    return float(np.square(residuals(point.rates.log_rate, point.extra)).sum())


def _balancing_step(slopes: Array, bends: Array) -> Array:
    """Step downhill to where the slopes of the criterion's two parts, the last axis, cancel.

    Each slope is near a power of the weight, so a parabola fits badly, but the log of their ratio
    is almost a line. This is Newton's step on that log, or on their sum if they are of one sign.
    """
    ratio = np.nan_to_num(np.log(-slopes[:, 0] / slopes[:, 1]), posinf=0, neginf=0)
    slope, bend = slopes.sum(-1), (bends * special.exprel(ratio[:, None, None] * [-1, 1])).sum(-1)
    least = np.maximum(slope / _LONGEST_DOWN, -slope / _LONGEST_UP)
    own = np.maximum(np.abs(bend.diagonal()), least)
    alone, coupling = -slope / own, (bend - np.diag(bend.diagonal())) / own[:, None]
    # Past a ridge the lowest curvature is negative, and its size is taken instead.
    lowest = np.linalg.eigvals(coupling).real.min()
    step = np.linalg.solve(coupling + max(1, -1 - 2 * lowest) * np.eye(len(own)), alone)
    step /= max(1, -step.min() / _LONGEST_DOWN, step.max() / _LONGEST_UP)
    return step if slope @ step < 0 else alone
