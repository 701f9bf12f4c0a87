"""New data sets that scatter as a fit says that its own data do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily
from mortglm.engine.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.engine.likelihood import Likelihood
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification

_MOST_CLIPPED = 0.05


class Errors(ABC):
    """A source of standardised errors."""

    @abstractmethod
    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """Return errors, as data sets by rows."""


class NormalErrors(Errors):
    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return rng.standard_normal(shape)


@dataclass(frozen=True, eq=False)
class PooledErrors(Errors):
    """Any row may get any residual."""

    residuals: Array

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return rng.choice(self.residuals, shape)


@dataclass(frozen=True, eq=False)
class WildErrors(Errors):
    """Each row keeps its residual, and each cluster gets a random sign."""

    residuals: Array
    clusters: Array

    def draw(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        signs = rng.choice([-1.0, 1.0], (shape[0], self.clusters.max() + 1))
        return self.residuals * signs[:, self.clusters]


class Scheme(ABC):
    """A way to draw the left side."""

    mean: Array
    gives_deaths = True  # or else the response of least squares, on its own scale

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` data sets by rows."""

    def likelihood(self, spec: Specification, draws: Array, *, stacked: bool) -> Likelihood:
        """Return the likelihood of one draw or many; see `Specification.likelihood_of`."""
        return spec.likelihood_of(draws, deaths=self.gives_deaths, stacked=stacked)


@dataclass(frozen=True, eq=False)
class Counts(Scheme):
    """Deaths from the family, in lumps that multiply their variance by the size of a lump."""

    deaths: DeathFamily
    mean: Array
    extra: Array
    lump: Array | float

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        lumps = replace(self.deaths, exposure=self.deaths.exposure / self.lump)
        mean = np.broadcast_to(self.mean / self.lump, (count, len(self.mean)))
        extra = self.extra * self.lump if self.extra.size else self.extra
        return np.minimum(self.lump * lumps.sample(mean, extra, rng), _most(self.deaths))


@dataclass(frozen=True, eq=False)
class DeathsWithErrors(Scheme):
    """Fitted deaths plus errors, cut off at what is possible."""

    mean: Array
    sd: Array
    most: Array | float
    errors: Errors

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        errors = self.errors.draw((count, len(self.mean)), rng)
        return np.clip(self.mean + self.sd * errors, 0, self.most)


@dataclass(frozen=True, eq=False)
class ResponseWithErrors(Scheme):
    """The fitted response of least squares plus errors."""

    mean: Array
    root: Array  # standard deviations, or the Cholesky factor of a covariance
    errors: Errors

    gives_deaths = False

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        errors = self.errors.draw((count, len(self.mean)), rng)
        return self.mean + (errors * self.root if self.root.ndim == 1 else errors @ self.root.T)


@dataclass(frozen=True, eq=False)
class LivesAgain(Scheme):
    """Lives, or whole clusters, drawn with replacement. A draw is each row's weight."""

    mean: Array  # the weights as they are
    clusters: Array | None
    are_counts: bool  # whether a weight is a number of lives, each drawn on its own

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        if self.are_counts:
            total = self.mean.sum()
            return rng.multinomial(round(total), self.mean / total, count).astype(float)
        units = np.arange(len(self.mean)) if self.clusters is None else self.clusters
        size = int(units.max()) + 1
        return self.mean * rng.multinomial(size, np.full(size, 1 / size), count)[:, units]

    def likelihood(self, spec: Specification, draws: Array, *, stacked: bool) -> Likelihood:
        return replace(spec.likelihood, family=replace(spec.likelihood.family, weights=draws))


