"""The variance of a total of deaths, under all that a fit assumes about its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.covariance import sandwich
from mortglm.fitting.fit import Fit
from mortglm.inference.row_groups import RowGroups
from mortglm.samples.amounts import amount_of_a_death, in_lives
from mortglm.samples.observations import Observations
from mortglm.samples.sample import Sample

_MIN_INFLATION = 1e-12  # data without noise give 0
_ADDED_DEATHS = 5  # in `_selection_by_amount`; benchmarks/records.py measures the coverage


class DeathVariance(NamedTuple):
    """For each group, the variance of its deaths over their mean, and its degrees of freedom."""

    inflation: Array
    df: Array


class _Parts(NamedTuple):
    """The fitted rows, or their pieces, with their weighted deaths."""

    row: Array
    group: Array
    actual: Array
    expected: Array


def death_variance(fit: Fit, groups: RowGroups, mean: Array, *, are_fitted: bool) -> DeathVariance:
    """Return the variance of the weighted deaths in groups of rows.

    `mean` holds the deaths that the fit expects in the rows. If they `are_fitted`, they come from
    ``fit.sample.before_estimator``, though they may be counted otherwise, or be pieces of lives.

    A robust fit takes each group's variance from its residuals around the group's own level. That
    needs deaths, and two clusters or rows. Other groups, and other data, get the model's variance
    times the ratio of the robust to the model's variance in all the fitted rows.
    """
    sample = groups.sample
    variance = model_variance([(slice(None), observations_of(fit))], sample, mean, groups.numbers)
    if not (are_fitted and uses_residuals(fit) and sample.deaths.response.any()):
        return variance

    positions = fit.sample.before_estimator.positions[groups.rows]
    fitted_row = pd.Index(fit.sample.positions).get_indexer(pd.Index(positions))
    weights = reported_weights(sample)
    parts = _Parts(fitted_row, groups.numbers, weights * sample.deaths.response, weights * mean)
    parts = _Parts._make(values[fitted_row >= 0] for values in parts)
    robust = _robust_variance(fit, parts, len(variance.inflation))
    has_own = ~np.isnan(robust.inflation)
    inflation = np.where(has_own, np.maximum(robust.inflation, _MIN_INFLATION), variance.inflation)
    return DeathVariance(inflation, np.where(has_own, robust.df, variance.df))


def uses_residuals(fit: Fit) -> bool:
    """Whether the fit is robust, for any other reason than that it is by amounts.

    The residuals of amounts rest on a few large deaths, and make too narrow an interval.
    """
    is_default_of_amounts = fit.sample.is_by_amount and fit.options.cov_type == "HC0"
    return fit.options.is_robust and not is_default_of_amounts


@np.errstate(invalid="ignore")  # a group may have no amounts
def model_variance(
    parts: Sequence[tuple[Array | slice, Observations]], sample: Sample, mean: Array, group: Array
) -> DeathVariance:
    """Do as `death_variance`, from the family and the scale of each part of the rows."""
    variances = np.empty(len(sample))
    for rows, observations in parts:
        unscaled = _model_variances(sample, mean, np.array(observations.extra))
        variances[rows] = observations.scale * unscaled[rows]
    inflation = np.bincount(group, variances) / np.bincount(group, reported_weights(sample) * mean)
    if sample.is_by_amount:
        inflation *= _selection_by_amount(sample, mean, group)
    df = min(observations.df for _, observations in parts)
    return DeathVariance(np.maximum(inflation, _MIN_INFLATION), np.full(len(inflation), df))


def observations_of(fit: Fit) -> Observations:
    """Return the columns of a fit's deaths, and all that it assumes about their variance."""
    sample = fit.sample
    extra = fit.params[len(fit.params) - len(sample.family.extra_names) :]
    if len(sample) == 0:  # after remove_data()
        scale = fit.covariance.scale if fit.estimator.by_likelihood else 1.0
    elif not sample.deaths.response.any():  # nothing shows the scatter
        return Observations.of(sample)._replace(extra=tuple(extra))
    elif uses_residuals(fit):
        scale = _design_effect(fit)
    else:
        scale = fit.comparison_scale(fit.options.scale)
    return Observations.of(sample)._replace(
        extra=tuple(extra), scale=scale, df=degrees_of_freedom(fit)
    )


def degrees_of_freedom(fit: Fit) -> float:
    """Return those of the fit's t distribution, or infinity for the normal one."""
    options = fit.options
    # Least squares estimates the variance of its own errors, and not that of the deaths.
    is_only_least_squares = (
        not fit.estimator.by_likelihood
        and not options.use_t
        and not isinstance(options.scale, str)
        and options.groups is None
    )
    return float(fit.df_denom) if fit.use_t and not is_only_least_squares else np.inf


