"""The life table of a law, from a fit or from a given hazard."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._keywords import Default
from mortglm._messages import WarningRecord, issue_warnings, label, warn
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import diagonal
from mortglm.estimates.sources import ErrorSource
from mortglm.fitting.fit import Fit
from mortglm.forecast.life_tables import read_until
from mortglm.inference.fit_stack import log_rates_of, params_of, rate_rows
from mortglm.inference.parameter_errors import ParameterErrors
from mortglm.inference.prediction import PredictionRows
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
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import schedule_and_truncation, with_population, with_sampling
from mortglm.tables.model_rates import is_grouped, model_schedule
from mortglm.tables.sampling import FitSampling, ModelTables, TablesReevaluation, cells_of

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

    model = _LawTables(fit, table_rows, ages, widths, last_width, read_until(extent.until))
    if params is not None:  # given parameters have no sampling error
        return model.tabulate(fit.spec.to_working(params)[None])
    table = with_sampling(model.tabulate(params_of(fit)[None]), FitSampling(model, len(ages)))
    return with_population(table, population_of(sample, structure.variables, at))


@dataclass(frozen=True, eq=False)
class _LawTables(ModelTables):
    """A law's tables as a function of its parameters; only those at `positions`, if given."""

    fit: Fit[LawStructure]
    table_rows: TableRows
    ages: Array
    widths: Array
    last_width: float | None
    until: float
    positions: Array | None = None

    def tabulate(self, params: Array) -> LifeTable:
        """Return the tables for one row of working parameters after another."""
        table = _tabulate(
            partial(self._mean_hazards, params),
            self.ages,
            self.widths,
            labels=self._labels(len(params)),
            is_exact=self.fit.structure.integration == "exact",
            keeps_q=self.fit.sample.family.counts_lives,
            last_width=self.last_width,
        )
        return _cut_at(table, self.until)

    def at_draws(self, params: Array) -> Schedule:
        return schedule_and_truncation(self.tabulate(params))[0]

    def log_rates(self, params: Array | None = None) -> Linearised:
        widths = _widths_of_rows(self.widths, self.last_width)
        log_hazards = log_rates_of(self.fit, self._rows(self.ages, widths), params)
        is_exact = self.fit.structure.integration == "exact"
        if not (is_exact or self.fit.sample.family.counts_lives):
            return log_hazards

        # The law gives mean hazards, which the central rates do not quite follow.
        mean_hazards = np.exp(log_hazards.values).reshape(-1, len(self.ages))
        if self.last_width is None or self.last_width == np.inf:
            widths = np.append(widths[:-1], np.inf)

        def central_rates(log_change: float) -> Array:
            changed = mean_hazards * np.exp(log_change)
            return model_schedule(changed, self.ages, widths, keeps_q=True, smooth=is_exact).mx

        higher = central_rates(_LOG_STEP).ravel()
        lower = central_rates(-_LOG_STEP).ravel()
        elasticity = np.divide(
            higher - lower, _LOG_STEP * (higher + lower), out=np.ones(len(higher)), where=higher > 0
        )
        with np.errstate(divide="ignore"):  # at a rate of 0
            return log_hazards.chain(np.log((higher + lower) / 2), diagonal(elasticity))

    def reevaluation(self, tables: Array) -> TablesReevaluation:
        chosen = replace(self, positions=tables)
        source = ParameterErrors(self.fit)

        def at(moved: Mapping[ErrorSource, Array]) -> tuple[Schedule, Linearised]:
            params = moved.get(source, self.fit.working_params)
            return chosen.at_draws(params[None]), chosen.log_rates(params)

        return at

    def _labels(self, n_draws: int) -> pd.Index | None:
        """Return the labels, which tell the sex to the rule for infants."""
        labels = self.table_rows.labels
        if labels is None:
            return None if n_draws == 1 else pd.RangeIndex(n_draws)
        if self.positions is not None:
            labels = labels[self.positions]
        return labels[np.tile(np.arange(len(labels)), n_draws)] if n_draws > 1 else labels

    def _mean_hazards(self, params: Array, ages: Array, widths: Array) -> Array:
        rows = self._rows(ages, widths)
        return np.array([rows.predict(working) for working in params]).reshape(-1, len(ages))

    def _rows(self, ages: Array, widths: Array) -> PredictionRows:
        """Return the rows of these groups in every table. The table's own groups are kept."""
        key = (ages.tobytes(), widths.tobytes())
        if key not in self._known_rows:
            if len(self._known_rows) > 1:  # the nodes within the groups may move with the rates
                self._known_rows.popitem()
            frame = self.table_rows.frame(ages, widths)
            if self.positions is not None:
                frame = frame.iloc[cells_of(self.positions, len(ages))]
            self._known_rows[key] = rate_rows(self.fit, frame)
        return self._known_rows[key]

    @cached_property
    def _known_rows(self) -> dict[tuple[bytes, bytes], PredictionRows]:
        return {}


def _cut_at(table: LifeTable, until: float) -> LifeTable:
    """Return the table with its last interval ended at `until`, if that age lies within it."""
    schedule, is_truncated = schedule_and_truncation(table)
    stop = until - table.ages[0]
    if not stop < schedule.span - AGE_TOLERANCE:
        return table
    schedule, _ = schedule.between(0.0, stop)
    grid = Grid(schedule.mx, table.ages, table.labels)
    return LifeTable(grid, schedule, table.ax_rule, is_truncated)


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

    is_open = last_width is None or last_width == np.inf
    widths = _widths_of_rows(widths, last_width)
    rates = mean_hazards(ages, widths)
    grid = Grid.read(by_age(rates), "rates")
    if not is_exact:
        return LifeTable(grid, *build.from_model(grid, last_width, keeps_q=keeps_q))

    mx, ax = _exact_mx_and_ax(mean_hazards, rates, ages, widths)
    if is_open:
        mx[:, -1] = rates[:, -1]
    return LifeTable(grid, *build.from_rates(grid.with_values(mx), by_age(ax), None, last_width))


def _widths_of_rows(widths: Array, last_width: float | None) -> Array:
    """Return the widths over which the hazard is averaged: a closed last group has its own."""
    if last_width is not None and 0 < last_width < np.inf:
        return np.append(widths[:-1], last_width)
    return widths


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
