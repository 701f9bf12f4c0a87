"""The structure of Linear-Link: a surface whose known factor is the log of life expectancy."""

from typing import cast

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.transforms import Transform
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample
from mortglm.surfaces.constraints import LinearConstraint
from mortglm.surfaces.linear_link.observed import Expectancies
from mortglm.surfaces.structure import SurfaceStructure
from mortglm.surfaces.terms import SurfaceDefinition


class LinkStructure(SurfaceStructure):
    """A surface that gives every row its table's life expectancy.

    Attributes
    ----------
    theta, table_keys, expectancy, truncation_warning
        The fields of `Expectancies`.
    """

    provided_names = (*SurfaceStructure.provided_names, "expectancy")

    def __init__(
        self,
        definition: SurfaceDefinition,
        sample: Sample,
        link: Transform,
        expectancies: Expectancies,
    ) -> None:
        self.theta = expectancies.theta
        self.table_keys = expectancies.table_keys
        self.expectancy = expectancies.values
        self.truncation_warning = expectancies.truncation_warning
        super().__init__(definition, sample, link)

        self.equation = [line.replace("np.log", "log") for line in self.equation]
        self.equation.append(
            f"Inference is conditional on the life expectancies at age {msg.label(self.theta)}, "
            f"which run from {self.expectancy.min():.2f} to {self.expectancy.max():.2f}."
        )
        if self.truncation_warning is not None:
            self.equation.append(self.truncation_warning)

    def cell_columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        cells = super().cell_columns(frame)
        column = self.roles.get("expectancy")
        if column in frame.columns:
            cells["expectancy"] = as_numbers(frame[column])
        else:
            cells["expectancy"] = self._look_up_expectancy(frame)
        return cells

    def stated_constraints(self) -> list[LinearConstraint]:
        if "k" not in self.layout.vectors:
            return []
        log_expectancy_by_row = cast(Array, self.layout.fitted_terms[0].factor)
        k = self.layout.fitted_vectors["k"]
        log_expectancy = k.sum_by_level(log_expectancy_by_row) / np.bincount(k.codes)
        return [LinearConstraint("k", log_expectancy, "sum(k * log(expectancy)) = 0")]

    def _look_up_expectancy(self, frame: pd.DataFrame) -> Array:
        """Return the life expectancy that the fit has for each row's table."""
        keys = frame.set_index(self.table_keys).index
        positions = self.expectancy.index.get_indexer(keys)
        if (positions < 0).any():
            raise ValueError(
                f"The fit has no life expectancy for {msg.listing(keys[positions < 0].unique())}. "
                "To derive rates from one, use res.rates(expectancy)."
            )
        return self.expectancy.to_numpy()[positions]
