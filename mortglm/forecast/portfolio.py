"""The value of many annuities on the same paths, at a cost that does not grow with their number.

Lives who share a line of rates are valued together. Their value is a sum of terms S(t) / S(s), for
each life's start s and each time of payment t. Within a year of age, S(t) is a power series in t,
and 1 / S(s) a polynomial in s, both to about 1e-11. So the book enters only through sums of
weights times powers, which are the same on every path and are formed once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projector import Paths
from mortglm.schedules.schedule import Schedule, count_below
from mortglm.valuation.payments import Flows, Payments
from mortglm.valuation.statuses import Life

_POWERS = 12
_NODES = 10
_STEEPEST = 1.5  # the hazard up to which those are enough, where all are still alive
_AT_ONCE = 200_000  # numbers in a working array
_LONGEST_LIFE = 1000  # years; on some wild path, the open group's rate may be next to 0


@dataclass(frozen=True)
class Group:
    """Lives on one line of rates. The payments' terms and deferments have a row for each."""

    line: Lifeline
    starts: Array
    amounts: Array
    payments: Payments

    def merged(self) -> "Group":
        """The same, with the lives who differ only in their amounts as one."""
        payments = self.payments
        cases, position = distinct_cases(self.starts, payments.term[:, 0], payments.deferred[:, 0])
        payments = replace(payments, term=cases[:, 1:2], deferred=cases[:, 2:])
        return Group(self.line, cases[:, 0], np.bincount(position, self.amounts), payments)

    def parts(self, numbers_each: float) -> Iterator["Group"]:
        """Cut the group into parts whose working arrays stay small."""
        size, payments = max(int(_AT_ONCE / numbers_each), 1), self.payments
        for first, last in pairwise(range(0, len(self.starts) + size, size)):
            rows = slice(first, last)
            own = replace(payments, term=payments.term[rows], deferred=payments.deferred[rows])
            yield Group(self.line, self.starts[rows], self.amounts[rows], own)

    @property
    def numbers_each(self) -> float:
        """Roughly how many times of payment a life has."""
        frequency = self.payments.frequency
        return (len(self.line.ages) + 1) * (frequency if frequency < np.inf else 40)

    def flows(self, breaks: Array, *, is_open: bool) -> Flows:
        """The payments of each life's amount, with times counted from the line's first age."""
        starts, amounts = self.starts[:, None], self.amounts[:, None]
        times, once, yearly, repeats = self.payments.flows(breaks - starts, is_open=is_open)
        return Flows(starts + times, amounts * once, amounts * yearly, repeats)

    def one_by_one(self, schedule: Schedule) -> Array:
        payments, total = self.payments, np.zeros(len(schedule.mx))
        lives = self.starts, self.amounts, payments.term[:, 0], payments.deferred[:, 0]
        for start, amount, term, deferred in zip(*lives, strict=True):
            own = replace(payments, term=term, deferred=deferred)
            total += amount * own.value(Life(schedule, start))
        return total

    def value(self, paths: Paths, rng: np.random.Generator) -> Array:
        """Draw each life's death on each path, and add up what it is paid before then."""
        schedule = self.line.schedule(paths)
        total = np.zeros(count := len(schedule.mx))
        for part in self.parts(max(count, self.numbers_each)):
            alive = schedule.survival(part.starts) * (1 - rng.random((count, len(part.starts))))
            deaths = schedule.time_until(alive)
            end = min(schedule.span, deaths.max(), _LONGEST_LIFE)
            breaks = np.append(schedule.starts[schedule.starts < end], end)
            times, weights, *_ = part.flows(breaks, is_open=False)
            paid = np.pad(weights.cumsum(axis=1), [(0, 0), (1, 0)])
            if times.size:
                total += np.take_along_axis(paid, count_below(times, deaths.T), axis=1).sum(axis=0)
        return total


