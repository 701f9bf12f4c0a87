"""Indices that share their times, forecast together with correlated innovations."""

from collections.abc import Sequence

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.index_models import (
    BY_FORMULA,
    Extrapolator,
    IndexModel,
    fit_index,
    follow_formula,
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
    """

    def __init__(
        self,
        indices: Sequence[Index],
        models: Sequence[IndexModel],
        params: Array,
        times: Array,
        window: Array,
    ) -> None:
        self.indices, self.params, self.times, self.axis = indices, params, times, indices[0].axis
        self.known = np.isin(times.round(6), indices[0].times.round(6))
        self.fits = [self._fit(*pair, window) for pair in zip(indices, models, strict=True)]
        self.df = min(fit.df for fit in self.fits)

    def expected(self, params: Array) -> Array:
        """The central forecast for each row of parameters: indices by rows by times."""
        values = np.empty((len(self.fits), len(params), len(self.times)))
        for series, index, fit in zip(values, self.indices, self.fits, strict=True):
            series[:, self.known] = history = params[:, index.positions]
            series[:, ~self.known] = history @ fit.mean.T
        return values

    def draw(
        self, params: Array, size: int, seed: np.random.SeedSequence, *, drift: bool, process: bool
    ) -> Array:
        """Refit to each row of parameters and draw a path: indices by paths by times."""
        values = np.repeat(self.expected(params), size // len(params), axis=1)
        root = self._innovation_root(params)
        # A stream for each source, so that switching one off leaves the others' draws alone.
        drift_rng, process_rng = map(np.random.default_rng, seed.spawn(2))
        sources = []
        if drift:
            # The variance is an estimate too, which makes every combination of errors Student's t.
            root = root * np.sqrt(self.df / drift_rng.chisquare(self.df, size))[:, None, None]
            sources.append((drift_rng, [fit.drift_error for fit in self.fits]))
        if process:
            sources.append((process_rng, [fit.process for fit in self.fits]))
        for rng, loadings in sources:
            # Time comes first, so that a longer horizon continues the same paths.
            normal = rng.standard_normal((loadings[0].shape[1], size, root.shape[1]))
            shocks = normal.transpose(1, 0, 2) @ root
            for i, loading in enumerate(loadings):
                values[i][:, ~self.known] += np.ascontiguousarray(shocks[:, :, i]) @ loading.T
        return values

    def innovation_covariance(self) -> Array:
        """The covariance of one step's innovations."""
        root = self._innovation_root(self.params[None])[0]
        return root.T @ root

    def error_covariance(self, *, drift: bool) -> Array:
        """The covariance of the forecast errors at each time: times by indices by indices."""
        loadings = np.stack(
            [np.hstack([f.process, f.drift_error]) if drift else f.process for f in self.fits]
        )
        covariance = np.zeros((len(self.times), len(self.fits), len(self.fits)))
        covariance[~self.known] = np.einsum("its,jts->tij", loadings, loadings)
        return covariance * self.innovation_covariance()

    def _fit(self, index: Index, model: IndexModel, window: Array) -> Extrapolator:
        if self.known.all():  # a table of fitted years needs no time series
            return follow_formula(np.empty((0, len(self.times))))
        if model == BY_FORMULA and index.formula:
            return follow_formula(index.formula(self.times[~self.known]))
        return fit_index(model, self.params[index.positions], self.known, window, index.name)

    def _innovation_root(self, params: Array) -> Array:
        # QR of the residuals is a Cholesky factor that also exists when the covariance is singular.
        residuals = [
            params[:, index.positions] @ fit.residuals.T
            for index, fit in zip(self.indices, self.fits, strict=True)
        ]
        root = np.linalg.qr(np.stack(residuals, axis=-1), mode="r")
        return root * np.copysign(1.0, np.diagonal(root, axis1=1, axis2=2))[:, :, None]
