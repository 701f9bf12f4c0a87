"""Doray's (2008) estimator of Perks' law, by two linear regressions.

Kannisto's regression gives eta up to a constant c. With ``e = exp(eta + c)``, Perks' odds
``m / (1 - m)`` are ``(A + e) / (1 - A - (1 - k) e)``, and to first order in ``1 - k`` they are a
quadratic in ``exp(eta)``, whose three coefficients give c, A and k.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.families import DeathFamily
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution, Status
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.estimation import estimate
from mortglm.fitting.estimators import (
    Estimator,
    choose_estimator,
    overdispersion_note,
    standard_estimators,
)
from mortglm.fitting.fit import Fit
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.specification import Specification
from mortglm.inference.prediction import predict
from mortglm.laws.design_parts import formula_parts
from mortglm.laws.structure import LawStructure
from mortglm.samples.sample import Sample

# Below this A, no two laws with k >= 0 have the same expansion.
_LARGEST_MAKEHAM = 0.5
_NO_CURVE = (
    'estimator="taylor" finds no Perks curve for these rates: it needs at least three ages, and '
    "rates that rise clearly with age. Use the default estimator."
)


class ExpansionParams(NamedTuple):
    """The parameters c, A and k of the expansion, given Kannisto's eta."""

    shift: float
    makeham: float
    beard: float


