"""Plausibility tests of rates and probabilities: wrong units, wrong ages, or a wrong last group.

As in `Schedule`, ages run along the last axis, and any leading axes number the tables. Each
function only returns booleans: its caller knows the labels and the remedy.
"""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule

PER_PERSON_REMEDY = "Give them per person, not per 1,000."
# From this age on the hazard is nearly level, so a constant one is a fair end for any table.
PLATEAU_AGE = 95
# An age matters to a table's results if more than this share of its lives reach it.
MANY_LIVES = 0.05

_MAX_GOMPERTZ_SLOPE = 0.13  # about the most that log mortality rises in a year of old age
_OPEN_GROUP_RATIO = 1.15  # a last rate over this multiple of the trend is an open group's
_YOUNGEST_OPEN_AGE = 60
_OLD_AGE = 80
_VERY_OLD_AGE = 90
_MAX_VERY_OLD_EXPECTANCY = 10.0
_MAX_RATE = 2  # the rate of a year in which all die, evenly
_MAX_PLATEAU_RATE = 50  # a steep law may give rates far above 2 at the oldest ages


def share_reaching_last_age(rates: Array, widths: Array) -> Array:
    """Return the share of each table's lives that reach the start of its last interval."""
    return np.exp(-(rates[..., :-1] @ widths[:-1]))


def seems_truncated(rates: Array, ages: Array, widths: Array) -> Array:
    """Mark the tables that are truncated: it would be wrong to take their last age as open.

    Over 5 % of their lives reach that age, and it is below 95, so mortality is still rising.
    """
    return (ages[-1] < PLATEAU_AGE) & (share_reaching_last_age(rates, widths) > MANY_LIVES)


def rates_collapse(rates: Array, ages: Array, widths: Array) -> Array:
    """Mark the tables whose rates collapse at the oldest ages. A last width of inf is open.

    While rates rise, life expectancy stays below one over any earlier rate. In these tables, at
    some age from 90 on, it is over twice that for a rate from 80 on, and over 10 years.
    """
    is_old = ages >= _OLD_AGE
    if is_old.sum() < 2:
        return np.zeros(rates.shape[:-1], dtype=bool)

    old_rates = rates[..., is_old]
    ex = Schedule(old_rates, widths[is_old]).ex[..., 1:]
    highest_earlier_rate = np.maximum.accumulate(old_rates, axis=-1)[..., :-1]
    is_long = (ages[is_old][1:] >= _VERY_OLD_AGE) & (ex > _MAX_VERY_OLD_EXPECTANCY)
    exceeds_bound = highest_earlier_rate > 2 / np.maximum(ex, _MAX_VERY_OLD_EXPECTANCY)
    return np.asarray((is_long & exceeds_bound).any(axis=-1))


def jumps_at_last_age(rates: Array, ages: Array, ratio: float = _OPEN_GROUP_RATIO) -> Array:
    """Mark the tables whose last rate is over `ratio` times their trend, as an open group's is."""
    if len(ages) < 2:
        return np.ones(rates.shape[:-1], dtype=bool)

    slope = np.full(rates.shape[:-1], _MAX_GOMPERTZ_SLOPE)
    if len(ages) > 2:  # the trend of the ten years before
        first = min(np.searchsorted(ages, ages[-2] - 10), len(ages) - 3)
        with np.errstate(divide="ignore", invalid="ignore"):
            observed_slope = np.log(rates[..., -2] / rates[..., first]) / (ages[-2] - ages[first])
        slope = np.where(observed_slope > 0, np.minimum(observed_slope, slope), slope)
    expected = rates[..., -2] * np.exp(slope * (ages[-1] - ages[-2]))
    return (expected > 0) & (rates[..., -1] > ratio * expected)


def ends_in_open_group(rates: Array, ages: Array, widths: Array) -> bool:
    """Whether a last old age, though not marked as open, plainly is so in these tables together.

    Its rate `jumps_at_last_age`, and by far more than the ages before it scatter.
    """
    if np.isinf(widths[-1]) or len(ages) < 4 or not _YOUNGEST_OPEN_AGE <= ages[-1] < PLATEAU_AGE:
        return False

    # Average the log rates of the last 12 ages, over the tables that have them all.
    ages = ages[-12:]
    rates = np.atleast_2d(rates)[:, -12:]
    rates = rates[(rates > 0).all(axis=1) & np.isfinite(rates).all(axis=1)]
    if len(rates) == 0:
        return False
    log_rates = np.log(rates).mean(axis=0)

    # The slopes between the ages before the last: those of 25 years, but at least three ages.
    is_recent = ages >= min(ages[-4], ages[-1] - 25)
    slopes = np.diff(log_rates[is_recent][:-1]) / np.diff(ages[is_recent][:-1])
    if slopes[-3:].mean() > 1.25 * _MAX_GOMPERTZ_SLOPE:  # a curve this steep jumps at every age
        return False
    scatter = np.sqrt(np.mean(np.diff(slopes) ** 2) / 3) * (ages[-1] - ages[-2])
    ratio = max(_OPEN_GROUP_RATIO, np.exp(5 * scatter))
    return bool(jumps_at_last_age(np.exp(log_rates), ages, ratio))


def seems_not_from_birth(rates: Array) -> bool:
    """Whether rates can hardly be those of the single ages 0, 1, 2, ... of a human population."""
    median_rates = np.ma.median(np.ma.masked_invalid(rates), axis=0).filled(np.nan)
    n_ages = len(median_rates)
    if n_ages < 2:
        return False
    highest_credible = np.where(np.arange(n_ages) > 60, 0.5, 0.1)
    is_too_high = (median_rates > highest_credible)[5:81].any()  # at ages 5 to 80
    lacks_infant_peak = median_rates[0] <= median_rates[1]
    return bool(is_too_high or (lacks_infant_peak and n_ages < 100))


def too_large_for_rates(values: Array, ages: Array | None = None) -> Array:
    """Mark the values above 2, in the tables where over a quarter are: they are not per person.

    With `ages`, it takes three such values, and ages from 95 on, where a law may give them, do not
    count. A table with no younger age is judged against 50 instead.
    """
    if ages is None:
        is_large = values > _MAX_RATE
        return is_large & (is_large.mean() > 0.25)

    is_young = ages < PLATEAU_AGE
    if is_young.any():
        is_large = (values > _MAX_RATE) & is_young
        n_ages = is_young.sum()
    else:
        is_large = values > _MAX_PLATEAU_RATE
        n_ages = len(ages)
    return is_large & (is_large.sum(axis=-1, keepdims=True) > max(n_ages / 4, 2))


def too_small_for_groups(probabilities: Array, ages: Array, widths: Array) -> Array:
    """Mark the probabilities of wide groups from 75 on, where together they look like one year's.

    They are compared with a hazard of 0.015 at 80 that rises by 13 % a year to at most 0.18: about
    half that of the longest-lived populations.
    """
    is_tested = (ages >= 75) & (widths >= 2) & np.isfinite(widths) & (probabilities < 1)
    hazards = -np.log1p(-np.where(is_tested, probabilities, 0.0)) / widths
    lowest_credible = np.minimum(0.015 * np.exp(_MAX_GOMPERTZ_SLOPE * (ages - _OLD_AGE)), 0.18)
    lowest_total = np.where(is_tested, lowest_credible, 0.0).sum(axis=-1, keepdims=True)
    return is_tested & (hazards.sum(axis=-1, keepdims=True) < lowest_total)
