"""The expected payments of a book summed life by life."""

from collections.abc import Sequence

import numpy as np

from mortglm._typing import Array
from mortglm.valuation.lines import Diagonal, Line
from mortglm.valuation.members import Lives, Members, Totals


def expected_payments(members: Members, diagonals: Sequence[Diagonal], totals: Totals) -> Array:
    """Return the discounted payments, as groups by years by the diagonals' tables."""
    by_table = [
        _under_one_table(members, [diagonal[:, [table]] for diagonal in diagonals], totals)
        for table in range(diagonals[0].hazards.shape[1])
    ]
    return np.stack(by_table, axis=-1)


def _under_one_table(members: Members, diagonals: Sequence[Diagonal], totals: Totals) -> Array:
    n_years = members.years_paid(members.years_alive(diagonals)[:, 0])
    tables = Diagonal.side_by_side(diagonals, n_years.max())
    sums = np.zeros((totals.n_groups, totals.n_years))
    has_spouse = members.book.has_spouse
    for rows in (np.flatnonzero(has_spouse), np.flatnonzero(~has_spouse)):
        for chunk in members.chunks(rows, n_years):
            some = members.take(chunk)
            by_member = totals.fold(_by_member(some, tables[: n_years[chunk[0]]]))
            if totals.n_groups == 1:
                sums[0] += by_member.sum(axis=1)
            else:
                np.add.at(sums, some.groups, by_member.T)
    return sums


def _by_member(members: Members, tables: Diagonal) -> Array:
    """Return the expected discounted payments as years by members."""
    book = members.book
    elapsed = members.clock.elapsed
    instalments = members.instalments()
    payments, guaranteed = members.payments(instalments, len(tables.hazards))
    line = _line(tables, members.own)
    alive = line.survival(elapsed, instalments.fractions)

    expected = np.zeros((len(payments), len(book.ages)))
    if guaranteed is not None:
        years, fractions = members.first_payable()
        years = np.minimum(years, len(payments) - 1)
        by_year = line[: years.max() + 1].survival(elapsed, fractions)
        retires = by_year[years, 0, np.arange(len(years))]
        expected += np.einsum("kij,kij->kj", guaranteed, retires - alive)
    if book.has_spouse.any():
        widowed = _line(tables, members.spouses).survival(elapsed, instalments.fractions)
        widowed *= 1 - alive
        expected += book.spouse_shares * np.einsum("kij,kij->kj", payments, widowed)
    return expected + np.einsum("kij,kij->kj", payments, alive)


def _line(tables: Diagonal, lives: Lives) -> Line:
    """Return the lives' lines as years by 1 by lives."""
    return Line(_columns(tables, lives.younger), _columns(tables, lives.older), lives.birthdays)


def _columns(tables: Diagonal, positions: Array) -> Diagonal:
    # Unlike an index, `take` keeps the lives next to each other in memory.
    decay = None if tables.decay is None else tables.decay.take(positions, axis=1)
    return Diagonal(tables.hazards.take(positions, axis=1), decay)[:, None]
