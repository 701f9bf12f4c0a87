"""The design matrices of a law: the blocks of columns of X, and the designs of its shapes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.laws.predictor import ShapeDesign
from mortglm.laws.quadrature import Nodes
from mortglm.laws.sparse_terms import SparseTerms
from mortglm.samples.design import Design, terms_among, whitening_basis
from mortglm.samples.formulas import split
from mortglm.samples.random_terms import RandomTerm, split_random_terms
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import AnyDesign, SmoothDesign, build_design


class DesignPart(ABC):
    """One block of columns of the design matrix X, in ``eta = X b``.

    Attributes
    ----------
    names : list of str
        The names of its coefficients.
    variables : sequence of str
        The columns of the data that it reads.
    designs : sequence of Design
        The designs that it built from formulas.
    terms : dict
        The positions, among its coefficients, of those that are tested together.
    vectors : dict
        The positions of each vector of coefficients, such as the yearly ``level``.
    smooths : sequence of RoughnessPenalty
        The penalties of its smooth terms. Only the first part of a law has any.
    sparse_terms : SparseTerms or None
        Its further, sparse columns, which `names` and `matrix` leave out. They come last in X,
        after the dense columns of every part. Only the first part of a law has any.
    stackable : bool
        Whether many data sets may be solved at once.
    """

    names: list[str]
    variables: Sequence[str]
    designs: Sequence[AnyDesign] = ()
    terms: Mapping[str, slice] = {}
    vectors: Mapping[str, slice] = {}
    smooths: Sequence[RoughnessPenalty] = ()
    sparse_terms: SparseTerms | None = None
    stackable = True
    origins: Array | float = 0.0  # what `matrix` subtracts from the columns of its design

    @abstractmethod
    def matrix(self, nodes: Nodes) -> Array:
        """Return the block, as rows by nodes by coefficients."""


class FormulaPart(DesignPart):
    """The right side of the model's formula, or its ``exog``, less the columns in `without`.

    Its random terms are sparse. So are its smooths, if `keeps_sparse` is true of their design; the
    part must then be the law's only one.
    """

    def __init__(
        self,
        sample: Sample,
        nodes: Nodes,
        without: Collection[str] = (),
        *,
        keeps_sparse: Callable[[SmoothDesign], bool] | None = None,
    ) -> None:
        design, random_terms = _read_formula(sample, nodes)
        self.designs = [design]
        random_variables = [name for term in random_terms for name in term.variables]
        self.variables = list(dict.fromkeys([*design.variables, *random_variables]))

        self._kept_columns = [i for i, name in enumerate(design.names) if name not in without]
        self.terms = terms_among(design, self._kept_columns)
        self._dense_design = design
        sparse_smooths = None
        if isinstance(design, SmoothDesign):
            self.smooths = design.penalties(len(self._kept_columns) - design.size)
            if keeps_sparse is not None and keeps_sparse(design):
                sparse_smooths = design
                self._dense_design = design.parametric
                self._kept_columns = self._kept_columns[: len(design.parametric.names)]
        self.names = [design.names[i] for i in self._kept_columns]
        if sparse_smooths is not None or random_terms:
            self.sparse_terms = SparseTerms(sparse_smooths, random_terms)

    def matrix(self, nodes: Nodes) -> Array:
        matrix = nodes.split_by_row(self._dense_design.matrix(nodes.new_frame))
        if len(self._kept_columns) == matrix.shape[-1]:
            return matrix  # indexing would copy it
        return matrix[..., self._kept_columns]


class ParameterFormula:
    """A parameter that is one number, or follows a formula of its own.

    A formula that only sorts rows into cells (``"sex"``, ``"C(year)"``) gives one parameter per
    cell, ``makeham[male]``, so that each can sit on its own bound. Any other gives coefficients,
    ``makeham:year``, and the bound holds in every fitted row.
    """

    def __init__(self, name: str, formula: str, sample: Sample) -> None:
        self.name = name
        self.design = Design(formula, sample.frame, sample.source.environment)
        self.variables = self.design.variables

        # These describe a parameter that is one number. `ShapeDesign` explains the last three.
        self.names = [name]
        self._to_coefficients: Array = np.eye(1)  # from the parameters to the design's coefficients
        self._bound_rows: Array = np.eye(1)
        self._unit: Array = np.ones(1)
        self._is_by_cell = False
        if self.design.names != ["Intercept"]:
            self._parameterise(formula, sample.frame)

    def design_on(self, frame: pd.DataFrame | None = None) -> ShapeDesign:
        """Return the parameter's design on new rows, or by default on the fitted rows."""
        design: Array = self.design.matrix(frame) @ self._to_coefficients
        return ShapeDesign(self.names, design, self._bound_rows, self._unit, self._is_by_cell)

    def _parameterise(self, formula: str, frame: pd.DataFrame) -> None:
        """Take one parameter for each cell if the formula allows it, and else for each column."""
        name = self.name
        matrix = self.design.matrix()
        n_columns = len(self.design.names)
        if n_columns == 0:
            raise ValueError(f"{name}={formula!r} has no terms. Choose a law without {name}.")
        column_names = [f"{name}:{column}" for column in self.design.names]
        whitening_basis(matrix, column_names)  # refuses collinear columns

        cells = frame[self.variables].reset_index(drop=True).drop_duplicates()
        cells = cells.sort_values(self.variables)
        self._is_by_cell = len(cells) == n_columns
        if self._is_by_cell:
            cell_labels = [", ".join(map(label, cell)) for cell in cells.itertuples(index=False)]
            self.names = [f"{name}[{cell_label}]" for cell_label in cell_labels]
            self._to_coefficients = np.linalg.inv(matrix[cells.index])
            self._bound_rows = np.eye(n_columns)
            self._unit = np.ones(n_columns)
        else:
            self.names = column_names
            self._to_coefficients = np.eye(n_columns)
            self._bound_rows = np.unique(matrix, axis=0)
            self._unit = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]


