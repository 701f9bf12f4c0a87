"""One step of Newton's method, under linear equality constraints and inequalities.

The step maximises a concave quadratic model of the criterion. Where the Hessian is not negative
definite, the expected information takes its place (Fisher scoring), with a ridge if that is
singular. A step that leaves the feasible region is projected back onto it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.factors import Factor
from mortglm.engine.information import Information
from mortglm.engine.likelihood import Point

# The shares of its diagonal that are added in turn to a singular expected information. So that a
# zero gets a ridge too, the diagonal is first raised by a share of its largest entry.
_RIDGES = (1e-10, 1e-6, 1e-2)
_DIAGONAL_FLOOR = 1e-12
# The ridge that keeps the metric of `project` positive definite: a share of the diagonal, and a
# constant.
_PROJECTION_RIDGE = 1e-9
_PROJECTION_FLOOR = 1e-12
# A gradient away from a bound is rounding error if it is below this share of the criterion.
_GRADIENT_ROUNDING = 1e-15
# A parameter is fixed on its bound by adding this multiple of its diagonal entry to the
# information. Unlike a constraint, that can differ between the problems of a stack.
_FIXING_WEIGHT = 1e12

# Guards against division by zero and overflow.
_TINY = 1e-300
_SQRT_TINY = 1e-150
_SQRT_HUGE = 1e150
# The distance to a far bound is cut to this multiple of the worst violation, for good scaling.
_MAX_RELATIVE_DISTANCE = 1e8
_NNLS_ITERATIONS_PER_BOUND = 50


class Step(NamedTuple):
    """A step for each problem.

    Attributes
    ----------
    change : array, (..., n_params)
        The change in the parameters. It is NaN if no quadratic model was concave.
    decrement : array
        Gradient times change: the squared Newton decrement, which is twice the increase that the
        quadratic model predicts.
    is_newton : array of bool
        Whether the step came from the exact Hessian, which was then negative definite.
    is_singular : array of bool
        Whether the information needed a ridge.
    factor : Factor
        The last information matrix that was factored.
    """

    change: Array
    decrement: Array
    is_newton: Array
    is_singular: Array
    factor: Factor


def newton_step(
    point: Point, constraints: Array, region: FeasibleRegion, *, scoring: bool = False
) -> Step:
    """Maximise a concave quadratic model of the criterion, with ``constraints @ change = 0``.

    Each problem takes the first of these that is positive definite: the observed information
    (skipped under `scoring`), the expected information, and the latter with a growing ridge.
    """
    params = point.params
    gradient = point.gradient()
    is_fixed = None
    if len(region):
        is_fixed = _is_fixed_on_bound(point, gradient, constraints, region)
        gradient = np.where(is_fixed, 0.0, gradient)

    change = np.full(params.shape, np.nan)
    is_pending = np.ones(params.shape[:-1], dtype=bool)
    is_newton = is_singular = ~is_pending
    for kind, information in _candidate_informations(point, scoring=scoring):
        if is_fixed is not None:
            weights = _FIXING_WEIGHT * (np.abs(information.diagonal()) + 1)
            information = information.plus_diagonal(is_fixed * weights)
        factor = information.factor(constraints)
        is_solved = is_pending & factor.definite
        if not is_solved.any():
            continue

        candidate = factor.solve(gradient[..., None])[..., 0]
        if is_fixed is not None:
            candidate = np.where(is_fixed | ~is_solved[..., None], 0.0, candidate)
            target = _project_on_region(params + candidate, factor, region)
            candidate = np.where(is_fixed, 0.0, target - params)

        change = np.where(is_solved[..., None], candidate, change)
        if kind == "observed":
            is_newton = is_solved
        elif kind == "ridge":
            is_singular = is_singular | is_solved
        is_pending = is_pending & ~is_solved
        if not is_pending.any():
            break
    return Step(change, (gradient * change).sum(-1), is_newton, is_singular, factor)


def chord_step(point: Point, previous: Step) -> Step:
    """Return a step of the chord method, which reuses the factor of the `previous` step.

    Near the maximum the information hardly changes, so this saves its factorisation.
    """
    gradient = point.gradient()
    change = previous.factor.solve(gradient[:, None])[:, 0]
    return previous._replace(change=change, decrement=gradient @ change)


def project(point: Point, constraints: Constraints, region: FeasibleRegion) -> Array:
    """Return the feasible parameters nearest to `point`, in the metric of the information.

    To first order, these are the feasible parameters that change the rates least.
    """
    violation = constraints.values - point.params @ constraints.matrix.T
    shortest_change = violation @ np.linalg.pinv(constraints.matrix).T

    # Any change within the null space of the constraints may be added. Add the best one.
    information = point.information(expected=True)
    ridge = _PROJECTION_RIDGE * information.diagonal() + _PROJECTION_FLOOR
    information = information.plus_diagonal(ridge)
    factor = information.factor(constraints.matrix)
    correction = factor.solve(information.times(shortest_change[..., None]))[..., 0]
    change = shortest_change - correction
    return _project_on_region(point.params + change, factor, region)


def _is_fixed_on_bound(
    point: Point, gradient: Array, constraints: Array, region: FeasibleRegion
) -> Array:
    """Mark the parameters that lie on a bound, with a gradient that does not point inwards.

    A parameter that occurs in an equality constraint is never marked.
    """
    lower, upper = region.box
    inward_gradient = np.where(point.params >= upper, -gradient, np.inf)
    inward_gradient = np.where(point.params <= lower, gradient, inward_gradient)
    stays = inward_gradient <= _GRADIENT_ROUNDING * np.abs(point.value)[..., None]
    return stays & ~constraints.any(axis=0)


def _candidate_informations(point: Point, *, scoring: bool) -> Iterator[tuple[str, Information]]:
    """Yield the matrices to try, in order, each with its kind."""
    if not scoring:
        yield "observed", point.information()
    expected = point.information(expected=True)
    yield "expected", expected
    diagonal = expected.diagonal()
    floor = _DIAGONAL_FLOOR * diagonal.max(-1, keepdims=True) + _TINY
    for ridge in _RIDGES:
        yield "ridge", expected.plus_diagonal(ridge * (diagonal + floor))


def _project_on_region(target: Array, factor: Factor, region: FeasibleRegion) -> Array:
    """Return the point of `region` nearest to `target`, in the metric of the information.

    That is ``target + V G' m``, for the constrained inverse V, the matrix G of the inequalities,
    and their Lagrange multipliers m.
    """
    slack = region.slack(target)
    is_outside = (slack < 0).any(-1) & factor.definite
    if not is_outside.any():
        return target

    # Only the columns of V and G for the parameters that occur in an inequality are needed.
    bounded = np.flatnonzero(region.matrix.any(axis=0))
    inequalities = region.matrix[:, bounded]
    unit_columns = np.arange(target.shape[-1])[:, None] == bounded
    covariances = factor.solve(unit_columns.astype(float))

    target = target.copy()
    for index in np.argwhere(is_outside):
        problem = tuple(index)  # empty if there is one problem and no stack
        covariance = covariances[problem]
        multipliers = _lagrange_multipliers(covariance[bounded], inequalities, slack[problem])
        moved = target[problem] + covariance @ (multipliers @ inequalities)
        target[problem] = region.snap_to_bounds(moved, multipliers > 0)
    return target


def _lagrange_multipliers(covariance: Array, inequalities: Array, slack: Array) -> Array:
    """Return the multipliers for the least x' covariance^-1 x with ``inequalities @ x >= -slack``.

    With x = Rz and RR' = covariance, this is least distance programming in z, whose dual is
    non-negative least squares (Lawson and Hanson, 1974, chapter 23).
    """
    n_bounds = len(inequalities)

    # The covariance may be singular, so R comes from the eigenvalues of the correlations.
    sd = np.sqrt(np.maximum(np.diag(covariance), _TINY))
    correlation = np.nan_to_num(covariance / sd / sd[:, None], posinf=0, neginf=0)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    normals = (inequalities * sd) @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))

    # Scale the normals to length 1, and the distances so that the worst violation is 1.
    lengths = np.maximum(np.linalg.norm(normals, axis=1), _SQRT_TINY)
    distances = np.minimum(slack / lengths, _SQRT_HUGE)
    worst_violation = -distances.min()
    relative_distances = np.minimum(distances / worst_violation, _MAX_RELATIVE_DISTANCE)
    design = np.vstack([(normals / lengths[:, None]).T, -relative_distances])
    if not np.isfinite(design).all():
        return np.zeros(n_bounds)

    response = np.eye(len(design))[-1]
    maxiter = _NNLS_ITERATIONS_PER_BOUND * n_bounds
    weights, residual_norm = optimize.nnls(design, response, maxiter=maxiter)
    return weights * worst_violation / lengths / max(residual_norm**2, _TINY)
