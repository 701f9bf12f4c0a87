"""A law's rates and derivatives: its hazard, chained to the designs of eta and the shapes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from mortglm._typing import Array
from mortglm.core.families import Family
from mortglm.core.information import DenseInformation
from mortglm.core.likelihood import Likelihood
from mortglm.core.predictor import Predictor, Rates
from mortglm.core.solver import solve
from mortglm.laws.integration import GAUSS

if TYPE_CHECKING:
    from mortglm.laws.model import Law


class Hazard(NamedTuple):
    """What the ``hazard`` of a `Law` returns. Its arguments are numbered: eta, then each shape.

    Attributes
    ----------
    value : ndarray
    first : tuple
        The derivative in each argument.
    second : dict
        The second derivatives by pair ``(i, j)`` with i <= j. A pair left out is zero.
    """

    value: Array
    first: tuple[Array | float, ...]
    second: dict[tuple[int, int], Array]


class Shape(NamedTuple):
    """How one shape parameter, such as ``makeham``, depends on its coefficients."""

    names: list[str]
    design: Array  # (..., rows, coefficients)
    bounds: Array  # rows that must give a value of at least zero
    unit: Array  # the coefficients that give 1 in every row


@dataclass(eq=False)
class LawPredictor(Predictor):
    """The hazard, averaged over nodes within each row's age group."""

    law: type["Law"]
    design: Array  # (..., rows, nodes, coefficients), in working coordinates
    offset: Array  # (..., rows)
    node_weights: Array
    coefficient_names: list[str]
    basis: Array
    shapes: dict[str, Shape]

    stackable = True

    def __post_init__(self) -> None:
        own = (name for shape in self.shapes.values() for name in shape.names)
        self.names = [*self.coefficient_names, *own]
        self.transform = self.law._scale()
        sizes = [len(self.coefficient_names), *(len(s.names) for s in self.shapes.values())]
        ends = np.cumsum(sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]

    def at(self, params: Array) -> "LawRates":
        return LawRates(self, params)

    def select(self, index: Any) -> Self:
        shapes = {name: s._replace(design=s.design[index]) for name, s in self.shapes.items()}
        return replace(self, design=self.design[index], offset=self.offset[index], shapes=shapes)

    def bounds(self) -> Array:
        blocks = [super().bounds()]
        for shape, where in zip(self.shapes.values(), self.slices[1:], strict=True):
            blocks.append(np.zeros((len(shape.bounds), len(self.names))))
            blocks[-1][:, where] = shape.bounds
        return np.vstack(blocks)

    def groups(self) -> dict[str, slice]:
        pairs = zip(self.shapes.items(), self.slices[1:], strict=True)
        return {name: where for (name, s), where in pairs if s.names[-1].startswith(f"{name}[")}

    def starts(self, family: Family) -> list[Array]:
        return self._starts(family, {})

    def _starts(self, family: Family, solved: dict[type, Array]) -> list[Array]:
        """Start at the maximum of each nested law, so that none of them can end up higher."""
        starts = []
        for law, fixed in self.law.nested.items():
            simpler = replace(self, law=law, shapes={n: self.shapes[n] for n in law.shape_names})
            if law not in solved:
                likelihood = Likelihood(simpler, family)
                solved[law] = solve(likelihood, simpler._starts(family, solved)).params
            starts.append(self._from_nested(simpler, solved[law], fixed))
        return starts or [self._by_regression(family)]

    def _from_nested(self, simpler: Self, params: Array, fixed: dict[str, float]) -> Array:
        known = dict(zip(simpler.shapes, simpler.slices[1:], strict=True))
        ones = np.ones((*params.shape[:-1], 1))
        shapes = [
            params[..., known[name]] if name in known else ones * fixed[name] * shape.unit
            for name, shape in self.shapes.items()
        ]
        extra = params[..., len(simpler.names) :]
        return np.concatenate([params[..., simpler.slices[0]], *shapes, extra], axis=-1)

    def _by_regression(self, family: Family) -> Array:
        """Regress the crude rates, on the law's own scale, with every shape at zero."""
        log_rate, precision = family.crude()
        value, slope, _ = self.transform.forward(self.transform.inside(log_rate), family.width)
        design, weights = over_nodes(self.design, self.node_weights), precision / slope**2
        if len(self.node_weights) > len(GAUSS.weights):
            # Beside a pole, a line through crude rates may have no finite integral; a level has.
            total = (weights * value).sum(axis=-1, keepdims=True)
            value = total / weights.sum(axis=-1, keepdims=True)
        normal = DenseInformation(gram(design, weights, design))
        normal = normal.plus_diagonal(1e-12 * normal.diagonal())
        moments = design.swapaxes(-1, -2) @ (weights * (value - self.offset))[..., None]
        params = np.zeros((*value.shape[:-1], len(self.names)))
        params[..., self.slices[0]] = normal.factor(np.empty((0, 0))).solve(moments)[..., 0]
        # A line through crude rates may leave the domain of least squares; a level cannot.
        if (
            self.law.default_transform != "logit"
            and not np.isfinite(self._value(family, params)).all()
        ):
            level = np.linalg.pinv(design) @ (np.log(0.1) - self.offset)[..., None]
            failed = ~np.isfinite(self._value(family, params))[..., None]
            params[..., self.slices[0]] = np.where(
                failed, level[..., 0], params[..., self.slices[0]]
            )
        extra = (
            family.start_extra(self.at(params).log_rate) if family.extra_names else params[..., :0]
        )
        return np.concatenate([params, extra], axis=-1)

    def _value(self, family: Family, params: Array) -> Array:
        extra = np.zeros((*params.shape[:-1], len(family.extra_names)))
        return family.terms(self.at(params).log_rate, extra).value


class LawRates(Rates):
    def __init__(self, predictor: LawPredictor, params: Array) -> None:
        self._predictor, self._weights = predictor, predictor.node_weights
        self._designs = [shape.design for shape in predictor.shapes.values()]
        design, (own, *others) = predictor.design, predictor.slices
        eta = (_flat(design) @ params[..., own, None]).reshape(design.shape[:-1])
        self._eta = eta + predictor.offset[..., None]
        shapes = (
            z @ params[..., where, None] for z, where in zip(self._designs, others, strict=True)
        )
        self._hazard = predictor.law.hazard(self._eta, *shapes)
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
        for (i, j), second in self._hazard.second.items():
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

    def _chain(self, argument: int, derivative: Array) -> Array:
        """Carry a derivative in one of the hazard's arguments to that argument's coefficients."""
        if argument == 0:
            return over_nodes(self._predictor.design, derivative * self._weights)
        return self._mean(derivative)[..., None] * self._designs[argument - 1]

    def _mean(self, values: Array) -> Array:
        return values[..., 0] if values.shape[-1] == 1 else values @ self._weights


def over_nodes(design: Array, weights: Array) -> Array:
    """Return the weighted sum of a design over its nodes."""
    if design.shape[-2] == 1:
        return design[..., 0, :] * weights
    return (weights[..., None, :] @ design)[..., 0, :]


def gram(left: Array, weights: Array, right: Array) -> Array:
    return (left * weights[..., None]).swapaxes(-1, -2) @ right


def _flat(design: Array) -> Array:
    """Merge the axes of rows and nodes."""
    return design.reshape(*design.shape[:-3], -1, design.shape[-1])
