"""Inference on many values at once: Wald tests, the largest t, and ranks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special, stats

from mortglm._typing import Array, Seed
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import diagonal
from mortglm.estimates.profile import MAX_PROFILED_PARAMS, Profile, count_params, warn_of_no_profile
from mortglm.estimates.sources import Matrix, dense

MAX_CORRELATED_VALUES = 10_000  # their covariance takes 0.8 GB
_DRAWS_IF_FEW = 200_000  # of the largest t; its 95 % quantile then has an error of 0.004
_DRAWS_IF_MANY = 10_000
_FEW_VALUES = 100
_RANK_DRAWS = 2_000
_NUMBERS_PER_BATCH = 2_000_000
_FEWEST_EXCEEDANCES = 100  # with fewer draws beyond it, a p-value is taken from Sidak's bound
_ZERO_EIGENVALUE = 1e-6  # of a correlation matrix
# A combination of standardised differences with less variance than this only restates the others.
# It is not quite 0 where one coefficient makes them all, as the quantity is not linear in that.
_REDUNDANT_VARIANCE = 5e-4


def joint_test(values: Linearised, null: Array, *, profiled: bool) -> pd.Series:
    """Test that the values are all `null`: by chi-square, or by F if a variance was estimated.

    The degrees of freedom are the rank of their covariance. Values without an error are left out.
    """
    positions = np.flatnonzero(values.se > 0)
    tested = values.take(positions)
    statistic = np.nan
    df = 0
    if len(positions):
        eigenvalues, eigenvectors = linalg.eigh(dense(_correlation(tested)))
        is_kept = eigenvalues > _REDUNDANT_VARIANCE
        directions = (eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])).T / tested.se
        df = len(directions)
        statistic = np.sum((directions @ (tested.values - null[positions])) ** 2)
    if profiled and count_params(tested, in_all=True) > MAX_PROFILED_PARAMS:
        warn_of_no_profile()
    elif profiled and len(positions):
        profile = Profile(values, positions)
        statistic = profile.statistic(null[positions], directions)
        if not profile.is_complete:
            warn_of_no_profile()

    df_denom = tested.df[0] if len(tested) == 1 else tested.least_df
    if df_denom == np.inf:
        return pd.Series({"statistic": statistic, "df": df, "pvalue": stats.chi2.sf(statistic, df)})
    statistic /= df
    pvalue = stats.f.sf(statistic, df, df_denom)
    return pd.Series({"statistic": statistic, "df": df, "df_denom": df_denom, "pvalue": pvalue})


class LargestT(NamedTuple):
    """The distribution of the largest absolute t statistic (Hothorn, Bretz and Westfall 2008).

    Attributes
    ----------
    smallest_pvalues : array
        Sorted draws of the p-value that the largest statistic would have by itself.
    n_values : int
    """

    smallest_pvalues: Array
    n_values: int

    @classmethod
    def of(cls, values: Linearised, rng: Seed) -> "LargestT":
        """Simulate it from the correlation of the values that have an error."""
        values = values.take(np.flatnonzero((values.se > 0) & np.isfinite(values.se)))
        if not len(values):
            return cls(np.ones(1), 1)
        generator = np.random.default_rng(rng)
        n_draws = _DRAWS_IF_FEW if len(values) <= _FEW_VALUES else _DRAWS_IF_MANY
        batches = _standardised_errors(values, n_draws, generator)
        largest = np.concatenate([np.abs(errors).max(axis=1) for errors in batches])
        # Scales that are estimated apart do not make the t statistics large together.
        df = values.shared_df
        if df == np.inf:
            return cls(np.sort(2 * special.ndtr(-largest)), len(values))
        largest /= np.sqrt(generator.chisquare(df, n_draws) / df)
        return cls(np.sort(2 * special.stdtr(df, -largest)), len(values))

    def pointwise_alpha(self, alpha: float) -> float:
        """Return the level for each interval at which all hold together with 1 - `alpha`."""
        sidak = -np.expm1(np.log1p(-alpha) / self.n_values)
        if alpha * len(self.smallest_pvalues) < _FEWEST_EXCEEDANCES:
            return float(sidak)
        return float(np.clip(np.quantile(self.smallest_pvalues, alpha), sidak, alpha))

    def adjust(self, pvalues: Array) -> Array:
        """Return the chance of so small a p-value among all the values."""
        with np.errstate(divide="ignore"):  # at a p-value of 1
            sidak = -np.expm1(self.n_values * np.log1p(-pvalues))
        n_beyond = np.searchsorted(self.smallest_pvalues, pvalues, side="right")
        simulated = np.clip(n_beyond / len(self.smallest_pvalues), pvalues, sidak)
        return np.where(n_beyond < _FEWEST_EXCEEDANCES, sidak, simulated)


def rank_limits(values: Linearised, alpha: float, rng: np.random.Generator) -> Array:
    """Return the ascending ranks, their standard errors and their limits, as four columns.

    The errors are those of the ranks of normal draws (Goldstein and Spiegelhalter 1996).
    """
    ranks = [
        stats.rankdata(values.values + values.se * errors, axis=1).astype(np.float32)
        for errors in _standardised_errors(values, _RANK_DRAWS, rng)
    ]
    draws = np.vstack(ranks)
    estimate = stats.rankdata(values.values)
    lower = np.minimum(np.quantile(draws, alpha / 2, axis=0, method="lower"), estimate)
    upper = np.maximum(np.quantile(draws, 1 - alpha / 2, axis=0, method="higher"), estimate)
    return np.column_stack([estimate, draws.std(axis=0, ddof=1), lower, upper])


def require_few_values(n_values: int) -> None:
    """Refuse to form the covariance of too many values."""
    if n_values > MAX_CORRELATED_VALUES:
        raise ValueError(
            f"This needs the covariance of {n_values:,} estimates, and the limit is "
            f'{MAX_CORRELATED_VALUES:,}. Select fewer. Among the corrections, adjust="holm" needs '
            "no covariance."
        )


def _correlation(values: Linearised) -> Matrix:
    """Return the correlation matrix. A value without an error has a row of zeros."""
    require_few_values(len(values))
    inverse_se = diagonal(1 / np.where(values.se > 0, values.se, np.inf))
    return inverse_se @ values.covariance() @ inverse_se


def _standardised_errors(
    values: Linearised, n_draws: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield normal errors with the values' correlation, in batches of draws by values."""
    correlation = _correlation(values)
    is_diagonal = isinstance(correlation, sparse.sparray) and sparse.triu(correlation, 1).nnz == 0
    root = diagonal(np.ones(len(values))) if is_diagonal else _root(dense(correlation))
    batch_size = max(_NUMBERS_PER_BATCH // len(values), 1)
    for start in range(0, n_draws, batch_size):
        size = min(batch_size, n_draws - start)
        yield (root @ rng.standard_normal((root.shape[1], size))).T


def _root(correlation: Array) -> Array:
    """Return R with R R' the matrix, and as many columns as its rank, by pivoted Cholesky."""
    # A slight gradient on the diagonal keeps rounding from choosing the pivots, and so the draws.
    tie_break = np.linspace(1 + _ZERO_EIGENVALUE, 1, len(correlation))
    weighted = correlation * tie_break * tie_break[:, None]
    factor, pivots, rank, _ = linalg.lapack.dpstrf(weighted, tol=_ZERO_EIGENVALUE, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
