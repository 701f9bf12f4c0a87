"""Period and cohort life tables, and life expectancies, from projected rates."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, require_number
from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.forecast.arguments import Times, read_numbers
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import (
    Projection,
    Quantity,
    checked_lifelines,
    evaluate_on_paths,
    life_expectancy_of,
    quantities_query,
)
from mortglm.forecast.projectors import describe
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import with_population

_NUMBERS_PER_AGE = 4  # that a life table holds at once while it is built


def life_expectancies(axis: PopulationAxis, ages: Array, until: float, times: Times) -> Array:
    """Return the years lived from each age to `until`: paths by populations by ages by times."""
    check_values_size(axis, len(ages), times.labels)
    cases, case_of_age = distinct_cases(ages)
    quantities = [Quantity(life_expectancy_of, age, until) for age in cases[:, 0]]
    values = axis.run(partial(quantities_query, quantities=quantities, times=times.labels))
    return values[:, :, case_of_age]


def check_values_size(axis: PopulationAxis, n_ages: int, times: pd.Index) -> None:
    """Refuse values for so many ages and times that those of all the paths take too much memory."""
    remedy = f"fewer ages, or fewer {times.name}s with {times.name}="
    axis.check_size(n_ages * len(times), remedy)


def read_until(until: float | None) -> float:
    """Return the age at which a life expectancy stops counting, which may be infinite."""
    if until is None or np.array_equal(until, np.inf):
        return np.inf
    return require_number("until", until)


def first_age_of_cohorts(projection: Projection, cohort: ArrayLike) -> float:
    """Return the youngest age at which all these cohorts have rates."""
    age_in_first_year = projection.projector.years[0] - read_numbers("cohort", cohort).min()
    ages = projection.closing.single_ages()
    ages = ages[ages >= projection.projector.first_age]
    return ages[min(np.searchsorted(ages, age_in_first_year), len(ages) - 1)]


def build_life_table(
    axis: PopulationAxis,
    age: float,
    until: float | None,
    times: Times,
    *,
    cuts_last_interval: bool = False,
) -> LifeTable:
    """Return a table from `age` to `until` for each path, population and time.

    The interval that holds `until` stays whole, unless `cuts_last_interval`.
    """
    by_population = axis.each(partial(checked_lifelines, age=age, until=until, times=times.labels))
    _require_same_ages(axis.labels, [lines[0] for lines in by_population])
    lines = by_population[0]
    axis.check_size(
        _NUMBERS_PER_AGE * len(lines[0].ages) * len(lines),
        "fewer years or ages of tables, or for life_expectancy() or annuity(), which keep none",
    )
    stop = None
    last_width = lines[0].widths[-1]
    width_to_until = lines[0].stop - lines[0].widths[:-1].sum()
    is_inside = width_to_until < last_width - AGE_TOLERANCE
    if cuts_last_interval and is_inside and lines[0].stop > lines[0].start + AGE_TOLERANCE:
        stop = lines[0].stop
        last_width = width_to_until

    columns = partial(_rates_and_ax, stop=stop)
    values = axis.run_queries(
        partial(evaluate_on_paths, [(columns, line) for line in own]) for own in by_population
    )
    ages = pd.Index(integers_if_whole(lines[0].ages), name="age")
    labels = axis.table_labels(None if times.is_scalar else times.labels)

    def by_age_and_table(column: Array) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(column.reshape(-1, len(ages)).T, index=ages, columns=labels)
        return frame[0] if labels is None else frame

    # The axes of `values` are paths, populations, times, columns (m_x, and perhaps a_x) and ages.
    rates = by_age_and_table(values[..., 0, :])
    has_ax = values.shape[-2] > 1
    ax = by_age_and_table(values[..., 1, :]) if has_ax else "constant"
    tables = LifeTable.from_rates(rates, ax=ax, last_width=last_width)
    first, *others = [axis.projector(position).population for position in range(len(axis))]
    shared = {
        name: value
        for name, value in first.items()
        if all(other.get(name) == value for other in others)
    }
    return with_population(tables, shared)


def build_schedule(axis: PopulationAxis, lines: list[Lifeline]) -> Schedule:
    """Return the table of each path and population, along that population's line."""
    _require_same_ages(axis.labels, lines)
    widths = lines[0].widths
    axis.check_size(_NUMBERS_PER_AGE * len(widths), "a shorter term")
    columns = partial(_rates_and_ax, stop=None)
    values = axis.run_queries(partial(evaluate_on_paths, [(columns, line)]) for line in lines)
    mx, *ax = values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1)
    return Schedule(mx, widths, *ax)


def _require_same_ages(labels: pd.Index | None, lines: list[Lifeline]) -> None:
    """Refuse to make one set of the tables of populations whose age intervals differ."""
    first = lines[0]
    for position, line in enumerate(lines):
        is_same = np.array_equal([line.ages, line.widths], [first.ages, first.widths])
        if labels is not None and not is_same:
            raise ValueError(
                f"The table of {describe(labels, [0])} has {_describe_ages(first)}, and that of "
                f"{describe(labels, [position])} has {_describe_ages(line)}, so they make no set. "
                "Choose ages that all have with age= and until=, or one population with "
                "future[label]."
            )


def _describe_ages(line: Lifeline) -> str:
    return f"{len(line.ages)} ages from {label(line.ages[0])} to {label(line.ages[-1])}"


def _rates_and_ax(schedule: Schedule, line: Lifeline, stop: float | None) -> Array:
    """Return m_x, and a_x unless the hazard is piecewise constant: paths by columns by ages."""
    if stop is not None:
        schedule, _ = schedule.between(0.0, stop)
    columns = [schedule.mx]
    if schedule.given_ax is not None:
        columns.append(schedule.given_ax)
    return np.stack(columns, axis=1)
