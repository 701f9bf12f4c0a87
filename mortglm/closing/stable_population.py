"""The ages of the people in an early open group, such as 65+, from a stable population.

A smooth curve through the younger groups knows nothing of how fast the old die. In a stable
population that grows at the rate r, the number aged x is proportional to exp(-r x) l_x (Preston,
Heuveline and Guillot 2001). Here l_x follows Kannisto's law, logit m = a + b x. The parameters a, b
and r are those that give the death rate just below the group, the death rate within it, and the
ratio of the two exposures.
"""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, softmax

from mortglm._typing import Array

_YEARS_BELOW = 5  # the groups that cover this many years of age give the rate below the last group
_OLDEST_AGE = 110
# The start and the bounds of (a, b, r). Those of b keep a few deaths from giving an absurd slope.
_START = (-4.0, 0.1, 0.01)
_BOUNDS = ((-15.0, 0.06, -0.3), (0.0, 0.14, 0.3))


def last_group_shares(
    starts: Array, end: float, deaths: Array, exposure: Array, n_ages: int
) -> Array | None:
    """Return the share of the last group's exposure at each of its first `n_ages` single ages.

    The last share takes in all older ages, up to the group's `end`. The result is None if that
    group, or those just below it, lack deaths or exposure.
    """
    first = max(int(np.searchsorted(starts, starts[-1] - _YEARS_BELOW, side="right")) - 1, 0)
    pooled_deaths = np.array([deaths[first:-1].sum(), deaths[-1]])
    pooled_exposure = np.array([exposure[first:-1].sum(), exposure[-1]])
    if not ((pooled_deaths > 0) & (pooled_exposure > 0)).all():
        return None

    if np.isinf(end):
        end = max(_OLDEST_AGE + 1, starts[-1] + n_ages)
    years = np.arange(starts[first], end) - starts[-1]  # since the start of the last group
    in_last = (years >= 0).astype(int)

    def rates_and_people(params: Array) -> tuple[Array, Array]:
        level, slope, growth = params
        rates = expit(level + slope * years)
        log_survivors = rates / 2 - np.cumsum(rates)  # at mid-age
        return rates, softmax(log_survivors - growth * years)

    def summary(deaths: Array, exposure: Array) -> Array:
        return np.log([*(deaths / exposure), exposure[1] / exposure[0]])

    def residuals(params: Array) -> Array:
        rates, people = rates_and_people(params)
        fitted = summary(np.bincount(in_last, rates * people), np.bincount(in_last, people))
        return fitted - summary(pooled_deaths, pooled_exposure)

    _, people = rates_and_people(least_squares(residuals, _START, bounds=_BOUNDS).x)
    shares = people[years >= 0] / people[years >= 0].sum()
    return np.append(shares[: n_ages - 1], shares[n_ages - 1 :].sum())
