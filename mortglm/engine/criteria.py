"""Criteria other than the likelihood, by which expected deaths are fitted to observed ones.

Each is a sum over the rows of a function of the deaths d and their expectation m, so each gives an
M-estimator. Its sandwich covariance needs the moments of the score.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.families import DeathFamily, Family, RowDerivatives

# The log of a standard exponential variable has this variance, and the mean -np.euler_gamma.
_GUMBEL_VARIANCE = np.pi**2 / 6


class CriterionTerms(NamedTuple):
    """Each row's criterion, with its derivatives in the expected deaths, before weights."""

    value: Array
    score: Array  # the first derivative
    observed: Array  # minus the second derivative
    expected: Array  # the expectation of `observed`


@dataclass(frozen=True, eq=False)
class Criterion(Family):
    """A function of each row's expected deaths, to be maximised.

    The log-likelihood and the residuals remain those of the deaths' `distribution`.
    """

    distribution: type[DeathFamily]

    covariance_from_expected = True

    @classmethod
    def of(cls, deaths: DeathFamily) -> Self:
        return cls(deaths.response, deaths.exposure, deaths.width, deaths.weights, type(deaths))

    @abstractmethod
    def terms_in_mean(self, mean: Array) -> CriterionTerms:
        """Return the criterion at the expected deaths `mean`, with its derivatives in them."""

    @abstractmethod
    def score_moments_in_mean(self, mean: Array) -> tuple[Array, Array]:
        """Return the expectation and the variance of that score, if `mean` is the true mean."""

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        mean, first, second = mean_derivatives(self.deaths, log_rate)
        terms = self.terms_in_mean(mean)
        value = self.weights * terms.value
        score = self.weights * terms.score
        return RowDerivatives(
            total=lambda: value.sum(-1),
            score=score * first,
            observed=self.weights * terms.observed * first**2 - score * second,
            expected=self.weights * terms.expected * first**2,
        )

    def score_moments(self, log_rate: Array) -> tuple[Array, Array]:
        """Return the expectation and the variance of each row's score in the log rate."""
        mean, first, _ = mean_derivatives(self.deaths, log_rate)
        expectation, variance = self.score_moments_in_mean(mean)
        return self.weights * expectation * first, self.weights * variance * first**2

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.loglikeobs(log_rate, extra)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.resid_pearson(log_rate, extra)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        return self.deaths.resid_deviance(log_rate, extra)

    def crude_log_rates(self) -> tuple[Array, Array]:
        return self.deaths.crude_log_rates()

    @cached_property
    def deaths(self) -> DeathFamily:
        """The same observations, under their own distribution."""
        return self.distribution(self.response, self.exposure, self.width, self.weights)

    def _death_probability(self, mean: Array) -> Array:
        """Return the binomial q, or 0 for Poisson deaths, whose cumulants are those at q = 0."""
        if self.distribution.counts_lives:
            return mean / self.exposure
        return np.zeros_like(mean)


class Ratio(Criterion):
    """d log m - m. At its maximum, expected and observed deaths have the same sum in each term."""

    def terms_in_mean(self, mean: Array) -> CriterionTerms:
        ratio = self.response / mean
        return CriterionTerms(
            value=self.response * np.log(mean) - mean,
            score=ratio - 1,
            observed=ratio / mean,
            expected=1 / mean,
        )

    def score_moments_in_mean(self, mean: Array) -> tuple[Array, Array]:
        return np.zeros_like(mean), (1 - self._death_probability(mean)) / mean


class ChiSquare(Criterion):
    """-(d - m)^2 / (2m): the minimum chi-square estimator."""

    def terms_in_mean(self, mean: Array) -> CriterionTerms:
        ratio = self.response / mean
        survival_probability = 1 - self._death_probability(mean)
        return CriterionTerms(
            value=-mean * (ratio - 1) ** 2 / 2,
            score=(ratio**2 - 1) / 2,
            observed=ratio**2 / mean,
            expected=(1 + survival_probability / mean) / mean,
        )

    def score_moments_in_mean(self, mean: Array) -> tuple[Array, Array]:
        # The score is (d^2 / m^2 - 1) / 2, so its moments follow from the cumulants of d.
        q = self._death_probability(mean)
        second = mean * (1 - q)
        third = second * (1 - 2 * q)
        fourth = second * (1 - 6 * q * (1 - q))
        variance_of_square = 4 * mean**2 * second + 4 * mean * third + fourth + 2 * second**2
        return second / mean**2 / 2, variance_of_square / mean**4 / 4


class Lifetimes(Criterion):
    """Least squares on the log cumulative hazard of complete lives, which has a Gumbel error.

    A life's m is its cumulative hazard at death, which is a standard exponential variable.
    """

    @classmethod
    def of(cls, deaths: DeathFamily) -> Self:
        if deaths.counts_lives or (deaths.response != 1).any():
            raise ValueError(
                'estimator="lifetimes" needs one row for each death, with the years lived as its '
                "exposure, and no censoring. Build it with RelativeHazard.from_lifetimes."
            )
        return super().of(deaths)

    def terms_in_mean(self, mean: Array) -> CriterionTerms:
        error = np.log(mean) + np.euler_gamma
        return CriterionTerms(
            value=-(error**2) / 2,
            score=-error / mean,
            observed=(1 - error) / mean**2,
            expected=1 / mean**2,
        )

    def score_moments_in_mean(self, mean: Array) -> tuple[Array, Array]:
        return np.zeros_like(mean), _GUMBEL_VARIANCE / mean**2

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        error = np.log(self.deaths.mean(log_rate)) + np.euler_gamma
        return -error * np.sqrt(self.weights / _GUMBEL_VARIANCE)


def mean_derivatives(deaths: DeathFamily, log_rate: Array) -> tuple[Array, Array, Array]:
    """Return the expected deaths, and their first two derivatives in the log rate."""
    mean = deaths.mean(log_rate)
    if not deaths.counts_lives:
        return mean, mean, mean
    cumulative_hazard = deaths.width * np.exp(log_rate)
    first = deaths.exposure * cumulative_hazard * np.exp(-cumulative_hazard)
    return mean, first, first * (1 - cumulative_hazard)
