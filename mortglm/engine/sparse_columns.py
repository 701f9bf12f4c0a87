"""The sparse columns Z of a design X = [D, Z], and the information X'WX that they give.

Most of Z'WZ is a band or is block-diagonal. The dense columns D and the rest of Z are its border.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.information import BlockInformation, Information, gram
from mortglm.engine.penalty import sum_into_matrix

# Rows are pooled by their kind if there are so many of each kind on average, and if the products
# of all the kinds have no more entries than this.
_LEAST_ROWS_PER_KIND = 4
_MAX_PRODUCTS = 2**23
_MOST_CELLS_PER_ROW = 4  # with more, the table of weights is mostly empty and stays sparse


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

    def repeated_gram(self, dense: Array) -> Callable[[Array], Information]:
        """Return `gram` as a function of the weights, prepared for many calls."""
        return partial(self.gram, dense)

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

    def repeated_gram(self, dense: Array) -> Callable[[Array], Information]:
        # Two rows are of one kind if they differ only in their block. A random weighted sum of
        # each row's entries shows that.
        rng = np.random.default_rng(0)
        parts = (self._own_block, dense)
        keys = sum(np.einsum("ij,j->i", part, rng.random(part.shape[1])) for part in parts)
        kinds, distinct = pd.factorize(keys + self._outer_matrix @ rng.random(len(self._outer)))
        block_size, n_blocks = self.inner.shape
        n_products = len(distinct) * block_size * (block_size + dense.shape[1] + len(self._outer))
        is_repeated = len(distinct) * _LEAST_ROWS_PER_KIND <= len(kinds)
        if not is_repeated or n_products > _MAX_PRODUCTS or n_blocks == 0:
            return super().repeated_gram(dense)

        examples = np.empty(len(distinct), dtype=int)
        examples[kinds] = np.arange(len(kinds))
        if not all(np.allclose(part[examples][kinds], part, rtol=0, atol=1e-12) for part in parts):
            return super().repeated_gram(dense)  # a large column has hidden a small one
        n_dense = dense.shape[1]
        return _PooledGram(
            blocks=self._block_of_each_row(),
            kinds=kinds,
            own=self._own_block[examples],
            border=np.hstack([dense[examples], self._outer_matrix[examples].toarray()]),
            inner=n_dense + self.inner,
            in_border=np.append(np.arange(n_dense), n_dense + self._outer),
        )

    def _block_of_each_row(self) -> Array:
        """Return the block that each row touches; 0 for a row that touches none."""
        entries = sparse.coo_array(self.matrix[:, self.inner.ravel()])
        blocks = np.zeros(self.matrix.shape[0], dtype=int)
        blocks[entries.row] = entries.col % self.inner.shape[1]
        return blocks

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


@dataclass(frozen=True, eq=False)
class _PooledGram:
    """X'WX from a table of the weights by block and kind of row, such as by region and age.

    This is the array arithmetic of Currie, Durban and Eilers (2006).
    """

    blocks: Array  # of each row
    kinds: Array  # of each row
    own: Array  # the entries within the block, by kind
    border: Array  # the entries in the border's columns, by kind
    inner: Array
    in_border: Array

    def __call__(self, weights: Array) -> BlockInformation:
        block_size, n_blocks = self.inner.shape
        shape = (n_blocks, len(self.own))
        if shape[0] * shape[1] <= _MOST_CELLS_PER_ROW * len(weights):
            table = sum_into_matrix(shape, self.blocks, self.kinds, weights)
        else:
            table = sparse.csr_array((weights, (self.blocks, self.kinds)), shape=shape)

        blocks = np.empty((block_size, block_size, n_blocks))
        coupling = np.empty((block_size, n_blocks, len(self.in_border)))
        for i, column in enumerate(self.own.T):
            blocks[i] = (table @ (self.own * column[:, None])).T
            coupling[i] = table @ (self.border * column[:, None])
        border = gram(self.border, table.sum(axis=0), self.border)
        return BlockInformation(blocks, coupling, border, self.inner, self.in_border)
