"""Reading lines of rates off a projector's paths, with the warnings that they call for."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import issue_warnings, label, require_number, warn
from mortglm._per_life import warning_once
from mortglm._typing import Array
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.lifelines import Lifeline, single_ages
from mortglm.forecast.projector import Paths, Projector
from mortglm.forecast.sources import CentralPath, SampledPaths
from mortglm.schedules.ages import whole_if_possible
from mortglm.schedules.schedule import SAME_AGE, Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.model_rates import is_grouped
from mortglm.tables.tail import warn_of_tail

Measure = Callable[[Schedule, Lifeline], Array]

_SAME_EXPECTANCY = 0.02  # years; a constant hazard within single ages is worth half of that


class Reader:
    """Fitted and projected years, and the paths that fill them: the base of `Quantities`."""

    def __init__(
        self, projector: Projector, source: CentralPath | SampledPaths, close: Close
    ) -> None:
        self._projector, self._source, self._closing = projector, source, Closing(projector, close)
        self.ages = pd.Index(whole_if_possible(projector.ages), name="age")
        self.years = pd.Index(projector.years[projector.future], name="year")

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
        times, lone = self._times(year, cohort)
        lines = self._lifelines(self._age(age), until, times)
        values = self._source.run(partial(measure_along, [(_columns, line) for line in lines]))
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

    def _age(self, age: float | None) -> float:
        return float(self.ages[0]) if age is None else require_number("age", age)

    def _ages(self, age: ArrayLike | None) -> Array:
        return as_times("age", self.ages[0] if age is None else age).astype(float)

    def _times(self, year: ArrayLike | None, cohort: ArrayLike | None) -> tuple[pd.Index, bool]:
        """The years or cohorts asked for, and whether a single one was."""
        if year is not None and cohort is not None:
            raise ValueError("Give year or cohort, not both.")
        name, asked = ("year", year) if cohort is None else ("cohort", cohort)
        times = self.years if asked is None else pd.Index(as_times(name, asked), name=name)
        return times, asked is not None and np.ndim(asked) == 0

    def _measure(
        self, asked: Sequence[tuple[Measure, float, float]], times: pd.Index, follow: bool = False
    ) -> Array:
        """Take each measure from one age to another, in one pass: paths by measures by times."""
        ages, until = np.array([span for _, *span in asked]).T
        horizon = until if times.name == "cohort" else self._years_followed(ages, until)
        with warning_once():
            lines = {
                i: self._lifelines(ages[i], until[i], times, follow) for i in np.argsort(-horizon)
            }
        questions = [(measure, line) for i, (measure, *_) in enumerate(asked) for line in lines[i]]
        values = self._source.run(partial(measure_along, questions))
        return values.reshape(len(values), len(asked), len(times))

    def _years_followed(self, ages: Array, until: Array) -> Array:
        """How far each life's line runs. With the longest first, an error's horizon serves all."""
        closing = self._closing
        last = closing.ages[-1 if closing.open_at is None else closing.open_at]
        return np.minimum(until, last + 1) - np.floor(ages + SAME_AGE)

    def _lifelines(
        self, age: float, until: float | None, times: pd.Index, follow: bool = False
    ) -> list[Lifeline]:
        """The lines of these years or cohorts; with `follow`, of those of that age in each year."""
        key, shift = str(times.name), 0.0
        if follow and key == "year":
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
        return lines

    def _warn_of_tail(self, line: Lifeline, age: float, until: Any, time: dict[str, Any]) -> None:
        """Give `LifeTable`'s warnings, and say if the fit's own table would be another."""
        issue_warnings(self._projector.table_warnings)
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
            gap = (expectancy_of(schedule, line) - expectancy_of(own.schedule(central), own)).item()
            if abs(gap) > _SAME_EXPECTANCY:
                warn(
                    f"This table has the fitted age groups and then Kannisto's law, which gives a "
                    f"life expectancy at {label(age)} that is {abs(gap):.2f} years "
                    f"{'above' if gap > 0 else 'below'} that of the law's own table. Pass "
                    'close="law" for that one, or close="kannisto" to confirm this one.',
                    kind="own law",
                )

    @cached_property
    def _by_own_law(self) -> Closing | None:
        with suppress(ValueError):
            return Closing(self._projector, "law") if self._closing.is_default else None
        return None


def as_times(name: str, values: Any) -> Array:
    """One or several years, cohorts or ages, as a checked array."""
    items = [values] if np.ndim(values) == 0 else list(values)
    if not items:
        raise ValueError(f"{name} is empty.")
    return whole_if_possible(np.array([require_number(name, item) for item in items]))


def measure_along(questions: Sequence[tuple[Measure, Lifeline]], paths: Paths) -> Array:
    return np.stack([measure(line.schedule(paths), line) for measure, line in questions], axis=1)


def expectancy_of(schedule: Schedule, line: Lifeline) -> Array:
    return schedule.expectancy(line.start, None if np.isinf(line.stop) else line.stop)


def _columns(schedule: Schedule, line: Lifeline) -> Array:
    parts = [schedule.mx] if schedule.given_ax is None else [schedule.mx, schedule.given_ax]
    return np.stack(parts, axis=1)
