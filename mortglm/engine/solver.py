"""The safeguarded Newton iteration that fits every model, one problem or a stack at a time."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.newton_step import Step, chord_step, newton_step, project

MAXITER = 300
# A last Newton step this short, relative to 1 + |parameter|, leaves an error near its square.
_SHORT_STEP = 1e-6
_NEAR = 1e-2  # a step after which the information need not be factored again
_FEW = 10  # parameters, whose information costs less than the further steps that its reuse takes
_NO_GAIN = 1e-11
_ROUNDING = 1e-13
_PATIENCE, _LEAD = 10, 1e-2  # steps of the present gain, and the lead that they must give a start


class Status(IntEnum):
    """How an iteration ended."""

    RUNNING = 0
    CONVERGED = 1
    MAXITER = 2
    UNBOUNDED = 3  # the criterion no longer rises, but parameters keep moving
    STALLED = 4
    BEATEN = 5  # at its pace it would not pass another start's maximum


class Solution(NamedTuple):
    """The outcome for each problem, in working coordinates."""

    params: Array
    value: Array
    status: Array
    iterations: Array
    step: Array  # the last one, which shows where an unfinished fit was heading

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


class Problem(NamedTuple):
    """One fit, in working coordinates: to a model's own data, or to resampled."""

    likelihood: Likelihood
    starts: Sequence[Array] | None = None
    restriction: Constraints | None = None
    maxiter: int = MAXITER

    def maximise(self, **options: Any) -> Solution:
        likelihood, starts, restriction, maxiter = self
        return solve(likelihood, starts, restriction=restriction, maxiter=maxiter, **options)


def solve(
    likelihood: Likelihood,
    starts: Sequence[Array] | None = None,
    *,
    restriction: Constraints | None = None,
    maxiter: int = MAXITER,
    scoring: bool = False,
    to_beat: float | None = None,
) -> Solution:
    """Maximise from each start, by default the predictor's own, and keep the best.

    `restriction` adds to the model's own constraints. With `scoring`, steps are iteratively
    reweighted least squares until the maximum is near. With `to_beat`, the value at a known
    maximum, a start is given up once it is plainly heading for none higher.
    """
    with np.errstate(all="ignore"):  # a trial point may overflow; the line search rejects it
        if starts is None:
            starts = likelihood.predictor.starts(likelihood.family)
        best = None
        for start in starts:
            if restriction is None:
                held = likelihood.step_constraints
                found = _ascend(likelihood, start, held, maxiter, scoring, to_beat=to_beat)
                found = found._replace(params=likelihood.normalize(found.params))
            else:
                found = _ascend_restricted(likelihood, start, restriction, maxiter, scoring)
            best = found if best is None else better(best, found)
    if best is None:
        raise ValueError("There is no starting point.")
    return best


def feasible(likelihood: Likelihood, params: Array, restriction: Constraints | None) -> Array:
    """Move `params` onto the constraints and inside the bounds, changing the rates least."""
    params = likelihood.normalize(params)
    for _ in range(50):
        constraints = likelihood.constraints(params)
        constraints = constraints if restriction is None else constraints + restriction
        if _holds(constraints, params) and (likelihood.region.slack(params) >= -1e-12).all():
            return params
        moved = project(likelihood.at(params), constraints, likelihood.region)
        if not np.isfinite(moved).all():
            break
        params = moved
    bounded = np.array(likelihood.names)[likelihood.bounds.any(axis=0)]
    within = "within bounds" if likelihood.region.limits.any() else "at or above 0"
    raise ValueError(
        f"No parameters were found that meet {listing(dict.fromkeys(constraints.names))}"
        + (f" with {listing(bounded)} {within}." if bounded.size else ".")
    )


def _holds(constraints: Constraints, params: Array) -> bool:
    size = np.abs(params) @ np.abs(constraints.matrix).T + np.abs(constraints.values)
    error = np.abs(params @ constraints.matrix.T - constraints.values)
    return bool((error <= 1e-10 * size + 1e-13).all())


def _ascend_restricted(
    likelihood: Likelihood, start: Array, restriction: Constraints, maxiter: int, scoring: bool
) -> Solution:
    """Ascend under the reporting constraints and the restriction."""
    start = feasible(likelihood, start, restriction)

    def tangent(params: Array) -> Array:
        return (likelihood.constraints(params) + restriction).matrix

    def retract(params: Array) -> Array:
        try:
            return feasible(likelihood, params[0], restriction)[None]
        except (ValueError, np.linalg.LinAlgError):  # too far out: the line search will halve
            return np.full_like(params, np.nan)

    if (matrix := likelihood.straight_constraints(start, restriction)) is not None:
        return _ascend(likelihood, start, lambda _: matrix, maxiter, scoring)
    # Orthogonality between bilinear terms is curved, so each step is brought back onto it.
    return _ascend(likelihood, start, tangent, maxiter, scoring, retract)


