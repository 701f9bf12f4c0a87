"""Annuitants who share a life table: their cash flows, and the present value of these."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule, searchsorted_by_row
from mortglm.valuation.payments import CashFlows, Payments
from mortglm.valuation.statuses import Life

_MAX_ARRAY_SIZE = 200_000  # numbers in a working array
_CONTINUOUS_FLOWS_A_YEAR = 40  # about as many nodes as the quadrature of continuous payment has
_MAX_LIFETIME = 1000  # years; on an extreme path, the open group's rate may be nearly 0


@dataclass(frozen=True)
class Annuitants:
    """Lives with the same death rates and the same interest.

    Attributes
    ----------
    widths : array
        The widths of the table's age intervals.
    starts : array
        Each life's age at the valuation, less the table's first age.
    amounts : array
        Each life's yearly amount.
    payments : Payments
        Its term and its deferment are columns, with a row for each life.
    """

    widths: Array
    starts: Array
    amounts: Array
    payments: Payments

    @property
    def flows_per_life(self) -> float:
        """Roughly how many times of payment a life has."""
        frequency = self.payments.frequency
        flows_a_year = frequency if frequency < np.inf else _CONTINUOUS_FLOWS_A_YEAR
        return (len(self.widths) + 1) * flows_a_year

    def merged(self) -> Self:
        """Return the annuitants with those who differ only in their amounts as one life."""
        terms = self.payments.term[:, 0]
        deferments = self.payments.deferred[:, 0]
        cases, case_of_life = distinct_cases(self.starts, terms, deferments)
        return replace(
            self,
            starts=cases[:, 0],
            amounts=np.bincount(case_of_life, self.amounts),
            payments=replace(self.payments, term=cases[:, 1:2], deferred=cases[:, 2:]),
        )

    def chunks(self, numbers_per_life: float) -> Iterator[Self]:
        """Yield the annuitants a few at a time, so that working arrays stay small."""
        size = max(int(_MAX_ARRAY_SIZE / numbers_per_life), 1)
        for first in range(0, len(self.starts), size):
            rows = slice(first, first + size)
            payments = replace(
                self.payments, term=self.payments.term[rows], deferred=self.payments.deferred[rows]
            )
            yield replace(
                self, starts=self.starts[rows], amounts=self.amounts[rows], payments=payments
            )

    def cash_flows(self, breaks: Array, *, is_open: bool) -> CashFlows:
        """Return the cash flows of each life's amount, timed from the table's first age."""
        starts = self.starts[:, None]
        amounts = self.amounts[:, None]
        flows = self.payments.cash_flows(breaks - starts, is_open=is_open)
        return CashFlows(
            times=starts + flows.times,
            weights=amounts * flows.weights,
            tail_weights=amounts * flows.tail_weights,
            tail_years=flows.tail_years,
        )

    def expected_value(self, schedule: Schedule) -> Array:
        """Return the total expected present value under each table, summed life by life."""
        terms = self.payments.term[:, 0]
        deferments = self.payments.deferred[:, 0]
        lives = zip(self.starts, self.amounts, terms, deferments, strict=True)
        total = np.zeros(len(schedule.mx))
        for start, amount, term, deferment in lives:
            payments = replace(self.payments, term=term, deferred=deferment)
            total += amount * payments.value(Life(schedule, start))
        return total

    def simulated_value(self, schedule: Schedule, rng: np.random.Generator) -> Array:
        """Draw each life's death under each table, and return the present value of all paid."""
        n_tables = len(schedule.mx)
        total = np.zeros(n_tables)
        for chunk in self.chunks(max(n_tables, self.flows_per_life)):
            # The inverse transform: S(time of death) is uniform between 0 and S(start).
            uniform = 1 - rng.random((n_tables, len(chunk.starts)))
            death_times = schedule.inverse_survival(schedule.survival(chunk.starts) * uniform)

            end = min(schedule.span, death_times.max(), _MAX_LIFETIME)
            breaks = np.append(schedule.starts[schedule.starts < end], end)
            flows = chunk.cash_flows(breaks, is_open=False)
            if flows.times.size == 0:
                continue

            # Column k holds the present value of a life's first k payments.
            cumulative_values = np.pad(flows.weights.cumsum(axis=1), [(0, 0), (1, 0)])
            n_received = searchsorted_by_row(flows.times, death_times.T)
            total += np.take_along_axis(cumulative_values, n_received, axis=1).sum(axis=0)
        return total
