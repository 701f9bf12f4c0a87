"""Fitting a specification: choosing its penalties, running the optimiser, checking convergence."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.optimizer_options import effective_options
from mortglm.engine.optimizers import solve_by_optimizer
from mortglm.engine.penalty_selection import CRITERIA, PenaltyChoice, choose_penalties
from mortglm.engine.solver import Problem, Solution, Status, better_solution, make_feasible
from mortglm.fitting.convergence import convergence_failure
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.estimators import Estimator
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.random_effects import (
    require_enough_levels,
    warn_of_repeated_terms,
    with_given_sds,
)
from mortglm.fitting.robust_penalties import choose_robust_penalties
from mortglm.fitting.smooths import check_penalty_sizes
from mortglm.fitting.specification import Specification
from mortglm.samples.corrections import Correction
from mortglm.samples.smooths import MAX_DENSE_COEFFICIENTS

_SCIPY_MAXITER = 10_000  # the default for every method but "newton"
# A given ``sd=`` needs the scale, so an estimated one is found by turns, to this share of itself.
_SCALE_TOLERANCE = 1e-8
_MAX_SCALE_ROUNDS = 50
_PENALTIES_NOT_CONVERGED = (
    "The choice of penalties did not converge: the data may not tell the terms apart. Give "
    "penalty= or sd= in the formula, or use fewer smooths or random terms."
)


def estimate(
    spec: Specification,
    covariance: CovarianceOptions,
    restriction: Constraints | None = None,
    start_params: ArrayLike | None = None,
    method: str = "newton",
    maxiter: int | None = None,
    disp: bool = False,
    select: str | None = None,
    **options: Any,
) -> Fit:
    """Fit a specification, and issue the fit's warnings.

    `restriction` holds the constraints of ``fit_constrained``. The arguments after it are those of
    a model's ``fit``.
    """
    spec.estimator.check_fit_options(
        method,
        constraints=restriction is not None,
        start_params=start_params is not None,
        cov_type=covariance.is_robust,
    )
    if covariance.is_robust and spec.is_large_smooth:
        raise _too_large_for_sandwich_error(spec)
    constraints = spec.working_constraints(restriction)
    start = None if start_params is None else _feasible_start(spec, start_params, constraints)
    options = effective_options(method, options)
    select = _read_select(spec, select)

    if select is not None:
        require_enough_levels(spec, select)
        warn_of_repeated_terms(spec)
    if any(term.sd is not None for term in spec.structure.random_terms):
        spec = _at_own_scale(spec, covariance, restriction, select)

    likelihood = spec.likelihood
    penalties_converged = True
    design_effects = None
    if select is not None:
        choice, design_effects = _choose_penalties(spec, covariance, restriction, select)
        likelihood, maximum, penalties_converged = choice
        spec = spec.with_penalty(likelihood.penalty)
        if start is None and maximum.converged:
            start = maximum.params

    problem = Problem(likelihood, restriction=constraints)
    if method == "newton":
        solution = _solve_by_newton(spec.estimator, problem, start, maxiter)
    else:
        solution = _solve_by_scipy(spec.estimator, problem, start, maxiter, method, options)
    check_penalty_sizes(spec, solution.params)

    params = spec.coordinates.to_reported(solution.params)
    result = Estimate(
        params,
        method,
        int(solution.iterations),
        failure=None,
        select=select,
        design_effects=design_effects,
    )
    fit = Fit(spec, result, restriction, covariance)
    cause = _diagnose(solution, fit)
    if cause is None and not penalties_converged:
        cause = _PENALTIES_NOT_CONVERGED
    if cause is not None:
        fit = replace(fit, estimate=result._replace(failure=cause))

    if disp:
        outcome = "Converged" if fit.converged else "Stopped"
        print(f"{outcome} after {result.iterations} iterations of {method}.")
        print(f"Log-likelihood: {fit.statistics.llf:.6f}")
    msg.issue_warnings(fit.warnings)
    return fit


def _too_large_for_sandwich_error(spec: Specification) -> ValueError:
    subject = "A robust covariance"
    remedy = 'Use scale="X2"' if spec.sample.has_one_rate_per_row else "Leave out cov_type="
    if "amounts" in spec.sample.roles:
        subject = "amounts= needs a sandwich, and a robust covariance"
        remedy = "Leave out amounts="
    if spec.structure.random_terms:
        remedy += ", pool the smallest levels, or fit parts of the data apart with mg.fit_groups"
    return ValueError(
        f"{subject} takes at most {MAX_DENSE_COEFFICIENTS:,} coefficients, and the model has "
        f"{len(spec.names):,}. {remedy}."
    )


def _at_own_scale(
    spec: Specification,
    covariance: CovarianceOptions,
    restriction: Constraints | None,
    select: str | None,
) -> Specification:
    """Give each random term with a given sd the penalty scale / sd^2, for the fit's own scale."""
    statistic = covariance.scale_for(spec.likelihood.family)
    if not isinstance(statistic, str):
        return with_given_sds(spec, statistic)

    scale = 1.0
    for _ in range(_MAX_SCALE_ROUNDS):
        trial = with_given_sds(spec, scale)
        if select is None:
            constraints = spec.working_constraints(restriction)
            solution = spec.estimator.solve(Problem(trial.likelihood, restriction=constraints))
        else:
            (likelihood, solution, _), _ = _choose_penalties(trial, covariance, restriction, select)
            trial = trial.with_penalty(likelihood.penalty)
        result = Estimate(spec.coordinates.to_reported(solution.params), "newton", 0, failure=None)
        previous = scale
        scale = spec.estimator.estimate_scale(
            Fit(trial, result, restriction, covariance), statistic
        )
        if not abs(scale - previous) > _SCALE_TOLERANCE * previous:
            break
    return with_given_sds(spec, scale)


