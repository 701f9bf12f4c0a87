"""A standard as a model's rows see it: a hazard for each."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.forecasting import CALENDAR
from mortglm.relational.standard import CERTAIN, TOO_LARGE, Standard, as_hazards, implausible
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import SAME_AGE


@dataclass(frozen=True, eq=False)
class Reference:
    """A table, or a column of the data, with the columns by which rows look it up.

    Attributes
    ----------
    table : Standard or None
        None if the standard is the column that plays the role "standard".
    kind : {"rate", "probability"}
        What that column holds.
    measure : str
        As in `Standard.over`.
    roles : dict
        The sample's.
    """

    table: Standard | None
    kind: str
    measure: str
    roles: Mapping[str, str]

    @property
    def variables(self) -> list[str]:
        own = ["standard"] if self.table is None else ["age", *self.table.keys]
        return [self.roles[key if key in self.roles else "year"] for key in own]

    @property
    def by_calendar(self) -> bool:
        return self.table is not None and bool({"year", "cohort"} & set(self.table.keys))

    def hazards(self, frame: pd.DataFrame) -> Array:
        """Return the standard's hazard in each row."""
        width = self.widths(frame)
        if self.table is None:
            values = self._column(frame, width)
        else:
            keys, age = self.keys(frame), self.ages(frame)
            values = self.table.over(self.table.tables(keys, len(age)), age, width, self.measure)
            if (absent := np.isnan(values)).any():
                if "exit" in self.roles:  # name the years of age, and not every moment in them
                    age, width = np.floor(age), np.maximum(width, 1)
                gaps = self.table.describe_gaps(
                    [key[absent] for key in keys], age[absent], width[absent]
                )
                raise ValueError(
                    f"The standard lacks {gaps}. Extend it, or keep to what it covers."
                )
        if (values == 0).any():
            raise ValueError(
                f"The standard has no mortality {self.where(frame, values == 0)}. Smooth it, or "
                "leave out those rows."
            )
        return values

    def logit_q(self, frame: pd.DataFrame) -> Array:
        """Return the logit of the standard's one-year probability of death in each row."""
        hazard = self.hazards(frame)
        return hazard + np.log(-np.expm1(-hazard))

    def check(self, sample: Sample) -> None:
        certain = self.hazards(sample.frame) * self.spans(sample.frame) > CERTAIN - 1e-6
        if certain.any() and self.measure != "life":
            raise ValueError(
                f"The standard has q = 1 {self.where(sample.frame, certain)}, which no model can "
                "move. Leave out those rows."
            )
        if self.table is None or self.measure != "hazard" or "width" in sample.roles:
            return
        if (self.table.width_at(sample.numbers("age")) > 1).any():
            raise ValueError(
                "The standard has age groups of several years, but without a column 'width' the "
                "data's probabilities are for one year. Give width=."
            )

    def ages(self, frame: pd.DataFrame) -> Array:
        """Return each row's age; for a moment in a life, the start of the standard's group."""
        age = as_numbers(frame[self.roles["age"]])
        if self.table is None or "exit" not in self.roles:
            return age
        group = np.maximum(np.searchsorted(self.table.ages, age + SAME_AGE) - 1, 0)
        start = self.table.ages[group]
        inside = (age > start) & (age < start + self.table.widths[group])
        return np.where(inside & (self.widths(frame) == 0), start, age)

    def keys(self, frame: pd.DataFrame) -> list[Array]:
        """Return the columns that pick each row's table."""
        roles, keys = self.roles, []
        for key in self.table.keys if self.table else []:
            if key in roles and key != "year":
                keys.append(frame[roles[key]].to_numpy())
                continue
            year = as_numbers(frame[CALENDAR if CALENDAR in frame else roles["year"]])
            time = year if key == "year" else year - as_numbers(frame[roles["age"]])
            keys.append(np.floor(time + SAME_AGE) if "exit" in roles else time)
        return keys

    def widths(self, frame: pd.DataFrame) -> Array:
        name = self.roles.get("width", "width")
        return as_numbers(frame[name]) if name in frame else self.default_width(frame)

    def spans(self, frame: pd.DataFrame) -> Array:
        """Return the years that each row's q covers: one, in an open group."""
        return finite_widths(self.widths(frame))

    def default_width(self, frame: pd.DataFrame) -> Array:
        if self.table is None or "width" not in self.roles:
            return np.ones(len(frame))
        return self.table.width_at(as_numbers(frame[self.roles["age"]]))

    def where(self, frame: pd.DataFrame, chosen: Array) -> str:
        if (age := self.roles.get("age")) not in frame:
            return f"in {msg.rows(frame.index[chosen])}"
        ages = frame[age][chosen]
        text = f"at age {msg.listing(np.unique(ages // 1 if 'exit' in self.roles else ages))}"
        if self.table is not None and len(keys := self.keys(frame)):
            text += f" in {msg.listing(self.table.labels_of(keys, chosen))}"
        return text

    def _column(self, frame: pd.DataFrame, width: Array) -> Array:
        name = self.roles["standard"]
        values = as_numbers(frame[name])
        if (absent := np.isnan(values)).any():
            raise ValueError(
                f"The standard, column {name!r}, lacks a value {self.where(frame, absent)}. "
                'Extend it, or pass missing="drop" to leave those rows out.'
            )
        faults = [
            ((values < 0) | np.isinf(values), "The standard is negative or infinite", ""),
            (implausible(values, self.kind), *TOO_LARGE[self.kind]),
        ]
        for bad, fault, remedy in faults:
            if bad.any():
                where = f"in column {name!r}, {msg.rows(frame.index[bad])}"
                raise ValueError(f"{fault} {where}. {remedy}".strip())
        return as_hazards(values, width) if self.kind == "probability" else values
