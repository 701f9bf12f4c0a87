"""The chi-bar-square distribution: that of a likelihood ratio whose null lies on bounds.

It is a mixture of chi-squares, P(T >= t) = sum_j w_j P(chi2_j >= t). See Kudo (1963), Self and
Liang (1987) and Shapiro (1988).
"""

import numpy as np
from scipy import optimize, special
from scipy.sparse.csgraph import connected_components

from mortglm._typing import Array

_N_DRAWS = 4000  # for weights that have no closed form
_ZERO_CORRELATION = 1e-7
_ZERO_EIGENVALUE = 1e-10


def mixture_weights(covariance: Array) -> Array:
    """Return w_0, w_1, ...: the probability that the bounded estimate has j free dimensions.

    `covariance` is that of the bounded quantities, were they not bounded. It is singular when
    there are more bounds than dimensions, as for a Makeham term that is linear in the year.
    """
    correlation = np.clip(_correlation(covariance), -1, 1)
    if len(correlation) < 3:
        return _block_weights(correlation)

    # Independent blocks of bounds, such as one for each sex, add their degrees of freedom.
    is_correlated = np.abs(correlation) > _ZERO_CORRELATION
    n_blocks, block_of_bound = connected_components(is_correlated, directed=False)
    weights = np.ones(1)
    for block in range(n_blocks):
        in_block = block_of_bound == block
        weights = np.convolve(weights, _block_weights(correlation[np.ix_(in_block, in_block)]))
    return weights


def mixture_pvalue(
    statistic: float | Array, dfs: Array, weights: Array, df_denom: float | Array | None
) -> Array:
    """Return P(T >= statistic), for a mixture of chi-squares with `dfs` degrees of freedom.

    If T has been divided by an estimated scale, with `df_denom` degrees of freedom, each
    chi-square becomes its df times an F variable. For many tests, all but `dfs` have a first axis
    with an entry for each.
    """
    # The component with no degrees of freedom is a point mass at zero.
    weights = weights[..., dfs > 0]
    dfs = dfs[dfs > 0]
    column = np.expand_dims(statistic, -1)
    if df_denom is None:
        tails = special.chdtrc(dfs, column)
    else:
        tails = special.fdtrc(dfs, np.expand_dims(df_denom, -1), column / dfs)
    return np.where(statistic == 0, 1.0, (weights * tails).sum(axis=-1))


def _block_weights(correlation: Array) -> Array:
    """Return the weights of one block of bounds: in closed form if there is one, or simulated."""
    n_bounds = len(correlation)
    if n_bounds == 0:
        return np.ones(1)
    if n_bounds == 1:
        return np.full(2, 0.5)

    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    is_positive = eigenvalues > _ZERO_EIGENVALUE
    rank = is_positive.sum()
    if rank == 1:
        return np.full(2, 0.5)
    if rank == 2:
        # The cone is a wedge in a plane. Its edges are the two least correlated bounds.
        shift = np.arcsin(correlation.min()) / (2 * np.pi)
        return np.array([0.25 - shift, 0.5, 0.25 + shift])
    if n_bounds == 3:
        none_free = _orthant_probability(np.linalg.inv(correlation))
        all_free = _orthant_probability(correlation)
        return np.array([none_free, 0.5 - all_free, 0.5 - none_free, all_free])
    return _simulated_weights(eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive]))


def _orthant_probability(covariance: Array) -> float:
    """Return the probability that three centred normal variables are all positive."""
    correlations = _correlation(covariance)[np.triu_indices(3, 1)]
    return float(1 / 8 + np.arcsin(correlations).sum() / (4 * np.pi))


def _simulated_weights(bounds: Array) -> Array:
    """Estimate the weights by projecting standard normal draws on the cone ``bounds @ x >= 0``.

    Non-negative least squares projects on the polar cone. Each of its positive coefficients is an
    active bound of the projection on the cone itself.
    """
    n_bounds, n_dimensions = bounds.shape
    polar_edges = np.ascontiguousarray(bounds.T)
    draws = np.random.default_rng(0).standard_normal((_N_DRAWS, n_dimensions))
    n_active = []
    for draw in draws:
        coefficients, _ = optimize.nnls(polar_edges, draw, maxiter=50 * n_bounds)
        n_active.append(np.count_nonzero(coefficients))

    n_free = n_dimensions - np.minimum(n_active, n_dimensions)
    weights = np.bincount(n_free, minlength=n_dimensions + 1).astype(float)
    # In theory the even weights sum to one half, and so do the odd ones.
    weights[::2] /= 2 * weights[::2].sum()
    weights[1::2] /= 2 * weights[1::2].sum()
    return weights


def _correlation(covariance: Array) -> Array:
    sd = np.sqrt(np.diag(covariance))
    return covariance / sd / sd[:, None]
