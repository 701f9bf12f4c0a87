"""Signs that a table is not what it is taken for.

As in `arithmetic`, ages run along the last axis, and any leading axes number the tables. Each
function only marks: its caller knows the labels and the remedy.
"""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule

PER_PERSON = "Give them per person, not per 1,000."
# From this age on the hazard is nearly level, so a constant one is a fair end for any table.
LEVEL_FROM = 95
MANY_LIVES = 0.05
_STEEPEST = 0.13  # about the most that log mortality rises in a year of old age
_JUMP = 1.15
_EARLIEST_OPEN = 60
_OLD, _VERY_OLD, _LONG_WHEN_VERY_OLD = 80, 90, 10.0


def share_reaching_last_age(rates: Array, widths: Array) -> Array:
    """The share of each table's lives that reach the start of its last interval."""
    return np.exp(-(rates[..., :-1] @ widths[:-1]))


def cut_short(rates: Array, ages: Array, widths: Array) -> Array:
    """Mark the tables that it would be wrong to open at a last age where the data merely stop.

    Over 5 % of their lives reach that age, and it is below 95, so mortality is still rising.
    """
    return (ages[-1] < LEVEL_FROM) & (share_reaching_last_age(rates, widths) > MANY_LIVES)


def collapsing(rates: Array, ages: Array, widths: Array) -> Array:
    """Mark the tables whose rates collapse at the oldest ages. A last width of inf is open.

    While rates rise, life expectancy stays below one over any earlier rate. In these tables, at
    some age from 90 on, it is over twice that for a rate from 80 on, and over 10 years.
    """
    old = ages >= _OLD
    if old.sum() < 2:
        return np.zeros(rates.shape[:-1], dtype=bool)
    ex = Schedule(rates[..., old], widths[old]).ex[..., 1:]
    highest = np.maximum.accumulate(rates[..., old], axis=-1)[..., :-1]
    long = (ages[old][1:] >= _VERY_OLD) & (ex > _LONG_WHEN_VERY_OLD)
    return np.asarray((long & (highest > 2 / np.maximum(ex, _LONG_WHEN_VERY_OLD))).any(axis=-1))


def jumps_at_last_age(rates: Array, ages: Array, factor: float = _JUMP) -> Array:
    """Mark the tables whose last rate is over 15 % above their trend, as an open group's is."""
    if len(ages) < 2:
        return np.ones(rates.shape[:-1], dtype=bool)
    slope = np.full(rates.shape[:-1], _STEEPEST)
    if len(ages) > 2:  # the trend of the ten years before
        first = min(np.searchsorted(ages, ages[-2] - 10), len(ages) - 3)
        with np.errstate(divide="ignore", invalid="ignore"):
            own = np.log(rates[..., -2] / rates[..., first]) / (ages[-2] - ages[first])
        slope = np.where(own > 0, np.minimum(own, _STEEPEST), _STEEPEST)
    expected = rates[..., -2] * np.exp(slope * (ages[-1] - ages[-2]))
    return (expected > 0) & (rates[..., -1] > factor * expected)


def ends_in_open_group(rates: Array, ages: Array, widths: Array) -> bool:
    """Whether a last old age, though not marked as open, plainly is so in these tables together.

    Its rate `jumps_at_last_age`, and by far more than the ages before it scatter.
    """
    if np.isinf(widths[-1]) or len(ages) < 4 or not _EARLIEST_OPEN <= ages[-1] < LEVEL_FROM:
        return False
    last, ages = np.atleast_2d(rates)[:, -12:], ages[-12:]
    last = last[(last > 0).all(axis=1) & np.isfinite(last).all(axis=1)]
    if not len(last):
        return False
    logs = np.log(last).mean(axis=0)
    old = ages >= min(ages[-4], ages[-1] - 25)
    slopes = np.diff(logs[old][:-1]) / np.diff(ages[old][:-1])
    if slopes[-3:].mean() > 1.25 * _STEEPEST:  # a curve this steep jumps at every age
        return False
    scatter = np.sqrt(np.mean(np.diff(slopes) ** 2) / 3) * (ages[-1] - ages[-2])
    return bool(jumps_at_last_age(np.exp(logs), ages, max(_JUMP, np.exp(5 * scatter))))


def not_from_birth(rates: Array) -> bool:
    """Whether rates can hardly be those of the single ages 0, 1, 2, ... of a human population."""
    typical = np.ma.median(np.ma.masked_invalid(rates), axis=0).filled(np.nan)
    if len(typical) < 2:
        return False
    old_too_soon = (typical > 0.1 + 0.4 * (np.arange(len(typical)) > 60))[5:81].any()
    return bool(old_too_soon or (typical[0] <= typical[1] and len(typical) < 100))


def too_large_for_rates(values: Array, ages: Array | None = None) -> Array:
    """Mark the values above 2, in the tables where over a quarter are: they are not per person.

    With `ages`, it takes three such values, and ages from 95 on, where a law may give them, do not
    count. A table with no younger age is judged against 50 instead.
    """
    if ages is None:
        return (values > 2) & ((values > 2).mean() > 0.25)
    young = ages < LEVEL_FROM
    large, count = ((values > 2) & young, young.sum()) if young.any() else (values > 50, len(ages))
    return large & (large.sum(axis=-1, keepdims=True) > max(count / 4, 2))


def too_small_for_groups(probabilities: Array, ages: Array, widths: Array) -> Array:
    """Mark the probabilities of wide groups from 75 on, where together they look like one year's.

    The yardstick is a hazard of 0.015 at 80 that rises by 13 % a year to at most 0.18: about half
    that of the longest-lived populations.
    """
    old = (ages >= 75) & (widths >= 2) & np.isfinite(widths) & (probabilities < 1)
    hazards = -np.log1p(-np.where(old, probabilities, 0.0)) / widths
    least = old * np.minimum(0.015 * np.exp(_STEEPEST * (ages - _OLD)), 0.18)
    return old & (hazards.sum(axis=-1, keepdims=True) < least.sum(axis=-1, keepdims=True))
