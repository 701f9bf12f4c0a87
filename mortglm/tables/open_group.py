"""Closing a table so that its open age group keeps its death rate."""

import numpy as np

from mortglm._messages import label, warn
from mortglm._typing import Array
from mortglm.tables.plausibility import LEVEL_FROM, ends_in_open_group


def keeps_its_rate(ages: Array, widths: Array, from_age: float, new_ages: Array) -> bool:
    """Whether a closing must keep the rate of a last, open group.

    Past 95, a curve through younger ages says more than the few who live so long; at 95 it does
    so too if it has replaced thin ages before.
    """
    early = ages[-1] < LEVEL_FROM or ages[-1] == from_age == LEVEL_FROM
    return bool(np.isinf(widths[-1]) and early and ages[-1] in new_ages)


def marked_open(rates: Array, ages: Array, widths: Array, remedy: str) -> Array:
    """Return the widths, with inf and a warning where the last age is plainly an open group."""
    if not ends_in_open_group(rates, ages, widths):
        return widths
    warn(
        f"The rate at the last age, {label(ages[-1])}, lies far above the trend, so it is taken as "
        f"that of the open group {label(ages[-1])}+. {remedy}"
    )
    return np.append(widths[:-1], np.inf)


def with_open_rate(tail: Array, open_rate: Array, age: float) -> Array:
    """Bend a curve so that those who reach `age` die at `open_rate`: they live 1 / rate years.

    `tail` has the single ages from `age` on its first axis, the last being open, and the tables on
    the others. It is multiplied by a factor that grows from 1, so that it still joins the younger
    ages. Tables without a positive `open_rate` stay as they are.
    """
    ramp = np.minimum(np.arange(1, len(tail) + 1) / max((105 - age) / 2, 1), 1)
    ramp[-1] = 1.0
    tail = np.maximum(tail, 1e-12)
    moving = tail * ramp.reshape(-1, *[1] * (tail.ndim - 1))
    fixed, known = tail - moving, (open_rate > 0) & np.isfinite(open_rate)
    target = np.where(known, open_rate, 1.0)

    def gap(log_factor: Array) -> Array:
        factor = np.exp(log_factor)
        expectancy = 1 / (factor * tail[-1])
        for level, change in zip(fixed[-2::-1], moving[-2::-1], strict=True):
            rate = level + factor * change
            expectancy += np.expm1(-rate) * (expectancy - 1 / rate)
        return np.where(known, np.log(expectancy * target), 0.0)

    # Secants, on logs that lie close to a line with a slope between -1 and 0.
    point, slope = np.zeros(tail.shape[1:]), np.full(tail.shape[1:], -0.5)
    value = gap(point)
    for _ in range(60):
        step = np.clip(-value / slope, -3, 3)
        point = np.clip(point + step, -50, 50)
        if not (np.abs(value) > 1e-9).any():  # and this last step leaves far less
            break
        value, before = gap(point), value
        secant = (value - before) / np.where(np.abs(step) > 1e-10, step, np.nan)
        slope = np.where(secant < -1e-6, secant, slope)
    return fixed + np.exp(point) * moving