def _choose_penalties(
    spec: Specification, covariance: CovarianceOptions, restriction: Constraints | None, select: str
) -> tuple[PenaltyChoice, Array | None]:
    """Return the choice, and under a robust covariance the design effects that it allows for."""
    is_corrected = spec.sample.source.applies(Correction.PENALTY_SELECTION)
    if covariance.is_robust and is_corrected:
        return choose_robust_penalties(spec, covariance, restriction, select)

    choice = choose_penalties(
        Problem(spec.likelihood, restriction=spec.working_constraints(restriction)),
        select,
        covariance.scale_for(spec.likelihood.family),
        spec.estimator.solve,
        n_observations=spec.n_observations if is_corrected else spec.nobs,
    )
    return choice, None


def _feasible_start(
    spec: Specification, start_params: ArrayLike, constraints: Constraints | None
) -> Array:
    """Return the user's start in working coordinates, moved to meet constraints and bounds."""
    start = spec.to_working(start_params)
    with np.errstate(all="ignore"):
        can_be_normalized = np.isfinite(spec.likelihood.normalize(start)).all()
        if not can_be_normalized or not np.isfinite(spec.likelihood.at(start).value):
            raise ValueError(
                "The likelihood is undefined or degenerate at start_params. Leave them out, "
                "and the model finds its own start."
            )
        return make_feasible(spec.likelihood, start, constraints)


def _read_select(spec: Specification, select: str | None) -> str | None:
    """Return the criterion that is to choose the penalties, or None if there are none to choose."""
    if isinstance(select, str):
        select = select.lower()
    criterion = select or "adjusted"
    msg.require_choice("select", criterion, CRITERIA)
    if spec.penalty is not None and spec.penalty.is_free.any():
        has_free_variance = (spec.penalty.is_free & spec.penalty.is_random).any()
        return "reml" if criterion == "adjusted" and not has_free_variance else criterion
    if select is not None:
        msg.no_effect(
            "select", "as no smooth term has a penalty left to choose, and no random term an sd"
        )
    return None


def _solve_by_newton(
    estimator: Estimator, problem: Problem, start: Array | None, maxiter: int | None
) -> Solution:
    """Run the estimator's own solver, from `start` or from the model's own starting values."""
    if maxiter is not None:
        problem = problem._replace(maxiter=maxiter)
    if start is None:
        return estimator.solve(problem)
    solution = estimator.solve(problem._replace(starts=[start]))
    if not solution.converged and maxiter is None:
        # The start may be the cause, so try the model's own too.
        solution = better_solution(solution, estimator.solve(problem))
    return solution


def _solve_by_scipy(
    estimator: Estimator,
    problem: Problem,
    start: Array | None,
    maxiter: int | None,
    method: str,
    options: dict[str, Any],
) -> Solution:
    """Run one of SciPy's optimisers."""
    options = {"maxiter": _SCIPY_MAXITER if maxiter is None else maxiter, **options}
    try:
        return solve_by_optimizer(method, problem.likelihood, start, problem.restriction, options)
    except np.linalg.LinAlgError:
        # The starting values may already have diverged. Newton's method can diagnose that.
        solution = estimator.solve(problem)
        if solution.converged:
            raise
        return solution


def _diagnose(solution: Solution, fit: Fit) -> str | None:
    """Return why a fit has not converged, or None if it has.

    Before advising more iterations, find out whether they lead to a maximum. SciPy's optimisers
    are always checked in that way, because they can report success on the way to infinity.
    """
    spec = fit.spec
    constraints = fit.working_restriction
    continued = None
    if solution.status == Status.MAXITER or fit.estimate.method != "newton":
        starts = None if "start_params" in spec.estimator.unsupported_options else [solution.params]
        with suppress(ValueError, np.linalg.LinAlgError):
            continued = spec.estimator.solve(Problem(spec.likelihood, starts, constraints))
    constraint_matrix = None if constraints is None else constraints.matrix
    return convergence_failure(solution, spec, continued, constraint_matrix, fit.point)
