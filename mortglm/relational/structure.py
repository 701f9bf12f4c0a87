"""The structure of a law that reads a standard."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.structure import HazardIntegrator, LawStructure, Parts
from mortglm.relational.reference import Reference
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import whole_if_possible


class RelationalStructure(LawStructure):
    """A law that has rates for the age groups and the years of its standard."""

    def __init__(
        self,
        law: Any,
        sample: Sample,
        parts: Parts,
        reference: Reference,
        integrator: HazardIntegrator,
        equation: str,
    ) -> None:
        self.reference, self.by_calendar = reference, reference.by_calendar
        self.reads = reference.variables
        super().__init__(law, sample, parts, {}, integrator, equation)

    def prepare(self, points: Sample) -> None:
        self.reference.check(points)

    def steps(self) -> Array | None:
        table = self.reference.table
        return None if table is None else np.append(table.ages, table.ages[-1] + table.widths[-1])

    def default_width(self, frame: pd.DataFrame) -> Array:
        return self.reference.default_width(frame)

    def needs_widths(self, sample: Sample) -> bool:
        return self.reference.table is not None or super().needs_widths(sample)

    def age_groups(self, sample: Sample, first: float, to_age: float) -> tuple[Array, Array]:
        """Return the standard's groups; a column of the data reaches only the fitted ones."""
        if (table := self.reference.table) is not None:
            ages, widths = table.ages, table.widths
            if first not in ages:
                raise ValueError(
                    f"The standard has no age group that starts at {msg.label(first)}."
                )
        else:
            spans = self.reference.spans(sample.frame)
            cells = [sample.numbers("age"), spans, sample.numbers("standard")]
            ages, widths, _ = np.unique(cells, axis=1)
            if (np.diff(ages) == 0).any():
                raise ValueError(
                    "The standard is a column with several values at one age. For a table or a "
                    "plot, give standard= as a table by age and by what else it varies with."
                )
        wanted = (ages >= first) & (ages <= to_age)
        return whole_if_possible(ages[wanted]), widths[wanted]

    def is_open_at(self, sample: Sample, age: float) -> bool:
        if (table := self.reference.table) is not None:
            return bool(table.is_open and not table.is_cut and age == table.ages[-1])
        return bool(np.isinf(sample.deaths.width[sample.numbers("age") == age]).any())
