"""The life table of a law, from a fit or from a given hazard."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._keywords import Default
from mortglm._messages import WarningRecord, issue_warnings, label, warn
from mortglm._typing import Array
from mortglm.fitting.covariance import Covariance
from mortglm.fitting.fit import Fit
from mortglm.forecast.life_tables import read_until
from mortglm.inference.prediction import PredictionRows, extrapolation_errors
from mortglm.laws.age_checks import warn_if_widths_unstated
from mortglm.laws.parameter_tables import GivenParams, fit_attribute
from mortglm.laws.quadrature import GAUSS, QuadratureRule
from mortglm.laws.structure import GROUP_WIDTH_KEY, LawStructure
from mortglm.laws.table_rows import TableExtent, TableRows
from mortglm.samples.population_labels import population_of
from mortglm.samples.populations import At
from mortglm.schedules.ages import equal_groups
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables import build
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable, with_sampling
from mortglm.tables.life_table_base import schedule_and_truncation, with_population
from mortglm.tables.model_rates import is_grouped, model_schedule
from mortglm.tables.sampling import FitSampling, Linearisation

# Takes the starts and widths of age groups to their mean hazards, as tables by groups.
_MeanHazards = Callable[[Array, Array], Array]

_LOG_STEP = 1e-4  # of a central difference in the log of the mean hazards
_LARGEST_CUMULATIVE_HAZARD = 20  # past this, almost nobody is alive
# Two tables differ notably if their life expectancies at this age differ by this many years.
_OLD_AGE = 65
_NOTABLE_GAP = 0.05


def fitted_life_table(
    fit: Fit[LawStructure],
    at: At,
    params: ArrayLike | None,
    extent: TableExtent,
    *,
    year: ArrayLike | None = None,
    cohort: ArrayLike | None = None,
) -> LifeTable:
    """Tabulate a fitted law for each population; `LawResults.life_table` gives the arguments."""
    structure = fit.structure
    sample = fit.sample
    if params is None:
        issue_warnings([*fit.rate_warnings, *grouping_warnings(fit)])
    table_rows = TableRows(fit, at, year, cohort)
    ages, widths, last_width = table_rows.age_groups(extent)
    if not structure.needs_widths(sample):  # otherwise the fit has warned
        warn_if_widths_unstated(sample)

    working = fit.working_params if params is None else fit.spec.to_working(params)
    rows_by_call: list[PredictionRows] = []

    def mean_hazards(ages: Array, widths: Array) -> Array:
        rows = PredictionRows(fit.spec, table_rows.frame(ages, widths), "rate", {})
        rows_by_call.append(rows)
        return rows.predict(working).reshape(-1, len(ages))

    is_exact = structure.integration == "exact"
    keeps_q = sample.family.counts_lives
    table = _tabulate(
        mean_hazards,
        ages,
        widths,
        labels=table_rows.labels,
        is_exact=is_exact,
        keeps_q=keeps_q,
        last_width=last_width,
    )
    schedule = schedule_and_truncation(table)[0]
    table = _cut_at(table, read_until(extent.until))
    if params is not None:  # given parameters have no sampling error
        return table

    own_rows = rows_by_call[0]  # `_tabulate` asks first for the table's own age groups
    linearise = partial(
        _linearise, fit, own_rows, ages, schedule, is_exact=is_exact, keeps_q=keeps_q
    )
    table = with_sampling(table, FitSampling.lazily(linearise))
    return with_population(table, population_of(sample, structure.variables, at))


def _cut_at(table: LifeTable, until: float) -> LifeTable:
    """Return the table with its last interval ended at `until`, if that age lies within it."""
    schedule, is_truncated = schedule_and_truncation(table)
    stop = until - table.ages[0]
    if not stop < schedule.span - AGE_TOLERANCE:
        return table
    schedule, _ = schedule.between(0.0, stop)
    grid = Grid(schedule.mx, table.ages, table.labels)
    return LifeTable(grid, schedule, table.ax_rule, is_truncated)


def _linearise(
    fit: Fit,
    rows: PredictionRows,
    ages: Array,
    schedule: Schedule,
    *,
    is_exact: bool,
    keeps_q: bool,
) -> Linearisation:
    """Return the Jacobian of the table's log central rates, for the delta method.

    Its columns are the parameters, and then one error for each extrapolation of a smooth term,
    which is common to all the ages.
    """
    rates = rows.rates(fit.working_params)
    shape = schedule.mx.shape
    params_jacobian = rates.jacobian()
    smooth_errors = extrapolation_errors(fit, rows, params_jacobian)
    jacobian = np.hstack([params_jacobian, smooth_errors]).reshape(*shape, -1)

    if is_exact or keeps_q:
        # The law gives mean hazards, which the central rates do not quite follow.
        mean_hazards = np.exp(rates.log_rate).reshape(shape)

        def central_rates(log_change: float) -> Array:
            changed = mean_hazards * np.exp(log_change)
            return model_schedule(changed, ages, schedule.widths, keeps_q=True, smooth=is_exact).mx

        higher = central_rates(_LOG_STEP)
        lower = central_rates(-_LOG_STEP)
        elasticity = np.divide(
            higher - lower, _LOG_STEP * (higher + lower), out=np.ones(shape), where=higher > 0
        )
        jacobian = jacobian * elasticity[..., None]

    n_params = params_jacobian.shape[1]
    return Linearisation.from_fit(fit, jacobian, partial(_variances, fit.covariance, n_params))


def _variances(covariance: Covariance, n_params: int, gradients: Array) -> Array:
    """Return the variance along each gradient.

    A gradient covers `n_params` parameters, and then some independent errors of variance 1.
    """
    from_params = covariance.variances_of(gradients[:, :n_params])
    return from_params + np.square(gradients[:, n_params:]).sum(axis=1)


def grouping_warnings(fit: Fit[LawStructure]) -> list[WarningRecord]:
    """Warn if the table of a law integrated over age groups differs from that of its rates."""
    sample = fit.sample
    integration = fit.structure.integration
    if integration is None or sample.family.counts_lives or not is_grouped(sample.deaths.width):
        return []
    fitted_deaths = replace(sample.deaths, response=fit.fitted)
    ages, pooled = fitted_deaths.pooled_by_age(sample.numbers("age"))
    widths = pooled.width
    rates = pooled.rate()[None]
    if len(ages) < 2 or not np.allclose(np.diff(ages), widths[:-1]):
        return []

    mean_hazards = rates
    if integration == "midpoint":
        # An exponential whose log rises by r has a mean of about 1 + r**2 / 24 times its middle.
        log_rise = np.clip(np.gradient(np.log(rates[0]), ages) * widths, 0, 1)
        mean_hazards = rates * (1 + log_rise**2 / 24)
    law_schedule = model_schedule(mean_hazards, ages, widths, keeps_q=True)
    rates_schedule = model_schedule(rates, ages, widths)
    gap = (law_schedule.ex - rates_schedule.ex)[0, np.searchsorted(ages[:-1], _OLD_AGE)]
    if np.isnan(gap) or gap <= _NOTABLE_GAP:
        return []

    text = (
        f"Life expectancy in old age is about {gap:.2f} years higher in this table than in one of "
        f"the fitted rates: integration={integration!r} gives all ages of a group equal weight, "
        "while the younger have more of its person-years."
    )
    remedy = 'Fit single ages, or the numbers alive with family="binomial", or drop integration=.'
    return [WarningRecord(text, kind="integrated groups", remedy=remedy)]


def warn_if_integration_differs(params: GivenParams, integration: str | None) -> None:
    """Warn if the parameters come from a fit whose own table is not the one asked for."""
    fitted_width = fit_attribute(params, GROUP_WIDTH_KEY)
    if fitted_width is None:
        return
    if fitted_width != 1:
        groups = f"age groups of up to {label(fitted_width)} years"
        remedy = 'Use the fit\'s life_table(params=...), or fit with integration="exact".'
    elif isinstance(integration, Default):
        groups = "each year of age"
        remedy = "Pass integration=None, or use the fit's life_table()."
    else:  # the user has chosen how to read single ages
        return
    warn(
        f"These parameters were fitted without integration=, so they give the rate of {groups} "
        f"from its start. Read in another way, they do not give the fit's table. {remedy}"
    )


def table_of_hazard(
    hazard: Callable[[Array], Array],
    rule: QuadratureRule,
    age: float,
    to_age: float,
    last_width: float | None,
) -> LifeTable:
    """Build the single-age table of a hazard at exact ages, averaged over each year by `rule`."""

    def mean_hazards(ages: Array, widths: Array) -> Array:
        node_ages = ages[:, None] + widths[:, None] * rule.fractions
        with np.errstate(all="ignore"):
            hazards = hazard(node_ages) + 0 * node_ages  # broadcasts a constant hazard
            return np.atleast_2d(hazards @ rule.weights)

    ages, widths = equal_groups(age, to_age, 1.0)
    is_exact = rule.kind != "point"
    return _tabulate(mean_hazards, ages, widths, is_exact=is_exact, last_width=last_width)


def _tabulate(
    mean_hazards: _MeanHazards,
    ages: Array,
    widths: Array,
    *,
    labels: pd.Index | None = None,
    is_exact: bool = False,
    keeps_q: bool = False,
    last_width: float | None = None,
) -> LifeTable:
    """Build the tables of these age groups, the last of which is left open.

    Parameters
    ----------
    mean_hazards
        Gives the mean hazard of age groups from their starts and widths, as tables by groups.
    ages, widths
        The groups.
    labels
        The tables' labels; None for a lone table.
    is_exact
        Whether to follow the hazard within each group, so that the years lived are exact too.
    keeps_q
        Whether the law was fitted to probabilities, which the table must then keep.
    last_width
        As in ``LifeTable.from_rates``.
    """

    def by_age(values: Array) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(values.T, pd.Index(ages, name="age"), labels)
        return frame[0] if labels is None else frame

    is_open = True
    if last_width is not None and 0 < last_width < np.inf:
        is_open = False
        widths = np.append(widths[:-1], last_width)
    rates = mean_hazards(ages, widths)
    grid = Grid.read(by_age(rates), "rates")
    if not is_exact:
        return LifeTable(grid, *build.from_model(grid, last_width, keeps_q=keeps_q))

    mx, ax = _exact_mx_and_ax(mean_hazards, rates, ages, widths)
    if is_open:
        mx[:, -1] = rates[:, -1]
    return LifeTable(grid, *build.from_rates(grid.with_values(mx), by_age(ax), None, last_width))


def _exact_mx_and_ax(
    mean_hazards: _MeanHazards, group_means: Array, ages: Array, widths: Array
) -> tuple[Array, Array]:
    """Return the central rates, and the mean years lived by those who die, by Gauss quadrature.

    With H(t) the cumulative hazard t years into a group of width n, ``q = 1 - exp(-H(n))``, and
    ``q ax`` is the integral of ``exp(-H(t)) - exp(-H(n))``. Then ``mx = q / (n (1 - q) + q ax)``.
    """
    # From birth the hazard may be infinite, so there the nodes are cubed, which moves them early.
    power = np.where(ages == 0, 3, 1)[:, None]
    fractions = GAUSS.fractions**power
    weights = GAUSS.weights * power * GAUSS.fractions ** (power - 1)

    # The nodes cover only the span of a group in which some table has survivors.
    smallest_cumulative = widths * group_means.min(axis=0)
    spans = widths / np.maximum(smallest_cumulative / _LARGEST_CUMULATIVE_HAZARD, 1)
    times = spans[:, None] * fractions
    means_to_nodes = mean_hazards(np.repeat(ages, GAUSS.n_nodes), times.ravel())
    cumulative_at_nodes = means_to_nodes.reshape(-1, *times.shape) * times
    cumulative_at_end = widths * group_means

    survival = np.exp(-cumulative_at_nodes)
    later_deaths = survival * -np.expm1(cumulative_at_nodes - cumulative_at_end[..., None])
    q = np.maximum(-np.expm1(-cumulative_at_end), np.finfo(float).tiny)
    ax = np.clip(spans * (later_deaths * weights).sum(axis=-1) / q, 1e-12, widths)
    mx = q / (widths * np.exp(-cumulative_at_end) + ax * q)
    return mx, ax
