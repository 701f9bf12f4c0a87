"""Asking about many lives at once: their options, and the labels and warnings of the answers."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import WarningRecord, collect_warnings, issue_warnings, listing, rows
from mortglm._typing import Array


def for_each_age(name: str, values: Any, age: Any, hint: str = "") -> Array:
    """Give an option's value for each age. Two Series are matched by their labels."""
    count = np.size(age)
    if isinstance(values, Real):
        return np.full(count, float(values))
    labelled = isinstance(values, pd.Series) and isinstance(age, pd.Series)
    if labelled and not values.index.equals(age.index):
        if values.index.has_duplicates:
            raise ValueError(f"{name} repeats labels, so cannot be matched to those of age.")
        if (absent := ~age.index.isin(values.index)).any():
            raise ValueError(f"{name} lacks {rows(age.index[absent])} of age.{hint}")
        values = values.reindex(age.index)
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, or one number for each age.") from None
    if numbers.ndim and numbers.shape != np.shape(age):
        raise ValueError(
            f"{name} has {numbers.size} value(s) for {count} age(s). Give one number, or a list "
            f"of ages with one number for each.{hint}"
        )
    numbers = np.broadcast_to(numbers, count)
    if (missing := np.isnan(numbers)).any():
        where = f" at age {listing(np.asarray(age)[missing])}" if np.ndim(age) else ""
        raise ValueError(f"{name} is missing{where}. Give a number; a term for life is np.inf.")
    return numbers


def distinct_cases(*columns: Array) -> tuple[Array, Array]:
    """Give the distinct rows of these columns, and each row's position among them."""
    position = np.zeros(len(columns[0]), dtype=np.int64)
    if len(position) == 1:
        return np.array(columns).T, position
    for column in columns:
        if (column != column[:1]).any():
            codes, values = pd.factorize(column, use_na_sentinel=False)
            position = pd.factorize(position * len(values) + codes)[0]
    first = np.unique(position, return_index=True)[1]
    return np.column_stack([column[first] for column in columns]), position


def index_of(age: Any) -> pd.Index | None:
    """The labels of the answers for these ages: a Series keeps its own. One age has none."""
    if np.ndim(age) == 0:
        return None
    return age.index if isinstance(age, pd.Series) else pd.Index(np.asarray(age), name="age")


def by_life_and_table(labels: pd.Index | None, values: Array, index: pd.Index | None) -> Any:
    """Label lives-by-tables values, less the axes that have no labels."""
    if index is None:
        return float(values[0, 0]) if labels is None else pd.Series(values[0], labels)
    return pd.Series(values[:, 0], index) if labels is None else pd.DataFrame(values, index, labels)


def stacked(*indexes: pd.Index | None) -> pd.Index | None:
    """Every combination of these labels, with the last running fastest."""
    given = [index for index in indexes if index is not None]
    if len(given) < 2:
        return given[0] if given else None
    positions = np.indices([len(index) for index in given]).reshape(len(given), -1)
    taken = [index[at] for index, at in zip(given, positions, strict=True)]
    levels = [index.get_level_values(i) for index in taken for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)


class warning_once:
    """Give each kind of warning once, however many lives draw it.

    It is a class because under ``contextmanager`` the warnings would point into that module.
    """

    def __enter__(self) -> None:
        self._holding = collect_warnings()
        self._notes = self._holding.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._holding.__exit__(None, None, None)
        first: dict[str, WarningRecord] = {}
        for note in self._notes:
            first.setdefault(note.kind or note.text, note)
        issue_warnings(first.values())
