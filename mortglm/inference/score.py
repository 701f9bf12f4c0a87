"""Rao's score test, which needs the fit under the null hypothesis alone."""

from typing import Any

import numpy as np
from scipy import linalg, optimize, stats
from statsmodels.stats.contrast import ContrastResults

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Point
from mortglm.engine.solver import Problem
from mortglm.fitting.convergence import failure
from mortglm.fitting.covariance import inverse_information, sandwich
from mortglm.fitting.estimation import estimate
from mortglm.fitting.fit import Fit
from mortglm.inference.wald import distance, joint_test


def score_test(fit: Fit, r_matrix: Any) -> ContrastResults:
    """Test a hypothesis, or else the fit's own restriction."""
    fit.estimator.require_maximum("A score test")
    if r_matrix is not None:
        return _score_test(fit, Constraints.parse(r_matrix, fit.names))
    if fit.restriction is None:
        raise ValueError('score_test needs a hypothesis, such as "makeham = 0".')
    free = estimate(fit.spec, fit.options, select=fit.estimate.select)
    return _score_test(free, fit.restriction)


def _score_test(fit: Fit, hypothesis: Constraints) -> ContrastResults:
    hypothesis.require_new(fit.active_set.constraints)
    tested = fit.coordinates.constraints_to_working(hypothesis.independent())
    point = _fit_under(fit, tested)
    held, edges = _held_and_edges(fit, point, tested)
    inverse = inverse_information(point, held, expected=True)
    covariance = fit.covariance.scale * inverse
    if fit.options.is_robust:
        influence, df_resid = point.gradient_by_row() @ inverse, fit.df_resid + len(tested)
        covariance = sandwich(point, influence, held, fit.options, df_resid)

    # One scoring step from the null fit, judged as a Wald test would judge an estimate.
    gap = tested.matrix @ inverse @ point.gradient()
    spread = tested.matrix @ covariance @ tested.matrix.T
    if not np.isfinite(spread).all():
        raise ValueError(
            f"Under {msg.listing(tested.names, 3)} the data do not determine every other "
            "parameter, so there is no score test."
        )
    statistic = distance(gap, spread)
    if not len(edges) or np.isnan(statistic):
        return joint_test(fit, statistic, len(tested))
    return _one_sided(fit, gap, spread, edges)


def _fit_under(fit: Fit, tested: Constraints) -> Point:
    likelihood = fit.likelihood
    restriction = tested if fit.imposed is None else fit.imposed + tested
    null = fit.estimator.solve(Problem(likelihood, restriction=restriction))
    if not null.converged:
        raise ValueError(f"Under {msg.listing(tested.names, 3)}: {failure(null, fit.spec)}")
    point = likelihood.at(null.params)
    if point.extra.any() and likelihood.split(tested.matrix)[1].any():
        raise ValueError(
            'The score test of the dispersion is for "dispersion = 0". For other values use '
            'profile_conf_int("dispersion").'
        )
    return point


def _held_and_edges(fit: Fit, point: Point, tested: Constraints) -> tuple[Array, Array]:
    """Sort the bounds reached into those that hold a nuisance parameter and those tested.

    Return all that a step must keep, and the tested bounds as combinations of `tested`.
    """
    likelihood, names = fit.likelihood, fit.names
    own = likelihood.constraints(point.params)
    own = own if fit.imposed is None else own + fit.imposed
    reached = likelihood.bounds[likelihood.region.active(point.params)]
    if not len(reached):
        return own.matrix, reached
    null = own + tested
    nuisance = (null + Constraints.parse(reached, names)).independent().matrix[len(null) :]
    edges = reached[null.spans(reached) & ~own.spans(reached)]
    mix = np.linalg.lstsq(null.matrix.T, edges.T, rcond=None)[0]
    return np.vstack([own.matrix, nuisance]), mix[len(own) :].T


def _one_sided(fit: Fit, gap: Array, spread: Array, edges: Array) -> ContrastResults:
    """Test the part of `gap` that lies in the cone ``edges @ gap >= 0``."""
    root, df = np.linalg.cholesky(spread), len(gap)
    standard, normals = linalg.solve_triangular(root, gap, lower=True), (edges @ root).T
    inside = optimize.nnls(normals / np.linalg.norm(normals, axis=0), -standard)[1] ** 2
    statistic = inside if inside > 1e-12 else 0.0
    tails = [
        stats.f.sf(statistic / q, q, fit.df_denom) if fit.use_t else stats.chi2.sf(statistic, q)
        for q in range(max(df - 1, 1), df + 1)
    ]
    test = joint_test(fit, statistic, df)
    test.pvalue = np.float64(sum(tails) / 2 if statistic else 1.0)
    return test
