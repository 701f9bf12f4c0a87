"""A law's log rates and their derivatives, where the design has sparse columns."""

from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.information import Information, gram
from mortglm.engine.predictor import Rates
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.laws.quadrature import sum_over_nodes
from mortglm.samples.formula_limits import require_memory

# A `LawPredictor`. That class imports this file, so the type cannot be named here.
_Predictor: TypeAlias = Any


class SparseLawRates(Rates):
    """The rates of `LawRates`, for ``eta = [D, Z] b`` with dense columns D and sparse ones Z.

    The shapes join the border of the information.
    """

    def __init__(self, predictor: _Predictor, params: Array) -> None:
        self._predictor = predictor
        self._columns = cast(SparseColumns, predictor.sparse_columns)
        self._node_weights = predictor.rule.weights
        n_rows, n_nodes, n_dense = predictor.design.shape
        self._dense = predictor.design.reshape(n_rows * n_nodes, n_dense)

        coefficients = params[..., predictor.eta_slice]
        eta = coefficients[..., :n_dense] @ self._dense.T
        eta += (self._columns.matrix @ coefficients[..., n_dense:].T).T
        self._eta = eta.reshape(*eta.shape[:-1], n_rows, n_nodes) + predictor.offset[:, None]

        self._hazard = predictor.hazard(self._eta, *predictor.shapes_at(params))
        self._rate = self._sum_over_nodes(self._weighted(self._hazard.value))
        self.log_rate = np.log(self._rate)

    def gradient(self, score: Array) -> Array:
        of_eta = self._to_coefficients(score[..., None] * self._eta_derivatives)
        of_shapes = (score[..., None, :] @ self._shape_jacobian)[..., 0, :]
        return np.concatenate([of_eta, of_shapes], axis=-1)

    def information(self, weights: Array, score: Array | None) -> Information:
        # With J the gradient of log m, the Hessian of log m is (the Hessian of m) / m - J J'.
        curvatures = {}
        if score is not None:
            weights = weights + score
            rate_score = (score / self._rate)[:, None]
            for pair, second_derivative in self._hazard.second.items():
                curvatures[pair] = rate_score * self._weighted(second_derivative)
        information = self._eta_information(weights, curvatures.pop((0, 0), None))
        return self._with_shapes(information, weights, curvatures)

    def jacobian(self) -> Array:
        require_memory(len(self.log_rate), len(self._predictor.names), "A dense Jacobian")
        return self.sparse_jacobian().toarray()

    def compact_jacobian(self) -> sparse.csr_array:
        return self.sparse_jacobian()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        if linear:
            return join_columns(*self._summed_design(np.ones(self._eta.shape) * self._node_weights))
        return join_columns(*self._summed_design(self._eta_derivatives), self._shape_jacobian)

    def linear(self) -> tuple[Array, sparse.csr_array]:
        return self._eta @ self._node_weights, self.sparse_jacobian(linear=True)

    def changes_from(self, columns: sparse.csr_array, *, linear: bool = False) -> sparse.csr_array:
        """Return the Jacobian of the log rates, or of eta, in further `columns` of the design."""
        weights = np.ones(self._eta.shape) * self._node_weights if linear else self._eta_derivatives
        return summation_matrix(weights) @ columns

    def _eta_information(self, weights: Array, curvature: Array | None) -> Information:
        """Return the information on eta's coefficients. `curvature` is rows by nodes."""
        if len(self._node_weights) == 1:
            weights = weights * self._eta_derivatives[:, 0] ** 2
            if curvature is not None:
                weights -= curvature[:, 0]
            return self._predictor.gram(weights)

        dense, matrix = self._summed_design(self._eta_derivatives)
        information = self._columns.with_matrix(matrix).gram(dense, weights)
        if curvature is None:
            return information
        return information + self._predictor.gram(-curvature.ravel())

    def _with_shapes(
        self, information: Information, weights: Array, curvatures: dict[tuple[int, int], Array]
    ) -> Information:
        """Append the rows and columns of the shapes' coefficients."""
        predictor = self._predictor
        if not predictor.shapes:
            return information
        n_eta = predictor.eta_slice.stop
        jacobian = self._shape_jacobian
        designs = [shape.design for shape in predictor.shapes.values()]

        # The shapes' rows of the matrix, with a column for every parameter.
        weighted = (jacobian.T * weights)[..., None] * self._eta_derivatives
        rows = np.hstack([self._to_coefficients(weighted), gram(jacobian, weights, jacobian)])
        for (i, j), curvature in curvatures.items():
            first = predictor.slices[i]
            second = predictor.slices[j]
            if i == 0:
                block = self._to_coefficients(designs[j - 1].T[..., None] * curvature)
            else:
                block = gram(designs[j - 1], curvature.sum(axis=1), designs[i - 1])
            rows[second.start - n_eta : second.stop - n_eta, first] -= block

        # As i <= j, that has filled the lower triangle, which is all that is read.
        for position, row in enumerate(rows, start=n_eta):
            information = information.with_last_parameter(row[:position], np.asarray(row[position]))
        return information

    def _to_coefficients(self, values: Array) -> Array:
        """Return X' values, for `values` of shape (..., rows, nodes)."""
        flat = values.reshape(*values.shape[:-2], -1)
        return np.concatenate([flat @ self._dense, (self._columns.matrix.T @ flat.T).T], axis=-1)

    def _summed_design(self, weights: Array) -> tuple[Array, sparse.csr_array]:
        """Return D and Z summed over each row's nodes, with `weights` as rows by nodes."""
        dense = sum_over_nodes(self._predictor.design, weights)
        return dense, summation_matrix(weights) @ self._columns.matrix

    def _weighted(self, values: Array) -> Array:
        return values if len(self._node_weights) == 1 else values * self._node_weights

    def _sum_over_nodes(self, values: Array) -> Array:
        return values[..., 0] if values.shape[-1] == 1 else values.sum(axis=-1)

    @cached_property
    def _eta_derivatives(self) -> Array:
        """The derivative of each log rate in the eta of each of its nodes."""
        return self._weighted(self._hazard.first[0] / self._rate[..., None])

    @cached_property
    def _shape_jacobian(self) -> Array:
        blocks = [np.empty((*self._rate.shape, 0))]
        shapes = self._predictor.shapes.values()
        for shape, derivative in zip(shapes, self._hazard.first[1:], strict=True):
            relative = self._weighted(derivative / self._rate[..., None])
            blocks.append(self._sum_over_nodes(relative)[..., None] * shape.design)
        return np.concatenate(blocks, axis=-1)


def join_columns(*blocks: Array | sparse.sparray) -> sparse.csr_array:
    """Return dense and sparse matrices side by side, as one sparse matrix."""
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def summation_matrix(weights: Array) -> sparse.csr_array:
    """Return the matrix that sums over each row's nodes, with `weights` as rows by nodes."""
    n_rows, n_nodes = weights.shape
    entries = (weights.ravel(), np.arange(weights.size), np.arange(n_rows + 1) * n_nodes)
    return sparse.csr_array(entries, shape=(n_rows, weights.size))
