"""The smooth terms of a formula, and a design that holds them.

``ps()`` is a P-spline and ``wh()`` is Whittaker-Henderson smoothing. A term in two variables is the
tensor product of two axes, each with its own penalty.
"""

import ast
import math
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.corrections import Correction
from mortglm.samples.design import ColumnDesign, Design
from mortglm.samples.formula_limits import require_memory
from mortglm.samples.formulas import Namespace, names_in, parse, smooths_in
from mortglm.samples.r_syntax import require_no_mgcv_keyword
from mortglm.samples.sample import Sample
from mortglm.samples.smooth_axes import MAX_PER_AXIS, Axis
from mortglm.samples.smooth_grids import cell_axis, grid_values
from mortglm.samples.smooth_groups import (
    by_warnings,
    is_grouping,
    reference_level,
    without_contrasts,
)
from mortglm.samples.source import Source

MAX_COEFFICIENTS = 40_000
# The most coefficients whose design and information are stored as dense matrices.
MAX_DENSE_COEFFICIENTS = 2_000

# Choosing penalties takes a time that grows with the square of their number, and with the design.
_MAX_CHOSEN_PENALTIES = 120

_KEYWORDS = {"wh": ("order", "penalty", "by"), "ps": ("order", "penalty", "by", "segments")}
# The default segments of ``ps``, by its number of variables: one for every so many distinct values,
# up to a limit.
_VALUES_PER_SEGMENT = {1: 4, 2: 5}
_MAX_DEFAULT_SEGMENTS = {1: 40, 2: 20}


class SmoothFunction(NamedTuple):
    """One smooth function: a term, or its part for one level of ``by``."""

    name: str
    term: "SmoothTerm"
    level: int | None  # a column of the design of ``by``
    columns: slice  # its columns in the whole design


