"""Newton's method with a backtracking line search, which fits every model.

Each step comes from `newton_step`, and is halved until the criterion rises by enough (Armijo, 1966;
Nocedal and Wright, 2006, chapter 3). The solver takes one problem, or a stack of independent
problems of one shape, whose arrays have one more leading axis. Parameters are in the predictor's
working coordinates.

Two measures of a step decide when to stop:

- its *size*, the largest ``|change| / (1 + |parameter|)``;
- its *decrement*, gradient times change, which is twice the predicted rise of the criterion.
"""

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

# The line search.
_ARMIJO_FRACTION = 1e-4  # of the rise that the gradient predicts; the textbook's value
_VALUE_ROUNDING = 1e-13  # the relative rounding error of the criterion
_MIN_STEP_LENGTH = 1e-15  # as a share of the full step
# A retraction is expensive, and a start that diverges would need dozens of them for each step.
_MIN_RETRACTED_STEP_LENGTH = 1e-3

# Convergence. No test of it is made while the decrement is above _SMALL_DECREMENT.
_SMALL_DECREMENT = 1e-4
_NEGLIGIBLE_DECREMENT = 1e-11
_CONVERGED_SIZE = 1e-6  # a last Newton step of this size leaves an error near its square
_SMALL_SIZE = 1e-4  # enough, if the decrement is negligible
_NEGLIGIBLE_SIZE = 1e-10  # enough for a step of Fisher scoring too

# Divergence: the parameters keep moving, for so many steps in a row, and the criterion is flat.
_MAX_FLAT_STEPS = 5
_FLAT_RELATIVE_DECREMENT = 1e-9  # a share of the criterion; for a step that needed a ridge

# The chord method reuses the last factor after a step that is this small, and this much smaller
# than the one before. With few parameters, a new factor costs less than the further steps would.
_CHORD_SIZE = 1e-2
_CHORD_CONTRACTION = 0.1
_FEW_PARAMS = 10

# Under `scoring`, Newton's steps take over from Fisher's once the decrement is down to this.
_SCORING_DECREMENT = 1

# Under `to_beat`, a start is abandoned unless so many more rises, each of the present decrement,
# would exceed the known maximum by this margin.
_STEPS_TO_BEAT = 10
_MARGIN_TO_BEAT = 1e-2

# Two maxima are equally high if they differ by less than this, plus rounding error.
_TIE_TOLERANCE = 1e-9

# Feasibility.
_MAX_PROJECTIONS = 50
_CONSTRAINT_RTOL = 1e-10  # a share of the sum of the absolute terms of an equation
_CONSTRAINT_ATOL = 1e-13
BOUND_ATOL = 1e-12  # the amount by which an inequality may be violated


class Status(IntEnum):
    """How an iteration ended."""

    RUNNING = 0
    CONVERGED = 1
    MAXITER = 2
    UNBOUNDED = 3  # the criterion no longer rises, but the parameters keep moving
    STALLED = 4  # there is no step, or no part of it raises the criterion
    BEATEN = 5  # abandoned, as it rises too slowly to pass the maximum from another start


class Solution(NamedTuple):
    """The outcome for each problem, in working coordinates."""

    params: Array
    value: Array  # of the criterion
    status: Array
    iterations: Array
    step: Array  # the last step, which shows the direction in which an unfinished fit was moving

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED


class Problem(NamedTuple):
    """The arguments of `solve` for one fit, to a model's own data or to resampled data."""

    likelihood: Likelihood
    starts: Sequence[Array] | None = None
    restriction: Constraints | None = None
    maxiter: int = MAXITER

    def maximise(self, **options: Any) -> Solution:
        """Call `solve`, with any of its other keywords."""
        return solve(
            self.likelihood,
            self.starts,
            restriction=self.restriction,
            maxiter=self.maxiter,
            **options,
        )


