"""The rules for a_x, the mean years lived in an age interval by those who die in it.

- ``"constant"``: the hazard is constant within each interval.
- ``"hmd"``: half the interval, as in the Human Mortality Database's Methods Protocol.
- ``"graduated"``: the log hazard is linear within each interval, which extends Greville's formula.

Under the last two, age 0 follows Andreev and Kingkade (2015). Under the last, the group 1-4 follows
Coale and Demeny, as given by Preston, Heuveline and Guillot (2001).
"""

from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.fractional_ages import constant_hazard_ax

AX_RULES = ("constant", "hmd", "graduated")
# The weight of the male formula for a_x at the youngest ages.
MALE_SHARE = {"female": 0.0, "male": 1.0, "total": 0.5}


class _Segment(NamedTuple):
    """One segment of a piecewise linear formula: a_x = intercept + slope * m_0."""

    m0_below: float
    intercept: float
    slope: float


_ANDREEV_KINGKADE_AGE_0 = {
    "female": [
        _Segment(0.01724, 0.14903, -2.05527),
        _Segment(0.06891, 0.04667, 3.88089),
        _Segment(np.inf, 0.31411, 0.0),
    ],
    "male": [
        _Segment(0.0230, 0.14929, -1.99545),
        _Segment(0.08307, 0.02832, 3.26021),
        _Segment(np.inf, 0.29915, 0.0),
    ],
}
_COALE_DEMENY_AGES_1_TO_4 = {
    "female": [_Segment(0.107, 1.522, -1.518), _Segment(np.inf, 1.361, 0.0)],
    "male": [_Segment(0.107, 1.651, -2.816), _Segment(np.inf, 1.352, 0.0)],
}
# The most that log m may change across an interval; more is the noise of a few deaths.
_MAX_LOG_RATE_CHANGE = 2.0
# The widest first group, in years, in which infants are taken to be most of the deaths.
_MAX_INFANT_GROUP_WIDTH = 10


def ax_by_rule(rule: str, rates: Array, ages: Array, widths: Array, male_share: Array) -> Array:
    """Return a_x for tables-by-ages rates. The value for an open group means nothing."""
    closed_widths = finite_widths(widths)
    constant_ax = constant_hazard_ax(rates, closed_widths)
    if rule == "constant":
        return constant_ax

    if rule == "hmd":
        ax = np.broadcast_to(closed_widths / 2, rates.shape).copy()
    else:
        ax = _graduated_ax(rates, ages, widths, closed_widths, constant_ax)
        if ages[0] == 0 and len(ages) > 1:
            _set_childhood_ax(ax, rates, widths, male_share)
    if ages[0] == 0 and widths[0] == 1:
        ax[:, 0] = _ax_from_infant_rate(_ANDREEV_KINGKADE_AGE_0, rates[:, 0], male_share)

    # At a very high rate the rule would give q >= 1, which a constant hazard never does.
    return np.where(ax * rates < 1, ax, constant_ax)


def _graduated_ax(
    rates: Array, ages: Array, widths: Array, closed_widths: Array, constant_ax: Array
) -> Array:
    """Return a_x under a log hazard that is linear within each interval.

    m is the hazard at the mean age of those exposed, and q needs the hazard at mid-interval. To
    first order the result is Greville's n / 2 - n^2 (m - slope) / 12, but it holds at any rate.
    """
    log_ratio = _log_rate_slopes(rates, ages, widths) * (closed_widths / 2 - constant_ax)
    correction = -np.expm1(-log_ratio) / np.where(rates == 0, 1.0, rates)
    midpoint_hazard = rates * np.exp(log_ratio)
    return constant_hazard_ax(midpoint_hazard, closed_widths) + correction


def _log_rate_slopes(rates: Array, ages: Array, widths: Array) -> Array:
    """Return the slope of log m in age at each interval, from its neighbours; 0 beside m = 0."""
    slopes = np.zeros_like(rates)
    is_used = np.isfinite(widths) & (ages > 0)
    if is_used.sum() > 1:
        log_rates = np.log(np.where(rates > 0, rates, np.nan)[:, is_used])
        mid_ages = (ages + widths / 2)[is_used]
        slopes[:, is_used] = np.gradient(log_rates, mid_ages, axis=1)
    max_slope = _MAX_LOG_RATE_CHANGE / widths
    return np.clip(np.nan_to_num(slopes), -max_slope, max_slope)


def _set_childhood_ax(ax: Array, rates: Array, widths: Array, male_share: Array) -> None:
    """In tables from birth, overwrite a_x of the group 1-4, or of a first group such as 0-4."""
    if widths[0] == 1 and widths[1] == 4:
        ax[:, 1] = _ax_from_infant_rate(_COALE_DEMENY_AGES_1_TO_4, rates[:, 0], male_share)
    elif 1 < widths[0] <= _MAX_INFANT_GROUP_WIDTH:
        # Infants are most of these deaths, and fewer of them where mortality is high.
        fraction_lived = np.minimum(0.11 + 0.2 * widths[0] * rates[:, 0], 0.22)
        rates_fall = rates[:, 0] > rates[:, 1]
        ax[:, 0] = np.where(rates_fall, fraction_lived * widths[0], ax[:, 0])


def _ax_from_infant_rate(formula: dict[str, list[_Segment]], m0: Array, male_share: Array) -> Array:
    """Return the weighted mean of the female and the male formula at the infant rate m_0."""
    female = _piecewise_linear(formula["female"], m0)
    male = _piecewise_linear(formula["male"], m0)
    return female + male_share * (male - female)


def _piecewise_linear(segments: list[_Segment], m0: Array) -> Array:
    conditions = [m0 < segment.m0_below for segment in segments]
    values = [segment.intercept + segment.slope * m0 for segment in segments]
    return np.select(conditions, values)
