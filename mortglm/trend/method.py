"""The converging trend, on arrays of years by ages. Times are in years, whatever the period."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortglm._typing import Array

SCALE_DF = 10  # of the chi-square that makes each path's scale uncertain
DRIFT_YEARS = 5  # the error of the trend is that of a mean of this many yearly shocks

_AGE_BANDWIDTH = 4
_PATTERN_HALF_LIFE = 10
_RECENT_HALF_LIFE = 5
_JUMP_OFF_HALF_LIFE = 0.5
_FADING_HALF_LIFE = 5
_ERROR_HALF_LIFE = 20
_TRIAL_YEARS = 5  # how far the method forecasts its own past, after as many years to learn from
_LEAST_SCALE = 0.008
_SHARE_OF_OWN_ERROR = 0.08


class History(NamedTuple):
    """One population, in evenly spaced years. A cell without data has no exposure."""

    ages: Array  # where each group's deaths are centred, in completed years
    period: float
    deaths: Array
    exposure: Array
    infants: bool  # whether the first group starts at birth


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that the method learns from a history.

    Attributes
    ----------
    smooth : array
        The log rates of the past.
    jump_off, recent, long_term : array
        By age: the log rate that the future starts from, and its yearly fall now and in the end.
    scale : float
        The standard deviation of a year's lasting shock, before the factor for age.
    lasting, passing : array
        Factors by ages: the loadings of a lasting shock of scale 1, and of the passing noise.
    """

    smooth: Array
    jump_off: Array
    recent: Array
    long_term: Array
    scale: float
    lasting: Array
    passing: Array

    def central(self, ahead: Array) -> Array:
        """Return the log rates this many years on."""
        return self.jump_off - total_fall(self.recent, self.long_term, ahead[:, None])


def learn(history: History, long_term: Array | None) -> Scenario:
    """Apply the method. Without a long-term rate by age, the population's own is taken."""
    smooth, period = smooth_log_rates(history), history.period
    recent, final = _improvements(smooth, period, long_term)
    ago = _years_ago(len(smooth), period)
    jump_off = _weights(len(smooth), period, _JUMP_OFF_HALF_LIFE) @ (smooth - ago[:, None] * recent)

    falls = -np.diff(smooth, axis=0)
    weights = _weights(len(falls), period, _ERROR_HALF_LIFE)
    deviations = falls - weights @ falls
    covariance = deviations.T * weights @ deviations
    scale = _scale(history, smooth, long_term, covariance)
    lasting = _lasting_loadings(history.ages)
    return Scenario(smooth, jump_off, recent, final, scale, lasting, _loadings(covariance / 4))


def fewest_periods(period: float) -> int:
    """Return the length of the shortest history on which the method can try itself."""
    return 2 * _trial_steps(period) + 1


def long_term_shape(ages: Array) -> Array:
    """Return each age's long-term rate over that of ages 25 to 80."""
    return np.interp(ages, [0, 25, 80, 105], [1.5, 1, 1, 0])


def total_fall(recent: Array, long_term: Array, ahead: Array | float) -> Array:
    """Add up the yearly falls, in which the recent rate fades into the long-term one."""
    kept = 0.5 ** (1 / _FADING_HALF_LIFE)
    return long_term * ahead + (recent - long_term) * kept * (1 - kept**ahead) / (1 - kept)


def smooth_log_rates(history: History) -> Array:
    """Smooth each year's ratio of deaths to those of a fixed pattern, over neighbouring ages."""
    ages, period, deaths, exposure, infants = history
    weights = 0.5 ** (_years_ago(len(deaths), period) / _PATTERN_HALF_LIFE)
    pattern = (weights @ deaths + 0.5) / (weights @ exposure + 0.5)
    kernel = _bell(ages, _AGE_BANDWIDTH)
    if infants:
        kernel[0, 1:] = kernel[1:, 0] = 0

    expected, seen = exposure * pattern, exposure.sum(axis=1)[:, None] > 0
    total = np.where(seen, expected.sum(axis=1, keepdims=True), 1.0)
    level = np.maximum(deaths.sum(axis=1, keepdims=True), 0.5) / total
    relative = (deaths @ kernel / level + 1) / (expected @ kernel + 1)
    # Apart, so that an age which is missing in the first or last years follows the others.
    return (
        np.log(pattern)
        + _interpolated(np.log(level), seen)
        + _interpolated(np.log(relative), (exposure > 0) @ kernel >= 1)
    )


def _improvements(smooth: Array, period: float, long_term: Array | None) -> tuple[Array, Array]:
    """Return the recent and the long-term yearly fall."""
    falls = -np.diff(smooth, axis=0) / period
    recent = _weights(len(falls), period, _RECENT_HALF_LIFE) @ falls
    if long_term is None:
        return recent, np.maximum(np.maximum(recent, falls.mean(axis=0)), 0)
    return recent, long_term


def _scale(history: History, smooth: Array, long_term: Array | None, covariance: Array) -> float:
    """Size the lasting shocks by the method's past errors, less what passing noise explains."""
    period, steps = history.period, _trial_steps(history.period)
    shares = history.deaths[-steps:].sum(axis=0) + 1e-9
    shares /= shares.sum()
    ahead, errors = steps * period, []
    for origin in range(steps, len(smooth) - steps):
        fall = total_fall(*_improvements(smooth[: origin + 1], period, long_term), ahead)
        errors.append((smooth[origin] - fall - smooth[origin + steps]) @ shares)
    square = _weights(len(errors), period, _ERROR_HALF_LIFE) @ np.square(errors)
    excess = max(square - shares @ covariance @ shares, 0)
    excess *= lasting_variance(_TRIAL_YEARS) / lasting_variance(ahead)
    return float(np.sqrt(_LEAST_SCALE**2 + _SHARE_OF_OWN_ERROR * excess))


def lasting_variance(ahead: Array | float) -> Array | float:
    """Return the variance of a unit shock each year, and of the error of the trend."""
    return ahead + ahead**2 / DRIFT_YEARS


def _lasting_loadings(ages: Array) -> Array:
    return _loadings(0.3 + 0.7 * _bell(ages, 15)) * np.interp(ages, [0, 100], [2, 0.6])


def _loadings(covariance: Array) -> Array:
    """Return R, with few rows, whose R'R is the covariance but for negligible directions."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > max(1e-6 * values[-1], 1e-20)
    # With the signs fixed, a seed means the same on every machine.
    signs = np.copysign(1.0, np.exp(-np.arange(len(values)) / 7) @ vectors[:, kept])
    return (vectors[:, kept] * signs * np.sqrt(values[kept])).T


def _interpolated(values: Array, known: Array) -> Array:
    """Fill each column's unknown values from the years on both sides."""
    times, filled = np.arange(len(values)), values.copy()
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        rows = known[:, column]
        filled[:, column] = np.interp(times, times[rows], values[rows, column])
    return filled


def _bell(ages: Array, deviation: float) -> Array:
    return np.exp(-0.5 * (np.subtract.outer(ages, ages) / deviation) ** 2)


def _trial_steps(period: float) -> int:
    return max(round(_TRIAL_YEARS / period), 1)


def _years_ago(count: int, period: float) -> Array:
    return period * np.arange(count)[::-1]


def _weights(count: int, period: float, half_life: float) -> Array:
    weights = 0.5 ** (_years_ago(count, period) / half_life)
    return weights / weights.sum()