def solve(
    likelihood: Likelihood,
    starts: Sequence[Array] | None = None,
    *,
    restriction: Constraints | None = None,
    maxiter: int = MAXITER,
    scoring: bool = False,
    to_beat: float | None = None,
) -> Solution:
    """Maximise the criterion from each start, and return the best solution.

    Parameters
    ----------
    likelihood : Likelihood
    starts : sequence of array, optional
        Each is (n_params,), or (n_problems, n_params) for a stack. By default the predictor's own.
    restriction : Constraints, optional
        Equations to impose besides the model's own constraints.
    maxiter : int
        The greatest number of steps from each start.
    scoring : bool
        Whether to use Fisher scoring (iteratively reweighted least squares) until the maximum is
        near.
    to_beat : float, optional
        The criterion at a known maximum. A start is abandoned once it clearly leads to no higher
        one. This has no effect under a `restriction`.
    """
    best = None
    with np.errstate(all="ignore"):  # a trial point may overflow; the line search rejects it
        if starts is None:
            starts = likelihood.predictor.starts(likelihood.family)
        for start in starts:
            if restriction is None:
                constraints = likelihood.step_constraints
                solution = _ascend(
                    likelihood, start, constraints, maxiter, scoring=scoring, to_beat=to_beat
                )
                solution = solution._replace(params=likelihood.normalize(solution.params))
            else:
                solution = _ascend_restricted(
                    likelihood, start, restriction, maxiter, scoring=scoring
                )
            best = solution if best is None else better_solution(best, solution)
    if best is None:
        raise ValueError("There is no starting point.")
    return best


def better_solution(first: Solution, second: Solution) -> Solution:
    """Return the higher maximum for each problem. A tie goes to a converged one, then the first."""
    margin = _TIE_TOLERANCE + 10 * _VALUE_ROUNDING * np.abs(second.value)
    margin = np.where(second.converged & ~first.converged, -margin, margin)
    second_wins = np.asarray(second.value > first.value + margin)
    # Transposing puts the problems on the last axis, along which `second_wins` is broadcast.
    fields = [np.where(second_wins, b.T, a.T).T for a, b in zip(first, second, strict=True)]
    return Solution._make(fields)


def make_feasible(likelihood: Likelihood, params: Array, restriction: Constraints | None) -> Array:
    """Move `params` onto the constraints and inside the bounds, changing the rates least.

    A nonlinear constraint is linearised, so the projection is repeated until all hold.
    """
    params = likelihood.normalize(params)
    region = likelihood.region
    for _ in range(_MAX_PROJECTIONS):
        constraints = likelihood.constraints(params)
        if restriction is not None:
            constraints = constraints + restriction
        if _satisfies(params, constraints) and (region.slack(params) >= -BOUND_ATOL).all():
            return params
        params = project(likelihood.at(params), constraints, region)
        if not np.isfinite(params).all():
            break

    message = f"No parameters were found that meet {listing(dict.fromkeys(constraints.names))}"
    bounded_names = np.array(likelihood.names)[likelihood.bound_matrix.any(axis=0)]
    if bounded_names.size:
        within = "within bounds" if region.limits.any() else "at or above 0"
        message += f" with {listing(bounded_names)} {within}"
    raise ValueError(f"{message}.")


def _satisfies(params: Array, constraints: Constraints) -> bool:
    """Return whether all the equations hold, up to rounding."""
    magnitude = np.abs(params) @ np.abs(constraints.matrix).T + np.abs(constraints.values)
    error = np.abs(params @ constraints.matrix.T - constraints.values)
    return bool((error <= _CONSTRAINT_RTOL * magnitude + _CONSTRAINT_ATOL).all())


