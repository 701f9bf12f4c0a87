"""A model's log-likelihood and its derivatives, with respect to the reported parameters."""

import numpy as np
from numpy.typing import ArrayLike

from mortglm._typing import Array
from mortglm.fitting.specification import Specification


class Derivatives:
    """The log-likelihood at given parameters, without any penalty. The names are statsmodels'.

    For least squares it is the profile log-likelihood, in which the variance of the errors is the
    mean squared residual at these parameters.
    """

    def __init__(self, spec: Specification, params: ArrayLike) -> None:
        if spec.penalty is not None:
            spec = spec.with_penalty(None)
        self._family = spec.likelihood.family
        self._nobs = spec.nobs
        self._point = spec.at(spec.to_working(params))
        self._to_reported = spec.coordinates.gradient_to_reported
        self._variance = 1.0
        if self._family.profiles_scale:  # the criterion is minus half the sum of squares
            self._variance = -2 * float(self._point.value) / spec.nobs

    def loglikeobs(self) -> Array:
        """Return each row's log-likelihood."""
        rates = self._point.rates
        return self._family.with_rates(rates).loglikeobs(rates.log_rate, self._point.extra)

    def score(self) -> Array:
        """Return the gradient."""
        return self._to_reported(self._point.gradient() / self._variance)

    def score_obs(self) -> Array:
        """Return the gradient of each row's log-likelihood, rows by parameters."""
        point = self._point
        scores = point.gradient_by_row()
        if self._family.profiles_scale:  # the variance depends on the parameters too
            squares = self._family.resid_pearson(point.rates.log_rate, point.extra) ** 2
            scores = scores + np.outer(1 - squares / self._variance, scores.mean(axis=0))
        return self._to_reported(scores / self._variance)

    def hessian(self) -> Array:
        """Return the matrix of second derivatives."""
        hessian = -self._point.information().dense() / self._variance
        if self._family.profiles_scale:
            score = self._point.gradient() / self._variance
            hessian += 2 * np.outer(score, score) / self._nobs
        return self._matrix_to_reported(hessian)

    def information(self) -> Array:
        """Return the expected information."""
        information = self._point.information(expected=True).dense() / self._variance
        return self._matrix_to_reported(information)

    def _matrix_to_reported(self, matrix: Array) -> Array:
        return self._to_reported(self._to_reported(matrix).T)
