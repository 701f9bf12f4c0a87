"""The model of Li and Lee (2005) for several populations, and its estimation in two stages."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mortglm._keywords import forwards_keywords
from mortglm._typing import Array
from mortglm.engine.likelihood import Likelihood, Point
from mortglm.engine.solver import Problem, Solution, solve
from mortglm.fitting.covariance import inverse_information
from mortglm.fitting.estimators import StagewiseEstimator
from mortglm.fitting.sensitivity import Sensitivity
from mortglm.samples.sample import Sample
from mortglm.surfaces.model import FixedPredictorSurface
from mortglm.surfaces.structure import SurfaceStructure


class LiLee(FixedPredictorSurface):
    r"""The Li-Lee model: a trend common to several populations, and a transient term for each.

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

    @forwards_keywords(FixedPredictorSurface.__init__)
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        joint: bool = False,
        **options: Any,
    ) -> None:
        self.joint = joint
        self._estimators = dict.fromkeys(self._estimators, _Joint if joint else _TwoStage)
        super().__init__(endog, exog, **options)

    def _select_rows(self, sample: Sample) -> Sample:
        sample = super()._select_rows(sample)
        if sample.frame[sample.roles["population"]].nunique() < 2:
            raise ValueError("LiLee needs at least two populations. For one, use LeeCarter.")
        return sample


class _TwoStage(StagewiseEstimator):
    """Fits alpha and the common term, and then alpha and each population's own term.

    In the second stage the common term ``beta * kappa`` is an offset.
    """

    label = "Li-Lee without joint=True"

    def prepare(self, sample: Sample, structure: SurfaceStructure) -> None:
        self._first_predictor = structure.submodel_predictor(sample, ["alpha", "beta", "kappa"])
        self._second_predictor = structure.submodel_predictor(sample, ["alpha", "b", "k"])

        # Positions among the whole model's parameters, with the family's own. Beta and kappa
        # have the same positions in the first stage, and all others come from the second.
        positions = np.arange(structure.layout.n_params + len(sample.family.extra_names))
        self._common = positions[
            structure.parameter_slices["beta"].start : structure.parameter_slices["kappa"].stop
        ]
        self._specific = np.delete(positions, self._common)

    def solve(self, problem: Problem) -> Solution:
        likelihood = problem.likelihood
        first = solve(self._first_likelihood(likelihood), maxiter=problem.maxiter)

        starts = problem.starts
        if starts is not None:
            starts = [start[self._specific] for start in starts]
        second_likelihood = self._second_likelihood(likelihood, first.params)
        second = solve(second_likelihood, starts, maxiter=problem.maxiter)

        return second._replace(
            params=self._merge(first.params, second.params),
            step=self._merge(first.step, second.step),
            status=second.status if first.converged else first.status,
            iterations=first.iterations + second.iterations,
        )

    def sensitivity(self, likelihood: Likelihood, point: Point, constraints: Array) -> Sensitivity:
        """Linearise the stacked score equations of the two stages.

        With V1 and V2 the stages' inverse informations, changes u1 and u2 in their gradients move
        the common term by V1 u1, and the other parameters by V2 (u2 - C V1 u1). Here C is the
        information between the second stage's parameters and the common term.
        """
        first_likelihood = self._first_likelihood(likelihood)
        first = first_likelihood.at(solve(first_likelihood).params)
        second_likelihood = self._second_likelihood(likelihood, point.params)
        second = second_likelihood.at(point.params[self._specific])

        first_inverse = _stage_inverse_information(first_likelihood, first)
        second_inverse = _stage_inverse_information(second_likelihood, second)
        first_jacobian = first.rates.sparse_jacobian()
        second_jacobian = second.rates.sparse_jacobian()
        weights = sparse.diags_array(second.derivatives.observed)
        weighted_jacobian = weights @ point.rates.sparse_jacobian()
        cross_information = second_jacobian.T @ weighted_jacobian[:, self._common]

        n_first = len(first_inverse)
        specific = self._specific[: len(second_inverse)]  # without the family's own parameters
        common_rows = first_inverse[self._common]
        bread = np.zeros((len(likelihood.predictor.names), n_first + len(specific)))
        bread[self._common, :n_first] = common_rows
        bread[specific, :n_first] = -second_inverse @ (cross_information @ common_rows)
        bread[specific, n_first:] = second_inverse

        # The same change in the deaths moves the two stages' scores by different amounts.
        first_per_death = _score_per_death(first_likelihood, first)
        second_per_death = _score_per_death(second_likelihood, second)
        first_design = sparse.diags_array(first_per_death / second_per_death) @ first_jacobian
        design = sparse.hstack([first_design, second_jacobian])
        return Sensitivity(bread, design.tocsr())

    def describe(self) -> list[str]:
        return ["The common term is fitted first, and held while the rest is fitted."]

    def _first_likelihood(self, likelihood: Likelihood) -> Likelihood:
        return Likelihood(self._first_predictor, likelihood.family)

    def _second_likelihood(self, likelihood: Likelihood, params: Array) -> Likelihood:
        """Return the second stage's likelihood, with the common term of `params` as an offset."""
        beta = self._first_predictor.vectors["beta"].row_values(params)
        kappa = self._first_predictor.vectors["kappa"].row_values(params)
        return Likelihood(self._second_predictor.with_offset(beta * kappa), likelihood.family)

    def _merge(self, first: Array, second: Array) -> Array:
        """Insert the first stage's beta and kappa among the second stage's parameters."""
        return np.insert(second, self._common[0], first[self._common])


class _Joint(_TwoStage):
    """Maximises over all parameters, starting from the two-stage estimate."""

    maximises_loglike = True
    unsupported_options = ()

    def solve(self, problem: Problem) -> Solution:
        if problem.starts is None:
            problem = problem._replace(starts=[super().solve(problem).params])
        return problem.maximise()

    def describe(self) -> list[str]:
        return []


def _stage_inverse_information(likelihood: Likelihood, point: Point) -> Array:
    """Return the inverse information of one stage's predictor, with any dispersion fixed."""
    n_params = len(likelihood.predictor.names)
    identifiability = likelihood.constraints(point.params).matrix
    fixed_dispersion = np.eye(len(point.params))[n_params:]
    constraints = np.vstack([identifiability, fixed_dispersion])
    expected = likelihood.family.covariance_from_expected
    return inverse_information(point, constraints, expected=expected)[:n_params, :n_params]


def _score_per_death(likelihood: Likelihood, point: Point) -> Array:
    """Return the derivative of each row's score in its response, in which the score is linear."""
    one_more = replace(likelihood.family, response=likelihood.family.response + 1)
    return one_more.derivatives(point.rates.log_rate, point.extra).score - point.derivatives.score
