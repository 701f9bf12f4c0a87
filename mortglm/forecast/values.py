"""What a forecast or a simulation says that annuities and insurances are worth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_number
from mortglm._messages import rows as name_rows
from mortglm._per_life import distinct_cases, index_of, warning_once
from mortglm._typing import Array
from mortglm.forecast.lifelines import Lifeline, single_ages
from mortglm.forecast.portfolio import Expected, Group, total_value
from mortglm.forecast.reader import Reader
from mortglm.schedules.schedule import SAME_AGE, Schedule
from mortglm.tables.life_table import LifeTable
from mortglm.tables.table import built_from
from mortglm.tables.values import life_in
from mortglm.valuation.book import Book
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.joint import JointLives
from mortglm.valuation.payments import Payments
from mortglm.valuation.statuses import Life


class Values(Reader):
    """The annuities and insurances of `Forecast` and `Simulation`."""

    def annuity(
        self,
        age: ArrayLike,
        *,
        interest: Any,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
    ) -> Any:
        r"""The present value of a life annuity of 1 a year, following the annuitant's cohort.

        .. math:: a_{x,t} = \sum_{k \ge 1} (1 + i)^{-k} \exp\Big(-\sum_{j<k} \mu_{x+j,t+j}\Big)

        Parameters
        ----------
        age : float or list of float
            The age at valuation.
        year : int or list of int, optional
            The year of valuation, by default the first forecast year. The annuitant then grows
            older as the years pass, so this is the same as ``cohort=year - age``.
        cohort : int or list of int, optional
            The year of birth.
        interest, due, term, deferred, frequency, growth
            As in ``LifeTable.annuity``.
        period : bool
            Use the rates of ``year`` at every age, as if mortality then stopped changing.

        Returns
        -------
        float, Series or DataFrame
            As for `life_expectancy`.
        """
        shared = {"due": due, "frequency": frequency, "growth": growth}
        contracts = Contracts(age, interest, term, deferred, **shared)
        return self._worth("annuity", age, contracts, year, cohort, period)

    def insurance(
        self,
        age: ArrayLike,
        *,
        interest: Any,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        period: bool = False,
    ) -> Any:
        """The present value of 1 at the end of the year of death, following the cohort.

        ``age``, ``year``, ``cohort`` and ``period`` are as in `annuity`, and the other options
        as in ``LifeTable.insurance``.
        """
        shared = {"on_death": True, "endowment": endowment, "frequency": frequency}
        contracts = Contracts(age, interest, term, deferred, **shared)
        return self._worth("insurance", age, contracts, year, cohort, period)

    def joint(
        self,
        other: "Values | LifeTable",
        ages: Any,
        *,
        status: str = "joint",
        year: int | None = None,
        period: bool = False,
    ) -> JointLives:
        """A person of this population and one of another, each following their own cohort.

        Parameters
        ----------
        other : Forecast, Simulation or LifeTable
            The second person's: one table, or a future like this one. Two simulations are paired
            path by path. Their mortality moves together as far as their draws do: draw the
            populations of one fit with one seed, and unrelated fits with two.
        ages, status
            As in ``LifeTable.joint``.
        year, period
            As in `annuity`, for one year.
        """
        when = require_number("year", self.years[0] if year is None else year), period
        paths, other_paths = (getattr(future, "nsim", None) for future in (self, other))
        if isinstance(other, LifeTable) and other.labels is None:
            second = partial(life_in, other)
        elif isinstance(other, Values) and paths == other_paths:
            second = partial(_life_in_future, other, *when)
        else:
            raise ValueError(
                f"{self!r} cannot be paired with {other!r}. Give one life table, a forecast for a "
                "forecast, or a simulation with as many paths for a simulation."
            )
        lives = partial(_life_in_future, self, *when), second
        return JointLives(lives, ages, status, self._label_couples)

    def value(
        self,
        book: pd.DataFrame,
        *,
        interest: Any,
        year: ArrayLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
        lifetimes: bool = False,
    ) -> Any:
        r"""The present value of a book of annuities, from one pass over the paths.

        .. math:: V = \sum_j \text{amount}_j \; a_{x_j, t}

        Parameters
        ----------
        book : DataFrame
            A row for each life, with its ``age`` at valuation, which may be fractional, and its
            yearly ``amount``. Columns ``deferred`` and ``term`` take the place of those keywords.
        interest, year, due, term, deferred, frequency, growth, period
            As in `annuity`.
        lifetimes : bool
            In a simulation, also draw when each life dies, a row being one person. The mean stays
            the same, and the variance gains the part that a larger book would diversify. The draws
            follow from the simulation's seed and the book's ages and amounts.

        Returns
        -------
        float, Series or DataFrame
            A forecast gives one total for each year, and a simulation one for each path as well.

        Notes
        -----
        The lives of a cohort are valued together, by a series that agrees with their own annuities
        to ten digits, and memory does not grow with the paths. Drawn lifetimes cost time for every
        life on every path.
        """
        options = {"interest": interest, "term": term, "deferred": deferred}
        shared = {"due": due, "frequency": frequency, "growth": growth}
        lives = Book.read(book, self._closing.ages, **options, **shared)
        times, lone = self._times(self.years[0] if year is None else year, None)
        with warning_once():
            groups = list(zip(*self._groups(lives, times, period), strict=True))
        if lifetimes:
            values = self._source.run(partial(total_value, groups), salt=lives.salt)
        else:
            pooled = [[Expected(group) for group in of_year] for of_year in groups]
            values = self._source.run(partial(total_value, pooled))
        return self._source.label(values, times, lone, "value")

    def _worth(
        self, name: str, age: Any, contracts: Contracts, year: Any, cohort: Any, period: bool
    ) -> Any:
        if period and cohort is not None:
            raise ValueError("period=True takes the rates of one year: give year, not cohort.")
        times, lone = self._times(
            self.years[0] if year is None and cohort is None else year, cohort
        )
        ages = self._ages(age)
        cases, position = distinct_cases(ages, *contracts.columns)
        each = [(case[0], contracts.of(*case[1:])) for case in cases]
        asked = [(partial(_value, payments), x, x + payments.reach) for x, payments in each]
        values = self._measure(asked, times, follow=not period)[:, position]
        return self._source.label_by_age(values, index_of(age), times, lone, name)

    def _label_couples(self, values: Array, couples: pd.Index | None) -> Any:
        return self._source.label(values.T, couples, couples is None, "value")

    def _groups(self, book: Book, times: pd.Index, period: bool) -> list[list[Group]]:
        """Gather the lives who share their rates and their interest, for each year of valuation."""
        (rates, term, deferred), ages = book.contracts.columns, book.ages
        single, until = single_ages(self._closing), ages + book.contracts.reach
        shared = [np.floor(ages + SAME_AGE), np.searchsorted(single, ages + SAME_AGE), rates]
        # A smooth hazard's a_x comes from the neighbours, so a line's last one depends on its end.
        smooth = self._closing.projector.smooth
        shared += [np.isinf(term), smooth * np.searchsorted(single, until - SAME_AGE)]
        members = pd.RangeIndex(len(ages)).groupby(distinct_cases(*shared)[1]).values()
        groups, horizon = [], self._years_followed(ages, until)
        for rows in sorted(map(np.asarray, members), key=lambda rows: -horizon[rows].max()):
            age = ages[rows].min()
            payments = book.contracts.of(rates[rows[0]], term[rows, None], deferred[rows, None])
            try:
                lines = self._lifelines(age, until[rows].max(), times, follow=not period)
            except ValueError as error:
                where = name_rows(book.labels[rows])
                raise ValueError(f"Cannot value {where} of the book. {error}") from None
            starts = ages[rows] - lines[0].ages[0]
            groups.append([Group(line, starts, book.amounts[rows], payments) for line in lines])
        return groups


def _value(payments: Payments, schedule: Schedule, line: Lifeline) -> Array:
    return payments.value(Life(schedule, line.start))


def _life_in_future(
    future: Reader, year: float, period: bool, age: float, years: float, on_death: bool
) -> Life:
    when = {"year": year} if period else {"cohort": year - np.floor(age + SAME_AGE)}
    table = future.life_table(age=age, until=age + years, **when)
    return Life(built_from(table)[0], age - table.ages[0])
