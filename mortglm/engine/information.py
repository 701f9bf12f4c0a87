"""Information matrices, and solving with them inside linear constraints."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.penalty import SparseEntries

_LEAST_PIVOT = 1e-14  # of a matrix scaled to a unit diagonal
_FEW_COLUMNS = 8
_ROWS_IN_CACHE = 2048  # long designs are multiplied in blocks, which also spares a copy of them


class Factor(NamedTuple):
    """A factored information matrix."""

    solve: Callable[[Array], Array]  # columns b to the x that maximise b'x - x'Ix/2 with Cx = 0
    definite: Any  # for each problem; where false, `solve` returns nothing of use
    compact: Callable[[], "BlockInverse"] | None = None  # `inverse`, where it has that structure

    def inverse(self, size: int) -> Array:
        """Return the inverse inside the constraints."""
        return self.solve(np.eye(size)) if self.compact is None else self.compact().dense()


class BlockInverse(NamedTuple):
    """``follow @ middle @ follow.T``, plus a small block for each level."""

    follow: Array
    middle: Array
    blocks: Array  # (k, levels, k)
    inside: Array  # (k, levels), positions of the blocks' parameters

    def dense(self) -> Array:
        matrix = self.follow @ self.middle @ self.follow.T
        matrix[self.inside[:, :, None], self.inside.T] += self.blocks
        return matrix

    def diagonal(self) -> Array:
        diagonal = quadratic_forms(self.follow, self.middle)
        diagonal[self.inside] += np.einsum("ili->il", self.blocks)
        return diagonal


@dataclass(frozen=True, eq=False)
class DenseInformation:
    """One matrix, or a stack of them."""

    matrix: Array

    def dense(self) -> Array:
        return self.matrix

    def diagonal(self) -> Array:
        return np.diagonal(self.matrix, axis1=-2, axis2=-1)

    def plus_diagonal(self, extra: Array) -> "DenseInformation":
        return DenseInformation(self.matrix + extra[..., None] * np.eye(extra.shape[-1]))

    def plus(self, entries: SparseEntries) -> "DenseInformation":
        return DenseInformation(self.matrix + entries.dense(self.matrix.shape[-1]))

    def bordered(self, cross: Array, corner: Array) -> "DenseInformation":
        """Add a last parameter."""
        last = np.concatenate([cross, corner[..., None]], axis=-1)
        wide = np.concatenate([self.matrix, cross[..., None]], axis=-1)
        return DenseInformation(np.concatenate([wide, last[..., None, :]], axis=-2))

    def factor(self, constraints: Array) -> Factor:
        """Factor the matrix on the null space of `constraints`, whose rows are independent."""
        size = np.abs(self.diagonal())
        scale = 1 / np.sqrt(np.where(size > 0, size, 1.0))[..., None]
        matrix = self.matrix * scale * transpose(scale)
        if not len(constraints):
            inner, definite, _ = _cholesky(matrix)
            return Factor(lambda columns: scale * inner(scale * columns), definite)

        # Project the constrained directions out, and put an identity in their place.
        normal = orthonormal(scale * constraints.T)
        across = transpose(normal)
        pulled = matrix @ normal
        pulled -= (normal @ (across @ pulled) + normal) / 2
        left, right = (np.concatenate(x, axis=-1) for x in ([pulled, normal], [normal, pulled]))
        matrix -= left @ transpose(right)
        inner, definite, _ = _cholesky(matrix)

        def solve(columns: Array) -> Array:
            columns = scale * columns
            solved = inner(columns - normal @ (across @ columns))
            return scale * (solved - normal @ (across @ solved))

        return Factor(solve, definite)


@dataclass(frozen=True, eq=False)
class BlockInformation:
    """A matrix in which most parameters fall into small blocks that do not meet one another.

    In Lee-Carter a block is one age's alpha and beta. Eliminating the blocks leaves a Schur
    complement no larger than the number of years.
    """

    blocks: Array  # (k, k, levels)
    coupling: Array  # (k, levels, m), between the blocks and the other parameters
    rest: Array  # (m, m)
    inside: Array  # (k, levels), positions of the blocks' parameters
    outside: Array  # (m,), positions of the others

    @property
    def size(self) -> int:
        return self.inside.size + self.outside.size

    def dense(self) -> Array:
        matrix = np.zeros((self.size, self.size))
        matrix[self.inside[:, None], self.inside] = self.blocks
        matrix[self.inside[:, :, None], self.outside] = self.coupling
        matrix[self.outside, self.inside[:, :, None]] = self.coupling
        matrix[self.outside[:, None], self.outside] = self.rest
        return matrix

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        diagonal[self.inside] = np.diagonal(self.blocks).T
        diagonal[self.outside] = np.diag(self.rest)
        return diagonal

    def plus_diagonal(self, extra: Array) -> "BlockInformation":
        blocks = self.blocks + np.eye(len(self.inside))[..., None] * extra[self.inside]
        return replace(self, blocks=blocks, rest=self.rest + np.diag(extra[self.outside]))

    def plus(self, entries: SparseEntries) -> "BlockInformation":
        """Add a matrix among the parameters outside the blocks."""
        rows, columns = np.searchsorted(self.outside, entries[:2])
        among = SparseEntries(rows, columns, entries.values).dense(len(self.rest))
        return replace(self, rest=self.rest + among)

    def bordered(self, cross: Array, corner: Array) -> "BlockInformation":
        """Add a last parameter."""
        return replace(
            self,
            coupling=np.concatenate([self.coupling, cross[self.inside][..., None]], axis=-1),
            rest=DenseInformation(self.rest).bordered(cross[self.outside], corner).matrix,
            outside=np.append(self.outside, self.size),
        )

    def factor(self, constraints: Array) -> Factor:
        """Factor the matrix on the null space of `constraints`, whose rows are independent."""
        on_blocks, on_rest = constraints.T[self.inside], constraints[:, self.outside]
        internal = on_blocks.any(axis=(0, 1))
        root = _Roots.of(self.blocks)
        if root is None or not self.outside.size or on_rest[internal].any():
            return DenseInformation(self.dense()).factor(constraints)

        # In coordinates in which the blocks are the identity, their constraints are a projection.
        normal = orthonormal(root.divide(on_blocks[..., internal]))
        coupling = root.divide(self.coupling.copy())
        coupling -= np.dot(normal, normal.T @ coupling)
        schur = DenseInformation(self.rest - coupling.T @ coupling)
        solve_rest, definite, _ = schur.factor(on_rest[~internal])

        def solve(columns: Array) -> Array:
            own = root.divide(columns[self.inside])
            rest = solve_rest(columns[self.outside] - coupling.T @ own)
            own -= coupling @ rest + np.dot(normal, normal.T @ own)
            solution = np.empty(columns.shape)
            solution[self.inside] = root.divide_transposed(own.reshape(*self.inside.shape, -1))
            solution[self.outside] = rest
            return solution

        def inverse() -> BlockInverse:
            # How all parameters follow the outer ones, and what the blocks' constraints take away.
            count, (slots, levels) = self.outside.size, self.inside.shape
            columns = np.hstack([-coupling, normal])
            follow = np.zeros((self.size, columns.shape[1]))
            follow[self.inside] = root.divide_transposed(columns.reshape(slots, levels, -1))
            follow[self.outside, np.arange(count)] = 1.0
            middle = -np.eye(columns.shape[1])
            middle[:count, :count] = solve_rest(np.eye(count))
            own = np.repeat(np.eye(slots)[:, None], levels, axis=1)
            root.divide(own)
            return BlockInverse(follow, middle, root.divide_transposed(own), self.inside)

        return Factor(solve, definite, inverse)


class _Roots(NamedTuple):
    """The Cholesky factors L of many small blocks, each entry a vector over the blocks."""

    lower: Array  # (k, k, levels, 1)

    @classmethod
    def of(cls, blocks: Array) -> "_Roots | None":
        """Factor the blocks; None unless all are positive definite."""
        lower = blocks.copy()
        for i in range(len(lower)):
            if not (lower[i, i] > _LEAST_PIVOT * np.abs(blocks[i, i])).all():
                return None
            lower[i:, i] /= np.sqrt(lower[i, i])
            if i + 1 < len(lower):
                lower[i + 1 :, i + 1 :] -= lower[i + 1 :, i, None] * lower[i + 1 :, i]
        return cls(lower[..., None])

    def divide(self, columns: Array) -> Array:
        """Overwrite columns, (k, levels, n), with the solutions of L x = b; return them flat."""
        for i, row in enumerate(columns):
            for j in range(i):
                row -= self.lower[i, j] * columns[j]
            row /= self.lower[i, i]
        return columns.reshape(columns.shape[0] * columns.shape[1], -1)

    def divide_transposed(self, columns: Array) -> Array:
        """Overwrite columns with the solutions of L' x = b."""
        for i in reversed(range(len(columns))):
            for j in range(i + 1, len(columns)):
                columns[i] -= self.lower[j, i] * columns[j]
            columns[i] /= self.lower[i, i]
        return columns


