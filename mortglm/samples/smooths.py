"""The terms ``wh()`` and ``ps()`` of a formula, and a design that holds them."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.banded import padded
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.samples.design import ColumnDesign, Design
from mortglm.samples.formulas import Namespace, describe, mentions, smooths_in
from mortglm.samples.smooth_axes import MOST_PER_AXIS, Axis

MOST_COEFFICIENTS = 40_000
MOST_DENSE = 2_000  # coefficients whose design and information are held in full


class Curve(NamedTuple):
    """One smooth: a term, or its part for one level of ``by``."""

    name: str
    term: "SmoothTerm"
    level: int | None  # a column of the design of ``by``
    where: slice  # among the design's columns


class SmoothTerm:
    """A call of ``wh`` or ``ps``, with the grid that it learnt."""

    def __init__(
        self, code: str, frame: pd.DataFrame, extent: pd.DataFrame, namespace: Namespace
    ) -> None:
        call: Any = ast.parse(code, mode="eval").body
        self.name, self.kind = code, call.func.id
        self.arguments = [ast.unparse(argument) for argument in call.args]
        variables = {ast.unparse(a) for a in call.args if not isinstance(a, ast.Constant)}
        if len(variables) != len(self.arguments) or len(variables) not in (1, 2):
            raise ValueError(
                f"{code} must smooth over one variable or two different ones. Its options go by "
                f"name, as in {self.kind}(age, order=3)."
            )
        given = {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords}
        for keyword in given:
            known = ("order", "penalty", "by", "segments")[: 3 + (self.kind == "ps")]
            msg.require_choice(f"A keyword of {self.kind}()", keyword, known)
        self._values = [_alone(text, frame, namespace) for text in self.arguments]
        self._learnt = [design.matrix() for design in self._values]
        by = given.get("by", "None")
        self.by = None if by == "None" else _alone(by, frame, namespace)

        self.penalties = tuple(map(self._penalty, self._option(given, "penalty", None, namespace)))
        orders = self._option(given, "order", 2, namespace)
        counts = self._option(given, "segments", None, namespace)
        self.axes = [
            self._learn_axis(*each, extent)
            for each in zip(self.arguments, self._values, self._learnt, orders, counts, strict=True)
        ]
        self.size = int(np.prod([axis.size for axis in self.axes]))

    def levels(self, *, contrast: bool) -> dict[str, int | None]:
        """Name its curves. As a `contrast` with a common curve, the first level has none."""
        if self.by is None:
            return {self.name: None}
        (factor,) = self.by.info.factor_infos.values()
        if factor.categories is None and len(self.by.names) > 1:
            raise ValueError(f"by= must be one column, in {self.name}.")
        if factor.categories is None or all(isinstance(c, bool) for c in factor.categories):
            return {self.name: len(self.by.names) - 1}
        labels = enumerate(map(msg.label, factor.categories))
        return {f"{self.name}[{'T.' * contrast}{text}]": i for i, text in labels if i >= contrast}

    def values(self, frame: pd.DataFrame | None) -> list[Array]:
        if frame is None:
            return [matrix[:, 0] for matrix in self._learnt]
        return [design.matrix(frame)[:, 0] for design in self._values]

    def basis(self, values: list[Array]) -> sparse.csr_array:
        """Return the product, row by row, of the axes' bases."""
        count = len(values[0])
        places, weights = np.zeros((count, 1), dtype=int), np.ones((count, 1))
        for axis, own in zip(self.axes, values, strict=True):
            distinct, back = np.unique(own, return_inverse=True)
            columns, entries = padded(sparse.csr_array(axis.matrix(distinct)))
            places = (places[:, :, None] * axis.size + columns[back, None]).reshape(count, -1)
            weights = (weights[:, :, None] * entries[back, None]).reshape(count, -1)
        starts = np.arange(count + 1) * places.shape[1]
        basis = sparse.csr_array((weights.ravel(), places.ravel(), starts), (count, self.size))
        basis.eliminate_zeros()
        return basis

    def drift(self, values: list[Array]) -> list[Array]:
        """Return, for each axis, the variance past its ends under a penalty of 1."""
        drifts, spreads = [], []
        for axis, own in zip(self.axes, values, strict=True):
            distinct, back = np.unique(own, return_inverse=True)
            drifts.append(axis.drift(distinct)[back])
            spreads.append(np.square(axis.matrix(distinct)).sum(axis=1)[back])
        return drifts if len(drifts) == 1 else [drifts[0] * spreads[1], drifts[1] * spreads[0]]

    def _option(self, given: dict[Any, str], name: str, default: Any, names: Namespace) -> list:
        """Read a keyword as one value for each axis."""
        try:
            value = eval(given[name], dict(names)) if name in given else default
        except (NameError, TypeError, ArithmeticError) as error:
            raise ValueError(f"{name} must be a number, in {self.name}: {error}.") from None
        count = len(self.arguments)
        values = list(value) if pd.api.types.is_list_like(value) else [value] * count
        if len(values) != count:
            raise ValueError(f"{name} takes one value, or one for each axis, in {self.name}.")
        return values

    def _penalty(self, value: Any) -> float:
        if value is not None and msg.require_number(f"The penalty of {self.name}", value) < 0:
            raise ValueError(
                f"The penalty of {self.name} is negative. Give 0 or more, or None to choose it."
            )
        return np.nan if value is None else float(value)

    def _learn_axis(
        self,
        name: str,
        design: Design,
        matrix: Array,
        order: Any,
        segments: Any,
        extent: pd.DataFrame,
    ) -> Axis:
        (factor,) = design.info.factor_infos.values()
        if factor.categories is not None or len(design.names) != 1:
            raise ValueError(
                f"{self.name} needs a number in each row for {name}. Groups go in by=."
            )
        order = msg.require_count(f"The order of {self.name}", order)
        seen = values = np.unique(matrix)
        if len(seen) <= order:
            raise ValueError(
                f"The order of {self.name} is too high for its grid: differences of order {order} "
                f"need more than {order} values of {name}, and the data have {len(seen)}."
            )
        if len(extent) > len(matrix):
            with suppress(ValueError):  # a row may have been left out for this very value
                values = np.union1d(seen, design.matrix(extent[design.variables].dropna()))
        if self.kind == "wh":
            axis = Axis.of_cells(name, values, order)
        else:
            if segments is None:
                share, most = (4, 40) if len(self.arguments) == 1 else (5, 20)
                segments = int(np.clip(-(-len(values) // share), max(3, order), most))
            segments = msg.require_count(f"segments, in {self.name},", segments)
            axis = Axis.of_splines(name, values, segments, order)
        if axis.size <= order:
            raise ValueError(
                f"The order of {self.name} is too high for its {axis.size} splines in {name}. "
                "Lower it, or raise segments."
            )
        if axis.size > MOST_PER_AXIS:
            raise too_large(f"{self.name} has {axis.size:,} along {name}", MOST_PER_AXIS)
        return axis


class SmoothDesign:
    """A `Design` of the ordinary terms, followed by the columns of the smooth ones.

    Their grids cover `extent` too, so that a cell without data is still a cell.
    """

    learns = True

    def __init__(
        self, formula: str, frame: pd.DataFrame, namespace: Namespace, extent: pd.DataFrame
    ) -> None:
        self.formula = formula
        self.variables = [name for name in mentions(formula).values if name in frame.columns]
        codes, ordinary = _sort_terms(formula, namespace)
        self.plain = Design(" + ".join(ordinary), frame, namespace)
        self.smooths = [SmoothTerm(code, frame, extent, namespace) for code in codes]
        self.curves = list(self._curves())
        self.size = self.curves[-1].where.stop
        if self.size > MOST_COEFFICIENTS:
            raise too_large(f"The formula has {self.size:,}", MOST_COEFFICIENTS)
        self.terms = self.plain.terms | {curve.name: curve.where for curve in self.curves}

    @property
    def info(self) -> patsy.DesignInfo:
        return self.plain.info

    @property
    def row_by_row(self) -> bool:
        return self.plain.row_by_row

    @cached_property
    def names(self) -> list[str]:
        names = list(self.plain.names)
        for curve in self.curves:
            cells = product(*(axis.labels for axis in curve.term.axes))
            names += [f"{curve.name}[{', '.join(cell)}]" for cell in cells]
        return names

    def smooths_over(self, column: str) -> bool:
        """Whether some smooth runs along this column."""
        arguments = (text for term in self.smooths for text in term.arguments)
        return any(column in mentions(f"I({text})").values for text in arguments)

    def matrix(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the design of `frame`, or of the rows learnt."""
        if self.size > MOST_DENSE:
            remedy = "Only mg.Smooth takes more, in one term, without integration= or forecast()."
            raise too_large(f"The formula has {self.size:,}", MOST_DENSE, remedy)
        blocks = (block.toarray() for block in self.blocks(frame))
        return np.hstack([self.plain.matrix(frame), *blocks])

    def blocks(self, frame: pd.DataFrame | None = None) -> list[sparse.csr_array]:
        """Return each curve's columns."""
        bases = {term: term.basis(term.values(frame)) for term in self.smooths}
        factors = {term: term.by.matrix(frame) for term in self.smooths if term.by is not None}
        return [
            bases[term]
            if level is None
            else sparse.diags_array(factors[term][:, level]) @ bases[term]
            for _, term, level, _ in self.curves
        ]

    def drift(self, frame: pd.DataFrame) -> Array:
        """Return the variance past the grid under penalties of 1: each curve's axes, by rows."""
        drifts = {term: term.drift(term.values(frame)) for term in self.smooths}
        return np.vstack([drifts[curve.term] for curve in self.curves])

    def roughness(self, shift: int = 0) -> list[RoughnessPenalty]:
        """Return what is penalised, once the curves' columns have moved by `shift`."""
        return [
            RoughnessPenalty(
                name,
                where.start + shift,
                tuple(term.arguments),
                tuple(axis.differences for axis in term.axes),
                term.penalties,
            )
            for name, term, _, where in self.curves
        ]

    def _curves(self) -> Iterator[Curve]:
        start = len(self.plain.names)
        common = [term.arguments for term in self.smooths if term.by is None]
        for term in self.smooths:
            for name, level in term.levels(contrast=term.arguments in common).items():
                yield Curve(name, term, level, slice(start, start + term.size))
                start += term.size


AnyDesign = Design | ColumnDesign | SmoothDesign


def learn_design(
    formula: str, frame: pd.DataFrame, namespace: Namespace, extent: pd.DataFrame | None = None
) -> Design | SmoothDesign:
    """Learn a formula in which smooth terms are allowed."""
    if not smooths_in(formula, namespace):
        return Design(formula, frame, namespace)
    return SmoothDesign(formula, frame, namespace, frame if extent is None else extent)


def too_large(count: str, most: int, remedy: str = "") -> ValueError:
    return ValueError(
        f"The grid is too large: the limit is {most:,} coefficients. {count}. Use ps() with fewer "
        f"segments, or cut the range of the data. {remedy}".strip()
    )


def _alone(text: str, frame: pd.DataFrame, namespace: Namespace) -> Design:
    """Learn the design of one expression."""
    return Design(f"0 + {text if text.isidentifier() else f'I({text})'}", frame, namespace)


def _sort_terms(formula: str, namespace: Namespace) -> tuple[list[str], list[str]]:
    """Return the smooth terms, and the pieces of a formula of the others."""
    smooth, ordinary, own = [], ["0"], smooths_in(formula, namespace)
    for term in describe(formula).rhs_termlist:
        text = ":".join(factor.code for factor in term.factors) or "1"
        if not (called := own & set(mentions(text).callables)):
            ordinary.append(text)
            continue
        match ast.parse(term.factors[0].code, mode="eval").body:
            case ast.Call(func=ast.Name(id=name)) if name in own and len(term.factors) == 1:
                smooth.append(text)
            case _:
                name = min(called)
                raise ValueError(
                    f"A smooth is a term by itself, so {text} cannot be fitted. For a curve in "
                    f"each group, or one times a number, write {name}(age, by=sex)."
                )
    return smooth, ordinary
