"""Summaries of a schedule's ages at death, and the slope of its log rates."""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.fractional_ages import constant_hazard_ax
from mortglm.schedules.schedule import Schedule


def median_time(schedule: Schedule, start: float) -> Array:
    """Return the time by which half of those alive at `start` die; NaN if the table ends first."""
    remaining, _ = schedule.between(start, None)
    times = remaining.inverse_survival(np.full((len(schedule.mx), 1), 0.5))[:, 0]
    return np.where(np.isinf(times), np.nan, start + times)


def death_densities(schedule: Schedule, start: float) -> tuple[Array, Array]:
    """Return the middles of the closed intervals from `start` on, and the deaths a year in each."""
    is_used = np.isfinite(schedule.widths) & (schedule.starts >= start)
    widths = schedule.widths[is_used]
    deaths = (schedule.lx * schedule.qx)[:, is_used]
    return schedule.starts[is_used] + widths / 2, deaths / widths


def modal_time(schedule: Schedule, start: float) -> Array:
    """Return the time, from `start` on, at which deaths are densest.

    It is the top of the parabola through the densest interval and its two neighbours (Kannisto
    2001), and NaN if that interval is the first or the last closed one.
    """
    middles, densities = death_densities(schedule, start)
    if len(middles) < 3:
        return np.full(len(densities), np.nan)
    peak = densities.argmax(axis=1)
    is_inside = (peak > 0) & (peak < len(middles) - 1)
    around = np.clip(peak, 1, len(middles) - 2)[:, None] + np.array([-1, 0, 1])
    times = middles[around]

    # A parabola's slope is linear, and between two points it is that of their chord at the middle.
    rise, fall = (np.diff(np.take_along_axis(densities, around, axis=1)) / np.diff(times)).T
    before, after = ((times[:, :-1] + times[:, 1:]) / 2).T
    share = rise / np.where(is_inside, rise - fall, np.nan)
    return before + share * (after - before)


def log_rate_slopes(schedule: Schedule) -> Array:
    """Return the slope in age of each closed interval's log rate, from its neighbours' rates."""
    is_closed = np.isfinite(schedule.widths)
    middles = (schedule.starts + schedule.widths / 2)[is_closed]
    rates = schedule.mx[:, is_closed]
    return np.gradient(np.log(np.where(rates > 0, rates, np.nan)), middles, axis=1)


def with_scaled_rates(schedule: Schedule, log_factors: Array, *, ax_varies: bool) -> Schedule:
    """Return the tables with their rates multiplied, once for each row of `log_factors` by age.

    A given a_x moves as in `expectancy_gradient`.
    """
    n_ages = len(schedule.widths)
    mx = schedule.mx * np.exp(log_factors)[:, None, :]
    if schedule.given_ax is None:
        return Schedule(mx.reshape(-1, n_ages), schedule.widths)
    widths = finite_widths(schedule.widths)
    before = constant_hazard_ax(schedule.mx, widths)
    varies = ax_varies | np.isclose(schedule.given_ax, before, rtol=1e-9, atol=0)
    ax = schedule.given_ax + np.where(varies, constant_hazard_ax(mx, widths) - before, 0.0)
    return Schedule(mx.reshape(-1, n_ages), schedule.widths, ax.reshape(-1, n_ages))
