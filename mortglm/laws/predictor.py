"""A law's log rates and their derivatives, by the chain rule from its hazard and its designs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, cast

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.information import DenseInformation, Information, gram
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.engine.transforms import TRANSFORMS
from mortglm.laws.derivatives import AutoDiffHazard, Hazard, evaluate_hazard
from mortglm.laws.quadrature import QuadratureRule, sum_over_nodes
from mortglm.laws.smooth.identifiability import PenaltyNullSpace
from mortglm.laws.sparse_rates import SparseLawRates, summation_matrix
from mortglm.laws.starts import penalised_regression_start, starting_points
from mortglm.samples.formula_limits import require_memory

# A subclass of `Law`. That class imports this file, so the type cannot be named here.
LawClass: TypeAlias = Any
# A hazard's second derivatives, by the numbers of two of its arguments; see `Hazard`.
_SecondDerivatives: TypeAlias = dict[tuple[int, int], Array]

_MANY_PAIRS = 6  # with more second derivatives, one einsum is quicker than a product for each


class RowHazard(Protocol):
    """A hazard function that differs from row to row. Its arguments are rows by nodes."""

    def __call__(self, eta: Array, *shapes: Array) -> Hazard | AutoDiffHazard: ...

    def select(self, index: Any) -> Self:
        """Return the hazard function of the rows that a NumPy index picks."""


class ShapeDesign(NamedTuple):
    """How one shape parameter, such as ``makeham``, depends on its coefficients."""

    names: list[str]  # of the coefficients
    design: Array  # (..., rows, coefficients)
    bound_rows: Array  # ``bound_rows @ coefficients`` must lie within `limits`
    unit: Array  # the coefficients that give 1 in every row
    is_by_cell: bool  # whether each coefficient is the shape's value in some rows
    limits: tuple[float, float] = (0.0, np.inf)

    @property
    def finite_limits(self) -> list[tuple[int, float]]:
        """The sign and value of each finite limit, so that ``sign * shape >= sign * limit``."""
        lower, upper = self.limits
        return [(sign, limit) for sign, limit in ((1, lower), (-1, upper)) if np.isfinite(limit)]


@dataclass(eq=False)
class LawPredictor(Predictor):
    """The log of the hazard's mean over the quadrature nodes within each row's age group.

    The parameters are the coefficients of eta, and then those of each shape in turn.

    Attributes
    ----------
    slices : list of slice
        The positions of the coefficients of each argument of the hazard: eta, then each shape.
    shape_slices : dict
        Those positions for the shapes alone, by name.
    """

    law: LawClass
    row_hazard: RowHazard | None  # if given, it takes the place of the law's hazard
    design: Array  # (..., rows, nodes, coefficients), in working coordinates
    offset: Array  # (..., rows), a known term of eta
    rule: QuadratureRule
    coefficient_names: list[str]  # of eta
    basis: Array
    shapes: dict[str, ShapeDesign]
    coefficient_vectors: dict[str, slice]
    stackable: bool = True
    null_space: PenaltyNullSpace | None = None  # None if there are no smooth terms
    # The last columns of X, if they are sparse, with a row for each node of each row. `design`
    # then has the other columns alone.
    sparse_columns: SparseColumns | None = None
    start_penalty: Penalty | None = None  # if given, the start is a penalised regression
    batch_order = "C"

    def __post_init__(self) -> None:
        self.transform = TRANSFORMS[self.law.default_transform]
        self.names = list(self.coefficient_names)
        self.eta_slice = slice(0, len(self.names))
        self.shape_slices: dict[str, slice] = {}
        for name, shape in self.shapes.items():
            self.shape_slices[name] = slice(len(self.names), len(self.names) + len(shape.names))
            self.names += shape.names
        self.slices = [self.eta_slice, *self.shape_slices.values()]

    @property
    def is_sparse(self) -> bool:
        return self.sparse_columns is not None

    def at(self, params: Array) -> Rates:
        if self.is_sparse:
            return SparseLawRates(self, params)
        if not self.shapes and self.rule.n_nodes == 1:
            return _GLMRates(self, params)
        return LawRates(self, params)

    def select(self, index: Any) -> Self:
        shapes = {
            name: shape._replace(design=shape.design[index]) for name, shape in self.shapes.items()
        }
        curve = None if self.row_hazard is None else self.row_hazard.select(index)
        return replace(
            self,
            row_hazard=curve,
            design=self.design[index],
            sparse_columns=self._select_sparse_rows(index),
            offset=self.offset[index],
            shapes=shapes,
        )

    def with_column_shifted(self, position: int, shift: Array) -> Self:
        return replace(self, design=self.design + shift[:, None, None] * self.basis[position])

    def hazard(self, eta: Array, *shapes: Array, rows: Any = None) -> Hazard | AutoDiffHazard:
        """Evaluate the hazard of every row, or of those that the NumPy index `rows` picks."""
        if self.row_hazard is None:
            return evaluate_hazard(self.law.hazard, eta, *shapes)
        curve = self.row_hazard if rows is None else self.row_hazard.select(rows)
        return curve(eta, *shapes)

    def shapes_at(self, params: Array) -> list[Array]:
        """Return each shape's value in each row, with a last axis of length 1 for the nodes."""
        return [
            shape.design @ params[..., self.shape_slices[name], None]
            for name, shape in self.shapes.items()
        ]

    def mean_design(self) -> Array:
        """Return all the columns of X as a dense array, averaged over each row's nodes."""
        design = sum_over_nodes(self.design, self.rule.weights)
        if self.sparse_columns is None:
            return design
        require_memory(len(design), len(self.coefficient_names), "A dense design")
        return np.hstack([design, self.mean_sparse_columns().toarray()])

    def mean_sparse_columns(self) -> sparse.csr_array:
        """Return the sparse columns of X, averaged over each row's nodes."""
        matrix = cast(SparseColumns, self.sparse_columns).matrix
        if self.rule.n_nodes == 1:
            return matrix
        return summation_matrix(np.tile(self.rule.weights, (len(self.design), 1))) @ matrix

    @cached_property
    def gram(self) -> Callable[[Array], Information]:
        """Takes a weight for each node of each row to X'WX, for a design with sparse columns."""
        return cast(SparseColumns, self.sparse_columns).repeated_gram(_merge_nodes(self.design))

    def without_sparse_columns(self) -> Self:
        """Return the predictor in which the coefficients of the sparse columns are left out."""
        names = self.coefficient_names[: self.design.shape[-1]]
        return replace(self, coefficient_names=names, sparse_columns=None)

    def _select_sparse_rows(self, index: Any) -> SparseColumns | None:
        if self.sparse_columns is None:
            return None
        matrix = self.sparse_columns.matrix
        nodes = np.arange(matrix.shape[0]).reshape(self.design.shape[:2])
        return self.sparse_columns.with_matrix(matrix[nodes[index].ravel()])

    def bounds(self) -> Array:
        blocks = [super().bounds()]
        for name, shape in self.shapes.items():
            for sign, _ in shape.finite_limits:
                block = np.zeros((len(shape.bound_rows), len(self.names)))
                block[:, self.shape_slices[name]] = sign * shape.bound_rows + 0.0  # no -0.0
                blocks.append(block)
        return np.vstack(blocks)

    def limits(self) -> Array:
        blocks = [np.empty(0)]
        for shape in self.shapes.values():
            for sign, limit in shape.finite_limits:
                blocks.append(np.full(len(shape.bound_rows), sign * limit))
        return np.concatenate(blocks)

    def parameter_slices(self) -> dict[str, slice]:
        shape_vectors = {
            name: self.shape_slices[name] for name, shape in self.shapes.items() if shape.is_by_cell
        }
        return self.coefficient_vectors | shape_vectors

    def constraints(self, params: Array) -> Constraints:
        if self.null_space is None:
            return Constraints.none(len(self.names))
        return self.null_space.padded_constraints(len(self.names))

    def starts(self, family: Family) -> list[Array]:
        """Return starting points, with each smooth term in the null space of its penalty."""
        if self.start_penalty is not None:
            return [penalised_regression_start(self, family, self.start_penalty)]
        if self.is_sparse:  # the random effects start at zero
            n_dense = self.design.shape[-1]
            zeros = np.zeros(len(self.coefficient_names) - n_dense)
            starts = self.without_sparse_columns().starts(family)
            return [np.insert(start, n_dense, zeros) for start in starts]
        if self.null_space is None:
            return self.unpenalised_starts(family)

        basis = self.null_space.basis
        n_free = basis.shape[1]
        unpenalised = replace(
            self,
            design=self.design @ basis,
            coefficient_names=self.coefficient_names[:n_free],
            null_space=None,
        )
        starts = unpenalised.starts(family)
        return [np.append(basis @ start[:n_free], start[n_free:]) for start in starts]

    def unpenalised_starts(self, family: Family) -> list[Array]:
        """Return the starting points of a predictor that has no penalised terms."""
        return starting_points(self, family, nested_maxima={})


