"""A fit's parameters as a source of error, and their likelihood for a profile."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import diagonal
from mortglm.estimates.profile import MAX_PROFILED_PARAMS, NEAR_BOUND
from mortglm.estimates.sources import ErrorSource, Matrix, totals_of
from mortglm.fitting.fit import Fit

_LEAST_CORRELATION = 0.1  # of a value with a parameter near its bound, for it to be profiled
_ROWS_PER_BATCH = 500  # of a covariance, which bounds the memory of rows @ V
_SMALLEST_EIGENVALUE = 1e-12  # of the information, relative to the largest


class ParameterErrors(ErrorSource):
    """The errors of a fit's working parameters. Pickling keeps the covariance, and not the fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit: Fit | None = fit
        self._covariance = fit.covariance
        self.size = len(fit.params)
        # The same for every result of one fit, wherever it has been stored.
        self.key = hashlib.sha256(np.asarray(fit.params, dtype="<f8").tobytes()).hexdigest()
        self.df = float(fit.df_denom if fit.use_t else np.inf)

    @cached_property
    def is_near_bound(self) -> bool:  # type: ignore[override]
        return self._fit is not None and bound_distance(self._fit) < NEAR_BOUND

    def near_bound_of(self, rows: Matrix) -> Array:
        """Mark the rows that are correlated with a parameter which is near its bound."""
        is_near = super().near_bound_of(rows)
        if not is_near.any() or self._fit is None:
            return is_near
        bounds, distances = _bounds_and_distances(self._fit)
        if distances.min() == 0:  # an estimate on its bound has no covariance to judge by
            return is_near
        bounds = bounds[distances < NEAR_BOUND]
        covariances = rows @ self._covariance.left_multiply(bounds).T
        variance_products = np.outer(self.variances_of(rows), self.variances_of(bounds))
        is_correlated = covariances**2 > _LEAST_CORRELATION**2 * variance_products
        return is_near & is_correlated.any(axis=1)

    @cached_property
    def totals(self) -> Hashable:  # type: ignore[override]
        if self._fit is None or not len(self._fit.sample):
            return None
        sample = self._fit.sample.before_estimator
        return totals_of(sample.deaths.response, sample.numbers("exposure", 1.0))

    def linearise(self, values: Array, jacobian: Matrix) -> Linearised:
        """Return values with this Jacobian, which may lack the last parameters' columns."""
        shape = (jacobian.shape[0], self.size - jacobian.shape[1])
        if shape[1] > 0 and isinstance(jacobian, np.ndarray):
            jacobian = np.hstack([jacobian, np.zeros(shape)])
        elif shape[1] > 0:
            jacobian = sparse.hstack([jacobian, sparse.csr_array(shape)], format="csr")
        return Linearised(values, {self: jacobian})

    def working_se(self) -> Array:
        """Return the standard error of each working parameter."""
        return np.sqrt(self.variances_of(diagonal(np.ones(self.size))))

    def variances_of(self, rows: Matrix) -> Array:
        return self._covariance.variances_of(rows)

    def covariance_of(self, rows: Matrix) -> Array:
        blocks = []
        for start in range(0, rows.shape[0], _ROWS_PER_BATCH):
            product = self._covariance.left_multiply(rows[start : start + _ROWS_PER_BATCH])
            blocks.append(rows @ product.T)
        return np.hstack(blocks)

    def region(self) -> "FitRegion | None":
        return self._region

    @cached_property
    def _region(self) -> "FitRegion | None":
        fit = self._fit
        if fit is None or not len(fit.sample) or self.size > MAX_PROFILED_PARAMS:
            return None
        if not fit.converged or not fit.estimator.maximises_loglike:
            return None
        return FitRegion(fit)

    def __getstate__(self) -> dict[str, object]:
        computed = {"totals": self.totals, "is_near_bound": self.is_near_bound}
        return {**vars(self), **computed, "_fit": None, "_region": None}


class FitRegion:
    """A fit's likelihood as a `LikelihoodRegion`: free of its bounds, within its constraints."""

    def __init__(self, fit: Fit) -> None:
        self._likelihood = fit.likelihood
        self._covariance = fit.covariance
        self.estimate = fit.working_params
        point = fit.likelihood.at(self.estimate)
        self._maximum = float(point.value)

        # A part of a law that has vanished has no information. This keeps the steps finite there.
        ridge = 1 / np.maximum(self.estimate**2, 1)
        information = point.information(expected=True).dense() + np.diag(ridge)
        sd = 1 / np.sqrt(np.diag(information))
        constraints = fit.coordinates.gradient_to_working(fit.active_set.constraints.matrix)
        free = np.diag(sd)
        if len(constraints):
            free = free @ linalg.null_space(constraints * sd)
        eigenvalues, eigenvectors = linalg.eigh(free.T @ information @ free)
        eigenvalues = np.maximum(eigenvalues, _SMALLEST_EIGENVALUE * eigenvalues.max())
        self.root = free @ eigenvectors / np.sqrt(eigenvalues)

        region = fit.likelihood.region
        can_move = ~fit.active_set.constraints.spans(region.matrix)
        bounds = region.matrix[can_move] @ self.root
        lengths = np.linalg.norm(bounds, axis=1)
        self.bounds = bounds / lengths[:, None]
        self.slack = np.maximum(region.slack(self.estimate)[can_move], 0) / lengths

    def deviance(self, params: Array) -> tuple[float, Array]:
        lower, upper = self._likelihood.region.box
        point = self._likelihood.at(np.clip(params, lower, upper))  # rounding may pass a bound
        return 2 * (self._maximum - float(point.value)), -2 * point.gradient()

    def scale_for(self, rows: Array) -> float:
        """Return the fit's scale, or under a sandwich the values' mean design effect."""
        covariance = self._covariance
        if covariance.sandwich is None:
            return covariance.scale
        by_model = replace(covariance, scale=1.0, sandwich=None).variances_of(rows)
        effects = covariance.variances_of(rows)[by_model > 0] / by_model[by_model > 0]
        return float(effects.mean()) if len(effects) else covariance.scale


def bound_distance(fit: Fit) -> float:
    """Return the least distance of a parameter of the rates from a bound, in standard errors."""
    _, distances = _bounds_and_distances(fit)
    return float(distances.min(initial=np.inf))


def _bounds_and_distances(fit: Fit) -> tuple[Array, Array]:
    """Return the normals of the bounds that the rates can reach, and the distance from each."""
    region = fit.active_set.region
    n_bounds = len(region) - len(fit.sample.family.extra_names)  # a dispersion's comes last
    if n_bounds <= 0:
        return region.matrix[:0], np.empty(0)
    rows = region.matrix[:n_bounds]
    slack = region.slack(fit.working_params)[:n_bounds]
    is_active = region.active(fit.working_params)[:n_bounds]
    distances = in_standard_errors(slack, fit.covariance.variances_of(rows), is_active)
    can_move = ~fit.active_set.constraints.spans(rows)
    return rows[can_move], distances[can_move]


def in_standard_errors(slack: Array, variances: Array, is_active: Array) -> Array:
    """Return the distances from bounds: 0 on a bound, and ``inf`` if there is no variance."""
    with np.errstate(all="ignore"):
        return np.where(is_active, 0.0, np.where(variances > 0, slack / np.sqrt(variances), np.inf))
