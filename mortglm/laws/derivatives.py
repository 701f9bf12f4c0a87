"""A hazard with its derivatives, written by hand or found automatically."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.jets import Jet

_OF_SCALARS = ("truth value of an array", "Python scalars")  # in NumPy's errors


class Hazard(NamedTuple):
    """What the ``hazard`` of a `Law` may return. Its arguments are numbered: eta, then each shape.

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


class Differentiated:
    """Stands for a `Hazard`, and finds the derivatives only if they are asked for."""

    def __init__(self, value: Array, function: Callable[..., Any], arguments: Sequence[Array]):
        self.value, self._function, self._arguments = value, function, arguments

    @cached_property
    def first(self) -> tuple[Array | float, ...]:
        return tuple(self._jet.first.get(i, 0.0) for i in range(len(self._arguments)))

    @property
    def second(self) -> dict[tuple[int, int], Array]:
        return self._jet.second

    @cached_property
    def _jet(self) -> Jet:
        with np.errstate(all="ignore"):  # np.where discards what it has computed
            return Jet.of(self._function(*Jet.arguments(self._arguments)))


def call(hazard: Callable[..., Any], *arguments: Any) -> Any:
    """Call a hazard. A user's gets arrays of its own, which ``age -= 80`` may change in place."""
    if getattr(hazard, "__module__", "").startswith("mortglm."):
        return hazard(*arguments)
    if any(isinstance(x, Jet) for x in arguments):
        return hazard(*(x if isinstance(x, Jet) else np.array(x) for x in arguments))
    try:
        return hazard(*map(np.array, np.broadcast_arrays(*arguments)))
    except (TypeError, ValueError) as error:
        if not any(words in str(error) for words in _OF_SCALARS):
            raise
        raise TypeError(
            "The hazard is given arrays, and must work element by element: write np.where for an "
            "if statement, np.maximum for max, and np.exp for math.exp."
        ) from error


def evaluate(hazard: Callable[..., Any], *arguments: Any) -> Hazard | Differentiated:
    """Call a hazard, and supply the derivatives if it gives none."""
    found = call(hazard, *arguments)
    return found if isinstance(found, Hazard) else Differentiated(found, hazard, arguments)
