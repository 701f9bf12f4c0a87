"""Resampling schemes of the bootstrap: new data sets with the variance that a fit assumes.

- "parametric" draws from the fitted distribution.
- "semiparametric" draws deaths around the observed ones (Brouhns, Denuit and Van Keilegom 2005).
- "residual" resamples Pearson residuals (Davison and Hinkley 1997, chapter 7). Under a robust
  covariance it is the wild bootstrap (Wu 1986), by cluster if there are clusters (Cameron, Gelbach
  and Miller 2008).
- "lives" is the case bootstrap (Efron 1979).

No resampling of clusters has the variance of two-way clustering, which subtracts a term. There the
last two kinds multiply each row's score by a normal variable, with the correlations that give it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily
from mortglm.engine.least_squares import GeneralizedLeastSquares, LeastSquares
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.penalty import Penalty
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.samples.amounts import amount_of_a_death

# The residual bootstrap warns if more than this share of a trial's deaths has to be clipped.
_MAX_CLIPPED_SHARE = 0.05
_TRIAL_CELLS = 20_000


class ErrorSampler(ABC):
    """A source of standardised errors."""

    @abstractmethod
    def draw(self, n_draws: int, n_rows: int, rng: np.random.Generator) -> Array:
        """Return errors of shape (n_draws, n_rows)."""


class NormalErrors(ErrorSampler):
    """Independent standard normal errors."""

    def draw(self, n_draws: int, n_rows: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n_draws, n_rows))


@dataclass(frozen=True, eq=False)
class ResampledResiduals(ErrorSampler):
    """The residual bootstrap: each row draws one of all the residuals, with replacement."""

    residuals: Array

    def draw(self, n_draws: int, n_rows: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.residuals, (n_draws, n_rows))


@dataclass(frozen=True, eq=False)
class WildResiduals(ErrorSampler):
    """The wild bootstrap: each row keeps its residual, and each cluster gets a random sign."""

    residuals: Array
    clusters: Array  # each row's cluster, numbered from 0

    def draw(self, n_draws: int, n_rows: int, rng: np.random.Generator) -> Array:
        n_clusters = self.clusters.max() + 1
        signs = rng.choice([-1.0, 1.0], (n_draws, n_clusters))
        return self.residuals * signs[:, self.clusters]


@dataclass(frozen=True, eq=False)
class TwoWayMultipliers(ErrorSampler):
    """Each row's value times a normal multiplier, which gives an estimate the two-way covariance.

    Multiplying the rows' scores by 1 + u changes the estimate by ``u @ influence``. Of all u that
    give it that covariance, these are the smallest. As the residual stays, the errors are added to
    the observations, and not to the fitted values.
    """

    values: Array
    loadings: Array  # of the multipliers on independent normal variables, by rows

    @classmethod
    def of(cls, fit: Fit, values: Array) -> Self:
        if fit.covariance.is_singular:
            raise ValueError("A bootstrap of two-way clusters needs a fit with standard errors.")
        covariance = fit.two_way_covariance()
        sds = np.sqrt(covariance.variances)
        return cls(values, (covariance.row_basis * sds).T)

    def draw(self, n_draws: int, n_rows: int, rng: np.random.Generator) -> Array:
        return self.values * (rng.standard_normal((n_draws, len(self.loadings))) @ self.loadings)


class Resampler(ABC):
    """A way to draw new data sets.

    Attributes
    ----------
    mean : array
        The expected value of a draw, for each row.
    draws_deaths : bool
        False if a draw is the response of least squares, on its transformed scale.
    """

    mean: Array
    draws_deaths = True

    @abstractmethod
    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return data sets, as an array of shape (n_draws, n_rows)."""

    def likelihood(self, spec: Specification, draws: Array, *, stacked: bool) -> Likelihood:
        """Return the likelihood of one draw or of many."""
        return spec.likelihood_with_response(draws, deaths=self.draws_deaths, stacked=stacked)