class TaylorRegressions:
    """The two regressions on one set of rows.

    Attributes
    ----------
    unbounded : ExpansionParams or None
        The paper's solution; None if it has no real root with B > 0.
    params : ndarray
        That solution if A and k are at least 0, and otherwise the least squares of the same
        expansion within those bounds; in working coordinates.
    """

    def __init__(self, design: Array, log_rate: Array, weights: Array) -> None:
        has_logit = (weights > 0) & (log_rate < 0)
        self._design = design
        self._root_weights = np.sqrt(weights * has_logit)
        self._odds = 1 / np.expm1(-np.where(has_logit, log_rate, -1.0))  # -1 has no weight

        # The first regression is Kannisto's, of the log odds on the design.
        self._kannisto_matrix = self._regression_matrix(design)
        coefficients = self._kannisto_matrix @ np.log(self._odds)
        self._unit = self._kannisto_matrix.sum(axis=1)  # the coefficients that give eta = 1
        if not np.allclose((design @ self._unit)[has_logit], 1):
            raise ValueError('estimator="taylor" needs an intercept in the formula or design.')
        self._eta = design @ coefficients
        if len(np.unique(self._eta[has_logit].round(9))) < 3:
            raise ValueError(_NO_CURVE)

        # The second is of the odds on a quadratic in exp(eta).
        self.unbounded = self._solve_quadratic()
        if self.unbounded is not None and _is_within_bounds(self.unbounded):
            self._solution = self.unbounded
        else:
            self._solution = self._solve_within_bounds()

        shift, makeham, beard = self._solution
        self.params = np.r_[coefficients + shift * self._unit, makeham, beard]

    def influence(self) -> Array:
        """Return the derivatives of `params` in the log rates, through both regressions."""
        is_free = np.array([True, self._solution.makeham > 0, self._solution.beard > 0])
        _, jacobian = self._expansion(self._solution)
        # The derivative of the log odds in the log rate is 1 + odds.
        d_coefficients = self._kannisto_matrix * (1 + self._odds)

        # The second regression changes through its response, and through the first's eta.
        second_matrix = self._regression_matrix(jacobian[:, is_free])
        d_solution = np.zeros((3, len(self._odds)))
        d_solution[is_free] = second_matrix * self._odds * (1 + self._odds)
        d_solution[is_free] -= (second_matrix * jacobian[:, 0]) @ self._design @ d_coefficients

        d_shift = d_solution[0]
        d_shapes = d_solution[1:]
        return np.vstack([d_coefficients + np.outer(self._unit, d_shift), d_shapes])

    def _regression_matrix(self, design: Array) -> Array:
        """Return the matrix that takes a response to its coefficients, without forming X'X."""
        return np.linalg.pinv(design * self._root_weights[:, None]) * self._root_weights

    def _solve_quadratic(self) -> ExpansionParams | None:
        """Regress the odds on 1, z and z**2, for ``z = exp(eta - centre)``, and solve for c, A, k.

        The quadratic is ``(beta + gamma z) (1 + delta z)``.
        """
        centre = np.average(self._eta, weights=self._root_weights)
        powers = np.exp(self._eta - centre)[:, None] ** np.arange(3)
        beta, linear, quadratic = self._regression_matrix(powers) @ self._odds

        discriminant = linear**2 - 4 * beta * quadratic
        if discriminant < 0 or beta <= -1:
            return None
        gamma = (linear + discriminant**0.5) / 2
        if gamma <= 0:
            return None
        return ExpansionParams(
            shift=np.log(gamma / (1 + beta)) - centre,
            makeham=beta / (1 + beta),
            beard=1 - quadratic / gamma**2,
        )

    def _solve_within_bounds(self) -> ExpansionParams:
        """Minimise the second regression's sum of squares, with A and k within their bounds."""
        scale = self._root_weights / np.linalg.norm(self._root_weights * self._odds)

        def residuals(params: ExpansionParams) -> Array:
            odds, _ = self._expansion(params)
            return scale * (odds - self._odds)

        def residuals_jacobian(params: ExpansionParams) -> Array:
            _, jacobian = self._expansion(params)
            return scale[:, None] * jacobian

        kannisto = ExpansionParams(shift=0.0, makeham=0.0, beard=1.0)
        result = optimize.least_squares(
            residuals,
            kannisto,
            residuals_jacobian,
            bounds=([-np.inf, 0, 0], [np.inf, _LARGEST_MAKEHAM, np.inf]),
            method="dogbox",
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-12,
            gtol=1e-12,
        )
        solution = ExpansionParams(*result.x)
        if not result.success or solution.makeham >= _LARGEST_MAKEHAM:
            raise ValueError(_NO_CURVE)
        return solution

    def _expansion(self, params: ExpansionParams) -> tuple[Array, Array]:
        """Return the odds ``(beta + gamma z) (1 + delta z)``, and their Jacobian in `params`."""
        shift, makeham, beard = params
        gamma_z = np.exp(self._eta + shift) / (1 - makeham)
        delta_z = (1 - beard) * gamma_z
        numerator = makeham / (1 - makeham) + gamma_z  # beta + gamma z

        d_shift = gamma_z * (1 + delta_z) + numerator * delta_z
        d_makeham = ((1 + numerator) * (1 + delta_z) + numerator * delta_z) / (1 - makeham)
        d_beard = -numerator * gamma_z
        return numerator * (1 + delta_z), np.column_stack([d_shift, d_makeham, d_beard])


def _is_within_bounds(params: ExpansionParams) -> bool:
    return 0 <= params.makeham < _LARGEST_MAKEHAM and params.beard >= 0


