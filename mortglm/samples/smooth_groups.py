"""The groups of a smooth's ``by=``.

A factor gives a curve to each level, whatever its contrasts. A true/false value is two groups if it
is a factor, as in ``by=C(smoker)``. So it is in ``smoker + ps(age, by=smoker)``, where nothing else
could give the false rows a curve. Otherwise it multiplies one curve, as in ``ps(age) + ps(age,
by=smoker)``.
"""

import ast
from typing import TYPE_CHECKING

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.design import Design
from mortglm.samples.formulas import names_in, parse

if TYPE_CHECKING:
    from mortglm.samples.smooths import SmoothDesign, SmoothTerm


def without_contrasts(code: str) -> str:
    """Return ``C(sex)`` for ``C(sex, Sum)``, so that each column of its design marks one level."""
    call = ast.parse(code, mode="eval").body
    match call:
        case ast.Call(func=ast.Name(id="C")):
            if len(call.args) > 1:
                call.args[1] = ast.Constant(None)  # the levels may follow
            if len(call.args) == 2:
                call.args.pop()
            call.keywords = [keyword for keyword in call.keywords if keyword.arg != "contrast"]
            return ast.unparse(call)
    return code


def reference_level(design: Design) -> int:
    """Return the level whose contrasts are all zero, or 0 if there is no such level.

    `design` has an intercept and one factor.
    """
    *_, (subterm,) = design.info.term_codings.values()
    (contrasts,) = subterm.contrast_matrices.values()
    is_reference = ~contrasts.matrix.any(axis=1)
    return int(is_reference.argmax())


def is_grouping(term: "SmoothTerm", design: "SmoothDesign") -> bool:
    """Whether a term's true/false ``by`` asks for a curve in both groups, and both have rows."""
    if term.by is None or not term.is_by_boolean:
        return False
    is_false = _lacks_curve(term)
    if not is_false.any() or is_false.all():
        return False
    if term.is_by_factor:
        return True

    has_own_level = term.by_code in design.parametric.terms
    if not has_own_level or not _can_have_curve(term, is_false):
        return False
    return not _ordinary_factors(term, design) and not _other_smooths(term, design, is_false)


def by_warnings(design: "SmoothDesign") -> list[msg.WarningRecord]:
    """Warn of each smooth that is zero in a group of rows, where no other term is a curve."""
    warnings = []
    for term in design.smooths:
        n_curves = sum(curve.term is term for curve in design.curves)
        if n_curves > 1 or not _leaves_group_without_curve(term, design):
            continue
        by = term.by_code
        text = (
            f"{term.name} is one curve, times {by}. The rows where that is false or 0 have no "
            f"curve in {' and '.join(term.arguments)}."
        )
        remedy = f"For a curve in each group write by=C({by}); to confirm one, by=1 * ({by})."
        warnings.append(msg.WarningRecord(text, kind="group without a curve", remedy=remedy))
    return warnings


def _leaves_group_without_curve(term: "SmoothTerm", design: "SmoothDesign") -> bool:
    """Whether a term of one curve is zero in rows that the user probably meant to have one."""
    if term.by is None:
        return False
    is_column = term.by_code.isidentifier()
    is_zero_or_one = term.by.matrix().shape[1] == 1 and np.isin(term.by.matrix(), (0, 1)).all()
    if not term.is_by_boolean and not (is_column and is_zero_or_one):
        return False

    is_false = _lacks_curve(term)
    if not _can_have_curve(term, is_false) or _other_smooths(term, design, is_false):
        return False
    if not is_column and any(other.by is None for other in design.smooths):
        return False  # a condition picks rows for a further curve, as in ps(year, by=age == 0)

    factors = _ordinary_factors(term, design)
    if not term.is_by_boolean:  # a number multiplies a curve, and a line may do for the others
        return not factors
    is_curved = [not code.isidentifier() for code in factors]
    return not any(is_curved)


def _lacks_curve(term: "SmoothTerm") -> Array:
    """Mark the training rows in which a true/false or numeric ``by`` is false or 0."""
    if term.by is None:
        return np.zeros(len(term.values(None)[0]), dtype=bool)
    return term.by.matrix()[:, -1] == 0


def _can_have_curve(term: "SmoothTerm", rows: Array) -> bool:
    """Whether the rows in a mask have enough values of the term's variables for a curve."""
    return all(
        len(np.unique(values[rows])) > axis.order
        for values, axis in zip(term.values(None), term.axes, strict=True)
    )


def _other_smooths(term: "SmoothTerm", design: "SmoothDesign", rows: Array) -> list["SmoothTerm"]:
    """Return the other smooths that share a variable with a term, and apply to some of `rows`."""
    others = []
    for other in design.smooths:
        if other is term or not _variables(other) & _variables(term):
            continue
        if other.is_by_factor or not _lacks_curve(other)[rows].all():
            others.append(other)
    return others


def _ordinary_factors(term: "SmoothTerm", design: "SmoothDesign") -> list[str]:
    """Return the ordinary factors in a term's variables, but not those like ``I(age == 0)``."""
    factors = []
    for ordinary_term in parse(design.parametric.formula).rhs_termlist:
        for factor in ordinary_term.factors:
            nodes = ast.walk(ast.parse(factor.code, mode="eval"))
            is_condition = any(isinstance(node, ast.Compare) for node in nodes)
            if not is_condition and _variables(term) & set(names_in(factor.code).values):
                factors.append(factor.code)
    return factors


def _variables(term: "SmoothTerm") -> set[str]:
    return {name for text in term.arguments for name in names_in(f"I({text})").values}
