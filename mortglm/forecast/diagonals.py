"""The lifelines that carry a life of any age, at any time; see `mortglm.valuation.lines`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._per_life import warning_once
from mortglm.forecast.closing import Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projection import Projection, checked_lifelines, years_followed
from mortglm.valuation.lines import Clock


class Span(NamedTuple):
    """The ages from `age` to `until` of a table, whose `axis` is "year" or "cohort"."""

    age: float
    until: float
    axis: str
    time: float

    def last_year(self, closing: Closing) -> float:
        """Return about the last calendar year whose rates the span needs."""
        if self.axis == "year":
            return self.time
        length = years_followed(closing, np.array(self.age), np.array(self.until))
        return float(self.time + np.floor(self.age) + length)

    def lifeline(self, closing: Closing) -> Lifeline:
        """Return the span's cells, without the warnings that `checked_lines` issues."""
        return Lifeline(closing, self.age, self.until, **{self.axis: self.time})


def clock_of(closing: Closing, time: float) -> Clock:
    """Return the time of a valuation, in years that start when the projection's periods do."""
    projector = closing.projector
    since_period_start = Clock.at((time - projector.years[0]) / projector.period).elapsed
    return Clock.at(time, origin=round(time - since_period_start * projector.period, 9) % 1)


def age_origin(closing: Closing) -> float:
    """Return the part of a year at which the table's years of age start, which is commonly 0."""
    return float(closing.ages[-1] % 1)


def diagonal_span(closing: Closing, age: float, year: float, n_years: float, period: bool) -> Span:
    """Return the span of the diagonal that has this age as `year` starts.

    A life at either end of the table lies beside a diagonal that starts a year outside it.
    """
    end = closing.ages[-1] + closing.widths[-1]
    first_age = float(min(max(age, closing.ages[0]), end - 1))
    until = max(age + n_years, first_age)
    if period:
        return Span(first_age, until, "year", year)
    is_never_inside = age >= end or until == first_age
    return Span(first_age, until, "cohort", year - (first_age if is_never_inside else age))


def checked_lines(projection: Projection, spans: Iterable[Span]) -> dict[Span, Lifeline]:
    """Return each span's lifeline, and issue the warnings that their tables need."""
    by_ages: dict[tuple[float, float, str], list[Span]] = {}
    # The longest line comes first, so that an error names a horizon that is enough for all.
    for span in sorted(dict.fromkeys(spans), key=lambda span: -span.last_year(projection.closing)):
        by_ages.setdefault((span.age, span.until, span.axis), []).append(span)

    lines: dict[Span, Lifeline] = {}
    with warning_once():
        for (age, until, axis), alike in by_ages.items():
            alike.reverse()
            times = pd.Index([span.time for span in alike], name=axis)
            lines.update(zip(alike, checked_lifelines(projection, age, until, times), strict=True))
    return lines
