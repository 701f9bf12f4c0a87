"""The methods of `LifeTable` that give present values of annuities and insurances."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import label, require_choice, warn
from mortglm._per_life import label_by_life_and_table, warning_once
from mortglm._typing import Array
from mortglm.schedules.fractional_ages import FRACTIONAL_ASSUMPTIONS
from mortglm.tables.books import TableBook
from mortglm.tables.life_table_base import (
    FloatOrSeries,
    LifeTableBase,
    OneAge,
    schedule_and_truncation,
)
from mortglm.valuation.book import By, Terms, as_book_frame, read_groups
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.dates import DateLike
from mortglm.valuation.joint import JointLives, LifeFactory
from mortglm.valuation.statuses import Life

# The argument ``interest=``: one rate, a rate for each age, or spot rates by term.
InterestOption: TypeAlias = ArrayLike | Mapping[Any, float]

_NEGLIGIBLE_SURVIVORS = 1e-5  # a share of the lives that no insurance's fifth decimal would show


class ValuationMixin(LifeTableBase):
    """The annuities and insurances of `LifeTable`. The arithmetic is in `mortglm.valuation`."""

    @overload
    def annuity(
        self,
        age: OneAge | None = ...,
        *,
        interest: InterestOption,
        due: bool = ...,
        term: ArrayLike | None = ...,
        deferred: ArrayLike = ...,
        frequency: float = ...,
        growth: float = ...,
        fractional: str | None = ...,
    ) -> FloatOrSeries: ...
    @overload
    def annuity(
        self,
        age: ArrayLike,
        *,
        interest: InterestOption,
        due: bool = ...,
        term: ArrayLike | None = ...,
        deferred: ArrayLike = ...,
        frequency: float = ...,
        growth: float = ...,
        fractional: str | None = ...,
    ) -> pd.Series | pd.DataFrame: ...
    def annuity(
        self,
        age: ArrayLike | None = None,
        *,
        interest: InterestOption,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        fractional: str | None = None,
    ) -> float | pd.Series | pd.DataFrame:
        r"""The present value of a life annuity of 1 a year, paid at the end of each year.

        .. math:: a_x = \sum_{k \ge 1} (1 + g)^{k - 1} (1 + i_k)^{-k} \, {}_kp_x

        Parameters
        ----------
        age : float or list of float, optional
            The age at valuation; the table's first by default.
        interest : float, one for each age, or a curve
            The effective yearly rate: 0.02 for 2 %. A curve holds spot rates by years from the
            valuation, as a dict or as a Series whose index is named ``"term"``. Forward rates are
            constant between its terms, and its last spot rate holds for all longer ones.
        due : bool
            Pay at the start of each period instead.
        term : float, or one for each age, optional
            Pay for at most this many years, counted from the end of the deferment.
        deferred : float, or one for each age
            Years before the first period starts.
        frequency : int or np.inf
            Payments a year, each of ``1 / frequency``; ``np.inf`` pays continuously.
        growth : float
            The first year of payments is of 1, and each later one this much more than the one
            before: 0.02 for 2 %. Nothing grows during the deferment.
        fractional : str, optional
            As in `survival`.

        Notes
        -----
        Series with a value for each age are matched by their labels. A Series of spot rates that is
        as long as a list of ages is read as a rate for each age, with a warning; a dict never is.
        On a closed table, a `term` that goes beyond its end is an error.
        """
        contracts = Contracts(
            age, interest, term, deferred, due=due, frequency=frequency, growth=growth
        )
        return self._present_values(age, contracts, fractional)

    @overload
    def insurance(
        self,
        age: OneAge | None = ...,
        *,
        interest: InterestOption,
        term: ArrayLike | None = ...,
        deferred: ArrayLike = ...,
        endowment: float = ...,
        frequency: float = ...,
        fractional: str | None = ...,
    ) -> FloatOrSeries: ...
    @overload
    def insurance(
        self,
        age: ArrayLike,
        *,
        interest: InterestOption,
        term: ArrayLike | None = ...,
        deferred: ArrayLike = ...,
        endowment: float = ...,
        frequency: float = ...,
        fractional: str | None = ...,
    ) -> pd.Series | pd.DataFrame: ...
    def insurance(
        self,
        age: ArrayLike | None = None,
        *,
        interest: InterestOption,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        fractional: str | None = None,
    ) -> float | pd.Series | pd.DataFrame:
        r"""The present value of 1, paid at the end of the year of death.

        .. math:: A_x = \sum_{k \ge 1} (1 + i_k)^{-k} \, ({}_{k-1}p_x - {}_kp_x)

        Parameters
        ----------
        age, interest, fractional
            As in `annuity`.
        term : float, or one for each age, optional
            Cover this many years, counted from the end of the deferment; by default, all of life.
        deferred : float, or one for each age
            Years before the cover starts.
        endowment : bool or float
            Also pay 1, or this amount, to those alive at the end of the term.
        frequency : int or np.inf
            Pay at the end of this part of a year: 12 for the month of death, and ``np.inf`` for
            its moment.
        """
        contracts = Contracts(
            age, interest, term, deferred, on_death=True, endowment=endowment, frequency=frequency
        )
        return self._present_values(age, contracts, fractional)

    def joint(
        self, other: LifeTableBase, ages: Sequence[ArrayLike] | Array, *, status: str = "joint"
    ) -> JointLives[FloatOrSeries | pd.DataFrame]:
        """A person of this table and one of another, for annuities and insurances on both.

        Parameters
        ----------
        other : LifeTable
            The second person's. Two sets of tables are paired by label.
        ages : pair
            The two ages. For many couples, a tuple of two lists or Series.
        status : {"joint", "last", "reversionary"}
            See `JointLives`.
        """
        other, labels = self._pair_with(other)
        lives = (partial(lives_of_table, self), partial(lives_of_table, other))
        return JointLives(lives, ages, status, partial(label_by_life_and_table, labels))

    def value(
        self,
        book: pd.DataFrame,
        *,
        interest: InterestOption,
        year: float | None = None,
        date: DateLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        by: By = None,
    ) -> FloatOrSeries:
        r"""The present value of a book of pensions.

        .. math:: V = \sum_j \text{amount}_j \, (a_{x_j} + \text{share}_j \, a_{x_j|y_j})

        The arguments are as in ``Forecast.value``, but the rates are the same in every year. Only
        dates of birth need `year` or `date`. In a set of tables, the columns that are named as its
        labels say which is each life's.
        """
        frame = as_book_frame(book)
        groups, labels = read_groups(frame, by)
        terms = Terms(interest, term, deferred, due, frequency, growth)
        values = TableBook(self, frame, terms, groups, year, date).values()
        return float(values[0]) if labels is None else pd.Series(values, labels, name="value")

    def cash_flows(
        self,
        book: pd.DataFrame,
        *,
        interest: InterestOption = 0,
        year: float | None = None,
        date: DateLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        by: By = None,
    ) -> pd.Series | pd.DataFrame:
        """The expected payments of a book of pensions, by the calendar year in which they fall.

        All is as in ``Forecast.cash_flows``. Without `year` or `date`, the valuation is at the
        start of year 0.
        """
        frame = as_book_frame(book)
        groups, labels = read_groups(frame, by)
        terms = Terms(interest, term, deferred, due, frequency, growth)
        flows, years = TableBook(self, frame, terms, groups, year, date).cash_flows()
        if labels is None:
            return pd.Series(flows[0], years, name="cash_flow")
        return pd.DataFrame(flows, labels, years)

    def _present_values(
        self, age: ArrayLike | None, contracts: Contracts, fractional: str | None
    ) -> float | pd.Series | pd.DataFrame:
        """Return the expected present value of each age's contract, in each table."""
        require_choice("fractional", fractional, [None, *FRACTIONAL_ASSUMPTIONS])
        first_age = self.ages[0]
        ages = np.asarray(first_age if age is None else age, dtype=float)

        def present_value(start: float, rate: float, term: float, deferred: float) -> Array:
            payments = contracts.payments(rate, term, deferred)
            life = Life(self._schedule, start, fractional)
            if payments.term < np.inf:
                self._stop_time(
                    start, first_age + start + payments.horizon
                )  # checks the table's end
            elif payments.on_death:
                _warn_if_outlived(life, first_age + start)
            return payments.value(life)

        with warning_once():
            self._warn_of_tail(until=(ages + contracts.horizon).max(initial=0))
            return self._evaluate_by_age(age, present_value, *contracts.columns)


def lives_of_table(table: LifeTableBase) -> LifeFactory:
    """Return the maker of a table's people."""
    return lru_cache(partial(_life_from_table, table))


def _life_from_table(table: LifeTableBase, age: float, years: float, on_death: bool) -> Life:
    """Return a table's person of this age, for a contract of so many years.

    `on_death` says whether the contract is an insurance.
    """
    until = age + years if years < np.inf else None
    table.life_expectancy(age, until)  # checks both ages, and warns of the table's tail
    schedule, _ = schedule_and_truncation(table)
    life = Life(schedule, age - table.ages[0])
    if on_death and years == np.inf:
        _warn_if_outlived(life, age)
    return life


def _warn_if_outlived(life: Life, age: float) -> None:
    """Warn if a whole-life insurance misses the deaths after the end of a closed table."""
    if life.tail_rate is not None:
        return
    end = life.breaks[-1:]
    survivors = life.survival(end).max()
    if survivors > _NEGLIGIBLE_SURVIVORS:
        warn(
            f"{100 * survivors:.2g} % of those aged {label(age)} outlive the table, which ends at "
            f"{label(age + end[0])}, and the insurance pays nothing for them.",
            kind="outlived",
            remedy="Give a term, or extend the table with close_rates.",
        )
