"""The structure of a law that reads a standard."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.laws.design_parts import ScaledParameterPart
from mortglm.laws.quadrature import Nodes, QuadratureRule
from mortglm.laws.structure import HazardIntegrator, LawStructure, PartsBuilder
from mortglm.relational.lookup import StandardLookup
from mortglm.relational.responses import Response
from mortglm.relational.select import DURATION, select_period
from mortglm.samples.along_lives import Durations, YearOfBirth
from mortglm.samples.columns import as_numbers
from mortglm.samples.population_labels import CONFIRM_STANDARD, warn_of_other_labels
from mortglm.samples.populations import At, ColumnFunction
from mortglm.samples.sample import Sample
from mortglm.schedules.ages import finite_widths, integers_if_whole


class RelationalStructure(LawStructure):
    """A law that has rates for the age groups and the years of its standard."""

    has_standard = True
    _spline_ages = (0.0, np.inf)  # beyond which a ``bs`` term may have no value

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
        self._unmatched_labels = _unmatched_labels(lookup, sample)
        super().__init__(law, sample, parts, {}, integrator, equation)

    def durations(self, sample: Sample) -> Durations | None:
        table = self.lookup.table
        if table is None or DURATION not in table.keys or self._formula_names_duration:
            return super().durations(sample)
        labels = table.key_values(DURATION)
        if labels.dtype.kind not in "iuf":
            return None
        bands = np.unique(labels) - (labels.min() if table.is_select else 0)
        return Durations(self.roles["age"], tuple(bands.tolist()))

    def complete_at(self, sample: Sample, at: At, *, over_years: bool) -> At:
        at = super().complete_at(sample, at, over_years=over_years)
        table = self.lookup.table
        if table is None or not (at is None or isinstance(at, Mapping)):
            return at
        defaults: dict[str, ColumnFunction] = {}
        if over_years and "cohort" in table.keys and "cohort" in self.roles:
            defaults["cohort"] = YearOfBirth(self.roles["age"], self.roles.get("year", "year"))
        if table.is_select and not self._formula_names_duration:
            defaults[DURATION] = partial(_ultimate, select_period(table))
        return defaults | dict(at or {}) if defaults else at

    @property
    def _formula_names_duration(self) -> bool:
        return any(DURATION in design.variables for design in self.designs)

    def check_new_rows(self, frame: pd.DataFrame) -> None:
        for name, (label, fitted) in self._unmatched_labels.items():
            if name in frame and name not in self.variables:
                others = [value for value in frame[name].dropna().unique() if value not in fitted]
                warn_of_other_labels(name, label, others)

    def nodes(self, frame: pd.DataFrame, width: Array, rule: QuadratureRule | None = None) -> Nodes:
        nodes = super().nodes(frame, width, rule)
        if self.integrator.rows_are_age_groups:
            return nodes
        # A formula that was fitted to exact ages describes an age group at its middle.
        starts = as_numbers(frame["age"])
        ends = starts + finite_widths(width)
        youngest, oldest = self._spline_ages
        middles = np.clip((starts + ends) / 2, youngest, oldest)
        return nodes._replace(frame=nodes.frame.assign(age=np.clip(middles, starts, ends)))

    def response(self, nodes: Nodes) -> Response:
        """Return how the rates of these rows change with a simulated standard's."""
        raise NotImplementedError

    def prepare_design_points(self, points: Sample) -> None:
        self.lookup.check(points)
        if any("bs(" in formula for formula in points.call.formulas) and "age" in points.roles:
            self._spline_ages = (points.numbers("age").min(), points.numbers("age").max())

    def table_keys(self, sample: Sample) -> list[Array]:
        keys = [] if self.lookup.table is None else self.lookup.table.keys
        return [pd.factorize(sample.frame[self.roles[key]])[0] for key in keys if key in self.roles]

    def step_ages(self) -> Array | None:
        table = self.lookup.table
        if table is None:
            return None
        return np.append(table.ages, table.ages[-1] + table.widths[-1]) - table.age_shift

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
            ages = table.served_ages
            widths = table.widths
            if first not in ages and first > ages[0] and table.has_single_ages:
                ages = np.arange(first, ages[-1])  # as where read_table has lowered its ages
                widths = np.ones(len(ages))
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
            return table.ends_open and bool(age == table.served_ages[-1])
        return bool(np.isinf(sample.deaths.width[sample.numbers("age") == age]).any())


def _unmatched_labels(lookup: StandardLookup, sample: Sample) -> dict[str, tuple[Any, set[Any]]]:
    """Return each label that all the standard's tables share, with those of the fitted rows."""
    if lookup.table is None or CONFIRM_STANDARD in sample.call.confirmed:
        return {}
    return {
        name: (label, set(sample.frame[name].unique()) if name in sample.frame else set())
        for name, label in lookup.table.population.items()
    }


def _ultimate(duration: float, cells: pd.DataFrame) -> Array:
    return np.full(len(cells), duration)
