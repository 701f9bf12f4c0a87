"""The rows of a law's life tables: their populations, their years or cohorts, and their ages."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.forecast.arguments import Times, read_times
from mortglm.forecast.life_tables import read_until
from mortglm.inference.fit_stack import labels_of_each_fit
from mortglm.laws.records.calendar_years import MID_YEAR, require_no_seasons
from mortglm.laws.structure import LawStructure
from mortglm.samples.populations import At, Populations, labels_by_time, split_year_from
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.model_rates import is_grouped
from mortglm.valuation.book import ENTRY_AGE


class TableExtent(NamedTuple):
    """The keywords of `LawResults.life_table` that say where a table starts and ends."""

    age: float | None
    to_age: float
    until: float | None
    last_width: float | None


class TableRows:
    """Builds the rows of a table for each population, and within it for each year or cohort.

    Attributes
    ----------
    labels : Index or None
        The tables' labels; None for a lone table.
    """

    def __init__(
        self, fit: Fit[LawStructure], at: At, year: ArrayLike | None, cohort: ArrayLike | None
    ) -> None:
        self._fit = fit
        self._sample = fit.sample
        self._structure = fit.structure
        self._times: Times | None = None
        self._is_by_cohort = cohort is not None
        self._is_checked = False  # for seasons
        self._entry_age = at.get(ENTRY_AGE) if isinstance(at, Mapping) else None
        variables = fit.structure.variables
        if ENTRY_AGE in variables:  # the user's own covariate
            self._entry_age = None
        over_years = year is not None or cohort is not None
        at = fit.structure.complete_at(fit.sample, at, over_years=over_years)
        if not over_years:
            self._populations = Populations.every(fit.sample, variables, at)
            self.labels = labels_of_each_fit(fit, self._populations.labels)
            return

        at, year = split_year_from(at, fit.sample, year, cohort)
        self._times = read_times(year, cohort, default=[])
        self._populations = Populations.over_years(fit.sample, variables, at)
        self._check_rates_are_known(self._times)
        time_labels = None if self._times.is_scalar else self._times.labels
        self.labels = labels_of_each_fit(fit, labels_by_time(self._populations.labels, time_labels))

    def age_groups(self, extent: TableExtent) -> tuple[Array, Array, float | None]:
        """Return the starts and widths of the tables' age groups, and their ``last_width``.

        The group that holds ``until`` is the last, and is whole.
        """
        sample = self._sample
        first_age = self._default_first_age() if extent.age is None else extent.age
        ages, widths = self._structure.age_groups(sample, first_age, extent.to_age)
        if self._is_by_cohort and is_grouped(widths):
            raise ValueError(
                "A cohort passes through several years within an age group, and this fit has rates "
                "only for groups. Use forecast().life_table(cohort=...), or fit a law with "
                'integration="exact".'
            )

        last_width = extent.last_width
        until = read_until(extent.until)
        if until < np.inf and last_width is not None:
            raise ValueError("Give until or last_width, not both.")
        if until <= first_age:
            raise ValueError(
                f"until is an age, and cannot be {msg.label(until)} at age {msg.label(first_age)}."
            )
        n_groups = np.count_nonzero(ages < until - AGE_TOLERANCE)
        if n_groups > 0 and until < np.inf and until <= ages[-1] + widths[-1]:
            return ages[:n_groups], widths[:n_groups], widths[n_groups - 1]
        if last_width is None and len(ages) > 0 and self._structure.is_open_at(sample, ages[-1]):
            last_width = np.inf
        return ages, widths, last_width

    def frame(self, ages: Array, widths: Array | None) -> pd.DataFrame:
        """Return a row for each of these age groups, for one table after another."""
        if self._times is None:
            return self._populations.frame(ages, widths=widths)
        times = self._times.labels.to_numpy()
        all_ages = np.tile(ages, len(times))
        years = times.repeat(len(ages))
        if self._is_by_cohort:
            years = years + all_ages
        all_widths = None if widths is None else np.tile(widths, len(times))
        cells = self._populations.frame(all_ages, years=years, widths=all_widths)
        if "year" not in self._sample.time_varying_columns:
            return cells

        # A fit to lives reads exact times, and a calendar year is its middle, as in a forecast.
        is_whole = np.tile(times.repeat(len(ages)) % 1 == 0, len(self._populations))
        cells["year"] = np.where(is_whole, np.floor(cells["year"]) + MID_YEAR, cells["year"])
        if is_whole.any() and not self._is_checked:
            first = cells[is_whole][: len(ages)]
            require_no_seasons(self._fit, first, np.zeros(len(ages)) if widths is None else widths)
            self._is_checked = True
        return cells

    def _default_first_age(self) -> float:
        youngest = self._sample.age_groups()[0][0]
        if self._entry_age is not None:
            youngest = np.floor(self._entry_age)
        if self._times is None or not self._is_by_cohort:
            return youngest
        age_in_first_year = self._sample.numbers("year").min() - self._times.labels.min()
        return youngest + max(np.ceil(age_in_first_year - youngest), 0)

    def _check_rates_are_known(self, times: Times) -> None:
        """Refuse other years than those fitted, if nothing in the model changes with the year."""
        sample = self._sample
        populations = self._populations
        year_column = sample.roles["year"]
        if year_column in self._structure.variables or populations.at_functions:
            return
        if populations.derived:
            ages = sample.age_groups()[0][:1].repeat(2)
            years = sample.numbers("year").min() + np.arange(2)
            cells = populations.frame(ages, years=years)[list(populations.derived)].to_numpy()
            if (cells[::2] != cells[1::2]).any():
                return
        fitted_years = np.floor(sample.numbers("year"))
        if self._is_by_cohort or not np.isin(np.floor(times.labels), fitted_years).all():
            raise ValueError(
                "This model's rates do not change with the year, so it has one table for the "
                f"fitted years, and none for {times.labels.name} {msg.listing(times.labels)}. "
                f"Leave out {times.labels.name}=, or add {year_column!r} to the formula."
            )
