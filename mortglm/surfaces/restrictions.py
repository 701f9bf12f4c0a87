"""Parameter vectors that a formula restricts, as in ``beta="bs(age, df=10)"`` or ``"ps(age)"``.

A restricted vector keeps one parameter for each level. The formula's coefficients are not
parameters: its design matrix only says which values the vector may take. So the penalty of a
smooth term has to be rewritten, from the coefficients to the values.
"""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.design import Design
from mortglm.samples.formulas import names_in
from mortglm.samples.smooths import SmoothDesign, build_design
from mortglm.samples.source import Source
from mortglm.surfaces.rows import VectorOnRows

RestrictionDesign: TypeAlias = Design | SmoothDesign

_RANK_TOLERANCE = 1e-12  # for singular values, relative to the largest, with columns of length 1
_ROUNDING = 1e-9  # a smaller difference between coefficients counts as zero


def restriction_design(
    on_rows: VectorOnRows, formula: str, cells: Mapping[str, Array], source: Source
) -> RestrictionDesign:
    """Build the design of a vector's restricting formula, with one row for each level."""
    _, first_rows = np.unique(on_rows.codes, return_index=True)
    columns = {}
    for name in names_in(formula).values:
        if name not in cells:
            continue
        columns[name] = cells[name][first_rows]
        if (columns[name][on_rows.codes] != cells[name]).any():
            raise ValueError(
                f"The formula {formula!r} for {on_rows.name} uses {name!r}, which is not a "
                f"function of {' and '.join(on_rows.vector.axes)} alone."
            )
    return build_design(formula, pd.DataFrame(columns, index=range(len(first_rows))), source)


def excluded_directions(design: RestrictionDesign) -> Array:
    """Return orthonormal rows to which the restricted vector must be orthogonal."""
    matrix = design.matrix()
    norms = np.linalg.norm(matrix, axis=0)
    is_nonzero = norms > 0
    span = linalg.orth(matrix[:, is_nonzero] / norms[is_nonzero], rcond=_RANK_TOLERANCE)
    return linalg.null_space(span.T).T


def extrapolation_matrix(
    design: RestrictionDesign, frame: pd.DataFrame, levels: Array | slice = slice(None)
) -> Array:
    """Return the matrix that takes a vector's values at these `levels` to the rows of `frame`."""
    fitted_matrix = design.matrix()[levels]
    new_matrix = design.matrix(frame)
    if isinstance(design, SmoothDesign):
        return new_matrix @ _values_to_coefficients(design, fitted_matrix)
    norms = np.maximum(np.linalg.norm(fitted_matrix, axis=0), 1e-300)
    return (new_matrix / norms) @ np.linalg.pinv(fitted_matrix / norms, rcond=_RANK_TOLERANCE)


def roughness_penalties(name: str, design: SmoothDesign, start: int) -> list[RoughnessPenalty]:
    """Return the penalties on the values of a vector whose first parameter is number `start`."""
    if len(design.smooths) > 1 or len(design.smooths[0].axes) > 1:
        raise ValueError(
            f"{name} takes one smooth of one variable, and {design.formula!r} has more. Other "
            "terms, such as I(age == 0), may stand beside it."
        )
    to_coefficients = _values_to_coefficients(design, design.matrix())

    penalties = []
    for curve, differences in zip(design.curves, _difference_matrices(design), strict=True):
        on_values = differences @ to_coefficients
        penalised_levels = np.flatnonzero(np.abs(on_values).max(axis=0) > _ROUNDING)
        if len(penalised_levels) == 0:
            raise ValueError(f"The order of {curve.name} is too high for the levels of {name}.")
        first = int(penalised_levels[0])
        last = int(penalised_levels[-1])
        rows = _full_rank_equivalent(on_values[:, first : last + 1])
        penalty = RoughnessPenalty(
            f"{name}: {curve.name}",
            start + first,
            tuple(curve.term.arguments),
            (rows,),
            curve.term.penalties,
        )
        penalties.append(penalty)
    return penalties


def _full_rank_equivalent(matrix: Array) -> Array:
    """Return R with independent rows, such that R'R is ``matrix.T @ matrix``."""
    _, singular_values, right_vectors = np.linalg.svd(matrix, full_matrices=False)
    is_nonzero = singular_values > _ROUNDING * singular_values[0]
    return (singular_values[:, None] * right_vectors)[is_nonzero]


def _values_to_coefficients(design: SmoothDesign, matrix: Array) -> Array:
    """Return the map from values v to the smoothest coefficients c with ``matrix @ c = v``."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1.0
    scaled = matrix / norms
    inverse = np.linalg.pinv(scaled, rcond=_RANK_TOLERANCE) / norms[:, None]
    null_space = linalg.null_space(scaled, rcond=_RANK_TOLERANCE) / norms[:, None]
    if null_space.size == 0:
        return inverse

    # A move within the null space changes no value: take the one that minimises the differences.
    # Moving the curve's level into the intercept changes them only by rounding, hence `atol`.
    differences = np.vstack(_difference_matrices(design))
    least_squares = linalg.pinv(differences @ null_space, atol=_ROUNDING, rtol=0.0)
    return inverse - null_space @ least_squares @ differences @ inverse


def _difference_matrices(design: SmoothDesign) -> list[Array]:
    """Return each curve's difference matrix, with a column for every coefficient of the design."""
    identity = np.eye(design.size)
    return [curve.term.axes[0].differences @ identity[curve.columns] for curve in design.curves]
