"""Pointers from the formulas of R to their equivalents here."""

import ast
import re
from collections.abc import Collection, Hashable

import numpy as np

from mortglm import _messages as msg

_SMOOTH = (
    "Write ps(age) or ps(age, year) for a smooth, with by= for groups, and segments= for k - 3. "
    'For bs="re", write re(group). '
    'Where a smooth cannot stand, write cr(age, df=4, constraints="center").'
)
_NATURAL_SPLINE = 'Write cr(age, df=4, constraints="center") for a natural spline.'
_CLUSTERS = 'For errors by cluster, use fit(cov_type="cluster", cov_kwds={"groups": "<column>"}).'
SURVIVAL_HINT = (
    "Put only the death on the left, and the age on the right, as in "
    'from_records("died ~ age + sex", data, entry="<column>", exit="<column>"). '
    "For lives seen from time 0, pass entry=0."
)
_FUNCTION_HINTS = {
    "s": _SMOOTH,
    "ti": _SMOOTH,
    "t2": _SMOOTH,
    "lo": _SMOOTH,
    "pspline": _SMOOTH,
    "ns": _NATURAL_SPLINE,
    "rcs": _NATURAL_SPLINE,
    "poly": "Write the powers out, as in age + I(age**2).",
    "factor": "Write C().",
    "ordered": "Write C().",
    "relevel": 'Write C(sex, Treatment("male")) to choose the reference level.',
    "interaction": "Write C(a):C(b).",
    "cut": "Write C(age // 5) for even bands, or C(np.digitize(age, [65, 80])).",
    "ifelse": "Write np.where().",
    "pmin": "Write np.minimum().",
    "pmax": "Write np.maximum().",
    "ceiling": "Write np.ceil().",
    "c": "Write a list, as in [65, 80].",
    "strata": "Write age * C(group) for a law in each group, or use mg.fit_groups.",
    "frailty": "For a random level in each group, write re(group).",
    "cluster": _CLUSTERS,
    "Surv": SURVIVAL_HINT,
    "cbind": (
        'Put the deaths alone on the left, and pass family="binomial", with the number alive '
        "(deaths plus survivors) as exposure=."
    ),
}
RANDOM_EFFECT_HINT = (
    "For lme4's random effects (1 | group) write re(group), and for (0 + x | group) write "
    "re(group, slope=x). For (1 | a/b) write re(a) + re(a, b)."
)
# Patterns in the text of a formula that cannot be read or evaluated.
_SYNTAX_HINTS = {
    r"\^": "A power is written **, as in I(age**2), and not ^ as in R.",
    r"\|": RANDOM_EFFECT_HINT,
    r"\bre\( *\w+ *:": "For each combination of two groups, write re(a, b).",
    r"\bas\.factor\(": "For as.factor(), write C().",
    r"\bas\.(numeric|integer)\(": "To make a number of a condition, write I(1 * (age > 80)).",
    r"% ?in ?%": "For %in%, write np.isin(year, [2020, 2021]).",
    r"\w::\w": "Leave out the name of R's package, and its ::.",
    r"[~+] *\. *($|[-+])|^\.$": "A dot does not stand for the other columns: name each one.",
    r"!(?!=)": "For R's !, write ~ inside I(), as in I(~smoker).",
}
_SIZE = "In ps(), segments= is k - 3; wh() has a coefficient for each value."
# What stands here for the keywords of mgcv's s().
_KEYWORD_HINTS = {
    "k": _SIZE,
    "df": f"The penalty sets the degrees of freedom, and penalty= fixes it. {_SIZE}",
    "sp": "Write penalty=, which is not rescaled as sp is.",
    "m": "Write order= for the order of the differences.",
    "fx": "Write penalty=0 for a curve without a penalty.",
    "bs": 'ps() is bs="ps". For a cycle, write cc(year % 1, df=4, constraints="center").',
}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "pi": "np.pi"}
_TIME_COLUMNS = ("age", "year", "cohort")
_ONE_COLUMN_FUNCTIONS = ("I", "Q", "center", "standardize", "scale")


def syntax_hint(text: str) -> str:
    """Return sentences to add to an error, if a formula may have R's syntax in it."""
    return "".join(
        f" {hint}" for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, text)
    )


