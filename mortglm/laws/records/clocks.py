"""The clock that a factor of a formula follows along a life: the age, the year or a duration."""

import ast
from collections.abc import Collection
from typing import NamedTuple

from mortglm._typing import Array
from mortglm.samples import formulas
from mortglm.samples.lives import LivesSample

_ROUNDING_FUNCTIONS = {"floor", "ceil", "round", "rint", "trunc", "digitize", "cut"}
# Patsy's transforms, whose values depend on the rows on which a design was built.
_SCALING_FUNCTIONS = {"center", "standardize", "scale"}
_STATEFUL_FUNCTIONS = _SCALING_FUNCTIONS | {"bs", "cr", "cc", "te"}

_LinearForm = dict[str, float]  # the coefficient of each column; the key "" has the constant


class Clock(NamedTuple):
    """The ``age``, ``year`` or ``duration``, less a column that is constant in a life, if any."""

    time: str
    origin: str | None = None

    def line(self, lives: LivesSample) -> tuple[Array, Array]:
        """Return each life's `intercept` and `slope` in ``clock = intercept + slope * age``."""
        intercept, slope = lives.line(self.time)
        if self.origin is None:
            return intercept, slope
        return intercept - lives.frame[self.origin].to_numpy(dtype=float), slope


AGE = Clock("age")
YEAR = Clock("year")
DURATION = Clock("duration")


class Factor(NamedTuple):
    """What the text of a factor proves about it.

    Attributes
    ----------
    code : str
    clocks : set of Clock
        The clocks that it reads. It has none if it is constant along a life.
    covariates : set of str
        The columns that it reads in any other way.
    is_line : bool
        Whether it is a straight line in its clock, as ``I(age - 80)`` is.
    is_step : bool
        Whether it is a step function of one clock and of nothing else, as ``I(age < 80)`` is.
    """

    code: str
    clocks: set[Clock]
    covariates: set[str]
    is_line: bool
    is_step: bool


def read_factor(code: str, lives: LivesSample) -> Factor:
    """Find the clocks of a factor, and how it depends on them."""
    finder = _ClockFinder(lives)
    tree = ast.parse(code, mode="eval").body
    is_line = _is_line(tree, finder)
    is_step = _is_step(tree, lives.time_varying_columns)

    rest = ast.unparse(finder.visit(tree))
    covariates = set(formulas.names_in(f"I({rest})").values) & set(lives.frame.columns)
    is_step = is_step and len(finder.clocks) == 1 and not covariates
    return Factor(code, finder.clocks, covariates, is_line, is_step)


class _ClockFinder(ast.NodeTransformer):
    """Collects the `clocks` of an expression, and takes them out of it."""

    def __init__(self, lives: LivesSample) -> None:
        self.clocks: set[Clock] = set()
        self._times = lives.time_varying_columns
        self._numbers = {name for name, dtype in lives.frame.dtypes.items() if dtype.kind in "iuf"}

    def visit(self, node: ast.AST) -> ast.AST:
        clock = self.clock_of(node)
        if clock is None:
            return self.generic_visit(node)
        self.clocks.add(clock)
        return ast.Constant(0)

    def clock_of(self, node: ast.AST) -> Clock | None:
        """Return the clock in which `node` is a line, or which it compares with a number."""
        match node:
            case ast.Compare(left, _, [right]):  # as in age < entry + 2
                node = ast.BinOp(left, ast.Sub(), right)
        form = self._linear_form(node) or {}
        times = [name for name in form if name in self._times]
        origins = [name for name in form if name and name not in self._times]
        match times, origins:
            case [time], []:
                return Clock(time)
            case [time], [origin] if form[origin] == -form[time]:
                return Clock(time, origin)
        return None

    def _linear_form(self, node: ast.AST) -> _LinearForm | None:
        match node:
            case ast.Constant(int(value) | float(value)):
                return {"": value}
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return {name: 1.0} if name in self._numbers else None
            case ast.Call(ast.Name("I"), [argument]):
                return self._linear_form(argument)
            case ast.UnaryOp(ast.USub(), operand):
                return self._linear_form(ast.BinOp(ast.Constant(0), ast.Sub(), operand))
            case ast.BinOp(left, operator, right):
                return _combine(self._linear_form(left), operator, self._linear_form(right))
        return None


def _combine(
    left: _LinearForm | None, operator: ast.operator, right: _LinearForm | None
) -> _LinearForm | None:
    """Apply an operator to two linear forms. The result is None unless it is linear too."""
    if left is None or right is None:
        return None
    match operator:
        case ast.Add() | ast.Sub():
            sign = 1 if isinstance(operator, ast.Add) else -1
            return {name: left.get(name, 0) + sign * right.get(name, 0) for name in left | right}
        case ast.Mult() if set(left) == {""}:
            return {name: left[""] * value for name, value in right.items()}
        case ast.Mult() if set(right) == {""}:
            return _combine(right, operator, left)
        case ast.Div() if set(right) == {""} and right[""] != 0:
            return {name: value / right[""] for name, value in left.items()}
    return None


def _is_line(tree: ast.AST, finder: _ClockFinder) -> bool:
    match tree:
        case ast.Call(ast.Name(name), [argument]) if name in _SCALING_FUNCTIONS:
            return _is_line(argument, finder)
    return not isinstance(tree, ast.Compare) and finder.clock_of(tree) is not None


def _is_step(tree: ast.AST, times: Collection[str]) -> bool:
    """Whether an expression compares or rounds the `times` wherever it reads them."""

    def is_rounded(node: ast.AST) -> bool:
        match node:
            case ast.Name(name) | ast.Constant(str(name)):
                return name not in times
            case ast.Compare() | ast.BinOp(op=ast.FloorDiv()):
                return True
        if _function_name(node) in _ROUNDING_FUNCTIONS:
            return True
        return all(map(is_rounded, ast.iter_child_nodes(node)))

    is_stateful = any(_function_name(node) in _STATEFUL_FUNCTIONS for node in ast.walk(tree))
    return is_rounded(tree) and not is_stateful


def _function_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return None
