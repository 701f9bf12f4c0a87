"""Scaling and blending mortality, one age interval at a time. Life tables and futures share it."""

from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.fractional_ages import constant_hazard_ax
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule, rates_from_probabilities

_CERTAIN_HAZARD = 40.0  # a cumulative hazard whose q rounds to 1
_CERTAIN_Q = 1 - 1e-14  # as in `Schedule.qx`
_MAX_AX_TIMES_RATE = 1 + 1e-12  # above 1, and its rounding, q would exceed 1


class Intervals(NamedTuple):
    """Mortality in age intervals that need not form a table. The arrays broadcast.

    Attributes
    ----------
    mx : array
        The central death rates.
    widths : array
        The intervals' lengths. An open group has ``inf``, and counts here as one year.
    ax : array or None
        The years lived in each interval by those who die in it. None is a constant hazard.
    """

    mx: Array
    widths: Array
    ax: Array | None = None

    @classmethod
    def of(cls, schedule: Schedule) -> "Intervals":
        """Return the intervals of a schedule, as tables by ages."""
        ax = schedule.given_ax
        if ax is not None:
            ax = np.where(np.isinf(schedule.widths), constant_hazard_ax(schedule.mx, 1.0), ax)
        return cls(schedule.mx, schedule.widths, ax)

    @property
    def qx(self) -> Array:
        """The probability of dying in each interval, or within a year in an open group."""
        cumulative_hazard = self.mx * finite_widths(self.widths)
        if self.ax is None:
            return -np.expm1(-cumulative_hazard)
        qx = cumulative_hazard / (1 + cumulative_hazard - self.ax * self.mx)
        return np.where(qx > _CERTAIN_Q, 1.0, qx)

    @property
    def hazards(self) -> Array:
        """The mean hazard in each interval, -log(1 - q) / n."""
        return self.mx if self.ax is None else _mean_hazards(self.qx, self.widths)

    def at_ages(self, positions: Array) -> "Intervals":
        """Return the intervals at these positions of the last axis."""
        ax = None if self.ax is None else self.ax[..., positions]
        return Intervals(self.mx[..., positions], self.widths[positions], ax)

    def ax_or_constant(self) -> Array:
        """Return a_x, also where the hazard is constant."""
        if self.ax is None:
            return constant_hazard_ax(self.mx, finite_widths(self.widths))
        return self.ax

    def has_constant_hazard(self) -> Array:
        """Mark the intervals whose a_x is that of a constant hazard."""
        constant_ax = constant_hazard_ax(self.mx, finite_widths(self.widths))
        return np.isclose(self.ax_or_constant(), constant_ax, rtol=1e-9, atol=0)


def scale(intervals: Intervals, factor: Array | float, on: str) -> Intervals:
    """Multiply the "rate" m or the "probability" q by a factor. q stops at 1, and a q of 1 stays.

    A single age keeps an a_x of its own. That of a wider group depends much on the rate, so it
    keeps its distance from the a_x of a constant hazard.
    """
    if on == "rate" and intervals.ax is None:
        return Intervals(intervals.mx * factor, intervals.widths)

    widths = finite_widths(intervals.widths)
    old_qx = intervals.qx
    factor = np.where(old_qx == 1, 1.0, factor)
    qx = np.minimum(old_qx * factor, 1.0)
    rates = intervals.mx * factor if on == "rate" else _mean_hazards(qx, widths)
    if intervals.ax is None:
        return Intervals(rates, intervals.widths)

    old_rates = intervals.mx if on == "rate" else intervals.hazards
    constant_ax = constant_hazard_ax(rates, widths)
    moved_ax = intervals.ax + constant_ax - constant_hazard_ax(old_rates, widths)
    moves = (widths > 1 + AGE_TOLERANCE) | intervals.has_constant_hazard()
    ax = np.where(moves, moved_ax, intervals.ax)
    ax = np.where((ax > 0) & (ax <= widths), ax, constant_ax)
    if on == "rate":
        ax = np.where(ax * rates <= _MAX_AX_TIMES_RATE, ax, constant_ax)
        return Intervals(rates, intervals.widths, ax)
    return Intervals(rates_from_probabilities(qx, widths, ax), intervals.widths, ax)


def blend(first: Intervals, second: Intervals, weights: Array) -> Intervals:
    """Return the weighted mean of two sets of log rates. The weights are those of the second."""
    rates = first.mx ** (1 - weights) * second.mx**weights
    widths = np.where(weights > 0, second.widths, first.widths)
    if first.ax is None and second.ax is None:
        return Intervals(rates, widths)

    ax = (1 - weights) * first.ax_or_constant() + weights * second.ax_or_constant()
    is_constant = first.has_constant_hazard() & second.has_constant_hazard()
    is_constant = is_constant | (ax * rates > _MAX_AX_TIMES_RATE)
    constant_ax = constant_hazard_ax(rates, finite_widths(widths))
    return Intervals(rates, widths, np.where(is_constant, constant_ax, ax))


def _mean_hazards(qx: Array, widths: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.minimum(-np.log1p(-qx), _CERTAIN_HAZARD) / finite_widths(widths)
