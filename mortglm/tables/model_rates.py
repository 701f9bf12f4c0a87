"""The one way from a model's rates to the arithmetic of a life table."""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.ax_rules import MALE_SHARE, ax_by_rule
from mortglm.schedules.schedule import SAME_AGE, Schedule, rates_from_probabilities

_BOTH_SEXES = np.array(MALE_SHARE["total"])


def is_grouped(widths: Array) -> bool:
    """Whether any closed interval is longer than a year, so that its hazard is far from level."""
    return bool((widths[np.isfinite(widths)] > 1 + SAME_AGE).any())


def schedule_of(
    rates: Array,
    ages: Array,
    widths: Array,
    *,
    keeps_q: bool = False,
    smooth: bool = False,
    male_share: Array = _BOTH_SEXES,
) -> Schedule:
    """Return the schedule of tables-by-ages rates, by `LifeTable`'s default rules.

    Parameters
    ----------
    keeps_q
        The rates are mean hazards, which stand for probabilities, and not central death rates.
    smooth
        They are the means of a smooth hazard, which then changes within single ages too.
    """
    if not (smooth or is_grouped(widths)):
        return Schedule(rates, widths)
    if not (smooth or keeps_q):
        return Schedule(rates, widths, ax_by_rule("graduated", rates, ages, widths, male_share))
    finite = finite_widths(widths)
    mx, ax = rates_and_ax("graduated", -np.expm1(-finite * rates), ages, widths, finite, male_share)
    return Schedule(np.where(np.isinf(widths), rates, mx), widths, ax)


def rates_and_ax(
    rule: str, qx: Array, ages: Array, widths: Array, finite: Array, male_share: Array
) -> tuple[Array, Array]:
    """Return the rates and a_x that give these probabilities over the `finite` widths."""
    mx = constant_rates(qx, finite)
    # The rules are written in m, which depends on a_x in turn; this converges quickly.
    for _ in range(1 if rule == "constant" else 30):
        ax = np.where(qx == 1, finite / 2, ax_by_rule(rule, mx, ages, widths, male_share))
        mx, before = rates_from_probabilities(qx, finite, ax), mx
        if (np.abs(mx - before) <= 1e-14 * mx).all():
            break
    return mx, ax


def constant_rates(qx: Array, widths: Array) -> Array:
    # No finite hazard gives q = 1, so there deaths are spread evenly.
    return np.where(qx == 1, 2.0, -np.log1p(-np.where(qx == 1, 0.0, qx))) / widths
