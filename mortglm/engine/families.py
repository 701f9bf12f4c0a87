"""The distributions of deaths given a rate: Poisson, negative binomial and binomial.

A family holds the observations. Rows run along the last axis of its arrays. A leading axis, if
there is one, runs over a *stack* of independent problems that are solved together. `extra` always
means the family's own parameters, of which there is at most one, the dispersion.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine import _negbin
from mortglm.engine.levels import levels_and_codes

RowIndex: TypeAlias = Array | slice | int

# A starting rate is shrunk towards the overall rate, by adding this many deaths and the exposure in
# which they are expected. So it is positive, and a probability is below 1.
_PRIOR_DEATHS = 0.1
_MIN_PRIOR_RATE = 1e-12
_MAX_PRIOR_RATE = 0.9


class DispersionDerivatives(NamedTuple):
    """The derivatives of each row's log-likelihood in the dispersion."""

    score: Array  # the first derivative
    cross: Array  # minus the mixed derivative with the log rate
    observed: Array  # minus the second derivative
    expected: Array  # the expectation of `observed`


class RowDerivatives(NamedTuple):
    """A criterion at given log rates, with its derivatives in the log rate of each row."""

    total: Callable[[], Array]  # computes `value` on demand; batched refits never need it
    score: Array  # the first derivative
    observed: Array  # minus the second derivative
    expected: Array  # the expectation of `observed`
    coupling: Array | None = None  # the information between different rows, if they are correlated
    dispersion: DispersionDerivatives | None = None

    @property
    def value(self) -> Array:
        """The criterion, summed over the rows, without its constant terms."""
        with np.errstate(all="ignore"):
            return self.total()


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Observations, and the criterion by which rates are fitted to them.

    Attributes
    ----------
    response : array, (..., n_rows)
        The deaths, or for least squares the transformed rates.
    exposure : array
        The person-years, or for a binomial family the number alive at the start.
    width : array
        The width of each row's age group, in years.
    weights : array
        The factor by which each row's criterion is multiplied.
    """

    response: Array
    exposure: Array
    width: Array
    weights: Array

    name: ClassVar[str]
    extra_names: ClassVar[tuple[str, ...]] = ()
    # Whether the covariance of the estimates uses the expected information, and not the observed.
    covariance_from_expected: ClassVar[bool] = False
    # The subclass of `Point` that evaluates the criterion, if that needs more than the log rates.
    point_type: ClassVar[type | None] = None

    @abstractmethod
    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        """Return the criterion to maximise, with its derivatives."""

    @abstractmethod
    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        """Return each row's log-likelihood, with its constant terms."""

    @abstractmethod
    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        """Return the residuals divided by their standard deviations."""

    @abstractmethod
    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        """Return the signed square root of each row's deviance."""

    @abstractmethod
    def crude_log_rates(self) -> tuple[Array, Array]:
        """Return rough, finite log rates and their precisions, to start a fit from."""

    @property
    def profiles_scale(self) -> bool:
        """Whether the log-likelihood is maximised over an unknown variance."""
        return False

    def with_rates(self, rates: Any) -> Self:
        """Return a family whose `loglikeobs` has all that it needs from these `Rates`.

        Only the likelihood of individual lives needs more than the log rates.
        """
        return self

    def start_extra(self, log_rate: Array) -> Array:
        """Return starting values for the family's own parameters."""
        return np.empty((*log_rate.shape[:-1], 0))

    def select(self, index: RowIndex) -> Self:
        """Index the first axis: pick rows, stack rows into problems, or pick problems."""
        return replace(
            self,
            response=self.response[index],
            exposure=self.exposure[index],
            width=self.width[index],
            weights=self.weights[index],
        )


