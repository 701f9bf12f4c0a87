"""Coale and Kisker's closing: the rise of log m slows in a straight line up to age 110."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortglm._messages import label, listing, warn
from mortglm._typing import Array
from mortglm.tables.closing_errors import refuse, require_rising

_LAST_AGE = 110


def coale_kisker_rates(
    rates: Array,
    ages: Array,
    widths: Array,
    new_ages: Array,
    fit_ages: tuple[float, float],
    rate_at_110: float,
    names: Sequence[Any] | None,
) -> Array:
    """Give each table's rates at the new ages.

    With g the mean yearly rise of log m between the two ``fit_ages``, the second of them being b,
    m[x] = m[x - 1] exp(g + s (x - b)) from b on, and s is such that m[110] is ``rate_at_110``.
    """
    low, base = fit_ages
    if not 0 < rate_at_110 < np.inf:
        raise ValueError(f"rate_at_110 must be a positive rate, not {rate_at_110}.")
    if not base <= min(new_ages[0], _LAST_AGE - 1):
        raise ValueError(
            f"Coale-Kisker's curve starts at the last of fit_ages, {label(base)}, which must be "
            f"below {_LAST_AGE} and not above from_age={label(new_ages[0])}."
        )
    needed = [low, base - 1, base]
    if not np.isin(needed, ages[widths == 1]).all():
        raise ValueError(
            f"Coale-Kisker needs the single ages {listing(needed)}. Choose other fit_ages, or "
            "close by a law."
        )
    anchors = rates[:, np.searchsorted(ages, needed)]
    refuse(
        ~np.all(anchors > 0, axis=1),
        f"a rate at ages {listing(needed)} is zero or missing. Smooth first, or close by a law",
        names,
    )
    at_low, before, at_base = np.log(anchors.T[..., None])
    growth, climb = (at_base - at_low) / (base - low), np.log(rate_at_110) - before
    require_rising(growth[:, 0] > 0, fit_ages, names)
    refuse(climb[:, 0] <= 0, f"the rate at {label(base - 1)} is not below rate_at_110", names)

    span = _LAST_AGE - base + 1
    bend = (climb - span * growth) / (span * (span - 1) / 2)
    overshoots = np.flatnonzero(growth + bend * (span - 1) < 0).tolist()
    if overshoots:
        which = "" if names is None else f" for {listing(names[i] for i in overshoots)}"
        warn(
            f"Coale-Kisker's rates pass {label(rate_at_110)} and fall back to it at age "
            f"110{which}. Raise rate_at_110, or close by a law."
        )
    steps = np.minimum(new_ages, _LAST_AGE) - base + 1
    return np.exp(before + steps * growth + bend * steps * (steps - 1) / 2)
