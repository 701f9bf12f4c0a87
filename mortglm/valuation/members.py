"""The members of a book on their lines: the diagonals that they need, and when they are paid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mortglm._per_life import distinct_cases
from mortglm._typing import Array
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.book import Book
from mortglm.valuation.lines import BEYOND_TABLE, Clock, Diagonal, snap
from mortglm.valuation.payments import GAUSS_NODES, GAUSS_WEIGHTS

NEGLIGIBLE = 1e-13  # the share of a payment at which the years of an open group stop being listed
_MAX_YEARS = 1000  # on an extreme path, the open group's rate may be nearly 0
_MAX_ARRAY_SIZE = 100_000  # numbers in a working array, so that it stays in the processor's cache


class Need(NamedTuple):
    """The diagonal of a population from an `age`, for `n_years`, which may be infinite."""

    population: int
    age: float
    n_years: float


class Lives(NamedTuple):
    """Each life's two diagonals, as positions among the needs, and its birthday; see `Line`."""

    younger: Array
    older: Array
    birthdays: Array

    def take(self, rows: Array) -> "Lives":
        """Return the lives at these positions."""
        return Lives(self.younger[rows], self.older[rows], self.birthdays[rows])


class Instalments(NamedTuple):
    """The payments of the first year of each pension, as instalments by members.

    Attributes
    ----------
    years, fractions : array
        The calendar year of each, counted from that of the valuation, and its time in that year.
    sizes : array
        Its share of the yearly amount.
    n_paid, n_certain : array
        In how many years it is paid at most, and in how many it is guaranteed.
    """

    years: Array
    fractions: Array
    sizes: Array
    n_paid: Array
    n_certain: Array


