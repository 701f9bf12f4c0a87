"""The value and the cash flows of a book of pensions under a life table, or a set of them."""

import numpy as np
import pandas as pd

from mortglm._messages import require_number
from mortglm._messages import rows as name_rows
from mortglm._per_life import warning_once
from mortglm._typing import Array
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables import book_labels
from mortglm.tables.life_table_base import (
    LifeTableBase,
    lone_table,
    population_of_tables,
    schedule_and_truncation,
)
from mortglm.tables.pairing import named_levels
from mortglm.valuation.book import Book, Terms
from mortglm.valuation.dates import DateLike, decimal_year
from mortglm.valuation.expected import expected_payments
from mortglm.valuation.lines import Clock, Diagonal
from mortglm.valuation.members import Members, Totals


class TableBook:
    """A book under the tables that its columns name. `groups` numbers the group of each row.

    Without a year or a date, time is counted from the valuation.
    """

    def __init__(
        self,
        tables: LifeTableBase,
        frame: pd.DataFrame,
        terms: Terms,
        groups: Array,
        year: float | None,
        date: DateLike | None,
    ) -> None:
        if year is not None and date is not None:
            raise ValueError("Give year or date, not both.")
        time = None if year is None else float(require_number("year", year))
        book = Book.read(frame, terms, time if date is None else date)
        clock = Clock.at((time or 0.0) if date is None else decimal_year(date))

        used, positions = _tables_of_lives(tables, frame, book.has_spouse)
        limits = np.array([[each.ages[0], each.ages[-1] + each.widths.iloc[-1]] for each in used])
        book.require_ages(frame, limits[positions, 0], limits[positions, 1])
        _check_ends(used, positions, book, frame.index)

        origin = float(tables.ages[-1] % 1)
        self._members = Members.place(book, clock, positions, groups, age_origin=origin)
        self._n_groups = int(groups.max()) + 1
        self._diagonals = []
        for need in self._members.needs:
            table = used[need.population]
            schedule, _ = schedule_and_truncation(table)
            self._diagonals.append(Diagonal.of(schedule, need.age - table.ages[0]))

    def values(self) -> Array:
        """Return each group's present value."""
        return expected_payments(self._members, self._diagonals, Totals(self._n_groups)).ravel()

    def cash_flows(self) -> tuple[Array, pd.Index]:
        """Return the discounted payments as groups by years, and the years."""
        members = self._members
        n_years = members.years_paid(members.years_alive(self._diagonals)[:, 0]).max()
        flows = expected_payments(members, self._diagonals, Totals(self._n_groups, n_years))
        return until_last_payment(flows[..., 0], members.clock.year)


def until_last_payment(flows: Array, first_year: float) -> tuple[Array, pd.Index]:
    """Drop the years, on the last axis, after the last payment; and label the others."""
    is_paid = flows.reshape(-1, flows.shape[-1]).any(axis=0)
    n_years = np.flatnonzero(is_paid).max(initial=0) + 1
    years = pd.Index(integers_if_whole(first_year + np.arange(n_years)), name="year")
    return flows[..., :n_years], years


def _tables_of_lives(
    tables: LifeTableBase, frame: pd.DataFrame, has_spouse: Array
) -> tuple[list[LifeTableBase], Array]:
    """Return the tables in use, and the position of each member's and each spouse's among them."""
    levels = [] if tables.labels is None else named_levels(tables.labels)
    levels = [level for level in levels if level.nunique() > 1 or level.name in frame.columns]
    names = [level.name for level in levels]
    population = population_of_tables(tables)
    selection = {name: value for name, value in population.items() if name not in ("sex", "year")}
    book_labels.warn_of_unread_labels(frame, names, has_spouse, selection, population)
    if not levels:
        table = tables if tables.labels is None else lone_table(tables, 0)
        return [table], np.zeros((2, len(frame)), dtype=int)

    labels = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    lives = book_labels.covariates_of(frame, names, has_spouse, "table")
    positions = book_labels.positions_among(labels, lives)
    remedy = ""
    if len(book_labels.spouse_columns(names)) < len(names):  # there is more than sex and cohort
        remedy = "A law's forecast has rates for new values of a quantity or a random effect too."
    book_labels.require_known(labels, lives, positions, "table", remedy)
    used, positions = np.unique(positions, return_inverse=True)
    return [lone_table(tables, position) for position in used], positions.reshape(2, -1)


def _check_ends(
    tables: list[LifeTableBase], positions: Array, book: Book, labels: pd.Index
) -> None:
    """Refuse a term that goes beyond a closed table, and warn of the tails that are used."""
    ages = np.array([book.ages, book.spouse_ages])
    untils = ages + book.horizons
    with warning_once():
        for position, table in enumerate(tables):
            is_own = (positions == position) & ~np.isnan(ages)
            if np.isinf(untils[is_own]).any():
                table.life_expectancy(ages[is_own].min())
            has_term = is_own & np.isfinite(untils)
            if not has_term.any():
                continue
            last = untils[has_term].max()
            try:
                table.life_expectancy(ages[has_term].min(), last)
            except ValueError as error:
                where = name_rows(labels[(has_term & (untils == last)).any(axis=0)])
                raise ValueError(f"Cannot value the term of {where} of the book. {error}") from None
