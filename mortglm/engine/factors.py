"""Factored information matrices: what they all offer, and the factor of a dense matrix.

A factor of the information I, under the constraints Cx = 0, stands for the constrained inverse

    V = Z (Z'IZ)^-1 Z',

where the columns of Z span the null space of C. Then x = Vb maximises b'x - x'Ix/2. With the
gradient for b, x is Newton's step; at a maximum, V is the covariance of the estimates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mortglm._typing import Array

# A matrix counts as singular if a pivot is below this share of its diagonal entry. It is about 50
# times the machine epsilon.
MIN_PIVOT = 1e-14
# Up to this many columns, the checks in NumPy's QR take longer than the decomposition itself.
_MAX_COLUMNS_FOR_DIRECT_QR = 8
_TINY = 1e-300  # guards against division by zero

Rows: TypeAlias = Array | sparse.sparray


class SymmetricMatrix(Protocol):
    """What a factor reads of an information matrix, in whichever form that is stored."""

    def dense(self) -> Array: ...

    def times(self, columns: Array) -> Array: ...


class Factor(ABC):
    """The constrained inverse V of an information matrix.

    The methods here form V. A matrix with structure overrides them, and forms V only in `inverse`.
    An argument `rows` may be sparse. If it has too few columns, they are for the first parameters.

    Attributes
    ----------
    size : int
        The number of parameters.
    definite : numpy.bool_, or an array of them for a stack
        Whether the matrix is positive definite on the null space of the constraints. Where it is
        not, the results have no meaning.
    """

    size: int
    definite: Any

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return ``V @ columns``, for `columns` of shape (..., n_params, n_columns)."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """The log of the absolute determinant of ``[[I, C'], [C, 0]]``."""

    @cached_property
    def inverse(self) -> Array:
        """V, as a dense matrix."""
        return self.solve(np.eye(self.size))

    def diagonal(self) -> Array:
        """Return the diagonal of V."""
        return self.inverse.diagonal()

    def variances(self, rows: Rows) -> Array:
        """Return the diagonal of ``rows @ V @ rows'``."""
        size = rows.shape[1]
        return (rows * (rows @ self.inverse[:size, :size])).sum(axis=1)

    def left_multiply(self, rows: Rows) -> Array:
        """Return ``rows @ V``."""
        return rows @ self.inverse[: rows.shape[1]]

    def diagonal_of_product(self, information: SymmetricMatrix) -> Array:
        """Return the diagonal of ``V @ information``, for a matrix with no entries that I lacks."""
        return (self.inverse * information.dense()).sum(axis=1)


class KnownInverse(Factor):
    """A factor whose V is given, as that of a sandwich is. It is NaN if there is none."""

    def __init__(self, inverse: Array) -> None:
        self.inverse = inverse
        self.size = len(inverse)
        self.definite = ~np.isnan(inverse.diagonal()).any()

    def solve(self, columns: Array) -> Array:
        return self.inverse @ columns

    @property
    def log_determinant(self) -> float:
        return -float(np.linalg.slogdet(self.inverse)[1])


class Indefinite(Factor):
    """The factor of a matrix that is not positive definite. Every result is NaN."""

    definite = np.False_

    def __init__(self, size: int) -> None:
        self.size = size

    def solve(self, columns: Array) -> Array:
        return np.full(columns.shape, np.nan)

    @property
    def log_determinant(self) -> float:
        return np.nan

    def diagonal(self) -> Array:
        return np.full(self.size, np.nan)

    def variances(self, rows: Rows) -> Array:
        return np.full(rows.shape[0], np.nan)

    def left_multiply(self, rows: Rows) -> Array:
        return np.full((rows.shape[0], self.size), np.nan)

    def diagonal_of_product(self, information: SymmetricMatrix) -> Array:
        return self.diagonal()


class DenseFactor(Factor):
    """The factor of a matrix without structure. A stack of matrices has `solve` and `inverse`."""

    def __init__(self, matrix: Array, constraints: Array) -> None:
        self._matrix = matrix
        self._constraints = constraints
        self.size = matrix.shape[-1]

        # Scale to a unit diagonal, so that the test of the pivots does not depend on units.
        magnitude = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
        self._scale = 1 / np.sqrt(np.where(magnitude > 0, magnitude, 1.0))[..., None]
        scaled = matrix * self._scale * transpose(self._scale)

        # Let N be an orthonormal basis of the constraints' normals, and Q = 1 - NN' the projection
        # on their null space. Replace the matrix A by QAQ + NN', which is positive definite just
        # if A is so on the null space. That is A - WN' - NW', with W = AN - (NN'AN + N) / 2.
        self._normals = None
        if len(constraints):
            normals = orthonormal(self._scale * constraints.T)
            update = scaled @ normals
            update -= (normals @ (transpose(normals) @ update) + normals) / 2
            left = np.concatenate([update, normals], axis=-1)
            right = np.concatenate([normals, update], axis=-1)
            scaled -= left @ transpose(right)
            self._normals = normals
        self._solve_scaled, self.definite = _factor_scaled(scaled)

    def solve(self, columns: Array) -> Array:
        solution = self._solve_scaled(self._project(self._scale * columns))
        return self._scale * self._project(solution)

    @cached_property
    def log_determinant(self) -> float:
        scale = 1 / np.sqrt(np.maximum(self._matrix.diagonal(), _TINY))
        matrix = self._matrix * scale * scale[:, None]
        constraints = self._constraints.reshape(len(self._constraints), self.size) * scale
        zeros = np.zeros((len(constraints), len(constraints)))
        system = np.block([[matrix, constraints.T], [constraints, zeros]])
        return float(np.linalg.slogdet(system)[1] - 2 * np.log(scale).sum())

    def __reduce__(self) -> tuple[type["DenseFactor"], tuple[Array, Array]]:
        return DenseFactor, (self._matrix, self._constraints)

    def _project(self, columns: Array) -> Array:
        if self._normals is None:
            return columns
        return columns - self._normals @ (transpose(self._normals) @ columns)


def padded_columns(rows: Rows, size: int) -> Array:
    """Return the transpose of `rows` as a dense array, with zeros up to `size` parameters."""
    columns = np.zeros((size, rows.shape[0]))
    columns[: rows.shape[1]] = rows.T if isinstance(rows, np.ndarray) else rows.T.toarray()
    return columns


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


# A function that solves linear systems in a matrix, and whether that matrix is positive definite.
_Solver = tuple[Callable[[Array], Array], Any]


def _factor_scaled(matrix: Array) -> _Solver:
    """Factor one matrix or a stack, scaled to a unit diagonal, without constraints."""
    if matrix.ndim == 2:
        return _cholesky(matrix)

    n_problems = len(matrix)
    n_params = matrix.shape[-1]
    if 0 < n_problems < n_params:  # a loop over the problems is the shorter one
        solvers, definite = zip(*map(_cholesky, matrix), strict=True)

        def solve(columns: Array) -> Array:
            return np.array([solver(b) for solver, b in zip(solvers, columns, strict=True)])

        return solve, np.array(definite)
    return _gauss_jordan(matrix)


def _cholesky(matrix: Array) -> _Solver:
    """Factor one matrix by Cholesky's method."""
    if not matrix.size:
        return np.copy, np.True_
    # NumPy and SciPy each bring a pool of BLAS threads, and waking both in turn costs
    # milliseconds. So all work large enough to be threaded goes through NumPy.
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return lambda columns: np.full(columns.shape, np.nan), np.False_
    definite = lower.diagonal().min() ** 2 > MIN_PIVOT

    def solve(columns: Array) -> Array:
        if columns.shape[1] == 1:
            return lapack.dpotrs(lower.T, columns)[0]
        if not definite:
            return np.full(columns.shape, np.nan)
        return np.linalg.solve(matrix, columns)

    return solve, definite


def _gauss_jordan(matrices: Array) -> _Solver:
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
    return lambda columns: inverse @ columns, definite
