"""The blocks of columns that a law's eta and its shape parameters are made of."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.engine.penalty import RoughnessPenalty
from mortglm.laws.predictor import Shape
from mortglm.laws.quadrature import Nodes
from mortglm.samples.design import Design, terms_among, whitening_basis
from mortglm.samples.formulas import split
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import AnyDesign, SmoothDesign, learn_design


class Part(ABC):
    """One block of columns of X.

    Attributes
    ----------
    names : list of str
        Its coefficients.
    variables : sequence of str
        The columns of the data that it reads.
    designs : sequence of Design
        What it learnt from formulas.
    terms, runs : dict
        Among its coefficients: those tested together, and runs of like ones, such as ``level``.
    smooths : sequence of RoughnessPenalty
        What is penalised. Only the first part has any.
    stackable : bool
        Whether many data sets may be solved at once.
    """

    names: list[str]
    variables: Sequence[str]
    designs: Sequence[AnyDesign] = ()
    terms: Mapping[str, slice] = {}
    runs: Mapping[str, slice] = {}
    smooths: Sequence[RoughnessPenalty] = ()
    stackable = True

    @abstractmethod
    def matrix(self, nodes: Nodes) -> Array:
        """Return the block, as rows by nodes by coefficients."""


class FormulaPart(Part):
    """The right side of the model's formula, or its ``exog``, less the columns `without`."""

    def __init__(self, sample: Sample, nodes: Nodes, without: Collection[str] = ()) -> None:
        design = formula_design(sample, nodes.frame)
        self._kept = [i for i, name in enumerate(design.names) if name not in without]
        self.names, self.terms = (
            [design.names[i] for i in self._kept],
            terms_among(design, self._kept),
        )
        self.variables, self.designs = design.variables, [design]
        if isinstance(design, SmoothDesign):
            self.smooths = design.roughness(len(self.names) - design.size)

    def matrix(self, nodes: Nodes) -> Array:
        matrix = nodes.by_row(self.designs[0].matrix(None if nodes.fitted else nodes.frame))
        return matrix if len(self._kept) == matrix.shape[-1] else matrix[..., self._kept]


class Varying:
    """A parameter that is one number, or follows a formula of its own.

    A formula that only sorts rows into cells (``"sex"``, ``"C(year)"``) gives one parameter per
    cell, ``makeham[male]``, so that each can sit on its own bound. Any other gives coefficients,
    ``makeham:year``, and the bound holds in every fitted row.
    """

    def __init__(self, name: str, formula: str, sample: Sample) -> None:
        self.name, self.design = name, Design(formula, sample.frame, sample.source.environment)
        self.variables = self.design.variables
        self.names, self._to_cells, self._by_cell = [name], np.eye(1), False
        self._bounds: Array = np.eye(1)
        self._unit: Array = np.ones(1)
        if self.design.names == ["Intercept"]:
            return

        matrix, terms = self.design.matrix(), self.design.names
        if not terms:
            raise ValueError(f"{name}={formula!r} has no terms. Choose a law without {name}.")
        whitening_basis(matrix, [f"{name}:{term}" for term in terms])
        cells = sample.frame[self.variables].reset_index(drop=True).drop_duplicates()
        cells = cells.sort_values(self.variables)
        self._by_cell = len(cells) == len(terms)
        if self._by_cell:
            values = cells.itertuples(index=False)
            self.names = [f"{name}[{', '.join(map(label, cell))}]" for cell in values]
            self._to_cells = np.linalg.inv(matrix[cells.index])
            self._bounds, self._unit = np.eye(len(terms)), np.ones(len(terms))
        else:
            self.names, self._to_cells = [f"{name}:{term}" for term in terms], np.eye(len(terms))
            self._bounds = np.unique(matrix, axis=0)
            self._unit = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]

    def on(self, frame: pd.DataFrame | None = None) -> Shape:
        """Return its design on new rows, or on the fitted ones."""
        design: Array = self.design.matrix(frame) @ self._to_cells
        return Shape(self.names, design, self._bounds, self._unit, self._by_cell)


class Scaled(Part):
    """A parameter times a known value of each row, which `by` computes from the `variables`."""

    def __init__(
        self, parameter: Varying, by: Callable[[pd.DataFrame], Array], variables: Sequence[str]
    ) -> None:
        self._parameter, self._by = parameter, by
        self.names, self.variables = parameter.names, [*variables, *parameter.variables]
        self.designs, self.terms = [parameter.design], {parameter.name: slice(0, len(self.names))}

    def matrix(self, nodes: Nodes) -> Array:
        own = self._parameter.on(None if nodes.fitted else nodes.rows).design
        return (own * self._by(nodes.rows)[:, None])[:, None].repeat(len(nodes.rule.shares), 1)


def formula_design(sample: Sample, frame: pd.DataFrame) -> AnyDesign:
    """Learn the model's right side. A smooth's grid also covers the rows that were left out."""
    if (source := sample.source).formula is None:
        return sample.design(frame)
    extent = source.frame if frame is sample.frame else frame
    return learn_design(split(source.formula)[1], frame, source.environment, extent)


def formula_alone(sample: Sample, nodes: Nodes) -> list[Part]:
    return [FormulaPart(sample, nodes)]