Information = DenseInformation | BlockInformation | BandedInformation


def gram(left: Array, weights: Array, right: Array) -> Array:
    """Return ``left' diag(weights) right``, for one problem or a stack."""
    if left.ndim == right.ndim == weights.ndim + 1 == 2 and len(left) > _ROWS_IN_CACHE:
        return reduce(np.add, (gram(left[b], weights[b], right[b]) for b in _blocks(len(left))))
    return transpose(left * weights[..., None]) @ right


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """Return the diagonal of ``rows @ matrix @ rows'``, for one problem or a stack."""
    if rows.ndim == matrix.ndim == 2 and len(rows) > _ROWS_IN_CACHE:
        return np.concatenate([quadratic_forms(rows[b], matrix) for b in _blocks(len(rows))])
    return np.einsum("...j,...j->...", rows @ matrix, rows)


def _blocks(count: int) -> Iterator[slice]:
    return (slice(row, row + _ROWS_IN_CACHE) for row in range(0, count, _ROWS_IN_CACHE))


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def orthonormal(columns: Array) -> Array:
    if columns.shape[-1] <= 1:
        return columns / np.sqrt((columns**2).sum(-2, keepdims=True))
    if columns.ndim == 2 and columns.shape[1] <= _FEW_COLUMNS:  # NumPy's own checks take longer
        return lapack.dorgqr(*lapack.dgeqrf(columns)[:2])[0]
    return np.linalg.qr(np.where(np.isfinite(columns), columns, 0.0))[0]


