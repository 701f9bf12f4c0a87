"""A hazard with its derivatives, written by hand or found by automatic differentiation."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.jets import Jet

# Words in the errors that NumPy raises when code for one number is given an array.
_SCALAR_CODE_ERRORS = ("truth value of an array", "Python scalars")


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


class AutoDiffHazard:
    """A hazard with the fields of `Hazard`, whose derivatives are computed at their first use.

    `value` is ``function(*arguments)``, which the caller has evaluated already.
    """

    def __init__(
        self, value: Array, function: Callable[..., Any], arguments: Sequence[Array]
    ) -> None:
        self.value = value
        self._function = function
        self._arguments = arguments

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


def is_built_in(hazard: Callable[..., Any]) -> bool:
    """Whether a hazard is the package's own, and not a user's."""
    return getattr(hazard, "__module__", "").startswith("mortglm.")


def call_hazard(hazard: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``hazard(*arguments)``, for arguments that are numbers, arrays or jets.

    A user's hazard gets copies of the arrays, because ``age -= 80`` would change them in place.
    """
    if is_built_in(hazard):
        return hazard(*arguments)

    if any(isinstance(argument, Jet) for argument in arguments):
        copies = [arg if isinstance(arg, Jet) else np.array(arg) for arg in arguments]
        return hazard(*copies)

    try:
        copies = [np.array(argument) for argument in np.broadcast_arrays(*arguments)]
        return hazard(*copies)
    except (TypeError, ValueError) as error:
        if not any(words in str(error) for words in _SCALAR_CODE_ERRORS):
            raise
        raise TypeError(
            "The hazard is given arrays, and must work element by element: write np.where for an "
            "if statement, np.maximum for max, and np.exp for math.exp."
        ) from error


def evaluate_hazard(hazard: Callable[..., Any], *arguments: Any) -> Hazard | AutoDiffHazard:
    """Call a hazard, and supply its derivatives if it returns only its value."""
    result = call_hazard(hazard, *arguments)
    if isinstance(result, Hazard):
        return result
    return AutoDiffHazard(result, hazard, arguments)
