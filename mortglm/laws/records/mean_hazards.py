"""What each way of integrating gives: the lives' mean hazards and their derivatives."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.node_blocks import NodeBlocks


class MeanHazards(ABC):
    """Each life's integrated hazard divided by its time observed, at given parameters."""

    value: Array  # (lives,)

    @abstractmethod
    def gradient(self, weights: Array) -> Array:
        """Return the gradient of ``weights @ value`` in the parameters."""

    @abstractmethod
    def hessian(self, weights: Array) -> Array:
        """Return the Hessian of ``weights @ value`` in the parameters."""

    @abstractmethod
    def expected_information(self, expected: Array) -> Array:
        """Return the sum of the integrals of ``grad h grad h' / h``, given the expected deaths."""

    @abstractmethod
    def jacobian(self) -> Array:
        """Return the Jacobian of `value`, as lives by parameters."""

    def summed_jacobian(self, weights: sparse.csr_array) -> Array:
        """Return the Jacobian of ``weights @ value``."""
        return weights @ self.jacobian()

    def errors(self) -> Array:
        """Return about how far each `value` is off, if that shows without a finer rule; else 0."""
        return np.zeros(len(self.value))


class PoissonCounts(NamedTuple):
    """Deaths and exposure at nodes, whose Poisson likelihood is near that of the lives."""

    nodes: LawPredictor | NodeBlocks
    deaths: Array
    exposure: Array


class Integral(Protocol):
    """A way of integrating the hazard along given lives."""

    def at(self, params: Array) -> MeanHazards: ...

    def poisson_counts(self, deaths: Array, exposure: Array) -> PoissonCounts | None:
        """Share the lives' exposure among nodes, and put each death at its life's last node.

        Returns None if no node has all the terms of a life.
        """
