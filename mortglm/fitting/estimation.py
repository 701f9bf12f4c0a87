"""From a specification to a fit."""

from typing import Any

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.optimizer_options import effective_options
from mortglm.engine.optimizers import solve_by
from mortglm.engine.solver import MAXITER, Problem, Solution, Status, better, feasible
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.specification import Specification

_ASTRAY = 1e4  # a parameter this large has run away, though its last step may have been small


def estimate(
    spec: Specification,
    covariance: CovarianceOptions,
    restriction: Constraints | None = None,
    start_params: Any = None,
    method: str = "newton",
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> Fit:
    """Fit, and warn of whatever is doubtful. The later arguments are those of a model's ``fit``."""
    likelihood, estimator = spec.likelihood, spec.estimator
    estimator.require(
        method,
        constraints=restriction is not None,
        start_params=start_params is not None,
        cov_type=covariance.is_robust,
    )
    imposed = None if restriction is None else spec.coordinates.constraints_to_working(restriction)
    start = None if start_params is None else _feasible_start(spec, start_params, imposed)
    options = effective_options(method, options)
    if method == "newton":
        problem = Problem(likelihood, None, imposed, MAXITER if maxiter is None else maxiter)
        solution = estimator.solve(problem if start is None else problem._replace(starts=[start]))
        if start is not None and maxiter is None and not solution.converged:
            solution = better(solution, estimator.solve(problem))  # the start may be at fault
    else:
        options = {"maxiter": 10_000 if maxiter is None else maxiter, **options}
        solution = solve_by(method, likelihood, start, imposed, options)
    params = spec.coordinates.to_reported(solution.params)
    found = Estimate(params, method, int(solution.iterations), failure(solution, spec))
    fit = Fit(spec, found, restriction, covariance)
    if disp:
        outcome = "Converged" if fit.converged else "Stopped"
        print(f"{outcome} after {found.iterations} iterations of {method}.")
        print(f"Log-likelihood: {fit.statistics.llf:.6f}")
    say.issue(fit.notes)
    return fit


def failure(solution: Solution, spec: Specification) -> str | None:
    """Say why one problem has not converged, and what to do."""
    if solution.converged:
        return None
    params, step = spec.coordinates.to_reported(np.array([solution.params, solution.step]))
    pace = np.nan_to_num(np.abs(step) / (1 + np.abs(params)))
    if (astray := np.abs(params) > _ASTRAY).any():
        pace = astray * 1.0
    fastest = [index for index in np.argsort(-pace) if pace[index] > 0.2 * pace.max()]
    moving = say.listing((spec.names[index] for index in fastest), 4) or "the parameters"
    cause = {
        Status.MAXITER: f"after {solution.iterations} iterations {moving} had not settled. "
        "Raise maxiter, or if the likelihood is nearly flat, choose a simpler model",
        Status.UNBOUNDED: f"the likelihood has no finite maximum: {moving} can move without "
        "end. Look for a group or an age with no deaths, or for rates above the law's plateau; "
        "or choose a simpler model",
        Status.STALLED: "no step raises the likelihood, though this is not a maximum. "
        "The data may not determine every parameter; choose a simpler model",
    }[Status(int(solution.status))]
    return f"The fit did not converge: {cause}."


def _feasible_start(spec: Specification, start_params: Any, imposed: Constraints | None) -> Array:
    start = spec.to_working(start_params)
    with np.errstate(all="ignore"):
        usable = np.isfinite(spec.likelihood.normalize(start)).all()
        if not usable or not np.isfinite(spec.likelihood.at(start).value):
            raise ValueError(
                "The likelihood is undefined or degenerate at start_params. Leave them out, "
                "and the model finds its own start."
            )
        return feasible(spec.likelihood, start, imposed)
