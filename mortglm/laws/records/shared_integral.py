"""The integral of a hazard along lives that share their nodes; `shared_nodes` builds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.gauss_quadrature import Refinement
from mortglm.laws.records.mean_hazards import MeanHazards
from mortglm.laws.records.panels import RULE, PanelWeights


class Multipliers(NamedTuple):
    """The factors ``exp(design @ loading @ params + offset)`` on the hazards of the pieces."""

    design: Array | sparse.csr_array  # pieces by the columns that are constant along a piece
    loading: Array  # those columns by the working parameters
    offset: Array

    def weighted_design(self, weights: Array) -> Array | sparse.csr_array:
        if isinstance(self.design, np.ndarray):
            return self.design * weights[:, None]
        return sparse.diags_array(weights) @ self.design


@dataclass(frozen=True, eq=False)
class SharedIntegral:
    """Mean hazards as sums over the pieces of each life.

    A piece gives ``weights @ (the hazard at the nodes)``, times its multiplier if it has one.
    """

    nodes: LawPredictor  # of the hazard at each node
    weights: PanelWeights  # pieces by nodes
    n_pieces: Array | None  # of each life; None if no life is cut
    multipliers: Multipliers | None  # only if the hazard is exp(eta)
    refinement: Refinement | None  # what nodes of each life's own would need

    def at(self, params: Array) -> "SharedMeans":
        return SharedMeans(self, params)

    def by_piece(self, by_life: Array) -> Array:
        """Give each piece the value of its life."""
        return by_life if self.n_pieces is None else by_life.repeat(self.n_pieces)

    def by_life(self, by_piece: Array) -> Array:
        """Sum over the pieces of each life."""
        if self.n_pieces is None:
            return by_piece
        return np.add.reduceat(by_piece, self.n_pieces.cumsum() - self.n_pieces)

    def counts_by_panel(self, deaths: Array, exposure: Array) -> tuple[LawPredictor, Array, Array]:
        """Return the predictor of a middle node of each panel, and its deaths and exposure."""
        last_panels = self.weights.last_panels
        if self.n_pieces is not None:
            last_panels = last_panels[self.n_pieces.cumsum() - 1]
        node_exposure = self.weights.transposed_times(self.by_piece(exposure))
        panel_exposure = node_exposure.reshape(-1, RULE.n_nodes).sum(axis=1)
        middles = self.nodes.select(slice(RULE.n_nodes // 2, None, RULE.n_nodes))
        return middles, np.bincount(last_panels, deaths, len(panel_exposure)), panel_exposure


class SharedMeans(MeanHazards):
    """A `SharedIntegral` at given parameters."""

    def __init__(self, integral: SharedIntegral, params: Array) -> None:
        self._integral = integral
        self._node_rates = integral.nodes.at(params)
        self._node_hazards = np.exp(self._node_rates.log_rate)
        self._scales: Array | float = 1.0  # the multiplier of each piece
        if integral.multipliers is not None:
            design, loading, offset = integral.multipliers
            self._scales = np.exp(design @ (loading @ params) + offset)
        self._piece_terms = self._scales * integral.weights.times(self._node_hazards)
        self.value = integral.by_life(self._piece_terms)

    def gradient(self, weights: Array) -> Array:
        weights = self._integral.by_piece(weights)
        gradient = self._node_rates.gradient(self._weighted_hazards(weights))
        if self._integral.multipliers is None:
            return gradient
        design, loading, _ = self._integral.multipliers
        return gradient + (design.T @ (weights * self._piece_terms)) @ loading

    def hessian(self, weights: Array) -> Array:
        # With J the gradient of log h, the Hessian of h is h (J J' + the Hessian of log h).
        weights = self._integral.by_piece(weights)
        weighted_hazards = self._weighted_hazards(weights)
        matrix = self._node_rates.information(weighted_hazards, -weighted_hazards).dense()
        return matrix + self._multiplier_terms(weights)

    def expected_information(self, expected: Array) -> Array:
        weights = self._integral.by_piece(expected / self.value)
        matrix = self._node_rates.information(self._weighted_hazards(weights), None).dense()
        return matrix + self._multiplier_terms(weights)

    def jacobian(self) -> Array:
        integral = self._integral
        node_jacobian = self._node_hazards[:, None] * self._node_rates.jacobian()
        columns = [  # one at a time, as there may be many more pieces than lives
            integral.by_life(self._scales * integral.weights.times(column))
            for column in node_jacobian.T
        ]
        jacobian = np.array(columns).T
        if integral.multipliers is None:
            return jacobian
        design = integral.multipliers.weighted_design(self._piece_terms)
        lives = integral.by_piece(np.arange(len(self.value)))
        sums = sparse.csr_array((np.ones(len(lives)), (lives, np.arange(len(lives)))))
        return jacobian + (sums @ design) @ integral.multipliers.loading

    def relative_errors(self) -> Array:
        """Return about how far each life's mean is off, because the hazard is no polynomial."""
        errors = self._scales * self._integral.weights.errors(self._node_hazards)
        return self._integral.by_life(errors) / self.value

    def _weighted_hazards(self, weights: Array) -> Array:
        """Return each node's term in the weighted sum over the pieces."""
        return self._node_hazards * self._integral.weights.transposed_times(weights * self._scales)

    def _multiplier_terms(self, weights: Array) -> Array | float:
        """Return what the multipliers add to the weighted sum of the means of ``h J J'``."""
        multipliers = self._integral.multipliers
        if multipliers is None:
            return 0.0
        design, loading, _ = multipliers
        square = design.T @ multipliers.weighted_design(weights * self._piece_terms)
        scaled_design = multipliers.weighted_design(weights * self._scales)
        by_node = self._integral.weights.transposed_times(scaled_design)
        cross = loading.T @ ((by_node.T * self._node_hazards) @ self._node_rates.jacobian())
        return loading.T @ (square @ loading) + cross + cross.T
