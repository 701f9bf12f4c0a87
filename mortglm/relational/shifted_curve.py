"""A standard's log rates as a smooth function of the shift."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array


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

    def __call__(self, eta: Array) -> tuple[Array, Array, Array]:
        step, last = self.shifts[1] - self.shifts[0], len(self.shifts) - 1
        position = (eta - self.shifts[0]) / step
        cell = np.clip(np.floor(np.nan_to_num(position)), 0, last - 1).astype(int)
        cell = np.where(np.isnan(self._at(cell) + self._at(cell + 1)), self._nearest(cell), cell)
        before, left, right, after = (self._at(cell + offset) for offset in (-1, 0, 1, 2))
        if np.isnan(left + right).any():
            wanted = self.places + self.shifts[np.where(np.isnan(left), cell, cell + 1)]
            raise ValueError(
                f"The shifted standard needs {self.name} "
                f"{say.listing(np.unique(wanted[np.isnan(left + right)]), 12)}, where it lacks a "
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
