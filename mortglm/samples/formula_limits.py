"""Limits on the size of a formula, checked before patsy expands its terms or builds its columns."""

import ast
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
import patsy
import patsy.builtins
from patsy.infix_parser import ParseNode

from mortglm._memory import usable_bytes

MAX_TERMS = 2_000
MAX_FACTORS = 12  # in one term; patsy goes through all their subsets
MAX_COLUMNS = 10_000
MAX_ENTRIES = 500_000_000  # rows times columns: 4 GB
_BYTES_PER_ENTRY = 32  # a fit holds up to four copies of a dense design
_ALWAYS_FITS = 10**8  # bytes
_MANY_GROUPS_REMEDY = (
    "For a factor with many levels, write re(group). Or use fewer levels or degrees of freedom, or "
    "fit each group apart with mg.fit_groups."
)

_SPLINES = ("bs", "cr", "cc")
_PATSY_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def require_few_terms(formula: str) -> None:
    """Raise an error if a formula's products and powers would expand beyond the limits."""
    _check_expansion(patsy.parse_formula.parse_formula(formula))


def require_few_columns(
    terms: list[patsy.Term],
    columns: Mapping[str, pd.Series],
    objects: Mapping[str, Any],
    n_rows: int,
) -> None:
    """Raise an error if a design would be too large, counting every level of every factor."""
    namespace = {**_PATSY_BUILTINS, **objects, **columns}
    namespace["Q"] = namespace.get
    codes = {factor.code for term in terms for factor in term.factors}
    factor_sizes = {
        code: _count_columns(ast.parse(code, mode="eval").body, namespace, n_rows) for code in codes
    }
    term_sizes = {
        term.name(): math.prod(factor_sizes[factor.code] for factor in term.factors)
        for term in terms
    }

    n_columns = sum(term_sizes.values())
    largest_term = max(term_sizes, key=lambda name: term_sizes[name], default="")
    if n_columns > MAX_COLUMNS or n_columns * n_rows > MAX_ENTRIES:
        raise ValueError(
            f"The formula would give up to {n_columns:,} columns on {n_rows:,} rows, most of them "
            f"for {largest_term}. The limit is {MAX_COLUMNS:,} columns, and "
            f"{MAX_ENTRIES:,} for rows times columns. {_MANY_GROUPS_REMEDY}"
        )
    require_memory(n_rows, n_columns, f"The design, most of it for {largest_term},")


def require_memory(n_rows: int, n_columns: int, what: str) -> None:
    """Raise an error if a dense matrix, with the copies that a fit makes, is too large."""
    needed = _BYTES_PER_ENTRY * n_rows * n_columns
    if needed > _ALWAYS_FITS and needed > usable_bytes():
        raise ValueError(
            f"{what} would have {n_columns:,} columns on {n_rows:,} rows. That needs about "
            f"{needed / 1e9:.1f} GB of memory, and there are {usable_bytes() / 1e9:.1f}. "
            f"{_MANY_GROUPS_REMEDY}"
        )


def _check_expansion(node: ParseNode) -> tuple[int, int]:
    """Check and return upper bounds on a node's number of terms, and on the factors in a term."""
    if not node.args:
        return (1, 1) if node.type == "PYTHON_EXPR" else (0, 0)
    n_terms, n_factors = _check_expansion(node.args[0])

    if node.type == "**":
        exponent = node.args[1]
        is_whole_number = exponent.type == "NUMBER" and exponent.token.extra.isdigit()
        power = int(exponent.token.extra) if is_whole_number else 1
        power = min(power, n_terms, MAX_FACTORS + 1)
        n_terms = sum(math.comb(n_terms, order) for order in range(1, power + 1))
        n_factors *= power
    elif len(node.args) == 2 and node.type != "-":
        right_terms, right_factors = _check_expansion(node.args[1])
        if node.type == "*":
            n_factors += right_factors
            n_terms += right_terms + n_terms * right_terms
        elif node.type == ":":
            n_factors += right_factors
            n_terms *= right_terms
        elif node.type == "/":
            n_factors = n_terms + right_factors
            n_terms += right_terms
        else:
            n_factors = max(n_factors, right_factors)
            n_terms += right_terms

    if n_terms > MAX_TERMS or n_factors > MAX_FACTORS:
        raise ValueError(
            f"The formula is too large: the limit is {MAX_TERMS:,} terms, each of at most "
            f"{MAX_FACTORS} factors, once *, : and ** are multiplied out. Use fewer interactions."
        )
    return n_terms, n_factors


def _count_columns(factor: ast.expr, namespace: dict[str, Any], n_rows: int) -> int:
    """Return about how many columns a factor has."""
    match factor:
        case ast.Call(ast.Name("te"), margins):
            return math.prod(_count_columns(margin, namespace, n_rows) for margin in margins)
        case ast.Call(ast.Name(name), arguments, keywords) if name in _SPLINES:
            size_arguments = arguments[1:2]  # df, if it is passed by position
            size_arguments += [each.value for each in keywords if each.arg in ("df", "degree")]
            sizes = [_evaluate(argument, namespace) for argument in size_arguments]
            return max((int(size) for size in sizes if pd.api.types.is_integer(size)), default=1)
        case ast.Call(ast.Name("C"), [variable, *_], keywords):
            stated_levels = [each.value for each in keywords if each.arg == "levels"]
            levels = _evaluate(stated_levels[0] if stated_levels else variable, namespace)
            return len(pd.Series(levels).unique()) if pd.api.types.is_list_like(levels) else 1

    has_spline = any(
        isinstance(node, ast.Name) and node.id in _SPLINES for node in ast.walk(factor)
    )
    is_short_expression = n_rows <= MAX_COLUMNS and not isinstance(factor, ast.Name)
    if has_spline or is_short_expression:
        return 1  # not worth computing twice
    values = _evaluate(factor, namespace)
    is_categorical = isinstance(values, pd.Series) and values.dtype.kind == "O"
    return values.nunique() if is_categorical else 1


def _evaluate(node: ast.expr, namespace: dict[str, Any]) -> Any:
    """Return the value of an expression, or None if it fails."""
    if isinstance(node, ast.Name):
        return namespace.get(node.id)
    try:
        return eval(compile(ast.Expression(node), "<formula>", "eval"), namespace)
    except Exception:  # patsy will meet the same error, and report it
        return None
