"""Rao's score test, which needs the fit under the null hypothesis alone."""

from typing import Any

import numpy as np
from scipy import linalg, optimize, stats
from statsmodels.stats.contrast import ContrastResults

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.constraints import Constraints
from mortglm.core.covariance import inverse_information, sandwich
from mortglm.core.hypotheses import WaldTests
from mortglm.core.likelihood import Point
from mortglm.core.outcome import failure
from mortglm.core.problem import Problem
from mortglm.core.steps import active_bounds


class ScoreTests(WaldTests):
    """The score test."""

    def score_test(self, r_matrix: Any = None) -> ContrastResults:
        r"""Test linear hypotheses by the slope of the likelihood at the best fit that meets them.

        The statistic is :math:`U' I^{-1} U / \phi`, for the score :math:`U` and the expected
        information :math:`I` at that fit, and this fit's ``scale``. Under a robust ``cov_type``
        the score's variance is a sandwich.

        Parameters
        ----------
        r_matrix : str, tuple or array_like, optional
            In any form that ``wald_test`` takes. On the results of ``fit_constrained``, the
            default is to test its constraints.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``: chi-square, or F under ``use_t``.

        Notes
        -----
        If the hypothesis puts a parameter on its bound, as ``"makeham = 0"`` or
        ``"dispersion = 0"`` does, only a slope away from the bound counts, and the p-value is the
        mean of those on q and q - 1 degrees of freedom, for q hypotheses. That is the asymptotic
        law with one bound, and conservative with more.
        """
        self.model._require_maximum("A score test")
        if r_matrix is not None:
            return self._score_test(Constraints.parse(r_matrix, self.model.exog_names))
        if self._restriction is None:
            raise ValueError('score_test needs a hypothesis, such as "makeham = 0".')
        free = self.model._fit(None, self._covariance)
        return free._results._score_test(self._restriction)

    def _score_test(self, hypothesis: Constraints) -> ContrastResults:
        hypothesis.require_new(self._constraints)
        tested = self.model._coordinates.constraints_to_working(hypothesis.independent())
        point = self._fit_under(tested)
        held, edges = self._held_and_edges(point, tested)
        inverse = inverse_information(point, held, expected=True)
        covariance = self.scale * inverse
        if self.cov_type != "nonrobust":
            influence, df_resid = point.gradient_by_row() @ inverse, self.df_resid + len(tested)
            covariance = sandwich(point, influence, held, self._covariance, df_resid)

        # One scoring step from the null fit, judged as a Wald test would judge an estimate.
        gap = tested.matrix @ inverse @ point.gradient()
        spread = tested.matrix @ covariance @ tested.matrix.T
        if not np.isfinite(spread).all():
            raise ValueError(
                f"Under {say.listing(tested.names, 3)} the data do not determine every other "
                "parameter, so there is no score test."
            )
        statistic = self._distance(gap, spread)
        if not len(edges) or np.isnan(statistic):
            return self._joint_test(statistic, len(tested))
        return self._one_sided(gap, spread, edges)

    def _fit_under(self, tested: Constraints) -> Point:
        model, likelihood = self.model, self.model._likelihood
        restriction = tested if self._imposed is None else self._imposed + tested
        null = model._estimate(Problem(likelihood, restriction=restriction))
        if not null.converged:
            raise ValueError(f"Under {say.listing(tested.names, 3)}: {failure(null, model)}")
        point = likelihood.at(null.params)
        if point.extra.any() and likelihood.split(tested.matrix)[1].any():
            raise ValueError(
                'The score test of the dispersion is for "dispersion = 0". For other values use '
                'profile_conf_int("dispersion").'
            )
        return point

    def _held_and_edges(self, point: Point, tested: Constraints) -> tuple[Array, Array]:
        """Sort the bounds reached into those that hold a nuisance parameter and those tested.

        Return all that a step must keep, and the tested bounds as combinations of `tested`.
        """
        likelihood, names = self.model._likelihood, self.model.exog_names
        own = likelihood.constraints(point.params)
        own = own if self._imposed is None else own + self._imposed
        reached = likelihood.bounds[active_bounds(point.params, likelihood.bounds)]
        if not len(reached):
            return own.matrix, reached
        null = own + tested
        nuisance = (null + Constraints.parse(reached, names)).independent().matrix[len(null) :]
        edges = reached[null.spans(reached) & ~own.spans(reached)]
        mix = np.linalg.lstsq(null.matrix.T, edges.T, rcond=None)[0]
        return np.vstack([own.matrix, nuisance]), mix[len(own) :].T

    def _one_sided(self, gap: Array, spread: Array, edges: Array) -> ContrastResults:
        """Test the part of `gap` that lies in the cone ``edges @ gap >= 0``."""
        root, df = np.linalg.cholesky(spread), len(gap)
        standard, normals = linalg.solve_triangular(root, gap, lower=True), (edges @ root).T
        inside = optimize.nnls(normals / np.linalg.norm(normals, axis=0), -standard)[1] ** 2
        statistic = inside if inside > 1e-12 else 0.0
        tails = [
            stats.f.sf(statistic / q, q, self._df_denom)
            if self.use_t
            else stats.chi2.sf(statistic, q)
            for q in range(max(df - 1, 1), df + 1)
        ]
        test = self._joint_test(statistic, df)
        test.pvalue = np.float64(sum(tails) / 2 if statistic else 1.0)
        return test
