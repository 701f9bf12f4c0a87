"""The methods that `Forecast` and `Simulation` share: life tables, annuities and fan charts."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_number
from mortglm._per_life import age_index
from mortglm._typing import Array
from mortglm.forecast import fan_charts, life_tables
from mortglm.forecast.arguments import Number, Numbers, PerLife, read_ages, read_times
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.portfolio import book_values
from mortglm.forecast.present_values import expected_present_values, projected_life
from mortglm.forecast.projection import Projection
from mortglm.forecast.projector import Projector
from mortglm.forecast.sources import MAX_NUMBERS, CentralPath, SampledPaths
from mortglm.plots.fans import plot_fans
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.life_table import LifeTable
from mortglm.tables.valuation_mixin import life_from_table
from mortglm.valuation.book import Book
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.interest import InterestLike
from mortglm.valuation.joint import CACHED_LIVES, JointLives

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The type of a result, for the overloads. Several ages at several times always give a DataFrame.
#
#                                         Forecast    Simulation
#   Single    one age at one time         float       Series
#   Several   several ages, or times      Series      DataFrame
Single = TypeVar("Single")
Several = TypeVar("Several")

_NUMBERS_PER_COUPLE = 360  # on one path: two tables of about 60 ages, with three columns


class ProjectedTables(Generic[Single, Several]):
    """Life tables of the fitted and the projected years, on one path or on many."""

    def __init__(
        self, projector: Projector, source: CentralPath | SampledPaths, close: Close
    ) -> None:
        self._projector = projector
        self._source = source
        self._projection = Projection(projector, source, Closing(projector, close))
        self.ages = pd.Index(integers_if_whole(projector.ages), name="age")
        self.years = projector.forecast_years()

    def life_table(
        self,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        until: float | None = None,
    ) -> LifeTable:
        """Period or cohort life tables, joining fitted and projected years.

        Parameters
        ----------
        year, cohort : int or list of int, optional
            As in `life_expectancy`.
        age : float, optional
            The table starts with the interval that holds this age. By default the youngest for
            which there are rates.
        until : float, optional
            The age at which to stop, which shortens the horizon that a cohort needs.

        Returns
        -------
        LifeTable
            With one table for each year or cohort, and in a simulation for each path as well.
        """
        if age is None and cohort is not None:
            age = life_tables.first_age_of_cohorts(self._projection, cohort)
        times = read_times(year, cohort, default=self.years)
        first_age = float(self.ages[0]) if age is None else require_number("age", age)
        return life_tables.build_life_table(
            self._projection, first_age, until, times, cuts_last_interval=True
        )

    # fmt: off
    @overload
    def life_expectancy(
        self, age: Number | None = None, *, year: Number, until: float | None = None,
    ) -> Single: ...
    @overload
    def life_expectancy(
        self, age: Number | None = None, *, cohort: Number, until: float | None = None,
    ) -> Single: ...
    @overload
    def life_expectancy(
        self, age: Number | None = None, *, year: Numbers | None = None,
        cohort: Numbers | None = None, until: float | None = None,
    ) -> Several: ...
    @overload
    def life_expectancy(
        self, age: Numbers, *, year: Number, until: float | None = None,
    ) -> Several: ...
    @overload
    def life_expectancy(
        self, age: Numbers, *, cohort: Number, until: float | None = None,
    ) -> Several: ...
    @overload
    def life_expectancy(
        self, age: Numbers, *, year: Numbers | None = None, cohort: Numbers | None = None,
        until: float | None = None,
    ) -> pd.DataFrame: ...
    # fmt: on
    def life_expectancy(
        self,
        age: ArrayLike | None = None,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        until: float | None = None,
    ) -> Single | Several | pd.DataFrame:
        r"""Period or cohort life expectancy.

        .. math:: e_x = \int_x^{until} \exp\Big(-\int_x^u \mu\Big) \, du

        Parameters
        ----------
        age : float or list of float, optional
            The youngest fitted age by default.
        year : int or list of int, optional
            For period values, from the rates of that year alone. By default every forecast year.
        cohort : int or list of int, optional
            For the people born that year, who meet the rate of age x in year ``cohort + x``.
        until : float, optional
            Count the years lived before this age only.

        Returns
        -------
        float, Series or DataFrame
            A forecast gives one value for each age and each year or cohort, with the ages as rows.
            A simulation has a row for each path, and the rest as columns.
        """
        ages = read_ages(age, default=self.ages[0])
        last_age = life_tables.read_until(until)
        times = read_times(year, cohort, default=self.years)
        values = life_tables.life_expectancies(self._projection, ages, last_age, times)
        return self._source.label_by_age(values, age_index(age), times, "life_expectancy")

    # fmt: off
    @overload
    def annuity(
        self, age: Number, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
    ) -> Single: ...
    @overload
    def annuity(
        self, age: Number, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
    ) -> Several: ...
    @overload
    def annuity(
        self, age: Numbers, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
    ) -> Several: ...
    @overload
    def annuity(
        self, age: Numbers, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
    ) -> pd.DataFrame: ...
    # fmt: on
    def annuity(
        self,
        age: ArrayLike,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
    ) -> Single | Several | pd.DataFrame:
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
        contracts = Contracts(
            age, interest, term, deferred, due=due, frequency=frequency, growth=growth
        )
        return self._present_values("annuity", age, contracts, year, cohort, period=period)

    # fmt: off
    @overload
    def insurance(
        self, age: Number, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
    ) -> Single: ...
    @overload
    def insurance(
        self, age: Number, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
    ) -> Several: ...
    @overload
    def insurance(
        self, age: Numbers, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
    ) -> Several: ...
    @overload
    def insurance(
        self, age: Numbers, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
    ) -> pd.DataFrame: ...
    # fmt: on
    def insurance(
        self,
        age: ArrayLike,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        period: bool = False,
    ) -> Single | Several | pd.DataFrame:
        """The present value of 1 at the end of the year of death, following the cohort.

        ``age``, ``year``, ``cohort`` and ``period`` are as in `annuity`, and the other options
        as in ``LifeTable.insurance``.
        """
        contracts = Contracts(
            age, interest, term, deferred, on_death=True, endowment=endowment, frequency=frequency
        )
        return self._present_values("insurance", age, contracts, year, cohort, period=period)

    # fmt: off
    @overload
    def joint(
        self, other: "ProjectedTables | LifeTable",
        ages: tuple[Number, Number] | list[int] | list[float] | np.ndarray, *,
        status: str = "joint", year: int | None = None, period: bool = False,
    ) -> JointLives[Single]: ...
    @overload
    def joint(
        self, other: "ProjectedTables | LifeTable",
        ages: tuple[Numbers, Numbers | Number] | tuple[Number, Numbers], *, status: str = "joint",
        year: int | None = None, period: bool = False,
    ) -> JointLives[Several]: ...
    # fmt: on
    def joint(
        self,
        other: "ProjectedTables | LifeTable",
        ages: Any,
        *,
        status: str = "joint",
        year: int | None = None,
        period: bool = False,
    ) -> JointLives[Single] | JointLives[Several]:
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
        valuation_year = require_number("year", self.years[0] if year is None else year)
        first = partial(projected_life, self._projection, valuation_year, period)
        has_same_paths = getattr(self, "nsim", None) == getattr(other, "nsim", None)
        if isinstance(other, LifeTable) and other.labels is None:
            second = partial(life_from_table, other)
        elif isinstance(other, ProjectedTables) and has_same_paths:
            second = partial(projected_life, other._projection, valuation_year, period)  # noqa: SLF001
        else:
            raise ValueError(
                f"{self!r} cannot be paired with {other!r}. Give one life table, a forecast for a "
                "forecast, or a simulation with as many paths for a simulation."
            )

        # On many paths fewer lives are cached, so that their tables stay within the limit.
        n_within_limit = MAX_NUMBERS // (_NUMBERS_PER_COUPLE * getattr(self, "nsim", 1))
        n_cached = min(max(n_within_limit, 1), CACHED_LIVES)
        couples = JointLives((first, second), ages, status, self._label_couples, n_cached)
        n_couples = max(np.size(age) for age in couples.ages)
        self._source.check_size(n_couples, "fewer couples at a time")
        return couples

    # fmt: off
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, year: Number | None = None,
        due: bool = False, term: PerLife | None = None, deferred: PerLife = 0,
        frequency: float = 1, growth: float = 0, period: bool = False, lifetimes: bool = False,
    ) -> Single: ...
    @overload
    def value(
        self, book: pd.DataFrame, *, interest: InterestLike, year: Numbers, due: bool = False,
        term: PerLife | None = None, deferred: PerLife = 0, frequency: float = 1,
        growth: float = 0, period: bool = False, lifetimes: bool = False,
    ) -> Several: ...
    # fmt: on
    def value(
        self,
        book: pd.DataFrame,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
        lifetimes: bool = False,
    ) -> Single | Several:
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
        lives = Book.read(
            book,
            self._projection.closing.ages,
            interest=interest,
            term=term,
            deferred=deferred,
            due=due,
            frequency=frequency,
            growth=growth,
        )
        times = read_times(year, cohort=None, default=self.years[0])
        values = book_values(
            self._projection, lives, times.labels, period=period, lifetimes=lifetimes
        )
        return self._source.label(values, None if times.is_scalar else times.labels, "value")

    def plot(
        self,
        which: str | None = None,
        *,
        age: ArrayLike | None = None,
        until: float | None = None,
        ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
    ) -> "Figure":
        """Draw a fan chart, with bands of 50, 80 and 95 %.

        Parameters
        ----------
        which : str, optional
            The name of an index, ``"rate"``, or ``"life_expectancy"`` (period), whose bands only
            a simulation has. By default every period index, or else the rate.
        age : float or list of float, optional
            For a rate or life expectancy, with a panel for each; the youngest by default.
        until : float, optional
            As in `life_expectancy`.
        ax : Axes, optional
            Or a list of them, for several indices or ages.
        """
        which = fan_charts.choose_subject(self._projector, which)
        if which == "rate":
            ages = read_ages(age, default=self.ages[0])
            return plot_fans(fan_charts.rate_fans(self._projection, ages), log=True, ax=ax)
        if which == "life_expectancy":
            ages = read_ages(age, default=self.ages[0])
            return plot_fans(fan_charts.expectancy_fans(self._projection, ages, until), ax=ax)
        return plot_fans(fan_charts.index_fans(self._projection, which), ax=ax)

    def _present_values(
        self,
        name: str,
        age: ArrayLike,
        contracts: Contracts,
        year: ArrayLike | None,
        cohort: ArrayLike | None,
        *,
        period: bool,
    ) -> Single | Several | pd.DataFrame:
        if period and cohort is not None:
            raise ValueError("period=True takes the rates of one year: give year, not cohort.")
        times = read_times(year, cohort, default=self.years[0])
        ages = read_ages(age, default=self.ages[0])
        values = expected_present_values(self._projection, ages, contracts, times, period=period)
        return self._source.label_by_age(values, age_index(age), times, name)

    def _label_couples(self, values: Array, couples: pd.Index | None) -> Any:
        return self._source.label(values.T, couples, "value")
