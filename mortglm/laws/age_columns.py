"""Columns that were made from the age by hand, as ``age**2`` or ``age * male`` are."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers, is_text

if TYPE_CHECKING:
    from mortglm.core.rows import Rows

_FEWEST_AGES = 3  # through two, any column is a line


class AgeColumns:
    """Tells the covariates that move with age from those that tell populations apart.

    Attributes
    ----------
    tied : dict
        For each column that is a function of age, the covariates that choose the function.
    masked : list of str
        The columns that are a function of age in some rows and 0 in the rest, where no covariate
        says which.
    """

    def __init__(self, rows: "Rows", names: Sequence[str], held: Collection[str] = ()) -> None:
        self._frame, self._age = rows.frame, rows.columns["age"]
        self._ages, self._width = rows.numbers("age"), rows.numbers("width", 1.0).min()
        self.tied: dict[str, list[str]] = {}
        self.masked: list[str] = []
        counts, year = (
            {name: self._frame[name].nunique() for name in names},
            rows.columns.get("year"),
        )

        def rank(name: str) -> tuple[bool, bool, bool, int]:
            """Of two columns that determine each other at each age, the earlier is held still."""
            return name not in held, not is_text(self._frame[name]), name != year, counts[name]

        keys: list[str] = []
        for name in sorted((name for name in names if counts[name] > 1), key=rank):
            free = name not in held and name != year
            if self._moves(name, []):
                self.tied[name] = []
            elif free and keys and self._moves(name, keys):
                self.tied[name] = self._fewest(name, keys)
            else:
                keys.append(name)
                if free and counts[name] > _FEWEST_AGES and self._is_masked(name):
                    self.masked.append(name)

    def follow(self, name: str, levels: pd.DataFrame, ages: Array) -> Array:
        """Return a tied column at these ages, for one population after another."""
        keys = self.tied[name]
        if not keys:
            return np.tile(self._along(name, np.ones(len(self._ages), bool), ages), len(levels))
        cases = list(levels[keys].itertuples(index=False, name=None))
        found = {}
        for case in set(cases):
            same = [self._frame[key] == value for key, value in zip(keys, case, strict=True)]
            found[case] = self._along(name, np.logical_and.reduce(same).astype(bool), ages)
        return np.concatenate([found[case] for case in cases])

    def remedy(self) -> str:
        """Say how to do without such a column."""
        return (
            f"Write it in the formula as a function of {self._age!r}, such as "
            f"I({self._age}**2) or {self._age}:sex."
        )

    def _along(self, name: str, chosen: Array, ages: Array) -> Array:
        """Return a function of age at other ages: by its line, or else as the data have it."""
        column, own = self._frame[name][chosen], self._ages[chosen]
        if column.nunique() == 1:
            return np.repeat(column.to_numpy()[:1], len(ages))
        if (line := _line(own, column)) is not None:
            return line(ages)
        known = column.groupby(own).first()
        if not np.isin(ages, known.index).all():
            raise ValueError(
                f"Column {name!r} moves with age, and is unknown at other ages than those fitted. "
                + self.remedy()
            )
        return known[ages].to_numpy()

    def _moves(self, name: str, keys: list[str]) -> bool:
        """Whether a column is a function of age, among the rows that agree in `keys`."""
        column, ages = self._frame[name], self._ages
        by = [self._frame[key].to_numpy() for key in keys]
        if column.groupby([*by, ages]).nunique().max() != 1:
            return False
        parts = list(column.groupby(by).indices.values()) if keys else [np.arange(len(ages))]
        if keys and (
            column.groupby(by).nunique().max() == 1
            or min(len(np.unique(ages[part])) for part in parts) < _FEWEST_AGES
        ):
            return False
        # Among individuals' exact ages, every column has one value per age.
        return self._grouped() or all(_line(ages[p], column.iloc[p]) is not None for p in parts)

    def _grouped(self) -> bool:
        ages = np.unique(self._ages[~np.isnan(self._ages)])
        return bool((np.diff(ages) >= self._width - 1e-9).all())

    def _fewest(self, name: str, keys: list[str]) -> list[str]:
        for key in keys:
            if self._moves(name, others := [other for other in keys if other != key]):
                keys = others
        return list(keys)

    def _is_masked(self, name: str) -> bool:
        column = self._frame[name]
        if column.dtype.kind not in "iuf" or (live := as_numbers(column) != 0).all():
            return False
        by_age = column[live].groupby(self._ages[live])
        if by_age.nunique().max() > 1 or not self._grouped():
            return False
        steps = np.diff(by_age.first())
        return len(steps) >= _FEWEST_AGES and bool((steps > 0).all() or (steps < 0).all())


def warn_of_unmoved(rows: "Rows", names: Sequence[str], integration: str) -> None:
    """Warn of columns that change from each age to the next, which integration leaves behind."""
    frame, ages = rows.frame, rows.numbers("age")
    # A row's year and cohort do hold for the whole of its age group.
    fixed = {*rows.columns.values(), "cohort"}
    numbers = [name for name in names if name not in fixed and frame[name].dtype.kind in "iuf"]
    least = max(len(np.unique(ages)) / 4, _FEWEST_AGES)  # an age band has fewer values
    if not (suspects := [name for name in numbers if frame[name].nunique() >= least]):
        return
    columns = AgeColumns(rows, [name for name in names if name != rows.columns["age"]])
    for name in suspects:
        if name in columns.tied or name in columns.masked:
            say.warn(
                f"Column {name!r} moves with age, but integration={integration!r} moves only "
                f"{rows.columns['age']!r} within each age group. {columns.remedy()}"
            )


def _line(ages: Array, column: pd.Series) -> Any:
    if column.dtype.kind not in "iuf" or np.isnan(ages).any() or len(np.unique(ages)) < 2:
        return None
    values = as_numbers(column)
    line = np.polynomial.Polynomial.fit(ages, values, 1)
    tolerance = 1e-9 * (np.ptp(values) or np.abs(values[0]))
    return line if np.abs(line(ages) - values).max() <= tolerance else None
