"""The predictor of individual lives: the hazard at each death, and its mean along each life."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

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
from mortglm.laws.records.gauss_quadrature import QuadratureIntegral, Refinement

# A fit to very many lives starts from a pilot fit to some of them.
_PILOT_LIVES_PER_PARAMETER = 300  # deaths, and as many survivors
_LEAST_PILOT_RATIO = 5  # of all the lives to the pilot's size; below it, a pilot saves no time
_PILOT_MAXITER = 30


class LivesPredictor(Predictor):
    """A law on individual lives. A life's rate is its mean hazard from entry to exit.

    Parameters
    ----------
    exits : LawPredictor
        The predictor of the hazard at each life's exit.
    integral : ClosedFormIntegral or QuadratureIntegral
        Gives each life's mean hazard.
    died : array of int
        The positions of the lives that end in death.

    Attributes
    ----------
    rates_at_deaths : callable
        Takes the parameters to the hazard at each death.
    """

    def __init__(
        self, exits: LawPredictor, integral: ClosedFormIntegral | QuadratureIntegral, died: Array
    ) -> None:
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
        if isinstance(integral, ClosedFormIntegral) and integral.mean.is_gompertz:
            design_at_deaths = narrow_matrices.take_rows(exits.design[:, 0], died)
            self.rates_at_deaths = partial(_GompertzRates, design_at_deaths)
        else:
            self.rates_at_deaths = _in_fortran_order(exits.select(died)).at

    @property
    def refinement(self) -> Refinement | None:
        """The finer rule that the integral needs, if it needs one."""
        return self.integral.refinement if isinstance(self.integral, QuadratureIntegral) else None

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
        """Start as for Poisson deaths at the quadrature nodes, or from a pilot fit."""
        if not isinstance(family, Lives):  # the response is mean hazards that are to be matched
            log_rate, _ = family.crude_log_rates()
            nodes, counts = self._poisson_approximation(np.exp(log_rate), family.exposure)
            return [np.append(start, family.start_extra(start)) for start in nodes.starts(counts)]

        pilot_size = _PILOT_LIVES_PER_PARAMETER * len(self.names) * (2 + len(self.shapes))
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

        if isinstance(self.integral, ClosedFormIntegral) and not self.shapes:
            integral = self.integral.select(rows)
            nodes = integral.exits
            counts = _unweighted_poisson(deaths, exposure)
            likelihood = Likelihood(
                LivesPredictor(nodes, integral, subsample.death_rows), subsample
            )
        else:
            nodes, counts = self._poisson_approximation(deaths, exposure, rows)
            likelihood = Likelihood(nodes, counts)

        if not self.shapes:
            # A constant rate is a nearer start than the crude rates of single deaths.
            counts = replace(counts, response=counts.exposure * deaths.sum() / exposure.sum())
        return solve(likelihood, nodes.starts(counts), maxiter=_PILOT_MAXITER)

    def _poisson_approximation(
        self, deaths: Array, exposure: Array, lives: Array | slice = slice(None)
    ) -> tuple[LawPredictor, Poisson]:
        """Return the predictor of the quadrature nodes, and Poisson counts at those nodes.

        A life's exposure is shared among its nodes by their weights, and its death goes to the
        last node. `deaths` and `exposure` are those of the `lives` chosen.
        """
        integral = self.integral.as_quadrature(lives)
        node_exposure = integral.weights.T @ exposure
        node_deaths = np.bincount(integral.last_nodes, deaths, minlength=len(node_exposure))
        exposed = np.flatnonzero(node_exposure > 0)
        nodes = _in_fortran_order(integral.nodes.select(exposed))
        return nodes, _unweighted_poisson(node_deaths[exposed], node_exposure[exposed])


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

    def integrated_information(self, expected: Array) -> Array:
        means = self._predictor.integral.as_quadrature().at(self._params)
        return means.expected_information(expected / means.value)

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        """Return eta at each exit."""
        return self._predictor.exits.at(self._params).linear()

    @cached_property
    def _jacobian(self) -> Array:
        return self._means.jacobian() / self._means.value[:, None]


class _GompertzRates(Rates):
    """The hazard at exact ages under Gompertz's law: ``log_rate = design @ params``.

    A `LawPredictor` gives the same, but takes the exponential, its log and their derivatives.
    Skipping those passes over the deaths saves about a sixth of the time of a fit to lives.
    """

    def __init__(self, design: Array, params: Array) -> None:
        self._design = design
        self.log_rate = design @ params

    def gradient(self, score: Array) -> Array:
        return score @ self._design

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if not weights.any():  # as in the likelihood of lives
            n_params = self._design.shape[1]
            return DenseInformation(np.zeros((n_params, n_params)))
        return DenseInformation(gram(self._design, weights, self._design))

    def jacobian(self) -> Array:
        return self._design

    def linear(self) -> tuple[Array, Array]:
        return self.log_rate, self._design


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
