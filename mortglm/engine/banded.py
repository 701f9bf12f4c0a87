"""A bordered band matrix, which is the form of the information of a large smooth.

The band is factored by Cholesky's method, and the border by its Schur complement. Variances need
only those entries of the band's inverse that lie within the band. Takahashi's recursion gives them
without the other entries (Takahashi, Fagan and Chen, 1973; Rue and Martino, 2007).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mortglm._typing import Array
from mortglm.engine.factors import (
    MIN_PIVOT,
    Factor,
    Indefinite,
    Rows,
    SymmetricMatrix,
    padded_columns,
)
from mortglm.engine.penalty import SparseEntries, sum_into_matrix

# The number of entries of the inverse that are looked up at once, which limits the memory used.
_ENTRIES_PER_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class BandedInformation:
    """The matrix ``[[A, B], [B', D]]`` after a permutation, where A is a band and D is small.

    Attributes
    ----------
    band : dict of array, each (n_band,)
        The diagonals of A, by their offset from the main one: ``band[k][i]`` is ``A[i, i + k]``.
        The last k values are padding. A diagonal that is left out is zero.
    coupling : array, (n_band, n_border)
        B.
    border : array, (n_border, n_border)
        D.
    band_positions, border_positions : array of int
        The positions of the parameters of A and of D among all the parameters.
    """

    band: dict[int, Array]
    coupling: Array
    border: Array
    band_positions: Array
    border_positions: Array

    @property
    def size(self) -> int:
        return self.band_positions.size + self.border_positions.size

    def dense(self) -> Array:
        in_band = self.band_positions
        in_border = self.border_positions
        matrix = np.zeros((self.size, self.size))
        for offset, values in self.diagonals():
            rows = in_band[: len(values)]
            columns = in_band[offset:]
            matrix[rows, columns] = values
            matrix[columns, rows] = values
        matrix[in_band[:, None], in_border] = self.coupling
        matrix[in_border[:, None], in_band] = self.coupling.T
        matrix[in_border[:, None], in_border] = self.border
        return matrix

    def diagonals(self) -> list[tuple[int, Array]]:
        """Return the offset and the values of each of the band's diagonals, without padding."""
        return [(offset, values[: len(values) - offset]) for offset, values in self.band.items()]

    def diagonal(self) -> Array:
        diagonal = np.empty(self.size)
        diagonal[self.band_positions] = self.band[0]
        diagonal[self.border_positions] = np.diag(self.border)
        return diagonal

    def times(self, columns: Array) -> Array:
        """Return the product of the matrix with `columns`, (n_params, n_columns)."""
        band_part = columns[self.band_positions]
        border_part = columns[self.border_positions]
        band_rows = self.coupling @ border_part
        for offset, values in self.diagonals():
            band_rows[: len(values)] += values[:, None] * band_part[offset:]
            if offset > 0:
                band_rows[offset:] += values[:, None] * band_part[: len(values)]

        product = np.empty(columns.shape)
        product[self.band_positions] = band_rows
        product[self.border_positions] = self.coupling.T @ band_part + self.border @ border_part
        return product

    def __add__(self, other: SymmetricMatrix) -> "BandedInformation":
        """Return the sum with another band over the same parameters."""
        other = cast(BandedInformation, other)
        band = dict(self.band)
        for offset, values in other.band.items():
            band[offset] = band.get(offset, 0.0) + values
        return replace(
            self,
            band=band,
            coupling=self.coupling + other.coupling,
            border=self.border + other.border,
        )

    def plus_diagonal(self, extra: Array) -> "BandedInformation":
        """Return the sum with ``diag(extra)``."""
        positions = np.arange(self.size)
        return self.plus(SparseEntries(positions, positions, extra))

    def plus(self, entries: SparseEntries) -> "BandedInformation":
        """Return the sum with a sparse symmetric matrix. The band widens as far as it must."""
        n_band, n_border = self.coupling.shape
        entries = entries.reordered(np.append(self.band_positions, self.border_positions))
        row_in_band = entries.rows < n_band
        column_in_band = entries.columns < n_band

        rows, columns, values = entries.take(column_in_band & (entries.columns >= entries.rows))
        offsets = columns - rows
        band = dict(self.band)
        for offset in np.flatnonzero(np.bincount(offsets)).tolist():
            on_diagonal = offsets == offset
            addition = np.bincount(rows[on_diagonal], values[on_diagonal], minlength=n_band)
            band[offset] = band.get(offset, 0.0) + addition

        coupling = self.coupling
        in_coupling = row_in_band & ~column_in_band
        if in_coupling.any():
            rows, columns, values = entries.take(in_coupling)
            coupling = coupling + sum_into_matrix(
                (n_band, n_border), rows, columns - n_band, values
            )

        rows, columns, values = entries.take(~row_in_band & ~column_in_band)
        border = self.border + SparseEntries(rows - n_band, columns - n_band, values).dense(
            n_border
        )
        return replace(self, band=band, coupling=coupling, border=border)

    def with_last_parameter(self, cross: Array, corner: Array) -> "BandedInformation":
        """Return the larger matrix ``[[I, cross], [cross', corner]]``. The border grows."""
        new_column = cross[self.border_positions, None]
        return replace(
            self,
            coupling=np.column_stack([self.coupling, cross[self.band_positions]]),
            border=np.block([[self.border, new_column], [new_column.T, np.full((1, 1), corner)]]),
            border_positions=np.append(self.border_positions, self.size),
        )

    def factor(self, constraints: Array) -> Factor:
        """Factor the matrix on the null space of `constraints`, whose rows are independent."""
        factor = BandedFactor(self, constraints.reshape(-1, self.size))
        return factor if factor.definite else Indefinite(self.size)


class BandedFactor(Factor):
    """A factored `BandedInformation` I, under the constraints Cx = 0.

    The constraints' Lagrange multipliers join the border, so that the system is

        [[I, C'], [C, 0]] = [[A, B], [B', D]],

    with a larger B and D than those of I. We keep the Cholesky factor A = LL', and the inverse of
    the Schur complement S = D - B'A^-1 B. The constrained inverse of I is

        V = A^-1 + U S^-1 U',

    where U has the rows -A^-1 B for the band, and rows of the identity for the border. Only
    `inverse` forms all of V. The factor is `definite` if A is positive definite too.
    """

    def __init__(self, information: BandedInformation, constraints: Array) -> None:
        self._band_positions = information.band_positions
        self._border_positions = information.border_positions
        self.size = information.size

        # LAPACK's storage of a band: row k holds the diagonal at offset k.
        band = np.zeros((max(information.band) + 1, len(self._band_positions)), order="F")
        band[list(information.band)] = list(information.band.values())
        self._cholesky, error_code = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        pivots = self._cholesky[0] ** 2
        self.definite = (error_code == 0) & (pivots > MIN_PIVOT * information.band[0]).all()
        if not self.definite:
            return

        n_constraints = len(constraints)
        on_border = constraints[:, self._border_positions]
        zeros = np.zeros((n_constraints, n_constraints))
        border = np.block([[information.border, on_border.T], [on_border, zeros]])
        coupling = np.hstack([information.coupling, constraints.T[self._band_positions]])
        self._whitened_coupling = self._forward_solve(coupling)  # L^-1 B
        eliminated = self._whitened_coupling.T @ self._whitened_coupling  # B'A^-1 B

        # S is indefinite under constraints, so it is inverted by its eigenvalues, after scaling.
        magnitude = np.abs(np.diag(border)) + np.diag(eliminated)
        scale = 1 / np.sqrt(np.where(magnitude > 0, magnitude, 1.0))
        scaled_schur = np.nan_to_num((border - eliminated) * scale * scale[:, None])
        eigenvalues, eigenvectors = np.linalg.eigh(scaled_schur)
        is_regular = (np.abs(eigenvalues) > MIN_PIVOT).all()
        # Each constraint brings one negative eigenvalue; any more, and this is no maximum.
        self.definite = is_regular & (np.count_nonzero(eigenvalues < 0) == n_constraints)
        if not self.definite:
            return

        eigenvectors = eigenvectors * scale[:, None]
        self._schur_inverse = eigenvectors / eigenvalues @ eigenvectors.T
        band_log_determinant = np.log(pivots).sum()
        schur_log_determinant = np.log(np.abs(eigenvalues) / scale**2).sum()
        self._log_determinant = float(band_log_determinant + schur_log_determinant)

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def __getstate__(self) -> dict[str, object]:
        # The panels are large, and are computed again when needed.
        return {name: value for name, value in vars(self).items() if name != "_inverse_panels"}

    def solve(self, columns: Array) -> Array:
        solution = np.empty(columns.shape)
        n_border = len(self._border_positions)
        band_part = self._forward_solve(columns[self._band_positions])
        border_part = -self._whitened_coupling.T @ band_part
        border_part[:n_border] += columns[self._border_positions]
        border_part = self._schur_inverse @ border_part
        band_part = self._back_solve(band_part - self._whitened_coupling @ border_part)
        solution[self._band_positions] = band_part
        solution[self._border_positions] = border_part[:n_border]
        return solution

    def left_multiply(self, rows: Rows) -> Array:
        return self.solve(padded_columns(rows, self.size)).T

    def diagonal(self) -> Array:
        return self.variances(sparse.eye_array(self.size))

    def variances(self, rows: Rows) -> Array:
        matrix = sparse.csr_array(rows)
        entries = (matrix.data, matrix.indices, matrix.indptr)
        matrix = sparse.csr_array(entries, shape=(matrix.shape[0], self.size))

        # The term U S^-1 U'.
        projected = matrix @ self._low_rank_basis
        variances = ((projected @ self._schur_inverse) * projected).sum(axis=1)

        # The term A^-1, by look-up for the rows whose entries lie within one bandwidth.
        columns, values = padded_rows(matrix[:, self._band_positions])
        n_rows, entries_per_row = columns.shape
        bandwidth = self._inverse_panels.shape[2]
        is_local = np.ptp(columns, axis=1) <= bandwidth
        n_chunks = 1 + n_rows * entries_per_row**2 // _ENTRIES_PER_CHUNK
        for chunk in np.array_split(np.flatnonzero(is_local), n_chunks):
            indices = columns[chunk]
            weights = values[chunk]
            covariances = self._band_inverse_at(indices[:, :, None], indices[:, None, :])
            variances[chunk] += np.einsum("ni,nij,nj->n", weights, covariances, weights)

        # Each other row r needs a triangular solve: r'A^-1 r is the squared length of L^-1 r.
        for row in np.flatnonzero(~is_local):
            dense_row = np.bincount(columns[row], values[row], len(self._band_positions))
            variances[row] += np.square(self._forward_solve(dense_row[:, None])).sum()
        return variances

    def diagonal_of_product(self, information: SymmetricMatrix) -> Array:
        basis = self._low_rank_basis
        diagonal = ((basis @ self._schur_inverse) * information.times(basis)).sum(axis=1)
        for offset, values in cast(BandedInformation, information).diagonals():
            rows = np.arange(len(values))
            products = values * self._band_inverse_at(rows, rows + offset)
            diagonal[self._band_positions[rows]] += products
            if offset > 0:
                diagonal[self._band_positions[offset:]] += products
        return diagonal

    def _forward_solve(self, columns: Array) -> Array:
        """Return ``L^-1 @ columns``."""
        if not columns.size:
            return columns
        return lapack.dtbtrs(self._cholesky, columns, uplo="L", trans="N")[0]

    def _back_solve(self, columns: Array) -> Array:
        """Return ``L'^-1 @ columns``."""
        if not columns.size:
            return columns
        return lapack.dtbtrs(self._cholesky, columns, uplo="L", trans="T")[0]

    def _band_inverse_at(self, rows: Array, columns: Array) -> Array:
        """Return ``A^-1[rows, columns]``, for entries that lie within the band."""
        bandwidth = self._inverse_panels.shape[2]
        panel, column = np.divmod(np.minimum(rows, columns), bandwidth)
        return self._inverse_panels[panel, column + np.abs(rows - columns), column]

    @cached_property
    def _low_rank_basis(self) -> Array:
        """U, (n_params, n_border + n_constraints)."""
        basis = np.zeros((self.size, len(self._schur_inverse)))
        basis[self._band_positions] = -self._back_solve(self._whitened_coupling)
        basis[self._border_positions, np.arange(len(self._border_positions))] = 1.0
        return basis

    @cached_property
    def _inverse_panels(self) -> Array:
        """The entries of Z = A^-1 near the diagonal, by Takahashi's recursion in blocks.

        Cut into square blocks as wide as the band, L is block-bidiagonal. Panel k holds the
        blocks (k, k) and (k + 1, k), one above the other, so the shape is (n_panels, 2 * bandwidth,
        bandwidth). With G = L[k + 1, k] L[k, k]^-1, and from the last panel to the first,

            Z[k + 1, k] = -Z[k + 1, k + 1] G,
            Z[k, k] = (L[k, k] L[k, k]')^-1 - G' Z[k + 1, k].
        """
        n_diagonals, n_band = self._cholesky.shape
        bandwidth = max(n_diagonals - 1, 1)
        n_panels = (n_band + bandwidth - 1) // bandwidth

        # Extend L by an identity to a whole number of panels, and copy it into them.
        band = np.zeros((n_panels * bandwidth, n_diagonals))
        band[:n_band] = self._cholesky.T
        band[n_band:, 0] = 1.0
        panels = np.zeros((n_panels, 2 * bandwidth, bandwidth))
        columns = np.arange(bandwidth)[:, None]
        rows = columns + np.arange(n_diagonals)
        panels[:, rows, columns] = band.reshape(n_panels, bandwidth, n_diagonals)

        # Overwrite each panel of L with that of Z.
        diagonal_block = np.zeros((bandwidth, bandwidth))
        for panel in panels[::-1]:
            inverse = lapack.dtrtri(panel[:bandwidth], lower=1)[0]
            multiplier = panel[bandwidth:] @ inverse  # G
            panel[bandwidth:] = -diagonal_block @ multiplier
            diagonal_block = inverse.T @ inverse - multiplier.T @ panel[bandwidth:]
            panel[:bandwidth] = diagonal_block
        return panels


def padded_rows(rows: sparse.csr_array) -> tuple[Array, Array]:
    """Return the column indices and the values of each row's entries, as rectangular arrays.

    A short row is padded with values of zero, at the index of its last entry.
    """
    counts = np.diff(rows.indptr)[:, None]
    slots = np.arange(max(counts.max(initial=0), 1))
    entries = rows.indptr[:-1, None] + np.minimum(slots, counts - 1)
    entries = np.where(counts > 0, entries, -1)  # an empty row reads the zero appended below
    columns = np.append(rows.indices, 0)[entries]
    values = np.append(rows.data, 0.0)[entries]
    return columns, values * (slots < counts)
