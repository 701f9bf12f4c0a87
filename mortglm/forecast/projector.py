"""A grid of ages and years that runs to the horizon, and what must fill it with rates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mortglm._messages import WarningRecord, label, listing, require_count, warn
from mortglm._typing import Array
from mortglm.forecast.blocks import Block
from mortglm.schedules.ages import whole_if_possible

_LONGEST_USUAL_PERIOD = 5
_TICKS = 1_200_000  # in a year: months and decimal fractions are whole numbers of them

Limits = list[tuple[Array, Array]]  # lower and upper, for each level


class Paths(ABC):
    """Some futures. Cells are named by their positions in a projector's grid."""

    flat_tail: Array | bool = False  # the paths on which a closing had to hold a rate constant

    @abstractmethod
    def rates(self, age: Array, year: Array) -> Array:
        """Death rates at these positions, with paths on a new first axis."""

    @cached_property
    def tails(self) -> dict[int, Array]:
        """What a closing has worked out for each year, as ages by paths."""
        return {}

    def under(self, projector: "Projector") -> "Paths":
        """The same futures under their own projector, or under its `by_own_law`."""
        return self

    def index(self, name: str) -> Array:
        """One index, as paths by times."""
        raise NotImplementedError


# Draws a batch, from the number of its first path, its size and its seed.
Sampler = Callable[[int, int, np.random.SeedSequence], Paths]


