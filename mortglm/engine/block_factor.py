"""The factor of a bordered block-diagonal matrix, by elimination of the blocks.

For the matrix ``[[A, B], [B', D]]``, the constrained inverse is a block-diagonal matrix plus one
of low rank,

    V = A^-1 + U M U'.

M holds the inverse of the Schur complement D - B'A^-1 B, and U each parameter's regression on those
of the border. So every operation but `inverse` takes a time that is linear in the blocks.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.factors import (
    MIN_PIVOT,
    DenseFactor,
    Factor,
    Rows,
    SymmetricMatrix,
    orthonormal,
    padded_columns,
)

if TYPE_CHECKING:
    from mortglm.engine.information import BlockInformation

# Up to this many parameters, a product with the dense inverse is quicker than an elimination.
_MAX_SIZE_FOR_DENSE_PRODUCT = 1000
_ENTRIES_PER_CHUNK = 2**21  # of ``rows @ U``, which limits the memory used


class BlockCholesky(NamedTuple):
    """The Cholesky factors L of many small blocks. Each operation runs over all blocks at once."""

    lower: Array  # (block_size, block_size, n_blocks, 1); only the lower triangle has a meaning

    @classmethod
    def of(cls, blocks: Array) -> "BlockCholesky | None":
        """Factor the blocks. Return None unless all are positive definite."""
        lower = blocks.copy()
        for i in range(len(lower)):
            if not (lower[i, i] > MIN_PIVOT * np.abs(blocks[i, i])).all():
                return None
            lower[i:, i] /= np.sqrt(lower[i, i])
            if i + 1 < len(lower):
                lower[i + 1 :, i + 1 :] -= lower[i + 1 :, i, None] * lower[i + 1 :, i]
        return cls(lower[..., None])

    def forward_solve(self, columns: Array) -> Array:
        """Overwrite `columns`, (block_size, n_blocks, n_columns), with L^-1 times them.

        The result is returned with its first two axes merged.
        """
        for i, row in enumerate(columns):
            for j in range(i):
                row -= self.lower[i, j] * columns[j]
            row /= self.lower[i, i]
        return columns.reshape(columns.shape[0] * columns.shape[1], columns.shape[2])

    def back_solve(self, columns: Array) -> Array:
        """Overwrite `columns`, (block_size, n_blocks, n_columns), with L'^-1 times them."""
        for i in reversed(range(len(columns))):
            for j in range(i + 1, len(columns)):
                columns[i] -= self.lower[j, i] * columns[j]
            columns[i] /= self.lower[i, i]
        return columns

    def inverse_blocks(self) -> Array:
        """Return the inverse of each block, as (block_size, n_blocks, block_size)."""
        block_size, _, n_blocks, _ = self.lower.shape
        columns = np.repeat(np.eye(block_size)[:, None], n_blocks, axis=1)
        self.forward_solve(columns)
        return self.back_solve(columns)


