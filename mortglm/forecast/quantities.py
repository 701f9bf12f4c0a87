"""The life-table quantities that a forecast and a simulation share."""

from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, require_choice, require_number
from mortglm._per_life import distinct_cases, index_of
from mortglm._typing import Array
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projector import Limits, Paths
from mortglm.forecast.reader import expectancy_of, measure_along
from mortglm.forecast.sources import Spread
from mortglm.forecast.values import Values
from mortglm.plots.fans import Fan, plot_fans

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Quantities(Values):
    """Fitted and projected years, read as life tables."""

    def life_expectancy(
        self,
        age: ArrayLike | None = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        until: float | None = None,
    ) -> Any:
        r"""Period or cohort life expectancy.

        .. math:: e_x = \int_x^{until} \exp\Big(-\int_x^u \mu\Big) \, du

        Parameters
        ----------
        age : float or list of float, optional
            The youngest fitted age by default.
        year : int or list of int, optional
            For period values, from the rates of that year alone. By default every forecast year.
        cohort : int or list of int, optional
            For the people born that year, who meet the rate of age x in year ``cohort + x``.
        until : float, optional
            Count the years lived before this age only.

        Returns
        -------
        float, Series or DataFrame
            A forecast gives one value for each age and each year or cohort, with the ages as rows.
            A simulation has a row for each path, and the rest as columns.
        """
        cases, position = distinct_cases(self._ages(age))
        stop = (
            np.inf
            if until is None or np.array_equal(until, np.inf)
            else require_number("until", until)
        )
        times, lone = self._times(year, cohort)
        values = self._measure([(expectancy_of, x, stop) for (x,) in cases], times)[:, position]
        return self._source.label_by_age(values, index_of(age), times, lone, "life_expectancy")

    def plot(
        self,
        which: str | None = None,
        *,
        age: ArrayLike | None = None,
        until: float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw a fan chart, with bands of 50, 80 and 95 %.

        Parameters
        ----------
        which : str, optional
            The name of an index, ``"rate"``, or ``"life_expectancy"`` (period), whose bands only
            a simulation has. By default every period index, or else the rate.
        age : float or list of float, optional
            For a rate or life expectancy, with a panel for each; the youngest by default.
        until : float, optional
            As in `life_expectancy`.
        ax : Axes, optional
            Or a list of them, for several indices or ages.
        """
        projector = self._projector
        axes = {index.name: index.axis for block in projector.blocks for index in block.indices}
        names = [name for name, axis in axes.items() if axis == "year"]
        if which == "kappa" and names and "kappa" not in axes:  # as in res.kappa: all of them
            which = None
        require_choice("which", which, [None, *axes, "rate", "life_expectancy"])
        if which is None and not names:
            which = "rate"
        if which in ("rate", "life_expectancy"):
            fan = self._rate_fan if which == "rate" else partial(self._expectancy_fan, until)
            fans = {name: drawn for x in self._ages(age) for name, drawn in fan(x).items()}
            return plot_fans(fans, log=which == "rate", ax=ax)
        shown = names if which is None else [which]
        return plot_fans({name: self._index_fan(name, axes[name]) for name in shown}, ax=ax)

    def _index_fan(self, name: str, axis: str) -> Fan:
        projector = self._projector
        block, _ = projector.find(name)
        ahead = projector.ahead(axis)
        past = np.where(block.known, projector.central().index(name)[0], np.nan)[: ahead[0]]
        query = partial(indices_at, [name], ahead)
        centre, bands = self._source.spread(query, partial(self._index_limits, name))
        times = pd.Index(block.times, name=axis)
        return Fan(pd.Series(past, times[: ahead[0]]), pd.Series(centre, times[ahead]), bands)

    def _index_limits(self, name: str, alphas: list[float], drift: bool) -> Limits:
        self._projector.warn_if_smooth()
        return self._projector.index_limits(name, alphas, drift=drift)

    def _rate_fan(self, age: float) -> dict[str, Fan]:
        projector = self._projector
        position = projector.age_position(np.array([age]))

        def limits(alphas: list[float], drift: bool) -> Limits:
            found = projector.rate_limits(alphas, drift=drift) or []
            return [(low[position[0]], high[position[0]]) for low, high in found]

        spread = self._source.spread(methodcaller("rates", position, projector.future), limits)
        past = projector.central().rates(position, np.arange(projector.last + 1))
        return {f"death rate at age {label(age)}": self._fan(past, spread)}

    def _expectancy_fan(self, until: float | None, age: float) -> dict[str, Fan]:
        projector = self._projector
        ahead = [(expectancy_of, line) for line in self._lifelines(age, until, self.years)]
        spread = self._source.spread(partial(measure_along, ahead))
        lines = [
            Lifeline(self._closing, age, until, year=year)
            for year in projector.years[: projector.last + 1]
        ]
        past = measure_along([(expectancy_of, line) for line in lines], projector.central())
        ages = f"at age {label(age)}" if until is None else f"from {label(age)} to {label(until)}"
        return {f"life expectancy {ages}, years": self._fan(past, spread)}

    def _fan(self, past: Array, spread: Spread) -> Fan:
        fitted = self._projector.fitted
        history = pd.Series(past[0], self._projector.years[: len(fitted)]).where(fitted)
        return Fan(history, pd.Series(spread[0], self.years), spread[1])


def indices_at(names: list[str], positions: Array, paths: Paths) -> Array:
    return np.hstack([paths.index(name)[:, positions] for name in names])
