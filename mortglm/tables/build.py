"""Building a checked `Schedule` from a grid of rates, probabilities or survivors."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import collect_warnings, listing, require_choice, require_number, warn
from mortglm._typing import Array
from mortglm.schedules.ages import MAX_TABLE_AGE, last_step
from mortglm.schedules.ax_rules import AX_RULES, MALE_SHARE, ax_by_rule
from mortglm.schedules.schedule import Schedule, rates_from_probabilities
from mortglm.tables.grid import ByAge, Grid
from mortglm.tables.model_rates import (
    constant_hazard_rates,
    is_grouped,
    model_schedule,
    solve_rates_and_ax,
)
from mortglm.tables.plausibility import (
    MANY_LIVES,
    PER_PERSON_REMEDY,
    seems_not_from_birth,
    too_large_for_rates,
    too_small_for_groups,
)
from mortglm.tables.tail_warnings import truncated_tables

# The argument ``ax=``: the name of a rule, values for all ages, or a dict of values for some.
AxOption: TypeAlias = str | ByAge | ArrayLike | Mapping[Any, float] | None


class TableParts(NamedTuple):
    """The arguments of `LifeTable` that follow its grid.

    Attributes
    ----------
    schedule : Schedule
    ax_rule : str
        The name of a rule for a_x, or ``"given"``.
    is_truncated : array or None
        The mask of `truncated_tables`; None if the user stated the last width.
    """

    schedule: Schedule
    ax_rule: str
    is_truncated: Array | None


def from_rates(rates: Grid, ax: AxOption, sex: str | None, last_width: float | None) -> TableParts:
    """Build the schedule of central death rates. Without `last_width` it is open."""
    rates.require_non_negative(
        "Rates", "At the oldest ages, LifeTable.from_frame or close_rates can bridge the gap."
    )
    if isinstance(ax, Mapping):
        default = from_rates(rates, None, sex, last_width)
        ax = _complete_ax(ax, rates, default.schedule)

    mx = rates.values
    widths = rates.widths(np.inf if last_width is None else last_width)
    rates.check_cells(
        np.isinf(widths) & (mx == 0),
        "Nobody would ever die: the open age group has a rate of 0",
        "Close the table with close_rates, or pool the oldest ages with regroup_ages.",
    )

    rule = _choose_ax_rule(ax, rates, widths)
    if rule == "constant":
        ax_values = None
    elif rule == "given":
        ax_values = _read_given_ax(ax, rates, widths)
        rates.check_cells(
            np.isfinite(widths) & (ax_values * mx > 1 + 1e-12),
            "ax times the rate exceeds 1, which makes q exceed 1,",
            "Give a smaller ax, or use ax='constant'.",
        )
    else:
        male_share = _male_share(sex, rates, rule)
        ax_values = ax_by_rule(rule, mx, rates.ages.to_numpy(), widths, male_share)
    return _checked_parts(rates, Schedule(mx, widths, ax_values), rule, last_width)


def from_probabilities(
    probabilities: Grid,
    ax: AxOption,
    sex: str | None,
    last_width: float | None,
    *,
    has_last_ex: Array | bool = False,
) -> TableParts:
    """Build the schedule that has exactly these probabilities of dying.

    `has_last_ex` marks the tables whose last interval the caller will set from a published e_x.
    """
    probabilities.require_non_negative("Probabilities")
    if isinstance(ax, Mapping):
        with collect_warnings():  # the table itself will give these warnings
            default = from_probabilities(probabilities, None, sex, last_width)
        ax = _complete_ax(ax, probabilities, default.schedule)
    _require_at_most_one(probabilities)

    qx = probabilities.values
    if last_width is None:
        widths = probabilities.widths(_default_last_width(probabilities, ax))
    else:
        widths = probabilities.widths(last_width)
    # The probability of an open group is read as that of one more interval like the one before.
    closed_widths = np.where(np.isinf(widths), last_step(probabilities.ages), widths)
    open_rate = constant_hazard_rates(qx[:, -1], closed_widths[-1])

    rule = _choose_ax_rule(ax, probabilities, widths)
    if rule == "given":
        ax_values = _read_given_ax(ax, probabilities, widths)
        probabilities.check_cells(
            (qx == 1) & (ax_values == 0), "ax must be positive where q is 1, but is 0"
        )
        mx = rates_from_probabilities(qx, closed_widths, ax_values)
        open_rate = np.where(qx[:, -1] == 1, mx[:, -1], open_rate)
    else:
        mx, ax_values = _rates_and_ax_by_rule(probabilities, rule, sex, widths, closed_widths)
        _warn_of_sudden_end(probabilities, has_last_ex)

    if np.isinf(widths[-1]):
        mx[:, -1] = open_rate
        probabilities.check_cells(
            np.isinf(widths) & (mx == 0),
            "Nobody would ever die: the open age group has a probability of 0",
            "Give last_width=, or end the table with a probability of 1.",
        )
    return _checked_parts(probabilities, Schedule(mx, widths, ax_values), rule, last_width)


def from_model(rates: Grid, last_width: float | None, *, keeps_q: bool) -> TableParts:
    """Build the schedule of a model's rates, whose units need no check however large they are."""
    rates.require_non_negative("Rates")
    widths = rates.widths(np.inf if last_width is None else last_width)
    rule = _choose_ax_rule(None, rates, widths)
    male_share = _male_share(None, rates, rule)
    ages = rates.ages.to_numpy()
    schedule = model_schedule(rates.values, ages, widths, keeps_q=keeps_q, male_share=male_share)
    return _checked_parts(rates, schedule, rule, last_width)


