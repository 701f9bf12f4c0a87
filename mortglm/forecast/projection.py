"""Evaluating functions of life tables on projected paths, with the warnings that tables need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import issue_warnings, label, warn
from mortglm._per_life import warning_once
from mortglm._typing import Array
from mortglm.forecast.closing import Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projector import Paths, Projector, Sampler
from mortglm.forecast.sources import Query
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.model_rates import is_grouped
from mortglm.tables.tail_warnings import warn_of_tail

# A function of a lifeline's tables, such as life expectancy. It returns a row for each path.
TableFunction = Callable[[Schedule, Lifeline], Array]

_EXPECTANCY_TOLERANCE = 0.02  # years; a constant hazard within single ages explains half of that


@dataclass(frozen=True, eq=False)
class Projection:
    """What one population's tables are made from: a grid, the paths that fill it, and a closing.

    `paths` is the central path of a forecast, or the sampler of a simulation. `number` is the
    population's position in the whole future, which a view of it keeps.
    """

    projector: Projector
    paths: Paths | Sampler
    closing: Closing
    number: int

    @property
    def central(self) -> Paths:
        """The central path."""
        return self.paths if isinstance(self.paths, Paths) else self.projector.central()

    @cached_property
    def law_closing(self) -> Closing | None:
        """The closing of ``close="law"``, if the model has one and the user has chosen none."""
        if not self.closing.is_default:
            return None
        try:
            return Closing(self.projector, "law").with_younger_ages()
        except ValueError:
            return None


class Quantity(NamedTuple):
    """A function of the life table from `age` to `until`."""

    function: TableFunction
    age: float
    until: float


def quantities_query(
    projection: Projection,
    quantities: Sequence[Quantity],
    times: pd.Index,
) -> Query:
    """Return the query that gives the quantities, as paths by quantities by times.

    `times` is as in `checked_lifelines`.
    """
    ages = np.array([quantity.age for quantity in quantities])
    untils = np.array([quantity.until for quantity in quantities])

    # The longest line comes first, so that an error names a horizon that is enough for all.
    lengths = untils if times.name == "cohort" else years_followed(projection.closing, ages, untils)
    lines = {}
    with warning_once():
        for i in np.argsort(-lengths):
            lines[i] = checked_lifelines(projection, ages[i], untils[i], times)

    tasks = []
    for i, quantity in enumerate(quantities):
        tasks += [(quantity.function, line) for line in lines[i]]
    return partial(_evaluate_by_time, tasks, len(times))


def evaluate_on_paths(tasks: Sequence[tuple[TableFunction, Lifeline]], paths: Paths) -> Array:
    """Apply each function to the tables of its lifeline; return paths by tasks."""
    return np.stack([function(line.schedule(paths), line) for function, line in tasks], axis=1)


def life_expectancy_of(schedule: Schedule, line: Lifeline) -> Array:
    """Return the expected years lived between a lifeline's two ages, on each path."""
    return schedule.expectancy(line.start, None if np.isinf(line.stop) else line.stop)


def years_followed(closing: Closing, ages: Array, untils: Array) -> Array:
    """Return for how many calendar years each life needs rates."""
    open_age = closing.ages[-1 if closing.open_position is None else closing.open_position]
    return np.minimum(untils, open_age + 1) - np.floor(ages + AGE_TOLERANCE)


def checked_lifelines(
    projection: Projection,
    age: float,
    until: float | None,
    times: pd.Index,
) -> list[Lifeline]:
    """Return a lifeline for each of the `times`, and issue the warnings that their tables need.

    `times` is named "year" or "cohort".
    """

    def lifeline(closing: Closing, time: float) -> Lifeline:
        if times.name == "cohort":
            return Lifeline(closing, age, until, cohort=time)
        return Lifeline(closing, age, until, year=time)

    # The latest comes first, so that an error names a horizon that is enough for all.
    latest_first = sorted(set(times), reverse=True)
    line_by_time = {time: lifeline(projection.closing, time) for time in latest_first}
    lines = [line_by_time[time] for time in times]

    projector = projection.projector
    if lines[0].uses_kannisto:
        projection.closing.check()
    projector.check_tail(lines[0].ages[0] + lines[0].stop)
    projector.warn_of_gaps(np.concatenate([line.year_positions for line in lines]))
    projector.warn_if_inside_periods(np.concatenate([line.calendar_years for line in lines]))
    for each in lines:
        projector.check_cohorts(each.ages, each.calendar_years)
    issue_warnings(projector.table_warnings)

    # The last line, on the central path, stands for all.
    line = lines[-1]
    central = projector.central()
    schedule = line.schedule(central)
    if np.isinf(line.stop):
        _warn_of_open_group(projector, line, schedule)

    may_differ_from_law = line.uses_kannisto or is_grouped(projector.widths)
    if may_differ_from_law and projection.law_closing is not None:
        try:
            law_line = lifeline(projection.law_closing, times[-1])
            by_law = life_expectancy_of(law_line.schedule(central), law_line)
            difference = (life_expectancy_of(schedule, line) - by_law).item()
        except ValueError:  # the law's own table may need years or ages that the projection lacks
            return lines
        _warn_if_law_differs(age, difference)
    return lines


def _evaluate_by_time(
    tasks: Sequence[tuple[TableFunction, Lifeline]], n_times: int, paths: Paths
) -> Array:
    values = evaluate_on_paths(tasks, paths)
    return values.reshape(len(values), -1, n_times)


def _warn_of_open_group(projector: Projector, line: Lifeline, schedule: Schedule) -> None:
    """Issue the warnings that `LifeTable` has for the end of a table."""
    if projector.is_derived:
        remedy = "Give a table that goes on to older ages, as close_rates makes."
    elif projector.ages[-1] > 90:
        remedy = "Close the table from a younger age, as in close={'from_age': 90}."
    else:
        remedy = "Leave out close=, and Kannisto's law takes the table on to age 120."
    grid = Grid(schedule.mx, pd.Index(line.ages), None)
    warn_of_tail(grid, schedule, np.zeros(1, dtype=bool), np.inf, remedy)


def _warn_if_law_differs(age: float, difference: float) -> None:
    """Warn if life expectancy differs by this much from that in a fitted law's own table."""
    if abs(difference) > _EXPECTANCY_TOLERANCE:
        direction = "above" if difference > 0 else "below"
        warn(
            "This table has the fitted age groups and then Kannisto's law, which gives a "
            f"life expectancy at {label(age)} that is {abs(difference):.2f} years "
            f"{direction} that of the law's own table. Pass "
            'close="law" for that one, or close="kannisto" to confirm this one.',
            kind="own law",
        )
