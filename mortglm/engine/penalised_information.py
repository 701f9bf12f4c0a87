"""The penalised information I + P, and the effective degrees of freedom that follow from it."""

from functools import cached_property

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.factors import Factor
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.penalty import Penalty


class PenalisedInformation:
    """The expected information I of the data plus the penalty matrix P, at given parameters.

    The matrices cover the predictor's parameters only. A dispersion is orthogonal to them, and
    counts as one degree of freedom unless it is fixed.

    Attributes
    ----------
    point : Point
    penalty : Penalty
    unpenalised : Information
        I.
    penalised : Information
        I + P.
    constraint_matrix : array, (n_constraints, n_rate_params)
        The matrix of the constraints on the predictor's parameters: the model's own, and those
        that are `imposed`.
    n_free : int
        The number of all parameters, less the number of all constraints.
    """

    def __init__(self, likelihood: Likelihood, params: Array, imposed: Constraints | None) -> None:
        self._is_sparse = likelihood.predictor.is_sparse
        self.point = likelihood.at(params)
        self.penalty = likelihood.penalty or Penalty.none()
        self.unpenalised = self.point.rate_information(expected=True)
        self.penalised = self.unpenalised.plus(self.penalty.entries)

        constraints = likelihood.constraints(params).matrix
        if imposed is not None:
            constraints = np.vstack([constraints, imposed.matrix])
        on_rate_params, on_extra = likelihood.split(constraints)
        self.constraint_matrix = on_rate_params[~on_extra.any(axis=1)]
        self.n_free = len(params) - len(constraints)
        n_free_rate_params = on_rate_params.shape[1] - len(self.constraint_matrix)
        self._n_free_extra = self.n_free - n_free_rate_params

    @cached_property
    def factor(self) -> Factor:
        """The factor of I + P under the constraints."""
        return self.penalised.factor(self.constraint_matrix)

    @cached_property
    def observed_factor(self) -> Factor:
        """The same with the observed information. A large smooth saves that second factor."""
        if self._is_sparse and not self.penalty.random:
            return self.factor
        return self.point.information().factor(self.constraint_matrix)

    @property
    def log_determinant(self) -> float:
        """log |I + P| on the null space of the constraints, up to a constant."""
        return self.factor.log_determinant

    @cached_property
    def edf_by_param(self) -> Array:
        """Each parameter's effective degrees of freedom: the diagonal of (I + P)^-1 I."""
        n_rate_params = self.constraint_matrix.shape[1]
        if not self.factor.definite:
            return np.full(n_rate_params, np.nan)
        return self.factor.diagonal_of_product(self.unpenalised)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole model."""
        return float(self.edf_by_param.sum()) + self._n_free_extra