class Projector(ABC):
    """A way to carry rates on. Every table, annuity and fan is written on this alone.

    Attributes
    ----------
    ages, widths : array
        The age groups, ascending. The last width may be infinite.
    years : array
        Evenly spaced, from the first fitted year to the horizon.
    last, future : int, array
        The positions of the last fitted year, and of those after it.
    fitted : array of bool
        Which of the past years have rates of their own.
    keeps_q, smooth : bool
        What the rates are, as in `schedule_of`.
    period : float
        The years from one column to the next.
    blocks : sequence of Block
        The indices that are forecast as time series, if there are any.
    """

    blocks: Sequence[Block] = ()
    table_warnings: Sequence[WarningRecord] = ()
    smooth = widths_confirmed = False

    def __init__(
        self,
        ages: Array,
        widths: Array,
        fitted_years: Array,
        steps: int | None,
        *,
        keeps_q: bool,
        period: float | None = None,
    ) -> None:
        # Without `steps` the grid ends with the fit. `period` is the years that a row covers.
        self.ages, self.widths, self.keeps_q = ages, widths, keeps_q
        self.steps = steps = 0 if steps is None else require_count("steps", steps)
        self.period = common_step(np.union1d(fitted_years, fitted_years[0] + (period or 0)))
        self._period_is_known = period is not None
        self.years = evenly(fitted_years[0], fitted_years[-1] + steps * self.period, self.period)
        self.last = len(self.years) - steps - 1
        self.future = np.arange(self.last + 1, len(self.years))
        self.fitted = np.isin(self.years[: self.last + 1].round(6), fitted_years.round(6))

    @abstractmethod
    def central(self) -> Paths:
        """The one path on which everything random takes its expected course."""

    @abstractmethod
    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        """Return what draws paths with these sources of uncertainty, as in ``simulate``."""

    @abstractmethod
    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        """Prediction limits of the rates, as ages by forecast years; None if there are none."""

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        """Prediction limits of an index, at its times `ahead`."""
        raise NotImplementedError

    def by_own_law(self) -> "Projector":
        """The same future on the ages of the model's own life table."""
        raise ValueError('close="law" is for a law of mortality; this model has only its own ages.')

    def warn_if_inside_periods(self, years: Array) -> None:
        """Say that these calendar years get their period's rates, if that may be no period."""
        inside = ~np.isin(years.round(6), self.years.round(6))
        if self.period > _LONGEST_USUAL_PERIOD and not self._period_is_known and inside.any():
            warn(
                f"The fitted years lie {label(self.period)} apart, and each is taken as a period "
                "of that length, within which mortality stands still. Fit by from_formula, with a "
                "column year_width: 1 for single years, such as censuses, or "
                f"{label(self.period)} to confirm."
            )

    def warn_if_smooth(self) -> None:
        """Say that intervals are too narrow where a formula took the noise out of an index."""
        if names := [i.name for block in self.blocks for i in block.indices if i.formula]:
            warn(
                f"A formula keeps {listing(names)} smooth, so its past shows little or none of the "
                "yearly noise, and forecast intervals are too narrow. For intervals, leave it free."
            )

    @abstractmethod
    def warn_of_gaps(self, positions: Array) -> None:
        """Say which of these past years have no fitted rates of their own."""

    def year_position(self, years: Array, purpose: str) -> Array:
        """The period that holds each calendar year, which must be on the grid."""
        position = np.floor((years - self.years[0]) / self.period + 1e-9).astype(int)
        if position.min() < 0:
            raise ValueError(
                f"{purpose} needs the year {label(years.min())}, but the fit starts in "
                f"{label(self.years[0])}. Ask for a later year, or start at an older age."
            )
        if position.max() >= len(self.years) and not self.steps:
            raise ValueError(
                f"{purpose} needs rates up to {label(years.max())}, but the fit ends in "
                f"{label(self.years[-1])}. Ask the same of forecast({position.max() - self.last})."
            )
        if position.max() >= len(self.years):
            raise ValueError(
                f"{purpose} needs rates up to {label(years.max())}, but steps={self.steps} ends in "
                f"{label(self.years[-1])}. Use steps={position.max() - self.last} or more."
            )
        return position

    def age_position(self, ages: Array) -> Array:
        """The fitted age group that holds each age."""
        starts = self.ages
        position = np.searchsorted(starts, ages + 1e-9) - 1
        outside = (position < 0) | (ages + 1e-9 >= (starts + self.widths)[position])
        if outside.any():
            between = starts[0] < ages[outside][0] < starts[-1]
            hint = ", or give the model width= if its ages are groups" if between else ""
            raise ValueError(
                f"The fit has no rate at age {listing(ages[outside])}: its ages run from "
                f"{label(starts[0])} to {label(starts[-1])}. Ask for ages that were fitted{hint}."
            )
        return position

    def cells(self, years: Array) -> tuple[Array, Array]:
        """The positions of every age in these years, as ages by years."""
        return np.arange(len(self.ages))[:, None], years[None, :]

    def on_axis(self, axis: str) -> list[tuple[Block, int]]:
        """Each period or cohort index, as its block and its place there."""
        found = [(b, i) for b in self.blocks if b.axis == axis for i in range(len(b.indices))]
        if not found:
            raise AttributeError(f"The model has no index by {axis}.")
        return found

    def find(self, name: str) -> tuple[Block, int]:
        """An index's block and its place there."""
        places = ((b, i) for b in self.blocks for i in range(len(b.indices)))
        return next((b, i) for b, i in places if b.indices[i].name == name)

    def ahead(self, axis: str) -> Array:
        """The positions of the forecast years, or of the cohorts after the last estimated one."""
        if axis == "year":
            return self.future
        known = np.any([block.known for block, _ in self.on_axis(axis)], axis=0)
        return np.arange(np.flatnonzero(known)[-1] + 1, len(known))


def common_step(times: Array) -> float:
    ticks = np.gcd.reduce(np.rint(np.diff(times) * _TICKS).astype(np.int64))
    step = float(ticks) / _TICKS or 1.0
    if np.ptp(times) / step > 5000:
        remedy = "Round them, to whole years for instance."
        if not (times % 1).any():
            remedy = "Check that the columns of years and ages hold years, and not dates or days."
        raise ValueError(
            f"A forecast needs years and ages on a regular grid, gaps allowed, and {listing(times)}"
            f" are on none. {remedy}"
        )
    return step


def evenly(first: float, last: float, step: float) -> Array:
    return whole_if_possible(first + step * np.arange(round((last - first) / step) + 1))
