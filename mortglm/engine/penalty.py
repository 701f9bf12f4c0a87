"""A penalty on rough coefficients: data that a likelihood carries."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array


class SparseEntries(NamedTuple):
    """A sparse symmetric matrix. SparseEntries at the same place add up."""

    rows: Array
    columns: Array
    values: Array

    def dense(self, size: int) -> Array:
        places = self.rows * size + self.columns
        return np.bincount(places, self.values, size * size).reshape(size, size)


@dataclass(frozen=True, eq=False)
class RoughnessPenalty:
    """What is penalised in one smooth, whose coefficients form a grid in C order.

    Attributes
    ----------
    name : str
    start : int
        The position of its first coefficient.
    axes : tuple of str
    differences : tuple of array
        For each axis, the independent rows whose squares are summed.
    given : tuple of float
        Each axis's weight, or NaN where it is to be chosen.
    """

    name: str
    start: int
    axes: tuple[str, ...]
    differences: tuple[Array, ...]
    given: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(matrix.shape[1] for matrix in self.differences)

    @cached_property
    def where(self) -> slice:
        return slice(self.start, self.start + int(np.prod(self.shape)))

    @cached_property
    def spectra(self) -> list[tuple[Array, Array]]:
        """Each axis's eigenvalues, rising from its exact zeros, and its eigenvectors."""
        spectra = []
        for matrix in self.differences:
            _, roots, vectors = np.linalg.svd(matrix)
            values = np.append(roots**2, np.zeros(len(vectors) - len(roots)))
            spectra.append((values[::-1], vectors[::-1].T))
        return spectra

    def eigenvalues(self, weights: Array) -> Array:
        """Return those of the whole penalty, which is a Kronecker sum."""
        own = (weight * values for weight, (values, _) in zip(weights, self.spectra, strict=True))
        return reduce(np.add.outer, own).ravel()

    def smoothest(self, count: int) -> tuple[Array, Array]:
        """Return the free eigenvectors and `count` more, with their eigenvalues.

        The axes are weighted so that the gentlest bend along each costs 1.
        """
        values = self.eigenvalues(np.array([1 / v[v > 0][0] for v, _ in self.spectra]))
        chosen = np.argsort(values, kind="stable")[: np.count_nonzero(values == 0) + count]
        places = np.unravel_index(chosen, self.shape)
        factors = [vectors[:, at] for (_, vectors), at in zip(self.spectra, places, strict=True)]
        vectors = reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(chosen)), factors)
        return vectors, values[chosen]

    @cached_property
    def entries(self) -> list[SparseEntries]:
        """Each axis's matrix, at a weight of 1."""
        found = []
        for axis, matrix in enumerate(self.differences):
            factors = [sparse.eye_array(size) for size in self.shape]
            factors[axis] = sparse.coo_array(matrix.T @ matrix)
            whole = reduce(lambda a, b: sparse.kron(a, b, "coo"), factors)
            rows, columns = (at.astype(int) + self.start for at in (whole.row, whole.col))
            found.append(SparseEntries(rows, columns, whole.data))
        return found


@dataclass(frozen=True, eq=False)
class Penalty:
    """The form a'Pa, half of which is taken from the log-likelihood.

    There is one of the `weights` for each axis of each smooth.
    """

    smooths: tuple[RoughnessPenalty, ...]
    weights: Array

    @classmethod
    def of(cls, smooths: list[RoughnessPenalty]) -> Self | None:
        """Gather the smooths, with a weight of 1 wherever it is still to be chosen."""
        given = np.array([weight for smooth in smooths for weight in smooth.given])
        return cls(tuple(smooths), np.nan_to_num(given, nan=1.0)) if smooths else None

    @classmethod
    def none(cls) -> Self:
        return cls((), np.empty(0))

    @property
    def axes(self) -> list[tuple[RoughnessPenalty, int]]:
        return [(smooth, axis) for smooth in self.smooths for axis in range(len(smooth.axes))]

    @property
    def open(self) -> Array:
        """Marks the weights that are to be chosen."""
        return np.isnan([smooth.given[axis] for smooth, axis in self.axes])

    @property
    def rank(self) -> int:
        """The number of directions that are penalised."""
        return len(self._positive)

    @property
    def log_determinant(self) -> float:
        """The log of the product of the positive eigenvalues."""
        return float(np.log(self._positive).sum())

    def weighted(self, weights: Array) -> Self:
        return replace(self, weights=np.asarray(weights, dtype=float))

    def weights_of(self, smooth: RoughnessPenalty) -> Array:
        return self.weights[[owner is smooth for owner, _ in self.axes]]

    def at(self, params: Array) -> tuple[Any, Array]:
        """Return a'Pa and Pa. Taking differences first keeps the digits under a heavy weight."""
        total, pull, many = 0.0, np.zeros(params.shape), params.shape[:-1]
        for (smooth, axis), weight in zip(self.axes, self.weights, strict=True):
            matrix, along = smooth.differences[axis], len(many) + axis
            grid = params[..., smooth.where].reshape(*many, *smooth.shape)
            bends = grid.swapaxes(along, -1) @ matrix.T
            total += weight * np.square(bends).reshape(*many, -1).sum(-1)
            pulled = (bends @ matrix).swapaxes(along, -1)
            pull[..., smooth.where] += weight * pulled.reshape(*many, -1)
        return total, pull

    @cached_property
    def entries(self) -> SparseEntries:
        parts = [SparseEntries(np.arange(0), np.arange(0), np.empty(0))]
        for (smooth, axis), weight in zip(self.axes, self.weights, strict=True):
            rows, columns, values = smooth.entries[axis]
            parts.append(SparseEntries(rows, columns, weight * values))
        return SparseEntries(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _positive(self) -> Array:
        values = np.concatenate([[], *(s.eigenvalues(self.weights_of(s)) for s in self.smooths)])
        return values[values > 0]
