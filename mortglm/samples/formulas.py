"""Reading a formula: its two sides, the columns that it uses, and the objects that it calls."""

import ast
import builtins
import copy
import importlib
from collections.abc import Collection, Iterable
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins

from mortglm._messages import suggestion


class Mentions(NamedTuple):
    """The names in a formula or an expression."""

    values: tuple[str, ...]  # columns, or objects of the caller's
    callables: tuple[str, ...]
    bare: frozenset[str]  # the values that stand alone as a factor
    inside: frozenset[str]  # the values that stand inside an expression


class Namespace(dict[str, Any]):
    """The caller's objects that a formula uses. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        return _restore_namespace, ({k: v for k, v in self.items() if k not in modules}, modules)


def _restore_namespace(objects: dict[str, Any], modules: dict[str, str]) -> Namespace:
    return Namespace(objects | {k: importlib.import_module(v) for k, v in modules.items()})


@lru_cache(maxsize=256)
def describe(formula: str) -> patsy.ModelDesc:
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from None


@lru_cache(maxsize=256)
def split(formula: str) -> tuple[str, str]:
    """Return the expression on the left of a formula, and the formula on its right."""
    terms = describe(formula).lhs_termlist
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise ValueError(
            f'The formula {formula!r} needs one column on its left, as in "deaths ~ age". '
            "Wrap arithmetic in I(), as in I(deaths / exposure)."
        )
    tilde = patsy.parse_formula.parse_formula(formula).token.origin
    return terms[0].factors[0].code, formula[tilde.end :].strip()


@lru_cache(maxsize=256)
def mentions(formula: str) -> Mentions:
    """Return the names on the right side of `formula`."""
    values: dict[str, None] = {}
    callables: dict[str, None] = {}
    bare: set[str] = set()
    inside: set[str] = set()
    for factor in (factor for term in describe(formula).rhs_termlist for factor in term.factors):
        try:
            tree = ast.parse(factor.code, mode="eval").body
        except SyntaxError:
            raise ValueError(
                f'Cannot read {factor.code!r} in the formula. Write a column name as Q("my name") '
                "if it is not a Python name."
            ) from None
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for node in nodes:
            if (name := _name(node)) is None or name in local:
                continue
            if id(node) in called:
                callables[name] = None
            else:
                values[name] = None
                (bare if node is tree else inside).add(name)
    return Mentions(tuple(values), tuple(callables), frozenset(bare), frozenset(inside))


def capture(
    formulas: Iterable[str], columns: Collection[Any], environment: Any
) -> tuple[list[str], Namespace]:
    """Return the columns that the formulas use, and the other objects, from `environment`."""
    used: dict[str, None] = {}
    namespace = Namespace()
    for found in map(mentions, formulas):
        for name in (*found.values, *found.callables):
            if name in columns and name in found.values:
                used[name] = None
            elif name in environment:
                value = environment[name]
                mutable = isinstance(value, list | dict | np.ndarray)
                namespace[name] = copy.deepcopy(value) if mutable else value
            elif name == "np":
                namespace[name] = np
            elif name in found.callables:
                if not _is_builtin(name):
                    raise ValueError(f"The formula calls {name!r}, which is not defined.")
            elif name in found.bare or not _is_builtin(name):
                raise ValueError(
                    f"The formula uses {name!r}, which is not a column. {suggestion(name, columns)}"
                )
    return list(used), namespace


def environment_of(eval_env: Any, depth: int) -> Any:
    """Return the names visible to a formula; `depth` counts frames from our caller to the user."""
    if isinstance(eval_env, dict):
        return eval_env
    if eval_env == -1:  # statsmodels' way to ask for an empty environment
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace


def _is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def _name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None