def probabilities_from_survivors(survivors: Grid) -> Grid:
    """Return the probabilities of dying, q = d / l. Nobody outlives the last interval."""
    survivors.require_non_negative(
        "Survivors", "Tables made together need the same ages: select one, or ages that all have."
    )
    lx = survivors.values
    next_lx = np.append(lx[:, 1:], np.zeros((len(lx), 1)), axis=1)
    dx = lx - next_lx
    survivors.check_cells(dx < 0, "Survivors rise after the value", "They can only fall with age.")
    is_first_age = np.arange(lx.shape[1]) == 0
    survivors.check_cells((lx == 0) & is_first_age, "Nobody is alive")
    return survivors.with_values(np.divide(dx, lx, out=np.ones_like(lx), where=lx > 0))


def probabilities_from_column(grid: Grid, column: str) -> Grid:
    """Return the probabilities of dying, from the grid of a frame's column "qx" or "lx"."""
    if column == "lx":
        return probabilities_from_survivors(grid)
    warn_of_pivotal_ages(grid)
    return grid


def rates_from_column(grid: Grid, column: str, widths: Array) -> Grid:
    """Return the rates that a life table has for a column "qx" or "lx"; NaN where q is 1."""
    probabilities = probabilities_from_column(grid, column)
    _require_at_most_one(probabilities)
    has_rate = probabilities.values < 1
    closed_widths = np.where(np.isinf(widths), last_step(probabilities.ages), widths)
    filled = probabilities.with_values(np.where(has_rate, probabilities.values, 1.0))
    rule = _choose_ax_rule(None, probabilities, widths)
    rates, _ = _rates_and_ax_by_rule(filled, rule, None, widths, closed_widths)
    return probabilities.with_values(np.where(has_rate, rates, np.nan))


def require_per_person(rates: Grid) -> None:
    """Raise an error for rates that seem to be per 1,000."""
    is_too_large = too_large_for_rates(rates.values, rates.ages.to_numpy())
    rates.check_cells(is_too_large, "The values are too large for death rates", PER_PERSON_REMEDY)


def warn_of_pivotal_ages(probabilities: Grid, widths: Array | None = None) -> None:
    """Warn if the probabilities of wide groups look like those of single, pivotal ages."""
    ages = probabilities.ages.to_numpy(dtype=float)
    if widths is None:
        widths = probabilities.widths(last_step(ages))
    is_too_small = too_small_for_groups(probabilities.values, ages, widths)
    if is_too_small.any():
        warn(
            "Each probability is read as that of dying before the next age given, but those at "
            f"{probabilities.describe_cells(is_too_small)} are too small for that. If they are "
            "for one year, interpolate them to single ages first."
        )


def _checked_parts(
    grid: Grid, schedule: Schedule, rule: str, last_width: float | None
) -> TableParts:
    """Warn of implausible ages, and find the truncated tables."""
    if grid.ages[-1] > MAX_TABLE_AGE:
        warn(
            f"The ages reach {grid.ages[-1]}, but a life table counts in years. If they are days "
            "or months, divide them, and any widths, by 365.25 or 12; if the last is a code for an "
            "unknown age, leave it out."
        )
    elif grid.has_default_index and seems_not_from_birth(schedule.mx):
        warn(
            f"The index, 0 to {grid.ages[-1]}, is read as ages, but it has no name, like pandas' "
            "row numbers, and these do not look like the rates of those ages. Index them with "
            "set_index('age'), or confirm the ages with rename_axis('age')."
        )
    is_truncated = truncated_tables(grid, schedule) if last_width is None else None
    return TableParts(schedule, rule, is_truncated)


def _default_last_width(probabilities: Grid, ax: AxOption) -> float:
    """Return the width before the last if all die within such an interval, and otherwise inf."""
    step = last_step(probabilities.ages)
    has_ax_values = ax is not None and not isinstance(ax, str)
    if has_ax_values and (probabilities.align(ax, "ax")[:, -1] > step).any():
        return np.inf
    all_die = (probabilities.values[:, -1] == 1).all()
    return step if all_die else np.inf


