"""The chi-bar-square distribution of a likelihood ratio whose null hypothesis lies on bounds."""

import numpy as np
from scipy import optimize, special
from scipy.sparse.csgraph import connected_components

from mortglm._typing import Array

_DRAWS = 4000


def mixture_weights(covariance: Array) -> Array:
    """Return, for j = 0, 1, ..., the chance that the bounded estimate has j dimensions left free.

    `covariance` is that of the bounded quantities, were they not bounded. It is singular when
    there are more bounds than dimensions, as for a Makeham term that is linear in the year.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation = np.clip(covariance / sd / sd[:, None], -1, 1)
    if len(correlation) < 3:
        return _connected_weights(correlation)
    # Independent sets of bounds, such as one for each sex, add their degrees of freedom.
    count, labels = connected_components(np.abs(correlation) > 1e-7, directed=False)
    weights = np.ones(1)
    for chosen in labels == np.arange(count)[:, None]:
        weights = np.convolve(weights, _connected_weights(correlation[np.ix_(chosen, chosen)]))
    return weights


def tail(statistic: float, dfs: Array, weights: Array, df_denom: int | None) -> float:
    """Return P(T >= statistic) for a mixture of chi-squares, over an estimated scale or not."""
    if statistic == 0:
        return 1.0
    dfs, weights = dfs[dfs > 0], weights[dfs > 0]
    if df_denom is None:
        return float(weights @ special.chdtrc(dfs, statistic))
    return float(weights @ special.fdtrc(dfs, df_denom, statistic / dfs))


def _connected_weights(correlation: Array) -> Array:
    if len(correlation) < 2:
        return np.full(2, 0.5) if len(correlation) else np.ones(1)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-10
    if kept.sum() == 1:
        return np.full(2, 0.5)
    if kept.sum() == 2:  # a wedge, whose edges are the two bounds that are least alike
        lean = np.arcsin(correlation.min()) / (2 * np.pi)
        return np.array([0.25 - lean, 0.5, 0.25 + lean])
    if len(correlation) == 3:
        none, every = _octant(np.linalg.inv(correlation)), _octant(correlation)
        return np.array([none, 0.5 - every, 0.5 - none, every])
    return _simulated_weights(vectors[:, kept] * np.sqrt(values[kept]))


def _octant(covariance: Array) -> float:
    """Return the chance that three centred normal variables are all positive."""
    sd = np.sqrt(np.diag(covariance))
    correlations = (covariance / sd / sd[:, None])[np.triu_indices(3, 1)]
    return float(1 / 8 + np.arcsin(correlations).sum() / (4 * np.pi))


def _simulated_weights(normals: Array) -> Array:
    """Project standard normal draws on the cone ``normals @ x >= 0``, through its polar cone."""
    size, edges = normals.shape[1], np.ascontiguousarray(normals.T)
    draws = np.random.default_rng(0).standard_normal((_DRAWS, size))
    binding = [
        np.count_nonzero(optimize.nnls(edges, draw, maxiter=50 * len(normals))[0]) for draw in draws
    ]
    weights = np.bincount(size - np.minimum(binding, size), minlength=size + 1).astype(float)
    for half in (weights[::2], weights[1::2]):  # in theory each sums to one half
        half /= 2 * half.sum()
    return weights