class SmoothTerm:
    """One call of ``wh`` or ``ps`` in a formula, with the grid that it took from the data.

    Attributes
    ----------
    name : str
        The call, as the formula has it.
    kind : {"wh", "ps"}
    arguments : list of str
        The one or two variables, as expressions.
    by : Design or None
        The design of the keyword ``by``.
    by_code : str
        That keyword, as an expression.
    is_by_factor : bool
        Whether ``by`` is surely a factor: text, a categorical column, or a call of ``C``.
    penalties : tuple of float
        The smoothing parameter of each axis; NaN if the fit is to choose it.
    axes : list of Axis
    size : int
        The number of coefficients in one curve.
    """

    def __init__(
        self, code: str, frame: pd.DataFrame, source: Source, sample: Sample | None
    ) -> None:
        namespace = source.environment
        self.name = code
        self.kind, self.arguments, keywords = _parse_call(code)
        self._designs = [expression_design(text, frame, namespace) for text in self.arguments]
        self._training_values = [design.matrix() for design in self._designs]
        by = keywords.get("by", "None")
        self.by_code = by
        groups = without_contrasts(by) if source.applies(Correction.CONTRASTS) else by
        self.by = None if by == "None" else expression_design(groups, frame, namespace)
        self._reference = 0
        if groups != by:
            self._reference = reference_level(Design(by, frame, namespace))
        self.is_by_factor = self._is_by_factor(frame)

        penalties = self._option_by_axis(keywords, "penalty", namespace)
        self.penalties = tuple(self._read_penalty(penalty) for penalty in penalties)
        orders = self._option_by_axis(keywords, "order", namespace, default=2)
        segments = self._option_by_axis(keywords, "segments", namespace)
        self.axes = [
            self._build_axis(position, orders[position], segments[position], source, sample)
            for position in range(len(self.arguments))
        ]
        self.size = int(np.prod([axis.size for axis in self.axes]))

    @property
    def is_by_boolean(self) -> bool:
        """Whether the values of ``by`` are true and false."""
        if self.by is None:
            return False
        (factor,) = self.by.info.factor_infos.values()
        if factor.categories is None:
            return False
        return all(isinstance(category, bool) for category in factor.categories)

    def levels(self, *, contrast: bool, splits_boolean: bool) -> dict[str, int | None]:
        """Return the name of each of the term's curves, with its `SmoothFunction.level`.

        If the curves are a `contrast` with a common curve, the reference level of ``by`` has none.
        A true/false ``by`` gives the false rows a curve only if `splits_boolean`.
        """
        if self.by is None:
            return {self.name: None}
        (factor,) = self.by.info.factor_infos.values()
        is_numeric = factor.categories is None
        if is_numeric and len(self.by.names) > 1:
            raise ValueError(f"by= must be one column, in {self.name}.")
        is_indicator = self.is_by_boolean and (contrast or not splits_boolean)
        if is_numeric or (is_indicator and self._reference == 0):
            return {self.name: len(self.by.names) - 1}  # the number, or the column for True

        prefix = "T." if contrast else ""
        return {
            f"{self.name}[{prefix}{msg.label(category)}]": level
            for level, category in enumerate(factor.categories)
            if not contrast or level != self._reference
        }

    def values(self, frame: pd.DataFrame | None) -> list[Array]:
        """Return each of the term's variables in `frame`, or in the training rows."""
        if frame is None:
            return [matrix[:, 0] for matrix in self._training_values]
        return [design.matrix(frame)[:, 0] for design in self._designs]

    def basis(self, values: list[Array]) -> sparse.csr_array:
        """Return the row-wise Kronecker product of the axes' bases, rows by coefficients."""
        n_rows = len(values[0])
        # The columns and the weights of the entries that each row has.
        columns = np.zeros((n_rows, 1), dtype=int)
        weights = np.ones((n_rows, 1))
        for axis, axis_values in zip(self.axes, values, strict=True):
            axis_columns, axis_weights = axis.entries(axis_values)
            columns = columns[:, :, None] * axis.size + axis_columns[:, None]
            columns = columns.reshape(n_rows, -1)
            weights = weights[:, :, None] * axis_weights[:, None]
            weights = weights.reshape(n_rows, -1)

        row_starts = np.arange(n_rows + 1) * columns.shape[1]
        entries = (weights.ravel(), columns.ravel(), row_starts)
        basis = sparse.csr_array(entries, shape=(n_rows, self.size))
        basis.eliminate_zeros()
        return basis

    def extrapolation_variances(self, values: list[Array]) -> list[Array]:
        """Return for each axis the variance of extrapolating along it, under a penalty of 1."""
        variances = []
        squared_norms = []
        for axis, axis_values in zip(self.axes, values, strict=True):
            distinct, inverse = np.unique(axis_values, return_inverse=True)
            variances.append(axis.extrapolation_variance(distinct)[inverse])
            squared_norms.append(np.square(axis.matrix(distinct)).sum(axis=1)[inverse])
        if len(self.axes) == 1:
            return variances
        # Each line of coefficients along one axis is extrapolated independently, and the basis of
        # the other axis gives the lines their weights.
        return [variances[0] * squared_norms[1], variances[1] * squared_norms[0]]

    def _is_by_factor(self, frame: pd.DataFrame) -> bool:
        if self.by is None:
            return False
        if not self.is_by_boolean:
            (factor,) = self.by.info.factor_infos.values()
            return factor.categories is not None
        if self.by_code in frame.columns:
            return isinstance(frame[self.by_code].dtype, pd.CategoricalDtype)
        return "C" in names_in(self.by.formula).callables

    def _option_by_axis(
        self, keywords: dict[str, str], name: str, namespace: Namespace, default: Any = None
    ) -> list[Any]:
        """Evaluate the keyword `name`, and return one value for each axis."""
        try:
            value = eval(keywords[name], dict(namespace)) if name in keywords else default
        except (NameError, TypeError, ArithmeticError) as error:
            raise ValueError(f"{name} must be a number, in {self.name}: {error}.") from None
        n_axes = len(self.arguments)
        values = list(value) if pd.api.types.is_list_like(value) else [value] * n_axes
        if len(values) != n_axes:
            raise ValueError(f"{name} takes one value, or one for each axis, in {self.name}.")
        return values

    def _read_penalty(self, value: Any) -> float:
        if value is None:
            return np.nan
        if msg.require_number(f"The penalty of {self.name}", value) < 0:
            raise ValueError(
                f"The penalty of {self.name} is negative. Give 0 or more, or None to choose it."
            )
        return float(value)

    def _build_axis(
        self, position: int, order: Any, segments: Any, source: Source, sample: Sample | None
    ) -> Axis:
        """Check the user's `order` and `segments`, and return the axis of one variable."""
        name = self.arguments[position]
        design = self._designs[position]
        (factor,) = design.info.factor_infos.values()
        if factor.categories is not None or len(design.names) != 1:
            raise ValueError(
                f"{self.name} needs a number in each row for {name}. Groups go in by=."
            )

        order = msg.require_count(f"The order of {self.name}", order)
        values = np.unique(self._training_values[position])
        if len(values) <= order:
            raise ValueError(
                f"The order of {self.name} is too high for its grid: differences of order {order} "
                f"need more than {order} values of {name}, and the data have {len(values)}."
            )
        is_surface = len(self.arguments) == 2
        if self.kind == "wh":
            axis = cell_axis(name, design, values, order, sample, is_surface=is_surface)
        else:
            values = grid_values(design, values, sample, is_surface=is_surface)
            if segments is None:
                segments = self._default_segments(len(values), order)
            segments = msg.require_count(f"segments, in {self.name},", segments)
            axis = Axis.of_splines(name, values, segments, order)
            # Along a life, an expression such as ``year % 1`` may pass its values at the entries
            # and exits. How the smooth continues is then a part of a saved fit's likelihood.
            if not source.applies(Correction.QUADRATURE) and not name.isidentifier():
                axis = axis._replace(continues_values=False)

        if axis.size <= order:
            raise ValueError(
                f"The order of {self.name} is too high for its {axis.size} splines in {name}. "
                "Lower it, or raise segments."
            )
        if axis.size > MAX_PER_AXIS:
            raise too_many_coefficients_error(
                f"{self.name} has {axis.size:,} along {name}", MAX_PER_AXIS
            )
        return axis

    def _default_segments(self, n_values: int, order: int) -> int:
        n_axes = len(self.arguments)
        segments = math.ceil(n_values / _VALUES_PER_SEGMENT[n_axes])
        return min(max(segments, 3, order), _MAX_DEFAULT_SEGMENTS[n_axes])


