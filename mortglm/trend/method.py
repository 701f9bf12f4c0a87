"""Estimating the converging trend, on arrays of years by ages.

An improvement is the yearly fall of a log rate. Times are in years, whatever the period. A
permanent shock stays in all later log rates, and transitory noise is gone after one period; the
manual calls them lasting and passing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mortglm._typing import Array

SCALE_DF = 10  # of the chi-square that makes each path's scale uncertain
DRIFT_YEARS = 5  # the error of the trend is that of a mean of this many yearly shocks

# Half-lives, in years, of the weights on the past.
_AGE_PATTERN_HALF_LIFE = 10
_IMPROVEMENT_HALF_LIFE = 5
_JUMP_OFF_HALF_LIFE = 0.5
_ERROR_HALF_LIFE = 20
# The half-life of the gap between the recent and the long-term improvement.
_CONVERGENCE_HALF_LIFE = 5

_AGE_BANDWIDTH = 4  # years: the standard deviation of the kernel that smooths over ages
_BACKTEST_YEARS = 5  # how far the method forecasts its own past, from at least as many years
# scale**2 = _MIN_SCALE**2 + _BACKTEST_WEIGHT * (the backtest's squared error beyond noise)
_MIN_SCALE = 0.008
_BACKTEST_WEIGHT = 0.08


class History(NamedTuple):
    """One population, in evenly spaced years. A cell without data has no exposure."""

    ages: Array  # where each group's deaths are centred, in completed years
    period: float  # the years from one row to the next
    deaths: Array  # years by ages
    exposure: Array
    starts_at_birth: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that the method estimates from one history.

    Attributes
    ----------
    past_log_rates : array
        Smoothed over ages, as years by ages.
    jump_off : array
        The log rate that the future starts from, by age.
    recent_improvement, long_term_improvement : array
        By age.
    scale : float
        The standard deviation of a year's permanent shock, before the multiplier for age.
    permanent_loadings, transitory_loadings : array
        Factors by ages: the loadings of a permanent shock of scale 1, and of the transitory noise.
    """

    past_log_rates: Array
    jump_off: Array
    recent_improvement: Array
    long_term_improvement: Array
    scale: float
    permanent_loadings: Array
    transitory_loadings: Array

    def central_log_rates(self, horizons: Array) -> Array:
        """Return the log rates this many years after the last, as horizons by ages."""
        return self.jump_off - cumulative_improvement(
            self.recent_improvement, self.long_term_improvement, horizons[:, None]
        )


def estimate_scenario(history: History, long_term: Array | None) -> Scenario:
    """Apply the method. Without a long-term improvement by age, the population's own is taken."""
    period = history.period
    log_rates = _smooth_log_rates(history)
    recent_improvement, long_term_improvement = _improvements(log_rates, period, long_term)

    # Carry each year forward to the last at the recent improvement, and average.
    n_years = len(log_rates)
    carried_forward = log_rates - _years_ago(n_years, period)[:, None] * recent_improvement
    jump_off = _exponential_weights(n_years, period, _JUMP_OFF_HALF_LIFE) @ carried_forward

    fall_covariance = _covariance_of_falls(log_rates, period)
    return Scenario(
        past_log_rates=log_rates,
        jump_off=jump_off,
        recent_improvement=recent_improvement,
        long_term_improvement=long_term_improvement,
        scale=_shock_scale(history, log_rates, long_term, fall_covariance),
        permanent_loadings=_permanent_loadings(history.ages),
        transitory_loadings=_factor_loadings(fall_covariance / 4),
    )


def min_periods(period: float) -> int:
    """Return the length of the shortest history that allows one backtest."""
    return 2 * _backtest_steps(period) + 1


def long_term_shape(ages: Array) -> Array:
    """Return each age's long-term improvement over that of ages 25 to 80."""
    return np.interp(ages, [0, 25, 80, 105], [1.5, 1, 1, 0])


def cumulative_improvement(recent: Array, long_term: Array, horizon: Array | float) -> Array:
    """Return the sum over j = 1, ..., horizon of ``long_term + (recent - long_term) decay**j``."""
    decay = 0.5 ** (1 / _CONVERGENCE_HALF_LIFE)
    return long_term * horizon + (recent - long_term) * decay * (1 - decay**horizon) / (1 - decay)


def permanent_variance(horizon: Array | float) -> Array | float:
    """Return the variance from a unit shock in each year, and from the error of the trend."""
    return horizon + horizon**2 / DRIFT_YEARS


