"""The predictor at very many nodes, with no matrix of all the nodes by all the coefficients.

A smooth has many columns, but few of them are not zero at any one node. So the nodes are sorted
into blocks that lie close together along every smooth, and each block keeps only its own columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.information import DenseInformation
from mortglm.engine.predictor import Rates
from mortglm.laws.predictor import LawPredictor, RowHazard
from mortglm.laws.quadrature import RULES, Nodes
from mortglm.laws.structure import LawStructure
from mortglm.samples.smooths import SmoothDesign

_BLOCK_SIZE = 8192  # nodes, whose arrays fit the processor's cache
_NODES_PER_BATCH = 250_000  # whose rows of data are held at once
_SEGMENTS_PER_BAND = 3  # of each axis of a smooth


class _Block(NamedTuple):
    nodes: slice
    positions: Array  # of the parameters that it keeps
    predictor: LawPredictor


@dataclass(frozen=True, eq=False)
class NodeBlocks:
    """What a `QuadratureIntegral` needs of a `LawPredictor`, from one predictor for each block."""

    blocks: list[_Block]
    n_params: int
    row_hazard: RowHazard | None  # of all the nodes

    @classmethod
    def of(
        cls, structure: LawStructure, rows_of: Callable[[Array], pd.DataFrame], n_nodes: int
    ) -> tuple[Self, Array]:
        """Return the blocks, and the order in which they hold the nodes.

        `rows_of` takes the positions of some nodes to their rows of data.
        """
        batches = np.array_split(np.arange(n_nodes), n_nodes // _NODES_PER_BATCH + 1)
        bands = np.concatenate([_bands(structure, rows_of(batch)) for batch in batches], axis=1)
        order = np.lexsort(bands) if len(bands) else np.arange(n_nodes)

        blocks = []
        for first in range(0, n_nodes, _BLOCK_SIZE):
            nodes = slice(first, first + _BLOCK_SIZE)
            whole = structure.predictor_at_exact_ages(rows_of(order[nodes]))
            columns = np.flatnonzero(whole.design[:, 0].any(axis=0))
            positions = np.r_[columns, whole.eta_slice.stop : len(whole.names)]
            predictor = replace(
                whole,
                design=np.asfortranarray(whole.design[:, 0, columns])[:, None],
                coefficient_names=[whole.names[column] for column in columns],
            )
            blocks.append(_Block(nodes, positions, predictor))

        row_hazard = None
        if whole.row_hazard is not None:
            rows = rows_of(order)
            row_hazard = structure.row_hazard(Nodes(rows, rows, RULES[None], is_fitted=False))
        return cls(blocks, len(whole.names), row_hazard), order

    def at(self, params: Array) -> "BlockRates":
        return BlockRates(self, params)

    def joined(self, nodes: Array, basis: Array) -> LawPredictor:
        """Return one predictor of the nodes in a mask, with eta's coefficients in a `basis`."""
        parts = [block.predictor.select(nodes[block.nodes]) for block in self.blocks]
        designs = [
            part.design[:, 0] @ basis[block.positions[part.eta_slice]]
            for part, block in zip(parts, self.blocks, strict=True)
        ]
        shapes = {
            name: shape._replace(design=np.vstack([part.shapes[name].design for part in parts]))
            for name, shape in parts[0].shapes.items()
        }
        return replace(
            parts[0],
            row_hazard=None if self.row_hazard is None else self.row_hazard.select(nodes),
            design=np.vstack(designs)[:, None],
            offset=np.concatenate([part.offset for part in parts]),
            shapes=shapes,
        )


class BlockRates:
    """The hazard at the nodes of `NodeBlocks`, with the methods of `Rates` that a mean needs."""

    def __init__(self, nodes: NodeBlocks, params: Array) -> None:
        self._n_params = nodes.n_params
        self._blocks = nodes.blocks
        self._params = params
        self.log_rate = np.concatenate([self._rates(block).log_rate for block in self._blocks])

    def gradient(self, score: Array) -> Array:
        gradient = np.zeros(self._n_params)
        for block in self._blocks:
            gradient[block.positions] += self._rates(block).gradient(score[block.nodes])
        return gradient

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        matrix = np.zeros((self._n_params, self._n_params))
        for block in self._blocks:
            block_score = None if score is None else score[block.nodes]
            information = self._rates(block).information(weights[block.nodes], block_score)
            matrix[np.ix_(block.positions, block.positions)] += information.dense()
        return DenseInformation(matrix)

    def summed_jacobian(self, weights: sparse.csr_array) -> Array:
        """Return ``weights @ J``, for the Jacobian J of the log rates."""
        by_node = weights.T.tocsr()
        jacobian = np.zeros((weights.shape[0], self._n_params))
        for block in self._blocks:
            block_weights = by_node[block.nodes]
            rows = np.unique(block_weights.indices)
            sums = block_weights[:, rows].T @ self._rates(block).jacobian()
            jacobian[np.ix_(rows, block.positions)] += sums
        return jacobian

    def _rates(self, block: _Block) -> Rates:
        """Evaluate a block again, since all the blocks' derivatives would fill the memory."""
        return block.predictor.at(self._params[block.positions])


def _bands(structure: LawStructure, rows: pd.DataFrame) -> Array:
    """Return a row for each axis of each smooth, with the band in which each node lies."""
    bands = []
    for design in structure.designs:
        if isinstance(design, SmoothDesign):
            for term in design.smooths:
                for axis, values in zip(term.axes, term.values(rows), strict=True):
                    bands.append((values - axis.origin) // (_SEGMENTS_PER_BAND * axis.step))
    return np.array(bands, dtype=np.int16).reshape(len(bands), len(rows))
