"""Difference penalties on the coefficients of smooths (Eilers and Marx, 1996).

The penalty on one axis of a smooth is its weight times |Da|^2, for a matrix D of differences. The
sum over all axes and smooths is the quadratic form a'Pa.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array


class SparseEntries(NamedTuple):
    """A sparse symmetric matrix, with both its triangles. Entries at the same place add up."""

    rows: Array
    columns: Array
    values: Array

    def dense(self, size: int) -> Array:
        return sum_into_matrix((size, size), self.rows, self.columns, self.values)

    def take(self, mask: Array) -> "SparseEntries":
        """Return the marked entries alone, which need not be symmetric."""
        return SparseEntries(self.rows[mask], self.columns[mask], self.values[mask])

    def reordered(self, order: Array) -> "SparseEntries":
        """Return ``matrix[order][:, order]``, for a permutation `order`."""
        new_positions = np.empty(len(order), dtype=int)
        new_positions[order] = np.arange(len(order))
        return SparseEntries(new_positions[self.rows], new_positions[self.columns], self.values)


def sum_into_matrix(shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> Array:
    """Return a matrix of `shape` that holds the sum of the `values` at each row and column."""
    n_rows, n_columns = shape
    sums = np.bincount(rows * n_columns + columns, values, minlength=n_rows * n_columns)
    return sums.reshape(shape)


class Spectrum(NamedTuple):
    """The eigendecomposition of D'D, for one axis."""

    eigenvalues: Array  # in rising order; those of the null space are exactly zero
    eigenvectors: Array  # in columns

    @property
    def least_positive(self) -> float:
        return self.eigenvalues[self.eigenvalues > 0][0]


@dataclass(frozen=True, eq=False)
class RoughnessPenalty:
    """The penalty on one smooth, whose coefficients form a grid in C order.

    Attributes
    ----------
    name : str
    start : int
        The position of the smooth's first coefficient among the parameters.
    axes : tuple of str
        The name of each axis of the grid.
    differences : tuple of array
        Each axis's matrix D, whose rows are independent.
    fixed_weights : tuple of float
        Each axis's weight as the user fixed it, or NaN where it is to be chosen.
    """

    name: str
    start: int
    axes: tuple[str, ...]
    differences: tuple[Array, ...]
    fixed_weights: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid of coefficients."""
        return tuple(matrix.shape[1] for matrix in self.differences)

    @cached_property
    def positions(self) -> slice:
        """The positions of the coefficients among the parameters."""
        return slice(self.start, self.start + math.prod(self.shape))

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """Each axis's spectrum, from the singular values of D."""
        spectra = []
        for matrix in self.differences:
            _, singular_values, vectors = np.linalg.svd(matrix)
            n_zeros = len(vectors) - len(singular_values)
            eigenvalues = np.append(singular_values**2, np.zeros(n_zeros))
            spectra.append(Spectrum(eigenvalues[::-1], vectors[::-1].T))
        return spectra

    def eigenvalues(self, weights: Array) -> Array:
        """Return the eigenvalues of the smooth's penalty matrix, for a weight on each axis.

        The matrix is a Kronecker sum, so they are all the sums of one eigenvalue from each axis.
        """
        by_axis = [
            weight * spectrum.eigenvalues
            for weight, spectrum in zip(weights, self.spectra, strict=True)
        ]
        return reduce(np.add.outer, by_axis).ravel()

    def smoothest_eigenvectors(self, count: int) -> tuple[Array, Array]:
        """Return the unpenalised eigenvectors and the next `count`, and their eigenvalues.

        The axes are weighted so that the least positive eigenvalue of each is 1.
        """
        weights = np.array([1 / spectrum.least_positive for spectrum in self.spectra])
        eigenvalues = self.eigenvalues(weights)
        n_unpenalised = np.count_nonzero(eigenvalues == 0)
        chosen = np.argsort(eigenvalues, kind="stable")[: n_unpenalised + count]

        # Each eigenvector is the Kronecker product of one eigenvector from each axis.
        indices_by_axis = np.unravel_index(chosen, self.shape)
        factors = [
            spectrum.eigenvectors[:, indices]
            for spectrum, indices in zip(self.spectra, indices_by_axis, strict=True)
        ]
        eigenvectors = factors[0]
        for factor in factors[1:]:
            eigenvectors = (eigenvectors[:, None] * factor).reshape(-1, len(chosen))
        return eigenvectors, eigenvalues[chosen]

    @cached_property
    def entries(self) -> list[SparseEntries]:
        """Each axis's penalty matrix at weight 1: the Kronecker product of D'D with identities."""
        entries = []
        for axis, matrix in enumerate(self.differences):
            factors = [sparse.eye_array(size) for size in self.shape]
            factors[axis] = sparse.coo_array(matrix.T @ matrix)
            product = reduce(lambda left, right: sparse.kron(left, right, "coo"), factors)
            rows = product.row.astype(int) + self.start
            columns = product.col.astype(int) + self.start
            entries.append(SparseEntries(rows, columns, product.data))
        return entries


