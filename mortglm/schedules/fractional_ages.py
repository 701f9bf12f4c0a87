"""Fractional age assumptions: how deaths are distributed within one age interval.

By default a table uses a truncated exponential distribution. Its density is proportional to
``exp(-decay * s)``, where the fraction s runs from 0 to 1 across the interval. Some decay matches
any a_x: 0 is uniform deaths, and width times rate is a constant hazard.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from mortglm._typing import Array

# The classical assumptions. Each gives the probability of surviving a fraction of an interval, from
# the whole interval's q.
FRACTIONAL_ASSUMPTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "constant": lambda q, fraction: (1 - q) ** fraction,
    "uniform": lambda q, fraction: 1 - fraction * q,
    "balducci": lambda q, fraction: (1 - q) / (1 - (1 - fraction) * q),
}

_NEWTON_STEPS = 5
_SERIES_BELOW = 0.02  # at a smaller decay, the closed form of the mean loses digits by cancellation


def constant_hazard_ax(rates: Array, widths: Array | float) -> Array:
    """Return the a_x of a constant hazard, 1 / m - n / (exp(n m) - 1)."""
    return widths * _mean_fraction(rates * widths)


def death_cdf(fraction: Array | float, decay: Array) -> Array:
    """Return the share of an interval's deaths that fall in its first `fraction`."""
    abs_decay = np.abs(decay)  # so that no exponential overflows
    share = fraction * exprel(-abs_decay * fraction) / exprel(-abs_decay)
    return share * np.exp(np.minimum(decay, 0) * (1 - fraction))


def death_quantile(share: Array, decay: Array) -> Array:
    """Return the fraction of an interval that holds this share of its deaths."""
    # A negative decay is the mirror image of a positive one.
    is_mirrored = decay < 0
    abs_decay = np.maximum(np.abs(decay), 1e-12)
    share = np.where(is_mirrored, 1 - share, share)
    fraction = -np.log1p(share * np.expm1(-abs_decay)) / abs_decay
    return np.where(is_mirrored, 1 - fraction, fraction)


def death_density(fraction: Array, decay: Array) -> Array:
    """Return the derivative of `death_cdf` in the fraction."""
    return np.exp(np.minimum(decay, 0) - decay * fraction) / exprel(-np.abs(decay))


def decay_from_mean(mean_fraction: Array) -> Array:
    """Return the decay at which deaths fall, on average, at this fraction of the interval."""
    mean_fraction = np.clip(mean_fraction, 1e-12, 1 - 1e-12)
    # Solve for a mean of at most 1/2, where the decay is positive, and mirror the others.
    target = np.minimum(mean_fraction, 1 - mean_fraction)

    # Newton's method, from Cohen's approximation to the inverse Langevin function.
    langevin = 1 - 2 * target
    decay = langevin * (3 - langevin**2) / (2 * target * (1 - target))
    for _ in range(_NEWTON_STEPS):
        # The derivative of the mean in the decay is minus the variance.
        safe_decay = np.maximum(decay, 1e-3)
        variance = 1 / safe_decay**2 - np.exp(-safe_decay) / np.expm1(-safe_decay) ** 2
        decay = decay + (_mean_fraction(decay) - target) / variance
    return np.where(mean_fraction > 0.5, -decay, decay)


def _mean_fraction(decay: Array) -> Array:
    """Return the distribution's mean, 1 / decay - 1 / (exp(decay) - 1)."""
    is_small = np.abs(decay) < _SERIES_BELOW
    safe_decay = np.where(is_small, 1.0, decay)
    series = 0.5 - decay / 12 + decay**3 / 720 - decay**5 / 30240
    closed_form = (1 - 1 / exprel(safe_decay)) / safe_decay
    return np.where(is_small, series, closed_form)
