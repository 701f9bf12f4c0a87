"""The variance of a total of deaths, under all that a fit assumes about its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.fitting.covariance import sandwich
from mortglm.fitting.fit import Fit
from mortglm.samples.observations import Observations
from mortglm.samples.sample import Sample

_MIN_INFLATION = 1e-12  # data without noise give 0


class DeathVariance(NamedTuple):
    """For each group, the variance of its deaths over their mean, and its degrees of freedom."""

    inflation: Array
    df: Array


def death_variance(fit: Fit, sample: Sample, mean: Array, group: Array) -> DeathVariance:
    """Return the variance of the weighted deaths in groups of rows, which are numbered from 0.

    `sample` is ``fit.sample.before_estimator`` or else other data, and `mean` holds the deaths
    that the fit expects in its rows.

    A robust fit takes each group's variance from its residuals around the group's own level. That
    needs deaths, and two clusters or rows. Other groups, and other data, get the model's variance
    times the ratio of the robust to the model's variance in all the fitted rows.
    """
    variance = model_variance([(slice(None), observations_of(fit))], sample, mean, group)
    has_residuals = sample is fit.sample.before_estimator and sample.deaths.response.any()
    if not (fit.options.is_robust and has_residuals):
        return variance

    fitted_group = group[np.isin(sample.positions, fit.sample.positions)]
    robust = _robust_variance(fit, fitted_group, len(variance.inflation))
    has_own = ~np.isnan(robust.inflation)
    inflation = np.where(has_own, np.maximum(robust.inflation, _MIN_INFLATION), variance.inflation)
    return DeathVariance(inflation, np.where(has_own, robust.df, variance.df))


def model_variance(
    parts: Sequence[tuple[Array | slice, Observations]], sample: Sample, mean: Array, group: Array
) -> DeathVariance:
    """Do as `death_variance`, from the family and the scale of each part of the rows."""
    variances = np.empty(len(sample))
    for rows, observations in parts:
        unscaled = _model_variances(sample, mean, np.array(observations.extra))
        variances[rows] = observations.scale * unscaled[rows]
    inflation = np.bincount(group, variances) / np.bincount(group, reported_weights(sample) * mean)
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
    elif fit.options.is_robust:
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


def group_numbers(labels: list[pd.Series]) -> Array:
    """Number the rows by their groups, in the order of a table that is grouped by these labels."""
    return labels[0].groupby(labels, observed=True, dropna=False).ngroup().to_numpy()


def reported_weights(sample: Sample) -> Array:
    """Return the weights of the deaths, with amounts in the user's own money."""
    return sample.numbers("amounts") if sample.is_by_amount else sample.deaths.weights


def _model_variances(sample: Sample, mean: Array, extra: Array) -> Array:
    """Return the variance of each row's weighted deaths. A weight is a count, unless an amount."""
    weights = reported_weights(sample)
    if sample.is_by_amount:
        weights = weights**2
    return weights * sample.deaths.variance(mean, extra)


def _design_effect(fit: Fit) -> float:
    """Return the robust variance of all the fitted deaths over the model's."""
    sample = fit.sample
    robust = _robust_variance(fit, np.zeros(len(sample), dtype=int), n_groups=1)
    variance = _model_variances(sample, fit.fitted, fit.point.extra).sum()
    return float(robust.inflation[0] * (reported_weights(sample) @ fit.fitted) / variance)


def _robust_variance(fit: Fit, group: Array, n_groups: int) -> DeathVariance:
    """Return the sandwich variance in groups of the fitted rows; NaN where there is none."""
    weights = reported_weights(fit.sample)
    weighted_deaths = weights * fit.sample.deaths.response
    weighted_mean = weights * fit.fitted
    actual = np.bincount(group, weighted_deaths, n_groups)
    ratio = actual[group] / np.bincount(group, weighted_mean)[group]
    residuals = weighted_deaths - ratio * weighted_mean

    n_units = _count_units(fit, group, n_groups)
    n_all_units = _count_units(fit, np.zeros_like(group), 1)[0]
    active = fit.active_set
    constraints = np.concatenate([active.constraints.matrix, active.bounds.matrix])
    constraints = fit.coordinates.gradient_to_working(constraints)

    inflation = np.full(n_groups, np.nan)
    for number in np.flatnonzero((actual > 0) & (n_units > 1)):
        influence = np.where(group == number, residuals, 0.0)[:, None]
        variance = sandwich(fit.point, influence, constraints, fit.options, fit.df_resid).item()
        # Estimating a group's own level takes 1 / n of the variance of its n units.
        correction = (1 - 1 / n_all_units) / (1 - 1 / n_units[number])
        inflation[number] = correction * variance / actual[number]

    df = np.full(n_groups, degrees_of_freedom(fit))
    if fit.options.use_t is not False:
        df = np.where(n_units < n_all_units, np.minimum(df, n_units - 1), df)
    return DeathVariance(inflation, df)


def _count_units(fit: Fit, group: Array, n_groups: int) -> Array:
    """Count the independent units in each group: its clusters, or else its lives or cells."""
    clusters = fit.options.groups
    if clusters is not None:
        counts = pd.DataFrame(clusters).groupby(group).nunique().min(axis=1)
        return counts.reindex(range(n_groups), fill_value=0).to_numpy()
    sample = fit.sample
    are_copies = not sample.has_one_rate_per_row and not sample.is_by_amount
    copies = np.maximum(sample.deaths.weights, 1) if are_copies else None
    return np.bincount(group, copies, n_groups)
