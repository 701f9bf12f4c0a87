"""Observed deaths beside a model's: their ratio by group, and the fidelity of the life table."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._frames import to_frame
from mortglm._typing import Array
from mortglm.base.access import rates_fit_of
from mortglm.base.results import MortalityResults
from mortglm.engine.families import DeathFamily
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Fit
from mortglm.inference.actual_to_expected import GroupBy, actual_to_expected_table, group_labels
from mortglm.inference.death_variance import death_variance, group_numbers, reported_weights
from mortglm.inference.prediction import predict
from mortglm.relational.fitted_standard import ServedRows, standard_of_fit
from mortglm.relational.lookup import StandardLookup
from mortglm.samples.columns import as_numbers
from mortglm.samples.periods import period_length
from mortglm.samples.population_labels import (
    CONFIRM_STANDARD,
    population_of,
    warn_of_other_population,
)
from mortglm.samples.populations import table_columns
from mortglm.samples.reading import read_new_data
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE, life_expectancy


def actual_vs_expected(
    results: MortalityResults,
    by: GroupBy = None,
    *,
    data: pd.DataFrame | None = None,
    alpha: float = 0.05,
    confirm: str | None = None,
) -> pd.DataFrame:
    r"""Compare actual with expected deaths, by any grouping.

    With A actual and E expected deaths, the ratio has the exact Poisson limits of Garwood (1936),

    .. math:: \chi^2_{2A}(\alpha / 2) / 2E \quad \text{and} \quad
              \chi^2_{2A+2}(1 - \alpha / 2) / 2E.

    Under another family, a scale, a robust covariance or amounts, A and E are first divided by the
    ratio of the variance to the mean, and the limits widen to Student's t if the fit's do. A robust
    variance comes from the group's own rows or clusters; with only one, or on other data, from all
    the fitted rows. E is taken as known, so on the fitted rows the limits err wide.
    A `RelativeHazard` fitted to no deaths has no rates of its own: E is then the standard's.

    Parameters
    ----------
    results
        Any fit with an exposure.
    by : str, Series, array_like or a list of these, optional
        Columns, ``"cohort"``, or a label for each row, such as ``pd.cut(data.age, ...)``. By
        default there is one total.
    data : DataFrame, optional
        Other rows to judge the fit by; or the same, with columns that the model did not keep. Over
        a row that is wider than the fitted cells, the rates are pooled by the fit's exposures.
    alpha : float
        0.05 gives 95 % limits.
    confirm : "standard", optional
        Declare that `data` are meant to be of another sex or population than the fit.

    Returns
    -------
    DataFrame
        For each group ``actual``, ``expected``, ``ratio``, ``lower``, ``upper``, and the
        two-sided ``pvalue`` of a ratio of 1.
    """
    msg.require_level(alpha)
    fit = rates_fit_of(results)
    msg.require_choice("confirm", confirm, [None, CONFIRM_STANDARD])
    if data is not None:
        fit.sample.require_cells("A ratio on other data")
    fit.sample.column_name(
        "exposure", "A count of expected deaths"
    )  # raises an error if there is none
    if not fit.converged and not fit.sample.deaths.response.any():
        # A relative hazard fitted to no deaths. Parameters of zero give the standard's rates.
        at_standard = fit.estimate._replace(params=np.zeros(len(fit.params)))
        fit = Fit(fit.spec, at_standard, None, CovarianceOptions())

    sample = fit.sample.before_estimator
    log_rate = fit.deaths_statistics.log_rate
    if data is not None:
        data = to_frame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
        sample = read_new_data(fit.sample, data, fit.structure.variables)
        log_rate = np.log(_rates_of_other_rows(results, fit, sample))
        if confirm is None:
            population = population_of(fit.sample, fit.structure.variables)
            warn_of_other_population(population, sample, data)

    keys = group_labels(by, sample, data)
    if data is not None and _are_fitted_rows(sample, fit):
        sample = fit.sample.before_estimator  # whose clusters the fit knows
    mean = sample.deaths.mean(log_rate)
    by_row = pd.DataFrame({"actual": sample.deaths.response, "expected": mean})
    by_row = by_row.mul(reported_weights(sample), axis=0)
    totals = by_row.groupby(keys, observed=True, dropna=False).sum()
    variance = death_variance(fit, sample, mean, group_numbers(keys))
    return actual_to_expected_table(totals, alpha, *variance)


def fidelity(
    results: MortalityResults,
    by: GroupBy = None,
    *,
    age: float | None = None,
    until: float | None = None,
) -> pd.DataFrame:
    r"""Measure how closely a fit follows the observed q and partial life expectancy.

    .. math:: q = 1 - e^{-n m}, \qquad
              e(x, x_1) = \int_x^{x_1} \exp\Big(-\int_x^u m\Big) \, du

    Parameters
    ----------
    results
        Any fit that knows its ages.
    by : str, Series, array_like or a list of these, optional
        What sets one life table apart from another; rows of one age in a table are pooled. By
        default each population and year is a table, and ``[]`` pools them all.
    age, until : float, optional
        The range of ages. By default, each table's own, without an open age group.

    Returns
    -------
    DataFrame
        For each table its range ``age`` to ``until``; the root mean squared error ``q_rmse``;
        the mean absolute error relative to the observed q, ``q_mape``, where that is not zero;
        the share ``q_r2`` of the variance of q explained; and ``observed_expectancy``,
        ``fitted_expectancy`` and their difference ``expectancy_error``, fitted less observed.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 4.1.
    """
    fit = rates_fit_of(results)
    fit.sample.require_cells("fidelity")
    sample = fit.sample.before_estimator
    log_rate = fit.deaths_statistics.log_rate
    deaths = sample.deaths
    ages = as_numbers(sample.frame[fit.sample.column_name("age", "A life table")])
    end_ages = ages + deaths.width

    first_age = _match_boundary("age", age, ages)
    last_age = _match_boundary("until", until, end_ages)
    in_range = np.isfinite(end_ages)
    if first_age is not None:
        in_range &= ages >= first_age
    if last_age is not None:
        in_range &= end_ages <= last_age
    if not in_range.any():
        raise ValueError(f"No closed age group lies between age={age} and until={until}.")

    if by is None:
        by = table_columns(sample, fit.structure.variables)
    keys = group_labels(by, sample)
    positions = pd.Series(np.arange(len(ages)))[in_range]
    life_tables = positions.groupby(keys, observed=True, dropna=False)
    mean = deaths.mean(log_rate)
    measures = [
        _fidelity_measures(
            ages[rows], deaths.select(rows.to_numpy()), mean[rows], first_age, last_age
        )
        for _, rows in life_tables
    ]
    table = pd.DataFrame(measures, index=life_tables.size().index)

    with_gaps = table.index[table["fitted_expectancy"].isna()]
    if len(with_gaps):
        msg.warn(
            f"The age groups of {msg.listing(with_gaps)} leave gaps in the range, so there is no "
            'life expectancy there. Choose age= and until=, or give the model width="<column>".'
        )
    return table


def partial_expectancy(ages: Array, widths: Array, rates: Array) -> Array:
    """Return the expected years lived over ascending closed age groups; NaN if they leave a gap.

    The last axis of `rates` is the age.
    """
    if not np.allclose(np.diff(ages), widths[:-1], rtol=0, atol=AGE_TOLERANCE):
        return np.full(rates.shape[:-1], np.nan)
    return life_expectancy(rates, widths)


def _are_fitted_rows(sample: Sample, fit: Fit) -> bool:
    """Whether data that the user passed are the fit's own rows, in the same order."""
    fitted = fit.sample.before_estimator
    columns = [*fit.structure.variables, fitted.source.response]
    has_same_exposure = np.array_equal(sample.deaths.exposure, fitted.deaths.exposure)
    return has_same_exposure and sample.frame[columns].equals(fitted.frame[columns])