class SmoothDesign:
    """A `Design` of the ordinary terms, followed by the columns of the smooth terms.

    If `frame` holds the rows of a `sample`, some rows that it has left out may extend the grids of
    the smooths; see `smooth_grids`.

    Attributes
    ----------
    formula, variables, terms
        As in a `Design`. Each curve counts as a term.
    parametric : Design
        The design of the ordinary terms.
    smooths : list of SmoothTerm
    curves : list of SmoothFunction
    size : int
        The number of columns.
    """

    is_data_dependent = True

    def __init__(
        self, formula: str, frame: pd.DataFrame, source: Source, sample: Sample | None
    ) -> None:
        namespace = source.environment
        self.formula = formula
        self.variables = [name for name in names_in(formula).values if name in frame.columns]
        smooth_terms, ordinary_formula = _split_terms(formula, namespace)
        self.parametric = Design(ordinary_formula, frame, namespace)
        self.smooths = [SmoothTerm(code, frame, source, sample) for code in smooth_terms]
        self.curves = self._place_curves(source)
        self.size = self.curves[-1].columns.stop
        self._require_few_penalties()
        if self.size > MAX_COEFFICIENTS:
            raise too_many_coefficients_error(f"The formula has {self.size:,}", MAX_COEFFICIENTS)
        self.terms = self.parametric.terms | {curve.name: curve.columns for curve in self.curves}

    @property
    def info(self) -> patsy.DesignInfo:
        return self.parametric.info

    @property
    def is_row_wise(self) -> bool:
        return self.parametric.is_row_wise

    @cached_property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        names = list(self.parametric.names)
        for curve in self.curves:
            labels_by_axis = [axis.labels for axis in curve.term.axes]
            names += [f"{curve.name}[{', '.join(cell)}]" for cell in product(*labels_by_axis)]
        return names

    def warnings(self) -> list[msg.WarningRecord]:
        """Return the warnings that some ``by`` leaves a group of rows without a curve."""
        return by_warnings(self)

    def smooths_over(self, column: str) -> bool:
        """Whether some smooth is a function of this column."""
        arguments = (text for term in self.smooths for text in term.arguments)
        return any(column in names_in(f"I({text})").values for text in arguments)

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the dense design of `frame`, or of the training rows."""
        n_rows = len(self.smooths[0].values(None)[0] if frame is None else frame)
        require_memory(n_rows, min(self.size, MAX_DENSE_COEFFICIENTS), "The design")
        if self.size > MAX_DENSE_COEFFICIENTS:
            remedy = "Only mg.Smooth takes more, in one term, without integration=."
            raise too_many_coefficients_error(
                f"The formula has {self.size:,}", MAX_DENSE_COEFFICIENTS, remedy
            )
        ordinary = self.parametric.matrix(frame)
        blocks = [sparse.csr_array(ordinary.shape), *self.blocks(frame)]
        matrix = sparse.hstack(blocks, format="csr").toarray()  # the one dense copy
        matrix[:, : ordinary.shape[1]] = ordinary
        return matrix

    def blocks(
        self, frame: pd.DataFrame | None = None, terms: list[SmoothTerm] | None = None
    ) -> list[sparse.csr_array]:
        """Return the columns of each curve, or of those of some `terms`: a basis times ``by``."""
        bases = {term: term.basis(term.values(frame)) for term in terms or self.smooths}
        by_matrices = {term: term.by.matrix(frame) for term in bases if term.by is not None}
        blocks = []
        for curve in (curve for curve in self.curves if curve.term in bases):
            block = bases[curve.term]
            if curve.level is not None:
                block = sparse.diags_array(by_matrices[curve.term][:, curve.level]) @ block
            blocks.append(block)
        return blocks

    def extrapolation_variance(self, frame: pd.DataFrame) -> Array:
        """Return the variance of extrapolating beyond the grids, under penalties of 1.

        It has a row for each axis of each curve, and a column for each row of `frame`.
        """
        variances = {
            term: term.extrapolation_variances(term.values(frame)) for term in self.smooths
        }
        return np.vstack([variances[curve.term] for curve in self.curves])

    def penalties(self, shift: int = 0) -> list[RoughnessPenalty]:
        """Return each curve's penalty. Its parameters are `shift` places after its columns."""
        return [
            RoughnessPenalty(
                curve.name,
                curve.columns.start + shift,
                tuple(curve.term.arguments),
                tuple(axis.differences for axis in curve.term.axes),
                curve.term.penalties,
            )
            for curve in self.curves
        ]

    def _require_few_penalties(self) -> None:
        n_chosen = sum(np.isnan(curve.term.penalties).sum() for curve in self.curves)
        if n_chosen > _MAX_CHOSEN_PENALTIES:
            term = max(self.smooths, key=lambda term: sum(c.term is term for c in self.curves))
            raise ValueError(
                f"The formula has {n_chosen:,} penalties to choose, most of them in {term.name}, "
                f"and the limit is {_MAX_CHOSEN_PENALTIES}. For curves that share one variance, "
                f"write re({term.by_code}) + re({term.by_code}, curve={term.arguments[0]}) beside "
                "a common smooth. Or fit each group apart with mg.fit_groups."
            )

    def _place_curves(self, source: Source) -> list[SmoothFunction]:
        """Return the curves of all terms, with their columns after the ordinary ones."""
        common_smooths = [term.arguments for term in self.smooths if term.by is None]
        curves = []
        start = len(self.parametric.names)
        for term in self.smooths:
            contrast = term.arguments in common_smooths
            splits_boolean = source.applies(Correction.BOOLEAN_FACTOR) and is_grouping(term, self)
            for name, level in term.levels(
                contrast=contrast, splits_boolean=splits_boolean
            ).items():
                curves.append(SmoothFunction(name, term, level, slice(start, start + term.size)))
                start += term.size
        return curves


