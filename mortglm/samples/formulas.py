"""Parsing a formula: its two sides, the columns that it uses, and the objects that it calls.

The words are patsy's. A formula is a sum of *terms*, a term such as ``age:C(sex)`` is a product of
*factors*, and a factor is any Python expression, numeric or categorical.
"""

import ast
import builtins
import copy
import importlib
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins

from mortglm import _messages as msg
from mortglm._frames import to_pandas
from mortglm.samples import r_syntax
from mortglm.samples.formula_limits import require_few_terms

SMOOTHS = frozenset({"ps", "wh"})  # P-splines and Whittaker-Henderson
RANDOM = "re"  # random effects


class FormulaNames(NamedTuple):
    """The names on the right side of a formula."""

    values: tuple[str, ...]  # columns, or the user's variables
    callables: tuple[str, ...]  # the functions that are called
    as_factors: frozenset[str]  # the values that are a whole factor, as in "age + sex"
    in_expressions: frozenset[str]  # the values inside a factor, as in "I(age - 70)"


class Namespace(dict[str, Any]):
    """The user's objects that a formula uses. Modules are pickled by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        objects = {}
        module_names = {}
        for name, value in self.items():
            if isinstance(value, ModuleType):
                module_names[name] = value.__name__
            else:
                objects[name] = value
        return _restore_namespace, (objects, module_names)


def _restore_namespace(objects: dict[str, Any], module_names: dict[str, str]) -> Namespace:
    modules = {name: importlib.import_module(module) for name, module in module_names.items()}
    return Namespace(objects | modules)


@lru_cache(maxsize=256)
def parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula into patsy's lists of terms."""
    try:
        require_few_terms(formula)
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        hint = r_syntax.syntax_hint(formula)
        raise ValueError(f"Cannot read the formula:{hint} {error}") from None
    except RecursionError:
        raise ValueError(
            "The formula writes out too many terms to be read. Use C() or a spline, which count "
            "as one, or pass the design as an array."
        ) from None


def caret_hint(text: str) -> str:
    """Return a sentence to add to an error, if a formula may have R's power ``^`` in it."""
    return r_syntax.syntax_hint("^") if "^" in text else ""


@lru_cache(maxsize=256)
def carets(formula: str) -> list[tuple[str, ast.BinOp]]:
    """Return each use of ``^`` on either side of a formula, after the code of its factor."""
    if "^" not in formula:
        return []
    description = parse(formula)
    uses = []
    for code in _factor_codes(description.lhs_termlist + description.rhs_termlist):
        for node in ast.walk(ast.parse(code, mode="eval")):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                uses.append((code, node))
    return uses


@lru_cache(maxsize=256)
def split(formula: str) -> tuple[str, str]:
    """Return the expression on the left of a formula, and the formula on its right."""
    terms = parse(formula).lhs_termlist
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise ValueError(
            f'The formula {formula!r} needs one column on its left, as in "deaths ~ age". '
            "Wrap arithmetic in I(), as in I(deaths / exposure)."
        )
    if terms[0].factors[0].code.startswith("Surv("):  # before the columns of lives are looked for
        raise ValueError(f"A formula here has no Surv(). {r_syntax.SURVIVAL_HINT}")
    tilde = patsy.parse_formula.parse_formula(formula).token.origin
    return terms[0].factors[0].code, formula[tilde.end :].strip()


@lru_cache(maxsize=256)
def names_in(formula: str) -> FormulaNames:
    """Return the names on the right side of `formula`."""
    values = []
    callables = []
    as_factors = set()
    in_expressions = set()
    for code in _factor_codes(parse(formula).rhs_termlist):
        factor = _parse_factor(code)
        nodes = list(ast.walk(factor))
        function_nodes = {node.func for node in nodes if isinstance(node, ast.Call)}
        local_names = _local_names(nodes)
        for node in nodes:
            name = variable_name(node)
            if name is None or name in local_names:
                continue
            if node in function_nodes:
                callables.append(name)
                continue
            values.append(name)
            if node is factor:
                as_factors.add(name)
            else:
                in_expressions.add(name)
    return FormulaNames(
        _distinct(values), _distinct(callables), frozenset(as_factors), frozenset(in_expressions)
    )


def smooths_in(formula: str, environment: Mapping[str, Any]) -> frozenset[str]:
    """Return which of `SMOOTHS` a formula calls. A user's function of that name hides ours."""
    called = SMOOTHS.intersection(names_in(formula).callables)
    return frozenset(name for name in called if not callable(environment.get(name)))


def has_random_terms(formula: str, environment: Mapping[str, Any]) -> bool:
    """Whether a formula calls ``re``. A user's function hides ours, but the module does not."""
    return RANDOM in names_in(formula).callables and not callable(environment.get(RANDOM))


