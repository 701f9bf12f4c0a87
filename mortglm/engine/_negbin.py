"""The negative binomial log-likelihood, in a form that stays exact down to zero dispersion.

For d deaths, the mean m and the dispersion a, the log-likelihood is

    d log m - log d!  +  R(d, a) - d log(1 + am) - m log(1 + am) / (am),

where R(d, a) = log(Gamma(d + 1/a) a^d / Gamma(1/a)). As a goes to 0, R vanishes and the rest
becomes Poisson's log-likelihood. The closed forms then lose their digits, so series replace them.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from mortglm._typing import Array

# Taylor's series of log(1 + x) / x.
_LOG1P_RATIO = Polynomial([(-1) ** power / (power + 1) for power in range(12)])
# Stirling's series in 1/z: log Gamma(z) less (z - 1/2) log z - z + log(2 pi) / 2.
_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])
# The coefficients of each series and of its first two derivatives, as `np.polyval` takes them.
_LOG1P_SERIES: list[Array] = [_LOG1P_RATIO.deriv(order).coef[::-1] for order in range(3)]
_STIRLING_SERIES: list[Array] = [_STIRLING.deriv(order).coef[::-1] for order in range(3)]
# Below this, both series are exact to rounding, and the closed forms start to lose digits.
_SERIES_BELOW = 0.03


class Derivatives(NamedTuple):
    """A function's values, with its first and second derivatives in one variable."""

    value: Array
    first: Array
    second: Array


def log1p_ratio(x: Array) -> Derivatives:
    """Return log(1 + x) / x and its first two derivatives."""
    is_small = np.abs(x) < _SERIES_BELOW
    safe_x = np.where(is_small, 1.0, x)
    value = np.log1p(safe_x) / safe_x
    first = (1 / (1 + safe_x) - value) / safe_x
    second = -(1 / (1 + safe_x) ** 2 + 2 * first) / safe_x
    ratio = Derivatives(value, first, second)
    for closed_form, series in zip(ratio, _LOG1P_SERIES, strict=True):
        closed_form[is_small] = np.polyval(series, x[is_small])
    return ratio


def excess_loglike(deaths: Array, mean: Array, dispersion: Array) -> Derivatives:
    """Return the log-likelihood less d log m - log d!, with its derivatives in the dispersion."""
    ratio = log1p_ratio(dispersion * mean)
    shrunk_mean = mean / (1 + dispersion * mean)
    gamma_ratio = _log_gamma_ratio(deaths, dispersion)
    return Derivatives(
        gamma_ratio.value - deaths * np.log1p(dispersion * mean) - mean * ratio.value,
        gamma_ratio.first - deaths * shrunk_mean - mean**2 * ratio.first,
        gamma_ratio.second + deaths * shrunk_mean**2 - mean**3 * ratio.second,
    )


def _log_gamma_ratio(deaths: Array, dispersion: Array) -> Derivatives:
    """Return R(d, a), with its derivatives in a."""
    is_small = dispersion < _SERIES_BELOW
    if is_small.all():
        return _by_stirling_series(deaths, dispersion)
    closed_form = _by_gamma_functions(deaths, np.maximum(dispersion, _SERIES_BELOW))
    if not is_small.any():
        return closed_form
    series = _by_stirling_series(deaths, np.minimum(dispersion, _SERIES_BELOW))
    return Derivatives(
        np.where(is_small, series.value, closed_form.value),
        np.where(is_small, series.first, closed_form.first),
        np.where(is_small, series.second, closed_form.second),
    )


def _by_gamma_functions(deaths: Array, dispersion: Array) -> Derivatives:
    size = 1 / dispersion
    digamma = special.digamma(deaths + size) - special.digamma(size)
    trigamma = special.zeta(2, deaths + size) - special.zeta(2, size)
    return Derivatives(
        special.gammaln(deaths + size) - special.gammaln(size) - deaths * np.log(size),
        size * (deaths - size * digamma),
        size**2 * (size**2 * trigamma + 2 * size * digamma - deaths),
    )


def _by_stirling_series(deaths: Array, dispersion: Array) -> Derivatives:
    """Use R = (d - 1/2) log(1 + ad) + d (log(1 + ad) / (ad) - 1) + S(a / (1 + ad)) - S(a).

    S is Stirling's series. Its two terms come from the numerator and the denominator of R.
    """
    ratio = log1p_ratio(dispersion * deaths)
    shrinkage = 1 / (1 + dispersion * deaths)
    shrunk_deaths = deaths * shrinkage
    power = deaths - 0.5
    numerator = _stirling_series(dispersion * shrinkage)
    denominator = _stirling_series(dispersion)

    # The numerator's derivatives in a, by the chain rule.
    chained_first = numerator.first * shrinkage**2
    chained_second = (
        numerator.second * shrinkage**4 - 2 * numerator.first * shrunk_deaths * shrinkage**2
    )
    leading_terms = power * np.log1p(dispersion * deaths) + deaths * (ratio.value - 1)
    return Derivatives(
        leading_terms + numerator.value - denominator.value,
        power * shrunk_deaths + deaths**2 * ratio.first + chained_first - denominator.first,
        -power * shrunk_deaths**2 + deaths**3 * ratio.second + chained_second - denominator.second,
    )


def _stirling_series(x: Array) -> Derivatives:
    return Derivatives._make(np.polyval(series, x) for series in _STIRLING_SERIES)
