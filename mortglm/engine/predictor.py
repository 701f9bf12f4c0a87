"""The interface between a model and the solver: log rates, and their first two derivatives."""

from abc import ABC, abstractmethod
from typing import Literal, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family, RowIndex
from mortglm.engine.information import Information
from mortglm.engine.transforms import Transform


class Rates(ABC):
    """The log rates of a set of rows at given parameters, and their Jacobian J."""

    log_rate: Array  # (..., n_rows)

    @abstractmethod
    def gradient(self, score: Array) -> Array:
        """Return J' score, (..., n_params), for a `score` on each row."""

    @abstractmethod
    def information(self, weights: Array, score: Array | None) -> Information:
        """Return J' diag(weights) J, less the sum of each log rate's Hessian times its `score`.

        Without a `score` the second term is left out, as it is in the expected information.
        """

    @abstractmethod
    def jacobian(self) -> Array:
        """Return J, (..., n_rows, n_params). The solver never needs it for a surface."""

    @abstractmethod
    def linear(self) -> tuple[Array, Array]:
        """Return the linear predictor eta and its Jacobian."""

    def compact_jacobian(self) -> Array | sparse.csr_array:
        """Return J in the form that is natural to it: sparse if the design is."""
        return self.jacobian()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        """Return the Jacobian of the log rates, or of eta, as a sparse matrix."""
        return sparse.csr_array(self.linear()[1] if linear else self.jacobian())


class Predictor(ABC):
    """A map from parameters to the log rates of a set of rows.

    The parameters are in working coordinates, which are well scaled.

    Attributes
    ----------
    names : list of str
        The name of each parameter.
    basis : array
        The formula's coefficients, which come first, are ``basis @ params[:len(basis)]``. All other
        parameters are as reported.
    transform : Transform
        The scale on which the rate is closest to linear.
    stackable : bool
        Whether `select` can stack many problems.
    batch_order : {"C", "F", None}
        None, unless `at` takes many rows of parameters and gives `log_rate` and `gradient` for
        each. It is then the order in memory of those log rates. The data are put in the same order,
        because arithmetic between arrays of different orders is slow.
    """

    names: list[str]
    basis: Array
    transform: Transform
    stackable = False
    batch_order: Literal["C", "F"] | None = None

    @property
    def is_sparse(self) -> bool:
        """Whether the design has sparse columns, so many that dense matrices are to be avoided."""
        return False

    @abstractmethod
    def at(self, params: Array) -> Rates:
        """Evaluate the rates at `params`."""

    @abstractmethod
    def starts(self, family: Family) -> list[Array]:
        """Return feasible starting points, the family's own parameters included."""

    def select(self, index: RowIndex) -> Self:
        """Index the first axis, as `Family.select` does."""
        raise NotImplementedError(f"{type(self).__name__} solves one problem at a time.")

    def with_column_shifted(self, position: int, shift: Array) -> "Predictor":
        """Return a predictor with each row's `shift` added to one column of the formula's X."""
        raise NotImplementedError(f"{type(self).__name__} has no covariates to change.")

    def bounds(self) -> Array:
        """Return the matrix G of the inequalities ``G @ params >= limits``."""
        return np.empty((0, len(self.names)))

    def limits(self) -> Array:
        """Return the right-hand sides of those inequalities."""
        return np.zeros(len(self.bounds()))

    def constraints(self, params: Array) -> Constraints:
        """Return the constraints that identify the reported parameters, linearised at `params`."""
        return Constraints.none(len(self.names))

    def step_constraints(self, params: Array) -> Array:
        """Return the rows to which a step from `params` must be orthogonal.

        They may differ from the `constraints`, which `normalize` restores after the last step.
        """
        return self.constraints(params).matrix

    def normalize(self, params: Array) -> Array:
        """Return the parameters that give the same rates and meet `constraints`."""
        return params

    def parameter_slices(self) -> dict[str, slice]:
        """Return the positions of each vector of parameters, such as ``alpha``."""
        return {}
