"""Linear equality constraints on parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import patsy

from mortglm._messages import listing
from mortglm._typing import Array

_DEPENDENT_BELOW = 1e-9


@dataclass(frozen=True, eq=False)
class Constraints:
    """The equations ``matrix @ params = values``, each with a name that a user can read."""

    matrix: Array
    values: Array
    names: tuple[str, ...]

    @classmethod
    def none(cls, size: int) -> Self:
        return cls(np.empty((0, size)), np.empty(0), ())

    @classmethod
    def parse(cls, hypothesis: Any, names: Sequence[str]) -> Self:
        """Read a hypothesis in any form that statsmodels' ``t_test`` takes."""
        try:
            parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe parameters are {listing(names, 10)}."
            ) from None
        matrix, values = parsed.coefs, parsed.constants.ravel()
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("The hypothesis holds missing or infinite numbers.")
        written = (_equation(*pair, names) for pair in zip(matrix, values, strict=True))
        return cls(matrix, values, tuple(written))

    def __len__(self) -> int:
        return len(self.values)

    def __add__(self, other: "Constraints") -> "Constraints":
        matrix = np.vstack([self.matrix, other.matrix])
        return Constraints(matrix, np.append(self.values, other.values), self.names + other.names)

    def take(self, index: Any) -> "Constraints":
        chosen = np.arange(len(self))[index]
        names = tuple(self.names[row] for row in chosen)
        return Constraints(self.matrix[chosen], self.values[chosen], names)

    def independent(self) -> "Constraints":
        """Leave out each equation that the ones before it determine."""
        return self.take(independent_rows(self.matrix))

    def spans(self, rows: Array) -> Array:
        """Mark the rows that are combinations of these independent equations."""
        basis = np.linalg.qr(self.matrix.T)[0]
        rest = np.linalg.norm(rows - rows @ basis @ basis.T, axis=1)
        return rest <= _DEPENDENT_BELOW * np.linalg.norm(rows, axis=1)

    def require_new(self, known: "Constraints") -> None:
        """Refuse these equations if the `known` ones imply or contradict any part of them."""
        own = self.independent()
        implied = np.linalg.lstsq(own.matrix.T, self.matrix.T, rcond=None)[0].T @ own.values
        if not len(own) or not np.allclose(implied, self.values):
            raise ValueError(f"The hypothesis {listing(self.names, 3)} contradicts itself.")
        both = known + own
        kept = independent_rows(both.matrix)
        if kept[len(known) :].all():
            return
        first = len(known) + int(np.argmin(kept[len(known) :]))
        before = both.take(kept & (np.arange(len(both)) < first))
        mix = np.linalg.lstsq(before.matrix.T, both.matrix[first], rcond=None)[0]
        involved = np.abs(mix) > 1e-8 * np.abs(mix).max()
        culprits = (name for name, used in zip(before.names, involved, strict=True) if used)
        named = listing(dict.fromkeys(name for name in culprits if name in known.names))
        if np.isclose(mix @ before.values, both.values[first]):
            raise ValueError(
                f"The hypothesis restates, in whole or in part, the model's constraint {named}, "
                f"which holds by construction and cannot be tested. Leave out {both.names[first]}."
            )
        raise ValueError(
            f"The hypothesis is impossible: it contradicts the model's constraint {named}."
        )


def independent_rows(matrix: Array) -> Array:
    """Mark each row that is not a combination of the rows before it."""
    kept = np.zeros(len(matrix), dtype=bool)
    basis, rank = np.empty(matrix.shape), 0
    for index, row in enumerate(matrix):
        rest = row - (basis[:rank] @ row) @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]  # a second pass restores orthogonality
        length = np.linalg.norm(rest)
        if length > _DEPENDENT_BELOW * np.linalg.norm(row):
            basis[rank], kept[index] = rest / length, True
            rank += 1
    return kept


def _equation(row: Array, value: float, names: Sequence[str]) -> str:
    used = np.flatnonzero(row)
    parts = [names[i] if row[i] == 1 else f"{row[i]:g} {names[i]}" for i in used[:4]]
    left = " + ".join(parts + ["..."] * (len(used) > 4)) or "0"
    return f"{left.replace('+ -1 ', '- ').replace('+ -', '- ')} = {value + 0:g}"
