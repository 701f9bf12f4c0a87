"""The central forecast, with intervals in closed form."""

from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd

from mortglm._messages import label, require_choice
from mortglm.forecast.basis import exports
from mortglm.forecast.closing import Close
from mortglm.forecast.display import rates_html
from mortglm.forecast.projected_tables import ProjectedTables
from mortglm.forecast.projection import Projection
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors
from mortglm.forecast.sources import CentralPath
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.age_basis import with_basis
from mortglm.tables.basis_mixin import MEASURES


class Forecast(ProjectedTables[float, pd.Series]):
    """The rates that follow when every index takes its expected path. Made by ``res.forecast``.

    Intervals hold the uncertainty of the indices' future. For that of the fitted parameters too,
    and for intervals of life expectancies and annuities, use ``res.simulate``. A model without a
    random index, such as ``deaths ~ age + year``, has the intervals of its parameters.

    A forecast of several populations has them as the outer level of the rows of every result, and
    ``forecast["male"]`` is the forecast of one.
    """

    _checks_plausibility = True

    def __init__(
        self, projector: Projector | Projectors, *, close: Close, drift_uncertainty: bool
    ) -> None:
        self._drift_uncertainty = drift_uncertainty
        super().__init__(projector, CentralPath(drift_uncertainty), close)

    @property
    def rates(self) -> pd.DataFrame:
        """Death rates, as ages by forecast years. Each is the median of its distribution."""
        return self._with_basis(self._axis.stack(_rates))

    @property
    def kappa(self) -> pd.Series | pd.DataFrame:
        """The period index by forecast year, with one column each if there are several."""
        return self._axis.stack(partial(_indices, "year"))

    @property
    def gamma(self) -> pd.Series | pd.DataFrame:
        """The cohort index, for the cohorts after the last one estimated."""
        return self._axis.stack(partial(_indices, "cohort"))

    @property
    def index_models(self) -> pd.DataFrame:
        """For each index its ``model``, ``drift``, ``drift_se`` and ``sigma``, all for one step."""
        return self._axis.stack(_index_models)

    def kappa_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""Prediction intervals of `kappa`: columns ``lower`` and ``upper``, for each index.

        For a random walk observed over n steps, the limits h steps ahead are

        .. math:: \hat\kappa \pm t_{n-1} \, \hat\sigma \sqrt{h + h^2 / n},

        or :math:`\hat\kappa \pm z \hat\sigma \sqrt{h}` with ``drift_uncertainty=False``.
        """
        return self._axis.stack(partial(_index_limits, "year", alpha, self._drift_uncertainty))

    def gamma_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals of `gamma`: columns ``lower`` and ``upper``."""
        return self._axis.stack(partial(_index_limits, "cohort", alpha, self._drift_uncertainty))

    def rates_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Prediction intervals of `rates`: columns ``lower`` and ``upper``, by age and year.

        They are for the underlying rate, without the chance variation of observed deaths. If no
        index is random, they are the limits of ``res.get_prediction``: those of the parameters, and
        of extrapolating a law's smooths. They then take the formula to hold in the future, and a
        standard table as known.
        """
        return self._axis.stack(partial(_rate_limits, alpha, self._drift_uncertainty))

    def estimate(self, *arguments: object, **keywords: object) -> NoReturn:
        """Refuse, as one path has no spread. Use ``res.simulate(steps).estimate(...)``."""
        raise TypeError(
            "A forecast is one path, and so gives no error of a quantity. Ask the same of "
            f"simulate({len(self.years)})."
        )

    def to_frame(self) -> pd.DataFrame:
        """Fitted and forecast rates as a long frame: ``year age width rate projected``.

        The columns that tell several populations apart come first. The rates are not closed;
        ``close_rates`` and ``LifeTable.from_frame`` take the frame.
        """
        frame = self._axis.stack(_long_frame)
        return self._with_basis(frame if self.labels is None else frame.droplevel(-1).reset_index())

    def probabilities(self) -> pd.DataFrame:
        """The probabilities of dying q of the closed period tables, as ages by forecast years.

        That of an open group is for one year.
        """
        return self._with_basis(self._axis.stack(exports.probabilities))

    def improvement(self, *, on: str = "probability") -> pd.DataFrame:
        r"""The forecast's own improvement scale, as the closed tables' ages by calendar years.

        .. math:: i_{x,t} = 1 - q_{x,t} / q_{x,t-1}

        ``LifeTable.project`` takes it: from the table of the last fitted year, it gives back the
        table of every forecast year. With ``on="rate"``, in both calls, it is the fall of m.
        """
        require_choice("on", on, MEASURES)
        return self._axis.stack(partial(exports.improvement, on))

    def _with_basis(self, frame: pd.DataFrame) -> pd.DataFrame:
        return with_basis(frame, self._axis.projector(0).population)

    def __repr__(self) -> str:
        years = f"{label(self.years[0])} to {label(self.years[-1])}"
        models = _index_models(self._axis.reference[0])["model"]
        described = "".join(f"; {name}: {text}" for name, text in models.items())
        return f"<Forecast: {self._describe_populations()}{years}{described}>"

    def _repr_html_(self) -> str:
        note = (
            "Death rates at some of the ages and years. The attribute .rates has all of them. See "
            "also life_expectancy(), life_table(), annuity() and plot()."
        )
        return rates_html(self, self._axis, note)


# The results of one population.


def _ages(projector: Projector) -> pd.Index:
    return pd.Index(integers_if_whole(projector.ages), name="age")


def _rates(projection: Projection) -> pd.DataFrame:
    projector = projection.projector
    rates = projection.central.rates(*projector.cells(projector.future))[0]
    projector.check_cohorts(projector.ages[:, None], projector.years[projector.future])
    return pd.DataFrame(rates, index=_ages(projector), columns=projector.forecast_years())


def _rate_limits(alpha: float, drift: bool, projection: Projection) -> pd.DataFrame:
    projector = projection.projector
    limits = projector.rate_limits([alpha], drift=drift)
    if limits is None and projector.is_derived:
        raise ValueError(
            "A projected or blended basis has no limits in closed form, and a scale has no error "
            "at all. Make the basis from a simulation, and take quantiles of its rates()."
        )
    if limits is None:
        raise ValueError(
            "The model has no random index, so all its uncertainty is in the parameters, and "
            "some of those have no standard error. Mend what the fit warned of."
        )
    lower, upper = limits[0]
    index = pd.MultiIndex.from_product([_ages(projector), projector.forecast_years()])
    return pd.DataFrame({"lower": lower.ravel(), "upper": upper.ravel()}, index=index)


def _long_frame(projection: Projection) -> pd.DataFrame:
    projector = projection.projector
    age, year = projector.cells(np.arange(len(projector.years)))
    is_projected = np.append(~projector.is_fitted, np.ones(projector.steps, dtype=bool))
    grids = {
        "year": projector.years[year],
        "age": _ages(projector).to_numpy()[age],
        "width": projector.widths[age],
        "rate": projection.central.rates(age, year)[0],
        "projected": is_projected[year],
    }
    shape = (len(projector.ages), len(projector.years))
    return pd.DataFrame(
        {name: np.broadcast_to(grid, shape).T.ravel() for name, grid in grids.items()}
    )


def _index_models(projection: Projection) -> pd.DataFrame:
    rows = {}
    for block in projection.projector.blocks:
        sigmas = np.sqrt(np.diag(block.innovation_covariance()))
        for index, fit, sigma in zip(block.indices, block.fits, sigmas, strict=True):
            drift = fit.drift_weights @ block.params[index.positions]
            rows[index.name] = (str(fit.model), drift, sigma * fit.relative_drift_se, sigma)
    columns = ["model", "drift", "drift_se", "sigma"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _indices(axis: str, projection: Projection) -> pd.Series | pd.DataFrame:
    projector = projection.projector
    names = projector.index_names(axis)
    future = projector.future_positions(axis)
    columns = {name: projection.central.index(name)[0, future] for name in names}
    frame = pd.DataFrame(columns, index=projector.future_times(axis))
    return frame[names[0]] if len(names) == 1 else frame


def _index_limits(axis: str, alpha: float, drift: bool, projection: Projection) -> pd.DataFrame:
    projector = projection.projector
    projector.warn_if_smooth()
    names = projector.index_names(axis)
    times = projector.future_times(axis)
    frames = {}
    for name in names:
        lower, upper = projector.index_limits(name, [alpha], drift=drift)[0]
        frames[name] = pd.DataFrame({"lower": lower, "upper": upper}, index=times)
    return frames[names[0]] if len(names) == 1 else pd.concat(frames, axis=1)
