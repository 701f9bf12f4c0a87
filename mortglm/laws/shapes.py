"""Shape parameters that are one number, or follow a formula."""

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.core.design import Design, whitening_basis
from mortglm.core.rows import Rows
from mortglm.laws.predictor import Shape


class ShapeDesign:
    """The design of one shape parameter.

    A formula that only sorts rows into cells (``"sex"``, ``"C(year)"``) gives one parameter per
    cell, ``makeham[male]``, so that each can sit on its own bound. Any other gives coefficients,
    ``makeham:year``, and the bound holds in every fitted row.
    """

    def __init__(self, name: str, formula: str, rows: Rows) -> None:
        self.design = Design(formula, rows.frame, rows.namespace)
        self.variables = self.design.variables
        self._names, self._to_cells = [name], np.eye(1)
        self._bounds: Array = np.eye(1)
        self._unit: Array = np.ones(1)
        if self.design.names == ["Intercept"]:
            return

        matrix, terms = self.design.matrix(), self.design.names
        if not terms:
            raise ValueError(f"{name}={formula!r} has no terms. Choose a law without {name}.")
        whitening_basis(matrix, [f"{name}:{term}" for term in terms])
        cells = rows.frame[self.variables].reset_index(drop=True).drop_duplicates()
        cells = cells.sort_values(self.variables)
        if len(cells) == len(terms):
            values = cells.itertuples(index=False)
            self._names = [f"{name}[{', '.join(map(label, cell))}]" for cell in values]
            self._to_cells = np.linalg.inv(matrix[cells.index])
            self._bounds, self._unit = np.eye(len(terms)), np.ones(len(terms))
        else:
            self._names, self._to_cells = [f"{name}:{term}" for term in terms], np.eye(len(terms))
            self._bounds = np.unique(matrix, axis=0)
            self._unit = np.linalg.lstsq(matrix, np.ones(len(matrix)), rcond=None)[0]

    def on(self, frame: pd.DataFrame | None = None) -> Shape:
        design: Array = self.design.matrix(frame) @ self._to_cells
        return Shape(self._names, design, self._bounds, self._unit)
