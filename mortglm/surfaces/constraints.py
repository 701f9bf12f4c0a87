"""Identifiability constraints: they choose one among the parameters that give the same rates."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints, independent_rows
from mortglm.engine.factors import transpose
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.restrictions import excluded_directions
from mortglm.surfaces.terms import Term


class LinearConstraint(NamedTuple):
    """``weights @ values = 0``, for the values of one parameter vector."""

    vector_name: str
    weights: Array
    label: str  # as a summary states it


class BilinearGroup(NamedTuple):
    """Bilinear terms of one form, which can be rescaled and mixed without changing the rates.

    With the age-modulating functions as the rows of B and the indices as the rows of K, the terms
    add up to B'K. That is also (A'B)'(A^-1 K) for any invertible A, so n terms need n^2
    constraints.

    Attributes
    ----------
    age_positions, index_positions : array of int
        The positions of B and K among the parameters: terms by ages, and terms by times.
    age_names, index_names : list of str
        The names of the parameter vectors.
    """

    age_positions: Array
    index_positions: Array
    age_names: list[str]
    index_names: list[str]

    @property
    def n_terms(self) -> int:
        return len(self.age_names)


class IdentifiabilityConstraints:
    """Linear constraints on single parameter vectors, and the normalisation of bilinear terms.

    Each age-modulating function sums to 1. The terms of a group are made orthogonal and put in
    order of size, as a singular value decomposition would give them.

    Attributes
    ----------
    bilinear_groups : list of BilinearGroup
    linear : list of LinearConstraint
        The constraints that were passed in and those of restricting formulas, without any that
        follow from the others.
    matrix_by_vector : dict
        For each vector that has linear constraints, their weights: constraints by levels.
    """

    def __init__(self, layout: Layout, linear: list[LinearConstraint]) -> None:
        self._n_params = layout.n_params
        self.bilinear_groups = list(_bilinear_groups(layout))
        self._is_penalised = [_is_penalised(layout, group) for group in self.bilinear_groups]

        self.linear: list[LinearConstraint] = []
        self.matrix_by_vector: dict[str, Array] = {}
        for name in layout.vectors:
            on_vector = _restriction_constraints(layout, name)
            on_vector += [constraint for constraint in linear if constraint.vector_name == name]
            if not on_vector:
                continue
            weights = np.array([constraint.weights for constraint in on_vector])
            is_independent = independent_rows(weights)
            self.matrix_by_vector[name] = weights[is_independent]
            self.linear += [on_vector[row] for row in np.flatnonzero(is_independent)]

        self._linear_matrix = np.zeros((len(self.linear), self._n_params))
        for row, constraint in zip(self._linear_matrix, self.linear, strict=True):
            row[layout.positions[constraint.vector_name]] = constraint.weights

    def __len__(self) -> int:
        return len(self.linear) + sum(group.n_terms**2 for group in self.bilinear_groups)

    def linearised(self, params: Array) -> Constraints:
        """Return the constraints that parameters are reported under, linearised at `params`."""
        rows = []
        values = []
        labels = []
        for group in self.bilinear_groups:
            for positions, name in zip(group.age_positions, group.age_names, strict=True):
                rows.append(self._row(positions, 1.0))
                values.append(1.0)
                labels.append(f"sum({name}) = 1")

            # The age-modulating functions are orthogonal to each other, and so are the indices.
            for positions, names in [
                (group.age_positions, group.age_names),
                (group.index_positions, group.index_names),
            ]:
                for i, j in combinations(range(group.n_terms), 2):
                    first = params[positions[i]]
                    second = params[positions[j]]
                    rows.append(self._row(positions[i], second) + self._row(positions[j], first))
                    values.append(first @ second)
                    labels.append(f"sum({names[i]} * {names[j]}) = 0")

        labels += [constraint.label for constraint in self.linear]
        return Constraints(
            np.vstack([*rows, self._linear_matrix]),
            np.append(values, np.zeros(len(self.linear))),
            tuple(labels),
        )

    def step_constraints(self, params: Array) -> Array:
        """Return the rows to which a step of the solver must be orthogonal.

        The step of an age-modulating function is orthogonal to every such function of its group.
        Unlike a fixed sum, that never degenerates. But a penalty changes with the function's
        scale, so under a penalty the sum must stay fixed.
        """
        rows = [self._linear_matrix]
        for group, is_penalised in zip(self.bilinear_groups, self._is_penalised, strict=True):
            for positions, other_positions in product(group.age_positions, repeat=2):
                weights = 1.0 if is_penalised else params[other_positions]
                rows.append(self._row(positions, weights))
        return np.vstack(rows)

    def normalize(self, params: Array) -> Array:
        """Scale and rotate the bilinear terms, in one set of parameters or in rows of them."""
        params = params.copy()
        for group in self.bilinear_groups:
            age_functions = params[..., group.age_positions]
            indices = params[..., group.index_positions]
            if group.n_terms > 1 and np.isfinite(params).all():
                age_functions, indices = _orthogonalise(age_functions, indices)
            sums = age_functions.sum(axis=-1, keepdims=True)
            params[..., group.age_positions] = age_functions / sums
            params[..., group.index_positions] = indices * sums
        return params

    def adjust_draws(self, params: Array, draws: Array) -> Array:
        """Return normal draws around `params` in a form whose rates are near normal too.

        Where an age-modulating function sums to nearly zero, its scale is most of what is
        uncertain about it and about its index. Those errors cancel in the product only to first
        order, so they are removed here, and each draw is then scaled exactly.
        """
        draws = draws.copy()
        for group in self.bilinear_groups:
            age_functions = params[group.age_positions]
            indices = params[group.index_positions]
            index_draws = draws[:, group.index_positions]

            # Regress the indices' errors on the indices, and move that part to the age functions.
            mixing = (index_draws - indices) @ np.linalg.pinv(indices)
            age_draws = draws[:, group.age_positions] + mixing.swapaxes(1, 2) @ age_functions
            sums = age_draws.sum(axis=2, keepdims=True)
            draws[:, group.index_positions] = (index_draws - mixing @ indices) * sums
            draws[:, group.age_positions] = age_draws / sums
        return draws

    def _row(self, positions: Array, weights: Array | float) -> Array:
        """Return a row over all parameters, with `weights` at `positions` and zero elsewhere."""
        row = np.zeros(self._n_params)
        row[positions] = weights
        return row


def zero_moment_constraints(layout: Layout, name: str, degree: int) -> list[LinearConstraint]:
    """Return ``sum((x - mean)**degree * vector) = 0`` for each population, x being the axis."""
    axis = layout.vectors[name].axis
    levels = layout.levels[name].get_level_values(axis).to_numpy(dtype=float)
    level_range = np.ptp(levels) or 1
    if degree == 0:
        label = f"sum({name}) = 0"
    elif degree == 1:
        label = f"sum(({axis} - mean) * {name}) = 0"
    else:
        label = f"sum(({axis} - mean)**{degree} * {name}) = 0"

    constraints = []
    for positions in layout.levels_by_population(name):
        centred = levels[positions] - levels[positions].mean()
        weights = np.zeros(len(levels))
        weights[positions] = (centred / level_range) ** degree
        constraints.append(LinearConstraint(name, weights, label))
    return constraints


def _orthogonalise(age_functions: Array, indices: Array) -> tuple[Array, Array]:
    """Return U' and S V', where U S V' is the singular value decomposition of B'K.

    B and K are as in `BilinearGroup`. After a QR decomposition of each, the matrix to decompose
    has only one row and one column for each term.
    """
    age_q, age_r = np.linalg.qr(transpose(age_functions))
    index_q, index_r = np.linalg.qr(transpose(indices))
    left_vectors, singular_values, right_vectors = np.linalg.svd(age_r @ transpose(index_r))
    scaled_right_vectors = singular_values[..., None] * right_vectors
    return transpose(age_q @ left_vectors), scaled_right_vectors @ transpose(index_q)


def _is_penalised(layout: Layout, group: BilinearGroup) -> bool:
    """Tell whether a group has a smooth vector, and refuse one in a group of several terms."""
    names = group.age_names + group.index_names
    smooth_names = [name for name in names if name in layout.smooth_designs]
    if smooth_names and group.n_terms > 1:
        raise ValueError(
            f"{smooth_names[0]} cannot have a penalty, as several like terms are rotated to be "
            "orthogonal. Use one bilinear term, or a spline such as cr(age, df=8)."
        )
    return len(smooth_names) > 0


def _restriction_constraints(layout: Layout, name: str) -> list[LinearConstraint]:
    """Return the constraints that keep a vector in the span of its formula, if it has one."""
    if layout.is_free(name):
        return []
    label = f"{name} follows {layout.restrictions[name]}"
    directions = excluded_directions(layout.restriction_designs[name])
    return [LinearConstraint(name, weights, label) for weights in directions]


def _bilinear_groups(layout: Layout) -> Iterator[BilinearGroup]:
    """Group the bilinear terms with the same factor, axes and restrictions, by population."""
    terms_by_form: dict[tuple, list[Term]] = {}
    for term in layout.terms:
        if term.is_bilinear:
            axes = tuple(vector.axes for vector in term.vectors)
            restrictions = tuple(layout.restrictions.get(vector.name) for vector in term.vectors)
            terms_by_form.setdefault((term.factor, axes, restrictions), []).append(term)

    for terms in terms_by_form.values():
        age_names = [term.vectors[0].name for term in terms]
        index_names = [term.vectors[1].name for term in terms]
        ages_by_population = layout.levels_by_population(age_names[0])
        times_by_population = layout.levels_by_population(index_names[0])
        if len(ages_by_population) != len(times_by_population):
            # One of the two vectors is shared, so the populations can only be rescaled together.
            ages_by_population = [np.concatenate(ages_by_population)]
            times_by_population = [np.concatenate(times_by_population)]
        for ages, times in zip(ages_by_population, times_by_population, strict=True):
            yield BilinearGroup(
                np.array([layout.positions[name].start + ages for name in age_names]),
                np.array([layout.positions[name].start + times for name in index_names]),
                age_names,
                index_names,
            )
