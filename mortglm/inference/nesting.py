"""Whether one model lies inside another, and where.

No table of classes is consulted. The smaller model's rates are taken at an arbitrary point, and
the larger model is fitted to them. Both are analytic in their parameters, so an exact fit there
means an exact fit everywhere; and the parameters that achieve it show which bounds the null
hypothesis reaches, and whether it leaves any of them without effect.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import DispersionDerivatives, RowDerivatives
from mortglm.engine.information import Information
from mortglm.engine.least_squares import LeastSquares
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.solver import feasible, solve
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.fit import Fit

_EXACT = 1e-9  # the largest error in a log rate that counts as none
_NUDGE = 0.2  # the most that one parameter moves the vector of log rates, on the way to a point
# The solver stops once a step gains little, so heavy weights carry it on to rounding error.
_PRECISION = 1e10
# Beside that, a penalty this light settles what no row does, and moves no rate by more than this.
_LIGHT, _NEARLY = 1e-1, 1e-5


class Embedding(NamedTuple):
    """How a null hypothesis sits inside the larger model."""

    on_bound: list[str]  # the parameters that it puts on a bound
    covariance: Array  # of the unrestricted estimates of the quantities so bounded
    unidentified: int  # the number of parameters that lose their effect under it
    null: Array | None = None  # with smooths: the parameters that give the smaller fit's rates


def embed(small: Fit, large: Fit, order: Array) -> Embedding | None:
    """Locate `small` inside `large`, whose rows are ``order`` of its own; None if it is not."""
    with np.errstate(all="ignore"):
        inner, outer = _Space(small), _Space(large)
        params = outer.reproduce(*inner.image(inner.generic_point(), order), outer.estimate)
        if params is None:
            return None
        if unidentified := outer.count_unidentified(params):
            return Embedding([], np.empty((0, 0)), unidentified)

        bounds = outer.bounds_reached(params)
        covariance = np.eye(len(bounds))
        if len(bounds) > 1:  # the correlations matter, and they are those at the null estimate
            fitted = outer.reproduce(*inner.image(inner.estimate, order), params)
            covariance = outer.covariance(bounds, [fitted, params])
    names = [large.likelihood.names[index] for index in np.flatnonzero(bounds.any(axis=0))]
    return Embedding(names, covariance, 0)


def embed_smooth(small: Fit, large: Fit, order: Array) -> Embedding | None:
    """Do the same where either has a penalty, which restricts neither."""
    with np.errstate(all="ignore"):
        inner, outer = _Space(small), _Space(large)
        params = outer.reproduce(*inner.image(inner.generic_point(), order), outer.estimate)
        if params is None:
            return None
        if outer.count_unidentified(params):
            raise ValueError(
                f"{small.name} leaves parameters of {large.name} unidentified, for which fits with "
                "smooth terms have no test. Rank them by AIC with mg.compare."
            )
        null = outer.reproduce(*inner.image(inner.estimate, order), params)
    return None if null is None else Embedding([], np.empty((0, 0)), 0, null)


@dataclass(frozen=True, eq=False)
class _Target(LeastSquares):
    """Log rates to be matched."""

    dispersion: float


class _DispersedTarget(_Target):
    """Log rates and a negative binomial dispersion to be matched."""

    extra_names = ("dispersion",)

    def derivatives(self, log_rate: Array, extra: Array) -> RowDerivatives:
        terms, gap = super().derivatives(log_rate, extra), self.dispersion - extra
        share = self.weights / len(self.weights)
        return terms._replace(
            total=lambda: terms.value - (share * gap**2).sum() / 2,
            dispersion=DispersionDerivatives(share * gap, 0 * share, share, share),
        )

    def start_extra(self, log_rate: Array) -> Array:
        return np.array([self.dispersion])


class _Space:
    """The parameters that a fit was free to take, in working coordinates."""

    def __init__(self, fit: Fit) -> None:
        self.likelihood, self.estimate = fit.likelihood, fit.working
        self.restriction, penalty = fit.imposed, fit.spec.penalty
        self.light = penalty and penalty.weighted(np.full(len(penalty.weights), _LIGHT))
        # The change in each parameter that moves the vector of log rates by one.
        sensitivity = np.ones(len(self.estimate))
        own = self._geometry(self.estimate).diagonal()
        sensitivity[: len(own)] = own
        self.unit = 1 / np.sqrt(np.where(sensitivity > 0, sensitivity, 1.0))

    def image(self, params: Array, order: Array) -> tuple[Array, float]:
        """Return the log rates, and the dispersion, which is zero if the family has none."""
        own, extra = self.likelihood.split(params)
        return self.likelihood.predictor.at(own).log_rate[order], float(extra.sum())

    def generic_point(self) -> Array:
        """Return parameters near the estimate that are off every bound, and special in no way."""
        normals = self._normals(self.estimate)
        direction = np.random.default_rng(0).uniform(-1, 1, len(self.unit))
        direction -= direction @ normals @ normals.T
        slopes, slack = self._free_bounds(normals, self.estimate)[1:]
        bounds = slopes[slack < 1] if self.likelihood.region.limits.any() else slopes
        if len(bounds):
            inward = np.linalg.lstsq(bounds, np.ones(len(bounds)), rcond=1e-9)[0]
            direction += (0.5 + 2 * np.abs(bounds @ direction).max()) * inward
        step = _NUDGE * self.unit * direction / max(np.abs(direction).max(), 1.0)

        everywhere = np.arange(len(self.likelihood.family.response))
        before = self.image(self.estimate, everywhere)[0]
        for _ in range(60):
            if np.abs(self.image(self.estimate + step, everywhere)[0] - before).max() < 1:
                break
            step /= 2
        return feasible(self.likelihood, self.estimate + step, self.restriction)

    def reproduce(self, log_rate: Array, dispersion: float, near: Array) -> Array | None:
        """Return parameters that give these log rates and this dispersion, if there are any."""
        dispersed = bool(self.likelihood.family.extra_names)
        ones = np.ones_like(log_rate)
        rows = log_rate, ones, self.likelihood.family.width, _PRECISION * ones
        kind = _DispersedTarget if dispersed else _Target
        target = kind(*rows, TRANSFORMS["log"], True, dispersion)
        problem = Likelihood(self.likelihood.predictor, target, self.light)
        for starts, maxiter in (([near], 25), (None, 100)):
            with suppress(ValueError):  # a start may be degenerate, or far from the constraints
                params = solve(
                    problem, starts, restriction=self.restriction, maxiter=maxiter, scoring=True
                ).params
                found, own = self.image(params, np.arange(len(ones)))
                error = np.abs(np.append(found - log_rate, own - dispersion)).max()
                if error < (_NEARLY if self.light else _EXACT):
                    return params
        return None

    def count_unidentified(self, params: Array) -> int:
        """Count the directions, inside the constraints, in which the rates do not change."""
        if isinstance(own := self._geometry(params), BandedInformation):
            return 0  # its log rates are linear, so no parameter can lose its effect
        extra = np.eye(len(self.likelihood.family.extra_names))
        geometry, normals = linalg.block_diag(own.dense(), extra), self._normals(params)
        geometry = geometry * self.unit * self.unit[:, None] + normals @ normals.T
        shrink = 1 / np.sqrt(np.maximum(geometry.diagonal(), 1))
        values = linalg.eigvalsh(geometry * shrink * shrink[:, None], check_finite=False)
        return int(np.count_nonzero(values < 1e-14 * values[-1]))

    def bounds_reached(self, params: Array) -> Array:
        """Return the inequalities that hold with equality, though no constraint makes them."""
        bounds, _, slack = self._free_bounds(self._normals(params), params)
        return bounds[slack < 1e-6]

    def covariance(self, rows: Array, candidates: list[Array | None]) -> Array:
        """Return the covariance of ``rows @ params`` at the first point that determines it."""
        for params in candidates:
            if params is not None:
                information = self.likelihood.at(params).information(expected=True)
                factor = information.factor(self._constraints(params).matrix)
                if factor.definite:
                    return rows @ factor.solve(rows.T)
        return rows @ rows.T

    def _constraints(self, params: Array) -> Constraints:
        own = self.likelihood.constraints(params)
        return own if self.restriction is None else own + self.restriction

    def _normals(self, params: Array) -> Array:
        """Return an orthonormal basis of the directions that the constraints forbid, in units."""
        matrix = self._constraints(params).matrix * self.unit
        return np.linalg.qr(matrix.T)[0] if len(matrix) else matrix.T

    def _free_bounds(self, normals: Array, params: Array) -> tuple[Array, Array, Array]:
        """Return the bounds that the constraints leave open, their unit slopes, and their slack."""
        scaled = self.likelihood.bounds * self.unit
        slopes = scaled - scaled @ normals @ normals.T
        length = np.linalg.norm(slopes, axis=1)
        free = length > 1e-9 * np.linalg.norm(scaled, axis=1)
        slack = self.likelihood.region.slack(params)[free] / np.linalg.norm(scaled[free], axis=1)
        return self.likelihood.bounds[free], slopes[free] / length[free, None], slack

    def _geometry(self, params: Array) -> Information:
        """Return J'J, for the Jacobian J of the log rates, with any light penalty."""
        own = self.likelihood.split(params)[0]
        rates = self.likelihood.predictor.at(own)
        information = rates.information(np.ones_like(rates.log_rate), None)
        return information if self.light is None else information.plus(self.light.entries)
