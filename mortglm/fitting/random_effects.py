"""The standard deviation of each random term in a fit, with its interval, and a check of them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import Penalty
from mortglm.engine.penalty_selection import REML_CRITERIA, criterion_hessian, matching_weights
from mortglm.engine.solver import Problem
from mortglm.fitting.specification import Specification

_LIGHT_WEIGHT = 1e-7  # a share of the information, under which effects are as good as fixed
_FLAT_CURVATURE = 1e-3  # of the criterion in a log weight, which then has no maximum inside


class RandomSummary(NamedTuple):
    """A random term's levels, its effective degrees of freedom, and its standard deviation."""

    name: str
    n_levels: int
    edf: float
    sd: float
    log_sd_error: float  # the standard error of log(sd); NaN if the sd is given, or is about zero

    def limits(self, alpha: float) -> Array:
        """Return the limits of the standard deviation, symmetric in its log."""
        margin = stats.norm.isf(alpha / 2) * self.log_sd_error
        with np.errstate(over="ignore"):
            return self.sd * np.exp([-margin, margin])


def summarise_random_terms(
    spec: Specification, edf: Array, sds: Array, errors: Array
) -> list[RandomSummary]:
    """Return a summary of each random term.

    `edf` is that of each parameter, and `errors` are the `log_weight_errors`.
    """
    penalty = spec.penalty or Penalty.none()
    log_sd_errors = errors[penalty.is_random] / 2
    columns = zip(spec.structure.random_terms, penalty.random, sds, log_sd_errors, strict=True)
    return [
        RandomSummary(term.name, len(term.levels), float(edf[effects.positions].sum()), sd, error)
        for term, effects, sd, error in columns
    ]


def with_given_sds(spec: Specification, scale: float) -> Specification:
    """Return the specification in which each given ``sd=`` holds at this scale."""
    penalty = spec.penalty or Penalty.none()
    given = np.array([term.fixed_weights[axis] for term, axis in penalty.axes])
    weights = np.where(penalty.is_random & ~penalty.is_free, scale * given, penalty.weights)
    return spec.with_penalty(penalty.with_weights(weights))


def require_enough_levels(spec: Specification, select: str) -> None:
    """Raise an error if the other terms leave too little of a random term to estimate its sd.

    The adjusted criterion needs two degrees of freedom, as it has no minimum with one.
    """
    penalty = spec.penalty or Penalty.none()
    needed = 2 if select == "adjusted" else 1
    n_unpenalised = spec.n_params - penalty.rank
    pairs = zip(spec.structure.random_terms, penalty.random, strict=True)
    for term, effects in pairs:
        if term.sd is not None or len(term.levels) >= n_unpenalised + needed:
            continue
        is_own = np.array([owner is effects for owner, _ in penalty.axes])
        df = _free_directions(spec, penalty, is_own)[effects.positions].sum()
        if df < needed - 0.5:
            raise ValueError(
                f"The sd of {term.name} cannot be estimated: of its {len(term.levels)} levels, the "
                f"other terms leave {round(df)} to vary, and it takes {needed}. Leave out the "
                "random term, or the other terms in the same groups. Or give it sd=."
            )


def warn_of_repeated_terms(spec: Specification) -> None:
    """Warn of two random terms that group the rows alike, so that no data can tell them apart."""
    estimated = [term for term in spec.structure.random_terms if term.sd is None]
    for first, second in combinations(estimated, 2):
        if first.repeats(second):
            msg.warn(
                f"{first.name} and {second.name} group the rows alike, so only the sum of their "
                "variances is estimated, and each term has an arbitrary share of the effects.",
                kind="repeated random term",
                remedy="Leave out one of them.",
            )


def _free_directions(spec: Specification, penalty: Penalty, is_own: Array) -> Array:
    """Return each parameter's degrees of freedom, with almost no penalty on the marked term."""
    likelihood = spec.likelihood
    with np.errstate(all="ignore"):
        start = likelihood.predictor.starts(likelihood.family)[0]
        weights = matching_weights(penalty, likelihood.at(start).rate_information(expected=True))
        weights[is_own] *= _LIGHT_WEIGHT
        light = spec.with_penalty(penalty.with_weights(weights))
        return PenalisedInformation(light.likelihood, start, None).edf_by_param


def log_weight_errors(
    problem: Problem, params: Array, select: str | None, scale: str | float, effects: Array | None
) -> Array:
    """Return the standard errors of the log weights, from the curvature of the criterion `select`.

    `effects` are the design effects at which the weights were chosen, if not at the one `scale`.
    """
    penalty = problem.likelihood.penalty or Penalty.none()
    errors = np.full(len(penalty.weights), np.nan)
    if select is None or select not in REML_CRITERIA:
        return errors

    searches = [(penalty.is_free, scale)]
    if effects is not None:
        axes = np.flatnonzero(penalty.is_free & penalty.is_random)
        searches = [(np.arange(len(errors)) == axis, effects[axis]) for axis in axes]

    for is_chosen, own_scale in searches:
        hessian = criterion_hessian(problem, params, select, own_scale, is_chosen)
        is_curved = hessian.diagonal() > _FLAT_CURVATURE
        variances = np.linalg.pinv(hessian[np.ix_(is_curved, is_curved)]).diagonal()
        positions = np.flatnonzero(is_chosen)[is_curved]
        errors[positions] = np.sqrt(np.where(variances > 0, variances, np.nan))
    return errors
