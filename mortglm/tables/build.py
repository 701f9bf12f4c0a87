"""From rates, probabilities or survivors to a checked schedule of mortality."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import listing, require_choice, warn
from mortglm._typing import Array
from mortglm.tables.ages import last_step
from mortglm.tables.arithmetic import Schedule, rates_from_probabilities
from mortglm.tables.ax_rules import MALE_SHARE, RULES, ax_by_rule
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, table_keys, to_grids
from mortglm.tables.observed import bridged_rates, observed_rates, source_columns
from mortglm.tables.plausibility import (
    MANY_LIVES,
    PER_PERSON,
    too_large_for_rates,
    too_small_for_groups,
)
from mortglm.tables.tail import opened_early

SOURCES = ("rate", "mx", "qx", "lx")
CLOSE_IT = "Close the table with close_rates, or pool the oldest ages with regroup_ages."


class Built(NamedTuple):
    """A schedule, the name of its rule for a_x, and marks on the tables opened early, if any."""

    schedule: Schedule
    rule: str
    cut: Array | None


def from_rates(rates: Grid, ax: Any, sex: str | None, last_width: float | None) -> Built:
    """Give the schedule of these rates. Without `last_width` it is open."""
    rates.require_non_negative(
        "Rates", "At the oldest ages, LifeTable.from_frame or close_rates can bridge the gap."
    )
    mx, widths = rates.values, rates.widths(np.inf if last_width is None else last_width)
    rates.refuse(
        np.isinf(widths) & (mx == 0),
        "Nobody would ever die: the open age group has a rate of 0",
        CLOSE_IT,
    )
    rule = _rule(ax, rates, widths)
    if rule == "constant":
        values = None
    elif rule == "given":
        values = _given_ax(ax, rates, widths)
        rates.refuse(
            np.isfinite(widths) & (values * mx > 1 + 1e-12),
            "ax times the rate exceeds 1, which makes q exceed 1,",
            "Give a smaller ax, or use ax='constant'.",
        )
    else:
        values = ax_by_rule(rule, mx, rates.ages.to_numpy(), widths, _male_share(sex, rates, rule))
    return _built(rates, Schedule(mx, widths, values), rule, last_width)


def from_probabilities(
    probabilities: Grid, ax: Any, sex: str | None, last_width: float | None
) -> Built:
    """Give the schedule that has exactly these probabilities."""
    probabilities.require_non_negative("Probabilities")
    qx, given_width = probabilities.values, last_width
    _require_at_most_one(probabilities)
    step = last_step(probabilities.ages)
    final = qx[:, -1] == 1
    is_given = not (ax is None or isinstance(ax, str))
    if last_width is None:
        outlives = is_given and (probabilities.align(ax, "ax")[:, -1] > step).any()
        last_width = step if final.all() and not outlives else np.inf
    widths = probabilities.widths(last_width)
    finite = np.where(np.isinf(widths), step, widths)
    rule = _rule(ax, probabilities, widths)

    tail_rate = _constant_rates(qx[:, -1], finite[-1])
    if is_given:
        values = _given_ax(ax, probabilities, widths)
        probabilities.refuse(
            (qx == 1) & (values == 0), "ax must be positive where q is 1, but is 0"
        )
        mx = rates_from_probabilities(qx, finite, values)
        tail_rate = np.where(final, mx[:, -1], tail_rate)
    else:
        mx, values = _by_rule(probabilities, rule, sex, widths, finite)
        _warn_of_sudden_end(probabilities)
    if np.isinf(last_width):
        mx[:, -1] = tail_rate
        probabilities.refuse(
            np.isinf(widths) & (mx == 0),
            "Nobody would ever die: the open age group has a probability of 0",
            "Give last_width=, or end the table with a probability of 1.",
        )
    return _built(probabilities, Schedule(mx, widths, values), rule, given_width)


def from_frame(
    data: pd.DataFrame,
    by: By,
    age: str,
    width: str,
    ax: Any,
    sex: str | None,
    last_width: float | None,
) -> tuple[Grid, Schedule, str, Array | None]:
    """Give the labels and what is `Built`, from whichever columns a long frame has."""
    data = to_frame(data)
    keys = table_keys(data, by, age=age)
    columns = source_columns(data, SOURCES)
    (grid, *exposure), widths = to_grids(data, columns, keys, age, width)
    if columns[0] in ("qx", "lx"):
        grid = _probabilities_in(grid, columns[0])
        schedule, rule, cut = from_probabilities(grid, ax, sex, last_width)
    else:
        is_open = last_width in (None, np.inf)
        if exposure:
            grid = observed_rates(grid, exposure[0], is_open)
        elif is_open:
            grid = bridged_rates(grid, widths)
        require_per_person(grid)
        schedule, rule, cut = from_rates(grid, ax, sex, last_width)
    if last_width is None and width in data:
        cut = opened_early(grid, schedule, known_closed=True) & np.isfinite(widths[-1])
    return grid, schedule, rule, cut


def rates_in(grid: Grid, column: str, widths: Array) -> Grid:
    """The rates behind a frame's "qx" or "lx", as its life table has them; NaN where q is 1."""
    grid = _probabilities_in(grid, column)
    _require_at_most_one(grid)
    known = grid.values < 1
    finite = np.where(np.isinf(widths), last_step(grid.ages), widths)
    filled = grid.holding(np.where(known, grid.values, 1.0))
    rates, _ = _by_rule(filled, _rule(None, grid, widths), None, widths, finite)
    return grid.holding(np.where(known, rates, np.nan))


