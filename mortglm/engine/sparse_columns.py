"""The sparse columns Z of a design X = [D, Z], and the information X'WX that they give.

Most of Z'WZ is a band or is block-diagonal. The dense columns D and the rest of Z are its border.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.information import BlockInformation, Information, gram


@dataclass(frozen=True, eq=False)
class SparseColumns(ABC):
    """The matrix Z, with the form that its information takes.

    Attributes
    ----------
    matrix : sparse array
    inner : array of int
        The columns that make up the band or the blocks.
    """

    matrix: sparse.csr_array
    inner: Array

    def with_matrix(self, matrix: sparse.sparray) -> Self:
        """Return the same columns on other rows."""
        return replace(self, matrix=sparse.csr_array(matrix))

    def gram(self, dense: Array, weights: Array) -> Information:
        """Return ``X' diag(weights) X``, where X has the columns of `dense` and then these."""
        n_dense = dense.shape[1]
        outer = self._outer
        with_border = self.matrix.T @ (dense * weights[:, None])
        border = gram(dense, weights, dense)
        if len(outer):
            with_outer = self.matrix.T @ (sparse.diags_array(weights) @ self._outer_matrix)
            with_border = np.hstack([with_border, with_outer.toarray()])
            outer_rows = with_border[outer]
            border = np.block([[border, outer_rows[:, :n_dense].T], [outer_rows]])

        border_positions = np.append(np.arange(n_dense), n_dense + outer)
        coupling = with_border[self.inner]
        return self._bordered(weights, coupling, border, n_dense + self.inner, border_positions)

    @abstractmethod
    def _bordered(
        self, weights: Array, coupling: Array, border: Array, inner: Array, in_border: Array
    ) -> Information:
        """Compute the band or the blocks, and give them this border. Positions are those in X."""

    @cached_property
    def _outer(self) -> Array:
        """The columns that join the border."""
        is_outer = np.ones(self.matrix.shape[1], dtype=bool)
        is_outer[self.inner] = False
        return np.flatnonzero(is_outer)

    @cached_property
    def _outer_matrix(self) -> sparse.csr_array:
        return self.matrix[:, self._outer]


class BlockColumns(SparseColumns):
    """Columns in blocks, of which each row touches only one. `inner` is (block_size, n_blocks)."""

    def _bordered(
        self, weights: Array, coupling: Array, border: Array, inner: Array, in_border: Array
    ) -> BlockInformation:
        products = self.matrix.T @ (self._own_block * weights[:, None])
        blocks = np.ascontiguousarray(products[self.inner].swapaxes(1, 2))
        return BlockInformation(blocks, coupling, border, inner, in_border)

    @cached_property
    def _own_block(self) -> Array:
        """Each row's entries in the block that it touches, as rows by the block's size."""
        block_size = len(self.inner)
        place_in_block = np.zeros((self.matrix.shape[1], block_size))
        place_in_block[self.inner, np.arange(block_size)[:, None]] = 1.0
        return self.matrix @ place_in_block
