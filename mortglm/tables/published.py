"""What a published life table says beyond its rates: its own a_x, L_x, T_x and e_x."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm._messages import LONGEST_LIFE, warn
from mortglm._typing import Array
from mortglm.schedules.ages import last_step
from mortglm.schedules.fractional_ages import constant_ax
from mortglm.schedules.schedule import Schedule, rates_from_probabilities
from mortglm.tables.grid import Grid
from mortglm.tables.plausibility import MANY_LIVES, cut_short

# Beyond rounding, life expectancies may differ by this many years without a warning.
_TOLERANCE = 0.05
# How far the graduated rule may well miss a_x, as a share of the interval.
_RULE_ERROR = 0.15


def own_columns(data: pd.DataFrame, width: str) -> dict[str, Array]:
    """The columns that `Published` takes; none if the frame says nothing about years lived."""
    columns = {}
    for name in ("qx", "lx", "ax", "Lx", "Tx", "ex"):
        values = pd.to_numeric(data.get(name, pd.Series(np.nan, data.index)), errors="coerce")
        values = values.to_numpy(dtype=float, na_value=np.nan)
        columns[name] = np.where(np.isfinite(values) & (values >= 0), values, np.nan)
    if (columns["ex"] > LONGEST_LIFE).any():  # some write ex for the exposure
        columns["ex"][:] = np.nan
    useful = [columns["ax"], columns["ex"], *(columns[n] + columns["lx"] for n in ("Lx", "Tx"))]
    is_open = data[width].isin([np.inf]).to_numpy() if width in data else np.zeros(len(data))
    return {} if np.isnan(useful).all() else {**columns, "open": is_open.astype(float)}


def without_early_open_groups(data: pd.DataFrame, age: str, width: str) -> pd.DataFrame:
    """Give the open group of a table that ends before the others the width of their next age."""
    if width not in data:
        return data
    ages = pd.to_numeric(data[age], errors="coerce")
    starts = np.unique(ages)
    steps = ages.map(dict(zip(starts, np.diff(starts, append=np.inf), strict=True)))
    return data.assign(**{width: np.where(data[width].isin([np.inf]), steps, data[width])})


@dataclass
class _Rounded:
    """Figures, and how far from the truth their rounding may have put them."""

    value: Array
    error: Array

    @classmethod
    def read(cls, values: Array) -> "_Rounded":
        known = values[np.isfinite(values)]
        exact = (d for d in range(9) if np.allclose(known, known.round(d), rtol=1e-12, atol=0))
        is_single = (known == known.astype(np.float32)).all()  # some offices keep seven digits
        return cls(values, np.maximum(0.5 * 10.0 ** -next(exact, 12), 1e-7 * is_single * values))

    def per(self, lives: "_Rounded") -> "_Rounded":
        alive = np.where(lives.value > 0, lives.value, np.nan)
        value = self.value / alive
        return _Rounded(value, (self.error + value * lives.error) / alive)

    def or_better(self, other: "_Rounded") -> "_Rounded":
        better = np.isnan(self.value) | ((other.error < self.error) & ~np.isnan(other.value))
        pairs = (other.value, self.value), (other.error, self.error)
        return _Rounded(*(np.where(better, *pair) for pair in pairs))

    def nearest(self, guess: Array) -> Array:
        """The value closest to a guess that rounds to the figure; the guess where there is none."""
        return np.fmin(np.fmax(guess, self.value - self.error), self.value + self.error)


class Published:
    """The own columns of tables-by-ages, and the age at which each table ends."""

    def __init__(self, columns: dict[str, Array], source: Grid) -> None:
        self._qx = columns["qx"]
        position = np.arange(len(source.ages))
        last = np.where(np.isnan(source.values), 0, position).max(axis=1, keepdims=True)
        self._last, self._is_last, self._beyond = last, position == last, position > last
        if (odd := (columns["ax"] > source.widths(np.inf)) & (position < last)).any():
            warn(
                f"Column 'ax' exceeds the length of the interval at {source.where(odd)}, so it was "
                "not used. If it is not the years lived by those who die, drop or rename it."
            )
            columns["ax"][odd.any(axis=1)] = np.nan
        self._lx, self._ax, lived, left, ex = (
            _Rounded.read(columns[name]) for name in ("lx", "ax", "Lx", "Tx", "ex")
        )
        self._lived, self._ex = lived.per(self._lx), ex.or_better(left.per(self._lx))
        self._stated_ex = ex if np.isfinite(ex.value).any() else self._ex
        self._marked_open = self._at_last(columns["open"] == 1)
        self._all_die = self._marked_open | self._at_last(self._qx == 1)
        # In an open group, a_x and L_x / l_x are the life expectancy too.
        in_group = self._ax.or_better(self._lived)
        in_group.value = np.where(self._all_die, in_group.value, np.nan)
        left_at = self._ex.or_better(in_group)
        self._left = _Rounded(self._at_last(left_at.value), self._at_last(left_at.error))
        self._left.value[~(self._left.value > 0)] = np.nan
        #: Marks the tables that say how long those live who reach their last age.
        self.has_end = ~np.isnan(self._left.value)

    def _at_last(self, values: Array) -> Array:
        return np.take_along_axis(values, self._last, axis=1)

    def filled(self, grid: Grid) -> Grid:
        """Repeat the last value of the tables that end early; `schedule` replaces it."""
        absent = self._beyond & self.has_end
        return grid.holding(np.where(absent, self._at_last(grid.values), grid.values))

    def schedule(
        self, grid: Grid, base: Schedule, keep_qx: bool, last_width: float | None
    ) -> tuple[Grid, Schedule]:
        """Put the tables' own a_x and ends into `base`, keeping its rates or its probabilities."""
        closed = np.isfinite(base.widths)
        widths = np.append(
            base.widths[:-1], base.widths[-1] if closed[-1] else last_step(grid.ages)
        )
        ax = self._years_before_death(base, widths)
        mx = base.mx.copy()
        if keep_qx:
            mx[:, closed] = rates_from_probabilities(base.qx, widths, ax)[:, closed]
        ax = np.minimum(ax, 1 / np.where(mx > 0, mx, 1e-9))
        outlives = self._marked_open | (self._left.value > widths[self._last])
        is_open = base.is_open or (last_width is None and (outlives & self.has_end).any())
        if not is_open:
            return grid, Schedule(mx, base.widths, ax)

        # Where many outlive a closed last age, that age keeps its rate and an open group follows.
        goes_on = self.has_end & ~self._all_die & (last_width is None) & base.is_open
        ages, is_last, beyond = grid.ages, self._is_last, self._beyond
        if (goes_on[:, 0] & is_last[:, -1] & cut_short(mx, ages.to_numpy(), widths)).any():
            ages = ages.append(pd.Index([ages[-1] + last_step(ages)]).astype(ages.dtype))
            mx, ax, widths = (np.append(a, a[..., -1:], axis=-1) for a in (mx, ax, widths))
            is_last = np.pad(is_last, [(0, 0), (0, 1)])
            beyond = np.pad(beyond, [(0, 0), (0, 1)], constant_values=True)
            if keep_qx:
                mx[:, -2] = rates_from_probabilities(-np.expm1(-mx * widths), widths, ax)[:, -2]
        within = Schedule(mx, widths, ax)
        alive = 1 - self._at_last(within.qx)
        later = (self._left.value - self._at_last(within.lived)) / np.where(
            alive > 0, alive, np.nan
        )
        goes_on = goes_on & (later > 0) & beyond[:, -1:]
        # A rate that agrees with the published expectancy has more digits than it.
        rate = self._at_last(mx) * (not keep_qx)
        left = self._left.nearest(np.divide(1, rate, out=self._left.value.copy(), where=rate > 0))
        left = np.where(goes_on, later, left)
        level = self.has_end & (beyond | (is_last & ~goes_on))
        mx = np.where(level, 1 / left, mx)
        ax = np.where(level, constant_ax(mx, widths), ax)
        schedule = Schedule(mx, np.append(widths[:-1], np.inf), ax)
        return Grid(mx, ages.rename("age"), grid.tables), schedule

    def _years_before_death(self, base: Schedule, widths: Array) -> Array:
        """The stated a_x, or else that which L_x or e_x implies, as far as rounding shows it."""
        lx, ex = self._lx, self._ex
        survive = _Rounded(_next(lx.value), lx.error).per(lx)
        qx = _Rounded.read(self._qx).or_better(_Rounded(1 - survive.value, survive.error))
        ours = np.where(np.isinf(base.widths), np.nan, base.qx)
        qx = qx.or_better(_Rounded(ours, np.where(np.isnan(qx.value), 1e-5, np.inf)))
        later = _next(ex.value)
        lived = _Rounded(ex.value - (1 - qx.value) * later, 2 * ex.error + qx.error * later)
        lived = self._lived.or_better(lived)
        lost = _Rounded(widths - lived.value, lived.error).per(qx)
        implied = _Rounded(widths - lost.value, np.abs(lost.error))
        rule = np.where(np.isinf(base.widths), constant_ax(base.mx, widths), base.ax)
        # Where few die, rounding swamps the implied a_x, and the rule counts for more.
        weight = 1 / (1 + (implied.error / (_RULE_ERROR * widths)) ** 2)
        ax = implied.nearest(rule + np.nan_to_num(weight * (implied.value - rule)))
        ax = np.where(np.isnan(self._ax.value), ax, self._ax.value)
        return np.where((ax > 0) & (ax <= widths), ax, rule)

    def warn_of_disagreement(self, grid: Grid, schedule: Schedule) -> None:
        """Compare the life expectancies at the ages that many reach with the published ones."""
        stated, count = self._stated_ex, self._is_last.shape[1]
        ours = schedule.ex[:, :count]
        apart = np.abs(ours - stated.value) > _TOLERANCE + stated.error
        apart &= schedule.lx[:, :count] > MANY_LIVES
        if apart.any():
            first = apart & (apart.cumsum(axis=1) == 1)
            where = grid.where(np.pad(first, [(0, 0), (0, len(grid.ages) - count)]))
            warn(
                f"Life expectancy at {where} comes out as {ours[first][0]:.2f}, but the table's "
                f"own is {stated.value[first][0]:.2f}. Check its units and its ages. If you "
                "changed its rates, drop the columns ax, Lx, Tx and ex, or give ax= to ignore them."
            )


def _next(values: Array) -> Array:
    return np.pad(values[:, 1:], [(0, 0), (0, 1)], constant_values=np.nan)
