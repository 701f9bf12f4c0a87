"""The deaths that a fit's formula expects in other rows, and their error by the delta method."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._per_life import number_parts
from mortglm._typing import Array
from mortglm.engine.predictor import Rates
from mortglm.fitting.fit import Fit
from mortglm.inference.death_variance import reported_weights
from mortglm.inference.prediction import PredictionRows, extrapolation_errors, predict
from mortglm.laws.records.gauss_quadrature import GaussQuadrature
from mortglm.laws.records.time_varying import TimeVaryingTerms
from mortglm.laws.structure import LawStructure
from mortglm.relational.fitted_standard import ServedRows, standard_of_fit
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.standard import Standard
from mortglm.samples.age_terms import uses_in
from mortglm.samples.lives import LivesSample
from mortglm.samples.periods import period_length
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.validation.fitted_rows import years_covered
from mortglm.validation.refits import AnyResults


class _Parts(NamedTuple):
    """The points at which a fit is evaluated: the years of cells, or moments along lives."""

    frame: pd.DataFrame
    rates: Rates
    weights: sparse.csr_array  # rows by parts; a row's rate is this mean of its parts'


def formula_rates(results: AnyResults, fit: Fit, sample: Sample) -> Array:
    """Predict each row's rate, pooled by the fit's exposures if it spans several fitted cells."""
    if isinstance(sample, LivesSample):
        parts = _moments(fit, sample)
        return parts.weights @ np.exp(parts.rates.log_rate)

    sample = _as_fitted_periods(fit, sample)
    rates = np.full(len(sample), np.nan)
    is_wide = _spans_several_cells(sample, fit.sample)
    if is_wide.any() and fit.converged:
        years = sample.numbers("year", np.nan)
        rows = ServedRows(sample.frame[is_wide], sample.numbers("age"), years, sample.deaths.width)
        with msg.collect_warnings():  # the fit has given these
            standard = standard_of_fit(results, rows)
        rates[is_wide] = rates_in_standard(standard, sample, is_wide)

    is_left = np.isnan(rates)
    if is_left.any():
        rates[is_left] = predict(fit, sample.frame[is_left]).to_numpy()
    return rates


def formula_variances(fit: Fit, sample: Sample, mean: Array, group: Array) -> Array:
    """Return the variance of the weighted sum of `mean` in each group of rows."""
    with msg.collect_warnings():  # `formula_rates` has given these
        parts = _moments(fit, sample) if isinstance(sample, LivesSample) else _years(fit, sample)
    jacobian = parts.rates.sparse_jacobian()

    # The derivatives of each group's total in the log rates of the parts.
    part_rates = np.exp(parts.rates.log_rate)
    row_rates = parts.weights @ part_rates
    derivatives = reported_weights(sample) * mean * elasticity(sample, row_rates) / row_rates
    by_group = sparse.csr_array((derivatives, (group, np.arange(len(group)))))
    by_part = by_group @ parts.weights @ sparse.diags_array(part_rates)
    by_part.eliminate_zeros()  # or an infinite error would make them NaN

    variances = fit.covariance.variances_of(by_part @ jacobian)
    if fit.spec.penalty is None:
        return variances

    # As in a life table, each axis of each smooth has one error for all the rows.
    with msg.collect_warnings():
        rows = PredictionRows(fit.spec, parts.frame, "rate", {})
    beyond_grids = by_part @ extrapolation_errors(fit, rows, jacobian)
    return variances + np.square(beyond_grids).sum(axis=1)


def elasticity(sample: Sample, rates: Array) -> Array:
    """Return the derivative of the log of each row's expected deaths in its log rate."""
    if not sample.family.counts_lives:
        return np.ones(len(sample))
    cumulative_hazard = sample.deaths.width * rates
    return cumulative_hazard / np.expm1(cumulative_hazard)


def rates_in_standard(standard: Standard, sample: Sample, rows: Array) -> Array:
    """Return the rates of the rows in a mask, with NaN where the standard has none."""
    measure = "hazard" if sample.family.counts_lives else "rate"
    roles = {**sample.roles, **{key: key for key in standard.keys if key != "year"}}
    lookup = StandardLookup(standard, "rate", measure, roles)
    return lookup.pooled_rows(standard, sample.frame[rows]).mortality()


