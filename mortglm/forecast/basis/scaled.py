"""A future whose mortality is multiplied by a factor."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.basis.derived import DerivedProjector
from mortglm.forecast.basis.followed import Followed, FollowedPaths
from mortglm.forecast.projector import Limits, Projector
from mortglm.schedules.intervals import Intervals, scale


class ScaledProjector(DerivedProjector):
    """The grid and the indices of the `source`. Its closed tables are scaled, tail and all."""

    def __init__(self, source: Followed, factor: float, on: str) -> None:
        original = source.original
        # Scaling q in age groups needs a_x, and so the closed tables.
        self.has_own_ax = original.has_own_ax or (on != "rate" and not original.has_mean_hazards)
        ages, widths = source.age_groups if self.has_own_ax else (original.ages, original.widths)
        past_years = original.years[np.flatnonzero(original.is_fitted)]
        super().__init__([source], ages, widths, past_years, original.steps, original.period)

        self.first_age = original.first_age
        self.is_closed = original.is_closed
        self.population = original.population
        self.observations = original.observations
        self.blocks = original.blocks
        self.kept_open_group = source.kept_open_group
        if not self.has_own_ax:
            self.keeps_q = original.keeps_q
            self.smooth = original.smooth
        self._factor = factor
        self._on = on
        self._reads_closed_tables = self.has_own_ax

    def intervals(self, sources: Sequence[FollowedPaths], age: Array, year: Array) -> Intervals:
        (source,) = sources
        if self.has_own_ax:
            return scale(source.intervals(age, year), self._factor, self._on)
        if self._reads_closed_tables:
            rates = source.rates(age, year)
        else:
            rates = source.paths.rates(age, year)
        return scale(Intervals(rates, self.widths[age]), self._factor, self._on)

    def by_own_law(self) -> Projector:
        closed = copy(self)
        closed.ages, closed.widths = self.sources[0].age_groups
        closed._reads_closed_tables = True  # noqa: SLF001
        return closed

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        limits = self.sources[0].original.rate_limits(alphas, drift=drift)
        if limits is None or self.has_own_ax:
            return None

        def scaled(rates: Array) -> Array:
            return scale(Intervals(rates, self.widths[:, None]), self._factor, self._on).mx

        return [(scaled(lower), scaled(upper)) for lower, upper in limits]

    def index_limits(self, name: str, alphas: Sequence[float], *, drift: bool) -> Limits:
        return self.sources[0].original.index_limits(name, alphas, drift=drift)
