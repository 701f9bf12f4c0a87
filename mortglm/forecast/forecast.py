"""The central forecast, with intervals in closed form."""

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.forecast.closing import Close
from mortglm.forecast.plausibility import check_future
from mortglm.forecast.projector import Projector
from mortglm.forecast.quantities import Quantities
from mortglm.forecast.sources import CentralPath


class Forecast(Quantities):
    """The rates that follow when every index takes its expected path. Made by ``res.forecast``.

    Intervals hold the uncertainty of the indices' future. For that of the fitted parameters too,
    and for intervals of life expectancies and annuities, use ``res.simulate``.

    Attributes
    ----------
    ages, years : Index
        The fitted ages and the forecast years.
    """

    def __init__(self, projector: Projector, *, close: Close, drift_uncertainty: bool) -> None:
        self._path, self._drift = projector.central(), drift_uncertainty
        super().__init__(projector, CentralPath(self._path, drift_uncertainty), close)
        check_future(projector, self._path)

    @property
    def rates(self) -> pd.DataFrame:
        """Death rates, as ages by forecast years. Each is the median of its distribution."""
        rates = self._path.rates(*self._projector.cells(self._projector.future))[0]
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
                drift = fit.drift @ block.params[index.positions]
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
        if (limits := self._projector.rate_limits([alpha], drift=self._drift)) is None:
            raise ValueError(
                "The model has no random index, so all its uncertainty is in the parameters. "
                "Use simulate() for intervals."
            )
        lower, upper = limits[0]
        index = pd.MultiIndex.from_product([self.ages, self.years])
        return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, index=index)

    def to_frame(self) -> pd.DataFrame:
        """Fitted and forecast rates as a long frame: ``year age width rate projected``.

        The rates are not closed; ``close_rates`` and ``LifeTable.from_frame`` take the frame.
        """
        projector = self._projector
        age, year = self._projector.cells(np.arange(len(projector.years)))
        columns = {
            "year": projector.years[year],
            "age": self.ages.to_numpy()[age],
            "width": projector.widths[age],
            "rate": self._path.rates(age, year)[0],
            "projected": np.append(~projector.fitted, [True] * projector.steps)[year],
        }
        filled = np.broadcast_arrays(*columns.values())
        return pd.DataFrame({name: v.T.ravel() for name, v in zip(columns, filled, strict=True)})

    def __repr__(self) -> str:
        models = "".join(f"; {name}: {text}" for name, text in self.index_models["model"].items())
        return f"<Forecast: {label(self.years[0])} to {label(self.years[-1])}{models}>"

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
            lower, upper = self._projector.index_limits(str(name), [alpha], drift=self._drift)[0]
            frames[name] = pd.DataFrame({"lower": lower, "upper": upper}, index=centre.index)
        return frames.popitem()[1] if len(frames) == 1 else pd.concat(frames, axis=1)
