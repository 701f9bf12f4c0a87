"""Labelled values by age, checked and laid out as a tables-by-ages array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._frames import require_no_times, to_pandas
from mortglm._messages import label, listing
from mortglm._typing import Array
from mortglm.schedules.ages import MAX_TABLE_AGE

# A Series by age for one table, or a frame of ages by tables.
ByAge: TypeAlias = pd.Series | pd.DataFrame

LIFE_TABLE_COLUMNS = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
# The columns that can be added up over ages.
COUNTS = ("deaths", "exposure", "population", "population_before", "births")
# The names that say what a column holds, and so cannot be the label of a table.
QUANTITIES = frozenset(["rate", *COUNTS, *LIFE_TABLE_COLUMNS])


@dataclass(frozen=True)
class Grid:
    """One quantity, such as deaths or rates, for one or many tables on the same ages.

    Attributes
    ----------
    values : array
        Tables by ages.
    ages : Index
        The age at which each interval starts, in rising order.
    tables : Index or None
        The tables' labels; None for a lone table.
    has_default_index : bool
        Whether the ages may be no more than pandas' row numbers.
    has_last_ex : bool
        Whether the source states the life expectancy at the last age.
    last_positions : array or None
        The position of each table's own last age, if the tables end at different ages.
    """

    values: Array
    ages: pd.Index
    tables: pd.Index | None
    has_default_index: bool = False
    has_last_ex: bool = False
    last_positions: Array | None = None

    @classmethod
    def read(cls, values: ByAge, name: str) -> "Grid":
        """Read a Series by age, or a frame of ages by tables. Errors call it `name`."""
        values = pd.Series(values) if isinstance(values, dict) else to_pandas(values)
        if not isinstance(values, ByAge):
            if hasattr(type(values), "to_frame"):
                remedy = "Pass its rates, or pass it to LifeTable.from_frame."
            elif hasattr(values, "life_table"):
                remedy = "Its life_table() gives a LifeTable."
            else:
                remedy = f"Try pd.Series({name}, index=ages)."
            raise TypeError(
                f"{name} must be a Series indexed by age, or a DataFrame of ages by tables, not "
                f"{type(values).__name__}. {remedy}"
            )
        if values.empty:
            raise ValueError(f"{name} is empty.")
        if isinstance(values, pd.DataFrame) and "age" in list(values.columns):
            raise ValueError(
                f"{name} has a column 'age', but must be indexed by age, with one column per "
                "table. For a long frame use LifeTable.from_frame."
            )
        values = _ages_by_tables(values)
        ages = _read_ages(values.index, name)
        require_no_times(values, name)
        try:
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers: {error}.") from None

        order = np.argsort(ages)
        tables = values.columns if isinstance(values, pd.DataFrame) else None
        by_table = np.ascontiguousarray(np.atleast_2d(numbers.T)[:, order])
        return cls(by_table, ages[order], tables, has_default_index=is_default_index(values.index))

    def with_values(self, values: Array) -> "Grid":
        """Return a grid of the same ages and tables with other values."""
        return replace(self, values=values)

    def drop_tables(self, positions: Sequence[int]) -> "Grid":
        """Return the grid without the tables at these positions."""
        tables = None if self.tables is None else self.tables.delete(list(positions))
        return replace(self, values=np.delete(self.values, positions, axis=0), tables=tables)

    def select(self, positions: Array, n_ages: int) -> "Grid":
        """Return the first `n_ages` of the tables at these positions."""
        tables = None if self.tables is None else self.tables[positions]
        return Grid(self.values[positions, :n_ages], self.ages[:n_ages], tables)

    @property
    def is_last_age(self) -> Array:
        """A tables-by-ages mask of each table's own last age."""
        last = len(self.ages) - 1 if self.last_positions is None else self.last_positions[:, None]
        return np.broadcast_to(np.arange(len(self.ages)) == last, self.values.shape)

    def align(self, values: ByAge | ArrayLike, name: str) -> Array:
        """Return other values as an array of these tables by these ages, by label if labelled."""
        if isinstance(values, ByAge):
            other = Grid.read(values, name)
            values = other.values[:, _positions(other.ages, self.ages, name, "ages")]
            if other.tables is not None and not other.tables.equals(self.tables):
                if self.tables is None:
                    raise ValueError(f"{name} must be a Series, as there is only one table.")
                values = values[_positions(other.tables, self.tables, name, "tables")]
        elif np.shape(values) not in [(), (len(self.ages),)]:
            raise ValueError(f"{name} must have one value for each of the {len(self.ages)} ages.")
        require_no_times(np.asarray(values), name)
        return np.broadcast_to(np.asarray(values, dtype=float), self.values.shape).copy()

    def widths(self, last_width: float) -> Array:
        """Return the length of each age interval."""
        if not last_width > 0:
            raise ValueError(f"last_width must be positive, or inf if open, not {last_width}.")
        return np.append(np.diff(self.ages.to_numpy(dtype=float)), last_width)

    def describe_cells(self, cells: Array) -> str:
        """Name the cells of a tables-by-ages mask: "ages 3, 4 of table 1990 (and in 1991)"."""
        tables = np.flatnonzero(cells.any(axis=1))
        ages = self.ages[cells[tables[0]]]
        noun = "ages" if len(ages) > 1 else "age"
        text = f"{noun} {listing(ages)}"
        if self.tables is not None:
            text += f" of table {label(self.tables[tables[0]])}"
            if len(tables) > 1:
                text += f" (and in {listing(self.tables[tables[1:]], most=3)})"
        return text

    def check_cells(self, is_invalid: Array, problem: str, remedy: str = "") -> None:
        """Raise an error that names the invalid cells, if there are any."""
        if is_invalid.any():
            raise ValueError(f"{problem} at {self.describe_cells(is_invalid)}. {remedy}".strip())

    def require_non_negative(self, name: str, remedy: str = "") -> None:
        """Raise an error for missing, infinite and negative values."""
        self.check_cells(~np.isfinite(self.values), f"{name} are missing or infinite", remedy)
        self.check_cells(self.values < 0, f"{name} are negative")


