"""A standard's log rates as a smooth function of the shift."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.derivatives import Hazard
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.standard import Standard, is_certain_death
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole


@dataclass(frozen=True, eq=False)
class ShiftedCurve:
    """Each row's log rate between whole shifts: a Catmull-Rom spline.

    Beyond the `covered` shifts the standard runs out for some rows, and those alone go on straight.
    """

    log_rates: Array  # rows by shifts, NaN where the standard has none
    shifts: Array
    covered: slice  # the shifts at which the standard covers every fitted row
    unshifted: Array  # each row's own age or year
    axis_name: str
    # The same as `log_rates`, but read within age groups and past the start of an open one. It
    # serves the rows, older than those fitted, that `log_rates` has no value for.
    completed: Array | None = None

    def __call__(self, eta: Array, *shapes: Array) -> Hazard:
        log_rate, first, second = (values[..., None] for values in self._spline(eta[..., 0]))
        rate = np.exp(log_rate)
        return Hazard(rate, (rate * first,), {(0, 0): rate * (second + first**2)})

    def covered_shifts(self) -> tuple[Array, Array]:
        """Return the `covered` shifts, and the log rates as those shifts by rows."""
        return self.shifts[self.covered], self.log_rates[:, self.covered].T

    def select(self, index: Any) -> Self:
        return replace(
            self,
            log_rates=self.log_rates[index],
            unshifted=self.unshifted[index],
            completed=None if self.completed is None else self.completed[index],
        )

    def _spline(self, shift: Array) -> tuple[Array, Array, Array]:
        """Return the log rates and their first two derivatives in the shift."""
        step = self.shifts[1] - self.shifts[0]
        position = (shift - self.shifts[0]) / step
        segment = self._segment(position)
        knots = self._knots_around(segment)
        if self.completed is not None:
            completed = replace(self, log_rates=self.completed)
            knots = np.where(np.isnan(knots[1] + knots[2]), completed._knots_around(segment), knots)  # noqa: SLF001
        before, left, right, after = knots
        is_absent = np.isnan(left + right)
        if is_absent.any():
            needed = self.unshifted + self.shifts[np.where(np.isnan(left), segment, segment + 1)]
            raise ValueError(
                f"The shifted standard needs {self.axis_name} "
                f"{msg.listing(np.unique(needed[is_absent]), 12)}, where it lacks a "
                "value. Extend it, or keep to the ages and years that it has, as a life table "
                "does with until=, year= or cohort=."
            )

        # The cubic in t, from 0 to 1, whose slopes at the knots are central differences.
        difference = right - left
        left_slope = np.where(np.isnan(before), difference, (right - before) / 2)
        right_slope = np.where(np.isnan(after), difference, (after - left) / 2)
        quadratic = 3 * difference - 2 * left_slope - right_slope
        cubic = left_slope + right_slope - 2 * difference

        t = np.clip(position - segment, 0, 1)
        overshoot = position - segment - t
        first = left_slope + t * (2 * quadratic + 3 * t * cubic)
        value = left + t * (left_slope + t * (quadratic + t * cubic)) + first * overshoot
        second = (2 * quadratic + 6 * t * cubic) * (overshoot == 0)
        return value, first / step, second / step**2

    def _segment(self, position: Array) -> Array:
        """Return the segment that holds each position, or the nearest that the standard has."""
        segment = np.clip(np.floor(np.nan_to_num(position)), 0, len(self.shifts) - 2).astype(int)
        is_absent = np.isnan(self._at_knot(segment) + self._at_knot(segment + 1))

        # For each row, count the further knots that adjoin the covered ones.
        first = self.covered.start
        last = self.covered.stop - 1
        is_known = np.isfinite(self.log_rates)
        n_below = np.cumprod(is_known[..., first::-1], axis=-1)[..., 1:].sum(axis=-1)
        n_above = np.cumprod(is_known[..., last:], axis=-1)[..., 1:].sum(axis=-1)
        nearest = np.clip(segment, first - n_below, last + n_above - 1)
        return np.where(is_absent, nearest, segment)

    def _knots_around(self, segment: Array) -> Array:
        """Return the log rates at the two knots on each side of each segment's middle."""
        return np.array([self._at_knot(segment + offset) for offset in (-1, 0, 1, 2)])

    def _at_knot(self, knot: Array) -> Array:
        """Return each row's log rate at one of the whole shifts; NaN outside them."""
        rows = np.indices(self.unshifted.shape, sparse=True)
        clipped = np.clip(knot, 0, len(self.shifts) - 1)
        return np.where(clipped == knot, self.log_rates[(*rows, clipped)], np.nan)