def function_hint(name: str) -> str:
    """Return a sentence that offers the equivalent of a function of R, if there is one."""
    if name in _FUNCTION_HINTS:
        return f" {_FUNCTION_HINTS[name]}"
    if name in np.__all__:
        return f" Write np.{name}()."
    return ""


def constant_hint(name: str) -> str | None:
    """Return a sentence that offers the equivalent of a constant of R, if there is one."""
    return f"Write {_CONSTANTS[name]}." if name in _CONSTANTS else None


def require_no_mgcv_keyword(function: str, keyword: str) -> None:
    """Raise an error that offers the equivalent of a keyword of R's smooths."""
    if keyword in _KEYWORD_HINTS:
        raise ValueError(f"{function}() has no keyword {keyword!r}. {_KEYWORD_HINTS[keyword]}")


def offset_error(formula: str) -> ValueError:
    """Return the error for R's ``offset()`` in a formula, with the keyword to pass instead."""
    log_of_column = re.search(r"offset\( *(?:np\.)?log\( *(\w+) *\) *\)", formula)
    column = re.search(r"offset\( *(\w+) *\)", formula)
    if log_of_column:
        keyword = f'exposure="{log_of_column[1]}"'
    elif column:
        keyword = f'offset="{column[1]}"'
    else:
        keyword = "its values as offset=, or the person-years themselves as exposure="
    return ValueError(f"A formula here has no offset(). Take that term out, and pass {keyword}.")


def warn_of_other_meaning(code: str, columns: Collection[Hashable], *, has_own_te: bool) -> None:
    """Warn of a factor that patsy can evaluate, but not as R does."""
    factor = ast.parse(code, mode="eval").body
    if any(_compares_bare_operator(node) for node in ast.walk(factor)):
        msg.warn(
            f"In {code}, Python applies & and | before the comparison, and not after it as R does.",
            kind="syntax of R",
            remedy="Put each comparison in brackets, as in I((age > 70) & (year > 2000)).",
        )
    match factor:
        case ast.Call(ast.Name("te"), arguments) if not has_own_te:
            if all(_is_one_column(argument, columns) for argument in arguments):
                texts = [ast.unparse(argument) for argument in arguments]
                product = " * ".join(f"({text})" if " " in text else text for text in texts)
                msg.warn(
                    f"{code} is one column, the product of its arguments, and not a smooth as in "
                    "R's mgcv.",
                    kind="syntax of R",
                    remedy=(
                        f"For a smooth, write ps({', '.join(texts[:2])}) in a law such as "
                        f"mg.Smooth; for the product, I({product})."
                    ),
                )
    if is_lme4_bar(factor):
        msg.warn(
            f"In {code}, | is Python's bitwise or, and gives no random effect.",
            kind="syntax of R",
            remedy=RANDOM_EFFECT_HINT,
        )


def is_lme4_bar(factor: ast.AST) -> bool:
    """Whether a factor is like ``1 | region`` or ``age | region``."""
    match factor:
        case ast.BinOp(left, ast.BitOr()):
            return isinstance(left, ast.Constant) or ast.unparse(left) in _TIME_COLUMNS
    return False


def _compares_bare_operator(node: ast.AST) -> bool:
    """Whether a comparison has ``&`` or ``|`` without brackets, as ``age > 70 | smoker`` has."""
    if not isinstance(node, ast.Compare):
        return False
    # An operand's position leaves out its brackets, and the comparison's position includes them.
    *operands, last = node.comparators
    if node.left.col_offset == node.col_offset:
        operands.append(node.left)
    if last.end_col_offset == node.end_col_offset:
        operands.append(last)
    return any(
        isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr)
        for operand in operands
    )


def _is_one_column(argument: ast.expr, columns: Collection[Hashable]) -> bool:
    """Whether an expression is plain arithmetic on the data's columns, and so no spline basis."""
    match argument:
        case ast.Name(name):
            return name in columns
        case ast.Constant():
            return True
        case ast.BinOp(left, _, right):
            return _is_one_column(left, columns) and _is_one_column(right, columns)
        case ast.Call(ast.Name(name), [inner]) if name in _ONE_COLUMN_FUNCTIONS:
            return _is_one_column(inner, columns)
        case ast.Call(ast.Attribute(ast.Name("np"), name), [inner]):
            return isinstance(getattr(np, name, None), np.ufunc) and _is_one_column(inner, columns)
    return False
