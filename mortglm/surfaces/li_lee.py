"""The Li-Lee model of several populations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mortglm._keywords import passes_on
from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution, solve
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimators import InStages
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample
from mortglm.surfaces.model import Preset
from mortglm.surfaces.structure import SurfaceStructure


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
    _zero_moments: Mapping[str, int] = {"kappa": 1, "k": 1}

    @passes_on(Preset.__init__)
    def __init__(
        self, endog: Any, exog: Any = None, *, joint: bool = False, **options: Any
    ) -> None:
        self.joint = joint
        self._estimators = dict.fromkeys(self._estimators, _Joint if joint else _CommonFirst)
        super().__init__(endog, exog, **options)

    def _select_rows(self, sample: Sample) -> Sample:
        sample = super()._select_rows(sample)
        if sample.frame[sample.roles["population"]].nunique() < 2:
            raise ValueError("LiLee needs at least two populations. For one, use LeeCarter.")
        return sample


class _CommonFirst(InStages):
    """Fits the common term, and holds it while fitting the rest."""

    label = "Li-Lee without joint=True"

    def prepare(self, sample: Sample, structure: SurfaceStructure) -> None:
        self._first = structure.part(sample, ["alpha", "beta", "kappa"])
        self._second = structure.part(sample, ["alpha", "b", "k"])
        # Positions among the parameters, the family's own included.
        everything = np.arange(structure.layout.size + len(sample.family.extra_names))
        self._common = everything[structure.runs["beta"].start : structure.runs["kappa"].stop]
        self._own = np.delete(everything, self._common)

    def solve(self, problem: Problem) -> Solution:
        likelihood, starts, _, maxiter = problem
        first = solve(Likelihood(self._first, likelihood.family), maxiter=maxiter)
        own_starts = None if starts is None else [start[self._own] for start in starts]
        second = solve(self._rest(likelihood, first.params), own_starts, maxiter=maxiter)
        return second._replace(
            params=self._merge(first.params, second.params),
            step=self._merge(first.step, second.step),
            status=second.status if first.converged else first.status,
            iterations=first.iterations + second.iterations,
        )

    def sensitivity(self, likelihood: Likelihood, point: Point, held: Array) -> Sensitivity:
        working = point.params
        common = Likelihood(self._first, likelihood.family)
        first = common.at(solve(common).params)
        rest = self._rest(likelihood, working)
        second = rest.at(working[self._own])
        first_inverse, first_jacobian = _linearised(common, first)
        second_inverse, second_jacobian = _linearised(rest, second)
        whole: Any = point.rates
        weighted = sparse.diags_array(second.derivatives.observed) @ whole.sparse_jacobian()
        crossing = second_jacobian.T @ weighted[:, self._common]

        split, own = len(first_inverse), self._own[: len(second_inverse)]
        bread = np.zeros((len(likelihood.predictor.names), split + len(own)))
        bread[self._common, :split] = first_inverse[self._common]
        bread[own, :split] = -second_inverse @ (crossing @ first_inverse[self._common])
        bread[own, split:] = second_inverse
        # The same change in the deaths moves the two stages' scores by different amounts.
        ratio = _score_per_death(common, first) / _score_per_death(rest, second)
        design = sparse.hstack([sparse.diags_array(ratio) @ first_jacobian, second_jacobian])
        return Sensitivity(bread, design.tocsr())

    def describe(self) -> list[str]:
        return ["The common term is fitted first, and held while the rest is fitted."]

    def _rest(self, likelihood: Likelihood, params: Array) -> Likelihood:
        """Return the second stage's likelihood, with the common term of `params` held."""
        beta, kappa = self._first.terms[1].pieces
        offset = beta.by_row(params) * kappa.by_row(params)
        return Likelihood(self._second.with_offset(offset), likelihood.family)

    def _merge(self, first: Array, second: Array) -> Array:
        return np.insert(second, self._common[0], first[self._common])


class _Joint(_CommonFirst):
    """Maximises over all parameters, from the estimate in stages."""

    maximises_loglike = True
    refuses = ()

    def solve(self, problem: Problem) -> Solution:
        if problem.starts is None:
            problem = problem._replace(starts=[super().solve(problem).params])
        return problem.maximise()

    def describe(self) -> list[str]:
        return []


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
    return shifted.derivatives(point.rates.log_rate, point.extra).score - point.derivatives.score
