"""Parameter vectors on rows of data: looking up each row's value, and summing rows by level.

A level is one age, year or cohort of a vector, in one population if the vector varies by
population. With Z the indicator matrix of rows by levels, these operations are ``Z @ values``,
``Z.T @ values`` and ``Z1.T @ diag(values) @ Z2``.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.surfaces.terms import ParameterVector


@dataclass(frozen=True, eq=False)
class VectorOnRows:
    """A parameter vector, with the level that it has in each of a set of rows.

    Attributes
    ----------
    vector : ParameterVector
    positions : slice
        Where the vector lies among all the parameters.
    codes : array of int
        Each row's level, as a position within the vector, or as a row of `extrapolation`.
    extrapolation : array or None
        The matrix that takes a restricted vector to levels at which it was not fitted.
    """

    vector: ParameterVector
    positions: slice
    codes: Array
    extrapolation: Array | None = None

    @property
    def name(self) -> str:
        return self.vector.name

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.positions.stop - self.positions.start

    def row_values(self, params: Array) -> Array:
        """Return the vector's value in each row: (..., parameters) gives (..., rows)."""
        values = params.T[self.positions]
        if self.extrapolation is not None:
            values = self.extrapolation @ values
        return values.take(self.codes, 0).T

    def sum_by_level(self, values: Array) -> Array:
        """Sum the rows' values by level: (..., rows) gives (..., levels)."""
        if values.ndim == 2:
            return (self._indicator @ values.T).T
        if self.row_pattern is None:
            return np.bincount(self.codes, values, self.size)
        if self.row_pattern == "repeated":
            return values.reshape(self.size, -1) @ self._ones
        return self._ones @ values.reshape(-1, self.size)

    def sparse_jacobian(self, derivatives: Array) -> sparse.csr_array:
        """Return rows by the vector's parameters, from each row's derivative in its own value."""
        if self.extrapolation is None:
            return one_entry_per_row(derivatives, self.codes, self.size)
        in_values = one_entry_per_row(derivatives, self.codes, len(self.extrapolation))
        return sparse.csr_array(in_values @ self.extrapolation)

    @cached_property
    def row_pattern(self) -> Literal["repeated", "tiled"] | None:
        """How the levels follow each other, if the rows are a complete and sorted table.

        "repeated" is 0, 0, 1, 1, 2, 2 and "tiled" is 0, 1, 2, 0, 1, 2. In both cases a matrix
        product gives the sums by level, five times faster than ``np.bincount``.
        """
        if len(self.codes) % self.size != 0:
            return None
        levels = np.arange(self.size)
        if (self.codes.reshape(self.size, -1) == levels[:, None]).all():
            return "repeated"
        if (self.codes.reshape(-1, self.size) == levels).all():
            return "tiled"
        return None

    @cached_property
    def _indicator(self) -> sparse.csr_array:
        """The indicator matrix of levels by rows."""
        n_rows = len(self.codes)
        coordinates = (self.codes, np.arange(n_rows))
        return sparse.csr_array((np.ones(n_rows), coordinates), shape=(self.size, n_rows))

    @cached_property
    def _ones(self) -> Array:
        return np.ones(len(self.codes) // self.size)


@dataclass(frozen=True, eq=False)
class TermOnRows:
    """A term's parameter vectors on a set of rows, and its known factor in each row."""

    vectors: tuple[VectorOnRows, ...]
    factor: Array | None


class CrossTable:
    """Sums of the rows' values by the levels of two vectors, as a table of first by second."""

    def __init__(self, first: VectorOnRows, second: VectorOnRows) -> None:
        self._first = first
        self._shape = (first.size, second.size)
        self._is_diagonal = first.vector.axes == second.vector.axes
        self._memory_order = _memory_order(first, second)

        # Each row's position in the flattened table, where there is no quicker way.
        self._cell_codes: Array | None = None
        if not self._is_diagonal and self._memory_order is None:
            self._cell_codes = first.codes * second.size + second.codes

    def __call__(self, values: Array) -> Array:
        if self._is_diagonal:
            return np.diag(self._first.sum_by_level(values))
        if self._cell_codes is None:
            return values.reshape(self._shape, order=self._memory_order)
        return np.bincount(self._cell_codes, values, math.prod(self._shape)).reshape(self._shape)


def one_entry_per_row(entries: Array, columns: Array, n_columns: int) -> sparse.csr_array:
    """Return the sparse matrix whose row i has ``entries[i]`` in the column ``columns[i]``."""
    n_rows = len(entries)
    row_starts = np.arange(n_rows + 1)
    return sparse.csr_array((entries, columns, row_starts), shape=(n_rows, n_columns))


def _memory_order(first: VectorOnRows, second: VectorOnRows) -> Literal["C", "F"] | None:
    """Return the order in which the rows fill the table, if each cell has exactly one row."""
    if len(first.codes) != first.size * second.size:
        return None
    if first.row_pattern == "repeated" and second.row_pattern == "tiled":
        return "C"
    if first.row_pattern == "tiled" and second.row_pattern == "repeated":
        return "F"
    return None
