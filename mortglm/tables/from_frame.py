"""Building life tables from a long frame, out of whichever columns it has."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.tables import build
from mortglm.tables.blocks import Block, FrameTables, join_tables, to_blocks
from mortglm.tables.build import AxOption
from mortglm.tables.grid import Grid
from mortglm.tables.inputs import TableData, is_exact_life_table, read_long_frame
from mortglm.tables.long_frame import By, read_widths, to_floats
from mortglm.tables.observed import carry_last_rate_forward, observed_rates, source_columns
from mortglm.tables.published import PublishedTables, published_columns, states_years_lived
from mortglm.tables.sampling import PoissonSampling
from mortglm.tables.tail_warnings import truncated_tables


def tables_from_frame(
    source: TableData,
    by: By,
    age: str,
    width: str,
    ax: AxOption,
    sex: str | None,
    last_width: float | None,
) -> FrameTables:
    """Do the work of `LifeTable.from_frame`."""
    data, keys = read_long_frame(source, by, age, width)
    columns = source_columns(data)
    extra_columns = published_columns(data, width) if ax is None else {}
    blocks = to_blocks(data, columns, keys, age, width, list(extra_columns.values()))
    if last_width is None:
        last_width = _closed_last_width(data, age, width)

    all_ages = max((block.grids[0].ages for block in blocks), key=len)
    parts = []
    for block in blocks:
        block_ax = _ax_of_block(ax, block.grids[0].ages, all_ages)
        tables = _build(
            block, columns, list(extra_columns), block_ax, sex, last_width, has_widths=width in data
        )
        parts.append(tables)
    return join_tables(parts, [block.positions for block in blocks])


def _closed_last_width(data: pd.DataFrame, age: str, width: str) -> float | None:
    """Return the last width of the frame of a closed `LifeTable`, and None for any other frame."""
    if not is_exact_life_table(data):
        return None
    ages = to_floats(data[age])
    is_last = ages == ages.max()
    last_width = read_widths(data, width)[is_last].max()
    ends_there = np.allclose(to_floats(data["Tx"])[is_last], to_floats(data["Lx"])[is_last], atol=0)
    return last_width if ends_there and np.isfinite(last_width) else None


def _ax_of_block(ax: AxOption, ages: pd.Index, all_ages: pd.Index) -> AxOption:
    """Leave the ages beyond a block's own out of a dict or a list of a_x."""
    if isinstance(ax, Mapping):
        return {age: value for age, value in ax.items() if age not in all_ages[len(ages) :]}
    if isinstance(ax, list | tuple | np.ndarray) and np.shape(ax) == all_ages.shape:
        return np.asarray(ax)[: len(ages)]
    return ax


def _build(
    block: Block,
    columns: list[str],
    extra_columns: list[str],
    ax: AxOption,
    sex: str | None,
    last_width: float | None,
    *,
    has_widths: bool,
) -> FrameTables:
    """Build tables that end alike. The block has the grids of `columns`, then `extra_columns`."""
    widths = block.widths
    grids = block.grids[: len(columns)]
    extra_grids = zip(extra_columns, block.grids[len(columns) :], strict=True)
    extra_values = {name: grid.values for name, grid in extra_grids}

    # A published table is first built by the graduated rule, and then given its own a_x and end.
    published = None
    if extra_values and states_years_lived(extra_values):
        published = PublishedTables(extra_values, grids[0])
        grids = [published.fill_past_last_age(grid) for grid in grids]
        ax = "graduated"

    has_probabilities = columns[0] in ("qx", "lx")
    if has_probabilities:
        grid = build.probabilities_from_column(grids[0], columns[0])
        sampling = None
        has_last_ex = False if published is None else published.has_last_ex[:, 0]
        parts = build.from_probabilities(grid, ax, sex, last_width, has_last_ex=has_last_ex)
    else:
        grid, sampling = _rates_and_sampling(grids, widths, is_open=last_width in (None, np.inf))
        build.require_per_person(grid)
        parts = build.from_rates(grid, ax, sex, last_width)

    is_truncated = parts.is_truncated
    if last_width is None and has_widths:  # the frame says whether its last age is open
        is_truncated = truncated_tables(grid, parts.schedule, known_closed=True)
        is_truncated &= np.isfinite(widths[-1])

    tables = FrameTables(grid, parts.schedule, parts.ax_rule, is_truncated, sampling)
    if published is None:
        return tables
    return _with_published_columns(tables, published, last_width, keep_qx=has_probabilities)


def _rates_and_sampling(
    grids: list[Grid], widths: Array, *, is_open: bool
) -> tuple[Grid, PoissonSampling | None]:
    """Return the rates from the grids [deaths, exposure], or from [rates] without a sampling."""
    if len(grids) == 2:
        deaths, exposure = grids
        return observed_rates(deaths, exposure, is_open=is_open)
    (rates,) = grids
    if is_open:
        rates = carry_last_rate_forward(rates, widths)
    return rates, None


def _with_published_columns(
    tables: FrameTables, published: PublishedTables, last_width: float | None, *, keep_qx: bool
) -> FrameTables:
    """Return the tables with the a_x and the last life expectancy that were published."""
    grid, schedule = published.apply_to(tables.grid, tables.schedule, last_width, keep_qx=keep_qx)
    if last_width in (None, np.inf):
        published.warn_of_disagreement(grid, schedule)

    # Where the published end has replaced rates, the deaths no longer give their sampling error.
    old_mx = tables.schedule.mx
    has_same_rates = old_mx.shape == schedule.mx.shape and np.allclose(
        old_mx, schedule.mx, rtol=0.01
    )
    sampling = tables.sampling if has_same_rates else None

    has_last_ex = published.has_last_ex[:, 0]
    is_truncated = None if tables.is_truncated is None else tables.is_truncated & ~has_last_ex
    grid = replace(grid, has_last_ex=bool(has_last_ex.all()))
    return FrameTables(grid, schedule, "given", is_truncated, sampling)
