"""Exact deaths and exposure by Lexis triangle, from individual spells of observation.

The lives of one group and year of birth are a cohort, which has one cell for each calendar year.
The birthdays divide a cell into two triangles. A spell adds its first and last year to their cells.
It adds the whole years between as a step up and a step down, which a cumulative sum fills in. So no
array has an element for each life and year.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.exposure.amounts import AMOUNT_COLUMNS
from mortglm.exposure.dates import ROUNDING, Anniversaries, CalendarTimes, is_leap

_DAYS_PER_PERSON_YEAR = 365.25


class Spells(NamedTuple):
    """Spells of observation. `group` numbers each spell's combination of covariates."""

    group: Array
    born: CalendarTimes
    entered: CalendarTimes
    exited: CalendarTimes
    has_died: Array
    amounts: Array | None = None


class _Cells(NamedTuple):
    """The cells of all cohorts, laid end to end.

    Attributes
    ----------
    group, birth_year, year : array
        Of each cell.
    first, last : array
        For each spell, the position of the cell of its entry and of its exit.
    """

    group: Array
    birth_year: Array
    year: Array
    first: Array
    last: Array

    def sum_at(self, positions: Array, weights: Array) -> Array:
        """Return each cell's sum of the weights that are placed at it."""
        return np.bincount(positions, weights, minlength=len(self.year))

    def sum_over_whole_years(self, weights: Array) -> Array:
        """Return each cell's sum of the weights of the spells that start before and end after."""
        weights = np.where(self.last > self.first, weights, 0)
        steps_up = self.sum_at(np.minimum(self.first + 1, self.last), weights)
        steps_down = self.sum_at(self.last, weights)
        return np.cumsum(steps_up - steps_down)


def tabulate_triangles(spells: Spells) -> pd.DataFrame:
    """Return the group, year, age, deaths and exposure of each triangle that is not empty."""
    cells = _lay_out_cells(spells)
    birthdays = spells.born.anniversaries()

    # The triangles are numbered 2 * cell before the birthday, and 2 * cell + 1 after it.
    def time_lived(weights: Array | float) -> Array:
        before, after = _time_before_and_after_birthday(spells, cells, birthdays, weights)
        time = np.column_stack([before, after]).ravel()
        return time / _DAYS_PER_PERSON_YEAR if spells.born.in_days else time

    exposure = time_lived(1.0)
    death_triangles = _triangle_of_exit(spells, cells, birthdays)[spells.has_died]
    deaths = np.bincount(death_triangles, minlength=len(exposure))

    triangles = np.flatnonzero((exposure > 0) | (deaths > 0))
    cell, half = np.divmod(triangles, 2)
    age_on_1_january = cells.year[cell] - cells.birth_year[cell] - 1
    table = pd.DataFrame(
        {
            "group": cells.group[cell],
            "year": cells.year[cell],
            "age": age_on_1_january + half,
            "deaths": deaths[triangles],
            "exposure": exposure[triangles],
        }
    )
    if spells.amounts is None:
        return table

    # Cumulative sums of amounts leave rounding errors where nobody has one.
    has_amount = spells.amounts > 0
    is_exposed = (exposure if has_amount.all() else time_lived(has_amount)) > 0
    sums = []
    for weights in (spells.amounts, spells.amounts**2):
        sums.append(np.bincount(death_triangles, weights[spells.has_died], len(exposure)))
        sums.append(np.maximum(time_lived(weights), 0) * is_exposed)
    for name, values in zip(AMOUNT_COLUMNS, sums, strict=True):
        table[name] = values[triangles]
    return table


def _lay_out_cells(spells: Spells) -> _Cells:
    """Give each cohort a cell for every year from before its first entry to its last exit."""
    years = pd.DataFrame(
        {
            "group": spells.group,
            "birth": spells.born.year,
            "entry": spells.entered.year,
            "exit": spells.exited.year,
        }
    )
    by_cohort = years.groupby(["group", "birth"])
    cohort_of_spell = by_cohort.ngroup().to_numpy()
    cohorts = by_cohort.agg({"entry": "min", "exit": "max"}).reset_index()

    # A death at the very start of 1 January belongs to the year before.
    first_year = cohorts["entry"].to_numpy() - 1
    n_years = cohorts["exit"].to_numpy() - first_year + 1
    # A cell's position is its year plus its cohort's shift.
    shift = np.cumsum(n_years) - n_years - first_year
    cohort_of_cell = np.repeat(np.arange(len(cohorts)), n_years)
    return _Cells(
        group=cohorts["group"].to_numpy()[cohort_of_cell],
        birth_year=cohorts["birth"].to_numpy()[cohort_of_cell],
        year=np.arange(len(cohort_of_cell)) - shift[cohort_of_cell],
        first=shift[cohort_of_spell] + spells.entered.year,
        last=shift[cohort_of_spell] + spells.exited.year,
    )


def _time_before_and_after_birthday(
    spells: Spells, cells: _Cells, birthdays: Anniversaries, weights: Array | float
) -> tuple[Array, Array]:
    """Return the weighted time lived in each cell's two triangles, in the unit of the offsets."""
    before = np.where(
        is_leap(cells.year),
        cells.sum_over_whole_years(weights * birthdays.in_leap_year),
        cells.sum_over_whole_years(weights * birthdays.in_common_year),
    )
    # The cumulative sum leaves rounding errors where nobody lives before a birthday.
    n_before = cells.sum_over_whole_years(weights * birthdays.in_common_year > 0)
    before[n_before == 0] = 0
    n_lives = cells.sum_over_whole_years(np.broadcast_to(weights, len(spells.group)))
    after = n_lives * spells.born.year_length(cells.year) - before

    # Add the years of entry and of exit. If they are the same year, the second part is empty.
    entered = spells.entered
    exited = spells.exited
    is_one_year = cells.last == cells.first
    first_year_stop = np.where(is_one_year, exited.offset, entered.year_length(entered.year))
    last_year_start = np.where(is_one_year, exited.offset, 0.0)
    for positions, start, stop in [
        (cells.first, entered.offset, first_year_stop),
        (cells.last, last_year_start, exited.offset),
    ]:
        birthday = _clip_birthday(birthdays.in_year(cells.year[positions]), start, stop)
        before += cells.sum_at(positions, weights * (birthday - start))
        after += cells.sum_at(positions, weights * (stop - birthday))
    return before, after


def _clip_birthday(birthday: Array, start: Array, stop: Array) -> Array:
    """Clip a birthday to a part of a year. One within rounding of an end is moved to that end."""
    clipped = np.where(birthday <= start + ROUNDING, start, birthday)
    return np.where(birthday >= stop - ROUNDING, stop, clipped)


def _triangle_of_exit(spells: Spells, cells: _Cells, birthdays: Anniversaries) -> Array:
    """Return the number of the triangle in which each spell ends.

    An exit on a birthday or at the start of 1 January belongs to the triangle that ends there. A
    spell without length was never exposed in that one, and belongs to the triangle that starts.
    """
    exited = spells.exited
    since_birthday = exited.offset - birthdays.in_year(exited.year)
    before_birthday = 2 * cells.last
    after_birthday = before_birthday + 1

    ending = np.where(since_birthday > ROUNDING, after_birthday, before_birthday)
    ending = np.where(exited.offset == 0, before_birthday - 1, ending)
    starting = np.where(since_birthday > -ROUNDING, after_birthday, before_birthday)
    has_no_length = (cells.last == cells.first) & (exited.offset == spells.entered.offset)
    return np.where(has_no_length, starting, ending)
