"""A specification with its estimate: what every test, interval and forecast is a function of."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import DeathFamily
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.fitting.active_set import ActiveSet
from mortglm.fitting.covariance import (
    BandedCovariance,
    Covariance,
    CovarianceOptions,
    exact_rows_warnings,
    inverse_information,
    lone_cluster_warnings,
    sandwich,
)
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.smooths import SmoothSummary, infancy_warnings, summarise_smooths
from mortglm.fitting.specification import S_co, Specification
from mortglm.fitting.statistics import Statistics
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import MOST_DENSE

_FEWEST_EXPECTED = 0.1  # deaths, in a row whose scatter is tested
_SINGULAR = WarningRecord(
    "The information matrix is singular: the data do not determine every parameter, so there are "
    "no standard errors. Choose a simpler model.",
    HessianInversionWarning,
)


class Estimate(NamedTuple):
    """The reported parameters, and how the search for them ended."""

    params: Array
    method: str
    iterations: int
    failure: str | None  # why the fit has not converged
    select: str | None = None  # the criterion that chose the penalties


@dataclass(frozen=True, eq=False)
class Fit(Generic[S_co]):
    """An estimate, and all that follows from it, computed when first asked for.

    Attributes
    ----------
    restriction : Constraints or None
        The constraints of ``fit_constrained``.
    options : CovarianceOptions
        The arguments of ``fit`` that concern inference.
    alias
        What a comparison calls this fit.
    """

    spec: Specification[S_co]
    estimate: Estimate
    restriction: Constraints | None
    options: CovarianceOptions
    alias: Any = None

    # The specification's parts.

    @property
    def sample(self) -> Sample:
        return self.spec.sample

    @property
    def structure(self) -> S_co:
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
        return self.spec.name if self.alias is None else self.alias

    @property
    def names(self) -> list[str]:
        return self.spec.names

    # The estimate.

    @property
    def params(self) -> Array:
        return self.estimate.params

    @cached_property
    def working(self) -> Array:
        """The parameters in the solver's coordinates."""
        return self.coordinates.to_working(self.params)

    @property
    def converged(self) -> bool:
        return self.estimate.failure is None

    @cached_property
    def point(self) -> Point:
        """The rates, and the log-likelihood with its derivatives."""
        return self.spec.at(self.working)

    @property
    def fitted(self) -> Array:
        """The expected left side."""
        return self.sample.deaths.mean(self.point.rates.log_rate)

    @cached_property
    def active_set(self) -> ActiveSet:
        return ActiveSet.at(self.likelihood, self.working, self.restriction)

    @property
    def on_bound(self) -> list[str]:
        return [name for name, on in zip(self.names, self.active_set.on_bound, strict=True) if on]

    @property
    def imposed(self) -> Constraints | None:
        """The `restriction` in working coordinates."""
        if self.restriction is None:
            return None
        return self.coordinates.constraints_to_working(self.restriction)

    # Statistics.

    @property
    def n_coefficients(self) -> int:
        """The number of free parameters, with those that are penalised counted in full."""
        return self.spec.n_params - len(self.restriction or ())

    @cached_property
    def n_params(self) -> Any:
        """The number of free parameters; under a penalty the effective number, which is a float."""
        return self.n_coefficients if self.spec.penalty is None else self.penalised_information.edf

    @property
    def df_resid(self) -> Any:
        left = self.spec.nobs - self.n_params
        return 0.0 if 0 < abs(left) < 1e-6 else left

    @cached_property
    def penalised_information(self) -> PenalisedInformation:
        """The information beside the penalty, for a fit that has one."""
        with np.errstate(all="ignore"):
            return PenalisedInformation(self.likelihood, self.working, self.imposed)

    @cached_property
    def smooths(self) -> list[SmoothSummary]:
        return [] if self.spec.penalty is None else summarise_smooths(self)

    @cached_property
    def statistics(self) -> Statistics:
        """Those of the fitted rows; under least squares, of its Gaussian likelihood."""
        point = self.point
        family = self.likelihood.family.given(point.rates)
        return Statistics(family, point.rates.log_rate, point.extra, self.n_params)

    def residuals(self, kind: str) -> Array:
        """Return the "pearson" or "deviance" residuals."""
        self.sample.require_data()
        return getattr(self.statistics, f"resid_{kind}")()

    @cached_property
    def informative(self) -> Statistics:
        """Those of the deaths on every informative row, whatever the estimator."""
        point, rows = self.point, self.sample.informative
        rates = point.rates
        if len(rows) != self.spec.nobs:
            predictor = self.structure.predictor_on(rows.frame, rows.deaths.width)
            rates = predictor.at(self.likelihood.split(self.working)[0])
        return Statistics(rows.deaths.given(rates), rates.log_rate, point.extra, self.n_params)

    @property
    def comparable(self) -> Statistics:
        """Those by which fits compare. Rates without an exposure have only least squares'."""
        return self.informative if self.sample.has_exposure else self.statistics

    def dispersion(self, scale: str | float | None) -> float:
        """Measure the scatter of the `comparable` rows in the way that `scale` names."""
        if isinstance(scale, str) and self.comparable.df_resid == 0:
            raise ValueError(f"{self.name} is saturated: no residuals are left to measure scatter.")
        return float(self.comparable.scale(scale or 1.0))

    @cached_property
    def overdispersion(self) -> float | None:
        """Pearson's statistic over its degrees of freedom, if plainly more than the fit allows."""
        options, family, df = self.options, self.likelihood.family, self.df_resid
        if options.scale or options.is_robust or family.profiles_scale or family.extra_names:
            return None
        if not self.sample.has_chi_square:
            return None
        if not df or (ratio := float(self.statistics.pearson_chi2) / df) < 1.1:
            return None
        # Where m deaths are expected, a squared residual has variance 2 + 1 / m and a long tail.
        squares, means = np.square(self.residuals("pearson")), np.full(self.spec.nobs, np.inf)
        if isinstance(family, DeathFamily):
            means = self.point.derivatives.expected
        if not (ample := means >= _FEWEST_EXPECTED).any():
            return None
        stretch = 1 + np.mean(0.5 / means[ample])
        chance = stats.chi2.sf(squares[ample].sum() / stretch, df * ample.mean() / stretch)
        return ratio if chance <= 0.01 else None

    # Uncertainty.

    @cached_property
    def covariance(self) -> Covariance:
        options, family, held = self.options, self.likelihood.family, self._held_rows
        if self.spec.penalty is not None and len(self.params) > MOST_DENSE and options.is_robust:
            raise ValueError(
                f'A robust covariance takes at most {MOST_DENSE:,} coefficients. Use scale="X2".'
            )
        if self.spec.penalty is not None and not options.is_robust:
            information = self.point.information(expected=family.covariance_from_expected)
            if isinstance(information, BandedInformation):
                factor = information.factor(held)
                return BandedCovariance(
                    self._scale(), factor, self.coordinates, self.active_set.fixed
                )
        if not self.estimator.maximises_loglike:
            point, sensitivity = self.linearised()
            inverse = sensitivity.covariance(point)
        else:
            point, sensitivity = self.point, None
            expected, compact = family.covariance_from_expected, not options.is_robust
            inverse = inverse_information(point, held, expected=expected, compact=compact)

        plain = Covariance(self._scale(), inverse, self.coordinates, self.active_set.fixed)
        if not options.is_robust:
            return plain
        moves = sensitivity.influence(point) if sensitivity else point.gradient_by_row() @ inverse
        working = sandwich(point, moves, held, options, self.df_resid)
        if self.spec.penalty is not None:  # the bias of smoothing, which no residual shows
            working += plain.working @ self.spec.penalty.entries.dense(len(inverse)) @ inverse
        return replace(plain, sandwich=working)

    @cached_property
    def bse(self) -> Array:
        """Standard errors. An estimate on its bound has none."""
        variances = np.maximum(self.covariance.variances, 0)
        return np.where(self.active_set.on_bound, np.nan, np.sqrt(variances))

    @cached_property
    def use_t(self) -> bool:
        """Whether tests refer to t and F: by default, where the scatter is estimated."""
        options, family = self.options, self.likelihood.family
        if options.use_t is not None:
            return options.use_t
        dispersed = bool(family.extra_names) and self.df_resid > 0
        return isinstance(options.scale_for(family), str) or dispersed or options.groups is not None

    @property
    def df_denom(self) -> Any:
        """The degrees of freedom of t and F."""
        groups = self.options.groups
        return self.df_resid if groups is None else int(groups.max())

    @property
    def error_distribution(self) -> Any:
        """That of an estimate's error over its standard error."""
        return stats.t(self.df_denom) if self.use_t else stats.norm

    def linearised(self) -> tuple[Point, Sensitivity]:
        """Return the estimator's own criterion at the estimate, and the estimate's sensitivity."""
        with np.errstate(all="ignore"):
            point = self.likelihood.at(self.working)
            return point, self.estimator.sensitivity(self.likelihood, point, self._held_rows)

    # Doubts.

    @cached_property
    def rate_warnings(self) -> list[WarningRecord]:
        """The warnings that bear on the rates, which every table and forecast repeats."""
        singular = self.converged and self.covariance.is_singular
        return (
            self.estimator.warnings(self)
            + [_SINGULAR] * bool(singular)
            + self.structure.warnings(self)
        )

    @cached_property
    def warnings(self) -> list[WarningRecord]:
        """The warnings that come with this fit: its `rate_warnings`, and those on its standard errors."""
        options, notes = self.options, list(self.rate_warnings)
        if options.groups is not None:
            jacobian = self.coordinates.gradient_to_reported(self.point.rates.jacobian())
            notes += lone_cluster_warnings(jacobian, options.groups, self.names)
        elif options.is_robust:
            notes += exact_rows_warnings(self.point, self._held_rows, self.sample.frame.index)
        return notes if self.spec.penalty is None else notes + infancy_warnings(self)

    @cached_property
    def notes(self) -> list[str]:
        """What a summary says that the standard errors leave out."""
        return self.estimator.notes(self)

    def require_refits(self, what: str) -> None:
        """Refuse work that starts from this estimate and fits again, if it cannot be done."""
        self.estimator.require_refits(what)
        if not self.converged:
            raise ValueError(f"{what} needs a fit that has converged. {self.estimate.failure}")

    # Copies, which keep what has been computed.

    def named(self, name: Any) -> Self:
        return self._changed(alias=name)

    def using_t(self, use_t: bool) -> Self:
        return self._changed(use_t=use_t, options=replace(self.options, use_t=use_t))

    def without_data(self) -> Self:
        """Return what summaries, tests and predictions need."""
        kept = (
            "bse",
            "use_t",
            "overdispersion",
            "rate_warnings",
            "warnings",
            "notes",
            "n_params",
            "smooths",
        )
        lasting = {name: getattr(self, name) for name in kept}
        sums = self.statistics.without_data()
        return self._changed(**lasting, statistics=sums, spec=self.spec.without_data())

    def __getstate__(self) -> dict[str, Any]:
        passing = "point", "informative", "penalised_information"
        return {name: value for name, value in vars(self).items() if name not in passing}

    def _scale(self) -> float:
        scale = self.options.scale_for(self.likelihood.family)
        if (isinstance(scale, str) or self.options.is_robust) and self.df_resid == 0:
            raise ValueError("The fit is saturated: no residuals are left to measure scatter by.")
        return self.estimator.scatter(self, scale) if isinstance(scale, str) else scale

    def _changed(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def _held_rows(self) -> Array:
        """All that the covariance takes as fixed, in working coordinates."""
        both = np.concatenate([self.active_set.constraints.matrix, self.active_set.bounds.matrix])
        return self.coordinates.gradient_to_working(both)
