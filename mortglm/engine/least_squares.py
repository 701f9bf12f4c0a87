"""Least squares, as a Gaussian family on a transformed rate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, RowDerivatives
from mortglm.engine.transforms import Transform

# A covariance matrix must be symmetric within this share of its largest entry, and each of its
# eigenvalues must exceed this share of the largest.
_SYMMETRY_RTOL = 1e-10
_MIN_RELATIVE_EIGENVALUE = 1e-14
_PLACEHOLDER_LOG_RATE = -1.0  # inside every transform's domain; its row gets no weight


@dataclass(frozen=True, eq=False)
class LeastSquares(Family):
    """Independent normal errors. `response` is the transformed rate, and `weights` its precision.

    Unless `known_variance` is true, the precisions are known only up to a common factor.
    """

    transform: Transform
    known_variance: bool

    name = "Gaussian"
    covariance_from_expected = True

    @classmethod
    def of(cls, deaths: DeathFamily, transform: Transform, *, delta_weights: bool) -> Self:
        """Transform the observed rates; a row that has no such value gets weight zero.

        With `delta_weights`, a row is weighted by its delta-method precision, taken as known.
        """
        with np.errstate(all="ignore"):
            observed_log_rate = deaths.log_rate(deaths.response)
            response, derivative, _ = transform.forward(observed_log_rate, deaths.width)
            precision = deaths.precision(deaths.response) / derivative**2 if delta_weights else 1.0
            weights = deaths.weights * precision
        is_usable = np.isfinite(response) & np.isfinite(weights)
        return cls(
            response=np.where(is_usable, response, 0.0),
            exposure=deaths.exposure,
            width=deaths.width,
            weights=np.where(is_usable, weights, 0.0),
            transform=transform,
            known_variance=delta_weights,
        )

    @property
    def profiles_scale(self) -> bool:
        return not self.known_variance

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        fitted, derivative, second_derivative = self.transform.forward(log_rate, self.width)
        residual = self.response - fitted
        weighted_residual = self._times_precision(residual)
        expected = self.weights * derivative**2
        return RowDerivatives(
            total=lambda: -(weighted_residual * residual).sum(-1) / 2,
            score=weighted_residual * derivative,
            observed=expected - weighted_residual * second_derivative,
            expected=expected,
            coupling=self._information_between_rows(derivative),
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        residual = self._residual(log_rate)
        squares = residual * self._times_precision(residual)
        variance = 1.0
        if self.profiles_scale:
            n_rows = (self.weights > 0).sum(-1, keepdims=True)
            variance = np.maximum(squares.sum(-1, keepdims=True) / n_rows, np.finfo(float).tiny)
        loglike = (self._log_precision - np.log(2 * np.pi * variance) - squares / variance) / 2
        return np.where(self.weights > 0, loglike, 0.0)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return np.sqrt(self.weights) * self._residual(log_rate)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        return self.resid_pearson(log_rate, extra)

    def crude_log_rates(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            log_rate = self.transform.inverse(self.response, self.width)
        has_log = np.isfinite(log_rate)
        log_rate = np.where(has_log, log_rate, _PLACEHOLDER_LOG_RATE)
        _, derivative, _ = self.transform.forward(log_rate, self.width)
        return log_rate, np.where(has_log, self.weights * derivative**2, 0.0)

    def _residual(self, log_rate: Array) -> Array:
        fitted, _, _ = self.transform.forward(log_rate, self.width)
        return self.response - fitted

    def _times_precision(self, residual: Array) -> Array:
        return self.weights * residual

    def _information_between_rows(self, derivative: Array) -> Array | None:
        return None

    @cached_property
    def _log_precision(self) -> Array:
        """Each row's term of the log determinant of the precision matrix."""
        return np.log(np.where(self.weights > 0, self.weights, 1.0))


@dataclass(frozen=True, eq=False)
class GeneralizedLeastSquares(LeastSquares):
    """Correlated normal errors with a known covariance."""

    cholesky: Array  # the lower Cholesky factor of the covariance
    precision: Array  # the inverse of the covariance

    @classmethod
    def with_covariance(cls, plain: LeastSquares, sigma: Array) -> Self:
        """Give the errors of `plain` the covariance `sigma`, which must be positive definite."""
        _check_covariance(sigma)
        root = np.linalg.cholesky(sigma)
        precision = linalg.cho_solve((root, True), np.eye(len(sigma)))
        return cls(
            response=plain.response,
            exposure=plain.exposure,
            width=plain.width,
            weights=np.diag(precision),
            transform=plain.transform,
            known_variance=True,
            cholesky=root,
            precision=precision,
        )

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return linalg.solve_triangular(self.cholesky, self._residual(log_rate).T, lower=True).T

    def _times_precision(self, residual: Array) -> Array:
        return residual @ self.precision

    def _information_between_rows(self, derivative: Array) -> Array:
        off_diagonal = self.precision - np.diag(np.diag(self.precision))
        return derivative[..., :, None] * off_diagonal * derivative[..., None, :]

    @cached_property
    def _log_precision(self) -> Array:
        return -2 * np.log(np.diag(self.cholesky))


def _check_covariance(sigma: Array) -> None:
    """Raise an error unless `sigma` is finite, symmetric and positive definite."""
    if not np.isfinite(sigma).all():
        raise ValueError("sigma holds missing or infinite values.")
    if np.abs(sigma - sigma.T).max() > _SYMMETRY_RTOL * np.abs(sigma).max():
        raise ValueError("sigma is not symmetric, so it is not a covariance matrix.")
    eigenvalues = np.linalg.eigvalsh(sigma)
    n_bad = np.count_nonzero(eigenvalues <= _MIN_RELATIVE_EIGENVALUE * eigenvalues.max())
    if n_bad:
        raise ValueError(
            f"sigma is not positive definite: {n_bad} of its {len(eigenvalues)} eigenvalues are "
            f"zero or negative (the least is {eigenvalues.min():.3g}), so it is no covariance "
            "matrix. The yearly survival proportions of a cohort are uncorrelated: "
            'estimator="wls" is then the efficient choice.'
        )
