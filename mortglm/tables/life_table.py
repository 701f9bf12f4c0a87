"""The life table, or many of them on the same ages."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, require_choice
from mortglm._typing import Array
from mortglm.tables import build, tail
from mortglm.tables.arithmetic import SAME_AGE, Schedule
from mortglm.tables.grid import ByAge, Grid
from mortglm.tables.lexis_lines import rates_along
from mortglm.tables.long_frame import By
from mortglm.tables.observed import observed_rates
from mortglm.tables.per_life import distinct_cases, for_each_age
from mortglm.tables.within import WITHIN


class LifeTable:
    """One life table, or many on the same ages. Build it with one of the ``from_`` methods.

    A Series by age gives one table. A DataFrame of ages by tables gives many: results then have
    one value per table, and ``tables[label]`` picks tables out. Every ``age`` may be fractional,
    or a list.

    Attributes
    ----------
    ages : Index
        The age at which each interval starts.
    widths : Series
        The length of each interval, ``inf`` for an open group.
    labels : Index or None
        The tables' labels; None for a lone table.
    ax_rule : str
        ``"constant"``, ``"hmd"``, ``"graduated"`` or ``"given"``.
    """

    def __init__(
        self, grid: Grid, schedule: Schedule, ax_rule: str, cut: Array | None = None
    ) -> None:
        # Marks the tables whose last age was opened though the data seem merely to stop there.
        self._cut = np.zeros(len(schedule.mx), dtype=bool) if cut is None else cut
        self._grid, self._schedule = grid.holding(schedule.mx), schedule
        self.ages, self.labels, self.ax_rule = grid.ages, grid.tables, ax_rule
        self.widths = pd.Series(schedule.widths, index=grid.ages, name="width", copy=True)

    @classmethod
    def from_rates(
        cls,
        rates: ByAge,
        *,
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from central death rates, by :math:`q = n m / (1 + (n - a) m)`.

        Parameters
        ----------
        rates : Series or DataFrame
            Indexed by the age at which each interval starts; one column per table.
        ax : {"constant", "hmd", "graduated"} or values by age, optional
            The years lived in an interval by those who die in it. The default is a constant
            hazard for single ages, and the graduated rule for age groups.
        sex : {"female", "male", "total"}, optional
            For the infant ages of the last two rules. Read from a column level ``sex``, if any.
        last_width : float, optional
            The last interval is open unless this gives its length. A closed table counts
            nothing beyond its end. ``np.inf`` confirms an open group that many lives reach.
        """
        return cls._from_grid(Grid.read(rates, "rates"), ax, sex, last_width)

    @classmethod
    def from_probabilities(
        cls,
        probabilities: ByAge,
        *,
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from the probability of dying in each interval; options as in `from_rates`.

        A last probability of 1 ends the table, with an interval as long as the one before.
        Any other gives the hazard of an open group, unless ``last_width`` closes it.
        """
        grid = Grid.read(probabilities, "probabilities")
        build.warn_of_pivotal_ages(grid)
        return cls(grid, *build.from_probabilities(grid, ax, sex, last_width))

    @classmethod
    def from_survivors(
        cls,
        survivors: ByAge,
        *,
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from the number alive at each exact age; options as in `from_rates`.

        Those alive at the last age die within one more interval.
        """
        grid = build.probabilities_of(Grid.read(survivors, "survivors"))
        return cls(grid, *build.from_probabilities(grid, ax, sex, last_width))

    @classmethod
    def from_deaths(
        cls,
        deaths: ByAge,
        exposure: ByAge,
        *,
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from deaths and person-years; options as in `from_rates`.

        Oldest ages without deaths or exposure are pooled with younger ones, with a warning.
        """
        grid = Grid.read(deaths, "deaths")
        exposed = grid.holding(grid.align(exposure, "exposure"))
        return cls._from_grid(
            observed_rates(grid, exposed, last_width in (None, np.inf)), ax, sex, last_width
        )

    @classmethod
    def from_frame(
        cls,
        data: pd.DataFrame,
        *,
        by: By = None,
        age: str = "age",
        width: str = "width",
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build every table of a long frame; other options as in `from_rates`.

        Parameters
        ----------
        data : DataFrame
            With ``rate``, ``deaths`` and ``exposure``, ``mx``, ``qx`` or ``lx``: the first of
            these is used. Unless ``ax=`` is given, the table's own ``ax``, ``Lx``, ``Tx`` and
            ``ex`` give the years lived within each interval and after the last age, and a life
            expectancy that then differs from its own draws a warning. Tables without data are
            left out, and thin oldest ages pooled, each with a warning.
        by : str or list of str, optional
            The columns that tell tables apart: by default ``sex``, ``year`` (or else ``cohort``)
            and any column of text. If these leave a single table, it is a lone one.
        age, width : str
            The names of these columns.
        """
        tables = cls(*build.from_frame(data, by, age, width, ax, sex, last_width))
        return tables._take(0) if by is None and len(tables._schedule.mx) == 1 else tables

    @classmethod
    def from_surface(
        cls,
        rates: pd.DataFrame,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        ax: Any = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build period or cohort tables from age-by-year rates; other options as in `from_rates`.

        Parameters
        ----------
        rates : DataFrame
            Ages by years.
        year, cohort : int or list of int
            One of the two. The cohort born in c meets the rate of age x in year c + x.
        age : float, optional
            The table's first age.
        """
        return cls._from_grid(rates_along(rates, year, cohort, age), ax, sex, last_width)

    @classmethod
    def _from_grid(cls, rates: Grid, ax: Any, sex: str | None, last_width: float | None) -> Self:
        build.require_per_person(rates)
        return cls(rates, *build.from_rates(rates, ax, sex, last_width))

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
        index = self.ages
        if self.labels is not None:
            keys = self.labels.repeat(len(self.ages))
            levels = [keys.get_level_values(i) for i in range(keys.nlevels)]
            ages = self.ages[np.tile(np.arange(len(self.ages)), len(self.labels))]
            index = pd.MultiIndex.from_arrays([*levels, ages])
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

    def annuity(
        self,
        age: ArrayLike | None = None,
        *,
        interest: ArrayLike,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: int = 1,
        fractional: str | None = None,
    ) -> Any:
        r"""The present value of a life annuity of 1 a year, paid at the end of each year.

        .. math:: a_x = \sum_{k \ge 1} (1 + i)^{-k} \, {}_kp_x

        Parameters
        ----------
        age : float or list of float, optional
            The age at valuation; the table's first by default.
        interest : float, or one for each age
            The effective yearly rate: 0.02 for 2 %.
        due : bool
            Pay at the start of each period instead.
        term : float, or one for each age, optional
            Pay for at most this many years, counted from the end of the deferment.
        deferred : float, or one for each age
            Years before the first period starts.
        frequency : int
            Payments a year, each of ``1 / frequency``.
        fractional : str, optional
            As in `survival`.
        """
        require_choice("fractional", fractional, [None, *WITHIN])
        options = {"interest": interest, "term": np.inf if term is None else term}
        interest, term = (for_each_age(name, given, age) for name, given in options.items())
        deferred = for_each_age("deferred", deferred, age)
        early = due / max(frequency, 1)
        ages = np.asarray(self.ages[0] if age is None else age, dtype=float)
        self._warn_of_tail(np.max(ages + deferred + term - early, initial=0))

        def value(start: float, interest: float, term: float, deferred: float) -> Array:
            if 0 <= term < np.inf and deferred >= 0:
                self._end(start, self.ages[0] + start + max(deferred + term - early, 0))
            return self._schedule.annuity(
                start,
                interest=interest,
                due=due,
                term=term,
                deferred=deferred,
                frequency=frequency,
                fractional=fractional,
            )

        return self._at(age, value, interest, term, deferred)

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
        schedule = self._schedule.select(np.atleast_1d(positions))
        grid = Grid(schedule.mx, self.ages, labels, has_end=self._grid.has_end)
        return type(self)(grid, schedule, self.ax_rule, self._cut[np.atleast_1d(positions)])

    def _at(self, age: ArrayLike | None, measure: Callable[..., Array], *options: Array) -> Any:
        """Evaluate a measure of the time since the first age and of each age's options."""
        asked = np.atleast_1d(self.ages[0] if age is None else age)
        starts = asked.astype(float) - self.ages[0]
        outside = ~((starts >= 0) & (starts < self._schedule.span))
        if outside.any():
            raise ValueError(f"Age {label(asked[outside][0])} is outside {self!r}.")
        cases, position = distinct_cases(starts, *options)
        values = np.reshape([measure(*case) for case in cases], (-1, len(self._schedule.mx)))
        if age is None or np.ndim(age) == 0:
            return float(values[0, 0]) if self.labels is None else pd.Series(values[0], self.labels)
        index = age.index if isinstance(age, pd.Series) else pd.Index(asked, name="age")
        frame = pd.DataFrame(values[position], index=index, columns=self.labels)
        return frame[0].rename(None) if self.labels is None else frame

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


def built_from(table: LifeTable) -> tuple[Schedule, Array]:
    """Return a table's arithmetic, and the marks on those of its tables that were opened early."""
    return table._schedule, table._cut  # noqa: SLF001
