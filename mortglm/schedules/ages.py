"""Conventions for ages, years and the widths of age intervals."""

import numpy as np
from numpy.typing import ArrayLike

from mortglm._messages import label, listing, warn
from mortglm._typing import Array

# The highest age that a table may have. A law's table may run past any credible human age.
MAX_TABLE_AGE = 200


def integers_if_whole(values: ArrayLike) -> Array:
    """Return ages or years as integers if all are whole numbers, and otherwise unchanged."""
    array = np.asarray(values)
    return array.astype(np.int64) if (array % 1 == 0).all() else array


def finite_widths(widths: ArrayLike) -> Array:
    """Return the widths with 1 for an open group, whose q can only be that of a single year."""
    return np.where(np.isinf(widths), 1.0, widths)


def last_step(ages: ArrayLike) -> float:
    """Return the width of the interval before the last age, or 1 if there is only one age."""
    steps = np.diff(np.asarray(ages, dtype=float))
    return float(steps[-1]) if len(steps) else 1.0


def equal_groups(age: float, to_age: float, width: float) -> tuple[Array, Array]:
    """Return the starts and widths of equal groups from `age`, the last of which holds `to_age`."""
    if not -np.inf < age <= to_age < np.inf:
        raise ValueError(f"to_age must be a finite age of at least {label(age)}, not {to_age}.")
    if to_age > MAX_TABLE_AGE:
        raise ValueError(
            f"to_age can be at most {MAX_TABLE_AGE}, not {label(to_age)}. Count the ages, and the "
            "rates, in a longer unit of time."
        )
    n_groups = int((to_age - age) / width + 1e-9) + 1  # 1e-9 allows for rounding in the division
    ages = age + width * np.arange(n_groups)
    return integers_if_whole(ages), np.full(len(ages), float(width))


def warn_of_unstated_width(ages: Array, remedy: str) -> None:
    """Warn if rows that come without widths have the ages of groups: 60, 65, 70, ..."""
    distinct_ages = np.unique(ages[~np.isnan(ages)])
    steps = np.diff(distinct_ages)
    if len(steps) < 2:
        return

    median_step = np.median(steps)
    is_abridged = list(distinct_ages[:3]) == [0, 1, 5]
    has_regular_wide_steps = median_step >= 2 and (steps == median_step).mean() > 0.5
    all_multiples_of_five = (distinct_ages % 5 == 0).all()
    if is_abridged or has_regular_wide_steps or all_multiples_of_five:
        warn(
            f"The ages are {listing(distinct_ages, 4)}, but without a column 'width' each row is "
            f"taken to cover one year of age, not {label(steps[-1])}.",
            kind="unstated width",
            remedy=remedy,
        )
