"""One way to forecast and simulate any fitted model, the laws included."""

from typing import Any

from mortglm.projection import Forecast, Simulation
from mortglm.projection.of_laws import projectable


def forecast(results: Any, steps: int, **options: Any) -> Forecast:
    """Forecast a fitted law, or any model that has a ``forecast`` method.

    A law's terms in a numeric year are carried on as they are. Where it has a coefficient for
    each year, through ``C(year)`` or a column of periods, those coefficients are forecast as time
    series, by default random walks with drift. A Makeham or Beard term stops at zero.

    Parameters
    ----------
    results
        A fit to data with numeric columns for the age and the year.
    steps : int
        How many years, or periods of several years, to go past the last fitted one.
    **options
        Those of a surface's ``forecast``, such as ``at={"sex": "male"}`` or ``method="linear"``.
    """
    return projectable(results).forecast(steps, **options)


def simulate(results: Any, steps: int, **options: Any) -> Simulation:
    """Simulate the futures whose centre `forecast` gives.

    The options are those of a surface's ``simulate``, such as ``nsim`` and ``rng``.
    """
    return projectable(results).simulate(steps, **options)
