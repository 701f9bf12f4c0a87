"""Forecasting a fit to the years, populations and covariates of other rows."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup, fit_or_setup
from mortglm.fitting.fit import Fit
from mortglm.forecast.projector import common_step, steps_to_reach
from mortglm.samples.age_terms import uses_in
from mortglm.samples.periods import period_length
from mortglm.samples.populations import table_columns
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.validation.covariates import covariates_of
from mortglm.validation.fitted_rows import years_covered
from mortglm.validation.formula_forecasts import can_predict_by_formula
from mortglm.validation.future_deaths import (
    Futures,
)
from mortglm.validation.refits import AnyResults


def needs_forecast(results: AnyResults, fit: Fit, sample: Sample) -> bool:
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
    return not is_in_fitted_year(fit, sample).all() or _steps(fit, sample) is not None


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


def is_in_fitted_year(fit: Fit, sample: Sample) -> Array:
    return np.isin(sample.numbers("year"), fit.sample.numbers("year"))


def forecast_rows(results: AnyResults, fit: Fit, sample: Sample, wanted: Array) -> Futures:
    """Forecast each population among the `wanted` rows, at the rows' own covariates."""
    fitted = fit.sample
    axes = [fitted.column_name(role, "A forecast") for role in ("age", "year")]
    set_by_forecast = [*axes, fitted.roles.get("width")]
    for name in fit.structure.fitted_ages.derived_names:
        if fitted.frame.groupby(axes[0])[name].nunique().max() == 1:  # a function of age alone
            set_by_forecast.append(name)
    covariates = [
        name
        for name in fit.structure.variables
        if name not in set_by_forecast and not _is_year_factor(fitted, name)
    ]
    keys = [*table_columns(sample, covariates), *table_columns(fitted, covariates)]
    labels = [name for name in covariates if name in keys]
    population = np.zeros(len(sample), dtype=int)
    if labels:
        population = sample.frame.groupby(labels, observed=True).ngroup().to_numpy()
    steps = _steps(fit, sample) or 1

    futures: Futures = []
    for number in np.unique(population[wanted]):
        rows = wanted & (population == number)
        later = sample.frame[rows]
        # A forecast reads the covariates of the fitted years too.
        past = fitted.frame.merge(later[labels].iloc[:1]) if labels else fitted.frame
        at = covariates_of(pd.concat([later, past]), covariates, axes)
        arguments: dict[str, Any] = {"at": at} if at else {}
        futures.append((rows, results.forecast(steps, **arguments)))
    return futures


def _is_year_factor(fitted: Sample, name: str) -> bool:
    """Return whether a column is a factor with a level for each year."""
    column = fitted.frame[name]
    years = fitted.numbers("year")
    is_factor = column.dtype.kind not in "iuf"
    is_factor |= any("levels" in uses_in(formula, name) for formula in fitted.call.formulas)
    is_by_year = column.groupby(years).nunique().max() == 1
    return is_factor and is_by_year and column.nunique() == len(np.unique(years))
