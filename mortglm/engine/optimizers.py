"""Fitting by statsmodels' own optimisers, which know neither constraints nor our scaling."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize
from statsmodels.base.model import LikelihoodModel

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.newton_step import newton_step
from mortglm.engine.optimizer_options import TAKES
from mortglm.engine.solver import Solution, Status, feasible, solve

METHODS = tuple(TAKES)


def solve_by(
    method: str,
    likelihood: Likelihood,
    start: Array | None,
    restriction: Constraints | None,
    options: dict[str, Any],
) -> Solution:
    """Maximise by the optimiser `method`. A bound that it crosses is held, and it runs again."""
    options = {**options, "disp": False}  # it would print the value of a rescaled likelihood
    callback = options.pop("callback", None)
    if method == "basinhopping":  # statsmodels drops maxiter, and writes into the user's dict
        local = options.get("minimizer", {})
        limited = {"maxiter": options["maxiter"], **local.get("options", {})}
        options["minimizer"] = {**local, "options": limited}
    bounds, held = likelihood.region, Constraints.none(len(likelihood.names))
    crossed = np.zeros(len(bounds), dtype=bool)
    imposed = held if restriction is None else restriction
    iterations = 0
    with np.errstate(all="ignore"):
        if start is None:
            starts = likelihood.predictor.starts(likelihood.family)
            start = max(
                starts, key=lambda params: np.nan_to_num(likelihood.at(params).value, nan=-np.inf)
            )
        while True:
            origin = feasible(likelihood, start, imposed + held)
            constraints = likelihood.constraints(origin) + imposed
            free = _FreeDirections(likelihood, origin, (constraints + held).matrix)
            options["callback"] = None if callback is None else free.reporting_to(callback)
            fitted = free.fit(
                free.centre, method=method, skip_hessian=True, warn_convergence=False, **options
            )
            iterations += fitted.mle_retvals.get("iterations", fitted.mle_retvals.get("fcalls", 0))
            params = free.point(fitted.params).params
            slack = np.where(crossed, 0.0, bounds.slack(params))
            if not (slack < -1e-12).any():
                break
            worst = [slack.argmin()]
            held += Constraints(bounds.matrix[worst], bounds.limits[worst], ("a bound",))
            crossed[worst] = True
        params = bounds.land(params, crossed)

        # Optimisers' own verdicts err both ways, so ask what a Newton step would still gain.
        point = likelihood.at(params)
        step = newton_step(point, constraints.matrix, bounds)
        status = Status.CONVERGED if step.gain <= 1e-3 * free.noise else Status.MAXITER
        params = likelihood.normalize(params)
    if status == Status.CONVERGED:  # nor is there anything to gain on the way to infinity
        onward = solve(likelihood, [params], restriction=restriction, maxiter=50)
        if onward.status == Status.UNBOUNDED:
            return onward._replace(iterations=onward.iterations + iterations)
    return Solution(params, point.value, np.array(status), np.array(iterations), step.change)


class _FreeDirections(LikelihoodModel):
    """The likelihood along its free directions, measured in standard errors."""

    def __init__(self, likelihood: Likelihood, origin: Array, constraints: Array) -> None:
        super().__init__(np.zeros(1))
        point = likelihood.at(origin)
        self.noise = 1.0
        if likelihood.family.profiles_scale:
            self.noise = max(-2 * float(point.value) / len(point.derivatives.score), 1e-20)
        information = point.information(expected=True).dense() / self.noise
        scale = 1 / np.sqrt(np.diag(information))
        free = linalg.null_space(constraints * scale) if len(constraints) else np.eye(len(scale))
        free = scale[:, None] * free
        values, vectors = np.linalg.eigh(free.T @ information @ free)
        self.axes = free @ vectors / np.sqrt(np.maximum(values, 1e-12 * values.max()))
        self.centre = np.ones(len(values))  # Nelder-Mead sizes its simplex by the start
        self.likelihood, self.origin, self.level = likelihood, origin, point.value

    def point(self, params: Array) -> Point:
        return self.likelihood.at(self.origin + self.axes @ (params - self.centre))

    def reporting_to(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """Return a callback that gives the user's the parameters as a fit reports them."""
        likelihood, coordinates = self.likelihood, Coordinates(self.likelihood.predictor.basis)

        def report(position: Array, *more: Any) -> Any:
            point = self.point(position)
            params = coordinates.to_reported(likelihood.normalize(point.params))
            if not more:
                return callback(params)
            family = likelihood.family.given(point.rates)
            loss = -family.loglikeobs(point.rates.log_rate, point.extra).mean()
            if isinstance(state := more[0], optimize.OptimizeResult):  # from "trust-constr"
                return callback(params, optimize.OptimizeResult(x=params, fun=loss, nit=state.nit))
            return callback(params, loss, *more[1:])

        return report

    def loglike(self, params: Array) -> float:
        rise = float(self.point(params).value - self.level) / self.noise
        return rise if np.isfinite(rise) else -1e100

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.point(params).gradient() @ self.axes / self.noise)

    def hessian(self, params: Array) -> Array:
        return -self.axes.T @ self.point(params).information().dense() @ self.axes / self.noise