def lme4_bars(formula: str) -> list[str]:
    """Return the factors that are random effects in lme4's notation."""
    if "|" not in formula:
        return []
    codes = _factor_codes(parse(formula).rhs_termlist)
    return [code for code in codes if r_syntax.is_lme4_bar(_parse_factor(code))]


def is_random_call(node: ast.AST) -> bool:
    """Whether an expression is a call of ``re``."""
    return isinstance(node, ast.Call) and variable_name(node.func) == RANDOM


def capture(
    formulas: Iterable[str], columns: Collection[Hashable], environment: Mapping[str, Any]
) -> tuple[list[str], Namespace]:
    """Return the columns that the formulas use, and their other objects from `environment`."""
    used_columns = []
    namespace = Namespace()
    for formula in formulas:
        names = names_in(formula)
        _check_calls(formula, columns, environment)
        for name in (*names.values, *names.callables):
            is_value = name in names.values
            if is_value and name in columns:
                used_columns.append(name)
            elif not is_value and _is_supplied_function(name, environment):
                continue
            elif name in environment:
                namespace[name] = _snapshot(environment[name])
            elif name == "np":
                namespace[name] = np
            else:
                _require_builtin_value(name, names, columns)
    return list(_distinct(used_columns)), namespace


def environment_of(eval_env: dict[str, Any] | int | None, depth: int) -> Any:
    """Return the user's variables that a formula can see, by statsmodels' ``eval_env=``.

    `depth` is the number of stack frames from the caller of this function to the user's code.
    """
    if isinstance(eval_env, dict):
        return eval_env
    if eval_env == -1:  # statsmodels' way to ask for an empty environment
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=depth + 1).namespace


def _factor_codes(terms: list[patsy.Term]) -> list[str]:
    return [factor.code for term in terms for factor in term.factors]


def _distinct(names: list[str]) -> tuple[str, ...]:
    """Drop repeats, and keep the order."""
    return tuple(dict.fromkeys(names))


def _parse_factor(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f'Cannot read {code!r} in the formula. Write a column name as Q("my name") '
            f"if it is not a Python name.{r_syntax.syntax_hint(code)}"
        ) from None


def _local_names(nodes: list[ast.AST]) -> set[str]:
    """Return the names that an expression binds itself, in a lambda or a comprehension."""
    names = set()
    for node in nodes:
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def variable_name(node: ast.AST) -> str | None:
    """Return the name in ``age`` or in ``Q("my age")``, and None for any other node."""
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _is_builtin(name: str) -> bool:
    return name in patsy.builtins.__all__ or hasattr(builtins, name)


def _is_supplied_function(name: str, environment: Mapping[str, Any]) -> bool:
    """Whether a call means a function of mortglm, patsy or Python.

    Only a function of the user's hides these: ``center = 70`` is not what ``center(age)`` calls.
    """
    is_supplied = name in SMOOTHS or name == RANDOM or _is_builtin(name)
    return is_supplied and not callable(environment.get(name))


def _snapshot(value: Any) -> Any:
    """Return a user's object to keep. A list, dict or array is copied, as it may change later."""
    if not hasattr(value, "columns"):
        value = to_pandas(value)
    if isinstance(value, list | dict | np.ndarray):
        return copy.deepcopy(value)
    return value


def _check_calls(
    formula: str, columns: Collection[Hashable], environment: Mapping[str, Any]
) -> None:
    """Raise an error if a formula calls what is no function, and warn of R's meanings."""
    called = names_in(formula).callables
    if "offset" in called and not callable(environment.get("offset")):
        raise r_syntax.offset_error(formula)
    for name in called:
        if not callable(environment.get(name)) and not _is_supplied_function(name, environment):
            fault = "not a function" if name in environment else "not defined"
            hint = r_syntax.function_hint(name)
            raise ValueError(f"The formula calls {name!r}, which is {fault}.{hint}")

    if "te" in called or "|" in formula or "&" in formula:
        has_own_te = environment.get("te", patsy.te) is not patsy.te and callable(environment["te"])
        for code in _distinct(_factor_codes(parse(formula).rhs_termlist)):
            r_syntax.warn_of_other_meaning(code, columns, has_own_te=has_own_te)


def _require_builtin_value(name: str, names: FormulaNames, columns: Collection[Hashable]) -> None:
    """Raise an error for a name that is no column and not the user's, unless it is built in."""
    if name in names.as_factors or not _is_builtin(name):
        hint = r_syntax.constant_hint(name) or msg.suggestion(name, columns)
        raise ValueError(f"The formula uses {name!r}, which is not a column. {hint}")
