"""The central forecast, with intervals in closed form."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm._messages import label, require_level
from mortglm._typing import Array
from mortglm.plots.fans import LEVELS
from mortglm.projection.blocks import Block
from mortglm.projection.lifelines import Close
from mortglm.projection.outlook import Outlook, Query, Spread
from mortglm.projection.projector import Projector


class Forecast(Outlook):
    """The rates that follow when every index takes its expected path. Made by ``res.forecast``.

    Intervals hold the uncertainty of the indices' future. For that of the fitted parameters too,
    and for intervals of life expectancies and annuities, use ``res.simulate``.

    Attributes
    ----------
    ages, years : Index
        The fitted ages and the forecast years.
    """

    def __init__(self, projector: Projector, *, close: Close, drift_uncertainty: bool) -> None:
        super().__init__(projector, close)
        self._drift_uncertainty = drift_uncertainty
        self._path = projector.central()

    @property
    def rates(self) -> pd.DataFrame:
        """Death rates, as ages by forecast years. Each is the median of its distribution."""
        rates = self._path.rates(*self._grid(self._projector.future))[0]
        return pd.DataFrame(rates, index=self.ages, columns=self.years)

    @property
    def kappa(self) -> pd.Series | pd.DataFrame:
        """The period index by forecast year, with one column each if there are several."""
        return self._indices("year")

    @property
    def gamma(self) -> pd.Series | pd.DataFrame:
        """The cohort index, for the cohorts after the last one estimated."""
        return self._indices("cohort")

    @property
    def index_models(self) -> pd.DataFrame:
        """For each index its ``model``, ``drift``, ``drift_se`` and ``sigma``, all for one step."""
        params, rows = self._projector.model.params, {}
        for block in self._projector.blocks:
            sigmas = np.sqrt(np.diag(block.innovation_covariance(params)))
            for index, fit, sigma in zip(block.indices, block.fits, sigmas, strict=True):
                drift = fit.drift @ params[index.positions]
                rows[index.name] = (str(fit.model), drift, sigma * fit.drift_se, sigma)
        columns = ["model", "drift", "drift_se", "sigma"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def kappa_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""Prediction intervals of `kappa`: columns ``lower`` and ``upper``, for each index.

        For a random walk observed over n steps, the limits h steps ahead are

        .. math:: \hat\kappa \pm t_{n-1} \, \hat\sigma \sqrt{h + h^2 / n},

        or :math:`\hat\kappa \pm z \hat\sigma \sqrt{h}` with ``drift_uncertainty=False``.
        """
        return self._conf_int("year", alpha)

    def gamma_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals of `gamma`: columns ``lower`` and ``upper``."""
        return self._conf_int("cohort", alpha)

    def rates_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals of `rates`: columns ``lower`` and ``upper``, by age and year.

        They are for the underlying rate, without the chance variation of observed deaths.
        """
        lower, upper = self._rate_limits([alpha])[0]
        index = pd.MultiIndex.from_product([self.ages, self.years])
        return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, index=index)

    def to_frame(self) -> pd.DataFrame:
        """Fitted and forecast rates as a long frame: ``year age width rate projected``.

        The rates are not closed; ``close_rates`` and ``LifeTable.from_frame`` take the frame.
        """
        projector = self._projector
        age, year = self._grid(np.arange(len(projector.years)))
        columns = {
            "year": projector.years[year],
            "age": self.ages.to_numpy()[age],
            "width": projector.model.widths[age],
            "rate": self._path.rates(age, year)[0],
            "projected": np.append(~projector.fitted, [True] * projector.steps)[year],
        }
        filled = np.broadcast_arrays(*columns.values())
        return pd.DataFrame({name: v.T.ravel() for name, v in zip(columns, filled, strict=True)})

    def __repr__(self) -> str:
        models = "".join(f"; {name}: {text}" for name, text in self.index_models["model"].items())
        return f"<Forecast: {label(self.years[0])} to {label(self.years[-1])}{models}>"

    def _grid(self, years: Array) -> tuple[Array, Array]:
        return np.arange(len(self.ages))[:, None], years[None, :]

    def _indices(self, axis: str) -> pd.Series | pd.DataFrame:
        found, ahead = self._projector.on_axis(axis), self._projector.ahead(axis)
        names = [block.indices[i].name for block, i in found]
        frame = pd.DataFrame(
            {name: self._path.index(name)[0, ahead] for name in names},
            index=pd.Index(found[0][0].times[ahead], name=axis),
        )
        return frame[names[0]] if len(names) == 1 else frame

    def _conf_int(self, axis: str, alpha: float) -> pd.DataFrame:
        self._projector.warn_if_smooth()
        centres, frames = pd.DataFrame(self._indices(axis)), {}
        for name, centre in centres.items():
            lower, upper = self._limits(str(name), self._projector.ahead(axis), alpha)
            frames[name] = pd.DataFrame({"lower": lower, "upper": upper}, index=centre.index)
        return frames.popitem()[1] if len(frames) == 1 else pd.concat(frames, axis=1)

    def _limits(self, name: str, ahead: Array, alpha: float) -> tuple[Array, Array]:
        """An index's interval."""
        block, i = self._projector.find(name)
        centre = self._path.values[self._projector.blocks.index(block)][i, 0, ahead]
        reach = self._quantile(alpha, block.df) * np.sqrt(self._covariance(block)[ahead, i, i])
        return block.indices[i].floored(centre - reach), block.indices[i].floored(centre + reach)

    def _covariance(self, block: Block) -> Array:
        return block.error_covariance(self._projector.model.params, drift=self._drift_uncertainty)

    def _quantile(self, alpha: float, df: int) -> float:
        require_level(alpha)
        if self._drift_uncertainty:
            return -special.stdtrit(df, alpha / 2)
        return -special.ndtri(alpha / 2)

    def _rate_limits(self, alphas: list[float]) -> list[tuple[Array, Array]]:
        projector, path = self._projector, self._path
        if not projector.blocks:
            raise ValueError(
                "The model has no random index, so all its uncertainty is in the parameters. "
                "Use simulate() for intervals."
            )
        projector.warn_if_smooth()
        age, year = self._grid(projector.future)
        variances = [self._variance(k, age, year) for k in range(len(projector.blocks))]
        centre, limits = path.linked(age, year)[0], []
        for alpha in alphas:
            quantiles = [self._quantile(alpha, block.df) for block in projector.blocks]
            reach = np.sqrt(np.maximum(np.tensordot(np.square(quantiles), variances, 1), 0))
            to_rates = projector.model.to_rates
            limits.append((to_rates(centre - reach, age), to_rates(centre + reach, age)))
        return limits

    def _variance(self, k: int, age: Array, year: Array) -> Array:
        """The predictor's variance from one block: exact if it is linear in the indices."""
        path, block = self._path, self._projector.blocks[k]
        covariance = self._covariance(block)
        centre, slopes = path.predictor(age, year)[0], []
        for i, variance in enumerate(covariance.max(axis=0).diagonal()):
            step = 1e-4 * np.sqrt(variance) or 1.0
            values = [array.copy() for array in path.values]
            values[k][i] += step
            slopes.append((replace(path, values=values).predictor(age, year)[0] - centre) / step)
        at_cells = covariance[self._projector.time_position(block, age, year)]
        return np.einsum("i...,...ij,j...->...", np.array(slopes), at_cells, np.array(slopes))

    def _run(self, query: Query) -> tuple[Array, int]:
        path = replace(self._path)
        return query(path), int(np.sum(path.flat_tail))

    def _label(self, values: Array, times: pd.Index, lone: bool, name: str) -> Any:
        return float(values[0, 0]) if lone else pd.Series(values[0], times, name=name)

    def _table_labels(self, times: pd.Index | None) -> pd.Index | None:
        return times

    def _index_spread(self, name: str, ahead: Array) -> Spread:
        self._projector.warn_if_smooth()
        centre = self._path.index(name)[0, ahead]
        return centre, {level: self._limits(name, ahead, 1 - level) for level in LEVELS}

    def _rate_spread(self, age: Array) -> Spread:
        centre = self._path.rates(age, self._projector.future)[0]
        if not self._projector.blocks:
            return centre, {}
        limits = zip(LEVELS, self._rate_limits([1 - level for level in LEVELS]), strict=True)
        return centre, {level: (low[age[0]], high[age[0]]) for level, (low, high) in limits}

    def _expectancy_spread(self, age: float, until: float | None) -> Spread:
        return self.life_expectancy(age, until=until).to_numpy(), {}
