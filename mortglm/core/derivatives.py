"""A model's log-likelihood and its derivatives, in the parameters as they are reported."""

from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.likelihood import Coordinates, Likelihood, Point


class Derivatives(LikelihoodModel):
    """The methods that statsmodels expects of a likelihood."""

    nobs: int
    _coordinates: Coordinates
    _kept_likelihood: Likelihood | None  # None once the data are removed

    def loglike(self, params: Any) -> float:
        """Return the complete log-likelihood; under least squares, the Gaussian one."""
        return float(self.loglikeobs(params).sum())

    def loglikeobs(self, params: Any) -> Array:
        """Return each row's share of `loglike`."""
        point = self._at(params)
        return self._likelihood.family.loglikeobs(point.rates.log_rate, point.extra)

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        point = self._at(params)
        return self._coordinates.gradient_to_reported(point.gradient() / self._variance(point))

    def score_obs(self, params: Any) -> Array:
        """Return the gradient of `loglikeobs`, rows by parameters."""
        point, family = self._at(params), self._likelihood.family
        rows, variance = point.gradient_by_row(), self._variance(point)
        if family.profiles_scale:  # the variance moves with the parameters too
            squares = family.resid_pearson(point.rates.log_rate, point.extra) ** 2
            rows = rows + np.outer(1 - squares / variance, rows.mean(axis=0))
        return self._coordinates.gradient_to_reported(rows / variance)

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of `loglike`."""
        point = self._at(params)
        variance = self._variance(point)
        hessian = -point.information().dense() / variance
        if self._likelihood.family.profiles_scale:
            score = point.gradient() / variance
            hessian += 2 * np.outer(score, score) / self.nobs
        return self._matrix_to_reported(hessian)

    def information(self, params: Any) -> Array:
        """Return the expected (Fisher) information."""
        point = self._at(params)
        expected = point.information(expected=True).dense()
        return self._matrix_to_reported(expected / self._variance(point))

    @property
    def _has_data(self) -> bool:
        return self._kept_likelihood is not None

    @property
    def _likelihood(self) -> Likelihood:
        self._require_data()
        return cast(Likelihood, self._kept_likelihood)

    def _require_data(self) -> None:
        if not self._has_data:
            raise ValueError("This needs the data, which remove_data() has dropped. Fit again.")

    def _working(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        if np.shape(params) != (len(names),):
            raise ValueError(
                f"The model has {len(names)} parameters ({say.listing(names)}), but the values "
                f"given have shape {np.shape(params)}."
            )
        return self._coordinates.to_working(np.asarray(params, dtype=float))

    def _at(self, params: Any) -> Point:
        with np.errstate(all="ignore"):
            return self._likelihood.at(self._working(params))

    def _variance(self, point: Point) -> float:
        """Return the error variance that least squares has profiled out, or 1."""
        profiled = self._likelihood.family.profiles_scale
        return -2 * float(point.value) / self.nobs if profiled else 1.0

    def _matrix_to_reported(self, matrix: Array) -> Array:
        convert = self._coordinates.gradient_to_reported
        return convert(convert(matrix).T)
