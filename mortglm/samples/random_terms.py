"""The random terms of a formula: ``re(a)``, ``re(a, slope=x)`` and ``re(a, curve=x)``.

Each gives every level of its groups some columns, whose coefficients are independent normals with
one variance. A curve is a P-spline less its value at the largest x, and its coefficients here are
the first differences of the splines' own.
"""

import ast
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.levels import levels_and_codes
from mortglm.engine.penalty import RandomEffects
from mortglm.samples.design import Design
from mortglm.samples.formulas import (
    RANDOM,
    Namespace,
    has_random_terms,
    is_random_call,
    names_in,
    parse,
    split,
    variable_name,
)
from mortglm.samples.r_syntax import RANDOM_EFFECT_HINT
from mortglm.samples.sample import Sample
from mortglm.samples.smooth_axes import Axis
from mortglm.samples.smooths import expression_design
from mortglm.schedules.ages import integers_if_whole

_KEYWORDS = ("slope", "curve", "sd")
_CURVE_SEGMENTS = 6
_ROUNDING = 1e-13  # an entry of a curve's basis that is smaller than this is zero
_MOST_CURVE_POINTS = 131  # with more values than there are ages, a curve is reported on a grid
_N_GRID_POINTS = 25
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "boolean")  # as pandas infers them


class NewLevels(NamedTuple):
    """The levels of a random term that some rows have, and that the fit has not seen."""

    levels: pd.Index
    effects: sparse.csr_array  # the change in each row, for each coefficient of each level


