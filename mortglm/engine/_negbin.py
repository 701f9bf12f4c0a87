"""The negative binomial log-likelihood, in a form that stays exact down to zero dispersion."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from mortglm._typing import Array

_LOG1P_RATIO = Polynomial([(-1) ** power / (power + 1) for power in range(12)])
_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
_LOG1P_SERIES: list[Array] = [_LOG1P_RATIO.deriv(order).coef[::-1] for order in range(3)]
_STIRLING_SERIES: list[Array] = [_STIRLING.deriv(order).coef[::-1] for order in range(3)]
_SERIES_BELOW = 0.03  # where both series are good to rounding, and the closed forms start to cancel


def log1p_ratio(x: Array) -> list[Array]:
    """Return log(1 + x) / x and its first two derivatives."""
    small = np.abs(x) < _SERIES_BELOW
    safe = np.where(small, 1.0, x)
    value = np.log1p(safe) / safe
    slope = (1 / (1 + safe) - value) / safe
    closed = [value, slope, -(1 / (1 + safe) ** 2 + 2 * slope) / safe]
    for result, series in zip(closed, _LOG1P_SERIES, strict=True):
        result[small] = np.polyval(series, x[small])
    return closed


def excess_loglike(deaths: Array, mean: Array, dispersion: Array) -> tuple[Array, Array, Array]:
    """Return the log-likelihood less d log m - log d!, and two derivatives in the dispersion."""
    ratio = log1p_ratio(dispersion * mean)
    share = mean / (1 + dispersion * mean)
    rising = _log_rising(deaths, dispersion)
    return (
        rising[0] - deaths * np.log1p(dispersion * mean) - mean * ratio[0],
        rising[1] - deaths * share - mean**2 * ratio[1],
        rising[2] + deaths * share**2 - mean**3 * ratio[2],
    )


def _log_rising(deaths: Array, dispersion: Array) -> list[Array]:
    """Return log(Gamma(d + 1/a) a^d / Gamma(1/a)) and its first two derivatives in a."""
    small = dispersion < _SERIES_BELOW
    if small.all():
        return _by_stirling(deaths, dispersion)
    exact = _by_gamma(deaths, np.maximum(dispersion, _SERIES_BELOW))
    if not small.any():
        return exact
    series = _by_stirling(deaths, np.minimum(dispersion, _SERIES_BELOW))
    return [np.where(small, *pair) for pair in zip(series, exact, strict=True)]


def _by_gamma(deaths: Array, dispersion: Array) -> list[Array]:
    size = 1 / dispersion
    digamma = special.digamma(deaths + size) - special.digamma(size)
    trigamma = special.zeta(2, deaths + size) - special.zeta(2, size)
    return [
        special.gammaln(deaths + size) - special.gammaln(size) - deaths * np.log(size),
        size * (deaths - size * digamma),
        size**2 * (size**2 * trigamma + 2 * size * digamma - deaths),
    ]


def _by_stirling(deaths: Array, dispersion: Array) -> list[Array]:
    ratio = log1p_ratio(dispersion * deaths)
    shrink = 1 / (1 + dispersion * deaths)
    upper = [np.polyval(series, dispersion * shrink) for series in _STIRLING_SERIES]
    lower = [np.polyval(series, dispersion) for series in _STIRLING_SERIES]
    power, share = deaths - 0.5, deaths * shrink
    bent = upper[2] * shrink**4 - 2 * upper[1] * share * shrink**2
    return [
        power * np.log1p(dispersion * deaths) + deaths * (ratio[0] - 1) + upper[0] - lower[0],
        power * share + deaths**2 * ratio[1] + upper[1] * shrink**2 - lower[1],
        -power * share**2 + deaths**3 * ratio[2] + bent - lower[2],
    ]
