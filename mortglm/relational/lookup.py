"""Looking up the standard's hazard for each of a model's rows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.forecasting import CALENDAR_YEAR_COLUMN
from mortglm.relational.pooling import PooledRows
from mortglm.relational.responses import logit_q
from mortglm.relational.select import DURATION, duration_labels
from mortglm.relational.standard import (
    TOO_LARGE,
    Standard,
    as_hazards,
    is_certain_death,
    is_too_large,
)
from mortglm.samples.columns import as_numbers
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.long_frame import to_floats


@dataclass(frozen=True, eq=False)
class StandardLookup:
    """A table, or a column of the data, with the columns by which rows look it up.

    Attributes
    ----------
    table : Standard or None
        None if the standard is the column that plays the role "standard".
    kind : {"rate", "probability"}
        What that column holds.
    measure : str
        As in `Standard.mortality`.
    roles : dict
        The sample's.
    pools : bool
        Whether a row is pooled over its years. Only a fit from an earlier release is not.
    cuts_cohorts : bool
        The same, for the cohorts of a row that has no column for them.
    """

    table: Standard | None
    kind: str
    measure: str
    roles: Mapping[str, str]
    pools: bool = True
    cuts_cohorts: bool = True

    @property
    def variables(self) -> list[str]:
        """The columns that a row needs. A cohort that is no column is made from the year."""
        needed = ["standard"] if self.table is None else ["age", *self.table.keys]
        return [self.roles[role if role in self.roles else "year"] for role in needed]

    @property
    def by_calendar(self) -> bool:
        """Whether the standard changes with the calendar year."""
        return self.table is not None and bool({"year", "cohort"} & set(self.table.keys))

    def hazards(self, frame: pd.DataFrame) -> Array:
        """Return the standard's hazard in each row."""
        if self.table is None:
            hazards = self._hazards_from_column(frame)
        else:
            hazards = self._hazards_from_table(self.table, frame)
        if (hazards == 0).any():
            raise ValueError(
                f"The standard has no mortality {self.describe_rows(frame, hazards == 0)}. "
                "Smooth it, or leave out those rows."
            )
        return hazards

    def pooled_rows(self, table: Standard, frame: pd.DataFrame) -> PooledRows:
        """Return the rows, ready to read the table."""
        year_width = None
        if self.pools and "year_width" in frame:
            year_width = to_floats(frame["year_width"])
        keys = self.keys(frame)
        ages = self.ages(frame)
        widths = self.widths(frame)
        cuts = self.cuts_cohorts and "cohort" not in self.roles
        return PooledRows(table, keys, ages, widths, year_width, self.measure, cuts_cohorts=cuts)

    def logit_q(self, frame: pd.DataFrame) -> Array:
        """Return the logit of the standard's one-year probability of death in each row."""
        return logit_q(self.hazards(frame))

    def check(self, sample: Sample) -> None:
        """Refuse rows in which the standard has q = 1, or a q for a longer time than theirs."""
        frame = sample.frame
        is_certain = is_certain_death(self.hazards(frame) * self.q_widths(frame))
        if is_certain.any() and self.measure != "life":
            raise ValueError(
                f"The standard has q = 1 {self.describe_rows(frame, is_certain)}, which no model "
                "can move. Leave out those rows."
            )
        if self.table is None or self.measure != "hazard" or "width" in sample.roles:
            return
        if (self.table.width_at(sample.numbers("age")) > 1).any():
            raise ValueError(
                "The standard has age groups of several years, but without a column 'width' the "
                "data's probabilities are for one year. Give width=."
            )

    def ages(self, frame: pd.DataFrame) -> Array:
        """Return the age at which each row reads the standard."""
        shift = 0.0 if self.table is None else self.table.age_shift
        return as_numbers(frame[self.roles["age"]]) + shift

    def keys(self, frame: pd.DataFrame) -> list[Array]:
        """Return the columns that pick each row's table."""
        if self.table is None:
            return []
        return [self._key(self.table, key, frame) for key in self.table.keys]

    def widths(self, frame: pd.DataFrame) -> Array:
        """Return the width of each row's age group."""
        name = self.roles.get("width", "width")
        return as_numbers(frame[name]) if name in frame else self.default_width(frame)

    def q_widths(self, frame: pd.DataFrame) -> Array:
        """Return the years that each row's q covers: its width, or one in an open group."""
        return finite_widths(self.widths(frame))

    def default_width(self, frame: pd.DataFrame) -> Array:
        """Return the widths of rows that have none: the standard's, if the fitted rows had any."""
        if self.table is None or "width" not in self.roles:
            return np.ones(len(frame))
        return self.table.width_at(as_numbers(frame[self.roles["age"]]))

    def describe_rows(self, frame: pd.DataFrame, marked: Array) -> str:
        """Name the marked rows for a message: by age and table, or else by label."""
        age_column = self.roles.get("age")
        if age_column not in frame:
            return f"in {msg.rows(frame.index[marked])}"
        ages = self._age_labels(frame[age_column][marked])
        text = f"at age {msg.listing(np.unique(ages))}"
        keys = self.keys(frame)
        if self.table is not None and keys:
            text += f" in {msg.listing(self.table.labels_of(keys, marked))}"
        return text

    def _key(self, table: Standard, key: str, frame: pd.DataFrame) -> Array:
        if key == DURATION and table.is_select:
            return duration_labels(table, as_numbers(frame[self.roles[key]]))
        is_forecast = CALENDAR_YEAR_COLUMN in frame
        if key in self.roles and key != "year":
            labels = frame[self.roles[key]].to_numpy()
        else:
            time = as_numbers(frame[CALENDAR_YEAR_COLUMN if is_forecast else self.roles["year"]])
            if key == "cohort":
                time = time - as_numbers(frame[self.roles["age"]])
            labels = self._table_year(time)
        if key != "cohort" or not is_forecast or table.cohort_range is None:
            return labels

        # The corners of a forecast's grid hold cohorts that no valuation needs. They take the
        # nearest one's rates, and `FundProjector` warns if they are used.
        born = frame[CALENDAR_YEAR_COLUMN].to_numpy() - as_numbers(frame[self.roles["age"]])
        born = born - (labels == born - 1)  # the earlier of a cell's two cohorts
        return np.where(labels == born, np.clip(born, *table.cohort_range), labels)

    def _table_year(self, time: Array) -> Array:
        """Return the label of the table for each calendar year, or year of birth."""
        return time

    def _age_labels(self, ages: Array) -> Array:
        """Return the ages as a message names them."""
        return ages

    def _describe_gaps(self, table: Standard, keys: list[Array], age: Array, width: Array) -> str:
        return table.describe_gaps(keys, age, width)

    def _hazards_from_table(self, table: Standard, frame: pd.DataFrame) -> Array:
        hazards = self.pooled_rows(table, frame).mortality()
        is_absent = np.isnan(hazards)
        if is_absent.any():
            absent = frame[is_absent]
            keys = self.keys(absent)
            gaps = self._describe_gaps(table, keys, self.ages(absent), self.widths(absent))
            remedy = "Extend it, or keep to what it covers."
            remedy += table.remedy_for_labels(keys)
            overlap = table.overlap(self.ages(absent), self.widths(absent))
            is_narrow = (overlap > 0) & (overlap < table.widths - AGE_TOLERANCE)
            is_narrow &= table.widths > 1
            if is_narrow.any() and self.measure != "life":  # lives may be anywhere in a group
                remedy += (
                    " Its age groups are wider than these rows: split its data with "
                    'mg.ungroup_ages, or pass a law or a smooth with integration="exact".'
                )
            raise ValueError(f"The standard lacks {gaps}. {remedy}")
        return hazards

    def _hazards_from_column(self, frame: pd.DataFrame) -> Array:
        width = self.widths(frame)
        name = self.roles["standard"]
        values = as_numbers(frame[name])
        is_absent = np.isnan(values)
        if is_absent.any():
            raise ValueError(
                f"The standard, column {name!r}, lacks a value "
                f"{self.describe_rows(frame, is_absent)}. "
                'Extend it, or pass missing="drop" to leave those rows out.'
            )

        def refuse(is_bad: Array, fault: str, remedy: str = "") -> None:
            if is_bad.any():
                where = f"in column {name!r}, {msg.rows(frame.index[is_bad])}"
                raise ValueError(f"{fault} {where}. {remedy}".strip())

        refuse((values < 0) | np.isinf(values), "The standard is negative or infinite")
        refuse(is_too_large(values, self.kind), *TOO_LARGE[self.kind])
        return as_hazards(values, width) if self.kind == "probability" else values


class LookupAlongLives(StandardLookup):
    """The lookup for moments in lives, whose ages and years are exact and not whole."""

    def ages(self, frame: pd.DataFrame) -> Array:
        """Return the start of the standard's age group, for a row of no width inside one."""
        age = super().ages(frame)
        if self.table is None:
            return age
        group = np.maximum(np.searchsorted(self.table.ages, age + AGE_TOLERANCE) - 1, 0)
        start = self.table.ages[group]
        is_inside = (age > start) & (age < start + self.table.widths[group])
        return np.where(is_inside & (self.widths(frame) == 0), start, age)

    def _table_year(self, time: Array) -> Array:
        return np.floor(time + AGE_TOLERANCE)

    # Messages name the years of age, and not every moment in them.

    def _age_labels(self, ages: Array) -> Array:
        return ages // 1

    def _describe_gaps(self, table: Standard, keys: list[Array], age: Array, width: Array) -> str:
        return table.describe_gaps(keys, np.floor(age), np.maximum(width, 1))
