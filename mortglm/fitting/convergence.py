"""Diagnosing a fit that has not converged: the cause, the parameters concerned, and the remedy."""

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.likelihood import Point
from mortglm.engine.solver import Solution, Status
from mortglm.fitting.redundancy import describe_redundancy
from mortglm.fitting.specification import Specification

_DIVERGED = 1e4  # a parameter this large has diverged, even if its last step was small
_NO_INFORMATION = 1e-8  # expected deaths, or survivors, too few to determine a parameter
_LARGE_STEP = 0.2  # a parameter is named if its relative step is this share of the largest


def convergence_failure(
    solution: Solution,
    spec: Specification,
    continued: Solution | None = None,
    constraints: Array | None = None,
    point: Point | None = None,
) -> str | None:
    """Return a message that says why a fit has not converged and what to do; None if it has.

    `continued` is the solution after more iterations, and `constraints` is the matrix of the
    user's constraints. `point` is the likelihood at the `solution`, if the caller has it.
    """
    last = solution if continued is None else continued
    if point is None or continued is not None:
        point = spec.at(last.params)
    is_degenerate = _degenerate_rows(point, spec)
    is_unbounded = last.status == Status.UNBOUNDED or _is_singular_without(
        is_degenerate, point, spec, constraints
    )
    reaches_maximum = last.converged and not is_unbounded
    if solution.converged and reaches_maximum:
        return None

    names = _unsettled_parameters(solution if reaches_maximum else last, spec, is_degenerate)
    unsettled = f"after {solution.iterations} iterations {names} had not settled"
    redundancy = None if is_degenerate.any() else describe_redundancy(spec, point, constraints)
    if redundancy is not None:
        cause = redundancy
    elif is_unbounded and _is_surface(spec) and is_degenerate.any():
        cause = (
            f"the likelihood has no finite maximum: {names} can move without end, which "
            "takes the rates to 0 in cells without deaths. Leave those cells out, or pool them "
            f"with their neighbours: {msg.POOLING_ADVICE}"
        )
    elif is_unbounded:
        cause = (
            f"the likelihood has no finite maximum: {names} can move without end. Look for a "
            "group or an age with no deaths, or for rates above the law's plateau; or choose a "
            "simpler model"
        )
    elif Status.STALLED in (solution.status, last.status):
        cause = (
            "no step raises the likelihood, though this is not a maximum. The data may not "
            f"determine {names}; choose a simpler model"
        )
    elif last.converged:
        cause = f"{unsettled}. Raise maxiter"
    else:
        cause = (
            f"{unsettled}, and more do not settle them: the likelihood is nearly flat or has no "
            "finite maximum. Pool thin ages, or choose a simpler model"
        )
    return f"The fit did not converge: {cause}."


def _is_surface(spec: Specification) -> bool:
    """Whether the model has vectors of parameters by age and year, linked by constraints.

    A law with smooths has constraints too, but no such vectors.
    """
    structure = spec.structure
    has_age_and_year = "age" in spec.sample.roles and "year" in spec.sample.roles
    return structure.n_constraints > 0 and len(structure.parameter_slices) > 0 and has_age_and_year


def _degenerate_rows(point: Point, spec: Specification) -> Array:
    """Return the mask of rows whose fitted rate is at a limit, such as 0, with no information."""
    if not spec.estimator.by_likelihood:
        return np.zeros(spec.nobs, dtype=bool)
    return point.derivatives.expected < _NO_INFORMATION * spec.sample.deaths.weights


def _is_singular_without(
    rows: Array, point: Point, spec: Specification, constraints: Array | None
) -> bool:
    """Whether the information is singular without the rows in a mask.

    If those rows are degenerate, only rounding error has stopped some parameter from diverging.
    """
    if not rows.any():
        return False
    predictor_params, _ = spec.likelihood.split(point.params)
    all_constraints = spec.likelihood.predictor.step_constraints(predictor_params)
    if constraints is not None:
        on_predictor, _ = spec.likelihood.split(constraints)
        all_constraints = np.vstack([all_constraints, on_predictor[on_predictor.any(axis=1)]])

    with np.errstate(all="ignore"):
        row_information = np.where(rows, 0.0, point.derivatives.expected)
        information = point.rates.information(row_information, None)
        if spec.penalty is not None:
            information = information.plus(spec.penalty.entries)
        return not information.factor(all_constraints).definite


def _unsettled_parameters(solution: Solution, spec: Specification, is_degenerate: Array) -> str:
    """Return the words that name the parameters which were still changing."""
    if _is_surface(spec) and is_degenerate.any():
        # Through the constraints, one age that diverges changes every parameter. So name the ages
        # or the years of the degenerate rows: whichever are the smaller share of all.
        levels = {}
        shares = {}
        for role in ("age", "year"):
            values = spec.sample.numbers(role)
            levels[role] = np.unique(values[is_degenerate])
            shares[role] = len(levels[role]) / len(np.unique(values))
        role = "age" if shares["age"] <= shares["year"] else "year"
        return f"the parameters of {role} {msg.listing(levels[role])}"

    params, step = spec.coordinates.to_reported(np.array([solution.params, solution.step]))
    has_diverged = np.abs(params) > _DIVERGED
    if has_diverged.any():
        change = has_diverged.astype(float)
    else:
        change = np.nan_to_num(np.abs(step) / (1 + np.abs(params)))
    threshold = _LARGE_STEP * change.max()
    names = [spec.names[index] for index in np.argsort(-change) if change[index] > threshold]
    return msg.listing(names, 4) if names else "the parameters"
