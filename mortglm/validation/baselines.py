"""The deaths that each kind of baseline expects, with their variance and the baseline's error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.base.access import Setup, fit_or_setup, rates_fit_of
from mortglm.exposure.spells import Window
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Fit
from mortglm.inference.actual_to_expected import GroupBy
from mortglm.inference.death_variance import (
    DeathVariance,
    death_variance,
    model_variance,
    reported_weights,
)
from mortglm.inference.excess import BaselineError, LogNormalError, SimulatedError
from mortglm.inference.row_groups import Bands, RowGroups, divide_rows
from mortglm.laws.fitted_deaths import fitted_deaths
from mortglm.samples.amounts import Amounts, counted_by
from mortglm.samples.population_labels import population_of, warn_of_other_population
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import warn_of_unstated_width
from mortglm.validation.fitted_rows import fitted_rows, is_same_sample
from mortglm.validation.formula_deaths import formula_rates, formula_variances
from mortglm.validation.future_deaths import (
    Future,
    FutureCells,
    Futures,
    futures_of_rows,
    projector_of,
    simulations_of,
)
from mortglm.validation.other_rows import read_other_rows
from mortglm.validation.refits import AnyResults
from mortglm.validation.row_forecasts import forecast_rows, is_in_fitted_year, needs_forecast

# A doubt is reported if it concerns this share of the deaths.
_MATERIAL_SHARE = 0.1
_WIDEST_SAFE_GROUP = 5  # years; within it, the ages of a population hardly move its rate


class TableRequest(NamedTuple):
    """The arguments of `actual_vs_expected` that say which rows to count, and how."""

    by: GroupBy
    bands: Bands
    amounts: Amounts
    data: pd.DataFrame | None
    window: Window

    def groups(self, sample: Sample) -> RowGroups:
        return divide_rows(counted_by(sample, self.amounts), self.by, self.bands, self.data)


class ExpectedDeaths(NamedTuple):
    """Rows with their expected deaths, and what is uncertain in each group of them."""

    groups: RowGroups
    mean: Array  # of each row, before its weight
    variance: DeathVariance
    error: BaselineError | None


def expected_by_fit(
    results: AnyResults, request: TableRequest, rng: Seed, *, is_confirmed: bool
) -> ExpectedDeaths:
    """Return what a fit expects in other data, or in its own rows."""
    fit = _fit_with_rates(results)
    fitted = fit.sample.before_estimator
    variables = fit.structure.variables
    data = request.data
    sample = fitted
    fitted.require_data()
    if data is not None:
        sample = read_other_rows(fit, data, request.window)
        if not is_confirmed:
            warn_of_other_population(population_of(fit.sample, variables), sample, data)
    groups = request.groups(sample)
    group = groups.numbers

    if data is None or is_same_sample(sample, fitted, variables):
        mean = fitted_deaths(fit, groups.sample)
        variance = death_variance(fit, groups, mean, are_fitted=True)
        return ExpectedDeaths(groups, mean, variance, None)

    is_new = ~fitted_rows(sample, fitted, variables)[groups.rows]
    sample = groups.sample
    error: BaselineError | None
    if needs_forecast(results, fit, sample):
        mean, error = _by_forecasts(results, fit, sample, is_new, group, rng)
    else:
        mean, error = _by_formula(results, fit, sample, is_new, group)
    if _is_trend(results):
        _warn_of_past_years(fit, sample, mean * is_new)
    if "age" in sample.roles and fit.structure.fitted_ages.is_table:
        _warn_of_wide_groups(sample, mean, is_new, *fit.structure.fitted_ages.groups)
    return ExpectedDeaths(groups, mean, death_variance(fit, groups, mean, are_fitted=False), error)


def expected_by_future(
    future: Future,
    request: TableRequest,
    rng: Seed,
    *,
    is_confirmed: bool,
) -> ExpectedDeaths:
    """Return what a forecast or a simulation expects in the data."""
    data = request.data
    if data is None:
        raise ValueError(f"A {type(future).__name__} holds no deaths. Pass them as data=.")
    grid = projector_of(future)
    groups = request.groups(grid.observations.read(data))
    sample = groups.sample
    group = groups.numbers
    futures = futures_of_rows(future, sample, data)

    is_new = np.ones(len(sample), dtype=bool)
    for rows, member in futures:
        projector = projector_of(member)
        own_rows = _select(sample, rows)
        is_new[rows] = ~projector.observations.has_rows(own_rows)
        if not is_confirmed:
            warn_of_other_population(projector.population, own_rows, data)

    mean = sample.deaths.mean(np.log(_future_rates(futures, sample)))
    _warn_of_wide_groups(sample, mean, is_new, grid.ages, grid.widths)
    error = _simulated_error(futures, sample, mean, is_new, group, rng)
    parts = [(rows, projector_of(member).observations) for rows, member in futures]
    return ExpectedDeaths(groups, mean, model_variance(parts, sample, mean, group), error)


def _fit_with_rates(results: AnyResults) -> Fit:
    fit = rates_fit_of(results)
    fit.sample.column_name("exposure", "A count of expected deaths")  # or raises an error
    if fit.converged or fit.sample.deaths.response.any():
        return fit
    # A relative hazard fitted to no deaths. Parameters of zero give the standard's rates.
    at_standard = fit.estimate._replace(params=np.zeros(len(fit.params)))
    return Fit(fit.spec, at_standard, None, CovarianceOptions())


def _by_formula(
    results: AnyResults, fit: Fit, sample: Sample, is_new: Array, group: Array
) -> tuple[Array, LogNormalError | None]:
    """Return each row's expected deaths by the fit's own equation, and each group's error."""
    mean = sample.deaths.mean(np.log(formula_rates(results, fit, sample)))
    if _is_trend(results) or not is_new.any() or not fit.sample.deaths.response.any():
        return mean, None

    # For the totals A of fitted rows, their E and the E' of new rows, the variance of A - E - E'
    # is var(A) - var(E) + var(E'): the estimate is uncorrelated with the residuals. As without
    # new rows, var(E) is not subtracted.
    variances = formula_variances(fit, sample, mean * is_new, group)
    if np.isnan(variances).any():
        msg.warn(
            "Some parameters have no standard error, so the expected deaths have none, and the "
            "limits are NaN. Mend what the fit warned of."
        )
    return mean, LogNormalError(np.sqrt(variances) / _totals(sample, mean, group))