class LawRates(Rates):
    """The rates ``m = sum_k w_k hazard(eta_k, shapes)``, over the nodes k of a quadrature rule."""

    def __init__(self, predictor: LawPredictor, params: Array) -> None:
        self._predictor = predictor
        self._node_weights = predictor.rule.weights
        self._shape_designs = [shape.design for shape in predictor.shapes.values()]

        eta = _merge_nodes(predictor.design) @ params[..., predictor.eta_slice, None]
        n_rows, n_nodes = predictor.design.shape[-3:-1]
        self._eta = eta.reshape(*eta.shape[:-2], n_rows, n_nodes) + predictor.offset[..., None]

        self._hazard = predictor.hazard(self._eta, *predictor.shapes_at(params))
        self._rate = self._mean_over_nodes(self._hazard.value)
        self.log_rate = np.log(self._rate)

    def gradient(self, score: Array) -> Array:
        return (score[..., None, :] @ self._jacobian)[..., 0, :]

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))

        # With J the gradient of log m, the Hessian of log m is (the Hessian of m) / m - J J'.
        matrix = gram(self._jacobian, weights + score, self._jacobian)
        rate_score = (score / self._rate)[..., None]
        second_derivatives = self._hazard.second
        if len(second_derivatives) > _MANY_PAIRS:
            second_derivatives = self._subtract_scalar_pairs(matrix, rate_score)

        slices = self._predictor.slices
        for (i, j), second_derivative in second_derivatives.items():
            block = self._hessian_block(i, j, rate_score * second_derivative)
            matrix[..., slices[i], slices[j]] -= block
            if i != j:
                matrix[..., slices[j], slices[i]] -= block.swapaxes(-1, -2)
        return DenseInformation(matrix)

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        design = sum_over_nodes(self._predictor.design, self._node_weights)
        return self._mean_over_nodes(self._eta), design

    @cached_property
    def _jacobian(self) -> Array:
        rate = self._rate[..., None]
        blocks = [
            self._chain_rule(argument, derivative / rate)
            for argument, derivative in enumerate(self._hazard.first)
        ]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)

    def _hessian_block(self, i: int, j: int, second_derivative: Array) -> Array:
        """Sum a second derivative in the arguments i <= j over rows, for their coefficients."""
        if j == 0:
            design = _merge_nodes(self._predictor.design)
            weights = (second_derivative * self._node_weights).reshape(design.shape[:-1])
            return gram(design, weights, design)
        return self._chain_rule(i, second_derivative).swapaxes(-1, -2) @ self._shape_designs[j - 1]

    def _subtract_scalar_pairs(self, matrix: Array, rate_score: Array) -> _SecondDerivatives:
        """Subtract from `matrix` the Hessian's entries for the shapes that are one number each.

        Returns the second derivatives that remain to be subtracted.
        """
        predictor = self._predictor
        positions = {}  # of each such shape among the parameters, by its number as an argument
        for argument, (name, shape) in enumerate(predictor.shapes.items(), start=1):
            if shape.names == [name]:
                positions[argument] = predictor.shape_slices[name].start

        remaining = dict(self._hazard.second)
        pairs = [(i, j) for i, j in remaining if i in positions and j in positions]
        if not pairs:
            return remaining

        weights = rate_score * self._node_weights
        stacked = np.empty((len(pairs), *weights.shape))
        for number, pair in enumerate(pairs):
            stacked[number] = remaining.pop(pair)
        entries = np.einsum("p...rn,...rn->...p", stacked, weights)  # pairs, rows, nodes

        rows, columns = np.array([(positions[i], positions[j]) for i, j in pairs]).T
        off_diagonal = np.where(rows != columns, 1.0, 0.0)
        matrix[..., rows, columns] -= entries
        matrix[..., columns, rows] -= entries * off_diagonal
        return remaining

    def _chain_rule(self, argument: int, derivative: Array) -> Array:
        """Turn a derivative in one argument of the hazard into one in that argument's coefficients.

        `derivative` is rows by nodes, and the result is rows by coefficients.
        """
        if argument == 0:
            return sum_over_nodes(self._predictor.design, derivative * self._node_weights)
        return self._mean_over_nodes(derivative)[..., None] * self._shape_designs[argument - 1]

    def _mean_over_nodes(self, values: Array) -> Array:
        return values[..., 0] if values.shape[-1] == 1 else values @ self._node_weights


