"""Parsing a surface's predictor, such as ``alpha[age] + beta[age] * kappa[year]``.

The words are those of Villegas, Kaishev and Millossovich (2018). A predictor is a sum of terms,
which are made of parameter vectors:

- ``alpha[age]``, standing alone, is a static age function;
- ``kappa[year]`` is a period index, and ``gamma[cohort]`` is a cohort index;
- ``beta[age] * kappa[year]`` is a bilinear term, in which beta is the age-modulating function.

Messages and the manual call a parameter vector a "piece".
"""

import ast
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from mortglm.samples.formulas import caret_hint

AXES = ("age", "year", "cohort")
MAX_BILINEAR_TERMS = 50  # also the limit of Lee-Carter's terms=


class ParameterVector(NamedTuple):
    """One parameter for each age, year or cohort, perhaps in each population."""

    name: str
    axis: str  # one of AXES
    by_population: bool

    @property
    def axes(self) -> tuple[str, ...]:
        """Everything that the vector is indexed by, such as ``("population", "age")``."""
        return ("population", self.axis) if self.by_population else (self.axis,)


class Term(NamedTuple):
    """One parameter vector, or an age-modulating function times an index."""

    vectors: tuple[ParameterVector, ...]  # the one indexed by age comes first
    factor: str | None  # a known expression that multiplies the vectors, such as center(age)

    @property
    def is_bilinear(self) -> bool:
        return len(self.vectors) == 2


class SurfaceDefinition(NamedTuple):
    """A surface as its user or its class states it, before it meets any data.

    Attributes
    ----------
    predictor : str
        The sum of terms.
    restrict : dict
        For each restricted parameter vector, the formula whose columns span its values.
    zero_moments : dict or None
        The identifiability constraints: for each parameter vector, how many of its moments
        (level, linear trend, quadratic trend) are zero. None leaves them to be found.
    is_built_in : bool
        Whether the package wrote the predictor. A user's own ``center`` or ``np`` must then not
        change what it means.
    """

    predictor: str
    restrict: Mapping[str, str]
    zero_moments: Mapping[str, int] | None
    is_built_in: bool

    @property
    def terms(self) -> tuple[Term, ...]:
        return parse_predictor(self.predictor)

    @property
    def vectors(self) -> dict[str, ParameterVector]:
        return vectors_by_name(self.terms)

    @property
    def factor_formulas(self) -> list[str]:
        """The terms' known factors, as formulas."""
        return [factor_formula(term.factor) for term in self.terms if term.factor is not None]

    @property
    def user_formulas(self) -> list[str]:
        """The formulas that the user wrote, which may name columns of the data."""
        formulas = list(self.restrict.values())
        if not self.is_built_in:
            formulas += self.factor_formulas
        return formulas


def vectors_by_name(terms: tuple[Term, ...]) -> dict[str, ParameterVector]:
    return {vector.name: vector for term in terms for vector in term.vectors}


def factor_formula(expression: str) -> str:
    """Return the formula whose only column is the value of a known factor."""
    return f"0 + I(1.0 * {expression})"


@lru_cache(maxsize=64)
def parse_predictor(predictor: str) -> tuple[Term, ...]:
    try:
        tree = ast.parse(f"({predictor})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"Cannot read the predictor {predictor!r}: {error.msg}.") from None
    terms = tuple(_parse_term(node) for node in _operands(tree, ast.Add))
    require_few_bilinear_terms(sum(term.is_bilinear for term in terms))

    names = [vector.name for term in terms for vector in term.vectors]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise ValueError(f"{repeated.pop()!r} stands twice in the predictor; name each piece once.")
    return terms


def require_few_bilinear_terms(count: int) -> None:
    if count > MAX_BILINEAR_TERMS:
        raise ValueError(
            f"A surface may have at most {MAX_BILINEAR_TERMS} terms that multiply an age piece by "
            f"a time piece, not {count:,}. More than three are seldom of use."
        )


def _operands(node: ast.expr, operator: type[ast.operator]) -> Iterator[ast.expr]:
    """Yield a, b and c from ``a + b + c``, or from a chain of another operator."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        yield from _operands(node.left, operator)
        yield from _operands(node.right, operator)
    else:
        yield node


def _parse_term(node: ast.expr) -> Term:
    vectors = []
    factors = []
    for operand in _operands(node, ast.Mult):
        vector = _parse_vector(operand)
        if vector is None:
            factors.append(operand)
        else:
            vectors.append(vector)

    age_vectors = [vector for vector in vectors if vector.axis == "age"]
    indices = [vector for vector in vectors if vector.axis != "age"]
    has_nested_vector = any(_contains_vector(factor) for factor in factors)
    if has_nested_vector or not vectors or len(age_vectors) > 1 or len(indices) > 1:
        raise ValueError(
            f"Cannot fit the term {ast.unparse(node)!r}. Terms are joined by +, and each is one "
            "piece (name[age], name[year] or name[cohort]) or an age piece times a year or cohort "
            "piece, perhaps times a known expression. Covariates belong in the formula."
            + caret_hint(ast.unparse(node))
        )

    product = " * ".join(f"({ast.unparse(factor)})" for factor in factors)
    return Term(tuple(age_vectors + indices), product if factors else None)


def _contains_vector(node: ast.expr) -> bool:
    return any(_parse_vector(child) is not None for child in ast.walk(node))


def _parse_vector(node: ast.AST) -> ParameterVector | None:
    """Read ``name[axis]`` or ``name[population, axis]``; return None for anything else."""
    match node:
        case ast.Subscript(ast.Name(name), ast.Name(axis)):
            by_population = False
        case ast.Subscript(ast.Name(name), ast.Tuple([ast.Name("population"), ast.Name(axis)])):
            by_population = True
        case _:
            return None
    return ParameterVector(name, axis, by_population) if axis in AXES else None