AnyDesign = Design | ColumnDesign | SmoothDesign


def build_design(
    formula: str, frame: pd.DataFrame, source: Source, sample: Sample | None = None
) -> Design | SmoothDesign:
    """Build the design of a formula in which smooth terms are allowed."""
    if not smooths_in(formula, source.environment):
        return Design(formula, frame, source.environment)
    return SmoothDesign(formula, frame, source, sample)


def too_many_coefficients_error(count: str, most: int, remedy: str = "") -> ValueError:
    """Return the error for more than `most` coefficients. `count` is a sentence with the number."""
    return ValueError(
        f"The grid is too large: the limit is {most:,} coefficients. {count}. Use ps() with fewer "
        f"segments, or cut the range of the data. {remedy}".strip()
    )


def _parse_call(code: str) -> tuple[str, list[str], dict[str, str]]:
    """Check a call of ``wh`` or ``ps``. Return its function, variables and keywords, as text."""
    call: Any = ast.parse(code, mode="eval").body  # `_split_terms` has found it to be a call
    kind = call.func.id
    arguments = [ast.unparse(node) for node in call.args]
    variables = {ast.unparse(node) for node in call.args if not isinstance(node, ast.Constant)}
    if len(variables) != len(arguments) or len(variables) not in (1, 2):
        raise ValueError(
            f"{code} must smooth over one variable or two different ones. Its options go by "
            f"name, as in {kind}(age, order=3)."
        )
    keywords = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
    for keyword in call.keywords:
        require_no_mgcv_keyword(kind, keyword.arg)
        msg.require_choice(f"A keyword of {kind}()", keyword.arg, _KEYWORDS[kind])
        match keyword:
            case ast.keyword("by", ast.Constant(str(column))):
                name = column if column.isidentifier() else f"Q({column!r})"
                raise ValueError(f"by= takes a column and not a text, in {code}. Write by={name}.")
    return kind, arguments, keywords


def expression_design(expression: str, frame: pd.DataFrame, namespace: Namespace) -> Design:
    """Build the design of one expression, without an intercept."""
    factor = expression if expression.isidentifier() else f"I({expression})"
    return Design(f"0 + {factor}", frame, namespace)


def _split_terms(formula: str, namespace: Namespace) -> tuple[list[str], str]:
    """Return the smooth terms of a formula, and a formula of the other terms."""
    smooth_functions = smooths_in(formula, namespace)
    smooth_terms = []
    ordinary_terms = ["0"]  # an intercept comes back as the term "1"
    for term in parse(formula).rhs_termlist:
        text = ":".join(factor.code for factor in term.factors) if term.factors else "1"
        called = smooth_functions & set(names_in(text).callables)
        if not called:
            ordinary_terms.append(text)
            continue
        match ast.parse(term.factors[0].code, mode="eval").body:
            case ast.Call(func=ast.Name(id=name)) if name in called and len(term.factors) == 1:
                smooth_terms.append(text)
            case _:
                raise ValueError(
                    f"A smooth is a term by itself, so {text} cannot be fitted. For a curve in "
                    f"each group, or one times a number, write {min(called)}(age, by=sex)."
                )
    return smooth_terms, " + ".join(ordinary_terms)
