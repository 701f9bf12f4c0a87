"""The base class of `LifeTable`: its columns, life expectancy, survival, selection and display."""

import html
from collections.abc import Callable, Mapping
from copy import copy
from typing import Self, TypeAlias, TypeVar, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, listing, require_choice
from mortglm._per_life import age_index, distinct_cases, label_by_life_and_table, product_index
from mortglm._typing import Array
from mortglm.schedules.fractional_ages import FRACTIONAL_ASSUMPTIONS
from mortglm.schedules.schedule import AGE_TOLERANCE, Schedule
from mortglm.tables.age_basis import with_basis
from mortglm.tables.grid import ByAge, Grid
from mortglm.tables.sampling import Sampling
from mortglm.tables.tail_warnings import warn_of_tail

OneAge: TypeAlias = float | np.number
# The result for one age: a float from a lone table, and a Series from many.
FloatOrSeries: TypeAlias = float | pd.Series

_TableT = TypeVar("_TableT", bound="LifeTableBase")

_ROWS_AT_EACH_END = 5  # of the display in a notebook
_DECIMALS_SHOWN = {"mx": 6, "qx": 6, "ax": 2, "ex": 2}
_COUNT_COLUMNS = ("lx", "dx", "Lx", "Tx")


class LifeTableBase:
    """A `Schedule` with the labels of its ages and tables."""

    _sampling: Sampling | None = None
    _population: Mapping[str, object] = {}  # labels that all the tables share, such as the sex

    def __init__(
        self,
        grid: Grid,
        schedule: Schedule,
        ax_rule: str,
        cut: Array | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        self.ages = grid.ages
        self.labels = grid.tables
        self.ax_rule = ax_rule
        self.widths = pd.Series(schedule.widths, index=grid.ages, name="width", copy=True)
        self._grid = grid.with_values(schedule.mx)
        self._schedule = schedule
        self._sampling = sampling
        # Marks the tables whose last age is taken as open, though the data seem merely to stop.
        self._is_truncated = np.zeros(len(schedule.mx), dtype=bool) if cut is None else cut

    @property
    def rates(self) -> ByAge:
        """The central death rates by age, with one column per table if there are many."""
        rates = pd.DataFrame(self._schedule.mx.T, index=self.ages, columns=self.labels, copy=True)
        by_age = rates[0].rename("rate") if self.labels is None else rates
        return with_basis(by_age, self._population)

    def to_frame(self, *, radix: float = 100_000) -> pd.DataFrame:
        """The columns ``mx qx ax lx dx Lx Tx ex``, indexed by (table and) age.

        ``radix`` is the number alive at the first age.
        """
        if not 0 < radix < np.inf:
            raise ValueError(f"radix must be a positive number, not {radix}.")
        self._warn_of_tail()
        frame = _columns_frame(self._schedule, self.labels, self.ages, radix)
        return with_basis(frame, self._population)

    @overload
    def life_expectancy(
        self, age: OneAge | None = ..., until: float | None = ...
    ) -> FloatOrSeries: ...
    @overload
    def life_expectancy(
        self, age: ArrayLike, until: float | None = ...
    ) -> pd.Series | pd.DataFrame: ...
    def life_expectancy(
        self, age: ArrayLike | None = None, until: float | None = None
    ) -> float | pd.Series | pd.DataFrame:
        r"""The years that a person of this age can expect to live, before age ``until`` if given.

        .. math:: e = \frac{1}{l_x} \int_x^{until} l_u \, du

        ``age`` is the table's first age by default.
        """
        self._warn_of_tail(np.inf if until is None else until)

        def expectancy(start: float) -> Array:
            stop = None if until is None else self._stop_time(start, until)
            return self._schedule.expectancy(start, stop)

        return self._evaluate_by_age(age, expectancy)

    @overload
    def entropy(self, age: OneAge | None = ...) -> FloatOrSeries: ...
    @overload
    def entropy(self, age: ArrayLike) -> pd.Series | pd.DataFrame: ...
    def entropy(self, age: ArrayLike | None = None) -> float | pd.Series | pd.DataFrame:
        r"""Keyfitz's entropy: 0 if all die at one age, 1 if the hazard is constant.

        .. math:: H = -\int_0^\infty {}_tp_x \log {}_tp_x \, dt \Big/ e_x
        """
        self._warn_of_tail()
        return self._evaluate_by_age(age, self._schedule.entropy)

    @overload
    def survival(
        self, age: OneAge, until: float, *, fractional: str | None = ...
    ) -> FloatOrSeries: ...
    @overload
    def survival(
        self, age: ArrayLike, until: float, *, fractional: str | None = ...
    ) -> pd.Series | pd.DataFrame: ...
    def survival(
        self, age: ArrayLike, until: float, *, fractional: str | None = None
    ) -> float | pd.Series | pd.DataFrame:
        """The probability that a person of this age lives to age ``until``.

        ``fractional`` says how deaths fall within an interval: ``"constant"`` (force),
        ``"uniform"`` or ``"balducci"``. By default they fall as the table's own a_x implies.

        Over a part t of an interval, the three give a probability of dying of ``1 - (1 - q)**t``,
        ``t q`` and ``t q / (1 - (1 - t) q)``.
        """
        require_choice("fractional", fractional, [None, *FRACTIONAL_ASSUMPTIONS])
        self._warn_of_tail(until)

        def probability(start: float) -> Array:
            stop = np.array([self._stop_time(start, until)])
            return self._schedule.survival(stop, start, fractional)[:, 0]

        return self._evaluate_by_age(age, probability)

    @overload
    def death_probability(
        self, age: OneAge, until: float, *, fractional: str | None = ...
    ) -> FloatOrSeries: ...
    @overload
    def death_probability(
        self, age: ArrayLike, until: float, *, fractional: str | None = ...
    ) -> pd.Series | pd.DataFrame: ...
    def death_probability(
        self, age: ArrayLike, until: float, *, fractional: str | None = None
    ) -> float | pd.Series | pd.DataFrame:
        """The probability that a person of this age dies before age ``until``; see `survival`."""
        return 1 - self.survival(age, until, fractional=fractional)

    def __getitem__(self, key: object) -> Self:
        if self.labels is None:
            raise TypeError("This is a lone table. For its columns use to_frame().")
        positions = pd.Series(np.arange(len(self.labels)), index=self.labels).loc[key]
        if np.ndim(positions) == 0:
            return self._take(positions)
        return self._take(positions.to_numpy(), positions.index)

    # Without this, Python would iterate by asking for the labels 0, 1, 2, ...
    __iter__ = None

    def __repr__(self) -> str:
        count = "" if self.labels is None else f"{len(self.labels)} tables, "
        plus = "+" if self._schedule.is_open else ""
        ages = f"{label(self.ages[0])} to {label(self.ages[-1])}{plus}"
        return f"<LifeTable: {count}ages {ages}, ax={self.ax_rule!r}>"

    def _repr_html_(self) -> str:
        """Show the heading and the first and last rows of `to_frame`, without its warnings."""
        # Compute only the tables that can be seen. With one table more than there are rows at
        # each end, pandas marks the omission even if each table has a single age.
        tables = np.arange(len(self._schedule.mx))
        n_at_each_end = _ROWS_AT_EACH_END + 1
        shown = np.union1d(tables[:n_at_each_end], tables[-n_at_each_end:])
        labels = None if self.labels is None else self.labels[shown]
        with np.errstate(all="ignore"):
            frame = _columns_frame(self._schedule.select(shown), labels, self.ages, radix=100_000)

        formatters: dict[str, Callable[[float], str]]
        formatters = {name: f"{{:.{n}f}}".format for name, n in _DECIMALS_SHOWN.items()}
        formatters |= dict.fromkeys(_COUNT_COLUMNS, _format_count)
        rows = frame.to_html(max_rows=2 * _ROWS_AT_EACH_END, formatters=formatters, sparsify=False)
        return f"<p><code>{html.escape(repr(self))}</code></p>\n{rows}"

    def _take(self, positions: int | Array, labels: pd.Index | None = None) -> Self:
        """Return the tables at these positions under new `labels`; without labels, a lone table."""
        rows = np.atleast_1d(positions)
        schedule = self._schedule.select(rows)
        last_positions = self._grid.last_positions
        grid = Grid(
            schedule.mx,
            self.ages,
            labels,
            has_last_ex=self._grid.has_last_ex,
            last_positions=None if last_positions is None else last_positions[rows],
        )
        sampling = None if self._sampling is None else self._sampling.select(rows)
        tables = type(self)(grid, schedule, self.ax_rule, self._is_truncated[rows], sampling)
        shared = {} if self.labels is None else shared_labels(self.labels[rows])
        return with_population(tables, {**self._population, **shared})

    def _evaluate_by_age(
        self, age: ArrayLike | None, function: Callable[..., Array], *options: Array
    ) -> float | pd.Series | pd.DataFrame:
        """Call ``function(start time, *options)`` for each age, and label the results.

        Each of the `options` has a value for each age, and `function` returns one for each table.
        Equal arguments are evaluated only once. A closed table that ends before others has NaN
        at the ages beyond its end.
        """
        starts = self._start_times(age)
        cases, case_of_age = distinct_cases(starts, *options)
        n_tables = len(self._schedule.mx)
        values = np.reshape([function(*case) for case in cases], (-1, n_tables))
        values = values[case_of_age]
        if self._grid.last_positions is not None:
            values[starts[:, None] >= self._own_spans(self._grid.last_positions)] = np.nan
        return label_by_life_and_table(self.labels, values, age_index(age))

    def _own_spans(self, last_positions: Array) -> Array:
        """Return the time at which each table ends; ``inf`` if an open group carries it on."""
        schedule = self._schedule
        all_die = schedule.qx[np.arange(len(last_positions)), last_positions] == 1
        return np.where(all_die, np.cumsum(schedule.widths)[last_positions], np.inf)

    def _start_times(self, age: ArrayLike | None) -> Array:
        """Check ages, and return them as times since the table's first age."""
        ages = np.atleast_1d(self.ages[0] if age is None else age)
        starts = ages.astype(float) - self.ages[0]
        is_outside = ~((starts >= 0) & (starts < self._schedule.span))
        if is_outside.any():
            outside = ages[is_outside][0]
            text = f"Age {label(outside)} is outside {self!r}."
            if 0 <= float(outside) < self.ages[0]:
                text += (
                    " If it comes from a law or a fit on a standard, life_table(age=...) can "
                    "start younger."
                )
            raise ValueError(text)
        return starts

    def _stop_time(self, start: float, until: float) -> float:
        """Check the age `until`, and return it as a time since the table's first age."""
        first_age = self.ages[0]
        stop = until - first_age
        if not stop >= start - AGE_TOLERANCE:
            raise ValueError(
                f"until is an age, and cannot be {label(until)} when age is "
                f"{label(first_age + start)}."
            )
        span = self._schedule.span
        if stop > span + AGE_TOLERANCE and (self._schedule.qx[:, -1] < 1).any():
            raise ValueError(
                f"The table ends at age {label(first_age + span)}, before age {label(until)}. "
                "Extend it with close_rates."
            )
        return max(stop, start)

    def _pair_with(self, other: object) -> tuple[Self, pd.Index | None]:
        """Return the other tables in the order of these, and the labels of the pairs."""
        if not isinstance(other, LifeTableBase):
            raise TypeError(
                f"other must be a LifeTable, not {type(other).__name__}. A fit or a forecast "
                "gives one by life_table()."
            )
        other = cast(Self, other)
        if self.labels is None:
            return other, other.labels
        if other.labels is None or self.labels.equals(other.labels):
            return other, self.labels

        # Tables by region and sex pair with those by sex.
        broader = _without_lone_levels(other.labels, self.labels)
        if _is_broader(broader, self.labels):
            positions = _positions_in(broader, self.labels)
            return other._take(positions, self.labels), self.labels  # noqa: SLF001

        has_same_count = other.labels.is_unique and len(self.labels) == len(other.labels)
        if not (has_same_count and set(self.labels) == set(other.labels)):
            raise ValueError(
                f"Sets of tables are paired by label, but one has {listing(self.labels, 3)} and "
                f"the other {listing(other.labels, 3)}. Select the same labels, or one table, with "
                "tables[label]. To pair regions with their nation, the regions come first."
            )
        return other[list(self.labels)], self.labels

    def _warn_of_tail(self, until: float = np.inf) -> None:
        warn_of_tail(self._grid, self._schedule, self._is_truncated, until)


def _without_lone_levels(labels: pd.Index, finer: pd.Index) -> pd.Index:
    """Drop the levels that have one value and that `finer` lacks, such as a nation's one year."""
    lone = [
        level
        for level, name in enumerate(labels.names)
        if name not in finer.names and labels.get_level_values(level).nunique() == 1
    ]
    return labels.droplevel(lone) if len(lone) < labels.nlevels else labels


def _is_broader(labels: pd.Index, finer: pd.Index) -> bool:
    """Whether the levels of `labels` are some of the named levels of `finer`, and not all."""
    return labels.is_unique and None not in labels.names and set(labels.names) < set(finer.names)


def _positions_in(labels: pd.Index, finer: pd.Index) -> Array:
    """Return for each of the `finer` labels the position of the one that it belongs to."""
    levels = [finer.get_level_values(name) for name in labels.names]
    wanted = pd.MultiIndex.from_arrays(levels) if isinstance(labels, pd.MultiIndex) else levels[0]
    positions = labels.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"Sets of tables are paired by {listing(labels.names)}, but other has no table for "
            f"{listing(wanted[positions < 0].unique(), 3)}."
        )
    return positions


