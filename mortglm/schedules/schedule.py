"""Life-table arithmetic on plain arrays.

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
    WITHIN,
    constant_ax,
    density_of_deaths,
    part_for,
    share_dead,
    tilt_for,
)

# Ages that differ by less than this are the same age, whatever rounding did to them.
SAME_AGE = 1e-9


def life_expectancy(rates: Array, widths: Array) -> Array:
    """Life expectancy at the first age, with a constant hazard within each interval.

    A closed last interval gives the years lived up to its end. A zero rate in an open group
    gives ``inf``.
    """
    return Schedule(rates, widths).expectancy()


def rates_from_probabilities(qx: Array, widths: Array | float, ax: Array) -> Array:
    """Death rates of closed intervals, m = q / (n - (n - a) q)."""
    return qx / (widths - (widths - ax) * qx)


@dataclass
class Schedule:
    """The mortality of one or many tables. Time is counted from their first age.

    ``given_ax`` holds the years lived in each interval by those who die in it. Without it the
    hazard is constant within each interval.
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
        self._finite = finite_widths(self.widths)

    @property
    def breaks(self) -> Array:
        """The finite times at which intervals start or end."""
        return self.starts if self.is_open else np.append(self.starts, self.span)

    @cached_property
    def qx(self) -> Array:
        """Probability of dying in each interval."""
        hazard = self.mx * self._finite
        if self.given_ax is None:
            qx = -np.expm1(-hazard)
        else:
            with np.errstate(divide="ignore"):  # at extreme rates, where q is set to 1 below
                qx = hazard / (1 + hazard - self.given_ax * self.mx)
            qx[qx > 1 - 1e-14] = 1.0
        if self.is_open:
            qx[..., -1] = 1.0
        return qx

    @cached_property
    def lived(self) -> Array:
        """Years lived in each interval per person who enters it."""
        lived = np.broadcast_to(self.widths, self.mx.shape).copy()
        return np.divide(self.qx, self.mx, out=lived, where=self.mx != 0)

    @cached_property
    def ax(self) -> Array:
        """Years lived in each interval per person who dies in it."""
        ax = constant_ax(self.mx, self._finite) if self.given_ax is None else self.given_ax.copy()
        if self.is_open:
            ax[..., -1] = self.lived[..., -1]
        return ax

    @cached_property
    def lx(self) -> Array:
        """Share alive at the start of each interval."""
        lx = np.ones_like(self.mx)
        np.cumprod(1 - self.qx[..., :-1], axis=-1, out=lx[..., 1:])
        return lx

    @cached_property
    def ex(self) -> Array:
        """Life expectancy at every age, by a recursion that holds where lx is 0."""
        ex = self.lived.copy()
        for i in range(len(self.widths) - 2, -1, -1):
            ex[..., i] += (1 - self.qx[..., i]) * ex[..., i + 1]
        return ex

    def columns(self, radix: float) -> dict[str, Array]:
        """The usual columns of a life table that starts with ``radix`` lives."""
        lx = radix * self.lx
        lives = {"lx": lx, "dx": lx * self.qx, "Lx": lx * self.lived, "Tx": lx * self.ex}
        return {"mx": self.mx, "qx": self.qx, "ax": self.ax, **lives, "ex": self.ex}

    def select(self, tables: Array) -> "Schedule":
        """The tables at these positions of the first axis."""
        ax = None if self.given_ax is None else self.given_ax[tables]
        return Schedule(self.mx[tables], self.widths, ax)

    def expectancy(self, start: float = 0.0, stop: float | None = None) -> Array:
        """Years lived between two times by a person alive at the first."""
        if start > 0:
            rest, start, stop = self._seen_from(start, stop)
            if start == 0:
                return rest.expectancy(0.0, stop)
            lived = rest.expectancy(0.0, stop) - rest.expectancy(0.0, start)
            return _given_alive(lived, rest.survival(np.array([start]))[..., 0])
        if stop is None or stop >= self.span:
            return np.einsum("...i,...i->...", self.lx, self.lived)
        last, elapsed = self._locate(np.array([stop]))
        whole = np.einsum("...i,...i->...", self.lx[..., : last[0]], self.lived[..., : last[0]])
        if elapsed[0] == 0:
            return whole
        return whole + self.lx[..., last[0]] * self._lived_within(last[0], elapsed[0])

    def survival(self, times: Array, start: float = 0.0, fractional: str | None = None) -> Array:
        """Probability of living from ``start`` to each of the times, which form the last axis."""
        if start > 0:
            # Dropping the earlier ages is slower, and needed only where next to nobody is left.
            plain = start <= self.starts[-1] and self.lx[..., -1].min() > 1e-100
            rest, offset, _ = (self, start, None) if plain else self._seen_from(start, None)
            alive = rest.survival(np.append(times - (start - offset), offset), 0.0, fractional)
            return _given_alive(alive[..., :-1], alive[..., -1:])
        index, elapsed = self._locate(times)
        alive = self.lx[..., index]
        if not elapsed.any():
            return alive
        in_open = np.isinf(self.widths[index])
        alive[..., in_open] *= np.exp(-self.mx[..., -1:] * elapsed[in_open])
        inside = (elapsed > 0) & ~in_open
        if inside.any():
            index = index[inside]
            part = np.minimum(elapsed[inside] / self.widths[index], 1.0)
            if fractional is None and self.given_ax is None:
                alive[..., inside] *= np.exp(-self.mx[..., index] * (part * self.widths[index]))
            elif fractional is None:
                alive[..., inside] *= 1 - self.qx[..., index] * share_dead(
                    part, self._tilt[..., index]
                )
            else:
                alive[..., inside] *= WITHIN[fractional](self.qx[..., index], part)
        return alive

    def near(self, times: Array) -> tuple[Array, Array, Array]:
        """The share alive, the density of deaths, and the yearly rate at which that falls.

        The last is constant within an interval, so the three give its whole survival curve.
        """
        index, elapsed = self._locate(times)
        if self.given_ax is None:
            spent = np.clip(times[:, None] - self.starts, 0, self.widths)
            alive, rates = np.exp(-spent @ self.mx.T).T, self.mx[..., index]
            return alive, rates * alive, rates
        alive, widths, tilt = self.survival(times), self._finite[index], self._tilt[..., index]
        is_open, rate = np.isinf(self.widths[index]), self.mx[..., -1:]
        spread = density_of_deaths(np.where(is_open, 0, elapsed) / widths, tilt) / widths
        density = np.where(is_open, rate * alive, (self.lx * self.qx)[..., index] * spread)
        return alive, density, np.where(is_open, rate, tilt / widths)

    def time_until(self, alive: Array) -> Array:
        """Undo `survival`, for tables-by-lives shares; ``inf`` for those who outlive a table."""
        cell = np.maximum(count_below(-self.lx, -alive) - 1, 0)
        cell += len(self.widths) * np.arange(len(alive))[:, None]
        index, left = cell % len(self.widths), alive / self.lx.take(cell)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = (1 - left) / self.qx.take(cell)
            within = self._finite[index] * part_for(share, self._tilt.take(cell))
            in_open = -np.log(left) / self.mx[:, -1:]
        within = np.where(share <= 1, within, np.inf)
        return self.starts[index] + np.where(np.isinf(self.widths[index]), in_open, within)

    def between(self, start: float, stop: float | None) -> tuple["Schedule", Array]:
        """The part between two times, and the positions of the intervals that it is cut from."""
        stop = self.span if stop is None else min(stop, self.span)
        inner = self.starts[(self.starts > start + SAME_AGE) & (self.starts < stop - SAME_AGE)]
        edges = np.concatenate([[start], inner, [stop]])
        index, widths = self._locate(edges[:-1])[0], np.diff(edges)
        mx = self.mx[..., index]
        if self.given_ax is None:
            return Schedule(mx, widths), index
        ax = self.given_ax[..., index]
        for i in np.flatnonzero(widths + SAME_AGE < self.widths[index]):
            whole = self.widths[index[i]]
            decay = mx[..., i] if np.isinf(whole) else self._tilt[..., index[i]] / whole
            ax[..., i] = constant_ax(decay, widths[i])
            dying = 1 - self.survival(edges[i + 1 : i + 2], edges[i])[..., 0]
            mx[..., i] = rates_from_probabilities(dying, widths[i], ax[..., i])
        return Schedule(mx, widths, ax), index

    def entropy(self, start: float = 0.0) -> Array:
        """Keyfitz's entropy of the lifetimes that remain at ``start``."""
        nodes, weights = np.polynomial.legendre.leggauss(12)
        top = max(self.starts[-1] if self.is_open else self.span, start)
        edges = np.unique(np.clip(np.append(self.starts, [start, top]), start, top))
        total = np.zeros(self.mx.shape[:-1])
        half = np.diff(edges) / 2
        for node, weight in zip(nodes, weights, strict=True):
            total += entr(self.survival(edges[:-1] + half * (1 + node), start)) @ (weight * half)
        if self.is_open:
            alive = self.survival(np.array([top]), start)[..., 0]
            total += (entr(alive) + alive) * self.lived[..., -1]
        return total / self.expectancy(start)

    @cached_property
    def _tilt(self) -> Array:
        if self.given_ax is None:
            return self.mx * self._finite
        return tilt_for(self.given_ax / self._finite)

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """The interval that holds each time, and the time since it began."""
        index = np.searchsorted(self.starts, times + SAME_AGE, side="right") - 1
        elapsed = times - self.starts[index]
        return index, np.where(elapsed < SAME_AGE, 0.0, elapsed)

    def _seen_from(
        self, start: float, stop: float | None
    ) -> tuple["Schedule", float, float | None]:
        """Drop the intervals that end before ``start``, and put both times on the new clock."""
        (first,), (elapsed,) = self._locate(np.array([start]))
        if np.isinf(self.widths[first]):
            elapsed = 0.0  # a constant hazard has no memory
        ax = None if self.given_ax is None else self.given_ax[..., first:]
        rest = Schedule(self.mx[..., first:], self.widths[first:], ax)
        return rest, elapsed, None if stop is None else stop - start + elapsed

    def _lived_within(self, index: int, elapsed: float) -> Array:
        """Years lived in the first part of one interval per person who enters it."""
        width = self.widths[index]
        if np.isinf(width):
            return elapsed * exprel(-self.mx[..., index] * elapsed)
        tilt = self._tilt[..., index]
        dead = self.qx[..., index] * share_dead(elapsed / width, tilt)
        return elapsed - dead * (elapsed - constant_ax(tilt / width, elapsed))


