"""An estimate with its covariance, fit statistics and residuals."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import (
    CovarianceOptions,
    exact_rows_caution,
    inverse_information,
    sandwich,
)
from mortglm.core.likelihood import Point
from mortglm.core.outcome import Outcome
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.steps import active_bounds

if TYPE_CHECKING:
    from mortglm.core.model import MortalityModel


class Estimate(LikelihoodModelResults):
    """The state that all parts of the results share."""

    model: "MortalityModel"

    def __init__(
        self,
        model: "MortalityModel",
        outcome: Outcome,
        restriction: Constraints | None,
        covariance: CovarianceOptions,
    ) -> None:
        super().__init__(model, outcome.params)
        self._cache: dict[str, Any] = {}
        self._outcome, self._restriction, self._covariance = outcome, restriction, covariance
        self._working = model._coordinates.to_working(outcome.params)
        self.nobs = model.nobs
        self.df_resid = model.df_resid + len(restriction or ())
        self.df_model = self.nobs - self.df_resid - 1
        self.converged = outcome.failure is None
        self.mle_retvals = {"converged": self.converged, "iterations": outcome.iterations}
        self.mle_settings = {"optimizer": outcome.method}
        self.cov_type = covariance.cov_type
        self.cov_kwds: dict[str, Any] = {}
        self._groups = model._likelihood.predictor.groups()
        self._cautions: list[tuple[str, type[Warning]]] = []
        if outcome.failure:
            self._cautions.append((outcome.failure, ConvergenceWarning))
        self._find_constraints()
        self._find_covariance()
        self._review()

    @cached_property
    def llf(self) -> float:
        """The complete log-likelihood; under least squares, the Gaussian one."""
        return float(self._by_row("loglikeobs").sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 llf + 2 k, for k free parameters."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, -2 llf + k log(nobs), for k free parameters."""
        return float(-2 * self.llf + np.log(self.nobs) * (self.nobs - self.df_resid))

    @cached_property
    def deviance(self) -> float:
        """The sum of squared deviance residuals; under least squares, of weighted errors."""
        return float(np.square(self.resid_deviance).sum())

    @cached_property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return float(np.square(self.resid_pearson).sum())

    @property
    def fittedvalues(self) -> Array:
        """The expected left side: deaths if there is an exposure, otherwise the rate."""
        log_rate = self._point.rates.log_rate
        return self.model._deaths.mean(log_rate)

    @property
    def resid_response(self) -> Array:
        """The left side less `fittedvalues`."""
        fitted = self.fittedvalues
        return self.model.endog - fitted

    resid = resid_response

    @property
    def resid_pearson(self) -> Array:
        """Residuals over their standard deviations, not counting `scale`."""
        return self._by_row("resid_pearson")

    @property
    def resid_deviance(self) -> Array:
        """The signed square roots of each row's deviance."""
        return self._by_row("resid_deviance")

    @cached_property
    def bse(self) -> Array:
        """Standard errors. An estimate on its bound has none."""
        return np.where(self._on_bound, np.nan, np.sqrt(np.maximum(np.diag(self.cov_params()), 0)))

    @cached_property
    def tvalues(self) -> Array:
        """Estimates over their standard errors; NaN for those that a constraint fixes."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def on_bound(self) -> list[str]:
        """The parameters whose estimate lies on its bound of zero."""
        return [name for name, on in zip(self.model.exog_names, self._on_bound, strict=True) if on]

    def remove_data(self) -> None:
        """Drop the fitted rows, keeping what summaries, tests and predictions need."""
        if not self.model._has_data:
            return
        for statistic in (*self._lasting(), "_point"):
            getattr(self, statistic)
        del self._point
        self.model._remove_data()
        super().remove_data()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_point"}

    @cached_property
    def _point(self) -> Point:
        return self.model._at(self.params)

    @property
    def _df_denom(self) -> int:
        return getattr(self, "df_resid_inference", self.df_resid)

    @property
    def _wald_law(self) -> Any:
        """The law of an estimate's error over its standard error."""
        return stats.t(self._df_denom) if self.use_t else stats.norm

    @property
    def _imposed(self) -> Constraints | None:
        """The constraints of ``fit_constrained``, in working coordinates."""
        if self._restriction is None:
            return None
        return self.model._coordinates.constraints_to_working(self._restriction)

    @property
    def _held(self) -> Array:
        """The rows of all that the covariance takes as fixed, in working coordinates."""
        held = self._constraints + self._active
        return self.model._coordinates.constraints_to_working(held).matrix

    def _require_converged(self, what: str) -> None:
        if not self.converged:
            raise ValueError(f"{what} needs a fit that has converged. {self._outcome.failure}")

    def _lasting(self) -> list[str]:
        """Name the cached properties that must be computed before the data are removed."""
        return ["llf", "deviance", "pearson_chi2"]

    def _by_row(self, quantity: str) -> Array:
        method = getattr(self.model._likelihood.family, quantity)
        return method(self._point.rates.log_rate, self._point.extra)

    def _labelled(self, group: str, index: pd.Index) -> pd.Series:
        return pd.Series(self.params[self._groups[group]], index, name=group)

    def _warn(self) -> None:
        for message, category in self._cautions:
            say.warn(message, category)

    def _find_constraints(self) -> None:
        """Set `_constraints`, which hold by construction, and `_active`, the bounds reached."""
        likelihood, names = self.model._likelihood, self.model.exog_names
        constraints = likelihood.constraints(self._working)
        if self._restriction is not None:
            constraints += self._restriction
        reached = likelihood.bounds[active_bounds(self._working, likelihood.bounds)]
        active = Constraints.none(len(names))
        if len(reached):
            active = Constraints.parse(reached, names)
            active = (constraints + active).independent().take(slice(len(constraints), None))
        self._constraints, self._active = constraints, active
        self._bounded_names = [names[i] for i in np.flatnonzero(likelihood.bounds.any(axis=0))]
        self._on_bound = np.zeros(len(names), dtype=bool)
        self._determined = _determined(constraints)
        if len(active):
            self._on_bound = _determined(constraints + active) & ~self._determined

    def _find_covariance(self) -> None:
        model, options = self.model, self._covariance
        family, held = model._likelihood.family, self._held
        if model._procedure() is None:
            point, sensitivity = self._point, None
            inverse = inverse_information(point, held, expected=family.covariance_from_expected)
        else:
            point, sensitivity = self._linearised()
            inverse = sensitivity.covariance(point)
        if np.isnan(inverse[0, 0]) and self.converged:
            message = (
                "The information matrix is singular: the data do not determine every parameter, "
                "so there are no standard errors. Choose a simpler model."
            )
            self._cautions.append((message, HessianInversionWarning))

        scale = options.scale_for(family)
        self._scale_is_estimated = isinstance(scale, str)
        if (self._scale_is_estimated or options.cov_type != "nonrobust") and self.df_resid == 0:
            raise ValueError("The fit is saturated: no residuals are left to measure scatter by.")
        self.scale = self._scatter(scale) if isinstance(scale, str) else scale
        self.normalized_cov_params = self._to_reported(inverse)
        if options.cov_type == "nonrobust":
            self._working_cov = self.scale * inverse
        else:
            moves = (
                sensitivity.influence(point) if sensitivity else point.gradient_by_row() @ inverse
            )
            self._working_cov = sandwich(point, moves, held, options, self.df_resid)
            self.cov_params_default = self._to_reported(self._working_cov)
        if options.groups is not None:
            self._check_clusters(options.groups)
        elif options.cov_type != "nonrobust":
            self._cautions += exact_rows_caution(self._point, held, model._rows.frame.index)
        measured = self._scale_is_estimated or (bool(family.extra_names) and self.df_resid > 0)
        small_sample = measured or options.groups is not None
        self.use_t = small_sample if options.use_t is None else options.use_t

    def _review(self) -> None:
        """Add to `_cautions` what a particular model finds doubtful in its estimate."""

    def _linearised(self) -> tuple[Point, Sensitivity]:
        """Return the estimator's own criterion at the estimate, and the estimate's sensitivity."""
        with np.errstate(all="ignore"):
            point = self.model._likelihood.at(self._working)
            return point, self.model._sensitivity(point, self._held)

    def _scatter(self, statistic: str) -> float:
        """Estimate the scale by "X2" or "dev"."""
        return (self.pearson_chi2 if statistic == "X2" else self.deviance) / self.df_resid

    def _to_reported(self, covariance: Array) -> Array:
        convert = self.model._coordinates.to_reported
        reported = covariance
        if self.model._coordinates.size:
            reported = convert(convert(covariance).T)
        reported = reported + reported.T
        reported /= 2
        fixed = self._determined | self._on_bound
        reported[fixed], reported[:, fixed] = 0.0, 0.0
        return reported

    def _check_clusters(self, groups: Array) -> None:
        self.n_groups = int(groups.max()) + 1
        self.df_resid_inference = self.n_groups - 1
        slopes = np.abs(self.model._coordinates.gradient_to_reported(self._point.rates.jacobian()))
        reach = pd.DataFrame(slopes > 1e-9 * slopes.max(axis=0)).groupby(groups).any().sum()
        if confined := [self.model.exog_names[index] for index in np.flatnonzero(reach == 1)]:
            message = (
                f"Each of {say.listing(confined, 4)} rests on one cluster alone, so its "
                "cluster-robust standard error is far too small. Cluster on something that cuts "
                'across these parameters, or use scale="X2".'
            )
            self._cautions.append((message, say.DataWarning))


def _determined(constraints: Constraints) -> Array:
    """Mark the parameters whose values the constraints fix."""
    if not len(constraints):
        return np.zeros(constraints.matrix.shape[1], dtype=bool)
    return np.square(np.linalg.qr(constraints.matrix.T)[0]).sum(axis=1) > 1 - 1e-12
