"""Closing projected life tables beyond the fitted ages, by Kannisto's law."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from mortglm._keywords import Default
from mortglm._messages import label, require_choice, warn
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector
from mortglm.schedules.ages import finite_widths
from mortglm.tables import kannisto_closing as kannisto
from mortglm.tables.open_group import detect_open_group, match_open_rate, must_keep_open_rate

Close = bool | str | Mapping[str, Any] | None
KANNISTO = Default("kannisto")

_DEFAULT_LAST_AGE = 120
_MIN_END_AGE = 80  # if the fitted ages end sooner, extrapolating from them causes a warning


class Closing:
    """The ages of a closed table. The first `n_kept` have the model's rates, the rest Kannisto's.

    Attributes
    ----------
    projector : Projector
        What gives the kept ages their rates. Under ``close="law"`` it reaches age 120 itself.
    ages, widths : array
        The age intervals of the closed table.
    open_position : int or None
        The position among `ages` at which the model's open group starts, if Kannisto's curve is
        adjusted to keep that group's rate.
    last_fitted_year : float
        The last year in which that open group was observed.
    extrapolated_from : float or None
        The age at which Kannisto's law takes over, if that is so early that it causes a warning.
    n_interpolated : int
        How many age groups a cohort's rates at single ages are interpolated between. A standard's
        tail of single ages is left out, as it is in the standard's own forecast.
    is_default : bool
        Whether the user has left out ``close``.
    of_fitted_ages : Closing or None
        If it has ages below the fitted ones, the same closing without them.
    """

    of_fitted_ages: "Closing | None" = None

    def __init__(self, projector: Projector, close: Close) -> None:
        if close is not None and not isinstance(close, Mapping):
            choices = ["kannisto", "law", True, False]
            require_choice("close, unless it is a dict of options,", close, choices)
        self.is_default = isinstance(close, Default)
        if self.is_default and projector.prefers_own_law():
            close = "law"
        self.projector = projector.by_own_law() if close == "law" else projector
        self.open_position: int | None = None
        self.last_fitted_year = float(projector.years[projector.last_fitted])
        self.extrapolated_from: float | None = None

        wide_groups = np.flatnonzero(finite_widths(self.projector.widths) > 1)
        self.n_interpolated = len(self.projector.ages)
        if close == "law" and len(wide_groups) > 0:
            self.n_interpolated = int(wide_groups[-1]) + 1

        if close in (None, False, "law"):
            self.ages = self.projector.ages.astype(float)
            last_width = self.projector.widths[-1] if projector.is_closed else np.inf
            self.widths = np.append(self.projector.widths[:-1], last_width)
            self.n_kept = len(self.ages)
            kept_open_group = self.projector.kept_open_group
            if close == "law" and kept_open_group is not None:
                open_age, self.last_fitted_year = kept_open_group
                self.open_position = int(np.searchsorted(self.ages, open_age))
        else:
            self._set_up_kannisto(close if isinstance(close, Mapping) else {})

    def with_younger_ages(self) -> "Closing":
        """Return the closing with the ages below the fitted ones, if the projector has any."""
        projector = self.projector.with_younger_ages()
        n_younger = len(projector.ages) - len(self.projector.ages)
        if n_younger == 0:
            return self
        longer = copy(self)
        longer.projector = projector
        longer.of_fitted_ages = self
        longer.ages = np.append(projector.ages[:n_younger], self.ages)
        longer.widths = np.append(projector.widths[:n_younger], self.widths)
        longer.n_kept += n_younger
        longer.n_interpolated += n_younger
        if self.open_position is not None:
            longer.open_position = self.open_position + n_younger
        return longer

    def from_age(self, age: float) -> "Closing":
        """Return the closing for tables from this age. Younger groups must not change their a_x."""
        fitted = self.of_fitted_ages
        return fitted if fitted is not None and age >= fitted.ages[0] else self

    def single_ages(self) -> Array:
        """Return the closed table's ages, with every group cut into single years."""
        return np.union1d(self.ages, np.arange(self.ages[0], self.ages[-1]))

    def check(self) -> None:
        """Refuse, or warn of, a closing by Kannisto's law that a table is about to use."""
        if len(self._fit_positions) < kannisto.MIN_FIT_AGES:
            raise ValueError(
                f"Closing the table takes {kannisto.MIN_FIT_AGES} fitted ages from "
                f"{label(self._fit_ages[0])} to {label(self._fit_ages[1])}. Choose others with "
                "close={'fit_ages': (first, last)}, or use close=False."
            )
        if self.extrapolated_from is not None:
            warn(
                f"Every rate from age {label(self.extrapolated_from)} on is extrapolated by "
                "Kannisto's law. Fit older ages, or stop the table with until= or term=."
            )

    def tail_rates(self, paths: Paths, ages: Array, years: Array) -> Array:
        """Return Kannisto's rates as paths by ages.

        `years` holds a position in the projector's years for each age, or one for all the ages.
        """
        if self.of_fitted_ages is not None:
            return self.of_fitted_ages.tail_rates(paths, ages, years)

        # A year's curve is costly, and every cohort that is alive in that year needs it.
        cache = paths.tail_cache
        new_years = sorted(set(years) - cache.keys())
        if new_years:
            tails = self._yearly_tails(paths, np.array(new_years))
            cache.update(zip(new_years, tails.transpose(2, 0, 1).copy(), strict=True))

        if self.open_position is None:
            curves = np.array([cache[year] for year in years]).swapaxes(0, 1)
            return _rates_on_curves(curves, ages[:, None]).T
        rows = np.searchsorted(self.ages[self.n_kept :], ages)
        if len(years) == 1:
            return cache[years[0]][rows].T
        return np.column_stack([cache[year][row] for year, row in zip(years, rows, strict=True)])

    def _set_up_kannisto(self, options: Mapping[str, Any]) -> None:
        """Choose the closed table's ages, and the ages to which the law is fitted."""
        for option in options:
            require_choice("An option of close", option, ["fit_ages", "from_age", "to_age"])
        ages = self.projector.ages.astype(float)
        widths = self.projector.widths
        may_be_open = not (self.projector.keeps_q or self.projector.widths_confirmed)
        if options.get("from_age", ages[-1]) <= ages[-1] and may_be_open:
            widths = _widths_with_open_group(self.projector, ages)

        end_age = kannisto.end_of_closed_intervals(ages, widths)
        from_age = options.get("from_age", end_age)
        to_age = options.get("to_age", from_age + max(np.ceil(_DEFAULT_LAST_AGE - from_age), 0))
        self.n_kept, self.ages, self.widths = kannisto.closed_ages(ages, widths, from_age, to_age)

        self._fit_ages = options.get("fit_ages", kannisto.default_fit_ages(ages, widths))
        self._fit_positions = np.flatnonzero(kannisto.fit_window(ages, widths, self._fit_ages))
        self._fit_midpoints = (ages + widths / 2)[self._fit_positions]

        if must_keep_open_rate(ages, widths, from_age, self.ages):
            self.open_position = int(np.searchsorted(self.ages, end_age))
        if len(options) == 0 and end_age < _MIN_END_AGE and self.open_position is None:
            self.extrapolated_from = float(self.ages[self.n_kept])

    def _yearly_tails(self, paths: Paths, years: Array) -> Array:
        """Fit Kannisto's law on each path in each year; return rows by paths by years.

        The rows are the parameters that `_rates_on_curves` takes. If the curves are adjusted to an
        open group's rate, the rows are the rates at the tail's ages instead.
        """
        rates = paths.rates(self._fit_positions[None, :], years[:, None])
        lines = kannisto.LogitLines.fit(rates, self._fit_midpoints)

        # One odd path in thousands must not stop a simulation, nor make its people immortal.
        constant_rate = np.full(lines.intercept.shape, np.nan)
        has_failed = ~lines.is_rising
        if has_failed.any():
            constant_rate[has_failed] = rates[has_failed].max(axis=-1)
            if self.open_position != self.n_kept:
                paths.has_flat_tail = np.logical_or(paths.has_flat_tail, has_failed.any(axis=1))
        curves = np.array([lines.intercept, lines.slope, lines.n_ages, constant_rate])
        if self.open_position is None:
            return curves

        tail = _rates_on_curves(curves, self.ages[self.n_kept :, None, None])
        in_open_group = slice(self.open_position - self.n_kept, None)
        open_age = self.ages[self.open_position]
        open_rate = paths.rates(np.array([len(self.projector.ages) - 1]), years)
        tail[in_open_group] = match_open_rate(tail[in_open_group], open_rate, open_age)
        return tail


def closing_of(tables: Any) -> Closing:
    """Return the closing of a forecast or a simulation of one population."""
    return tables._axis[0].closing  # noqa: SLF001


def _widths_with_open_group(projector: Projector, ages: Array) -> Array:
    """Return the widths, with an infinite last one if its fitted rates show an open group."""
    age_positions, year_positions = projector.cells(np.flatnonzero(projector.is_fitted))
    fitted_rates = projector.central().rates(age_positions, year_positions)[0]
    remedy = (
        "Fit with a width of inf there to confirm this, or leave that age out. If it is "
        'not open, fit with confirm="last age".'
    )
    return detect_open_group(fitted_rates.T, ages, projector.widths, remedy)


def _rates_on_curves(curves: Array, ages: Array) -> Array:
    """Return the rates on Kannisto's curves, or a curve's constant rate where that is not NaN."""
    level, slope, n_ages, constant_rate = curves
    rates = kannisto.LogitLines(level, slope, n_ages).rates(ages)
    is_rising = np.isnan(constant_rate)
    if is_rising.all():
        return rates
    return np.where(is_rising, rates, constant_rate)
