"""Multi-start Levenberg-Marquardt search (Levenberg, 1944; Marquardt, 1963).

It runs from many starts at once, and locates the local maxima roughly. Newton's method then refines
them.
"""

from collections.abc import Callable

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Family

# The ridges that every pass tries, as shares of the total information of the rows.
_DAMPINGS = np.array([1e-11, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-2, 3.0])
# The diagonal of the information is also raised by this share, so that it can always be inverted.
_DIAGONAL_RIDGE = 1e-9
_DIFFERENCE_STEP = 1e-6  # for the Jacobian, relative to each parameter's scale
_MAX_PASSES = 50
# A start is stopped if a pass raises its criterion by less than _MIN_RISE, or if at that rate it
# would need more than _PASSES_TO_CATCH_UP passes to reach the best start.
_MIN_RISE = 1e-3
_PASSES_TO_CATCH_UP = 300
# Two points lead to the same maximum if every parameter agrees within this share.
_DUPLICATE_RTOL = 0.03
_VALUE_ROUNDING = 1e-15  # the relative rounding error of the criterion

_NO_EXTRA = np.empty(0)  # the family must have no parameters of its own


@np.errstate(all="ignore")
def local_maxima(
    log_rates: Callable[[Array], Array],
    family: Family,
    starts: Array,
    box: tuple[Array, Array],
    logged: Array,
) -> Array:
    """Return the distinct local maxima to which the `starts` lead, the highest first.

    Parameters
    ----------
    log_rates : callable
        Takes parameters, (..., n_params), to log rates, (..., n_rows).
    family : Family
    starts : array, (n_starts, n_params)
    box : tuple of array
        The lower and the upper bound of each parameter.
    logged : array of bool, (n_params,)
        Marks the parameters that are logs. A step in any other is measured relative to its
        absolute value, and is also tried as a step in its log.
    """
    points = starts.copy()
    values = np.full(len(starts), -np.inf)
    running = np.arange(len(starts))

    # One trial for each damping, and then, if any parameter is no log, one with steps in the logs.
    dampings = _DAMPINGS if logged.all() else np.tile(_DAMPINGS, 2)
    steps_in_log = (np.arange(len(dampings)) >= len(_DAMPINGS))[:, None] & ~logged

    for _ in range(_MAX_PASSES):
        trials, trial_values = _trial_points(
            log_rates, family, points[running], box, logged, dampings, steps_in_log
        )
        best = (np.arange(len(running)), trial_values.argmax(axis=1))
        points[running] = trials[best]
        values[running] = trial_values[best]

        rise = values[running] - trial_values[:, 0]
        deficit = values.max() - values[running]
        is_promising = rise > np.maximum(_MIN_RISE, deficit / _PASSES_TO_CATCH_UP)
        running = running[is_promising & ~_is_duplicate(points, values)[running]]
        if not len(running):
            break

    def criterion(params: Array) -> Array:
        return family.derivatives(log_rates(params), _NO_EXTRA).value

    points, values = _move_to_bounds(criterion, points, box)
    is_kept = np.isfinite(values) & ~_is_duplicate(points, values)
    order = np.argsort(-values, kind="stable")
    return points[order[is_kept[order]]]


def _trial_points(
    log_rates: Callable[[Array], Array],
    family: Family,
    points: Array,
    box: tuple[Array, Array],
    logged: Array,
    dampings: Array,
    steps_in_log: Array,
) -> tuple[Array, Array]:
    """Return one pass's trial points, (n_points, n_trials, n_params), and the criterion at each.

    The first trial is the point itself. Then come the Levenberg-Marquardt step for each damping,
    and from the end of each a second step with the same Jacobian, which follows a curved ridge of
    the criterion. On a few rows all this costs little more than one trial.
    """
    lower, upper = box
    current = points[:, None]
    scale = np.where(logged | (current == 0), 1.0, np.abs(current))

    # The Jacobian only guides the search, so forward differences are good enough.
    shifted = current + _DIFFERENCE_STEP * scale * np.eye(len(logged))
    rates = log_rates(np.concatenate([current, shifted], axis=1))
    derivatives = family.derivatives(rates[:, :1], _NO_EXTRA)
    differences = (rates[:, 1:] - rates[:, :1]) / _DIFFERENCE_STEP
    jacobian = _finite_or(differences, 0.0).swapaxes(1, 2)  # (n_points, n_rows, n_params)

    # A parameter stays on its bound if the gradient points outwards.
    gradient = derivatives.score @ jacobian
    stays_at_lower = (current <= lower) & (gradient <= 0)
    stays_at_upper = (current >= upper) & (gradient >= 0)
    jacobian *= ~(stays_at_lower | stays_at_upper)
    inverses = _damped_inverses(jacobian, _finite_or(derivatives.expected, 0.0), dampings)

    trials = [current]
    values = [derivatives.value]
    for _ in range(2):
        gradient = derivatives.score @ jacobian
        step = (inverses @ gradient[..., None])[..., 0]
        change = np.where(steps_in_log, current * np.expm1(step), scale * step)
        current = np.clip(current + change, lower, upper)
        derivatives = family.derivatives(log_rates(current), _NO_EXTRA)
        trials.append(current)
        values.append(derivatives.value)
    return np.concatenate(trials, axis=1), _finite_or(np.concatenate(values, axis=1), -np.inf)


def _damped_inverses(jacobian: Array, weights: Array, dampings: Array) -> Array:
    """Return the inverses of J'WJ plus each ridge, (n_points, n_dampings, n_params, n_params)."""
    identity = np.eye(jacobian.shape[-1])
    information = (jacobian.swapaxes(1, 2) * weights) @ jacobian
    information = information * (1 + _DIAGONAL_RIDGE * identity)
    ridges = dampings[:, None, None] * (weights.sum(axis=-1)[..., None, None] + 1)
    return np.linalg.inv(information[:, None] + ridges * identity)


def _move_to_bounds(
    criterion: Callable[[Array], Array], points: Array, box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Put parameters on their bounds, one at a time, wherever the criterion is no lower there.

    When a term of the hazard vanishes, the log of its level approaches its bound only slowly, and
    the term's other parameters do not move at all. Return the points and the criterion at each.
    """
    lower, upper = box
    n_points, n_params = points.shape
    one_at_a_time = np.eye(n_params, dtype=bool)
    each_point = np.arange(n_points)
    for _ in range(n_params):
        current = points[:, None]
        may_move = one_at_a_time & (current > lower) & (current < upper)
        at_lower = np.where(may_move & np.isfinite(lower), lower, current)
        at_upper = np.where(may_move & np.isfinite(upper), upper, current)
        trials = np.concatenate([current, at_lower, at_upper], axis=1)
        values = _finite_or(criterion(trials), -np.inf)

        # A trial that has moved wins a tie.
        has_moved = (trials != current).any(axis=-1)
        bonus = np.where(has_moved, _VALUE_ROUNDING, 0.0)
        best = (values * (1 + bonus * np.sign(values))).argmax(axis=1)
        points = trials[each_point, best]
        if (best == 0).all():
            break
    return points, values[each_point, best]


def _is_duplicate(points: Array, values: Array) -> Array:
    """Mark the points that are close to another point with a higher criterion."""
    is_close = (np.abs(points[:, None] - points) <= _DUPLICATE_RTOL * np.abs(points)).all(axis=-1)
    return (is_close & (values > values[:, None])).any(axis=-1)


def _finite_or(values: Array, replacement: float) -> Array:
    return np.where(np.isfinite(values), values, replacement)
