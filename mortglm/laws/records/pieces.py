"""Lives cut into pieces where a step function of the age, the year or a duration jumps."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.laws.records.clocks import AGE, DURATION, YEAR, Clock, Factor
from mortglm.laws.records.time_varying import has_select_standard, is_smooth
from mortglm.laws.structure import LawStructure
from mortglm.samples.design import Design
from mortglm.samples.lives import LivesSample

_JUMPS_PER_YEAR = 60  # jumps are looked for at whole months, quarters and tenths
_TEST_FRACTIONS = np.array([1e-5, 0.5, 1 - 1e-5])  # between two such times


class Groups(NamedTuple):
    """A division of the pieces into groups."""

    codes: Array  # the group of each piece
    members: Array  # one piece of each group


class Pieces:
    """The pieces of all lives, along which the `steps` and any standard table are constant.

    Raises ValueError if a step jumps at an odd time.

    Attributes
    ----------
    spans : Spans
        The pieces, life after life.
    clocks : list of Clock
        The clocks at whose jumps the lives are cut.
    """

    def __init__(
        self, structure: LawStructure, lives: LivesSample, steps: Sequence[Factor]
    ) -> None:
        self._lives = lives
        self.spans = lives.spans(np.arange(len(lives)))

        self._jumps: dict[Clock, Array] = {}
        step_ages = structure.step_ages()
        if step_ages is not None:
            self._jumps[AGE] = step_ages
        if structure.uses_calendar_year and "year" in lives.time_varying_columns:
            starts, stops = self.times(YEAR)
            self._jumps[YEAR] = np.arange(np.floor(starts.min()), stops.max())
        if has_select_standard(structure, lives):
            self._jumps[DURATION] = np.arange(1.0, self.times(DURATION)[1].max())
        for step in steps:
            (clock,) = step.clocks
            self._jumps[clock] = np.union1d(self._jumps.get(clock, []), _jumps_of(step, lives))

        self.clocks = [clock for clock, jumps in self._jumps.items() if len(jumps) > 0]
        for clock in self.clocks:
            self.spans = self.spans.cut(self._jumps[clock], *clock.line(lives))

    def times(self, clock: Clock) -> tuple[Array, Array]:
        """Return the time by a clock at the start of each piece, and at its end."""
        if clock == AGE:
            return self.spans.start, self.spans.stop
        intercept, slope = (values[self.spans.life] for values in clock.line(self._lives))
        return intercept + slope * self.spans.start, intercept + slope * self.spans.stop

    def rows(self, pieces: Array | None = None, fraction: float = 0.5) -> pd.DataFrame:
        """Return a row of data for these pieces, or for all, at a fraction of their lengths."""
        spans = self.spans if pieces is None else self.spans.take(pieces)
        ages = spans.start + fraction * (spans.stop - spans.start)
        return self._lives.rows_at_ages(spans.life, ages)

    def groups(self, covariates: Collection[str], clocks: Collection[Clock]) -> Groups:
        """Group the pieces that have the same covariates, and lie between the same jumps."""
        codes = np.zeros(len(self._lives), dtype=int)
        for name in sorted(covariates):
            levels, distinct = pd.factorize(self._lives.frame[name], use_na_sentinel=False)
            codes, _ = pd.factorize(codes * len(distinct) + levels)
        codes = codes[self.spans.life]
        for clock in self.clocks:
            if clock in clocks:
                jumps = self._jumps[clock]
                levels = np.searchsorted(jumps, np.mean(self.times(clock), axis=0))
                codes, _ = pd.factorize(codes * (len(jumps) + 1) + levels)

        members = np.empty(codes.max() + 1, dtype=int)
        members[codes] = np.arange(len(codes))
        return Groups(codes, members)


def select_periods(factors: Sequence[Factor], lives: LivesSample) -> Array | None:
    """Return the durations at which these factors jump, or None if that cannot be known."""
    if not all(factor.is_step or is_smooth(factor.code) for factor in factors):
        return None
    periods = np.zeros(1)
    for step in (factor for factor in factors if factor.is_step):
        if any(clock.origin is not None or clock == DURATION for clock in step.clocks):
            try:
                periods = np.union1d(periods, _jumps_of(step, lives))
            except ValueError:
                return None
    return periods


def _jumps_of(step: Factor, lives: LivesSample) -> Array:
    """Return the times at which a step function changes, by trying it."""
    (clock,) = step.clocks
    intercept, slope = clock.line(lives)
    entries = intercept + slope * lives.numbers("age")
    exits = entries + slope * lives.numbers("width")
    grid = np.arange(np.floor(entries.min() * _JUMPS_PER_YEAR), exits.max() * _JUMPS_PER_YEAR)
    times = (grid[:, None] + _TEST_FRACTIONS) / _JUMPS_PER_YEAR
    rows = pd.DataFrame({clock.time: times.ravel()})
    if clock.origin is not None:
        rows[clock.origin] = 0.0

    code = step.code if step.code.startswith("C(") else f"I({step.code})"
    values = Design(f"0 + {code}", rows, lives.source.environment).matrix()
    values = values.reshape(*times.shape, -1)
    if np.ptp(values, axis=1).any():
        raise ValueError(f"{step.code} jumps at an odd time.")
    return grid[1:][np.diff(values[:, 0], axis=0).any(axis=1)] / _JUMPS_PER_YEAR
