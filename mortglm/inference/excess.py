"""Excess deaths, with limits that count the error of the expected deaths.

The limits of the deaths and those of the baseline are combined by the method of variance estimates
recovery (MOVER): the distances from each estimate to its limits are added in quadrature. That keeps
the skewness of both, and gives Garwood's limits where the baseline has no error.

A *deviate* is a quantile of the normal distribution, or of the fit's t distribution.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.optimize import elementwise

from mortglm._typing import Array
from mortglm.inference.actual_to_expected import actual_to_expected_table
from mortglm.inference.death_variance import DeathVariance

_LARGEST_DEVIATE = 37.0  # beyond it, the normal distribution's tail underflows
_LARGEST_LOG_ERROR = 100.0  # stands for an infinite error, whose square would overflow


class BaselineError(Protocol):
    """The error of the expected deaths in groups of rows, which are numbered from 0."""

    @property
    def has_error(self) -> Array:
        """Whether each group has any."""

    def relative_error(self, deviate: Array, df: Array, groups: Array) -> Array:
        """Return the quantile at a signed deviate, less the expected deaths, over the latter."""

    def smallest_pvalue(self) -> float:
        """Return the two-sided probability beyond which no quantile is known."""


@dataclass(frozen=True, eq=False)
class LogNormalError:
    """An error that is symmetric in the log of the expected deaths, as by the delta method."""

    standard_error: Array  # of that log

    @property
    def has_error(self) -> Array:
        return self.standard_error != 0

    def relative_error(self, deviate: Array, df: Array, groups: Array) -> Array:
        standard_error = np.minimum(self.standard_error[groups], _LARGEST_LOG_ERROR)
        return np.expm1(np.minimum(deviate * standard_error, _LARGEST_LOG_ERROR))

    def smallest_pvalue(self) -> float:
        return 0.0


class SimulatedError:
    """An error that is known by its draws: paths by groups, relative to the expected deaths."""

    def __init__(self, draws: Array) -> None:
        self._sorted = np.sort(draws, axis=0)

    @property
    def has_error(self) -> Array:
        return np.count_nonzero(self._sorted, axis=0) > 0

    def relative_error(self, deviate: Array, df: Array, groups: Array) -> Array:
        # One more path falls below the k-th of n with probability k / (n + 1).
        n_paths = len(self._sorted)
        position = np.clip(stats.t.cdf(deviate, df) * (n_paths + 1) - 1, 0, n_paths - 1)
        below = self._sorted[np.floor(position).astype(int), groups]
        above = self._sorted[np.ceil(position).astype(int), groups]
        quantile = below + position % 1 * (above - below)
        # The central path need not be the median of the others.
        return np.where(quantile * deviate > 0, quantile, 0.0)

    def smallest_pvalue(self) -> float:
        return 2 / (len(self._sorted) + 1)


def excess_table(
    totals: pd.DataFrame, alpha: float, variance: DeathVariance, error: BaselineError | None
) -> pd.DataFrame:
    """Return `actual_to_expected_table` with the excess, and with the baseline's `error` counted.

    The limits of the excess hold 0 just when those of the ratio hold 1, and the p-value is the
    `alpha` at which they start to.
    """
    table = actual_to_expected_table(totals, alpha, *variance)
    ratio = table["ratio"].to_numpy()
    below = ratio - table["lower"].to_numpy()
    above = table["upper"].to_numpy() - ratio
    fall = np.zeros(len(table))
    rise = np.zeros(len(table))

    if error is not None:
        if alpha < error.smallest_pvalue():
            raise ValueError(
                f"The baseline has too few paths for alpha={alpha}. Pass a simulation with "
                f"nsim={np.ceil(2 / alpha):.0f} or more; for steady limits, with far more."
            )
        groups = np.arange(len(table))
        deviate = stats.t.isf(alpha / 2, variance.df)
        fall = -error.relative_error(-deviate, variance.df, groups)
        rise = error.relative_error(deviate, variance.df, groups)
        rise = np.where(rise >= np.expm1(_LARGEST_LOG_ERROR), np.inf, rise)
        lower, upper = _ratio_limits(ratio, below, above, fall, rise)
        has_error = error.has_error
        table.loc[has_error, "lower"] = lower[has_error]
        table.loc[has_error, "upper"] = upper[has_error]
        table.loc[has_error, "pvalue"] = _pvalues(totals, variance, error)[has_error]

    expected = totals["expected"]
    excess = totals["actual"] - expected
    return table.assign(
        excess=excess,
        excess_lower=excess - expected * np.hypot(below, rise),
        excess_upper=excess + expected * np.hypot(above, fall),
    )


@np.errstate(divide="ignore", invalid="ignore")
def _ratio_limits(
    ratio: Array, below: Array, above: Array, fall: Array, rise: Array
) -> tuple[Array, Array]:
    """Return the values t at which a limit of ``actual - t * expected`` is 0, as Fieller does.

    `below` and `above` are the distances to the deaths' limits, and `fall` and `rise` those to the
    baseline's, all over the expected deaths. So the lower limit solves
    ``(ratio - t)**2 = below**2 + (t * rise)**2``.
    """
    gap = np.maximum(ratio**2 - below**2, 0)
    divisor = ratio + np.sqrt(below**2 + rise**2 * gap)
    lower = gap / np.where(ratio > 0, divisor, 1.0)

    remainder = 1 - fall**2
    upper = (ratio + np.sqrt(above**2 * remainder + (fall * ratio) ** 2)) / remainder
    return lower, np.where(remainder == 0, np.inf, upper)


def _pvalues(totals: pd.DataFrame, variance: DeathVariance, error: BaselineError) -> Array:
    """Return the two-sided tail probability of the deviate at which a limit of the excess is 0."""
    actual = totals["actual"].to_numpy() / variance.inflation
    expected = totals["expected"].to_numpy() / variance.inflation
    side = np.where(actual > expected, 1, -1)  # the limits that face each other
    distance = np.abs(actual - expected)

    def overlap(deviate: Array, groups: Array) -> Array:
        signed = side[groups] * deviate
        noise = _poisson_limit(actual[groups], deviate, side[groups] > 0) - actual[groups]
        baseline = expected[groups] * error.relative_error(signed, variance.df[groups], groups)
        return np.hypot(noise, baseline) - distance[groups]

    # At this deviate, the limit of the deaths alone has passed the expected deaths.
    largest = 2 * np.abs(np.sqrt(actual) - np.sqrt(expected)) + _LARGEST_DEVIATE
    groups = np.arange(len(actual))
    zeros = np.zeros(len(actual))
    root = elementwise.find_root(overlap, (zeros, largest), args=(groups,))
    deviate = np.where(overlap(zeros, groups) >= 0, 0.0, root.x)
    return np.maximum(2 * stats.t.sf(deviate, variance.df), error.smallest_pvalue())


def _poisson_limit(count: Array, deviate: Array, is_lower: Array) -> Array:
    """Return Garwood's lower or upper limit of a mean; far out, that of the count's square root."""
    tail = special.ndtr(-deviate)
    lower = special.gammaincinv(count, tail)
    upper = special.gammainccinv(count + 1, tail)
    root = np.sqrt(count) + np.where(is_lower, -deviate, deviate) / 2
    exact = np.where(is_lower, lower, upper)
    return np.where(deviate < _LARGEST_DEVIATE, exact, np.maximum(root, 0) ** 2)
