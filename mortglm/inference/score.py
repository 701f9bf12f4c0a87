"""The score test (Rao 1948), which needs only the fit under the null hypothesis.

If the null lies on a bound, the test is one-sided (Silvapulle and Silvapulle 1995).
"""

import numpy as np
from scipy import linalg, optimize, stats
from statsmodels.stats.contrast import ContrastResults

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Point
from mortglm.engine.solver import Problem
from mortglm.fitting.convergence import convergence_failure
from mortglm.fitting.covariance import (
    information_factor,
    inverse_information,
    sandwich,
    sandwich_scores,
)
from mortglm.fitting.estimation import estimate
from mortglm.fitting.fit import Fit
from mortglm.inference.wald import Hypothesis, chi2_or_f_test, wald_statistic

_ZERO_STATISTIC = 1e-12


def score_test(fit: Fit, r_matrix: Hypothesis | None) -> ContrastResults:
    """Test a hypothesis, or else the fit's own restriction; see `MortalityResults.score_test`."""
    fit.estimator.require_maximum("A score test")
    if r_matrix is not None:
        return _score_test(fit, Constraints.parse(r_matrix, fit.names))
    if fit.restriction is None:
        raise ValueError('score_test needs a hypothesis, such as "makeham = 0".')
    unrestricted = estimate(fit.spec, fit.options, select=fit.estimate.select)
    return _score_test(unrestricted, fit.restriction)


def _score_test(fit: Fit, hypothesis: Constraints) -> ContrastResults:
    """Take one scoring step from the null fit, and test that step as a Wald test would."""
    hypothesis.require_independent_of(fit.active_set.constraints)
    tested = fit.coordinates.constraints_to_working(hypothesis.independent())
    null_point = _fit_under_null(fit, tested)
    fixed_rows, tested_bounds = _split_active_bounds(fit, null_point, tested)

    changes = information_factor(null_point, fixed_rows, expected=True).left_multiply(tested.matrix)
    step = changes @ null_point.gradient()
    step_covariance = fit.covariance.scale * changes @ tested.matrix.T
    if fit.options.is_robust:
        inverse = inverse_information(null_point, fixed_rows, expected=True)
        influence = sandwich_scores(null_point, fit.likelihood.family, fit.options) @ inverse
        df_resid = fit.df_resid + len(tested)
        covariance = sandwich(null_point, influence, fixed_rows, fit.options, df_resid)
        step_covariance = tested.matrix @ covariance @ tested.matrix.T

    if not np.isfinite(step_covariance).all():
        raise ValueError(
            f"Under {msg.listing(tested.names, 3)} the data do not determine every other "
            "parameter, so there is no score test."
        )
    statistic = wald_statistic(step, step_covariance)
    if not len(tested_bounds) or np.isnan(statistic):
        return chi2_or_f_test(fit, statistic, len(tested))
    return _one_sided_test(fit, step, step_covariance, tested_bounds)


def _fit_under_null(fit: Fit, tested: Constraints) -> Point:
    likelihood = fit.likelihood
    restriction = tested if fit.working_restriction is None else fit.working_restriction + tested
    solution = fit.estimator.solve(Problem(likelihood, restriction=restriction))
    if not solution.converged:
        raise ValueError(
            f"Under {msg.listing(tested.names, 3)}: {convergence_failure(solution, fit.spec)}"
        )

    point = likelihood.at(solution.params)
    _, dispersion_column = likelihood.split(tested.matrix)
    if point.extra.any() and dispersion_column.any():
        raise ValueError(
            'The score test of the dispersion is for "dispersion = 0". For other values use '
            'profile_conf_int("dispersion").'
        )
    return point


def _split_active_bounds(fit: Fit, point: Point, tested: Constraints) -> tuple[Array, Array]:
    """Split the bounds that the null fit lies on: those of nuisance parameters, and those tested.

    Returns
    -------
    fixed_rows : array
        What the scoring step must not change: the model's constraints, and the active bounds of
        nuisance parameters.
    tested_bounds : array
        The active bounds that the hypothesis implies, as combinations of the rows of `tested`.
    """
    likelihood = fit.likelihood
    constraints = likelihood.constraints(point.params)
    if fit.working_restriction is not None:
        constraints = constraints + fit.working_restriction
    active = likelihood.bound_matrix[likelihood.region.active(point.params)]
    if not len(active):
        return constraints.matrix, active

    null = constraints + tested
    null_and_active = (null + Constraints.parse(active, fit.names)).independent()
    nuisance_bounds = null_and_active.matrix[len(null) :]

    implied = active[null.spans(active) & ~constraints.spans(active)]
    coefficients = np.linalg.lstsq(null.matrix.T, implied.T, rcond=None)[0]
    return np.vstack([constraints.matrix, nuisance_bounds]), coefficients[len(constraints) :].T


def _one_sided_test(fit: Fit, step: Array, covariance: Array, bounds: Array) -> ContrastResults:
    """Test the projection of `step` on the cone ``bounds @ step >= 0``.

    For q hypotheses, the p-value is the mean of those on q - 1 and q degrees of freedom.
    """
    df = len(step)
    cholesky = np.linalg.cholesky(covariance)
    standardised = linalg.solve_triangular(cholesky, step, lower=True)
    normals = (bounds @ cholesky).T

    # The distance to the polar cone is the length of the projection on the cone.
    _, length = optimize.nnls(normals / np.linalg.norm(normals, axis=0), -standardised)
    statistic = length**2 if length**2 > _ZERO_STATISTIC else 0.0

    tails = []
    for q in range(max(df - 1, 1), df + 1):  # on no degrees of freedom, the tail is zero
        if fit.use_t:
            tails.append(stats.f.sf(statistic / q, q, fit.df_denom))
        else:
            tails.append(stats.chi2.sf(statistic, q))

    test = chi2_or_f_test(fit, statistic, df)
    test.pvalue = np.float64(sum(tails) / 2 if statistic > 0 else 1.0)
    return test
