"""Why a search ended without a maximum, and whether more iterations would find one."""

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.likelihood import Point
from mortglm.engine.solver import Solution, Status
from mortglm.fitting.specification import Specification

_ASTRAY = 1e4  # a parameter this large has run away, though its last step may have been small
_VANISHED = 1e-8  # expected deaths, or survivors, that no longer hold a parameter in place


def failure(
    solution: Solution,
    spec: Specification,
    further: Solution | None = None,
    held: Array | None = None,
    point: Point | None = None,
) -> str | None:
    """Say why one problem has not converged, and what to do.

    `further` is where more iterations led, and `held` the matrix of any imposed constraints.
    `point` is the likelihood at the `solution`, if the caller has it.
    """
    last = solution if further is None else further
    if point is None or further is not None:
        point = spec.at(last.params)
    vanished = _vanished_rows(point, spec)
    endless = last.status == Status.UNBOUNDED or _rests_on(vanished, point, spec, held)
    if solution.converged and last.converged and not endless:
        return None
    moving = _moving(solution if last.converged and not endless else last, spec, vanished)
    unsettled = f"after {solution.iterations} iterations {moving} had not settled"
    if endless:
        cause = (
            f"the likelihood has no finite maximum: {moving} can move without end. Look for a "
            "group or an age with no deaths, or for rates above the law's plateau; or choose a "
            "simpler model"
        )
        if _is_surface(spec) and vanished.any():
            cause = (
                f"the likelihood has no finite maximum: {moving} can move without end, which "
                "takes the rates to 0 in cells without deaths. Leave those cells out, or pool them "
                f"with their neighbours: {msg.POOLING}"
            )
    elif Status.STALLED in (solution.status, last.status):
        cause = (
            "no step raises the likelihood, though this is not a maximum. The data may not "
            f"determine {moving}; choose a simpler model"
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
    """Whether constraints tie its runs together. A law's smooths have constraints, but no runs."""
    tied = spec.structure.n_constraints and spec.structure.runs
    return bool(tied) and {"age", "year"} <= spec.sample.roles.keys()


def _vanished_rows(point: Point, spec: Specification) -> Array:
    """Mark the rows whose rate has gone to a limit, where it tells nothing any more."""
    if not spec.estimator.by_likelihood:
        return np.zeros(spec.nobs, dtype=bool)
    return point.derivatives.expected < _VANISHED * spec.sample.deaths.weights


def _rests_on(rows: Array, point: Point, spec: Specification, held: Array | None) -> bool:
    """Tell whether some parameter is held by these rows alone, so that only rounding stops it."""
    if not rows.any():
        return False
    own = spec.likelihood.split(point.params)[0]
    constraints = spec.likelihood.predictor.step_constraints(own)
    if held is not None:
        constraints = np.vstack([constraints, held[:, : len(own)][held[:, : len(own)].any(axis=1)]])
    with np.errstate(all="ignore"):
        information = point.rates.information(np.where(rows, 0.0, point.derivatives.expected), None)
        if spec.penalty is not None:
            information = information.plus(spec.penalty.entries)
        return not information.factor(constraints).definite


def _moving(solution: Solution, spec: Specification, vanished: Array) -> str:
    """Name what was still on its way."""
    if _is_surface(spec) and vanished.any():
        # The constraints pass one age's flight on to every parameter, so go by the rates.
        levels = {role: np.unique(spec.sample.numbers(role)[vanished]) for role in ("age", "year")}
        spread = {r: len(v) / len(np.unique(spec.sample.numbers(r))) for r, v in levels.items()}
        role = min(spread, key=spread.__getitem__)
        return f"the parameters of {role} {msg.listing(levels[role])}"
    params, step = spec.coordinates.to_reported(np.array([solution.params, solution.step]))
    pace = np.nan_to_num(np.abs(step) / (1 + np.abs(params)))
    if (astray := np.abs(params) > _ASTRAY).any():
        pace = astray * 1.0
    fastest = [index for index in np.argsort(-pace) if pace[index] > 0.2 * pace.max()]
    return msg.listing((spec.names[index] for index in fastest), 4) or "the parameters"
