"""Labelled values by age, checked and laid out as a tables-by-ages array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mortglm._frames import to_pandas
from mortglm._messages import label, listing
from mortglm._typing import Array
from mortglm.schedules.ages import OLDEST_AGE

ByAge: TypeAlias = pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Grid:
    """Values with one row per table. ``tables`` is None for a lone table."""

    values: Array
    ages: pd.Index
    tables: pd.Index | None
    is_numbered: bool = False  # whether the ages may be no more than row numbers
    has_end: bool = False  # whether the source says how long those live who reach the last age

    @classmethod
    def read(cls, values: ByAge, name: str) -> "Grid":
        """Take a Series by age, or a frame of ages by tables."""
        values = pd.Series(values) if isinstance(values, dict) else to_pandas(values)
        if not isinstance(values, ByAge):
            raise TypeError(
                f"{name} must be a Series indexed by age, or a DataFrame of ages by tables, not "
                f"{type(values).__name__}. Try pd.Series({name}, index=ages)."
            )
        if values.empty:
            raise ValueError(f"{name} is empty.")
        if isinstance(values, pd.DataFrame) and "age" in list(values.columns):
            raise ValueError(
                f"{name} has a column 'age', but must be indexed by age, with one column per "
                "table. For a long frame use LifeTable.from_frame."
            )
        ages = _ages(values.index, name)
        try:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}.") from None
        order = np.argsort(ages)
        tables = values.columns if isinstance(values, pd.DataFrame) else None
        by_table = np.ascontiguousarray(np.atleast_2d(numbers.T)[:, order])
        return cls(by_table, ages[order], tables, is_numbered(values.index))

    def holding(self, values: Array) -> "Grid":
        """The same ages and tables with other values."""
        return replace(self, values=values)

    def without(self, positions: Sequence[int]) -> "Grid":
        """The grid less the tables at these positions."""
        tables = None if self.tables is None else self.tables.delete(list(positions))
        return replace(self, values=np.delete(self.values, positions, axis=0), tables=tables)

    def align(self, values: Any, name: str) -> Array:
        """Match other values to these ages and tables: by label if they have labels."""
        if isinstance(values, ByAge):
            other = Grid.read(values, name)
            values = other.values[:, _positions(other.ages, self.ages, name, "ages")]
            if other.tables is not None and not other.tables.equals(self.tables):
                if self.tables is None:
                    raise ValueError(f"{name} must be a Series, as there is only one table.")
                values = values[_positions(other.tables, self.tables, name, "tables")]
        elif np.shape(values) not in [(), (len(self.ages),)]:
            raise ValueError(f"{name} must have one value for each of the {len(self.ages)} ages.")
        return np.broadcast_to(np.asarray(values, dtype=float), self.values.shape).copy()

    def widths(self, last_width: float) -> Array:
        """The length of each age interval."""
        if not last_width > 0:
            raise ValueError(f"last_width must be positive, or inf if open, not {last_width}.")
        return np.append(np.diff(self.ages.to_numpy(dtype=float)), last_width)

    def where(self, cells: Array) -> str:
        """Name the marked cells: "ages 3, 4 of table 1990 (and in 2 more tables)"."""
        tables = np.flatnonzero(cells.any(axis=1))
        ages = self.ages[cells[tables[0]]]
        text = f"age{'s' * (len(ages) > 1)} {listing(ages)}"
        if self.tables is not None:
            text += f" of table {label(self.tables[tables[0]])}"
            if len(tables) > 1:
                text += f" (and in {listing(self.tables[tables[1:]], most=3)})"
        return text

    def refuse(self, cells: Array, fault: str, remedy: str = "") -> None:
        """Raise an error that names the marked cells, if there are any."""
        if cells.any():
            raise ValueError(f"{fault} at {self.where(cells)}. {remedy}".strip())

    def require_non_negative(self, name: str, remedy: str = "") -> None:
        """Refuse missing, infinite and negative values."""
        self.refuse(~np.isfinite(self.values), f"{name} are missing or infinite", remedy)
        self.refuse(self.values < 0, f"{name} are negative")


def _ages(index: pd.Index, name: str) -> pd.Index:
    try:
        ages = pd.Index(pd.to_numeric(np.asarray(index, dtype=object)), name="age")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be indexed by the age at which each interval starts, as numbers, not "
            f"by {listing(index, most=3)}."
        ) from None
    impossible = ~((ages >= 0) & (ages <= OLDEST_AGE))
    if impossible.any():
        raise ValueError(
            f"{name} must be indexed by age, but its index holds {listing(ages[impossible])}. "
            "Use set_index('age'), or transpose a frame of years by ages."
        )
    if ages.has_duplicates:
        raise ValueError(
            f"{name} repeats ages {listing(ages[ages.duplicated()].unique())}. Select one sex "
            "and year, or use LifeTable.from_frame."
        )
    return ages


def _positions(have: pd.Index, wanted: pd.Index, name: str, kind: str) -> Array:
    positions = have.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(f"{name} lacks {kind} {listing(wanted[positions < 0])}.")
    return positions


def is_numbered(index: pd.Index) -> bool:
    """Whether labels may be no more than the numbers that pandas gives to rows by default."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))
