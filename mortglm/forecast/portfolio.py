"""The value and the cash flows of a book of pensions on projected paths.

This file finds the diagonals of each part of the book. `mortglm.valuation` then sums the payments.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mortglm._messages import rows as name_rows
from mortglm._per_life import rows_by, warning_once
from mortglm._typing import Array
from mortglm.forecast.book_populations import Part, split_book
from mortglm.forecast.closing import Closing
from mortglm.forecast.common_shocks import sharing_draws
from mortglm.forecast.diagonals import age_origin, checked_lines, clock_of, diagonal_span
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import years_followed
from mortglm.forecast.projector import Paths, Sampler
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.book import Book, Terms
from mortglm.valuation.condensed import CondensedBook
from mortglm.valuation.dates import DateLike, decimal_year
from mortglm.valuation.drawn import drawn_values
from mortglm.valuation.expected import expected_payments
from mortglm.valuation.lines import Diagonal
from mortglm.valuation.members import Members, Totals

_FEW_PATHS = 5  # on so many, summing life by life is quicker than condensing the book
_N_CHECKSUMS = 2**32  # equal books of two populations must not draw the same lifetimes

# These set the order in which lifetimes are drawn, so changing them changes the draws.
_DRAWS_AT_ONCE = 200_000
_CONTINUOUS_PAYMENTS_A_YEAR = 40


class Portfolio:
    """A book on a future, at each of the times of valuation in `when`.

    `groups` numbers the group of each row. The first time settles when each life entered and was
    born, so rates that depend on those need a portfolio for each time.
    """

    def __init__(
        self,
        axis: PopulationAxis,
        frame: pd.DataFrame,
        terms: Terms,
        when: Sequence[float | DateLike],
        groups: Array,
        *,
        period: bool,
    ) -> None:
        self._source = axis.source
        self._n_groups = int(groups.max()) + 1
        self._source.check_size(len(when) * self._n_groups, "fewer years of valuation or groups")
        with warning_once():
            books = [Book.read(frame, terms, time) for time in when]
            self._parts = split_book(axis, frame, books[0], when[0], period=period)
            # The latest comes first, so that an error names a horizon that is enough for all.
            times = [time if isinstance(time, float) else decimal_year(time) for time in when]
            self._valuations: list[list[_Valuation]] = [[] for _ in self._parts]
            for book, time in reversed(list(zip(books, times, strict=True))):
                _require_ages(book, frame, self._parts)
                for part, valuations in zip(self._parts, self._valuations, strict=True):
                    valuations.insert(0, _Valuation(part, book, frame.index, time, groups, period))

    @property
    def first_year(self) -> float:
        """The calendar year of the first valuation."""
        return self._valuations[0][0].members.clock.year

    def values(self, *, lifetimes: bool) -> Array:
        """Return the present values, as paths by groups by times of valuation."""
        if lifetimes and self._source.labels is None:
            raise ValueError("A forecast draws nothing, lifetimes included. Use simulate().")
        return self._run(Totals(self._n_groups), lifetimes)[..., 0].swapaxes(1, 2)

    def cash_flows(self) -> Array:
        """Return the first valuation's discounted payments, as paths by groups by years."""
        n_years = max(
            valuations[0].years_paid([projection.central for projection in part.projections])
            for part, valuations in zip(self._parts, self._valuations, strict=True)
        )
        self._source.check_size(self._n_groups * n_years, "fewer groups")
        return self._run(Totals(self._n_groups, n_years), lifetimes=False)[:, 0]

    def _run(self, totals: Totals, lifetimes: bool) -> Array:
        """Return the sums as paths by times of valuation by groups by years."""
        is_central = self._source.labels is None
        if (
            not lifetimes
            and self._source.labels is not None
            and len(self._source.labels) > _FEW_PATHS
        ):
            for part, valuations in zip(self._parts, self._valuations, strict=True):
                for valuation in valuations:
                    valuation.condense([each.central for each in part.projections], totals)

        sources = [[projection.paths for projection in part.projections] for part in self._parts]
        batch = _Batch(sources) if is_central else partial(_Batch, sources)
        query = partial(_sum_of_parts, self._valuations, totals, lifetimes)
        return self._source.run([(batch, query)])[:, 0]


