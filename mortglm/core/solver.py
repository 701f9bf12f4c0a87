"""The safeguarded Newton iteration that fits every model, one problem or a stack at a time."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.core.constraints import Constraints
from mortglm.core.likelihood import Likelihood
from mortglm.core.steps import newton_step, project

MAXITER = 300
# A last Newton step this short, relative to 1 + |parameter|, leaves an error near its square.
_SHORT_STEP = 1e-6
_NO_GAIN = 1e-11
_ROUNDING = 1e-13


class Status(IntEnum):
    """How an iteration ended."""

    RUNNING = 0
    CONVERGED = 1
    MAXITER = 2
    UNBOUNDED = 3  # the criterion no longer rises, but parameters keep moving
    STALLED = 4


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


def solve(
    likelihood: Likelihood,
    starts: Sequence[Array] | None = None,
    *,
    restriction: Constraints | None = None,
    maxiter: int = MAXITER,
    scoring: bool = False,
) -> Solution:
    """Maximise from each start, by default the predictor's own, and keep the best.

    `restriction` adds to the model's own constraints. With `scoring`, steps are iteratively
    reweighted least squares until the maximum is near.
    """
    with np.errstate(all="ignore"):  # a trial point may overflow; the line search rejects it
        if starts is None:
            starts = likelihood.predictor.starts(likelihood.family)
        best = None
        for start in starts:
            if restriction is None:
                found = _ascend(likelihood, start, likelihood.step_constraints, maxiter, scoring)
                found = found._replace(params=likelihood.normalize(found.params))
            else:
                found = _ascend_restricted(likelihood, start, restriction, maxiter, scoring)
            best = found if best is None else _better(best, found)
    if best is None:
        raise ValueError("There is no starting point.")
    return best


def feasible(likelihood: Likelihood, params: Array, restriction: Constraints | None) -> Array:
    """Move `params` onto the constraints and inside the bounds, changing the rates least."""
    params = likelihood.normalize(params)
    for _ in range(50):
        constraints = likelihood.constraints(params)
        constraints = constraints if restriction is None else constraints + restriction
        if _holds(constraints, params) and (params @ likelihood.bounds.T >= -1e-12).all():
            return params
        moved = project(likelihood.at(params), constraints, likelihood.bounds)
        if not np.isfinite(moved).all():
            break
        params = moved
    bounded = np.array(likelihood.names)[likelihood.bounds.any(axis=0)]
    raise ValueError(
        f"No parameters were found that meet {listing(dict.fromkeys(constraints.names))}"
        + (f" with {listing(bounded)} at or above 0." if bounded.size else ".")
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

    matrix = tangent(start)
    if np.array_equal(matrix, tangent(start + 1)):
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
) -> Solution:
    """Run the iteration. Each pass tries one point per problem, then steps on or halves."""
    params = np.array(start, dtype=float, ndmin=2)
    count, bounds = len(params), likelihood.bounds
    live, step = np.arange(count), np.zeros_like(params)
    value, gain, length = np.full(count, -np.inf), np.zeros(count), np.ones(count)
    iterations, idle = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    solution = Solution(params.copy(), value.copy(), idle.copy(), idle.copy(), step.copy())

    while True:
        trial = params + length[:, None] * step
        trial = trial if retract is None else retract(trial)
        point = likelihood.at(trial if start.ndim == 2 else trial[0])
        needed = value + 1e-4 * length * gain - _ROUNDING * np.abs(value)
        accepted = np.isfinite(point.value) & (point.value >= needed)
        length = np.where(accepted, 1.0, length / 2)
        status = np.where(~accepted & (length < 1e-15), Status.STALLED, Status.RUNNING)

        if accepted.any():
            far = scoring and bool(((gain > 1) | (iterations == 0)).any())
            new = newton_step(point, constraints(point.params), bounds, scoring=far)
            params = np.where(accepted[:, None], trial, params)
            step = np.where(accepted[:, None], new.change, step)
            value, gain = np.where(accepted, point.value, value), np.where(accepted, new.gain, gain)

            size = (np.abs(step) / (1 + np.abs(params))).max(-1)
            short = (size <= _SHORT_STEP) & (gain <= 1e-4) | (size <= 1e-4) & (gain <= _NO_GAIN)
            done = accepted & (short & new.newton | (size <= 1e-10))
            adrift = (gain <= _NO_GAIN) & (size > 1e-4) | new.singular & (gain <= 1e-9 * abs(value))
            idle = np.where(accepted, (idle + 1) * adrift, idle)
            status[accepted & (iterations >= maxiter)] = Status.MAXITER
            status[idle >= 5] = Status.UNBOUNDED
            status[np.isnan(size)] = Status.STALLED
            status[done] = Status.CONVERGED
            iterations = iterations + accepted

        if (ended := status != Status.RUNNING).any():
            last = (status == Status.CONVERGED)[:, None]
            outcome = np.where(last, params + step, params), value, status, iterations, step
            for field, values in zip(solution, outcome, strict=True):
                field[live[ended]] = values[ended]
            if ended.all():
                return solution if start.ndim == 2 else Solution(*(f[0] for f in solution))
            likelihood = likelihood.select(~ended)
            state = live, params, step, value, gain, length, iterations, idle
            live, params, step, value, gain, length, iterations, idle = (a[~ended] for a in state)


def _better(first: Solution, second: Solution) -> Solution:
    """Keep the higher maximum; between equal ones, a converged one, and then the first."""
    margin = 1e-9 + 10 * _ROUNDING * np.abs(second.value)
    margin = np.where(second.converged & ~first.converged, -margin, margin)
    switch = np.asarray(second.value > first.value + margin)
    return Solution(
        *(np.where(switch, new.T, old.T).T for old, new in zip(first, second, strict=True))
    )
