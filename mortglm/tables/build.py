"""From rates, probabilities or survivors to a checked schedule of mortality."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortglm._frames import to_frame
from mortglm._messages import collect_warnings, listing, require_choice, require_number, warn
from mortglm._typing import Array
from mortglm.schedules.ages import OLDEST_AGE, last_step
from mortglm.schedules.ax_rules import MALE_SHARE, RULES, ax_by_rule
from mortglm.schedules.schedule import Schedule, rates_from_probabilities
from mortglm.tables.grid import Grid
from mortglm.tables.long_frame import By, table_keys, to_grids
from mortglm.tables.model_rates import constant_rates, is_grouped, rates_and_ax, schedule_of
from mortglm.tables.observed import bridged_rates, observed_rates, source_columns
from mortglm.tables.plausibility import (
    MANY_LIVES,
    PER_PERSON,
    not_from_birth,
    too_large_for_rates,
    too_small_for_groups,
)
from mortglm.tables.published import Published, own_columns, without_early_open_groups
from mortglm.tables.sampling import Counted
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
    if isinstance(ax, Mapping):
        ax = _completed(ax, rates, from_rates(rates, None, sex, last_width))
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
    probabilities: Grid,
    ax: Any,
    sex: str | None,
    last_width: float | None,
    has_end: Array | bool = False,
) -> Built:
    """Give the schedule that has exactly these probabilities.

    `has_end` marks the tables whose last interval the caller will set.
    """
    probabilities.require_non_negative("Probabilities")
    if isinstance(ax, Mapping):
        with collect_warnings():  # the table itself is yet to be built
            ax = _completed(
                ax, probabilities, from_probabilities(probabilities, None, sex, last_width)
            )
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

    tail_rate = constant_rates(qx[:, -1], finite[-1])
    if is_given:
        values = _given_ax(ax, probabilities, widths)
        probabilities.refuse(
            (qx == 1) & (values == 0), "ax must be positive where q is 1, but is 0"
        )
        mx = rates_from_probabilities(qx, finite, values)
        tail_rate = np.where(final, mx[:, -1], tail_rate)
    else:
        mx, values = _by_rule(probabilities, rule, sex, widths, finite)
        _warn_of_sudden_end(probabilities, has_end)
    if np.isinf(last_width):
        mx[:, -1] = tail_rate
        probabilities.refuse(
            np.isinf(widths) & (mx == 0),
            "Nobody would ever die: the open age group has a probability of 0",
            "Give last_width=, or end the table with a probability of 1.",
        )
    return _built(probabilities, Schedule(mx, widths, values), rule, given_width)


def from_model(rates: Grid, last_width: float | None, *, keeps_q: bool) -> Built:
    """Give the schedule of a model's rates, which need no check of their units however wild."""
    rates.require_non_negative("Rates")
    widths = rates.widths(np.inf if last_width is None else last_width)
    rule = _rule(None, rates, widths)
    share, ages = _male_share(None, rates, rule), rates.ages.to_numpy()
    schedule = schedule_of(rates.values, ages, widths, keeps_q=keeps_q, male_share=share)
    return _built(rates, schedule, rule, last_width)


