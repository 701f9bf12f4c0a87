"""The value of a book of annuities on projected paths.

The lives are put into groups that share a lifeline. `mortglm.valuation` then values each group on
that line's tables, at a cost for each path that does not grow with the number of lives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import rows as name_rows
from mortglm._per_life import distinct_cases, warning_once
from mortglm._typing import Array
from mortglm.forecast.book_populations import split_by_population
from mortglm.forecast.closing import Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projection import Projection, checked_lifelines, years_followed
from mortglm.forecast.projector import Paths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.annuitants import Annuitants
from mortglm.valuation.book import Book
from mortglm.valuation.power_series import PowerSeries

_N_CHECKSUMS = 2**32  # equal books of two populations must not draw the same lifetimes


class _Group(NamedTuple):
    """Annuitants who share their death rates, and their lifeline for each year of valuation."""

    annuitants: Annuitants
    lines: list[Lifeline]


def book_values(
    axis: PopulationAxis,
    book: pd.DataFrame,
    read: Callable[[pd.DataFrame, Array], Book],
    years: pd.Index,
    *,
    period: bool,
    lifetimes: bool,
) -> Array:
    """Return the present value of the whole book, as paths by years of valuation.

    `read` takes the rows of one population, and the ages of that population's tables.
    """
    parts = split_by_population(book, axis.labels, axis.selection)
    axis.source.check_size(len(years) * len(parts), "fewer years of valuation")
    jobs = []
    salts = []
    with warning_once():
        for position, rows in parts.items():
            projection = axis[position]
            lives = read(rows, projection.closing.ages)
            groups = _group_lives(projection, lives, years, period=period)
            if lifetimes:
                query = partial(_simulated_totals, groups)
            else:
                series = [PowerSeries(group.annuitants) for group in groups]
                query = partial(_expected_totals, groups, series)
            jobs.append((projection.paths, query))
            salts.append(lives.checksum + projection.number * _N_CHECKSUMS)
    return axis.source.run(jobs, salts if lifetimes else None).sum(axis=1)


def _group_lives(
    projection: Projection, book: Book, years: pd.Index, *, period: bool
) -> list[_Group]:
    """Divide the book into groups, and find the lifelines of each."""
    rates, terms, deferments = book.contracts.columns
    untils = book.ages + book.contracts.horizon

    # The longest line comes first, so that an error names a horizon that is enough for all.
    lengths = years_followed(projection.closing, book.ages, untils)
    group_rows = _rows_of_groups(projection.closing, book, untils)
    group_rows.sort(key=lambda rows: -lengths[rows].max())

    groups = []
    for rows in group_rows:
        ages = book.ages[rows]
        payments = book.contracts.payments(
            rates[rows[0]], terms[rows, None], deferments[rows, None]
        )
        try:
            lines = checked_lifelines(
                projection, ages.min(), untils[rows].max(), years, follow_cohort=not period
            )
        except ValueError as error:
            where = name_rows(book.labels[rows])
            raise ValueError(f"Cannot value {where} of the book. {error}") from None

        # The lines of all the years have the same age intervals.
        starts = ages - lines[0].ages[0]
        annuitants = Annuitants(lines[0].widths, starts, book.amounts[rows], payments)
        groups.append(_Group(annuitants, lines))
    return groups


def _rows_of_groups(closing: Closing, book: Book, untils: Array) -> list[Array]:
    """Return the rows of each group of lives who share their death rates and their interest."""
    rates, terms, _ = book.contracts.columns
    single_ages = closing.single_ages()
    age_last_birthday = np.floor(book.ages + AGE_TOLERANCE)
    first_interval = np.searchsorted(single_ages, book.ages + AGE_TOLERANCE)
    is_whole_life = np.isinf(terms)
    keys = [age_last_birthday, first_interval, rates, is_whole_life]
    if closing.projector.smooth:
        # A smooth hazard's a_x comes from the neighbours, so a line's last one depends on its end.
        keys.append(np.searchsorted(single_ages, untils - AGE_TOLERANCE))

    _, group_of_row = distinct_cases(*keys)
    rows_by_group = pd.RangeIndex(len(book.ages)).groupby(group_of_row)
    return [np.asarray(rows) for rows in rows_by_group.values()]


def _expected_totals(
    groups: Sequence[_Group], series: Sequence[PowerSeries], paths: Paths
) -> Array:
    """Return the sum of the groups' expected present values, as paths by years."""
    n_years = len(groups[0].lines)
    totals = []
    for year in range(n_years):
        values = (
            group_series.expected_value(group.lines[year].schedule(paths))
            for group, group_series in zip(groups, series, strict=True)
        )
        totals.append(sum(values))
    return np.column_stack(totals)


def _simulated_totals(groups: Sequence[_Group], paths: Paths, rng: np.random.Generator) -> Array:
    """Return the sum of the groups' present values with drawn lifetimes, as paths by years."""
    n_years = len(groups[0].lines)
    totals = []
    for year in range(n_years):
        values = (
            group.annuitants.simulated_value(group.lines[year].schedule(paths), rng)
            for group in groups
        )
        totals.append(sum(values))
    return np.column_stack(totals)
