"""The methods that `Forecast` and `Simulation` share: life tables, annuities and fan charts."""

from collections.abc import Sequence
from copy import copy
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import listing, require_number
from mortglm._per_life import age_index
from mortglm._typing import Array
from mortglm.forecast import fan_charts, life_tables
from mortglm.forecast.arguments import Number, Numbers, PerLife, read_numbers, read_times
from mortglm.forecast.basis import futures
from mortglm.forecast.closing import Close
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.portfolio import book_values
from mortglm.forecast.present_values import expected_present_values, projected_life
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors, as_projectors, locate
from mortglm.forecast.sources import MAX_NUMBERS, Source
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.basis_mixin import read_factor
from mortglm.tables.blending import read_blend_ages
from mortglm.tables.factors import FactorLike
from mortglm.tables.life_table import LifeTable
from mortglm.tables.valuation_mixin import life_from_table
from mortglm.valuation.book import Book, as_book_frame
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.interest import InterestLike
from mortglm.valuation.joint import CACHED_LIVES, JointLives

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The type of a result, for the overloads. Several ages at several times always give a DataFrame.
# Several populations count as several ages do, which the types cannot tell.
#
#                                         Forecast    Simulation
#   Single    one age at one time         float       Series
#   Several   several ages, or times      Series      DataFrame
Single = TypeVar("Single")
Several = TypeVar("Several")

_NUMBERS_PER_COUPLE = 360  # on one path: two tables of about 60 ages, with three columns