def schedule_and_truncation(table: LifeTableBase) -> tuple[Schedule, Array]:
    """Return a table's schedule, and the mask of those of its tables that are truncated."""
    return table._schedule, table._is_truncated  # noqa: SLF001


def with_sampling(table: _TableT, sampling: Sampling) -> _TableT:
    """Return the same tables, with this sampling distribution of their rates."""
    other = copy(table)
    other._sampling = sampling  # noqa: SLF001
    return other


def with_schedule(table: _TableT, schedule: Schedule) -> _TableT:
    """Return a numbered set of other tables on the ages of these, which may repeat them."""
    n_tables = len(schedule.mx)
    grid = Grid(schedule.mx, table.ages, pd.RangeIndex(n_tables))
    return with_population(type(table)(grid, schedule, table.ax_rule), population_of_tables(table))


def lone_tables(table: _TableT) -> list[_TableT]:
    """Return each table of a set by itself."""
    if table.labels is None:
        return [table]
    return [table._take(position) for position in range(len(table.labels))]  # noqa: SLF001


def own_last_positions(table: LifeTableBase) -> Array:
    """Return the position of each table's own last age."""
    return table._grid.is_last_age.argmax(axis=1)  # noqa: SLF001


def sampling_of(table: LifeTableBase) -> Sampling | None:
    """Return the sampling distribution of a table's rates, if it has one."""
    return table._sampling  # noqa: SLF001