class DeathFamily(Family):
    """A distribution of the number of deaths."""

    counts_lives: ClassVar[bool] = False  # whether the exposure is the number alive

    @abstractmethod
    def mean(self, log_rate: Array) -> Array:
        """Return the expected deaths."""

    @abstractmethod
    def log_rate(self, mean: Array) -> Array:
        """Return the log rates at which `mean` deaths are expected."""

    @abstractmethod
    def variance(self, mean: Array, extra: Array) -> Array:
        """Return the variance of the deaths."""

    @abstractmethod
    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        """Return each row's deviance, before weights."""

    @abstractmethod
    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        """Draw random deaths with the expectation `mean`."""

    def precision(self, deaths: Array) -> Array:
        """Return one over the delta-method variance of a log rate based on `deaths`."""
        return deaths

    def rate(self, deaths: Array | None = None) -> Array:
        """Return the rates at which the deaths, by default those observed, are expected."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.exp(self.log_rate(self.response if deaths is None else deaths))

    def pooled(self, cell: Array, width: Array) -> Self:
        """Sum the rows into cells. `cell` gives each row's cell, and `width` each cell's width."""
        row_deaths, row_exposure = self._weighted_counts
        deaths = np.bincount(cell, row_deaths, minlength=len(width))
        exposure = np.bincount(cell, row_exposure, minlength=len(width))
        return type(self)(deaths, exposure, width, np.ones(len(width)))

    def pooled_by_age(self, ages: Array) -> tuple[Array, Self]:
        """Sum the rows of each age group. Return the groups' starting ages, and the sums."""
        starts, start_codes = levels_and_codes(ages)
        widths, width_codes = levels_and_codes(self.width)
        # An age group is a pair of a start and a width, coded here as one integer.
        group_codes, group_of_row = levels_and_codes(start_codes * len(widths) + width_codes)
        group_starts = starts[group_codes // len(widths)]
        group_widths = widths[group_codes % len(widths)]
        return group_starts, self.pooled(group_of_row, group_widths)

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        variance = np.maximum(self.variance(mean, extra), np.finfo(float).tiny)
        return (self.response - mean) * np.sqrt(self.weights) / np.sqrt(variance)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        deviance = np.maximum(self.unit_deviance(mean, extra), 0)
        return np.sign(self.response - mean) * np.sqrt(self.weights * deviance)

    def crude_log_rates(self) -> tuple[Array, Array]:
        deaths, exposure = self._weighted_counts
        overall_rate = deaths.sum(-1, keepdims=True) / exposure.sum(-1, keepdims=True)
        prior_exposure = _PRIOR_DEATHS / np.clip(overall_rate, _MIN_PRIOR_RATE, _MAX_PRIOR_RATE)
        shrunk_rate = (self.response + _PRIOR_DEATHS) / (self.exposure + prior_exposure)
        precision = self.weights * (self.response + _PRIOR_DEATHS)
        return self.log_rate(shrunk_rate * self.exposure), precision

    @cached_property
    def _weighted_counts(self) -> tuple[Array, Array]:
        """The deaths and the exposure, each times the weights."""
        deaths = self.weights * self.response
        # Resampled data sets share one exposure, but arithmetic is faster if each has its own copy.
        exposure = np.multiply(self.weights, self.exposure, out=np.empty_like(deaths, float))
        return deaths, exposure


class Poisson(DeathFamily):
    """Deaths are Poisson with mean exposure times rate."""

    name = "Poisson"

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        deaths, exposure = self._weighted_counts
        mean = np.exp(log_rate) * exposure
        return RowDerivatives(
            total=lambda: (deaths * log_rate - mean).sum(-1),
            score=deaths - mean,
            observed=mean,
            expected=mean,
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        deaths = self.response
        mean = self.mean(log_rate)
        return self.weights * (special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1))

    def mean(self, log_rate: Array) -> Array:
        return self.exposure * np.exp(log_rate)

    def log_rate(self, mean: Array) -> Array:
        return np.log(mean / self.exposure)

    def variance(self, mean: Array, extra: Array) -> Array:
        return mean

    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        return 2 * special.kl_div(self.response, mean)

    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(mean).astype(float)


class NegativeBinomial(Poisson):
    """Deaths have mean m and variance m + dispersion * m**2. Zero dispersion is Poisson."""

    name = "Negative binomial"
    extra_names = ("dispersion",)

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        deaths = self.response
        weights = self.weights
        mean = self.mean(log_rate)
        excess = _negbin.excess_loglike(deaths, mean, extra)
        inflation = 1 + extra * mean  # the variance over the mean
        expected = weights * mean / inflation
        return RowDerivatives(
            total=lambda: (weights * (deaths * log_rate + excess.value)).sum(-1),
            score=weights * (deaths - mean) / inflation,
            observed=expected * (1 + extra * deaths) / inflation,
            expected=expected,
            dispersion=DispersionDerivatives(
                score=weights * excess.first,
                cross=expected * (deaths - mean) / inflation,
                observed=-weights * excess.second,
                # This is exact at zero dispersion. Elsewhere it only guides the steps.
                expected=expected * mean / inflation / 2,
            ),
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        excess = _negbin.excess_loglike(self.response, mean, extra).value
        return super().loglikeobs(log_rate, extra) + self.weights * (excess + mean)

    def variance(self, mean: Array, extra: Array) -> Array:
        return mean * (1 + extra * mean)

    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        deaths = self.response
        # The second term is (d + 1/a) log((1 + ad) / (1 + am)), in a form that is exact at a = 0.
        residual = (deaths - mean) / (1 + extra * mean)
        second_term = (1 + extra * deaths) * residual * _negbin.log1p_ratio(extra * residual).value
        return 2 * (special.rel_entr(deaths, mean) - second_term)

    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        dispersion = extra.item()
        frailty = rng.gamma(1 / dispersion, dispersion, mean.shape) if dispersion != 0 else 1
        return super().sample(mean * frailty, extra, rng)

    def start_extra(self, log_rate: Array) -> Array:
        deaths = self.response
        mean = self.mean(log_rate)
        # The method of moments: (d - m)^2 - d has the expectation dispersion * m^2.
        excess_variance = (self.weights * ((deaths - mean) ** 2 - deaths) / (1 + mean)).sum(-1)
        squared_mean = (self.weights * mean**2 / (1 + mean)).sum(-1)
        return np.clip(excess_variance / squared_mean, 0, 1)[..., None]


class Binomial(DeathFamily):
    """Each person alive at the start dies with probability 1 - exp(-width * rate)."""

    name = "Binomial"
    counts_lives = True

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        deaths, alive = self._weighted_counts
        cumulative_hazard = self.width * np.exp(log_rate)
        q = -np.expm1(-cumulative_hazard)
        # A death contributes log q, and a survivor minus the cumulative hazard.
        death_score = cumulative_hazard * np.exp(-cumulative_hazard) / q
        survivors_hazard = (alive - deaths) * cumulative_hazard
        deaths_curvature = deaths * death_score * (1 - cumulative_hazard - death_score)
        return RowDerivatives(
            total=lambda: (deaths * np.log(q) - survivors_hazard).sum(-1),
            score=deaths * death_score - survivors_hazard,
            observed=survivors_hazard - deaths_curvature,
            expected=alive * cumulative_hazard * death_score,
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        deaths = self.response
        survivors = self.exposure - self.response
        cumulative_hazard = self.width * np.exp(log_rate)
        q = -np.expm1(-cumulative_hazard)
        log_coefficient = -np.log1p(self.exposure) - special.betaln(deaths + 1, survivors + 1)
        loglike = log_coefficient + special.xlogy(deaths, q) - survivors * cumulative_hazard
        return self.weights * loglike

    def mean(self, log_rate: Array) -> Array:
        return -self.exposure * np.expm1(-self.width * np.exp(log_rate))

    def log_rate(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean / self.exposure) / self.width)

    def variance(self, mean: Array, extra: Array) -> Array:
        return mean * (1 - mean / self.exposure)

    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        survivors_term = special.kl_div(self.exposure - self.response, self.exposure - mean)
        return 2 * (special.kl_div(self.response, mean) + survivors_term)

    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        q = mean / self.exposure
        whole_lives = np.floor(self.exposure)
        # A fraction of a life dies as one, with probability q, which keeps the mean exact.
        fractional_deaths = np.where(rng.random(q.shape) < q, self.exposure - whole_lives, 0.0)
        return rng.binomial(whole_lives.astype(np.int64), q) + fractional_deaths

    def precision(self, deaths: Array) -> Array:
        q = deaths / self.exposure
        return self.exposure * (1 - q) * np.log1p(-q) ** 2 / q


FAMILIES: dict[str, type[DeathFamily]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negbin": NegativeBinomial,
}
