"""Closing tables by Kannisto's law, logit m = a + b x: the ages to use, and a least-squares fit.

The fit is in closed form on plain arrays, so that it serves for many simulated tables at once.
"""

from typing import NamedTuple, Self

import numpy as np

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.schedules.ages import MAX_TABLE_AGE

MIN_FIT_AGES = 3  # to which a line is fitted
USUAL_FIT_AGES = (80, 95)


class LogitLines(NamedTuple):
    """Each table's least-squares line of logit m on mid-age.

    Attributes
    ----------
    intercept, slope : array
        The line's intercept at age 0, and its slope.
    n_ages : array
        The number of ages to which the line was fitted.
    """

    intercept: Array
    slope: Array
    n_ages: Array

    @classmethod
    def fit(cls, rates: Array, mid_ages: Array) -> Self:
        """Fit along the last axis, leaving out the rates without a logit: NaN, 0, 1 or more."""
        is_usable = (rates > 0) & (rates < 1)
        mean_age = mid_ages.sum() / max(len(mid_ages), 1)
        rates = np.where(is_usable, rates, 0.5)  # whose logit, 0, adds nothing to the sums
        x = mid_ages - mean_age
        y = np.log(rates / (1 - rates))  # several times quicker than SciPy's logit

        n_ages = is_usable.sum(axis=-1)
        sum_x = is_usable @ x
        sum_y = y.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            sum_xy = y @ x
            sum_xx = is_usable @ x**2
            slope = (n_ages * sum_xy - sum_x * sum_y) / (n_ages * sum_xx - sum_x**2)
            intercept = (sum_y - slope * sum_x) / n_ages - slope * mean_age
        return cls(intercept, slope, n_ages)

    @property
    def is_rising(self) -> Array:
        """Whether each line rises with age, and rests on enough ages."""
        return (self.slope > 1e-12) & (self.n_ages >= MIN_FIT_AGES)

    def rates(self, ages: Array) -> Array:
        """Return the rates of the single ages that start at `ages`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return 1 / (1 + np.exp(self.slope * -(ages + 0.5) - self.intercept))


class ClosedAges(NamedTuple):
    """The age intervals of a closed table. The first `n_kept` keep their rates."""

    n_kept: int
    ages: Array
    widths: Array


def end_of_closed_intervals(ages: Array, widths: Array) -> float:
    """Return the age at which the last closed interval ends."""
    return ages[-1] if np.isinf(widths[-1]) else ages[-1] + widths[-1]


def default_fit_ages(ages: Array, widths: Array) -> tuple[float, float]:
    """Return ages 80 to 95, moved as little as the table's own ages require."""
    usual_first, usual_last = USUAL_FIT_AGES
    length = usual_last - usual_first
    last_closed_age = ages[np.isfinite(widths)].max(initial=ages[0])
    last = min(last_closed_age, max(float(usual_last), ages[0] + length))
    return last - length, last


def check_fit_ages(fit_ages: tuple[float, float]) -> None:
    """Raise an error unless these are a first and a last age."""
    if np.shape(fit_ages) != (2,) or not fit_ages[0] < fit_ages[1]:
        raise ValueError(
            f"fit_ages must be a first and a last age, such as (80, 95), not {fit_ages!r}."
        )


def fit_window(ages: Array, widths: Array, fit_ages: tuple[float, float]) -> Array:
    """Mark the closed intervals that start within `fit_ages`."""
    check_fit_ages(fit_ages)
    return (ages >= fit_ages[0]) & (ages <= fit_ages[1]) & np.isfinite(widths)


def closed_ages(ages: Array, widths: Array, from_age: float, to_age: float) -> ClosedAges:
    """Return the intervals below `from_age`, then single ages up to an open group at `to_age`."""
    edges = np.append(ages, ages[-1] + widths[-1])
    edges = edges[np.isfinite(edges)]
    if from_age not in edges:
        nearest = edges[np.argmin(np.abs(edges - from_age))]
        raise ValueError(
            f"from_age={label(from_age)} is not where one of the table's age intervals starts or "
            f"ends. The nearest such age is {label(nearest)}."
        )
    if not from_age <= to_age <= MAX_TABLE_AGE or (to_age - from_age) % 1 != 0:
        raise ValueError(
            f"to_age must be a whole number of years from from_age={label(from_age)} on, and at "
            f"most {MAX_TABLE_AGE}, not {label(to_age)}."
        )

    n_kept = int(np.searchsorted(ages, from_age))
    new_ages = np.append(ages[:n_kept], np.arange(from_age, to_age + 0.5))
    return ClosedAges(n_kept, new_ages, np.append(np.diff(new_ages), np.inf))
