"""The Li-Lee model of several populations."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.core.covariance import inverse_information
from mortglm.core.keywords import passes_on
from mortglm.core.likelihood import Likelihood, Point
from mortglm.core.problem import Problem, Procedure
from mortglm.core.rows import Rows
from mortglm.core.sensitivity import Sensitivity
from mortglm.core.solver import Solution, solve
from mortglm.surfaces.model import Preset


class LiLee(Preset):
    r"""The Li-Lee model: a trend common to several populations, and a passing term for each.

    .. math:: \eta_{pxt} = X b + \alpha_{px} + \beta_x \kappa_t + b_{px} k_{pt}

    ``beta`` and each population's ``b`` sum to 1; ``kappa`` and each ``k`` sum to 0. In forecasts
    kappa drifts and each k reverts to a mean, so the populations do not diverge.

    As Li and Lee (2005) do, the fit finds the common term first and then holds it while it fits
    the rest. Standard errors cover both stages.

    Parameters
    ----------
    endog, exog
        As for `Surface`.
    population : str or array_like
        Each row's population.
    joint : bool
        Maximise over all parameters at once instead. The common term may then cease to carry the
        common trend, and often there is no finite maximum.
    **options
        The keywords of `Surface`.
    """

    _predictor = (
        "alpha[population, age] + beta[age] * kappa[year]"
        " + b[population, age] * k[population, year]"
    )
    _zero_moments: ClassVar = {"kappa": 1, "k": 1}

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, joint: bool = False, **options: Any
    ) -> None:
        self.joint = joint
        super().__init__(endog, exog, **options)
        self._first = self._part(["alpha", "beta", "kappa"])
        self._second = self._part(["alpha", "b", "k"])
        # Positions among the parameters, the family's own included.
        everything, where = np.arange(len(self.exog_names)), self._layout.where
        self._common = everything[where["beta"].start : where["kappa"].stop]
        self._own = np.delete(everything, self._common)

    def _check_rows(self, rows: Rows) -> None:
        super()._check_rows(rows)
        if rows.frame[rows.columns["population"]].nunique() < 2:
            raise ValueError("LiLee needs at least two populations. For one, use LeeCarter.")

    def _estimate(self, problem: Problem) -> Solution:
        likelihood, starts, _, maxiter = problem
        if self.joint and starts is not None:
            return super()._estimate(problem)
        first = solve(Likelihood(self._first, likelihood.family), maxiter=maxiter)
        own_starts = None if starts is None else [start[self._own] for start in starts]
        second = solve(self._rest(likelihood, first.params), own_starts, maxiter=maxiter)
        staged = second._replace(
            params=self._merge(first.params, second.params),
            step=self._merge(first.step, second.step),
            status=second.status if first.converged else first.status,
            iterations=first.iterations + second.iterations,
        )
        return super()._estimate(problem._replace(starts=[staged.params])) if self.joint else staged

    def _procedure(self) -> Procedure | None:
        return None if self.joint else Procedure.in_stages("Li-Lee without joint=True")

    def _sensitivity(self, point: Point, held: Array) -> Sensitivity:
        likelihood, working = self._likelihood, point.params
        common = Likelihood(self._first, likelihood.family)
        first = common.at(solve(common).params)
        rest = self._rest(likelihood, working)
        second = rest.at(working[self._own])
        first_inverse, first_jacobian = _linearised(common, first)
        second_inverse, second_jacobian = _linearised(rest, second)
        whole: Any = point.rates
        weighted = sparse.diags_array(second.terms.observed) @ whole.sparse_jacobian()
        crossing = second_jacobian.T @ weighted[:, self._common]

        split, own = len(first_inverse), self._own[: len(second_inverse)]
        bread = np.zeros((len(self._names), split + len(own)))
        bread[self._common, :split] = first_inverse[self._common]
        bread[own, :split] = -second_inverse @ (crossing @ first_inverse[self._common])
        bread[own, split:] = second_inverse
        # The same change in the deaths moves the two stages' scores by different amounts.
        ratio = _score_per_death(common, first) / _score_per_death(rest, second)
        design = sparse.hstack([sparse.diags_array(ratio) @ first_jacobian, second_jacobian])
        return Sensitivity(bread, design.tocsr())

    def _equation(self) -> list[str]:
        stages = "The common term is fitted first, and held while the rest is fitted."
        return super()._equation() + [stages] * (not self.joint)

    def _remove_data(self) -> None:
        super()._remove_data()
        del self._first, self._second

    def _rest(self, likelihood: Likelihood, params: Array) -> Likelihood:
        """Return the second stage's likelihood, with the common term of `params` held."""
        beta, kappa = self._first.terms[1].pieces
        offset = beta.by_row(params) * kappa.by_row(params)
        return Likelihood(self._second.with_offset(offset), likelihood.family)

    def _merge(self, first: Array, second: Array) -> Array:
        return np.insert(second, self._common[0], first[self._common])


def _linearised(likelihood: Likelihood, point: Point) -> tuple[Array, Any]:
    """Return one stage's inverse information, without any dispersion, and its Jacobian."""
    held = likelihood.constraints(point.params).matrix
    size = len(likelihood.predictor.names)
    held = np.vstack([held, np.eye(len(point.params))[size:]])
    expected = likelihood.family.covariance_from_expected
    rates: Any = point.rates
    inverse = inverse_information(point, held, expected=expected)
    return inverse[:size, :size], rates.sparse_jacobian()


def _score_per_death(likelihood: Likelihood, point: Point) -> Array:
    """Return the slope of each row's score in its response, in which it is linear."""
    shifted = replace(likelihood.family, response=likelihood.family.response + 1)
    return shifted.terms(point.rates.log_rate, point.extra).score - point.terms.score
