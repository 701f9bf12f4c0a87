"""The predictor of individual lives: the hazard at each death, and its mean along each life."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family, Poisson
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.solver import Solution, solve
from mortglm.engine.survival_likelihood import LifeRates, Lives
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records import narrow_matrices
from mortglm.laws.records.closed_form import ClosedFormIntegral
from mortglm.laws.records.gauss_quadrature import Refinement
from mortglm.laws.records.mean_hazards import Integral, PoissonCounts
from mortglm.laws.records.node_blocks import NodeBlocks
from mortglm.laws.records.perks_mean import is_proportional

# A fit to very many lives starts from a pilot fit to some of them.
_PILOT_LIVES_PER_PARAMETER = 300  # deaths, and as many survivors
_LEAST_PILOT_RATIO = 5  # of all the lives to the pilot's size; below it, a pilot saves no time
_PILOT_MAXITER = 30
_LEAST_EXPOSURE = 1e-14  # of a node, relative to the largest; less may be rounding error


class LivesPredictor(Predictor):
    """A law on individual lives. A life's rate is its mean hazard from entry to exit.

    Parameters
    ----------
    exits : LawPredictor
        The predictor of the hazard at each life's exit.
    integral : Integral
        Gives each life's mean hazard.
    died : array of int
        The positions of the lives that end in death.
    refinement : Refinement, optional
        The finer rule that Gauss quadrature needs for these lives, if it needs one.

    Attributes
    ----------
    rates_at_deaths : callable
        Takes the parameters to the hazard at each death.
    """

    def __init__(
        self,
        exits: LawPredictor,
        integral: Integral,
        died: Array,
        refinement: Refinement | None = None,
    ) -> None:
        self.refinement = refinement
        self.exits = exits
        self.integral = integral
        self.names = exits.names
        self.basis = exits.basis
        self.transform = exits.transform
        self.row_hazard = exits.row_hazard
        self.shapes = exits.shapes
        self.slices = exits.slices
        self.shape_slices = exits.shape_slices

        self.rates_at_deaths: Callable[[Array], Rates]
        if exits.is_sparse:
            self.rates_at_deaths = exits.select(died).at
        elif is_proportional(exits):
            design_at_deaths: Array | sparse.csr_array
            if exits.null_space is None:
                design_at_deaths = narrow_matrices.take_rows(exits.design[:, 0], died)
            else:  # most columns of a smooth are zero
                design_at_deaths = sparse.csr_array(exits.design[died, 0])
            self.rates_at_deaths = partial(_GompertzRates, design_at_deaths, exits.offset[died])
        else:
            self.rates_at_deaths = _in_fortran_order(exits.select(died)).at

    @property
    def is_sparse(self) -> bool:
        return self.exits.is_sparse

    def at(self, params: Array) -> LifeRates:
        return _MeanHazardRates(self, params)

    def with_column_shifted(self, position: int, shift: Array) -> LawPredictor:
        """Return a predictor of the hazard at the exits, whose design is the model's ``exog``."""
        return self.exits.with_column_shifted(position, shift)

    def bounds(self) -> Array:
        return self.exits.bounds()

    def limits(self) -> Array:
        return self.exits.limits()

    def constraints(self, params: Array) -> Constraints:
        return self.exits.constraints(params)

    def parameter_slices(self) -> dict[str, slice]:
        return self.exits.parameter_slices()

    def starts(self, family: Family) -> list[Array]:
        """Return starting points, with each smooth term in the null space of its penalty."""
        starts = self._unpenalised_starts(family)
        if self.exits.null_space is None:
            return starts
        basis = self.exits.null_space.basis
        n_free = basis.shape[1]
        return [np.append(basis @ start[:n_free], start[n_free:]) for start in starts]

    def _unpenalised_starts(self, family: Family) -> list[Array]:
        """Start as for Poisson deaths at the quadrature nodes, or from a pilot fit."""
        if not isinstance(family, Lives):  # the response is mean hazards that are to be matched
            log_rate, _ = family.crude_log_rates()
            nodes, counts = self._poisson_approximation(np.exp(log_rate), family.exposure)
            return [np.append(start, family.start_extra(start)) for start in nodes.starts(counts)]

        n_params = len(self.names)
        if self.exits.null_space is not None:
            n_coefficients, n_free = self.exits.null_space.basis.shape
            n_params -= n_coefficients - n_free
        pilot_size = _PILOT_LIVES_PER_PARAMETER * n_params * (2 + len(self.shapes))
        if self.row_hazard is None and len(family.weights) > _LEAST_PILOT_RATIO * pilot_size:
            pilot = self._pilot_fit(family, pilot_size)
            if pilot.converged:
                return [pilot.params]

        deaths = family.weights * family.response
        exposure = family.weights * family.exposure
        nodes, counts = self._poisson_approximation(deaths, exposure)
        return nodes.starts(counts)

    def _pilot_fit(self, family: Lives, size: int) -> Solution:
        """Fit the law to at most `size` deaths and `size` survivors."""
        rows, subsample = _stratified_subsample(family, size)
        deaths = subsample.weights * subsample.response
        exposure = subsample.weights * subsample.exposure

        has_only_eta = not self.shapes and self.exits.null_space is None
        if isinstance(self.integral, ClosedFormIntegral) and has_only_eta:
            integral = self.integral.select(rows)
            nodes = integral.exits
            counts = _unweighted_poisson(deaths, exposure)
            likelihood = Likelihood(
                LivesPredictor(nodes, integral, subsample.death_rows), subsample
            )
        else:
            n_lives = len(family.weights)
            nodes, counts = self._poisson_approximation(
                np.bincount(rows, deaths, n_lives), np.bincount(rows, exposure, n_lives)
            )
            likelihood = Likelihood(nodes, counts)

        if not self.shapes:
            # A constant rate is a nearer start than the crude rates of single deaths.
            counts = replace(counts, response=counts.exposure * deaths.sum() / exposure.sum())
        return solve(likelihood, nodes.starts(counts), maxiter=_PILOT_MAXITER)

    def _poisson_approximation(
        self, deaths: Array, exposure: Array
    ) -> tuple[LawPredictor, Poisson]:
        """Return the predictor of the nodes, within any null space, and Poisson counts at them."""
        counts = self.integral.poisson_counts(deaths, exposure)
        if counts is None:  # the hazard is then exp(eta), for which any level is a safe start
            shares = exposure * np.exp(self.exits.offset)
            counts = PoissonCounts(self.exits, shares * deaths.sum() / shares.sum(), exposure)
        is_exposed = counts.exposure > _LEAST_EXPOSURE * counts.exposure.max()
        nodes = _in_fortran_order(self._within_null_space(counts.nodes, is_exposed))
        return nodes, _unweighted_poisson(counts.deaths[is_exposed], counts.exposure[is_exposed])

    def _within_null_space(self, nodes: LawPredictor | NodeBlocks, rows: Array) -> LawPredictor:
        """Return the predictor of the nodes in a mask, in the directions that have no penalty."""
        if self.exits.null_space is None:
            return cast(LawPredictor, nodes).select(rows)
        basis = self.exits.null_space.basis
        if isinstance(nodes, NodeBlocks):
            reduced = nodes.joined(rows, basis)
        else:
            reduced = replace(nodes, design=(nodes.design[:, 0] @ basis)[:, None]).select(rows)
        return replace(reduced, coefficient_names=self.names[: basis.shape[1]], null_space=None)


