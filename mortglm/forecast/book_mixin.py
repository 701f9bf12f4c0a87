"""The methods of `Forecast` and `Simulation` that take a book of pensions."""

from typing import Generic, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._per_life import warning_once
from mortglm.forecast.arguments import (
    Number,
    Numbers,
    PerLife,
    Several,
    Single,
    Times,
    read_times,
    year_of,
)
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.portfolio import Portfolio
from mortglm.tables.books import until_last_payment
from mortglm.valuation.book import By, Terms, as_book_frame, read_groups
from mortglm.valuation.dates import DateLike
from mortglm.valuation.interest import InterestLike


class BookMixin(Generic[Single, Several]):
    """The value and the cash flows of a book. The work is in `portfolio`."""

    _axis: PopulationAxis

    # fmt: off
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, year: Number | None = None,
        date: DateLike | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        lifetimes: bool = False, by: None = None,
    ) -> Single: ...
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, year: Numbers, date: None = None,
        due: bool = False, term: PerLife | None = None, deferred: PerLife = 0, frequency: float = 1,
        growth: float = 0, period: bool = False, lifetimes: bool = False, by: None = None,
    ) -> Several: ...
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, by: By, year: Number | None = None,
        date: DateLike | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        lifetimes: bool = False,
    ) -> Several: ...
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, by: By, year: Numbers,
        date: None = None,
        due: bool = False, term: PerLife | None = None, deferred: PerLife = 0,
        frequency: float = 1, growth: float = 0, period: bool = False, lifetimes: bool = False,
    ) -> pd.DataFrame: ...
    # fmt: on
    def value(
        self,
        book: pd.DataFrame,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        date: DateLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
        lifetimes: bool = False,
        by: By = None,
    ) -> Single | Several | pd.DataFrame:
        r"""The present value of a book of pensions, with each life on its own line.

        .. math:: V = \sum_j \text{amount}_j \, (a_{x_j, t} + \text{share}_j \, a_{x_j|y_j, t})

        Parameters
        ----------
        book : DataFrame
            A row for each member, with these columns:

            - ``age``, exact at the valuation, or ``birth``, a date or a decimal year.
            - ``amount``, the yearly pension.
            - The covariates that the future leaves open, such as ``sex``.
            - Optionally ``deferred``, ``term`` and ``growth``, in place of those keywords.
            - Optionally ``guarantee``: the first years of payment, which are paid in full if the
              member lives to the end of any deferment.
            - Optionally ``spouse_age`` or ``spouse_birth``, with ``spouse_sex`` and
              ``spouse_share``. The spouse has the member's other covariates, dies independently,
              and gets that share of each payment that falls after the member's death, during a
              guarantee too. A blank age or birth means no spouse.
              If ``cohort`` is a covariate, a spouse needs ``spouse_cohort``.
            - For select rates, ``entry_age``, ``entry`` (a date, a decimal year or an age) or
              ``duration`` (the years since entry, at the valuation). The duration then runs along
              the member's life. Spouses, and members with a blank, get the future's own duration.
        interest, year, date, due, term, deferred, frequency, growth, period
            As in `annuity`.
        lifetimes : bool
            In a simulation, also draw when each life dies, a row being one person. The mean stays
            the same, and the variance gains the part that a larger book would diversify. The draws
            follow from the simulation's seed and the book's ages and amounts.
        by : str or list of str, optional
            Split the value by these columns of the book.

        Returns
        -------
        float, Series or DataFrame
            A forecast gives one total for each group and year, and a simulation one for each path
            as well.

        Notes
        -----
        A forecast sums life by life. A simulation interpolates between a few lives of each age, and
        both interpolate in a covariate with many values. Either changes a value by less than one
        part in a million. An entry between birthdays is interpolated too, which can move a step in
        the select rates by up to three months. Drawn lifetimes cost time for every life on every
        path.
        """
        terms = Terms(interest, term, deferred, due, frequency, growth)
        times = self._times_of_valuation(year, date)
        portfolios, groups = self._portfolios(book, terms, times, date, by, period)
        values = np.concatenate([each.values(lifetimes=lifetimes) for each in portfolios], axis=2)
        if groups is not None and not times.is_scalar:
            return self._axis.source.label_grid(values, groups, times.labels)
        labels = groups if times.is_scalar else times.labels
        return self._axis.source.label(values.reshape(len(values), -1), labels, "value")

    # fmt: off
    @overload
    def cash_flows(
        self, book: pd.DataFrame, *, interest: InterestLike = 0, year: float | None = None,
        date: DateLike | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        by: None = None,
    ) -> Several: ...
    @overload
    def cash_flows(
        self, book: pd.DataFrame, *, by: By, interest: InterestLike = 0, year: float | None = None,
        date: DateLike | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
    ) -> pd.DataFrame: ...
    # fmt: on
    def cash_flows(
        self,
        book: pd.DataFrame,
        *,
        interest: InterestLike = 0,
        year: float | None = None,
        date: DateLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
        by: By = None,
    ) -> Several | pd.DataFrame:
        r"""The expected payments of a book of pensions, by the calendar year in which they fall.

        .. math:: C_k = \sum_{s : \lfloor t + s \rfloor = k} (1 + i_s)^{-s} \, E(\text{paid at } s)

        Parameters
        ----------
        book, year, date, due, term, deferred, frequency, growth, period, by
            As in `value`, for one time of valuation.
        interest : float or curve
            Discount each payment from its own time. The years then add up to `value`. By default
            nothing is discounted.

        Returns
        -------
        Series or DataFrame
            By year, from that of the valuation on. A forecast has a row for each group, and a
            simulation a row for each path.

        Notes
        -----
        Yearly payments after whole years of deferment fall on the valuation's anniversaries, so
        that year k is discounted for k less the year of valuation. Any others fall at several times
        within a year, and no one factor discounts their total exactly: pass `interest` for that.
        """
        terms = Terms(interest, term, deferred, due, frequency, growth)
        times = self._times_of_valuation(year, date)
        if not times.is_scalar:
            raise ValueError("cash_flows takes one year of valuation. Make a call for each.")
        (portfolio,), groups = self._portfolios(book, terms, times, date, by, period)
        flows, years = until_last_payment(portfolio.cash_flows(), portfolio.first_year)
        if groups is not None:
            return self._axis.source.label_grid(flows, groups, years)
        return self._axis.source.label(flows[:, 0], years, "cash_flow")

    def _times_of_valuation(self, year: ArrayLike | None, date: DateLike | None) -> Times:
        first_year = self._axis.reference.projector(0).forecast_years()[0]
        return read_times(year_of(date, year), cohort=None, default=first_year)

    def _portfolios(
        self,
        book: pd.DataFrame,
        terms: Terms,
        times: Times,
        date: DateLike | None,
        by: By,
        period: bool,
    ) -> tuple[list[Portfolio], pd.Index | None]:
        """Return the book on this future at the times in turn, and the labels of its groups."""
        frame = as_book_frame(book)
        groups, labels = read_groups(frame, by)
        when = times.labels.astype(float).tolist() if date is None else [date]
        covariates = self._axis.covariates
        follows_lives = covariates is not None and covariates.follows_lives
        batches = [[time] for time in when] if follows_lives else [when]
        with warning_once():
            # The last comes first, so that an error names a horizon that is enough for all.
            portfolios = [
                Portfolio(self._axis, frame, terms, batch, groups, period=period)
                for batch in reversed(batches)
            ]
        return portfolios[::-1], labels
