"""Kannisto's closing of many tables at once, in closed form on plain arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.tables.closing_errors import require_enough_ages, require_rising

FEWEST_AGES = 3


class Closed(NamedTuple):
    """Closed rates, with ages on the last axis, and the ages and widths that they share."""

    rates: Array
    ages: Array
    widths: Array


class LogitLines(NamedTuple):
    """Each table's least-squares line of logit m on mid-age, and the ages that it rests on."""

    level: Array
    slope: Array
    n_ages: Array

    @classmethod
    def through(cls, rates: Array, middles: Array) -> Self:
        """Fit along the last axis, to the rates that have a logit."""
        usable = (rates > 0) & (rates < 1)
        centre = middles.sum() / max(len(middles), 1)
        rates = np.where(usable, rates, 0.5)
        x, y = middles - centre, np.log(rates / (1 - rates))  # several times quicker than SciPy's
        count, sum_x, sum_y = usable.sum(axis=-1), usable @ x, y.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (count * (y @ x) - sum_x * sum_y) / (count * (usable @ x**2) - sum_x**2)
            return cls((sum_y - slope * sum_x) / count - slope * centre, slope, count)

    @property
    def rising(self) -> Array:
        return (self.slope > 1e-12) & (self.n_ages >= FEWEST_AGES)

    def rates(self, ages: Array) -> Array:
        """Return the rates of the single ages that start at `ages`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return 1 / (1 + np.exp(self.slope * -(ages + 0.5) - self.level))


def close_kannisto(
    rates: Array,
    ages: Array,
    widths: Array,
    *,
    fit_ages: tuple[float, float] | None = None,
    from_age: float | None = None,
    to_age: float = 120,
    names: Sequence[Any] | None = None,
) -> Closed:
    """Extend tables to an open age by least squares of logit m on mid-age.

    Parameters
    ----------
    rates : ndarray
        Death rates, ages on the last axis. Those without a logit (missing, 0, 1 or more) and
        that of an open group take no part in the fit.
    ages, widths : ndarray
        The start and length of each age interval.
    fit_ages : tuple, optional
        First and last age of the fit. By default 80 to 95, or the last 16 years of age of
        tables that end sooner.
    from_age : float, optional
        The first age to replace. By default every closed interval keeps its rate.
    to_age : float
        The start of the new open group. The new ages are single years.
    names : sequence, optional
        What errors call the tables, in the order of the flattened leading axes.
    """
    rates, ages, widths = (np.asarray(a, dtype=float) for a in (rates, ages, widths))
    fit_ages = default_fit_ages(ages, widths) if fit_ages is None else fit_ages
    if from_age is None:
        from_age = end_of_closed(ages, widths)
        to_age = max(to_age, from_age)
    kept, new_ages, new_widths = closed_ages(ages, widths, from_age, to_age)

    window = fit_window(ages, widths, fit_ages)
    lines = LogitLines.through(rates[..., None, window], (ages + widths / 2)[window])
    require_enough_ages(lines.n_ages, fit_ages, "a rate between 0 and 1", names, FEWEST_AGES)
    require_rising(lines.rising, fit_ages, names)
    tail = lines.rates(new_ages[kept:])
    return Closed(np.concatenate([rates[..., :kept], tail], axis=-1), new_ages, new_widths)


def end_of_closed(ages: Array, widths: Array) -> float:
    """The age at which the last closed interval ends."""
    return ages[-1] if np.isinf(widths[-1]) else ages[-1] + widths[-1]


def default_fit_ages(ages: Array, widths: Array) -> tuple[float, float]:
    """Ages 80 to 95, moved as little as the table's own ages require."""
    last = ages[np.isfinite(widths)].max(initial=ages[0])
    top = min(last, max(95.0, ages[0] + 15))
    return top - 15, top


def fit_window(ages: Array, widths: Array, fit_ages: tuple[float, float]) -> Array:
    """Mark the closed intervals that start within the fit's ages."""
    if np.shape(fit_ages) != (2,) or not fit_ages[0] < fit_ages[1]:
        raise ValueError(
            f"fit_ages must be a first and a last age, such as (80, 95), not {fit_ages!r}."
        )
    return (ages >= fit_ages[0]) & (ages <= fit_ages[1]) & np.isfinite(widths)


def closed_ages(
    ages: Array, widths: Array, from_age: float, to_age: float
) -> tuple[int, Array, Array]:
    """Count the intervals that a closing keeps, and give the closed table's ages and widths."""
    edges = np.append(ages, ages[-1] + widths[-1])
    edges = edges[np.isfinite(edges)]
    if from_age not in edges:
        nearest = edges[np.argmin(np.abs(edges - from_age))]
        raise ValueError(
            f"from_age={label(from_age)} is not where one of the table's age intervals starts or "
            f"ends. The nearest such age is {label(nearest)}."
        )
    if not from_age <= to_age <= 200 or (to_age - from_age) % 1:
        raise ValueError(
            f"to_age must be a whole number of years from from_age={label(from_age)} on, and at "
            f"most 200, not {label(to_age)}."
        )
    kept = int(np.searchsorted(ages, from_age))
    new_ages = np.append(ages[:kept], np.arange(from_age, to_age + 0.5))
    return kept, new_ages, np.append(np.diff(new_ages), np.inf)
