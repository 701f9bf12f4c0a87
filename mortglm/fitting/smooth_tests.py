"""Whether a smooth is needed: a test that allows for the choice of its penalty.

A gain in deviance is no chi-square on the gain in degrees of freedom, least of all when the data
have chosen the penalty. But under the null hypothesis the scores along the smooth's bends are
normal, with a covariance that we know. The test is the restricted likelihood ratio of those scores,
at the best penalty, and its distribution is simulated with that choice made anew in each draw
(Crainiceanu and Ruppert 2004).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats

from mortglm._typing import Array
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import RoughnessPenalty

_BENDS = 100  # of each smooth, the gentlest; leaving out the rest costs no accuracy of size
_DRAWS, _FEWEST_BEYOND = 20_000, 100
_SPANNED = 1e-7  # the share of a direction's information below which the null model has it


class Directions(NamedTuple):
    """Changes in the parameters, as columns, and the cost of each; 0 if it is not penalised."""

    columns: Array
    costs: Array

    @classmethod
    def of(cls, smooth: RoughnessPenalty, size: int, *, bends: bool = True) -> Self:
        vectors, costs = smooth.smoothest(_BENDS * bends)
        columns = np.zeros((size, len(costs)))
        columns[smooth.where] = vectors
        return cls(columns, costs)

    def within(self, constraints: Array) -> "Directions":
        """Take out of each direction what the constraints forbid."""
        columns = self.columns - np.linalg.pinv(constraints) @ (constraints @ self.columns)
        left = np.linalg.norm(columns, axis=0) > 1e-6
        return Directions(columns[:, left], self.costs[left])


class SmoothTest(NamedTuple):
    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False)
class Null:
    """A fit's linearisation, in which some parameters may be held at other values.

    Attributes
    ----------
    balance : PenalisedInformation
    factor
        Of the penalised information, inside all that the null hypothesis holds.
    change : array
        From the estimate to a point that meets the hypothesis.
    """

    balance: PenalisedInformation
    factor: Any
    change: Array

    @classmethod
    def at(cls, balance: PenalisedInformation) -> Self:
        """Take the fit itself as the null hypothesis."""
        return cls(balance, balance.factor, np.zeros(balance.held.shape[1]))

    def scores(self, effects: Array) -> tuple[Array, Array]:
        """Return the scores and information of further terms, net of the model's own.

        `effects` holds what they would add to the log rates, as rows by terms of unit weight.
        """
        point = self.balance.point
        jacobian = point.rates.sparse_jacobian()
        score = point.derivatives.score - self.weighted((jacobian @ self.change)[:, None])[:, 0]
        own = point.params[: len(self.change)] + self.change
        gradient = jacobian.T @ score - self.balance.penalty.at(own)[1]
        weighted = self.weighted(effects)
        cross = jacobian.T @ weighted
        follow = self.factor.solve(cross)
        return score @ effects - gradient @ follow, effects.T @ weighted - cross.T @ follow

    def weighted(self, effects: Array) -> Array:
        terms = self.balance.point.derivatives
        weighted = terms.expected[:, None] * effects
        return weighted if terms.coupling is None else weighted + terms.coupling @ effects

    def test(self, effects: Array, costs: Array, scale: float, df: float | None) -> SmoothTest:
        """Test further terms. `df` is that of the `scale`, if it was estimated."""
        sizes = np.sqrt((effects * self.weighted(effects)).sum(axis=0))
        used = sizes > 1e-9 * sizes.max(initial=0)
        score, information = self.scores(effects[:, used] / sizes[used])
        if not (used.any() and np.isfinite(information).all() and scale > 0):
            return SmoothTest(np.nan, np.nan)
        spreads = sizes[used] / np.sqrt(np.where(costs[used] > 0, costs[used], np.inf))
        return _restricted_ratio(score / np.sqrt(scale), information, spreads, df)


def _restricted_ratio(
    score: Array, information: Array, spreads: Array, df: float | None
) -> SmoothTest:
    """Test free terms, whose spread is 0, with others whose prior spreads are known in ratio."""
    free, bent = spreads == 0, spreads > 0
    whiten = _principal(information[np.ix_(free, free)])[0]
    fixed, shared = score[free] @ whiten, information[np.ix_(bent, free)] @ whiten
    whiten, roots = _principal(information[np.ix_(bent, bent)] - shared @ shared.T)
    turn, signals, _ = np.linalg.svd(roots.T * spreads[bent], full_matrices=False)
    random = (score[bent] - shared @ fixed) @ whiten @ turn
    count, statistic = len(fixed), float(fixed @ fixed)
    if not len(random):
        if not count:
            return SmoothTest(0.0, 1.0)
        return SmoothTest(statistic, _tail(statistic, count, df))

    # Each row is a penalty: from none of the bends to nearly all of them.
    signals = np.maximum(signals / signals[0], 1e-7) ** 2
    ratios = np.exp(np.arange(-4, 6 - np.log(signals[-1]), 0.4))[:, None] * signals
    shares, price = ratios / (1 + ratios), np.log1p(ratios).sum(axis=1)
    statistic += max((shares @ random**2 - price).max(), 0.0)

    rng = np.random.default_rng(0)
    scatter = 1.0 if df is None else rng.chisquare(df, (_DRAWS, 1)) / df
    squares = rng.standard_normal((_DRAWS, count + len(random))) ** 2 / scatter
    draws = np.maximum((squares[:, count:] @ shares.T - price).max(axis=1), 0)
    draws = np.sort(draws + squares[:, :count].sum(axis=1))
    if statistic <= (last := draws[-_FEWEST_BEYOND]):
        return SmoothTest(statistic, float(np.mean(draws >= statistic)))
    # Beyond the draws, the tail falls as that of a chi-square.
    fall = _tail(statistic, count + 1, df) / _tail(last, count + 1, df)
    return SmoothTest(statistic, fall * _FEWEST_BEYOND / _DRAWS)


def _principal(information: Array) -> tuple[Array, Array]:
    """Return columns that whiten the scores, and a square root, where there is information."""
    values, vectors = np.linalg.eigh(information)
    kept = values > _SPANNED
    return vectors[:, kept] / np.sqrt(values[kept]), vectors[:, kept] * np.sqrt(values[kept])


def _tail(statistic: float, count: int, df: float | None) -> float:
    law = stats.chi2(count) if df is None else stats.f(count, df, scale=count)
    return float(law.sf(statistic))
