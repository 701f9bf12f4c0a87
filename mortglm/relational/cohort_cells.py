"""Reading a standard by year of birth in rows that hold several cohorts.

The ages 70 to 74 in 2010 are five cohorts, and so is the age 70 in the years 2010 to 2014. Such a
row is cut into single ages and years, each of which meets its own cohort's rate.
"""

from collections.abc import Sequence

import numpy as np

from mortglm._per_life import number_parts
from mortglm._typing import Array
from mortglm.relational.standard import Standard, shifted_keys
from mortglm.schedules.schedule import AGE_TOLERANCE


def has_yearly_cohorts(standard: Standard) -> bool:
    """Whether a standard has single ages, and a table for each year of birth in its range."""
    if standard.cohort_range is None or "year" in standard.keys or not standard.has_single_ages:
        return False
    return bool((np.diff(np.unique(standard.key_values("cohort"))) == 1).all())


class CohortCells:
    """The single ages and years of some rows: each row has years, and each year has ages.

    Parameters
    ----------
    keys, age, width, year_width, measure
        As in `PooledRows`. A row's cohort among the `keys` is that of its first age and year.
    """

    def __init__(
        self,
        standard: Standard,
        keys: Sequence[Array],
        age: Array,
        width: Array,
        year_width: Array,
        measure: str,
    ) -> None:
        self._standard = standard
        self._measure = measure
        self._row_width = width

        ages_to_end = np.floor(standard.ages[-1] - age) + 1
        n_ages = _whole_years(np.where(np.isinf(width), ages_to_end, width))
        self._row_of_year, years_later = number_parts(_whole_years(year_width))
        self._year, years_older = number_parts(n_ages[self._row_of_year])
        self._row = self._row_of_year[self._year]

        self._age = age[self._row] + years_older
        is_last = years_older == n_ages[self._row] - 1
        self._width = np.where(is_last, width[self._row] - years_older, 1.0)
        self._keys = [key[self._row] for key in keys]
        self._position = standard.keys.index("cohort")
        born_later = years_later[self._year] - years_older
        self._keys[self._position] = self._keys[self._position] + born_later
        self._weights = self._person_years(years_older) if measure == "rate" else self._width

    def mortality(self, age_shift: float, key_shift: tuple[int, float] | None) -> Array:
        """Return each row's mortality, as `PooledRows.mortality` does."""
        values = self._of_cells(self._tables(key_shift), age_shift)
        with np.errstate(all="ignore"):
            if self._measure == "rate":
                deaths = np.bincount(self._row, self._weights * values)
                return deaths / np.bincount(self._row, self._weights)
            q = -np.expm1(-np.bincount(self._year, self._weights * values))
            mean_q = np.bincount(self._row_of_year, q) / np.bincount(self._row_of_year)
            return -np.log1p(-mean_q) / self._row_width

    def _tables(self, key_shift: tuple[int, float] | None) -> Array:
        """Return each cell's table. A cohort beyond the standard's takes the nearest one's."""
        keys = shifted_keys(self._keys, key_shift)
        cohorts = self._standard.key_values("cohort")
        keys[self._position] = np.clip(keys[self._position], cohorts.min(), cohorts.max())
        return self._standard.table_numbers(keys, len(self._row))

    def _of_cells(self, tables: Array, age_shift: float) -> Array:
        ages = self._age + age_shift
        is_open = np.isinf(self._row_width[self._row])
        ages = np.where(is_open, np.minimum(ages, self._standard.ages[-1]), ages)
        return self._standard.mortality(tables, ages, self._width, self._measure)

    def _person_years(self, years_older: Array) -> Array:
        """Return the standard's exposures, or else those of each year's own life table."""
        standard = self._standard
        tables = self._tables(None)
        rates = self._of_cells(tables, 0)
        cumulative_hazard = rates * self._width
        # No cell follows an open one, so its infinite hazard must stay out of the sum.
        finite = np.where(np.isfinite(cumulative_hazard), cumulative_hazard, 0.0)
        before = np.cumsum(finite) - finite
        survivors = np.exp(before[np.arange(len(rates)) - years_older] - before)
        with np.errstate(all="ignore"):
            per_survivor = np.where(rates > 0, -np.expm1(-cumulative_hazard) / rates, self._width)
        years_lived = survivors * per_survivor
        if standard.exposures is None:
            return years_lived

        group = np.searchsorted(standard.ages, self._age + AGE_TOLERANCE) - 1
        exposures = standard.exposures[tables, group]
        has_exposure = np.bincount(self._row, exposures) > 0
        return np.where(has_exposure[self._row], exposures, years_lived)


def _whole_years(lengths: Array) -> Array:
    return np.maximum(np.ceil(lengths - AGE_TOLERANCE), 1).astype(int)
