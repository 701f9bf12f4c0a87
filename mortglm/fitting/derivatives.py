"""A model's log-likelihood and its derivatives, in the parameters as they are reported."""

from typing import Any

import numpy as np

from mortglm._typing import Array
from mortglm.fitting.specification import Specification


class Derivatives:
    """The log-likelihood at given parameters. Least squares has its variance profiled out.

    No penalty is taken from it.
    """

    def __init__(self, spec: Specification, params: Any) -> None:
        spec = spec if spec.penalty is None else spec.with_penalty(None)
        self._family, self._nobs = spec.likelihood.family, spec.nobs
        self._point = spec.at(spec.to_working(params))
        self._convert = spec.coordinates.gradient_to_reported
        profiled = self._family.profiles_scale
        self._variance = -2 * float(self._point.value) / spec.nobs if profiled else 1.0

    def loglikeobs(self) -> Array:
        rates = self._point.rates
        return self._family.given(rates).loglikeobs(rates.log_rate, self._point.extra)

    def score(self) -> Array:
        return self._convert(self._point.gradient() / self._variance)

    def score_obs(self) -> Array:
        point = self._point
        rows = point.gradient_by_row()
        if self._family.profiles_scale:  # the variance moves with the parameters too
            squares = self._family.resid_pearson(point.rates.log_rate, point.extra) ** 2
            rows = rows + np.outer(1 - squares / self._variance, rows.mean(axis=0))
        return self._convert(rows / self._variance)

    def hessian(self) -> Array:
        hessian = -self._point.information().dense() / self._variance
        if self._family.profiles_scale:
            score = self._point.gradient() / self._variance
            hessian += 2 * np.outer(score, score) / self._nobs
        return self._convert(self._convert(hessian).T)

    def information(self) -> Array:
        expected = self._point.information(expected=True).dense() / self._variance
        return self._convert(self._convert(expected).T)
