"""A law's rates and derivatives: its hazard, chained to the designs of eta and the shapes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.information import DenseInformation, gram
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import TRANSFORMS
from mortglm.laws.derivatives import Differentiated, Hazard, evaluate
from mortglm.laws.quadrature import Rule, over_nodes
from mortglm.laws.smooth.identifiability import Smoothing
from mortglm.laws.starts import starting_points

_MANY_PAIRS = 6


class Curve(Protocol):
    """A hazard that differs from row to row. Its arguments are rows by nodes."""

    def __call__(self, eta: Array, *shapes: Array) -> Hazard | Differentiated: ...

    def select(self, index: Any) -> Self:
        """Pick rows."""


class Shape(NamedTuple):
    """How one shape parameter, such as ``makeham``, depends on its coefficients."""

    names: list[str]
    design: Array  # (..., rows, coefficients)
    bounds: Array  # rows that must give a value within `limits`
    unit: Array  # the coefficients that give 1 in every row
    by_cell: bool  # whether each coefficient is the value in some rows
    limits: tuple[float, float] = (0.0, np.inf)

    @property
    def sides(self) -> list[tuple[int, float]]:
        """The sign and the value of each finite limit."""
        return [side for side in zip((1, -1), self.limits, strict=True) if np.isfinite(side[1])]


@dataclass(eq=False)
class LawPredictor(Predictor):
    """The hazard, averaged over nodes within each row's age group."""

    law: Any  # a subclass of `Law`
    curve: Curve | None  # in the place of the law's hazard
    design: Array  # (..., rows, nodes, coefficients), in working coordinates
    offset: Array  # (..., rows)
    rule: Rule
    coefficient_names: list[str]
    basis: Array
    shapes: dict[str, Shape]
    coefficient_runs: dict[str, slice]
    stackable: bool = True
    smoothing: Smoothing | None = None
    batch_order = "C"

    def __post_init__(self) -> None:
        own = (name for shape in self.shapes.values() for name in shape.names)
        self.names = [*self.coefficient_names, *own]
        self.transform = TRANSFORMS[self.law.default_transform]
        sizes = [len(self.coefficient_names), *(len(s.names) for s in self.shapes.values())]
        ends = np.cumsum(sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]

    def at(self, params: Array) -> "LawRates":
        plain = not self.shapes and len(self.rule.weights) == 1
        return (_LinkedRates if plain else LawRates)(self, params)

    def select(self, index: Any) -> Self:
        shapes = {name: s._replace(design=s.design[index]) for name, s in self.shapes.items()}
        curve, design = self.curve and self.curve.select(index), self.design[index]
        return replace(self, curve=curve, design=design, offset=self.offset[index], shapes=shapes)

    def hazard(self, eta: Array, *shapes: Array, rows: Any = None) -> Hazard | Differentiated:
        """Evaluate the hazard of every row, or of those chosen."""
        if self.curve is None:
            return evaluate(self.law.hazard, eta, *shapes)
        return (self.curve if rows is None else self.curve.select(rows))(eta, *shapes)

    def bounds(self) -> Array:
        blocks = [super().bounds()]
        for shape, where in zip(self.shapes.values(), self.slices[1:], strict=True):
            for sign, _ in shape.sides:
                blocks.append(np.zeros((len(shape.bounds), len(self.names))))
                blocks[-1][:, where] = sign * shape.bounds + 0.0
        return np.vstack(blocks)

    def limits(self) -> Array:
        shapes = self.shapes.values()
        own = (np.full(len(s.bounds), sign * end) for s in shapes for sign, end in s.sides)
        return np.concatenate([np.empty(0), *own])

    def runs(self) -> dict[str, slice]:
        pairs = zip(self.shapes.items(), self.slices[1:], strict=True)
        by_cell = {name: where for (name, shape), where in pairs if shape.by_cell}
        return self.coefficient_runs | by_cell

    def constraints(self, params: Array) -> Constraints:
        size = len(self.names)
        return Constraints.none(size) if self.smoothing is None else self.smoothing.on(size)

    def starts(self, family: Family) -> list[Array]:
        """Start any smooths from the law in which they cannot bend."""
        if self.smoothing is None:
            return self.rigid_starts(family)
        free, count = self.smoothing.free, self.smoothing.free.shape[1]
        names = self.coefficient_names[:count]
        rigid = replace(self, design=self.design @ free, coefficient_names=names, smoothing=None)
        return [np.append(free @ start[:count], start[count:]) for start in rigid.starts(family)]

    def rigid_starts(self, family: Family) -> list[Array]:
        return starting_points(self, family, {})


