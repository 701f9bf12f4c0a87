"""One Newton step, inside equality constraints and bounds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.information import Factor, Information
from mortglm.engine.likelihood import Point

_RIDGES = (1e-10, 1e-6, 1e-2)
_UNSEEN = 1e-15  # of the criterion: a pull away from a bound that rounding would hide
_PINNING = 1e12  # times its own curvature, to hold a parameter on its bound


class Step(NamedTuple):
    """A direction for each problem."""

    change: Array
    gain: Array  # gradient times change: twice the rise that the quadratic model predicts
    newton: Array  # whether it came from the exact Hessian, which was then negative definite
    singular: Array  # whether it needed a ridge
    factor: Factor


def newton_step(
    point: Point, constraints: Array, bounds: FeasibleRegion, *, scoring: bool = False
) -> Step:
    """Maximise a concave quadratic model of the criterion over the feasible set.

    The model is the first that is concave of: the Hessian (skipped under `scoring`), the
    expected information, and that with a growing ridge. The change is NaN if none is.
    """
    gradient, params = point.gradient(), point.params
    pinned = None
    if len(bounds):
        lower, upper = bounds.box
        pull = np.where(params <= lower, gradient, np.where(params >= upper, -gradient, np.inf))
        pressed = pull <= _UNSEEN * np.abs(point.value)[..., None]
        pinned = pressed & ~constraints.any(axis=0)
        gradient = np.where(pinned, 0.0, gradient)

    change = np.full(params.shape, np.nan)
    pending = np.ones(params.shape[:-1], dtype=bool)
    newton = singular = ~pending
    for attempt, information in enumerate(_curvatures(point, scoring)):
        if pinned is not None:
            stiffness = _PINNING * (np.abs(information.diagonal()) + 1)
            information = information.plus_diagonal(pinned * stiffness)
        factor = information.factor(constraints)
        usable = pending & factor.definite
        if not usable.any():
            continue
        found = factor.solve(gradient[..., None])[..., 0]
        if pinned is not None:
            found = np.where(pinned | ~usable[..., None], 0.0, found)
            found = np.where(pinned, 0.0, _respect_bounds(params + found, factor, bounds) - params)
        if attempt == 0 and usable.all():  # as nearly always
            return Step(found, (gradient * found).sum(-1), usable & (not scoring), singular, factor)
        change = np.where(usable[..., None], found, change)
        newton = usable if attempt == 0 and not scoring else newton
        singular = singular | usable if attempt + scoring > 1 else singular
        pending = pending & ~usable
        if not pending.any():
            break
    return Step(change, (gradient * change).sum(-1), newton, singular, factor)


def chord_step(point: Point, last: Step) -> Step:
    """Step by the last step's information, which near the maximum has all but stopped changing."""
    gradient = point.gradient()
    change = last.factor.solve(gradient[:, None])[:, 0]
    return last._replace(change=change, gain=gradient @ change)


def project(point: Point, constraints: Constraints, bounds: FeasibleRegion) -> Array:
    """Return feasible parameters whose rates are as close as may be to those at `point`."""
    missing = constraints.values - point.params @ constraints.matrix.T
    shortest = missing @ np.linalg.pinv(constraints.matrix).T
    information = point.information(expected=True)
    information = information.plus_diagonal(1e-9 * information.diagonal() + 1e-12)
    factor = information.factor(constraints.matrix)
    change = shortest - factor.solve(information.dense() @ shortest[..., None])[..., 0]
    return _respect_bounds(point.params + change, factor, bounds)


def _curvatures(point: Point, scoring: bool) -> Iterator[Information]:
    if not scoring:
        yield point.information()
    expected = point.information(expected=True)
    yield expected
    diagonal = expected.diagonal()
    floor = 1e-12 * diagonal.max(-1, keepdims=True) + 1e-300
    for ridge in _RIDGES:
        yield expected.plus_diagonal(ridge * (diagonal + floor))


def _respect_bounds(target: Array, factor: Factor, region: FeasibleRegion) -> Array:
    """Move `target` to the feasible point nearest in the metric of the information."""
    bounds, slack = region.matrix, region.slack(target)
    outside = (slack < 0).any(-1) & factor.definite
    if not outside.any():
        return target
    bounded = np.flatnonzero(bounds.any(axis=0))
    spread = factor.solve(1.0 * (np.arange(bounds.shape[1])[:, None] == bounded))
    target = target.copy()
    for problem in map(tuple, np.argwhere(outside)):
        covariance = spread[problem]
        force = _multipliers(covariance[bounded], bounds[:, bounded], slack[problem])
        moved = target[problem] + covariance @ (force @ bounds[:, bounded])
        target[problem] = region.land(moved, force > 0)
    return target


def _multipliers(covariance: Array, bounds: Array, slack: Array) -> Array:
    """Solve the least-distance problem through non-negative least squares, its dual."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(
        np.nan_to_num(covariance / spread / spread[:, None], posinf=0, neginf=0)
    )
    normals = (bounds * spread) @ (vectors * np.sqrt(np.maximum(values, 0)))
    length = np.maximum(np.linalg.norm(normals, axis=1), 1e-150)
    distance = np.minimum(slack / length, 1e150)
    unit = -distance.min()
    system = np.vstack([(normals / length[:, None]).T, -np.minimum(distance / unit, 1e8)])
    if not np.isfinite(system).all():
        return np.zeros(len(bounds))
    weights, residual = optimize.nnls(system, np.eye(len(system))[-1], maxiter=50 * len(bounds))
    return weights * unit / length / max(residual**2, 1e-300)
