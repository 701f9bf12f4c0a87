"""How deaths scatter around a rate.

A family holds the observations. Rows run along the last axis; a leading axis, if there is one,
runs over problems that are solved together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from mortglm._typing import Array
from mortglm.engine import _negbin
from mortglm.engine.levels import distinct

# Deaths lent to each row at the overall rate, so that every starting rate is positive.
_PRIOR_DEATHS = 0.1


class RowDerivatives(NamedTuple):
    """A criterion at given log rates, with its derivatives in the log rate of each row."""

    total: Callable[[], Array]  # gives `value`, which a step by the gradient does without
    score: Array
    observed: Array  # minus the second derivative
    expected: Array
    coupling: Array | None = None  # information between rows, when they are correlated
    dispersion: "DispersionDerivatives | None" = None

    @property
    def value(self) -> Array:
        """The sum over the rows, without constants."""
        with np.errstate(all="ignore"):
            return self.total()


class DispersionDerivatives(NamedTuple):
    """Each row's derivatives in the family's own parameter."""

    score: Array
    cross: Array  # minus the mixed derivative with the log rate
    observed: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Observations, and the criterion by which rates are fitted to them."""

    response: Array
    exposure: Array
    width: Array
    weights: Array

    name: ClassVar[str]
    extra_names: ClassVar[tuple[str, ...]] = ()
    covariance_from_expected: ClassVar[bool] = False
    point_type: ClassVar[Any] = None  # a subclass of `Point`, if the log rates are not all it needs

    @abstractmethod
    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        """Return the criterion to maximise, with its derivatives."""

    @abstractmethod
    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        """Return each row's complete log-likelihood."""

    @abstractmethod
    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        """Return residuals over their standard deviations."""

    @abstractmethod
    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        """Return the signed roots of each row's deviance."""

    @abstractmethod
    def crude(self) -> tuple[Array, Array]:
        """Return rough, finite log rates and their precisions, to start a fit from."""

    @property
    def profiles_scale(self) -> bool:
        """Whether the log-likelihood is maximised over an unknown variance."""
        return False

    def given(self, rates: Any) -> Self:
        """Return the family with whatever else of these `Rates` its `loglikeobs` needs."""
        return self

    def start_extra(self, log_rate: Array) -> Array:
        """Return starting values for the family's own parameters."""
        return np.empty((*log_rate.shape[:-1], 0))

    def select(self, index: Any) -> Self:
        """Index the first axis: pick rows, stack rows into problems, or pick problems."""
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(Family)})


