"""The restricted likelihood-ratio test that random terms have no variance.

The statistic is twice the gain in REML's criterion. For one term its distribution is simulated from
the eigenvalues of that term's information (Crainiceanu and Ruppert 2004). With very many effects it
tends to an equal mixture of zero and a chi-square on one degree of freedom, which is then used.
Several terms count as independent, which is on the safe side.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from mortglm._typing import Array
from mortglm.engine.penalised_information import PenalisedInformation
from mortglm.engine.penalty import Penalty, RandomEffects
from mortglm.engine.penalty_selection import choose_penalties, matching_weights
from mortglm.engine.solver import Problem
from mortglm.fitting.fit import Fit
from mortglm.fitting.smooth_tests import SmoothTest, variance_pvalue
from mortglm.inference.chi_bar_square import mixture_pvalue

_MOST_SIMULATED_EFFECTS = 600
_HOLDING_WEIGHT = 1e10  # a multiple of the information, which holds effects at zero
_NO_GAIN = 1e-4  # a smaller statistic is what the search leaves of zero
_SAME_RATES = 1e-8  # the largest difference in a log rate that counts as none
_NO_INFORMATION = 1e-8  # an eigenvalue, as a share of the largest


def added_random_terms(small: Fit, large: Fit) -> list[str]:
    """Return the names of the random terms that only the larger fit has."""
    common = {term.name for term in small.structure.random_terms}
    return [term.name for term in large.structure.random_terms if term.name not in common]


def null_parameters(small: Fit, large: Fit, row_order: Array) -> Array | None:
    """Return the smaller fit in the larger model's working parameters.

    The result is None unless the models differ only by random terms. `row_order` holds the
    positions in `small` of the rows of `large`.
    """
    penalty = large.spec.penalty or Penalty.none()
    added = added_random_terms(small, large)
    is_common = np.ones(len(large.names), dtype=bool)
    for term in penalty.random:
        is_common[term.positions] = term.name not in added
    common_names = np.array(large.names)[is_common].tolist()
    restrictions = [
        () if fit.restriction is None else fit.restriction.names for fit in (small, large)
    ]
    if set(common_names) != set(small.names) or restrictions[0] != restrictions[1]:
        return None

    estimates = dict(zip(small.names, small.params, strict=True))
    params = np.zeros(len(large.names))
    params[is_common] = [estimates[name] for name in common_names]
    working = large.coordinates.to_working(params)
    differences = large.spec.at(working).rates.log_rate - small.point.rates.log_rate[row_order]
    return working if np.abs(differences).max() < _SAME_RATES else None


def zero_variance_test(
    large: Fit, tested: list[str], null_params: Array, scale: float, df: int | None
) -> SmoothTest:
    """Test the random terms of these names. `df` is that of the `scale`, if it was estimated."""
    penalty = large.spec.penalty or Penalty.none()
    is_tested = np.array([term.name in tested for term, _ in penalty.axes])
    with np.errstate(all="ignore"):
        matching = matching_weights(penalty, large.penalised_information.unpenalised)
        held = np.where(is_tested, _HOLDING_WEIGHT * matching, penalty.weights)
        null = _restricted_maximum(large, held, penalty.is_free & ~is_tested, null_params, scale)
        is_free = penalty.is_free | is_tested
        full = _restricted_maximum(large, penalty.weights, is_free, large.working_params, scale)
    statistic = 2 * (_restricted_loglike(full, scale) - _restricted_loglike(null, scale))
    if np.isnan(statistic):
        return SmoothTest(np.nan, np.nan)
    if statistic < _NO_GAIN:
        return SmoothTest(0.0, 1.0)

    terms = [term for term in penalty.random if term.name in tested]
    if len(terms) == 1 and terms[0].size <= _MOST_SIMULATED_EFFECTS:
        weights = np.where(is_tested, matching, null.penalty.weights)
        eigenvalues = _information_eigenvalues(null, weights, terms[0])
        return SmoothTest(statistic, variance_pvalue(statistic, np.sqrt(eigenvalues), df))
    dfs = np.arange(len(terms) + 1)
    mixture = stats.binom.pmf(dfs, len(terms), 0.5)
    return SmoothTest(statistic, float(mixture_pvalue(statistic, dfs, mixture, df)))


def _restricted_maximum(
    fit: Fit, weights: Array, is_free: Array, start: Array, scale: float
) -> PenalisedInformation:
    """Choose the marked weights by plain REML, with the others as given."""
    penalty = (fit.spec.penalty or Penalty.none()).with_weights(weights)
    problem = Problem(replace(fit.likelihood, penalty=penalty), [start], fit.working_restriction)
    if is_free.any():
        likelihood, solution, _ = choose_penalties(problem, "reml", scale, only=is_free)
    else:
        likelihood = problem.likelihood
        solution = problem.maximise()
    return PenalisedInformation(likelihood, solution.params, fit.working_restriction)


def _restricted_loglike(information: PenalisedInformation, scale: float) -> float:
    complexity = information.log_determinant - information.penalty.log_determinant
    return float(information.point.value / scale - complexity / 2)


def _information_eigenvalues(
    null: PenalisedInformation, weights: Array, term: RandomEffects
) -> Array:
    """Return the positive eigenvalues, largest first, of a term's information given all the rest.

    With that information S and the term's weight w, its block of (I + P)^-1 is (S + w)^-1.
    """
    penalty = null.penalty.with_weights(weights)
    factor = null.unpenalised.plus(penalty.entries).factor(null.constraint_matrix)
    block = factor.left_multiply(np.eye(term.size, factor.size, term.start))[:, term.positions]
    eigenvalues = 1 / np.linalg.eigvalsh(block) - penalty.weights_of(term)
    return eigenvalues[eigenvalues > _NO_INFORMATION * eigenvalues[0]]
