"""How deaths fall within one age interval.

A table's own curve spreads them with a density proportional to ``exp(-tilt * s)``, where s runs
from 0 to 1 across the interval. Some tilt matches any a_x: 0 is uniform deaths, and width times
rate is a constant hazard.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from mortglm._typing import Array

# The share alive after a part of an interval, from the whole interval's q.
WITHIN: dict[str, Callable[[Array, Array], Array]] = {
    "constant": lambda q, part: (1 - q) ** part,
    "uniform": lambda q, part: 1 - part * q,
    "balducci": lambda q, part: (1 - q) / (1 - (1 - part) * q),
}


def constant_ax(rates: Array, widths: Array | float) -> Array:
    """The a_x of a constant hazard, 1 / m - n / (exp(n m) - 1)."""
    return widths * _mean_part(rates * widths)


def share_dead(part: Array | float, tilt: Array) -> Array:
    """The share of an interval's deaths that fall in its first part."""
    steep = np.abs(tilt)
    share = part * exprel(-steep * part) / exprel(-steep)
    return share * np.exp(np.minimum(tilt, 0) * (1 - part))


def part_for(share: Array, tilt: Array) -> Array:
    """The part of an interval that holds this share of its deaths."""
    steep = np.maximum(np.abs(tilt), 1e-12)
    part = -np.log1p(np.where(tilt < 0, 1 - share, share) * np.expm1(-steep)) / steep
    return np.where(tilt < 0, 1 - part, part)


def density_of_deaths(part: Array, tilt: Array) -> Array:
    """The derivative of `share_dead` in the part."""
    return np.exp(np.minimum(tilt, 0) - tilt * part) / exprel(-np.abs(tilt))


def tilt_for(mean: Array) -> Array:
    """The tilt at which deaths fall on average at this part of the interval."""
    mean = np.clip(mean, 1e-12, 1 - 1e-12)
    early = np.minimum(mean, 1 - mean)
    # Newton's method, from Cohen's approximation to the inverse Langevin function.
    lean = 1 - 2 * early
    tilt = lean * (3 - lean**2) / (2 * early * (1 - early))
    for _ in range(5):
        safe = np.maximum(tilt, 1e-3)
        variance = 1 / safe**2 - np.exp(-safe) / np.expm1(-safe) ** 2
        tilt = tilt + (_mean_part(tilt) - early) / variance
    return np.where(mean > 0.5, -tilt, tilt)


def _mean_part(tilt: Array) -> Array:
    small = np.abs(tilt) < 0.02  # here the closed form cancels
    safe = np.where(small, 1.0, tilt)
    series = 0.5 - tilt / 12 + tilt**3 / 720 - tilt**5 / 30240
    return np.where(small, series, (1 - 1 / exprel(safe)) / safe)
