"""Life-table arithmetic on plain arrays.

Ages run along the last axis, and any leading axes number the tables. ``widths`` is one vector for
all the tables; ``inf`` in its last place marks an open group, whose hazard is constant. Values are
not checked here: ``LifeTable`` does that.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import entr, exprel

from mortglm._typing import Array
from mortglm.tables.ages import finite_widths
from mortglm.tables.within import WITHIN, constant_ax, share_dead, tilt_for

# Ages that differ by less than this are the same age, whatever rounding did to them.
SAME_AGE = 1e-9


def life_expectancy(rates: Array, widths: Array) -> Array:
    """Life expectancy at the first age, with a constant hazard within each interval.

    A closed last interval gives the years lived up to its end. A zero rate in an open group
    gives ``inf``.
    """
    return Schedule(rates, widths).expectancy()


def rates_from_probabilities(qx: Array, widths: Array, ax: Array) -> Array:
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

    @cached_property
    def qx(self) -> Array:
        """Probability of dying in each interval."""
        hazard = self.mx * self._finite
        if self.given_ax is None:
            qx = -np.expm1(-hazard)
        else:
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
            rest, offset, _ = self._seen_from(start, None)
            alive = rest.survival(np.append(times - (start - offset), offset), 0.0, fractional)
            return _given_alive(alive[..., :-1], alive[..., -1:])
        index, elapsed = self._locate(times)
        alive = self.lx[..., index]
        in_open = np.isinf(self.widths[index])
        alive[..., in_open] *= np.exp(-self.mx[..., -1:] * elapsed[in_open])
        inside = (elapsed > 0) & ~in_open
        if inside.any():
            index = index[inside]
            part = np.minimum(elapsed[inside] / self.widths[index], 1.0)
            qx = self.qx[..., index]
            if fractional is None:
                alive[..., inside] *= 1 - qx * share_dead(part, self._tilt[..., index])
            else:
                alive[..., inside] *= WITHIN[fractional](qx, part)
        return alive

    def annuity(
        self,
        start: float = 0.0,
        *,
        interest: float,
        due: bool = False,
        term: float | None = None,
        deferred: float = 0.0,
        frequency: int = 1,
        fractional: str | None = None,
    ) -> Array:
        """Value at ``start`` of 1 a year, paid while a person alive at that time lives."""
        count = _count_payments(interest, term, deferred, frequency)
        force, step = math.log1p(interest), 1 / frequency
        first = deferred + (0.0 if due else step)
        # Payments are added one by one up to the open group, and as a geometric series in it.
        edge = self.starts[-1] if self.is_open else self.span
        listed = min(count, max(math.floor((edge - start - first + SAME_AGE) * frequency) + 1, 0))
        waits = first + step * np.arange(listed + 1)
        alive = self.survival(start + waits, start, fractional)
        discount = np.exp(-force * waits)
        value = alive[..., :-1] @ discount[:-1]
        if self.is_open and count > listed:
            series = _geometric_sum((force + self.mx[..., -1]) * step, count - listed)
            value = value + alive[..., -1] * discount[-1] * series
        return value * step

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


def expectancy_slopes(schedule: Schedule) -> Array:
    """The derivative of life expectancy at the first age in each log rate, at constant hazards."""
    later = np.zeros_like(schedule.mx)
    later[..., :-1] = schedule.ex[..., 1:]
    surviving = finite_widths(schedule.widths) * (1 - schedule.qx)
    return schedule.lx * (surviving * (1 - schedule.mx * later) - schedule.lived)


def _given_alive(amount: Array, alive: Array) -> Array:
    return np.divide(amount, alive, out=np.zeros_like(amount), where=alive != 0)


def _geometric_sum(decay: Array, count: float) -> Array:
    """Sum exp(-decay * k) over k = 0, ..., count - 1."""
    if math.isfinite(count):
        return count * exprel(-decay * count) / exprel(-decay)
    if np.any(decay <= 0):
        raise ValueError(
            "The annuity has no finite value: in the open age group, deaths do not outweigh the "
            "interest. Give a term, or a higher interest."
        )
    return -1 / np.expm1(-decay)


def _count_payments(interest: float, term: float | None, deferred: float, frequency: int) -> float:
    """Check an annuity's options, and count its payments."""
    if not -1 < interest < 1:
        raise ValueError(
            f"interest must be a yearly rate between -1 and 1 (0.02 for 2 %), not {interest}."
        )
    if not 0 <= deferred < math.inf:
        raise ValueError(f"deferred must be a number of years, 0 or more, not {deferred}.")
    if not (1 <= frequency <= 366 and frequency == int(frequency)):
        raise ValueError(f"frequency must be 1 to 366 whole payments a year, not {frequency}.")
    if term is None or term == math.inf:
        return math.inf
    if not term >= 0 or abs(term * frequency - round(term * frequency)) > 1e-6:
        raise ValueError(
            f"term must be 0 or more and hold a whole number of payments at {frequency} a year, "
            f"not {term}."
        )
    return round(term * frequency)
