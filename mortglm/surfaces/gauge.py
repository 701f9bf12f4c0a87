"""The constraints that pick one set of parameters among those that give the same rates."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints, independent_rows
from mortglm.engine.information import transpose
from mortglm.surfaces.layout import Layout


class Condition(NamedTuple):
    """``weights @ values = 0`` for the values of one piece."""

    piece: str
    weights: Array
    name: str


class Product(NamedTuple):
    """Bilinear terms that can trade scale, and be mixed, without changing the rates."""

    loadings: Array  # positions of the age pieces' values, terms by ages
    indices: Array  # positions of the time pieces' values
    loading_names: list[str]
    index_names: list[str]


class Gauge:
    """Linear conditions on single pieces, and the normalisation of bilinear terms.

    Each bilinear term's age piece sums to 1. Like terms are made orthogonal and put in order of
    size, as a singular value decomposition would give them.
    """

    def __init__(self, layout: Layout, conditions: list[Condition]) -> None:
        self._size, self.products = layout.size, list(_products(layout))
        self._penalised = [_is_penalised(layout, group) for group in self.products]
        self.conditions: list[Condition] = []
        self.on_piece: dict[str, Array] = {}
        for name in layout.pieces:
            own = [*_restrictions(layout, name), *(c for c in conditions if c.piece == name)]
            if own:
                weights = np.array([condition.weights for condition in own])
                kept = independent_rows(weights)
                self.on_piece[name] = weights[kept]
                self.conditions += [own[row] for row in np.flatnonzero(kept)]
        self._linear = np.zeros((len(self.conditions), self._size))
        for row, condition in zip(self._linear, self.conditions, strict=True):
            row[layout.where[condition.piece]] = condition.weights

    def __len__(self) -> int:
        return len(self.conditions) + sum(len(group.loadings) ** 2 for group in self.products)

    def constraints(self, params: Array) -> Constraints:
        """Return the constraints that parameters are reported under, linearised at `params`."""
        rows, values, names = [], [], []
        for group in self.products:
            for where, name in zip(group.loadings, group.loading_names, strict=True):
                rows.append(self._row(where, 1.0))
                values.append(1.0)
                names.append(f"sum({name}) = 1")
            sides = (group.loadings, group.loading_names), (group.indices, group.index_names)
            for (where, named), (i, j) in product(
                sides, combinations(range(len(group.indices)), 2)
            ):
                first, second = params[where[i]], params[where[j]]
                rows.append(self._row(where[i], second) + self._row(where[j], first))
                values.append(first @ second)
                names.append(f"sum({named[i]} * {named[j]}) = 0")
        return Constraints(
            np.vstack([*rows, self._linear]),
            np.append(values, np.zeros(len(self._linear))),
            (*names, *(condition.name for condition in self.conditions)),
        )

    def step_constraints(self, params: Array) -> Array:
        """Keep steps orthogonal to the loadings: unlike a fixed sum, that never degenerates.

        But a penalty changes with the scale, so under one the sum must stay fixed.
        """
        rows = (
            self._row(own, 1.0 if penalised else params[other])
            for group, penalised in zip(self.products, self._penalised, strict=True)
            for own, other in product(group.loadings, repeat=2)
        )
        return np.vstack([self._linear, *rows])

    def normalize(self, params: Array) -> Array:
        """Scale and rotate the products, in one set of parameters or in rows of them."""
        params = params.copy()
        for group in self.products:
            loadings, indices = params[..., group.loadings], params[..., group.indices]
            if len(group.loadings) > 1 and np.isfinite(params).all():
                left, upper = np.linalg.qr(transpose(loadings))
                right, lower = np.linalg.qr(transpose(indices))
                turn_left, sizes, turn_right = np.linalg.svd(upper @ transpose(lower))
                loadings = transpose(left @ turn_left)
                indices = sizes[..., None] * turn_right @ transpose(right)
            total = loadings.sum(axis=-1, keepdims=True)
            params[..., group.loadings] = loadings / total
            params[..., group.indices] = indices * total
        return params

    def straighten(self, params: Array, draws: Array) -> Array:
        """Return normal draws around `params` in a form whose rates are near normal too.

        Where a loading sums to nearly zero, its scale is most of what is uncertain about it and
        about its index. Those errors cancel in the product only to first order, so they are
        removed here, and each draw is then scaled exactly.
        """
        draws = draws.copy()
        for group in self.products:
            loadings, indices = params[group.loadings], params[group.indices]
            mixing = (draws[:, group.indices] - indices) @ np.linalg.pinv(indices)
            own = draws[:, group.loadings] + mixing.swapaxes(1, 2) @ loadings
            total = own.sum(axis=2, keepdims=True)
            draws[:, group.indices] = (draws[:, group.indices] - mixing @ indices) * total
            draws[:, group.loadings] = own / total
        return draws

    def _row(self, where: Array, values: Array | float) -> Array:
        row = np.zeros(self._size)
        row[where] = values
        return row


def centred(layout: Layout, name: str, degree: int = 0) -> list[Condition]:
    """Make a piece orthogonal, in each population, to a power of its centred axis."""
    axis = layout.pieces[name].axis
    levels = layout.levels[name].get_level_values(axis).to_numpy(dtype=float)
    factor = {0: "", 1: f"({axis} - mean) * "}.get(degree, f"({axis} - mean)**{degree} * ")
    conditions = []
    for where in layout.populations(name):
        weights = np.zeros(len(levels))
        weights[where] = ((levels[where] - levels[where].mean()) / (np.ptp(levels) or 1)) ** degree
        conditions.append(Condition(name, weights, f"sum({factor}{name}) = 0"))
    return conditions


def _is_penalised(layout: Layout, group: Product) -> bool:
    smooth = [name for name in (*group.loading_names, *group.index_names) if name in layout.smooth]
    if smooth and len(group.loadings) > 1:
        raise ValueError(
            f"{smooth[0]} cannot have a penalty, as several like terms are rotated to be "
            "orthogonal. Use one bilinear term, or a spline such as cr(age, df=8)."
        )
    return bool(smooth)


def _restrictions(layout: Layout, name: str) -> list[Condition]:
    if name not in layout.restrict:
        return []
    forbidden = linalg.null_space(layout.basis(name).T).T
    return [Condition(name, row, f"{name} follows {layout.restrict[name]}") for row in forbidden]


def _products(layout: Layout) -> Iterator[Product]:
    alike: dict[tuple, list[list[str]]] = {}
    for term in layout.terms:
        if len(term.pieces) == 2:
            kind = (term.factor, *((p.axes, layout.restrict.get(p.name)) for p in term.pieces))
            alike.setdefault(kind, []).append([piece.name for piece in term.pieces])
    for pairs in alike.values():
        loadings, indices = map(list, zip(*pairs, strict=True))
        ages, times = layout.populations(loadings[0]), layout.populations(indices[0])
        if len(ages) != len(times):  # one side is shared, so the populations scale together
            ages, times = [np.concatenate(ages)], [np.concatenate(times)]
        for own_ages, own_times in zip(ages, times, strict=True):
            yield Product(
                np.array([layout.where[name].start + own_ages for name in loadings]),
                np.array([layout.where[name].start + own_times for name in indices]),
                loadings,
                indices,
            )
