"""How a law's smooth terms sit beside its others: what identifies them, and where they start."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.design import whitening_basis

_COLLINEAR = 1e-7


class Smoothing(NamedTuple):
    """The part of the smooths that no penalty holds: levels, lines and so on.

    Where other terms can fit that part already, it is constrained to zero.

    Attributes
    ----------
    constraints : Constraints
        On the coefficients.
    free : array
        Coefficients by the directions that are left.
    """

    constraints: Constraints
    free: Array

    @classmethod
    def of(
        cls, design: Any, smooths: Sequence[RoughnessPenalty], *, has_level: bool = False
    ) -> Self:
        """Learn from a design, dense or sparse, whose ordinary columns have full rank.

        `has_level` says that the law has a constant of its own, outside the design.
        """
        size, level = design.shape[1], np.ones((design.shape[0], int(has_level)))
        ordinary = np.flatnonzero(unpenalised(size, smooths))
        free = np.zeros((size, len(ordinary)))
        free[ordinary, np.arange(len(ordinary))] = 1.0
        constraints = Constraints.none(size)
        # From the last, so that the intercept is the level of the first group, as it is in patsy.
        for smooth in reversed(smooths):
            own = smooth.smoothest(0)[0]
            modes = np.zeros((size, own.shape[1]))
            modes[smooth.where] = own
            values, known = design @ modes, np.linalg.qr(np.hstack([design @ free, level]))[0]
            sizes = linalg.svdvals(values)
            if len(sizes) < own.shape[1] or not sizes[-1] > _COLLINEAR * sizes[0]:
                raise ValueError(
                    f"The order of {smooth.name} is too high for its rows, which do not determine "
                    "the polynomial that the penalty leaves free. Lower the order, or add data."
                )
            _, left, turn = np.linalg.svd(values - known @ (known.T @ values), full_matrices=False)
            repeated = left < _COLLINEAR * sizes[0]
            rows = turn[repeated] @ modes.T
            constraints = Constraints(rows, np.zeros(len(rows)), _names(smooth, rows)) + constraints
            free = np.hstack([free, modes @ turn[~repeated].T])
        return cls(constraints, free)

    def on(self, size: int) -> Constraints:
        """Return the constraints among `size` parameters, of which the coefficients come first."""
        matrix = self.constraints.matrix
        wide = np.hstack([matrix, np.zeros((len(matrix), size - matrix.shape[1]))])
        return Constraints(wide, self.constraints.values, self.constraints.names)


def unpenalised(size: int, smooths: Sequence[RoughnessPenalty]) -> Array:
    """Mark the coefficients that belong to no smooth."""
    marks = np.ones(size, dtype=bool)
    for smooth in smooths:
        marks[smooth.where] = False
    return marks


def learn_coordinates(
    design: Array, names: list[str], smooths: Sequence[RoughnessPenalty], *, has_level: bool = False
) -> tuple[Array, Smoothing | None]:
    """Whiten the ordinary columns. A smooth's coefficients stay as they are penalised."""
    if not smooths:
        return whitening_basis(design, names), None
    basis, own = np.eye(len(names)), np.flatnonzero(unpenalised(len(names), smooths))
    basis[np.ix_(own, own)] = whitening_basis(design[:, own], [names[i] for i in own])
    return basis, Smoothing.of(design @ basis, smooths, has_level=has_level)


def _names(smooth: RoughnessPenalty, rows: Array) -> tuple[str, ...]:
    if len(rows) == 1 and np.ptp(rows[0, smooth.where]) < _COLLINEAR:
        return (f"sum({smooth.name}) = 0",)
    return (f"{smooth.name} leaves to other terms the level or trend that they fit",) * len(rows)
