"""Least squares, as a Gaussian family on a transformed rate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, RowDerivatives
from mortglm.engine.transforms import Transform


@dataclass(frozen=True, eq=False)
class LeastSquares(Family):
    """Independent normal errors. `response` is the transformed rate, `weights` its precision."""

    transform: Transform
    known_variance: bool

    name = "Gaussian"
    covariance_from_expected = True

    @classmethod
    def of(cls, deaths: DeathFamily, transform: Transform, *, delta_weights: bool) -> Self:
        """Transform the observed rates; a row that has no such value gets weight zero.

        With `delta_weights`, each row counts by its delta-method precision, taken as known.
        """
        with np.errstate(all="ignore"):
            value, slope, _ = transform.forward(deaths.log_rate(deaths.response), deaths.width)
            precision = deaths.precision(deaths.response) / slope**2 if delta_weights else 1.0
            weights = deaths.weights * precision
        usable = np.isfinite(value) & np.isfinite(weights)
        value, weights = np.where(usable, value, 0.0), np.where(usable, weights, 0.0)
        return cls(value, deaths.exposure, deaths.width, weights, transform, delta_weights)

    @property
    def profiles_scale(self) -> bool:
        return not self.known_variance

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        fitted, slope, bend = self.transform.forward(log_rate, self.width)
        residual = self.response - fitted
        pull = self._times_precision(residual)
        expected = self.weights * slope**2
        derivatives = pull * slope, expected - pull * bend, expected, self._coupling(slope)
        return RowDerivatives(lambda: -(pull * residual).sum(-1) / 2, *derivatives)

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        residual = self._residual(log_rate)
        squares = residual * self._times_precision(residual)
        variance = squares.sum(-1, keepdims=True) / (self.weights > 0).sum(-1, keepdims=True)
        variance = np.maximum(variance, np.finfo(float).tiny) if self.profiles_scale else 1.0
        loglike = (self._log_precision - np.log(2 * np.pi * variance) - squares / variance) / 2
        return np.where(self.weights > 0, loglike, 0.0)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return np.sqrt(self.weights) * self._residual(log_rate)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        return self.resid_pearson(log_rate, extra)

    def crude(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            log_rate = self.transform.inverse(self.response, self.width)
        positive = np.isfinite(log_rate)
        log_rate = np.where(positive, log_rate, -1.0)
        slope = self.transform.forward(log_rate, self.width)[1]
        return log_rate, self.weights * slope**2 * positive

    def _residual(self, log_rate: Array) -> Array:
        return self.response - self.transform.forward(log_rate, self.width)[0]

    def _times_precision(self, residual: Array) -> Array:
        return self.weights * residual

    def _coupling(self, slope: Array) -> Array | None:
        return None

    @cached_property
    def _log_precision(self) -> Array:
        return np.log(np.where(self.weights > 0, self.weights, 1.0))


@dataclass(frozen=True, eq=False)
class GeneralizedLeastSquares(LeastSquares):
    """Normal errors with a known covariance."""

    root: Array  # lower Cholesky factor of the covariance
    precision: Array

    @classmethod
    def with_covariance(cls, plain: LeastSquares, sigma: Array) -> Self:
        """Give the errors of `plain` the covariance `sigma`, which must be positive definite."""
        if not np.isfinite(sigma).all():
            raise ValueError("sigma holds missing or infinite values.")
        if np.abs(sigma - sigma.T).max() > 1e-10 * np.abs(sigma).max():
            raise ValueError("sigma is not symmetric, so it is not a covariance matrix.")
        values = np.linalg.eigvalsh(sigma)
        if bad := np.count_nonzero(values <= 1e-14 * values.max()):
            raise ValueError(
                f"sigma is not positive definite: {bad} of its {len(values)} eigenvalues are zero "
                f"or negative (the least is {values.min():.3g}), so it is no covariance matrix. "
                'The yearly survival proportions of a cohort are uncorrelated: estimator="wls" '
                "is then the efficient choice."
            )
        root = np.linalg.cholesky(sigma)
        precision = linalg.cho_solve((root, True), np.eye(len(sigma)))
        rows = plain.response, plain.exposure, plain.width, np.diag(precision)
        return cls(*rows, plain.transform, True, root, precision)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return linalg.solve_triangular(self.root, self._residual(log_rate).T, lower=True).T

    def _times_precision(self, residual: Array) -> Array:
        return residual @ self.precision

    def _coupling(self, slope: Array) -> Array:
        between = self.precision - np.diag(np.diag(self.precision))
        return slope[..., :, None] * between * slope[..., None, :]

    @cached_property
    def _log_precision(self) -> Array:
        return -2 * np.log(np.diag(self.root))