def cut_into_periods(sample: Sample, period: float) -> tuple[Array, Array]:
    """Cut each cell into periods of this length. Return the row and the year of each part."""
    n_periods = np.ceil(years_covered(sample) / period - AGE_TOLERANCE).astype(int)
    row, earlier_periods = number_parts(n_periods)
    return row, sample.numbers("year")[row] + period * earlier_periods


def _years(fit: Fit, sample: Sample) -> _Parts:
    """Return the cells, with those of several fitted periods cut into these."""
    sample = _as_fitted_periods(fit, sample)
    frame = sample.frame
    row = np.arange(len(sample))
    is_long = _spans_several_periods(sample, fit.sample)
    if is_long.any() and not fit.structure.has_standard:  # which pools its own years
        period = period_length(fit.sample) or 1
        row, years = cut_into_periods(sample, period)
        frame = frame.iloc[row].assign(**{sample.roles["year"]: years, "year_width": period})
    rates = PredictionRows(fit.spec, frame, "rate", {}).rates(fit.working_params)
    shares = 1 / np.bincount(row)[row]
    return _Parts(frame, rates, sparse.csr_array((shares, (row, np.arange(len(row))))))


def _as_fitted_periods(fit: Fit, sample: Sample) -> Sample:
    """Return the cells, with periods like the fit's in the place of shorter ones.

    The formula was fitted at the starts of periods, and describes their middles. So a curve is read
    for the period with the cell's own middle, and anything else for the one that holds the cell.
    """
    fitted = fit.sample
    column = fitted.roles.get("year")
    if "year_width" not in fitted.frame or column not in fit.structure.variables:
        return sample
    if isinstance(fit.structure, LawStructure) and fit.structure.uses_calendar_year:
        return sample  # the standard needs the cell's own year
    period = period_length(fitted) or 1
    covered = years_covered(sample)
    is_short = covered < period - AGE_TOLERANCE
    if not is_short.any():
        return sample

    years = sample.numbers("year")
    first = fitted.numbers("year").min()
    starts = first + period * np.floor((years - first) / period + AGE_TOLERANCE)
    if "year_width" not in sample.frame and (starts == years).all():
        return sample  # these are periods like the fit's, and only lack the column
    if _is_curve_in(fit, column):
        starts = years + (covered - period) / 2
    moved = {column: np.where(is_short, starts, years), "year_width": np.maximum(covered, period)}
    return replace(sample, frame=sample.frame.assign(**moved))


def _is_curve_in(fit: Fit, column: str) -> bool:
    """Whether a law has a rate at any value of a column, and no step or level in it."""
    structure = fit.structure
    formulas = fit.sample.call.formulas
    if not isinstance(structure, LawStructure) or any("bs(" in text for text in formulas):
        return False  # a B-spline ends with the data
    if any(column in term.variables for term in structure.random_terms):
        return False
    return {use for text in formulas for use in uses_in(text, column)} == {"number"}


def _moments(fit: Fit, lives: LivesSample) -> _Parts:
    """Return the nodes of the quadrature along each life."""
    structure = cast(LawStructure, fit.structure)
    terms = TimeVaryingTerms(structure, lives)
    rule = GaussQuadrature(structure, lives, terms, structure.predictor.refinement)
    frame, weights = rule.nodes(lives.spans(np.arange(len(lives))))
    rates = structure.predictor_at_exact_ages(frame).at(fit.working_params)
    return _Parts(frame, rates, weights)


def _spans_several_cells(sample: Sample, fitted: Sample) -> Array:
    """Mark the rows that hold several fitted age groups, or a longer period than the fit's."""
    if "age" not in sample.roles or "age" not in fitted.roles:
        return np.zeros(len(sample), dtype=bool)
    starts = sample.numbers("age") - AGE_TOLERANCE
    fitted_ages = np.unique(fitted.numbers("age"))
    first = np.searchsorted(fitted_ages, starts)
    is_wide = np.searchsorted(fitted_ages, starts + sample.deaths.width) - first > 1
    return is_wide | _spans_several_periods(sample, fitted)


def _spans_several_periods(sample: Sample, fitted: Sample) -> Array:
    if not ("year_width" in sample.frame and "year" in sample.roles and "year" in fitted.roles):
        return np.zeros(len(sample), dtype=bool)
    return years_covered(sample) > (period_length(fitted) or 1) + AGE_TOLERANCE
