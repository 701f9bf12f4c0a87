"""The life table of a law."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm._keywords import Default
from mortglm._messages import WarningRecord, issue_warnings, label, warn
from mortglm._typing import Array
from mortglm.fitting.covariance import Covariance
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import NewRows, extrapolation_errors
from mortglm.laws.quadrature import GAUSS, Rule
from mortglm.laws.structure import GROUP_WIDTH, LawStructure, warn_if_widths_unstated
from mortglm.samples.populations import At, Populations
from mortglm.schedules.ages import equal_groups
from mortglm.schedules.schedule import Schedule
from mortglm.tables import build
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable, with_sampling
from mortglm.tables.model_rates import is_grouped, schedule_of
from mortglm.tables.sampling import Fitted, Linearised
from mortglm.tables.table import built_from

_NOTABLE_GAP = 0.05  # years
_STEP = 1e-4


def life_table(
    fit: Fit[LawStructure],
    at: At,
    params: Any,
    age: float | None,
    to_age: float,
    last_width: float | None,
) -> LifeTable:
    """Tabulate a fitted law, for each population."""
    structure, sample = fit.structure, fit.sample
    if params is None:
        issue_warnings([*fit.rate_warnings, *grouping_warnings(fit)])
    populations = Populations.every(sample, structure.variables, at)
    first = sample.age_groups()[0][0] if age is None else age
    ages, widths = structure.age_groups(sample, first, to_age)
    if last_width is None and len(ages) and structure.is_open_at(sample, ages[-1]):
        last_width = np.inf
    if not structure.needs_widths(sample):  # otherwise the fit has warned
        warn_if_widths_unstated(sample)
    working = fit.working if params is None else fit.spec.to_working(params)

    asked: list[NewRows] = []  # the first are the table's own age groups

    def hazard(ages: Array, widths: Array) -> Array:
        asked.append(NewRows(fit.spec, populations.frame(ages, widths=widths), "rate", {}))
        return asked[-1].predict(working).reshape(len(populations), -1)

    exact, keeps_q = structure.integration == "exact", sample.family.counts_lives
    table = tabulate(
        hazard,
        ages,
        widths,
        labels=populations.labels,
        exact=exact,
        keeps_q=keeps_q,
        last_width=last_width,
    )
    if params is not None:
        return table
    work = partial(_linearised, fit, asked[0], ages, built_from(table)[0], exact, keeps_q)
    return with_sampling(table, Fitted.lazily(work))


def _linearised(
    fit: Fit, rows: NewRows, ages: Array, schedule: Schedule, exact: bool, keeps_q: bool
) -> Linearised:
    rates, shape = rows.rates(fit.working), schedule.mx.shape
    own = rates.jacobian()
    bends = extrapolation_errors(fit, rows, own)  # each counts as one error, common to all the ages
    jacobian = np.hstack([own, bends]).reshape(*shape, -1)
    if exact or keeps_q:  # the law gives mean hazards, which a central rate does not quite follow
        means = np.exp(rates.log_rate).reshape(shape)
        up, down = (
            schedule_of(means * np.exp(step), ages, schedule.widths, keeps_q=True, smooth=exact).mx
            for step in (_STEP, -_STEP)
        )
        follows = np.divide(up - down, _STEP * (up + down), out=np.ones(shape), where=up > 0)
        jacobian = jacobian * follows[..., None]
    return Linearised.of(fit, jacobian, partial(_variances, fit.covariance, own.shape[1]))


def _variances(covariance: Covariance, size: int, rows: Array) -> Array:
    """Each row weights `size` parameters, and then some independent errors of variance 1."""
    return covariance.along(rows[:, :size]) + np.square(rows[:, size:]).sum(axis=1)


def grouping_warnings(fit: Fit[LawStructure]) -> list[WarningRecord]:
    """Say if a law that is integrated over age groups has another table than its fitted rates."""
    sample, integration = fit.sample, fit.structure.integration
    if integration is None or sample.family.counts_lives or not is_grouped(sample.deaths.width):
        return []
    ages, pooled = replace(sample.deaths, response=fit.fitted).pooled_by_age(sample.numbers("age"))
    widths, rates = pooled.width, pooled.rate()[None]
    if len(ages) < 2 or not np.allclose(np.diff(ages), widths[:-1]):
        return []
    means = rates
    if integration == "midpoint":  # the mean of a rising exponential lies above its middle
        means = rates * (1 + np.clip(np.gradient(np.log(rates[0]), ages) * widths, 0, 1) ** 2 / 24)
    own, central = schedule_of(means, ages, widths, keeps_q=True), schedule_of(rates, ages, widths)
    if not (gap := (own.ex - central.ex)[0, np.searchsorted(ages[:-1], 65)]) > _NOTABLE_GAP:
        return []
    text = (
        f"Life expectancy in old age is about {gap:.2f} years higher in this table than in one of "
        f"the fitted rates: integration={integration!r} gives all ages of a group equal weight, "
        "while the younger have more of its person-years."
    )
    remedy = 'Fit single ages, or the numbers alive with family="binomial", or drop integration=.'
    return [WarningRecord(text, kind="integrated groups", remedy=remedy)]


def warn_of_other_reading(params: Any, integration: str | None) -> None:
    """Warn if the parameters come from a fit whose own table is not the one asked for."""
    width = getattr(params, "attrs", {}).get(GROUP_WIDTH)
    if width is None or (width == 1 and not isinstance(integration, Default)):
        return
    groups, remedy = "each year of age", "Pass integration=None, or use the fit's life_table()."
    if width != 1:
        groups = f"age groups of up to {label(width)} years"
        remedy = 'Use the fit\'s life_table(params=...), or fit with integration="exact".'
    warn(
        f"These parameters were fitted without integration=, so they give the rate of {groups} "
        f"from its start. Read in another way, they do not give the fit's table. {remedy}"
    )


def table_of_hazard(
    hazard: Callable[[Array], Array], rule: Rule, age: float, to_age: float, last_width: Any
) -> LifeTable:
    """Build the single-age table of a hazard at exact ages, averaged over each year by `rule`."""

    def mean(ages: Array, widths: Array) -> Array:
        nodes = ages[:, None] + widths[:, None] * rule.shares
        with np.errstate(all="ignore"):
            return np.atleast_2d((hazard(nodes) + 0 * nodes) @ rule.weights)

    ages, widths = equal_groups(age, to_age, 1.0)
    return tabulate(mean, ages, widths, exact=rule.kind != "point", last_width=last_width)


def tabulate(
    hazard: Callable[[Array, Array], Array],
    ages: Array,
    widths: Array,
    *,
    labels: pd.Index | None = None,
    exact: bool = False,
    keeps_q: bool = False,
    last_width: float | None = None,
) -> LifeTable:
    """Build the tables of these age groups, the last of which is left open.

    Parameters
    ----------
    hazard
        Gives the mean hazard of age groups from their starts and widths, as tables by groups.
    ages, widths
        The groups.
    labels
        The tables' labels; None for a lone table.
    exact
        Follow the hazard within each group, so that the years lived are exact too.
    keeps_q
        Whether the law was fitted to probabilities, which the table must then keep.
    last_width
        As in ``LifeTable.from_rates``.
    """

    def by_age(values: Array) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(values.T, pd.Index(ages, name="age"), labels)
        return frame[0] if labels is None else frame

    is_open = last_width is None or not 0 < last_width < np.inf
    if last_width is not None and not is_open:
        widths = np.append(widths[:-1], last_width)
    rates = hazard(ages, widths)
    grid = Grid.read(by_age(rates), "rates")
    if not exact:
        return LifeTable(grid, *build.from_model(grid, last_width, keeps_q=keeps_q))
    central, lived = _central_rates(hazard, rates, ages, widths)
    if is_open:
        central[:, -1] = rates[:, -1]
    return LifeTable(
        grid, *build.from_rates(grid.holding(central), by_age(lived), None, last_width)
    )


def _central_rates(
    hazard: Callable[[Array, Array], Array], means: Array, ages: Array, widths: Array
) -> tuple[Array, Array]:
    """Return deaths over years lived, and the years lived by those who die, by quadrature."""
    # From birth the hazard may be infinite, so there the nodes are drawn towards the start.
    power = np.where(ages == 0, 3, 1)[:, None]
    shares, weights = GAUSS.shares**power, GAUSS.weights * power * GAUSS.shares ** (power - 1)
    # Past a cumulative hazard of 20 next to nobody lives, and the nodes are better spent before.
    reach = widths / np.maximum(widths * means.min(axis=0) / 20, 1)
    times = reach[:, None] * shares
    partial = (
        hazard(np.repeat(ages, times.shape[1]), times.ravel()).reshape(-1, *times.shape) * times
    )
    whole = widths * means
    dying = np.exp(-partial) * -np.expm1(partial - whole[..., None])
    q = np.maximum(-np.expm1(-whole), np.finfo(float).tiny)
    lived = np.clip(reach * (dying * weights).sum(axis=-1) / q, 1e-12, widths)
    return q / (widths * np.exp(-whole) + lived * q), lived
