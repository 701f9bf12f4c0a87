"""The structure of a law that reads a standard."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.design_parts import ScaledParameterPart
from mortglm.laws.quadrature import Nodes
from mortglm.laws.structure import HazardIntegrator, LawStructure, PartsBuilder
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.responses import Response
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import integers_if_whole


class RelationalStructure(LawStructure):
    """A law that has rates for the age groups and the years of its standard."""

    has_standard = True

    def __init__(
        self,
        law: Any,
        sample: Sample,
        parts: PartsBuilder,
        lookup: StandardLookup,
        integrator: HazardIntegrator,
        equation: str,
    ) -> None:
        self.lookup = lookup
        self.uses_calendar_year = lookup.by_calendar
        self.extra_variables = lookup.variables
        self.kept_open_group = None if lookup.table is None else lookup.table.kept_open_group
        super().__init__(law, sample, parts, {}, integrator, equation)

    def response(self, nodes: Nodes) -> Response:
        """Return how the rates of these rows change with a simulated standard's."""
        raise NotImplementedError

    def prepare_design_points(self, points: Sample) -> None:
        self.lookup.check(points)

    def step_ages(self) -> Array | None:
        table = self.lookup.table
        return None if table is None else np.append(table.ages, table.ages[-1] + table.widths[-1])

    def params_of_standard(self) -> Array:
        blocks = [
            part.unit() if isinstance(part, ScaledParameterPart) else np.zeros(len(part.names))
            for part in self.parts
        ]
        random_effects = np.zeros(sum(term.size for term in self.random_terms))
        return np.concatenate([*blocks, random_effects])

    def default_width(self, frame: pd.DataFrame) -> Array:
        return self.lookup.default_width(frame)

    def needs_widths(self, sample: Sample) -> bool:
        return self.lookup.table is not None or super().needs_widths(sample)

    def age_groups(self, sample: Sample, first: float, to_age: float) -> tuple[Array, Array]:
        """Return the standard's groups; a column of the data reaches only the fitted ones."""
        table = self.lookup.table
        if table is not None:
            ages = table.ages
            widths = table.widths
            if first not in ages:
                raise ValueError(
                    f"The standard has no age group that starts at {msg.label(first)}."
                )
        else:
            q_widths = self.lookup.q_widths(sample.frame)
            cells = [sample.numbers("age"), q_widths, sample.numbers("standard")]
            ages, widths, _ = np.unique(cells, axis=1)
            if (np.diff(ages) == 0).any():
                raise ValueError(
                    "The standard is a column with several values at one age. For a table or a "
                    "plot, give standard= as a table by age and by what else it varies with."
                )
        is_in_range = (ages >= first) & (ages <= to_age)
        if self.ends_with_fitted_ages(sample):
            is_in_range &= ages < self.end_of_fitted_ages(sample)
        if table is not None:
            table.warn_if_extrapolated(ages[is_in_range])
        return integers_if_whole(ages[is_in_range]), widths[is_in_range]

    def is_open_at(self, sample: Sample, age: float) -> bool:
        table = self.lookup.table
        if table is not None:
            return table.ends_open and bool(age == table.ages[-1])
        return bool(np.isinf(sample.deaths.width[sample.numbers("age") == age]).any())