@dataclass(frozen=True)
class Members:
    """A book at the time of its valuation.

    Attributes
    ----------
    own, spouses : Lives
        A member without a spouse has their own line in both.
    groups : array of int
        The group into whose total each member goes.
    """

    book: Book
    clock: Clock
    needs: Sequence[Need]
    own: Lives
    spouses: Lives
    groups: Array

    @classmethod
    def place(
        cls,
        book: Book,
        clock: Clock,
        populations: Array,
        groups: Array,
        *,
        age_origin: float = 0.0,
        shares_diagonals: bool = True,
    ) -> Self:
        """Find the lines. `populations` has a row for the members and one for their spouses.

        With `shares_diagonals`, those of a shorter term use the diagonals of a longer one.
        """
        ages = np.append(book.ages, np.where(book.has_spouse, book.spouse_ages, book.ages))
        reached, birthdays = clock.birthdays(ages, age_origin)
        n_years = np.tile(clock.years_entered(book.horizons), 4)
        first_ages = np.append(reached - (birthdays > 0), reached)
        in_populations = np.tile(populations.ravel(), 2)
        if shares_diagonals:
            cases, position = distinct_cases(in_populations, first_ages)
            longest = np.zeros(len(cases))
            np.maximum.at(longest, position, n_years)
            cases = np.column_stack([cases, longest])
        else:
            cases, position = distinct_cases(in_populations, first_ages, n_years)

        needs = [Need(int(population), age, years) for population, age, years in cases.tolist()]
        younger, older = position.reshape(2, 2, -1)
        own, spouses = map(Lives, younger, older, birthdays.reshape(2, -1))
        return cls(book, clock, needs, own, spouses, groups)

    def take(self, rows: Array) -> Self:
        """Return the members at these positions."""
        return replace(
            self,
            book=self.book.take(rows),
            own=self.own.take(rows),
            spouses=self.spouses.take(rows),
            groups=self.groups[rows],
        )

    def users_of(self, need: int) -> Array:
        """Mark the members who, or whose spouses, meet the diagonal at this position."""
        return (np.array([*self.own[:2], *self.spouses[:2]]) == need).any(axis=0)

    def years_alive(self, diagonals: Sequence[Diagonal], negligible: float = NEGLIGIBLE) -> Array:
        """Return for how many years payments on each diagonal count, as needs by tables."""
        gain = self.book.gain
        is_for_life = np.isinf(self.book.terms).any()
        lengths = []
        for position, (diagonal, need) in enumerate(zip(diagonals, self.needs, strict=True)):
            n_closed = len(diagonal.hazards) - 1
            decay = diagonal.hazards[-1] - gain
            if is_for_life and need.n_years == np.inf and (decay <= 0).any():
                self.book.require_finite_value(diagonal.hazards[-1].min(), self.users_of(position))
            rest = -np.log(negligible) + gain * n_closed - diagonal.hazards[:-1].sum(axis=0)
            n_open = np.maximum(rest, 0) / np.maximum(decay, 1 / _MAX_YEARS)
            n_open[diagonal.hazards[-1] == BEYOND_TABLE] = 0
            lengths.append(np.minimum(np.ceil(n_closed + n_open), min(need.n_years, _MAX_YEARS)))
        return np.array(lengths) + 1

    def years_paid(self, years_alive: Array) -> Array:
        """Return in how many calendar years each member may be paid, from each diagonal's years."""
        book = self.book
        alive = np.max([years_alive[need] for need in (*self.own[:2], *self.spouses[:2])], axis=0)
        guaranteed = np.where(book.guarantees > 0, book.deferments + book.guarantees + 2, 0)
        last_paid = self.clock.elapsed + book.horizons + AGE_TOLERANCE
        return np.minimum(np.maximum(alive, guaranteed), last_paid + 1).astype(int)

    def chunks(self, rows: Array, n_years: Array) -> Iterator[Array]:
        """Yield these positions a few at a time, those who are paid for longest first."""
        rows = rows[np.argsort(-n_years[rows], kind="stable")]
        frequency = self.book.frequency
        n_instalments = frequency if frequency < np.inf else 3 * len(GAUSS_NODES)
        while len(rows) > 0:
            size = max(int(_MAX_ARRAY_SIZE / (n_years[rows[0]] * n_instalments)), 1)
            yield rows[:size]
            rows = rows[size:]

    def first_payable(self) -> tuple[Array, Array]:
        """Return the calendar year in which each deferment ends, and the time in that year."""
        return _split_years(self.clock.elapsed + self.book.deferments)

    def instalments(self) -> Instalments:
        """Return the payments of each pension's first year, in the order of the calendar."""
        book = self.book
        if book.frequency == np.inf:
            delays, sizes = self._quadrature()
            middles = delays
            n_certain = np.ceil(book.guarantees - delays)
        else:
            middles = (np.arange(book.frequency)[:, None] + 0.5) / book.frequency
            delays = middles + (-0.5 if book.due else 0.5) / book.frequency
            sizes = np.full((len(delays), len(book.ages)), 1 / book.frequency)
            margin = -AGE_TOLERANCE if book.due else AGE_TOLERANCE
            n_certain = np.ceil(book.guarantees + margin - delays)
        years, fractions = _split_years(self.clock.elapsed + book.deferments + delays)
        return Instalments(years, fractions, sizes, np.ceil(book.terms - middles), n_certain)

    def payments(self, instalments: Instalments, n_years: int) -> tuple[Array, Array | None]:
        """Return the discounted payments, and those of them that are guaranteed, if any are.

        Both are years by instalments by members.
        """
        book = self.book
        years = np.arange(n_years)[:, None, None]
        growth = np.log1p(book.growths)
        force = np.log1p(book.rates)
        delays = instalments.fractions - self.clock.elapsed
        first = (
            book.amounts * instalments.sizes * np.exp(-growth * instalments.years - force * delays)
        )

        gain = growth - force
        payments = first * np.exp(years * (gain if np.ptp(gain) > 0 else gain[0]))
        if book.curve is not None:
            payments *= book.curve.discount(years + delays)
        is_before = years[: instalments.years.max()] < instalments.years
        payments[: len(is_before)][is_before] = 0
        if np.isfinite(book.terms).any():
            payments *= years < instalments.years + instalments.n_paid
        if not book.guarantees.any():
            return payments, None
        return payments, payments * (years < instalments.years + instalments.n_certain)

    def _quadrature(self) -> tuple[Array, Array]:
        """Return continuous payment as Gauss-Legendre nodes and weights, between all its kinks."""
        book = self.book
        start = self.clock.elapsed + book.deferments
        terms = np.zeros(1) if book.curve is None else np.unique(book.curve.terms % 1)
        kinks = [
            -start,
            self.own.birthdays - start,
            self.spouses.birthdays - start,
            np.where(np.isfinite(book.terms), book.terms, 0),
            book.guarantees,
            *(term - book.deferments for term in terms),
        ]
        edges = np.sort([0 * start, *(np.mod(kinks, 1)), 0 * start + 1], axis=0)
        half_widths = np.diff(edges, axis=0)[:, None] / 2
        is_used = (half_widths > AGE_TOLERANCE).any(axis=(1, 2))
        nodes = edges[:-1, None] + half_widths * (1 + GAUSS_NODES[:, None])
        weights = half_widths * GAUSS_WEIGHTS[:, None]
        return np.concatenate(nodes[is_used]), np.concatenate(weights[is_used])


def _split_years(times: Array) -> tuple[Array, Array]:
    years = np.floor(times + AGE_TOLERANCE)
    return years.astype(int), snap(times - years)


class Totals(NamedTuple):
    """The shape of a result: its groups, and its calendar years, or 1 for the sum over them."""

    n_groups: int = 1
    n_years: int = 1

    def fold(self, by_year: Array) -> Array:
        """Return an array with these years on its first axis. The last takes any later ones."""
        folded = np.zeros((self.n_years, *by_year.shape[1:]))
        n_single = min(self.n_years - 1, len(by_year))
        folded[:n_single] = by_year[:n_single]
        folded[-1] = by_year[n_single:].sum(axis=0)
        return folded
