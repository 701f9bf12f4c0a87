"""Annuities and insurances on projected paths, life by life.

This file finds each life's table. The sum itself is `mortglm.valuation.payments.Payments.value`.
"""

from functools import partial

import numpy as np

from mortglm._messages import require_number
from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.forecast.arguments import Times, read_times
from mortglm.forecast.life_tables import build_life_table, check_values_size
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Quantity, quantities_query
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables.life_table_base import schedule_and_truncation
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import Life


def expected_present_values(
    axis: PopulationAxis, ages: Array, contracts: Contracts, times: Times, *, period: bool
) -> Array:
    """Return the value of each life's contract, as paths by populations by lives by times."""
    check_values_size(axis, len(ages), times.labels)
    cases, case_of_life = distinct_cases(ages, *contracts.columns)
    quantities = []
    for age, rate, term, deferment in cases:
        payments = contracts.payments(rate, term, deferment)
        quantities.append(Quantity(partial(_value_of, payments), age, age + payments.horizon))
    query_of = partial(
        quantities_query, quantities=quantities, times=times.labels, follow_cohort=not period
    )
    return axis.run(query_of)[:, :, case_of_life]


def projected_life(
    axis: PopulationAxis, year: float, period: bool, age: float, years: float, on_death: bool
) -> Life:
    """Return the person aged `age` in `year`, with tables for the next `years`.

    Each path and population has one. The last three arguments are those of a `LifeFactory`.
    """
    cohort = None if period else year - np.floor(age + AGE_TOLERANCE)
    times = read_times(year=None, cohort=cohort, default=year)
    table = build_life_table(axis, require_number("age", age), age + years, times)
    schedule = schedule_and_truncation(table)[0]
    return Life(schedule, age - table.ages[0])


def _value_of(payments: Payments, schedule: Schedule, line: Lifeline) -> Array:
    return payments.value(Life(schedule, line.start))