def _ascend_restricted(
    likelihood: Likelihood, start: Array, restriction: Constraints, maxiter: int, *, scoring: bool
) -> Solution:
    """Maximise from one start, under the model's own constraints and the `restriction`."""
    start = make_feasible(likelihood, start, restriction)
    matrix = likelihood.linear_constraint_matrix(start, restriction)
    if matrix is not None:
        return _ascend(likelihood, start, lambda _: matrix, maxiter, scoring=scoring)

    # Orthogonality between bilinear terms is a nonlinear constraint. Each step is taken in its
    # tangent plane, and then projected back onto it (a retraction).
    def linearised(params: Array) -> Array:
        return (likelihood.constraints(params) + restriction).matrix

    def retract(params: Array) -> Array:
        try:
            return make_feasible(likelihood, params[0], restriction)[None]
        except (ValueError, np.linalg.LinAlgError):  # too far out: the line search will halve
            return np.full_like(params, np.nan)

    return _ascend(likelihood, start, linearised, maxiter, scoring=scoring, retract=retract)


def _ascend(
    likelihood: Likelihood,
    start: Array,
    constraints: Callable[[Array], Array],
    maxiter: int,
    *,
    scoring: bool,
    retract: Callable[[Array], Array] | None = None,
    to_beat: float | None = None,
) -> Solution:
    """Maximise from one start.

    Each pass evaluates one trial point for each problem. If the line search accepts it, a new step
    is computed there; if not, the old step is halved. `constraints` gives the rows to which a step
    from given parameters must be orthogonal, and `retract` makes a trial point feasible.
    """
    is_stack = start.ndim == 2
    region = likelihood.region
    state = _IterationState(np.array(start, dtype=float, ndmin=2))
    solution = Solution._make(field.copy() for field in state.solution())
    min_length = _MIN_STEP_LENGTH if retract is None else _MIN_RETRACTED_STEP_LENGTH
    allows_chord = not is_stack and len(start) > _FEW_PARAMS and not len(region) and retract is None
    reusable_step = None

    while True:
        trial = state.trial_params()
        if retract is not None:
            trial = retract(trial)
        point = likelihood.at(trial if is_stack else trial[0])
        accepted = state.accept_or_halve(point.value, min_length)

        if accepted.any():
            if reusable_step is None:
                use_scoring = scoring and state.is_far_from_maximum()
                step = newton_step(point, constraints(point.params), region, scoring=use_scoring)
            else:
                step = chord_step(point, reusable_step)
            contraction = state.advance(accepted, trial, point.value, step)

            state.stop_if_finished(accepted, step, contraction, is_chord=reusable_step is not None)
            state.stop(accepted & (state.iterations > maxiter), Status.MAXITER)
            if to_beat is not None and (step.is_newton or (scoring and not step.is_singular)):
                attainable = state.value + _STEPS_TO_BEAT * state.decrement
                state.stop(attainable < to_beat + _MARGIN_TO_BEAT, Status.BEATEN)

            is_converging = state.size[0] < _CHORD_SIZE and contraction[0] < _CHORD_CONTRACTION
            reusable_step = step if allows_chord and step.is_newton and is_converging else None
        else:
            reusable_step = None

        # Store the problems that have ended, and go on with the others.
        if state.status.any():
            has_ended = state.status != Status.RUNNING.value
            for field, values in zip(solution, state.solution(), strict=True):
                field[state.problem_index[has_ended]] = values[has_ended]
            if has_ended.all():
                break
            likelihood = likelihood.select(~has_ended)
            state.keep(~has_ended)

    return solution if is_stack else Solution._make(field[0] for field in solution)


