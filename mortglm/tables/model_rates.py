"""The schedule that a model's rates stand for, and the conversion of probabilities to rates."""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.ax_rules import MALE_SHARE, ax_by_rule
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule, rates_from_probabilities

_BOTH_SEXES = np.array(MALE_SHARE["total"])
_MAX_ITERATIONS = 30
_RELATIVE_TOLERANCE = 1e-14


def is_grouped(widths: Array) -> bool:
    """Whether any closed interval is over a year long, so that its hazard is far from constant."""
    return bool((widths[np.isfinite(widths)] > 1 + AGE_TOLERANCE).any())


def model_schedule(
    rates: Array,
    ages: Array,
    widths: Array,
    *,
    keeps_q: bool = False,
    smooth: bool = False,
    male_share: Array = _BOTH_SEXES,
) -> Schedule:
    """Return the schedule of tables-by-ages rates, by `LifeTable`'s default rules for a_x.

    Parameters
    ----------
    keeps_q
        The rates are mean hazards, -log(1 - q) / n, and not central death rates.
    smooth
        They are the means of a smooth hazard, which then changes within single ages too.
    """
    if not (smooth or is_grouped(widths)):
        return Schedule(rates, widths)
    if not (smooth or keeps_q):
        return Schedule(rates, widths, ax_by_rule("graduated", rates, ages, widths, male_share))

    closed_widths = finite_widths(widths)
    qx = -np.expm1(-closed_widths * rates)
    mx, ax = solve_rates_and_ax("graduated", qx, ages, widths, closed_widths, male_share)
    return Schedule(np.where(np.isinf(widths), rates, mx), widths, ax)


def solve_rates_and_ax(
    rule: str, qx: Array, ages: Array, widths: Array, closed_widths: Array, male_share: Array
) -> tuple[Array, Array]:
    """Return the rates and a_x that give these probabilities over the `closed_widths`.

    The rules give a_x from m, and m depends on a_x in turn. Fixed-point iteration converges fast.
    """
    mx = constant_hazard_rates(qx, closed_widths)
    n_iterations = 1 if rule == "constant" else _MAX_ITERATIONS
    for _ in range(n_iterations):
        ax = np.where(qx == 1, closed_widths / 2, ax_by_rule(rule, mx, ages, widths, male_share))
        previous_mx = mx
        mx = rates_from_probabilities(qx, closed_widths, ax)
        if (np.abs(mx - previous_mx) <= _RELATIVE_TOLERANCE * mx).all():
            break
    return mx, ax


def constant_hazard_rates(qx: Array, widths: Array) -> Array:
    """Return m = -log(1 - q) / n. No finite hazard gives q = 1, so there deaths are uniform."""
    all_die = qx == 1
    cumulative_hazard = -np.log1p(-np.where(all_die, 0.0, qx))
    return np.where(all_die, 2.0, cumulative_hazard) / widths
