"""The base classes of a projection: a grid of ages and years, and paths of rates on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import LIMITS, WarningRecord, label, listing, require_count, warn
from mortglm._typing import Array
from mortglm.forecast.blocks import Block
from mortglm.samples.observations import Observations
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.intervals import Intervals
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.model_rates import is_grouped

if TYPE_CHECKING:
    from mortglm.forecast.sources import PathIdentity

_LONGEST_USUAL_PERIOD = 5  # years
_TICKS_A_YEAR = 1_200_000  # so that months and decimal fractions are whole numbers of ticks
_MAX_GRID_STEPS = 5000  # times that need a finer grid than this are taken to be irregular
_ROUNDING = 1e-9  # of a period, so that a year at its very start falls within it

Limits = list[tuple[Array, Array]]  # the lower and the upper limits, for each level


class Paths(ABC):
    """A batch of future paths. Cells are named by their positions in a projector's grid."""

    # For each path, whether a closing had to hold a rate constant in place of Kannisto's curve.
    has_flat_tail: Array | bool = False

    @abstractmethod
    def rates(self, age: Array, year: Array) -> Array:
        """Return the death rates at these positions, with paths on a new first axis."""

    def intervals(self, age: Array, year: Array) -> Intervals:
        """Return the rates at these positions with their a_x, if the projector `has_own_ax`."""
        raise NotImplementedError

    def flat_tails(self) -> Array | bool:
        """Return `has_flat_tail`, counting any other paths that these are made from."""
        return self.has_flat_tail

    @cached_property
    def tail_cache(self) -> dict[int, Array]:
        """What `Closing` has computed on these paths, by the position of the year."""
        return {}

    def with_projector(self, projector: "Projector") -> "Paths":
        """Return the same paths on the grid of their own projector, or of its `by_own_law`."""
        return self

    def index(self, name: str) -> Array:
        """Return one index, as paths by times."""
        raise NotImplementedError


# Draws a batch of paths, from the number of its first path, its size and its seed.
Sampler = Callable[[int, int, np.random.SeedSequence], Paths]


