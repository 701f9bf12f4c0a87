"""Information matrices, and linear systems in them under equality constraints.

An information matrix I is stored in one of three ways, which share their methods:
`DenseInformation`, `BlockInformation` and `BandedInformation`. The method ``factor(C)`` prepares to
maximise the quadratic b'x - x'Ix/2 subject to Cx = 0. The solution is x = Vb, with

    V = Z (Z'IZ)^-1 Z',

where the columns of Z span the null space of C. We call V the constrained inverse. With the
gradient for b, x is Newton's step; at a maximum, V is the covariance of the estimates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from mortglm._typing import Array
from mortglm.engine.banded import MIN_PIVOT, BandedFactor, BandedInformation
from mortglm.engine.penalty import SparseEntries, sum_into_matrix

# Up to this many columns, the checks in NumPy's QR take longer than the decomposition itself.
_MAX_COLUMNS_FOR_DIRECT_QR = 8
# A long design is multiplied in chunks of rows that fit in the cache, which also saves a copy.
_ROWS_PER_CHUNK = 2048


class Factor(NamedTuple):
    """A factored information matrix, or a stack of them.

    Attributes
    ----------
    solve : callable
        Takes columns b, (..., n_params, n_columns), to Vb, for the constrained inverse V.
    definite : numpy.bool_, or an array of them for a stack
        Whether each matrix is positive definite on the null space of the constraints. Where it is
        not, the result of `solve` has no meaning.
    compact : callable, optional
        Returns V as a `BlockInverse`, if V has that structure.
    """

    solve: Callable[[Array], Array]
    definite: Any
    compact: Callable[[], "BlockInverse"] | None = None

    def inverse(self, size: int) -> Array:
        """Return the constrained inverse, for `size` parameters."""
        if self.compact is None:
            return self.solve(np.eye(size))
        return self.compact().dense()


class BlockInverse(NamedTuple):
    """The inverse of a `BlockInformation`: a low-rank matrix U M U' plus a block-diagonal one."""

    basis: Array  # U, (n_params, rank)
    core: Array  # M, (rank, rank)
    blocks: Array  # (block_size, n_blocks, block_size)
    block_positions: Array  # (block_size, n_blocks)

    def dense(self) -> Array:
        matrix = self.basis @ self.core @ self.basis.T
        matrix[self.block_positions[:, :, None], self.block_positions.T] += self.blocks
        return matrix

    def diagonal(self) -> Array:
        diagonal = quadratic_forms(self.basis, self.core)
        diagonal[self.block_positions] += np.einsum("ibi->ib", self.blocks)
        return diagonal


@dataclass(frozen=True, eq=False)
class DenseInformation:
    """A matrix without special structure, or a stack of them along the first axis."""

    matrix: Array

    def dense(self) -> Array:
        return self.matrix

    def diagonal(self) -> Array:
        return np.diagonal(self.matrix, axis1=-2, axis2=-1)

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
        # Scale to a unit diagonal, so that the test of the pivots does not depend on units.
        magnitude = np.abs(self.diagonal())
        scale = 1 / np.sqrt(np.where(magnitude > 0, magnitude, 1.0))[..., None]
        matrix = self.matrix * scale * transpose(scale)
        if not len(constraints):
            solve_scaled, definite, _ = _factor_scaled(matrix)
            return Factor(lambda columns: scale * solve_scaled(scale * columns), definite)

        # Let N be an orthonormal basis of the constraints' normals, and Q = 1 - NN' the projection
        # on their null space. Replace the matrix A by QAQ + NN', which is positive definite just
        # if A is so on the null space. That is A - WN' - NW', with W = AN - (NN'AN + N) / 2.
        normals = orthonormal(scale * constraints.T)
        normals_t = transpose(normals)
        update = matrix @ normals
        update -= (normals @ (normals_t @ update) + normals) / 2
        left = np.concatenate([update, normals], axis=-1)
        right = np.concatenate([normals, update], axis=-1)
        matrix -= left @ transpose(right)
        solve_scaled, definite, _ = _factor_scaled(matrix)

        def project(columns: Array) -> Array:
            return columns - normals @ (normals_t @ columns)

        def solve(columns: Array) -> Array:
            return scale * project(solve_scaled(project(scale * columns)))

        return Factor(solve, definite)


