"""Reading the factor of ``scaled``, which may differ by population."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortglm._messages import label, require_number
from mortglm._typing import Array
from mortglm.tables.pairing import Labels, labels_of_each, position_of

FactorLike: TypeAlias = float | Mapping | pd.Series  # the user's factor

_MAX_FACTOR = 10  # a larger one must have been meant as a percentage


@dataclass(frozen=True, eq=False)
class Factors:
    """A factor for each of the populations in `labels`, or one for all if those are None."""

    values: list[float]
    labels: pd.Index | None

    @classmethod
    def read(cls, factor: FactorLike) -> "Factors":
        """Check the user's factor."""
        if not isinstance(factor, Mapping | pd.Series):
            return cls([_read_value(factor)], None)
        series = pd.Series(factor)
        labels = series.index
        is_by_age = "age" in labels.names or (labels.name is None and labels.dtype.kind in "iuf")
        if series.empty or is_by_age:
            raise ValueError(
                "factor is the same at every age: one number, or one for each population, as in "
                "{'male': 0.9, 'female': 0.85}. Name labels that are numbers with rename_axis. For "
                "factors by age, multiply the table's rates and pass them to LifeTable.from_rates."
            )
        return cls([_read_value(value) for value in series], labels)

    def of(self, population: Labels) -> float:
        """Return one population's factor."""
        return self.values[position_of(population, self.labels, "The factor", is_strict=True)]

    def of_each(self, labels: pd.Index | None, shared: Labels) -> Array:
        """Return the factor of each table of a set, or one that serves them all."""
        if self.labels is None:
            return np.array(self.values)
        return np.array([self.of(population) for population in labels_of_each(labels, shared)])


def _read_value(factor: object) -> float:
    value = require_number("factor", factor)
    if not 0 < value <= _MAX_FACTOR:
        raise ValueError(
            f"factor multiplies mortality, and must be above 0 and at most {_MAX_FACTOR}, not "
            f"{label(value)}. A fall of 20 % is 0.8."
        )
    return value
