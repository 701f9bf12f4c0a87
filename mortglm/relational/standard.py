"""A standard table, and its mortality over any age group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.build import warn_of_pivotal_ages
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import schedule_and_truncation
from mortglm.tables.plausibility import PER_PERSON_REMEDY, too_large_for_rates

# The cumulative hazard that stands for q = 1, which it gives to the last digit.
CERTAIN_DEATH = 37.0
_WIDEST_SEARCHED = 130  # years of a row in which a message looks for absent ages


@dataclass(frozen=True, eq=False)
class Standard:
    """Mortality by age, in one table or many. NaN marks a cell that the standard lacks."""

    ages: Array
    widths: Array  # finite: an open group counts as long as the group before it
    rates: Array  # tables by ages
    hazards: Array  # -log(1 - q) / width
    labels: pd.MultiIndex | None  # its names are the columns that pick a row's table
    is_open: bool | None  # whether the last age is an open group; None if it does not say
    is_truncated: bool = False  # whether its last group is open only because its data stop

    @classmethod
    def of_life_table(cls, table: LifeTable) -> Self:
        """Take the rates and the probabilities of a life table."""
        schedule, is_truncated = schedule_and_truncation(table)
        widths = schedule.widths.copy()
        if schedule.is_open:
            widths[-1] = widths[-2] if len(widths) > 1 else 1.0
        hazards = as_hazards(schedule.qx, widths)
        if schedule.is_open:
            hazards[:, -1] = schedule.mx[:, -1]
        return cls(
            ages=table.ages.to_numpy(dtype=float),
            widths=widths,
            rates=schedule.mx,
            hazards=hazards,
            labels=_key_index(table.labels),
            is_open=schedule.is_open or bool((schedule.qx[:, -1] == 1).all()),
            is_truncated=bool(is_truncated.any()),
        )

    @classmethod
    def of_values(cls, values: pd.Series | pd.DataFrame, kind: str, widest: float) -> Self:
        """Read values by age. Beyond `widest` years, a step between ages is taken for a gap."""
        grid = Grid.read(values, "standard")
        is_impossible = (grid.values < 0) | np.isinf(grid.values)
        grid.check_cells(is_impossible, "The standard is negative or infinite")
        ages = grid.ages.to_numpy(dtype=float)
        grid.check_cells(is_too_large(grid.values, kind, ages), *TOO_LARGE[kind])

        widths = np.minimum(_implied_widths(ages), widest)
        hazards = grid.values
        if kind == "probability":
            warn_of_pivotal_ages(grid, widths)
            hazards = as_hazards(grid.values, widths)
        labels = _key_index(grid.tables)
        return cls(ages, widths, rates=hazards, hazards=hazards, labels=labels, is_open=None)

    @property
    def keys(self) -> list[str]:
        """The columns that pick a row's table."""
        return [] if self.labels is None else list(self.labels.names)

    def table_numbers(self, keys: Sequence[Array], n_rows: int) -> Array:
        """Return the table of each row, or -1 where there is none."""
        if self.labels is None:
            return np.zeros(n_rows, dtype=int)
        return self.labels.get_indexer(pd.MultiIndex.from_arrays(list(keys)))

    def width_at(self, age: Array) -> Array:
        """Return the width of the group that starts at each age, or else 1."""
        position = pd.Index(self.ages).get_indexer(age)
        return np.where(position < 0, 1.0, self.widths[position])

    def mortality(self, table: Array, age: Array, width: Array, measure: str) -> Array:
        """Return the mortality of each age group, or NaN if the standard does not cover it.

        The `measure` is "rate", the central death rate; "hazard", the cumulative hazard over the
        width; or "life", the same for spans that may start and end anywhere.
        """
        # The standard's group in which each row starts.
        group = np.searchsorted(self.ages, age + AGE_TOLERANCE) - 1
        start = self.ages[group]
        length = self.widths[group]
        is_in_last = group == len(self.ages) - 1
        is_inside = age < start + length - AGE_TOLERANCE
        may_pass_end = np.isinf(width) & (self.is_open is not False)
        if measure == "life" and self.is_open:
            may_pass_end = np.ones(len(age), dtype=bool)
            is_inside = is_inside | is_in_last

        is_covered = is_inside & (group >= 0) & (table >= 0)
        if measure != "life":
            # A rate for several years of age says too little about any one of them.
            is_covered &= (age < start + AGE_TOLERANCE) | (length <= 1 + AGE_TOLERANCE)

        source = self.rates if measure == "rate" else self.hazards
        values = source[table, group]
        passes_group = age + width > start + length + AGE_TOLERANCE
        several = is_covered & passes_group & ~(is_in_last & may_pass_end)
        if several.any():
            values[several] = self._over_several_groups(
                table[several], age[several], width[several], may_pass_end[several], measure
            )
        return np.where(is_covered, values, np.nan)

    def labels_of(self, keys: Sequence[Array], marked: Array) -> pd.Index:
        """Return the labels of the tables that the marked rows ask for."""
        labels = pd.MultiIndex.from_arrays(list(keys))[marked].unique().sort_values()
        return labels.get_level_values(0) if len(self.keys) == 1 else labels

    def describe_gaps(self, keys: Sequence[Array], age: Array, width: Array) -> str:
        """Say what the standard lacks, for rows that it does not cover."""
        table = self.table_numbers(keys, len(age))
        if self.labels is not None and (table < 0).any():
            return f"{' and '.join(self.keys)} {msg.listing(self.labels_of(keys, table < 0), 12)}"

        # Try each single year of age within the rows.
        offsets = np.arange(int(np.ceil(min(width.max(), _WIDEST_SEARCHED))))
        row, offset = np.nonzero(offsets < finite_widths(width)[:, None])
        single_ages = age[row] + offsets[offset]
        instant = np.full(len(row), 1e-6)
        is_absent = np.isnan(self.mortality(table[row], single_ages, instant, "hazard"))

        ages = np.unique(np.floor(single_ages[is_absent]) if is_absent.any() else age)
        noun = "ages" if len(ages) > 1 else "age"
        text = f"{noun} {msg.listing(ages, 20)}"
        if not is_absent.any():
            text += " and over"
        tables = np.unique(table)
        if self.labels is not None and len(tables) < len(self.labels):
            labels = self.labels.get_level_values(0) if len(self.keys) == 1 else self.labels
            text += f" in {msg.listing(labels[tables])}"
        return text

    def _over_several_groups(
        self, table: Array, age: Array, width: Array, may_pass_end: Array, measure: str
    ) -> Array:
        """Return `mortality` for rows that overlap several of the standard's age groups."""
        group_ends = self.ages + self.widths
        row_ends = age + width
        # The years that each row shares with each group.
        overlap = np.minimum(row_ends[:, None], group_ends) - np.maximum(age[:, None], self.ages)
        overlap[overlap < AGE_TOLERANCE] = 0.0
        years_needed = np.where(may_pass_end, np.minimum(row_ends, group_ends[-1]), row_ends) - age
        is_covered = overlap.sum(axis=1) > years_needed - 1e-6
        overlap[:, -1] += np.where(may_pass_end, np.maximum(row_ends - group_ends[-1], 0), 0)

        with np.errstate(all="ignore"):
            cumulative_hazard = np.where(overlap > 0, overlap * self.hazards[table], 0.0)
            if measure != "rate":
                return np.where(is_covered, cumulative_hazard.sum(axis=1) / width, np.nan)

            # Deaths over person-years, among the standard's own survivors.
            earlier_hazard = np.pad(cumulative_hazard[:, :-1], [(0, 0), (1, 0)])
            survivors = np.exp(-np.cumsum(earlier_hazard, axis=1))
            q = -np.expm1(-cumulative_hazard)
            years_lived = np.where(cumulative_hazard > 0, q / self.rates[table], overlap)
            deaths = (survivors * q).sum(axis=1)
            person_years = (survivors * years_lived).sum(axis=1)
            return np.where(is_covered, deaths / person_years, np.nan)


