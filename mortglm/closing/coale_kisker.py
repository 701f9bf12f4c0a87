"""The closing of Coale and Kisker (1990): the yearly rise of log m falls linearly up to age 110."""

import numpy as np

from mortglm._messages import label, listing, warn
from mortglm._typing import Array
from mortglm.closing.errors import TableNames, check_tables, require_rising

_LAST_AGE = 110


def coale_kisker_rates(
    rates: Array,
    ages: Array,
    widths: Array,
    new_ages: Array,
    fit_ages: tuple[float, float],
    rate_at_110: float,
    names: TableNames,
) -> Array:
    """Return each table's rates at the new ages.

    With g the mean yearly rise of log m between the two ``fit_ages``, the second of them being b,
    m[x] = m[x - 1] exp(g + s (x - b)) from b on, and s is such that m[110] is ``rate_at_110``.
    """
    first_age, base_age = fit_ages
    if not 0 < rate_at_110 < np.inf:
        raise ValueError(f"rate_at_110 must be a positive rate, not {rate_at_110}.")
    if not base_age <= min(new_ages[0], _LAST_AGE - 1):
        raise ValueError(
            f"Coale-Kisker's curve starts at the last of fit_ages, {label(base_age)}, which must "
            f"be below {_LAST_AGE} and not above from_age={label(new_ages[0])}."
        )
    needed_ages = [first_age, base_age - 1, base_age]
    log_first, log_before_base, log_base = _log_rates_at(needed_ages, rates, ages, widths, names)

    g = (log_base - log_first) / (base_age - first_age)
    total_rise = np.log(rate_at_110) - log_before_base
    require_rising(g[:, 0] > 0, fit_ages, names)
    check_tables(
        total_rise[:, 0] <= 0, f"the rate at {label(base_age - 1)} is not below rate_at_110", names
    )

    n_steps = _LAST_AGE - base_age + 1
    s = (total_rise - n_steps * g) / (n_steps * (n_steps - 1) / 2)
    last_rise = g + s * (n_steps - 1)
    overshooting = np.flatnonzero(last_rise < 0).tolist()
    if overshooting:
        for_tables = "" if names is None else f" for {listing(names[i] for i in overshooting)}"
        warn(
            f"Coale-Kisker's rates pass {label(rate_at_110)} and fall back to it at age "
            f"110{for_tables}. Raise rate_at_110, or close by a law."
        )

    steps = np.minimum(new_ages, _LAST_AGE) - base_age + 1
    return np.exp(log_before_base + steps * g + s * steps * (steps - 1) / 2)


def _log_rates_at(
    needed_ages: list[float], rates: Array, ages: Array, widths: Array, names: TableNames
) -> Array:
    """Return the log rates at single ages that every table must have, as ages by tables by 1."""
    if not np.isin(needed_ages, ages[widths == 1]).all():
        raise ValueError(
            f"Coale-Kisker needs the single ages {listing(needed_ages)}. Choose other fit_ages, or "
            "close by a law."
        )
    needed_rates = rates[:, np.searchsorted(ages, needed_ages)]
    check_tables(
        ~np.all(needed_rates > 0, axis=1),
        f"a rate at ages {listing(needed_ages)} is zero or missing. Smooth first, or close by a "
        "law",
        names,
    )
    return np.log(needed_rates.T[..., None])
