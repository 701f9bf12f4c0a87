"""A life's line through the Lexis diagram, and its survival along that line.

A *diagonal* is the table of those who have a whole age as the year of valuation starts. Any other
life lies between two diagonals. In each calendar year it has the hazard of the younger one until
its birthday, and that of the older one after it. Arrays have calendar years on the first axis, from
the year of valuation on, and tables on the last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.schedules.fractional_ages import (
    FRACTIONAL_ASSUMPTIONS,
    death_quantile,
    decay_from_mean,
)
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule

BEYOND_TABLE = 1e12  # the hazard after the end of a closed table, which nobody survives
_CERTAIN_HAZARD = 40.0  # a cumulative hazard whose q rounds to 1
_DECAY_LIMITS = (1e-30, 700.0)  # in absolute value: not 0, and with a finite exponential


class Clock(NamedTuple):
    """The time of a valuation: the start of its calendar `year`, and the part of that `elapsed`."""

    year: float
    elapsed: float

    @classmethod
    def at(cls, time: float, origin: float = 0.0) -> Self:
        """Read a decimal year. Years start at `origin`, and at whole years from it."""
        year = origin + np.floor(time - origin + AGE_TOLERANCE)
        return cls(float(year), float(snap(time - year)))

    def birthdays(self, ages: Array, origin: float = 0.0) -> tuple[Array, Array]:
        """Return the age that each life reaches in this year, and when in the year it does.

        Years of age start at `origin`, and at whole years from it.
        """
        at_new_year = ages - self.elapsed
        reached = origin + np.ceil(at_new_year - origin - AGE_TOLERANCE)
        return reached, snap(reached - at_new_year)

    def years_entered(self, horizon: Array | float) -> Array:
        """Return in how many calendar years a life needs rates, to be followed for so long."""
        return np.maximum(np.ceil(self.elapsed + horizon - AGE_TOLERANCE), 1)


def snap(times: Array | float) -> Array:
    """Return these lengths of time, with 0 for those that are negative or only rounding."""
    return np.where(times < AGE_TOLERANCE, 0.0, times)


@dataclass(frozen=True)
class Diagonal:
    """Mortality in successive years of age. The last of them holds for ever.

    Attributes
    ----------
    hazards : array
        The cumulative hazard of each year, -log(1 - q).
    decay : array, optional
        How each year's deaths are distributed, as in `fractional_ages`. NaN, or no array at all,
        is a constant hazard.
    fractional : str, optional
        An assumption that replaces any `decay` other than NaN.
    """

    hazards: Array
    decay: Array | None = None
    fractional: str | None = None

    @classmethod
    def of(cls, schedule: Schedule, start: float = 0.0) -> Self:
        """Cut a schedule into years from `start` on. A year before its first age has no deaths."""
        n_closed = max(int(np.ceil(schedule.breaks[-1] - start - AGE_TOLERANCE)), 0)
        n_before = int(start < -AGE_TOLERANCE)
        edges = start + np.arange(n_before, n_closed + 1)
        hazards = np.zeros((n_closed + 1, len(schedule.mx)))
        hazards[-1] = schedule.mx[:, -1] if schedule.is_open else BEYOND_TABLE
        if len(edges) < 2:
            return cls(hazards)
        intervals = np.searchsorted(schedule.starts, edges[:-1] + AGE_TOLERANCE) - 1
        widths = schedule.widths[intervals]

        is_constant = schedule.given_ax is None
        if is_constant and (widths >= 1).all():
            hazards[n_before:-1] = schedule.mx.T[intervals]
            return cls(hazards)
        if (widths == 1).all():
            qx = schedule.qx.T[intervals]
        else:
            alive = schedule.survival(np.minimum(edges, schedule.span), edges[0]).T
            qx = 1 - np.divide(
                alive[1:], alive[:-1], np.zeros_like(alive[1:]), where=alive[:-1] > 0
            )
        with np.errstate(divide="ignore"):
            hazards[n_before:-1] = np.minimum(-np.log1p(-qx), _CERTAIN_HAZARD)
        if is_constant:
            return cls(hazards)
        decay = np.full_like(hazards, np.nan)
        mean_fractions = schedule.ax.T[intervals] / widths[:, None]
        decay[n_before:-1] = decay_from_mean(mean_fractions) / widths[:, None]
        return cls(hazards, decay)

    @classmethod
    def side_by_side(cls, diagonals: Sequence[Self], n_years: int) -> Self:
        """Return the tables of all the diagonals as those of one."""
        parts = [diagonal.years(np.arange(n_years)) for diagonal in diagonals]
        hazards = np.hstack([part.hazards for part in parts])
        if all(part.decay is None for part in parts):
            return cls(hazards)
        decays = [part.hazards * np.nan if part.decay is None else part.decay for part in parts]
        return cls(hazards, np.hstack(decays))

    def __getitem__(self, key: Any) -> Self:
        decay = None if self.decay is None else self.decay[key]
        return type(self)(self.hazards[key], decay, self.fractional)

    def years(self, positions: Array) -> Self:
        """Return these years, which may lie beyond the last."""
        return self[np.minimum(positions, len(self.hazards) - 1)]

    def assuming(self, fractional: str | None) -> Self:
        """Return the same years, under a fractional age assumption in all but the last."""
        if fractional is None:
            return self
        decay = np.zeros_like(self.hazards)
        decay[-1] = np.nan
        return replace(self, decay=decay, fractional=fractional)

    def hazard_until(self, fraction: Array | float) -> Array:
        """Return the cumulative hazard of the first `fraction` of each year."""
        constant = self.hazards * fraction
        if self.decay is None:
            return constant
        qx = -np.expm1(-self.hazards)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.fractional is None:
                rate = -np.copysign(np.clip(np.abs(self.decay), *_DECAY_LIMITS), self.decay)
                own = -np.log1p(np.expm1(rate * fraction) * (-qx / np.expm1(rate)))
            else:
                own = -np.log(FRACTIONAL_ASSUMPTIONS[self.fractional](qx, np.asarray(fraction)))
        return np.where(np.isnan(self.decay), constant, np.fmin(own, self.hazards))

    def fraction_at(self, hazard: Array) -> Array:
        """Invert `hazard_until`."""
        with np.errstate(all="ignore"):  # a caller may pass a hazard that it will not use
            constant = hazard / self.hazards
            if self.decay is None:
                return constant
            own = death_quantile(np.expm1(-hazard) / np.expm1(-self.hazards), self.decay)
        return np.where(np.isnan(self.decay), constant, own)


@dataclass(frozen=True)
class Line:
    """Lives with the hazard of `younger` before their `birthdays`, and that of `older` after them.

    Birthdays are parts of the calendar year, and broadcast against one year of the diagonals.
    """

    younger: Diagonal
    older: Diagonal
    birthdays: Array

    def __getitem__(self, years: Any) -> Self:
        return replace(self, younger=self.younger[years], older=self.older[years])

    def hazard_until(self, fraction: Array | float) -> Array:
        """Return the cumulative hazard of the first `fraction` of each calendar year."""
        before = np.minimum(fraction, self.birthdays)
        after = self.older.hazard_until(snap(fraction - self.birthdays))
        if self.younger.decay is None:
            return after + self.younger.hazards * before
        until_birthday = self.younger.hazard_until(1 - self.birthdays + before)
        return after + (until_birthday - self._hazard_before_new_year)

    def fraction_at(self, hazard: Array) -> Array:
        """Invert `hazard_until`."""
        at_birthday = self.younger.hazards - self._hazard_before_new_year
        before = self.younger.fraction_at(self._hazard_before_new_year + hazard)
        after = self.older.fraction_at(hazard - at_birthday)
        return self.birthdays + np.where(hazard < at_birthday, before - 1, after)

    def hazard_to_new_years(self, elapsed: float) -> Array:
        """Return the cumulative hazard from the valuation to the start of each calendar year."""
        yearly = self.hazard_until(1.0)
        steps = np.concatenate([-self[:1].hazard_until(elapsed), yearly[:-1]])
        return np.cumsum(steps, axis=0, out=steps)

    def survival(self, elapsed: float, fractions: Array) -> Array:
        """Return the probability of living from the valuation to these parts of each year."""
        hazard = self.hazard_until(fractions)
        hazard += self.hazard_to_new_years(elapsed)
        return survival_from(hazard)

    @cached_property
    def _hazard_before_new_year(self) -> Array:
        """The cumulative hazard from the last birthday to the start of each calendar year."""
        return self.younger.hazard_until(1 - self.birthdays)


def survival_from(hazard: Array) -> Array:
    """Overwrite cumulative hazards with the survival. One before the valuation stays finite."""
    np.clip(hazard, -_CERTAIN_HAZARD, _DECAY_LIMITS[1], out=hazard)  # an underflow is slow
    np.negative(hazard, out=hazard)
    return np.exp(hazard, out=hazard)


@dataclass(frozen=True)
class LifeOnLine:
    """The status (x) of a person whose birthday is not at the new year.

    `younger`, `older` and `birthday` are as in `Line`, and `elapsed` as in `Clock`.
    """

    younger: Diagonal
    older: Diagonal
    birthday: float
    elapsed: float
    fractional: str | None = None

    @cached_property
    def breaks(self) -> Array:
        n_younger = len(self.younger.hazards) - 1
        n_older = len(self.older.hazards) - 1
        if self.tail_rate is not None:
            end = float(max(n_younger, n_older) + 1)
        else:
            ends = [(n_younger, self.younger), (n_older + self.birthday, self.older)]
            end = min(time for time, diagonal in ends if _is_closed(diagonal))
        new_years = np.arange(end + 1)
        times = np.sort(np.append(new_years, new_years + self.birthday))
        return times[times <= end] - self.elapsed

    @cached_property
    def tail_rate(self) -> Array | None:
        if _is_closed(self.younger) or _is_closed(self.older):
            return None
        younger = self.younger.hazards[-1]
        return self.birthday * younger + (1 - self.birthday) * self.older.hazards[-1]

    def survival(self, times: Array) -> Array:
        years = np.floor(self.elapsed + times + AGE_TOLERANCE).astype(int)
        line, to_new_years = self._listed_years
        listed = np.minimum(years, len(to_new_years) - 1)
        hazard = line[listed].hazard_until(snap(self.elapsed + times - years)[:, None])
        hazard += to_new_years[listed]
        if self.tail_rate is not None:
            hazard += (years - listed)[:, None] * self.tail_rate
        return survival_from(hazard).T

    @cached_property
    def _listed_years(self) -> tuple[Line, Array]:
        """The line until its years are all alike, and its hazard to the start of each."""
        years = np.arange(max(len(self.younger.hazards), len(self.older.hazards)) + 1)
        younger = self.younger.assuming(self.fractional).years(years)
        older = self.older.assuming(self.fractional).years(years)
        line = Line(younger, older, np.array(self.birthday))
        return line, line.hazard_to_new_years(self.elapsed)


def _is_closed(diagonal: Diagonal) -> bool:
    return bool(diagonal.hazards[-1, 0] == BEYOND_TABLE)