class _Valuation:
    """One part of a book at one time, with the lifeline of each diagonal that it needs."""

    def __init__(
        self, part: Part, book: Book, labels: pd.Index, time: float, groups: Array, period: bool
    ) -> None:
        closing = part.projections[0].closing
        book = book.take(part.rows)
        self.salt = book.checksum + part.number * _N_CHECKSUMS
        self.members = Members.place(
            replace(book, amounts=book.amounts * part.weights),
            clock_of(closing, time),
            part.populations,
            groups[part.rows],
            age_origin=age_origin(closing),
            # A smooth hazard's a_x comes from the neighbours, so a line's last depends on its end.
            shares_diagonals=not closing.projector.smooth or book.frequency == 1,
        )
        self._closing = closing
        self._period = period
        self._condensed: CondensedBook | None = None
        self._lines = self._find_lines(part, labels, time)

    def years_paid(self, central: Sequence[Paths]) -> int:
        """Return in how many calendar years anything is paid."""
        years_alive = self.members.years_alive(self._diagonals(central))
        return int(self.members.years_paid(years_alive[:, 0]).max())

    def condense(self, central: Sequence[Paths], totals: Totals) -> None:
        """Prepare for many paths."""
        self._condensed = CondensedBook(self.members, self._diagonals(central), totals)

    def expected(self, paths: Sequence[Paths], totals: Totals) -> Array:
        """Return the expected discounted payments, as groups by years by paths."""
        if self._condensed is None:
            return expected_payments(self.members, self._diagonals(paths), totals)
        return self._condensed.expected_payments(self._diagonals(paths))

    def drawn(self, paths: Sequence[Paths], totals: Totals, rng: np.random.Generator) -> Array:
        """Do as `expected` does, with drawn lifetimes and for one sum over the years."""
        diagonals = self._diagonals(paths)
        n_paths = diagonals[0].hazards.shape[1]
        chunks = _order_of_draws(self._closing, self.members.book, n_paths, self._period)
        return drawn_values(self.members, diagonals, totals.n_groups, chunks, rng)[:, None]

    def _diagonals(self, paths: Sequence[Paths]) -> list[Diagonal]:
        return [
            Diagonal.of(line.schedule(paths[need.population]), need.age - line.ages[0])
            for need, line in zip(self.members.needs, self._lines, strict=True)
        ]

    def _find_lines(self, part: Part, labels: pd.Index, time: float) -> list[Lifeline]:
        needs = self.members.needs
        year = time if self._period else self.members.clock.year
        lines = {}
        for population, projection in enumerate(part.projections):
            closing = projection.closing
            spans = {
                position: diagonal_span(closing, need.age, year, need.n_years, self._period)
                for position, need in enumerate(needs)
                if need.population == population
            }
            # The longest line comes first, so that an error names a horizon that is enough for all.
            order = sorted(spans, key=lambda i: (-spans[i].last_year(closing), spans[i].age))
            # It has the warnings about years, and the line to the oldest age has those about ages.
            checked = (order[0], max(order, key=lambda i: (spans[i].until, spans[i].age)))
            for position in order:
                span = spans[position]
                try:
                    if position in checked:
                        lines[position] = checked_lines(projection, [span])[span]
                    else:
                        lines[position] = span.lifeline(closing)
                except ValueError as error:
                    where = name_rows(labels[part.rows[self.members.users_of(position)]])
                    raise ValueError(f"Cannot value {where} of the book. {error}") from None
        return [lines[position] for position in range(len(needs))]


class _Batch:
    """A batch of the paths of every part. Each is drawn in turn, so that memory holds only one."""

    def __init__(
        self,
        sources: Sequence[Sequence[Paths | Sampler]],
        start: int = 0,
        size: int = 1,
        seed: np.random.SeedSequence | None = None,
    ) -> None:
        self.seed = np.random.SeedSequence(0) if seed is None else seed
        self._sources = sources
        self._start = start
        self._size = size
        self._has_flat_tail: Array | bool = False

    def __iter__(self) -> Iterator[list[Paths]]:
        for sources in self._sources:
            drawn = [self._draw(source) for source in sources]
            yield drawn
            for paths in drawn:
                self._has_flat_tail = self._has_flat_tail | paths.flat_tails()

    def flat_tails(self) -> Array | bool:
        """As in `Paths`."""
        return self._has_flat_tail

    def _draw(self, source: Paths | Sampler) -> Paths:
        if isinstance(source, Paths):
            return copy(source)
        return source(self._start, self._size, copy(self.seed))  # spawning changes a seed


def _sum_of_parts(
    by_part: Sequence[Sequence[_Valuation]], totals: Totals, lifetimes: bool, batch: _Batch
) -> Array:
    total: Array | float = 0.0
    with sharing_draws():
        for paths, valuations in zip(batch, by_part, strict=True):
            if lifetimes:
                rng = np.random.default_rng([valuations[0].salt, *batch.seed.generate_state(4)])
                sums = [valuation.drawn(paths, totals, rng) for valuation in valuations]
            else:
                sums = [valuation.expected(paths, totals) for valuation in valuations]
            total = total + np.array(sums)
    return np.moveaxis(np.asarray(total), -1, 0)


def _require_ages(book: Book, frame: pd.DataFrame, parts: Sequence[Part]) -> None:
    """Refuse the members and spouses whose ages their tables lack."""
    youngest = np.empty((2, len(frame)))
    end = np.empty((2, len(frame)))
    for part in parts:
        closings = [projection.closing for projection in part.projections]
        limits = np.array([[each.ages[0], each.ages[-1] + each.widths[-1]] for each in closings])
        youngest[:, part.rows] = limits[part.populations, 0]
        end[:, part.rows] = limits[part.populations, 1]
    book.require_ages(frame, youngest, end)


def _order_of_draws(closing: Closing, book: Book, n_paths: int, period: bool) -> Iterator[Array]:
    """Yield the members a few at a time, by age, those who are followed for longest first."""
    untils = book.ages + book.horizons
    single_ages = closing.single_ages()
    keys = [
        np.floor(book.ages + AGE_TOLERANCE),
        np.searchsorted(single_ages, book.ages + AGE_TOLERANCE),
        book.rates,
        np.isinf(book.terms),
    ]
    if closing.projector.smooth:
        keys.append(np.searchsorted(single_ages, untils - AGE_TOLERANCE))
    lengths = years_followed(closing, book.ages, untils)

    ages = closing.ages if period else single_ages
    payments_a_year = book.frequency if book.frequency < np.inf else _CONTINUOUS_PAYMENTS_A_YEAR
    alike = rows_by(np.arange(len(untils)), *keys)
    for rows in sorted(alike, key=lambda rows: -lengths[rows].max()):
        first = np.searchsorted(ages, book.ages[rows].min() + AGE_TOLERANCE) - 1
        n_intervals = max(np.searchsorted(ages, untils[rows].max() - AGE_TOLERANCE) - first, 1)
        size = max(int(_DRAWS_AT_ONCE / max(n_paths, (n_intervals + 1) * payments_a_year)), 1)
        yield from np.split(rows, range(size, len(rows), size))
