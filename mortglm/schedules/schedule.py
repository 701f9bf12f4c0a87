"""Life-table arithmetic on plain arrays, in the notation of Preston, Heuveline and Guillot (2001).

Ages run along the last axis, and any leading axes number the tables. ``widths`` is one vector for
all the tables; ``inf`` in its last place marks an open group, whose hazard is constant. Values are
not checked here: ``LifeTable`` does that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import entr, exprel

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.fractional_ages import (
    FRACTIONAL_ASSUMPTIONS,
    constant_hazard_ax,
    death_cdf,
    death_density,
    death_quantile,
    decay_from_mean,
)

# Ages that differ by less than this are the same age, whatever rounding did to them.
AGE_TOLERANCE = 1e-9

_MIN_SURVIVORS = 1e-100  # a smaller l_x is too near underflow to divide by
_MAX_CUMULATIVE_HAZARD = 500  # of one interval, so that its exponential does not overflow
_N_QUADRATURE_NODES = 12


def life_expectancy(rates: Array, widths: Array) -> Array:
    """Return life expectancy at the first age, with a constant hazard within each interval.

    A closed last interval gives the years lived up to its end. A zero rate in an open group
    gives ``inf``.
    """
    return Schedule(rates, widths).expectancy()


def rates_from_probabilities(qx: Array, widths: Array | float, ax: Array) -> Array:
    """Return the death rates of closed intervals, m = q / (n - (n - a) q)."""
    return qx / (widths - (widths - ax) * qx)


@dataclass
class Schedule:
    """The mortality schedule of one or many tables. Time is counted from their first age.

    Attributes
    ----------
    mx : array
        The central death rates.
    widths : array
        The length of each age interval.
    given_ax : array, optional
        The years lived in each interval by those who die in it. Without it the hazard is constant
        within each interval.
    is_open : bool
        Whether the last interval is an open group.
    span : float
        The time at which the last interval ends; ``inf`` if it is open.
    starts : array
        The time at which each interval starts.
    """

    mx: Array
    widths: Array
    given_ax: Array | None = None

    def __post_init__(self) -> None:
        self.mx = np.asarray(self.mx, dtype=float)
        self.widths = np.asarray(self.widths, dtype=float)
        self.is_open = bool(np.isinf(self.widths[-1]))
        self.span = float(self.widths.sum())
        self.starts = np.concatenate([[0.0], np.cumsum(self.widths[:-1])])
        # A stand-in width keeps inf out of the formulas; each then sets the open group itself.
        self._finite_widths = finite_widths(self.widths)

    @property
    def breaks(self) -> Array:
        """The finite times at which intervals start or end."""
        return self.starts if self.is_open else np.append(self.starts, self.span)

    @cached_property
    def qx(self) -> Array:
        """The probability of dying in each interval, q = n m / (1 + (n - a) m)."""
        cumulative_hazard = self.mx * self._finite_widths
        if self.given_ax is None:
            qx = -np.expm1(-cumulative_hazard)
        else:
            with np.errstate(divide="ignore"):  # at extreme rates, where q is set to 1 below
                qx = cumulative_hazard / (1 + cumulative_hazard - self.given_ax * self.mx)
            qx[qx > 1 - 1e-14] = 1.0
        if self.is_open:
            qx[..., -1] = 1.0
        return qx

    @cached_property
    def years_lived(self) -> Array:
        """The years lived in each interval per person who enters it, L_x / l_x = q / m."""
        years = np.broadcast_to(self.widths, self.mx.shape).copy()
        return np.divide(self.qx, self.mx, out=years, where=self.mx != 0)

    @cached_property
    def ax(self) -> Array:
        """The years lived in each interval per person who dies in it."""
        if self.given_ax is None:
            ax = constant_hazard_ax(self.mx, self._finite_widths)
        else:
            ax = self.given_ax.copy()
        if self.is_open:
            ax[..., -1] = self.years_lived[..., -1]
        return ax

    @cached_property
    def lx(self) -> Array:
        """The share alive at the start of each interval."""
        lx = np.ones_like(self.mx)
        np.cumprod(1 - self.qx[..., :-1], axis=-1, out=lx[..., 1:])
        return lx

    @cached_property
    def ex(self) -> Array:
        """Life expectancy at every age, by a backward recursion that also holds where l_x is 0."""
        ex = self.years_lived.copy()
        for i in range(len(self.widths) - 2, -1, -1):
            ex[..., i] += (1 - self.qx[..., i]) * ex[..., i + 1]
        return ex

    def columns(self, radix: float) -> dict[str, Array]:
        """Return the usual columns of a life table that starts with `radix` lives."""
        lx = radix * self.lx
        return {
            "mx": self.mx,
            "qx": self.qx,
            "ax": self.ax,
            "lx": lx,
            "dx": lx * self.qx,
            "Lx": lx * self.years_lived,
            "Tx": lx * self.ex,
            "ex": self.ex,
        }

    def select(self, tables: Array) -> "Schedule":
        """Return the tables at these positions of the first axis."""
        ax = None if self.given_ax is None else self.given_ax[tables]
        return Schedule(self.mx[tables], self.widths, ax)

    def expectancy(self, start: float = 0.0, stop: float | None = None) -> Array:
        """Return the years lived from `start` to `stop` per person alive at `start`."""
        if start > 0:
            return self._conditional_expectancy(start, stop)
        if stop is None or stop >= self.span:
            return np.einsum("...i,...i->...", self.lx, self.years_lived)

        (last,), (elapsed,) = self._locate(np.array([stop]))
        in_whole_intervals = np.einsum(
            "...i,...i->...", self.lx[..., :last], self.years_lived[..., :last]
        )
        if elapsed == 0:
            return in_whole_intervals
        return in_whole_intervals + self.lx[..., last] * self._years_lived_in_part(last, elapsed)

    def survival(self, times: Array, start: float = 0.0, fractional: str | None = None) -> Array:
        """Return the probability of living from `start` to each time, along the last axis.

        `fractional` names a fractional age assumption; by default a_x implies one.
        """
        if start > 0:
            return self._conditional_survival(times, start, fractional)
        interval, elapsed = self._locate(times)
        survival = self.lx[..., interval]
        if not elapsed.any():
            return survival

        in_open_group = np.isinf(self.widths[interval])
        survival[..., in_open_group] *= np.exp(-self.mx[..., -1:] * elapsed[in_open_group])
        is_inside = (elapsed > 0) & ~in_open_group
        if is_inside.any():
            interval = interval[is_inside]
            fraction = np.minimum(elapsed[is_inside] / self.widths[interval], 1.0)
            survival[..., is_inside] *= self._fractional_survival(interval, fraction, fractional)
        return survival

    def survival_density_and_decay(self, times: Array) -> tuple[Array, Array, Array]:
        """Return survival, the density of deaths, and that density's yearly decay, at each time.

        The decay is constant within an interval, so the three give its whole survival curve.
        """
        interval, elapsed = self._locate(times)
        if self.given_ax is None:
            time_in_intervals = np.clip(times[:, None] - self.starts, 0, self.widths)
            survival = np.exp(-time_in_intervals @ self.mx.T).T
            rates = self.mx[..., interval]
            return survival, rates * survival, rates

        survival = self.survival(times)
        widths = self._finite_widths[interval]
        decay = self._decay[..., interval]
        in_open_group = np.isinf(self.widths[interval])
        open_rate = self.mx[..., -1:]

        fraction = np.where(in_open_group, 0, elapsed) / widths
        density_per_death = death_density(fraction, decay) / widths
        dx = (self.lx * self.qx)[..., interval]
        density = np.where(in_open_group, open_rate * survival, dx * density_per_death)
        return survival, density, np.where(in_open_group, open_rate, decay / widths)

    def inverse_survival(self, alive: Array) -> Array:
        """Invert `survival`: return the times at which these tables-by-lives shares are alive.

        The time is ``inf`` for those who outlive a closed table.
        """
        n_ages = len(self.widths)
        # `cell` is a position in the flattened tables-by-ages arrays.
        cell = np.maximum(searchsorted_by_row(-self.lx, -alive) - 1, 0)
        cell += n_ages * np.arange(len(alive))[:, None]
        interval = cell % n_ages
        survival_in_interval = alive / self.lx.take(cell)

        with np.errstate(divide="ignore", invalid="ignore"):
            share_of_deaths = (1 - survival_in_interval) / self.qx.take(cell)
            fraction = death_quantile(share_of_deaths, self._decay.take(cell))
            elapsed_if_closed = self._finite_widths[interval] * fraction
            elapsed_if_open = -np.log(survival_in_interval) / self.mx[:, -1:]
        elapsed_if_closed = np.where(share_of_deaths <= 1, elapsed_if_closed, np.inf)
        elapsed = np.where(np.isinf(self.widths[interval]), elapsed_if_open, elapsed_if_closed)
        return self.starts[interval] + elapsed

    def between(self, start: float, stop: float | None) -> tuple["Schedule", Array]:
        """Return the schedule between two times, and the positions of the intervals it uses."""
        stop = self.span if stop is None else min(stop, self.span)
        is_between = (self.starts > start + AGE_TOLERANCE) & (self.starts < stop - AGE_TOLERANCE)
        edges = np.concatenate([[start], self.starts[is_between], [stop]])
        intervals, _ = self._locate(edges[:-1])
        widths = np.diff(edges)
        mx = self.mx[..., intervals]
        if self.given_ax is None:
            return Schedule(mx, widths), intervals

        # An interval that is shortened needs its own a_x and rate.
        ax = self.given_ax[..., intervals]
        for i in np.flatnonzero(widths + AGE_TOLERANCE < self.widths[intervals]):
            full_width = self.widths[intervals[i]]
            if np.isinf(full_width):
                yearly_decay = mx[..., i]
            else:
                yearly_decay = self._decay[..., intervals[i]] / full_width
            ax[..., i] = constant_hazard_ax(yearly_decay, widths[i])
            qx = 1 - self.survival(edges[i + 1 : i + 2], edges[i])[..., 0]
            mx[..., i] = rates_from_probabilities(qx, widths[i], ax[..., i])
        return Schedule(mx, widths, ax), intervals

    def entropy(self, start: float = 0.0) -> Array:
        """Return Keyfitz's entropy of the lifetimes that remain at `start`.

        Closed intervals are integrated by Gauss-Legendre quadrature, and an open group exactly.
        """
        nodes, weights = np.polynomial.legendre.leggauss(_N_QUADRATURE_NODES)
        end = max(self.breaks[-1], start)
        edges = np.unique(np.clip(np.append(self.starts, [start, end]), start, end))
        half_widths = np.diff(edges) / 2

        integral = np.zeros(self.mx.shape[:-1])
        for node, weight in zip(nodes, weights, strict=True):
            survival = self.survival(edges[:-1] + half_widths * (1 + node), start)
            integral += entr(survival) @ (weight * half_widths)
        if self.is_open:
            survival = self.survival(np.array([end]), start)[..., 0]
            integral += (entr(survival) + survival) * self.years_lived[..., -1]
        return integral / self.expectancy(start)

    @cached_property
    def _decay(self) -> Array:
        """The parameter of each interval's distribution of deaths; see `fractional_ages`."""
        if self.given_ax is None:
            return self.mx * self._finite_widths
        return decay_from_mean(self.given_ax / self._finite_widths)

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """Return the interval that holds each time, and the time since that interval began."""
        interval = np.searchsorted(self.starts, times + AGE_TOLERANCE, side="right") - 1
        elapsed = times - self.starts[interval]
        return interval, np.where(elapsed < AGE_TOLERANCE, 0.0, elapsed)

    def _drop_before(self, start: float) -> tuple["Schedule", float]:
        """Drop the intervals that end before `start`; return the others, and `start` in them."""
        (first,), (elapsed,) = self._locate(np.array([start]))
        if np.isinf(self.widths[first]):
            elapsed = 0.0  # a constant hazard has no memory
        ax = None if self.given_ax is None else self.given_ax[..., first:]
        return Schedule(self.mx[..., first:], self.widths[first:], ax), elapsed

    def _conditional_expectancy(self, start: float, stop: float | None) -> Array:
        """Return `expectancy` for a `start` after the first age."""
        remaining, new_start = self._drop_before(start)
        new_stop = None if stop is None else stop - start + new_start
        if new_start == 0:
            return remaining.expectancy(0.0, new_stop)
        years = remaining.expectancy(0.0, new_stop) - remaining.expectancy(0.0, new_start)
        return _per_survivor(years, remaining.survival(np.array([new_start]))[..., 0])

    def _conditional_survival(self, times: Array, start: float, fractional: str | None) -> Array:
        """Return `survival` for a `start` after the first age."""
        # Dropping the earlier ages is slower, and needed only where next to nobody is left.
        if start <= self.starts[-1] and self.lx[..., -1].min() > _MIN_SURVIVORS:
            remaining = self
            new_start = start
        else:
            remaining, new_start = self._drop_before(start)
        new_times = times - (start - new_start)
        survival = remaining.survival(np.append(new_times, new_start), 0.0, fractional)
        return _per_survivor(survival[..., :-1], survival[..., -1:])

    def _fractional_survival(
        self, interval: Array, fraction: Array, fractional: str | None
    ) -> Array:
        """Return the probability of surviving the first `fraction` of each closed `interval`."""
        if fractional is not None:
            return FRACTIONAL_ASSUMPTIONS[fractional](self.qx[..., interval], fraction)
        if self.given_ax is None:
            return np.exp(-self.mx[..., interval] * (fraction * self.widths[interval]))
        return 1 - self.qx[..., interval] * death_cdf(fraction, self._decay[..., interval])

    def _years_lived_in_part(self, interval: int, elapsed: float) -> Array:
        """Return the years lived in an interval's first `elapsed` years, per person who enters."""
        width = self.widths[interval]
        if np.isinf(width):
            return elapsed * exprel(-self.mx[..., interval] * elapsed)
        decay = self._decay[..., interval]
        share_dead = self.qx[..., interval] * death_cdf(elapsed / width, decay)
        return elapsed - share_dead * (elapsed - constant_hazard_ax(decay / width, elapsed))


