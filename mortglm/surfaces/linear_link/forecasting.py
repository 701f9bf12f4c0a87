"""Linear-Link's ``forecast`` and ``simulate``, which take the keywords of every model's."""

from typing import Any

import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Seed
from mortglm.forecast.closing import KANNISTO, Close
from mortglm.forecast.forecast import Forecast
from mortglm.forecast.index_models import Order
from mortglm.forecast.projector import Projector
from mortglm.forecast.simulation import Simulation
from mortglm.samples.populations import At

_USUAL_GAMMA_ORDER = (1, 1, 0)


class LinkForecasting:
    """A mixin for Linear-Link's results, which supply ``_projector``."""

    def forecast(
        self,
        steps: int,
        *,
        expectancy: pd.Series | None = None,
        anchor: int | None = None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = _USUAL_GAMMA_ORDER,
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        drift_uncertainty: bool = True,
        close: Close = KANNISTO,
        at: At = None,
    ) -> Forecast:
        """Forecast life expectancy, or take it as given, and `derive` each year's rates from it.

        By default the fit's life expectancy goes on as a random walk with drift, which the
        forecast has as ``kappa``. Intervals hold its uncertainty alone: beta and nu count as known.

        Parameters
        ----------
        steps : int
            How many years, or periods of several years, to go past the last fitted one.
        expectancy : Series, optional
            The life expectancy at ``theta`` for each forecast year, which ``life_expectancy()``
            then returns under the same `close`. The walk's intervals are put around it.
        anchor : int, optional
            As in `derive`, whose other options keep their defaults.
        method, order, window
            The time-series model of life expectancy, as for the period index of other models.
        gamma_order
            Refused: there is no cohort index.
        jump_off : {"fitted", "observed"}
            "observed" means ``anchor=1``.
        drift_uncertainty, close, at
            As for other models. With ``close=False`` the rates are those of `rates`.

        Returns
        -------
        Forecast
        """
        series = {"method": method, "order": order, "window": window}
        anchor = _anchor(anchor, jump_off, gamma_order)
        projector = self._projector(steps, expectancy, anchor, close, at, series)
        return Forecast(projector, close=close, drift_uncertainty=drift_uncertainty)

    def simulate(
        self,
        steps: int,
        *,
        nsim: int = 1000,
        rng: Seed = None,
        expectancy: pd.Series | pd.DataFrame | None = None,
        anchor: int | None = None,
        parameter_uncertainty: bool = True,
        drift_uncertainty: bool = True,
        process_uncertainty: bool = True,
        bootstrap: Any = None,
        method: str | None = None,
        order: Order | None = None,
        gamma_order: Order | None = _USUAL_GAMMA_ORDER,
        window: tuple[float | None, float | None] | None = None,
        jump_off: str = "fitted",
        close: Close = KANNISTO,
        at: At = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Simulation:
        """Simulate life expectancy, and give each path the rates that are derived from it.

        Those are interpolated between 500 solved tables, which meets a path's life expectancy to
        about 0.001 years.

        Parameters
        ----------
        expectancy : Series or DataFrame, optional
            A Series by year is the centre of the walk. A frame of paths by years, such as another
            simulation's ``life_expectancy()``, replaces the walk: its rows are taken in turn.
        parameter_uncertainty, bootstrap
            Beta and nu count as known, so the first has no effect and the second is refused.
        steps, anchor, method, order, gamma_order, window, jump_off, close, at
            As in `forecast`.
        nsim, rng, drift_uncertainty, process_uncertainty, n_jobs, progress
            As for other models.

        Returns
        -------
        Simulation
        """
        if bootstrap is not None:
            raise ValueError("Linear-Link's futures take beta and nu as known: drop bootstrap.")
        series = {"method": method, "order": order, "window": window}
        anchor = _anchor(anchor, jump_off, gamma_order)
        return Simulation(
            self._projector(steps, expectancy, anchor, close, at, series),
            nsim,
            rng,
            parameters=False,
            drift=drift_uncertainty,
            process=process_uncertainty,
            close=close,
            n_jobs=n_jobs,
            progress=progress,
        )

    def _projector(
        self, steps: int, given: Any, anchor: Any, close: Close, at: At, series: dict[str, Any]
    ) -> Projector:
        raise NotImplementedError


def _anchor(anchor: int | None, jump_off: str, gamma_order: Order | None) -> int | None:
    """Read the keywords of every model's forecast in Linear-Link's terms."""
    if gamma_order != _USUAL_GAMMA_ORDER:
        raise ValueError("Linear-Link has no cohort index: drop gamma_order.")
    msg.require_choice("jump_off", jump_off, ["fitted", "observed"])
    return 1 if jump_off == "observed" and anchor is None else anchor
