"""The base class of a model's equation: what the rest of the package needs to know of it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._messages import WarningRecord
from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor
from mortglm.samples.along_lives import Durations, SinceEntry
from mortglm.samples.fitted_ages import FittedAges
from mortglm.samples.populations import At
from mortglm.samples.random_terms import NewLevels, RandomTerm
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import AnyDesign
from mortglm.valuation.book import DURATION, ENTRY_AGE


class Structure(ABC):
    """A model's equation, with the levels, knots and constraints that it took from a sample.

    A structure reads frames. For any rows it builds a `Predictor`, which works on arrays alone and
    gives their log rates as a function of the parameters.

    Attributes
    ----------
    designs : list
        The design of each of the model's formulas, with the main formula first.
    variables : list of str
        The columns that a prediction needs.
    terms : dict
        The positions of each term of the formula among the parameters.
    parameter_slices : dict
        The positions of each vector of parameters, such as Lee-Carter's ``alpha``.
    has_level : bool
        Whether the model has a free overall level outside `terms` and `parameter_slices`.
    equation : list of str
        The lines by which a summary states the model.
    n_constraints : int
        How many constraints identify the parameters.
    penalty : Penalty or None
        The penalty of the smooth and the random terms.
    random_terms : sequence of RandomTerm
        The terms of ``penalty.random``, in the same order.
    integration : str or None
        How a rate is averaged over its age group, if it is.
    transform : Transform
        The scale on which the model is written, such as the log of the rate.
    has_single_ages : bool
        Whether some fitted age group is one year wide.
    params_attrs : dict
        What is needed to interpret the parameters, for the ``attrs`` of their Series.
    exog, predictor
        The design matrix and the predictor of the fitted rows.
    """

    designs: list[AnyDesign]
    variables: list[str]
    terms: dict[str, slice]
    equation: list[str]
    fitted_ages: FittedAges
    n_constraints = 0
    penalty: Penalty | None = None
    random_terms: Sequence[RandomTerm] = ()
    has_level = False
    has_standard = False  # whether a standard table gives each row a rate for its own width
    integration: str | None = None

    def __init__(self, sample: Sample, exog: Array, predictor: Predictor) -> None:
        self.exog = exog
        self.predictor = predictor
        self.transform = predictor.transform
        self.parameter_slices = predictor.parameter_slices()
        self.params_attrs: dict[str, Any] = {}
        self.has_single_ages = bool((sample.deaths.width == 1).any())

    @abstractmethod
    def predictor_on(self, frame: pd.DataFrame, width: Array) -> Predictor:
        """Return the predictor of new rows, which have no missing values in `variables`."""

    def reads_widths(self) -> bool:
        """Whether `predictor_on` gives the rates of groups of any width, not only those fitted."""
        return False

    def params_of_standard(self) -> Array:
        """Return the parameters that give the standard's own rates, if it `has_standard`."""
        raise NotImplementedError

    def durations(self, sample: Sample) -> Durations | None:
        """Return the durations that the rates tell apart, if those run along a life."""
        return None

    def complete_at(self, sample: Sample, at: At, *, over_years: bool) -> At:
        """Return the user's ``at=`` with what the model settles itself, such as a duration.

        `over_years` says whether the cells of a population have years.
        """
        if not isinstance(at, Mapping) or ENTRY_AGE not in at or ENTRY_AGE in self.variables:
            return at
        durations = self.durations(sample)
        if durations is None:
            return at
        if DURATION in at:
            raise ValueError(f"Give at= the {DURATION!r} or the {ENTRY_AGE!r}, not both.")
        given = dict(at)
        entry_age = msg.require_number(f"at[{ENTRY_AGE!r}]", given.pop(ENTRY_AGE))
        return {DURATION: SinceEntry(durations, entry_age), **given}

    def check_new_rows(self, frame: pd.DataFrame) -> None:  # noqa: B027
        """Warn of rows to predict for that the model does not describe."""

    def default_width(self, frame: pd.DataFrame) -> Array:
        """Return the widths of the age groups of new rows that come without any."""
        return np.ones(len(frame))

    def extrapolation_variance(self, frame: pd.DataFrame, width: Array) -> Array:
        """Return the variance of extrapolating the smooths beyond their grids.

        It is that under penalties of 1, with a row for each axis of each smooth and a column for
        each row of `frame`. Only a structure with smooths needs this method.
        """
        raise NotImplementedError

    def new_levels(
        self, frame: pd.DataFrame, width: Array, params: Array, *, linear: bool
    ) -> list[NewLevels]:
        """Return for each of the `random_terms` the levels in `frame` that were not fitted.

        Their effects are on the log rates, or if `linear` on eta, at the predictor's `params`.
        """
        return []

    def warnings(self, fit: Any) -> list[WarningRecord]:
        """Return this model's own warnings about a `Fit` (a class that imports this one)."""
        return []

    def without_data(self) -> Self:
        """Return a copy that can predict new rows, and holds none of the fitted ones."""
        structure = copy.copy(self)
        del structure.exog
        del structure.predictor
        structure.fitted_ages = self.fitted_ages.without_data()
        return structure
