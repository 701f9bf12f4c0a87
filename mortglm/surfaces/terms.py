"""Reading a surface's predictor, such as ``alpha[age] + beta[age] * kappa[year]``."""

import ast
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from mortglm.samples.formulas import caret_hint

AXES = ("age", "year", "cohort")
MOST_PRODUCTS = 50  # Lee-Carter's terms=


class Piece(NamedTuple):
    """A run of parameters: one for each age, year or cohort, perhaps in each population."""

    name: str
    axis: str
    by_population: bool

    @property
    def axes(self) -> tuple[str, ...]:
        return ("population", self.axis) if self.by_population else (self.axis,)


class Term(NamedTuple):
    """One piece, or an age piece times a time piece, times a known factor."""

    pieces: tuple[Piece, ...]  # the age piece first
    factor: str | None


class Equation(NamedTuple):
    """A surface as its user or its class states it."""

    text: str
    restrict: Mapping[str, str]
    # For each piece, how many powers of its axis (level, trend, curvature) are held at zero.
    # None leaves the constraints to be found.
    zero_moments: Mapping[str, int] | None
    is_built_in: bool  # then a user's own `center` or `np` must not change what the text means

    @property
    def terms(self) -> tuple[Term, ...]:
        return parse(self.text)

    @property
    def pieces(self) -> dict[str, Piece]:
        return {piece.name: piece for term in self.terms for piece in term.pieces}

    @property
    def factors(self) -> list[str]:
        """The known factors, as formulas."""
        return [factor_formula(term.factor) for term in self.terms if term.factor]

    @property
    def formulas(self) -> list[str]:
        """Those that the user wrote."""
        return [*self.restrict.values(), *([] if self.is_built_in else self.factors)]


def factor_formula(expression: str) -> str:
    return f"0 + I(1.0 * {expression})"


@lru_cache(maxsize=64)
def parse(predictor: str) -> tuple[Term, ...]:
    try:
        tree = ast.parse(f"({predictor})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"Cannot read the predictor {predictor!r}: {error.msg}.") from None
    terms = tuple(_term(node) for node in _operands(tree, ast.Add))
    require_few_products(sum(len(term.pieces) == 2 for term in terms))
    names = [piece.name for term in terms for piece in term.pieces]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{repeated.pop()!r} stands twice in the predictor; name each piece once.")
    return terms


def require_few_products(count: int) -> None:
    if count > MOST_PRODUCTS:
        raise ValueError(
            f"A surface may have at most {MOST_PRODUCTS} terms that multiply an age piece by a "
            f"time piece, not {count:,}. More than three are seldom of use."
        )


def _operands(node: ast.expr, operator: type[ast.operator]) -> Iterator[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        yield from _operands(node.left, operator)
        yield from _operands(node.right, operator)
    else:
        yield node


def _term(node: ast.expr) -> Term:
    pieces, known, hidden = [], [], False
    for factor in _operands(node, ast.Mult):
        if piece := _piece(factor):
            pieces.append(piece)
        else:
            known.append(f"({ast.unparse(factor)})")
            hidden |= any(map(_piece, ast.walk(factor)))
    pieces.sort(key=lambda piece: piece.axis != "age")
    on_age = [piece.axis == "age" for piece in pieces]
    if hidden or on_age not in ([True], [False], [True, False]):
        raise ValueError(
            f"Cannot fit the term {ast.unparse(node)!r}. Terms are joined by +, and each is one "
            "piece (name[age], name[year] or name[cohort]) or an age piece times a year or cohort "
            "piece, perhaps times a known expression. Covariates belong in the formula."
            + caret_hint(ast.unparse(node))
        )
    return Term(tuple(pieces), " * ".join(known) or None)


def _piece(node: ast.AST) -> Piece | None:
    match node:
        case ast.Subscript(ast.Name(name), ast.Name(axis)) if axis in AXES:
            return Piece(name, axis, False)
        case ast.Subscript(ast.Name(name), ast.Tuple([ast.Name("population"), ast.Name(axis)])) if (
            axis in AXES
        ):
            return Piece(name, axis, True)
    return None
