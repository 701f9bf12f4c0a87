"""How a formula reads the age: as a number, as the levels of a factor, or in a comparison."""

import ast
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, TypeAlias

from mortglm.samples.formulas import is_random_call, parse

# "number" is as in ``np.log(age)``, "levels" as in ``C(age)``, and "step" as in ``I(age < 1)``.
Use: TypeAlias = Literal["number", "levels", "step"]

_FUNCTIONS: dict[str, Use] = {
    "C": "levels",
    "cut": "levels",
    "Categorical": "levels",
    "isin": "step",
    "between": "step",
}


@lru_cache(maxsize=256)
def uses_in(formula: str, column: str) -> frozenset[Use]:
    """Return the ways in which the right side of a formula reads a numeric column.

    Random terms are deviations from the other terms, and count only if those do not read it.
    """
    of_random_terms: set[Use] = set()
    of_others: set[Use] = set()
    for factor in _factors(formula):
        if isinstance(factor, ast.Call) and is_random_call(factor):
            for group in factor.args:
                of_random_terms.update(_uses(group, column, "levels"))
            for keyword in factor.keywords:
                of_random_terms.update(_uses(keyword, column, "number"))
        else:
            of_others.update(_uses(factor, column, "number"))
    return frozenset(of_others or of_random_terms)


@lru_cache(maxsize=256)
def values_tested_for_equality(formula: str, column: str) -> tuple[float, ...]:
    """Return each number x for which ``column == x``, or ``!=``, is a factor or a ``by=``."""
    values = []
    for factor in _factors(formula):
        for node in _indicators(factor):
            match node:
                case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                    for name, value in ((left, right), (right, left)):
                        if _is_column(name, column) and isinstance(value, ast.Constant):
                            values.append(value.value)
    return tuple(value for value in values if isinstance(value, int | float))


def _factors(formula: str) -> Iterator[ast.expr]:
    for term in parse(formula).rhs_termlist:
        for factor in term.factors:
            yield ast.parse(factor.code, mode="eval").body


def _indicators(factor: ast.expr) -> list[ast.expr]:
    """Return the expressions whose values a factor takes as they are, if they are true or false."""
    match factor:
        case ast.Call(func=ast.Name(id="I" | "C"), args=[argument, *_]):
            return _indicators(argument)
        case ast.Call(func=ast.Attribute(value=value, attr="astype")):
            return _indicators(value)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _indicators(left) + _indicators(right)
        case ast.Call(keywords=keywords):
            by = [keyword.value for keyword in keywords if keyword.arg == "by"]
            return _indicators(by[0]) if by else []
    return [factor]


def _uses(node: ast.AST, column: str, use: Use) -> Iterator[Use]:
    """Yield a use for each mention of the column. `use` is that of the enclosing expression."""
    if _is_column(node, column):
        yield use
        return
    match node:
        case ast.Compare():
            use = "step"
        case ast.Call(func=ast.Name(id=function) | ast.Attribute(attr=function)):
            use = _FUNCTIONS.get(function, use)
    for child in ast.iter_child_nodes(node):
        yield from _uses(child, column, use)


def _is_column(node: ast.AST, column: str) -> bool:
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return name == column
    return False