def scheme_for(fit: Fit, kind: str) -> Scheme:
    """Choose how to draw, so that the draws have the variance that the fit has assumed."""
    if kind not in fit.sample.bootstrap_kinds:
        fit.sample.require_cells(f"kind={kind!r}", 'Leave kind out, or pass kind="lives".')
    msg.require_choice("kind", kind, fit.sample.bootstrap_kinds)
    if kind == "lives":
        return LivesAgain(fit.sample.deaths.weights, fit.options.groups, not fit.options.is_robust)
    family = fit.likelihood.family
    if kind == "residual":
        errors = _residual_errors(fit)
        if isinstance(family, LeastSquares):
            return _around_response(fit, family, errors, 1.0)
        return _around_deaths(fit, errors)

    if fit.options.is_robust:
        msg.warn(
            f"The {kind} bootstrap draws independent rows with the family's variance, which "
            f'cov_type={fit.options.cov_type!r} does not assume. kind="residual" keeps the '
            "scatter of each row and cluster."
        )
    correlated = isinstance(family, GeneralizedLeastSquares)
    if kind == "semiparametric":
        if correlated or not fit.sample.has_exposure:
            raise ValueError(
                "The semiparametric bootstrap draws independent deaths around the observed ones, "
                'so it needs exposure= and no sigma=. Use kind="parametric" or "residual".'
            )
        return _counts(fit, fit.sample.deaths.response)
    if isinstance(family, LeastSquares) and (correlated or family.profiles_scale):
        return _around_response(fit, family, NormalErrors(), fit.covariance.scale)
    return _counts(fit, fit.fitted)


def _counts(fit: Fit, mean: Array) -> Counts:
    deaths, family, extra = fit.sample.deaths, fit.likelihood.family, fit.point.extra
    if isinstance(family, LeastSquares) and family.profiles_scale:
        # The dispersion at which the deaths would leave the squared errors that were seen.
        precise = LeastSquares.of(deaths, family.transform, delta_weights=True).weights
        lump = fit.covariance.scale / np.mean(family.weights * deaths.weights / precise)
        return Counts(deaths, mean, extra, lump)
    return scaled_counts(fit, mean, fit.covariance.scale)


def scaled_counts(fit: Fit, mean: Array, scale: float) -> Counts:
    """Return deaths around `mean`, with `scale` over the weights times the family's variance."""
    deaths, extra = fit.sample.deaths, fit.point.extra
    # A dispersion parameter has measured the scatter of the rows, whatever their weights.
    return Counts(deaths, mean, extra, scale if extra.size else scale / deaths.weights)


def _residual_errors(fit: Fit) -> Errors:
    if fit.df_resid == 0:
        raise ValueError("The fit is saturated: there are no residuals to resample.")
    # Residuals are smaller than errors, by the share of the rows that the fit has used up.
    residuals = fit.residuals("pearson") * np.sqrt(fit.spec.nobs / fit.df_resid)
    if not fit.options.is_robust:
        return PooledErrors(residuals - residuals.mean())
    clusters = fit.options.groups
    return WildErrors(residuals, np.arange(fit.spec.nobs) if clusters is None else clusters)


def _around_response(fit: Fit, family: LeastSquares, errors: Errors, scale: float) -> Scheme:
    mean = family.transform.forward(fit.point.rates.log_rate, family.width)[0]
    root = family.root if isinstance(family, GeneralizedLeastSquares) else family.weights**-0.5
    return ResponseWithErrors(mean, np.sqrt(scale) * root, errors)


def _around_deaths(fit: Fit, errors: Errors) -> Scheme:
    deaths, mean = fit.sample.deaths, fit.fitted
    sd = np.sqrt(deaths.variance(mean, fit.point.extra) / deaths.weights)
    scheme = DeathsWithErrors(mean, sd, _most(deaths), errors)
    trial = scheme.draw(1 + 20_000 // fit.spec.nobs, np.random.default_rng(0))
    if (clipped := np.mean((trial == 0) | (trial == scheme.most))) > _MOST_CLIPPED:
        msg.warn(
            f"About {clipped:.0%} of the resampled deaths would be impossible and are cut off, "
            "which biases the draws: the counts are too small for the residual bootstrap. "
            'Use kind="parametric".'
        )
    return scheme


def _most(deaths: DeathFamily) -> Array | float:
    return deaths.exposure if deaths.counts_lives else np.inf
