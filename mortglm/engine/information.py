"""Information matrices, in the forms that make them quick to factor.

An information matrix I is stored in one of three ways, which share their methods:
`DenseInformation`, `BlockInformation` and `BandedInformation`. The method ``factor(C)`` gives the
`Factor` that solves linear systems in I under the constraints Cx = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.block_factor import BlockCholesky, BlockFactor
from mortglm.engine.factors import DenseFactor, Factor, Indefinite, transpose
from mortglm.engine.penalty import SparseEntries, sum_into_matrix

# A long design is multiplied in chunks of rows that fit in the cache, which also saves a copy.
_ROWS_PER_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class DenseInformation:
    """A matrix without special structure, or a stack of them along the first axis."""

    matrix: Array

    def dense(self) -> Array:
        return self.matrix

    def diagonal(self) -> Array:
        return np.diagonal(self.matrix, axis1=-2, axis2=-1)

    def times(self, columns: Array) -> Array:
        """Return the product of the matrix with `columns`, (..., n_params, n_columns)."""
        return self.matrix @ columns

    def __add__(self, other: "Information") -> "DenseInformation":
        return DenseInformation(self.matrix + other.dense())

    def plus_diagonal(self, extra: Array) -> "DenseInformation":
        """Return the sum with ``diag(extra)``."""
        return DenseInformation(self.matrix + extra[..., None] * np.eye(extra.shape[-1]))

    def plus(self, entries: SparseEntries) -> "DenseInformation":
        """Return the sum with a sparse symmetric matrix."""
        return DenseInformation(self.matrix + entries.dense(self.matrix.shape[-1]))

    def with_last_parameter(self, cross: Array, corner: Array) -> "DenseInformation":
        """Return the larger matrix ``[[I, cross], [cross', corner]]``."""
        last_row = np.concatenate([cross, corner[..., None]], axis=-1)
        upper_rows = np.concatenate([self.matrix, cross[..., None]], axis=-1)
        return DenseInformation(np.concatenate([upper_rows, last_row[..., None, :]], axis=-2))

    def factor(self, constraints: Array) -> Factor:
        """Factor the matrix on the null space of `constraints`, whose rows are independent."""
        return DenseFactor(self.matrix, constraints)


@dataclass(frozen=True, eq=False)
class BlockInformation:
    """A bordered block-diagonal matrix, ``[[A, B], [B', D]]`` after a permutation.

    A is block-diagonal, with many small blocks of one size. The other parameters are the border.
    In Lee-Carter a block is one age's alpha and beta. Eliminating the blocks leaves the Schur
    complement D - B'A^-1 B, which is no larger than the number of years. With random effects, a
    block is one level's effects.
    """

    blocks: Array  # A, (block_size, block_size, n_blocks)
    coupling: Array  # B, (block_size, n_blocks, n_border)
    border: Array  # D, (n_border, n_border)
    block_positions: Array  # (block_size, n_blocks), among all the parameters
    border_positions: Array  # (n_border,)

    @property
    def size(self) -> int:
        return self.block_positions.size + self.border_positions.size

    def dense(self) -> Array:
        in_blocks = self.block_positions
        in_border = self.border_positions
        matrix = np.zeros((self.size, self.size))
        matrix[in_blocks[:, None], in_blocks] = self.blocks
        matrix[in_blocks[:, :, None], in_border] = self.coupling
        matrix[in_border, in_blocks[:, :, None]] = self.coupling
        matrix[in_border[:, None], in_border] = self.border
        return matrix

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        diagonal[self.block_positions] = np.diagonal(self.blocks).T
        diagonal[self.border_positions] = np.diag(self.border)
        return diagonal

    def times(self, columns: Array) -> Array:
        """Return the product of the matrix with `columns`, (n_params, n_columns)."""
        block_part = columns[self.block_positions]
        border_part = columns[self.border_positions]
        within_blocks = np.einsum("ijb,jbc->ibc", self.blocks, block_part)
        from_blocks = np.tensordot(self.coupling, block_part, axes=((0, 1), (0, 1)))

        product = np.empty(columns.shape)
        product[self.block_positions] = within_blocks + self.coupling @ border_part
        product[self.border_positions] = from_blocks + self.border @ border_part
        return product

    def __add__(self, other: "Information") -> "BlockInformation | DenseInformation":
        """Return the sum, which is dense unless both have the same blocks."""
        if not isinstance(other, BlockInformation):
            return DenseInformation(self.dense()) + other
        if not np.array_equal(self.block_positions, other.block_positions):
            return DenseInformation(self.dense()) + other
        return replace(
            self,
            blocks=self.blocks + other.blocks,
            coupling=self.coupling + other.coupling,
            border=self.border + other.border,
        )

    def plus_diagonal(self, extra: Array) -> "BlockInformation":
        """Return the sum with ``diag(extra)``."""
        identity = np.eye(len(self.blocks))[..., None]
        blocks = self.blocks + identity * extra[self.block_positions]
        border = self.border + np.diag(extra[self.border_positions])
        return replace(self, blocks=blocks, border=border)

    def plus(self, entries: SparseEntries) -> "BlockInformation | DenseInformation":
        """Return the sum with a sparse symmetric matrix. It is dense if that joins two blocks."""
        block_size, n_blocks, n_border = self.coupling.shape
        n_inner = block_size * n_blocks
        # In this order, parameter i of block b comes at i * n_blocks + b, and the border last.
        ordered = entries.reordered(np.append(self.block_positions, self.border_positions))
        row_in_blocks = ordered.rows < n_inner
        if not row_in_blocks.any():  # the blocks and the coupling need no copy
            return replace(self, border=self._border_plus(ordered))
        column_in_blocks = ordered.columns < n_inner

        rows, columns, values = ordered.take(row_in_blocks & column_in_blocks)
        if (rows % n_blocks != columns % n_blocks).any():
            return DenseInformation(self.dense()).plus(entries)
        to_blocks = sum_into_matrix((block_size, n_inner), rows // n_blocks, columns, values)

        coupling = self.coupling
        rows, columns, values = ordered.take(row_in_blocks & ~column_in_blocks)
        if len(values):
            to_coupling = sum_into_matrix((n_inner, n_border), rows, columns - n_inner, values)
            coupling = coupling + to_coupling.reshape(coupling.shape)

        return replace(
            self,
            blocks=self.blocks + to_blocks.reshape(self.blocks.shape),
            coupling=coupling,
            border=self._border_plus(ordered.take(~row_in_blocks & ~column_in_blocks)),
        )

    def _border_plus(self, entries: SparseEntries) -> Array:
        """Return D plus `entries`, whose indices count the blocks' parameters first."""
        n_inner = self.block_positions.size
        shifted = SparseEntries(entries.rows - n_inner, entries.columns - n_inner, entries.values)
        return self.border + shifted.dense(len(self.border))

    def with_last_parameter(self, cross: Array, corner: Array) -> "BlockInformation":
        """Return the larger matrix ``[[I, cross], [cross', corner]]``. The border grows."""
        new_column = cross[self.block_positions][..., None]
        border = DenseInformation(self.border)
        return replace(
            self,
            coupling=np.concatenate([self.coupling, new_column], axis=-1),
            border=border.with_last_parameter(cross[self.border_positions], corner).matrix,
            border_positions=np.append(self.border_positions, self.size),
        )

    def factor(self, constraints: Array) -> Factor:
        """Factor the matrix on the null space of `constraints`, whose rows are independent.

        Elimination needs positive definite blocks, and constraints that each act on the blocks
        alone or on the border alone. Otherwise the dense matrix is factored.
        """
        acts_on_blocks = constraints.T[self.block_positions].any(axis=(0, 1))
        acts_on_both = constraints[acts_on_blocks][:, self.border_positions].any()
        cholesky = BlockCholesky.of(self.blocks)
        if cholesky is None and not acts_on_blocks.any():
            return Indefinite(self.size)
        if cholesky is None or acts_on_both:
            return DenseFactor(self.dense(), constraints)
        return BlockFactor(self, cholesky, constraints)


Information = DenseInformation | BlockInformation | BandedInformation


def gram(left: Array, weights: Array, right: Array) -> Array:
    """Return ``left' diag(weights) right``, for one problem or a stack."""
    is_one_problem = left.ndim == 2 and right.ndim == 2 and weights.ndim == 1
    if is_one_problem and len(left) > _ROWS_PER_CHUNK:
        products = (gram(left[rows], weights[rows], right[rows]) for rows in _chunks(len(left)))
        return reduce(np.add, products)
    return transpose(left * weights[..., None]) @ right


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Return the diagonal of ``rows @ matrix @ rows'``, for one problem or a stack."""
    is_one_problem = rows.ndim == 2 and matrix.ndim == 2
    if is_one_problem and len(rows) > _ROWS_PER_CHUNK:
        forms = [quadratic_forms(rows[chunk], matrix) for chunk in _chunks(len(rows))]
        return np.concatenate(forms)
    return np.einsum("...j,...j->...", rows @ matrix, rows)


def _chunks(n_rows: int) -> Iterator[slice]:
    for first in range(0, n_rows, _ROWS_PER_CHUNK):
        yield slice(first, first + _ROWS_PER_CHUNK)