class Shifts:
    """The whole shifts of a standard along "age" or "year".

    Attributes
    ----------
    covered : array
        The longest run of shifts at which the standard covers every fitted row.
    """

    def __init__(self, lookup: StandardLookup, sample: Sample, along: str) -> None:
        self._lookup = lookup
        self.along = along
        if lookup.table is None:
            raise ValueError("A column cannot be shifted: give standard= as a table by age.")
        self._table: Standard = lookup.table
        self._oldest_fitted = lookup.ages(sample.frame).max()

        shifts = self._candidates(sample.frame)
        is_covered: Any = np.isfinite(self._log_rates(sample.frame, shifts)).all(axis=0)
        runs = np.split(np.arange(len(shifts)), np.flatnonzero(np.diff(is_covered)) + 1)
        longest = max((run[is_covered[run]] for run in runs), key=len)
        if len(longest) < 2:
            lookup.hazards(sample.frame)  # names what the standard lacks, if that is the cause
            raise ValueError(
                f"The standard leaves no room for a shift: its {self.along}s must reach beyond the "
                f"data's. Extend it, or fit fewer {self.along}s."
            )
        self._shifts = integers_if_whole(shifts)
        self._covered = slice(longest[0], longest[-1] + 1)
        self.covered = self._shifts[self._covered]

    def curve(self, frame: pd.DataFrame) -> ShiftedCurve:
        """Return the curves of these rows."""
        if self.along == "year":
            position = self._time_key() or 0
            axis_name = self._table.keys[position]
            unshifted = self._lookup.keys(frame)[position]
        else:
            axis_name = "age"
            unshifted = self._lookup.ages(frame)
        log_rates = self._log_rates(frame, self._shifts)

        completed = None
        if self._is_unlimited and (unshifted > self._oldest_fitted).any():
            by_life = replace(self._lookup, measure="life")
            completed = self._log_rates(frame, self._shifts, by_life)
            completed = np.where(np.isnan(log_rates), completed, log_rates)
        return ShiftedCurve(log_rates, self._shifts, self._covered, unshifted, axis_name, completed)

    @property
    def _is_unlimited(self) -> bool:
        """Whether the shift is in age, and the standard has a rate at every old age."""
        return self.along == "age" and self._table.ends_open

    def last_age(self, shift: float) -> float:
        """Return the oldest age that has a rate under this shift."""
        if self.along == "year" or self._is_unlimited:
            return np.inf
        shifts = self._shifts[: self._covered.stop]
        above = int(np.searchsorted(shifts, shift, side="right"))
        return self._table.served_ages[-1] - shifts[min(above, len(shifts) - 1)]

    def _candidates(self, frame: pd.DataFrame) -> Array:
        """Return every whole shift at which the standard may cover some row."""
        position = self._time_key()
        if self.along == "age":
            of_standard = self._table.ages
            of_rows = self._lookup.ages(frame)
            if self._table.age_shift != 0:  # the shifts are whole years on any basis
                of_rows = np.floor(of_rows)
            step = max(self._table.widths[-1], self._table.width_at(of_rows).max())
        elif position is not None and self._table.labels is not None:
            of_standard = np.unique(self._table.labels.get_level_values(position))
            of_rows = self._lookup.keys(frame)[position]
            step = np.diff(of_standard).min()
        else:
            raise ValueError('along="year" needs a standard by age and year.')

        # The grid is anchored where the earliest row meets the standard's first value.
        anchor = of_standard[0] - of_rows.min()
        n_earlier = np.ceil(np.ptp(of_rows) / step)
        return anchor + step * np.arange(-n_earlier, np.ptp(of_standard) / step + 0.5)

    def _time_key(self) -> int | None:
        """Return the position of the year, or else the cohort, among the standard's keys."""
        for key in ("year", "cohort"):
            if key in self._table.keys:
                return self._table.keys.index(key)
        return None

    def _log_rates(
        self, frame: pd.DataFrame, shifts: Array, lookup: StandardLookup | None = None
    ) -> Array:
        """Return the standard as rows by shifts, with NaN where it has no usable value."""
        rows = (lookup or self._lookup).pooled_rows(self._table, frame)
        time_key = self._time_key() or 0
        rates = np.empty((len(frame), len(shifts)))
        for column, shift in enumerate(shifts):
            if self.along == "year":
                rates[:, column] = rows.mortality(key_shift=(time_key, shift))
            else:
                rates[:, column] = rows.mortality(age_shift=shift)

        cumulative_hazard = rates * self._lookup.q_widths(frame)[:, None]
        is_usable = rates > 0
        if lookup is None:  # no fit can rest on q = 1, but a table may end with it
            is_usable &= ~is_certain_death(cumulative_hazard)
        return np.log(np.where(is_usable, rates, np.nan))
