"""A fitted model: the object from which every test, interval and forecast is computed."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, cast

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.factors import KnownInverse
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import Penalty
from mortglm.engine.solver import Problem
from mortglm.fitting.active_set import ActiveSet
from mortglm.fitting.clusters import TwoWayCovariance, count_clusters, lone_cluster_warnings
from mortglm.fitting.covariance import (
    Covariance,
    CovarianceOptions,
    exact_rows_warnings,
    information_factor,
    inverse_information,
    sandwich,
    sandwich_scores,
)
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.random_effects import RandomSummary, log_weight_errors, summarise_random_terms
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.smooths import SmoothSummary, infancy_warnings, summarise_smooths
from mortglm.fitting.specification import Specification, Structure_co
from mortglm.fitting.statistics import Statistics
from mortglm.samples.sample import Sample

_LEAST_OWN_EDF = 0.1  # below it, a coefficient's own rows hardly count in its error
_SINGULAR = WarningRecord(
    "The information matrix is singular: the data do not determine every parameter, so there are "
    "no standard errors. Choose a simpler model.",
    HessianInversionWarning,
)
_MONEY_AS_DEATHS = WarningRecord(
    "The standard errors take each unit of money in 'deaths_amount' for one death, so they are far "
    "too small.",
    kind="money as deaths",
    remedy='Fit with exposure="exposure_amount", and keep all the columns that '
    'mg.split_records(..., amounts=) adds. Without them, use fit(cov_type="HC0").',
)
# Cached properties of a `Fit`: those to compute before its data are dropped, and those that are
# computed again after unpickling.
_KEPT_WITHOUT_DATA = (
    "bse",
    "use_t",
    "overdispersion",
    "rate_warnings",
    "warnings",
    "notes",
    "n_params",
    "smooths",
    "random_terms",
)
_NOT_PICKLED = ("point", "deaths_statistics", "penalised_information")


class Estimate(NamedTuple):
    """The reported parameters, and how the optimiser ended."""

    params: Array
    method: str  # the optimiser
    iterations: int
    failure: str | None  # why the fit has not converged; None if it has
    select: str | None = None  # the criterion that chose the penalties
    # Under a robust covariance, the scale at which each penalty was chosen; 0 for a given one.
    design_effects: Array | None = None


class Influence(NamedTuple):
    """The parts of a sandwich, in working coordinates."""

    point: Point  # the estimator's own criterion, at the estimate
    inverse: Array  # the model-based covariance, before any scale
    by_row: Array  # the change in the parameters that each row's score causes


@dataclass(frozen=True, eq=False)
class Fit(Generic[Structure_co]):
    """A specification with its estimate. All else is computed when it is first read.

    Attributes
    ----------
    spec : Specification
    estimate : Estimate
    restriction : Constraints or None
        The constraints of ``fit_constrained``, on the reported parameters.
    options : CovarianceOptions
        The arguments of ``fit`` that concern inference.
    alias : hashable or None
        The user's name for this fit in a comparison.
    """

    spec: Specification[Structure_co]
    estimate: Estimate
    restriction: Constraints | None
    options: CovarianceOptions
    alias: Hashable | None = None

    # The parts of the specification.

    @property
    def sample(self) -> Sample:
        return self.spec.sample

    @property
    def structure(self) -> Structure_co:
        return self.spec.structure

    @property
    def estimator(self) -> Estimator:
        return self.spec.estimator

    @property
    def likelihood(self) -> Likelihood:
        return self.spec.likelihood

    @property
    def coordinates(self) -> Coordinates:
        return self.spec.coordinates

    @property
    def name(self) -> Any:
        """What messages and tables call this fit: its `alias`, or else the model's class."""
        return self.spec.name if self.alias is None else self.alias

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.spec.names

    # The estimate.

    @property
    def params(self) -> Array:
        """The reported parameters."""
        return self.estimate.params

    @cached_property
    def working_params(self) -> Array:
        """The parameters in the solver's working coordinates."""
        return self.coordinates.to_working(self.params)

    @property
    def converged(self) -> bool:
        return self.estimate.failure is None

    @cached_property
    def point(self) -> Point:
        """The rates at the estimate, and the log-likelihood with its derivatives."""
        return self.spec.at(self.working_params)

    @property
    def fitted(self) -> Array:
        """The expected value of each row's response."""
        return self.sample.deaths.mean(self.point.rates.log_rate)

    @cached_property
    def active_set(self) -> ActiveSet:
        """The constraints, and the bounds that the estimate lies on."""
        return ActiveSet.at(self.likelihood, self.working_params, self.restriction)

    @property
    def on_bound(self) -> list[str]:
        """The names of the parameters that lie on a bound."""
        return [self.names[position] for position in np.flatnonzero(self.active_set.on_bound)]

    @property
    def working_restriction(self) -> Constraints | None:
        """The `restriction` in working coordinates."""
        return self.spec.working_constraints(self.restriction)

    # Degrees of freedom and statistics.

    @property
    def n_coefficients(self) -> int:
        """The number of free parameters, with those that are penalised counted in full."""
        n_restrictions = 0 if self.restriction is None else len(self.restriction)
        return self.spec.n_params - n_restrictions

    @cached_property
    def n_params(self) -> Any:
        """The number of free parameters: an int, or under a penalty the effective number."""
        if self.spec.penalty is None:
            return self.n_coefficients
        return self.penalised_information.edf

    @property
    def df_resid(self) -> Any:
        """The residual degrees of freedom: an int, or under a penalty a float."""
        df = self.spec.nobs - self.n_params
        is_rounding_error = 0 < abs(df) < 1e-6
        return 0.0 if is_rounding_error else df

    @cached_property
    def penalised_information(self) -> PenalisedInformation:
        """The penalised information, I + P."""
        with np.errstate(all="ignore"):
            return PenalisedInformation(
                self.likelihood, self.working_params, self.working_restriction
            )

    @cached_property
    def smooths(self) -> list[SmoothSummary]:
        """The effective degrees of freedom, penalties and test of each smooth."""
        return summarise_smooths(self)

    @cached_property
    def random_terms(self) -> list[RandomSummary]:
        """The standard deviation of each random term, with its standard error."""
        if not self.structure.random_terms:
            return []
        errors = log_weight_errors(
            Problem(self.likelihood, restriction=self.working_restriction),
            self.working_params,
            self.estimate.select if self.converged else None,
            self.options.scale_for(self.likelihood.family),
            self.estimate.design_effects,
        )
        edf = self.penalised_information.edf_by_param
        return summarise_random_terms(self.spec, edf, self.random_sd, errors)

    @cached_property
    def statistics(self) -> Statistics:
        """The fit statistics. Under least squares they are those of its Gaussian likelihood."""
        point = self.point
        family = self.likelihood.family.with_rates(point.rates)
        return Statistics(
            family,
            point.rates.log_rate,
            point.extra,
            self.n_params,
            n_observations=self.spec.n_observations,
        )

    def residuals(self, kind: str) -> Array:
        """Return the "pearson" or "deviance" residuals."""
        self.sample.require_data()
        return getattr(self.statistics, f"resid_{kind}")()

    @cached_property
    def deaths_statistics(self) -> Statistics:
        """The fit statistics by the likelihood of the deaths, whatever the estimator.

        They include the rows that least squares leaves out.
        """
        point = self.point
        rates = point.rates
        sample = self.sample.before_estimator
        if len(sample) != self.spec.nobs:
            predictor = self.structure.predictor_on(sample.frame, sample.deaths.width)
            predictor_params, _ = self.likelihood.split(self.working_params)
            rates = predictor.at(predictor_params)
        return Statistics(
            sample.deaths.with_rates(rates),
            rates.log_rate,
            point.extra,
            self.n_params,
            n_observations=sample.n_observations,
        )

    @property
    def comparison_statistics(self) -> Statistics:
        """The statistics by which fits are compared: of the deaths, if there is an exposure."""
        return self.deaths_statistics if self.sample.has_exposure else self.statistics

    def comparison_scale(self, scale: str | float | None) -> float:
        """Return the scale of the `comparison_statistics`: given, or estimated by "X2" or "dev"."""
        if isinstance(scale, str) and self.comparison_statistics.df_resid == 0:
            raise ValueError(f"{self.name} is saturated: no residuals are left to measure scatter.")
        return float(self.comparison_statistics.scale(scale or 1.0))

    @cached_property
    def overdispersion(self) -> float | None:
        """Pearson's statistic over its degrees of freedom, if that is clearly above 1.

        It is None otherwise, and also if the standard errors already allow for overdispersion.
        """
        if not self.options.fixes_variance(self.likelihood.family):
            return None
        if not self.sample.has_chi_square or self.df_resid == 0:
            return None
        statistics = self.statistics
        return float(statistics.scale("X2")) if statistics.is_overdispersed() else None

    # Uncertainty.

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of the estimate, of the kind that the `options` ask for."""
        if self.options.is_robust:
            return self._robust_covariance()

        if self.estimator.maximises_loglike:
            expected = self.likelihood.family.covariance_from_expected
            factor = information_factor(self.point, self._active_constraints, expected=expected)
        else:
            point, sensitivity = self.linearised()
            factor = KnownInverse(sensitivity.covariance(point))
        return Covariance(self._scale(), factor, self.coordinates, self.active_set.fixed)

    @cached_property
    def bse(self) -> Array:
        """The standard errors. That of an estimate on its bound is NaN."""
        variances = np.maximum(self.covariance.variances, 0)
        return np.where(self.active_set.on_bound, np.nan, np.sqrt(variances))

    @cached_property
    def use_t(self) -> bool:
        """Whether tests use the t and F distributions. By default, if a variance is estimated."""
        family = self.likelihood.family
        if self.options.use_t is not None:
            return self.options.use_t
        estimates_scale = isinstance(self.options.scale_for(family), str)
        estimates_dispersion = bool(family.extra_names) and self.df_resid > 0
        is_clustered = self.options.groups is not None
        return estimates_scale or estimates_dispersion or is_clustered

    @property
    def df_denom(self) -> Any:
        """The degrees of freedom of t and F: the residual ones, or the clusters less one."""
        groups = self.options.groups
        if groups is not None:
            return min(count_clusters(groups)) - 1
        return self.df_resid + (self.spec.n_observations - self.spec.nobs)

    @property
    def penalty_scales(self) -> Array:
        """The scale s of each penalty P. Read as a prior, the penalty has the precision P / s."""
        return self._penalty_scales(self.covariance.scale)

    @property
    def random_sd(self) -> Array:
        """The standard deviation of each random term."""
        penalty = self.spec.penalty or Penalty.none()
        return np.sqrt(self.penalty_scales[penalty.is_random] / penalty.weights[penalty.is_random])

    @property
    def error_distribution(self) -> Any:
        """SciPy's t or normal distribution, for an estimate's error over its standard error."""
        return stats.t(self.df_denom) if self.use_t else stats.norm

    def linearised(self) -> tuple[Point, Sensitivity]:
        """Return the estimator's own criterion at the estimate, and the estimate's sensitivity."""
        with np.errstate(all="ignore"):
            point = self.likelihood.at(self.working_params)
            constraints = self._active_constraints
            return point, self.estimator.sensitivity(self.likelihood, point, constraints)

    def influence(self) -> Influence:
        """Return each row's influence on the estimate, from which a sandwich is made."""
        if not self.estimator.maximises_loglike:
            point, sensitivity = self.linearised()
            return Influence(point, sensitivity.covariance(point), sensitivity.influence(point))
        expected = self.likelihood.family.covariance_from_expected
        inverse = inverse_information(self.point, self._active_constraints, expected=expected)
        scores = sandwich_scores(self.point, self.likelihood.family, self.options)
        return Influence(self.point, inverse, scores @ inverse)

    def sandwich(self, influence: Influence) -> Array:
        """Return the robust covariance of the working parameters, without any bias of smoothing."""
        constraints = self._active_constraints
        return sandwich(influence.point, influence.by_row, constraints, self.options, self.df_resid)

    def two_way_covariance(self) -> TwoWayCovariance:
        """Return the parts of the covariance, for a fit that is clustered in two ways."""
        groups = cast(Array, self.options.groups)
        corrected = self.options.use_correction
        return TwoWayCovariance.of(self.influence().by_row, groups, corrected=corrected)

    # Warnings, notes and errors.

    @cached_property
    def rate_warnings(self) -> list[WarningRecord]:
        """The warnings that concern the rates. Every life table and forecast repeats them."""
        is_singular = self.converged and self.covariance.is_singular
        warnings = list(self.estimator.warnings(self))
        if is_singular:
            warnings.append(_SINGULAR)
        return warnings + self.structure.warnings(self)

    @cached_property
    def warnings(self) -> list[WarningRecord]:
        """All warnings of this fit: the `rate_warnings`, and those on its errors and smooths."""
        warnings = list(self.rate_warnings)
        if self.options.groups is not None:
            jacobian = self.coordinates.gradient_to_reported(self.point.rates.jacobian())
            is_held = self._is_held_by_neighbours()[: jacobian.shape[1]]
            jacobian = np.where(is_held, 0.0, jacobian)
            warnings += lone_cluster_warnings(jacobian, self.options.groups, self.names)
            if self.options.is_two_way and not self.covariance.is_singular:
                warnings += self.two_way_covariance().warnings()
        elif self.options.is_robust and self.options.squares is None:
            labels = self.sample.frame.index
            warnings += exact_rows_warnings(
                self.point, self._active_constraints, self.options, labels
            )
        if self.sample.has_money_as_deaths and self.options.fixes_variance(self.likelihood.family):
            warnings.append(_MONEY_AS_DEATHS)
        return warnings + infancy_warnings(self)

    @cached_property
    def notes(self) -> list[str]:
        """The notes under a summary that say what the standard errors do not allow for."""
        return self.estimator.notes(self)

    def require_refits(self, what: str) -> None:
        """Raise an error if `what`, which fits again from this estimate, cannot be done."""
        self.estimator.require_refits(what)
        if not self.converged:
            raise ValueError(f"{what} needs a fit that has converged. {self.estimate.failure}")

    # Copies, which keep what has been computed.

    def named(self, name: Hashable) -> Self:
        """Return a copy with this `alias`."""
        return self._copy_with(alias=name)

    def using_t(self, use_t: bool) -> Self:
        """Return a copy with this value of `use_t`."""
        return self._copy_with(use_t=use_t, options=replace(self.options, use_t=use_t))

    def without_data(self) -> Self:
        """Return a copy with only what summaries, tests and predictions need."""
        computed = {name: getattr(self, name) for name in _KEPT_WITHOUT_DATA}
        statistics = self.statistics.without_data()
        options = replace(self.options, counts=None, squares=None)
        spec = self.spec.without_data()
        return self._copy_with(**computed, statistics=statistics, options=options, spec=spec)

    def __getstate__(self) -> dict[str, Any]:
        # `copy.copy` calls this too, so a copy does not keep these either.
        return {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}

    def _copy_with(self, **changes: Any) -> Self:
        """Return a copy with other values of some fields or cached properties."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    # The parts of the covariance.

    @property
    def _active_constraints(self) -> Array:
        """The matrix of the constraints and of the bounds reached, in working coordinates."""
        matrix = np.concatenate([self.active_set.constraints.matrix, self.active_set.bounds.matrix])
        return self.coordinates.gradient_to_working(matrix)

    def _scale(self) -> float:
        """Return the factor of the model's covariance: 1, the user's number, or an estimate."""
        scale = self.options.scale_for(self.likelihood.family)
        is_saturated = self.df_resid == 0 and self.spec.n_observations == self.spec.nobs
        uses_residuals = self.options.is_robust and self.options.squares is None
        if (isinstance(scale, str) or uses_residuals) and is_saturated:
            raise ValueError("The fit is saturated: no residuals are left to measure scatter by.")
        return self.estimator.estimate_scale(self, scale) if isinstance(scale, str) else scale

    def _is_held_by_neighbours(self) -> Array:
        """Mark the coefficients of smooths that rest on the penalty, and hardly on their rows."""
        is_held = np.zeros(len(self.names), dtype=bool)
        for smooth in (self.spec.penalty or Penalty.none()).smooths:
            edf = self.penalised_information.edf_by_param[smooth.positions]
            is_held[smooth.positions] = edf < _LEAST_OWN_EDF
        return is_held

    def _penalty_scales(self, scale: float) -> Array:
        """Return the design effect of each penalty that has one, and `scale` for the others."""
        effects = self.estimate.design_effects
        if effects is None:
            return np.full(len((self.spec.penalty or Penalty.none()).weights), scale)
        return np.where(effects > 0, effects, scale)

    def _robust_covariance(self) -> Covariance:
        """Return the model's covariance with a sandwich estimate in its place.

        With the rows' scores S, the information I and a penalty P of scale s, the HC0 sandwich is
        ``(I + P)^-1 (S'S + s P) (I + P)^-1``. The term in P is the expected square of the bias
        of smoothing, which no residual shows.
        """
        influence = self.influence()
        inverse = influence.inverse
        scale = self._scale()
        robust = self.sandwich(influence)
        penalty = self.spec.penalty
        if penalty is not None:
            scaled = penalty.with_weights(penalty.weights * self._penalty_scales(scale))
            robust += inverse @ scaled.entries.dense(len(inverse)) @ inverse
        fixed = self.active_set.fixed
        return Covariance(
            scale, KnownInverse(inverse), self.coordinates, fixed, KnownInverse(robust)
        )
