"""The integral along lives that are cut into `pieces`, as a sum over those."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws.records.mean_hazards import Integral, MeanHazards, PoissonCounts
from mortglm.samples.spans import Spans


@dataclass(frozen=True, eq=False)
class _SumOverPieces:
    """Mean hazards as ``shares @ (the mean hazard of each piece)``."""

    pieces: Integral  # which takes each piece for a life
    shares: sparse.csr_array  # lives by pieces: a piece's part of the time of its life

    def at(self, params: Array) -> MeanHazards:
        return _SummedMeans(self.pieces.at(params), self.shares)

    def poisson_counts(self, deaths: Array, exposure: Array) -> PoissonCounts | None:
        piece_deaths = np.zeros(self.shares.shape[1])
        piece_deaths[self.shares.indptr[1:] - 1] = deaths
        return self.pieces.poisson_counts(piece_deaths, self.shares.T @ exposure)


def sum_over_pieces(integral: Integral, spans: Spans) -> Integral:
    """Return the integral of the lives, given that of their pieces, which are the `spans`."""
    n_pieces = np.bincount(spans.life)
    if n_pieces.max() == 1:
        return integral
    lengths = spans.stop - spans.start
    shares = lengths / np.bincount(spans.life, lengths)[spans.life]
    row_starts = np.append(0, n_pieces.cumsum())
    return _SumOverPieces(integral, sparse.csr_array((shares, np.arange(len(shares)), row_starts)))


class _SummedMeans(MeanHazards):
    def __init__(self, pieces: MeanHazards, shares: sparse.csr_array) -> None:
        self._pieces = pieces
        self._shares = shares
        self.value = shares @ pieces.value

    def gradient(self, weights: Array) -> Array:
        return self._pieces.gradient(self._shares.T @ weights)

    def hessian(self, weights: Array) -> Array:
        return self._pieces.hessian(self._shares.T @ weights)

    def expected_information(self, expected: Array) -> Array:
        exposure = self._shares.T @ (expected / self.value)
        return self._pieces.expected_information(exposure * self._pieces.value)

    def jacobian(self) -> Array:
        return self._pieces.summed_jacobian(self._shares)

    def errors(self) -> Array:
        return self._shares @ self._pieces.errors()
