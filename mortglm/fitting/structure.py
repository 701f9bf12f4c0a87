"""What a model's equation must tell the rest of the package."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import AnyDesign


class Structure(ABC):
    """A model's equation, with the levels, knots and constraints that it learnt from a sample.

    Attributes
    ----------
    designs : list
        All that was learnt from formulas, the model's own formula first.
    variables : list of str
        The columns that a prediction needs.
    terms : dict
        The positions of each term of the formula among the parameters.
    equation : list of str
        The lines by which a summary states the model.
    n_constraints : int
        How many constraints identify the parameters.
    penalty : Penalty or None
        What is penalised in its smooth terms.
    integration : str or None
        How a rate is averaged over its age group, if it is.
    params_attrs : dict
        What the parameters do not say of themselves, for the ``attrs`` of their Series.
    exog, predictor
        The design and the predictor of the fitted rows.
    """

    designs: list[AnyDesign]
    variables: list[str]
    terms: dict[str, slice]
    equation: list[str]
    n_constraints = 0
    penalty: Penalty | None = None
    has_level = False  # whether it has a free level that is no term and no run
    integration: str | None = None

    def __init__(self, sample: Sample, exog: Array, predictor: Predictor) -> None:
        self.exog, self.predictor = exog, predictor
        self.transform, self.runs = predictor.transform, predictor.runs()
        self.params_attrs: dict[str, Any] = {}
        self.has_single_ages = bool((sample.deaths.width == 1).any())

    @abstractmethod
    def predictor_on(self, frame: pd.DataFrame, width: Array) -> Predictor:
        """Return the predictor of new rows, which are complete in `variables`."""

    def default_width(self, frame: pd.DataFrame) -> Array:
        """Return the widths of new rows that come without any."""
        return np.ones(len(frame))

    def drift(self, frame: pd.DataFrame, width: Array) -> Array:
        """Return the variance of smooths past their grids, under penalties of 1: axes by rows."""
        raise NotImplementedError

    def warnings(self, fit: Any) -> list[WarningRecord]:
        """Return what is doubtful in a `Fit` of this structure."""
        return []

    def without_data(self) -> Self:
        """Return the structure for new rows alone."""
        rest = copy.copy(self)
        del rest.exog, rest.predictor
        return rest