class ScaledParameterPart(DesignPart):
    """A parameter times a known value of each row, which `by` computes from the `variables`."""

    def __init__(
        self,
        parameter: ParameterFormula,
        by: Callable[[pd.DataFrame], Array],
        variables: Sequence[str],
    ) -> None:
        self.parameter = parameter
        self._multiplier = by
        self.names = parameter.names
        self.variables = [*variables, *parameter.variables]
        self.designs = [parameter.design]
        self.terms = {parameter.name: slice(0, len(self.names))}

    def unit(self) -> Array:
        """Return the coefficients at which the parameter is 1 in every row."""
        shape = self.parameter.design_on()
        if not np.allclose(shape.design @ shape.unit, 1):
            raise ValueError(
                f"The formula of {self.parameter.name!r} has no constant, so the model does not "
                "contain its null model. Give that formula an intercept."
            )
        return shape.unit

    def matrix(self, nodes: Nodes) -> Array:
        design = self.parameter.design_on(nodes.new_rows).design
        scaled = design * self._multiplier(nodes.rows)[:, None]
        return scaled[:, None].repeat(nodes.rule.n_nodes, axis=1)


def _read_formula(sample: Sample, nodes: Nodes) -> tuple[AnyDesign, list[RandomTerm]]:
    """Return the random terms of the model's right side, after the design of its other terms."""
    source = sample.source
    frame = nodes.frame
    if source.formula is None:
        return sample.design(frame), []
    _, right_side = split(source.formula)
    random_codes, others = split_random_terms(right_side, source.environment)
    design = build_design(others, frame, source, sample if frame is sample.frame else None)
    return design, [RandomTerm(code, nodes.rows, frame, sample) for code in random_codes]


def formula_parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
    """Return the parts of the usual law, whose X is the formula's design and nothing more."""
    return [FormulaPart(sample, nodes)]
