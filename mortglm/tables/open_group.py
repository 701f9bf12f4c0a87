"""Closing a table so that its open age group, such as 85+, keeps its observed death rate."""

from collections.abc import Callable

import numpy as np

from mortglm._messages import label, warn
from mortglm._typing import Array
from mortglm.tables.plausibility import PLATEAU_AGE, ends_in_open_group

# The adjustment is phased in over half the years from the open group's start to this age.
_PHASE_IN_AGE = 105
_MIN_RATE = 1e-12

# The secant method, for the log of the adjustment's factor.
_MAX_ITERATIONS = 60
_TOLERANCE = 1e-9
_MAX_STEP = 3
_MAX_LOG_FACTOR = 50


def must_keep_open_rate(ages: Array, widths: Array, from_age: float, new_ages: Array) -> bool:
    """Whether a closing must keep the rate of a last, open group.

    Past 95, a curve through younger ages is more reliable than the few who live so long. At 95 it
    is too, if it has replaced the rates of younger ages.
    """
    last_age = ages[-1]
    is_reliable = last_age < PLATEAU_AGE or last_age == from_age == PLATEAU_AGE
    return bool(np.isinf(widths[-1]) and is_reliable and last_age in new_ages)


def detect_open_group(rates: Array, ages: Array, widths: Array, remedy: str) -> Array:
    """Return the widths, with inf and a warning where the last age is plainly an open group."""
    if not ends_in_open_group(rates, ages, widths):
        return widths
    warn(
        f"The rate at the last age, {label(ages[-1])}, lies far above the trend, so it is taken as "
        f"that of the open group {label(ages[-1])}+. {remedy}"
    )
    return np.append(widths[:-1], np.inf)


def match_open_rate(tail: Array, open_rate: Array, age: float) -> Array:
    """Adjust the rates from `age` on, so that life expectancy at `age` is 1 / `open_rate`.

    `tail` has the single ages from `age` on its first axis, the last being open, and the tables on
    the others. Each table is multiplied by a factor that is phased in from 1, so that it still
    joins the younger ages. Tables without a positive `open_rate` stay as they are.
    """
    phase_in_years = max((_PHASE_IN_AGE - age) / 2, 1)
    weights = np.minimum(np.arange(1, len(tail) + 1) / phase_in_years, 1)
    weights[-1] = 1.0
    table_axes = tuple(range(1, tail.ndim))

    tail = np.maximum(tail, _MIN_RATE)
    scaled_part = tail * np.expand_dims(weights, table_axes)
    fixed_part = tail - scaled_part
    has_target = (open_rate > 0) & np.isfinite(open_rate)
    target_rate = np.where(has_target, open_rate, 1.0)

    def log_expectancy_ratio(log_factor: Array) -> Array:
        # The backward recursion for e_x. A `Schedule` gives the same, but it stores every age, and
        # a simulation solves this for every path and year.
        factor = np.exp(log_factor)
        expectancy = 1 / (factor * tail[-1])
        for fixed, scaled in zip(fixed_part[-2::-1], scaled_part[-2::-1], strict=True):
            rate = fixed + factor * scaled
            expectancy += np.expm1(-rate) * (expectancy - 1 / rate)
        return np.where(has_target, np.log(expectancy * target_rate), 0.0)

    log_factor = _secant_roots(log_expectancy_ratio, tail.shape[1:])
    return fixed_part + np.exp(log_factor) * scaled_part


def _secant_roots(function: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Return the root of each element of a nearly linear function with a slope from -1 to 0.

    The secant method from 0 needs about half the evaluations of SciPy's bracketing root finder,
    and a simulation solves this for every path and year.
    """
    root = np.zeros(shape)
    slope = np.full(shape, -0.5)
    value = function(root)
    for _ in range(_MAX_ITERATIONS):
        step = np.clip(-value / slope, -_MAX_STEP, _MAX_STEP)
        root = np.clip(root + step, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR)
        if not (np.abs(value) > _TOLERANCE).any():  # this last step leaves a far smaller error
            break
        previous_value = value
        value = function(root)
        # Keep the former slope where rounding would decide the new one.
        secant = (value - previous_value) / np.where(np.abs(step) > 1e-10, step, np.nan)
        slope = np.where(secant < -1e-6, secant, slope)
    return root