def _cholesky(matrix: Array) -> Factor:
    """Factor matrices of unit scale, and tell which are positive definite."""
    if matrix.ndim == 2:
        # NumPy and SciPy each bring a pool of BLAS threads, and waking both in turn costs
        # milliseconds. So all work large enough to be threaded goes through NumPy.
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            return Factor(lambda columns: np.full(columns.shape, np.nan), np.False_)

        def solve(columns: Array) -> Array:
            if columns.shape[1] == 1:
                return lapack.dpotrs(root.T, columns)[0]
            return np.linalg.solve(matrix, columns) if definite else np.full(columns.shape, np.nan)

        definite = root.diagonal().min() ** 2 > _LEAST_PIVOT
        return Factor(solve, definite)

    if 0 < len(matrix) < matrix.shape[-1]:  # fewer problems than there would be sweeps below
        own = [_cholesky(each) for each in matrix]
        return Factor(
            lambda columns: np.array([f.solve(b) for f, b in zip(own, columns, strict=True)]),
            np.array([f.definite for f in own]),
        )

    # LAPACK gives up on a whole stack for one bad matrix; Gauss-Jordan sweeps do not, and they
    # are quicker on many small ones.
    inverse = np.moveaxis(matrix, 0, -1).copy()
    each = np.ones(len(matrix), dtype=bool)
    for index in range(len(inverse)):
        each &= inverse[index, index] > _LEAST_PIVOT
        pivot = np.where(each, inverse[index, index], np.inf)
        column, row = inverse[:, index].copy(), inverse[index] / pivot
        inverse -= column[:, None] * row
        inverse[index], inverse[:, index] = row, -column / pivot
        inverse[index, index] = 1 / pivot
    inverse = np.ascontiguousarray(np.moveaxis(inverse, -1, 0))
    return Factor(lambda columns: inverse @ columns, each)
