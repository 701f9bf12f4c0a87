"""Functions from one vector of values to another, each with its Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mortglm._typing import Array


class Function(ABC):
    """A differentiable function of a vector."""

    @abstractmethod
    def __call__(self, values: Array) -> Array:
        """Apply the function along the last axis."""

    @abstractmethod
    def jacobian(self, values: Array) -> sparse.csr_array:
        """Return the derivatives at one vector, as results by arguments."""


@dataclass(frozen=True, eq=False)
class Linear(Function):
    """``matrix @ values + constant``. A missing value spoils only the results that use it."""

    matrix: sparse.csr_array
    constant: Array | float = 0.0

    def __call__(self, values: Array) -> Array:
        return (self.matrix @ values.T).T + self.constant

    def jacobian(self, values: Array) -> sparse.csr_array:
        return self.matrix


@dataclass(frozen=True, eq=False)
class Elementwise(Function):
    """A function of each value by itself."""

    function: Callable[[Array], Array]
    derivative: Callable[[Array], Array]

    @np.errstate(all="ignore")  # a value outside the domain gives NaN
    def __call__(self, values: Array) -> Array:
        return self.function(values)

    @np.errstate(all="ignore")
    def jacobian(self, values: Array) -> sparse.csr_array:
        return diagonal(self.derivative(values))


class Product(Function):
    """The product of each value in the first half with its fellow in the second."""

    def __call__(self, values: Array) -> Array:
        first, second = np.split(values, 2, axis=-1)
        return first * second

    def jacobian(self, values: Array) -> sparse.csr_array:
        first, second = np.split(values, 2)
        return sparse.hstack([diagonal(second), diagonal(first)], format="csr")


LOG = Elementwise(np.log, np.reciprocal)
EXP = Elementwise(np.exp, np.exp)


def power(exponent: float) -> Elementwise:
    """Return the function that raises each value to this power."""
    return Elementwise(lambda x: x**exponent, lambda x: exponent * x ** (exponent - 1))


def selection(positions: Array, size: int) -> sparse.csr_array:
    """Return the matrix that picks these positions from a vector of this size."""
    row_starts = np.arange(len(positions) + 1)
    shape = (len(positions), size)
    return sparse.csr_array((np.ones(len(positions)), positions, row_starts), shape=shape)


def diagonal(entries: Array) -> sparse.csr_array:
    """Return the diagonal matrix of these entries."""
    positions = np.arange(len(entries) + 1)
    return sparse.csr_array((entries, positions[:-1], positions), shape=(len(entries),) * 2)


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """Return the block-diagonal matrix of an array of blocks by rows by columns."""
    n_blocks, n_rows, n_columns = blocks.shape
    by_block = np.arange(n_blocks * n_columns).reshape(n_blocks, 1, n_columns)
    columns = np.broadcast_to(by_block, blocks.shape).ravel()
    row_starts = n_columns * np.arange(n_blocks * n_rows + 1)
    shape = (n_blocks * n_rows, n_blocks * n_columns)
    return sparse.csr_array((blocks.ravel(), columns, row_starts), shape=shape)
