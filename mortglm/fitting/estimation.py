"""From a specification to a fit."""

from contextlib import suppress
from typing import Any

import numpy as np

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.optimizer_options import effective_options
from mortglm.engine.optimizers import solve_by
from mortglm.engine.solver import MAXITER, Problem, Solution, Status, better, feasible
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.failure import failure
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.specification import Specification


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
        try:
            solution = solve_by(method, likelihood, start, imposed, options)
        except np.linalg.LinAlgError:  # the start may itself have run off, which Newton can tell
            if (solution := estimator.solve(Problem(likelihood, None, imposed))).converged:
                raise
    params = spec.coordinates.to_reported(solution.params)
    found = Estimate(
        params, method, int(solution.iterations), _failure(solution, spec, imposed, method)
    )
    fit = Fit(spec, found, restriction, covariance)
    if disp:
        outcome = "Converged" if fit.converged else "Stopped"
        print(f"{outcome} after {found.iterations} iterations of {method}.")
        print(f"Log-likelihood: {fit.statistics.llf:.6f}")
    say.issue(fit.notes)
    return fit


def _failure(
    solution: Solution, spec: Specification, imposed: Constraints | None, method: str
) -> str | None:
    """Find out, before advising more iterations, whether they lead to a maximum."""
    further = None
    # SciPy's optimisers also stop, content, on the way to infinity.
    if solution.status == Status.MAXITER or method != "newton":
        starts = None if "start_params" in spec.estimator.refuses else [solution.params]
        with suppress(ValueError, np.linalg.LinAlgError):
            further = spec.estimator.solve(Problem(spec.likelihood, starts, imposed))
    return failure(solution, spec, further, None if imposed is None else imposed.matrix)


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
