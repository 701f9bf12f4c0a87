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
from mortglm.fitting.estimators import Estimator, choose_estimator, overdispersion_note, plain
from mortglm.fitting.fit import Fit
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.fitting.specification import Specification
from mortglm.inference.prediction import predict
from mortglm.laws.parts import formula_alone
from mortglm.laws.structure import LawStructure
from mortglm.samples.sample import Sample

# Below this A, no two laws with k >= 0 have the same expansion.
_LARGEST_MAKEHAM = 0.5
_NO_CURVE = (
    'estimator="taylor" finds no Perks curve for these rates: it needs at least three ages, and '
    "rates that rise clearly with age. Use the default estimator."
)


class Root(NamedTuple):
    """The parameters of the expansion, given Kannisto's eta."""

    shift: float
    makeham: float
    beard: float


class Linearisation:
    """The two regressions on one set of rows.

    Attributes
    ----------
    unbounded : Root or None
        The paper's solution; None if it has no real root with B > 0.
    params : ndarray
        That solution if A and k are at least 0, and otherwise the least squares of the same
        expansion within those bounds; in working coordinates.
    """

    def __init__(self, design: Array, log_rate: Array, weights: Array) -> None:
        usable = (weights > 0) & (log_rate < 0)
        self._design, self._roots = design, np.sqrt(weights * usable)
        self._odds = 1 / np.expm1(-np.where(usable, log_rate, -1.0))
        self._regress = self._least_squares(design)
        slopes, self._level = self._regress @ np.log(self._odds), self._regress.sum(axis=1)
        if not np.allclose((design @ self._level)[usable], 1):
            raise ValueError('estimator="taylor" needs an intercept in the formula or design.')
        self._eta = design @ slopes
        if len(np.unique(self._eta[usable].round(9))) < 3:
            raise ValueError(_NO_CURVE)
        self.unbounded = root = self._solve()
        if root is None or not (0 <= root.makeham < _LARGEST_MAKEHAM and root.beard >= 0):
            root = self._solve_within_bounds()
        self._root = root
        self.params = np.r_[slopes + root.shift * self._level, root[1:]]

    def influence(self) -> Array:
        """Return the derivatives of `params` in the log rates, through both regressions."""
        free = np.array([True, self._root.makeham > 0, self._root.beard > 0])
        jacobian = self._expansion(self._root)[1]
        slopes = self._regress * (1 + self._odds)
        regress = self._least_squares(jacobian[:, free])
        root = np.zeros((3, len(self._odds)))
        root[free] = regress * self._odds * (1 + self._odds)
        root[free] -= (regress * jacobian[:, 0]) @ self._design @ slopes
        return np.vstack([slopes + np.outer(self._level, root[0]), root[1:]])

    def _least_squares(self, design: Array) -> Array:
        """Return the matrix that takes a response to its coefficients, without forming X'X."""
        return np.linalg.pinv(design * self._roots[:, None]) * self._roots

    def _solve(self) -> Root | None:
        centre = np.average(self._eta, weights=self._roots)
        powers = np.exp(self._eta - centre)[:, None] ** np.arange(3)
        # The odds are (beta + gamma z) (1 + delta z), for z = exp(eta - centre).
        beta, linear, square = self._least_squares(powers) @ self._odds
        discriminant = linear**2 - 4 * beta * square
        if discriminant < 0 or beta <= -1 or (gamma := (linear + discriminant**0.5) / 2) <= 0:
            return None
        return Root(np.log(gamma / (1 + beta)) - centre, beta / (1 + beta), 1 - square / gamma**2)

    def _solve_within_bounds(self) -> Root:
        roots = self._roots / np.linalg.norm(self._roots * self._odds)
        found = optimize.least_squares(
            lambda root: roots * (self._expansion(root)[0] - self._odds),
            Root(0.0, 0.0, 1.0),  # Kannisto's law
            lambda root: roots[:, None] * self._expansion(root)[1],
            bounds=([-np.inf, 0, 0], [np.inf, _LARGEST_MAKEHAM, np.inf]),
            method="dogbox",
            x_scale="jac",
            ftol=1e-14,
            xtol=1e-12,
            gtol=1e-12,
        )
        if not found.success or found.x[1] >= _LARGEST_MAKEHAM:
            raise ValueError(_NO_CURVE)
        return Root(*found.x)

    def _expansion(self, root: Root) -> tuple[Array, Array]:
        """Return the linearised odds and their derivatives in the root."""
        shift, makeham, beard = root
        growth = np.exp(self._eta + shift) / (1 - makeham)
        first, bend = makeham / (1 - makeham) + growth, (1 - beard) * growth
        derivatives = [
            growth * (1 + bend) + first * bend,
            ((1 + first) * (1 + bend) + first * bend) / (1 - makeham),
            -first * growth,
        ]
        return first * (1 + bend), np.column_stack(derivatives)


