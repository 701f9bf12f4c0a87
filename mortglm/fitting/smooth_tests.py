"""A restricted likelihood-ratio test of whether a smooth is needed.

The fall in deviance that a smooth gives is not chi-square on its effective degrees of freedom,
least of all when the data have chosen the penalty. So the smooth is written as a mixed model: its
unpenalised directions are fixed effects, and its penalised ones are random effects. Under the null
hypothesis their scores are normal, with a known covariance. The statistic is the restricted
likelihood ratio of those scores at the best penalty. Its distribution is simulated, with the
penalty chosen again in each draw (Crainiceanu and Ruppert 2004).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from mortglm._typing import Array
from mortglm.engine.factors import Factor
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import RoughnessPenalty

# Only the smoothest penalised directions are tested. The test has the right size without the rest.
_N_PENALISED_DIRECTIONS = 100
_N_DRAWS = 20_000
_N_TAIL_DRAWS = 100  # with fewer draws above the statistic, the p-value is extrapolated
_MIN_INFORMATION = 1e-7  # a direction left with a smaller share of its own is in the null model


class PenaltyEigenvectors(NamedTuple):
    """Directions in parameter space: the eigenvectors of a penalty, with their eigenvalues."""

    columns: Array  # parameters by directions
    eigenvalues: Array  # the eigenvalues; 0 for a direction that is not penalised

    @classmethod
    def of(cls, smooth: RoughnessPenalty, size: int, *, with_penalised: bool = True) -> Self:
        """Return a smooth's unpenalised directions, and optionally its smoothest other ones.

        `size` is the number of the predictor's parameters.
        """
        vectors, eigenvalues = smooth.smoothest_eigenvectors(
            _N_PENALISED_DIRECTIONS if with_penalised else 0
        )
        columns = np.zeros((size, len(eigenvalues)))
        columns[smooth.positions] = vectors
        return cls(columns, eigenvalues)

    def projected(self, constraints: Array) -> "PenaltyEigenvectors":
        """Project the directions on the constraints' null space, and drop those that vanish."""
        columns = self.columns - np.linalg.pinv(constraints) @ (constraints @ self.columns)
        is_kept = np.linalg.norm(columns, axis=0) > 1e-6
        return PenaltyEigenvectors(columns[:, is_kept], self.eigenvalues[is_kept])


class SmoothTest(NamedTuple):
    """The result of the test. Both numbers are NaN if it cannot be made."""

    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class NullModel:
    """A null hypothesis, in the linear approximation of a model at its estimate.

    Attributes
    ----------
    information : PenalisedInformation
        The penalised information at the estimate.
    factor : Factor
        The factor of that information, subject to the constraints of the null hypothesis.
    change : array
        The step from the estimate to parameters that meet the hypothesis.
    """

    information: PenalisedInformation
    factor: Factor
    change: Array

    @classmethod
    def from_information(cls, information: PenalisedInformation) -> Self:
        """Take a fitted model itself, given by its penalised information, as the hypothesis."""
        n_params = information.constraint_matrix.shape[1]
        return cls(information, information.factor, np.zeros(n_params))

    def test(self, effects: Array, penalties: Array, scale: float, df: float | None) -> SmoothTest:
        """Test whether further terms should be added to the null model.

        `effects` is their design on the scale of the log rate, rows by terms. `penalties` is the
        penalty on each, 0 for a fixed effect. `df` is that of the `scale`, if it was estimated.
        """
        norms = np.sqrt((effects * self._weighted(effects)).sum(axis=0))
        is_used = norms > 1e-9 * norms.max(initial=0)
        norms = norms[is_used]
        penalties = penalties[is_used]
        score, information = self._efficient_scores(effects[:, is_used] / norms)
        if not (is_used.any() and np.isfinite(information).all() and scale > 0):
            return SmoothTest(np.nan, np.nan)
        prior_sds = norms / np.sqrt(np.where(penalties > 0, penalties, np.inf))
        return _restricted_likelihood_ratio(score / np.sqrt(scale), information, prior_sds, df)

    def _efficient_scores(self, effects: Array) -> tuple[Array, Array]:
        """Return the scores and information of further terms, adjusted for the null model's.

        With Z the `effects`, X the Jacobian, W the weights, s the rows' scores and g the penalised
        gradient, they are ``Z's - B'g`` and ``Z'WZ - Z'WX B``, where ``B = (I + P)^-1 X'WZ``.
        """
        point = self.information.point
        jacobian = point.rates.sparse_jacobian()

        # The scores and the gradient at the null parameters, to first order.
        log_rate_change = (jacobian @ self.change)[:, None]
        row_scores = point.derivatives.score - self._weighted(log_rate_change)[:, 0]
        null_params = point.params[: len(self.change)] + self.change
        _, penalty_gradient = self.information.penalty.at(null_params)
        gradient = jacobian.T @ row_scores - penalty_gradient

        weighted_effects = self._weighted(effects)
        cross_information = jacobian.T @ weighted_effects
        coefficients = self.factor.solve(cross_information)
        score = row_scores @ effects - gradient @ coefficients
        information = effects.T @ weighted_effects - cross_information.T @ coefficients
        return score, information

    def _weighted(self, columns: Array) -> Array:
        """Return ``W @ columns``, where W is the expected information of the rows' log rates."""
        derivatives = self.information.point.derivatives
        weighted = derivatives.expected[:, None] * columns
        if derivatives.coupling is None:
            return weighted
        return weighted + derivatives.coupling @ columns