def read_quantity(values: ByAge, name: str) -> Grid:
    """Do as `Grid.read`, but refuse a frame whose columns are quantities and not tables."""
    columns = values.columns if isinstance(values, pd.DataFrame) else []
    quantities = [] if "age" in columns else [item for item in columns if item in QUANTITIES]
    if len(quantities) > 1:
        raise ValueError(
            f"{name} must have one column per table, but has the columns {listing(quantities)}. "
            "Select one, or pass the frame to LifeTable.from_frame."
        )
    return Grid.read(values, name)


def read_rates(rates: ByAge) -> Grid:
    """Read death rates, and refuse a Series whose name and values both show something else.

    The name alone proves nothing, since arithmetic on a Series keeps it.
    """
    grid = read_quantity(rates, "rates")
    name = rates.name if isinstance(rates, pd.Series) else None
    if name in COUNTS:
        refuse_counts(grid.values)
    if name == "qx" and grid.values[0, -1] == 1:
        raise ValueError(
            "rates is named 'qx' and ends at 1, so it holds probabilities. Use "
            "LifeTable.from_probabilities, or rename the Series if it does hold rates."
        )
    return grid


def refuse_counts(rates: Array) -> None:
    """Raise an error if the values that are to be read as rates are plainly counts."""
    values = rates[np.isfinite(rates)]
    if (values % 1 == 0).all() and len(np.unique(values)) > 1:
        raise ValueError(
            "The values are whole numbers, so they are counts and not death rates. Put counts in "
            "a long frame, in the columns 'deaths' and 'exposure' (person-years)."
        )


