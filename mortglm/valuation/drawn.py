"""The present value of a book whose deaths are drawn, on each of many paths."""

from collections.abc import Iterable, Sequence

import numpy as np

from mortglm._per_life import rows_by
from mortglm._typing import Array
from mortglm.schedules.schedule import searchsorted_by_row
from mortglm.valuation.lines import Diagonal, Line
from mortglm.valuation.members import Lives, Members


def drawn_values(
    members: Members,
    diagonals: Sequence[Diagonal],
    n_groups: int,
    chunks: Iterable[Array],
    rng: np.random.Generator,
) -> Array:
    """Return the present value of all that is paid, as groups by paths.

    The `chunks` hold the members' positions, in the order in which their deaths are drawn.
    """
    n_paths = diagonals[0].hazards.shape[1]
    all_years = members.years_paid(members.years_alive(diagonals).max(axis=1))
    sums = np.zeros((n_groups, n_paths))
    for rows in chunks:
        some = members.take(rows)
        n_years = all_years[rows].max()
        deaths = _draw_deaths(some.own, diagonals, some.clock.elapsed, n_years, rng)

        instalments = some.instalments()
        payments, guaranteed = some.payments(instalments, n_years)
        order = np.argsort(instalments.fractions, axis=0)[None]
        times = _by_member(np.arange(n_years)[:, None, None] + instalments.fractions, order)
        n_received = searchsorted_by_row(times, deaths)
        values = _first_payments(_by_member(payments, order), n_received)

        if some.book.has_spouse.any():
            ends = _draw_deaths(some.spouses, diagonals, some.clock.elapsed, n_years, rng)
            n_outlived = np.maximum(searchsorted_by_row(times, ends), n_received)
            until_last = _first_payments(_by_member(payments, order), n_outlived)
            values += some.book.spouse_shares[:, None] * (until_last - values)
        if guaranteed is not None:
            certain = _by_member(guaranteed, order)
            rest = certain.sum(axis=1, keepdims=True) - _first_payments(certain, n_received)
            values += rest * (deaths >= (some.clock.elapsed + some.book.deferments)[:, None])
        for in_group in rows_by(np.arange(len(rows)), some.groups):
            sums[some.groups[in_group[0]]] += values[in_group].sum(axis=0)
    return sums


def _draw_deaths(
    lives: Lives,
    diagonals: Sequence[Diagonal],
    elapsed: float,
    n_years: int,
    rng: np.random.Generator,
) -> Array:
    """Return times of death from the start of the year of valuation, as lives by paths."""
    n_paths = diagonals[0].hazards.shape[1]
    # The inverse transform: the cumulative hazard at death is exponential.
    hazards = -np.log1p(-rng.random((n_paths, len(lives.birthdays)))).T
    deaths = np.empty(hazards.shape)
    years = np.arange(n_years)
    for rows in rows_by(np.arange(len(hazards)), lives.younger, lives.older):
        younger = diagonals[lives.younger[rows[0]]].years(years)
        older = diagonals[lives.older[rows[0]]].years(years)
        line = Line(younger, older, lives.birthdays[rows, None])
        deaths[rows] = _time_at(line, hazards[rows] + line[0].hazard_until(elapsed))
    return np.maximum(deaths, elapsed)


def _time_at(line: Line, hazards: Array) -> Array:
    """Return when the cumulative hazard from the start of the first year reaches these values."""
    n_years, n_paths = line.older.hazards.shape
    is_constant = line.younger.decay is None and line.older.decay is None
    if is_constant:
        # The hazard to any new year is linear in the birthday, so bisection can find the year.
        younger, older = (
            np.vstack([np.zeros(n_paths), diagonal.hazards.cumsum(axis=0)]).ravel()
            for diagonal in (line.younger, line.older)
        )

        def hazard_to(years: Array) -> Array:
            cells = years * n_paths + np.arange(n_paths)
            return line.birthdays * younger.take(cells) + (1 - line.birthdays) * older.take(cells)

        years = np.zeros(hazards.shape, dtype=int)
        for power in reversed(range(n_years.bit_length())):
            later = np.minimum(years + 2**power, n_years)
            years += (later - years) * (hazard_to(later) <= hazards)
        rest = hazards - hazard_to(years)
    else:
        years = np.zeros(hazards.shape, dtype=int)
        rest = hazards.copy()
        birthdays, to_lives = np.unique(line.birthdays, return_inverse=True)
        distinct = Line(line.younger, line.older, birthdays[:, None])
        for year in range(n_years):
            yearly = distinct[year].hazard_until(1.0)[to_lives.ravel()]
            survives = (years == year) & (rest >= yearly)
            if not survives.any():
                break
            rest -= yearly * survives
            years += survives
    cells = (np.minimum(years, n_years - 1), np.arange(n_paths))
    return np.where(years < n_years, years + line[cells].fraction_at(rest), np.inf)


def _by_member(values: Array, order: Array) -> Array:
    """Return years by instalments by members as a row for each member, in the order of time."""
    return np.take_along_axis(values, order, axis=1).reshape(-1, values.shape[-1]).T


def _first_payments(payments: Array, counts: Array) -> Array:
    """Return the sums of the first so many payments of each member."""
    cumulative = np.pad(payments.cumsum(axis=1), [(0, 0), (1, 0)])
    return np.take_along_axis(cumulative, counts, axis=1)
