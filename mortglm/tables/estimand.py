"""A quantity of life tables, with its derivatives in the source of the tables' error."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._per_life import product_index, warning_once
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised, Reevaluation
from mortglm.estimates.estimand import Estimand
from mortglm.estimates.estimates import Estimates
from mortglm.estimates.functions import block_diagonal
from mortglm.estimates.scales import Scale
from mortglm.estimates.sources import ErrorSource
from mortglm.schedules.lifespan import death_densities, with_scaled_rates
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule, expectancy_gradient
from mortglm.tables.life_table_base import (
    LifeTableBase,
    sampling_of,
    schedule_and_truncation,
    with_schedule,
)
from mortglm.tables.lifespan_mixin import ADULT_AGE, standard_groups
from mortglm.tables.quantities import Quantity, read_ages
from mortglm.tables.sampling import FitSampling, ModelTables, PoissonSampling

_LOG_STEP = 1e-4  # of the central differences in the log rates
_TABLES_PER_BATCH = 2000  # of changed rates, or of refits
# The deaths that the normal approximation needs: more in a population of few person-years.
_MIN_DEATHS = 25
_MIN_DEATHS_IF_SMALL = 100
_SMALL_POPULATION = 5000
_RIVAL_MODE = 3  # standard errors, within which another age may be the mode as well
_NO_ERROR = (
    "This table has no sampling error: it was not built from deaths and exposures, nor from a "
    "fit's estimates. Use LifeTable.from_deaths, from_frame on a frame with deaths and exposure "
    "and no rates of its own, or res.life_table() of any model but LinearLink, which takes life "
    "expectancy as known. For future years, use res.simulate(...).estimate(...)."
)


class TableEstimand(Estimand):
    """A quantity of each table of a set. The values are for one table after another."""

    def __init__(self, tables: LifeTableBase, quantity: Quantity) -> None:
        sampling = sampling_of(tables)
        if sampling is None:
            raise ValueError(_NO_ERROR)
        self._tables = tables
        self._quantity = quantity
        self._sampling = sampling
        with warning_once():
            self._by_table, value_labels = quantity.of(tables)
        self.values = self._by_table.ravel()
        self.labels = product_index(tables.labels, value_labels)
        self.title = quantity.title
        self.link = quantity.link

    def linearised(self) -> Linearised:
        sampling = self._sampling
        if isinstance(sampling, PoissonSampling) and self._quantity.name == "standardized_rate":
            return sampling.linearise_in_deaths(self.values, self._weights_of_deaths[:, None, :])

        gradient = self._gradient(schedule_and_truncation(self._tables)[0])
        linearised = sampling.linearise(self.values, gradient)
        if isinstance(sampling, PoissonSampling):
            self._warn_if_not_normal(sampling, gradient)
        elif isinstance(sampling.model, ModelTables):
            return replace(linearised, reevaluator=self._reevaluation)
        return linearised

    def estimates(self, method: str | None) -> Estimates:
        has_fit = isinstance(getattr(self._sampling, "model", None), ModelTables)
        if method == "profile" and not has_fit:
            raise ValueError(
                'method="profile" needs a fit, and this table has none: it was made from counts, '
                "or has been pickled. Leave method out, or use the fit's own estimate()."
            )
        return super().estimates(method)

    def at_draws(self, params: Array) -> Array:
        model = cast(ModelTables, cast(FitSampling, self._sampling).model)
        batch_size = max(_TABLES_PER_BATCH // len(self._by_table), 1)
        batches = []
        for start in range(0, len(params), batch_size):
            with msg.collect_warnings():  # the estimate's own tables have given theirs
                schedule = model.at_draws(params[start : start + batch_size])
            batches.append(self._evaluate(schedule))
        return np.vstack(batches).reshape(len(params), -1)

    def scale(self) -> Scale:
        """Give a standardised rate from counts its gamma interval, and so a rate of few deaths."""
        scale = super().scale()
        counts = self._sampling
        if isinstance(counts, PoissonSampling) and self._quantity.name == "standardized_rate":
            return replace(scale, largest_weight=self._weights_of_deaths.max(axis=1), is_gamma=True)
        if isinstance(counts, PoissonSampling) and self._quantity.name == "rate":
            exposure = counts.exposure_of_rates
            one_death = 1 / np.where(exposure > 0, exposure, np.nan)
            weights = self._evaluate(Schedule(one_death, self._tables.widths.to_numpy())).ravel()
            return replace(scale, largest_weight=weights)
        return scale

    @cached_property
    def _weights_of_deaths(self) -> Array:
        with msg.collect_warnings():  # the value has given them
            groups = standard_groups(self._tables, **self._quantity.keywords)
        return groups.weights_of_deaths(cast(PoissonSampling, self._sampling))

    def _evaluate(self, schedule: Schedule) -> Array:
        """Return the quantity of other tables on the same ages, as tables by values."""
        with msg.collect_warnings(), np.errstate(all="ignore"):
            values, _ = self._quantity.of(with_schedule(self._tables, schedule))
        return values

    def _gradient(self, schedule: Schedule) -> Array:
        """Return the derivatives in the log rates, as tables by values by ages."""
        ax_varies = isinstance(self._sampling, FitSampling) or self._tables.ax_rule == "graduated"
        if self._quantity.name == "life_expectancy":
            return _expectancy_gradient(schedule, self._tables.ages[0], self._quantity, ax_varies)

        n_tables, n_ages = schedule.mx.shape
        steps = _LOG_STEP * np.eye(n_ages)
        n_batches = min(-(-n_tables * n_ages // _TABLES_PER_BATCH), n_ages)
        differences = []
        for batch in np.array_split(steps, n_batches):
            higher = self._evaluate(with_scaled_rates(schedule, batch, ax_varies=ax_varies))
            lower = self._evaluate(with_scaled_rates(schedule, -batch, ax_varies=ax_varies))
            differences.append((higher - lower).reshape(len(batch), n_tables, -1))
        return np.moveaxis(np.concatenate(differences), 0, -1) / (2 * _LOG_STEP)

    def _reevaluation(self, positions: Array) -> Reevaluation:
        sampling = cast(FitSampling, self._sampling)
        n_values = self._by_table.shape[1]
        tables, table_of_value = np.unique(positions // n_values, return_inverse=True)
        kept = table_of_value * n_values + positions % n_values
        in_model = tables if sampling.rows is None else sampling.rows[tables]
        tables_at = cast(ModelTables, sampling.model).reevaluation(in_model)

        def at(params: Mapping[ErrorSource, Array]) -> Linearised:
            with msg.collect_warnings():
                schedule, log_rates = tables_at(params)
            derivatives = block_diagonal(self._gradient(schedule))[kept]
            return log_rates.chain(self._evaluate(schedule).ravel()[kept], derivatives)

        return at

    def _warn_if_not_normal(self, counts: PoissonSampling, gradient: Array) -> None:
        """Warn where observed deaths are too few, or too noisy, for the delta method."""
        labels = self._tables.labels
        if self._quantity.name == "modal_age":
            age = self._quantity.youngest_age or ADULT_AGE
            schedule, _ = schedule_and_truncation(self._tables)
            _warn_of_rival_modes(schedule, counts, age - self._tables.ages[0], labels)
        elif self._quantity.name == "aging_rate":
            _warn_if_no_slope(self._by_table, labels)
        elif self._quantity.name != "rate":
            _warn_if_few_deaths(counts, self._ages_used(gradient), self.title, labels)

    def _ages_used(self, gradient: Array) -> Array:
        """Mark, as tables by values by ages, those from the first to the last that matter."""
        matters = gradient != 0
        from_first = np.logical_or.accumulate(matters, axis=-1)
        return from_first & np.logical_or.accumulate(matters[..., ::-1], axis=-1)[..., ::-1]


def _expectancy_gradient(
    schedule: Schedule, first_age: float, quantity: Quantity, ax_varies: bool
) -> Array:
    """Return the gradient of life expectancy in closed form, which is far quicker."""
    age = quantity.keywords.get("age")
    until = quantity.keywords.get("until")
    starts = read_ages(first_age if age is None else age) - first_age
    stop = None if until is None else until - first_age
    gradient = np.zeros((len(schedule.mx), len(starts), len(schedule.widths)))
    for number, start in enumerate(starts):
        if stop is None or stop > start + AGE_TOLERANCE:
            remaining, intervals = schedule.between(start, stop)
            gradient[:, number, intervals] = expectancy_gradient(remaining, ax_varies=ax_varies)
    return gradient


def _warn_if_few_deaths(
    counts: PoissonSampling, is_used: Array, title: str, labels: pd.Index | None
) -> None:
    deaths = np.min([counts.total_deaths(ages) for ages in is_used.swapaxes(0, 1)], axis=0)
    is_small = counts.person_years < _SMALL_POPULATION
    has_too_few = deaths < np.where(is_small, _MIN_DEATHS_IF_SMALL, _MIN_DEATHS)
    if has_too_few.any():
        in_tables = "" if labels is None else f" in table {msg.listing(labels[has_too_few], 3)}"
        msg.warn(
            f"The population is too small for the standard error and interval to hold: {title} "
            f"rests on as few as {deaths[has_too_few].min():.0f} deaths{in_tables}.",
            kind="small population",
            remedy="Pool several years or areas, or fit a model and use its life_table().",
        )


def _warn_if_no_slope(slopes: Array, labels: pd.Index | None) -> None:
    is_missing = np.isnan(slopes).any(axis=1)
    if is_missing.any():
        in_tables = "" if labels is None else f" in table {msg.listing(labels[is_missing], 3)}"
        msg.warn(
            f"An aging rate is NaN{in_tables}, as it rests on an age without deaths.",
            kind="no slope",
            remedy="Pool the ages with mg.regroup_ages, or estimate it from a fitted law.",
        )


def _warn_of_rival_modes(
    schedule: Schedule, counts: PoissonSampling, start: float, labels: pd.Index | None
) -> None:
    """Warn if chance could move the peak of the deaths beyond its two neighbours."""
    middles, densities = death_densities(schedule, start)
    if len(middles) == 0:
        return
    deaths = counts.deaths[:, np.searchsorted(schedule.starts, middles) - 1]
    variances = densities**2 / np.maximum(deaths, 1)
    peak = densities.argmax(axis=1)[:, None]
    gaps = densities.max(axis=1, keepdims=True) - densities
    gap_errors = np.sqrt(variances + np.take_along_axis(variances, peak, axis=1))
    is_distant = np.abs(np.arange(len(middles)) - peak) > 1
    has_rival = (is_distant & (gaps < _RIVAL_MODE * gap_errors)).any(axis=1)
    if has_rival.any():
        in_tables = "" if labels is None else f" in table {msg.listing(labels[has_rival], 3)}"
        msg.warn(
            f"Chance decides at which age the observed deaths peak{in_tables}, so the modal age is "
            "far less certain than its standard error says.",
            kind="noisy mode",
            remedy='Estimate it from a fitted law, or from mg.Smooth with "deaths ~ ps(age)".',
        )
