"""Warnings about the oldest ages of a life table, issued when a result depends on those ages."""

import numpy as np

from mortglm._messages import warn
from mortglm._typing import Array
from mortglm.schedules.ages import last_step
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables import plausibility
from mortglm.tables.grid import Grid

_HOW_TO_EXTEND = "pass close_rates a frame of age and rate (or give a law's table a higher to_age)"
_MAX_OPEN_EXPECTANCY = 30  # years


def truncated_tables(grid: Grid, schedule: Schedule, *, known_closed: bool = False) -> Array:
    """Mark the tables whose last age is taken as open, though the data seem merely to stop there.

    A last rate far above the trend shows a true open group, unless the age is `known_closed`.
    """
    ages = grid.ages.to_numpy(dtype=float)
    is_truncated = (
        plausibility.seems_truncated(schedule.mx, ages, schedule.widths) & schedule.is_open
    )
    if known_closed:
        return is_truncated
    return is_truncated & ~plausibility.jumps_at_last_age(schedule.mx, ages)


def warn_of_tail(
    grid: Grid, schedule: Schedule, is_truncated: Array, until: float, remedy: str = ""
) -> None:
    """Issue the most serious warning, if there is any, about results that run to the age `until`.

    A `remedy` replaces the usual advice.
    """
    if np.ndim(until) > 0:
        raise ValueError("until must be a single age.")
    if until != np.inf:
        if is_truncated.any():
            last_ages = grid.ages.to_numpy()[grid.is_last_age.argmax(axis=1)]
            is_passed = is_truncated & (until > last_ages + last_step(grid.ages) + AGE_TOLERANCE)
            if is_passed.any():
                _warn_of_truncation(grid, schedule, is_passed)
        return

    lives_too_long = schedule.is_open & (schedule.mx[:, -1] < 1 / _MAX_OPEN_EXPECTANCY)
    if lives_too_long.any() and not grid.has_last_ex:
        usual_remedy = (
            f"If the rates just stop there, {_HOW_TO_EXTEND}, or give a finite last_width."
        )
        warn(
            f"The open group at {_describe_last_age(grid, lives_too_long)} has a life expectancy "
            f"of over {_MAX_OPEN_EXPECTANCY} years.",
            remedy=remedy or usual_remedy,
        )
    elif is_truncated.any():
        _warn_of_truncation(grid, schedule, is_truncated)
    else:
        _warn_if_rates_collapse(grid, schedule, remedy)


def _warn_of_truncation(grid: Grid, schedule: Schedule, is_truncated: Array) -> None:
    """Warn that the truncated tables keep their last rate at all older ages."""
    first = is_truncated.argmax()
    n_ages = grid.is_last_age[first].argmax() + 1
    rates = schedule.mx[first, :n_ages]
    first_share = plausibility.share_reaching_last_age(rates, schedule.widths[:n_ages])
    warn(
        f"{100 * first_share:.0f} % of lives reach {_describe_last_age(grid, is_truncated)}, which "
        "is not marked as an open group but is taken as one: its rate then never rises, and lives "
        f"last too long. To extend the rates, {_HOW_TO_EXTEND}. If the group is open, give "
        "last_width=np.inf."
    )


def _warn_if_rates_collapse(grid: Grid, schedule: Schedule, remedy: str) -> None:
    collapses = plausibility.rates_collapse(schedule.mx, grid.ages.to_numpy(), schedule.widths)
    if collapses.any():
        warn(
            f"Rates collapse at the oldest ages, up to {_describe_last_age(grid, collapses)}, so "
            "that life expectancy rises again to over 10 years.",
            remedy=remedy or "Replace them with close_rates, or pool those ages with regroup_ages.",
        )


def _describe_last_age(grid: Grid, is_named: Array) -> str:
    """Name the last age of the tables that `is_named` marks: "age 90 of table 1990"."""
    return grid.describe_cells(is_named[:, None] & grid.is_last_age)