def _ascend(
    likelihood: Likelihood,
    start: Array,
    constraints: Callable[[Array], Array],
    maxiter: int,
    scoring: bool,
    retract: Callable[[Array], Array] | None = None,
    to_beat: float | None = None,
) -> Solution:
    """Run the iteration. Each pass tries one point per problem, then steps on or halves."""
    bounds, search = likelihood.region, _Search(np.array(start, dtype=float, ndmin=2))
    solution = Solution(*(values.copy() for values in search.outcome()))
    may_reuse = start.ndim == 1 and len(start) > _FEW and not len(bounds) and retract is None
    # A retracted trial is dear, and a start that runs away would need dozens for each step.
    reusable, shortest = None, 1e-15 if retract is None else 1e-3
    while True:
        trial = search.trial() if retract is None else retract(search.trial())
        point = likelihood.at(trial if start.ndim == 2 else trial[0])
        accepted = search.judge(point.value, shortest)
        if accepted.any():
            if reusable is None:
                far = scoring and bool(((search.gain > 1) | (search.iterations == 0)).any())
                step = newton_step(point, constraints(point.params), bounds, scoring=far)
            else:
                step = chord_step(point, reusable)
            closing_in = search.advance(accepted, trial, point.value, step, reusable is not None)
            search.stop(accepted & (search.iterations > maxiter), Status.MAXITER)
            if to_beat is not None and (step.newton or (scoring and not step.singular)):
                search.stop(search.value + _PATIENCE * search.gain < to_beat + _LEAD, Status.BEATEN)
            reusable = step if may_reuse and step.newton and closing_in else None
        else:
            reusable = None

        if search.status.any():
            ended = search.status != Status.RUNNING.value
            for field, values in zip(solution, search.outcome(), strict=True):
                field[search.live[ended]] = values[ended]
            if ended.all():
                return solution if start.ndim == 2 else Solution(*(f[0] for f in solution))
            likelihood = likelihood.select(~ended)
            search.keep(~ended)


class _Search:
    """The state of the problems that are still running; every attribute has one entry for each."""

    def __init__(self, params: Array) -> None:
        count = len(params)
        self.live, self.params, self.step = np.arange(count), params, np.zeros_like(params)
        self.value, self.size = np.full(count, -np.inf), np.full(count, np.inf)
        self.gain, self.length = np.zeros(count), np.ones(count)
        self.status, self.iterations, self.adrift = np.zeros((3, count), dtype=int)

    def trial(self) -> Array:
        return self.params + self.length[:, None] * self.step

    def judge(self, value: Array, shortest: float) -> Array:
        """Mark the trials that rose enough, and halve the other steps, down to `shortest`."""
        needed = self.value + 1e-4 * self.length * self.gain - _ROUNDING * np.abs(self.value)
        accepted = np.isfinite(value) & (value >= needed)
        self.length[accepted] = 1.0
        if not accepted.all():
            self.length[~accepted] /= 2
            self.stop(self.length < shortest, Status.STALLED)
        return accepted

    def advance(self, accepted: Array, trial: Array, value: Array, step: Step, chord: bool) -> bool:
        """Move the accepted problems and test them; tell whether the first is closing in fast."""
        np.copyto(self.params, trial, where=accepted[:, None])
        np.copyto(self.step, step.change, where=accepted[:, None])
        np.copyto(self.value, value, where=accepted)
        np.copyto(self.gain, step.gain, where=accepted)
        self.iterations += accepted
        size, gain = (np.abs(self.step) / (1 + np.abs(self.params))).max(-1), self.gain
        contraction, self.size = size / self.size, size
        if not gain.min() > 1e-4 or step.singular.any() or self.adrift.any():
            self._test(accepted, step, contraction if chord else None)
        return bool(size[0] < _NEAR and contraction[0] < 0.1)

    def _test(self, accepted: Array, step: Step, contraction: Array | None) -> None:
        """Stop the problems that have settled, or that drift without gain."""
        size, gain = self.size, self.gain
        if contraction is None:
            short = (size <= _SHORT_STEP) | (size <= 1e-4) & (gain <= _NO_GAIN)
        else:  # a chord's error is the step times the contraction, no longer its square
            short = size * contraction <= _SHORT_STEP**2
        settled = short & step.newton & (gain <= 1e-4) | (size <= 1e-10) & ~step.singular
        self.stop(accepted & settled, Status.CONVERGED)
        adrift = (gain <= _NO_GAIN) & (size > 1e-4)
        if step.singular.any():
            adrift |= step.singular & (gain <= 1e-9 * np.abs(self.value))
        if adrift.any() or self.adrift.any():
            np.copyto(self.adrift, (self.adrift + 1) * adrift, where=accepted)
            self.stop(self.adrift >= 5, Status.UNBOUNDED)
        self.stop(np.isnan(size), Status.STALLED)

    def stop(self, which: Array, status: Status) -> None:
        if which.any():
            self.status[which & (self.status == Status.RUNNING.value)] = status

    def outcome(self) -> tuple[Array, ...]:
        """Return the fields of a `Solution`. A converged problem takes its last short step."""
        converged = self.status == Status.CONVERGED.value
        params = self.params + np.where(converged[:, None], self.step, 0.0)
        steps = np.maximum(self.iterations - ~converged, 0)
        return params, self.value, self.status, steps, self.step

    def keep(self, wanted: Array) -> None:
        for name, values in vars(self).items():
            setattr(self, name, values[wanted])


def better(first: Solution, second: Solution) -> Solution:
    """Keep the higher maximum; between equal ones, a converged one, and then the first."""
    margin = 1e-9 + 10 * _ROUNDING * np.abs(second.value)
    margin = np.where(second.converged & ~first.converged, -margin, margin)
    switch = np.asarray(second.value > first.value + margin)
    return Solution(
        *(np.where(switch, new.T, old.T).T for old, new in zip(first, second, strict=True))
    )