def _smooth_log_rates(history: History) -> Array:
    """Return log rates as an age pattern, plus a level for each year, plus a smooth deviation.

    The deviation is the ratio of observed to expected deaths, kernel-smoothed over ages. The small
    constants keep the logs finite where there are no deaths.
    """
    deaths = history.deaths
    exposure = history.exposure
    year_weights = 0.5 ** (_years_ago(len(deaths), history.period) / _AGE_PATTERN_HALF_LIFE)
    age_pattern = (year_weights @ deaths + 0.5) / (year_weights @ exposure + 0.5)
    expected = exposure * age_pattern

    year_has_data = exposure.sum(axis=1)[:, None] > 0
    expected_by_year = np.where(year_has_data, expected.sum(axis=1, keepdims=True), 1.0)
    level = np.maximum(deaths.sum(axis=1, keepdims=True), 0.5) / expected_by_year

    kernel = _gaussian_kernel(history.ages, _AGE_BANDWIDTH)
    if history.starts_at_birth:  # infants are smoothed apart from the other ages
        kernel[0, 1:] = 0
        kernel[1:, 0] = 0
    deviation = (deaths @ kernel / level + 1) / (expected @ kernel + 1)
    has_data_nearby = (exposure > 0) @ kernel >= 1

    # The two are interpolated separately, so that an age which is missing in the first or last
    # years follows the level of the others.
    log_level = _interpolate_over_years(np.log(level), year_has_data)
    log_deviation = _interpolate_over_years(np.log(deviation), has_data_nearby)
    return np.log(age_pattern) + log_level + log_deviation


def _improvements(log_rates: Array, period: float, long_term: Array | None) -> tuple[Array, Array]:
    """Return the recent and the long-term improvement, by age."""
    by_year = -np.diff(log_rates, axis=0) / period
    recent = _exponential_weights(len(by_year), period, _IMPROVEMENT_HALF_LIFE) @ by_year
    if long_term is None:
        long_term = np.maximum(np.maximum(recent, by_year.mean(axis=0)), 0)
    return recent, long_term


def _covariance_of_falls(log_rates: Array, period: float) -> Array:
    """Return the weighted covariance, ages by ages, of the falls from one period to the next."""
    falls = -np.diff(log_rates, axis=0)
    weights = _exponential_weights(len(falls), period, _ERROR_HALF_LIFE)
    deviations = falls - weights @ falls
    return (deviations.T * weights) @ deviations


def _shock_scale(
    history: History, log_rates: Array, long_term: Array | None, fall_covariance: Array
) -> float:
    """Scale the permanent shocks by the method's past errors, less what noise explains.

    The errors are averaged over ages, with the recent deaths as weights.
    """
    period = history.period
    steps = _backtest_steps(period)
    horizon = steps * period
    age_weights = history.deaths[-steps:].sum(axis=0) + 1e-9
    age_weights /= age_weights.sum()

    errors = []
    for origin in range(steps, len(log_rates) - steps):
        recent, long_term_at_origin = _improvements(log_rates[: origin + 1], period, long_term)
        forecast = log_rates[origin] - cumulative_improvement(recent, long_term_at_origin, horizon)
        errors.append((forecast - log_rates[origin + steps]) @ age_weights)
    origin_weights = _exponential_weights(len(errors), period, _ERROR_HALF_LIFE)
    mean_squared_error = origin_weights @ np.square(errors)

    noise_variance = age_weights @ fall_covariance @ age_weights
    excess = max(mean_squared_error - noise_variance, 0)
    # Whole periods may not add up to _BACKTEST_YEARS, so the excess is converted to that horizon.
    excess *= permanent_variance(_BACKTEST_YEARS) / permanent_variance(horizon)
    return float(np.sqrt(_MIN_SCALE**2 + _BACKTEST_WEIGHT * excess))


def _permanent_loadings(ages: Array) -> Array:
    """Return the loadings of a shock that is correlated over ages, and larger at young ages."""
    correlation = 0.3 + 0.7 * _gaussian_kernel(ages, bandwidth=15)
    standard_deviation = np.interp(ages, [0, 100], [2, 0.6])
    return _factor_loadings(correlation) * standard_deviation


def _factor_loadings(covariance: Array) -> Array:
    """Return R, with few rows, whose R'R is the covariance but for negligible directions."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    is_kept = eigenvalues > max(1e-6 * eigenvalues[-1], 1e-20)
    kept_vectors = eigenvectors[:, is_kept]

    # An eigenvector's sign is arbitrary. Fixing it against a reference without any symmetry makes
    # a seed give the same paths on every machine.
    reference = np.exp(-np.arange(len(eigenvalues)) / 7)
    signs = np.copysign(1.0, reference @ kept_vectors)
    return (kept_vectors * signs * np.sqrt(eigenvalues[is_kept])).T


def _interpolate_over_years(values: Array, is_known: Array) -> Array:
    """Fill each column's unknown values linearly, from the years on both sides."""
    times = np.arange(len(values))
    filled = values.copy()
    is_partly_known = is_known.any(axis=0) & ~is_known.all(axis=0)
    for column in np.flatnonzero(is_partly_known):
        rows = is_known[:, column]
        filled[:, column] = np.interp(times, times[rows], values[rows, column])
    return filled


def _gaussian_kernel(ages: Array, bandwidth: float) -> Array:
    return np.exp(-0.5 * (np.subtract.outer(ages, ages) / bandwidth) ** 2)


def _backtest_steps(period: float) -> int:
    return max(round(_BACKTEST_YEARS / period), 1)


def _years_ago(n_periods: int, period: float) -> Array:
    """Return how many years each period lies before the last."""
    return period * np.arange(n_periods)[::-1]


def _exponential_weights(n_periods: int, period: float, half_life: float) -> Array:
    """Return weights that sum to 1, and halve with every `half_life` years into the past."""
    weights = 0.5 ** (_years_ago(n_periods, period) / half_life)
    return weights / weights.sum()
