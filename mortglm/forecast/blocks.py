"""Indices that share their times, forecast together with correlated innovations."""

from collections.abc import Sequence

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.index_models import (
    BY_FORMULA,
    IndexFit,
    IndexModel,
    deterministic_fit,
    fit_index,
)
from mortglm.forecast.rate_model import Index


class Block:
    """Indices known at the same times, each with its fitted time-series model.

    Parameters
    ----------
    indices, models : sequences of equal length
    params : array
        The estimates.
    times : array
        Evenly spaced years or cohorts, at all of which the indices are wanted.
    window : array of bool
        Which estimates the models are fitted to.

    Attributes
    ----------
    is_estimated : array of bool
        Which of the `times` have an estimate. The indices are predicted at the others.
    fits : list of IndexFit
        The fitted model of each index.
    df : int
        The smallest of the fits' residual degrees of freedom.
    """

    def __init__(
        self,
        indices: Sequence[Index],
        models: Sequence[IndexModel],
        params: Array,
        times: Array,
        window: Array,
    ) -> None:
        self.indices = indices
        self.params = params
        self.times = times
        self.axis = indices[0].axis
        self.is_estimated = np.isin(times.round(6), indices[0].times.round(6))
        self.fits = [
            self._fit(index, model, window) for index, model in zip(indices, models, strict=True)
        ]
        self.df = min(fit.df for fit in self.fits)

    def expected(self, params: Array) -> Array:
        """Return the central forecast for each row of parameters, as indices by rows by times."""
        values = np.empty((len(self.fits), len(params), len(self.times)))
        for series, index, fit in zip(values, self.indices, self.fits, strict=True):
            history = params[:, index.positions]
            series[:, self.is_estimated] = history
            series[:, ~self.is_estimated] = history @ fit.mean_weights.T
        return values

    def draw(
        self, params: Array, size: int, seed: np.random.SeedSequence, *, drift: bool, process: bool
    ) -> Array:
        """Refit to each row of parameters and draw a path; return indices by paths by times.

        `params` has a row for each of the `size` paths, or one row for all of them.
        """
        values = np.repeat(self.expected(params), size // len(params), axis=1)
        root = self._innovation_root(params)

        # A stream for each source, so that switching one off leaves the other's draws alone.
        drift_rng, process_rng = map(np.random.default_rng, seed.spawn(2))
        if drift:
            # The variance is an estimate too, which makes every combination of errors Student's t.
            root = root * np.sqrt(self.df / drift_rng.chisquare(self.df, size))[:, None, None]
            self._add_errors(values, [fit.drift_loadings for fit in self.fits], root, drift_rng)
        if process:
            self._add_errors(values, [fit.process_loadings for fit in self.fits], root, process_rng)
        return values

    def innovation_covariance(self) -> Array:
        """Return the covariance of one step's innovations."""
        root = self._innovation_root(self.params[None])[0]
        return root.T @ root

    def error_covariance(self, *, drift: bool) -> Array:
        """Return the covariance of the forecast errors, as times by indices by indices."""
        if drift:
            by_index = [np.hstack([fit.process_loadings, fit.drift_loadings]) for fit in self.fits]
        else:
            by_index = [fit.process_loadings for fit in self.fits]
        loadings = np.stack(by_index)  # indices by times by shocks
        covariance = np.zeros((len(self.times), len(self.fits), len(self.fits)))
        covariance[~self.is_estimated] = np.einsum("its,jts->tij", loadings, loadings)
        return covariance * self.innovation_covariance()

    def _fit(self, index: Index, model: IndexModel, window: Array) -> IndexFit:
        if self.is_estimated.all():  # a table of fitted years needs no time series
            return deterministic_fit(np.empty((0, len(self.times))))
        if model == BY_FORMULA and index.formula is not None:
            return deterministic_fit(index.formula(self.times[~self.is_estimated]))
        history = self.params[index.positions]
        return fit_index(model, history, self.is_estimated, window, index.name)

    def _add_errors(
        self, values: Array, loadings: list[Array], root: Array, rng: np.random.Generator
    ) -> None:
        """Draw correlated shocks, and add each index's loadings times its shocks to `values`."""
        n_shocks = loadings[0].shape[1]
        n_paths = values.shape[1]
        # Time comes first, so that a longer horizon continues the same paths.
        normal = rng.standard_normal((n_shocks, n_paths, root.shape[1]))
        shocks = normal.transpose(1, 0, 2) @ root
        for i, loading in enumerate(loadings):
            values[i][:, ~self.is_estimated] += np.ascontiguousarray(shocks[:, :, i]) @ loading.T

    def _innovation_root(self, params: Array) -> Array:
        """Return for each row of parameters a triangular R; R'R is the innovation covariance."""
        residuals = [
            params[:, index.positions] @ fit.residual_weights.T
            for index, fit in zip(self.indices, self.fits, strict=True)
        ]
        # QR of the residuals is a Cholesky factor that also exists when the covariance is singular.
        root = np.linalg.qr(np.stack(residuals, axis=-1), mode="r")
        signs = np.copysign(1.0, np.diagonal(root, axis1=1, axis2=2))
        return root * signs[:, :, None]