def from_frame(
    data: pd.DataFrame,
    by: By,
    age: str,
    width: str,
    ax: Any,
    sex: str | None,
    last_width: float | None,
) -> tuple[Grid, Schedule, str, Array | None, Counted | None]:
    """Give the labels, what is `Built` and any deaths, from whichever columns a long frame has."""
    data = to_frame(data)
    keys = table_keys(data, by, age=age)
    columns = source_columns(data, SOURCES)
    own = own_columns(data, width) if ax is None else {}
    laid_out = without_early_open_groups(data, age, width) if own else data
    grids, widths = to_grids(laid_out, columns, keys, age, width, list(own.values()))
    grid, *exposure = grids[: len(columns)]
    published, counted, has_end = None, None, np.zeros(len(grid.values), dtype=bool)
    if own:
        values = (layer.values for layer in grids[len(columns) :])
        published = Published(dict(zip(own, values, strict=True)), grid)
        grid, *exposure = map(published.filled, [grid, *exposure])
        ax, has_end = "graduated", published.has_end[:, 0]
    by_probability = columns[0] in ("qx", "lx")
    if by_probability:
        grid = _probabilities_in(grid, columns[0])
        schedule, rule, cut = from_probabilities(grid, ax, sex, last_width, has_end)
    else:
        is_open = last_width in (None, np.inf)
        if exposure:
            grid, counted = observed_rates(grid, exposure[0], is_open)
        elif is_open:
            grid = bridged_rates(grid, widths)
        require_per_person(grid)
        schedule, rule, cut = from_rates(grid, ax, sex, last_width)
    if last_width is None and width in data:
        cut = opened_early(grid, schedule, known_closed=True) & np.isfinite(widths[-1])
    if published is None:
        return grid, schedule, rule, cut, counted
    observed = schedule.mx
    grid, schedule = published.schedule(grid, schedule, by_probability, last_width)
    if last_width in (None, np.inf):
        published.warn_of_disagreement(grid, schedule)
    if observed.shape != schedule.mx.shape or not np.allclose(observed, schedule.mx, rtol=0.01):
        counted = None  # the table's own end has replaced rates that the deaths gave
    grid = replace(grid, has_end=bool(has_end.all()))
    return grid, schedule, "given", None if cut is None else cut & ~has_end, counted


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
    survivors.require_non_negative(
        "Survivors", "Tables made together need the same ages: select one, or ages that all have."
    )
    lx = survivors.values
    deaths = lx - np.append(lx[:, 1:], np.zeros((len(lx), 1)), axis=1)
    survivors.refuse(deaths < 0, "Survivors rise after the value", "They can only fall with age.")
    survivors.refuse((lx == 0) & (np.arange(lx.shape[1]) == 0), "Nobody is alive")
    return survivors.holding(np.divide(deaths, lx, out=np.ones_like(lx), where=lx > 0))


def _built(grid: Grid, schedule: Schedule, rule: str, last_width: float | None) -> Built:
    if grid.ages[-1] > OLDEST_AGE:
        warn(
            f"The ages reach {grid.ages[-1]}, but a life table counts in years. If they are days "
            "or months, divide them, and any widths, by 365.25 or 12; if the last is a code for an "
            "unknown age, leave it out."
        )
    elif grid.is_numbered and not_from_birth(schedule.mx):
        warn(
            f"The index, 0 to {grid.ages[-1]}, is read as ages, but it has no name, like pandas' "
            "row numbers, and these do not look like the rates of those ages. Index them with "
            "set_index('age'), or confirm the ages with rename_axis('age')."
        )
    return Built(schedule, rule, opened_early(grid, schedule) if last_width is None else None)


def _probabilities_in(grid: Grid, column: str) -> Grid:
    if column == "lx":
        return probabilities_of(grid)
    warn_of_pivotal_ages(grid)
    return grid


def _require_at_most_one(probabilities: Grid) -> None:
    excess = probabilities.values > 1
    remedy = "If they are a multiple of a table's q, cap them with clip(upper=1)."
    if excess.mean() > 0.25 or np.nanmax(probabilities.values, initial=0) > 10:
        remedy = "Divide per-mille figures by 1000, and percentages by 100."
    probabilities.refuse(excess, "Probabilities exceed 1", remedy)


def _by_rule(
    probabilities: Grid, rule: str, sex: str | None, widths: Array, finite: Array
) -> tuple[Array, Array]:
    qx, ages = probabilities.values, probabilities.ages.to_numpy()
    return rates_and_ax(rule, qx, ages, widths, finite, _male_share(sex, probabilities, rule))


def _warn_of_sudden_end(probabilities: Grid, has_end: Array | bool) -> None:
    qx = probabilities.values
    sudden = np.zeros(qx.shape, dtype=bool)
    sudden[:, -1] = (qx[:, -1] == 1) & (np.prod(1 - qx[:, :-1], axis=1) > MANY_LIVES)
    sudden[:, -1] &= np.logical_not(has_end)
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
        return "graduated" if is_grouped(widths) else "constant"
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


def _completed(
    given: Mapping[float, float], grid: Grid, default: Built
) -> pd.DataFrame | pd.Series:
    """Put a_x at the ages given in the place of the default rule's."""
    if unknown := [age for age in given if age not in grid.ages]:
        raise ValueError(f"ax names age {listing(unknown)}, at which no interval starts.")
    values = pd.DataFrame(default.schedule.ax.T, grid.ages, grid.tables, copy=True)
    for age, value in given.items():
        values.loc[age] = require_number(f"ax[{age}]", value)
    return values[0] if grid.tables is None else values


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
