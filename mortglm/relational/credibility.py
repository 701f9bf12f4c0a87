"""Credibility: each group's mortality ratio under a random level, and the weight of its data."""

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.fitting.fit import Fit
from mortglm.inference.death_variance import reported_weights

_LOG_STEP = 1e-5  # of a central difference in the log rates


def with_credibility(fit: Fit, table: pd.DataFrame, groups: Array, alpha: float) -> pd.DataFrame:
    """Add the fitted ratios and the weights to a table by the groups of a random level.

    `groups` gives each row's position in `table`. A table by other groups is returned as it is.
    """
    penalty = fit.spec.penalty or Penalty.none()
    for term, effects in zip(fit.structure.random_terms, penalty.random, strict=True):
        if term.kind != "level" or set(term.levels.names) != set(table.index.names):
            continue
        labels = table.index
        if isinstance(labels, pd.MultiIndex):
            labels = labels.reorder_levels(term.levels.names)
        information = fit.penalised_information.unpenalised.diagonal()[effects.positions]
        weights = pd.Series(information / (information + penalty.weights_of(effects)), term.levels)

        deaths, log_errors = _fitted_deaths(fit, groups, len(table))
        ratios = deaths / table["expected"]
        factors = np.exp(fit.error_distribution.isf(alpha / 2) * log_errors)
        return table.assign(
            credibility=weights.reindex(labels).to_numpy(),
            weighted_ratio=ratios,
            weighted_lower=ratios / factors,
            weighted_upper=ratios * factors,
        )
    return table


def _fitted_deaths(fit: Fit, groups: Array, n_groups: int) -> tuple[Array, Array]:
    """Return each group's fitted deaths, and the standard error of their log."""
    sample = fit.sample.before_estimator
    rates = fit.point.rates
    if len(sample) != fit.spec.nobs:  # least squares has left out the rows without deaths
        predictor = fit.structure.predictor_on(sample.frame, sample.deaths.width)
        rates = predictor.at(fit.likelihood.split(fit.working_params)[0])

    weights = reported_weights(sample)
    totals = np.bincount(groups, weights * sample.deaths.mean(rates.log_rate), n_groups)
    above = sample.deaths.mean(rates.log_rate + _LOG_STEP)
    below = sample.deaths.mean(rates.log_rate - _LOG_STEP)
    derivatives = weights * (above - below) / (2 * _LOG_STEP) / totals[groups]
    by_group = sparse.csr_array((derivatives, (groups, np.arange(len(groups)))))
    return totals, np.sqrt(fit.covariance.variances_of(by_group @ rates.sparse_jacobian()))
