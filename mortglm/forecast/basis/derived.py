"""The base of the projectors whose rates are a function of those of other futures."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.basis.followed import Followed, FollowedPaths
from mortglm.forecast.projector import Limits, Paths, Projector, Sampler
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.intervals import Intervals


class DerivedProjector(Projector):
    """Mortality that follows from the paths of the `sources`, of which there may be none.

    Its tables are closed already, so its future takes ``close="law"``. It draws nothing itself.
    """

    has_own_ax = True
    is_derived = True
    widths_confirmed = True

    def __init__(
        self,
        sources: Sequence[Followed],
        ages: Array,
        widths: Array,
        past_years: Array,
        steps: int,
        period: float,
    ) -> None:
        super().__init__(
            integers_if_whole(ages), widths, past_years, steps, keeps_q=False, period=period
        )
        self.sources = sources
        self.is_closed = bool(np.isfinite(widths[-1]))
        self.table_warnings = [
            record for source in sources for record in source.original.table_warnings
        ]

    @abstractmethod
    def intervals(self, sources: Sequence[FollowedPaths], age: Array, year: Array) -> Intervals:
        """Return the cells at these positions, on these paths of the sources."""

    def central(self) -> Paths:
        return DerivedPaths(self, [source.central() for source in self.sources])

    def sampler(self, *, parameters: bool | Array, drift: bool, process: bool) -> Sampler:
        if any(source.sampler is not None for source in self.sources):
            return self._draw_paths
        # The paths are around a forecast, so they are drawn around its sources.
        samplers = [
            source.original.sampler(parameters=parameters, drift=drift, process=process)
            for source in self.sources
        ]
        return partial(self._draw_around_sources, samplers)

    def origins(self) -> list[Projector]:
        return [origin for source in self.sources for origin in source.original.origins()]

    def rate_limits(self, alphas: Sequence[float], *, drift: bool) -> Limits | None:
        return None

    def by_own_law(self) -> Projector:
        return self

    def check_tail(self, until: float) -> None:
        for source in self.sources:
            source.check_tail(until)

    def check_cohorts(self, ages: Array, years: Array) -> None:
        for source in self.sources:
            source.original.check_cohorts(ages, years)

    def warn_of_gaps(self, positions: Array) -> None:
        for source in self.sources:
            projector = source.original
            projector.warn_of_gaps(projector.year_position(self.years[positions], "The table"))

    def warn_if_inside_periods(self, years: Array) -> None:
        for source in self.sources:
            source.original.warn_if_inside_periods(years)

    def _draw_paths(self, start: int, size: int, seed: np.random.SeedSequence) -> Paths:
        return DerivedPaths(self, [source.draw(start, size) for source in self.sources])

    def _draw_around_sources(
        self, samplers: Sequence[Sampler], start: int, size: int, seed: np.random.SeedSequence
    ) -> Paths:
        sources = [
            FollowedPaths(source, sampler(start, size, copy(seed)))
            for source, sampler in zip(self.sources, samplers, strict=True)
        ]
        return DerivedPaths(self, sources)


@dataclass
class DerivedPaths(Paths):
    """A batch of paths, as those of the sources."""

    projector: DerivedProjector
    sources: Sequence[FollowedPaths]

    def __copy__(self) -> "DerivedPaths":
        return DerivedPaths(self.projector, [copy(source) for source in self.sources])

    def rates(self, age: Array, year: Array) -> Array:
        return self.intervals(age, year).mx

    def intervals(self, age: Array, year: Array) -> Intervals:
        return self.projector.intervals(self.sources, age, year)

    def flat_tails(self) -> Array | bool:
        flags: Array | bool = False
        for source in self.sources:
            flags = flags | source.flat_tails()
        return flags

    def with_projector(self, projector: Projector) -> Paths:
        return DerivedPaths(cast(DerivedProjector, projector), self.sources)

    def index(self, name: str) -> Array:
        source = self.sources[0]
        return source.paths.index(name)[source.rows]
