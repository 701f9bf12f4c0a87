"""The duration and the year of birth that a life has in the cells of a table or a future."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.valuation.book import DURATION


@dataclass(frozen=True)
class Durations:
    """The durations that a model tells apart.

    Attributes
    ----------
    age : str
        The cells' column of ages.
    bands : tuple of float
        The model's value for each band of durations, of which the lowest stands for entry and the
        highest has no end. It is empty if the formula reads exact durations.
    """

    age: str
    bands: tuple[float, ...] = ()

    @classmethod
    def of_formula(cls, sample: Sample) -> Self | None:
        """Return those of a formula in the duration, or None if that is a fixed covariate."""
        if "age" not in sample.roles:
            return None
        if DURATION in sample.time_varying_columns:
            return cls(sample.roles["age"])
        column = sample.frame[DURATION]
        if not sample.has_one_rate_per_row or column.dtype.kind not in "iuf" or column.min() != 0:
            return None
        return cls(sample.roles["age"], tuple(np.unique(column).tolist()))

    @property
    def select_period(self) -> float:
        """The years since entry after which the duration no longer matters."""
        return self.bands[-1] - self.bands[0] if self.bands else np.inf


@dataclass(frozen=True)
class SinceEntry:
    """The duration in each cell, for ``at=``. An `entry_age` of -inf gives the last band."""

    durations: Durations = field(repr=False)
    entry_age: float

    def __call__(self, cells: pd.DataFrame) -> Array:
        # A year of age has the duration of its middle, as it has a formula's age and year.
        middles = cells[self.durations.age].to_numpy() + 0.5
        years = np.maximum(middles - self.entry_age, 0)
        if not self.durations.bands:
            return years
        bands = np.array(self.durations.bands)
        return bands[np.searchsorted(bands - bands[0], years + AGE_TOLERANCE) - 1]


@dataclass(frozen=True)
class YearOfBirth:
    """The cohort in each cell, for ``at=``, from the cells' columns `age` and `year`.

    A cell holds those born in its year less its age, and those born a year earlier. By default it
    has the later cohort. With a `parity` of 0 or 1 it has the even or the odd one, so two
    projections give every life the rates of its own cohort.
    """

    age: str
    year: str
    parity: float | None = None

    def __call__(self, cells: pd.DataFrame) -> Array:
        later = np.floor(cells[self.year].to_numpy()) - np.floor(cells[self.age].to_numpy())
        return later if self.parity is None else later - (later - self.parity) % 2
