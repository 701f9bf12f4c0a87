"""Reading a simulated standard in a fund's age groups and periods, which may be wider."""

from dataclasses import dataclass

import numpy as np

from mortglm._typing import Array
from mortglm.forecast.basis.followed import FollowedPaths
from mortglm.relational.responses import StandardOnPaths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.model_rates import is_grouped

_TINY_RATE = 1e-300  # in the place of 0, whose ratios would be NaN


@dataclass(frozen=True, eq=False)
class FundGrid:
    """A fund's age groups, the years that each of its rows covers, and what those rows read.

    The `measure` is as in `Standard.mortality`.
    """

    ages: Array
    widths: Array
    period: float
    measure: str

    def mortality(
        self,
        paths: FollowedPaths,
        age: Array,
        year: Array,
        age_shift: float = 0,
        year_shift: float = 0,
    ) -> StandardOnPaths:
        """Return the nation's mortality in the fund's cells, each as a mean over its parts.

        `age` holds positions in `ages`, and `year` calendar years. The parts' weights are those of
        the central path. Past the nation's ages or years, a cell takes the nearest.
        """
        closing = paths.closing
        grid = closing.projector
        starts = np.append(-np.inf, closing.ages[1:])
        ends = np.append(closing.ages[1:], np.inf)
        first_ages = self.ages[age, None] + age_shift
        last_ages = first_ages + self.widths[age, None]
        # An open row ends a year after the nation's last age, or after its own if that is later.
        last_ages = np.minimum(last_ages, np.maximum(first_ages, closing.ages[-1]) + 1)
        overlap = np.minimum(last_ages, ends) - np.maximum(first_ages, starts)
        cell, part_age = np.nonzero(overlap > AGE_TOLERANCE)
        weights = overlap[cell, part_age][:, None]
        first_parts = np.searchsorted(cell, np.arange(len(age)))

        offsets = grid.period * np.arange(max(round(self.period / grid.period), 1))
        years = np.clip(year[cell, None] + year_shift + offsets, grid.years[0], grid.years[-1])
        part_year = grid.year_position(years, "The standard")

        def of_parts(source: FollowedPaths) -> Array:
            if self.measure == "rate" and is_grouped(closing.widths):
                return source.intervals(part_age[:, None], part_year).mx
            return source.hazards(part_age[:, None], part_year)

        central = of_parts(paths.central)
        if self.measure == "rate":  # a central rate is a mean over the survivors
            hazards = central[0] * weights
            before = np.cumsum(hazards, axis=0) - hazards
            weights = weights * np.exp(before[first_parts[cell]] - before - hazards / 2)
        shares = weights / np.add.reduceat(weights, first_parts)[cell]

        def mean(values: Array) -> Array:
            by_part = (values * shares).mean(axis=-1)  # the years of a period count equally
            return np.maximum(np.add.reduceat(by_part, first_parts, axis=1), _TINY_RATE)

        return StandardOnPaths(mean(of_parts(paths)), mean(central))
