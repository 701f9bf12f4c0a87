"""The integral of a hazard along lives that share their nodes; `shared_nodes` builds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.mean_hazards import MeanHazards, PoissonCounts
from mortglm.laws.records.panels import RULE, PanelWeights


class Multipliers(NamedTuple):
    """The factors ``exp(design @ loading @ params + offset)`` on the hazards of the lives."""

    design: Array | sparse.csr_array  # lives by the columns that are constant along a life
    loading: Array  # those columns by the working parameters
    offset: Array

    def weighted_design(self, weights: Array) -> Array | sparse.csr_array:
        if isinstance(self.design, np.ndarray):
            return self.design * weights[:, None]
        return sparse.diags_array(weights) @ self.design


@dataclass(frozen=True, eq=False)
class SharedIntegral:
    """Mean hazards as ``weights @ (the hazard at the nodes)``, times any multipliers."""

    nodes: LawPredictor  # of the hazard at each node
    weights: PanelWeights  # lives by nodes
    last_panels: Array  # the panel of each life's exit
    multipliers: Multipliers | None  # only if the hazard is exp(eta)

    def at(self, params: Array) -> MeanHazards:
        return _SharedMeans(self, params)

    def poisson_counts(self, deaths: Array, exposure: Array) -> PoissonCounts | None:
        """Count by panel, at a middle node: the weight of a single node may be negative."""
        if self.multipliers is not None:
            return None
        node_exposure = self.weights.transposed_times(exposure)
        panel_exposure = node_exposure.reshape(-1, RULE.n_nodes).sum(axis=1)
        panel_deaths = np.bincount(self.last_panels, deaths, len(panel_exposure))
        middles = self.nodes.select(slice(RULE.n_nodes // 2, None, RULE.n_nodes))
        return PoissonCounts(middles, panel_deaths, panel_exposure)


class _SharedMeans(MeanHazards):
    """A `SharedIntegral` at given parameters."""

    def __init__(self, integral: SharedIntegral, params: Array) -> None:
        self._node_weights = integral.weights
        self._multipliers = integral.multipliers
        self._node_rates = integral.nodes.at(params)
        self._node_hazards = np.exp(self._node_rates.log_rate)
        self._scales: Array | float = 1.0  # the multiplier of each life
        if self._multipliers is not None:
            design, loading, offset = self._multipliers
            self._scales = np.exp(design @ (loading @ params) + offset)
        self.value = self._scales * self._node_weights.times(self._node_hazards)

    def gradient(self, weights: Array) -> Array:
        gradient = self._node_rates.gradient(self._weighted_hazards(weights))
        if self._multipliers is None:
            return gradient
        design, loading, _ = self._multipliers
        return gradient + (design.T @ (weights * self.value)) @ loading

    def hessian(self, weights: Array) -> Array:
        # With J the gradient of log h, the Hessian of h is h (J J' + the Hessian of log h).
        weighted_hazards = self._weighted_hazards(weights)
        matrix = self._node_rates.information(weighted_hazards, -weighted_hazards).dense()
        return matrix + self._multiplier_terms(weights)

    def expected_information(self, expected: Array) -> Array:
        weights = expected / self.value
        matrix = self._node_rates.information(self._weighted_hazards(weights), None).dense()
        return matrix + self._multiplier_terms(weights)

    def jacobian(self) -> Array:
        return self.summed_jacobian(sparse.eye_array(len(self.value), format="csr"))

    def summed_jacobian(self, weights: sparse.csr_array) -> Array:
        scales = sparse.diags_array(np.broadcast_to(self._scales, self.value.shape))
        summed = self._node_weights.summed(weights @ scales)
        jacobian = summed.times(self._node_hazards[:, None] * self._node_rates.jacobian())
        if self._multipliers is not None:
            design = weights @ self._multipliers.weighted_design(self.value)
            jacobian += design @ self._multipliers.loading
        return jacobian

    def errors(self) -> Array:
        return self._scales * self._node_weights.errors(self._node_hazards)

    def _weighted_hazards(self, weights: Array) -> Array:
        """Return each node's term in ``weights @ value``."""
        return self._node_hazards * self._node_weights.transposed_times(weights * self._scales)

    def _multiplier_terms(self, weights: Array) -> Array | float:
        """Return what the multipliers add to the weighted sum of the means of ``h J J'``."""
        if self._multipliers is None:
            return 0.0
        design, loading, _ = self._multipliers
        square = design.T @ self._multipliers.weighted_design(weights * self.value)
        scaled_design = self._multipliers.weighted_design(weights * self._scales)
        by_node = self._node_weights.transposed_times(scaled_design)
        cross = loading.T @ ((by_node.T * self._node_hazards) @ self._node_rates.jacobian())
        return loading.T @ (square @ loading) + cross + cross.T
