"""Criteria other than the likelihood by which expected deaths are fitted to observed ones."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, RowDerivatives


@dataclass(frozen=True, eq=False)
class Criterion(Family):
    """A function of each row's expected deaths. Likelihood and residuals stay the deaths'."""

    distribution: type[DeathFamily]

    covariance_from_expected = True

    @classmethod
    def of(cls, deaths: DeathFamily) -> Self:
        return cls(deaths.response, deaths.exposure, deaths.width, deaths.weights, type(deaths))

    @abstractmethod
    def in_mean(self, mean: Array) -> tuple[Array, Array, Array, Array]:
        """Return the criterion, its slope, minus its curvature, and the expectation of that."""

    @abstractmethod
    def slope_moments(self, mean: Array) -> tuple[Array, Array]:
        """Return the expectation and the variance of the slope, if `mean` is the true one."""

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        mean, first, second = mean_derivatives(self.deaths, log_rate)
        value, slope, observed, expected = (self.weights * part for part in self.in_mean(mean))
        observed = observed * first**2 - slope * second
        return RowDerivatives(lambda: value.sum(-1), slope * first, observed, expected * first**2)

    def score_moments(self, log_rate: Array) -> tuple[Array, Array]:
        """Return the expectation and the variance of each row's score."""
        mean, first, _ = mean_derivatives(self.deaths, log_rate)
        centre, variance = self.slope_moments(mean)
        return self.weights * centre * first, self.weights * variance * first**2

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.loglikeobs(log_rate, extra)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.resid_pearson(log_rate, extra)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.resid_deviance(log_rate, extra)

    def crude(self) -> tuple[Array, Array]:
        return self.deaths.crude()

    @cached_property
    def deaths(self) -> DeathFamily:
        return self.distribution(self.response, self.exposure, self.width, self.weights)

    def _probability(self, mean: Array) -> Array:
        """Return q, or its Poisson limit of 0: the deaths' cumulants are polynomials in it."""
        return mean / self.exposure * self.distribution.counts_lives


class Ratio(Criterion):
    """Its maximum makes the expected deaths add up to the observed ones, within each term."""

    def in_mean(self, mean: Array) -> tuple[Array, Array, Array, Array]:
        ratio = self.response / mean
        return self.response * np.log(mean) - mean, ratio - 1, ratio / mean, 1 / mean

    def slope_moments(self, mean: Array) -> tuple[Array, Array]:
        return np.zeros_like(mean), (1 - self._probability(mean)) / mean


class ChiSquare(Criterion):
    """Minus half the sum of (observed - expected)**2 / expected."""

    def in_mean(self, mean: Array) -> tuple[Array, Array, Array, Array]:
        ratio, p = self.response / mean, 1 - self._probability(mean)
        value = -mean * (ratio - 1) ** 2 / 2
        return value, (ratio**2 - 1) / 2, ratio**2 / mean, (1 + p / mean) / mean

    def slope_moments(self, mean: Array) -> tuple[Array, Array]:
        q = self._probability(mean)
        second = mean * (1 - q)
        third, fourth = second * (1 - 2 * q), second * (1 - 6 * q * (1 - q))
        of_square = 4 * mean**2 * second + 4 * mean * third + fourth + 2 * second**2
        return second / mean**2 / 2, of_square / mean**4 / 4


class Lifetimes(Criterion):
    """Least squares on the log cumulative hazard of whole lives, whose error is Gumbel."""

    _VARIANCE = np.pi**2 / 6

    @classmethod
    def of(cls, deaths: DeathFamily) -> Self:
        if deaths.counts_lives or (deaths.response != 1).any():
            raise ValueError(
                'estimator="lifetimes" needs one row for each death, with the years lived as its '
                "exposure, and no censoring. Build it with RelativeHazard.from_lifetimes."
            )
        return super().of(deaths)

    def in_mean(self, mean: Array) -> tuple[Array, Array, Array, Array]:
        error = np.log(mean) + np.euler_gamma
        return -(error**2) / 2, -error / mean, (1 - error) / mean**2, 1 / mean**2

    def slope_moments(self, mean: Array) -> tuple[Array, Array]:
        return np.zeros_like(mean), self._VARIANCE / mean**2

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        error = np.log(self.deaths.mean(log_rate)) + np.euler_gamma
        return -error * np.sqrt(self.weights / self._VARIANCE)


def mean_derivatives(deaths: DeathFamily, log_rate: Array) -> tuple[Array, Array, Array]:
    """Return the expected deaths, and their first two derivatives in the log rate."""
    mean = deaths.mean(log_rate)
    if not deaths.counts_lives:
        return mean, mean, mean
    hazard = deaths.width * np.exp(log_rate)
    first = deaths.exposure * hazard * np.exp(-hazard)
    return mean, first, first * (1 - hazard)