def reported_weights(sample: Sample) -> Array:
    """Return the weights of the deaths, with amounts in the user's own money."""
    if sample.has_sums_of_amounts:
        return sample.numbers("weights", default=1.0)
    return sample.numbers("amounts") if sample.is_by_amount else sample.deaths.weights


def _model_variances(sample: Sample, mean: Array, extra: Array) -> Array:
    """Return the variance of each row's weighted deaths. A weight is a count, unless an amount."""
    weights = reported_weights(sample)
    if sample.is_by_amount:
        weights = weights * amount_of_a_death(sample)
    return weights * sample.deaths.variance(mean, extra)


def _selection_by_amount(sample: Sample, mean: Array, group: Array) -> Array:
    """Return the factor by which the amounts of a group's deaths differ from those expected.

    The rich may die less than the model says. If the hazard is a power of a lognormal amount, the
    mean amount of a death and a sum's variance over its mean change by this same factor. A few
    deaths say little of it, so some are added that have the expected amounts.
    """
    lives = in_lives(sample, mean)
    if lives is None:
        return np.ones(1)
    weights = reported_weights(sample)
    actual = np.bincount(group, weights * sample.deaths.response)
    expected = np.bincount(group, weights * mean)
    variance = np.bincount(group, weights * mean * amount_of_a_death(sample))
    counts = sample.numbers("weights", default=1.0)
    n_deaths, n_expected = (np.bincount(group, counts * values) for values in lives)
    added = _ADDED_DEATHS * variance / expected
    return (actual + added) / (n_deaths * expected / n_expected + added)


def _design_effect(fit: Fit) -> float:
    """Return the robust variance of all the fitted deaths over the model's."""
    sample = fit.sample
    weights = reported_weights(sample)
    rows = np.arange(len(sample))
    parts = _Parts(
        rows, np.zeros_like(rows), weights * sample.deaths.response, weights * fit.fitted
    )
    robust = _robust_variance(fit, parts, n_groups=1)
    variance = _model_variances(sample, fit.fitted, fit.point.extra).sum()
    if sample.is_by_amount:
        variance *= _selection_by_amount(sample, fit.fitted, parts.group)[0]
    return float(robust.inflation[0] * parts.expected.sum() / variance)


def _robust_variance(fit: Fit, parts: _Parts, n_groups: int) -> DeathVariance:
    """Return the sandwich variance in groups of the fitted rows; NaN where there is none."""
    group = parts.group
    actual = np.bincount(group, parts.actual, n_groups)
    ratio = actual[group] / np.bincount(group, parts.expected)[group]
    residuals = parts.actual - ratio * parts.expected

    n_rows = len(fit.sample)
    n_units = _count_units(fit, parts.row, group, n_groups)
    n_all_units = _count_units(fit, np.arange(n_rows), np.zeros(n_rows, dtype=int), 1)[0]
    active = fit.active_set
    constraints = np.concatenate([active.constraints.matrix, active.bounds.matrix])
    constraints = fit.coordinates.gradient_to_working(constraints)

    inflation = np.full(n_groups, np.nan)
    for number in np.flatnonzero((actual > 0) & (n_units > 1)):
        is_member = group == number
        influence = np.bincount(parts.row[is_member], residuals[is_member], n_rows)[:, None]
        variance = sandwich(fit.point, influence, constraints, fit.options, fit.df_resid).item()
        # Estimating a group's own level takes 1 / n of the variance of its n units.
        correction = (1 - 1 / n_all_units) / (1 - 1 / n_units[number])
        inflation[number] = correction * variance / actual[number]

    df = np.full(n_groups, degrees_of_freedom(fit))
    if fit.options.use_t is not False:
        df = np.where(n_units < n_all_units, np.minimum(df, n_units - 1), df)
    return DeathVariance(inflation, df)


def _count_units(fit: Fit, rows: Array, group: Array, n_groups: int) -> Array:
    """Count the independent units in each group: its clusters, or else its lives or cells."""
    clusters = fit.options.groups
    if clusters is not None:
        counts = pd.DataFrame(clusters[rows]).groupby(group).nunique().min(axis=1)
        return counts.reindex(range(n_groups), fill_value=0).to_numpy()
    sample = fit.sample
    are_copies = not sample.has_one_rate_per_row and not sample.is_by_amount
    copies = np.maximum(sample.deaths.weights[rows], 1) if are_copies else None
    return np.bincount(group, copies, n_groups)
