"""Linear equality constraints on parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import patsy

from mortglm._messages import listing
from mortglm._typing import Array

# A row is a linear combination of others if its residual is below this share of its length.
_DEPENDENCE_RTOL = 1e-9
# A row takes part in such a combination if its coefficient is above this share of the largest.
_COEFFICIENT_RTOL = 1e-8
_MAX_TERMS_SHOWN = 4  # in the name of an equation


@dataclass(frozen=True, eq=False)
class Constraints:
    """The equations ``matrix @ params = values``, each with a name that a user can read."""

    matrix: Array
    values: Array
    names: tuple[str, ...]

    @classmethod
    def none(cls, size: int) -> Self:
        """Return no equations, for `size` parameters."""
        return cls(np.empty((0, size)), np.empty(0), ())

    @classmethod
    def parse(cls, hypothesis: object, names: Sequence[str]) -> Self:
        """Read a hypothesis in any form that statsmodels' ``t_test`` takes."""
        try:
            parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 10)}."
            ) from None
        matrix = parsed.coefs
        values = parsed.constants.ravel()
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("The hypothesis holds missing or infinite numbers.")
        equations = [
            _format_equation(row, value, names) for row, value in zip(matrix, values, strict=True)
        ]
        return cls(matrix, values, tuple(equations))

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: "Constraints") -> "Constraints":
        """Return these equations followed by the `other` ones."""
        matrix = np.vstack([self.matrix, other.matrix])
        return Constraints(matrix, np.append(self.values, other.values), self.names + other.names)

    def take(self, index: Array | slice | list[Any]) -> "Constraints":
        """Return the equations that `index` selects."""
        rows = np.arange(len(self))[index]
        names = tuple(self.names[row] for row in rows)
        return Constraints(self.matrix[rows], self.values[rows], names)

    def independent(self) -> "Constraints":
        """Leave out each equation whose row is a linear combination of the rows before it."""
        return self.take(independent_rows(self.matrix))

    def spans(self, rows: Array) -> Array:
        """Mark the `rows` in the row space of these equations, which must be independent."""
        basis = np.linalg.qr(self.matrix.T)[0]
        residual_norms = np.linalg.norm(rows - rows @ basis @ basis.T, axis=1)
        return residual_norms <= _DEPENDENCE_RTOL * np.linalg.norm(rows, axis=1)

    def require_independent_of(self, known: "Constraints") -> None:
        """Raise an error if the `known` equations imply or contradict any part of these."""
        hypothesis = self.independent()
        coefficients = np.linalg.lstsq(hypothesis.matrix.T, self.matrix.T, rcond=None)[0]
        implied_values = coefficients.T @ hypothesis.values
        if not len(hypothesis) or not np.allclose(implied_values, self.values):
            raise ValueError(f"The hypothesis {listing(self.names, 3)} contradicts itself.")

        combined = known + hypothesis
        is_independent = independent_rows(combined.matrix)
        is_new = is_independent[len(known) :]
        if is_new.all():
            return

        # Write the first dependent row in terms of the earlier rows, to name those that it uses.
        dependent = len(known) + int(np.argmin(is_new))
        earlier = combined.take(is_independent & (np.arange(len(combined)) < dependent))
        coefficients = np.linalg.lstsq(earlier.matrix.T, combined.matrix[dependent], rcond=None)[0]
        is_used = np.abs(coefficients) > _COEFFICIENT_RTOL * np.abs(coefficients).max()
        used_names = [name for name in earlier.take(is_used).names if name in known.names]
        named = listing(dict.fromkeys(used_names))
        if np.isclose(coefficients @ earlier.values, combined.values[dependent]):
            raise ValueError(
                f"The hypothesis restates, in whole or in part, the model's constraint {named}, "
                "which holds by construction and cannot be tested. "
                f"Leave out {combined.names[dependent]}."
            )
        raise ValueError(
            f"The hypothesis is impossible: it contradicts the model's constraint {named}."
        )


def independent_rows(matrix: Array) -> Array:
    """Mark each row that is not a linear combination of the rows before it, by Gram-Schmidt."""
    is_independent = np.zeros(len(matrix), dtype=bool)
    basis = np.empty(matrix.shape)
    rank = 0
    for index, row in enumerate(matrix):
        residual = row - (basis[:rank] @ row) @ basis[:rank]
        residual -= (basis[:rank] @ residual) @ basis[:rank]  # a second pass restores orthogonality
        length = np.linalg.norm(residual)
        if length > _DEPENDENCE_RTOL * np.linalg.norm(row):
            is_independent[index] = True
            basis[rank] = residual / length
            rank += 1
    return is_independent


def _format_equation(row: Array, value: float, names: Sequence[str]) -> str:
    """Write ``row @ params = value`` as text, such as "a - 2 b = 0"."""
    nonzero = np.flatnonzero(row)
    terms = []
    for i in nonzero[:_MAX_TERMS_SHOWN]:
        terms.append(names[i] if row[i] == 1 else f"{row[i]:g} {names[i]}")
    if len(nonzero) > _MAX_TERMS_SHOWN:
        terms.append("...")
    left_side = " + ".join(terms) or "0"
    left_side = left_side.replace("+ -1 ", "- ").replace("+ -", "- ")
    return f"{left_side} = {value + 0:g}"  # adding 0 turns -0.0 into 0.0
