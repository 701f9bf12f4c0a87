"""One way to forecast and simulate any fitted model, the laws included."""

from collections.abc import Mapping
from typing import Any

from mortglm.core.keywords import passes_on
from mortglm.laws.results import LawResults
from mortglm.projection.central import Forecast
from mortglm.projection.methods import Projectable
from mortglm.projection.of_laws import LawFuture
from mortglm.projection.rate_model import RateModel
from mortglm.projection.simulation import Simulation


@passes_on(Projectable.forecast)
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


@passes_on(Projectable.simulate)
def simulate(results: Any, steps: int, **options: Any) -> Simulation:
    """Simulate the futures whose centre `forecast` gives.

    The options are those of a surface's ``simulate``, such as ``nsim`` and ``rng``.
    """
    return projectable(results).simulate(steps, **options)


def projectable(results: Any) -> Projectable:
    """Return what forecasts a fit: the laws lie below this package, so they cannot do it."""
    inner = getattr(results, "_results", results)
    if isinstance(inner, Projectable):
        return inner
    if isinstance(inner, LawResults):
        return _FittedLaw(inner)
    raise TypeError(f"{type(inner).__name__} cannot be forecast. Pass a fitted law or surface.")


class _FittedLaw(Projectable):
    def __init__(self, results: LawResults) -> None:
        self._results, self.converged = results, results.converged

    def _rate_model(self, at: Mapping[str, Any]) -> RateModel:
        return LawFuture(self._results, at).rate_model()
