"""The statistics of a fit, or of a stack of fits: each is defined here and nowhere else."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Family


class Statistics:
    """Observations beside their fitted rates. A leading axis gives one value for each problem."""

    def __init__(
        self, family: Family, log_rate: Array, extra: Array, n_params: float, nobs: Any = None
    ) -> None:
        self.family, self.log_rate, self.extra = family, log_rate, extra
        self.nobs = log_rate.shape[-1] if nobs is None else nobs  # a stack's rows are padded
        self.n_params, self.df_resid = n_params, self.nobs - n_params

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
        return -2 * self.llf + np.log(self.nobs) * self.n_params

    def resid_deviance(self) -> Array:
        return self.family.resid_deviance(self.log_rate, self.extra)

    def resid_pearson(self) -> Array:
        return self.family.resid_pearson(self.log_rate, self.extra)

    def scale(self, asked: str | float) -> Any:
        """Return the dispersion that "X2" or "dev" estimates, or the one given."""
        if not isinstance(asked, str):
            return asked
        return (self.pearson_chi2 if asked == "X2" else self.deviance) / self.df_resid

    def without_data(self) -> Self:
        """Return the sums alone."""
        sums = copy.copy(self)
        sums.llf, sums.deviance, sums.pearson_chi2 = self.llf, self.deviance, self.pearson_chi2
        del sums.family, sums.log_rate
        return sums
