"""The methods of `LifeTable` that make a basis of it: `project`, `scaled` and `blend`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self, overload

import numpy as np
import pandas as pd

from mortglm._messages import collect_warnings, issue_warnings, require_choice
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.intervals import Intervals, blend, scale
from mortglm.schedules.schedule import Schedule
from mortglm.tables.age_basis import warn_if_bases_differ
from mortglm.tables.blending import AgeGroups, blended_ages, read_blend_ages
from mortglm.tables.factors import FactorLike, Factors
from mortglm.tables.grid import Grid
from mortglm.tables.life_table_base import (
    LifeTableBase,
    population_of_tables,
    schedule_and_truncation,
    with_population,
)
from mortglm.tables.pairing import labels_of_each, position_of, warn_of_other_sex

if TYPE_CHECKING:
    from mortglm.forecast.forecast import Forecast
    from mortglm.forecast.simulation import Simulation

MEASURES = ("rate", "probability")  # the values of ``on=``


class BasisMixin(LifeTableBase):
    """Projecting, scaling and blending life tables."""

    # fmt: off
    @overload
    def project(
        self, improvement: "Simulation", *, base_year: int, steps: int | None = None,
        on: str | None = None,
    ) -> "Simulation": ...
    @overload
    def project(
        self, improvement: "float | Mapping | pd.Series | pd.DataFrame | Forecast", *,
        base_year: int, steps: int | None = None, on: str | None = None,
    ) -> "Forecast": ...
    # fmt: on
    def project(
        self,
        improvement: "float | Mapping | pd.Series | pd.DataFrame | Forecast | Simulation",
        *,
        base_year: int,
        steps: int | None = None,
        on: str | None = None,
    ) -> "Forecast | Simulation":
        r"""Carry the table into the future, by an improvement scale or by another's future.

        .. math:: q_{x,t} = q_{x,t-1} \, (1 - i_{x,t})
            \quad \text{or} \quad m_{x,t} = m_{x,T} \, m^{other}_{x,t} / m^{other}_{x,T}

        Parameters
        ----------
        improvement : float, Series, DataFrame, Forecast or Simulation
            The share i by which mortality falls in a year, negative where it rises: a number, a
            Series by age, a frame of ages by years, or a frame with a column ``improvement`` as
            from `read_table`. Its last year and its nearest age carry on. Of a forecast or a
            simulation, the table takes the ratios of its rates to those of the base year.
        base_year : int
            The year T whose mortality the table has. The first improvement is that of T + 1.
        steps : int, optional
            How many years to go past the base year: by default 120, or to the end of a shorter
            forecast or simulation. If that has periods of several years, it counts those.
        on : {"probability", "rate"}, optional
            Whether q or m improves. The default is q for a scale, and m for a future.

        Returns
        -------
        Forecast or Simulation
            A simulation if `improvement` is one, with the same paths. A set of tables gives a
            future of several populations, each paired by its labels with a scale or a future.

        Notes
        -----
        The table keeps its ages, its end and its own a_x. A q of 1 stays, and no q passes 1. An
        age group takes a scale's mean over its ages, or a future's ratio at its middle. An open
        group takes that of its first age, and its q is that of one year.
        """
        # forecast/ builds on this folder, so it can be imported only once both are loaded.
        from mortglm.forecast.basis.tables import project

        require_choice("on", on, [None, *MEASURES])
        return project(self, improvement, base_year, steps, on)

    def scaled(self, factor: FactorLike, *, on: str = "rate") -> Self:
        r"""The table with its mortality multiplied, as by 0.8 in a 20 % longevity shock.

        .. math:: m'_x = k \, m_x \quad \text{or} \quad q'_x = \min(k \, q_x, 1)

        Parameters
        ----------
        factor : float, dict or Series
            One for all, or one for each population, as in ``{"male": 0.9, "female": 0.85}``.
        on : {"rate", "probability"}
            Whether the hazard or q is multiplied. A q of 1 stays, so the table ends where it did.
        """
        factors = read_factor(factor, on).of_each(self.labels, population_of_tables(self))
        intervals = scale(Intervals.of(self._schedule), factors[:, None], on)
        schedule = Schedule(intervals.mx, intervals.widths, intervals.ax)
        ax_rule = "constant" if self.ax_rule == "constant" else "given"
        table = type(self)(self._grid, schedule, ax_rule, self._is_truncated)
        return with_population(table, self._population)

    def blend(self, other: LifeTableBase, *, ages: tuple[float, float]) -> Self:
        r"""The table that passes from this one into another, as where the data run out.

        .. math:: \log m_x = (1 - w_x) \log m^{this}_x + w_x \log m^{other}_x,
            \qquad w_x = \frac{x - x_0}{x_1 - x_0}

        Parameters
        ----------
        other : LifeTable
            One table, or a set that is paired with these by label. If its tables are all of one
            year, they serve any year.
        ages : (first, last)
            The result is this table up to the first age, and the other from the last on. Between
            them the two need the same age groups.
        """
        if not isinstance(other, LifeTableBase):
            raise TypeError(
                f"other must be a LifeTable, not {type(other).__name__}. A fit gives one by "
                "life_table(). To blend with a future, project this table first."
            )
        warn_if_bases_differ(self._population, population_of_tables(other))
        populations = labels_of_each(self.labels, population_of_tables(self))
        rows = np.array([position_of(each, other.labels, "The other") for each in populations])
        others = labels_of_each(other.labels, population_of_tables(other))
        with collect_warnings() as records:
            for population, row in zip(populations, rows, strict=True):
                warn_of_other_sex(population, others[row], "passes into one")
        issue_warnings(dict.fromkeys(records))
        other_schedule, is_truncated = schedule_and_truncation(other)
        first = Intervals.of(self._schedule)
        second = Intervals.of(other_schedule.select(rows))

        grid = blended_ages(
            age_groups_of(self).before_certain_death(first),
            age_groups_of(other),
            *read_blend_ages(ages),
        )
        blended = blend(first.at_ages(grid.in_first), second.at_ages(grid.in_second), grid.weights)
        new_ages = pd.Index(integers_if_whole(grid.ages), name="age")
        has_last_ex = other._grid.has_last_ex  # noqa: SLF001
        rates = Grid(blended.mx, new_ages, self.labels, has_last_ex=has_last_ex)
        schedule = Schedule(blended.mx, grid.widths, blended.ax)
        ax_rule = "constant" if self.ax_rule == other.ax_rule == "constant" else "given"
        table = type(self)(rates, schedule, ax_rule, is_truncated[rows])
        return with_population(table, self._population)


def age_groups_of(table: LifeTableBase) -> AgeGroups:
    """Return a table's intervals as arrays."""
    return AgeGroups(table.ages.to_numpy(dtype=float), table.widths.to_numpy())


def read_factor(factor: FactorLike, on: str) -> Factors:
    """Check the arguments of ``scaled``, and return the factors."""
    require_choice("on", on, MEASURES)
    return Factors.read(factor)
