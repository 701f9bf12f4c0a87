"""A standard table, and its mortality over any age group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.schedules.ages import finite_widths
from mortglm.schedules.schedule import SAME_AGE
from mortglm.tables.build import warn_of_pivotal_ages
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.plausibility import PER_PERSON, too_large_for_rates
from mortglm.tables.table import built_from

# The cumulative hazard that stands for q = 1, which it gives to the last digit.
CERTAIN = 37.0


@dataclass(frozen=True, eq=False)
class Standard:
    """Mortality by age, in one table or many. NaN marks a cell that the standard lacks."""

    ages: Array
    widths: Array  # finite: an open group counts as long as the group before it
    rates: Array  # tables by ages
    hazards: Array  # -log(1 - q) / width
    labels: pd.MultiIndex | None  # its names are the columns that pick a row's table
    is_open: bool | None  # whether the last age is an open group; None if it does not say
    is_cut: bool = False  # whether it was opened though its data seem merely to stop

    @classmethod
    def of_life_table(cls, table: LifeTable) -> Self:
        (schedule, cut), ages = built_from(table), table.ages.to_numpy(dtype=float)
        widths = schedule.widths.copy()
        if schedule.is_open:
            widths[-1] = widths[-2] if len(widths) > 1 else 1.0
        hazards = as_hazards(schedule.qx, widths)
        if schedule.is_open:
            hazards[:, -1] = schedule.mx[:, -1]
        is_open = schedule.is_open or bool((schedule.qx[:, -1] == 1).all())
        return cls(
            ages, widths, schedule.mx, hazards, _named(table.labels), is_open, bool(cut.any())
        )

    @classmethod
    def of_values(cls, values: pd.Series | pd.DataFrame, kind: str, widest: float) -> Self:
        """Read values by age. Beyond `widest` years, a step between ages is taken for a gap."""
        grid = Grid.read(values, "standard")
        grid.refuse(
            (grid.values < 0) | np.isinf(grid.values), "The standard is negative or infinite"
        )
        ages = grid.ages.to_numpy(dtype=float)
        grid.refuse(implausible(grid.values, kind, ages), *TOO_LARGE[kind])
        widths = np.minimum(_steps(ages), widest)
        if kind == "probability":
            warn_of_pivotal_ages(grid, widths)
        hazards = as_hazards(grid.values, widths) if kind == "probability" else grid.values
        return cls(ages, widths, hazards, hazards, _named(grid.tables), None)

    @property
    def keys(self) -> list[str]:
        return [] if self.labels is None else list(self.labels.names)

    def tables(self, keys: Sequence[Array], count: int) -> Array:
        """Return the table of each row, or -1 where there is none."""
        if self.labels is None:
            return np.zeros(count, dtype=int)
        return self.labels.get_indexer(pd.MultiIndex.from_arrays(list(keys)))

    def width_at(self, age: Array) -> Array:
        """Return the width of the group that starts at each age, or else 1."""
        position = pd.Index(self.ages).get_indexer(age)
        return np.where(position < 0, 1.0, self.widths[position])

    def over(self, table: Array, age: Array, width: Array, measure: str) -> Array:
        """Return the mortality of each age group, or NaN if the standard does not cover it.

        The `measure` is "rate", the central death rate; "hazard", the cumulative hazard over the
        width; or "life", the same for spans that may start and end anywhere.
        """
        first = np.searchsorted(self.ages, age + SAME_AGE) - 1
        start, length = self.ages[first], self.widths[first]
        in_last = first == len(self.ages) - 1
        goes_on = np.isinf(width) & (self.is_open is not False)
        # A rate for several years of age says too little about any one of them.
        usable = (age < start + SAME_AGE) | (length <= 1 + SAME_AGE) | (measure == "life")
        inside = age < start + length - SAME_AGE
        if measure == "life" and self.is_open:
            goes_on, inside = np.ones(len(age), dtype=bool), inside | in_last
        usable &= inside & (first >= 0) & (table >= 0)

        values = (self.rates if measure == "rate" else self.hazards)[table, first]
        spans = usable & (age + width > start + length + SAME_AGE) & ~(in_last & goes_on)
        if spans.any():
            parts = table[spans], age[spans], width[spans], goes_on[spans]
            values[spans] = self._over_several(*parts, measure)
        return np.where(usable, values, np.nan)

    def labels_of(self, keys: Sequence[Array], chosen: Array) -> pd.Index:
        """Return the labels of the tables that the chosen rows ask for."""
        wanted = pd.MultiIndex.from_arrays(list(keys))[chosen].unique().sort_values()
        return wanted.get_level_values(0) if len(self.keys) == 1 else wanted

    def describe_gaps(self, keys: Sequence[Array], age: Array, width: Array) -> str:
        """Say what the standard lacks, for rows that it does not cover."""
        table = self.tables(keys, len(age))
        if self.labels is not None and (table < 0).any():
            return f"{' and '.join(self.keys)} {msg.listing(self.labels_of(keys, table < 0), 12)}"
        years = np.arange(int(np.ceil(min(width.max(), 130))))
        row, year = np.nonzero(years < finite_widths(width)[:, None])
        single = age[row] + years[year]
        absent = np.isnan(self.over(table[row], single, np.full(len(row), 1e-6), "hazard"))
        ages = np.unique(np.floor(single[absent]) if absent.any() else age)
        text = f"age{'s' * (len(ages) > 1)} {msg.listing(ages, 20)}"
        if not absent.any():
            text += " and over"
        if self.labels is not None and len(tables := np.unique(table)) < len(self.labels):
            labels = self.labels.get_level_values(0) if len(self.keys) == 1 else self.labels
            text += f" in {msg.listing(labels[tables])}"
        return text

    def _over_several(
        self, table: Array, age: Array, width: Array, goes_on: Array, measure: str
    ) -> Array:
        ends, top = self.ages + self.widths, age + width
        overlap = np.maximum(
            np.minimum(top[:, None], ends) - np.maximum(age[:, None], self.ages), 0
        )
        overlap[overlap < SAME_AGE] = 0.0
        needed = np.where(goes_on, np.minimum(top, ends[-1]), top) - age
        covered = overlap.sum(axis=1) > needed - 1e-6
        overlap[:, -1] += np.where(goes_on, np.maximum(top - ends[-1], 0), 0)
        with np.errstate(all="ignore"):
            spent = np.where(overlap > 0, overlap * self.hazards[table], 0.0)
            if measure != "rate":
                return np.where(covered, spent.sum(axis=1) / width, np.nan)
            # Deaths over person-years, among the standard's own survivors.
            alive = np.exp(-np.cumsum(np.pad(spent[:, :-1], [(0, 0), (1, 0)]), axis=1))
            dying = -np.expm1(-spent)
            lived = np.where(spent > 0, dying / self.rates[table], overlap)
            return np.where(covered, (alive * dying).sum(1) / (alive * lived).sum(1), np.nan)


TOO_LARGE = {
    "rate": ("The standard is too large for death rates", PER_PERSON),
    "probability": (
        "The standard is read as probabilities, but exceeds 1",
        'If it holds rates, pass standard_kind="rate".',
    ),
}


def implausible(values: Array, kind: str, ages: Array | None = None) -> Array:
    """Mark probabilities above 1, and rates above 2 if there are many."""
    return values > 1 if kind == "probability" else too_large_for_rates(values, ages)


def as_hazards(probabilities: Array, widths: Array) -> Array:
    """Return the constant hazards that give these probabilities; an open group's is yearly."""
    with np.errstate(divide="ignore"):
        spent = np.minimum(-np.log1p(-probabilities), CERTAIN)
    return spent / finite_widths(widths)


def _steps(ages: Array) -> Array:
    """Return the widths that ages imply. A step longer than those beside it holds a gap."""
    steps = np.diff(ages)
    if len(steps) < 2:
        return np.full(len(ages), steps[0] if len(steps) else np.inf)
    beside = np.maximum(np.append(steps[1:], steps[-2]), np.append(steps[1], steps[:-1]))
    if ages[0] == 0 and list(ages[1:]) in ([1, 5], [1, 5, 10]):  # the start of an abridged table
        return np.append(steps, 5.0)
    steps = np.minimum(steps, beside)
    return np.append(steps, steps[-1])


def _named(labels: Any) -> pd.MultiIndex | None:
    """Name the levels that tell tables apart. Numbers without a name are years."""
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