class Projector(ABC):
    """A method of projecting rates. Tables, annuities and fan charts use only this interface.

    Attributes
    ----------
    ages, widths : array
        The age groups, ascending. The last width may be infinite.
    first_age : float
        The age at which its tables start by default.
    years : array
        Evenly spaced, from the first fitted year to the horizon.
    steps : int
        The number of forecast periods. It is 0 if the grid ends with the fit.
    last_fitted, future : int, array
        The positions of the last fitted year, and of those after it.
    is_fitted : array of bool
        Which of the past years have rates of their own.
    keeps_q, smooth : bool
        What the rates are, as in `model_schedule`.
    period : float
        The years from one column to the next.
    blocks : sequence of Block
        The indices that are forecast as time series, if there are any.
    extrapolates_smooth : bool
        Whether drawn paths bend at random where a smooth has no data.
    fit_number : int
        Tells apart the separate fits in one future, whose parameters are drawn independently.
    table_warnings, widths_confirmed
        As in `TableConventions`.
    has_own_ax : bool
        Whether its paths give each cell's a_x, in place of the rule of `model_schedule`.
    is_closed : bool
        Whether its tables end with the last age group, which otherwise counts as open.
    is_derived : bool
        Whether it is made from a given table or from other futures, and not by a fit.
    """

    blocks: Sequence[Block] = ()
    table_warnings: Sequence[WarningRecord] = ()
    kept_open_group: tuple[float, float] | None = None  # as in `TableConventions`
    smooth = False
    widths_confirmed = False
    extrapolates_smooth = False
    has_own_ax = False
    is_closed = False
    is_derived = False
    fit_number = 0
    population: Mapping[str, object] = {}  # its labels, such as the sex, where they are known
    observations = Observations()  # of the fit behind it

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
        self.ages = ages
        self.first_age = float(ages[0])
        self.widths = widths
        self.keeps_q = keeps_q
        self.steps = 0 if steps is None else require_count("steps", steps)

        self._period_is_known = period is not None
        times = (
            fitted_years if period is None else np.append(fitted_years, fitted_years[0] + period)
        )
        self.period = common_step(np.unique(times))

        horizon = fitted_years[-1] + self.steps * self.period
        self.years = regular_grid(fitted_years[0], horizon, self.period)
        self.last_fitted = len(self.years) - self.steps - 1
        self.future = np.arange(self.last_fitted + 1, len(self.years))
        self.is_fitted = np.isin(self.years[: self.last_fitted + 1].round(6), fitted_years.round(6))

    @property
    def has_mean_hazards(self) -> bool:
        """Whether each rate is -log(1 - q) / n, so that it gives q without a_x."""
        return not self.has_own_ax and (self.keeps_q or self.smooth or not is_grouped(self.widths))

    @abstractmethod
    def central(self) -> Paths:
        """Return the one path on which every random term is at its expected value."""

    @abstractmethod
    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        """Return a sampler of paths with these sources of uncertainty, as in ``simulate``."""

    @abstractmethod
    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        """Return limits of the rates, as ages by forecast years.

        They are None if they must come from the parameters, and some have no standard error.
        """

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        """Return prediction limits of an index, at its `future_positions`."""
        raise NotImplementedError

    def by_own_law(self) -> "Projector":
        """Return the same projection on the ages of the model's own life table."""
        raise ValueError('close="law" is for a law of mortality; this model has only its own ages.')

    def with_younger_ages(self) -> "Projector":
        """Return the same projection with the ages below its own that a standard table gives."""
        return self

    def check_cohorts(self, ages: Array, years: Array) -> None:  # noqa: B027
        """Warn if these ages, in these calendar years, take the rates of another cohort."""

    @property
    def followed_paths(self) -> "PathIdentity | None":
        """The identity of another simulation's paths, if each of its own follows one of those."""
        return None

    def origins(self) -> "list[Projector]":
        """Return the projectors that draw its errors: itself, or those from which it is derived."""
        return [self]

    def prefers_own_law(self) -> bool:
        """Whether its tables take ``close="law"`` if the user has chosen no closing."""
        return False

    def check_tail(self, until: float) -> None:  # noqa: B027
        """Refuse, or warn of, the oldest rates that a table to this age takes from elsewhere."""

    def warn_if_inside_periods(self, years: Array) -> None:
        """Warn if years take the rates of a long period that may be only a gap in the data."""
        is_inside = ~np.isin(years.round(6), self.years.round(6))
        if self.period > _LONGEST_USUAL_PERIOD and not self._period_is_known and is_inside.any():
            warn(
                f"The fitted years lie {label(self.period)} apart, and each is taken as a period "
                "of that length, within which mortality stands still. Fit by from_formula, with a "
                "column year_width: 1 for single years, such as censuses, or "
                f"{label(self.period)} to confirm."
            )

    def warn_if_smooth(self) -> None:
        """Warn that intervals are too narrow where a formula took the noise out of an index."""
        names = []
        for block in self.blocks:
            names += [index.name for index in block.indices if index.formula is not None]
        if names:
            warn(
                f"A formula keeps {listing(names)} smooth, so its past shows little or none of the "
                "yearly noise, and forecast intervals are too narrow. For intervals, leave it free."
            )

    @abstractmethod
    def warn_of_gaps(self, positions: Array) -> None:
        """Warn if any of the years at these positions is past, and has no fitted rates."""

    def year_position(self, years: Array, purpose: str) -> Array:
        """Return the position of each calendar year's period. `purpose` starts an error."""
        position = np.floor((years - self.years[0]) / self.period + _ROUNDING).astype(int)
        if position.min() < 0:
            raise ValueError(
                f"{purpose} needs the year {label(years.min())}, but the {self._noun} starts in "
                f"{label(self.years[0])}. Ask for a later year, or start at an older age."
            )
        if position.max() >= len(self.years) and self.steps == 0:
            raise ValueError(
                f"{purpose} needs rates up to {label(years.max())}, but the fit ends in "
                f"{label(self.years[-1])}. Ask the same of "
                f"forecast({position.max() - self.last_fitted})."
            )
        if position.max() >= len(self.years):
            raise ValueError(
                f"{purpose} needs rates up to {label(years.max())}, but steps={self.steps} ends in "
                f"{label(self.years[-1])}. Use steps={position.max() - self.last_fitted} or more."
            )
        return position

    def age_position(self, ages: Array) -> Array:
        """Return the position of the fitted age group that holds each age."""
        starts = self.ages
        ends = starts + self.widths
        position = np.searchsorted(starts, ages + AGE_TOLERANCE) - 1
        outside = (position < 0) | (ages + AGE_TOLERANCE >= ends[position])
        if outside.any():
            is_in_gap = starts[0] < ages[outside][0] < starts[-1]
            hint = ", or give the model width= if its ages are groups" if is_in_gap else ""
            raise ValueError(
                f"The {self._noun} has no rate at age {listing(ages[outside])}: its ages run from "
                f"{label(starts[0])} to {label(starts[-1])}. Ask for ages that were fitted{hint}."
            )
        return position

    def forecast_years(self) -> pd.Index:
        """Return the years after the last fitted one, as labels."""
        return pd.Index(self.years[self.future], name="year")

    def cells(self, years: Array) -> tuple[Array, Array]:
        """Return the age and year positions of all cells in these years, as a column and a row."""
        return np.arange(len(self.ages))[:, None], years[None, :]

    def find_index(self, name: str) -> tuple[Block, int]:
        """Return the block of an index, and its position in the block."""
        for block in self.blocks:
            for position, index in enumerate(block.indices):
                if index.name == name:
                    return block, position
        raise KeyError(name)

    def index_names(self, axis: str) -> list[str]:
        """Return the names of the indices by "year", or of those by "cohort"."""
        return [index.name for block in self._blocks_on(axis) for index in block.indices]

    def future_positions(self, axis: str) -> Array:
        """Return the positions of the forecast years, or the cohorts after the last estimated."""
        if axis == "year":
            return self.future
        is_estimated = np.any([block.is_estimated for block in self._blocks_on(axis)], axis=0)
        return np.arange(np.flatnonzero(is_estimated)[-1] + 1, len(is_estimated))

    def future_times(self, axis: str) -> pd.Index:
        """Return the years or cohorts at the `future_positions`, as labels."""
        times = self._blocks_on(axis)[0].times
        return pd.Index(times[self.future_positions(axis)], name=axis)

    @property
    def _noun(self) -> str:
        return "basis" if self.is_derived else "fit"

    def _blocks_on(self, axis: str) -> list[Block]:
        blocks = [block for block in self.blocks if block.axis == axis]
        if not blocks:
            raise AttributeError(
                f"The model has no index by {axis}: none of its parameters belongs to a single "
                f"{axis}. Use rates or life_expectancy()."
            )
        return blocks


