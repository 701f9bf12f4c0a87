"""The terms of a law's formula, which can be evaluated apart from each other."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws.records.clocks import Clock, Factor, read_factor
from mortglm.laws.structure import LawStructure
from mortglm.samples.design import Design
from mortglm.samples.lives import LivesSample
from mortglm.samples.smooths import SmoothDesign, SmoothTerm


class Term(NamedTuple):
    """A term, with its columns among the coefficients of eta.

    The factors of a smooth are its variables and its ``by``.
    """

    name: str
    factors: list[Factor]
    columns: list[int]
    smooth: SmoothTerm | None = None

    @property
    def running(self) -> list[Factor]:
        """The factors that change along a life."""
        return [factor for factor in self.factors if factor.clocks]

    @property
    def clocks(self) -> set[Clock]:
        return {clock for factor in self.factors for clock in factor.clocks}


def covariates_of(terms: Sequence[Term]) -> set[str]:
    """Return the columns of the data that these terms read, apart from their clocks."""
    return {name for term in terms for factor in term.factors for name in factor.covariates}


def columns_of(terms: Sequence[Term]) -> list[int]:
    return [column for term in terms for column in term.columns]


def formula_terms(structure: LawStructure, lives: LivesSample) -> "FormulaTerms | None":
    """Return the formula's terms, if their clocks show all that changes in a law's arguments."""
    times = set(lives.time_varying_columns)
    if len(structure.parts) > 1 or not structure.designs[0].is_row_wise:
        return None
    if any(times & set(shape.variables) for shape in structure.shapes.values()):
        return None
    formula = FormulaTerms(structure, lives)
    return None if times & covariates_of(formula.terms) else formula


class FormulaTerms:
    """The `terms` of a structure's first part, the ordinary ones first."""

    def __init__(self, structure: LawStructure, lives: LivesSample) -> None:
        self._part = structure.parts[0]
        design = cast(Design | SmoothDesign, self._part.designs[0])  # lives have a formula
        self._design = design
        self._parametric = design.parametric if isinstance(design, SmoothDesign) else design

        self.terms = []
        for term in self._parametric.info.terms:
            if term.name() in self._part.terms:  # a law of age drops the intercept
                factors = [read_factor(factor.code, lives) for factor in term.factors]
                self.terms.append(Term(term.name(), factors, self._columns([term.name()])))
        if isinstance(design, SmoothDesign):
            for smooth in design.smooths:
                codes = smooth.arguments + ([] if smooth.by is None else [smooth.by_code])
                factors = [read_factor(code, lives) for code in codes]
                curves = [curve.name for curve in design.curves if curve.term is smooth]
                self.terms.append(Term(smooth.name, factors, self._columns(curves), smooth))

    @property
    def running(self) -> list[Factor]:
        """The factors of all the terms that change along a life."""
        return [factor for term in self.terms for factor in term.running]

    def matrix(self, terms: Sequence[Term], rows: pd.DataFrame) -> Array | sparse.csr_array:
        """Return the columns of some of the terms, in their order; sparse if one is a smooth."""
        ordinary = [term for term in terms if term.smooth is None]
        matrix = np.empty((len(rows), 0))
        if ordinary:
            matrix = self._parametric.of_terms([term.name for term in ordinary]).matrix(rows)
            origins = np.broadcast_to(self._part.origins, len(self._part.names))
            matrix = matrix - origins[columns_of(ordinary)]

        smooths = [term.smooth for term in terms if term.smooth is not None]
        if not smooths or not isinstance(self._design, SmoothDesign):
            return matrix
        blocks = self._design.blocks(rows, smooths)
        return sparse.hstack([sparse.csr_array(matrix), *blocks], format="csr")

    def dense_matrix(self, terms: Sequence[Term], rows: pd.DataFrame) -> Array:
        matrix = self.matrix(terms, rows)
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def _columns(self, names: list[str]) -> list[int]:
        positions = list(range(len(self._part.names)))
        return [column for name in names for column in positions[self._part.terms[name]]]