@dataclass(frozen=True, eq=False)
class ScaledCounts(Resampler):
    """Deaths from the family's distribution, with its variance multiplied by `scale`.

    A draw is ``scale * Y``, where Y is from the family with mean ``mean / scale``.
    """

    family: DeathFamily
    mean: Array
    extra: Array  # the negative binomial's dispersion; empty for other families
    scale: Array | float

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        scaled_family = replace(self.family, exposure=self.family.exposure / self.scale)
        scaled_mean = np.broadcast_to(self.mean / self.scale, (n_draws, len(self.mean)))
        scaled_extra = self.extra * self.scale if self.extra.size else self.extra
        deaths = self.scale * scaled_family.sample(scaled_mean, scaled_extra, rng)
        return np.minimum(deaths, max_deaths(self.family))


@dataclass(frozen=True, eq=False)
class DeathsWithErrors(Resampler):
    """The fitted deaths plus errors, clipped to lie between 0 and `upper`."""

    mean: Array
    sd: Array
    upper: Array | float
    errors: ErrorSampler

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        errors = self.errors.draw(n_draws, len(self.mean), rng)
        return np.clip(self.mean + self.sd * errors, 0, self.upper)


@dataclass(frozen=True, eq=False)
class ResponseWithErrors(Resampler):
    """The fitted response of least squares plus errors."""

    mean: Array
    covariance_root: Array  # a vector of standard deviations, or a Cholesky factor
    errors: ErrorSampler

    draws_deaths = False

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        errors = self.errors.draw(n_draws, len(self.mean), rng)
        if self.covariance_root.ndim == 1:
            return self.mean + errors * self.covariance_root
        return self.mean + errors @ self.covariance_root.T


class WeightResampler(Resampler):
    """A resampler that leaves the rows as they are, and draws a new weight for each."""

    def likelihood(self, spec: Specification, draws: Array, *, stacked: bool) -> Likelihood:
        reweighted = replace(spec.likelihood.family, weights=draws)
        return replace(spec.likelihood, family=reweighted)


@dataclass(frozen=True, eq=False)
class WeightsWithErrors(WeightResampler):
    """The original weights plus errors, and no less than 0."""

    mean: Array
    errors: ErrorSampler

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        return np.maximum(self.mean + self.errors.draw(n_draws, len(self.mean), rng), 0)


@dataclass(frozen=True, eq=False)
class CaseResampler(WeightResampler):
    """The case bootstrap: lives, or whole clusters, drawn with replacement.

    Attributes
    ----------
    mean : array
        The original weights.
    clusters : array or None
        Each row's cluster, numbered from 0.
    weights_are_counts : bool
        Whether a weight is a number of lives, each of which is drawn on its own.
    scale : float
        Such lives are drawn in sets of this many, which multiplies the variance by it.
    """

    mean: Array
    clusters: Array | None
    weights_are_counts: bool
    scale: float = 1.0

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        weights = self.mean
        if self.weights_are_counts:
            n_lives = weights.sum()
            n_sets = max(round(n_lives / self.scale), 1)
            return float(self.scale) * rng.multinomial(n_sets, weights / n_lives, n_draws)

        clusters = np.arange(len(weights)) if self.clusters is None else self.clusters
        n_clusters = int(clusters.max()) + 1
        times_drawn = rng.multinomial(n_clusters, np.full(n_clusters, 1 / n_clusters), n_draws)
        return weights * times_drawn[:, clusters]


