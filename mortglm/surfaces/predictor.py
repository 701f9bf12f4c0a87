"""A surface's rates and their derivatives, by sums over rows: no design matrix is built."""

import copy
from collections import Counter
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.information import BlockInformation, DenseInformation, Information
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import Log, Transform
from mortglm.surfaces.constraints import IdentifiabilityConstraints
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.rows import CrossTable, TermOnRows, VectorOnRows
from mortglm.surfaces.starts import starting_points


class SurfacePredictor(Predictor):
    """``eta = X b`` plus the terms, where eta is the rate on the scale of `transform`.

    Attributes
    ----------
    terms : list of TermOnRows
    vectors : dict
        The terms' parameter vectors on this predictor's rows, by name.
    exog : array
        The covariates X, in the well-scaled coordinates of `basis`.
    width : array
        The width of each row's age group.
    offset : array or None
        A known addition to eta.
    """

    batch_order = "F"

    def __init__(
        self,
        names: list[str],
        layout: Layout,
        identifiability: IdentifiabilityConstraints,
        terms: list[TermOnRows],
        exog: Array,
        basis: Array,
        transform: Transform,
        width: Array,
    ) -> None:
        self.names = names
        self.layout = layout
        self.identifiability = identifiability
        self.terms = terms
        self.vectors = {on_rows.name: on_rows for term in terms for on_rows in term.vectors}
        self.exog = exog @ basis
        self.basis = basis
        self.transform = transform
        self.width = width
        self.offset: Array | None = None

    def with_identifiability(self, identifiability: IdentifiabilityConstraints) -> Self:
        """Return the predictor under other constraints."""
        other = copy.copy(self)
        other.identifiability = identifiability
        return other

    def with_offset(self, offset: Array) -> Self:
        """Return the predictor with a known addition to eta."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def with_column_shifted(self, position: int, shift: Array) -> Self:
        other = copy.copy(self)
        other.exog = self.exog + np.outer(shift, self.basis[position])
        return other

    def at(self, params: Array) -> "SurfaceRates":
        return SurfaceRates(self, params)

    def starts(self, family: Family) -> list[Array]:
        log_rate, precision = family.crude_log_rates()
        eta, derivative, _ = self.transform.forward(log_rate, self.width)
        if self.offset is not None:
            eta = eta - self.offset

        starts = starting_points(self, eta, precision / derivative**2)
        if self.layout.smooth_designs:  # a penalty depends on the scale of a bilinear term
            starts = [self.normalize(start) for start in starts]
        if not family.extra_names:
            return starts
        return [np.append(start, family.start_extra(self.at(start).log_rate)) for start in starts]

    def constraints(self, params: Array) -> Constraints:
        return self.identifiability.linearised(params)

    def step_constraints(self, params: Array) -> Array:
        return self.identifiability.step_constraints(params)

    def normalize(self, params: Array) -> Array:
        return self.identifiability.normalize(params)

    def parameter_slices(self) -> dict[str, slice]:
        return self.layout.positions

    @cached_property
    def partition(self) -> "_BlockPartition":
        return _BlockPartition(self)


class _BlockPartition:
    """The partition of the parameters for a `BlockInformation`.

    A row of data has only one level on an axis. So the information among the vectors of one axis
    is block diagonal, with a small block for each level, and the solver eliminates it cheaply.
    The blocks are given to the axis that has the most unrestricted parameters. The covariates and
    all other vectors form the dense part.

    Attributes
    ----------
    block_row : dict
        For each vector in the blocks, its row within a block.
    dense_slice : dict
        For each other vector, its rows within the dense part.
    block_positions, dense_positions : array of int
        The positions of the two parts among all parameters. The first is vectors by levels.
    pairs : list
        Every pair of vectors, with their `CrossTable`. A vector in the blocks comes first.
    """

    def __init__(self, predictor: SurfacePredictor) -> None:
        in_blocks = _vectors_in_blocks(predictor)
        all_positions = np.arange(len(predictor.names))
        self.block_row = {on_rows: row for row, on_rows in enumerate(in_blocks)}
        if in_blocks:
            self.block_positions = np.array([all_positions[v.positions] for v in in_blocks])
        else:
            self.block_positions = np.empty((0, 0), dtype=int)

        self.dense_positions = np.delete(all_positions, self.block_positions.ravel())
        self.dense_slice: dict[VectorOnRows, slice] = {}
        for on_rows in predictor.vectors.values():
            if on_rows not in self.block_row:
                start = int(np.searchsorted(self.dense_positions, on_rows.positions.start))
                self.dense_slice[on_rows] = slice(start, start + on_rows.size)

        ordered = [*self.block_row, *self.dense_slice]
        self.pairs = [
            (first, second, CrossTable(first, second))
            for first, second in combinations_with_replacement(ordered, 2)
        ]


class SurfaceRates(Rates):
    """The rates at one set of parameters, or at rows of them.

    For speed, None stands for a derivative or a factor that is 1 in every row.
    """

    def __init__(self, predictor: SurfacePredictor, params: Array) -> None:
        self._predictor = predictor
        # The derivatives of each row's eta: in the row's own value of each vector, and in the
        # two values of each bilinear term. All other second derivatives are zero.
        self._eta_derivatives: dict[VectorOnRows, Array | None] = {}
        self._eta_cross_derivatives: dict[frozenset[VectorOnRows], Array | None] = {}

        addends = []
        for term in predictor.terms:
            first = term.vectors[0]
            first_values = first.row_values(params)
            multiplier = term.factor
            if len(term.vectors) == 2:
                index = term.vectors[1]
                multiplier = _times(index.row_values(params), term.factor)
                self._eta_derivatives[index] = _times(first_values, term.factor)
                self._eta_cross_derivatives[frozenset(term.vectors)] = term.factor
            self._eta_derivatives[first] = multiplier
            addends.append(_times(first_values, multiplier))

        n_covariates = len(predictor.basis)
        if n_covariates > 0:
            addends.append((predictor.exog @ params.T[:n_covariates]).T)
        if predictor.offset is not None:
            addends.append(predictor.offset)

        self.eta = addends[0]
        for addend in addends[1:]:
            self.eta += addend
        self.log_rate = predictor.transform.inverse(self.eta, predictor.width)

    def gradient(self, score: Array) -> Array:
        predictor = self._predictor
        link_derivative, _ = self._inverse_link_derivatives
        eta_score = _times(score, link_derivative)

        gradient = np.empty((*eta_score.shape[:-1], len(predictor.names)))
        gradient[..., : len(predictor.basis)] = eta_score @ predictor.exog
        for on_rows, derivative in self._eta_derivatives.items():
            gradient[..., on_rows.positions] = on_rows.sum_by_level(_times(eta_score, derivative))
        return gradient

    def information(self, weights: Array, score: Array | None) -> Information:
        derivative, second_derivative = self._inverse_link_derivatives
        if derivative is not None:  # the chain rule, from the log rate to eta
            weights = weights * derivative**2
            if score is not None:
                weights = weights - score * second_derivative
                score = score * derivative
        return self.information_from_eta(weights, score)

    def information_from_eta(self, weights: Array, score: Array | None) -> Information:
        """Return the `information`, for weights and scores that refer to eta."""
        partition = self._predictor.partition
        exog = self._predictor.exog
        block_size, n_blocks = partition.block_positions.shape
        n_dense = partition.dense_positions.size
        blocks = np.empty((block_size, block_size, n_blocks))
        coupling = np.empty((block_size, n_blocks, n_dense))
        dense = np.empty((n_dense, n_dense))
        weighted_derivatives = {
            on_rows: _times(weights, derivative)
            for on_rows, derivative in self._eta_derivatives.items()
        }

        # Between two parameter vectors.
        for first, second, cross_table in partition.pairs:
            by_row = _times(weighted_derivatives[first], self._eta_derivatives[second])
            pair = frozenset((first, second))
            if score is not None and pair in self._eta_cross_derivatives:
                by_row = by_row - _times(score, self._eta_cross_derivatives[pair])

            if second in partition.block_row:  # then so is the first
                i = partition.block_row[first]
                j = partition.block_row[second]
                blocks[i, j] = blocks[j, i] = first.sum_by_level(by_row)
            elif first in partition.block_row:
                row = partition.block_row[first]
                coupling[row, :, partition.dense_slice[second]] = cross_table(by_row)
            else:
                table = cross_table(by_row)
                dense[partition.dense_slice[first], partition.dense_slice[second]] = table
                dense[partition.dense_slice[second], partition.dense_slice[first]] = table.T

        # Between a covariate and any parameter. The covariates come first in the dense part.
        for column, covariate in enumerate(exog.T):
            dense[column, : exog.shape[1]] = (weights * covariate) @ exog
            for on_rows, row in partition.block_row.items():
                by_level = on_rows.sum_by_level(weighted_derivatives[on_rows] * covariate)
                coupling[row, :, column] = by_level
            for on_rows, rows in partition.dense_slice.items():
                by_level = on_rows.sum_by_level(weighted_derivatives[on_rows] * covariate)
                dense[column, rows] = dense[rows, column] = by_level

        if block_size == 0:
            return DenseInformation(dense)
        return BlockInformation(
            blocks, coupling, dense, partition.block_positions, partition.dense_positions
        )

    def log_rate_derivatives(self) -> dict[VectorOnRows, Array]:
        """Return the derivative of each row's log rate in the row's own value of each vector."""
        link_derivative = self._link_derivative_by_row()
        return {
            on_rows: _times(link_derivative, derivative)
            for on_rows, derivative in self._eta_derivatives.items()
        }

    def jacobian(self) -> Array:
        return self.sparse_jacobian().toarray()

    def linear(self) -> tuple[Array, Array]:
        return self.eta, self.sparse_jacobian(linear=True).toarray()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        """Return the Jacobian of the log rates, or of eta if `linear`."""
        n_rows = len(self.eta)
        link_derivative = np.ones(n_rows) if linear else self._link_derivative_by_row()
        columns = [sparse.csr_array(self._predictor.exog * link_derivative[:, None])]
        for on_rows in self._predictor.vectors.values():
            derivatives = _times(link_derivative, self._eta_derivatives[on_rows])
            columns.append(on_rows.sparse_jacobian(derivatives))
        return sparse.hstack(columns, format="csr")

    def _link_derivative_by_row(self) -> Array:
        """Return the derivative of the log rate in eta, as an array even where it is 1."""
        link_derivative, _ = self._inverse_link_derivatives
        return _times(np.ones(len(self.eta)), link_derivative)

    @cached_property
    def _inverse_link_derivatives(self) -> tuple[Array, Array] | tuple[None, None]:
        """The first two derivatives of the log rate in eta; None where eta is the log rate."""
        transform = self._predictor.transform
        if isinstance(transform, Log):
            return None, None
        _, derivative, second_derivative = transform.forward(self.log_rate, self._predictor.width)
        return 1 / derivative, -second_derivative / derivative**3


def _vectors_in_blocks(predictor: SurfacePredictor) -> list[VectorOnRows]:
    """Return the unrestricted vectors of the axes that have the most unrestricted parameters."""
    layout = predictor.layout
    free = [on_rows for name, on_rows in predictor.vectors.items() if layout.is_free(name)]
    if not free:
        return []
    n_params: Counter[tuple[str, ...]] = Counter()
    for on_rows in free:
        n_params[on_rows.vector.axes] += on_rows.size
    largest_axes, _ = n_params.most_common(1)[0]
    return [on_rows for on_rows in free if on_rows.vector.axes == largest_axes]


def _times(values: Array, factor: Array | None) -> Array:
    """Multiply by a factor, where None stands for 1."""
    return values if factor is None else values * factor
