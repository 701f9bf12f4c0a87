"""Tables that end at different ages: splitting them into blocks that end alike, and joining these.

Each block is built as if it were alone. Its tables are then continued to the oldest age of all, in
a way that changes none of their values.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mortglm._messages import label, listing
from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths, integers_if_whole, last_step
from mortglm.schedules.fractional_ages import constant_hazard_ax
from mortglm.schedules.schedule import Schedule
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import factorize_tables, has_widths, read_widths, to_floats, to_grids
from mortglm.tables.sampling import PoissonSampling


class Block(NamedTuple):
    """Tables that end alike.

    Attributes
    ----------
    grids : list of Grid
        One for each column that was read.
    widths : array
        The length of each age interval.
    positions : array
        The places of these tables among those of all blocks.
    """

    grids: list[Grid]
    widths: Array
    positions: Array


class FrameTables(NamedTuple):
    """The arguments of `LifeTable`. Only tables from deaths and exposures have a `sampling`."""

    grid: Grid
    schedule: Schedule
    ax_rule: str
    is_truncated: Array | None
    sampling: PoissonSampling | None


def to_blocks(
    data: pd.DataFrame,
    columns: Sequence[str],
    keys: list[str],
    age: str,
    width: str,
    extra_columns: Sequence[Array] = (),
) -> list[Block]:
    """Do as `to_grids`, for each set of tables that end alike.

    A table ends at its open group, or else at its last value. A missing rate does not end a table,
    as it may only mean that nobody was exposed.
    """
    is_early = early_open_groups(data, columns, keys, age, width)
    stated_widths = read_widths(data, width)
    if is_early.any():
        distinct_ages, position = np.unique(to_floats(data[age]), return_inverse=True)
        steps = np.diff(distinct_ages, append=np.inf)[position]
        data = data.assign(**{width: np.where(is_early, steps, stated_widths)})
    grids, widths = to_grids(data, columns, keys, age, width, [*extra_columns, stated_widths])
    cell_widths = grids.pop().values  # NaN where a table has no row

    n_ages = _count_ages(grids[: len(columns)], columns[0], cell_widths)
    tables = np.arange(len(n_ages))
    has_gap = np.isnan(cell_widths) & (np.arange(len(widths)) < n_ages[:, None])
    is_all_open = np.isinf(cell_widths[tables, n_ages - 1]).all()
    if (n_ages == n_ages[0]).all() and (n_ages[0] == len(widths) or not is_all_open):
        return [Block(grids, widths, tables)]

    # A table that lacks a younger age than its last is judged, and refused, on the ages of all.
    n_ages = np.where(has_gap.any(axis=1), len(widths), n_ages)
    last_widths = np.nan_to_num(cell_widths[tables, n_ages - 1], nan=widths[-1], posinf=np.inf)
    all_die = (grids[0].values[tables, n_ages - 1] == 1) & (columns[0] == "qx")
    ends = np.column_stack([n_ages, last_widths, all_die])
    _, block_of_table = np.unique(ends, axis=0, return_inverse=True)

    blocks = []
    for number in range(block_of_table.max() + 1):
        positions = np.flatnonzero(block_of_table == number)
        first = positions[0]
        block_grids = [grid.select(positions, n_ages[first]) for grid in grids]
        ages = block_grids[0].ages
        last_width = last_widths[first] if has_widths(data, width) else last_step(ages)
        blocks.append(Block(block_grids, block_grids[0].widths(last_width), positions))
    return blocks


def early_open_groups(
    data: pd.DataFrame, columns: Sequence[str], keys: list[str], age: str, width: str
) -> Array:
    """Mark the open groups that end their own table, before the oldest age of the frame."""
    ages = to_floats(data[age])
    is_early = np.isinf(read_widths(data, width)) & (ages < np.nanmax(ages, initial=0))
    if not is_early.any():
        return is_early
    table_codes, _ = factorize_tables(data, keys)
    has_value = data[list(columns)].notna().any(axis=1).to_numpy()
    last_ages = pd.Series(np.where(has_value, ages, 0)).groupby(table_codes).transform("max")
    return is_early & (ages >= last_ages.to_numpy())


def join_tables(parts: Sequence[FrameTables], positions: Sequence[Array]) -> FrameTables:
    """Return the tables of all blocks on common ages, in the order of their `positions`."""
    if len(parts) == 1:
        return parts[0]
    ages, widths = _common_intervals(parts)
    order = np.argsort(np.concatenate(positions))

    def join(arrays: Sequence[Array]) -> Array:
        return np.concatenate(arrays)[order]

    schedules = [continue_schedule(part.schedule, widths) for part in parts]
    mx = join([schedule.mx for schedule in schedules])
    has_constant_hazards = all(part.schedule.given_ax is None for part in parts)
    ax = None if has_constant_hazards else join([schedule.ax for schedule in schedules])

    grids = [part.grid for part in parts]
    labels: list[pd.Index] = [grid.tables for grid in grids]
    grid = replace(
        grids[0],
        values=mx,
        ages=ages,
        tables=labels[0].append(labels[1:])[order],
        has_last_ex=all(grid.has_last_ex for grid in grids),
        last_positions=join([np.full(len(grid.values), len(grid.ages) - 1) for grid in grids]),
    )

    rules = {part.ax_rule for part in parts}
    ax_rule = rules.pop() if len(rules) == 1 else "given"
    masks = [part.is_truncated for part in parts if part.is_truncated is not None]
    is_truncated = join(masks) if len(masks) == len(parts) else None

    samplings = [part.sampling for part in parts if part.sampling is not None]
    sampling = None
    if len(samplings) == len(parts):
        sampling = PoissonSampling(
            deaths=join([_pad(item.deaths, len(ages), "constant") for item in samplings]),
            pooled_from=join([item.pooled_from for item in samplings]),
            person_years=join([item.person_years for item in samplings]),
            exposure=join([_pad(item.exposure, len(ages), "constant") for item in samplings]),
        )
    return FrameTables(grid, Schedule(mx, widths, ax), ax_rule, is_truncated, sampling)


def _count_ages(grids: list[Grid], column: str, cell_widths: Array) -> Array:
    """Return the number of ages up to the end of each table."""
    if column in ("rate", "mx"):
        is_used = ~np.isnan(cell_widths)
    else:
        is_used = np.logical_or.reduce([~np.isnan(grid.values) for grid in grids])
    n_ages = is_used.shape[1] - is_used[:, ::-1].argmax(axis=1)
    is_open = np.isinf(cell_widths)
    return np.where(is_open.any(axis=1), is_open.argmax(axis=1) + 1, n_ages)


def _common_intervals(parts: Sequence[FrameTables]) -> tuple[pd.Index, Array]:
    """Return the ages and widths of which each block's own closed intervals are the first."""
    edges = [part.grid.ages[0] + part.schedule.breaks for part in parts]
    longest = max(edges, key=len)
    for part, own_edges in zip(parts, edges, strict=True):
        is_outlived = (part.schedule.qx[:, -1] < 1).any() and len(own_edges) < len(longest)
        if is_outlived or not np.allclose(own_edges, longest[: len(own_edges)]):
            labels: pd.Index = part.grid.tables
            raise ValueError(
                f"Table {listing(labels, 3)} is closed at age {label(own_edges[-1])}, "
                "but others go on. Build it alone, or select the ages that all tables have."
            )

    ages = max((part.grid.ages for part in parts), key=len)
    if not any(part.schedule.is_open for part in parts):
        return ages, max((part.schedule.widths for part in parts), key=len)
    if len(ages) < len(longest):  # the longest table is closed, and the open group follows it
        ages = pd.Index(integers_if_whole(np.append(ages, longest[-1])), name="age")
    return ages, np.append(np.diff(ages), np.inf)


def continue_schedule(schedule: Schedule, widths: Array) -> Schedule:
    """Carry the last rate on over further ages: in an open group, or where nobody is alive."""
    mx = _pad(schedule.mx, len(widths), "edge")
    ax = constant_hazard_ax(mx, finite_widths(widths))
    n_closed = len(schedule.breaks) - 1
    ax[:, :n_closed] = schedule.ax[:, :n_closed]
    return Schedule(mx, widths, ax)


def _pad(values: Array, n_ages: int, mode: Literal["constant", "edge"]) -> Array:
    """Lengthen a tables-by-ages array with zeros, or with each table's last value."""
    return np.pad(values, [(0, 0), (0, n_ages - values.shape[1])], mode)
