"""The cells that a period or cohort life table runs through, and its closing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortglm._messages import label, require_choice, require_number, warn
from mortglm._typing import Array
from mortglm.forecast.projector import Paths, Projector
from mortglm.tables import kannisto
from mortglm.tables.arithmetic import SAME_AGE, Schedule
from mortglm.tables.ax_rules import MALE_SHARE, ax_by_rule

Close = bool | str | Mapping[str, Any] | None


class Closing:
    """The ages of a closed table: the first ``kept`` are the model's, the rest Kannisto's."""

    def __init__(self, projector: Projector, close: Close) -> None:
        ages, widths = projector.ages.astype(float), projector.widths
        if close is None or close is False:
            self.kept, self.ages = len(ages), ages
            self.widths = np.append(widths[:-1], np.inf)
            return
        if not isinstance(close, Mapping):
            require_choice(
                "close, unless it is a dict of options,", close, ["kannisto", True, False]
            )
            close = {}
        for option in close:
            require_choice("An option of close", option, ["fit_ages", "from_age", "to_age"])
        end = kannisto.end_of_closed(ages, widths)
        from_age = close.get("from_age", end)
        to_age = close.get("to_age", from_age + max(np.ceil(120 - from_age), 0))
        self.kept, self.ages, self.widths = kannisto.closed_ages(ages, widths, from_age, to_age)
        self._fit_ages = close.get("fit_ages", kannisto.default_fit_ages(ages, widths))
        self._window = np.flatnonzero(kannisto.fit_window(ages, widths, self._fit_ages))
        self._middles = (ages + widths / 2)[self._window]
        self._far = not close and end < 80

    def check(self) -> None:
        """Refuse, or warn of, a closing that a table is about to use."""
        if len(self._window) < kannisto.FEWEST_AGES:
            raise ValueError(
                f"Closing the table takes {kannisto.FEWEST_AGES} fitted ages from "
                f"{label(self._fit_ages[0])} to {label(self._fit_ages[1])}. Choose others with "
                "close={'fit_ages': (first, last)}, or use close=False."
            )
        if self._far:
            warn(
                f"Every rate from age {label(self.ages[self.kept])} on is extrapolated by "
                "Kannisto's law. Fit older ages, or stop the table with until= or term=."
            )

    def tail(self, paths: Paths, ages: Array, year: Array) -> Array:
        """Rates at old ages, each on the Kannisto curve of its year (or of the one year given)."""
        rates = paths.rates(self._window[None, :], year[:, None])
        lines = kannisto.LogitLines.through(rates, self._middles)
        tail, failed = lines.rates(ages), ~lines.rising
        # One odd path in thousands must not stop a simulation, nor make its people immortal.
        if failed.any():
            paths.flat_tail = np.logical_or(paths.flat_tail, failed.any(axis=1))
            return np.where(failed, rates.max(axis=-1), tail)
        return tail


class Lifeline:
    """The age intervals from ``age`` to ``until`` of one year or one cohort."""

    def __init__(
        self,
        projector: Projector,
        closing: Closing,
        age: float,
        until: float | None,
        *,
        year: float | None = None,
        cohort: float | None = None,
    ) -> None:
        self._closing = closing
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

        # As in LifeTable, death rates of age groups get a_x from their neighbours on both sides.
        grouped = bool((projector.widths[np.isfinite(projector.widths)] > 1 + SAME_AGE).any())
        self._graduated = grouped and cohort is None and not projector.keeps_q
        read = slice(None) if self._graduated else wanted
        self._wanted, self._read, self._read_widths = wanted, ages[read], widths[read]
        edge = np.append(closing.ages, np.inf)[closing.kept] - SAME_AGE
        projector.age_position(single[(single >= self._read[0]) & (single < min(edge, stop))])
        self._position = projector.age_position(self._read[self._read < edge])
        self._tail_ages = self._read[self._read >= edge]
        self._shape = None
        if grouped and cohort is not None:
            self._shape = _shape_within_groups(projector, single[single < edge])[wanted]

        if cohort is None:
            self.years = projector.year_position(np.array([year]), "The table")
        else:
            purpose = (
                f"Following the cohort of {label(cohort)} from age {label(self.ages[0])} to "
                f"{label(self.ages[-1])}"
            )
            self.years = projector.year_position(cohort + self.ages, purpose)

    @property
    def is_closed_by_law(self) -> bool:
        """Whether the table reaches the ages that Kannisto's law supplies."""
        return len(self._tail_ages) > 0

    def schedule(self, paths: Paths) -> Schedule:
        """The mortality along the line, on each path."""
        kept, one_year = len(self._position), len(self.years) == 1
        parts = []
        if kept:
            rates = paths.rates(self._position, self.years[:kept])
            parts.append(rates if self._shape is None else rates * self._shape)
        if self.is_closed_by_law:
            years = self.years if one_year else self.years[kept:]
            parts.append(self._closing.tail(paths, self._tail_ages, years))
        rates = np.concatenate(parts, axis=1)
        if not self._graduated:
            return Schedule(rates, self.widths)
        both_sexes = np.array(MALE_SHARE["total"])
        ax = ax_by_rule("graduated", rates, self._read, self._read_widths, both_sexes)
        return Schedule(rates[:, self._wanted], self.widths, ax[:, self._wanted])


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
