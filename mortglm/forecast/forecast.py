"""The central forecast, with intervals in closed form."""

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.forecast.closing import Close
from mortglm.forecast.display import rates_html
from mortglm.forecast.plausibility import warn_if_implausible
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.projector import Projector
from mortglm.forecast.sources import CentralPath


class Forecast(ProjectedTables[float, pd.Series]):
    """The rates that follow when every index takes its expected path. Made by ``res.forecast``.

    Intervals hold the uncertainty of the indices' future. For that of the fitted parameters too,
    and for intervals of life expectancies and annuities, use ``res.simulate``. A model without a
    random index, such as ``deaths ~ age + year``, has the intervals of its parameters.

    Attributes
    ----------
    ages, years : Index
        The fitted ages and the forecast years.
    """

    def __init__(self, projector: Projector, *, close: Close, drift_uncertainty: bool) -> None:
        self._path = projector.central()
        self._drift_uncertainty = drift_uncertainty
        super().__init__(projector, CentralPath(self._path, drift_uncertainty), close)
        warn_if_implausible(projector, self._path)

    @property
    def rates(self) -> pd.DataFrame:
        """Death rates, as ages by forecast years. Each is the median of its distribution."""
        age, year = self._projector.cells(self._projector.future)
        rates = self._path.rates(age, year)[0]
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
        rows = {}
        for block in self._projector.blocks:
            sigmas = np.sqrt(np.diag(block.innovation_covariance()))
            for index, fit, sigma in zip(block.indices, block.fits, sigmas, strict=True):
                drift = fit.drift_weights @ block.params[index.positions]
                rows[index.name] = (str(fit.model), drift, sigma * fit.relative_drift_se, sigma)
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

        They are for the underlying rate, without the chance variation of observed deaths. If no
        index is random, they are the limits of ``res.get_prediction``: those of the parameters, and
        of extrapolating a law's smooths. They then take the formula to hold in the future, and a
        standard table as known.
        """
        limits = self._projector.rate_limits([alpha], drift=self._drift_uncertainty)
        if limits is None:
            raise ValueError(
                "The model has no random index, so all its uncertainty is in the parameters, and "
                "some of those have no standard error. Mend what the fit warned of."
            )
        lower, upper = limits[0]
        index = pd.MultiIndex.from_product([self.ages, self.years])
        return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, index=index)

    def to_frame(self) -> pd.DataFrame:
        """Fitted and forecast rates as a long frame: ``year age width rate projected``.

        The rates are not closed; ``close_rates`` and ``LifeTable.from_frame`` take the frame.
        """
        projector = self._projector
        age, year = projector.cells(np.arange(len(projector.years)))
        is_projected = np.append(~projector.is_fitted, np.ones(projector.steps, dtype=bool))
        grids = {
            "year": projector.years[year],
            "age": self.ages.to_numpy()[age],
            "width": projector.widths[age],
            "rate": self._path.rates(age, year)[0],
            "projected": is_projected[year],
        }
        shape = (len(projector.ages), len(projector.years))
        return pd.DataFrame(
            {name: np.broadcast_to(grid, shape).T.ravel() for name, grid in grids.items()}
        )

    def __repr__(self) -> str:
        models = "".join(f"; {name}: {text}" for name, text in self.index_models["model"].items())
        return f"<Forecast: {label(self.years[0])} to {label(self.years[-1])}{models}>"

    def _repr_html_(self) -> str:
        note = (
            "Death rates at some of the ages and years. The attribute .rates has all of them. See "
            "also life_expectancy(), life_table(), annuity() and plot()."
        )
        return rates_html(self, self._projector, note)

    def _indices(self, axis: str) -> pd.Series | pd.DataFrame:
        names = self._projector.index_names(axis)
        future = self._projector.future_positions(axis)
        columns = {name: self._path.index(name)[0, future] for name in names}
        frame = pd.DataFrame(columns, index=self._projector.future_times(axis))
        return frame[names[0]] if len(names) == 1 else frame

    def _conf_int(self, axis: str, alpha: float) -> pd.DataFrame:
        projector = self._projector
        projector.warn_if_smooth()
        names = projector.index_names(axis)
        times = projector.future_times(axis)
        frames = {}
        for name in names:
            lower, upper = projector.index_limits(name, [alpha], drift=self._drift_uncertainty)[0]
            frames[name] = pd.DataFrame({"lower": lower, "upper": upper}, index=times)
        return frames[names[0]] if len(names) == 1 else pd.concat(frames, axis=1)
