"""A rough ascent from many starts at once, which finds the hills that Newton's method then tops."""

from collections.abc import Callable

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Family

_DAMPINGS = np.array([1e-11, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-2, 3.0])  # of the rows' information
_NUDGE = 1e-6
_PASSES = 50
_NO_GAIN, _ROUNDING = 1e-3, 1e-15
_PATIENCE = 300  # passes, at its present pace, in which a start must reach the best
_SAME = 0.03  # of each parameter


@np.errstate(all="ignore")
def climb(
    log_rates: Callable[[Array], Array],
    family: Family,
    starts: Array,
    box: tuple[Array, Array],
    logged: Array,
) -> Array:
    """Return the distinct points to which the `starts` lead, the highest first.

    Each pass tries Levenberg and Marquardt's step under every damping at once, and from the end of
    each a second step by the same Jacobian, which follows a curved valley. On a few rows that costs
    little more than one trial. The Jacobian only guides, so differences give it.

    `log_rates` takes parameters along the last axis of any array. `logged` marks those that are
    logs. A step in any other is measured against its size, and is also tried as a step in its log.
    """
    points, values = starts.copy(), np.full(len(starts), -np.inf)
    live, unit, none = np.arange(len(starts)), np.eye(len(logged)), np.empty(0)
    dampings = np.tile(_DAMPINGS, 1 if logged.all() else 2)
    by_ratio = (np.arange(len(dampings)) >= len(_DAMPINGS))[:, None] & ~logged
    for _ in range(_PASSES):
        here = points[live, None]
        size = np.where(logged | (here == 0), 1.0, np.abs(here))
        rates = log_rates(np.concatenate([here, here + _NUDGE * size * unit], axis=1))
        terms = family.derivatives(rates[:, :1], none)
        slopes = _finite((rates[:, 1:] - rates[:, :1]) / _NUDGE, 0.0).swapaxes(1, 2)
        gradient = terms.score @ slopes
        slopes *= ~((here <= box[0]) & (gradient <= 0) | (here >= box[1]) & (gradient >= 0))
        inverses = _damped_inverses(slopes, _finite(terms.expected, 0.0), dampings)

        trials, heights = [here], [terms.value]
        for _ in range(2):
            step = (inverses @ (terms.score @ slopes)[..., None])[..., 0]
            change = np.where(by_ratio, trials[-1] * np.expm1(step), size * step)
            trials.append(np.clip(trials[-1] + change, *box))
            terms = family.derivatives(log_rates(trials[-1]), none)
            heights.append(terms.value)
        height = _finite(np.concatenate(heights, axis=1), -np.inf)
        best = np.arange(len(live)), height.argmax(axis=1)
        points[live], values[live] = np.concatenate(trials, axis=1)[best], height[best]

        gain = values[live] - height[:, 0]
        hopeful = gain > np.maximum(_NO_GAIN, (values.max() - values[live]) / _PATIENCE)
        if not len(live := live[hopeful & ~_following(points, values)[live]]):
            break
    points, values = _onto_sides(
        lambda x: family.derivatives(log_rates(x), none).value, points, box
    )
    order = np.argsort(-values, kind="stable")
    return points[order[(np.isfinite(values) & ~_following(points, values))[order]]]


def _onto_sides(
    value: Callable[[Array], Array], points: Array, box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Move to each bound that is no lower.

    The log of a vanishing level only creeps towards its bound, and nothing at all moves the
    parameters that vanish with it.
    """
    alone, every = np.eye(points.shape[1], dtype=bool), np.arange(len(points))
    for _ in alone:
        here = points[:, None]
        free = alone & (here > box[0]) & (here < box[1])
        sides = (np.where(free & np.isfinite(side), side, here) for side in box)
        trials = np.concatenate([here, *sides], axis=1)
        heights = _finite(value(trials), -np.inf)
        moved = (trials != here).any(axis=-1)
        best = (heights * (1 + moved * _ROUNDING * np.sign(heights))).argmax(axis=1)
        points = trials[every, best]
        if not best.any():
            break
    return points, heights[every, best]


def _damped_inverses(slopes: Array, weights: Array, dampings: Array) -> Array:
    """Return the inverse of the information, as starts by dampings."""
    information = (slopes.swapaxes(1, 2) * weights) @ slopes
    unit = np.eye(slopes.shape[-1])
    ridges = dampings[:, None, None] * (weights.sum(axis=-1)[..., None, None] + 1)
    return np.linalg.inv((information * (1 + 1e-9 * unit))[:, None] + ridges * unit)


def _following(points: Array, values: Array) -> Array:
    """Mark the points that lie beside a higher one."""
    beside = (np.abs(points[:, None] - points) <= _SAME * np.abs(points)).all(axis=-1)
    return (beside & (values > values[:, None])).any(axis=-1)


def _finite(values: Array, otherwise: float) -> Array:
    return np.where(np.isfinite(values), values, otherwise)