class Expected:
    """A group's expected value on each path."""

    def __init__(self, group: Group) -> None:
        self._group = group = group.merged()
        self._nodes = _nodes_among(group.starts)
        self._series = _expand(group, self._nodes)

    def value(self, paths: Paths) -> Array:
        schedule = self._group.line.schedule(paths)
        with np.errstate(all="ignore"):  # on the wild paths, which are done again
            total, wild = self._by_series(schedule)
        if wild.any():
            total[wild] = self._group.one_by_one(schedule.select(wild))
        return total

    def _by_series(self, schedule: Schedule) -> tuple[Array, Array]:
        """The value on each path, and marks on those whose hazards are too steep for it."""
        at_start, _, first_decay = schedule.between(0, schedule.widths[0])[0].near(self._nodes)
        total, wild = np.zeros_like(at_start), np.abs(first_decay[:, 0]) > _STEEPEST
        for starts, middles, sums, repeats in self._series:
            alive, density, decay = schedule.near(middles)
            found = _sum_series(alive, density, decay, sums)
            if repeats:
                found *= self._group.payments.tail_factor(schedule.mx[:, -1:], repeats)
            total += found
            # A cell's error goes with the share of the lives who enter it.
            if (steep := np.abs(decay).max(axis=0) > _STEEPEST).any():
                entering = schedule.survival(starts[steep]) / at_start[:, -1:]
                wild |= (entering * (decay[:, steep] / _STEEPEST) ** _POWERS > 1).any(axis=1)
        values = (total / at_start).sum(axis=1)
        return values, wild | ~np.isfinite(values)


class _Series(NamedTuple):
    """The cells in which something is paid, each within a year of age, and their `_power_sums`."""

    starts: Array
    middles: Array
    sums: Array
    repeats: float  # as in `Flows`; 0 for payments that are made once


def total_value(groups: Sequence[Sequence[Group | Expected]], paths: Paths, **draws: Any) -> Array:
    """Sum the groups of each year of valuation, as paths by years."""
    return np.column_stack([sum(group.value(paths, **draws) for group in year) for year in groups])


def _expand(group: Group, nodes: Array) -> list[_Series]:
    frame = Schedule(np.ones(len(group.line.widths)), group.line.widths)
    edges, by_repeats = frame.breaks, dict[float, Array]()
    for part in group.parts(group.numbers_each):
        times, once, yearly, repeats = part.flows(frame.breaks, is_open=frame.is_open)
        # An open group is cut into years as far as need be, so later parts only add cells.
        last = max(times.max(initial=0) + 2, edges[-1]) if frame.is_open else frame.span
        edges, basis = np.union1d(edges, np.arange(last)), _lagrange(nodes, part.starts)
        for count, weights in ({repeats: yearly} | {0: once}).items():
            sums = _power_sums(edges, times, weights, basis)
            if (before := by_repeats.get(count)) is not None:
                sums[:, : before.shape[1]] += before
            by_repeats[count] = sums
    middles = (edges[:-1] + edges[1:]) / 2
    return [
        _Series(edges[:-1][paid], middles[paid], sums[:, paid], repeats)
        for repeats, sums in by_repeats.items()
        if (paid := sums[0].any(axis=1)).any()
    ]


def _sum_series(alive: Array, density: Array, decay: Array, sums: Array) -> Array:
    """S(middle + z) = alive + density times the sum of decay^(n - 1) (-z)^n / n!, from n = 1."""
    total = sums[0].T @ alive.T
    for power in sums[1:]:
        total += power.T @ density.T
        density *= decay
    return total.T


def _power_sums(edges: Array, times: Array, weights: Array, basis: Array) -> Array:
    """Sum weight times (-z)^n / n! times each life's basis, as powers by cells by nodes."""
    paid, count = weights != 0, len(edges) - 1
    life, times, weights = np.nonzero(paid)[0], times[paid], weights[paid]
    cell = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, count - 1)
    early = (edges[cell] + edges[cell + 1]) / 2 - times
    place, sums = cell * len(basis) + life, []
    for power in range(_POWERS):
        by_life = np.bincount(place, weights, count * len(basis)).reshape(count, len(basis))
        sums.append(by_life @ basis / factorial(power))
        weights *= early
    return np.array(sums)


def _nodes_among(starts: Array) -> Array:
    """The starts themselves if they are few, or else Chebyshev's points; ascending."""
    if len(distinct := np.unique(starts)) <= _NODES:
        return distinct
    return distinct[0] + np.ptp(distinct) * (1 + chebyshev.chebpts1(_NODES)) / 2


def _lagrange(nodes: Array, starts: Array) -> Array:
    """The weights that interpolate between the nodes, as starts by nodes."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1.0, nodes[:, None] - nodes)
    return np.where(own, 1.0, (starts[:, None, None] - nodes) / gaps).prod(axis=-1)
