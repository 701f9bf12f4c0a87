"""A future that passes into another at the old ages."""

from collections.abc import Sequence

import numpy as np

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.forecast.basis.derived import DerivedProjector
from mortglm.forecast.basis.followed import Followed, FollowedPaths
from mortglm.forecast.projector import Projector
from mortglm.schedules.intervals import Intervals, blend
from mortglm.tables.age_basis import warn_if_bases_differ
from mortglm.tables.blending import blended_ages


class BlendedProjector(DerivedProjector):
    """The `first` future up to the age `start`, and the `second` from `stop` on."""

    def __init__(self, first: Followed, second: Followed, start: float, stop: float) -> None:
        own = first.original
        other = second.original
        _require_same_years(own, other)
        warn_if_bases_differ(own.population, other.population)
        groups = first.age_groups
        if own.has_own_ax:
            cells = first.central().intervals(np.arange(len(groups.ages)), own.future[:1])
            groups = groups.before_certain_death(cells)
        self._grid = blended_ages(groups, second.age_groups, start, stop)

        past_years = own.years[: own.last_fitted + 1]
        past_years = past_years[past_years >= other.years[0]]
        ages, widths = self._grid[:2]
        super().__init__([first, second], ages, widths, past_years, own.steps, own.period)
        self._year_in_first = own.year_position(self.years, "The blend")
        self._year_in_second = other.year_position(self.years, "The blend")
        self._stop = stop
        self.population = own.population
        self.first_age = own.first_age
        self.observations = own.observations

        # The first table's open group holds for a cohort only if the blend keeps all of its rates.
        kept = first.kept_open_group
        if kept is None or kept[0] >= start:
            kept = second.kept_open_group
        if kept is not None and kept[0] in ages:
            self.kept_open_group = kept

    def intervals(self, sources: Sequence[FollowedPaths], age: Array, year: Array) -> Intervals:
        grid = self._grid
        # Past the blend the first future has no weight, and its tail may not even exist.
        last_used = grid.in_first[grid.weights < 1].max()
        in_first = np.minimum(grid.in_first[age], last_used)
        first = sources[0].intervals(in_first, self._year_in_first[year])
        second = sources[1].intervals(grid.in_second[age], self._year_in_second[year])
        return blend(first, second, grid.weights[age])

    def check_tail(self, until: float) -> None:
        self.sources[0].check_tail(min(until, self._stop))
        self.sources[1].check_tail(until)


def _require_same_years(own: Projector, other: Projector) -> None:
    """Refuse another future that lacks some years, from this one's last fitted year on."""
    needed = own.years[own.last_fitted :]
    if other.period != own.period or not np.isin(needed.round(6), other.years.round(6)).all():
        raise ValueError(
            f"The blend needs the years {_describe(needed, own.period)}, but the other has "
            f"{_describe(other.years, other.period)}. Give both the same years, with steps= or "
            "base_year=."
        )


def _describe(years: Array, period: float) -> str:
    text = f"{label(years[0])} to {label(years[-1])}"
    return text if period == 1 else f"{text} in periods of {label(period)}"
