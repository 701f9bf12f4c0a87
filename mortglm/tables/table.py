"""What a life table holds, and the plain questions that it answers."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, listing, require_choice
from mortglm._per_life import by_life_and_table, distinct_cases, index_of, stacked
from mortglm._typing import Array
from mortglm.schedules.fractional_ages import WITHIN
from mortglm.schedules.schedule import SAME_AGE, Schedule
from mortglm.tables import tail
from mortglm.tables.grid import ByAge, Grid
from mortglm.tables.sampling import Sampling

AnyTable = TypeVar("AnyTable", bound="Table")


class Table:
    """A schedule with its labels: the base of `LifeTable`."""

    _sampling: Sampling | None = None

    def __init__(
        self,
        grid: Grid,
        schedule: Schedule,
        ax_rule: str,
        cut: Array | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        # Marks the tables whose last age was opened though the data seem merely to stop there.
        self._cut = np.zeros(len(schedule.mx), dtype=bool) if cut is None else cut
        self._grid, self._schedule, self._sampling = grid.holding(schedule.mx), schedule, sampling
        self.ages, self.labels, self.ax_rule = grid.ages, grid.tables, ax_rule
        self.widths = pd.Series(schedule.widths, index=grid.ages, name="width", copy=True)

    @property
    def rates(self) -> ByAge:
        """The central death rates by age, with one column per table if there are many."""
        rates = pd.DataFrame(self._schedule.mx.T, index=self.ages, columns=self.labels, copy=True)
        return rates[0].rename("rate") if self.labels is None else rates

    def to_frame(self, *, radix: float = 100_000) -> pd.DataFrame:
        """The columns ``mx qx ax lx dx Lx Tx ex``, indexed by (table and) age.

        ``radix`` is the number alive at the first age.
        """
        if not 0 < radix < np.inf:
            raise ValueError(f"radix must be a positive number, not {radix}.")
        self._warn_of_tail()
        columns = self._schedule.columns(radix)
        index = stacked(self.labels, self.ages)
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)

    def life_expectancy(self, age: ArrayLike | None = None, until: float | None = None) -> Any:
        r"""The years that a person of this age can expect to live, before age ``until`` if given.

        .. math:: e = \frac{1}{l_x} \int_x^{until} l_u \, du

        ``age`` is the table's first age by default.
        """
        if until is None:
            self._warn_of_tail()
            return self._at(age, self._schedule.expectancy)
        self._warn_of_tail(until)
        return self._at(
            age, lambda start: self._schedule.expectancy(start, self._end(start, until))
        )

    def entropy(self, age: ArrayLike | None = None) -> Any:
        r"""Keyfitz's entropy: 0 if all die at one age, 1 if the hazard is constant.

        .. math:: H = -\int_0^\infty {}_tp_x \log {}_tp_x \, dt \Big/ e_x
        """
        self._warn_of_tail()
        return self._at(age, self._schedule.entropy)

    def survival(self, age: ArrayLike, until: float, *, fractional: str | None = None) -> Any:
        """The probability that a person of this age lives to age ``until``.

        ``fractional`` says how deaths fall within an interval: ``"constant"`` (force),
        ``"uniform"`` or ``"balducci"``. By default they fall as the table's own a_x implies.

        Over a part t of an interval, the three give a probability of dying of ``1 - (1 - q)**t``,
        ``t q`` and ``t q / (1 - (1 - t) q)``.
        """
        require_choice("fractional", fractional, [None, *WITHIN])
        self._warn_of_tail(until)

        def alive(start: float) -> Array:
            stop = np.array([self._end(start, until)])
            return self._schedule.survival(stop, start, fractional)[:, 0]

        return self._at(age, alive)

    def death_probability(
        self, age: ArrayLike, until: float, *, fractional: str | None = None
    ) -> Any:
        """The probability that a person of this age dies before age ``until``; see `survival`."""
        return 1 - self.survival(age, until, fractional=fractional)

    def __getitem__(self, key: Any) -> Self:
        if self.labels is None:
            raise TypeError("This is a lone table. For its columns use to_frame().")
        found = pd.Series(np.arange(len(self.labels)), index=self.labels).loc[key]
        return self._take(found.to_numpy(), found.index) if np.ndim(found) else self._take(found)

    # Without this, Python would iterate by asking for the labels 0, 1, 2, ...
    __iter__ = None

    def __repr__(self) -> str:
        count = "" if self.labels is None else f"{len(self.labels)} tables, "
        ages = f"{label(self.ages[0])} to {label(self.ages[-1])}{'+' * self._schedule.is_open}"
        return f"<LifeTable: {count}ages {ages}, ax={self.ax_rule!r}>"

    def _take(self, positions: Any, labels: pd.Index | None = None) -> Self:
        rows = np.atleast_1d(positions)
        schedule, sampling = self._schedule.select(rows), self._sampling
        grid = Grid(schedule.mx, self.ages, labels, has_end=self._grid.has_end)
        sampling = None if sampling is None else sampling.select(rows)
        return type(self)(grid, schedule, self.ax_rule, self._cut[rows], sampling)

    def _at(self, age: ArrayLike | None, measure: Callable[..., Array], *options: Array) -> Any:
        """Evaluate a measure of the time since the first age and of each age's options."""
        cases, position = distinct_cases(self._starts(age), *options)
        values = np.reshape([measure(*case) for case in cases], (-1, len(self._schedule.mx)))
        return by_life_and_table(self.labels, values[position], index_of(age))

    def _starts(self, age: ArrayLike | None) -> Array:
        """Turn ages into times since the first age."""
        asked = np.atleast_1d(self.ages[0] if age is None else age)
        starts = asked.astype(float) - self.ages[0]
        outside = ~((starts >= 0) & (starts < self._schedule.span))
        if outside.any():
            raise ValueError(f"Age {label(asked[outside][0])} is outside {self!r}.")
        return starts

    def _paired(self, other: Any) -> tuple[Self, pd.Index | None]:
        """Put other tables in the order of these, and give the labels of the pairs."""
        if not isinstance(other, Table):
            raise TypeError(
                f"other must be a LifeTable, not {type(other).__name__}. A fit or a forecast "
                "gives one by life_table()."
            )
        mine, theirs = self.labels, other.labels
        if mine is None or theirs is None or mine.equals(theirs):
            return cast(Self, other), theirs if mine is None else mine
        if not (theirs.is_unique and len(mine) == len(theirs) and set(mine) == set(theirs)):
            raise ValueError(
                f"Sets of tables are paired by label, but one has {listing(mine, 3)} and the other "
                f"{listing(theirs, 3)}. Select the same labels, or one table, with tables[label]."
            )
        return cast(Self, other[list(mine)]), mine

    def _end(self, start: float, until: float) -> float:
        """Turn the age at which a span ends into a time since the first age."""
        stop, schedule = until - self.ages[0], self._schedule
        if not stop >= start - SAME_AGE:
            raise ValueError(
                f"until is an age, and cannot be {label(until)} when age is "
                f"{label(self.ages[0] + start)}."
            )
        if stop > schedule.span + SAME_AGE and (schedule.qx[:, -1] < 1).any():
            raise ValueError(
                f"The table ends at age {label(self.ages[0] + schedule.span)}, before age "
                f"{label(until)}. Extend it with close_rates."
            )
        return max(stop, start)

    def _warn_of_tail(self, until: float = np.inf) -> None:
        tail.warn_of_tail(self._grid, self._schedule, self._cut, until)


def built_from(table: Table) -> tuple[Schedule, Array]:
    """Return a table's arithmetic, and the marks on those of its tables that were opened early."""
    return table._schedule, table._cut  # noqa: SLF001


def sampling_of(table: Table) -> Sampling | None:
    """Return what a table knows of the chance in its rates."""
    return table._sampling  # noqa: SLF001


def without_sampling(table: AnyTable) -> AnyTable:
    """Return the table as known exactly, without the Jacobian that a fit's tables carry."""
    plain = copy(table)
    plain._sampling = None  # noqa: SLF001
    return plain
