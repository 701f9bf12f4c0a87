"""Limits on a formula, checked before patsy expands its terms or builds its columns."""

import ast
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
import patsy
import patsy.builtins

MOST_TERMS = 2_000
MOST_FACTORS = 12  # in one term; patsy goes through all their subsets
MOST_COLUMNS = 10_000
MOST_ENTRIES = 500_000_000  # rows times columns: 4 GB

_SPLINES = ("bs", "cr", "cc")
_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


def require_few_terms(formula: str) -> None:
    """Refuse a formula whose products and powers would expand beyond the limits."""
    _expansion(patsy.parse_formula.parse_formula(formula))


def require_few_columns(
    terms: list[patsy.Term], columns: Mapping[str, pd.Series], objects: Mapping[str, Any], rows: int
) -> None:
    """Refuse a design that would be too large, counting every level of every factor."""
    names = {**_BUILTINS, **objects, **columns}
    names["Q"] = names.get
    codes = {factor.code for term in terms for factor in term.factors}
    widths = {code: _width(ast.parse(code, mode="eval").body, names, rows) for code in codes}
    sizes = {term.name(): math.prod(widths[f.code] for f in term.factors) for term in terms}
    if (total := sum(sizes.values())) > MOST_COLUMNS or total * rows > MOST_ENTRIES:
        raise ValueError(
            f"The formula would give up to {total:,} columns on {rows:,} rows, most of them for "
            f"{max(sizes, key=sizes.__getitem__)}. The limit is {MOST_COLUMNS:,} columns, and "
            f"{MOST_ENTRIES:,} for rows times columns. Use fewer levels or degrees of freedom, or "
            "fit each group apart with mg.fit_groups."
        )


def _expansion(node: Any) -> tuple[int, int]:
    """Return bounds on the number of terms, and on the factors in one of them."""
    if not node.args:
        return (1, 1) if node.type == "PYTHON_EXPR" else (0, 0)
    count, order = _expansion(node.args[0])
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else ""
        most = min(int(power) if power.isdigit() else 1, count, MOST_FACTORS + 1)
        count, order = sum(math.comb(count, k + 1) for k in range(most)), order * most
    elif len(node.args) == 2 and node.type != "-":
        more, other = _expansion(node.args[1])
        order = {"*": order + other, ":": order + other, "/": count + other}.get(
            node.type, max(order, other)
        )
        count = {"*": count + more + count * more, ":": count * more}.get(node.type, count + more)
    if count > MOST_TERMS or order > MOST_FACTORS:
        raise ValueError(
            f"The formula is too large: the limit is {MOST_TERMS:,} terms, each of at most "
            f"{MOST_FACTORS} factors, once *, : and ** are multiplied out. Use fewer interactions."
        )
    return count, order


def _width(node: ast.expr, names: dict[str, Any], rows: int) -> int:
    """Return about how many columns a factor has."""
    match node:
        case ast.Call(ast.Name("te"), margins):
            return math.prod(_width(margin, names, rows) for margin in margins)
        case ast.Call(ast.Name(name), arguments, keywords) if name in _SPLINES:
            given = [*arguments[1:2], *(k.value for k in keywords if k.arg in ("df", "degree"))]
            values = (_value(argument, names) for argument in given)
            return max(
                (int(value) for value in values if pd.api.types.is_integer(value)), default=1
            )
        case ast.Call(ast.Name("C"), [argument, *_], keywords):
            values = _value(next((k.value for k in keywords if k.arg == "levels"), argument), names)
            return len(pd.Series(values).unique()) if pd.api.types.is_list_like(values) else 1
    splines = any(isinstance(part, ast.Name) and part.id in _SPLINES for part in ast.walk(node))
    if splines or (rows <= MOST_COLUMNS and not isinstance(node, ast.Name)):
        return 1  # not worth computing twice
    values = _value(node, names)
    return values.nunique() if isinstance(values, pd.Series) and values.dtype.kind == "O" else 1


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    if isinstance(node, ast.Name):
        return names.get(node.id)
    try:
        return eval(compile(ast.Expression(node), "<formula>", "eval"), names)
    except Exception:  # patsy will meet the same fault, and report it
        return None
