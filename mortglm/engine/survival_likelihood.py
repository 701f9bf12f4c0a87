"""The exact likelihood of individual lives, each observed from an entry to an exit.

A life gives ``died * log hazard(exit) - H``, for the hazard's integral H. Its log rate is that of
its mean hazard, so H is its expected deaths, as in a Poisson model of one row a life.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import Poisson, RowDerivatives
from mortglm.engine.information import DenseInformation, Information
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.predictor import Rates


class LifeRates(Rates):
    """The mean hazards of lives."""

    at_deaths: Rates  # the hazard at each death

    @abstractmethod
    def integrated_information(self, expected: Array) -> Array:
        """Return the sum of the integrals of ``grad h grad h' / h``, given each life's H."""


class LivesPoint(Point):
    """The family's terms hold the integrals; this adds the hazards at the deaths."""

    rates: LifeRates

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        super().__init__(likelihood, params)
        family: Any = likelihood.family
        self._died, self._weights = family.died, family.weights_of_deaths
        self.value = self.value + self._weights @ self.rates.at_deaths.log_rate

    def gradient(self) -> Array:
        return super().gradient() + self.rates.at_deaths.gradient(self._weights)

    def gradient_by_row(self) -> Array:
        rows = super().gradient_by_row()
        rows[self._died] += self.rates.at_deaths.jacobian() * self._weights[:, None]
        return rows

    def rate_information(self, *, expected: bool = False) -> Information:
        if expected:  # with what the mean hazard hides: how the hazard changes within a life
            between = self.rates.information(self.derivatives.expected, None).dense()
            own = self.rates.integrated_information(self.derivatives.expected) - between
        else:
            own = self.rates.at_deaths.information(0 * self._weights, self._weights).dense()
        return DenseInformation(super().rate_information(expected=expected).dense() + own)


@dataclass(frozen=True, eq=False)
class Lives(Poisson):
    """`response` is 1 for a life that ends in death, and `exposure` the time observed."""

    log_hazard: Array | None = None  # at each death, once the rates are known

    name = "Lifetimes"
    point_type = LivesPoint

    @cached_property
    def died(self) -> Array:
        return np.flatnonzero(self.response > 0)

    @cached_property
    def weights_of_deaths(self) -> Array:
        return self.weights[self.died]

    def given(self, rates: Any) -> Self:
        return replace(self, log_hazard=rates.at_deaths.log_rate)

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        mean = self._weighted[1] * np.exp(log_rate)
        return RowDerivatives(lambda: -mean.sum(-1), -mean, mean, mean)

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        if self.log_hazard is None:
            raise TypeError("The likelihood of lives needs the hazard at each death.")
        values = -self.mean(log_rate)
        values[self.died] += self.log_hazard
        return self.weights * values
