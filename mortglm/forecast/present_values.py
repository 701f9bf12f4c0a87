"""Annuities and insurances on projected paths, life by life.

This file finds each life's rates. The sum itself is `mortglm.valuation.payments.Payments.value`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from mortglm._messages import require_number
from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.forecast.arguments import Times
from mortglm.forecast.closing import Closing
from mortglm.forecast.diagonals import Span, age_origin, checked_lines, clock_of, diagonal_span
from mortglm.forecast.life_tables import build_schedule, check_values_size
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Projection
from mortglm.forecast.projector import Paths
from mortglm.forecast.sources import Query
from mortglm.schedules.schedule import Schedule
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.joint import LifeFactory
from mortglm.valuation.lines import Clock, Diagonal, LifeOnLine
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import Life

_TABLES_KEPT = 16  # of one batch of paths, for other lives between the same diagonals
_JOINT_TABLES_KEPT = 320_000  # counting each path and population; about 1.5 kB each


@dataclass(frozen=True)
class _Tables:
    """A span's tables from `first_age` on, and as the diagonal that starts at `age`."""

    schedule: Schedule
    first_age: float
    age: float

    @cached_property
    def diagonal(self) -> Diagonal:
        return Diagonal.of(self.schedule, self.age - self.first_age)


class _Person(NamedTuple):
    """The spans of a life, each with the age from which it is read: one table, or two diagonals."""

    spans: list[tuple[Span, float]]
    clock: Clock
    birthday: float

    @classmethod
    def of(cls, closing: Closing, age: float, time: float, years: float, period: bool) -> Self:
        """Place the person aged `age` at `time`, who is followed for so many `years`."""
        clock = clock_of(closing, time)
        reached, birthday = map(float, clock.birthdays(np.array(age), age_origin(closing)))
        if period:
            return cls([(Span(age, age + years, "year", time), age)], clock, 0.0)
        is_in_table = closing.ages[0] <= age < closing.ages[-1] + closing.widths[-1]
        if birthday == 0 or not is_in_table:  # of which its lifeline will raise the error
            return cls([(Span(age, age + years, "cohort", clock.year - reached), age)], clock, 0.0)
        n_years = float(clock.years_entered(years))
        spans = [
            (diagonal_span(closing, first_age, clock.year, n_years, period), first_age)
            for first_age in (reached - 1, reached)
        ]
        return cls(spans, clock, birthday)

    def status(self, tables_of: Callable[[Span, float], _Tables]) -> Life | LifeOnLine:
        """Return the life on these tables."""
        first, *others = [tables_of(*span) for span in self.spans]
        if not others:
            return Life(first.schedule, first.age - first.first_age)
        return LifeOnLine(first.diagonal, others[0].diagonal, self.birthday, self.clock.elapsed)


def expected_present_values(
    axis: PopulationAxis, ages: Array, contracts: Contracts, times: Times, *, period: bool
) -> Array:
    """Return the value of each life's contract, as paths by populations by lives by times."""
    check_values_size(axis, len(ages), times.labels)
    cases, case_of_life = distinct_cases(ages, *contracts.columns)
    order = np.argsort(cases[:, 0])  # so that neighbours share their diagonals
    lives = [(case[0], contracts.payments(*case[1:])) for case in cases[order]]
    values = axis.run(partial(_query, lives, times, period))
    return values[:, :, np.argsort(order)[case_of_life]]


def projected_lives(axis: PopulationAxis, time: float, period: bool) -> LifeFactory:
    """Return the maker of people at `time`, on each path and population.

    It keeps some tables for others of the same age, as each takes a pass over the paths.
    """
    closing = axis[0].closing
    n_tables = len(axis) * (1 if axis.source.labels is None else len(axis.source.labels))

    @lru_cache(int(np.clip(_JOINT_TABLES_KEPT // n_tables, 2, 256)))
    def tables_of(span: Span, age: float) -> _Tables:
        lines = axis.each(lambda projection: checked_lines(projection, [span])[span])
        return _Tables(build_schedule(axis, lines), lines[0].ages[0], age)

    def life(age: float, years: float, on_death: bool) -> Life | LifeOnLine:
        person = _Person.of(closing, require_number("age", age), time, years, period)
        return person.status(tables_of)

    return life


def _query(
    lives: Sequence[tuple[float, Payments]], times: Times, period: bool, projection: Projection
) -> Query:
    tasks = []
    for label in times.labels:
        for age, payments in lives:
            time = label + age if times.labels.name == "cohort" else label
            person = _Person.of(projection.closing, age, time, payments.horizon, period)
            tasks.append((person, payments))
    lines = checked_lines(projection, [span for person, _ in tasks for span, _ in person.spans])
    return partial(_evaluate, tasks, lines, len(lives))


def _evaluate(
    tasks: Sequence[tuple[_Person, Payments]],
    lines: Mapping[Span, Lifeline],
    n_lives: int,
    paths: Paths,
) -> Array:
    """Return the values as paths by lives by times."""

    @lru_cache(_TABLES_KEPT)
    def tables_of(span: Span, age: float) -> _Tables:
        return _Tables(lines[span].schedule(paths), lines[span].ages[0], age)

    values = np.array([payments.value(person.status(tables_of)) for person, payments in tasks])
    return values.reshape(-1, n_lives, values.shape[-1]).T
