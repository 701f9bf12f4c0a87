"""Reading one population of a future, path by path, at every age of its closed tables."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.closing import Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.projector import Paths, Projector, Sampler
from mortglm.forecast.sources import BATCH_SIZE, SampledPaths
from mortglm.schedules.intervals import Intervals
from mortglm.tables.blending import AgeGroups
from mortglm.tables.model_rates import is_grouped


@dataclass(frozen=True, eq=False)
class Followed:
    """A population whose future another one follows.

    Attributes
    ----------
    closing : Closing
        Its grid, with the ages of its closed tables.
    original : Projector
        Its grid before it is closed.
    sampler, batches
        Those of a simulation, with which it draws its own paths again.
    """

    closing: Closing
    original: Projector
    sampler: Sampler | None = None
    batches: Sequence[tuple[int, np.random.SeedSequence]] = ()

    @classmethod
    def of(cls, axis: PopulationAxis, position: int) -> "Followed":
        """Take the population at this position of a future."""
        projection = axis[position]
        if isinstance(axis.source, SampledPaths) and callable(projection.paths):
            batches = axis.source.batches
            return cls(projection.closing, projection.projector, projection.paths, batches)
        return cls(projection.closing, projection.projector)

    @property
    def age_groups(self) -> AgeGroups:
        """The intervals of the closed tables."""
        return AgeGroups(self.closing.ages, self.closing.widths)

    @property
    def kept_open_group(self) -> tuple[float, float] | None:
        """As in `RateModel`."""
        closing = self.closing
        if closing.open_position is None:
            return None
        return float(closing.ages[closing.open_position]), closing.last_fitted_year

    def central(self) -> "FollowedPaths":
        """Return the central path."""
        return FollowedPaths(self, self.original.central())

    def draw(self, start: int, size: int) -> "FollowedPaths":
        """Return the paths with these numbers. Of a forecast, the central one serves for all."""
        if self.sampler is None:
            return self.central()
        # A batch's draws depend on its size, so the whole batch is drawn.
        own_size, seed = self.batches[start // BATCH_SIZE]
        paths = self.sampler(start, own_size, copy(seed))
        rows = slice(None) if size == own_size else np.arange(size) % own_size
        return FollowedPaths(self, paths, rows)

    def check_tail(self, until: float) -> None:
        """Refuse, or warn of, the closing that a table to this age would use."""
        closing = self.closing
        if closing.n_kept < len(closing.ages) and until > closing.ages[closing.n_kept]:
            closing.check()
        closing.projector.check_tail(until)


@dataclass
class FollowedPaths:
    """The `rows` of a batch of paths. Cells are named by their positions in the closed tables."""

    followed: Followed
    paths: Paths
    rows: slice | Array = field(default_factory=lambda: slice(None))
    _tables: dict[int, Intervals] = field(default_factory=dict)  # by the position of the year

    def __copy__(self) -> "FollowedPaths":
        return FollowedPaths(self.followed, copy(self.paths), self.rows, self._tables)

    @property
    def closing(self) -> Closing:
        """That of the followed population."""
        return self.followed.closing

    @cached_property
    def central(self) -> "FollowedPaths":
        """The same population's central path."""
        return self.followed.central()

    def flat_tails(self) -> Array | bool:
        """As in `Paths`."""
        flags = self.paths.flat_tails()
        return flags if isinstance(flags, bool) else flags[self.rows]

    def rates(self, age: Array, year: Array) -> Array:
        """Return the rates as the projector has them, and after those Kannisto's."""
        closing = self.closing
        modelled = self.paths.with_projector(closing.projector)
        if age.max() < closing.n_kept:
            return modelled.rates(age, year)[self.rows]

        age, year = np.broadcast_arrays(age, year)
        in_tail = age >= closing.n_kept
        tail = closing.tail_rates(self.paths, closing.ages[age[in_tail]], year[in_tail])
        rates = np.empty((len(tail), *age.shape))
        rates[:, in_tail] = tail
        if not in_tail.all():
            rates[:, ~in_tail] = modelled.rates(age[~in_tail], year[~in_tail])
        return rates[self.rows]

    def intervals(self, age: Array, year: Array) -> Intervals:
        """Return these cells as the period life tables have them."""
        projector = self.closing.projector
        widths = self.closing.widths[age]
        if projector.has_own_ax:
            mx, _, ax = self.paths.intervals(age, year)
            return Intervals(mx[self.rows], widths, None if ax is None else ax[self.rows])
        if not (projector.smooth or is_grouped(projector.widths)):
            return Intervals(self.rates(age, year), widths)

        # Here a_x comes from the neighbouring ages, so each year needs its whole table.
        age, year = np.broadcast_arrays(age, year)
        tables = {position: self._table(position) for position in np.unique(year)}
        n_paths = len(next(iter(tables.values())).mx)
        mx, ax = np.empty((2, n_paths, *age.shape))
        for position, table in tables.items():
            is_in_year = year == position
            cells = table.at_ages(age[is_in_year])
            mx[:, is_in_year] = cells.mx
            ax[:, is_in_year] = cells.ax_or_constant()
        return Intervals(mx, widths, ax)

    def hazards(self, age: Array, year: Array) -> Array:
        """Return the mean hazards, -log(1 - q) / n."""
        if self.closing.projector.has_mean_hazards:
            return self.rates(age, year)
        return self.intervals(age, year).hazards

    def _table(self, position: int) -> Intervals:
        if position not in self._tables:
            closing = self.closing
            line = Lifeline(closing, closing.ages[0], None, year=closing.projector.years[position])
            tables = line.schedule(self.paths)
            self._tables[position] = Intervals.of(
                tables.select(np.arange(len(tables.mx))[self.rows])
            )
        return self._tables[position]
