"""Results for many lives at once: an option for each life, the labels, and repeated warnings."""

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._frames import require_no_times
from mortglm._messages import WarningRecord, collect_warnings, issue_warnings, listing, rows
from mortglm._typing import Array


def for_each_age(name: str, values: object, age: ArrayLike | None, hint: str = "") -> Array:
    """Return the value of the option `name` for each age, as a flat array.

    Two Series are matched by their labels. `hint` ends the message if the two do not match.
    """
    ages = np.asarray(age)
    n_ages = ages.size
    if isinstance(values, Real):
        return np.full(n_ages, float(values))
    if isinstance(values, pd.Series) and isinstance(age, pd.Series):
        values = _align(name, values, age.index, hint)
    if isinstance(values, pd.Series | np.ndarray):
        require_no_times(values, name)

    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, or one number for each age.") from None
    if numbers.ndim > 0 and numbers.shape != ages.shape:
        raise ValueError(
            f"{name} has {numbers.size} value(s) for {n_ages} age(s). Give one number, or a list "
            f"of ages with one number for each.{hint}"
        )

    numbers = np.broadcast_to(numbers, n_ages)
    is_missing = np.isnan(numbers)
    if is_missing.any():
        where = f" at age {listing(ages[is_missing])}" if ages.ndim > 0 else ""
        raise ValueError(f"{name} is missing{where}. Give a number; a term for life is np.inf.")
    return numbers


def _align(name: str, values: pd.Series, labels: pd.Index, hint: str) -> pd.Series:
    """Return `values` in the order of `labels`."""
    if values.index.equals(labels):
        return values
    if values.index.has_duplicates:
        raise ValueError(f"{name} repeats labels, so cannot be matched to those of age.")
    is_absent = ~labels.isin(values.index)
    if is_absent.any():
        raise ValueError(f"{name} lacks {rows(labels[is_absent])} of age.{hint}")
    return values.reindex(labels)


def distinct_cases(*columns: Array) -> tuple[Array, Array]:
    """Return the distinct rows of these columns, and each row's position among them."""
    position = np.zeros(len(columns[0]), dtype=np.int64)
    if len(position) == 1:
        return np.array(columns).T, position

    for column in columns:
        if (column != column[:1]).any():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            position, _ = pd.factorize(position * len(values) + codes)
    _, first_rows = np.unique(position, return_index=True)
    return np.column_stack([column[first_rows] for column in columns]), position


def rows_by(rows: Array, *columns: Array) -> list[Array]:
    """Split `rows` by the distinct values of the columns, in the order in which those appear."""
    if len(rows) == 0:
        return []
    _, position = distinct_cases(*columns)
    order = np.argsort(position, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(position[order])) + 1)


def number_parts(n_parts: Array) -> tuple[Array, Array]:
    """Cut each row into so many parts. Return each part's row, and its number in that row."""
    row = np.repeat(np.arange(len(n_parts)), n_parts)
    first_part = np.cumsum(n_parts) - n_parts
    return row, np.arange(len(row)) - first_part[row]


def age_index(age: ArrayLike | None) -> pd.Index | None:
    """Return the index of the results at these ages: a Series' own, and None for a single age."""
    ages = np.asarray(age)
    require_no_times(ages, "age")
    if isinstance(age, pd.Series):
        return age.index
    if ages.ndim == 0:
        return None
    return pd.Index(ages, name="age")


def label_by_life_and_table(
    labels: pd.Index | None, values: Array, index: pd.Index | None
) -> float | pd.Series | pd.DataFrame:
    """Label an array of lives by tables, and drop each axis that has no labels.

    `index` labels the lives, and `labels` the tables.
    """
    if index is None and labels is None:
        return float(values[0, 0])
    if index is None:
        return pd.Series(values[0], labels)
    if labels is None:
        return pd.Series(values[:, 0], index)
    return pd.DataFrame(values, index, labels)


def product_index(*indexes: pd.Index | None) -> pd.Index | None:
    """Return the Cartesian product of the indexes that are not None; the last varies fastest."""
    factors = [index for index in indexes if index is not None]
    if len(factors) == 0:
        return None
    if len(factors) == 1:
        return factors[0]

    positions = np.indices([len(factor) for factor in factors]).reshape(len(factors), -1)
    pairs = zip(factors, positions, strict=True)
    return joined_levels(*(factor[position] for factor, position in pairs))


def joined_levels(*indexes: pd.Index) -> pd.MultiIndex:
    """Return one index with all the levels of some that are equally long."""
    levels = [index.get_level_values(level) for index in indexes for level in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


class warning_once:
    """A context that issues each kind of warning once, however many lives cause it.

    It is a class because under ``contextmanager`` the warnings would point into that module.
    """

    def __enter__(self) -> None:
        self._collector = collect_warnings()
        self._records = self._collector.__enter__()

    def __exit__(self, *error: object) -> None:
        self._collector.__exit__(None, None, None)
        first_of_kind: dict[str, WarningRecord] = {}
        for record in self._records:
            first_of_kind.setdefault(record.kind or record.text, record)
        issue_warnings(first_of_kind.values())