class _IterationState:
    """The state of the problems that are still running. Every attribute has one entry for each."""

    def __init__(self, params: Array) -> None:
        n_problems = len(params)
        self.problem_index = np.arange(n_problems)  # in the original stack
        self.status = np.zeros(n_problems, dtype=int)
        self.iterations = np.zeros(n_problems, dtype=int)  # accepted points, the start included
        self.n_flat_steps = np.zeros(n_problems, dtype=int)  # in a row

        # The last accepted point. The first trial is the start itself, and any finite value passes.
        self.params = params
        self.value = np.full(n_problems, -np.inf)

        # The full step from that point, and the share of it that the line search tries next.
        self.step = np.zeros_like(params)
        self.size = np.full(n_problems, np.inf)
        self.decrement = np.zeros(n_problems)
        self.length = np.ones(n_problems)

    def trial_params(self) -> Array:
        return self.params + self.length[:, None] * self.step

    def is_far_from_maximum(self) -> bool:
        """Return whether any problem is at its start, or still expects a large rise."""
        return bool(((self.decrement > _SCORING_DECREMENT) | (self.iterations == 0)).any())

    def accept_or_halve(self, value: Array, min_length: float) -> Array:
        """Mark the trials whose `value` meets Armijo's rule, and halve the steps of the others."""
        required_rise = _ARMIJO_FRACTION * self.length * self.decrement
        required = self.value + required_rise - _VALUE_ROUNDING * np.abs(self.value)
        accepted = np.isfinite(value) & (value >= required)
        self.length[accepted] = 1.0
        if not accepted.all():
            self.length[~accepted] /= 2
            self.stop(self.length < min_length, Status.STALLED)
        return accepted

    def advance(self, accepted: Array, trial: Array, value: Array, step: Step) -> Array:
        """Move the `accepted` problems to their trial points, and store their next steps.

        Return the contraction: the size of each new step over that of the step before.
        """
        np.copyto(self.params, trial, where=accepted[:, None])
        np.copyto(self.step, step.change, where=accepted[:, None])
        np.copyto(self.value, value, where=accepted)
        np.copyto(self.decrement, step.decrement, where=accepted)
        self.iterations += accepted
        previous_size = self.size
        self.size = (np.abs(self.step) / (1 + np.abs(self.params))).max(-1)
        return self.size / previous_size

    def stop_if_finished(
        self, accepted: Array, step: Step, contraction: Array, *, is_chord: bool
    ) -> None:
        """Stop the problems that have converged, that diverge, or that have no step."""
        all_rising = self.decrement.min() > _SMALL_DECREMENT
        if all_rising and not step.is_singular.any() and not self.n_flat_steps.any():
            return

        is_flat = self.decrement <= _NEGLIGIBLE_DECREMENT
        if is_chord:  # the error is then the size times the contraction, and not the size squared
            is_short = self.size * contraction <= _CONVERGED_SIZE**2
        else:
            is_short = (self.size <= _CONVERGED_SIZE) | ((self.size <= _SMALL_SIZE) & is_flat)
        newton_has_converged = is_short & step.is_newton & (self.decrement <= _SMALL_DECREMENT)
        is_stationary = (self.size <= _NEGLIGIBLE_SIZE) & ~step.is_singular
        self.stop(accepted & (newton_has_converged | is_stationary), Status.CONVERGED)

        is_drifting = is_flat & (self.size > _SMALL_SIZE)
        if step.is_singular.any():
            is_nearly_flat = self.decrement <= _FLAT_RELATIVE_DECREMENT * np.abs(self.value)
            is_drifting |= step.is_singular & is_nearly_flat
        if is_drifting.any() or self.n_flat_steps.any():
            n_flat_steps = np.where(is_drifting, self.n_flat_steps + 1, 0)
            np.copyto(self.n_flat_steps, n_flat_steps, where=accepted)
            self.stop(self.n_flat_steps >= _MAX_FLAT_STEPS, Status.UNBOUNDED)

        self.stop(np.isnan(self.size), Status.STALLED)

    def stop(self, mask: Array, status: Status) -> None:
        """Give the marked problems this status, unless they have ended already."""
        if mask.any():
            self.status[mask & (self.status == Status.RUNNING.value)] = status

    def solution(self) -> Solution:
        """Return the present state as a solution. A converged problem takes its last short step."""
        converged = self.status == Status.CONVERGED.value
        params = self.params + np.where(converged[:, None], self.step, 0.0)
        n_steps = np.where(converged, self.iterations, np.maximum(self.iterations - 1, 0))
        return Solution(params, self.value, self.status, n_steps, self.step)

    def keep(self, mask: Array) -> None:
        """Drop all but the marked problems."""
        for name, values in vars(self).items():
            setattr(self, name, values[mask])
