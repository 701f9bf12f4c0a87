"""Where a surface's pieces lie: over which levels, and where among the parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.levels import distinct
from mortglm.engine.penalty import Penalty
from mortglm.samples.design import Design
from mortglm.samples.formulas import Namespace, mentions
from mortglm.samples.smooths import SmoothDesign, learn_design
from mortglm.schedules.ages import whole_if_possible
from mortglm.surfaces.smooth_pieces import piece_roughness, to_coefficients
from mortglm.surfaces.terms import Equation, Piece, Term, factor_formula

Cells = Mapping[str, Any]  # each row's age, year, cohort and population, and the user's columns

MOST_AGES = 2_000
MOST_PARAMETERS = 20_000
_MEMORY_ORDERS: dict[Any, Any] = {("slow", "fast"): "C", ("fast", "slow"): "F"}


@dataclass(frozen=True, eq=False)
class Placed:
    """A piece's place among the parameters, and its level in each of a set of rows."""

    piece: Piece
    where: slice
    codes: Array
    # Maps the parameters of a restricted piece to levels at which it was not fitted.
    extension: Array | None = None

    @property
    def size(self) -> int:
        return self.where.stop - self.where.start

    def by_row(self, params: Array) -> Array:
        values = params.T[self.where]
        return (values if self.extension is None else self.extension @ values).take(self.codes, 0).T

    def total(self, values: Array) -> Array:
        """Sum the rows' values by level."""
        if values.ndim == 2:
            return (self._indicator @ values.T).T
        if self.order is None:
            return np.bincount(self.codes, values, self.size)
        if self.order == "slow":
            return values.reshape(self.size, -1) @ self._ones
        return self._ones @ values.reshape(-1, self.size)

    @cached_property
    def _indicator(self) -> sparse.csr_array:
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows)), (self.size, len(rows)))

    @cached_property
    def order(self) -> str | None:
        """Whether this axis runs "slow" or "fast" through the rows of a full, sorted table.

        Products then sum five times faster than counting does.
        """
        if len(self.codes) % self.size:
            return None
        levels = np.arange(self.size)
        if (self.codes.reshape(self.size, -1) == levels[:, None]).all():
            return "slow"
        return "fast" if (self.codes.reshape(-1, self.size) == levels).all() else None

    @cached_property
    def _ones(self) -> Array:
        return np.ones(len(self.codes) // self.size)


class CrossTable:
    """Sums the rows' values by the levels of two pieces."""

    def __init__(self, down: Placed, across: Placed) -> None:
        self._down, self._shape = down, (down.size, across.size)
        self._is_diagonal = down.piece.axes == across.piece.axes
        self._cells: Array | None = None
        self._order = _MEMORY_ORDERS.get((down.order, across.order))
        if not (self._is_diagonal or (self._order and len(down.codes) == down.size * across.size)):
            self._cells = down.codes * across.size + across.codes

    def __call__(self, values: Array) -> Array:
        if self._is_diagonal:
            return np.diag(self._down.total(values))
        if self._cells is None:  # the rows are the table
            return values.reshape(self._shape, order=self._order)
        return np.bincount(self._cells, values, math.prod(self._shape)).reshape(self._shape)


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    pieces: tuple[Placed, ...]
    factor: Array | None


class Layout:
    """The levels, restrictions and known factors that a surface learns from its rows.

    Attributes
    ----------
    pieces, where, levels
        For each piece's name: the piece, its slice of the parameters, and its sorted levels.
    smooth
        The design of each piece whose formula has a smooth term.
    fitted
        The terms on the rows that were learnt from.
    """

    def __init__(
        self,
        stated: Equation,
        terms: tuple[Term, ...],
        cells: Cells,
        namespace: Namespace,
        first: int,
    ) -> None:
        """Lay out these `terms`, which are all of the equation's or some."""
        self.terms, self.pieces = terms, {p.name: p for term in terms for p in term.pieces}
        self.restrict = restrict = {n: f for n, f in stated.restrict.items() if n in self.pieces}
        found = {axes: _factorize(cells, axes) for axes in {p.axes for p in self.pieces.values()}}
        self.levels = {name: found[piece.axes][1] for name, piece in self.pieces.items()}
        self.where: dict[str, slice] = {}
        for name, levels in self.levels.items():
            self.where[name] = slice(first, first + len(levels))
            first += len(levels)
        self.size = first
        self._require_few()

        placed = {n: Placed(p, self.where[n], found[p.axes][0]) for n, p in self.pieces.items()}
        self._bases = {n: _basis(placed[n], f, cells, namespace) for n, f in restrict.items()}
        self.smooth = {n: d for n, d in self._bases.items() if isinstance(d, SmoothDesign)}
        self._factors: dict[str, Design] = {}
        objects = Namespace(np=np) if stated.is_built_in else namespace
        self.fitted = [
            PlacedTerm(
                tuple(placed[piece.name] for piece in term.pieces),
                None if term.factor is None else self._learn_factor(term.factor, cells, objects),
            )
            for term in terms
        ]

    def names(self) -> list[str]:
        labels = {}
        for name, levels in self.levels.items():
            if (axes := self.pieces[name].axes) not in labels:
                written = map(str if levels.dtype.kind == "i" else msg.label, levels.tolist())
                labels[axes] = [text[1:-1] if len(axes) > 1 else text for text in written]
        return [f"{n}[{text}]" for n, piece in self.pieces.items() for text in labels[piece.axes]]

    def basis(self, name: str) -> Array:
        """Return orthonormal columns that span the values open to a restricted piece."""
        matrix = self._bases[name].matrix()
        size = np.linalg.norm(matrix, axis=0)
        return linalg.orth(matrix[:, size > 0] / size[size > 0], rcond=1e-12)

    def penalty(self) -> Penalty | None:
        pieces = (piece_roughness(n, d, self.where[n].start) for n, d in self.smooth.items())
        return Penalty.of([smooth for piece in pieces for smooth in piece])

    def populations(self, name: str) -> list[Array]:
        """Return the positions, within a piece, of each population's values."""
        levels = self.levels[name]
        if not self.pieces[name].by_population:
            return [np.arange(len(levels))]
        return [np.flatnonzero(levels.codes[0] == code) for code in np.unique(levels.codes[0])]

    def place(self, cells: Cells, index: pd.Index) -> list[PlacedTerm]:
        """Return the terms on new rows."""
        frame = pd.DataFrame(dict(cells), index=index)
        return [
            PlacedTerm(
                tuple(self._place(piece, frame) for piece in term.pieces),
                None if term.factor is None else self.factor(term.factor, frame),
            )
            for term in self.terms
        ]

    def extension(self, piece: Piece, population: object, times: Array) -> Array:
        """Return the matrix from one population's values of a restricted piece to other times."""
        design, own = self._bases[piece.name], np.ones(len(self.levels[piece.name]), dtype=bool)
        if piece.by_population:
            own = self.levels[piece.name].get_level_values(0) == population
        frame = pd.DataFrame({piece.axis: times, "population": population})
        return _extension(design, frame, own)

    def factor(self, expression: str, frame: pd.DataFrame) -> Array:
        """Evaluate a term's known factor on new cells."""
        design = self._factors[expression]
        return design.matrix(frame)[:, 0]

    def _require_few(self) -> None:
        if self.size <= MOST_AGES:
            return
        by_age = (self.levels[name] for name, piece in self.pieces.items() if piece.axis == "age")
        ages = max((levels.get_level_values(-1).nunique() for levels in by_age), default=0)
        if ages > MOST_AGES or self.size > MOST_PARAMETERS:
            counts = (f"{len(levels):,} for {name}" for name, levels in self.levels.items())
            raise ValueError(
                f"The surface would have {self.size:,} parameters: {msg.listing(counts)}. The "
                f"limit is {MOST_PARAMETERS:,} parameters, and {MOST_AGES:,} ages. Group the ages "
                "and years; mg.split_records does so for individual lives."
            )

    def _learn_factor(self, expression: str, cells: Cells, namespace: Namespace) -> Array:
        # Learning on distinct values makes center(age) the mean of the ages, not of the rows.
        formula = factor_formula(expression)
        frame = pd.DataFrame(
            {name: cells[name] for name in mentions(formula).values if name in cells}
        )
        if frame.empty:
            raise ValueError(f"The factor {expression} is a constant, which its piece absorbs.")
        groups = frame.groupby(list(frame.columns), sort=False, observed=True).ngroup()
        design = self._factors[expression] = Design(formula, frame.drop_duplicates(), namespace)
        if len(design.names) != 1:
            raise ValueError(f"The factor {expression} must give one number for each row.")
        return design.matrix()[groups.to_numpy(), 0]

    def _place(self, piece: Piece, frame: pd.DataFrame) -> Placed:
        levels, where = self.levels[piece.name], self.where[piece.name]
        keys = [frame[axis] for axis in piece.axes]
        wanted = pd.MultiIndex.from_arrays(keys) if piece.by_population else pd.Index(keys[0])
        codes = levels.get_indexer(wanted)
        if (codes >= 0).all():
            return Placed(piece, where, codes)
        if piece.name in self._bases:
            extension = _extension(self._bases[piece.name], frame)
            return Placed(piece, where, np.arange(len(frame)), extension)
        remedy = "" if piece.axis == "age" else " For years ahead, use forecast()."
        raise ValueError(
            f"The fit has no {piece.name} for {' and '.join(piece.axes)} "
            f"{msg.listing(wanted[codes < 0].unique())}; it covers {msg.label(levels[0])} to "
            f"{msg.label(levels[-1])}.{remedy}"
        )


def _extension(design: Design | SmoothDesign, frame: pd.DataFrame, own: Any = slice(None)) -> Array:
    """Return the matrix from values in a design's span, at its `own` rows, to those at new ones."""
    fitted, new = design.matrix()[own], design.matrix(frame)
    if isinstance(design, SmoothDesign):
        return new @ to_coefficients(design, fitted)
    size = np.maximum(np.linalg.norm(fitted, axis=0), 1e-300)
    return new / size @ np.linalg.pinv(fitted / size, rcond=1e-12)


def _factorize(cells: Cells, axes: tuple[str, ...]) -> tuple[Array, pd.Index]:
    """Return each row's level, and the levels in order."""
    values, codes = distinct(cells[axes[-1]])
    levels = pd.Index(whole_if_possible(values), name=axes[-1])
    if len(axes) == 1:
        return codes, levels
    groups, populations = pd.factorize(cells["population"], sort=True)
    codes, pairs = pd.factorize(groups * len(levels) + codes, sort=True)
    return codes, pd.MultiIndex(
        [np.asarray(populations), levels], divmod(pairs, len(levels)), names=axes
    )


def _basis(
    placed: Placed, formula: str, cells: Cells, namespace: Namespace
) -> Design | SmoothDesign:
    """Learn a piece's restricting formula on one row per level."""
    first = np.unique(placed.codes, return_index=True)[1]
    columns = {}
    for name in (name for name in mentions(formula).values if name in cells):
        columns[name] = cells[name][first]
        if (columns[name][placed.codes] != cells[name]).any():
            raise ValueError(
                f"The formula {formula!r} for {placed.piece.name} uses {name!r}, which is not a "
                f"function of {' and '.join(placed.piece.axes)} alone."
            )
    return learn_design(formula, pd.DataFrame(columns, index=range(len(first))), namespace)
