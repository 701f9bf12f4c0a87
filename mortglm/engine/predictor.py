"""What a model must say about its rates: their logs, and two derivatives."""

from abc import ABC, abstractmethod
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.information import Information
from mortglm.engine.transforms import Transform


class Rates(ABC):
    """The rates of a set of rows at given parameters."""

    log_rate: Array

    @abstractmethod
    def gradient(self, score: Array) -> Array:
        """Return J' score, where J is the Jacobian of the log rates."""

    @abstractmethod
    def information(self, weights: Array, score: Array | None) -> Information:
        """Return J' diag(weights) J, less the log rates' Hessians weighted by `score`."""

    @abstractmethod
    def jacobian(self) -> Array:
        """Return J, rows by parameters. The solver never asks a surface for it."""

    @abstractmethod
    def linear(self) -> tuple[Array, Array]:
        """Return the linear predictor eta and its Jacobian."""

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        """Return the Jacobian of the log rates, or of eta, without room for its zeros."""
        return sparse.csr_array(self.linear()[1] if linear else self.jacobian())


class Predictor(ABC):
    """A map from parameters to the log rates of a set of rows.

    It works in well-scaled coordinates: the formula's coefficients, which come first, are
    ``basis @ params[:len(basis)]``. All other parameters are as reported.
    """

    names: list[str]
    basis: Array
    transform: Transform  # the scale on which the rate is closest to linear
    stackable = False  # whether `select` can stack many problems
    # If `at` takes many rows of parameters, for their log rates and `Rates.gradient`: the order in
    # memory of those log rates. Arithmetic between arrays of unlike order is slow.
    batch_order: Literal["C", "F"] | None = None

    @abstractmethod
    def at(self, params: Array) -> Rates:
        """Evaluate the rates."""

    @abstractmethod
    def starts(self, family: Family) -> list[Array]:
        """Return feasible starting points, the family's own parameters included."""

    def select(self, index: Any) -> Self:
        """Index the first axis, as `Family.select` does."""
        raise NotImplementedError(f"{type(self).__name__} solves one problem at a time.")

    def bounds(self) -> Array:
        """Return the rows G of the inequalities ``G @ params >= limits``."""
        return np.empty((0, len(self.names)))

    def limits(self) -> Array:
        return np.zeros(len(self.bounds()))

    def constraints(self, params: Array) -> Constraints:
        """Return the constraints under which parameters are reported, linearised at `params`."""
        return Constraints.none(len(self.names))

    def step_constraints(self, params: Array) -> Array:
        """Return rows to which a step must be orthogonal; `normalize` restores the rest."""
        return self.constraints(params).matrix

    def normalize(self, params: Array) -> Array:
        """Return the parameters that give the same rates and meet `constraints`."""
        return params

    def runs(self) -> dict[str, slice]:
        """Return the positions of each run of like parameters, such as ``alpha``."""
        return {}
