"""Finding the identifiability constraints that a surface needs, from its information matrix.

A change of the parameters that leaves every rate as it is lies in the null space of the
information. Constraints are added until no such change is left. A surface that the data cannot
determine is refused.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import independent_rows
from mortglm.engine.factors import orthonormal
from mortglm.surfaces.constraints import LinearConstraint, zero_moment_constraints
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.predictor import SurfacePredictor

MAX_ADDED_PER_VECTOR = 4  # constraints: the moments of degree 0 to 3 of a cohort index

_NULL_EIGENVALUE = 1e-11  # of the information, scaled to a unit diagonal
_N_NAMES_SHOWN = 4


def missing_constraints(predictor: SurfacePredictor, *, may_add: bool) -> list[LinearConstraint]:
    """Return the customary constraints that remove the directions in which no rate changes.

    A model that states its own constraints may add none: a direction that is left is then a gap
    in the data, and a further constraint would fill it arbitrarily.
    """
    null_space = _null_space(predictor)
    if null_space.size == 0:
        return []
    _require_identified_covariates(predictor, null_space)

    candidates = list(_candidate_constraints(predictor)) if may_add else []
    chosen = _choose_constraints(candidates, null_space, predictor.layout)
    if len(chosen) < null_space.shape[1]:
        least_determined = np.argsort(-np.square(null_space).sum(axis=1))[:_N_NAMES_SHOWN]
        names = np.array(predictor.names)[least_determined]
        raise ValueError(
            f"The data do not determine this surface: {msg.listing(names)} and others can move "
            "without changing any rate. Look for ages or years with too few cells, for blocks of "
            "cells that share no age or year, and for terms that repeat each other."
        )
    return chosen


def check_collinear_covariates(layout: Layout, exog: Array, names: list[str]) -> None:
    """Refuse covariates that, alone or together, are a function of a free vector's axis."""
    if not names:
        return
    for on_rows in layout.free_vectors:
        level_means = pd.DataFrame(exog).groupby(on_rows.codes).transform("mean").to_numpy()
        within_levels = exog - level_means
        varies = np.linalg.norm(within_levels, axis=0) > 1e-10 * np.linalg.norm(exog, axis=0)
        is_independent = independent_rows(np.where(varies, within_levels, 0.0).T)
        if not is_independent.all():
            covariate = names[int(is_independent.argmin())]
            vector = f"{on_rows.name}[{', '.join(on_rows.vector.axes)}]"
            raise _collinearity_error(covariate, spanned_by=vector)


def _require_identified_covariates(predictor: SurfacePredictor, null_space: Array) -> None:
    """Refuse a covariate whose coefficient can change while every rate stays as it is."""
    covariate_rows = null_space[: len(predictor.basis)]
    if np.abs(covariate_rows).max(initial=0) > 1e-5:
        # Name the covariate whose contribution to the predictor changes most.
        coefficient_changes = np.abs(predictor.basis @ covariate_rows).max(axis=1, initial=0)
        column_norms = np.linalg.norm(np.linalg.inv(predictor.basis), axis=0)
        largest = int((coefficient_changes * column_norms).argmax())
        raise _collinearity_error(predictor.names[largest], spanned_by="its own pieces")


def _collinearity_error(covariate: str, *, spanned_by: str) -> ValueError:
    return ValueError(
        f"The surface already spans the term {covariate!r}, through {spanned_by}: the two are "
        'collinear. The formula holds covariates only: write "deaths ~ 1" for the plain model, and '
        "I(age * (sex == 'male')) for a difference in slope."
    )