class DeathFamily(Family):
    """A distribution of the number of deaths."""

    counts_lives: ClassVar[bool] = False  # the exposure is the number alive, not person-years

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
        """Draw deaths."""

    def precision(self, deaths: Array) -> Array:
        """Return one over the delta-method variance of a log rate based on `deaths`."""
        return deaths

    def rate(self, deaths: Array | None = None) -> Array:
        """Return the rates at which the deaths, by default those observed, are expected."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.exp(self.log_rate(self.response if deaths is None else deaths))

    def pooled(self, cell: Array, width: Array) -> Self:
        """Add the rows up by `cell`, which numbers the cells that have these widths."""
        deaths, exposure = (np.bincount(cell, values, len(width)) for values in self._weighted)
        return type(self)(deaths, exposure, width, np.ones(len(width)))

    def pooled_by_age(self, ages: Array) -> tuple[Array, Self]:
        """Add up the rows of each age group, and return the groups' ages too."""
        (starts, start), (widths, width) = distinct(ages), distinct(self.width)
        pairs, cell = distinct(start * len(widths) + width)
        return starts[pairs // len(widths)], self.pooled(cell, widths[pairs % len(widths)])

    def resid_pearson(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        variance = np.maximum(self.variance(mean, extra), np.finfo(float).tiny)
        return (self.response - mean) * np.sqrt(self.weights) / np.sqrt(variance)

    def resid_deviance(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        deviance = np.maximum(self.unit_deviance(mean, extra), 0)
        return np.sign(self.response - mean) * np.sqrt(self.weights * deviance)

    def crude(self) -> tuple[Array, Array]:
        deaths, exposure = self._weighted
        overall = deaths.sum(-1, keepdims=True) / exposure.sum(-1, keepdims=True)
        lent_exposure = _PRIOR_DEATHS / np.clip(overall, 1e-12, 0.9)
        shrunk = (self.response + _PRIOR_DEATHS) / (self.exposure + lent_exposure)
        precision = self.weights * (self.response + _PRIOR_DEATHS)
        return self.log_rate(shrunk * self.exposure), precision

    @cached_property
    def _weighted(self) -> tuple[Array, Array]:
        deaths = self.weights * self.response
        # Many data sets share one exposure, but are multiplied by it faster if each has a copy.
        return deaths, np.multiply(self.weights, self.exposure, out=np.empty_like(deaths, float))


class Poisson(DeathFamily):
    """Deaths are Poisson with mean exposure times rate."""

    name = "Poisson"

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        deaths, exposure = self._weighted
        mean = np.exp(log_rate) * exposure
        return RowDerivatives(lambda: (deaths * log_rate - mean).sum(-1), deaths - mean, mean, mean)

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        deaths, mean = self.response, self.mean(log_rate)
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
        deaths, mean, weights = self.response, self.mean(log_rate), self.weights
        excess, slope, curvature = _negbin.excess_loglike(deaths, mean, extra)
        inflation = 1 + extra * mean
        expected = weights * mean / inflation
        return RowDerivatives(
            total=lambda: (weights * (deaths * log_rate + excess)).sum(-1),
            score=weights * (deaths - mean) / inflation,
            observed=expected * (1 + extra * deaths) / inflation,
            expected=expected,
            dispersion=DispersionDerivatives(
                score=weights * slope,
                cross=expected * (deaths - mean) / inflation,
                observed=-weights * curvature,
                expected=expected * mean / inflation / 2,  # exact at zero; it only guides steps
            ),
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        mean = self.mean(log_rate)
        excess = _negbin.excess_loglike(self.response, mean, extra)[0]
        return super().loglikeobs(log_rate, extra) + self.weights * (excess + mean)

    def variance(self, mean: Array, extra: Array) -> Array:
        return mean * (1 + extra * mean)

    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        deaths = self.response
        gap = (deaths - mean) / (1 + extra * mean)
        shrunk = (1 + extra * deaths) * gap * _negbin.log1p_ratio(extra * gap)[0]
        return 2 * (special.rel_entr(deaths, mean) - shrunk)

    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        dispersion = extra.item()
        frailty = rng.gamma(1 / dispersion, dispersion, mean.shape) if dispersion else 1
        return super().sample(mean * frailty, extra, rng)

    def start_extra(self, log_rate: Array) -> Array:
        deaths, mean = self.response, self.mean(log_rate)
        excess = (self.weights * ((deaths - mean) ** 2 - deaths) / (1 + mean)).sum(-1)
        size = (self.weights * mean**2 / (1 + mean)).sum(-1)
        return np.clip(excess / size, 0, 1)[..., None]


class Binomial(DeathFamily):
    """Each of those alive at the start dies with probability 1 - exp(-width * rate)."""

    name = "Binomial"
    counts_lives = True

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        deaths, alive = self._weighted
        hazard = self.width * np.exp(log_rate)
        q = -np.expm1(-hazard)
        slope = hazard * np.exp(-hazard) / q  # of log q in the log rate
        spent = (alive - deaths) * hazard
        return RowDerivatives(
            total=lambda: (deaths * np.log(q) - spent).sum(-1),
            score=deaths * slope - spent,
            observed=spent - deaths * slope * (1 - hazard - slope),
            expected=alive * hazard * slope,
        )

    def loglikeobs(self, log_rate: Array, extra: Array) -> Array:
        deaths, survivors = self.response, self.exposure - self.response
        hazard = self.width * np.exp(log_rate)
        ways = -np.log1p(self.exposure) - special.betaln(deaths + 1, survivors + 1)
        return self.weights * (
            ways + special.xlogy(deaths, -np.expm1(-hazard)) - survivors * hazard
        )

    def mean(self, log_rate: Array) -> Array:
        return -self.exposure * np.expm1(-self.width * np.exp(log_rate))

    def log_rate(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean / self.exposure) / self.width)

    def variance(self, mean: Array, extra: Array) -> Array:
        return mean * (1 - mean / self.exposure)

    def unit_deviance(self, mean: Array, extra: Array) -> Array:
        survivors = special.kl_div(self.exposure - self.response, self.exposure - mean)
        return 2 * (special.kl_div(self.response, mean) + survivors)

    def sample(self, mean: Array, extra: Array, rng: np.random.Generator) -> Array:
        # A fractional life dies by that fraction, which keeps the mean exact.
        q, whole = mean / self.exposure, np.floor(self.exposure)
        part = (self.exposure - whole) * (rng.random(q.shape) < q)
        return rng.binomial(whole.astype(np.int64), q) + part

    def precision(self, deaths: Array) -> Array:
        q = deaths / self.exposure
        return self.exposure * (1 - q) * np.log1p(-q) ** 2 / q


FAMILIES: dict[str, type[DeathFamily]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negbin": NegativeBinomial,
}
