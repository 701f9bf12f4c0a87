"""The cells of the Lexis diagram that a period or a cohort life table runs through."""

from functools import partial

import numpy as np

from mortglm._messages import label, require_number
from mortglm._typing import Array
from mortglm.forecast.closing import Closing
from mortglm.forecast.projector import Paths
from mortglm.schedules.intervals import Intervals
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables.model_rates import is_grouped, model_schedule


class Lifeline:
    """The age intervals from `age` to `until` of one calendar year, or of one cohort.

    Attributes
    ----------
    ages, widths : array
        The intervals. The first one holds `age`.
    start, stop : float
        `age` and `until`, in years from the start of the first interval.
    calendar_years : array
        The year whose rate each interval takes. A period table has just one.
    year_positions : array of int
        The positions of those years in the projector's grid.
    """

    def __init__(
        self,
        closing: Closing,
        age: float,
        until: float | None,
        *,
        year: float | None = None,
        cohort: float | None = None,
    ) -> None:
        closing = closing.from_age(age)
        self._closing = closing
        projector = closing.projector
        last_age = np.inf if until is None or until == np.inf else require_number("until", until)
        if last_age < age:
            raise ValueError(
                f"until is an age, and cannot be {label(last_age)} at age {label(age)}."
            )
        if not projector.ages[0] <= age < closing.ages[-1] + closing.widths[-1]:
            projector.age_position(np.array([age]))  # raises the error

        # A cohort changes calendar year within an age group, so its table has single ages.
        single_ages = closing.single_ages()
        all_ages = closing.ages if cohort is None else single_ages
        all_widths = np.append(np.diff(all_ages), closing.widths[-1])
        first = int(np.searchsorted(all_ages, age + AGE_TOLERANCE)) - 1
        end = max(int(np.searchsorted(all_ages, last_age - AGE_TOLERANCE)), first + 1)
        self._intervals = slice(first, end)
        self.ages = all_ages[self._intervals]
        self.widths = all_widths[self._intervals]
        self.start = age - all_ages[first]
        self.stop = last_age - all_ages[first]

        # Age groups get their a_x from their neighbours on both sides, so all of them are needed.
        has_age_groups = is_grouped(projector.widths)
        self._keeps_age_groups = has_age_groups and cohort is None and not projector.has_own_ax
        needed = slice(None) if self._keeps_age_groups else self._intervals
        self._needed_ages = all_ages[needed]
        self._needed_widths = all_widths[needed]

        # The model gives the rates below the tail, and must have one at every age on the way.
        tail_start = np.append(closing.ages, np.inf)[closing.n_kept] - AGE_TOLERANCE
        is_passed = (single_ages >= self._needed_ages[0]) & (
            single_ages < min(tail_start, last_age)
        )
        projector.age_position(single_ages[is_passed])  # raises an error at a gap
        in_tail = self._needed_ages >= tail_start
        self._age_positions = projector.age_position(self._needed_ages[~in_tail])
        self._tail_ages = self._needed_ages[in_tail]

        self._rate_ratios = None
        if has_age_groups and cohort is not None:
            ratios = _ratios_within_groups(closing, single_ages[single_ages < tail_start])
            self._rate_ratios = ratios[self._intervals]

        if cohort is None:
            self.calendar_years = np.array([year])
            purpose = "The table"
        else:
            self.calendar_years = self._years_of_cohort(cohort, age)
            purpose = (
                f"Following the cohort of {label(cohort)} from age {label(self.ages[0])} to "
                f"{label(self.ages[-1])}"
            )
        self.year_positions = projector.year_position(self.calendar_years, purpose)

    @property
    def uses_kannisto(self) -> bool:
        """Whether the table reaches the ages whose rates come from Kannisto's law."""
        return len(self._tail_ages) > 0

    def schedule(self, paths: Paths) -> Schedule:
        """Return the life table along the line, for each path."""
        closing = self._closing
        projector = closing.projector
        if projector.has_own_ax:
            return self._schedule_with_own_ax(paths)
        rates = self._rates(paths)
        make_schedule = partial(model_schedule, keeps_q=projector.keeps_q, smooth=projector.smooth)
        if not self._keeps_age_groups:
            return make_schedule(rates, self.ages, self.widths)

        # A tail that keeps an open group's rate counts as that one group, for the a_x before it.
        split = closing.open_position
        if split is None:
            split = len(self._needed_ages) - 1
        head_widths = np.append(self._needed_widths[:split], np.inf)
        head = make_schedule(rates[:, : split + 1], self._needed_ages[: split + 1], head_widths)
        tail = Schedule(rates[:, split:], self._needed_widths[split:])
        mx = np.hstack([head.mx[:, :split], tail.mx])
        ax = np.hstack([head.ax[:, :split], tail.ax])
        return Schedule(mx[:, self._intervals], self.widths, ax[:, self._intervals])

    def _schedule_with_own_ax(self, paths: Paths) -> Schedule:
        """Return the cells as the paths give them. A group that is cut up keeps its q."""
        cells = paths.intervals(self._age_positions, self.year_positions)
        if self._rate_ratios is None:
            return Schedule(cells.mx, self.widths, cells.ax)
        is_whole = self.widths >= cells.widths
        parts = Intervals(cells.hazards * self._rate_ratios, self.widths)
        mx = np.where(is_whole, cells.mx, parts.mx)
        ax = np.where(is_whole, cells.ax_or_constant(), parts.ax_or_constant())
        return Schedule(mx, self.widths, ax)

    def _rates(self, paths: Paths) -> Array:
        """Return the model's rates and then Kannisto's, as paths by the needed ages."""
        n_modelled = len(self._age_positions)
        parts = []
        if n_modelled > 0:
            model_paths = paths.with_projector(self._closing.projector)
            rates = model_paths.rates(self._age_positions, self.year_positions[:n_modelled])
            parts.append(rates if self._rate_ratios is None else rates * self._rate_ratios)
        if self.uses_kannisto:
            is_one_year = len(self.year_positions) == 1
            years = self.year_positions if is_one_year else self.year_positions[n_modelled:]
            parts.append(self._closing.tail_rates(paths, self._tail_ages, years))
        return np.concatenate(parts, axis=1)

    def _years_of_cohort(self, cohort: float, age: float) -> Array:
        """Return the calendar year whose rate a cohort meets in each interval."""
        closing = self._closing
        projector = closing.projector
        years = cohort + self.ages

        is_within_open_group = self.start >= 1
        year_at_age = cohort + np.floor(age + AGE_TOLERANCE)
        entered_before = is_within_open_group and years[0] < projector.years[0] <= year_at_age
        if entered_before and projector.is_derived:  # a given table has no earlier rate to keep
            years[0] = projector.years[0]
        elif entered_before:
            raise ValueError(
                f"A life aged {label(age)} is in the open group {label(self.ages[0])}+, and "
                f"keeps its rate of {label(years[0])}, the year of entering it, but "
                f"the fit starts in {label(projector.years[0])}. Close the table at a higher "
                "age, as close={'to_age': 125} does."
            )
        if closing.open_position is None:
            return years

        # A cohort keeps the curve of the year in which it enters the open group. Later
        # years would count the fall in that group's rate twice: real groups also grow.
        entry_year = cohort + closing.ages[closing.open_position]
        return np.minimum(years, max(entry_year, closing.last_fitted_year))


def _ratios_within_groups(closing: Closing, ages: Array) -> Array:
    """Return each single age's rate divided by its group's.

    The ratios come from interpolating the log rates of the last fitted year. A flat rate within
    five-year groups would take about a month off life expectancy.
    """
    projector = closing.projector
    all_groups = np.arange(len(projector.ages))
    group_rates = projector.central().rates(all_groups, np.array([projector.last_fitted]))[0]
    is_closed = np.isfinite(projector.widths) & (all_groups < closing.n_interpolated)
    is_closed &= group_rates > 0
    midpoints = (projector.ages + projector.widths / 2)[is_closed]
    single_rates = np.exp(np.interp(ages + 0.5, midpoints, np.log(group_rates[is_closed])))

    # A central rate is a mean over the survivors; the hazard behind a q is a plain mean.
    group = np.searchsorted(projector.ages, ages + AGE_TOLERANCE) - 1
    if projector.keeps_q or projector.has_own_ax:
        weights = np.ones(len(ages))
    else:
        weights = np.exp(-group_rates[group] * (ages - projector.ages[group]))
    total_weights = np.bincount(group, weights)[group]
    weighted_sums = np.bincount(group, weights * single_rates)[group]
    return single_rates * total_weights / weighted_sums