def expectancy_gradient(schedule: Schedule, *, ax_moves: bool = True) -> Array:
    """The derivative of life expectancy at the first age in each log rate.

    With `ax_moves`, a given a_x falls with its rate as a constant hazard's does, which is also
    how the graduated rule's does. Otherwise it is fixed, unless it is a constant hazard's.
    """
    mx, widths = schedule.mx, finite_widths(schedule.widths)
    later = np.zeros_like(mx)
    later[..., :-1] = schedule.ex[..., 1:]
    if schedule.given_ax is None:
        return schedule.lx * (widths * (1 - schedule.qx) * (1 - mx * later) - schedule.lived)
    # With D = 1 + (n - a) m, the years lived are n / D and q is m times that.
    hazard, ax = np.minimum(mx * widths, 500), schedule.given_ax
    moves = ax_moves | np.isclose(ax, constant_ax(mx, widths), rtol=1e-9, atol=0)
    rise = (widths - ax) * mx + moves * (1 - 1 / (exprel(hazard) * exprel(-hazard)))
    share = np.where(np.isinf(schedule.widths), 1.0, rise / (1 + (widths - ax) * mx))
    return -schedule.lx * (schedule.lived * share + schedule.qx * (1 - share) * later)


def count_below(rows: Array, values: Array) -> Array:
    """``searchsorted`` on the right, row by row, as one search over the rows laid end to end."""
    low, high = rows.min() - 1, rows.max() + 1
    row = np.arange(len(rows))[:, None]
    shift = row * (high - low)
    found = np.searchsorted((rows + shift).ravel(), np.clip(values, low, high) + shift, "right")
    return found - row * rows.shape[1]


def _given_alive(amount: Array, alive: Array) -> Array:
    return np.divide(amount, alive, out=np.zeros_like(amount), where=alive != 0)
