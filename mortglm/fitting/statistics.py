"""The log-likelihood, deviance, AIC and other statistics of a fit. Each is defined only here."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import stats

from mortglm._typing import Array
from mortglm.engine.families import Family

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

    def without_data(self) -> Self:
        """Return a copy that keeps the sums over the rows, and not the rows."""
        sums = copy.copy(self)
        sums.llf = self.llf
        sums.deviance = self.deviance
        sums.pearson_chi2 = self.pearson_chi2
        del sums.family
        del sums.log_rate
        return sums


def overdispersion_pvalue(residuals: Array, expected_deaths: Array, df_resid: float) -> float:
    """Return the p-value of Pearson's statistic, allowing for rows with few expected deaths.

    Where m deaths are expected, a squared Pearson residual has variance 2 + 1 / m and a long tail.
    So the smallest rows are left out, and the sum over the others is referred to a multiple of a
    chi-square with the same mean and variance. The p-value is 1 if no row is left.
    """
    is_used = expected_deaths >= _FEWEST_EXPECTED_DEATHS
    if not is_used.any():
        return 1.0
    statistic = np.square(residuals)[is_used].sum()
    df = df_resid * is_used.mean()
    variance_ratio = 1 + np.mean(0.5 / expected_deaths[is_used])
    return stats.chi2.sf(statistic / variance_ratio, df / variance_ratio)
