"""From rates, probabilities or survivors to a checked schedule of mortality."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import listing, require_choice, warn
from mortglm._typing import Array
from mortglm.tables.arithmetic import Schedule, rates_from_probabilities
from mortglm.tables.ax_rules import MALE_SHARE, RULES, ax_by_rule
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, table_keys, to_grids
from mortglm.tables.observed import bridged_rates, observed_rates, source_columns

CLOSE_IT = "Close the table with close_rates, or pool the oldest ages with regroup_ages."


def from_rates(rates: Grid, ax: Any, sex: str | None, last_width: float) -> tuple[Schedule, str]:
    """Give the schedule, and the name of its rule for a_x."""
    rates.require_non_negative(
        "Rates", "At the oldest ages, LifeTable.from_frame or close_rates can bridge the gap."
    )
    mx, widths = rates.values, rates.widths(last_width)
    rates.refuse(
        np.isinf(widths) & (mx == 0),
        "Nobody would ever die: the open age group has a rate of 0",
        CLOSE_IT,
    )
    rule = _rule(ax, rates, widths)
    if rule == "constant":
        return Schedule(mx, widths), rule
    if rule == "given":
        values = _given_ax(ax, rates, widths)
        rates.refuse(
            np.isfinite(widths) & (values * mx > 1 + 1e-12),
            "ax times the rate exceeds 1, which makes q exceed 1,",
            "Give a smaller ax, or use ax='constant'.",
        )
    else:
        values = ax_by_rule(rule, mx, rates.ages.to_numpy(), widths, _male_share(sex, rates, rule))
    return Schedule(mx, widths, values), rule


def from_probabilities(
    probabilities: Grid, ax: Any, sex: str | None, last_width: float | None
) -> tuple[Schedule, str]:
    """Give the schedule that has exactly these probabilities, and the name of its rule."""
    probabilities.require_non_negative("Probabilities")
    qx, ages = probabilities.values, probabilities.ages.to_numpy()
    probabilities.refuse(qx > 1, "Probabilities exceed 1", "Divide per-mille figures by 1000.")
    step = float(ages[-1] - ages[-2]) if len(ages) > 1 else 1.0
    final = qx[:, -1] == 1
    is_given = not (ax is None or isinstance(ax, str))
    if last_width is None:
        outlives = is_given and (probabilities.align(ax, "ax")[:, -1] > step).any()
        last_width = step if final.all() and not outlives else np.inf
    widths = probabilities.widths(last_width)
    finite = np.where(np.isinf(widths), step, widths)
    rule = _rule(ax, probabilities, widths)

    # No finite hazard gives q = 1, so there deaths are spread evenly.
    certain = qx == 1
    mx = np.where(certain, 2.0, -np.log1p(-np.where(certain, 0.0, qx))) / finite
    tail_rate = mx[:, -1]
    if is_given:
        values = _given_ax(ax, probabilities, widths)
        probabilities.refuse(certain & (values == 0), "ax must be positive where q is 1, but is 0")
        mx = rates_from_probabilities(qx, finite, values)
        tail_rate = np.where(final, mx[:, -1], tail_rate)
    else:
        male_share = _male_share(sex, probabilities, rule)
        # The rules are written in m, which depends on a_x in turn; this converges quickly.
        for _ in range(1 if rule == "constant" else 30):
            values = np.where(certain, finite / 2, ax_by_rule(rule, mx, ages, widths, male_share))
            mx = rates_from_probabilities(qx, finite, values)
        _warn_of_sudden_end(probabilities)
    if np.isinf(last_width):
        mx[:, -1] = tail_rate
        probabilities.refuse(
            np.isinf(widths) & (mx == 0),
            "Nobody would ever die: the open age group has a probability of 0",
            "Give last_width=, or end the table with a probability of 1.",
        )
    return Schedule(mx, widths, values), rule


def from_frame(
    data: pd.DataFrame,
    by: By,
    age: str,
    width: str,
    ax: Any,
    sex: str | None,
    last_width: float | None,
) -> tuple[Grid, Schedule, str]:
    """Give the labels, the schedule and its rule, from whichever columns a long frame has."""
    keys = table_keys(data, by, age=age)
    columns = source_columns(data, ("rate", "mx", "qx", "lx"))
    (grid, *exposure), widths = to_grids(data, columns, keys, age, width)
    if columns[0] in ("qx", "lx"):
        grid = probabilities_of(grid) if columns[0] == "lx" else grid
        return grid, *from_probabilities(grid, ax, sex, last_width)
    last_width = np.inf if last_width is None else last_width
    if exposure:
        grid = observed_rates(grid, exposure[0], last_width == np.inf)
    elif last_width == np.inf:
        grid = bridged_rates(grid, widths)
    return grid, *from_rates(grid, ax, sex, last_width)


def probabilities_of(survivors: Grid) -> Grid:
    """The probabilities of dying; nobody outlives the last interval."""
    survivors.require_non_negative("Survivors")
    lx = survivors.values
    deaths = lx - np.append(lx[:, 1:], np.zeros((len(lx), 1)), axis=1)
    survivors.refuse(deaths < 0, "Survivors rise after the value", "They can only fall with age.")
    survivors.refuse((lx == 0) & (np.arange(lx.shape[1]) == 0), "Nobody is alive")
    return survivors.holding(np.divide(deaths, lx, out=np.ones_like(lx), where=lx > 0))


def _warn_of_sudden_end(probabilities: Grid) -> None:
    qx = probabilities.values
    sudden = np.zeros(qx.shape, dtype=bool)
    sudden[:, -1] = (qx[:, -1] == 1) & (np.prod(1 - qx[:, :-1], axis=1) > 0.05)
    if sudden.any():
        warn(
            f"Over 5 % of lives reach {probabilities.where(sudden)}, and are all taken to die "
            "within one more interval. If that is an open group, give its life expectancy as the "
            "last value of ax=, or build the table from rates."
        )


def _rule(ax: Any, grid: Grid, widths: Array) -> str:
    closed = widths[np.isfinite(widths)]
    _warn_of_gaps(grid, widths)
    if ax is None:
        return "graduated" if (closed > 1 + 1e-9).any() else "constant"
    if not isinstance(ax, str):
        return "given"
    require_choice("ax", ax, RULES)
    if ax == "hmd" and (closed != 1).any():
        raise ValueError("ax='hmd' is a rule for single ages. For age groups use ax='graduated'.")
    return ax


def _warn_of_gaps(grid: Grid, widths: Array) -> None:
    """Single ages on both sides of a wider interval are more likely a lost row than a group."""
    inner = np.arange(2, len(widths) - 1)
    gaps = inner[(widths[inner] > 1) & (widths[inner - 1] == 1) & (widths[inner + 1] == 1)]
    if len(gaps):
        warn(
            f"Single ages are missing after {listing(grid.ages[gaps])}. Each value is taken to "
            "hold until the next age given."
        )


def _given_ax(ax: Any, grid: Grid, widths: Array) -> Array:
    values = grid.align(ax, "ax")
    if np.isinf(widths[-1]):
        values[:, -1] = np.nan_to_num(values[:, -1])
    grid.refuse(
        ~((values >= 0) & (values <= widths)),
        "ax is missing, or not between 0 and the interval's width,",
        "It is counted in years.",
    )
    return values


def _male_share(sex: str | None, grid: Grid, rule: str) -> Array:
    """The weight of the male rule for infants in each table."""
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
