"""A hazard with its derivatives, written by hand or found automatically."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.jets import Jet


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


def evaluate(hazard: Callable[..., Any], *arguments: Any) -> Hazard | Differentiated:
    """Call a hazard, and supply the derivatives if it gives none."""
    found = hazard(*arguments)
    return found if isinstance(found, Hazard) else Differentiated(found, hazard, arguments)