def _rates_of_other_rows(results: MortalityResults, fit: Fit, sample: Sample) -> Array:
    """Predict each row's rate, pooled by the fit's exposures if it spans several fitted cells."""
    rates = np.full(len(sample), np.nan)
    is_wide = _spans_several_cells(sample, fit.sample)
    if is_wide.any() and fit.converged:
        frame = sample.frame[is_wide]
        rows = ServedRows(frame, sample.numbers("age"), sample.numbers("year", np.nan))
        with msg.collect_warnings():  # the fit has given these
            standard = standard_of_fit(results, rows)
        measure = "hazard" if sample.family.counts_lives else "rate"
        roles = {**sample.roles, **{key: key for key in standard.keys if key != "year"}}
        lookup = StandardLookup(standard, "rate", measure, roles)
        rates[is_wide] = lookup.pooled_rows(standard, frame).mortality()

    is_left = np.isnan(rates)
    if is_left.any():
        rates[is_left] = predict(fit, sample.frame[is_left]).to_numpy()
    return rates


def _spans_several_cells(sample: Sample, fitted: Sample) -> Array:
    """Mark the rows that hold several fitted age groups, or a longer period than the fit's."""
    if "age" not in sample.roles or "age" not in fitted.roles:
        return np.zeros(len(sample), dtype=bool)
    starts = sample.numbers("age") - AGE_TOLERANCE
    fitted_ages = np.unique(fitted.numbers("age"))
    first = np.searchsorted(fitted_ages, starts)
    is_wide = np.searchsorted(fitted_ages, starts + sample.deaths.width) - first > 1
    if "year_width" in sample.frame and "year" in sample.roles and "year" in fitted.roles:
        fitted_length = period_length(fitted) or 1
        is_wide |= as_numbers(sample.frame["year_width"]) > fitted_length + AGE_TOLERANCE
    return is_wide