class Taylor(Estimator):
    """The two regressions, on the rows that have a logit.

    The criterion is not maximised: it gives residuals and variances. It is on the log scale, as
    a fitted rate may pass 1.
    """

    unsupported_options = ("constraints", "method", "start_params", "cov_type")
    iterates = False
    maximises_loglike = False
    description = "directly, by two regressions"
    least_squares_name = "the Taylor linearisation, with weighted residuals"

    def select_usable_rows(self, sample: Sample) -> Sample:
        return Estimator.select_usable_rows(replace(self, transform=TRANSFORMS["logit"]), sample)

    def prepare(self, sample: Sample, structure: LawStructure) -> None:
        has_constant_shapes = structure.predictor.names[-2:] == ["makeham", "beard"]
        if not has_constant_shapes or self.transform is not structure.transform:
            raise ValueError('estimator="taylor" takes no makeham=, beard= or transform=.')
        self._design = structure.exog @ structure.predictor.basis
        self._weights = sample.deaths.weights

    def solve(self, problem: Problem) -> Solution:
        params = self._regress(problem.likelihood).params
        return Solution(
            params,
            value=problem.likelihood.at(params).value,
            status=np.array(Status.CONVERGED),
            iterations=np.array(1),
            step=np.zeros_like(params),
        )

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        # A row's score over its expected information is the change in its observed log rate.
        influence = self._regress(likelihood).influence() / point.derivatives.expected
        return Sensitivity(np.eye(len(influence)), influence.T)

    def estimate_scale(self, fit: Fit[LawStructure], statistic: str) -> float:
        # Scatter about the Taylor curve would count its bias as noise.
        return refit_by_default_estimator(fit).covariance.scale

    def notes(self, fit: Fit[LawStructure]) -> list[str]:
        full_fit = refit_by_default_estimator(fit)
        rate_ratios = predict(fit).to_numpy() / predict(full_fit, fit.sample.frame).to_numpy()
        largest_gap = np.abs(rate_ratios - 1).max()
        distances = compare_estimates(fit, full_fit)["in_se"].abs().fillna(0)
        note = (
            "These standard errors carry the noise of both regressions, but not the bias of the "
            f"expansion. The rates differ from the full fit's by up to {largest_gap:.1%}, and "
            f"{distances.idxmax()} by {distances.max():.1f} of that fit's standard errors; see "
            "distance_from_full_fit()."
        )
        return [note, *overdispersion_note(full_fit.overdispersion, offer_negbin=False)]

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        unbounded = self._regress(fit.likelihood).unbounded
        if unbounded is None:
            problem = "has no real root with B > 0"
        elif not np.array_equal([unbounded.makeham, unbounded.beard], fit.params[-2:]):
            problem = f"gives makeham = {unbounded.makeham:.4g} and beard = {unbounded.beard:.4g}"
        else:
            return []
        text = (
            f"The Taylor regression {problem}, outside Perks' law. The same expansion was fitted "
            "with makeham and beard held at 0 or above."
        )
        remedy = "The default estimator needs no expansion."
        return [msg.WarningRecord(text, kind="no root", remedy=remedy)]

    def _uncorrelated_least_squares(self, deaths: DeathFamily) -> LeastSquares:
        return LeastSquares.of(deaths, self.transform, delta_weights=self.has_exposure)

    def _regress(self, likelihood: Likelihood) -> TaylorRegressions:
        """Run the regressions on the model's own rates, or on resampled ones."""
        family = likelihood.family
        weights = np.where(family.weights > 0, self._weights, 0.0)
        return TaylorRegressions(self._design, family.response, weights)


def refit_by_default_estimator(fit: Fit[LawStructure]) -> Fit:
    """Fit the same law by the default estimator, on all the rows that it can use."""
    fit.sample.require_data()
    if not fit.sample.has_one_rate_per_row:
        return fit  # lives have only one estimator, their exact likelihood
    original = fit.structure
    rows = fit.sample.before_estimator
    estimator = choose_estimator(standard_estimators("irls", "ols"), None, rows, original.transform)
    shapes = {name: shape.design.formula for name, shape in original.shapes.items()}
    with msg.collect_warnings():  # the original fit has warned of these rows already
        sample = estimator.select_usable_rows(rows)
        structure = LawStructure(
            original.law, sample, formula_parts, shapes, original.integrator, equation=""
        )
    spec = Specification.of(sample, structure, estimator, fit.name, {})
    return estimate(spec, CovarianceOptions(fit.options.scale))


def compare_estimates(fit: Fit, full_fit: Fit) -> pd.DataFrame:
    """Return both estimates and their difference, also in standard errors of `full_fit`."""
    table = pd.DataFrame({"estimate": fit.params, "full": full_fit.params}, full_fit.names)
    table["difference"] = table["estimate"] - table["full"]
    return table.assign(in_se=table["difference"] / full_fit.bse)
