"""The one population that a law's forecast is for: its ages, its years and its covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.core.formulas import mentions
from mortglm.laws.model import Law
from mortglm.projection.covariates import Scenario
from mortglm.tables.ages import whole_if_possible

# Holds the year of a cell while the year's own column is held at a level that the formula knows.
CALENDAR = "_calendar_year"


class Population:
    """Builds the rows that a law needs, for any ages and years.

    Attributes
    ----------
    factors : list of str
        The columns that the model gives one coefficient for each year, or several.
    changes_otherwise : bool
        Whether anything else in a row changes with the year.
    """

    def __init__(self, model: Law, at: Mapping[str, Any]) -> None:
        model._require_data()
        self._model, roles, frame = model, model._rows.columns, model._rows.frame
        for role in ("age", "year"):
            if role not in roles:
                raise ValueError(
                    f"A forecast needs the {role} at which each row starts, as a number. Add a "
                    f'column {role!r}, or name it with {role}="<column>", and fit again.'
                )
        self._age, self._year, self._width = roles["age"], roles["year"], roles.get("width")
        self.ages, self.years = (
            whole_if_possible(np.unique(model._rows.numbers(r))) for r in ("age", "year")
        )
        self.widths = np.ones(len(self.ages))
        if self._width is not None:
            if (widths := _function_of(frame, self._age, self._width)) is None:
                raise ValueError("A forecast needs the same age groups in every year.")
            self.widths = widths.sort_index().to_numpy(dtype=float)

        by_year = {name: _function_of(frame, self._year, name) for name in self._categorical()}
        self._periods = {name: values for name, values in by_year.items() if values is not None}
        self.factors = list(self._periods)
        variables = list(dict.fromkeys(model._variables()))
        needed = [
            n for n in variables if n not in (self._age, self._year, self._width, *self.factors)
        ]
        chosen = {**self._implied([name for name in needed if name not in at], at), **at}
        self._scenario = Scenario(chosen, needed, self._age, self._year, frame)
        self._uses_year = self._year in variables
        self._by_calendar = getattr(model, "_by_calendar", False)
        self.changes_otherwise = (
            self._by_calendar
            or (self._uses_year and self._year not in self.factors)
            or not all(map(pd.api.types.is_scalar, at.values()))
        )

    def cells(self, age: Array, year: Array, factor_year: Array) -> pd.DataFrame:
        """Return the rows of these ages and years, with the factors at those of `factor_year`."""
        cells = self._scenario.frame(age, year)
        if not self._uses_year:
            del cells[self._year]
        if self._width is not None:
            cells[self._width] = self.width(cells)
        if self._by_calendar:
            cells[CALENDAR] = year
        for name, values in self._periods.items():
            cells[name] = values.reindex(factor_year).array
        return cells

    def table(self, years: Array, factor_years: Array) -> pd.DataFrame:
        """Return the rows of every age in each year."""
        count = len(self.ages)
        ages = np.tile(self.ages, len(years))
        return self.cells(ages, years.repeat(count), factor_years.repeat(count))

    def width(self, cells: pd.DataFrame) -> Array:
        return self.widths[np.searchsorted(self.ages, cells[self._age])]

    def observed(self) -> Array:
        """Return the death rate of each age in the last year, or NaN where there is none."""
        return self._scenario.observed(
            *self._model._informative, self.ages, self.widths, self.years[-1]
        )

    def _categorical(self) -> list[str]:
        """Return the columns that some term reads as having as many levels as there are years."""
        found = []
        for design in [self._model._design, *self._model._other_designs()]:
            if not design.variables or design.info is None:
                continue
            for factor, info in design.info.factor_infos.items():
                if len(info.categories or ()) == len(self.years) > 1:
                    found += [n for n in mentions(factor.code).values if n in design.variables]
        return list(dict.fromkeys(found))

    def _implied(self, names: list[str], at: Mapping[str, Any]) -> dict[str, Any]:
        """Return the covariates that this population's data fix, for good or for each age."""
        own, implied = self._model._rows.frame, {}
        for name, value in at.items():
            if name in own and pd.api.types.is_scalar(value) and (own[name] == value).any():
                own = own[own[name] == value]
        for name in names:
            if own[name].nunique() == 1:
                implied[name] = own[name].iloc[0]
            elif (by_age := _function_of(own, self._age, name)) is not None:
                implied[name] = by_age
            elif name == self._model._rows.columns.get("standard"):
                raise ValueError(
                    f"The standard is the column {name!r}, which says nothing of future years. "
                    "Give standard= as a table of ages by years, and fit again."
                )
        return implied


def _function_of(frame: pd.DataFrame, key: str, name: str) -> pd.Series | None:
    """Return a column's value for each value of `key`, unless there is more than one."""
    pairs = pd.DataFrame({"key": frame[key].array, "value": frame[name].array}).drop_duplicates()
    return pairs.set_index("key")["value"].rename_axis(key) if pairs["key"].is_unique else None
