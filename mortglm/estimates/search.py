"""The constrained search of a profile likelihood, by SciPy's sequential quadratic programming."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, optimize

from mortglm import _messages as msg
from mortglm._typing import Array

_Objective: TypeAlias = Callable[[Array], tuple[float, Array]]  # the value and its gradient
WithJacobian: TypeAlias = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 1e-6
_ITERATIONS_PER_ROUND = 15
_STEP = 1e-5  # of finite differences, in standard errors
_SMALLEST_STEP = 1e-5  # of the search, in standard errors
_SMALLEST_GAIN = 1e-4  # in the objective, which is of the size of a log-likelihood
_ON_CONSTRAINT = 0.01  # of a log-likelihood
_LARGEST_VIOLATION = 1e-3  # of the constraint
_ON_BOUND = 1e-4  # in standard errors
_GRADIENT_ERROR = 0.05  # relative; the error of the objective is about its square
_ITERATION_LIMIT = 9  # SciPy's status


def minimise(
    objective: _Objective,
    constraint: dict[str, Any],
    bounds: Sequence[optimize.LinearConstraint],
    start: Array,
    rounds: int,
    *,
    allows_kinks: bool = False,
) -> Array | None:
    """Return the point at which the search ends, or None if that is no solution.

    SciPy also stops where its line search fails, so the point must be stationary. A solution on
    a kink is not, and passes only with `allows_kinks`, if it lies on the constraint.
    """
    z = start
    has_ended = False
    with trial_parameters():
        # Each round starts afresh, as SciPy's estimate of the curvature can go bad and stay so.
        for _ in range(rounds):
            z, has_ended = _search(objective, constraint, bounds, z)
            if has_ended and _meets_kkt_conditions(z, objective, constraint, bounds):
                return z
        is_on_constraint = np.abs(constraint["fun"](z)).max() < _ON_CONSTRAINT
        if allows_kinks and has_ended and is_on_constraint:
            return z
    return None


@contextmanager
def trial_parameters() -> Iterator[None]:
    """Silence the warnings of trial parameters, and leave the block if they give no life table."""
    with np.errstate(all="ignore"), msg.collect_warnings(), suppress(ValueError):
        yield


def _search(
    objective: _Objective,
    constraint: dict[str, Any],
    bounds: Sequence[optimize.LinearConstraint],
    start: Array,
) -> tuple[Array, bool]:
    """Return the last point of one round, and whether the search ended within the round."""
    progress = _Progress(objective, constraint, len(start))
    try:
        solution = optimize.minimize(
            objective,
            start,
            jac=True,
            method="SLSQP",
            constraints=[constraint, *bounds],
            options={"ftol": _TOLERANCE, "maxiter": _ITERATIONS_PER_ROUND},
            callback=progress.stop_if_stalled,
        )
    except _Stalled:
        return progress.last, True
    return solution.x, solution.status != _ITERATION_LIMIT


def _meets_kkt_conditions(
    z: Array,
    objective: _Objective,
    constraint: dict[str, Any],
    bounds: Sequence[optimize.LinearConstraint],
) -> bool:
    """Whether the point meets the conditions of Karush, Kuhn and Tucker."""
    _, gradient = objective(z)
    normals = [bound.A[bound.residual(z)[0] < _ON_BOUND] for bound in bounds]
    own = np.atleast_2d(constraint["jac"](z))
    slack = constraint["fun"](z)
    if constraint["type"] == "eq":
        normals += [own, -own]
        violation = np.abs(slack).max()
    else:
        is_active = slack < _ON_CONSTRAINT
        normals.append(own * is_active)
        violation = -slack
    if violation > _LARGEST_VIOLATION:
        return False
    matrix = np.vstack(normals).T
    if not (np.isfinite(matrix).all() and np.isfinite(gradient).all()):
        return False
    multipliers = optimize.lsq_linear(matrix, gradient, bounds=(0, np.inf), method="bvls").x
    unexplained = linalg.norm(gradient - matrix @ multipliers)
    return bool(unexplained < _GRADIENT_ERROR * max(linalg.norm(gradient), 1))


def with_last_result(function: Callable[[Array], tuple]) -> Callable[[Array], tuple]:
    """Cache the last call, as SciPy asks for a constraint and for its gradient apart."""
    cached = lru_cache(maxsize=1)(lambda raw: function(np.frombuffer(raw)))
    return lambda z: cached(z.tobytes())


def with_finite_differences(function: Callable[[Array], Array]) -> WithJacobian:
    """Add a Jacobian by forward differences."""

    def with_jacobian(z: Array) -> tuple[Array, Array]:
        values = function(z)
        return values, optimize.approx_fprime(z, function, _STEP).reshape(len(values), -1)

    return with_last_result(with_jacobian)


class _Stalled(Exception):
    """The search no longer gains."""


class _Progress:
    """Watches the iterates of a search, and stops it once they repeat themselves.

    The Jacobian of a life table is not quite exact, so SciPy can circle the solution for ever.
    """

    def __init__(self, objective: _Objective, constraint: dict[str, Any], size: int) -> None:
        self._objective = objective
        self._constraint = constraint
        self._last_feasible_value = np.inf
        self.last = np.full(size, np.inf)

    def stop_if_stalled(self, z: Array) -> None:
        step = linalg.norm(z - self.last, check_finite=False)
        self.last = z.copy()
        if step < _SMALLEST_STEP:
            raise _Stalled
        if np.abs(self._constraint["fun"](z)).max() > _SMALLEST_GAIN:
            return
        value, _ = self._objective(z)
        if abs(value - self._last_feasible_value) < _SMALLEST_GAIN:
            raise _Stalled
        self._last_feasible_value = value
