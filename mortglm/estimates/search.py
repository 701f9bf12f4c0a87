"""The constrained search of a profile likelihood, by SciPy's sequential quadratic programming."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, optimize

from mortglm import _messages as msg
from mortglm._typing import Array

_Objective: TypeAlias = Callable[[Array], tuple[float, Array]]  # the value and its gradient
WithJacobian: TypeAlias = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 1e-6
_STEP = 1e-5  # of finite differences, in standard errors
_SMALLEST_STEP = 1e-5  # of the search, in standard errors
_SMALLEST_GAIN = 1e-4  # in the objective, which is of the size of a log-likelihood
_ITERATION_LIMIT = 9  # SciPy's status


def minimise(
    objective: _Objective,
    constraint: dict[str, Any],
    bounds: Sequence[optimize.LinearConstraint],
    start: Array,
    iterations: int,
) -> Array | None:
    """Return the point at which the search ends, or None if it does not end."""
    progress = _Progress(objective, constraint, len(start))
    try:
        with np.errstate(all="ignore"), msg.collect_warnings():  # of trial parameters
            solution = optimize.minimize(
                objective,
                start,
                jac=True,
                method="SLSQP",
                constraints=[constraint, *bounds],
                options={"ftol": _TOLERANCE, "maxiter": iterations},
                callback=progress.stop_if_stalled,
            )
    except _Stalled:
        return progress.last
    except ValueError:  # the trial parameters give no life table
        return None
    return None if solution.status == _ITERATION_LIMIT else solution.x


def with_last_result(function: Callable[[Array], tuple]) -> Callable[[Array], tuple]:
    """Cache the last call, as SciPy asks for a constraint and for its gradient apart."""
    cached = lru_cache(maxsize=1)(lambda raw: function(np.frombuffer(raw)))
    return lambda z: cached(z.tobytes())


def with_differences(function: Callable[[Array], Array]) -> WithJacobian:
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
