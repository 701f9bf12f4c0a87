"""The cells that a period or cohort life table runs through."""

from functools import partial

import numpy as np

from mortglm._messages import label, require_number
from mortglm._typing import Array
from mortglm.forecast.closing import Closing
from mortglm.forecast.projector import Paths, Projector
from mortglm.schedules.schedule import SAME_AGE, Schedule
from mortglm.tables.model_rates import is_grouped, schedule_of


class Lifeline:
    """The age intervals from ``age`` to ``until`` of one year or one cohort."""

    def __init__(
        self,
        closing: Closing,
        age: float,
        until: float | None,
        *,
        year: float | None = None,
        cohort: float | None = None,
    ) -> None:
        self._closing, projector = closing, closing.projector
        stop = np.inf if until is None or until == np.inf else require_number("until", until)
        if stop < age:
            raise ValueError(f"until is an age, and cannot be {label(stop)} at age {label(age)}.")
        if age < projector.ages[0]:
            projector.age_position(np.array([age]))

        # A cohort changes calendar year within an age group, so its table has single ages.
        single = single_ages(closing)
        ages = closing.ages if cohort is None else single
        widths = np.append(np.diff(ages), np.inf)
        first = int(np.searchsorted(ages, age + SAME_AGE)) - 1
        wanted = slice(first, max(int(np.searchsorted(ages, stop - SAME_AGE)), first + 1))
        self.ages, self.widths = ages[wanted], widths[wanted]
        self.start, self.stop = age - ages[first], stop - ages[first]

        # Age groups get their a_x from their neighbours on both sides, so all are read.
        grouped = is_grouped(projector.widths)
        self._in_groups = grouped and cohort is None
        read = slice(None) if self._in_groups else wanted
        self._wanted, self._read, self._read_widths = wanted, ages[read], widths[read]
        edge = np.append(closing.ages, np.inf)[closing.kept] - SAME_AGE
        projector.age_position(single[(single >= self._read[0]) & (single < min(edge, stop))])
        self._position = projector.age_position(self._read[self._read < edge])
        self._tail_ages = self._read[self._read >= edge]
        self._shape = None
        if grouped and cohort is not None:
            self._shape = _shape_within_groups(projector, single[single < edge])[wanted]

        if cohort is None:
            self.calendar, purpose = np.array([year]), "The table"
        else:
            purpose = (
                f"Following the cohort of {label(cohort)} from age {label(self.ages[0])} to "
                f"{label(self.ages[-1])}"
            )
            self.calendar = cohort + self.ages
            reached = cohort + np.floor(age + SAME_AGE)
            if self.start >= 1 and self.calendar[0] < projector.years[0] <= reached:
                raise ValueError(
                    f"A life aged {label(age)} is in the open group {label(self.ages[0])}+, and "
                    f"keeps its rate of {label(self.calendar[0])}, the year of entering it, but "
                    f"the fit starts in {label(projector.years[0])}. Close the table at a higher "
                    "age, as close={'to_age': 125} does."
                )
            if closing.open_at is not None:
                # A cohort keeps the curve of the year in which it enters the open group. Later
                # years would count the fall in that group's rate twice: real groups also grow.
                entry = cohort + closing.ages[closing.open_at]
                self.calendar = np.minimum(
                    self.calendar, max(entry, projector.years[projector.last])
                )
        self.years = projector.year_position(self.calendar, purpose)

    @property
    def is_closed_by_law(self) -> bool:
        """Whether the table reaches the ages that Kannisto's law supplies."""
        return len(self._tail_ages) > 0

    def schedule(self, paths: Paths) -> Schedule:
        """The mortality along the line, on each path."""
        closing, projector = self._closing, self._closing.projector
        kept, one_year = len(self._position), len(self.years) == 1
        parts = []
        if kept:
            rates = paths.under(projector).rates(self._position, self.years[:kept])
            parts.append(rates if self._shape is None else rates * self._shape)
        if self.is_closed_by_law:
            years = self.years if one_year else self.years[kept:]
            parts.append(closing.tail(paths, self._tail_ages, years))
        rates = np.concatenate(parts, axis=1)
        by_rule = partial(schedule_of, keeps_q=projector.keeps_q, smooth=projector.smooth)
        if not self._in_groups:
            return by_rule(rates, self.ages, self.widths)
        # A tail that keeps an open group's rate stands for that group, to the groups before it too.
        split = len(self._read) - 1 if closing.open_at is None else closing.open_at
        widths = np.append(self._read_widths[:split], np.inf)
        head = by_rule(rates[:, : split + 1], self._read[: split + 1], widths)
        tail = Schedule(rates[:, split:], self._read_widths[split:])
        mx, ax = (np.hstack([a[:, :split], b]) for a, b in [(head.mx, tail.mx), (head.ax, tail.ax)])
        return Schedule(mx[:, self._wanted], self.widths, ax[:, self._wanted])


def single_ages(closing: Closing) -> Array:
    """The closed table's ages, with every group cut into years."""
    return np.union1d(closing.ages, np.arange(closing.ages[0], closing.ages[-1]))


def _shape_within_groups(projector: Projector, ages: Array) -> Array:
    """Each single age's rate over its group's, by interpolating the last fitted year's log rates.

    A flat rate within five-year groups would take about a month off life expectancy.
    """
    rates = projector.central().rates(np.arange(len(projector.ages)), np.array([projector.last]))[0]
    closed = np.isfinite(projector.widths)
    middles = (projector.ages + projector.widths / 2)[closed]
    shape = np.exp(np.interp(ages + 0.5, middles, np.log(rates[closed])))
    group = np.searchsorted(projector.ages, ages + SAME_AGE) - 1
    # A central rate is a mean over the survivors; the hazard behind a q is a plain mean.
    weights = np.exp(-rates[group] * (ages - projector.ages[group]) * (not projector.keeps_q))
    return shape * np.bincount(group, weights)[group] / np.bincount(group, weights * shape)[group]