class Taylor(Estimator):
    """The two regressions, on the rows that have a logit.

    The criterion is not maximised: it gives residuals and variances. It is on the log scale, as
    a fitted rate may pass 1.
    """

    refuses = ("constraints", "method", "start_params", "cov_type")
    iterates = False
    maximises_loglike = False
    description = "directly, by two regressions"
    least_squares = "the Taylor linearisation, with weighted residuals"

    def adopt(self, sample: Sample) -> Sample:
        return Estimator.adopt(replace(self, transform=TRANSFORMS["logit"]), sample)

    def prepare(self, sample: Sample, structure: LawStructure) -> None:
        constant = structure.predictor.names[-2:] == ["makeham", "beard"]
        if not constant or self.transform is not structure.transform:
            raise ValueError('estimator="taylor" takes no makeham=, beard= or transform=.')
        self._design = structure.exog @ structure.predictor.basis
        self._weights = sample.deaths.weights

    def solve(self, problem: Problem) -> Solution:
        params = self._regress(problem.likelihood).params
        value, status = problem.likelihood.at(params).value, np.array(Status.CONVERGED)
        return Solution(params, value, status, np.array(1), np.zeros_like(params))

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        # A row's score over its expected information is the change in its observed log rate.
        influence = self._regress(likelihood).influence() / point.derivatives.expected
        return Sensitivity(np.eye(len(influence)), influence.T)

    def scatter(self, fit: Fit, statistic: str) -> float:
        # Scatter about the Taylor curve would count its bias as noise.
        return refit_by_default_estimator(fit).covariance.scale

    def notes(self, fit: Fit) -> list[str]:
        full = refit_by_default_estimator(fit)
        gaps = np.abs(predict(fit).to_numpy() / predict(full, fit.sample.frame).to_numpy() - 1)
        moved = compare_estimates(fit, full)["in_se"].abs().fillna(0)
        distance = (
            "These standard errors carry the noise of both regressions, but not the bias of the "
            f"expansion. The rates differ from the full fit's by up to {gaps.max():.1%}, and "
            f"{moved.idxmax()} by {moved.max():.1f} of that fit's standard errors; see "
            "distance_from_full_fit()."
        )
        return [distance, *overdispersion_note(full.overdispersion, offer_negbin=False)]

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        root = self._regress(fit.likelihood).unbounded
        if root is None:
            fault = "has no real root with B > 0"
        elif not np.array_equal(root[1:], fit.params[-2:]):
            fault = f"gives makeham = {root.makeham:.4g} and beard = {root.beard:.4g}"
        else:
            return []
        text = (
            f"The Taylor regression {fault}, outside Perks' law. The same expansion was fitted "
            "with makeham and beard held at 0 or above."
        )
        return [
            msg.WarningRecord(
                text, kind="no root", remedy="The default estimator needs no expansion."
            )
        ]

    def _independent(self, deaths: DeathFamily) -> LeastSquares:
        return LeastSquares.of(deaths, self.transform, delta_weights=self.has_exposure)

    def _regress(self, likelihood: Likelihood) -> Linearisation:
        """Run the regressions on the model's own rates, or on resampled ones."""
        family = likelihood.family
        return Linearisation(self._design, family.response, self._weights * (family.weights > 0))


def refit_by_default_estimator(fit: Fit[LawStructure]) -> Fit:
    """Fit the same law by the default estimator, on all the rows that it can use."""
    fit.sample.require_data()
    own, rows = fit.structure, fit.sample.informative
    estimator = choose_estimator(plain("irls", "ols"), None, rows, own.transform)
    shapes = {name: shape.design.formula for name, shape in own.shapes.items()}
    with msg.collect_warnings():  # this fit has told of its rows already
        sample = estimator.adopt(rows)
        structure = LawStructure(own.law, sample, formula_alone, shapes, own.integrator, "")
    spec = Specification.of(sample, structure, estimator, fit.name, {})
    return estimate(spec, CovarianceOptions(fit.options.scale))


def compare_estimates(fit: Fit, full: Fit) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": fit.params, "full": full.params}, full.names)
    table["difference"] = table["estimate"] - table["full"]
    return table.assign(in_se=table["difference"] / full.bse)
