"""The exact likelihood of individual lives, each observed from an entry to an exit.

A life contributes ``died * log h(exit) - H``, where H is the integral of the hazard h from entry to
exit. Its "log rate" is the log of its mean hazard. So H is its expected number of deaths, as in a
Poisson model with one row for each life.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Poisson, RowDerivatives
from mortglm.engine.information import Information
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.predictor import Rates


class LifeRates(Rates):
    """The mean hazard of each life over the time for which it is observed."""

    at_deaths: Rates  # the hazard at each death

    @abstractmethod
    def integrated_information(self, expected: Array) -> Information:
        """Return the expected information: the sum of the integrals of ``grad h grad h' / h``.

        `expected` is each life's H, times its weight.
        """


class LivesPoint(Point):
    """The likelihood of lives. The family gives the terms -H, and this adds the terms log h."""

    rates: LifeRates

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        super().__init__(likelihood, params)
        family = cast(Lives, likelihood.family)
        self._death_rows = family.death_rows
        self._death_weights = family.weights_of_deaths
        self.value = self.value + self._death_weights @ self.rates.at_deaths.log_rate

    def gradient(self) -> Array:
        return super().gradient() + self.rates.at_deaths.gradient(self._death_weights)

    def gradient_by_row(self) -> Array:
        scores = super().gradient_by_row()
        scores[self._death_rows] += self.rates.at_deaths.jacobian() * self._death_weights[:, None]
        return scores

    def rate_information(self, *, expected: bool = False) -> Information:
        if expected:
            # The mean hazards would give only the information between lives, and not that within.
            return self.rates.integrated_information(self.derivatives.expected)
        # The terms log h are linear in the log hazards, so only their Hessians contribute.
        zeros = np.zeros_like(self._death_weights)
        of_deaths = self.rates.at_deaths.information(zeros, self._death_weights)
        return super().rate_information() + of_deaths


@dataclass(frozen=True, eq=False)
class Lives(Poisson):
    """Individual lives. `response` is 1 if a life ends in death; `exposure` is its duration."""

    log_hazard: Array | None = None  # at each death, once the rates are known

    name = "Lifetimes"
    point_type = LivesPoint

    @cached_property
    def death_rows(self) -> Array:
        """The rows of the lives that end in death."""
        return np.flatnonzero(self.response > 0)

    @cached_property
    def weights_of_deaths(self) -> Array:
        return self.weights[self.death_rows]

    def with_rates(self, rates: Rates) -> Self:
        return replace(self, log_hazard=cast(LifeRates, rates).at_deaths.log_rate)

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        """Return the terms -H alone, which `LivesPoint` completes."""
        _, exposure = self._weighted_counts
        mean = exposure * np.exp(log_rate)
        return RowDerivatives(
            total=lambda: -mean.sum(-1), score=-mean, observed=mean, expected=mean
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        if self.log_hazard is None:
            raise TypeError("The likelihood of lives needs the hazard at each death.")
        loglike = -self.mean(log_rate)
        loglike[self.death_rows] += self.log_hazard
        return self.weights * loglike
