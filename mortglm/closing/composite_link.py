"""Smooth rates at single ages, seen only through the totals of groups (Eilers 2007)."""

from dataclasses import dataclass

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Family, Poisson
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.penalty import Penalty, RoughnessPenalty
from mortglm.engine.penalty_selection import choose_penalties
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.solver import Problem


def split_counts(
    counts: Array, group: Array, exposure: Array, ages: Array, *, deaths: bool = True
) -> tuple[Array, bool]:
    """Share each group's count among its ages, and tell whether the fit converged.

    `group` numbers the group of each age. The counts are `deaths`, or else people.
    """
    shape, freedom = _usual_bends(ages) if deaths else np.ones((2, len(ages)))
    exposure = np.nan_to_num(exposure) * shape
    totals = np.bincount(group, exposure)
    used = (totals > 0) & ~np.isnan(counts)
    # A free age 0 tells nothing of the others, so it keeps its count and leaves the fit.
    first = int(ages[0] == 0 and np.count_nonzero(group == 0) == 1)
    used[:first] = False
    log_rate, settled = np.zeros(len(ages)), True
    if (np.bincount(group)[counts > 0] > 1).any() and used.sum() > 1:
        shares = (group == np.flatnonzero(used)[:, None]) * exposure / totals[used, None]
        ones = np.ones(used.sum())
        family = Poisson(counts[used], totals[used], ones, ones)
        log_rate[first:], settled = _fit(shares[:, first:], family, freedom[first:])
    highest = np.maximum.reduceat(log_rate, np.unique(group, return_index=True)[1])
    expected = exposure * np.exp(np.maximum(log_rate - highest[group], -500))
    sums = np.bincount(group, expected)
    return counts[group] * (expected / np.where(sums > 0, sums, 1.0)[group]), settled


def _usual_bends(ages: Array) -> tuple[Array, Array]:
    """Return what groups are too wide to show: a shape for the rates, and where they may bend more.

    Rates fall as one over the age in childhood, level off past 100, and turn sharply near 17.
    """
    shape = 1 / (ages + 0.5) / (1 + np.exp(0.11 * (ages - 105)))
    return shape, 1 + 6 * np.exp(-(((ages - 17) / 4) ** 2))


def _fit(shares: Array, family: Poisson, freedom: Array) -> tuple[Array, bool]:
    size = shares.shape[1]
    # With deaths in one group alone, a straight line could grow steeper without end.
    order = 2 if np.count_nonzero(family.response) > 1 and size > 2 else 1
    differences = np.diff(np.eye(size), order, axis=0) / freedom[1 : size - order + 1, None]
    smooth = RoughnessPenalty("age", 0, ("age",), (differences,), (np.nan,))
    likelihood = Likelihood(_Composite(shares), family, Penalty.of([smooth]))
    choice = choose_penalties(Problem(likelihood), "reml")
    return np.nan_to_num(choice.solution.params), choice.settled


@dataclass(eq=False)
class _Composite(Predictor):
    """A group's rate is the mean of its ages' rates, weighted by their `shares` of its exposure."""

    shares: Array

    def __post_init__(self) -> None:
        self.names = list(map(str, range(self.shares.shape[1])))

    def at(self, params: Array) -> "_Rates":
        return _Rates(self.shares, params)

    def starts(self, family: Family) -> list[Array]:
        places = np.arange(len(self.names))
        return [np.interp(places, self.shares @ places, family.crude()[0])]


class _Rates(Rates):
    def __init__(self, shares: Array, params: Array) -> None:
        parts = shares * np.exp(params)
        rate = parts.sum(axis=1)
        self.log_rate, self._jacobian = np.log(rate), parts / rate[:, None]

    def gradient(self, score: Array) -> Array:
        return score @ self._jacobian

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))
        outer = gram(self._jacobian, weights + score, self._jacobian)
        return DenseInformation(outer - np.diag(self.gradient(score)))

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self._jacobian
