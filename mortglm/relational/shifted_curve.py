"""A standard's log rates as a smooth function of the shift."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.derivatives import Hazard
from mortglm.relational.reference import Reference
from mortglm.relational.standard import CERTAIN, Standard
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible


@dataclass(frozen=True, eq=False)
class ShiftedCurve:
    """Each row's log rate between whole shifts: a Catmull-Rom spline.

    Beyond the `common` shifts the standard runs out for some rows, and those alone go on straight.
    """

    log_rates: Array  # rows by shifts, NaN where the standard has none
    shifts: Array
    common: slice  # the shifts at which the standard covers every fitted row
    places: Array  # each row's own age or year
    name: str

    def __call__(self, eta: Array, *shapes: Array) -> Hazard:
        log_rate, slope, bend = (values[..., None] for values in self._spline(eta[..., 0]))
        rate = np.exp(log_rate)
        return Hazard(rate, (rate * slope,), {(0, 0): rate * (bend + slope**2)})

    def _spline(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the log rates and their first two derivatives."""
        step, last = self.shifts[1] - self.shifts[0], len(self.shifts) - 1
        position = (eta - self.shifts[0]) / step
        cell = np.clip(np.floor(np.nan_to_num(position)), 0, last - 1).astype(int)
        cell = np.where(np.isnan(self._at(cell) + self._at(cell + 1)), self._nearest(cell), cell)
        before, left, right, after = (self._at(cell + offset) for offset in (-1, 0, 1, 2))
        if np.isnan(left + right).any():
            wanted = self.places + self.shifts[np.where(np.isnan(left), cell, cell + 1)]
            raise ValueError(
                f"The shifted standard needs {self.name} "
                f"{msg.listing(np.unique(wanted[np.isnan(left + right)]), 12)}, where it lacks a "
                "value. Extend it, or keep to the ages and years that it has."
            )
        rise = right - left
        start = np.where(np.isnan(before), rise, (right - before) / 2)
        end = np.where(np.isnan(after), rise, (after - left) / 2)
        square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
        t = np.clip(position - cell, 0, 1)
        beyond = position - cell - t
        slope = start + t * (2 * square + 3 * t * cube)
        value = left + t * (start + t * (square + t * cube)) + slope * beyond
        return value, slope / step, (2 * square + 6 * t * cube) * (beyond == 0) / step**2

    def at_common(self) -> tuple[Array, Array]:
        """Return the common shifts, and the log rates as those shifts by rows."""
        return self.shifts[self.common], self.log_rates[:, self.common].T

    def select(self, index: Any) -> Self:
        return replace(self, log_rates=self.log_rates[index], places=self.places[index])

    def _nearest(self, cell: Array) -> Array:
        """Go from the common shifts towards `cell`, as far as the standard covers each row."""
        first, last = self.common.start, self.common.stop - 1
        known = np.isfinite(self.log_rates)
        below = np.cumprod(known[..., first::-1], axis=-1)[..., 1:].sum(axis=-1)
        above = np.cumprod(known[..., last:], axis=-1)[..., 1:].sum(axis=-1)
        return np.clip(cell, first - below, last + above - 1)

    def _at(self, cell: Array) -> Array:
        rows = np.indices(self.places.shape, sparse=True)
        inside = np.clip(cell, 0, len(self.shifts) - 1)
        return np.where(inside == cell, self.log_rates[(*rows, inside)], np.nan)


class Shifts:
    """The whole shifts of a standard along "age" or "year".

    Attributes
    ----------
    covered : array
        The longest run of shifts at which the standard covers every fitted row.
    """

    def __init__(self, reference: Reference, sample: Sample, along: str) -> None:
        self._reference, self.along = reference, along
        if reference.table is None:
            raise ValueError("A column cannot be shifted: give standard= as a table by age.")
        self._table: Standard = reference.table
        if self.along == "age":
            own, step = self._table.ages, self._table.widths[-1]
            wanted = reference.ages(sample.frame)
        elif (position := self._time_key()) is not None and self._table.labels is not None:
            own = np.unique(self._table.labels.get_level_values(position))
            wanted, step = self._reference.keys(sample.frame)[position], np.diff(own).min()
        else:
            raise ValueError('along="year" needs a standard by age and year.')
        # The grid is anchored where the earliest row meets the standard's first value.
        anchor, earlier = own[0] - wanted.min(), np.ceil(np.ptp(wanted) / step)
        shifts = anchor + step * np.arange(-earlier, np.ptp(own) / step + 0.5)
        covered: Any = np.isfinite(self._log_rates(sample.frame, shifts)).all(axis=0)
        runs = np.split(np.arange(len(shifts)), np.flatnonzero(np.diff(covered)) + 1)
        common = max((run[covered[run]] for run in runs), key=len)
        if len(common) < 2:
            reference.hazards(sample.frame)  # names what the standard lacks, if that is the cause
            raise ValueError(
                f"The standard leaves no room for a shift: its {self.along}s must reach beyond the "
                f"data's. Extend it, or fit fewer {self.along}s."
            )
        self._grid, self._common = whole_if_possible(shifts), slice(common[0], common[-1] + 1)
        self.covered = self._grid[self._common]

    def curve(self, frame: pd.DataFrame) -> ShiftedCurve:
        """Return the curves of these rows."""
        name, places = "age", self._reference.ages(frame)
        if self.along == "year":
            position = self._time_key() or 0
            name, places = self._table.keys[position], self._reference.keys(frame)[position]
        log_rates = self._log_rates(frame, self._grid)
        return ShiftedCurve(log_rates, self._grid, self._common, places, name)

    def last_age(self, shift: float) -> float:
        """Return the oldest age that has a rate under this shift."""
        if self.along == "year":
            return np.inf
        shifts = self._grid[: self._common.stop]
        above = int(np.searchsorted(shifts, shift, side="right"))
        return self._table.ages[-1] - shifts[min(above, len(shifts) - 1)]

    def _time_key(self) -> int | None:
        keys = self._table.keys
        return next((keys.index(key) for key in ("year", "cohort") if key in keys), None)

    def _log_rates(self, frame: pd.DataFrame, shifts: Array) -> Array:
        """Return the standard as rows by shifts, with NaN where it has no usable value."""
        keys, width = self._reference.keys(frame), self._reference.widths(frame)
        age = self._reference.ages(frame)
        table, rates = self._table.tables(keys, len(age)), np.empty((len(age), len(shifts)))
        for column, shift in enumerate(shifts):
            if self.along == "year":
                moved = [k + shift if i == self._time_key() else k for i, k in enumerate(keys)]
                table = self._table.tables(moved, len(age))
            at = age + shift * (self.along == "age")
            rates[:, column] = self._table.over(table, at, width, self._reference.measure)
        usable = (rates > 0) & (rates * self._reference.spans(frame)[:, None] < CERTAIN - 1e-6)
        return np.log(np.where(usable, rates, np.nan))
