"""From a specification to a fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.optimizer_options import effective_options
from mortglm.engine.optimizers import solve_by
from mortglm.engine.penalty_selection import CRITERIA, choose_penalties
from mortglm.engine.solver import MAXITER, Problem, Solution, Status, better, feasible
from mortglm.fitting.convergence import failure
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.smooths import require_bearable
from mortglm.fitting.specification import Specification

_UNSETTLED = (
    "The choice of penalties did not converge: the data may not tell the smooths apart. Give "
    "penalty= in the formula, or use fewer smooths."
)


def estimate(
    spec: Specification,
    covariance: CovarianceOptions,
    restriction: Constraints | None = None,
    start_params: Any = None,
    method: str = "newton",
    maxiter: int | None = None,
    disp: bool = False,
    select: str | None = None,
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
    select, settled = _criterion(spec, select), True
    if select is not None:
        scale = covariance.scale_for(likelihood.family)
        problem = Problem(likelihood, None, imposed)
        likelihood, top, settled = choose_penalties(problem, select, scale, estimator.solve)
        spec = spec.with_penalty(likelihood.penalty)
        start = top.params if start is None and top.converged else start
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
    if spec.penalty is not None:
        require_bearable(spec, solution.params)
    params = spec.coordinates.to_reported(solution.params)
    found = Estimate(params, method, int(solution.iterations), None, select)
    fit = Fit(spec, found, restriction, covariance)
    if cause := _failure(solution, fit) or (None if settled else _UNSETTLED):
        fit = replace(fit, estimate=found._replace(failure=cause))
    if disp:
        outcome = "Converged" if fit.converged else "Stopped"
        print(f"{outcome} after {found.iterations} iterations of {method}.")
        print(f"Log-likelihood: {fit.statistics.llf:.6f}")
    msg.issue_warnings(fit.warnings)
    return fit


def _criterion(spec: Specification, select: str | None) -> str | None:
    """Read ``select=``; None if there is no penalty to choose."""
    select = select.lower() if isinstance(select, str) else select
    msg.require_choice("select", select or "reml", CRITERIA)
    if spec.penalty is not None and spec.penalty.open.any():
        return select or "reml"
    if select is not None:
        msg.no_effect("select", "as no smooth term has a penalty left to choose")
    return None


def _failure(solution: Solution, fit: Fit) -> str | None:
    """Find out, before advising more iterations, whether they lead to a maximum."""
    spec, imposed, further = fit.spec, fit.imposed, None
    # SciPy's optimisers also stop, content, on the way to infinity.
    if solution.status == Status.MAXITER or fit.estimate.method != "newton":
        starts = None if "start_params" in spec.estimator.refuses else [solution.params]
        with suppress(ValueError, np.linalg.LinAlgError):
            further = spec.estimator.solve(Problem(spec.likelihood, starts, imposed))
    return failure(solution, spec, further, None if imposed is None else imposed.matrix, fit.point)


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
