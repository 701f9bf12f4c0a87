"""The age groups that a model was fitted to, and how its rates depend on the age."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.age_terms import Use, uses_in
from mortglm.samples.columns import as_numbers
from mortglm.samples.derived_columns import DerivedColumns
from mortglm.samples.sample import Sample
from mortglm.schedules.schedule import AGE_TOLERANCE


class FittedAges:
    """The fitted age groups. All is computed when first read, so a fit pays nothing for it.

    Parameters
    ----------
    sample : Sample
    variables : sequence of str
        The columns that the model reads.
    equation_use : {"number", "levels"}, optional
        How the model's equation reads the age, apart from its formulas.
    """

    def __init__(
        self, sample: Sample, variables: Sequence[str], equation_use: Use | None = None
    ) -> None:
        self._sample = sample
        self._variables = variables
        self._equation_use = equation_use
        self.age_column = sample.roles.get("age")

    @cached_property
    def distinct_widths(self) -> Array:
        """The sorted widths of the groups. Lives count as single ages."""
        if not self._sample.has_one_rate_per_row:
            return np.ones(1)
        return np.unique(self._sample.numbers("width", default=1.0))

    @cached_property
    def groups(self) -> tuple[Array, Array]:
        """The starts and widths of the distinct groups; none for lives, or if ages are text."""
        sample = self._sample
        if not sample.has_one_rate_per_row:
            return np.empty(0), np.empty(0)
        try:
            ages = sample.numbers("age", default=np.nan)
        except ValueError:
            return np.empty(0), np.empty(0)
        rows = pd.DataFrame({"start": ages, "width": sample.numbers("width", default=1.0)})
        groups = rows[np.isfinite(ages)].drop_duplicates().sort_values(["start", "width"])
        return groups["start"].to_numpy(), groups["width"].to_numpy()

    @property
    def is_table(self) -> bool:
        """Whether the groups are those of one table: they are known, and do not overlap.

        Ages such as 60, 65, 70 without widths may or may not be groups, so they are not known.
        """
        starts, widths = self.groups
        steps = np.diff(starts)
        if len(starts) == 0 or (steps < widths[:-1] - AGE_TOLERANCE).any():
            return False
        return "width" in self._sample.roles or len(steps) == 0 or np.median(steps) < 2

    @property
    def has_open_group(self) -> bool:
        return bool(np.isinf(self.distinct_widths[-1]))

    @cached_property
    def derived_names(self) -> list[str]:
        """The model's columns that are functions of the age, such as the label of its group."""
        roles = self._sample.roles.values()
        has_covariates = any(name not in roles for name in self._variables)
        if not has_covariates or len(self.groups[0]) == 0:
            return []
        return [name for name in self._derived_columns.derived if name not in roles]

    @cached_property
    def uses(self) -> frozenset[Use]:
        """The ways in which the rates depend on the age, and on the columns derived from it."""
        uses: set[Use] = set() if self._equation_use is None else {self._equation_use}
        for name in self._variables:
            if name == self.age_column or name in self.derived_names:
                uses |= self._uses_of(name)
        return frozenset(uses)

    @property
    def is_curve(self) -> bool:
        """Whether the rates lie on a curve in age, which goes on between and beyond the groups."""
        return "number" in self.uses and "levels" not in self.uses

    def width_at(self, ages: Array) -> Array:
        """Return the width of the fitted group that holds each age, or else of the nearest one."""
        return self.groups[1][self.position_of(ages)]

    def position_of(self, ages: Array) -> Array:
        """Return the position of the last group that starts by each age, or else of the first."""
        return np.maximum(np.searchsorted(self.groups[0], ages + AGE_TOLERANCE) - 1, 0)

    def is_group_start(self, ages: Array) -> Array:
        """Mark the ages at which a group starts, if the first and the last are repeated."""
        starts, widths = self.groups
        positions = self.position_of(ages)
        n_groups = (ages - starts[positions]) / widths[positions]
        return np.abs(n_groups - n_groups.round()) <= AGE_TOLERANCE

    def at_ages(self, rows: pd.DataFrame, ages: Array) -> pd.DataFrame:
        """Return the rows with other ages, and with their derived columns at those ages."""
        moved = rows.reset_index(drop=True).assign(**{str(self.age_column): ages})
        for name in self.derived_names:
            self._sample.require_data()
            moved[name] = self._derived_columns.evaluate(name, moved)
        return moved.set_axis(rows.index)

    def formula_rows(self, rows: pd.DataFrame, widths: Array) -> pd.DataFrame:
        """Return the rows at which a formula that adjusts a standard table is to be evaluated.

        The formula was fitted at the starts of groups, and describes their middles. So a row of
        another width reads a curve at the start of a fitted width with the row's own middle, and
        a factor at the start of the group that holds it.
        """
        is_as_fitted = len(self.distinct_widths) == 1 and (widths == self.distinct_widths).all()
        if is_as_fitted or self.age_column not in rows or not self.uses or not self.is_table:
            return rows
        ages = as_numbers(rows[self.age_column])
        own_widths = self.width_at(ages)
        is_other = (widths != own_widths) & (np.maximum(widths, own_widths) > 1)
        if not is_other.any():
            return rows

        starts = self.groups[0]
        group_starts = starts[self.position_of(ages)]
        is_inside = (ages >= group_starts) & (ages < group_starts + own_widths)
        moved = np.where(is_inside, group_starts, ages)
        is_closed = np.isfinite(widths + own_widths)
        if self.uses == {"number"}:
            shifts = np.subtract(widths, own_widths, out=np.zeros(len(ages)), where=is_closed) / 2
            moved = np.where(is_closed, ages + shifts, moved)
            if any("bs(" in formula for formula in self._sample.call.formulas):
                moved = np.where(is_inside, np.clip(moved, starts[0], starts[-1]), moved)
            moved = np.where(moved > 0, moved, np.minimum(ages, group_starts))  # for np.log(age)
        try:
            return self.at_ages(rows, np.where(is_other, moved, ages))
        except ValueError:  # a derived column is unknown there, so the rows' own values serve
            return rows

    def without_data(self) -> Self:
        """Return a copy that has read all that it needs from the rows, and holds none of them."""
        for name in ("distinct_widths", "groups", "derived_names", "uses"):
            getattr(self, name)
        stripped = copy.copy(self)
        vars(stripped).pop("_derived_columns", None)
        vars(stripped)["_sample"] = self._sample.without_data()
        return stripped

    @cached_property
    def _derived_columns(self) -> DerivedColumns:
        covariates = [name for name in self._variables if name != self.age_column]
        return DerivedColumns(self._sample, self._sample.frame, covariates)

    def _uses_of(self, name: str) -> set[Use]:
        sample = self._sample
        column = sample.frame[name]
        uses: set[Use] = {"number"} if name in sample.source.exog_names else set()
        for formula in sample.call.formulas:
            uses |= uses_in(formula, name)
        if "number" not in uses:
            return uses

        is_indicator = name != self.age_column and column.nunique() <= 2
        if is_indicator:
            return uses - {"number"} | {"step"}
        return uses if column.dtype.kind in "iuf" else {"levels"}
