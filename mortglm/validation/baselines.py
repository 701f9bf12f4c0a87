"""The deaths that each kind of baseline expects, with their variance and the baseline's error."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.base.access import Setup, fit_or_setup, rates_fit_of
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Fit
from mortglm.forecast.projector import common_step, steps_to_reach
from mortglm.inference.actual_to_expected import GroupBy, group_labels
from mortglm.inference.death_variance import (
    DeathVariance,
    death_variance,
    group_numbers,
    model_variance,
    reported_weights,
)
from mortglm.inference.excess import BaselineError, LogNormalError, SimulatedError
from mortglm.samples.periods import period_length
from mortglm.samples.population_labels import population_of, warn_of_other_population
from mortglm.samples.populations import table_columns
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.validation.covariates import covariates_of
from mortglm.validation.fitted_rows import fitted_rows, is_same_sample, years_covered
from mortglm.validation.formula_deaths import formula_rates, formula_variances
from mortglm.validation.formula_forecasts import can_predict_by_formula
from mortglm.validation.future_deaths import Future, FutureCells, futures_of_rows, projector_of
from mortglm.validation.other_rows import read_other_rows
from mortglm.validation.refits import AnyResults

# Each population's rows, as a mask, with its future.
_Futures = list[tuple[Array, Future]]


class ExpectedDeaths(NamedTuple):
    """Rows with their expected deaths, and what is uncertain in each group of them."""

    sample: Sample
    mean: Array  # of each row, before its weight
    keys: list[pd.Series]  # the labels of the rows' groups
    variance: DeathVariance
    error: BaselineError | None


def expected_by_fit(
    results: AnyResults, by: GroupBy, data: pd.DataFrame | None, rng: Seed, *, is_confirmed: bool
) -> ExpectedDeaths:
    """Return what a fit expects in `data`, or in its own rows."""
    fit = _fit_with_rates(results)
    fitted = fit.sample.before_estimator
    variables = fit.structure.variables
    sample = fitted
    log_rate = fit.deaths_statistics.log_rate
    if data is not None:
        sample = read_other_rows(fit, data)
        if not is_confirmed:
            warn_of_other_population(population_of(fit.sample, variables), sample, data)
    keys = group_labels(by, sample, data)
    group = group_numbers(keys)

    error: BaselineError | None = None
    if data is None or is_same_sample(sample, fitted, variables):
        sample = fitted  # whose clusters the fit knows
        mean = sample.deaths.mean(log_rate)
    elif _needs_forecast(results, fit, sample):
        mean, error = _by_forecasts(results, fit, sample, group, rng)
    else:
        mean, error = _by_formula(results, fit, sample, group)
    return ExpectedDeaths(sample, mean, keys, death_variance(fit, sample, mean, group), error)


def expected_by_future(
    future: Future,
    by: GroupBy,
    data: pd.DataFrame | None,
    rng: Seed,
    *,
    is_confirmed: bool,
) -> ExpectedDeaths:
    """Return what a forecast or a simulation expects in `data`."""
    if data is None:
        raise ValueError(f"A {type(future).__name__} holds no deaths. Pass them as data=.")
    observations = projector_of(future).observations
    sample = observations.read(data)
    keys = group_labels(by, sample, data)
    group = group_numbers(keys)
    futures = futures_of_rows(future, sample, data)

    is_new = np.ones(len(sample), dtype=bool)
    for rows, member in futures:
        projector = projector_of(member)
        own_rows = _select(sample, rows)
        is_new[rows] = ~projector.observations.has_rows(own_rows)
        if not is_confirmed:
            warn_of_other_population(projector.population, own_rows, data)

    mean = sample.deaths.mean(np.log(_future_rates(futures, sample)))
    error = _simulated_error(futures, sample, mean, is_new, group, rng)
    return ExpectedDeaths(
        sample, mean, keys, model_variance(observations, sample, mean, group), error
    )


def _fit_with_rates(results: AnyResults) -> Fit:
    fit = rates_fit_of(results)
    fit.sample.column_name("exposure", "A count of expected deaths")  # or raises an error
    if fit.converged or fit.sample.deaths.response.any():
        return fit
    # A relative hazard fitted to no deaths. Parameters of zero give the standard's rates.
    at_standard = fit.estimate._replace(params=np.zeros(len(fit.params)))
    return Fit(fit.spec, at_standard, None, CovarianceOptions())


def _by_formula(
    results: AnyResults, fit: Fit, sample: Sample, group: Array
) -> tuple[Array, LogNormalError | None]:
    """Return each row's expected deaths by the fit's own equation, and each group's error."""
    mean = sample.deaths.mean(np.log(formula_rates(results, fit, sample)))
    is_new = _new_rows(fit, sample)
    if isinstance(fit_or_setup(results), Setup):
        _warn_of_trend_gaps(fit, sample)
        return mean, None
    if not is_new.any() or not fit.sample.deaths.response.any():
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
    results: AnyResults, fit: Fit, sample: Sample, group: Array, rng: Seed
) -> tuple[Array, SimulatedError | None]:
    """Do as `_by_formula`, with a forecast for the rows that were not fitted."""
    is_new = _new_rows(fit, sample)
    is_forecast = is_new | ~_is_in_fitted_year(fit, sample)
    futures = _forecasts(results, fit, sample, is_forecast)
    if isinstance(fit_or_setup(results), Setup):  # a trend predicts by its forecast
        _warn_of_trend_gaps(fit, sample)
        rates = formula_rates(results, fit, sample)
    else:
        rates = _future_rates(futures, sample)
        if not is_forecast.all():
            rates[~is_forecast] = formula_rates(results, fit, _select(sample, ~is_forecast))
    mean = sample.deaths.mean(np.log(rates))
    return mean, _simulated_error(futures, sample, mean, is_new, group, rng)


