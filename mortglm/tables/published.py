"""Using a published life table's own a_x, L_x, T_x and e_x, with allowance for their rounding."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm._messages import MAX_LIFESPAN, warn
from mortglm._typing import Array
from mortglm.schedules.ages import last_step
from mortglm.schedules.fractional_ages import constant_hazard_ax
from mortglm.schedules.schedule import Schedule, rates_from_probabilities
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import to_floats
from mortglm.tables.plausibility import MANY_LIVES, seems_truncated

# Beyond rounding, life expectancies may differ by this many years without a warning.
_EXPECTANCY_TOLERANCE = 0.05
# The likely error of the graduated rule's a_x, as a share of the interval.
_RULE_ERROR = 0.15
# The error taken for a q that is computed from a published rate.
_COMPUTED_QX_ERROR = 1e-5
# Figures that need more decimals than the first number are taken to have the second.
_MAX_ROUNDED_DECIMALS = 8
_UNROUNDED_DECIMALS = 12
_FLOAT32_ERROR = 1e-7  # relative; some offices keep only seven digits


def published_columns(data: pd.DataFrame, width: str) -> dict[str, Array]:
    """Return the columns for `PublishedTables`; none if the frame says nothing of years lived.

    An absent column, and an impossible value, is NaN. The column "open" is 1 for an open group.
    """
    columns = {}
    for name in ("qx", "lx", "ax", "Lx", "Tx", "ex"):
        values = to_floats(data[name]) if name in data else np.full(len(data), np.nan)
        columns[name] = np.where(np.isfinite(values) & (values >= 0), values, np.nan)
    if (columns["ex"] > MAX_LIFESPAN).any():  # some write ex for the exposure
        columns["ex"][:] = np.nan

    if not states_years_lived(columns):
        return {}
    is_open = data[width].isin([np.inf]).to_numpy() if width in data else np.zeros(len(data))
    columns["open"] = is_open.astype(float)
    return columns


def states_years_lived(columns: dict[str, Array]) -> bool:
    """Whether the columns of `published_columns` say anything of the years lived."""
    has = {name: ~np.isnan(values) for name, values in columns.items()}
    return bool((has["ax"] | has["ex"] | ((has["Lx"] | has["Tx"]) & has["lx"])).any())


@dataclass
class _Rounded:
    """Rounded figures, and the largest error that their rounding may have caused."""

    value: Array
    error: Array

    @classmethod
    def from_figures(cls, values: Array) -> "_Rounded":
        """Infer the error from the number of decimals that the figures have."""
        finite = values[np.isfinite(values)]
        decimal_error = 0.5 * 10.0 ** -_count_decimals(finite)
        is_float32 = (finite == finite.astype(np.float32)).all()
        relative_error = _FLOAT32_ERROR if is_float32 else 0.0
        return cls(values, np.maximum(decimal_error, relative_error * values))

    def divide(self, denominator: "_Rounded") -> "_Rounded":
        """Return the ratio, with its error to first order; NaN where the denominator is 0."""
        divisor = np.where(denominator.value > 0, denominator.value, np.nan)
        ratio = self.value / divisor
        return _Rounded(ratio, (self.error + ratio * denominator.error) / divisor)

    def more_precise(self, other: "_Rounded") -> "_Rounded":
        """Return, in each cell, whichever of two figures exists and has the smaller error."""
        use_other = np.isnan(self.value) | ((other.error < self.error) & ~np.isnan(other.value))
        value = np.where(use_other, other.value, self.value)
        error = np.where(use_other, other.error, self.error)
        return _Rounded(value, error)

    def clip(self, guess: Array) -> Array:
        """Return the value nearest to `guess` that rounds to the figure; `guess` if it is NaN."""
        return np.fmin(np.fmax(guess, self.value - self.error), self.value + self.error)


class PublishedTables:
    """The published columns of a set of tables, which may end at different ages.

    Parameters
    ----------
    columns : dict of array
        Those of `published_columns`, as tables by ages.
    source : Grid
        The column from which the tables are built. Each ends at its last value that is not NaN.

    Attributes
    ----------
    has_last_ex : array
        Tables by 1: whether the table states the life expectancy at its last age.
    """

    def __init__(self, columns: dict[str, Array], source: Grid) -> None:
        positions = np.arange(len(source.ages))
        self._last = np.where(np.isnan(source.values), 0, positions).max(axis=1, keepdims=True)
        self._is_last = positions == self._last
        self._is_past_last = positions > self._last

        ax = columns["ax"]
        is_impossible = (ax > source.widths(np.inf)) & (positions < self._last)
        if is_impossible.any():
            warn(
                "Column 'ax' exceeds the length of the interval at "
                f"{source.describe_cells(is_impossible)}, so it was not used. If it is not the "
                "years lived by those who die, drop or rename it."
            )
            ax[is_impossible.any(axis=1)] = np.nan

        self._qx = _Rounded.from_figures(columns["qx"])
        self._lx = _Rounded.from_figures(columns["lx"])
        self._ax = _Rounded.from_figures(ax)
        self._lived = _Rounded.from_figures(columns["Lx"]).divide(self._lx)  # L_x / l_x
        ex_column = _Rounded.from_figures(columns["ex"])
        ex_from_tx = _Rounded.from_figures(columns["Tx"]).divide(self._lx)
        self._ex = ex_column.more_precise(ex_from_tx)
        self._stated_ex = ex_column if np.isfinite(ex_column.value).any() else self._ex

        self._is_marked_open = self._at_last_age(columns["open"] == 1)
        self._all_die_in_last = self._is_marked_open | self._at_last_age(columns["qx"] == 1)
        self._last_ex = self._read_last_ex()
        self.has_last_ex = ~np.isnan(self._last_ex.value)

    def fill_past_last_age(self, grid: Grid) -> Grid:
        """Repeat the last value of the tables that end early, until `apply_to` replaces it."""
        is_absent = self._is_past_last & self.has_last_ex
        return grid.with_values(np.where(is_absent, self._at_last_age(grid.values), grid.values))

    def apply_to(
        self, grid: Grid, base: Schedule, last_width: float | None, *, keep_qx: bool
    ) -> tuple[Grid, Schedule]:
        """Put the published a_x and ends into `base`, keeping its rates or its probabilities."""
        is_closed = np.isfinite(base.widths)
        widths = np.where(is_closed, base.widths, last_step(grid.ages))
        ax = self._estimate_ax(base, widths)
        mx = base.mx.copy()
        if keep_qx:
            mx[:, is_closed] = rates_from_probabilities(base.qx, widths, ax)[:, is_closed]
        ax = np.minimum(ax, 1 / np.where(mx > 0, mx, 1e-9))  # so that q is at most 1

        outlives_last = self._is_marked_open | (self._last_ex.value > widths[self._last])
        needs_open_group = last_width is None and (outlives_last & self.has_last_ex).any()
        if not (base.is_open or needs_open_group):
            return grid, Schedule(mx, base.widths, ax)

        may_continue = self.has_last_ex & ~self._all_die_in_last
        may_continue &= last_width is None and base.is_open
        closed = Schedule(mx, widths, ax)
        ages = grid.ages
        # Where many outlive a closed last age, that age keeps its rate and an open group follows.
        is_truncated = self._is_last[:, -1] & seems_truncated(mx, ages.to_numpy(), widths)
        if (may_continue[:, 0] & is_truncated).any():
            ages = ages.append(pd.Index([ages[-1] + last_step(ages)]).astype(ages.dtype))
            closed = _with_one_more_age(closed, keep_qx=keep_qx)
        schedule = self._with_open_group(closed, may_continue, keep_qx=keep_qx)
        return Grid(schedule.mx, ages.rename("age"), grid.tables), schedule

    def warn_of_disagreement(self, grid: Grid, schedule: Schedule) -> None:
        """Warn if life expectancy differs from the published one, at an age that many reach."""
        stated = self._stated_ex
        n_ages = stated.value.shape[1]
        computed = schedule.ex[:, :n_ages]
        differs = np.abs(computed - stated.value) > _EXPECTANCY_TOLERANCE + stated.error
        differs &= schedule.lx[:, :n_ages] > MANY_LIVES
        if not differs.any():
            return

        is_first = differs & (differs.cumsum(axis=1) == 1)
        cells = grid.describe_cells(np.pad(is_first, [(0, 0), (0, len(grid.ages) - n_ages)]))
        warn(
            f"Life expectancy at {cells} comes out as {computed[is_first][0]:.2f}, but the table's "
            f"own is {stated.value[is_first][0]:.2f}. Check its units and its ages. If you "
            "changed its rates, drop the columns ax, Lx, Tx and ex, or give ax= to ignore them."
        )

    def _at_last_age(self, values: Array) -> Array:
        """Return each table's value at its own last age, as tables by 1."""
        return np.take_along_axis(values, self._last, axis=1)

    def _read_last_ex(self) -> _Rounded:
        """Return each table's life expectancy at its last age; NaN unless it is positive."""
        # In an open group, a_x and L_x / l_x are the life expectancy too.
        open_ex = self._ax.more_precise(self._lived)
        open_ex.value = np.where(self._all_die_in_last, open_ex.value, np.nan)
        ex = self._ex.more_precise(open_ex)
        last_ex = self._at_last_age(ex.value)
        return _Rounded(np.where(last_ex > 0, last_ex, np.nan), self._at_last_age(ex.error))

    def _with_open_group(self, closed: Schedule, may_continue: Array, *, keep_qx: bool) -> Schedule:
        """End each table with the constant hazard that gives its last published e_x.

        The hazard starts at the table's last age. In the tables that `may_continue` it starts at
        the next age instead, if `closed` has one.
        """
        positions = np.arange(len(closed.widths))
        is_past_last = positions > self._last

        # Solve e_x = L_x / l_x + p_x e_{x+n} for the life expectancy after the last age.
        px = 1 - self._at_last_age(closed.qx)
        later_years = self._last_ex.value - self._at_last_age(closed.years_lived)
        next_ex = later_years / np.where(px > 0, px, np.nan)
        continues = may_continue & (next_ex > 0) & is_past_last[:, -1:]

        # A published rate that agrees with the published e_x has more digits than it.
        guess = self._last_ex.value.copy()
        if not keep_qx:
            last_rate = self._at_last_age(closed.mx)
            np.divide(1, last_rate, out=guess, where=last_rate > 0)
        open_ex = np.where(continues, next_ex, self._last_ex.clip(guess))

        is_open_last_age = (positions == self._last) & ~continues
        in_open_group = self.has_last_ex & (is_past_last | is_open_last_age)
        mx = np.where(in_open_group, 1 / open_ex, closed.mx)
        ax = np.where(in_open_group, constant_hazard_ax(mx, closed.widths), closed.ax)
        return Schedule(mx, np.append(closed.widths[:-1], np.inf), ax)

    def _estimate_ax(self, base: Schedule, widths: Array) -> Array:
        """Return the stated a_x, or else the implied one as far as rounding shows it."""
        implied = self._implied_ax(base, widths)
        rule_ax = np.where(np.isinf(base.widths), constant_hazard_ax(base.mx, widths), base.ax)
        # Weight the two by their precision. Where few die, rounding swamps the implied a_x.
        weight = 1 / (1 + (implied.error / (_RULE_ERROR * widths)) ** 2)
        ax = implied.clip(rule_ax + np.nan_to_num(weight * (implied.value - rule_ax)))
        ax = np.where(np.isnan(self._ax.value), ax, self._ax.value)
        return np.where((ax > 0) & (ax <= widths), ax, rule_ax)

    def _implied_ax(self, base: Schedule, widths: Array) -> _Rounded:
        """Return a_x = n - (n - L_x / l_x) / q_x, from the most precise columns."""
        px = _Rounded(_at_next_age(self._lx.value), self._lx.error).divide(self._lx)
        qx = self._qx.more_precise(_Rounded(1 - px.value, px.error))
        computed_qx = np.where(np.isinf(base.widths), np.nan, base.qx)
        computed_error = np.where(np.isnan(qx.value), _COMPUTED_QX_ERROR, np.inf)
        qx = qx.more_precise(_Rounded(computed_qx, computed_error))

        # L_x / l_x is also e_x - p_x e_{x+n}.
        next_ex = _at_next_age(self._ex.value)
        lived_from_ex = _Rounded(
            value=self._ex.value - (1 - qx.value) * next_ex,
            error=2 * self._ex.error + qx.error * next_ex,
        )
        lived = self._lived.more_precise(lived_from_ex)
        lost_per_death = _Rounded(widths - lived.value, lived.error).divide(qx)
        return _Rounded(widths - lost_per_death.value, np.abs(lost_per_death.error))


def _with_one_more_age(closed: Schedule, *, keep_qx: bool) -> Schedule:
    """Repeat the last interval of a closed schedule, to make a place for an open group."""
    mx = np.append(closed.mx, closed.mx[:, -1:], axis=1)
    ax = np.append(closed.ax, closed.ax[:, -1:], axis=1)
    widths = np.append(closed.widths, closed.widths[-1])
    if keep_qx:
        # The former last rate was an open group's constant hazard. Keep the q that it came from.
        qx = -np.expm1(-mx * widths)
        mx[:, -2] = rates_from_probabilities(qx, widths, ax)[:, -2]
    return Schedule(mx, widths, ax)


def _count_decimals(values: Array) -> int:
    """Return the fewest decimals that write all the values exactly."""
    for decimals in range(_MAX_ROUNDED_DECIMALS + 1):
        if np.allclose(values, values.round(decimals), rtol=1e-12, atol=0):
            return decimals
    return _UNROUNDED_DECIMALS


def _at_next_age(values: Array) -> Array:
    """Return each age's value at the next age; NaN at the last."""
    return np.pad(values[:, 1:], [(0, 0), (0, 1)], constant_values=np.nan)