class ProjectedTables(Generic[Single, Several]):
    """Life tables of the fitted and the projected years, by population, on one path or on many."""

    _checks_plausibility = False

    def __init__(self, projectors: Projector | Projectors, source: Source, close: Close) -> None:
        self._close = close
        self._axis = PopulationAxis.of(
            as_projectors(projectors), source, close, checks=self._checks_plausibility
        )

    @property
    def labels(self) -> pd.Index | None:
        """The populations, with a level for each column that tells them apart; None for one."""
        return self._axis.labels

    @property
    def ages(self) -> pd.Index:
        """The fitted ages; of several populations, those that they all have."""
        by_population = self._axis.each(lambda projection: projection.projector.ages)
        return pd.Index(integers_if_whole(reduce(np.intersect1d, by_population)), name="age")

    @property
    def years(self) -> pd.Index:
        """The years after the last fitted one."""
        return self._axis.projector(0).forecast_years()

    def __getitem__(self, key: object) -> Self:
        """Return one population's future, or that of some, on the same paths."""
        if self.labels is None:
            raise TypeError(f"{self!r} is of one population, so there is none to select.")
        view = copy(self)
        view._axis = self._axis.take(*locate(self.labels, key))  # noqa: SLF001
        return view

    # Without this, Python would iterate by asking for the labels 0, 1, 2, ...
    __iter__ = None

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
            With one table for each path of a simulation, each population, and each year or cohort.
        """
        if age is None and cohort is not None:
            age = max(self._axis.each(partial(life_tables.first_age_of_cohorts, cohort=cohort)))
        times = read_times(year, cohort, default=self.years)
        first_age = self._first_age() if age is None else require_number("age", age)
        return life_tables.build_life_table(
            self._axis, first_age, until, times, cuts_last_interval=True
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
            A simulation has a row for each path, and the rest as columns. Several populations add
            an outer level: to a forecast's rows, or to a simulation's columns.
        """
        ages = self._read_ages(age)
        last_age = life_tables.read_until(until)
        times = read_times(year, cohort, default=self.years)
        values = life_tables.life_expectancies(self._axis, ages, last_age, times)
        return self._axis.label_by_age(values, age_index(age), times, "life_expectancy")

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
            path by path, so take both from one future, as in ``future["male"].joint(
            future["female"], ages)``. Futures of several populations are paired by label.
        ages, status
            As in ``LifeTable.joint``.
        year, period
            As in `annuity`, for one year.
        """
        valuation_year = require_number("year", self.years[0] if year is None else year)
        if isinstance(other, LifeTable) and other.labels is None:
            axis = self._axis
            second = partial(life_from_table, other)
        elif isinstance(other, ProjectedTables) and self._can_pair_with(other):
            axis, other_axis = self._axis.paired_with(other._axis)  # noqa: SLF001
            second = partial(projected_life, other_axis, valuation_year, period)
        else:
            raise ValueError(
                f"{self!r} cannot be paired with {other!r}. Give one life table, a forecast for a "
                "forecast, or a simulation with as many paths for a simulation."
            )
        first = partial(projected_life, axis, valuation_year, period)

        # On many paths fewer lives are cached, so that their tables stay within the limit.
        n_within_limit = MAX_NUMBERS // (_NUMBERS_PER_COUPLE * getattr(self, "nsim", 1) * len(axis))
        n_cached = min(max(n_within_limit, 1), CACHED_LIVES)
        couples = JointLives((first, second), ages, status, partial(_label_couples, axis), n_cached)
        n_couples = max(np.size(age) for age in couples.ages)
        axis.check_size(n_couples, "fewer couples at a time")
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
            If the future has several populations, the columns of its `labels` say each life's.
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
        read = partial(
            Book.read,
            interest=interest,
            term=term,
            deferred=deferred,
            due=due,
            frequency=frequency,
            growth=growth,
        )
        times = read_times(year, cohort=None, default=self.years[0])
        values = book_values(
            self._axis, as_book_frame(book), read, times.labels, period=period, lifetimes=lifetimes
        )
        return self._axis.source.label(values, None if times.is_scalar else times.labels, "value")

    def scaled(self, factor: FactorLike, *, on: str = "rate") -> Self:
        """The future with its mortality multiplied, as by 0.8 in a 20 % longevity shock.

        The arguments are as in ``LifeTable.scaled``. The factor applies in every year, and to the
        closed tables' oldest ages too. A simulation keeps its paths.
        """
        projectors = futures.scaled(self._axis, read_factor(factor, on), on)
        return with_projectors(self, projectors, "law")

    def blend(self, other: "ProjectedTables | LifeTable", *, ages: tuple[float, float]) -> Self:
        """The future that passes from this one into another, as in ``LifeTable.blend``.

        Parameters
        ----------
        other : LifeTable, Forecast or Simulation
            A table holds in every year. A future needs this one's years, from the last fitted one
            on. Two simulations are paired path by path, and several populations by label.
        ages : (first, last)
            Beyond its fitted ages, a future has the rates of its closed tables.
        """
        if isinstance(other, LifeTable):
            second: PopulationAxis | LifeTable = other
        elif isinstance(other, ProjectedTables) and (
            axis_of(other).source.labels is None or self._can_pair_with(other)
        ):
            second = axis_of(other)
        else:
            raise ValueError(
                f"{self!r} cannot be blended with {other!r}. Give a life table, a forecast, or to "
                "a simulation one with as many paths."
            )
        projectors = futures.blended(self._axis, second, read_blend_ages(ages))
        return with_projectors(self, projectors, "law")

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
        return fan_charts.plot_future(self._axis, which, self._read_ages(age), until, ax)

    def _first_age(self) -> float:
        """Return the youngest age that every population has."""
        return float(max(self._axis.each(lambda projection: projection.projector.ages[0])))

    def _read_ages(self, age: ArrayLike | None) -> Array:
        return read_numbers("age", self._first_age() if age is None else age).astype(float)

    def _can_pair_with(self, other: "ProjectedTables") -> bool:
        """Whether a path of this future and the same path of `other` make one future."""
        return getattr(self, "nsim", None) == getattr(other, "nsim", None)

    def _describe_populations(self) -> str:
        """Return the populations' part of a repr."""
        if self.labels is None:
            return ""
        noun = "population" if len(self.labels) == 1 else "populations"
        return f"{len(self.labels)} {noun} by {listing(self.labels.names)}, "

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
        ages = self._read_ages(age)
        values = expected_present_values(self._axis, ages, contracts, times, period=period)
        return self._axis.label_by_age(values, age_index(age), times, name)


Future = TypeVar("Future", bound=ProjectedTables)


def axis_of(future: ProjectedTables) -> PopulationAxis:
    """Return the populations of a forecast or a simulation."""
    return future._axis  # noqa: SLF001


def projectors_of(future: ProjectedTables) -> Projectors:
    """Return the labelled projectors of a forecast or a simulation."""
    axis = future._axis  # noqa: SLF001
    return Projectors(axis.labels, axis.projector, axis.selection)


def with_projectors(future: Future, projectors: Projectors, close: Close | None = None) -> Future:
    """Return a future that is derived from this one: other projectors, on the same seeds.

    It has the same class, sources of uncertainty and identity of paths, and by default the same
    closing.
    """
    derived = copy(future)
    source = future._axis.source  # noqa: SLF001
    closing = future._close if close is None else close  # noqa: SLF001
    ProjectedTables.__init__(derived, projectors, source, closing)
    return derived


def _label_couples(axis: PopulationAxis, values: Array, couples: pd.Index | None) -> Any:
    """Label an array of couples by tables, which are by path and population."""
    return axis.label(values.T.reshape(-1, len(axis), len(values)), couples, "value")