def _is_in_fitted_year(fit: Fit, sample: Sample) -> Array:
    return np.isin(sample.numbers("year"), fit.sample.numbers("year"))


def _new_rows(fit: Fit, sample: Sample) -> Array:
    return ~fitted_rows(sample, fit.sample.before_estimator, fit.structure.variables)


def _needs_forecast(results: AnyResults, fit: Fit, sample: Sample) -> bool:
    """Return whether some rows are of years for which the fit has no parameters."""
    if "year" not in sample.roles or "year" not in fit.sample.roles:
        return False
    if not sample.has_one_rate_per_row:
        _require_years_of_lives(fit, sample)
        return False
    if isinstance(fit_or_setup(results), Setup):
        return _steps(fit, sample) is not None
    if can_predict_by_formula(fit, sample.frame):
        return False
    return not _is_in_fitted_year(fit, sample).all() or _steps(fit, sample) is not None


def _require_years_of_lives(fit: Fit, lives: Sample) -> None:
    if "exit year" not in lives.roles:
        return
    last_year = np.ceil(fit.sample.numbers("exit year").max())
    exits = lives.frame.assign(year=lives.numbers("exit year") - AGE_TOLERANCE)
    if exits["year"].max() > last_year and not can_predict_by_formula(fit, exits):
        raise ValueError(
            f"The fit has no level for the years from {msg.label(last_year)} on. Take its "
            "forecast(steps) as the baseline, and count the lives with mg.split_records."
        )


def _steps(fit: Fit, sample: Sample) -> int | None:
    """Return how many periods a forecast needs to hold the rows, or None if it needs none."""
    fitted_years = np.unique(fit.sample.numbers("year"))
    length = period_length(fit.sample)
    period = common_step(np.union1d(fitted_years, fitted_years[:1] + (length or 0)))
    last_year = (sample.numbers("year") + np.maximum(years_covered(sample) - period, 0)).max()
    return steps_to_reach(last_year, fitted_years[-1], period)


def _forecasts(results: AnyResults, fit: Fit, sample: Sample, wanted: Array) -> _Futures:
    """Forecast each population among the `wanted` rows, at the rows' own covariates."""
    variables = fit.structure.variables
    axes = [fit.sample.column_name(role, "A forecast") for role in ("age", "year")]
    covariates = [name for name in variables if name != fit.sample.roles.get("width")]
    labels = [name for name in table_columns(sample, variables) if name in covariates]
    labels = [name for name in labels if name not in axes]
    population = np.zeros(len(sample), dtype=int)
    if labels:
        population = sample.frame.groupby(labels, observed=True).ngroup().to_numpy()
    steps = _steps(fit, sample) or 1
    covariates = _without_year_factors(fit, covariates)

    futures: _Futures = []
    with msg.collect_warnings() as warnings:
        for number in np.unique(population[wanted]):
            rows = wanted & (population == number)
            at = covariates_of(sample.frame[rows], covariates, axes)
            arguments = {"at": at} if at else {}
            futures.append((rows, results.forecast(steps, **arguments)))
    msg.issue_warnings(dict.fromkeys(warnings))
    return futures


def _without_year_factors(fit: Fit, names: list[str]) -> list[str]:
    """Leave out the columns that only label the years, which a forecast sets itself."""
    frame = fit.sample.frame
    year = frame[fit.sample.roles["year"]]

    def labels_years(name: str) -> bool:
        is_by_year = frame[name].groupby(year.to_numpy()).nunique().max() == 1
        is_factor = frame[name].dtype.kind not in "iuf"
        return is_factor and is_by_year and frame[name].nunique() == year.nunique()

    return [name for name in names if not labels_years(name)]


def _future_rates(futures: _Futures, sample: Sample) -> Array:
    """Return the rows' central rates; NaN in those that have no future."""
    rates = np.full(len(sample), np.nan)
    for rows, future in futures:
        rates[rows] = FutureCells(future, _select(sample, rows)).rates()
    return rates


def _simulated_error(
    futures: _Futures, sample: Sample, mean: Array, is_new: Array, group: Array, rng: Seed
) -> SimulatedError | None:
    """Add up the errors of the populations' new rows, path by path."""
    if not is_new.any():
        return None
    seed = int(np.random.default_rng(rng).integers(2**63))  # one seed gives all the same future
    totals = _totals(sample, mean, group)
    errors = np.zeros(1)
    for population, future in futures:
        rows = population & is_new
        if rows.any():
            cells = FutureCells(future, _select(sample, rows))
            errors = errors + cells.errors(mean[rows], group[rows], len(totals), seed)
    return SimulatedError(errors / totals)


def _warn_of_trend_gaps(fit: Fit, sample: Sample) -> None:
    years = np.unique(sample.numbers("year"))
    fitted_years = np.unique(fit.sample.numbers("year"))
    period = period_length(fit.sample) or common_step(fitted_years)
    since_fitted = years - fitted_years[np.searchsorted(fitted_years, years, side="right") - 1]
    gaps = years[(years < fitted_years[-1]) & (since_fitted > period - AGE_TOLERANCE)]
    if len(gaps) > 0:
        msg.warn(
            f"The trend does not measure the error of interpolating {msg.listing(gaps)}, so the "
            "limits there are too narrow. Fit only the years before, and it forecasts them."
        )


def _totals(sample: Sample, mean: Array, group: Array) -> Array:
    return np.bincount(group, reported_weights(sample) * mean)


def _select(sample: Sample, rows: Array) -> Sample:
    return sample.leave_out(~rows, "they are of another population")
