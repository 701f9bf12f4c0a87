"""Profile-likelihood intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm import _parallel as parallel
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import Solution, Status, solve
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import dispersion_profile

_MOST_TRIALS = 80
_SAME_MAXIMUM = 0.01  # a likelihood-ratio statistic too small to matter
_ENDLESS = 1e9  # first steps from the estimate, beyond which a limit counts as infinite
_TOLERANCE = 1e-7  # on the root of the likelihood-ratio statistic


def profile_intervals(
    fit: Fit,
    params: str | Sequence[str] | None,
    alpha: float,
    reml: bool,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    msg.require_level(alpha)
    positions = _positions(fit, params)
    fit.require_refits("A profile likelihood")
    fit.estimator.require_maximum("A profile likelihood")
    top = solve(fit.likelihood, [fit.working], restriction=fit.imposed)
    quantile = float(fit.error_distribution.isf(alpha / 2))
    dispersion = len(fit.likelihood.predictor.names)
    if reml and dispersion not in positions:
        raise ValueError('reml=True is for the "dispersion" of family="negbin".')
    adjusted = dispersion_profile(fit) if reml else None
    plain = [position for position in positions if adjusted is None or position != dispersion]
    tasks = [(_profile(fit, position, top, quantile),) for position in plain]
    done = parallel.run(_Profile.limits, tasks, n_jobs=n_jobs, progress=progress, label="Profiling")
    rows = dict(zip(plain, done, strict=True))
    if adjusted is not None:
        lower, upper = adjusted.limits(quantile)
        rows[dispersion] = lower, upper, 0.0
    names = [fit.names[position] for position in positions]
    found = pd.DataFrame([rows[at] for at in positions], names, ["lower", "upper", "rise"])
    if len(higher := found.index[found["rise"] > _SAME_MAXIMUM]):
        msg.warn(
            f"Profiling {msg.listing(higher)} met a higher likelihood than the fit's, which "
            "is thus a local maximum. Fit again from other start_params.",
            ConvergenceWarning,
        )
    if len(lost := found.index[found.isna().any(axis=1)]):
        msg.warn(
            f"The profile of {msg.listing(lost)} could not be followed to its limit, which is "
            "NaN: the refits there do not converge. Choose a simpler model.",
            ConvergenceWarning,
        )
    return found[["lower", "upper"]].set_axis([0, 1], axis=1)


def _positions(fit: Fit, params: str | Sequence[str] | None) -> list[int]:
    names = fit.names
    known = {run: range(len(names))[where] for run, where in fit.structure.runs.items()}
    known |= {name: range(position, position + 1) for position, name in enumerate(names)}
    chosen = names if params is None else [params] if isinstance(params, str) else list(params)
    for name in chosen:
        if name not in known:
            hint = msg.suggestion(str(name), known)
            raise ValueError(f"The model has no parameter {name!r}. {hint}")
    return [position for name in chosen for position in known[name]]


def _profile(fit: Fit, position: int, top: Solution, quantile: float) -> "_Profile":
    name = fit.names[position]
    row = fit.coordinates.gradient_to_working(np.eye(1, len(fit.params), position))
    scale, sd = fit.covariance.scale, fit.bse[position]
    if fit.options.is_robust and not fit.active_set.determined[position]:
        if fit.active_set.on_bound[position]:
            raise ValueError(
                f"{name} lies on its bound, where it has no robust variance to scale a profile "
                'by. Fit with scale="X2", or name the other parameters.'
            )
        scale = sd**2 / fit.covariance.normalized[position, position]
    if not sd > 0:  # on a bound: the spread with all else held is a safe first step
        information = fit.point.information(expected=True).diagonal()
        sd = np.sqrt(scale * (row[0] ** 2 / information).sum())
    return _Profile(
        likelihood=fit.likelihood,
        held=fit.imposed or Constraints.none(len(fit.params)),
        row=row,
        name=name,
        top=top,
        scale=scale,
        quantile=quantile,
        first_step=quantile * sd,
        reach=_reach(fit, position),
    )


def _reach(fit: Fit, position: int) -> tuple[float, float]:
    """Return the least and greatest value that the bounds and constraints allow."""
    if fit.active_set.determined[position]:
        return fit.params[position], fit.params[position]
    bounds, held = fit.likelihood.bounds, fit.restriction
    if not len(bounds) or (held is None and not bounds[:, position].any()):
        return -np.inf, np.inf
    unit, limits = np.eye(len(fit.params))[position], fit.likelihood.region.limits
    equations = (None, None) if held is None else (held.matrix, held.values)
    ends = [
        optimize.linprog(sign * unit, -bounds, -limits, *equations, (None, None))
        for sign in (1, -1)
    ]
    lower, upper = (end.fun if end.success else -np.inf for end in ends)
    return lower + 0.0, -upper


class _Trial(NamedTuple):
    """A refit with the parameter held at a distance from its estimate."""

    distance: float
    statistic: float
    params: Array
    settled: bool

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.statistic, 0.0)))


@dataclass(frozen=True, eq=False)
class _Profile:
    """The profile of one parameter, which is ``row @ params`` in working coordinates."""

    likelihood: Likelihood
    held: Constraints
    row: Array
    name: str
    top: Solution
    scale: float
    quantile: float
    first_step: float
    reach: tuple[float, float]

    def limits(self) -> tuple[float, float, float]:
        """Return both limits, and by how much any refit has beaten the maximum."""
        trials: list[_Trial] = []
        lower, upper = self._limit(self.reach[0], trials), self._limit(self.reach[1], trials)
        return lower, upper, -min((trial.statistic for trial in trials), default=0.0)

    def _limit(self, end: float, trials: list[_Trial]) -> float:
        """Walk towards `end` by secants on the statistic's root, which is nearly a line."""
        estimate = (self.row @ self.top.params).item()
        sign, room = np.sign(end - estimate), abs(end - estimate)
        if room <= 1e-9 * self.first_step or self.reach[0] == self.reach[1]:
            return end
        inner = last = _Trial(0.0, 0.0, self.top.params, True)
        beyond, distance = np.inf, min(self.first_step, room)
        for _ in range(_MOST_TRIALS):
            value = end if distance == room else estimate + sign * distance
            trial = self._refit(value, distance, inner.params)
            trials.append(trial)
            if abs(trial.root - self.quantile) < _TOLERANCE and trial.settled:
                return value
            if trial.root < self.quantile:  # even an unsettled refit shows the value to be inside
                inner = trial
                if distance == room or distance > _ENDLESS * self.first_step:
                    return end
                if distance >= beyond:
                    beyond = np.inf
            else:
                beyond = distance
            if beyond - inner.distance <= _TOLERANCE * inner.distance:
                # Rounding has closed the gap, or else the root jumps: a refit has gone astray.
                if self.quantile - inner.root < 1e-3:
                    return value
                if not trial.settled:
                    break
                distance = beyond if trial is inner else np.nextafter(beyond, np.inf)
                continue
            distance = min(self._next(last, trial, inner.distance, beyond), room)
            last = trial
        return np.nan

    def _next(self, last: _Trial, trial: _Trial, inside: float, beyond: float) -> float:
        rise, run = trial.root - last.root, trial.distance - last.distance
        guess = np.inf
        if trial.settled and last.settled and rise * run > 0:
            guess = trial.distance + (self.quantile - trial.root) * run / rise
        if np.isinf(beyond):
            return min(guess, 3 * inside)
        return guess if inside < guess < beyond else (inside + beyond) / 2

    def _refit(self, value: float, distance: float, start: Array) -> _Trial:
        try:
            found = self._solve(value, start)
        except (ValueError, np.linalg.LinAlgError):
            return _Trial(distance, np.inf, start, False)
        # Parameters that drift off without end still leave the likelihood at its supremum.
        settled = found.status in (Status.CONVERGED, Status.UNBOUNDED)
        statistic = 2 * float(self.top.value - found.value) / self.scale
        return _Trial(distance, statistic, found.params, settled)

    def _solve(self, value: float, start: Array) -> Solution:
        fixed = Constraints(self.row, np.array([value]), (f"{self.name} = {value:g}",))
        return solve(self.likelihood, [start], restriction=self.held + fixed)
