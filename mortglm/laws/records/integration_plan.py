"""How a law's hazard is integrated along lives: in closed form, or piece by piece."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.closed_form import closed_form
from mortglm.laws.records.predictor import LivesPredictor, Quadrature, Straight
from mortglm.samples import formulas
from mortglm.samples.design import row_keys
from mortglm.samples.lives import BEFORE_EXIT, LivesSample
from mortglm.samples.spans import Spans

_CHECKED = 2000  # lives on which a finer rule is tried
_WHOLE_AGES, _WHOLE_YEARS = np.arange(1.0, 151), np.arange(1.0, 10_001)
_NEAR_BIRTH = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1, 2.5])
_SMOOTH_CALLS = {"I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "ps"}
_SMOOTH_CALLS |= {"log", "log1p", "log2", "log10", "exp", "sqrt", "square", "power"}


class IntegrationPlan:
    """Follows lives under a `LawStructure`, with as few points as its hazard allows."""

    def __init__(self, structure: Any, lives: LivesSample) -> None:
        self._structure, self._lives = structure, lives
        terms = [
            [factor.code for factor in term.factors if self._names(factor.code) & {*lives.running}]
            for design in structure.designs
            for term in formulas.describe(design.formula).rhs_termlist
        ]
        self._moving = {code for term in terms for code in term}
        self._plainly_straight = all(len(t) < 2 and {*t} <= {*lives.running} for t in terms)
        self._is_level = not (self._moving or structure.sees_age)  # between a standard's steps
        self._uses_year = "year" in lives.running and "year" in structure.variables

    def predictor(self, ends: LawPredictor) -> LivesPredictor:
        """Return the lives' predictor, given that of their entries and exits."""
        count = len(self._lives)
        exits = ends.select(slice(count, None))
        path: Quadrature | Straight | None = self._straight(ends.design[:count, 0], exits)
        if path is None:
            path = self.by_points(self._lives.spans(np.arange(count)))
        return LivesPredictor(
            path.exits if isinstance(path, Straight) else exits, path, self._lives.deaths.died
        )

    def by_points(self, spans: Spans, *, finer: bool = False) -> Quadrature:
        """Return the quadrature of each of these spans, which are numbered in order."""
        pieces, rule = self._pieces(spans)
        pieces = pieces.thirds() if finer else pieces
        # A hazard may be infinite at birth.
        from_birth = (pieces.start == 0) & (not self._is_level)
        groups = (pieces.take(from_birth), quadrature.GRADED), (pieces.take(~from_birth), rule)
        lives, ages, blocks = zip(*(self._points(*group, spans) for group in groups), strict=True)
        shares = sparse.hstack(blocks, format="csr")
        shares.sort_indices()
        ages = np.concatenate(ages)
        points = self._structure.at_points(self._lives.at(np.concatenate(lives), ages))
        own = ages[shares.indices]
        oldest = np.maximum.reduceat(own, shares.indptr[:-1]).repeat(np.diff(shares.indptr))
        last = np.maximum.reduceat(np.where(own == oldest, shares.indices, 0), shares.indptr[:-1])
        return Quadrature(points, shares, last)

    def errors(self, predictor: LivesPredictor, params: Array) -> tuple[Array, Array]:
        """Return some lives, and how far a finer rule moves the log of each one's integral."""
        rows = np.arange(0, len(self._lives), len(self._lives) // _CHECKED + 1)
        if self._is_level or isinstance(predictor.path, Straight):
            return rows, np.zeros(len(rows))
        fine = self.by_points(self._lives.spans(rows), finer=True).at(params).value
        return rows, np.log(predictor.path.by_points(rows).at(params).value / fine)

    def _straight(self, start: Array, exits: LawPredictor) -> Straight | None:
        structure, lives = self._structure, self._lives
        still = not any({*s.variables} & {*lives.running} for s in structure.shapes.values())
        if not still or exits.curve is not None or structure.steps() is not None:
            return None
        if (mean := closed_form(structure.law)) is None:
            return None
        length = lives.numbers("width")
        stretch = length / (length - np.minimum(BEFORE_EXIT, length / 2))
        start, rise = np.asfortranarray(start), np.array(exits.design[:, 0], order="F")
        rise -= start
        rise *= stretch[:, None]
        if not self._plainly_straight:
            if not all(map(_is_smooth, self._moving)):
                return None
            inside = lives.at(np.arange(len(lives)), lives.numbers("age") + 0.38 * length)
            found = structure.at_points(inside).design[:, 0]
            if not np.allclose(found, start + 0.38 * rise, rtol=0, atol=1e-9):
                return None
        return Straight.between(start, rise, exits, mean)

    def _pieces(self, spans: Spans) -> tuple[Spans, quadrature.Rule]:
        """Cut where the hazard may jump, and often enough for the rule to be exact."""
        structure, lives = self._structure, self._lives
        rough = [self._names(code) for code in self._moving if not _is_smooth(code)]
        steps = structure.steps()
        if steps is not None:
            spans = spans.cut(steps)
        if self._uses_year and (structure.by_calendar or any("year" in n for n in rough)):
            spans = spans.cut(_WHOLE_YEARS, *lives.calendar)
        if self._is_level:
            return spans, quadrature.RULES["midpoint"]
        if rough:
            spans = spans.cut(_WHOLE_AGES)
            # A term such as I(age - entry < 2) jumps at whole years from some other column.
            for name in sorted(set().union(*rough) & {*lives.frame.columns} - {*lives.running}):
                if lives.frame[name].dtype.kind in "iuf":
                    origin = lives.frame[name].to_numpy(dtype=float)
                    is_year = "year" in lives.running and np.median(origin) > 200
                    zero, pace = lives.calendar if is_year else (0.0, 1.0)
                    spans = spans.cut(np.append(0, _WHOLE_AGES), zero - origin, pace)
        marks = np.arange(5, 151, 5.0)
        if structure.sees_age:  # an accident hump may be narrow
            marks = np.union1d(marks, np.arange(5, 50, 2.5))
        nodes = 3 if (rough or steps is not None) and not structure.sees_age else 6
        return spans.cut(np.append(_NEAR_BIRTH, marks)), quadrature.gauss(nodes)

    def _points(
        self, pieces: Spans, rule: quadrature.Rule, spans: Spans
    ) -> tuple[Array, Array, Any]:
        """Return the life and age of each point, and their shares in the `spans`."""
        lives, length = self._lives, pieces.stop - pieces.start
        still = [name for name in self._structure.variables if name not in lives.running]
        keys = [pd.factorize(lives.frame[name])[0][pieces.life].astype(float) for name in still]
        middle, steps = pieces.start + length / 2, self._structure.steps()
        if self._is_level:
            keys.append(np.searchsorted([] if steps is None else steps, middle).astype(float))
        else:
            keys += [pieces.start, pieces.stop]
        if self._uses_year:
            origin, pace = (values[pieces.life] for values in lives.calendar)
            keys += [np.floor(origin + pace * middle)] if self._is_level else [origin, pace]
        # Pieces with the same hazard share their points.
        kind, distinct = pd.factorize(row_keys(*keys))
        first = np.empty(len(distinct), dtype=int)
        first[kind] = np.arange(len(kind))
        count, ages = (
            len(rule.shares),
            pieces.start[first, None] + length[first, None] * rule.shares,
        )
        share = length / (spans.stop - spans.start)[pieces.owner]
        shares = sparse.csr_array((share, (pieces.owner, kind)), (len(spans.life), len(first)))
        return (
            pieces.life[first].repeat(count),
            ages.ravel(),
            sparse.kron(shares, [rule.weights], "csr"),
        )

    @staticmethod
    def _names(code: str) -> set[str]:
        return set(formulas.mentions(code).values)


def _is_smooth(code: str) -> bool:
    """Whether a factor is written with nothing that could make it jump."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod | ast.IfExp | ast.Subscript):
            return False
        if isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", None))
            degrees = [ast.unparse(k.value) for k in node.keywords if k.arg == "degree"]
            if name not in _SMOOTH_CALLS or {*degrees} & {"0", "1"}:
                return False
    return True