def indices_at(names: list[str], positions: Array, paths: Paths) -> Array:
    """Return these indices at these positions, side by side, with a row for each path."""
    return np.hstack([paths.index(name)[:, positions] for name in names])


def steps_to_reach(year: float, last_fitted_year: float, period: float) -> int | None:
    """Return how many steps a forecast needs to hold `year`, or None if it needs none."""
    steps = int(np.floor((year - last_fitted_year) / period + _ROUNDING))
    if steps > LIMITS["steps"]:
        raise ValueError(
            f"The year {label(year)} is {steps:,} steps after the fit's last, "
            f"{label(last_fitted_year)}, which is beyond the limit of {LIMITS['steps']:,}."
        )
    return steps if steps > 0 else None


def common_step(times: Array) -> float:
    """Return the greatest common divisor of the gaps between times, or 1 if there is one time."""
    gaps_in_ticks = np.rint(np.diff(times) * _TICKS_A_YEAR).astype(np.int64)
    ticks = np.gcd.reduce(gaps_in_ticks)
    step = 1.0 if ticks == 0 else float(ticks) / _TICKS_A_YEAR
    if np.ptp(times) / step > _MAX_GRID_STEPS:
        if (times % 1).any():
            remedy = "Round them, to whole years for instance."
        else:
            remedy = "Check that the columns of years and ages hold years, and not dates or days."
        raise ValueError(
            f"A forecast needs years and ages on a regular grid, gaps allowed, and {listing(times)}"
            f" are on none. {remedy}"
        )
    return step


def regular_grid(first: float, last: float, step: float) -> Array:
    """Return the times from `first` to `last` inclusive, as integers if they are whole."""
    n_steps = round((last - first) / step)
    return integers_if_whole(first + step * np.arange(n_steps + 1))