class RandomTerm:
    """One call of ``re`` in a formula, with the levels that it took from the data.

    `rows` has the groups. `frame` has each of them once for each quadrature node, with its age.

    Attributes
    ----------
    name : str
        The call, as the formula has it.
    kind : {"level", "slope", "curve"}
    groups : list of str
        The expressions whose combinations of values are the levels.
    argument : str or None
        The x of a slope or a curve, as an expression.
    variables : list of str
        The columns that the term reads.
    levels : Index
    sd : float or None
        The standard deviation, if the user has fixed it.
    n_per_level, size : int
        The number of coefficients of one level, and of all.
    changes_along_lives : bool
        Whether a life can pass from one level to another.
    """

    def __init__(self, code: str, rows: pd.DataFrame, frame: pd.DataFrame, sample: Sample) -> None:
        namespace = sample.source.environment
        self.name = code
        self.groups, keywords = _parse_call(code)
        self.variables = [name for name in names_in(code).values if name in rows.columns]
        self.sd = self._read_sd(keywords.get("sd", "None"), namespace)

        self._factors = [_Factor(text, rows, namespace) for text in self.groups]
        self._check_groups(sample)
        self._codes, self.levels = _factorize([factor.values(rows) for factor in self._factors])
        if isinstance(self.levels, pd.MultiIndex):
            self.levels = self.levels.set_names([factor.name for factor in self._factors])
        else:
            self.levels = self.levels.rename(self._factors[0].name)

        self.kind = next((kind for kind in ("slope", "curve") if kind in keywords), "level")
        self.argument = keywords.get(self.kind)
        self._n_nodes = len(frame) // len(rows)
        self._design = None
        self._axis: Axis | None = None
        if self.argument is not None:
            self._design = expression_design(self.argument, frame, namespace)
            self._read_argument(self._design)
        self.n_per_level = 1 if self._axis is None else self._axis.size - 1
        self.size = len(self.levels) * self.n_per_level

    def names_of(self, levels: pd.Index) -> list[str]:
        """Return the names of the coefficients of these levels."""
        if isinstance(levels, pd.MultiIndex):
            labels = [", ".join(map(msg.label, level)) for level in levels]
        else:
            labels = [msg.label(level) for level in levels]
        if self.kind != "curve":
            return [f"{self.name}[{label}]" for label in labels]
        numbers = range(self.n_per_level)
        return [f"{self.name}[{label}, {number}]" for label in labels for number in numbers]

    def penalty(self, start: int) -> RandomEffects:
        """Return the term's penalty, if its first coefficient is at `start`."""
        weight = np.nan if self.sd is None else self.sd**-2
        basis = self._basis(None, len(self._codes))
        mean_square = float(np.square(basis).sum(axis=1).mean())
        axes = (", ".join(self.groups),)
        return RandomEffects(self.name, start, axes, self.size, (weight,), mean_square)

    def matrix(self, rows: pd.DataFrame | None, frame: pd.DataFrame | None) -> sparse.csr_array:
        """Return the columns on new rows, or on the fitted ones. A new level has a row of zeros."""
        if rows is None or frame is None:
            return self._columns(self._codes.repeat(self._n_nodes), len(self.levels), None)
        codes = self.levels.get_indexer(self._labels(rows))
        return self._columns(codes.repeat(len(frame) // len(rows)), len(self.levels), frame)

    def new_levels(self, rows: pd.DataFrame, frame: pd.DataFrame) -> NewLevels:
        """Return the levels of `rows` that were not fitted, with the columns they would have."""
        labels = self._labels(rows)
        levels = labels[self.levels.get_indexer(labels) < 0].unique()
        if levels.empty:
            return NewLevels(levels, sparse.csr_array((len(frame), 0)))
        codes = levels.get_indexer(labels).repeat(len(frame) // len(rows))
        return NewLevels(levels, self._columns(codes, len(levels), frame))

    def levels_within(self, outer: "RandomTerm") -> Array | None:
        """Return the level of `outer` in which each level lies, or None if they are crossed."""
        if self.changes_along_lives:
            return None
        within = np.empty(len(self.levels), dtype=int)
        within[self._codes] = outer.fitted_codes
        return within if (within[self._codes] == outer.fitted_codes).all() else None

    def repeats(self, other: "RandomTerm") -> bool:
        """Whether both terms have the same columns on the fitted rows, in some order."""
        if (self.kind, self.argument, self.size) != (other.kind, other.argument, other.size):
            return False
        return not other.changes_along_lives and self.levels_within(other) is not None

    @property
    def fitted_codes(self) -> Array:
        """The position among the `levels` of each row on which the term was built."""
        return self._codes

    def effects(self) -> tuple[pd.Index, sparse.csr_array]:
        """Return labels for the effects to report, and the matrix that gives them.

        Those of a curve are its values, for each level and each of some values of x.
        """
        identity = sparse.eye_array(len(self.levels), format="csr")
        if self._axis is None:
            return self.levels, identity
        points = self._curve_points
        levels = self.levels.repeat(len(points)).to_frame(index=False)
        labels = [*(values for _, values in levels.items()), np.tile(points, len(self.levels))]
        index = pd.MultiIndex.from_arrays(labels, names=[*self.levels.names, self.argument])
        basis = sparse.csr_array(_pinned_basis(self._axis, points))
        return index, sparse.csr_array(sparse.kron(identity, basis, format="csr"))

    def _labels(self, rows: pd.DataFrame) -> pd.Index:
        """Return the level of each new row."""
        msg.require_columns(rows, *self.variables)
        values = [factor.values(rows) for factor in self._factors]
        return pd.MultiIndex.from_arrays(values) if len(values) > 1 else pd.Index(values[0])

    def _columns(self, codes: Array, n_levels: int, frame: pd.DataFrame | None) -> sparse.csr_array:
        """Put each row's basis in the columns of its level. A code of -1 has no columns."""
        basis = self._basis(frame, len(codes))
        is_stored = (basis != 0) & (codes >= 0)[:, None]
        columns = codes[:, None] * self.n_per_level + np.arange(self.n_per_level)
        row_starts = np.append(0, is_stored.sum(axis=1).cumsum())
        entries = (basis[is_stored], columns[is_stored], row_starts)
        return sparse.csr_array(entries, shape=(len(codes), n_levels * self.n_per_level))

    def _basis(self, frame: pd.DataFrame | None, n_rows: int) -> Array:
        """Return the columns of one level, as if every row belonged to it."""
        if self._design is None:
            return np.ones((n_rows, 1))
        values = self._design.matrix(frame)
        if self._axis is None:
            return values
        distinct, inverse = np.unique(values[:, 0], return_inverse=True)
        return _pinned_basis(self._axis, distinct)[inverse]

    def _read_argument(self, design: Design) -> None:
        """Check the x of a slope or a curve, and lay the knots of a curve."""
        (factor,) = design.info.factor_infos.values()
        if factor.categories is not None or len(design.names) != 1:
            raise ValueError(
                f"{self.kind}= takes a number in each row, in {self.name}. For an effect in each "
                f"combination, write re({', '.join(self.groups)}, {self.argument}); to make a "
                "number of a condition, 1 * (condition)."
            )
        values = np.unique(design.matrix())
        if self.kind == "slope" and not values.any():
            raise ValueError(f"{self.argument} is zero in every row; leave out {self.name}.")
        if self.kind == "curve":
            if len(values) < 2:
                raise ValueError(f"{self.argument} has only one value; leave out {self.name}.")
            self._axis = Axis.of_splines(str(self.argument), values, _CURVE_SEGMENTS, order=1)
            self._curve_points = values
            if len(values) > _MOST_CURVE_POINTS:
                self._curve_points = np.linspace(values[0], values[-1], _N_GRID_POINTS)

    def _read_sd(self, code: str, namespace: Namespace) -> float | None:
        try:
            value = eval(code, dict(namespace))
        except (NameError, TypeError, ArithmeticError) as error:
            raise ValueError(f"sd must be a number, in {self.name}: {error}.") from None
        if value is None:
            return None
        if not msg.require_number(f"The sd of {self.name}", value) > 0:
            raise ValueError(
                f"The sd of {self.name} must be positive. For no effects, leave the term out."
            )
        return float(value)

    def _check_groups(self, sample: Sample) -> None:
        running = set(sample.running_columns)
        for factor in self._factors:
            if factor.column in running:
                raise ValueError(
                    f"{factor.column} runs along each life, so {self.name} would give every moment "
                    f"a level. For whole years, write {factor.column} // 1 in its place."
                )
        self.changes_along_lives = any(running & set(factor.variables) for factor in self._factors)


class _Factor:
    """One argument of ``re``: a column, or an expression such as ``year - age``."""

    def __init__(self, code: str, rows: pd.DataFrame, namespace: Namespace) -> None:
        node = _group_node(code)
        name = variable_name(node)
        self.column = name if name in rows.columns else None
        self.name = self.column or ast.unparse(node)
        self._design = None
        if self.column is None:  # a design checks that each row's value needs no other row
            self._design = expression_design(self.name, rows, namespace)
        self.variables = [self.name] if self._design is None else self._design.variables
        self._fitted_kind = None
        self._fitted_kind = _kind_of(self.values(rows))

    def values(self, rows: pd.DataFrame) -> pd.Series:
        """Return each row's label."""
        if self._design is not None:
            return self._evaluate(self._design, rows)
        values = rows[self.name]
        kind = _kind_of(values)
        if self._fitted_kind not in (None, kind):
            raise ValueError(
                f"Column {self.name!r} holds {kind}, but the model was fitted to "
                f"{self._fitted_kind}, so no level would be found. Convert it."
            )
        return values

    def _evaluate(self, design: Design, rows: pd.DataFrame) -> pd.Series:
        (factor,) = design.info.factor_infos.values()
        matrix = design.matrix(rows)
        if factor.categories is not None:
            return pd.Series(pd.Index(factor.categories)[matrix.argmax(axis=1)])
        if matrix.shape[1] != 1:
            raise ValueError(f"re() takes one label for each row, which {self.name} is not.")
        return pd.Series(integers_if_whole(matrix[:, 0]))


def split_random_terms(formula: str, namespace: Namespace) -> tuple[list[str], str]:
    """Return the random terms of a formula's right side, and a formula of the other terms."""
    if not has_random_terms(formula, namespace):
        return [], formula
    random_terms = []
    other_terms = ["0"]  # an intercept comes back as the term "1"
    for term in parse(formula).rhs_termlist:
        text = ":".join(factor.code for factor in term.factors) if term.factors else "1"
        if RANDOM not in names_in(text).callables:
            other_terms.append(text)
        elif len(term.factors) == 1 and is_random_call(ast.parse(text, mode="eval").body):
            random_terms.append(text)
        else:
            raise ValueError(
                f"A random effect is a term by itself, so {text} cannot be fitted. For an effect "
                "in each combination write re(region, sex), and for a slope re(region, slope=age)."
            )
    return random_terms, " + ".join(other_terms)


def group_columns(sample: Sample) -> set[str]:
    """Return the columns whose values are the groups of some random term of a sample's formula."""
    source = sample.source
    if source.formula is None:
        return set()
    terms, _ = split_random_terms(split(source.formula)[1], source.environment)
    names = [variable_name(_group_node(code)) for term in terms for code in _parse_call(term)[0]]
    return {name for name in names if name is not None}


def _group_node(code: str) -> ast.expr:
    """Parse an argument of ``re``. Its values are labels already, so ``C()`` is taken off."""
    node = ast.parse(code, mode="eval").body
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[argument], keywords=[]):
            return argument
    return node


def _parse_call(code: str) -> tuple[list[str], dict[str, str]]:
    """Check a call of ``re``. Return its groups and its keywords, as text."""
    call = cast(ast.Call, ast.parse(code, mode="eval").body)
    for node in [*call.args, *(keyword.value for keyword in call.keywords if keyword.arg != "sd")]:
        match node:
            case ast.Constant(str(column)):
                name = column if column.isidentifier() else f"Q({column!r})"
                raise ValueError(f"re() takes columns and not texts, in {code}. Write {name}.")
            case ast.BinOp(op=ast.BitOr()):
                raise ValueError(f"{code} has a | in it. {RANDOM_EFFECT_HINT}")
    for node in call.args:
        match node:  # with numbers for labels, these would quietly be arithmetic
            case ast.BinOp(ast.Name(a), ast.Div() | ast.Mult(), ast.Name(b)):
                raise ValueError(
                    f"In {code}, {ast.unparse(node)} is arithmetic. For {b} nested in {a} write "
                    f"re({a}) + re({a}, {b}), and for crossed groups re({a}) + re({b}). To mean "
                    "the arithmetic, put it in I()."
                )
    groups = [ast.unparse(node) for node in call.args if not isinstance(node, ast.Constant)]
    if not groups or len(set(groups)) < len(call.args):
        raise ValueError(
            f"{code} must name the columns of its groups, once each. Its options go by name, as in "
            "re(region, sd=0.1)."
        )
    keywords = {str(keyword.arg): ast.unparse(keyword.value) for keyword in call.keywords}
    for name in keywords:
        msg.require_choice("A keyword of re()", name, _KEYWORDS)
    if "slope" in keywords and "curve" in keywords:
        raise ValueError(f"{code} takes slope= or curve=. For both, write two terms.")
    return groups, keywords


def _factorize(factors: list[pd.Series]) -> tuple[Array, pd.Index]:
    """Return each row's level, and the sorted levels: the combinations of values that occur."""
    combined = np.zeros(len(factors[0]), dtype=int)
    for values in factors:
        codes, distinct = pd.factorize(values, sort=True)
        _, combined = levels_and_codes(combined * len(distinct) + codes)
    examples = np.empty(combined.max() + 1, dtype=int)
    examples[combined] = np.arange(len(combined))
    labels = [pd.Index(np.asarray(values)[examples]) for values in factors]
    return combined, pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0]


def _kind_of(values: pd.Series) -> str:
    """Say whether labels are numbers, which never equal any other label."""
    labels = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    kind = pd.api.types.infer_dtype(labels)
    return "numbers" if kind in _NUMERIC_KINDS else "text"


def _pinned_basis(axis: Axis, values: Array) -> Array:
    """Return the effect of each difference of neighbouring splines on f(x) - f(largest x)."""
    pinned = axis.matrix(values) - axis.matrix(np.array([axis.span[1]]))
    basis = -pinned.cumsum(axis=1)[:, :-1]  # each row of `pinned` sums to zero
    return np.where(np.abs(basis) > _ROUNDING, basis, 0.0)