@dataclass(frozen=True, eq=False)
class WithRandomMeans(Resampler):
    """A draw of the `data`, followed by one of the means that the random effects are shrunk to.

    New data alone would vary the estimates only by ``(I + P)^-1 I (I + P)^-1``. Means with the
    effects' own variance add what is missing from ``(I + P)^-1`` (Papandreou and Yuille 2010).
    """

    data: Resampler
    mean: Array
    sds: Array

    @classmethod
    def of(cls, fit: Fit, data: Resampler, kind: str) -> Self:
        penalty = fit.spec.penalty or Penalty.none()
        sds = np.repeat(fit.random_sd, [term.size for term in penalty.random])
        effects = np.zeros(len(sds))
        if kind in ("parametric", "residual") and not fit.options.is_two_way:
            # These data lie around the fit, whose effects are not to be shrunk a second time.
            effects = fit.params[penalty.random_positions]
        return cls(data, np.append(data.mean, effects), sds)

    def draw(self, n_draws: int, rng: np.random.Generator) -> Array:
        data = self.data.draw(n_draws, rng)
        errors = self.sds * rng.standard_normal((n_draws, len(self.sds)))
        return np.hstack([data, self.mean[data.shape[1] :] + errors])

    def likelihood(self, spec: Specification, draws: Array, *, stacked: bool) -> Likelihood:
        data, means = np.split(draws, [spec.nobs], axis=-1)
        likelihood = self.data.likelihood(spec, data, stacked=stacked)
        penalty = likelihood.penalty or Penalty.none()
        return replace(likelihood, penalty=replace(penalty, random_means=means))


def default_kind(fit: Fit) -> str:
    """Return the first kind of bootstrap whose draws have the variance that the fit assumes."""
    kinds = fit.sample.bootstrap_kinds
    if fit.options.squares is not None:  # sums of amounts, whose variance is known
        return kinds[0]
    return "residual" if fit.options.is_robust and "residual" in kinds else kinds[0]


def choose_resampler(fit: Fit, kind: str) -> Resampler:
    """Return the resampler of this `kind` whose draws have the variance that the fit assumes."""
    if kind not in fit.sample.bootstrap_kinds:
        fit.sample.require_cells(f"kind={kind!r}", 'Leave kind out, or pass kind="lives".')
    msg.require_choice("kind", kind, fit.sample.bootstrap_kinds)

    if kind == "lives":
        return _resampler_of_lives(fit)

    family = fit.likelihood.family
    if kind == "residual":
        errors = _residual_errors(fit)
        if isinstance(family, LeastSquares):
            return _response_with_errors(fit, family, errors, scale=1.0)
        return _deaths_with_errors(fit, errors)

    if fit.options.is_robust and fit.options.squares is None:
        msg.warn(
            f"The {kind} bootstrap draws independent rows with the family's variance, which "
            f'cov_type={fit.options.cov_type!r} does not assume. kind="residual" keeps the '
            "scatter of each row and cluster."
        )
    has_correlated_rows = isinstance(family, GeneralizedLeastSquares)
    if kind == "semiparametric":
        if has_correlated_rows or not fit.sample.has_exposure:
            raise ValueError(
                "The semiparametric bootstrap draws independent deaths around the observed ones, "
                'so it needs exposure= and no sigma=. Use kind="parametric" or "residual".'
            )
        return _counts_with_fitted_scale(fit, fit.sample.deaths.response)

    if isinstance(family, LeastSquares) and (has_correlated_rows or family.profiles_scale):
        return _response_with_errors(fit, family, NormalErrors(), scale=fit.covariance.scale)
    return _counts_with_fitted_scale(fit, fit.fitted)


def scaled_counts(fit: Fit, mean: Array, scale: float) -> ScaledCounts:
    """Return a resampler of deaths with `mean`, and ``scale / weights`` times their variance."""
    deaths = fit.sample.deaths
    extra = fit.point.extra
    if fit.options.squares is not None:
        return ScaledCounts(deaths, mean, extra, scale * amount_of_a_death(fit.sample))
    if extra.size:
        # A dispersion parameter has measured the scatter of the rows, whatever their weights.
        return ScaledCounts(deaths, mean, extra, scale)
    return ScaledCounts(deaths, mean, extra, scale / deaths.weights)