def population_of_tables(table: LifeTableBase) -> Mapping[str, object]:
    """Return the labels, such as the sex, that the tables are known to share."""
    return table._population  # noqa: SLF001


def lone_table(tables: _TableT, position: int) -> _TableT:
    """Return the table at this position of a set, as a new table without labels."""
    return tables._take(position)  # noqa: SLF001


def with_population(table: _TableT, population: Mapping[str, object]) -> _TableT:
    """Mark new tables with the labels that they share, and return them."""
    table._population = population  # noqa: SLF001
    return table


def shared_labels(labels: pd.Index) -> dict[str, object]:
    """Return the value of each named level in which the labels all agree."""
    shared = {}
    for position, name in enumerate(labels.names):
        values = labels.get_level_values(position).unique()
        if isinstance(name, str) and len(values) == 1:
            shared[name] = values[0]
    return shared


def _columns_frame(
    schedule: Schedule, labels: pd.Index | None, ages: pd.Index, radix: float
) -> pd.DataFrame:
    """Return a schedule's life-table columns, with a row for each table and age."""
    columns = {name: values.ravel() for name, values in schedule.columns(radix).items()}
    return pd.DataFrame(columns, index=product_index(labels, ages))


def _format_count(count: float) -> str:
    """Show whole lives, but two digits of the fractions that are left at the oldest ages."""
    return f"{count:.0f}" if count >= 10 else f"{count:.2g}"
