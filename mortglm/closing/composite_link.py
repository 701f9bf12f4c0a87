"""The penalised composite link model (Eilers 2007): smooth rates from the totals of age groups."""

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

_MIN_LOG_RATIO = -500  # of a rate to the highest in its group, so that it does not underflow to 0


def split_counts(
    counts: Array, group: Array, exposure: Array, ages: Array, *, are_deaths: bool = True
) -> tuple[Array, bool]:
    """Share each group's count among its ages; return the shares, and whether the fit converged.

    `group` numbers the group of each age. The counts are deaths, or else people.
    """
    shape = _known_shape(ages) if are_deaths else np.ones(len(ages))
    flexibility = _flexibility(ages) if are_deaths else np.ones(len(ages))
    exposure = np.nan_to_num(exposure) * shape
    group_exposure = np.bincount(group, exposure)

    # Age 0 in a group of its own tells nothing of the others: it keeps its count, outside the fit.
    has_infant_group = ages[0] == 0 and np.count_nonzero(group == 0) == 1
    first = 1 if has_infant_group else 0
    in_fit = (group_exposure > 0) & ~np.isnan(counts)
    in_fit[:first] = False

    log_rates = np.zeros(len(ages))
    converged = True
    has_counts_to_split = (np.bincount(group)[counts > 0] > 1).any()
    if has_counts_to_split and in_fit.sum() > 1:
        is_member = group == np.flatnonzero(in_fit)[:, None]  # groups by ages
        composition = np.where(is_member, exposure, 0.0) / group_exposure[in_fit, None]
        ones = np.ones(in_fit.sum())
        family = Poisson(counts[in_fit], group_exposure[in_fit], ones, ones)
        log_rates[first:], converged = _fit(composition[:, first:], family, flexibility[first:])
    return _scale_to_totals(log_rates, exposure, counts, group), converged


def _known_shape(ages: Array) -> Array:
    """Return a factor of the death rates for what groups are too wide to show.

    Rates fall as one over the age in childhood, and level off past 100.
    """
    return 1 / (ages + 0.5) / (1 + np.exp(0.11 * (ages - 105)))


def _flexibility(ages: Array) -> Array:
    """Return the divisor of each age's penalised difference. Death rates turn sharply near 17."""
    return 1 + 6 * np.exp(-(((ages - 17) / 4) ** 2))


def _fit(composition: Array, family: Poisson, flexibility: Array) -> tuple[Array, bool]:
    """Return the log rates by age, with the penalty chosen by REML, and whether they converged."""
    n_ages = composition.shape[1]
    # With deaths in one group alone, a straight line could grow steeper without end.
    order = 2 if np.count_nonzero(family.response) > 1 and n_ages > 2 else 1
    differences = np.diff(np.eye(n_ages), order, axis=0) / flexibility[1 : n_ages - order + 1, None]
    roughness = RoughnessPenalty("age", 0, ("age",), (differences,), (np.nan,))
    likelihood = Likelihood(_CompositeLink(composition), family, Penalty.of([roughness]))
    choice = choose_penalties(Problem(likelihood), "reml")
    return np.nan_to_num(choice.solution.params), choice.converged


def _scale_to_totals(log_rates: Array, exposure: Array, counts: Array, group: Array) -> Array:
    """Return the expected count at each age, scaled so that each group has its observed count."""
    _, group_starts = np.unique(group, return_index=True)
    highest = np.maximum.reduceat(log_rates, group_starts)
    expected = exposure * np.exp(np.maximum(log_rates - highest[group], _MIN_LOG_RATIO))
    totals = np.bincount(group, expected)
    return counts[group] * (expected / np.where(totals > 0, totals, 1.0)[group])


@dataclass(eq=False)
class _CompositeLink(Predictor):
    """The groups' rates are C exp(a), where the parameters a are the log rates by age.

    The `composition` matrix C is groups by ages, and holds each age's share of a group's exposure.
    """

    composition: Array

    def __post_init__(self) -> None:
        self.names = [str(position) for position in range(self.composition.shape[1])]

    def at(self, params: Array) -> "_GroupRates":
        return _GroupRates(self.composition, params)

    def starts(self, family: Family) -> list[Array]:
        """Interpolate the groups' crude log rates between their mean ages."""
        positions = np.arange(len(self.names))
        mean_positions = self.composition @ positions
        return [np.interp(positions, mean_positions, family.crude_log_rates()[0])]


class _GroupRates(Rates):
    """The groups' log rates at given parameters, with their derivatives."""

    def __init__(self, composition: Array, params: Array) -> None:
        contributions = composition * np.exp(params)
        rates = contributions.sum(axis=1)
        self.log_rate = np.log(rates)
        self._jacobian = contributions / rates[:, None]

    def gradient(self, score: Array) -> Array:
        return score @ self._jacobian

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))
        # The Hessian of a group's log rate is diag(j) - j j', where j is its row of the Jacobian.
        outer = gram(self._jacobian, weights + score, self._jacobian)
        return DenseInformation(outer - np.diag(self.gradient(score)))

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self._jacobian