# For each kind of standard, the fault and the remedy of an error.
TOO_LARGE = {
    "rate": ("The standard is too large for death rates", PER_PERSON_REMEDY),
    "probability": (
        "The standard is read as probabilities, but exceeds 1",
        'If it holds rates, pass standard_kind="rate".',
    ),
}


def is_too_large(values: Array, kind: str, ages: Array | None = None) -> Array:
    """Mark probabilities above 1, and rates above 2 if there are many."""
    return values > 1 if kind == "probability" else too_large_for_rates(values, ages)


def is_certain_death(cumulative_hazard: Array) -> Array:
    """Mark the cumulative hazards that stand for q = 1."""
    return cumulative_hazard > CERTAIN_DEATH - 1e-6


def as_hazards(probabilities: Array, widths: Array) -> Array:
    """Return the constant hazards that give these probabilities; an open group's is yearly."""
    with np.errstate(divide="ignore"):
        cumulative_hazard = np.minimum(-np.log1p(-probabilities), CERTAIN_DEATH)
    return cumulative_hazard / finite_widths(widths)


def _implied_widths(ages: Array) -> Array:
    """Return the widths that ages imply. A step longer than those beside it holds a gap."""
    steps = np.diff(ages)
    if len(steps) < 2:
        return np.full(len(ages), steps[0] if len(steps) else np.inf)
    if ages[0] == 0 and list(ages[1:]) in ([1, 5], [1, 5, 10]):  # the start of an abridged table
        return np.append(steps, 5.0)
    following = np.append(steps[1:], steps[-2])
    preceding = np.append(steps[1], steps[:-1])
    steps = np.minimum(steps, np.maximum(following, preceding))
    return np.append(steps, steps[-1])


def _key_index(labels: pd.Index | None) -> pd.MultiIndex | None:
    """Return the levels in which the tables differ, named. Numbers without a name are years."""
    if labels is None or len(labels) == 1:
        return None
    if labels.has_duplicates:
        raise ValueError(f"The standard repeats {msg.listing(labels[labels.duplicated()])}.")
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    levels = [level for level in levels if level.nunique() > 1]
    for i, level in enumerate(levels):
        if level.name in (None, "year"):
            years = pd.to_numeric(np.asarray(level, dtype=object), errors="coerce")
            if np.isnan(years).any():
                raise ValueError(
                    f"The standard's tables are labelled {msg.listing(level.unique(), 4)}, which "
                    "are not years. Select one, or say which column of the data picks among them: "
                    'standard.rename_axis(columns="sex").'
                )
            levels[i] = pd.Index(years, name="year")
    return pd.MultiIndex.from_arrays(levels)