class BlockFactor(Factor):
    """A factored `BlockInformation`. Each constraint acts on the blocks or on the border alone."""

    def __init__(
        self, information: "BlockInformation", cholesky: BlockCholesky, constraints: Array
    ) -> None:
        self.size = information.size
        self._in_blocks = information.block_positions
        self._in_border = information.border_positions
        self._cholesky = cholesky
        on_blocks = constraints.T[self._in_blocks]
        acts_on_blocks = on_blocks.any(axis=(0, 1))

        # With A = LL', multiplying by L^-1 turns the blocks into the identity. Their constraints
        # are then an orthogonal projection, 1 - NN'.
        self._block_constraints = cholesky.forward_solve(on_blocks[..., acts_on_blocks])
        self._normals = orthonormal(self._block_constraints)
        self._coupling = cholesky.forward_solve(information.coupling.copy())
        if acts_on_blocks.any():
            self._coupling -= np.dot(self._normals, self._normals.T @ self._coupling)

        schur = information.border - self._coupling.T @ self._coupling
        self._schur = DenseFactor(schur, constraints[~acts_on_blocks][:, self._in_border])
        self.definite = self._schur.definite

    def solve(self, columns: Array) -> Array:
        block_part = self._cholesky.forward_solve(columns[self._in_blocks])
        border_part = self._schur.solve(columns[self._in_border] - self._coupling.T @ block_part)
        constrained_part = np.dot(self._normals, self._normals.T @ block_part)
        block_part -= self._coupling @ border_part + constrained_part
        solution = np.empty(columns.shape)
        solution[self._in_blocks] = self._back_solve(block_part)
        solution[self._in_border] = border_part
        return solution

    @cached_property
    def log_determinant(self) -> float:
        of_blocks = 2 * np.log(np.diagonal(self._cholesky.lower)).sum()
        _, of_constraints = np.linalg.slogdet(self._block_constraints.T @ self._block_constraints)
        return float(of_blocks + of_constraints + self._schur.log_determinant)

    @cached_property
    def inverse(self) -> Array:
        matrix = self._basis @ self._core @ self._basis.T
        matrix[self._in_blocks[:, :, None], self._in_blocks.T] += self._inverse_blocks
        return matrix

    def diagonal(self) -> Array:
        diagonal = self._low_rank_variances(self._basis)
        diagonal[self._in_blocks] += np.einsum("ibi->ib", self._inverse_blocks)
        return diagonal

    def variances(self, rows: Rows) -> Array:
        n_rows, size = rows.shape
        if not isinstance(rows, np.ndarray):
            rows = sparse.csr_array(rows)
        inverse_blocks = self._sparse_inverse_blocks[:size, :size]
        rows_per_chunk = _ENTRIES_PER_CHUNK // (len(self._core) + len(self._in_blocks))

        variances = np.empty(n_rows)
        for first in range(0, n_rows, rows_per_chunk):
            chunk = slice(first, first + rows_per_chunk)
            part = rows[chunk]
            variances[chunk] = self._low_rank_variances(part @ self._basis[:size])
            variances[chunk] += (part * (part @ inverse_blocks)).sum(axis=1)
        return variances

    def left_multiply(self, rows: Rows) -> Array:
        if self.size <= _MAX_SIZE_FOR_DENSE_PRODUCT:
            return super().left_multiply(rows)
        return self.solve(padded_columns(rows, self.size)).T

    def diagonal_of_product(self, information: SymmetricMatrix) -> Array:
        diagonal = ((self._basis @ self._core) * information.times(self._basis)).sum(axis=1)
        blocks = cast("BlockInformation", information).blocks
        diagonal[self._in_blocks] += np.einsum("ibj,ijb->ib", self._inverse_blocks, blocks)
        return diagonal

    def _back_solve(self, columns: Array) -> Array:
        shape = (*self._in_blocks.shape, columns.shape[1])
        return self._cholesky.back_solve(columns.reshape(shape))

    def _low_rank_variances(self, projected: Array) -> Array:
        return np.einsum("ij,ij->i", projected @ self._core, projected)

    @cached_property
    def _basis(self) -> Array:
        """U. Its last columns are the directions that the blocks' constraints remove."""
        columns = np.hstack([-self._coupling, self._normals])
        basis = np.zeros((self.size, columns.shape[1]))
        basis[self._in_blocks] = self._back_solve(columns)
        basis[self._in_border, np.arange(len(self._in_border))] = 1.0
        return basis

    @cached_property
    def _core(self) -> Array:
        """M: the inverse of the Schur complement, and then minus the identity."""
        n_border = len(self._in_border)
        core = -np.eye(n_border + self._normals.shape[1])
        core[:n_border, :n_border] = self._schur.inverse
        return core

    @cached_property
    def _inverse_blocks(self) -> Array:
        return self._cholesky.inverse_blocks()

    @cached_property
    def _sparse_inverse_blocks(self) -> sparse.csr_array:
        """A^-1, with a row and a column for every parameter."""
        rows, columns = np.broadcast_arrays(self._in_blocks[:, :, None], self._in_blocks.T)
        entries = (self._inverse_blocks.ravel(), (rows.ravel(), columns.ravel()))
        return sparse.csr_array(entries, shape=(self.size, self.size))
