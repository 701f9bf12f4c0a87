"""The predictor of individual lives under a law with random terms, whose Jacobian is sparse.

If the hazard is exp(eta) and the random terms are constant along each life, they multiply the mean
hazard of the law without them. Otherwise the whole hazard is integrated by Gauss quadrature.
"""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.families import Family
from mortglm.engine.information import Information, gram
from mortglm.engine.penalty import SparseEntries
from mortglm.engine.sparse_columns import SparseColumns
from mortglm.engine.survival_likelihood import LifeRates
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.gauss_quadrature import QuadratureIntegral, Refinement
from mortglm.laws.records.predictor import LivesPredictor
from mortglm.laws.sparse_rates import join_columns
from mortglm.samples.formula_limits import require_memory


class RandomLivesPredictor(LivesPredictor):
    """A `LivesPredictor` with sparse columns.

    Parameters
    ----------
    exits, died, refinement
        As in `LivesPredictor`.
    fixed : LivesPredictor or None
        That of the law without its random terms; None if there is no other term.
    whole : QuadratureIntegral or None
        The integral of the whole hazard; None if the random terms multiply that of `fixed`.
    """

    def __init__(
        self,
        exits: LawPredictor,
        fixed: LivesPredictor | None,
        whole: QuadratureIntegral | None,
        died: Array,
        refinement: Refinement | None,
    ) -> None:
        integral = cast(LivesPredictor, fixed).integral if whole is None else whole
        super().__init__(exits, integral, died, refinement)
        self.is_product = whole is None
        self.columns = cast(SparseColumns, exits.sparse_columns)
        self.n_dense = exits.design.shape[-1]
        self._fixed = fixed

    def at(self, params: Array) -> LifeRates:
        return _ProductRates(self, params) if self.is_product else _QuadratureRates(self, params)

    def starts(self, family: Family) -> list[Array]:
        """Start as the law without random terms does, with every random effect at zero."""
        if self._fixed is None:
            return [np.zeros(len(self.names))]
        zeros = np.zeros(self.columns.matrix.shape[1])
        return [np.insert(start, self.n_dense, zeros) for start in self._fixed.starts(family)]


class _SparseLifeRates(LifeRates):
    """The log of each life's mean hazard m, and the hazard at each death."""

    def __init__(self, predictor: RandomLivesPredictor, params: Array, means: Array) -> None:
        self._predictor = predictor
        self._params = params
        self._means = means
        self.log_rate = np.log(means)
        self.at_deaths = predictor.rates_at_deaths(params)

    @abstractmethod
    def _hessian(self, expected: Array) -> Information:
        """Return the Hessian of the sum of the expected deaths, given each life's."""

    @abstractmethod
    def _log_rate_jacobian(self) -> sparse.csr_array:
        """Return the Jacobian of `log_rate`."""

    def information(self, weights: Array, score: Array | None) -> Information:
        if score is None:
            return self._gram(weights)
        # With J the gradient of log m, the Hessian of log m is (the Hessian of m) / m - J J'.
        information = self._hessian(-score)
        if (weights + score).any():  # they are all zero in the likelihood of lives
            return information + self._gram(weights + score)
        return information

    def jacobian(self) -> Array:
        require_memory(len(self.log_rate), len(self._params), "A dense Jacobian")
        return self.sparse_jacobian().toarray()

    def compact_jacobian(self) -> sparse.csr_array:
        return self.sparse_jacobian()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        return self.linear()[1] if linear else self._log_rate_jacobian()

    def linear(self) -> tuple[Array, sparse.csr_array]:
        """Return eta at each exit."""
        return self._predictor.exits.at(self._params).linear()

    def _gram(self, weights: Array) -> Information:
        """Return J' diag(weights) J."""
        jacobian = self._log_rate_jacobian()
        n_dense = self._predictor.n_dense
        n_eta = self._predictor.exits.eta_slice.stop
        columns = self._predictor.columns.with_matrix(jacobian[:, n_dense:n_eta])
        information = columns.gram(jacobian[:, :n_dense].toarray(), weights)

        of_shapes = jacobian.T @ (jacobian[:, n_eta:].toarray() * weights[:, None])
        for position, row in enumerate(of_shapes.T, start=n_eta):
            information = information.with_last_parameter(row[:position], np.asarray(row[position]))
        return information


class _ProductRates(_SparseLifeRates):
    """The mean hazards ``exp(Z u)`` times those of the law without its random terms."""

    def __init__(self, predictor: RandomLivesPredictor, params: Array) -> None:
        n_dense = predictor.n_dense
        self._fixed = predictor.integral.at(params[:n_dense])
        ratios = np.exp(predictor.columns.matrix @ params[n_dense:])
        super().__init__(predictor, params, ratios * self._fixed.value)

    def gradient(self, score: Array) -> Array:
        of_fixed = self._fixed.gradient(score / self._fixed.value)
        return np.append(of_fixed, self._predictor.columns.matrix.T @ score)

    def integrated_information(self, expected: Array) -> Information:
        return self._hessian(expected)  # since the log hazard is linear

    def _hessian(self, expected: Array) -> Information:
        # The dense columns also change within each life, which the Jacobian does not show.
        jacobian = self._fixed_jacobian
        within_lives = self._fixed.hessian(expected / self._fixed.value)
        within_lives = within_lives - gram(jacobian, expected, jacobian)
        rows, columns = np.indices(within_lives.shape)
        entries = SparseEntries(rows.ravel(), columns.ravel(), within_lives.ravel())
        return self._predictor.columns.gram(jacobian, expected).plus(entries)

    def _log_rate_jacobian(self) -> sparse.csr_array:
        return join_columns(self._fixed_jacobian, self._predictor.columns.matrix)

    @cached_property
    def _fixed_jacobian(self) -> Array:
        return self._fixed.jacobian() / self._fixed.value[:, None]


class _QuadratureRates(_SparseLifeRates):
    """The mean hazards as weighted sums of the hazard at nodes."""

    def __init__(self, predictor: RandomLivesPredictor, params: Array) -> None:
        integral = cast(QuadratureIntegral, predictor.integral)
        self._weights = integral.weights
        self._nodes = cast(LawPredictor, integral.nodes).at(params)
        self._hazards = np.exp(self._nodes.log_rate)
        super().__init__(predictor, params, self._weights @ self._hazards)

    def gradient(self, score: Array) -> Array:
        return self._nodes.gradient(self._shared_among_nodes(score))

    def integrated_information(self, expected: Array) -> Information:
        return self._nodes.information(self._shared_among_nodes(expected), None)

    def _hessian(self, expected: Array) -> Information:
        # With J the gradient of log h, the Hessian of h is h (J J' + the Hessian of log h).
        by_node = self._shared_among_nodes(expected)
        return self._nodes.information(by_node, -by_node)

    def _log_rate_jacobian(self) -> sparse.csr_array:
        shares = sparse.diags_array(1 / self._means) @ self._weights
        shares = shares @ sparse.diags_array(self._hazards)
        return sparse.csr_array(shares @ self._nodes.sparse_jacobian())

    def _shared_among_nodes(self, values: Array) -> Array:
        """Share each life's value among its nodes, in proportion to their parts of its hazard."""
        return self._hazards * (self._weights.T @ (values / self._means))
