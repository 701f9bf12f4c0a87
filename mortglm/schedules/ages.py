"""Small conventions for ages, years and widths."""

import numpy as np
from numpy.typing import ArrayLike

from mortglm._messages import label, listing, warn
from mortglm._typing import Array

OLDEST_AGE = 200


def whole_if_possible(values: ArrayLike) -> Array:
    """Return ages or years as integers, if that is what they all are."""
    array = np.asarray(values)
    return array.astype(np.int64) if (array % 1 == 0).all() else array


def finite_widths(widths: ArrayLike) -> Array:
    """Count an open age group as one year: its q can only be that of dying within the year."""
    return np.where(np.isinf(widths), 1.0, widths)


def last_step(ages: ArrayLike) -> float:
    """The length of the interval before the last age; 1 if there is none."""
    gaps = np.diff(np.asarray(ages, dtype=float))
    return float(gaps[-1]) if len(gaps) else 1.0


def equal_groups(age: float, to_age: float, width: float) -> tuple[Array, Array]:
    """Return the starts and widths of equal groups from `age`, the last of which holds `to_age`."""
    if not -np.inf < age <= to_age < np.inf:
        raise ValueError(f"to_age must be a finite age of at least {label(age)}, not {to_age}.")
    if to_age > OLDEST_AGE:
        raise ValueError(
            f"to_age can be at most {OLDEST_AGE}, not {label(to_age)}. Count the ages, and the "
            "rates, in a longer unit of time."
        )
    ages = age + width * np.arange(int((to_age - age) / width + 1e-9) + 1)
    return whole_if_possible(ages), np.full(len(ages), float(width))


def warn_of_unstated_width(ages: Array, remedy: str) -> None:
    """Warn if rows that come without widths have the ages of groups: 60, 65, 70, ..."""
    distinct = np.unique(ages[~np.isnan(ages)])
    steps = np.diff(distinct)
    if len(steps) < 2:
        return
    step = np.median(steps)
    abridged = list(distinct[:3]) == [0, 1, 5]
    if abridged or (step >= 2 and (steps == step).mean() > 0.5) or (distinct % 5 == 0).all():
        warn(
            f"The ages are {listing(distinct, 4)}, but without a column 'width' each row is taken "
            f"to cover one year of age, not {label(steps[-1])}.",
            kind="unstated width",
            remedy=remedy,
        )
