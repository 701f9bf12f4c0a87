"""Columns that were made from the age or the year by hand, as ``age * male`` or ``year - 2000``."""

from collections.abc import Callable, Collection, Sequence
from itertools import product

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers, is_text
from mortglm.samples.sample import Sample

_FEWEST_AGES = 3  # through two, any column is a line
_HIGHEST_DEGREE = 3
_EXACT = 1e-9  # of a column's range


class DerivedColumns:
    """Tells the covariates that move with age, or year, from those that tell populations apart.

    Parameters
    ----------
    sample, frame
        The sample, and those of its rows to judge by.
    names
        The covariates.
    held
        The covariates that the user has set.
    over_years
        Whether the year runs too. A column is then also tied if it is a polynomial in the two.

    Attributes
    ----------
    tied : dict
        For each column that is such a function, the covariates that choose the function.
    keys : list of str
        The other columns that vary.
    masked : list of str
        The keys that are a function of age in some rows and 0 in the rest, where no covariate
        says which.
    """

    def __init__(
        self,
        sample: Sample,
        frame: pd.DataFrame,
        names: Sequence[str],
        held: Collection[str] = (),
        *,
        over_years: bool = False,
    ) -> None:
        self._frame, self._age, year = frame, sample.roles["age"], sample.roles.get("year")
        self._year = year if over_years else None
        self._ages, self._width = as_numbers(frame[self._age]), sample.numbers("width", 1.0).min()
        self.tied: dict[str, list[str]] = {}
        self.keys: list[str] = []
        self.masked: list[str] = []
        counts = {name: frame[name].nunique() for name in names}

        def rank(name: str) -> tuple[bool, bool, bool, int]:
            """Of two columns that determine each other at each age, the earlier is held still."""
            return name not in held, not is_text(frame[name]), name != year, counts[name]

        for name in sorted((name for name in names if counts[name] > 1), key=rank):
            free = name not in held and name != year
            if "age" in sample.running:  # a covariate holds still while the age runs
                self.keys.append(name)
            elif self._moves(name, []):
                self.tied[name] = []
            elif free and self.keys and self._moves(name, self.keys):
                self.tied[name] = self._fewest(name, self.keys)
            else:
                self.keys.append(name)
                if free and counts[name] > _FEWEST_AGES and self._is_masked(name):
                    self.masked.append(name)

    def follow(self, name: str, cells: pd.DataFrame) -> pd.Series:
        """Return a tied column in these cells, which have the age, the year and the keys."""
        keys = self.tied[name]
        if not keys:
            return self._along(name, self._frame, cells)
        parts = []
        for case, part in cells.groupby(keys, observed=True):
            same = [self._frame[key] == value for key, value in zip(keys, case, strict=True)]
            parts.append(self._along(name, self._frame[np.all(same, axis=0)], part))
        return pd.concat(parts)

    def remedy(self) -> str:
        """Say how to do without such a column."""
        return (
            f"Write it in the formula as a function of {self._age!r}, such as "
            f"I({self._age}**2) or {self._age}:sex."
        )

    def _along(self, name: str, rows: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
        """Return a column in other cells: by its line or its trend, or else as `rows` have it."""
        column, own, ages = rows[name], as_numbers(rows[self._age]), as_numbers(cells[self._age])
        if column.nunique() == 1:
            return pd.Series(column.iloc[0], cells.index)
        if (line := _line(own, column)) is not None:
            return pd.Series(line(ages), cells.index)
        by_age = column.groupby(own)
        if by_age.nunique().max() > 1 and (trend := self._trend(name, rows)) is not None:
            return pd.Series(trend(cells), cells.index)
        if not np.isin(ages, own).all():
            raise ValueError(
                f"Column {name!r} moves with age, and is unknown at other ages than those fitted. "
                + self.remedy()
            )
        return by_age.first().loc[ages].set_axis(cells.index)

    def _moves(self, name: str, keys: list[str]) -> bool:
        """Whether a column is tied, among the rows that agree in `keys`."""
        column, ages = self._frame[name], self._ages
        by = [self._frame[key].to_numpy() for key in keys]
        by_age = column.groupby([*by, ages]).nunique().max() == 1
        if not by_age and self._year is None:
            return False
        parts = list(column.groupby(by).indices.values()) if keys else [np.arange(len(ages))]
        if not by_age:
            rows = (self._frame.iloc[part] for part in parts)
            return all(own[name].nunique() == 1 or self._trend(name, own) for own in rows)
        if keys and (
            column.groupby(by).nunique().max() == 1
            or min(len(np.unique(ages[part])) for part in parts) < _FEWEST_AGES
        ):
            return False
        # Among individuals' exact ages, every column has one value per age.
        return self._grouped() or all(_line(ages[p], column.iloc[p]) is not None for p in parts)

    def _trend(self, name: str, rows: pd.DataFrame) -> Callable[[pd.DataFrame], Array] | None:
        """Return the polynomial in age and year that a column is, if it has values to spare."""
        if self._year is None or rows[name].dtype.kind not in "iuf":
            return None
        axes, values = [self._age, self._year], as_numbers(rows[name])
        known = rows[axes].to_numpy(dtype=float)
        centre, reach = known.mean(axis=0), np.maximum(np.ptp(known, axis=0), 1)
        spare = min(len(np.unique(known[:, 1])), len(np.unique(values))) - 2

        def powers(cells: pd.DataFrame, degree: int) -> Array:
            age, year = ((cells[axes].to_numpy(dtype=float) - centre) / reach).T
            pairs = product(range(degree + 1), repeat=2)
            return np.column_stack([age**i * year**j for i, j in pairs if i + j <= degree])

        for degree in range(1, min(spare, _HIGHEST_DEGREE) + 1):
            weights = np.linalg.lstsq(matrix := powers(rows, degree), values, rcond=None)[0]
            if np.abs(matrix @ weights - values).max() <= _EXACT * np.ptp(values):
                break
        else:
            return None
        whole = (values % 1 == 0).all()  # a level of C(cohort) must be met exactly
        return lambda cells: (powers(cells, degree) @ weights).round(6 if whole else 15)

    def _grouped(self) -> bool:
        ages = np.unique(self._ages[~np.isnan(self._ages)])
        return self._year is not None or bool((np.diff(ages) >= self._width - 1e-9).all())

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


def warn_of_unmoved(sample: Sample, names: Sequence[str], integration: str) -> None:
    """Warn of columns that change from each age to the next, which integration leaves behind."""
    frame, age = sample.frame, sample.roles["age"]
    # A row's year and cohort do hold for the whole of its age group.
    fixed = {*sample.roles.values(), "cohort"}
    numbers = [name for name in names if name not in fixed and frame[name].dtype.kind in "iuf"]
    # An age band has fewer values.
    least = max(len(np.unique(sample.numbers("age"))) / 4, _FEWEST_AGES)
    if not (suspects := [name for name in numbers if frame[name].nunique() >= least]):
        return
    columns = DerivedColumns(sample, frame, [name for name in names if name != age])
    for name in suspects:
        if name in columns.tied or name in columns.masked:
            msg.warn(
                f"Column {name!r} moves with age, but integration={integration!r} moves only "
                f"{age!r} within each age group. {columns.remedy()}"
            )


def _line(ages: Array, column: pd.Series) -> Callable[[Array], Array] | None:
    if column.dtype.kind not in "iuf" or np.isnan(ages).any() or len(np.unique(ages)) < 2:
        return None
    values = as_numbers(column)
    line = np.polynomial.Polynomial.fit(ages, values, 1)
    tolerance = _EXACT * (np.ptp(values) or np.abs(values[0]))
    return line if np.abs(line(ages) - values).max() <= tolerance else None
