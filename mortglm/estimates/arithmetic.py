"""The base class of `Estimates`: its parts, the selection of rows, and arithmetic."""

# An operator reads the private parts of its other operand, which has the same class.
# ruff: noqa: SLF001

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.estimates import functions
from mortglm.estimates.delta import Linearised
from mortglm.estimates.draws import Drawn, concatenate, difference_of
from mortglm.estimates.functions import Function, Linear, diagonal, selection
from mortglm.estimates.levels import align, positions_in
from mortglm.estimates.scales import Link, Scale, with_gamma_errors

Constant: TypeAlias = float | pd.Series

_OPERATORS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
}


@dataclass(frozen=True, eq=False, repr=False)
class LabelledValues:
    """Values with their error, their labels, and what their limits and tests need.

    Attributes
    ----------
    _labels : Index or None
        None for a lone value.
    _title : str
        What the values are, in words.
    _null : array or None
        The values under the hypothesis that they are tested against, if there is one.
    _method : {"delta", "profile", None}
        How limits are found. None profiles those that rest on an estimate near its bound.
    """

    _values: Linearised | Drawn
    _labels: pd.Index | None
    _title: str
    _scale: Scale
    _null: Array | None = None
    _method: str | None = None

    __pandas_priority__ = 5000  # so that a Series leaves arithmetic with these to them
    __iter__ = None  # without this, Python would iterate by asking for the labels 0, 1, 2, ...

    def __len__(self) -> int:
        return len(self._values.values)

    def __getitem__(self, key: object) -> Self:
        if self._labels is None:
            raise TypeError("There is only one estimate. For its columns use summary_frame().")
        try:
            positions = pd.Series(np.arange(len(self)), index=self._labels).loc[key]
        except KeyError:
            names = msg.listing(self._labels.names)
            raise KeyError(
                f"There is no estimate for {key!r}. The labels, by {names}, are "
                f"{msg.listing(self._labels, 3)}. For the columns use summary_frame()."
            ) from None
        if np.size(positions) == 0:
            raise KeyError("The selection holds no estimate.")
        is_lone = np.ndim(positions) == 0
        rows = np.atleast_1d(positions)
        labels = None if is_lone else positions.index
        kept = [] if labels is None else labels.names
        dropped = [
            msg.label(self._labels.get_level_values(level)[rows[0]])
            for level, name in enumerate(self._labels.names)
            if name not in kept
        ]
        return replace(self._take(rows, labels), _title=", ".join([self._title, *dropped]))

    def __add__(self, other: "LabelledValues | Constant") -> Self:
        if isinstance(other, LabelledValues):
            return self._sum(other)
        return self._affine(1.0, self._read_constant(other), f"+ {_words(other)}")

    def __sub__(self, other: "LabelledValues | Constant") -> Self:
        if isinstance(other, LabelledValues):
            return self._difference(other)
        difference = self._affine(1.0, -self._read_constant(other), f"- {_words(other)}")
        if self._null is not None:
            return difference
        return replace(difference, _null=np.zeros(len(self)))

    def __mul__(self, other: "LabelledValues | Constant") -> Self:
        if isinstance(other, LabelledValues):
            return self._product(other, exponent=1)
        return self._affine(self._read_constant(other), 0.0, f"* {_words(other)}")

    def __truediv__(self, other: "LabelledValues | Constant") -> Self:
        if isinstance(other, LabelledValues):
            return self._product(other, exponent=-1)
        return self._affine(1 / self._read_constant(other), 0.0, f"/ {_words(other)}")

    def __pow__(self, exponent: float) -> Self:
        function = functions.power(msg.require_number("The exponent", exponent))
        link: Link = "log" if self._scale.is_proportional else "identity"
        return self._transformed(function, link, f"{self._operand} ** {msg.label(exponent)}")

    def __neg__(self) -> Self:
        return replace(self * -1, _title=f"-{self._operand}")

    def __radd__(self, other: Constant) -> Self:
        return self + other

    def __rsub__(self, other: Constant) -> Self:
        return replace(-(self - other), _title=f"{_words(other)} - {self._operand}")

    def __rmul__(self, other: Constant) -> Self:
        return self * other

    def __rtruediv__(self, other: Constant) -> Self:
        return replace(self**-1 * other, _title=f"{_words(other)} / {self._operand}")

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Self:
        """Let ``np.log``, ``np.exp`` and ``np.sqrt`` act, and NumPy's numbers do arithmetic."""
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.log:
            self._require_positive("A logarithm")
            return self._transformed(functions.LOG, "identity", f"log({self._title})")
        if ufunc is np.exp:
            return self._transformed(functions.EXP, "log", f"exp({self._title})")
        if ufunc is np.sqrt:
            return self**0.5
        if ufunc not in _OPERATORS:
            return NotImplemented
        left, right = inputs
        if left is self:
            return getattr(self, f"__{_OPERATORS[ufunc]}__")(right)
        return getattr(self, f"__r{_OPERATORS[ufunc]}__")(left)

    @property
    def _operand(self) -> str:
        """The title, in brackets if it has an operator or a colon of its own."""
        return f"({self._title})" if re.search(r" [-+*/]+ |:", self._title) else self._title

    def _derived(
        self,
        values: Linearised | Drawn,
        labels: pd.Index | None,
        title: str,
        link: Link,
        null: Array | float | None = None,
    ) -> Self:
        """Return other values that come from these, on a plain scale."""
        size = len(values.values)
        nulls = None if null is None else np.broadcast_to(null, size)
        return type(self)(values, labels, title, Scale.of(link, size), nulls, self._method)

    def _take(self, positions: Array, labels: pd.Index | None) -> Self:
        values = self._values.apply(Linear(selection(positions, len(self))))
        null = None if self._null is None else self._null[positions]
        scale = self._scale.take(positions)
        return replace(self, _values=values, _labels=labels, _scale=scale, _null=null)

    def _transformed(self, function: Function, link: Link, title: str) -> Self:
        null = None if self._null is None else function(self._null)
        return self._derived(self._values.apply(function), self._labels, title, link, null)

    def _affine(self, factor: Array | float, constant: Array | float, words: str) -> Self:
        factors = np.full(len(self), factor)
        constants = np.full(len(self), constant)
        function = Linear(diagonal(factors), constants)
        return replace(
            self,
            _values=self._values.apply(function),
            _title=f"{self._operand} {words}",
            _scale=self._scale.after(factors, constants),
            _null=None if self._null is None else function(self._null),
        )

    def _sum(self, other: "LabelledValues") -> Self:
        first, second = self._aligned_with(other)
        identity = diagonal(np.ones(len(first)))
        function = Linear(sparse.hstack([identity, identity], format="csr"))
        values = _joined(first._values, second._values).apply(function)

        title = f"{self._operand} + {other._operand}"
        if not (self._scale.is_proportional and other._scale.is_proportional):
            return first._derived(values, first._labels, title, "identity")
        total = first._derived(values, first._labels, title, "log")
        weights = np.maximum(first._scale.one_death, second._scale.one_death)
        return replace(total, _scale=replace(total._scale, largest_weight=weights))

    def _difference(self, other: "LabelledValues") -> Self:
        """Subtract. The result is tested against 0."""
        first, second = self._widened()._aligned_with(other._widened())
        size = len(first)
        values = difference_of(
            _joined(first._values, second._values),
            selection(np.arange(size), 2 * size),
            selection(np.arange(size, 2 * size), 2 * size),
        )
        title = f"{self._operand} - {other._operand}"
        return first._derived(values, first._labels, title, "identity", null=0.0)

    def _widened(self) -> Self:
        """Return these values, with the error that rates from few deaths have in a difference."""
        if isinstance(self._values, Drawn):
            return self
        return replace(self, _values=with_gamma_errors(self._values, self._scale))

    def _product(self, other: "LabelledValues", exponent: int) -> Self:
        """Multiply or divide. A ratio is tested against 1."""
        if exponent < 0:
            self._warn_if_no_deaths()
            other._warn_if_no_deaths()
        first, second = self._aligned_with(other)
        factors = _joined(first._values, second._values.apply(functions.power(exponent)))
        values = factors.apply(functions.Product())

        title = f"{self._operand} {'*' if exponent > 0 else '/'} {other._operand}"
        link: Link = "log" if self._is_positive() and other._is_positive() else "identity"
        return first._derived(values, first._labels, title, link, 1.0 if exponent < 0 else None)

    def _aligned_with(self, other: "LabelledValues") -> tuple[Self, "LabelledValues"]:
        """Return both with the same rows. The first carries the method of the result."""
        labels, positions, other_positions = align(self._labels, other._labels)
        first = replace(self._take(positions, labels), _method=self._method or other._method)
        return first, other._take(other_positions, labels)

    def _is_positive(self) -> bool:
        """Whether the values are positive by their nature, as far as that is known.

        A difference may have either sign, and other values that are all positive are taken to be.
        """
        is_difference = self._null is not None and not self._null.all()
        return not is_difference and not (self._values.values < 0).any()

    def _require_positive(self, subject: str) -> None:
        is_negative = self._values.values < 0
        if is_negative.any():
            where = "" if self._labels is None else f" for {msg.listing(self._labels[is_negative])}"
            raise ValueError(f"{subject} needs positive estimates, and they are negative{where}.")

    def _warn_if_no_deaths(self) -> None:
        """Warn of rates that can be in no ratio."""
        is_zero = (self._values.values == 0) & ~np.isnan(self._scale.largest_weight)
        if is_zero.any():
            where = "" if self._labels is None else f" for {msg.listing(self._labels[is_zero], 3)}"
            msg.warn(
                f"There are no deaths{where}, so a ratio with that rate has no limits and no test.",
                kind="ratio without deaths",
                remedy="Take the difference, or pool several years or areas.",
            )

    def _read_constant(self, constant: object) -> Array | float:
        if isinstance(constant, pd.Series) and self._labels is not None:
            positions = positions_in(constant.index, self._labels, "The numbers")
            return constant.to_numpy(dtype=float)[positions]
        if isinstance(constant, Real):
            return float(constant)
        raise TypeError(
            "Estimates do arithmetic with Estimates, with a number, or with a Series that has "
            f"their labels, and not with this {type(constant).__name__}."
        )


def _joined(first: Linearised | Drawn, second: Linearised | Drawn) -> Linearised | Drawn:
    """Join two vectors, and warn if they are taken as independent though they share deaths."""
    joined = concatenate(first, second)
    left = first.linearised()
    right = second.linearised()
    if _totals_apart(left, right) & _totals_apart(right, left):
        msg.warn(
            "These estimates come from two fits, tables or bootstraps of the same deaths. Their "
            "errors are taken as independent, and are not, so the limits and tests are wrong.",
            kind="same deaths",
            remedy="Take both from one fit or table. To compare models, use mg.lr_test.",
        )
    return joined


def _totals_apart(values: Linearised, others: Linearised) -> set[Hashable]:
    """Return the totals of the data behind `values`, in the sources that the `others` lack."""
    totals: set[Hashable] = set()
    for source, jacobian in values.jacobians.items():
        if source not in others.jacobians:
            totals |= source.totals_behind(jacobian)
    return totals - {None}


def _words(constant: object) -> str:
    return "a Series" if isinstance(constant, pd.Series) else msg.label(constant)
