"""The rules for a_x, the years lived in an age interval by those who die in it."""

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.fractional_ages import constant_ax

RULES = ("constant", "hmd", "graduated")
MALE_SHARE = {"female": 0.0, "male": 1.0, "total": 0.5}

# a_x of the youngest ages is piecewise linear in m_0. Each piece is (m_0 below which it holds,
# intercept, slope); females come first.
_ANDREEV_KINGKADE_AGE_0 = (
    [(0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0.0)],
    [(0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0.0)],
)
_COALE_DEMENY_AGES_1_TO_4 = (
    [(0.107, 1.522, -1.518), (np.inf, 1.361, 0.0)],
    [(0.107, 1.651, -2.816), (np.inf, 1.352, 0.0)],
)
# The most that log m may change across an interval; more is the noise of a few deaths.
_STEEPEST = 2.0
_WIDEST_WITH_INFANTS = 10


def ax_by_rule(rule: str, rates: Array, ages: Array, widths: Array, male_share: Array) -> Array:
    """Give a_x for tables-by-ages rates. The value for an open group means nothing."""
    finite = finite_widths(widths)
    constant = constant_ax(rates, finite)
    if rule == "constant":
        return constant
    infants = ages[0] == 0 and widths[0] == 1
    if rule == "hmd":
        ax = np.broadcast_to(finite / 2, rates.shape).copy()
    else:
        # m is the hazard at the mean age of those exposed; q needs that at mid-interval. To first
        # order this gives Greville's n / 2 - n^2 (m - slope) / 12, but it holds at any rate.
        rise = _log_slopes(rates, ages, widths) * (finite / 2 - constant)
        later = -np.expm1(-rise) / np.where(rates == 0, 1.0, rates)
        ax = constant_ax(rates * np.exp(rise), finite) + later
        if infants and len(ages) > 1 and widths[1] == 4:
            ax[:, 1] = _from_infant_rate(_COALE_DEMENY_AGES_1_TO_4, rates[:, 0], male_share)
        if ages[0] == 0 and len(ages) > 1 and 1 < widths[0] <= _WIDEST_WITH_INFANTS:
            # Infants are most of these deaths, and fewer of them where mortality is high.
            share = np.minimum(0.11 + 0.2 * widths[0] * rates[:, 0], 0.22)
            ax[:, 0] = np.where(rates[:, 0] > rates[:, 1], share * widths[0], ax[:, 0])
    if infants:
        ax[:, 0] = _from_infant_rate(_ANDREEV_KINGKADE_AGE_0, rates[:, 0], male_share)
    # At a very high rate the rule would give q >= 1, which a constant hazard never does.
    return np.where(ax * rates < 1, ax, constant)


def _log_slopes(rates: Array, ages: Array, widths: Array) -> Array:
    """The slope of log m in age at each interval, from its neighbours; 0 beside a zero rate."""
    slopes = np.zeros_like(rates)
    smooth = np.isfinite(widths) & (ages > 0)
    if smooth.sum() > 1:
        logs = np.log(np.where(rates > 0, rates, np.nan)[:, smooth])
        slopes[:, smooth] = np.gradient(logs, (ages + widths / 2)[smooth], axis=1)
    return np.clip(np.nan_to_num(slopes), -_STEEPEST / widths, _STEEPEST / widths)


def _from_infant_rate(
    pieces_by_sex: tuple[list[tuple[float, float, float]], ...], m0: Array, male_share: Array
) -> Array:
    female, male = (
        np.select([m0 < top for top, _, _ in pieces], [a + b * m0 for _, a, b in pieces])
        for pieces in pieces_by_sex
    )
    return female + male_share * (male - female)
