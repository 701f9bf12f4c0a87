"""Reading a formula: its two sides, the columns that it uses, and the objects that it calls."""

import ast
import builtins
import copy
import importlib
import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins

from mortglm._frames import to_pandas
from mortglm._messages import suggestion
from mortglm.samples.size import require_few_terms

SMOOTHS = frozenset({"ps", "wh"})
_FROM_R = {"factor": "C", "ns": "cr", "scale": "standardize", "ifelse": "np.where"}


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
        require_few_terms(formula)
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula:{caret_hint(formula)} {error}") from None
    except RecursionError:
        raise ValueError(
            "The formula writes out too many terms to be read. Use C() or a spline, which count "
            "as one, or pass the design as an array."
        ) from None


def caret_hint(text: str) -> str:
    """Return a sentence for the error of a formula that may have R's power in it."""
    return " A power is written **, as in I(age**2), and not ^ as in R." if "^" in text else ""


@lru_cache(maxsize=256)
def carets(formula: str) -> list[tuple[str, ast.BinOp]]:
    """Return each use of ``^`` on either side of a formula, with the factor that it stands in."""
    if "^" not in formula:
        return []
    terms = describe(formula).lhs_termlist + describe(formula).rhs_termlist
    codes = (factor.code for term in terms for factor in term.factors)
    return [
        (code, node)
        for code in codes
        for node in ast.walk(ast.parse(code, mode="eval"))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    ]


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


def smooths_in(formula: str, environment: Any) -> frozenset[str]:
    """Return the smooths that a formula calls. A function of the user's own comes first."""
    called = SMOOTHS.intersection(mentions(formula).callables)
    return frozenset(name for name in called if not callable(environment.get(name)))


def capture(
    formulas: Iterable[str], columns: Collection[Any], environment: Any
) -> tuple[list[str], Namespace]:
    """Return the columns that the formulas use, and the other objects, from `environment`."""
    used: dict[str, None] = {}
    namespace = Namespace()
    for formula in formulas:
        found = mentions(formula)
        if "offset" in found.callables and not callable(environment.get("offset")):
            raise _offset_in(formula)
        for name in (*found.values, *found.callables):
            if name in columns and name in found.values:
                used[name] = None
            elif name not in found.values and name in smooths_in(formula, environment):
                continue
            elif (
                name not in found.values
                and _is_builtin(name)
                and not callable(environment.get(name))
            ):
                continue  # the user's center = 70 is not what center(age) calls
            elif name in environment:
                value = environment[name]
                value = value if hasattr(value, "columns") else to_pandas(value)
                mutable = isinstance(value, list | dict | np.ndarray)
                namespace[name] = copy.deepcopy(value) if mutable else value
            elif name == "np":
                namespace[name] = np
            elif name in found.callables:
                if not _is_builtin(name):
                    own = _FROM_R.get(name, f"np.{name}" if name in np.__all__ else None)
                    hint = f" Write {own}()." if own else ""
                    raise ValueError(f"The formula calls {name!r}, which is not defined.{hint}")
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


def _offset_in(formula: str) -> ValueError:
    if logged := re.search(r"offset\( *(?:np\.)?log\( *(\w+) *\) *\)", formula):
        keyword = f'exposure="{logged[1]}"'
    elif column := re.search(r"offset\( *(\w+) *\)", formula):
        keyword = f'offset="{column[1]}"'
    else:
        keyword = "its values as offset=, or the person-years themselves as exposure="
    return ValueError(f"A formula here has no offset(). Take that term out, and pass {keyword}.")


def _is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def _name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None
