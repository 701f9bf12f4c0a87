"""The penalties on the coefficients of smooths (Eilers and Marx, 1996), and on random effects.

The penalty on one axis of a smooth is its weight times |Da|^2, for a matrix D of differences. That
on a random term is its weight times |a|^2, and the weight is the scale over the term's variance.
The sum of them all is the quadratic form a'Pa.
"""

import math
from collections.abc import Sequence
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

    def mean_eigenvalue(self, axis: int) -> float:
        """Return the mean of the eigenvalues of one axis's penalty, at weight 1."""
        return self.spectra[axis].eigenvalues.mean()

    def least_eigenvalue(self, axis: int) -> float:
        """Return the least of them that is positive."""
        return self.spectra[axis].least_positive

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
class RandomEffects:
    """The penalty on one random term, whose matrix is the identity. It counts as one axis.

    Attributes
    ----------
    name, start, axes, fixed_weights
        As in a `RoughnessPenalty`.
    size : int
        The number of coefficients.
    mean_square : float
        The variance that effects of variance 1 give to eta, as a mean over the rows.
    """

    name: str
    start: int
    axes: tuple[str, ...]
    size: int
    fixed_weights: tuple[float, ...]
    mean_square: float

    @property
    def positions(self) -> slice:
        return slice(self.start, self.start + self.size)

    def mean_eigenvalue(self, axis: int) -> float:
        return 1.0

    def least_eigenvalue(self, axis: int) -> float:
        return 1.0

    def eigenvalues(self, weights: Array) -> Array:
        return np.repeat(weights, self.size)

    @cached_property
    def entries(self) -> list[SparseEntries]:
        positions = np.arange(self.start, self.start + self.size)
        return [SparseEntries(positions, positions, np.ones(self.size))]


PenalisedTerm = RoughnessPenalty | RandomEffects


@dataclass(frozen=True, eq=False)
class Penalty:
    """The quadratic form a'Pa of all the terms, half of which is taken from the log-likelihood.

    Attributes
    ----------
    smooths : tuple of RoughnessPenalty
    weights : array
        One for each axis of each smooth, and then for each random term: the order of `axes`.
    random : tuple of RandomEffects
    random_means : array or None
        What the random effects are shrunk towards, if not 0. They run along the last axis.
    """

    smooths: tuple[RoughnessPenalty, ...]
    weights: Array
    random: tuple[RandomEffects, ...] = ()
    random_means: Array | None = None

    @classmethod
    def of(
        cls, smooths: Sequence[RoughnessPenalty], random: Sequence[RandomEffects] = ()
    ) -> Self | None:
        """Return the penalty of these terms, if any. A weight that is still to be chosen is 1."""
        terms: list[PenalisedTerm] = [*smooths, *random]
        if not terms:
            return None
        weights = np.array([weight for term in terms for weight in term.fixed_weights])
        return cls(tuple(smooths), np.nan_to_num(weights, nan=1.0), tuple(random))

    @classmethod
    def none(cls) -> Self:
        return cls((), np.empty(0))

    @property
    def terms(self) -> tuple[PenalisedTerm, ...]:
        return (*self.smooths, *self.random)

    @property
    def axes(self) -> list[tuple[PenalisedTerm, int]]:
        """The term and the number of the axis to which each weight belongs."""
        return [(term, axis) for term in self.terms for axis in range(len(term.axes))]

    @property
    def is_random(self) -> Array:
        """Marks the weights of the random terms."""
        return np.arange(len(self.weights)) >= len(self.weights) - len(self.random)

    @property
    def is_free(self) -> Array:
        """Marks the weights that are to be chosen."""
        return np.isnan([term.fixed_weights[axis] for term, axis in self.axes])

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

    def weights_of(self, term: PenalisedTerm) -> Array:
        """Return the weight of each axis of one term."""
        return self.weights[[owner is term for owner, _ in self.axes]]

    def at(self, params: Array) -> tuple[Array | float, Array]:
        """Return a'Pa and Pa, for the parameters a along the last axis of `params`.

        They are computed from the differences Da, which keeps their digits under a heavy weight.
        """
        batch_shape = params.shape[:-1]
        quadratic_form = 0.0
        gradient = np.zeros(params.shape)
        smooth_axes = [(smooth, i) for smooth in self.smooths for i in range(len(smooth.axes))]
        for (smooth, axis), weight in zip(smooth_axes, self.weights, strict=False):
            matrix = smooth.differences[axis]
            grid = params[..., smooth.positions].reshape(*batch_shape, *smooth.shape)
            grid_axis = len(batch_shape) + axis
            differences = grid.swapaxes(grid_axis, -1) @ matrix.T
            quadratic_form += weight * np.square(differences).reshape(*batch_shape, -1).sum(-1)
            grid_gradient = (differences @ matrix).swapaxes(grid_axis, -1)
            gradient[..., smooth.positions] += weight * grid_gradient.reshape(*batch_shape, -1)
        if not self.random:
            return quadratic_form, gradient

        effects = params[..., self.random_positions]
        if self.random_means is not None:
            effects = effects - self.random_means
            gradient = gradient + np.zeros((*effects.shape[:-1], 1))  # there may be a batch of them
        weighted = self.by_random_effect(self.weights) * effects
        gradient[..., self.random_positions] = weighted
        return quadratic_form + (weighted * effects).sum(-1), gradient

    @property
    def random_positions(self) -> slice:
        """The positions of all the random effects, which follow one another."""
        return slice(self.random[0].start, self.random[-1].positions.stop)

    def by_random_effect(self, values: Array) -> Array:
        """Take a value for each of the `axes`, and return that of each random effect's term."""
        return np.repeat(values[self.is_random], [term.size for term in self.random])

    @cached_property
    def entries(self) -> SparseEntries:
        """The matrix P."""
        rows = [np.empty(0, dtype=int)]
        columns = [np.empty(0, dtype=int)]
        values = [np.empty(0)]
        for (term, axis), weight in zip(self.axes, self.weights, strict=True):
            unweighted = term.entries[axis]
            rows.append(unweighted.rows)
            columns.append(unweighted.columns)
            values.append(weight * unweighted.values)
        return SparseEntries(np.concatenate(rows), np.concatenate(columns), np.concatenate(values))

    @cached_property
    def _positive_eigenvalues(self) -> Array:
        by_term = [term.eigenvalues(self.weights_of(term)) for term in self.terms]
        eigenvalues = np.concatenate(by_term) if by_term else np.empty(0)
        return eigenvalues[eigenvalues > 0]