def _by_forecasts(
    results: AnyResults, fit: Fit, sample: Sample, is_new: Array, group: Array, rng: Seed
) -> tuple[Array, SimulatedError | None]:
    """Do as `_by_formula`, with a forecast for the rows that were not fitted."""
    is_forecast = is_new | ~is_in_fitted_year(fit, sample)
    futures = forecast_rows(results, fit, sample, is_forecast)
    if _is_trend(results):  # which predicts by its forecast
        rates = formula_rates(results, fit, sample)
    else:
        rates = _future_rates(futures, sample)
        if not is_forecast.all():
            rates[~is_forecast] = formula_rates(results, fit, _select(sample, ~is_forecast))
    mean = sample.deaths.mean(np.log(rates))
    return mean, _simulated_error(futures, sample, mean, is_new, group, rng)


def _is_trend(results: AnyResults) -> bool:
    return isinstance(fit_or_setup(results), Setup)


def _future_rates(futures: Futures, sample: Sample) -> Array:
    """Return the rows' central rates; NaN in those that have no future."""
    rates = np.full(len(sample), np.nan)
    for rows, future in futures:
        rates[rows] = FutureCells(future, _select(sample, rows)).rates()
    return rates


def _simulated_error(
    futures: Futures, sample: Sample, mean: Array, is_new: Array, group: Array, rng: Seed
) -> SimulatedError | None:
    """Add up the errors of the populations' new rows, path by path."""
    if not is_new.any():
        return None
    seed = int(np.random.default_rng(rng).integers(2**63))
    needed = [(rows & is_new, future) for rows, future in futures if (rows & is_new).any()]
    simulations = simulations_of([future for _, future in needed], seed)
    totals = _totals(sample, mean, group)
    errors = np.zeros(1)
    for (rows, future), simulation in zip(needed, simulations, strict=True):
        cells = FutureCells(future, _select(sample, rows))
        errors = errors + cells.errors(simulation, mean[rows], group[rows], len(totals))
    return SimulatedError(errors / totals)


def _warn_of_past_years(fit: Fit, sample: Sample, new_mean: Array) -> None:
    """Warn where a trend's rates rest on few more deaths than the new rows expect."""
    yearly_deaths = pd.Series(fit.sample.deaths.response).groupby(fit.sample.numbers("year")).sum()
    expected = pd.Series(new_mean).groupby(sample.numbers("year")).sum()
    expected = expected[expected.index <= yearly_deaths.index[-1]]
    is_material = expected > _MATERIAL_SHARE * yearly_deaths.reindex(expected.index, fill_value=0)
    if is_material.any():
        msg.warn(
            "The trend measures the error of its forecasts, and not that of its past rates, so "
            f"the limits for {msg.listing(expected.index[is_material])} are too narrow. Fit only "
            "the years before, or use mg.Smooth."
        )


def _warn_of_wide_groups(
    sample: Sample, mean: Array, is_new: Array, ages: Array, widths: Array
) -> None:
    """Warn of age groups without widths, and of wide new ones that are not the baseline's."""
    if "width" not in sample.roles and (np.diff(ages) <= 1).all():
        remedy = "Add that column to the data; a width of 1 confirms single ages."
        warn_of_unstated_width(sample.numbers("age"), remedy)
    if sample.family.counts_lives:  # a probability does not depend on the ages of the living
        return
    groups = pd.MultiIndex.from_arrays([sample.numbers("age"), sample.deaths.width])
    is_own = groups.isin(list(zip(ages, widths, strict=True)))
    is_wide = is_new & ~is_own & (sample.deaths.width > _WIDEST_SAFE_GROUP)
    if mean[is_wide].sum() > _MATERIAL_SHARE * mean[is_new].sum():
        starts = np.unique(sample.numbers("age")[is_wide])
        msg.warn(
            f"The groups from age {msg.listing(starts)} are wider than the baseline's. Their "
            "expected deaths rest on a guess at the ages within them, which can be several percent "
            "out, and the limits do not count that.",
            kind="wider groups",
            remedy="Fit the baseline to the same groups, from mg.regroup_ages.",
        )


def _totals(sample: Sample, mean: Array, group: Array) -> Array:
    return np.bincount(group, reported_weights(sample) * mean)


def _select(sample: Sample, rows: Array) -> Sample:
    return sample.leave_out(~rows, "they are of another population")
