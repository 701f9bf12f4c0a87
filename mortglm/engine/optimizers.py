"""Fitting by statsmodels' own optimisers, such as BFGS and Nelder-Mead.

They take no constraints, and need a well-scaled problem. So they search the null space of the
equality constraints, in units of standard errors. Inequalities are handled by an active set.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, optimize
from statsmodels.base.model import LikelihoodModel

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Coordinates, Likelihood, Point
from mortglm.engine.newton_step import newton_step
from mortglm.engine.optimizer_options import OPTIONS_BY_METHOD
from mortglm.engine.solver import BOUND_ATOL, Solution, Status, make_feasible, solve

METHODS = tuple(OPTIONS_BY_METHOD)

# A fit has converged if the decrement of a further Newton step is below this, in units of
# log-likelihood. The estimate is then within about 0.03 standard errors of the maximum.
_CONVERGED_DECREMENT = 1e-3
_DIVERGENCE_CHECK_STEPS = 50  # Newton steps, to find out whether a parameter goes to infinity
_MIN_ERROR_VARIANCE = 1e-20  # for least squares that fits exactly
_MIN_RELATIVE_EIGENVALUE = 1e-12  # of the information, so that no axis is infinitely long
_LOGLIKE_OUTSIDE_DOMAIN = -1e100  # the optimisers need a finite number


def solve_by_optimizer(
    method: str,
    likelihood: Likelihood,
    start: Array | None,
    restriction: Constraints | None,
    options: dict[str, Any],
) -> Solution:
    """Maximise by the optimiser `method`.

    If the result violates any bounds, the worst one becomes an equation, and the optimiser runs
    again.
    """
    options = _statsmodels_options(method, options)
    callback = options.pop("callback", None)
    region = likelihood.region
    active_bounds = Constraints.none(len(likelihood.names))
    is_active = np.zeros(len(region), dtype=bool)
    imposed = Constraints.none(len(likelihood.names)) if restriction is None else restriction
    iterations = 0

    with np.errstate(all="ignore"):
        if start is None:
            start = _best_start(likelihood)
        while True:
            origin = make_feasible(likelihood, start, imposed + active_bounds)
            constraints = likelihood.constraints(origin) + imposed
            model = _StandardisedModel(likelihood, origin, (constraints + active_bounds).matrix)
            options["callback"] = None if callback is None else model.wrap_callback(callback)
            results = model.fit(
                model.start, method=method, skip_hessian=True, warn_convergence=False, **options
            )
            report = results.mle_retvals
            iterations += report.get("iterations", report.get("fcalls", 0))
            params = model.point(results.params).params

            slack = np.where(is_active, 0.0, region.slack(params))
            if not (slack < -BOUND_ATOL).any():
                break
            worst = [slack.argmin()]
            active_bounds += Constraints(region.matrix[worst], region.limits[worst], ("a bound",))
            is_active[worst] = True
        params = region.snap_to_bounds(params, is_active)

        # The optimisers' own reports of convergence err both ways, so test it by a Newton step.
        point = likelihood.at(params)
        step = newton_step(point, constraints.matrix, region)
        converged = step.decrement <= _CONVERGED_DECREMENT * model.error_variance
        params = likelihood.normalize(params)

    if converged:  # the decrement is also small while a parameter goes to infinity
        continued = solve(
            likelihood, [params], restriction=restriction, maxiter=_DIVERGENCE_CHECK_STEPS
        )
        if continued.status == Status.UNBOUNDED:
            return continued._replace(iterations=continued.iterations + iterations)
    status = Status.CONVERGED if converged else Status.MAXITER
    return Solution(params, point.value, np.array(status), np.array(iterations), step.change)


def _statsmodels_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of the user's options, fit to be passed to statsmodels."""
    options = {**options, "disp": False}  # it would print the value of a rescaled likelihood
    if method == "basinhopping":  # statsmodels drops maxiter, and writes into the user's dict
        minimizer = options.get("minimizer", {})
        minimizer_options = {"maxiter": options["maxiter"], **minimizer.get("options", {})}
        options["minimizer"] = {**minimizer, "options": minimizer_options}
    return options


def _best_start(likelihood: Likelihood) -> Array:
    """Return that of the predictor's starts at which the criterion is highest."""
    starts = likelihood.predictor.starts(likelihood.family)
    return max(starts, key=lambda params: np.nan_to_num(likelihood.at(params).value, nan=-np.inf))


class _StandardisedModel(LikelihoodModel):
    """The likelihood as a function of z, where ``params = origin + axes @ (z - start)``.

    The axes span the null space of the constraints, and the expected information of z at the
    origin is the identity. The methods that statsmodels calls take z as their `params`.
    """

    def __init__(self, likelihood: Likelihood, origin: Array, constraints: Array) -> None:
        super().__init__(np.zeros(1))
        point = likelihood.at(origin)
        self.likelihood = likelihood
        self.origin = origin
        self.value_at_origin = point.value

        # Least squares becomes a log-likelihood when it is divided by the mean squared error.
        self.error_variance = 1.0
        if likelihood.family.profiles_scale:
            mean_square = -2 * float(point.value) / len(point.derivatives.score)
            self.error_variance = max(mean_square, _MIN_ERROR_VARIANCE)

        information = point.information(expected=True).dense() / self.error_variance
        scale = 1 / np.sqrt(np.diag(information))
        basis = linalg.null_space(constraints * scale) if len(constraints) else np.eye(len(scale))
        basis = scale[:, None] * basis
        eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ information @ basis)
        eigenvalues = np.maximum(eigenvalues, _MIN_RELATIVE_EIGENVALUE * eigenvalues.max())
        self.axes = basis @ eigenvectors / np.sqrt(eigenvalues)
        self.start = np.ones(len(eigenvalues))  # not 0: Nelder-Mead sizes its simplex by the start

    def point(self, z: Array) -> Point:
        return self.likelihood.at(self.origin + self.axes @ (z - self.start))

    def wrap_callback(self, callback: Callable[..., object]) -> Callable[..., object]:
        """Return a function of z that calls `callback` with the parameters that a fit reports."""
        likelihood = self.likelihood
        coordinates = Coordinates(likelihood.predictor.basis)

        def wrapped(z: Array, *details: object) -> object:
            point = self.point(z)
            params = coordinates.to_reported(likelihood.normalize(point.params))
            if not details:
                return callback(params)

            # The first detail is the loss, or under "trust-constr" a state that holds the loss.
            family = likelihood.family.with_rates(point.rates)
            loss = -family.loglikeobs(point.rates.log_rate, point.extra).mean()
            state = details[0]
            if isinstance(state, optimize.OptimizeResult):
                return callback(params, optimize.OptimizeResult(x=params, fun=loss, nit=state.nit))
            return callback(params, loss, *details[1:])

        return wrapped

    def loglike(self, params: Array) -> float:
        rise = float(self.point(params).value - self.value_at_origin) / self.error_variance
        return rise if np.isfinite(rise) else _LOGLIKE_OUTSIDE_DOMAIN

    def score(self, params: Array) -> Array:
        return np.nan_to_num(self.point(params).gradient() @ self.axes / self.error_variance)

    def hessian(self, params: Array) -> Array:
        information = self.point(params).information().dense()
        return -self.axes.T @ information @ self.axes / self.error_variance