def _null_space(predictor: SurfacePredictor) -> Array:
    """Return orthonormal columns that span the feasible changes which leave every rate as it is."""
    # Random parameters almost surely give the information its largest possible rank.
    params = np.random.default_rng(0).standard_normal(len(predictor.names))
    for name, weights in predictor.identifiability.matrix_by_vector.items():
        positions = predictor.layout.positions[name]
        params[positions] -= np.linalg.pinv(weights) @ (weights @ params[positions])
    rates = predictor.at(params)
    information = rates.information_from_eta(np.ones(len(rates.log_rate)), None).dense()

    # Scale to a unit diagonal, and add the projection on the directions that are constrained.
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 1e-20, diagonal, 1.0))
    constrained = orthonormal((predictor.step_constraints(params) * scale).T)
    matrix = information * scale * scale[:, None] + constrained @ constrained.T

    # A Cholesky factorisation shows that there is no null space far sooner than the eigenvalues.
    if _is_positive_definite(matrix - _NULL_EIGENVALUE * np.eye(len(matrix))):
        return np.empty((len(matrix), 0))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    directions = scale[:, None] * eigenvectors[:, eigenvalues < _NULL_EIGENVALUE]
    return np.linalg.qr(directions)[0]


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _choose_constraints(
    candidates: list[LinearConstraint], null_space: Array, layout: Layout
) -> list[LinearConstraint]:
    """Take, in order, each candidate that removes a further direction from the null space."""
    projections = np.array(
        [
            candidate.weights @ null_space[layout.positions[candidate.vector_name]]
            for candidate in candidates
        ]
    )
    chosen = []
    for candidate, projection in zip(candidates, projections, strict=True):
        norm = np.linalg.norm(projection)
        if norm > 1e-6 * np.linalg.norm(candidate.weights):
            chosen.append(candidate)
            # Gram-Schmidt, in place, so that the loop sees the updated rows.
            projections -= np.outer(projections @ projection, projection) / norm**2
    return chosen


def _candidate_constraints(predictor: SurfacePredictor) -> Iterator[LinearConstraint]:
    """Yield constraints in the order in which the literature prefers them."""
    layout = predictor.layout
    groups = predictor.identifiability.bilinear_groups
    age_modulating = {name for group in groups for name in group.age_names}
    cohort_indices = _names_on_axis(layout, "cohort")
    period_indices = _names_on_axis(layout, "year")
    static_age = [name for name in _names_on_axis(layout, "age") if name not in age_modulating]

    yield from _zero_moments(layout, cohort_indices, degrees=(0, 1, 2, 3))
    yield from _zero_moments(layout, period_indices, degrees=(0,))
    yield from _orthogonal_to_factors(layout, period_indices)
    yield from _zero_moments(layout, period_indices, degrees=(1, 2))
    yield from _zero_moments(layout, static_age, degrees=(0, 1, 2))

    # The sum of an age-modulating function is fixed already, so fix its first value instead.
    for name in sorted(age_modulating):
        levels = layout.levels[name]
        weights = np.zeros(len(levels))
        weights[0] = 1.0
        yield LinearConstraint(name, weights, f"{name}[{msg.label(levels[0])}] = 0")


def _names_on_axis(layout: Layout, axis: str) -> list[str]:
    return [name for name, vector in layout.vectors.items() if vector.axis == axis]


def _zero_moments(
    layout: Layout, names: list[str], *, degrees: tuple[int, ...]
) -> Iterator[LinearConstraint]:
    for degree in degrees:
        for name in names:
            yield from zero_moment_constraints(layout, name, degree)


def _orthogonal_to_factors(layout: Layout, names: list[str]) -> Iterator[LinearConstraint]:
    """Yield ``sum(vector * factor) = 0`` for each known factor that has one value per level."""
    for term, fitted_term in zip(layout.terms, layout.fitted_terms, strict=True):
        if fitted_term.factor is None:
            continue
        for name in names:
            on_rows = layout.fitted_vectors[name]
            weights = np.zeros(on_rows.size)
            weights[on_rows.codes] = fitted_term.factor
            if np.array_equal(weights[on_rows.codes], fitted_term.factor):
                yield LinearConstraint(name, weights, f"sum({name} * {term.factor}) = 0")
