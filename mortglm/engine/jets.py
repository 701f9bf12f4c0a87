"""Forward-mode automatic differentiation, to second order (Griewank and Walther, 2008).

A `Jet` holds a value with its first and second derivatives. NumPy's functions act on it through
``__array_ufunc__``, and each applies the chain rule. So a hazard that is written with NumPy gives
its exact derivatives when it is called with jets.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from mortglm._typing import Array

# An array or a number. Arithmetic mixes the two freely, which a union would not let us write.
Numeric: TypeAlias = Any
Key = TypeVar("Key")

_ADVICE = (
    "Write the hazard with arithmetic and with functions such as np.exp, np.log, np.log1p, "
    "np.sqrt, np.where and scipy.special.expit. A function of the age alone may be any."
)
# The derivative of an argument in itself. `_times` knows this very object, and skips the product.
_ONE = 1.0


class Jet(NDArrayOperatorsMixin):
    """Values with their derivatives in some numbered arguments. A missing derivative is zero.

    Attributes
    ----------
    value : array or float
    first : dict
        The first derivatives, by the number i of the argument.
    second : dict
        The second derivatives, by the pair ``(i, j)`` with i <= j.
    """

    __slots__ = ("first", "second", "value")

    def __init__(
        self, value: Numeric, first: dict[int, Numeric], second: dict[tuple[int, int], Numeric]
    ) -> None:
        self.value = value
        self.first = first
        self.second = second

    @classmethod
    def arguments(cls, values: Sequence[Numeric]) -> list["Jet"]:
        """Return the independent variables, numbered in order, at these `values`."""
        return [cls(value, {number: _ONE}, {}) for number, value in enumerate(values)]

    @classmethod
    def of(cls, value: "Jet | Numeric") -> "Jet":
        """Return a jet as it is, and anything else as a constant."""
        return value if isinstance(value, Jet) else cls(value, {}, {})

    def chain(
        self, value: Numeric, derivative: Numeric, second_derivative: Numeric | None = None
    ) -> "Jet":
        """Return f(u) for this jet u, given f, f' and f'' at its value. None stands for f'' = 0.

        By the chain rule, the derivatives are f' u_i and f' u_ij + f'' u_i u_j.
        """
        second = {pair: derivative * u_ij for pair, u_ij in self.second.items()}
        if second_derivative is not None:
            for i, u_i in self.first.items():
                scaled_u_i = _times(second_derivative, u_i)
                for j, u_j in self.first.items():
                    if i <= j:
                        _accumulate(second, (i, j), _times(scaled_u_i, u_j))
        first = {i: _times(derivative, u_i) for i, u_i in self.first.items()}
        return Jet(value, first, second)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: "Jet | Numeric", **options: object
    ) -> "Jet | Array":
        name = ufunc.__name__
        if method != "__call__" or options:
            raise _unsupported(f"{name} with such arguments")
        if name in _UNARY:
            value = ufunc(self.value)
            derivative, second_derivative = _UNARY[name](self.value, value)
            return self.chain(value, derivative, second_derivative)
        if name in _BINARY:
            left, right = inputs
            return _BINARY[name](Jet.of(left), Jet.of(right))
        if name in _COMPARISONS:
            left, right = inputs
            return ufunc(Jet.of(left).value, Jet.of(right).value)
        raise _unsupported(name)

    def __array_function__(
        self,
        function: Callable[..., Array],
        types: Sequence[type],
        args: Sequence["Jet | Numeric"],
        options: dict[str, Any],
    ) -> "Jet | Array":
        if function is np.where and len(args) == 3:
            condition, if_true, if_false = args
            return _where(condition, Jet.of(if_true), Jet.of(if_false))
        if function is np.clip and len(args) == 3:
            value, lower, upper = args
            raised = np.maximum(value, -np.inf if lower is None else lower)
            return np.minimum(raised, np.inf if upper is None else upper)
        if function in (np.zeros_like, np.ones_like):
            return function(self.value, **options)
        raise _unsupported(function.__name__)

    # `x += y` makes a new jet, as it makes a new number, and leaves the old one unchanged.
    __iadd__ = NDArrayOperatorsMixin.__add__
    __isub__ = NDArrayOperatorsMixin.__sub__
    __imul__ = NDArrayOperatorsMixin.__mul__
    __itruediv__ = NDArrayOperatorsMixin.__truediv__

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise _unsupported("a conversion to an array")

    def __float__(self) -> NoReturn:
        raise _unsupported("float() or the math module")

    def __bool__(self) -> NoReturn:
        raise _unsupported("an if statement")

    def __getitem__(self, index: object) -> NoReturn:
        raise _unsupported("indexing")


def _unsupported(what: str) -> TypeError:
    return TypeError(f"Cannot differentiate the hazard through {what}. {_ADVICE}")


def _times(a: Numeric, b: Numeric) -> Numeric:
    if b is _ONE:
        return a
    if a is _ONE:
        return b
    return a * b


def _accumulate(derivatives: dict[Key, Numeric], key: Key, term: Numeric) -> None:
    """Add `term` to the derivative at `key`, without changing any array in place."""
    derivatives[key] = derivatives[key] + term if key in derivatives else term


def _with_summed_derivatives(value: Numeric, a: Jet, b: Jet) -> Jet:
    """Return a jet with this `value`, and with the derivatives of a + b."""
    first = dict(a.first)
    for i, b_i in b.first.items():
        _accumulate(first, i, b_i)
    second = dict(a.second)
    for pair, b_ij in b.second.items():
        _accumulate(second, pair, b_ij)
    return Jet(value, first, second)


def _sum(a: Jet, b: Jet) -> Jet:
    return _with_summed_derivatives(a.value + b.value, a, b)


def _difference(a: Jet, b: Jet) -> Jet:
    return _sum(a, b.chain(-b.value, -1.0))


def _product(a: Jet, b: Jet) -> Jet:
    """Apply the product rule: (ab)_ij = a_ij b + a b_ij + a_i b_j + a_j b_i."""
    value = a.value * b.value
    if not a.first:  # a is a constant
        return b.chain(value, a.value)
    if not b.first:
        return a.chain(value, b.value)
    product = _with_summed_derivatives(value, a.chain(value, b.value), b.chain(value, a.value))
    for i, a_i in a.first.items():
        for j, b_j in b.first.items():
            cross = _times(a_i, b_j)
            _accumulate(product.second, (min(i, j), max(i, j)), 2 * cross if i == j else cross)
    return product


def _quotient(a: Jet, b: Jet) -> Jet:
    reciprocal = np.reciprocal(b) if b.first else 1 / np.asarray(b.value)
    return _product(a, Jet.of(reciprocal))


def _power(base: Jet, exponent: Jet) -> Jet:
    x = np.asarray(base.value, dtype=float)
    p = exponent.value
    value = x**p
    if not exponent.first:
        # A derivative with a coefficient of zero, for p = 0 or 1, must be zero even at x = 0.
        derivative = p * x ** np.where(p == 0, 0, p - 1)
        second_derivative = p * (p - 1) * x ** np.where(p * (p - 1) == 0, 0, p - 2)
        return base.chain(value, derivative, second_derivative)

    # Differentiate exp(p log x). A constant zero stays zero for any positive p, so its log is
    # replaced by 0.
    log_base = np.log(base) if base.first else np.log(np.where(x == 0, 1.0, x))
    return _product(Jet.of(log_base), exponent).chain(value, value, value)


def _where(condition: Numeric, a: Jet, b: Jet) -> Jet:
    def choose(of_a: dict[Key, Numeric], of_b: dict[Key, Numeric]) -> dict[Key, Numeric]:
        keys = of_a | of_b
        return {key: np.where(condition, of_a.get(key, 0.0), of_b.get(key, 0.0)) for key in keys}

    value = np.where(condition, a.value, b.value)
    return Jet(value, choose(a.first, b.first), choose(a.second, b.second))


def _logaddexp(a: Jet, b: Jet) -> Jet:
    """Differentiate log(exp(a) + exp(b)) as softplus(a - b) + b."""
    difference = _difference(a, b)
    derivative = special.expit(difference.value)
    second_derivative = derivative * special.expit(-difference.value)
    softplus = difference.chain(None, derivative, second_derivative)  # its value is not needed
    return _with_summed_derivatives(np.logaddexp(a.value, b.value), softplus, b)


def _normal_density(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def _erf_derivatives(x: Array, *, sign: int) -> tuple[Array, Array]:
    """Return the first two derivatives of ``sign * erf(x)``."""
    derivative = sign * 2 / np.sqrt(np.pi) * np.exp(-(x**2))
    return derivative, -2 * x * derivative


def _expm1_derivatives(x: Array) -> tuple[Array, Array]:
    derivative = np.exp(x)
    return derivative, derivative


# The first and second derivative of each function, from its argument x and its value y.
_UNARY: dict[str, Callable[[Numeric, Numeric], tuple[Numeric, Numeric | None]]] = {
    "negative": lambda x, y: (-1.0, None),
    "positive": lambda x, y: (1.0, None),
    "absolute": lambda x, y: (np.sign(x), None),
    "square": lambda x, y: (2 * x, 2.0),
    "reciprocal": lambda x, y: (-y * y, 2 * y * y * y),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / (x * y)),
    "exp": lambda x, y: (y, y),
    "exp2": lambda x, y: (np.log(2) * y, np.log(2) ** 2 * y),
    "expm1": lambda x, y: _expm1_derivatives(x),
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
    "ndtr": lambda x, y: (_normal_density(x), -x * _normal_density(x)),
    "erf": lambda x, y: _erf_derivatives(x, sign=1),
    "erfc": lambda x, y: _erf_derivatives(x, sign=-1),
    "gammaln": lambda x, y: (special.digamma(x), special.polygamma(1, x)),
}
_BINARY: dict[str, Callable[[Jet, Jet], Jet]] = {
    "add": _sum,
    "subtract": _difference,
    "multiply": _product,
    "divide": _quotient,
    "power": _power,
    "float_power": _power,
    "logaddexp": _logaddexp,
    "maximum": lambda a, b: _where(a.value >= b.value, a, b),
    "minimum": lambda a, b: _where(a.value <= b.value, a, b),
}
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
