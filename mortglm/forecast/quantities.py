"""The life-table quantities that a forecast and a simulation share."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import issue, label, require_choice, require_number, warn
from mortglm._typing import Array
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.lifelines import Lifeline, single_ages
from mortglm.forecast.projector import Limits, Paths, Projector
from mortglm.forecast.sources import CentralPath, SampledPaths, Spread
from mortglm.plots.fans import Fan, plot_fans
from mortglm.tables import LifeTable
from mortglm.tables.ages import whole_if_possible
from mortglm.tables.arithmetic import SAME_AGE, Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.schedules import is_grouped
from mortglm.tables.tail import warn_of_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measure = Callable[[Schedule, Lifeline], Array]

_SAME_EXPECTANCY = 0.02  # years; a constant hazard within single ages is worth half of that


class Quantities:
    """Fitted and projected years, read as life tables."""

    def __init__(
        self, projector: Projector, source: CentralPath | SampledPaths, close: Close
    ) -> None:
        self._projector, self._source, self._closing = projector, source, Closing(projector, close)
        self.ages = pd.Index(whole_if_possible(projector.ages), name="age")
        self.years = pd.Index(projector.years[projector.future], name="year")

    def life_expectancy(
        self,
        age: float | None = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        until: float | None = None,
    ) -> Any:
        r"""Period or cohort life expectancy.

        .. math:: e_x = \int_x^{until} \exp\Big(-\int_x^u \mu\Big) \, du

        Parameters
        ----------
        age : float, optional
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
            A forecast gives one value for each year or cohort, and a simulation one for each path
            as well.
        """
        age = self._age(age)
        times, lines, lone = self._lifelines(age, until, year, cohort)
        values = self._source.run(partial(_measure, _expectancy, lines))
        return self._source.label(values, times, lone, "life_expectancy")

    def annuity(
        self,
        age: float,
        *,
        interest: float,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        due: bool = False,
        term: float | None = None,
        deferred: float = 0,
        frequency: int = 1,
        period: bool = False,
    ) -> Any:
        r"""The present value of a life annuity of 1 a year, following the annuitant's cohort.

        .. math:: a_{x,t} = \sum_{k \ge 1} (1 + i)^{-k} \exp\Big(-\sum_{j<k} \mu_{x+j,t+j}\Big)

        Parameters
        ----------
        age : float
            The age at valuation.
        interest : float
            The effective yearly rate: 0.02 for 2 %.
        year : int or list of int, optional
            The year of valuation, by default the first forecast year. The annuitant then grows
            older as the years pass, so this is the same as ``cohort=year - age``.
        cohort : int or list of int, optional
            The year of birth.
        due, term, deferred, frequency
            As in ``LifeTable.annuity``.
        period : bool
            Use the rates of ``year`` at every age, as if mortality then stopped changing.

        Returns
        -------
        float, Series or DataFrame
            As for `life_expectancy`.
        """
        age = self._age(age)
        terms: dict[str, Any] = {
            "due": due,
            "term": term,
            "deferred": deferred,
            "frequency": frequency,
        }
        measure = partial(_annuity, interest=require_number("interest", interest), **terms)
        Schedule(np.array([1e3]), np.array([np.inf])).annuity(**measure.keywords)  # checks them
        if period and cohort is not None:
            raise ValueError("period=True takes the rates of one year: give year, not cohort.")
        if year is None and cohort is None:
            year = self.years[0]
        until = None if term is None else age + max(deferred + term - due / frequency, 0)
        times, lines, lone = self._lifelines(age, until, year, cohort, follow=not period)
        return self._source.label(
            self._source.run(partial(_measure, measure, lines)), times, lone, "annuity"
        )

    def life_table(
        self,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        until: float | None = None,
    ) -> LifeTable:
        """Period or cohort life tables, joining fitted and projected years.

        Parameters
        ----------
        year, cohort : int or list of int, optional
            As in `life_expectancy`.
        age : float, optional
            The table's first age. By default the youngest for which there are rates.
        until : float, optional
            The age at which to stop, which shortens the horizon that a cohort needs.

        Returns
        -------
        LifeTable
            With one table for each year or cohort, and in a simulation for each path as well.
        """
        if age is None and cohort is not None:
            reached = self._projector.years[0] - as_times("cohort", cohort).min()
            ages = single_ages(self._closing)
            age = ages[min(np.searchsorted(ages, reached), len(ages) - 1)]
        times, lines, lone = self._lifelines(self._age(age), until, year, cohort)
        values = self._source.run(partial(_measure, _columns, lines))
        ages = pd.Index(whole_if_possible(lines[0].ages), name="age")
        labels = self._source.table_labels(None if lone else times)
        rates, *ax = (
            pd.DataFrame(part.reshape(-1, len(ages)).T, index=ages, columns=labels)
            for part in np.moveaxis(values, 2, 0)
        )
        if labels is None:
            rates, ax = rates[0], [part[0] for part in ax]
        return LifeTable.from_rates(
            rates, ax=ax[0] if ax else "constant", last_width=lines[0].widths[-1]
        )

    def plot(
        self,
        which: str | None = None,
        *,
        age: float | None = None,
        until: float | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw a fan chart, with bands of 50, 80 and 95 %.

        Parameters
        ----------
        which : str, optional
            The name of an index, ``"rate"``, or ``"life_expectancy"`` (period), whose bands only
            a simulation has. By default every period index, or else the rate.
        age : float, optional
            For a rate or life expectancy; the youngest by default.
        until : float, optional
            As in `life_expectancy`.
        ax : Axes, optional
            Or a list of them, for several indices.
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
            return plot_fans(fan(self._age(age)), log=which == "rate", ax=ax)
        shown = names if which is None else [which]
        return plot_fans({name: self._index_fan(name, axes[name]) for name in shown}, ax=ax)

    def _age(self, age: float | None) -> float:
        return float(self.ages[0]) if age is None else require_number("age", age)

    def _lifelines(
        self,
        age: float,
        until: float | None,
        year: ArrayLike | None,
        cohort: ArrayLike | None,
        follow: bool = False,
    ) -> tuple[pd.Index, list[Lifeline], bool]:
        """The years or cohorts asked for, their lines, and whether a single one was asked for."""
        if year is not None and cohort is not None:
            raise ValueError("Give year or cohort, not both.")
        name, asked = ("year", year) if cohort is None else ("cohort", cohort)
        times = self.years if asked is None else pd.Index(as_times(name, asked), name=name)
        key, shift = name, 0.0
        if follow and cohort is None:
            key, shift = "cohort", np.floor(age + SAME_AGE)
        line = partial(Lifeline, self._closing, age, until)
        # The latest comes first, so that an error names a horizon that serves them all.
        built = {time: line(**{key: time - shift}) for time in sorted(set(times), reverse=True)}
        lines = [built[time] for time in times]
        if lines[0].is_closed_by_law:
            self._closing.check()
        self._projector.warn_of_gaps(np.concatenate([line.years for line in lines]))
        self._projector.warn_if_inside_periods(np.concatenate([line.calendar for line in lines]))
        self._warn_of_tail(lines[-1], age, until, {key: times[-1] - shift})
        return times, lines, asked is not None and np.ndim(asked) == 0

    def _warn_of_tail(self, line: Lifeline, age: float, until: Any, time: dict[str, Any]) -> None:
        """Give `LifeTable`'s warnings, and say if the fit's own table would be another."""
        issue(self._projector.table_notes)
        central = self._projector.central()
        schedule = line.schedule(central)
        if np.isinf(line.stop):
            grid = Grid(schedule.mx, pd.Index(line.ages), None)
            remedy = "Leave out close=, and Kannisto's law takes the table on to age 120."
            if self._projector.ages[-1] > 90:
                remedy = "Close the table from a younger age, as in close={'from_age': 90}."
            warn_of_tail(grid, schedule, np.zeros(1, dtype=bool), np.inf, remedy)
        may_differ = line.is_closed_by_law or is_grouped(self._projector.widths)
        if not may_differ or self._by_own_law is None:
            return
        with suppress(ValueError):  # the law's own table may need years or ages that we lack
            own = Lifeline(self._by_own_law, age, until, **time)
            gap = (_expectancy(schedule, line) - _expectancy(own.schedule(central), own)).item()
            if abs(gap) > _SAME_EXPECTANCY:
                warn(
                    f"This table has the fitted age groups and then Kannisto's law, which gives a "
                    f"life expectancy at {label(age)} that is {abs(gap):.2f} years "
                    f"{'above' if gap > 0 else 'below'} that of the law's own table. Pass "
                    'close="law" for that one, or close="kannisto" to confirm this one.'
                )

    @cached_property
    def _by_own_law(self) -> Closing | None:
        with suppress(ValueError):
            return Closing(self._projector, "law") if self._closing.is_default else None
        return None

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
        ahead = self._lifelines(age, until, None, None)[1]
        spread = self._source.spread(partial(_measure, _expectancy, ahead))
        lines = [
            Lifeline(self._closing, age, until, year=year)
            for year in projector.years[: projector.last + 1]
        ]
        past = _measure(_expectancy, lines, projector.central())
        ages = f"at age {label(age)}" if until is None else f"from {label(age)} to {label(until)}"
        return {f"life expectancy {ages}": self._fan(past, spread)}

    def _fan(self, past: Array, spread: Spread) -> Fan:
        fitted = self._projector.fitted
        history = pd.Series(past[0], self._projector.years[: len(fitted)]).where(fitted)
        return Fan(history, pd.Series(spread[0], self.years), spread[1])


def as_times(name: str, values: Any) -> Array:
    """One or several years, cohorts or ages, as a checked array."""
    items = [values] if np.ndim(values) == 0 else list(values)
    if not items:
        raise ValueError(f"{name} is empty.")
    return whole_if_possible(np.array([require_number(name, item) for item in items]))


def indices_at(names: list[str], positions: Array, paths: Paths) -> Array:
    return np.hstack([paths.index(name)[:, positions] for name in names])


def _measure(measure: Measure, lines: Sequence[Lifeline], paths: Paths) -> Array:
    return np.stack([measure(line.schedule(paths), line) for line in lines], axis=1)


def _expectancy(schedule: Schedule, line: Lifeline) -> Array:
    return schedule.expectancy(line.start, None if np.isinf(line.stop) else line.stop)


def _annuity(schedule: Schedule, line: Lifeline, **terms: Any) -> Array:
    return schedule.annuity(line.start, **terms)


def _columns(schedule: Schedule, line: Lifeline) -> Array:
    parts = [schedule.mx] if schedule.given_ax is None else [schedule.mx, schedule.given_ax]
    return np.stack(parts, axis=1)