def _restricted_likelihood_ratio(
    score: Array, information: Array, prior_sds: Array, df: float | None
) -> SmoothTest:
    """Test fixed and random effects together.

    A fixed effect has 0 in `prior_sds`. Those of the random effects are known up to one factor.
    """
    z_fixed, z_random, singular_values = _independent_scores(score, information, prior_sds)
    n_fixed = len(z_fixed)
    statistic = float(z_fixed @ z_fixed)
    if len(z_random) == 0:
        if n_fixed == 0:
            return SmoothTest(0.0, 1.0)
        return SmoothTest(statistic, _chi2_tail(statistic, n_fixed, df))

    shrinkage, log_determinants = _penalty_grid(singular_values)
    statistic += max((shrinkage @ z_random**2 - log_determinants).max(), 0.0)
    return SmoothTest(statistic, variance_pvalue(statistic, singular_values, df, n_fixed))


def _penalty_grid(singular_values: Array) -> tuple[Array, Array]:
    """Return r / (1 + r) and the sum of log(1 + r), with a row for each of many penalties.

    If a z has variance 1 + r, twice its log-likelihood ratio is z^2 r / (1 + r) - log(1 + r).
    """
    eigenvalues = np.maximum(singular_values / singular_values[0], 1e-7) ** 2
    log_variances = np.arange(-4, 6 - np.log(eigenvalues[-1]), 0.4)
    variance_ratios = np.exp(log_variances)[:, None] * eigenvalues
    return variance_ratios / (1 + variance_ratios), np.log1p(variance_ratios).sum(axis=1)


def variance_pvalue(
    statistic: float, singular_values: Array, df: float | None, n_fixed: int = 0
) -> float:
    """Return the p-value of a restricted likelihood ratio for one variance and `n_fixed` effects.

    `singular_values` are the roots of the eigenvalues of the random effects' information.
    """
    draws = _simulate_statistic(n_fixed, *_penalty_grid(singular_values), df)
    tail_start = draws[-_N_TAIL_DRAWS]
    if statistic <= tail_start:
        return float(np.mean(draws >= statistic))
    # Beyond the draws, the tail is taken to fall as that of a chi-square.
    tail_ratio = _chi2_tail(statistic, n_fixed + 1, df) / _chi2_tail(tail_start, n_fixed + 1, df)
    return tail_ratio * _N_TAIL_DRAWS / _N_DRAWS


def _independent_scores(
    score: Array, information: Array, prior_sds: Array
) -> tuple[Array, Array, Array]:
    """Transform the scores into variables that are independent N(0, 1) under the null hypothesis.

    Return those of the fixed effects, those of the random effects, and for each of the latter the
    standard deviation that the random effects add to it, up to one factor and largest first.
    """
    is_fixed = prior_sds == 0
    is_random = prior_sds > 0
    fixed_whitening, _ = _whitening_and_root(information[np.ix_(is_fixed, is_fixed)])
    z_fixed = score[is_fixed] @ fixed_whitening

    # Adjust the random effects for the fixed ones.
    cross = information[np.ix_(is_random, is_fixed)] @ fixed_whitening
    adjusted_score = score[is_random] - cross @ z_fixed
    adjusted_information = information[np.ix_(is_random, is_random)] - cross @ cross.T
    whitening, root = _whitening_and_root(adjusted_information)

    # Rotate them, so that they are independent under the alternative too.
    rotation, singular_values, _ = np.linalg.svd(root.T * prior_sds[is_random], full_matrices=False)
    return z_fixed, adjusted_score @ whitening @ rotation, singular_values


def _simulate_statistic(
    n_fixed: int, shrinkage: Array, log_determinants: Array, df: float | None
) -> Array:
    """Return sorted draws of the statistic under the null hypothesis, always from the same seed."""
    n_random = shrinkage.shape[1]
    rng = np.random.default_rng(0)
    scale = 1.0 if df is None else rng.chisquare(df, (_N_DRAWS, 1)) / df
    squares = rng.standard_normal((_N_DRAWS, n_fixed + n_random)) ** 2 / scale
    by_penalty = squares[:, n_fixed:] @ shrinkage.T - log_determinants
    random_part = np.maximum(by_penalty.max(axis=1), 0)
    return np.sort(random_part + squares[:, :n_fixed].sum(axis=1))


def _whitening_and_root(information: Array) -> tuple[Array, Array]:
    """Return ``V D^-1/2`` and ``V D^1/2`` for ``information = V D V'``, less its null space."""
    eigenvalues, vectors = np.linalg.eigh(information)
    is_kept = eigenvalues > _MIN_INFORMATION
    roots = np.sqrt(eigenvalues[is_kept])
    return vectors[:, is_kept] / roots, vectors[:, is_kept] * roots


def _chi2_tail(statistic: float, n_terms: int, df: float | None) -> float:
    """Return the upper tail of a chi-square, or of `n_terms` times F if the scale has `df`."""
    distribution = stats.chi2(n_terms) if df is None else stats.f(n_terms, df, scale=n_terms)
    return float(distribution.sf(statistic))
