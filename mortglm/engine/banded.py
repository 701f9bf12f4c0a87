"""An information matrix that is a band with a small border, as that of a large smooth is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mortglm._typing import Array
from mortglm.engine.penalty import SparseEntries

_LEAST_PIVOT = 1e-14  # relative to the diagonal
_PAIRS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class BandedInformation:
    """A matrix in which most parameters meet only their neighbours in some order."""

    band: dict[int, Array]  # (m,) each: [k][i] joins the parameters inside[i] and inside[i + k]
    coupling: Array  # (m, r), between those and the other parameters
    rest: Array  # (r, r)
    inside: Array  # (m,), positions of the band's parameters
    outside: Array  # (r,), positions of the others

    @property
    def size(self) -> int:
        return self.inside.size + self.outside.size

    def dense(self) -> Array:
        matrix = np.zeros((self.size, self.size))
        for step, values in self.diagonals():
            early, late = self.inside[: len(values)], self.inside[step:]
            matrix[early, late] = matrix[late, early] = values
        matrix[self.inside[:, None], self.outside] = self.coupling
        matrix[self.outside[:, None], self.inside] = self.coupling.T
        matrix[self.outside[:, None], self.outside] = self.rest
        return matrix

    def diagonals(self) -> list[tuple[int, Array]]:
        """Return the diagonals at their true lengths, each with its distance from the main one."""
        return [(step, values[: len(values) - step]) for step, values in self.band.items()]

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        diagonal[self.inside], diagonal[self.outside] = self.band[0], np.diag(self.rest)
        return diagonal

    def times(self, columns: Array) -> Array:
        own, other = columns[self.inside], columns[self.outside]
        inner = self.coupling @ other
        for step, values in self.diagonals():
            inner[: len(values)] += values[:, None] * own[step:]
            if step:
                inner[step:] += values[:, None] * own[: len(values)]
        product = np.empty(columns.shape)
        product[self.inside] = inner
        product[self.outside] = self.coupling.T @ own + self.rest @ other
        return product

    def plus_diagonal(self, extra: Array) -> "BandedInformation":
        positions = np.arange(self.size)
        return self.plus(SparseEntries(positions, positions, extra))

    def plus(self, entries: SparseEntries) -> "BandedInformation":
        """Add a matrix that does not join the band to the border."""
        count, place = len(self.inside), np.empty(self.size, dtype=int)
        place[np.append(self.inside, self.outside)] = np.arange(self.size)
        rows, columns, values = place[entries.rows], place[entries.columns], entries.values
        outer = rows >= count
        rest = SparseEntries(rows[outer] - count, columns[outer] - count, values[outer])
        kept = np.flatnonzero(~outer & (columns >= rows))
        rows, steps = rows[kept], columns[kept] - rows[kept]
        band, values = dict(self.band), values[kept]
        for step in np.flatnonzero(np.bincount(steps)).tolist():
            own = steps == step
            band[step] = band.get(step, 0.0) + np.bincount(rows[own], values[own], count)
        return replace(self, band=band, rest=self.rest + rest.dense(len(self.rest)))

    def bordered(self, cross: Array, corner: Array) -> "BandedInformation":
        """Add a last parameter."""
        edge = cross[self.outside, None]
        return replace(
            self,
            coupling=np.column_stack([self.coupling, cross[self.inside]]),
            rest=np.block([[self.rest, edge], [edge.T, np.full((1, 1), corner)]]),
            outside=np.append(self.outside, self.size),
        )

    def factor(self, constraints: Array) -> Any:
        """Return the `BandedFactor` on the null space of `constraints`, which are independent."""
        return BandedFactor(self, constraints.reshape(-1, self.size))


class BandedFactor:
    """The band's Cholesky factor, and the Schur complement of the border and the constraints.

    The inverse inside the constraints is that of the band alone plus ``follow @ middle @
    follow.T``, which is of low rank. Only `inverse` forms it whole.
    """

    def __init__(self, information: BandedInformation, constraints: Array) -> None:
        self._inside, self._outside = inside, outside = information.inside, information.outside
        self.size, self.log_determinant = information.size, np.nan
        band = np.zeros((max(information.band) + 1, len(inside)), order="F")
        band[list(information.band)] = list(information.band.values())
        self._root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        pivots = self._root[0] ** 2
        self.definite = np.bool_(not failed) & (pivots > _LEAST_PIVOT * information.band[0]).all()
        if not self.definite:
            return
        border = np.hstack([information.coupling, constraints.T[inside]])
        self._reduced = self._divide(border)
        held, count = constraints[:, outside], len(constraints)
        corner = np.block([[information.rest, held.T], [held, np.zeros((count, count))]])
        taken = self._reduced.T @ self._reduced
        size = np.abs(np.diag(corner)) + np.diag(taken)
        scale = 1 / np.sqrt(np.where(size > 0, size, 1.0))
        values, vectors = np.linalg.eigh(np.nan_to_num((corner - taken) * scale * scale[:, None]))
        # Each constraint brings one negative eigenvalue; any more, and this is no maximum.
        regular = (np.abs(values) > _LEAST_PIVOT).all()
        self.definite = regular & (np.count_nonzero(values < 0) == count)
        if self.definite:
            vectors = vectors * scale[:, None]
            self._middle = vectors / values @ vectors.T
            self.log_determinant = np.log(pivots).sum() + np.log(np.abs(values) / scale**2).sum()

    def solve(self, columns: Array) -> Array:
        """Take columns b to the x that maximise b'x - x'Ix/2 inside the constraints."""
        solution = np.full(columns.shape, np.nan)
        if self.definite:
            own = self._divide(columns[self._inside])
            rest = -self._reduced.T @ own
            rest[: len(self._outside)] += columns[self._outside]
            rest = self._middle @ rest
            solution[self._inside] = self._divide(own - self._reduced @ rest, "T")
            solution[self._outside] = rest[: len(self._outside)]
        return solution

    def inverse(self, size: int) -> Array:
        return self.solve(np.eye(size))

    def variances(self, rows: Any) -> Array:
        """Return the diagonal of ``rows @ inverse @ rows.T``, for a sparse matrix of rows."""
        if not self.definite:
            return np.full(rows.shape[0], np.nan)
        rows = sparse.csr_array(rows)
        along = rows @ self._follow[: rows.shape[1]]  # a dispersion may have no column
        variances = ((along @ self._middle) * along).sum(axis=1)
        places, values = padded(rows[:, self._inside])
        near = np.ptp(places, axis=1) <= self._panels.shape[2]
        count = 1 + len(places) * places.shape[1] ** 2 // _PAIRS_AT_ONCE
        for part in np.array_split(np.flatnonzero(near), count):
            at, weights = places[part], values[part]
            pairs = self._entries(at[:, :, None], at[:, None, :])
            variances[part] += np.einsum("ni,nij,nj->n", weights, pairs, weights)
        for row in np.flatnonzero(~near):
            column = np.bincount(places[row], values[row], len(self._inside))
            variances[row] += np.square(self._divide(column[:, None])).sum()
        return variances

    def shares(self, information: BandedInformation) -> Array:
        """Return the diagonal of the inverse times a matrix whose band is no wider."""
        shares = ((self._follow @ self._middle) * information.times(self._follow)).sum(axis=1)
        for step, values in information.diagonals():
            early = np.arange(len(values))
            products = values * self._entries(early, early + step)
            shares[self._inside[early]] += products
            if step:
                shares[self._inside[step:]] += products
        return shares

    def _divide(self, columns: Array, transposed: str = "N") -> Array:
        if not columns.size:
            return columns
        return lapack.dtbtrs(self._root, columns, uplo="L", trans=transposed)[0]

    def _entries(self, first: Array, second: Array) -> Array:
        """Look up the band's own inverse, at places within the band."""
        panel, column = np.divmod(np.minimum(first, second), self._panels.shape[2])
        return self._panels[panel, column + np.abs(first - second), column]

    @cached_property
    def _follow(self) -> Array:
        follow = np.zeros((self.size, len(self._middle)))
        follow[self._inside] = -self._divide(self._reduced, "T")
        follow[self._outside, np.arange(len(self._outside))] = 1.0
        return follow

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_panels"}

    @cached_property
    def _panels(self) -> Array:
        """The blocks of the band's inverse on and below the diagonal, by Takahashi's recursion."""
        width, size = self._root.shape
        side = max(width - 1, 1)
        band = np.zeros((-(-size // side) * side, width))
        band[:size], band[size:, 0] = self._root.T, 1.0
        panels, columns = np.zeros((len(band) // side, 2 * side, side)), np.arange(side)[:, None]
        panels[:, columns + np.arange(width), columns] = band.reshape(-1, side, width)
        later = np.zeros((side, side))
        for panel in panels[::-1]:
            inverse = lapack.dtrtri(panel[:side], lower=1)[0]
            pull = panel[side:] @ inverse
            panel[side:] = -later @ pull
            panel[:side] = later = inverse.T @ inverse - pull.T @ panel[side:]
        return panels


def padded(rows: Any) -> tuple[Array, Array]:
    """Return the columns and values of a CSR matrix's rows, padded with zeros to one length."""
    counts = np.diff(rows.indptr)[:, None]
    slots = np.arange(max(counts.max(initial=0), 1))
    at = np.where(counts > 0, rows.indptr[:-1, None] + np.minimum(slots, counts - 1), -1)
    columns, values = np.append(rows.indices, 0)[at], np.append(rows.data, 0.0)[at]
    return columns, values * (slots < counts)