@dataclass(frozen=True, eq=False)
class BlockInformation:
    """A bordered block-diagonal matrix, ``[[A, B], [B', D]]`` after a permutation.

    A is block-diagonal, with many small blocks of one size. The other parameters are the border.
    In Lee-Carter a block is one age's alpha and beta. Eliminating the blocks leaves the Schur
    complement D - B'A^-1 B, which is no larger than the number of years.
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

        rows, columns, values = ordered.take(row_in_blocks & ~column_in_blocks)
        to_coupling = sum_into_matrix((n_inner, n_border), rows, columns - n_inner, values)

        return replace(
            self,
            blocks=self.blocks + to_blocks.reshape(self.blocks.shape),
            coupling=self.coupling + to_coupling.reshape(self.coupling.shape),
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

        Elimination needs positive definite blocks, a border, and constraints that each act on the
        blocks alone or on the border alone. Otherwise the dense matrix is factored.
        """
        in_blocks = self.block_positions
        in_border = self.border_positions
        block_constraints = constraints.T[in_blocks]
        border_constraints = constraints[:, in_border]
        acts_on_blocks = block_constraints.any(axis=(0, 1))
        cholesky = _BlockCholesky.of(self.blocks)
        if cholesky is None or not in_border.size or border_constraints[acts_on_blocks].any():
            return DenseInformation(self.dense()).factor(constraints)

        # With A = LL', multiplying by L^-1 turns the blocks into the identity. Their constraints
        # are then an orthogonal projection, 1 - NN'.
        normals = orthonormal(cholesky.forward_solve(block_constraints[..., acts_on_blocks]))
        coupling = cholesky.forward_solve(self.coupling.copy())
        coupling -= np.dot(normals, normals.T @ coupling)
        schur = DenseInformation(self.border - coupling.T @ coupling)
        solve_schur, definite, _ = schur.factor(border_constraints[~acts_on_blocks])
        block_size, n_blocks = in_blocks.shape

        def solve(columns: Array) -> Array:
            block_part = cholesky.forward_solve(columns[in_blocks])
            border_part = solve_schur(columns[in_border] - coupling.T @ block_part)
            block_part -= coupling @ border_part + np.dot(normals, normals.T @ block_part)
            solution = np.empty(columns.shape)
            solution[in_blocks] = cholesky.back_solve(block_part.reshape(block_size, n_blocks, -1))
            solution[in_border] = border_part
            return solution

        def inverse() -> BlockInverse:
            # The first columns of the basis give each parameter's regression on the border's. The
            # last ones, with a core of minus the identity, remove the constrained directions.
            n_border = in_border.size
            columns = np.hstack([-coupling, normals])
            rank = columns.shape[1]
            basis = np.zeros((self.size, rank))
            basis[in_blocks] = cholesky.back_solve(columns.reshape(block_size, n_blocks, -1))
            basis[in_border, np.arange(n_border)] = 1.0
            core = -np.eye(rank)
            core[:n_border, :n_border] = solve_schur(np.eye(n_border))
            return BlockInverse(basis, core, cholesky.inverse_blocks(), in_blocks)

        return Factor(solve, definite, inverse)


class _BlockCholesky(NamedTuple):
    """The Cholesky factors L of many small blocks. Each operation runs over all blocks at once."""

    lower: Array  # (block_size, block_size, n_blocks, 1); only the lower triangle has a meaning

    @classmethod
    def of(cls, blocks: Array) -> "_BlockCholesky | None":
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
        return columns.reshape(columns.shape[0] * columns.shape[1], -1)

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


Information = DenseInformation | BlockInformation | BandedInformation
InformationFactor = Factor | BandedFactor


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


def transpose(matrix: Array) -> Array:
    """Transpose a matrix, or each matrix of a stack."""
    return matrix.swapaxes(-1, -2)


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of independent `columns`: the Q of their QR."""
    if columns.shape[-1] <= 1:
        return columns / np.sqrt((columns**2).sum(-2, keepdims=True))
    if columns.ndim == 2 and columns.shape[1] <= _MAX_COLUMNS_FOR_DIRECT_QR:
        reflectors, tau, _, _ = lapack.dgeqrf(columns)
        return lapack.dorgqr(reflectors, tau)[0]
    return np.linalg.qr(np.where(np.isfinite(columns), columns, 0.0))[0]


def _factor_scaled(matrix: Array) -> Factor:
    """Factor one matrix or a stack, scaled to a unit diagonal, without constraints."""
    if matrix.ndim == 2:
        return _cholesky(matrix)

    n_problems = len(matrix)
    n_params = matrix.shape[-1]
    if 0 < n_problems < n_params:  # a loop over the problems is the shorter one
        factors = [_cholesky(one_matrix) for one_matrix in matrix]

        def solve(columns: Array) -> Array:
            return np.array([factor.solve(b) for factor, b in zip(factors, columns, strict=True)])

        return Factor(solve, np.array([factor.definite for factor in factors]))
    return _gauss_jordan(matrix)


def _cholesky(matrix: Array) -> Factor:
    """Factor one matrix by Cholesky's method."""
    # NumPy and SciPy each bring a pool of BLAS threads, and waking both in turn costs
    # milliseconds. So all work large enough to be threaded goes through NumPy.
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return Factor(lambda columns: np.full(columns.shape, np.nan), np.False_)
    definite = lower.diagonal().min() ** 2 > MIN_PIVOT

    def solve(columns: Array) -> Array:
        if columns.shape[1] == 1:
            return lapack.dpotrs(lower.T, columns)[0]
        if not definite:
            return np.full(columns.shape, np.nan)
        return np.linalg.solve(matrix, columns)

    return Factor(solve, definite)


def _gauss_jordan(matrices: Array) -> Factor:
    """Invert a stack of matrices together, by Gauss-Jordan elimination.

    LAPACK fails on a whole stack for one bad matrix. This does not, and it is quicker on many
    small matrices.
    """
    inverse = np.moveaxis(matrices, 0, -1).copy()  # (n_params, n_params, n_problems)
    definite = np.ones(len(matrices), dtype=bool)
    for i in range(len(inverse)):
        definite &= inverse[i, i] > MIN_PIVOT
        pivot = np.where(definite, inverse[i, i], np.inf)
        column = inverse[:, i].copy()
        row = inverse[i] / pivot
        inverse -= column[:, None] * row
        inverse[i] = row
        inverse[:, i] = -column / pivot
        inverse[i, i] = 1 / pivot
    inverse = np.ascontiguousarray(np.moveaxis(inverse, -1, 0))
    return Factor(lambda columns: inverse @ columns, definite)