def require_per_person(rates: Grid) -> None:
    """Refuse rates per 1,000."""
    large = too_large_for_rates(rates.values, rates.ages.to_numpy())
    rates.refuse(large, "The values are too large for death rates", PER_PERSON)


def warn_of_pivotal_ages(probabilities: Grid, widths: Array | None = None) -> None:
    """Warn if the probabilities of wide groups look like those of single ages."""
    ages = probabilities.ages.to_numpy(dtype=float)
    widths = probabilities.widths(last_step(ages)) if widths is None else widths
    if (small := too_small_for_groups(probabilities.values, ages, widths)).any():
        warn(
            "Each probability is read as that of dying before the next age given, but those at "
            f"{probabilities.where(small)} are too small for that. If they are for one year, "
            "interpolate them to single ages first."
        )


def probabilities_of(survivors: Grid) -> Grid:
    """The probabilities of dying; nobody outlives the last interval."""
    survivors.require_non_negative("Survivors")
    lx = survivors.values
    deaths = lx - np.append(lx[:, 1:], np.zeros((len(lx), 1)), axis=1)
    survivors.refuse(deaths < 0, "Survivors rise after the value", "They can only fall with age.")
    survivors.refuse((lx == 0) & (np.arange(lx.shape[1]) == 0), "Nobody is alive")
    return survivors.holding(np.divide(deaths, lx, out=np.ones_like(lx), where=lx > 0))


def _built(grid: Grid, schedule: Schedule, rule: str, last_width: float | None) -> Built:
    return Built(schedule, rule, opened_early(grid, schedule) if last_width is None else None)


def _probabilities_in(grid: Grid, column: str) -> Grid:
    if column == "lx":
        return probabilities_of(grid)
    warn_of_pivotal_ages(grid)
    return grid


def _require_at_most_one(probabilities: Grid) -> None:
    excess = probabilities.values > 1
    probabilities.refuse(excess, "Probabilities exceed 1", "Divide per-mille figures by 1000.")


def _constant_rates(qx: Array, widths: Array) -> Array:
    # No finite hazard gives q = 1, so there deaths are spread evenly.
    return np.where(qx == 1, 2.0, -np.log1p(-np.where(qx == 1, 0.0, qx))) / widths


def _by_rule(
    probabilities: Grid, rule: str, sex: str | None, widths: Array, finite: Array
) -> tuple[Array, Array]:
    """The rates and a_x that give these probabilities over the `finite` widths."""
    qx, ages = probabilities.values, probabilities.ages.to_numpy()
    mx, male_share = _constant_rates(qx, finite), _male_share(sex, probabilities, rule)
    # The rules are written in m, which depends on a_x in turn; this converges quickly.
    for _ in range(1 if rule == "constant" else 30):
        ax = np.where(qx == 1, finite / 2, ax_by_rule(rule, mx, ages, widths, male_share))
        mx = rates_from_probabilities(qx, finite, ax)
    return mx, ax


def _warn_of_sudden_end(probabilities: Grid) -> None:
    qx = probabilities.values
    sudden = np.zeros(qx.shape, dtype=bool)
    sudden[:, -1] = (qx[:, -1] == 1) & (np.prod(1 - qx[:, :-1], axis=1) > MANY_LIVES)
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
