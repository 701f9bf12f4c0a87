"""Indices that share their times, forecast together with correlated innovations."""

from collections.abc import Sequence

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.common_shocks import ShockWeights, weights_of_innovations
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
    shock_weights : ShockWeights or None
        What correlates the shocks with those of other populations; see `correlate`.
    """

    shock_weights: ShockWeights | None = None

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
        self._window = window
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
        drift_seed, process_seed = seed.spawn(2)
        if drift:
            # The variance is an estimate too, which makes every combination of errors Student's t.
            rng = np.random.default_rng(drift_seed)
            root = root * np.sqrt(self.df / rng.chisquare(self.df, size))[:, None, None]
            loadings = [fit.drift_loadings for fit in self.fits]
            shape = (loadings[0].shape[1], size, root.shape[1])
            self._add_errors(values, loadings, root, self._normal(rng, drift_seed, shape, 0))
        if process:
            rng = np.random.default_rng(process_seed)
            loadings = [fit.process_loadings for fit in self.fits]
            shape = (loadings[0].shape[1], size, root.shape[1])
            n_past = int(np.sum(~self.is_estimated[: np.flatnonzero(self.is_estimated)[-1]]))
            self._add_errors(values, loadings, root, self._normal(rng, process_seed, shape, n_past))
        return values

    def past_innovations(self) -> tuple[Array, Array]:
        """Return some times, and the orthonormal innovations there, as times by indices."""
        directions, root = np.linalg.qr(self._residuals(self.params[None])[0])
        times = self.indices[0].times
        if len(directions) < len(times):
            times = times[self._window]
        # The first time has no change before it, and that after a gap has those of several steps.
        gaps = np.diff(times, prepend=-np.inf).round(6)
        has_innovation = gaps == gaps.min()
        innovations = directions * np.copysign(1.0, root.diagonal())
        return times[has_innovation].round(6), innovations[has_innovation]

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

    def _normal(
        self,
        rng: np.random.Generator,
        seed: np.random.SeedSequence,
        shape: tuple[int, int, int],
        n_past: int,
    ) -> Array:
        """Draw shocks by paths by indices. The first `n_past` shocks fill gaps in the past."""
        # Time comes first, so that a longer horizon continues the same paths.
        if self.shock_weights is None:
            return rng.standard_normal(shape)
        n_shocks, n_paths, _ = shape
        return self.shock_weights.draw(seed, n_past, n_shocks - n_past, (n_paths,))

    def _add_errors(self, values: Array, loadings: list[Array], root: Array, normal: Array) -> None:
        """Correlate the shocks, and add each index's loadings times its shocks to `values`."""
        shocks = normal.transpose(1, 0, 2) @ root
        for i, loading in enumerate(loadings):
            values[i][:, ~self.is_estimated] += np.ascontiguousarray(shocks[:, :, i]) @ loading.T

    def _innovation_root(self, params: Array) -> Array:
        """Return for each row of parameters a triangular R; R'R is the innovation covariance."""
        # QR of the residuals is a Cholesky factor that also exists when the covariance is singular.
        root = np.linalg.qr(self._residuals(params), mode="r")
        signs = np.copysign(1.0, np.diagonal(root, axis1=1, axis2=2))
        return root * signs[:, :, None]

    def _residuals(self, params: Array) -> Array:
        """Return the whitened residuals, as rows of parameters by times by indices."""
        residuals = [
            params[:, index.positions] @ fit.residual_weights.T
            for index, fit in zip(self.indices, self.fits, strict=True)
        ]
        return np.stack(residuals, axis=-1)


def correlate(populations: Sequence[Sequence[Block]]) -> None:
    """Give each population's blocks the weights that correlate their shocks as in the past.

    A block is set beside those in the same place in the other populations, which have its seed.
    """
    alike: dict[tuple[int, str], dict[Block, None]] = {}
    for blocks in populations:
        for position, block in enumerate(blocks):
            alike.setdefault((position, block.axis), {})[block] = None

    for distinct in alike.values():
        times, innovations = zip(*(block.past_innovations() for block in distinct), strict=True)
        weights = weights_of_innovations(times, innovations)
        for block, own_weights in zip(distinct, weights, strict=True):
            block.shock_weights = own_weights
