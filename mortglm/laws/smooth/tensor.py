"""X'WX of a tensor-product smooth, from its two axes alone (Currie, Durban and Eilers 2006)."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.samples.smooth_axes import Axis
from mortglm.samples.smooths import SmoothDesign, SmoothTerm

_CUBIC_BANDWIDTH = 3  # a cubic B-spline overlaps this many neighbours on each side
_MOST_CELLS_PER_ROW = 4  # with more, the table of weights is mostly empty and stays sparse


class _Margin(NamedTuple):
    """The basis B of one axis, as the products of its neighbouring columns."""

    codes: Array  # for each row of the data, the position of its value among the distinct values
    lags: Array  # the distances between two columns of B that can both be nonzero in a row
    products: Array  # ``B[v, j] * B[v, j + lag]``, as distinct values by columns by lags

    @classmethod
    def of(cls, codes: Array, basis: Array, *, with_negative_lags: bool) -> Self:
        """Take `basis` as distinct values by columns."""
        bandwidth = np.count_nonzero(basis, axis=1).max() - 1
        lags = np.arange(-bandwidth if with_negative_lags else 0, bandwidth + 1)
        padded = np.pad(basis, ((0, 0), (bandwidth, bandwidth)))
        neighbours = padded[:, bandwidth + np.arange(basis.shape[1])[:, None] + lags]
        return cls(codes, lags, basis[..., None] * neighbours)

    @property
    def flat_products(self) -> Array:
        return self.products.reshape(len(self.products), -1)


class TensorGram:
    """Computes the band of X'WX for the largest smooth term of a design, on the fitted rows.

    The term's coefficients are ordered by a slow axis, and within that by a fast axis. The axes
    take the roles that give the narrower band.
    """

    @staticmethod
    def band_positions(design: SmoothDesign) -> Array:
        """Return the positions of the term's coefficients among all the design's, in that order."""
        term, axis_order = _largest_term(design)
        grid = np.arange(term.size).reshape([axis.size for axis in term.axes])
        ordered = grid.transpose(axis_order).ravel()
        starts = [curve.columns.start for curve in design.curves if curve.term is term]
        return np.concatenate([start + ordered for start in starts])

    def __init__(self, design: SmoothDesign) -> None:
        term, axis_order = _largest_term(design)
        curves = [curve for curve in design.curves if curve.term is term]  # one for each ``by``

        axis_values = term.values(None)
        n_rows = len(axis_values[0])
        by_matrix = np.ones((n_rows, 1)) if term.by is None else term.by.matrix()
        self._squared_by = [by_matrix[:, curve.level or 0] ** 2 for curve in curves]

        def margin(axis: int, *, with_negative_lags: bool) -> _Margin:
            distinct, codes = np.unique(axis_values[axis], return_inverse=True)
            basis = term.axes[axis].matrix(distinct)
            return _Margin.of(codes, basis, with_negative_lags=with_negative_lags)

        # X'WX is symmetric, so the slow axis needs no negative lags.
        self._slow = margin(axis_order[0], with_negative_lags=False)
        if len(term.axes) == 2:
            self._fast = margin(axis_order[1], with_negative_lags=True)
        else:  # a second axis of one point
            codes = np.zeros(n_rows, dtype=int)
            self._fast = _Margin.of(codes, np.ones((1, 1)), with_negative_lags=True)

    def band(self, weights: Array) -> dict[int, Array]:
        """Return the diagonals of X'WX by their offsets, as `BandedInformation` holds them."""
        slow = self._slow
        fast = self._fast
        n_slow_values, n_slow_columns, n_slow_lags = slow.products.shape
        n_fast_values, n_fast_columns, n_fast_lags = fast.products.shape

        # Each pair of lags falls on one diagonal.
        offsets = slow.lags[:, None] * n_fast_columns + fast.lags
        diagonal_shape = (len(self._squared_by), n_slow_columns, n_fast_columns)
        upper_offsets = np.unique(offsets[offsets >= 0]).tolist()
        diagonals = {offset: np.zeros(diagonal_shape) for offset in upper_offsets}

        for curve, squared_by in enumerate(self._squared_by):
            weight_table = sparse.coo_array(
                (weights * squared_by, (slow.codes, fast.codes)),
                shape=(n_slow_values, n_fast_values),
            )
            if n_slow_values * n_fast_values <= _MOST_CELLS_PER_ROW * len(weights):
                weight_table = weight_table.toarray()
            sums = slow.flat_products.T @ (weight_table @ fast.flat_products)
            sums = sums.reshape(n_slow_columns, n_slow_lags, n_fast_columns, n_fast_lags)
            for i, j in np.argwhere(offsets >= 0):
                diagonals[offsets[i, j]][curve] += sums[:, i, :, j]
        return {offset: diagonal.ravel() for offset, diagonal in diagonals.items()}


@dataclass(frozen=True, eq=False)
class BandColumns(SparseColumns):
    """Sparse columns whose largest smooth is a band. Only the fitted rows have an information."""

    tensor_gram: TensorGram

    def _bordered(
        self, weights: Array, coupling: Array, border: Array, inner: Array, in_border: Array
    ) -> BandedInformation:
        return BandedInformation(self.tensor_gram.band(weights), coupling, border, inner, in_border)


def _largest_term(design: SmoothDesign) -> tuple[SmoothTerm, Array]:
    """Return the largest smooth term, and the numbers of its axes with the slow one first."""
    term = max(design.smooths, key=lambda term: term.size)
    return term, np.argsort([_bandwidth(axis) / axis.size for axis in term.axes])


def _bandwidth(axis: Axis) -> int:
    """Return how many neighbours on each side the penalty or the basis joins a coefficient to."""
    return max(axis.order, _CUBIC_BANDWIDTH) if axis.cubic else axis.order
