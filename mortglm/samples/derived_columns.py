"""Recognising columns that the user derived from the age or the year, such as ``age * male``.

A life table or a forecast must compute such a column at each age and year. Any other covariate is
constant within a population.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers, is_text
from mortglm.samples.sample import Sample

_FEWEST_AGES = 3  # through two ages, any column is a line
_HIGHEST_DEGREE = 3  # of a polynomial in age and year
_TOLERANCE = 1e-9  # of an exact fit, as a share of the column's range


class DerivedColumns:
    """Sorts covariates into functions of the age (or year), and those that define populations.

    Parameters
    ----------
    sample : Sample
    frame : DataFrame
        The rows of the sample to judge by.
    names : sequence of str
        The covariates. Those that are constant in `frame` are ignored.
    set_by_user : collection of str
        The covariates that ``at=`` sets.
    over_years : bool
        Whether the year varies too. A polynomial in age and year then also counts as derived.

    Attributes
    ----------
    derived : dict
        For each derived column, the `keys` that its function depends on: ``["sex"]`` for
        ``age * male``, and none for ``age - 70``.
    keys : list of str
        The other covariates, which define the populations.
    partly_derived : list of str
        The keys that are a function of age in some rows and 0 in the others, where no covariate
        says which rows are which.
    """

    def __init__(
        self,
        sample: Sample,
        frame: pd.DataFrame,
        names: Sequence[str],
        set_by_user: Collection[str] = (),
        *,
        over_years: bool = False,
    ) -> None:
        year_column = sample.roles.get("year")
        self._frame = frame
        self._age_column = sample.roles["age"]
        self._year_column = year_column if over_years else None
        self._ages = as_numbers(frame[self._age_column])
        self._smallest_width = sample.numbers("width", default=1.0).min()
        self.derived: dict[str, list[str]] = {}
        self.keys: list[str] = []
        self.partly_derived: list[str] = []
        n_values = {name: frame[name].nunique() for name in names}

        def priority(name: str) -> tuple[bool, bool, bool, int]:
            """Of two columns that determine each other at each age, the earlier becomes the key."""
            is_number = not is_text(frame[name])
            return name not in set_by_user, is_number, name != year_column, n_values[name]

        varying = [name for name in names if n_values[name] > 1]
        for name in sorted(varying, key=priority):
            may_depend_on_keys = name not in set_by_user and name != year_column
            if (
                "age" in sample.time_varying_columns
            ):  # a row's covariates stay the same while its age changes
                self.keys.append(name)
            elif self._is_derived(name, []):
                self.derived[name] = []
            elif may_depend_on_keys and self.keys and self._is_derived(name, self.keys):
                self.derived[name] = self._necessary_keys(name)
            else:
                self.keys.append(name)
                has_enough_values = n_values[name] > _FEWEST_AGES
                if may_depend_on_keys and has_enough_values and self._is_partly_derived(name):
                    self.partly_derived.append(name)

    def evaluate(self, name: str, cells: pd.DataFrame) -> pd.Series:
        """Return a derived column in new cells, which have the age, the year and the keys."""
        keys = self.derived[name]
        if not keys:
            return self._extend(name, self._frame, cells)
        parts = []
        for levels, group_cells in cells.groupby(keys, observed=True):
            matches = [self._frame[key] == level for key, level in zip(keys, levels, strict=True)]
            group_rows = self._frame[np.all(matches, axis=0)]
            parts.append(self._extend(name, group_rows, group_cells))
        return pd.concat(parts)

    def remedy(self) -> str:
        """Return the sentence that tells the user how to do without a derived column."""
        age = self._age_column
        return (
            f"Write it in the formula as a function of {age!r}, such as I({age}**2) or {age}:sex."
        )

    def _extend(self, name: str, rows: pd.DataFrame, cells: pd.DataFrame) -> pd.Series:
        """Extend a column from the `rows` of one population to new `cells`.

        It is taken as a constant, a line in age, a polynomial in age and year, or a table by age:
        the first of these that fits.
        """
        column = rows[name]
        row_ages = as_numbers(rows[self._age_column])
        cell_ages = as_numbers(cells[self._age_column])
        if column.nunique() == 1:
            return pd.Series(column.iloc[0], cells.index)

        line = _exact_line(row_ages, column)
        if line is not None:
            return pd.Series(line(cell_ages), cells.index)

        by_age = column.groupby(row_ages)
        if by_age.nunique().max() > 1:
            polynomial = self._exact_polynomial(name, rows)
            if polynomial is not None:
                return pd.Series(polynomial(cells), cells.index)

        if not np.isin(cell_ages, row_ages).all():
            raise ValueError(
                f"Column {name!r} moves with age, and is unknown at other ages than those fitted. "
                + self.remedy()
            )
        return by_age.first().loc[cell_ages].set_axis(cells.index)

    def _is_derived(self, name: str, keys: list[str]) -> bool:
        """Whether a column is a function of age (or year) in each group of rows by `keys`."""
        column = self._frame[name]
        ages = self._ages
        key_values = [self._frame[key].to_numpy() for key in keys]
        has_one_value_per_age = column.groupby([*key_values, ages]).nunique().max() == 1
        if not has_one_value_per_age and self._year_column is None:
            return False

        if keys:
            groups = list(column.groupby(key_values).indices.values())
        else:
            groups = [np.arange(len(ages))]
        if not has_one_value_per_age:
            return all(self._is_polynomial(name, self._frame.iloc[group]) for group in groups)

        if keys:
            if column.groupby(key_values).nunique().max() == 1:  # a function of the keys alone
                return False
            if min(len(np.unique(ages[group])) for group in groups) < _FEWEST_AGES:
                return False
        if self._has_age_groups():
            return True
        # Among individuals' exact ages every column has one value per age, so ask for a line.
        return all(_exact_line(ages[group], column.iloc[group]) is not None for group in groups)

    def _is_polynomial(self, name: str, rows: pd.DataFrame) -> bool:
        return rows[name].nunique() == 1 or self._exact_polynomial(name, rows) is not None

    def _exact_polynomial(
        self, name: str, rows: pd.DataFrame
    ) -> Callable[[pd.DataFrame], Array] | None:
        """Return the polynomial in age and year that equals a column, or None if there is none."""
        if self._year_column is None or rows[name].dtype.kind not in "iuf":
            return None
        axes = [self._age_column, self._year_column]
        values = as_numbers(rows[name])
        points = rows[axes].to_numpy(dtype=float)
        centre = points.mean(axis=0)
        scale = np.maximum(np.ptp(points, axis=0), 1)

        def monomials(cells: pd.DataFrame, degree: int) -> Array:
            age, year = ((cells[axes].to_numpy(dtype=float) - centre) / scale).T
            return np.column_stack(
                [age**i * year**j for i in range(degree + 1) for j in range(degree + 1 - i)]
            )

        # A polynomial of degree n - 1 passes through any n points, which would prove nothing.
        n_points = min(len(np.unique(points[:, 1])), len(np.unique(values)))
        for degree in range(1, min(n_points - 2, _HIGHEST_DEGREE) + 1):
            design = monomials(rows, degree)
            coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
            if np.abs(design @ coefficients - values).max() <= _TOLERANCE * np.ptp(values):
                break
        else:
            return None

        # Whole numbers must stay whole, to match the levels of a factor such as C(cohort).
        decimals = 6 if (values % 1 == 0).all() else 15
        return lambda cells: (monomials(cells, degree) @ coefficients).round(decimals)

    def _has_age_groups(self) -> bool:
        """Whether the ages are those of a table, and not the exact ages of individuals."""
        if self._year_column is not None:
            return True
        ages = np.unique(self._ages[~np.isnan(self._ages)])
        return bool((np.diff(ages) >= self._smallest_width - 1e-9).all())

    def _necessary_keys(self, name: str) -> list[str]:
        """Return the keys that a derived column depends on, by trying it without each in turn."""
        necessary = list(self.keys)
        for key in self.keys:
            others = [other for other in necessary if other != key]
            if self._is_derived(name, others):
                necessary = others
        return necessary

    def _is_partly_derived(self, name: str) -> bool:
        """Whether a column is 0 in some rows, and strictly monotone in age in the others."""
        column = self._frame[name]
        if column.dtype.kind not in "iuf":
            return False
        is_nonzero = as_numbers(column) != 0
        if is_nonzero.all():
            return False
        by_age = column[is_nonzero].groupby(self._ages[is_nonzero])
        if by_age.nunique().max() > 1 or not self._has_age_groups():
            return False
        steps = np.diff(by_age.first())
        return len(steps) >= _FEWEST_AGES and bool((steps > 0).all() or (steps < 0).all())


def warn_if_not_integrated(sample: Sample, names: Sequence[str], integration: str) -> None:
    """Warn of columns derived from the age, which integration over an age group holds constant."""
    frame = sample.frame
    age_column = sample.roles["age"]
    # A row's year and cohort do hold for the whole of its age group.
    exempt = {*sample.roles.values(), "cohort"}
    numeric = [name for name in names if name not in exempt and frame[name].dtype.kind in "iuf"]
    # A column with fewer values is an age band, which is also constant within an age group.
    fewest_values = max(len(np.unique(sample.numbers("age"))) / 4, _FEWEST_AGES)
    candidates = [name for name in numeric if frame[name].nunique() >= fewest_values]
    if not candidates:
        return

    columns = DerivedColumns(sample, frame, [name for name in names if name != age_column])
    for name in candidates:
        if name in columns.derived or name in columns.partly_derived:
            msg.warn(
                f"Column {name!r} moves with age, but integration={integration!r} moves only "
                f"{age_column!r} within each age group. {columns.remedy()}"
            )


def _exact_line(ages: Array, column: pd.Series) -> Callable[[Array], Array] | None:
    """Return the straight line in age that equals a column, or None if there is none."""
    if column.dtype.kind not in "iuf" or np.isnan(ages).any() or len(np.unique(ages)) < 2:
        return None
    values = as_numbers(column)
    line = np.polynomial.Polynomial.fit(ages, values, 1)
    scale = np.ptp(values) or np.abs(values[0])
    return line if np.abs(line(ages) - values).max() <= _TOLERANCE * scale else None
