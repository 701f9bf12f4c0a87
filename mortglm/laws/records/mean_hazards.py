"""What each way of integrating gives: the lives' mean hazards and their derivatives."""

from abc import ABC, abstractmethod

from mortglm._typing import Array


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