def expectancy_gradient(schedule: Schedule, *, ax_varies: bool = True) -> Array:
    """Return the derivative of life expectancy at the first age in each log rate.

    With `ax_varies`, a given a_x falls with its rate as a constant hazard's does, which is also
    how the graduated rule's does. Otherwise it is fixed, unless it is a constant hazard's.
    """
    mx = schedule.mx
    widths = finite_widths(schedule.widths)
    next_ex = np.zeros_like(mx)
    next_ex[..., :-1] = schedule.ex[..., 1:]
    if schedule.given_ax is None:
        return schedule.lx * (
            widths * (1 - schedule.qx) * (1 - mx * next_ex) - schedule.years_lived
        )

    ax = schedule.given_ax
    cumulative_hazard = np.minimum(mx * widths, _MAX_CUMULATIVE_HAZARD)
    varies = ax_varies | np.isclose(ax, constant_hazard_ax(mx, widths), rtol=1e-9, atol=0)
    ax_term = 1 - 1 / (exprel(cumulative_hazard) * exprel(-cumulative_hazard))  # -m^2 da / dm

    # With D = 1 + (n - a) m, the years lived are n / D and q is m times that.
    derivative = (widths - ax) * mx + np.where(varies, ax_term, 0.0)  # of D in log m
    elasticity = np.where(np.isinf(schedule.widths), 1.0, derivative / (1 + (widths - ax) * mx))
    return -schedule.lx * (
        schedule.years_lived * elasticity + schedule.qx * (1 - elasticity) * next_ex
    )


def searchsorted_by_row(rows: Array, values: Array) -> Array:
    """Return ``searchsorted(row, values, side="right")`` for each sorted row and its values.

    The rows are shifted apart and laid end to end, so that one search does for all.
    """
    low = rows.min() - 1
    high = rows.max() + 1
    row_number = np.arange(len(rows))[:, None]
    shift = row_number * (high - low)
    all_rows = (rows + shift).ravel()
    position = np.searchsorted(all_rows, np.clip(values, low, high) + shift, side="right")
    return position - row_number * rows.shape[1]


def _per_survivor(amount: Array, survivors: Array) -> Array:
    """Return amount / survivors, and 0 where nobody survives."""
    return np.divide(amount, survivors, out=np.zeros_like(amount), where=survivors != 0)
