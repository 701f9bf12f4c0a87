"""Warnings about the end of a life table, given when a result depends on it."""

import numpy as np

from mortglm._messages import warn
from mortglm._typing import Array
from mortglm.schedules.ages import last_step
from mortglm.schedules.schedule import SAME_AGE, Schedule
from mortglm.tables import plausibility
from mortglm.tables.grid import Grid

_EXTEND = "pass close_rates a frame of age and rate (or give a law's table a higher to_age)"


def opened_early(grid: Grid, schedule: Schedule, *, known_closed: bool = False) -> Array:
    """Mark the tables, opened by default, whose data seem merely to stop at the last age."""
    ages = grid.ages.to_numpy(dtype=float)
    cut = plausibility.cut_short(schedule.mx, ages, schedule.widths) & schedule.is_open
    return cut if known_closed else cut & ~plausibility.jumps_at_last_age(schedule.mx, ages)


def warn_of_tail(
    grid: Grid, schedule: Schedule, cut: Array, until: float, remedy: str = ""
) -> None:
    """Give the gravest doubt, if there is any, about results that run to the age `until`."""
    if np.ndim(until):
        raise ValueError("until must be a single age.")
    if until != np.inf:
        if cut.any() and until > grid.ages[-1] + last_step(grid.ages) + SAME_AGE:
            _warn_of_cut(grid, schedule, cut)
        return
    too_long = np.isinf(schedule.widths) & (schedule.mx < 1 / 30)
    if too_long.any() and not grid.has_end:
        warn(
            f"The open group at {grid.where(too_long)} has a life expectancy of over 30 years.",
            remedy=remedy
            or f"If the rates just stop there, {_EXTEND}, or give a finite last_width.",
        )
    elif cut.any():
        _warn_of_cut(grid, schedule, cut)
    else:
        fallen = plausibility.collapsing(schedule.mx, grid.ages.to_numpy(), schedule.widths)
        if fallen.any():
            warn(
                f"Rates collapse at the oldest ages, up to {_last_age(grid, fallen)}, so that life "
                "expectancy rises again to over 10 years.",
                remedy=remedy
                or "Replace them with close_rates, or pool those ages with regroup_ages.",
            )


def _warn_of_cut(grid: Grid, schedule: Schedule, cut: Array) -> None:
    """Say that the marked tables keep their last rate for good."""
    share = plausibility.share_reaching_last_age(schedule.mx, schedule.widths)[cut.argmax()]
    warn(
        f"{100 * share:.0f} % of lives reach {_last_age(grid, cut)}, which is not marked as an "
        "open group but is taken as one: its rate then never rises, and lives last too long. "
        f"To extend the rates, {_EXTEND}. If the group is open, give last_width=np.inf."
    )


def _last_age(grid: Grid, tables: Array) -> str:
    return grid.where(tables[:, None] & (grid.ages == grid.ages[-1]))
