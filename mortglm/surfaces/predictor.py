"""A surface's rates and derivatives, by sums over rows: no design matrix is built."""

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
from mortglm.surfaces.gauge import Gauge
from mortglm.surfaces.layout import CrossTable, Layout, Placed, PlacedTerm
from mortglm.surfaces.starts import starting_points


class SurfacePredictor(Predictor):
    """``eta = X b`` plus the terms, where eta is the rate on the scale of `transform`."""

    batch_order = "F"

    def __init__(
        self,
        names: list[str],
        layout: Layout,
        gauge: Gauge,
        terms: list[PlacedTerm],
        exog: Array,
        basis: Array,
        transform: Transform,
        width: Array,
    ) -> None:
        self.names, self.layout, self.gauge, self.terms = names, layout, gauge, terms
        self.exog, self.basis = exog @ basis, basis
        self.transform, self.width = transform, width
        self.placed = [placed for term in terms for placed in term.pieces]
        self.offset: Array | None = None

    def with_gauge(self, gauge: Gauge) -> Self:
        other = copy.copy(self)
        other.gauge = gauge
        return other

    def with_offset(self, offset: Array) -> Self:
        """Return the predictor with a known addition to eta."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def at(self, params: Array) -> "SurfaceRates":
        return SurfaceRates(self, params)

    def starts(self, family: Family) -> list[Array]:
        log_rate, precision = family.crude()
        eta, slope, _ = self.transform.forward(log_rate, self.width)
        eta = eta if self.offset is None else eta - self.offset
        starts = starting_points(self, eta, precision / slope**2)
        starts = list(map(self.normalize, starts)) if self.layout.smooth else starts
        if not family.extra_names:
            return starts
        return [np.append(start, family.start_extra(self.at(start).log_rate)) for start in starts]

    def constraints(self, params: Array) -> Constraints:
        return self.gauge.constraints(params)

    def step_constraints(self, params: Array) -> Array:
        return self.gauge.step_constraints(params)

    def normalize(self, params: Array) -> Array:
        return self.gauge.normalize(params)

    def runs(self) -> dict[str, slice]:
        return self.layout.where

    @cached_property
    def blocks(self) -> "_Blocks":
        return _Blocks(self)


class _Blocks:
    """Which pieces the solver eliminates: the unrestricted ones on the axis that has the most."""

    def __init__(self, predictor: SurfacePredictor) -> None:
        free = [p for p in predictor.placed if p.piece.name not in predictor.layout.restrict]
        sizes: Counter[tuple[str, ...]] = Counter()
        for placed in free:
            sizes[placed.piece.axes] += placed.size
        inner = [p for p in free if p.piece.axes == sizes.most_common(1)[0][0]]
        positions = np.arange(len(predictor.names))
        self.slot = {placed: slot for slot, placed in enumerate(inner)}
        self.inside = np.array([positions[p.where] for p in inner] or np.empty((0, 0)), dtype=int)
        self.outside = np.delete(positions, self.inside.ravel())
        self.range: dict[Placed, slice] = {}
        for placed in (placed for placed in predictor.placed if placed not in self.slot):
            first = int(np.searchsorted(self.outside, placed.where.start))
            self.range[placed] = slice(first, first + placed.size)
        # Each pair of pieces, the eliminated one first, with the way to sum rows by both.
        self.pairs = [
            (u, v, CrossTable(u, v))
            for u, v in combinations_with_replacement([*self.slot, *self.range], 2)
        ]


class SurfaceRates(Rates):
    def __init__(self, predictor: SurfacePredictor, params: Array) -> None:
        self._predictor = predictor
        self._slopes: dict[Placed, Array | None] = {}  # of eta in a piece; None stands for 1
        self._products: dict[frozenset[Placed], Array | None] = {}
        addends = []
        for term in predictor.terms:
            first, *others = term.pieces
            value, slope = first.by_row(params), term.factor
            for second in others:
                self._slopes[second] = _times(value, term.factor)
                self._products[frozenset(term.pieces)] = term.factor
                slope = _times(second.by_row(params), term.factor)
            self._slopes[first] = slope
            addends.append(_times(value, slope))
        if len(predictor.basis):
            addends.append((predictor.exog @ params.T[: len(predictor.basis)]).T)
        self.eta, *rest = addends
        for addend in rest if predictor.offset is None else [*rest, predictor.offset]:
            self.eta += addend
        self.log_rate = predictor.transform.inverse(self.eta, predictor.width)

    def gradient(self, score: Array) -> Array:
        score = _times(score, self._link[0])
        gradient = np.empty((*score.shape[:-1], len(self._predictor.names)))
        gradient[..., : len(self._predictor.basis)] = score @ self._predictor.exog
        for placed, slope in self._slopes.items():
            gradient[..., placed.where] = placed.total(_times(score, slope))
        return gradient

    def information(self, weights: Array, score: Array | None) -> Information:
        slope, bend = self._link
        if slope is not None:
            weights = weights * slope**2
            if score is not None:
                weights, score = weights - score * bend, score * slope
        return self.linear_information(weights, score)

    def linear_information(self, weights: Array, score: Array | None) -> Information:
        """As `information`, for weights and scores that refer to eta."""
        plan, exog = self._predictor.blocks, self._predictor.exog
        (slots, levels), size, covariates = plan.inside.shape, plan.outside.size, exog.shape[1]
        blocks, coupling = np.empty((slots, slots, levels)), np.empty((slots, levels, size))
        rest = np.empty((size, size))
        weighted = {placed: _times(weights, slope) for placed, slope in self._slopes.items()}

        for u, v, tabulate in plan.pairs:
            values = _times(weighted[u], self._slopes[v])
            if score is not None and (pair := frozenset((u, v))) in self._products:
                values = values - _times(score, self._products[pair])
            if v in plan.slot:
                i, j = plan.slot[u], plan.slot[v]
                blocks[i, j] = blocks[j, i] = u.total(values)
                continue
            table = tabulate(values)
            if u in plan.slot:
                coupling[plan.slot[u], :, plan.range[v]] = table
            else:
                rest[plan.range[u], plan.range[v]] = table
                rest[plan.range[v], plan.range[u]] = table.T

        for index, column in enumerate(exog.T):
            rest[index, :covariates] = (weights * column) @ exog
            for placed, slot in plan.slot.items():
                coupling[slot, :, index] = placed.total(weighted[placed] * column)
            for placed, where in plan.range.items():
                rest[index, where] = rest[where, index] = placed.total(weighted[placed] * column)
        if not slots:
            return DenseInformation(rest)
        return BlockInformation(blocks, coupling, rest, plan.inside, plan.outside)

    def slopes(self) -> dict[Placed, Array]:
        """Return the derivative of each row's log rate in its own value of each piece."""
        link = _times(np.ones(len(self.eta)), self._link[0])
        return {placed: _times(link, slope) for placed, slope in self._slopes.items()}

    def jacobian(self) -> Array:
        return self.sparse_jacobian().toarray()

    def linear(self) -> tuple[Array, Array]:
        return self.eta, self.sparse_jacobian(linear=True).toarray()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        """Return the Jacobian of the log rates, or of eta."""
        count = len(self.eta)
        link = _times(np.ones(count), None if linear else self._link[0])
        blocks = [sparse.csr_array(self._predictor.exog * link[:, None])]
        for placed in self._predictor.placed:
            extension = placed.extension
            entries = _times(link, self._slopes[placed]), placed.codes, np.arange(count + 1)
            shape = count, placed.size if extension is None else len(extension)
            block = sparse.csr_array(entries, shape=shape)
            blocks.append(block if extension is None else sparse.csr_array(block @ extension))
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def _link(self) -> tuple[Array, Array] | tuple[None, None]:
        """The first two derivatives of the log rate in eta; None where the two are the same."""
        if isinstance(self._predictor.transform, Log):
            return None, None
        _, slope, bend = self._predictor.transform.forward(self.log_rate, self._predictor.width)
        return 1 / slope, -bend / slope**3


def _times(values: Array, factor: Array | None) -> Array:
    return values if factor is None else values * factor