class LawRates(Rates):
    def __init__(self, predictor: LawPredictor, params: Array) -> None:
        self._predictor, self._weights = predictor, predictor.rule.weights
        self._designs = [shape.design for shape in predictor.shapes.values()]
        design, (own, *others) = predictor.design, predictor.slices
        eta = _flat(design) @ params[..., own, None]
        self._eta = eta.reshape(*eta.shape[:-2], *design.shape[-3:-1]) + predictor.offset[..., None]
        shapes = (
            z @ params[..., where, None] for z, where in zip(self._designs, others, strict=True)
        )
        self._hazard = predictor.hazard(self._eta, *shapes)
        self._rate = self._mean(self._hazard.value)
        self.log_rate = np.log(self._rate)

    def gradient(self, score: Array) -> Array:
        return (score[..., None, :] @ self._jacobian)[..., 0, :]

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        if score is None:
            return DenseInformation(gram(self._jacobian, weights, self._jacobian))
        # The Hessian of log m is that of m over m, less the square of the gradient of log m.
        matrix = gram(self._jacobian, weights + score, self._jacobian)
        slices, pull = self._predictor.slices, (score / self._rate)[..., None]
        pairs = self._hazard.second
        if len(pairs) > _MANY_PAIRS:
            pairs = self._subtract_plain(matrix, pull * self._weights)
        for (i, j), second in pairs.items():
            if j == 0:
                flat = _flat(self._predictor.design)
                block = gram(flat, (pull * second * self._weights).reshape(flat.shape[:-1]), flat)
            else:
                block = self._chain(i, pull * second).swapaxes(-1, -2) @ self._designs[j - 1]
            matrix[..., slices[i], slices[j]] -= block
            if i != j:
                matrix[..., slices[j], slices[i]] -= block.swapaxes(-1, -2)
        return DenseInformation(matrix)

    def jacobian(self) -> Array:
        return self._jacobian

    def linear(self) -> tuple[Array, Array]:
        design = over_nodes(self._predictor.design, self._weights)
        return self._mean(self._eta), design

    @cached_property
    def _jacobian(self) -> Array:
        rate = self._rate[..., None]
        blocks = [self._chain(i, first / rate) for i, first in enumerate(self._hazard.first)]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)

    def _subtract_plain(self, matrix: Array, pull: Array) -> dict[tuple[int, int], Array]:
        """Deal at once with the pairs of shapes that are one number each, and return the rest."""
        predictor, rest = self._predictor, dict(self._hazard.second)
        places = zip(predictor.shapes.items(), predictor.slices[1:], strict=True)
        plain = {k + 1: at.start for k, ((name, s), at) in enumerate(places) if s.names == [name]}
        if pairs := [(i, j) for i, j in rest if i in plain and j in plain]:
            values = np.empty((len(pairs), *pull.shape))
            for row, pair in enumerate(pairs):
                values[row] = rest.pop(pair)
            totals = np.einsum("p...rn,...rn->...p", values, pull)
            rows, columns = np.array([(plain[i], plain[j]) for i, j in pairs]).T
            matrix[..., rows, columns] -= totals
            matrix[..., columns, rows] -= totals * (rows != columns)
        return rest

    def _chain(self, argument: int, derivative: Array) -> Array:
        """Carry a derivative in one of the hazard's arguments to that argument's coefficients."""
        if argument == 0:
            return over_nodes(self._predictor.design, derivative * self._weights)
        return self._mean(derivative)[..., None] * self._designs[argument - 1]

    def _mean(self, values: Array) -> Array:
        return values[..., 0] if values.shape[-1] == 1 else values @ self._weights


class _LinkedRates(LawRates):
    """A function of eta alone, as in a GLM: derivatives weight the design, and need no Jacobian."""

    def gradient(self, score: Array) -> Array:
        return ((score * self._slope)[..., None, :] @ _flat(self._predictor.design))[..., 0, :]

    def information(self, weights: Array, score: Array | None) -> DenseInformation:
        design, square = _flat(self._predictor.design), self._slope**2
        weights = weights * square
        if score is not None:
            weights += score * (square - self._relative(self._hazard.second.get((0, 0), 0.0)))
        return DenseInformation(gram(design, weights, design))

    @cached_property
    def _slope(self) -> Array:
        return self._relative(self._hazard.first[0])

    def _relative(self, derivative: Array | float) -> Array:
        return (derivative / self._rate[..., None])[..., 0]


def _flat(design: Array) -> Array:
    """Merge the axes of rows and nodes."""
    return design.reshape(*design.shape[:-3], design.shape[-3] * design.shape[-2], design.shape[-1])