class _MeanHazardRates(LifeRates):
    """The log of each life's mean hazard m, and the hazard at each death."""

    def __init__(self, predictor: LivesPredictor, params: Array) -> None:
        self._predictor = predictor
        self._params = params
        self._means = predictor.integral.at(params)
        self.log_rate = np.log(self._means.value)
        self.at_deaths = predictor.rates_at_deaths(params)

    def gradient(self, score: Array) -> Array:
        return self._means.gradient(score / self._means.value)

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))

        # With J the gradient of log m, the Hessian of log m is (the Hessian of m) / m - J J'.
        matrix = self._means.hessian(-score / self._means.value)
        jacobian_weights = weights + score
        if jacobian_weights.any():  # they are all zero in the likelihood of lives
            matrix += gram(self._jacobian, jacobian_weights, self._jacobian)
        return DenseInformation(matrix)

    def integrated_information(self, expected: Array) -> DenseInformation:
        return DenseInformation(self._means.expected_information(expected))

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        """Return eta at each exit."""
        return self._predictor.exits.at(self._params).linear()

    @cached_property
    def _jacobian(self) -> Array:
        return self._means.jacobian() / self._means.value[:, None]


class _GompertzRates(Rates):
    """The hazard at exact ages under Gompertz's law: ``design @ params + offset`` is its log.

    A `LawPredictor` gives the same, but takes the exponential, its log and their derivatives.
    Skipping those passes over the deaths saves about a sixth of the time of a fit to lives.
    """

    def __init__(self, design: Array | sparse.csr_array, offset: Array, params: Array) -> None:
        self._design = design
        self.log_rate = design @ params + offset

    def gradient(self, score: Array) -> Array:
        return self._design.T @ score

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if not weights.any():  # as in the likelihood of lives
            n_params = self._design.shape[1]
            return DenseInformation(np.zeros((n_params, n_params)))
        return DenseInformation(gram(self.jacobian(), weights, self.jacobian()))

    def jacobian(self) -> Array:
        return self._design if isinstance(self._design, np.ndarray) else self._design.toarray()

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self.jacobian()


def _stratified_subsample(family: Lives, size: int) -> tuple[Array, Lives]:
    """Take at most `size` deaths and `size` survivors, evenly spaced, and weight them up.

    Returns their positions and their data.
    """
    survivors = np.flatnonzero(family.response == 0)
    death_stride = len(family.death_rows) // size + 1
    survivor_stride = len(survivors) // size + 1
    rows = np.concatenate([family.death_rows[::death_stride], survivors[::survivor_stride]])

    subsample = family.select(rows)
    strides = np.where(subsample.response, death_stride, survivor_stride)
    return rows, replace(subsample, weights=subsample.weights * strides)


def _unweighted_poisson(deaths: Array, exposure: Array) -> Poisson:
    ones = np.ones(len(deaths))
    return Poisson(deaths, exposure, width=ones, weights=ones)


def _in_fortran_order(predictor: LawPredictor) -> LawPredictor:
    """Return a predictor of exact ages with its design in the order that `narrow_matrices` uses."""
    return replace(predictor, design=np.asfortranarray(predictor.design[:, 0])[:, None])