def _require_at_most_one(probabilities: Grid) -> None:
    exceeds_one = probabilities.values > 1
    if exceeds_one.mean() > 0.25 or np.nanmax(probabilities.values, initial=0) > 10:
        remedy = "Divide per-mille figures by 1000, and percentages by 100."
    else:
        remedy = "If they are a multiple of a table's q, cap them with clip(upper=1)."
    probabilities.check_cells(exceeds_one, "Probabilities exceed 1", remedy)


def _warn_of_sudden_end(probabilities: Grid, has_last_ex: Array | bool) -> None:
    """Warn if many lives reach a last age at which q is 1."""
    qx = probabilities.values
    last_lx = np.prod(1 - qx[:, :-1], axis=1)
    is_sudden = np.zeros(qx.shape, dtype=bool)
    is_sudden[:, -1] = (qx[:, -1] == 1) & (last_lx > MANY_LIVES) & np.logical_not(has_last_ex)
    if is_sudden.any():
        warn(
            f"Over 5 % of lives reach {probabilities.describe_cells(is_sudden)}, and are all taken "
            "to die within one more interval. If that is an open group, give its life expectancy "
            "as the last value of ax=, or build the table from rates."
        )


def _choose_ax_rule(ax: AxOption, grid: Grid, widths: Array) -> str:
    """Check the widths, and return the name of the rule for a_x: "given" if `ax` holds values."""
    _warn_of_missing_ages(grid, widths)
    if ax is None:
        return "graduated" if is_grouped(widths) else "constant"
    if not isinstance(ax, str):
        return "given"
    require_choice("ax", ax, AX_RULES)
    if ax == "hmd" and (widths[np.isfinite(widths)] != 1).any():
        raise ValueError("ax='hmd' is a rule for single ages. For age groups use ax='graduated'.")
    return ax


def _warn_of_missing_ages(grid: Grid, widths: Array) -> None:
    """Warn of a wide interval between single ages, which is more likely a lost row than a group."""
    inner = np.arange(2, len(widths) - 1)
    is_gap = (widths[inner] > 1) & (widths[inner - 1] == 1) & (widths[inner + 1] == 1)
    if is_gap.any():
        warn(
            f"Single ages are missing after {listing(grid.ages[inner[is_gap]])}. Each value is "
            "taken to hold until the next age given."
        )


def _rates_and_ax_by_rule(
    probabilities: Grid, rule: str, sex: str | None, widths: Array, closed_widths: Array
) -> tuple[Array, Array]:
    """Return the rates and a_x that give these probabilities under a named rule."""
    ages = probabilities.ages.to_numpy()
    male_share = _male_share(sex, probabilities, rule)
    return solve_rates_and_ax(rule, probabilities.values, ages, widths, closed_widths, male_share)


def _complete_ax(ax_by_age: Mapping[float, float], grid: Grid, default: Schedule) -> ByAge:
    """Return the a_x of the `default` schedule, with the user's values at the ages they name."""
    unknown_ages = [age for age in ax_by_age if age not in grid.ages]
    if unknown_ages:
        raise ValueError(f"ax names age {listing(unknown_ages)}, at which no interval starts.")
    ax = pd.DataFrame(default.ax.T, grid.ages, grid.tables, copy=True)
    for age, value in ax_by_age.items():
        ax.loc[age] = require_number(f"ax[{age}]", value)
    return ax[0] if grid.tables is None else ax


def _read_given_ax(ax: AxOption, grid: Grid, widths: Array) -> Array:
    """Return the user's a_x as tables by ages. That of an open group may be missing."""
    values = grid.align(ax, "ax")
    if np.isinf(widths[-1]):
        values[:, -1] = np.nan_to_num(values[:, -1])
    grid.check_cells(
        ~((values >= 0) & (values <= widths)),
        "ax is missing, or not between 0 and the interval's width,",
        "It is counted in years.",
    )
    return values


def _male_share(sex: str | None, grid: Grid, rule: str) -> Array:
    """Return the weight of the male formula for the a_x of infants, in each table."""
    if sex is not None:
        require_choice("sex", sex, MALE_SHARE)
        return np.array(MALE_SHARE[sex])
    if grid.tables is not None and "sex" in grid.tables.names:
        sexes = grid.tables.get_level_values("sex").astype(str).str.lower()
        if sexes.isin(list(MALE_SHARE)).all():
            return sexes.map(MALE_SHARE).to_numpy(dtype=float)
    if rule == "hmd" and grid.ages[0] == 0:
        raise ValueError("ax='hmd' depends on sex at age 0. Give sex='female', 'male' or 'total'.")
    return np.array(MALE_SHARE["total"])
