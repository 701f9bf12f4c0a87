"""A family chained to a predictor: the criterion and its derivatives, on plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.information import DenseInformation, Information
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What the solver maximises. Parameters are the predictor's, then the family's.

    A `penalty` is on the predictor's parameters. The solver takes none in a stack of problems.
    """

    predictor: Predictor
    family: Family
    penalty: Penalty | None = None

    @cached_property
    def names(self) -> list[str]:
        return [*self.predictor.names, *self.family.extra_names]

    @cached_property
    def bounds(self) -> Array:
        """The rows G of the inequalities ``G @ params >= region.limits``."""
        own = np.eye(len(self.family.extra_names), len(self.names), len(self.predictor.names))
        return np.vstack([self._widen(self.predictor.bounds()), own])

    @cached_property
    def region(self) -> FeasibleRegion:
        own = np.zeros(len(self.family.extra_names))
        return FeasibleRegion(self.bounds, np.append(self.predictor.limits(), own))

    def at(self, params: Array) -> "Point":
        return (self.family.point_type or Point)(self, params)

    def split(self, params: Array) -> tuple[Array, Array]:
        """Return the predictor's parameters and the family's."""
        size = len(self.predictor.names)
        return params[..., :size], params[..., size:]

    def select(self, index: Any) -> "Likelihood":
        """Stack rows into problems, or pick problems from a stack."""
        return Likelihood(self.predictor.select(index), self.family.select(index))

    def constraints(self, params: Array) -> Constraints:
        own = self.predictor.constraints(self.split(params)[0])
        return replace(own, matrix=self._widen(own.matrix))

    def straight_constraints(self, params: Array, restriction: Constraints) -> Array | None:
        """Return the rows of the `constraints` and the `restriction`; None if any is curved."""
        here, there = ((self.constraints(x) + restriction).matrix for x in (params, params + 1))
        return here if np.array_equal(here, there) else None

    def step_constraints(self, params: Array) -> Array:
        return self._widen(self.predictor.step_constraints(self.split(params)[0]))

    def normalize(self, params: Array) -> Array:
        own, extra = self.split(params)
        return np.concatenate([self.predictor.normalize(own), extra], axis=-1)

    def _widen(self, matrix: Array) -> Array:
        extra = len(self.family.extra_names)
        return np.hstack([matrix, np.zeros((len(matrix), extra))]) if extra else matrix


class Point:
    """A likelihood at given parameters. Derivatives are computed when asked for."""

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        own, self.extra = likelihood.split(params)
        self.params = params
        self.rates = likelihood.predictor.at(own)
        self.derivatives = likelihood.family.derivatives(self.rates.log_rate, self.extra)
        self._penalty = likelihood.penalty
        if self._penalty is not None:
            self._roughness, self._pull = self._penalty.at(own)

    @cached_property
    def value(self) -> Array:
        return (
            self.derivatives.value
            if self._penalty is None
            else self.derivatives.value - self._roughness / 2
        )

    def gradient(self) -> Array:
        gradient = self.rates.gradient(self.derivatives.score)
        if self._penalty is not None:
            gradient = gradient - self._pull
        if (dispersion := self.derivatives.dispersion) is None:
            return gradient
        return np.concatenate([gradient, dispersion.score.sum(-1, keepdims=True)], axis=-1)

    def gradient_by_row(self) -> Array:
        rows = self.rates.jacobian() * self.derivatives.score[..., None]
        if (dispersion := self.derivatives.dispersion) is None:
            return rows
        return np.concatenate([rows, dispersion.score[..., None]], axis=-1)

    def information(self, *, expected: bool = False) -> Information:
        """Return minus the Hessian, or its expectation."""
        information = self.rate_information(expected=expected)
        if self._penalty is not None:
            information = information.plus(self._penalty.entries)
        if (dispersion := self.derivatives.dispersion) is None:
            return information
        cross = self.rates.gradient(dispersion.cross * (not expected))
        corner = dispersion.expected if expected else dispersion.observed
        return information.bordered(cross, corner.sum(-1))

    def rate_information(self, *, expected: bool = False) -> Information:
        """Return what the data alone give, on the predictor's parameters."""
        terms, rates = self.derivatives, self.rates
        if expected:
            information = rates.information(terms.expected, None)
        else:
            information = rates.information(terms.observed, terms.score)
        if terms.coupling is not None:
            jacobian = rates.jacobian()
            between = jacobian.swapaxes(-1, -2) @ terms.coupling @ jacobian
            information = DenseInformation(information.dense() + between)
        return information


class Coordinates:
    """The linear map between reported parameters and the ones that the solver works in."""

    def __init__(self, basis: Array) -> None:
        self._basis, self._inverse = basis, np.linalg.inv(basis)
        self.size = len(basis)  # of the leading parameters; the others are not touched

    def to_working(self, params: Array) -> Array:
        return self._apply(params, self._inverse.T)

    def to_reported(self, params: Array) -> Array:
        return self._apply(params, self._basis.T)

    def gradient_to_reported(self, gradient: Array) -> Array:
        return self._apply(gradient, self._inverse)

    def gradient_to_working(self, gradient: Array) -> Array:
        return self._apply(gradient, self._basis)

    def constraints_to_working(self, constraints: Constraints) -> Constraints:
        return replace(constraints, matrix=self.gradient_to_working(constraints.matrix))

    @staticmethod
    def _apply(values: Array, matrix: Array) -> Array:
        result = np.array(values, dtype=float)
        result[..., : len(matrix)] = result[..., : len(matrix)] @ matrix
        return result
