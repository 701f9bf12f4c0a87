"""Actuarial tests of a graduation: chi-square, signs, runs and serial correlation.

See Forfar, McCutcheon and Wilkie (1988), and for the runs test Wald and Wolfowitz (1940).
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.base.results import MortalityResults
from mortglm.fitting.fit import Fit
from mortglm.inference.residuals import goodness_of_fit, pool_ages
from mortglm.samples.populations import order_by_table_and_age

_MAX_SKEWNESS = 2  # of one cell, as the signs test's approximation needs a moderate skewness


class _Deviations(NamedTuple):
    """The standardised deviations, in order of age within each series."""

    values: Array
    series: Array  # for each deviation, the number of its population and year
    skewness: float  # the mean over the cells, under the model


class _Test(NamedTuple):
    statistic: float
    expected: float  # of the statistic, under a true model
    pvalue: float


def graduation_tests(results: MortalityResults, *, min_expected: float = 5) -> pd.DataFrame:
    r"""Test the deviations of a fit for their size, their signs, their runs and their correlation.

    .. math:: z_x = (D_x - \hat D_x) / \sqrt{\operatorname{Var} D_x}

    Deviations are read along the ages, within each population and year.

    ``chi2``
        The sum of their squares, as in ``goodness_of_fit``. A fit to rates alone lacks this row.
    ``signs``
        The number that are positive, by a two-sided binomial test. As counts are skewed,
        a little under half are expected to be.
    ``runs``
        The number of runs of one sign, by an exact test given the signs; too few reject.
    ``serial_correlation``
        Their correlation between neighbouring ages, by a normal approximation; too high rejects.

    Parameters
    ----------
    results
        Any fit that knows its ages.
    min_expected : float
        Pool neighbouring ages until each cell expects this many deaths; 0 pools none.

    Returns
    -------
    DataFrame
        For each test its ``statistic``, what is ``expected`` of a true model, and the ``pvalue``.
    """
    fit = fit_of(results)
    fit.sample.column_name("age", "A test along the ages")  # raises an error if there is none
    fit.sample.require_data()

    tests = {}
    if fit.sample.has_exposure:
        chi_square = goodness_of_fit(fit, min_expected)
        tests["chi2"] = _Test(chi_square.statistic, chi_square.df, chi_square.pvalue)
        deviations, series, skewness = _deviations_of_deaths(fit, min_expected)
    else:
        deviations, series, skewness = _deviations_of_rates(fit)

    # A deviation that is only rounding error has no sign.
    rounding_error = 1e-8 * max(np.abs(deviations).max(), 1e-3)
    has_sign = np.abs(deviations) > rounding_error
    if has_sign.sum() < 2:
        raise ValueError(
            f"{fit.name} reproduces the data exactly: there are no deviations to test."
        )
    is_positive = deviations[has_sign] > 0

    tests["signs"] = _signs_test(is_positive, skewness)
    tests["runs"] = _runs_test(is_positive, series[has_sign])
    tests["serial_correlation"] = _serial_correlation_test(deviations, series)
    index = pd.Index(list(tests), name="test")
    return pd.DataFrame(list(tests.values()), index, list(_Test._fields), dtype=float)


def _deviations_of_deaths(fit: Fit, min_expected: float) -> _Deviations:
    """Pool neighbouring ages, and return (observed - expected) / sd of each cell."""
    sample = fit.sample.before_estimator
    deaths = sample.deaths
    extra = fit.point.extra
    order, series = order_by_table_and_age(sample, fit.structure.variables)
    mean = deaths.mean(fit.deaths_statistics.log_rate)
    variance = deaths.variance(mean, extra)

    # In these families the third cumulant is V dV/dm. The variance V is quadratic in the mean m,
    # so a central difference gives its derivative exactly.
    variance_change = deaths.variance(1.5 * mean, extra) - deaths.variance(0.5 * mean, extra)
    third_cumulant = variance * (variance_change / mean)

    by_row = (deaths.weights * np.array([deaths.response, mean, variance, third_cumulant]))[
        :, order
    ]
    starts = pool_ages(by_row[1], series, min_expected)
    observed, mean, variance, third_cumulant = np.add.reduceat(by_row, starts, axis=1)

    skewness = np.clip(third_cumulant / variance**1.5, -_MAX_SKEWNESS, _MAX_SKEWNESS).mean()
    return _Deviations((observed - mean) / np.sqrt(variance), series[starts], float(skewness))


def _deviations_of_rates(fit: Fit) -> _Deviations:
    """Return the Pearson residuals of least squares, whose errors are taken to be symmetric."""
    order, series = order_by_table_and_age(fit.sample, fit.structure.variables)
    return _Deviations(fit.residuals("pearson")[order], series, skewness=0.0)


def _signs_test(is_positive: Array, skewness: float) -> _Test:
    """Do the two-sided binomial test of the number of positive deviations."""
    n_positive = int(is_positive.sum())
    probability = 0.5 - skewness / (6 * np.sqrt(2 * np.pi))  # P(z > 0), by an Edgeworth expansion
    binomial = stats.binom(len(is_positive), probability)
    smaller_tail = min(binomial.cdf(n_positive), binomial.sf(n_positive - 1))
    return _Test(n_positive, binomial.mean(), min(2 * smaller_tail, 1.0))


def _runs_test(is_positive: Array, series: Array) -> _Test:
    """Do the exact one-sided test of the number of runs, summed over the independent series."""
    n_runs = 0
    distributions = []
    for signs in np.split(is_positive, np.flatnonzero(np.diff(series)) + 1):
        n_runs += 1 + int(np.count_nonzero(signs[1:] != signs[:-1]))
        distributions.append(_runs_distribution(signs.sum(), (~signs).sum()))

    probabilities = reduce(np.convolve, distributions)
    expected = float(probabilities @ np.arange(len(probabilities)))
    return _Test(n_runs, expected, min(probabilities[: n_runs + 1].sum(), 1.0))


def _runs_distribution(n_positive: int, n_negative: int) -> Array:
    """Return the probabilities of 0, 1, 2, ... runs, when these signs are in random order."""
    if n_positive == 0 or n_negative == 0:
        return np.array([0.0, 1.0])
    n_runs = np.arange(n_positive + n_negative + 1)
    # The sign that comes first has half of the runs, rounded up.
    leading = (n_runs + 1) // 2
    following = n_runs // 2
    positive_first = _log_n_splits(n_positive, leading) + _log_n_splits(n_negative, following)
    negative_first = _log_n_splits(n_positive, following) + _log_n_splits(n_negative, leading)
    return special.softmax(np.logaddexp(positive_first, negative_first))


def _log_n_splits(n_signs: int, n_runs: Array) -> Array:
    """Return the log of the number of ways to split the signs into runs, less a constant.

    That number is the binomial coefficient C(n_signs - 1, n_runs - 1).
    """
    return stats.binom.logpmf(n_runs - 1, n_signs - 1, 0.5)


def _serial_correlation_test(deviations: Array, series: Array) -> _Test:
    """Test the lag-1 correlation r of n pairs, one-sided, taking r sqrt(n) as standard normal."""
    in_same_series = np.diff(series) == 0
    products = (deviations[1:] * deviations[:-1])[in_same_series]
    if not len(products):
        return _Test(np.nan, 0.0, np.nan)
    correlation = products.mean() / np.mean(deviations**2)
    return _Test(correlation, 0.0, special.ndtr(-correlation * np.sqrt(len(products))))