class _GLMRates(LawRates):
    """Rates that are a function of one eta for each row, as in a generalised linear model.

    The results are those of `LawRates`. Here the derivatives in eta become weights on the design,
    so no Jacobian is formed, which saves about a sixth of a fit's time.
    """

    def gradient(self, score: Array) -> Array:
        eta_score = score * self._log_rate_derivative
        return (eta_score[..., None, :] @ _merge_nodes(self._predictor.design))[..., 0, :]

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        design = _merge_nodes(self._predictor.design)
        squared_derivative = self._log_rate_derivative**2
        weights = weights * squared_derivative
        if score is not None:
            second_derivative = self._hazard.second.get((0, 0), 0.0)
            weights += score * (squared_derivative - self._divide_by_rate(second_derivative))
        return DenseInformation(gram(design, weights, design))

    @cached_property
    def _log_rate_derivative(self) -> Array:
        """The derivative of each log rate in its eta."""
        return self._divide_by_rate(self._hazard.first[0])

    def _divide_by_rate(self, derivative: Array | float) -> Array:
        return (derivative / self._rate[..., None])[..., 0]


def _merge_nodes(design: Array) -> Array:
    """Reshape (..., rows, nodes, columns) to (..., rows * nodes, columns)."""
    *stack_shape, n_rows, n_nodes, n_columns = design.shape
    return design.reshape(*stack_shape, n_rows * n_nodes, n_columns)