def is_default_index(index: pd.Index) -> bool:
    """Whether labels may be no more than the numbers that pandas gives to rows by default."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def period_or_cohort_rates(
    rates: pd.DataFrame, year: ArrayLike | None, cohort: ArrayLike | None, age: float | None
) -> Grid:
    """Return columns (periods) or diagonals (cohorts) of ages-by-years rates, from `age` on."""
    requested = year if cohort is None else cohort
    if requested is None or (year is not None and cohort is not None):
        raise ValueError("Give either year=, for a period table, or cohort=, a year of birth.")
    surface = read_quantity(rates, "rates")
    years = _read_years(surface)
    first = 0 if age is None else surface.ages.get_indexer([age])[0]
    if first < 0:
        raise ValueError(
            f"No age interval starts at {label(age)}. They start at {listing(surface.ages)}."
        )
    ages = surface.ages[first:]

    keyword = "year" if cohort is None else "cohort"
    tables = pd.Index(np.atleast_1d(requested), name=keyword)
    if tables.empty or not pd.api.types.is_numeric_dtype(tables):
        raise ValueError(f"{keyword} must be a number or a list of numbers, not {requested!r}.")

    # A cohort meets the rates of the year in which it reaches the start of each interval.
    offsets = np.zeros(len(ages)) if cohort is None else ages.to_numpy()
    needed_years = tables.to_numpy()[:, None] + offsets
    year_positions = years.get_indexer(needed_years.ravel()).reshape(needed_years.shape)
    is_absent = year_positions < 0
    if is_absent.any():
        message = (
            f"The rates, which run from {label(years.min())} to {label(years.max())}, lack "
            f"year {listing(np.unique(needed_years[is_absent]))}."
        )
        if cohort is not None:
            message += (
                f" Cohort {listing(tables)} needs {label(needed_years.min())} to "
                f"{label(needed_years.max())}. Start at a later age=, forecast further, or leave "
                "out the oldest ages."
            )
        raise ValueError(message)

    values = surface.values[year_positions, np.arange(first, len(surface.ages))]
    return Grid(values, ages, tables if np.ndim(requested) > 0 else None)


def _ages_by_tables(values: ByAge) -> ByAge:
    """Put a level named "age" alone on the index, from the header or from among other levels."""
    if isinstance(values, pd.DataFrame) and "age" in values.columns.names:
        values = values if "age" in values.index.names else values.T
    index = values.index
    if index.nlevels == 1 or "age" not in index.names or index.has_duplicates:
        return values
    return values.unstack([level for level, name in enumerate(index.names) if name != "age"])


def _read_years(surface: Grid) -> pd.Index:
    """Return the labels of a grid's tables as distinct years."""
    if surface.tables is not None and surface.tables.nlevels == 1:
        years = pd.Index(pd.to_numeric(surface.tables, errors="coerce"))
        if years.is_unique and not years.hasnans:
            return years
    raise ValueError("rates must be a DataFrame with ages as its index and one column per year.")


def _read_ages(index: pd.Index, name: str) -> pd.Index:
    """Return an index as distinct, numeric ages."""
    try:
        ages = pd.Index(pd.to_numeric(np.asarray(index, dtype=object)), name="age")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be indexed by the age at which each interval starts, as numbers, not "
            f"by {listing(index, most=3)}."
        ) from None
    is_impossible = ~((ages >= 0) & (ages <= MAX_TABLE_AGE))
    if is_impossible.any():
        raise ValueError(
            f"{name} must be indexed by age, but its index holds {listing(ages[is_impossible])}. "
            "Use set_index('age'), or transpose a frame of years by ages."
        )
    if ages.has_duplicates:
        raise ValueError(
            f"{name} repeats ages {listing(ages[ages.duplicated()].unique())}. Select one sex "
            "and year, or use LifeTable.from_frame."
        )
    return ages


def _positions(available: pd.Index, wanted: pd.Index, name: str, noun: str) -> Array:
    """Return the position of each wanted label among those available, which must have all."""
    positions = available.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(f"{name} lacks {noun} {listing(wanted[positions < 0])}.")
    return positions
