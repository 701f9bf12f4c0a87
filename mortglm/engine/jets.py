"""Exact first and second derivatives of a function that is written with NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from mortglm._typing import Array

_ADVICE = (
    "Write the hazard with arithmetic and with functions such as np.exp, np.log, np.log1p, "
    "np.sqrt, np.where and scipy.special.expit. A function of the age alone may be any."
)
_ONE = 1.0  # the derivative of an argument, by which nothing need be multiplied


class Jet(NDArrayOperatorsMixin):
    """Values that carry their derivatives in some numbered arguments; one left out is zero.

    Attributes
    ----------
    value : ndarray
    first : dict
        By argument.
    second : dict
        By pair ``(i, j)`` with i <= j.
    """

    __slots__ = ("first", "second", "value")

    def __init__(self, value: Any, first: dict[int, Any], second: dict[tuple[int, int], Any]):
        self.value, self.first, self.second = value, first, second

    @classmethod
    def arguments(cls, values: Sequence[Any]) -> list["Jet"]:
        return [cls(value, {number: _ONE}, {}) for number, value in enumerate(values)]

    @classmethod
    def of(cls, value: Any) -> "Jet":
        return value if isinstance(value, Jet) else cls(value, {}, {})

    def chain(self, value: Any, slope: Any, bend: Any = None) -> "Jet":
        """Apply a function that has this value and these two derivatives here."""
        second = {pair: slope * d for pair, d in self.second.items()}
        if bend is not None:
            for i, own in self.first.items():
                own = _times(bend, own)
                for j, other in self.first.items():
                    if i <= j:
                        _add(second, (i, j), _times(own, other))
        return Jet(value, {i: _times(slope, d) for i, d in self.first.items()}, second)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or options:
            raise _unsupported(f"{name} with such arguments")
        if name in _UNARY:
            value = ufunc(self.value)
            return self.chain(value, *_UNARY[name](self.value, value))
        if name in _BINARY:
            return _BINARY[name](*map(Jet.of, inputs))
        if name in _COMPARISONS:
            return ufunc(*(Jet.of(each).value for each in inputs))
        raise _unsupported(name)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.where and len(args) == 3:
            return _where(args[0], Jet.of(args[1]), Jet.of(args[2]))
        if function is np.clip and len(args) == 3:
            lower, upper = (
                e if e is not None else s * np.inf for e, s in zip(args[1:], (-1, 1), strict=True)
            )
            return np.minimum(np.maximum(args[0], lower), upper)
        if function in (np.zeros_like, np.ones_like):
            return function(self.value, **options)
        raise _unsupported(function.__name__)

    # `x += y` rebinds, as it does for a number.
    __iadd__ = NDArrayOperatorsMixin.__add__
    __isub__ = NDArrayOperatorsMixin.__sub__
    __imul__ = NDArrayOperatorsMixin.__mul__
    __itruediv__ = NDArrayOperatorsMixin.__truediv__

    def __array__(self, *args: Any, **options: Any) -> Array:
        raise _unsupported("a conversion to an array")

    def __float__(self) -> float:
        raise _unsupported("float() or the math module")

    def __bool__(self) -> bool:
        raise _unsupported("an if statement")

    def __getitem__(self, index: Any) -> "Jet":
        raise _unsupported("indexing")


def _unsupported(what: str) -> TypeError:
    return TypeError(f"Cannot differentiate the hazard through {what}. {_ADVICE}")


def _times(a: Any, b: Any) -> Any:
    return a if b is _ONE else b if a is _ONE else a * b


def _add(terms: dict[Any, Any], key: Any, value: Any) -> None:
    terms[key] = terms[key] + value if key in terms else value


def _sum(a: Jet, b: Jet, value: Any = None) -> Jet:
    first, second = dict(a.first), dict(a.second)
    for total, terms in ((first, b.first), (second, b.second)):
        for key, d in terms.items():
            _add(total, key, d)
    return Jet(a.value + b.value if value is None else value, first, second)


def _product(a: Jet, b: Jet) -> Jet:
    value = a.value * b.value
    if not (a.first and b.first):
        return a.chain(value, b.value) if a.first else b.chain(value, a.value)
    result = _sum(a.chain(value, b.value), b.chain(value, a.value), value)
    for i, own in a.first.items():
        for j, other in b.first.items():
            cross = _times(own, other)
            _add(result.second, (min(i, j), max(i, j)), 2 * cross if i == j else cross)
    return result


def _quotient(a: Jet, b: Jet) -> Jet:
    return _product(a, Jet.of(np.reciprocal(b) if b.first else 1 / np.asarray(b.value)))


def _power(a: Jet, b: Jet) -> Jet:
    x, power = np.asarray(a.value, dtype=float), b.value
    if not b.first:
        # A power of 0 or 1 has derivatives of zero, even at x = 0.
        slope = power * x ** np.where(power == 0, 0, power - 1)
        bend = power * (power - 1) * x ** np.where(power * (power - 1) == 0, 0, power - 2)
        return a.chain(x**power, slope, bend)
    # Zero to a positive power stays zero.
    log = Jet.of(np.log(a if a.first else np.where(x == 0, 1.0, x)))
    value = x**power
    return _product(log, b).chain(value, value, value)


def _where(condition: Any, a: Jet, b: Jet) -> Jet:
    def pick(own: dict[Any, Any], other: dict[Any, Any]) -> dict[Any, Any]:
        return {k: np.where(condition, own.get(k, 0.0), other.get(k, 0.0)) for k in own | other}

    value = np.where(condition, a.value, b.value)
    return Jet(value, pick(a.first, b.first), pick(a.second, b.second))


def _logaddexp(a: Jet, b: Jet) -> Jet:
    gap = a - b
    share = special.expit(gap.value)
    rise = gap.chain(None, share, share * special.expit(-gap.value))
    return _sum(rise, b, np.logaddexp(a.value, b.value))


def _normal(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _error_slopes(x: Array, sign: int) -> tuple[Array, Array]:
    slope = sign * 2 / np.sqrt(np.pi) * np.exp(-(x**2))
    return slope, -2 * x * slope


# The two derivatives, from the argument x and the value y.
_UNARY: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "negative": lambda x, y: (-1.0, None),
    "positive": lambda x, y: (1.0, None),
    "absolute": lambda x, y: (np.sign(x), None),
    "square": lambda x, y: (2 * x, 2.0),
    "reciprocal": lambda x, y: (-y * y, 2 * y * y * y),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / (x * y)),
    "exp": lambda x, y: (y, y),
    "exp2": lambda x, y: (np.log(2) * y, np.log(2) ** 2 * y),
    "expm1": lambda x, y: (np.exp(x),) * 2,
    "log": lambda x, y: (1 / x, -1 / x**2),
    "log2": lambda x, y: (1 / (np.log(2) * x), -1 / (np.log(2) * x**2)),
    "log10": lambda x, y: (1 / (np.log(10) * x), -1 / (np.log(10) * x**2)),
    "log1p": lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    "sin": lambda x, y: (np.cos(x), -y),
    "cos": lambda x, y: (-np.sin(x), -y),
    "sinh": lambda x, y: (np.cosh(x), y),
    "cosh": lambda x, y: (np.sinh(x), y),
    "tanh": lambda x, y: (1 - y**2, -2 * y * (1 - y**2)),
    "arctan": lambda x, y: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    "expit": lambda x, y: (y * special.expit(-x), y * special.expit(-x) * (1 - 2 * y)),
    "logit": lambda x, y: (1 / (x * (1 - x)), (2 * x - 1) / (x * (1 - x)) ** 2),
    "ndtr": lambda x, y: (_normal(x), -x * _normal(x)),
    "erf": lambda x, y: _error_slopes(x, 1),
    "erfc": lambda x, y: _error_slopes(x, -1),
    "gammaln": lambda x, y: (special.digamma(x), special.polygamma(1, x)),
}
_BINARY: dict[str, Callable[[Jet, Jet], Jet]] = {
    "add": _sum,
    "subtract": lambda a, b: _sum(a, b.chain(-b.value, -1.0)),
    "multiply": _product,
    "divide": _quotient,
    "power": _power,
    "float_power": _power,
    "logaddexp": _logaddexp,
    "maximum": lambda a, b: _where(a.value >= b.value, a, b),
    "minimum": lambda a, b: _where(a.value <= b.value, a, b),
}
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
