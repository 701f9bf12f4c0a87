"""The criterion that a fit maximises, and its derivatives in the parameters by the chain rule.

A `Predictor` maps parameters to log rates, with the Jacobian J. A `Family` maps log rates to the
criterion, with a score u and an information w for each row. Then

    gradient = J'u,
    information = J' diag(w) J - sum over the rows of u * (Hessian of the row's log rate).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortglm._typing import Array
from mortglm.engine.bounds import FeasibleRegion
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family, RowIndex
from mortglm.engine.information import DenseInformation, Information
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor


@dataclass(frozen=True, eq=False)
class Likelihood:
    """What the solver maximises: a log-likelihood or another criterion, less half of any penalty.

    The parameters are the predictor's, followed by the family's `extra` ones (a dispersion), which
    cannot be negative. A `penalty` acts on the predictor's parameters. A stack of problems cannot
    have one.
    """

    predictor: Predictor
    family: Family
    penalty: Penalty | None = None

    @cached_property
    def names(self) -> list[str]:
        return [*self.predictor.names, *self.family.extra_names]

    @cached_property
    def bound_matrix(self) -> Array:
        """The matrix G of the inequalities ``G @ params >= region.limits``."""
        n_extra = len(self.family.extra_names)
        extra_rows = np.eye(n_extra, len(self.names), k=len(self.predictor.names))
        return np.vstack([self._with_extra_columns(self.predictor.bounds()), extra_rows])

    @cached_property
    def region(self) -> FeasibleRegion:
        extra_limits = np.zeros(len(self.family.extra_names))
        return FeasibleRegion(self.bound_matrix, np.append(self.predictor.limits(), extra_limits))

    def at(self, params: Array) -> "Point":
        """Evaluate the likelihood at `params`."""
        point_type = self.family.point_type or Point
        return point_type(self, params)

    def split(self, params: Array) -> tuple[Array, Array]:
        """Return the predictor's parameters and the family's."""
        n_rate_params = len(self.predictor.names)
        return params[..., :n_rate_params], params[..., n_rate_params:]

    def select(self, index: RowIndex) -> "Likelihood":
        """Stack rows into problems, or pick problems from a stack."""
        return Likelihood(self.predictor.select(index), self.family.select(index))

    def constraints(self, params: Array) -> Constraints:
        """Return the constraints that identify the parameters, linearised at `params`."""
        rate_params, _ = self.split(params)
        constraints = self.predictor.constraints(rate_params)
        return replace(constraints, matrix=self._with_extra_columns(constraints.matrix))

    def linear_constraint_matrix(self, params: Array, restriction: Constraints) -> Array | None:
        """Return the matrix of the `constraints` and the `restriction`; None if any is nonlinear.

        A constraint is taken to be linear if its linearisation is the same at a second point.
        """
        matrix = (self.constraints(params) + restriction).matrix
        shifted_matrix = (self.constraints(params + 1) + restriction).matrix
        return matrix if np.array_equal(matrix, shifted_matrix) else None

    def step_constraints(self, params: Array) -> Array:
        """Return the rows to which a step from `params` must be orthogonal."""
        rate_params, _ = self.split(params)
        return self._with_extra_columns(self.predictor.step_constraints(rate_params))

    def normalize(self, params: Array) -> Array:
        """Return the parameters that give the same rates and meet the `constraints`."""
        rate_params, extra = self.split(params)
        return np.concatenate([self.predictor.normalize(rate_params), extra], axis=-1)

    def _with_extra_columns(self, matrix: Array) -> Array:
        """Append a column of zeros for each of the family's parameters."""
        n_extra = len(self.family.extra_names)
        if n_extra == 0:
            return matrix
        return np.hstack([matrix, np.zeros((len(matrix), n_extra))])


class Point:
    """A likelihood evaluated at given parameters. Its derivatives are computed on demand.

    Attributes
    ----------
    params : array, (..., n_params)
    extra : array, (..., n_extra)
        The family's part of `params`.
    rates : Rates
        The log rates, with their derivatives in the parameters.
    derivatives : RowDerivatives
        The unpenalised criterion, with its derivatives in the log rates.
    """

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        rate_params, self.extra = likelihood.split(params)
        self.params = params
        self.rates = likelihood.predictor.at(rate_params)
        self.derivatives = likelihood.family.derivatives(self.rates.log_rate, self.extra)
        self._penalty = likelihood.penalty
        if self._penalty is not None:
            self._roughness, self._penalty_gradient = self._penalty.at(rate_params)

    @cached_property
    def value(self) -> Array:
        """The criterion, less half of any penalty."""
        if self._penalty is None:
            return self.derivatives.value
        return self.derivatives.value - self._roughness / 2

    def gradient(self) -> Array:
        """Return the gradient of `value`, (..., n_params)."""
        gradient = self.rates.gradient(self.derivatives.score)
        if self._penalty is not None:
            gradient = gradient - self._penalty_gradient
        dispersion = self.derivatives.dispersion
        if dispersion is None:
            return gradient
        return np.concatenate([gradient, dispersion.score.sum(-1, keepdims=True)], axis=-1)

    def gradient_by_row(self) -> Array:
        """Return each row's term of the unpenalised gradient, (..., n_rows, n_params)."""
        scores = self.rates.jacobian() * self.derivatives.score[..., None]
        dispersion = self.derivatives.dispersion
        if dispersion is None:
            return scores
        return np.concatenate([scores, dispersion.score[..., None]], axis=-1)

    def information(self, *, expected: bool = False) -> Information:
        """Return minus the Hessian of `value`, or its expectation."""
        information = self.rate_information(expected=expected)
        if self._penalty is not None:
            information = information.plus(self._penalty.entries)
        dispersion = self.derivatives.dispersion
        if dispersion is None:
            return information

        if expected:  # the dispersion is orthogonal to the rates
            cross = np.zeros_like(dispersion.cross)
            corner = dispersion.expected
        else:
            cross = dispersion.cross
            corner = dispersion.observed
        return information.with_last_parameter(self.rates.gradient(cross), corner.sum(-1))

    def rate_information(self, *, expected: bool = False) -> Information:
        """Return the information on the predictor's parameters alone, without any penalty."""
        derivatives = self.derivatives
        if expected:
            information = self.rates.information(derivatives.expected, None)
        else:
            information = self.rates.information(derivatives.observed, derivatives.score)
        if derivatives.coupling is None:
            return information
        jacobian = self.rates.jacobian()
        between_rows = jacobian.swapaxes(-1, -2) @ derivatives.coupling @ jacobian
        return DenseInformation(information.dense() + between_rows)


class Coordinates:
    """The linear map ``reported = basis @ working`` between two forms of the parameters.

    A fit reports the first form, and the solver works in the second, which is well scaled. The map
    acts on the first `size` parameters, and leaves the others as they are.
    """

    def __init__(self, basis: Array) -> None:
        self._basis = basis
        self._inverse = np.linalg.inv(basis)
        self.size = len(basis)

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
        """Return a copy of `values` whose leading columns are multiplied by `matrix`."""
        result = np.array(values, dtype=float)
        result[..., : len(matrix)] = result[..., : len(matrix)] @ matrix
        return result