def _fidelity_measures(
    ages: Array, deaths: DeathFamily, mean: Array, first_age: float | None, last_age: float | None
) -> dict[str, float]:
    """Return one life table's row of `fidelity`. `mean` holds the fitted deaths."""
    _, fitted = replace(deaths, response=mean).pooled_by_age(ages)
    ages, observed = deaths.pooled_by_age(ages)
    widths = observed.width
    rates = np.array([observed.rate(), fitted.rate()])

    q, fitted_q = -np.expm1(-widths * rates)
    errors = fitted_q - q
    mean_squared_error = np.mean(errors**2)

    start = ages[0]
    end = ages[-1] + widths[-1]
    observed_expectancy, fitted_expectancy = partial_expectancy(ages, widths, rates)
    spans_range = first_age in (None, start) and last_age in (None, end)
    if not spans_range:
        observed_expectancy = fitted_expectancy = np.nan

    return {
        "age": start,
        "until": end,
        "q_rmse": np.sqrt(mean_squared_error),
        "q_mape": np.mean(np.abs(errors[q > 0]) / q[q > 0]) if q.any() else np.nan,
        "q_r2": 1 - mean_squared_error / q.var() if q.var() != 0 else np.nan,
        "observed_expectancy": observed_expectancy,
        "fitted_expectancy": fitted_expectancy,
        "expectancy_error": fitted_expectancy - observed_expectancy,
    }


def _match_boundary(
    keyword: Literal["age", "until"], value: float | None, boundaries: Array
) -> float | None:
    """Return the boundary between age groups that equals `value`, but for rounding error."""
    if value is None:
        return None
    boundaries = np.unique(boundaries[np.isfinite(boundaries)])
    matches = boundaries[np.abs(boundaries - value) <= AGE_TOLERANCE]
    if not len(matches):
        verb = "starts" if keyword == "age" else "ends"
        raise ValueError(
            f"{keyword}={value} is not where a fitted age group {verb}: choose from "
            f"{msg.label(boundaries[0])} to {msg.label(boundaries[-1])}, between two groups."
        )
    return float(matches[0])
