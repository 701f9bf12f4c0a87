"""A smooth piece: its parameters are its values, so its penalty is written in those."""

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.smooths import SmoothDesign

_ROUNDING = 1e-9


def to_coefficients(design: SmoothDesign, matrix: Array) -> Array:
    """Return the map from values at the rows of `matrix` to the smoothest coefficients."""
    size = np.linalg.norm(matrix, axis=0)
    size[size == 0] = 1.0
    inverse = np.linalg.pinv(matrix / size, rcond=1e-12) / size[:, None]
    unseen = linalg.null_space(matrix / size, rcond=1e-12) / size[:, None]
    differences = np.vstack(_differences(design))
    # The intercept can trade with the curve's level, at no cost but rounding.
    bends = linalg.pinv(differences @ unseen, atol=_ROUNDING, rtol=0.0) if unseen.size else None
    return inverse if bends is None else inverse - unseen @ bends @ differences @ inverse


def piece_roughness(name: str, design: SmoothDesign, start: int) -> list[RoughnessPenalty]:
    """Return what is penalised in a piece whose first value is the parameter `start`."""
    if len(design.smooths) > 1 or len(design.smooths[0].axes) > 1:
        raise ValueError(
            f"{name} takes one smooth of one variable, and {design.formula!r} has more. Other "
            "terms, such as I(age == 0), may stand beside it."
        )
    coefficients, smooths = to_coefficients(design, design.matrix()), []
    for (label, term, _, _), own in zip(design.curves, _differences(design), strict=True):
        matrix = own @ coefficients
        if not len(used := np.flatnonzero(np.abs(matrix).max(axis=0) > _ROUNDING)):
            raise ValueError(f"The order of {label} is too high for the levels of {name}.")
        _, sizes, rows = np.linalg.svd(matrix[:, used[0] : used[-1] + 1], full_matrices=False)
        rows = (sizes[:, None] * rows)[sizes > _ROUNDING * sizes[0]]
        axes, first = tuple(term.arguments), start + int(used[0])
        smooths.append(RoughnessPenalty(f"{name}: {label}", first, axes, (rows,), term.penalties))
    return smooths


def _differences(design: SmoothDesign) -> list[Array]:
    """Return each curve's differences, among all the design's coefficients."""
    identity = np.eye(design.size)
    return [curve.term.axes[0].differences @ identity[curve.where] for curve in design.curves]
