"""A life table that is carried on by an improvement scale, or by another future."""

from collections.abc import Sequence

import numpy as np

from mortglm._messages import label, require_count
from mortglm._typing import Array
from mortglm.forecast.basis.derived import DerivedProjector
from mortglm.forecast.basis.followed import Followed, FollowedPaths
from mortglm.schedules.intervals import Intervals, scale
from mortglm.tables.basis_mixin import age_groups_of
from mortglm.tables.life_table_base import (
    LifeTableBase,
    population_of_tables,
    schedule_and_truncation,
)

DEFAULT_STEPS = 120


class _TableProjector(DerivedProjector):
    """One table, which is that of the first year, times a factor for each age and year."""

    def __init__(
        self,
        table: LifeTableBase,
        sources: Sequence[Followed],
        base_year: float,
        steps: int,
        period: float,
        on: str,
    ) -> None:
        super().__init__(sources, *age_groups_of(table), np.array([base_year]), steps, period)
        self.population = population_of_tables(table)
        self._table = table
        self._base = Intervals.of(schedule_and_truncation(table)[0])
        self._on = on

    def check_tail(self, until: float) -> None:
        super().check_tail(min(until, self.ages[-1] + 1))
        self._table._warn_of_tail(until)  # noqa: SLF001

    def _scaled(self, age: Array, factors: Array) -> Intervals:
        return scale(self._base.at_ages(age), factors, self._on)


class ScaleProjector(_TableProjector):
    """A table with known `factors`, as ages by the years from the base year on."""

    def __init__(
        self, table: LifeTableBase, factors: Array, base_year: float, on: str, period: float = 1.0
    ) -> None:
        super().__init__(table, [], base_year, factors.shape[1] - 1, period, on)
        self._factors = factors

    def intervals(self, sources: Sequence[FollowedPaths], age: Array, year: Array) -> Intervals:
        return self._scaled(age, self._factors[age, year][None])


class RatioProjector(_TableProjector):
    """A table whose mortality changes as that of another future does, path by path."""

    def __init__(
        self, table: LifeTableBase, other: Followed, base_year: int, steps: int | None, on: str
    ) -> None:
        grid = other.closing.projector
        if not grid.years[0] <= base_year < grid.years[-1]:
            raise ValueError(
                f"A table for {base_year} needs the other's rates of that year and later, but they "
                f"run from {label(grid.years[0])} to {label(grid.years[-1])}. Give a table for a "
                "year within them, or a future that reaches further."
            )
        self._first_year = int(grid.year_position(np.array([base_year]), "The table")[0])
        most_steps = len(grid.years) - 1 - self._first_year
        steps = min(DEFAULT_STEPS, most_steps) if steps is None else require_count("steps", steps)
        if steps > most_steps:
            raise ValueError(
                f"steps={steps} needs the other's rates up to "
                f"{label(grid.years[self._first_year] + steps * grid.period)}, but they end in "
                f"{label(grid.years[-1])}. Use steps={most_steps}, or a longer future."
            )
        super().__init__(table, [other], grid.years[self._first_year], steps, grid.period, on)

        middles = self.ages + np.where(np.isinf(self.widths), 0, self.widths / 2)
        self._in_other = other.age_groups.holding(middles)
        self._require_shared_ages(other)
        if other.kept_open_group is not None and other.kept_open_group[0] in self.ages:
            self.kept_open_group = other.kept_open_group
        other.original.warn_of_gaps(np.array([self._first_year]))

    def intervals(self, sources: Sequence[FollowedPaths], age: Array, year: Array) -> Intervals:
        other_age = self._in_other[age]
        first_year = np.full((1,) * year.ndim, self._first_year)
        later = sources[0].intervals(other_age, first_year + year)
        base = sources[0].intervals(other_age, first_year)
        numerator = later.mx if self._on == "rate" else later.qx
        denominator = base.mx if self._on == "rate" else base.qx
        ratios = np.divide(numerator, denominator, np.ones(numerator.shape), where=denominator > 0)
        return self._scaled(age, ratios)

    def _require_shared_ages(self, other: Followed) -> None:
        other_ages = other.closing.ages
        if other_ages[0] > self.ages[-1] or other_ages[-1] < self.ages[0]:
            raise ValueError(
                f"The table has the ages {label(self.ages[0])} to {label(self.ages[-1])}, and the "
                f"other {label(other_ages[0])} to {label(other_ages[-1])}, so they share none. "
                "Give a future of the table's ages."
            )
