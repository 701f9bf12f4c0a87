"""The actuary's tests of a graduation: are the deviations small, and do they look random?"""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.fitting.fit import Fit
from mortglm.inference.residuals import goodness_of_fit, pool_ages
from mortglm.samples.populations import along_ages


def graduation_tests(results: Any, *, min_expected: float = 5) -> pd.DataFrame:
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
    fit.sample.column("age", "A test along the ages")
    fit.sample.require_data()
    tests: dict[str, tuple[float, float, float]] = {}
    if fit.sample.has_exposure:
        overall = goodness_of_fit(fit, min_expected)
        tests["chi2"] = overall.statistic, overall.df, overall.pvalue
        deviations, series, skewness = _deviations(fit, min_expected)
    else:
        order, series = along_ages(fit.sample, fit.structure.variables)
        deviations, skewness = fit.residuals("pearson")[order], 0.0

    signed = np.abs(deviations) > 1e-8 * max(np.abs(deviations).max(), 1e-3)
    if signed.sum() < 2:
        raise ValueError(
            f"{fit.name} reproduces the data exactly: there are no deviations to test."
        )
    positive = deviations[signed] > 0
    tests["signs"] = _signs(positive, skewness)
    tests["runs"] = _runs(positive, series[signed])
    tests["serial_correlation"] = _serial_correlation(deviations, series)
    columns = ["statistic", "expected", "pvalue"]
    return pd.DataFrame(tests.values(), pd.Index(list(tests), name="test"), columns, dtype=float)


def _deviations(fit: Fit, min_expected: float) -> tuple[Array, Array, float]:
    """Return the pooled cells' deviations, their series, and their mean skewness."""
    deaths, extra = fit.sample.informative.deaths, fit.point.extra
    order, series = along_ages(fit.sample.informative, fit.structure.variables)
    mean = deaths.mean(fit.informative.log_rate)
    variance = deaths.variance(mean, extra)
    # In these families the third cumulant is V dV/dm, and the variance V is quadratic in the mean.
    slope = (deaths.variance(1.5 * mean, extra) - deaths.variance(0.5 * mean, extra)) / mean
    moments = np.array([deaths.response, mean, variance, variance * slope])
    sums = (deaths.weights * moments)[:, order]
    starts = pool_ages(sums[1], series, min_expected)
    observed, mean, variance, third = np.add.reduceat(sums, starts, axis=1)
    skewness = np.clip(third / variance**1.5, -2, 2).mean()
    return (observed - mean) / np.sqrt(variance), series[starts], float(skewness)


def _signs(positive: Array, skewness: float) -> tuple[float, float, float]:
    count, chance = int(positive.sum()), 0.5 - skewness / (6 * np.sqrt(2 * np.pi))
    law = stats.binom(len(positive), chance)
    return count, law.mean(), min(2 * min(law.cdf(count), law.sf(count - 1)), 1.0)


def _runs(positive: Array, series: Array) -> tuple[float, float, float]:
    parts = np.split(positive, np.flatnonzero(np.diff(series)) + 1)
    count = sum(1 + int(np.diff(part).sum()) for part in parts)
    law = reduce(np.convolve, (_law_of_runs(part.sum(), (~part).sum()) for part in parts))
    return count, float(law @ np.arange(len(law))), min(law[: count + 1].sum(), 1.0)


def _law_of_runs(plus: int, minus: int) -> Array:
    """Return the chance of 0, 1, 2, ... runs when these signs are put in random order."""
    if not (plus and minus):
        return np.array([0.0, 1.0])
    runs = np.arange(plus + minus + 1)
    # The sign that comes first has half of the runs, rounded up.
    more, fewer = (runs + 1) // 2, runs // 2
    ways = np.logaddexp(
        _log_splits(plus, more) + _log_splits(minus, fewer),
        _log_splits(plus, fewer) + _log_splits(minus, more),
    )
    return special.softmax(ways)


def _log_splits(items: int, runs: Array) -> Array:
    """Return the log of the number of ways to cut `items` into so many runs, less a constant."""
    return stats.binom.logpmf(runs - 1, items - 1, 0.5)


def _serial_correlation(deviations: Array, series: Array) -> tuple[float, float, float]:
    products = (deviations[1:] * deviations[:-1])[np.diff(series) == 0]
    if not len(products):
        return np.nan, 0.0, np.nan
    correlation = products.mean() / np.mean(deviations**2)
    return correlation, 0.0, special.ndtr(-correlation * np.sqrt(len(products)))
