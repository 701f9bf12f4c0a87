"""The constraints that identify a law's smooth terms beside its other terms."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.design import whitening_basis

_COLLINEAR = 1e-7  # a singular value below this, relative to the largest, counts as zero


class PenaltyNullSpace(NamedTuple):
    """The coefficients that no penalty acts on: the ordinary terms, and each smooth's polynomial.

    A difference penalty leaves a polynomial free, such as a level and a line. Where other terms
    already fit a part of that polynomial, the part is constrained to zero.

    Attributes
    ----------
    constraints : Constraints
        Those constraints, on the coefficients of eta.
    basis : array
        Coefficients by directions: a basis of the null space within the constraints.
    """

    constraints: Constraints
    basis: Array

    @classmethod
    def of(
        cls,
        design: Array | sparse.csr_array,
        smooths: Sequence[RoughnessPenalty],
        *,
        has_level: bool = False,
    ) -> Self:
        """Find the null space of a design whose ordinary columns have full rank.

        `has_level` says that the law has a constant of its own, outside the design.
        """
        n_rows, n_coefficients = design.shape
        constant = np.ones((n_rows, 1 if has_level else 0))
        ordinary = np.flatnonzero(is_unpenalised(n_coefficients, smooths))
        basis = np.zeros((n_coefficients, len(ordinary)))
        basis[ordinary, np.arange(len(ordinary))] = 1.0
        constraints = Constraints.none(n_coefficients)

        # From the last, so that the intercept is the level of the first group, as it is in patsy.
        for smooth in reversed(smooths):
            other_columns = np.hstack([design @ basis, constant])
            aliased, identified = _split_polynomials(smooth, design, other_columns)
            names = _constraint_names(smooth, aliased)
            constraints = Constraints(aliased, np.zeros(len(aliased)), names) + constraints
            basis = np.hstack([basis, identified])
        return cls(constraints, basis)

    def padded_constraints(self, n_params: int) -> Constraints:
        """Return the constraints on `n_params` parameters, eta's coefficients being first."""
        matrix = self.constraints.matrix
        padding = np.zeros((len(matrix), n_params - matrix.shape[1]))
        padded = np.hstack([matrix, padding])
        return Constraints(padded, self.constraints.values, self.constraints.names)


def is_unpenalised(n_coefficients: int, smooths: Sequence[RoughnessPenalty]) -> Array:
    """Mark the coefficients that belong to no smooth."""
    mask = np.ones(n_coefficients, dtype=bool)
    for smooth in smooths:
        mask[smooth.positions] = False
    return mask


def working_basis(design: Array, names: list[str], smooths: Sequence[RoughnessPenalty]) -> Array:
    """Return the basis that whitens the ordinary columns, and leaves the smooths' as they are."""
    ordinary = np.flatnonzero(is_unpenalised(len(names), smooths))
    ordinary_names = [names[i] for i in ordinary]
    basis = np.eye(len(names))
    basis[np.ix_(ordinary, ordinary)] = whitening_basis(design[:, ordinary], ordinary_names)
    return basis


def _split_polynomials(
    smooth: RoughnessPenalty, design: Array | sparse.csr_array, other_columns: Array
) -> tuple[Array, Array]:
    """Split a smooth's unpenalised polynomials into those that `other_columns` fit and the rest.

    Both are directions among all the coefficients: the first as rows, and the second as columns.
    """
    within_smooth = smooth.smoothest_eigenvectors(0)[0]
    n_polynomials = within_smooth.shape[1]
    polynomials = np.zeros((design.shape[1], n_polynomials))
    polynomials[smooth.positions] = within_smooth

    columns = design @ polynomials
    singular_values = linalg.svdvals(columns)
    has_full_rank = (
        len(singular_values) >= n_polynomials
        and singular_values[-1] > _COLLINEAR * singular_values[0]
    )
    if not has_full_rank:
        raise ValueError(
            f"The order of {smooth.name} is too high for its rows, which do not determine "
            "the polynomial that the penalty leaves free. Lower the order, or add data."
        )

    orthonormal, _ = np.linalg.qr(other_columns)
    residuals = columns - orthonormal @ (orthonormal.T @ columns)
    _, residual_norms, directions = np.linalg.svd(residuals, full_matrices=False)
    is_aliased = residual_norms < _COLLINEAR * singular_values[0]
    return directions[is_aliased] @ polynomials.T, polynomials @ directions[~is_aliased].T


def _constraint_names(smooth: RoughnessPenalty, rows: Array) -> tuple[str, ...]:
    if len(rows) == 1 and np.ptp(rows[0, smooth.positions]) < _COLLINEAR:
        return (f"sum({smooth.name}) = 0",)
    return (f"{smooth.name} leaves to other terms the level or trend that they fit",) * len(rows)
