"""Building life tables from a long frame, out of whichever columns it has."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._typing import Array
from mortglm.schedules.schedule import Schedule
from mortglm.tables import build
from mortglm.tables.build import AxOption
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, key_columns, to_grids
from mortglm.tables.observed import carry_last_rate_forward, observed_rates, source_columns
from mortglm.tables.published import PublishedTables, close_early_open_groups, published_columns
from mortglm.tables.sampling import PoissonSampling
from mortglm.tables.tail_warnings import truncated_tables


class FrameTables(NamedTuple):
    """The arguments of `LifeTable`. Only tables from deaths and exposures have a `sampling`."""

    grid: Grid
    schedule: Schedule
    ax_rule: str
    is_truncated: Array | None
    sampling: PoissonSampling | None


def tables_from_frame(
    data: pd.DataFrame,
    by: By,
    age: str,
    width: str,
    ax: AxOption,
    sex: str | None,
    last_width: float | None,
) -> FrameTables:
    """Do the work of `LifeTable.from_frame`."""
    data = to_frame(data)
    keys = key_columns(data, by, age=age)
    columns = source_columns(data)
    extra_columns = published_columns(data, width) if ax is None else {}
    if extra_columns:
        data = close_early_open_groups(data, age, width)
    all_grids, widths = to_grids(data, columns, keys, age, width, list(extra_columns.values()))
    grids = all_grids[: len(columns)]

    # A published table is first built by the graduated rule, and then given its own a_x and end.
    published = None
    if extra_columns:
        extra_values = [grid.values for grid in all_grids[len(columns) :]]
        published = PublishedTables(dict(zip(extra_columns, extra_values, strict=True)), grids[0])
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
    if last_width is None and width in data:  # the frame says whether its last age is open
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
