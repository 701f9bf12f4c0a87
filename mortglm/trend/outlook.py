"""From one population's rows to the courses that its future may take."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.projector import common_step
from mortglm.samples.counts import deaths_and_person_years
from mortglm.samples.periods import period_length
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible
from mortglm.surfaces.checks import age_widths
from mortglm.tables.grid import is_numbered
from mortglm.trend import method

_MOST_WEIGHTS = 10
_FASTEST_FALL = 0.1  # a year: anything above must have been meant as a percentage


@dataclass(frozen=True, eq=False)
class Outlook:
    """A course for each set of rows that the weights allow.

    Attributes
    ----------
    ages, widths, centres : array
        The age groups, and where their deaths are centred.
    years : array
        Those that have data. Every course starts in the first.
    period, period_is_stated : float, bool
        The years from one table to the next, and whether the data say that a row covers them.
    courses, shares : list of Scenario, array
        The first uses every row. Each is followed by its share of the paths.
    scatter : float
        The variance of the observed log rates around the smooth ones.
    """

    ages: Array
    widths: Array
    centres: Array
    years: Array
    period: float
    period_is_stated: bool
    courses: list[method.Scenario]
    shares: Array
    keeps_q: bool
    scatter: float

    @classmethod
    def of(cls, sample: Sample, long_term: Any) -> Self:
        by_age = age_widths(sample)
        ages, widths = whole_if_possible(by_age.index), by_age.to_numpy()
        year, age = sample.numbers("year"), np.searchsorted(ages, sample.numbers("age"))
        years = whole_if_possible(np.unique(year))
        stated = period_length(sample)
        period = common_step(np.union1d(years, years[0] + (stated or 0)))
        time = np.rint((year - years[0]) / period).astype(int)
        _require_one_population(sample, time * len(ages) + age)

        counts = np.array(deaths_and_person_years(sample))
        centres = _centres(ages, widths, *counts[:, age == len(ages) - 1].sum(axis=1))
        final = _long_term(long_term, ages, centres)
        weights, courses = sample.numbers("weights", 1.0), []
        levels = _levels(sample, weights)
        for level in levels:
            used = weights >= level
            _require_history(year[used], np.setdiff1d(ages, ages[age[used]]), period, level)
            tables = np.zeros((2, time[used].max() + 1, len(ages)))
            tables[:, time[used], age[used]] = counts[:, used]
            history = method.History(centres, period, tables[0], tables[1], ages[0] == 0)
            courses.append(method.learn(history, final))

        some = counts[0] > 0
        errors = np.log(counts[0, some] / counts[1, some]) - courses[0].smooth[time, age][some]
        shares, keeps_q = np.diff(levels, prepend=0), sample.family.counts_lives
        grid = ages, widths, centres, years, period, stated is not None
        return cls(*grid, courses, shares, keeps_q, np.mean(errors**2))

    def mean(self, name: str) -> Any:
        """Average an attribute of the courses by their shares."""
        return self.shares @ np.array([getattr(course, name) for course in self.courses])


def _require_one_population(sample: Sample, cells: Array) -> None:
    sample.refuse(
        pd.Index(cells).duplicated(),
        "age",
        "repeats within a year",
        "ConvergingTrend takes one population, such as one sex: select it, fit each in a loop "
        "over data.groupby(...), or add up their deaths and exposures by year and age.",
    )


def _levels(sample: Sample, weights: Array) -> Array:
    """Return the distinct weights, ascending to 1."""
    meaning = "Here a weight is the share of the futures that use the row, from 0 to 1."
    sample.refuse(weights > 1, "weights", "is above 1", meaning)
    levels = np.union1d(weights, 1.0)
    if len(levels) > _MOST_WEIGHTS:
        raise ValueError(
            f"weights has {len(levels)} different values, and at most {_MOST_WEIGHTS} are taken. "
            f"{meaning} Give 1 to ordinary years, and 0 or 0.5 to those of a shock."
        )
    return levels


def _require_history(years: Array, lost_ages: Array, period: float, weight: float) -> None:
    count, needed = len(np.unique(years)), method.fewest_periods(period)
    which = " of weight 1" if weight == 1 and len(lost_ages) else ""
    if count < needed:
        unit = "years" if period == 1 else f"periods of {msg.label(period)} years"
        raise ValueError(
            f"Too few years: ConvergingTrend measures its own past errors, which takes {needed} "
            f"{unit} of full weight, and there are {count}. With a shorter history, fit "
            "mg.RelativeHazard to the forecast of a larger population."
        )
    if len(lost_ages):
        raise ValueError(f"Age {msg.listing(lost_ages)} has no row{which}. Leave it out.")


def _centres(ages: Array, widths: Array, last_deaths: float, last_exposure: float) -> Array:
    """Return each group's middle in completed years; an open one's is its mean age at death."""
    remaining = min(last_exposure / max(last_deaths, 0.5), 20.0)
    return ages + np.where(np.isinf(widths), remaining, widths / 2) - 0.5


def _long_term(given: Any, ages: Array, centres: Array) -> Array | None:
    """Return the long-term rate by age, or None for the population's own."""
    if isinstance(given, str) and given == "history":
        return None
    if isinstance(given, Mapping):
        given = pd.Series(given).rename_axis("age")
    if isinstance(given, Real) and not isinstance(given, bool):
        values = np.array([given], dtype=float)
        rates = values * method.long_term_shape(centres)
    elif isinstance(given, pd.Series) and len(given):
        knots, values = (pd.to_numeric(x, errors="coerce") for x in (given.index, given.to_numpy()))
        if knots.has_duplicates or not ((knots >= 0) & (knots <= msg.LONGEST_LIFE)).all():
            raise ValueError(f"long_term must be labelled by ages, not {msg.listing(given.index)}.")
        if is_numbered(given.index) and 0 < knots[-1] < ages[-1]:
            raise ValueError(
                f"long_term is labelled 0 to {len(given) - 1}, as pandas numbers rows, but the "
                f"ages run to {msg.label(ages[-1])}. Index it by age, as in pd.Series(values, "
                'ages), or confirm its labels with rename_axis("age").'
            )
        order = np.argsort(knots)
        rates = np.interp(ages, knots[order], values[order])
    else:
        raise ValueError(
            f'long_term must be a number, a Series by age or "history", not {given!r}.'
        )
    if (odd := ~(np.abs(values) < _FASTEST_FALL)).any():
        raise ValueError(
            f"long_term is a yearly fall, such as 0.015 for 1.5 %, and must lie between "
            f"-{_FASTEST_FALL} and {_FASTEST_FALL}; not {msg.listing(values[odd])}."
        )
    return rates
