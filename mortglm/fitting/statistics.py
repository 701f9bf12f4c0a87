"""The log-likelihood, deviance, AIC and other statistics of a fit. Each is defined only here."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family

# Overdispersion is reported if it is at least this large, and significant at this level.
_SMALLEST_OVERDISPERSION = 1.1
_OVERDISPERSION_LEVEL = 0.01
_FEWEST_EXPECTED_DEATHS = 0.1  # a row with fewer is left out of the test of overdispersion


class Statistics:
    """The statistics of observations at their fitted rates.

    For one fit each statistic is a number. For a stack of fits the arrays have a first axis with
    one entry for each fit, and so has each statistic.

    Parameters
    ----------
    family : Family
        The observations and their distribution.
    log_rate : array
        The fitted log rate of each row.
    extra : array
        The family's own parameters, such as the negative binomial dispersion.
    n_params : float
        The number of free parameters, or the effective number.
    nobs : array, optional
        The number of rows of each fit in a stack, whose rows are padded to one length.
    n_observations : int, optional
        The n of BIC, if it is not the number of rows.
    """

    def __init__(
        self,
        family: Family,
        log_rate: Array,
        extra: Array,
        n_params: float,
        nobs: Any = None,
        *,
        n_observations: int | None = None,
    ) -> None:
        self.family = family
        self.log_rate = log_rate
        self.extra = extra
        self.n_params = n_params
        self.nobs = log_rate.shape[-1] if nobs is None else nobs
        self.n_observations = self.nobs if n_observations is None else n_observations
        self.df_resid = self.nobs - n_params

    @cached_property
    def llf(self) -> Any:
        return self.family.loglikeobs(self.log_rate, self.extra).sum(-1)

    @cached_property
    def deviance(self) -> Any:
        return np.square(self.resid_deviance()).sum(-1)

    @cached_property
    def pearson_chi2(self) -> Any:
        return np.square(self.resid_pearson()).sum(-1)

    @property
    def aic(self) -> Any:
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> Any:
        return -2 * self.llf + np.log(self.n_observations) * self.n_params

    def resid_deviance(self) -> Array:
        return self.family.resid_deviance(self.log_rate, self.extra)

    def resid_pearson(self) -> Array:
        return self.family.resid_pearson(self.log_rate, self.extra)

    def scale(self, asked: str | float) -> Any:
        """Estimate the scale by "X2" (Pearson) or "dev" (deviance). A number is returned as is."""
        if not isinstance(asked, str):
            return asked
        statistic = self.pearson_chi2 if asked == "X2" else self.deviance
        return statistic / self.df_resid

    def is_overdispersed(self) -> Array:
        """Whether Pearson's statistic clearly exceeds its degrees of freedom."""
        is_large = np.asarray(self.scale("X2") >= _SMALLEST_OVERDISPERSION)
        if not is_large.any():
            return is_large
        if isinstance(self.family, DeathFamily):
            expected_deaths = self.family.derivatives(self.log_rate, self.extra).expected
        else:
            expected_deaths = np.where(self.family.weights > 0, np.inf, 0.0)
        df_per_row = self.df_resid / self.nobs
        pvalue = _overdispersion_pvalue(self.resid_pearson(), expected_deaths, df_per_row)
        return is_large & (pvalue <= _OVERDISPERSION_LEVEL)

    def without_data(self) -> Self:
        """Return a copy that keeps the sums over the rows, and not the rows."""
        sums = copy.copy(self)
        sums.llf = self.llf
        sums.deviance = self.deviance
        sums.pearson_chi2 = self.pearson_chi2
        del sums.family
        del sums.log_rate
        return sums


def _overdispersion_pvalue(residuals: Array, expected_deaths: Array, df_per_row: Array) -> Array:
    """Return the p-value of Pearson's statistic, allowing for rows with few expected deaths.

    Where m deaths are expected, a squared Pearson residual has variance 2 + 1 / m and a long tail.
    So the smallest rows are left out, and the sum over the others is referred to a multiple of a
    chi-square with the same mean and variance. The p-value is 1 if no row is left.
    """
    is_used = expected_deaths >= _FEWEST_EXPECTED_DEATHS
    n_used = np.maximum(is_used.sum(-1), 1)
    statistic = np.square(residuals).sum(-1, where=is_used)
    excess_variance = 0.5 / np.where(is_used, expected_deaths, np.inf)
    variance_ratio = 1 + excess_variance.sum(-1) / n_used
    return stats.chi2.sf(statistic / variance_ratio, df_per_row * n_used / variance_ratio)