def max_deaths(family: DeathFamily) -> Array | float:
    """Return the most deaths that are possible: the number alive if binomial, or else infinity."""
    return family.exposure if family.counts_lives else np.inf


def _resampler_of_lives(fit: Fit) -> WeightResampler:
    options = fit.options
    weights = fit.sample.deaths.weights
    if options.is_two_way:
        return WeightsWithErrors(weights, TwoWayMultipliers.of(fit, weights))
    if not options.is_robust:
        return CaseResampler(weights, None, weights_are_counts=True, scale=fit.covariance.scale)
    are_counts = options.counts is not None and options.groups is None
    return CaseResampler(weights, options.groups, weights_are_counts=are_counts)


def _counts_with_fitted_scale(fit: Fit, mean: Array) -> ScaledCounts:
    """Return a resampler of deaths with `mean`, and with the scatter that the fit has measured."""
    family = fit.likelihood.family
    if not (isinstance(family, LeastSquares) and family.profiles_scale):
        return scaled_counts(fit, mean, fit.covariance.scale)

    # The scale at which the deaths would leave the squared errors that least squares has seen.
    deaths = fit.sample.deaths
    inverse_variances = LeastSquares.of(deaths, family.transform, delta_weights=True).weights
    scale = fit.covariance.scale / np.mean(family.weights * deaths.weights / inverse_variances)
    return ScaledCounts(deaths, mean, fit.point.extra, scale)


def _residual_errors(fit: Fit) -> ErrorSampler:
    """Return errors made from the Pearson residuals: wild ones under a robust covariance."""
    if fit.df_resid == 0:
        raise ValueError("The fit is saturated: there are no residuals to resample.")
    if fit.options.is_two_way:
        return TwoWayMultipliers.of(fit, fit.residuals("pearson"))
    # The variance of a residual is about df_resid / nobs times that of an error.
    residuals = fit.residuals("pearson") * np.sqrt(fit.spec.nobs / fit.df_resid)
    if not fit.options.is_robust:
        return ResampledResiduals(residuals - residuals.mean())

    clusters = fit.options.groups
    if clusters is None:
        clusters = np.arange(fit.spec.nobs)
    return WildResiduals(residuals, clusters)


def _response_with_errors(
    fit: Fit, family: LeastSquares, errors: ErrorSampler, *, scale: float
) -> ResponseWithErrors:
    mean = family.transform.forward(fit.point.rates.log_rate, family.width)[0]
    if isinstance(errors, TwoWayMultipliers):
        mean = family.response
    root = family.cholesky if isinstance(family, GeneralizedLeastSquares) else family.weights**-0.5
    return ResponseWithErrors(mean, np.sqrt(scale) * root, errors)


def _deaths_with_errors(fit: Fit, errors: ErrorSampler) -> DeathsWithErrors:
    """Return the residual bootstrap of deaths, and warn if it would clip many of them."""
    deaths = fit.sample.deaths
    mean = fit.fitted
    sd = np.sqrt(deaths.variance(mean, fit.point.extra) / deaths.weights)
    if isinstance(errors, TwoWayMultipliers):
        mean = deaths.response
    resampler = DeathsWithErrors(mean, sd, max_deaths(deaths), errors)

    trial = resampler.draw(1 + _TRIAL_CELLS // fit.spec.nobs, np.random.default_rng(0))
    clipped_share = np.mean((trial == 0) | (trial == resampler.upper))
    if clipped_share > _MAX_CLIPPED_SHARE:
        remedy = 'Use kind="parametric".'
        if fit.options.is_robust:
            remedy = "Pool the sparse cells, or use the fit's own robust standard errors."
        msg.warn(
            f"About {clipped_share:.0%} of the resampled deaths would be impossible and are cut "
            "off, which biases the draws: the counts are too small for the residual bootstrap. "
            f"{remedy}"
        )
    return resampler
