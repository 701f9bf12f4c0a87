"""Pooling a standard by its exposures, over rows that span several of its ages or years.

A row's central rate is then the standard's expected deaths over its person-years in those cells,
so a population has a mortality ratio of 1 against itself however its rows are grouped. The
probability of dying in an age group is a product over its ages, in which exposures play no part.
It is pooled over years alone, by the numbers alive at the start of the group.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._per_life import number_parts
from mortglm._typing import Array
from mortglm.relational.cohort_cells import CohortCells, has_yearly_cohorts
from mortglm.relational.standard import Standard, shifted_keys
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE


class _Parts(NamedTuple):
    """The spans of age and time into which some rows are cut."""

    row: Array
    keys: list[Array]
    age: Array
    width: Array
    weight: Array


class PooledRows:
    """Rows that read a standard, each as the weighted mean of its parts.

    Parameters
    ----------
    keys, age, width, measure
        As in `Standard.table_numbers` and `Standard.mortality`.
    year_width : array or None
        The calendar years that each row covers, if that is known.
    cuts_cohorts : bool
        Whether the rows' cohort is only their year less their age, so that a wide row has several.
    """

    def __init__(
        self,
        standard: Standard,
        keys: Sequence[Array],
        age: Array,
        width: Array,
        year_width: Array | None,
        measure: str,
        *,
        cuts_cohorts: bool = False,
    ) -> None:
        self._standard = standard
        self._measure = measure
        self._rows = _Parts(np.arange(len(age)), list(keys), age, width, np.ones(len(age)))
        self._tables = standard.table_numbers(keys, len(age))
        self._parts: _Parts | None = None
        self._cohorts: CohortCells | None = None
        self._has_cohorts = np.zeros(len(age), dtype=bool)  # the rows that `_cohorts` holds

        # An open row that holds all of a model's open group takes that group's fitted rate.
        self._unclosed: PooledRows | None = None
        if standard.open_age is not None and measure == "rate":
            self._holds_open_group = np.isinf(width) & (age <= standard.open_age)
            if self._holds_open_group.any():
                unclosed = standard.unclosed()
                self._unclosed = PooledRows(unclosed, keys, age, width, year_width, measure)

        if measure == "life":  # a life meets each age and year in turn
            return

        if cuts_cohorts and has_yearly_cohorts(standard):
            self._cut_into_cohorts(year_width)

        is_wide = width > standard.width_at(age) + AGE_TOLERANCE
        is_pooled = is_wide & (measure == "rate" and standard.exposures is not None)
        years = self._rows
        if year_width is not None and "year" in standard.keys:
            years = _cut_into_years(standard, self._rows, year_width)
            is_pooled |= np.bincount(years.row, minlength=len(age)) > 1
        if is_pooled.any():
            self._parts = _weighted_parts(standard, _select(years, is_pooled[years.row]), measure)

    def mortality(
        self, *, age_shift: float = 0, key_shift: tuple[int, float] | None = None
    ) -> Array:
        """Return each row's mortality, or NaN where the standard does not cover it.

        The standard may be read `age_shift` years older, or with a number added to the key at some
        position. The weights stay those of the rows' own ages and years.
        """
        values = self._weighted_mean(age_shift, key_shift)
        if self._cohorts is not None:
            of_first = values[self._has_cohorts]  # the mortality of each row's first cohort
            pooled = self._cohorts.mortality(age_shift, key_shift)
            is_covered = np.isfinite(pooled + of_first)
            values[self._has_cohorts] = np.where(is_covered, pooled, of_first)
        if self._unclosed is None:
            return values
        unclosed = self._unclosed.mortality(age_shift=age_shift, key_shift=key_shift)
        return np.where(self._holds_open_group & ~np.isnan(unclosed), unclosed, values)

    def _cut_into_cohorts(self, year_width: Array | None) -> None:
        rows = self._rows
        years = np.ones(len(rows.age))
        if year_width is not None:
            years = np.where(np.isfinite(year_width), year_width, years)
        self._has_cohorts = np.maximum(rows.width, years) > 1 + AGE_TOLERANCE
        if self._has_cohorts.any():
            wide = _select(rows, self._has_cohorts)
            years = years[self._has_cohorts]
            self._cohorts = CohortCells(
                self._standard, wide.keys, wide.age, wide.width, years, self._measure
            )

    def _weighted_mean(self, age_shift: float, key_shift: tuple[int, float] | None) -> Array:
        rows = self._rows
        tables = self._tables if key_shift is None else self._shifted_tables(rows, key_shift)
        values = self._standard.mortality(tables, rows.age + age_shift, rows.width, self._measure)
        parts = self._parts
        if parts is None:
            return values

        ages = parts.age + age_shift
        is_open = np.isinf(rows.width[parts.row])
        ages = np.where(is_open, np.minimum(ages, self._standard.ages[-1]), ages)
        tables = self._shifted_tables(parts, key_shift)
        by_part = self._standard.mortality(tables, ages, parts.width, self._measure)
        if self._measure == "hazard":
            by_part = -np.expm1(-by_part * finite_widths(parts.width))

        total = np.bincount(parts.row, parts.weight * by_part, len(values))
        total_weight = np.bincount(parts.row, parts.weight, len(values))
        with np.errstate(all="ignore"):
            pooled = total / total_weight
            if self._measure == "hazard":
                pooled = -np.log1p(-pooled) / finite_widths(rows.width)
        return np.where(np.isfinite(pooled) & ~np.isnan(values), pooled, values)

    def _shifted_tables(self, parts: _Parts, key_shift: tuple[int, float] | None) -> Array:
        return self._standard.table_numbers(shifted_keys(parts.keys, key_shift), len(parts.row))


def _select(parts: _Parts, index: Array) -> _Parts:
    keys = [key[index] for key in parts.keys]
    return _Parts(parts.row[index], keys, parts.age[index], parts.width[index], parts.weight[index])


def _cut_into_years(standard: Standard, rows: _Parts, year_width: Array) -> _Parts:
    """Return a part for each of the standard's tables whose year lies in a row's period."""
    position = standard.keys.index("year")
    years = np.unique(standard.key_values("year"))
    start = rows.keys[position]
    first = np.searchsorted(years, start - AGE_TOLERANCE)
    stop = np.searchsorted(years, start + year_width - AGE_TOLERANCE)
    n_years = np.where(np.isfinite(year_width), np.maximum(stop - first, 0), 0)

    row, earlier_years = number_parts(n_years)
    parts = _select(rows, row)
    parts.keys[position] = years[first[row] + earlier_years]
    return _select(parts, standard.table_numbers(parts.keys, len(parts.row)) >= 0)


def _weighted_parts(standard: Standard, years: _Parts, measure: str) -> _Parts:
    """Weight the years of each row, and for a central rate cut them into ages too.

    A row in which some exposure is unknown keeps its years whole and equal in weight.
    """
    if standard.exposures is None:
        return years
    tables = standard.table_numbers(years.keys, len(years.row))
    overlap = standard.overlap(years.age, years.width)
    with np.errstate(invalid="ignore"):
        weights = np.where(overlap > 0, standard.exposures[tables] * overlap / standard.widths, 0)
    if measure == "hazard":
        weights = _alive_at_start(standard, tables, overlap)[:, None]
    has_exposure = (np.bincount(years.row, weights.sum(axis=1)) > 0)[years.row]
    if measure == "hazard":
        return years._replace(weight=np.where(has_exposure, weights[:, 0], 1.0))

    year, group = np.nonzero((weights > 0) & has_exposure[:, None])
    cells = _select(years, year)
    is_open = np.isinf(cells.width) & (group == len(standard.ages) - 1)
    cells = cells._replace(
        age=np.maximum(cells.age, standard.ages[group]),
        width=np.where(is_open, np.inf, overlap[year, group]),
        weight=weights[year, group],
    )
    return _join(cells, _select(years, ~has_exposure))


def _alive_at_start(standard: Standard, tables: Array, overlap: Array) -> Array:
    """Return the number who enter the first age group of each part: its deaths over its q."""
    cells = (tables, np.argmax(overlap > 0, axis=1))
    widths = standard.widths[cells[1]]
    q = -np.expm1(-standard.hazards[cells] * widths)
    per_person_year = np.divide(standard.rates[cells], q, out=1 / widths, where=q > 0)
    return np.asarray(standard.exposures)[cells] * per_person_year


def _join(first: _Parts, second: _Parts) -> _Parts:
    return _Parts(
        row=np.append(first.row, second.row),
        keys=[np.append(*pair) for pair in zip(first.keys, second.keys, strict=True)],
        age=np.append(first.age, second.age),
        width=np.append(first.width, second.width),
        weight=np.append(first.weight, second.weight),
    )


@dataclass(frozen=True, eq=False)
class ExposedCells:
    """The cells of the data from which a standard was made.

    Attributes
    ----------
    keys : list of array
        The columns that pick each cell's table.
    exposure : array
        Person-years or, if `counts_lives`, the numbers alive at the start.
    fitted_rate : array, optional
        The central rate that a fit gives each cell.
    """

    keys: Sequence[Array]
    age: Array
    width: Array
    exposure: Array
    counts_lives: bool = False
    fitted_rate: Array | None = None


def with_exposures(standard: Standard, cells: ExposedCells) -> Standard:
    """Return the standard with the person-years of these cells.

    A cell that is wider than the standard's age groups is spread over them as its survivors are.
    Past the oldest cell, the person-years go on in the same way.
    """
    tables = standard.table_numbers(cells.keys, len(cells.age))
    rate = np.nan if cells.fitted_rate is None else cells.fitted_rate
    frame = pd.DataFrame(
        {
            "table": tables,
            "age": cells.age,
            "width": cells.width,
            "exposure": cells.exposure,
            "deaths": cells.exposure * rate,
        }
    )
    totals = frame[tables >= 0].groupby(["table", "age", "width"], as_index=False).sum(min_count=1)
    table, age, width, exposure, deaths = (column.to_numpy() for _, column in totals.items())

    with np.errstate(all="ignore"):
        survivors, years_lived = _stationary_population(standard)
        is_inside = standard.overlap(age, width) > 0
        shares = np.where(is_inside, years_lived[table], 0.0)
        if cells.counts_lives:
            shares /= survivors[table, np.argmax(is_inside, axis=1)][:, None]
        else:
            shares /= shares.sum(axis=1, keepdims=True)
            shares = _calibrated(shares, standard.rates[table], deaths / exposure)

        exposures = np.zeros(standard.rates.shape)
        np.add.at(exposures, table, np.nan_to_num(shares * exposure[:, None]))
        is_known = np.zeros(exposures.shape, dtype=bool)
        np.logical_or.at(is_known, table, is_inside & ~np.isnan(exposure)[:, None])
        exposures[~is_known] = np.nan

        n_ages = len(standard.ages)
        oldest = n_ages - 1 - np.argmax(is_known[:, ::-1], axis=1)[:, None]
        per_year_lived = np.take_along_axis(exposures / years_lived, oldest, axis=1)
        is_older = np.arange(n_ages) > oldest
        exposures = np.where(is_older, per_year_lived * years_lived, exposures)
    return replace(standard, exposures=exposures)


def _stationary_population(standard: Standard) -> tuple[Array, Array]:
    """Return the life table's l_x and L_x, as tables by ages."""
    cumulative = np.nan_to_num(standard.hazards) * standard.widths
    survivors = np.exp(cumulative - np.cumsum(cumulative, axis=1))
    q = -np.expm1(-cumulative)
    if standard.is_open:
        q[:, -1] = 1.0
    per_survivor = np.where(cumulative > 0, q / standard.rates, standard.widths)
    return survivors, survivors * per_survivor


def _calibrated(shares: Array, rates: Array, target: Array) -> Array:
    """Tilt each row of `shares` linearly in the rates, so that their mean is the `target`."""
    rates = np.where(shares > 0, rates, 0.0)
    mean = (shares * rates).sum(axis=1, keepdims=True)
    deviations = rates - mean
    variance = (shares * deviations**2).sum(axis=1, keepdims=True)
    tilted = shares * (1 + (target[:, None] - mean) * deviations / variance)
    has_spread = variance > (1e-6 * mean) ** 2  # or else it is rounding error
    return np.where(has_spread & (tilted >= 0).all(axis=1, keepdims=True), tilted, shares)
