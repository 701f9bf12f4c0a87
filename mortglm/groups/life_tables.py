"""The life tables of grouped fits, as one set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.results import MortalityResults
from mortglm.estimates.delta import Linearised
from mortglm.estimates.sources import ErrorSource
from mortglm.groups.group_fits import GroupFits
from mortglm.groups.parts import Parts, Selection, select_groups
from mortglm.samples.populations import At
from mortglm.schedules.schedule import Schedule
from mortglm.tables.blocks import FrameTables, continue_schedule, join_tables
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import (
    population_of_tables,
    sampling_of,
    schedule_and_truncation,
    with_population,
)
from mortglm.tables.sampling import FitSampling, ModelTables, TablesReevaluation, cells_of


def life_tables_by_group(fits: GroupFits, at: At, options: Mapping[str, Any]) -> LifeTable:
    """Do the work of `GroupedResults.life_table`."""
    if options.get("params") is not None:
        raise TypeError("params= is for one group's table: fits[key].life_table(params=...).")
    chosen = select_groups(fits, at, options)
    with msg.collect_warnings() as records:
        parts = Parts(fits, chosen, partial(_tabulate, chosen))

    first_ages = np.array([table.ages[0] for table in parts.answers])
    if np.ptp(first_ages) == 0 or options.get("age") is not None:
        msg.issue_warnings(records)
        return _join(fits, parts)

    age = first_ages.max()
    latest = fits.keys[parts.parts[first_ages.argmax()].groups[0]]
    msg.warn(
        f"The groups start at different ages, so all tables start at {msg.label(age)}, as that of "
        f"group {msg.label(latest)} does.",
        kind="first ages differ",
        remedy="Choose the first age with age=.",
    )
    return life_tables_by_group(fits, at, {**options, "age": age})


def _tabulate(chosen: Selection, results: MortalityResults) -> LifeTable:
    return results.life_table(at=chosen.at, **chosen.keywords)


def _join(fits: GroupFits, parts: Parts[LifeTable]) -> LifeTable:
    """Return one set. A table that ends early keeps its values, as in ``LifeTable.from_frame``."""
    tables = parts.answers
    longest = max((table.ages for table in tables), key=len)
    blocks = []
    for part in parts.parts:
        table = part.answer
        keys = fits.keys[part.groups.repeat(part.size)]
        if not np.array_equal(table.ages, longest[: len(table.ages)]):
            raise ValueError(
                f"The tables make no set, as {msg.listing(keys.unique(), 3)} and other groups have "
                'different age groups. Fit a law with integration="exact", or use estimate(), '
                "which needs no common ages."
            )
        schedule, is_truncated = schedule_and_truncation(table)
        grid = Grid(schedule.mx, table.ages, keys)
        blocks.append(FrameTables(grid, schedule, table.ax_rule, is_truncated, None))

    joined = join_tables(blocks, [np.arange(len(parts.order))])
    schedule = joined.schedule.select(parts.order)
    is_truncated = cast(Array, joined.is_truncated)[parts.order]
    ages = joined.grid.ages
    ends = joined.grid.last_positions
    ends = None if ends is None else ends[parts.order]
    grid = Grid(schedule.mx, ages, parts.labels(), last_positions=ends)

    sampling = None
    if all(isinstance(sampling_of(table), FitSampling) for table in tables):
        sampling = FitSampling(_GroupedTables(parts, schedule.widths), len(ages))
    table = LifeTable(grid, schedule, joined.ax_rule, is_truncated, sampling)
    return with_population(table, _shared_population(tables))


def _shared_population(tables: Sequence[LifeTable]) -> dict[str, object]:
    populations = [population_of_tables(table) for table in tables]
    return {
        name: label
        for name, label in populations[0].items()
        if all(other.get(name) == label for other in populations)
    }


@dataclass(frozen=True, eq=False)
class _GroupedTables(ModelTables):
    """The tables of all groups, on age groups of these `widths`."""

    parts: Parts[LifeTable]
    widths: Array

    def log_rates(self) -> Linearised:
        samplings = [cast(FitSampling, sampling_of(table)) for table in self.parts.answers]
        log_rates = [self._continued(own.log_rates, own.n_ages) for own in samplings]
        return self.parts.join(log_rates, per_item=len(self.widths))

    def reevaluation(self, tables: Array) -> TablesReevaluation:
        # The tables of a selection from the set may come in any order.
        ascending, order = np.unique(tables, return_inverse=True)
        by_group = []
        for table, places in self.parts.alone(ascending):
            model = cast(ModelTables, cast(FitSampling, sampling_of(table)).model)
            by_group.append(model.reevaluation(places))

        def at(params: Mapping[ErrorSource, Array]) -> tuple[Schedule, Linearised]:
            moved = [tables_at(params) for tables_at in by_group]
            schedules = [continue_schedule(schedule, self.widths) for schedule, _ in moved]
            mx = np.vstack([schedule.mx for schedule in schedules])
            ax = np.vstack([schedule.ax for schedule in schedules])
            has_ax = any(schedule.given_ax is not None for schedule, _ in moved)
            log_rates = [self._continued(rates, len(own.widths)) for own, rates in moved]
            return (
                Schedule(mx, self.widths, ax if has_ax else None).select(order),
                Linearised.concatenate(log_rates).take(cells_of(order, len(self.widths))),
            )

        return at

    def at_draws(self, params: Array) -> Schedule:
        raise TypeError("Grouped fits have no common parameters to draw. Bootstrap one: fits[key].")

    def _continued(self, log_rates: Linearised, n_ages: int) -> Linearised:
        """Carry the last rate of tables that have `n_ages` on to the last age of the set."""
        if n_ages == len(self.widths):
            return log_rates
        ages = np.minimum(np.arange(len(self.widths)), n_ages - 1)
        return log_rates.take((np.arange(0, len(log_rates), n_ages)[:, None] + ages).ravel())