@dataclass(frozen=True, eq=False)
class Penalty:
    """The quadratic form a'Pa of all the smooths, half of which is taken from the log-likelihood.

    `weights` has one value for each axis of each smooth, in the order of `axes`.
    """

    smooths: tuple[RoughnessPenalty, ...]
    weights: Array

    @classmethod
    def of(cls, smooths: list[RoughnessPenalty]) -> Self | None:
        """Return the penalty of the `smooths`, if any. A weight that is still to be chosen is 1."""
        if not smooths:
            return None
        weights = np.array([weight for smooth in smooths for weight in smooth.fixed_weights])
        return cls(tuple(smooths), np.nan_to_num(weights, nan=1.0))

    @classmethod
    def none(cls) -> Self:
        return cls((), np.empty(0))

    @property
    def axes(self) -> list[tuple[RoughnessPenalty, int]]:
        """The smooth and the number of the axis to which each weight belongs."""
        return [(smooth, axis) for smooth in self.smooths for axis in range(len(smooth.axes))]

    @property
    def is_free(self) -> Array:
        """Marks the weights that are to be chosen."""
        return np.isnan([smooth.fixed_weights[axis] for smooth, axis in self.axes])

    @property
    def rank(self) -> int:
        """The rank of P: the number of directions that are penalised."""
        return len(self._positive_eigenvalues)

    @property
    def log_determinant(self) -> float:
        """The log of the product of the positive eigenvalues of P."""
        return float(np.log(self._positive_eigenvalues).sum())

    def with_weights(self, weights: Array) -> Self:
        """Return the same penalty with other weights."""
        return replace(self, weights=np.asarray(weights, dtype=float))

    def weights_of(self, smooth: RoughnessPenalty) -> Array:
        """Return the weight of each axis of one smooth."""
        return self.weights[[owner is smooth for owner, _ in self.axes]]

    def at(self, params: Array) -> tuple[Array | float, Array]:
        """Return a'Pa and Pa, for the parameters a along the last axis of `params`.

        They are computed from the differences Da, which keeps their digits under a heavy weight.
        """
        batch_shape = params.shape[:-1]
        quadratic_form = 0.0
        gradient = np.zeros(params.shape)
        for (smooth, axis), weight in zip(self.axes, self.weights, strict=True):
            matrix = smooth.differences[axis]
            grid = params[..., smooth.positions].reshape(*batch_shape, *smooth.shape)
            grid_axis = len(batch_shape) + axis
            differences = grid.swapaxes(grid_axis, -1) @ matrix.T
            quadratic_form += weight * np.square(differences).reshape(*batch_shape, -1).sum(-1)
            grid_gradient = (differences @ matrix).swapaxes(grid_axis, -1)
            gradient[..., smooth.positions] += weight * grid_gradient.reshape(*batch_shape, -1)
        return quadratic_form, gradient

    @cached_property
    def entries(self) -> SparseEntries:
        """The matrix P."""
        rows = [np.empty(0, dtype=int)]
        columns = [np.empty(0, dtype=int)]
        values = [np.empty(0)]
        for (smooth, axis), weight in zip(self.axes, self.weights, strict=True):
            unweighted = smooth.entries[axis]
            rows.append(unweighted.rows)
            columns.append(unweighted.columns)
            values.append(weight * unweighted.values)
        return SparseEntries(np.concatenate(rows), np.concatenate(columns), np.concatenate(values))

    @cached_property
    def _positive_eigenvalues(self) -> Array:
        by_smooth = [smooth.eigenvalues(self.weights_of(smooth)) for smooth in self.smooths]
        eigenvalues = np.concatenate(by_smooth) if by_smooth else np.empty(0)
        return eigenvalues[eigenvalues > 0]
