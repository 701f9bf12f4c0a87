"""The methods that `Forecast` and `Simulation` share: life tables, annuities and fan charts."""

from collections.abc import Sequence
from copy import copy
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import listing, require_number
from mortglm._per_life import age_index
from mortglm._typing import Array
from mortglm.forecast import fan_charts, life_tables
from mortglm.forecast.arguments import (
    Number,
    Numbers,
    PerLife,
    Several,
    Single,
    read_numbers,
    read_times,
    year_of,
)
from mortglm.forecast.basis import futures
from mortglm.forecast.book_mixin import BookMixin
from mortglm.forecast.closing import Close
from mortglm.forecast.population_axis import PopulationAxis
from mortglm.forecast.present_values import expected_present_values, projected_lives
from mortglm.forecast.projector import Projector
from mortglm.forecast.projectors import Projectors, as_projectors, locate
from mortglm.forecast.sources import Source
from mortglm.schedules.ages import integers_if_whole
from mortglm.tables.basis_mixin import read_factor
from mortglm.tables.blending import read_blend_ages
from mortglm.tables.factors import FactorLike
from mortglm.tables.life_table import LifeTable
from mortglm.tables.valuation_mixin import lives_of_table
from mortglm.valuation.contracts import Contracts
from mortglm.valuation.dates import DateLike
from mortglm.valuation.interest import InterestLike
from mortglm.valuation.joint import JointLives

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _HasPaths(Protocol):
    """A `Simulation`, whose module imports this one."""

    nsim: int


Simulated = TypeVar("Simulated", bound=_HasPaths)


class ProjectedTables(BookMixin[Single, Several]):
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
        by_population = self._axis.reference.each(lambda projection: projection.projector.ages)
        return pd.Index(integers_if_whole(reduce(np.intersect1d, by_population)), name="age")

    @property
    def years(self) -> pd.Index:
        """The years after the last fitted one."""
        return self._axis.reference.projector(0).forecast_years()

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
        date: DateLike | None = None,
    ) -> Single: ...
    @overload
    def annuity(
        self, age: Number, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        date: DateLike | None = None,
    ) -> Several: ...
    @overload
    def annuity(
        self, age: Numbers, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        date: DateLike | None = None,
    ) -> Several: ...
    @overload
    def annuity(
        self, age: Numbers, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, due: bool = False, term: PerLife | None = None,
        deferred: PerLife = 0, frequency: float = 1, growth: float = 0, period: bool = False,
        date: DateLike | None = None,
    ) -> pd.DataFrame: ...
    # fmt: on
    def annuity(
        self,
        age: ArrayLike,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        date: DateLike | None = None,
        due: bool = False,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        frequency: float = 1,
        growth: float = 0,
        period: bool = False,
    ) -> Single | Several | pd.DataFrame:
        r"""The present value of a life annuity of 1 a year, following the annuitant's cohort.

        .. math:: a_{x,t} = \sum_{k \ge 1} (1 + i)^{-k} \exp\Big(-\int_0^k
            \mu_{\lfloor x+s \rfloor, \lfloor t+s \rfloor} \, ds\Big)

        Parameters
        ----------
        age : float or list of float
            The age at valuation.
        year : float or list of float, optional
            The time of valuation: 2013 is the start of that year, and 2013.5 its middle. By default
            the start of the first forecast year.
        cohort : float or list of float, optional
            The time of birth, which is the same as ``year=cohort + age``.
        date : str or date, optional
            The time of valuation as a date, such as ``"2024-03-31"``.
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
        year = year_of(date, year, cohort)
        return self._present_values("annuity", age, contracts, year, cohort, period=period)

    # fmt: off
    @overload
    def insurance(
        self, age: Number, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
        date: DateLike | None = None,
    ) -> Single: ...
    @overload
    def insurance(
        self, age: Number, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
        date: DateLike | None = None,
    ) -> Several: ...
    @overload
    def insurance(
        self, age: Numbers, *, interest: InterestLike, year: Number | None = None,
        cohort: Number | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
        date: DateLike | None = None,
    ) -> Several: ...
    @overload
    def insurance(
        self, age: Numbers, *, interest: InterestLike, year: Numbers | None = None,
        cohort: Numbers | None = None, term: PerLife | None = None, deferred: PerLife = 0,
        endowment: float = False, frequency: float = 1, period: bool = False,
        date: DateLike | None = None,
    ) -> pd.DataFrame: ...
    # fmt: on
    def insurance(
        self,
        age: ArrayLike,
        *,
        interest: InterestLike,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        date: DateLike | None = None,
        term: ArrayLike | None = None,
        deferred: ArrayLike = 0,
        endowment: float = False,
        frequency: float = 1,
        period: bool = False,
    ) -> Single | Several | pd.DataFrame:
        """The present value of 1 at the end of the year of death, following the cohort.

        ``age``, ``year``, ``cohort``, ``date`` and ``period`` are as in `annuity`, and the other
        options as in ``LifeTable.insurance``.
        """
        contracts = Contracts(
            age, interest, term, deferred, on_death=True, endowment=endowment, frequency=frequency
        )
        year = year_of(date, year, cohort)
        return self._present_values("insurance", age, contracts, year, cohort, period=period)

    # fmt: off
    @overload
    def joint(
        self, other: "ProjectedTables | LifeTable",
        ages: tuple[Number, Number] | list[int] | list[float] | np.ndarray, *,
        status: str = "joint", year: float | None = None, period: bool = False,
        date: DateLike | None = None,
    ) -> JointLives[Single]: ...
    @overload
    def joint(
        self, other: "ProjectedTables | LifeTable",
        ages: tuple[Numbers, Numbers | Number] | tuple[Number, Numbers], *, status: str = "joint",
        year: float | None = None, period: bool = False,
        date: DateLike | None = None,
    ) -> JointLives[Several]: ...
    # fmt: on
    def joint(
        self,
        other: "ProjectedTables | LifeTable",
        ages: Any,
        *,
        status: str = "joint",
        year: float | None = None,
        date: DateLike | None = None,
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
        year, date, period
            As in `annuity`, for one year.
        """
        year = year_of(date, year)
        time = require_number("year", self.years[0] if year is None else year)
        if isinstance(other, LifeTable) and other.labels is None:
            axis = self._axis
            second = partial(lives_of_table, other)
        elif isinstance(other, ProjectedTables) and self._can_pair_with(other):
            axis, other_axis = self._axis.paired_with(other._axis)  # noqa: SLF001
            second = partial(projected_lives, other_axis, time, period)
        else:
            raise ValueError(
                f"{self!r} cannot be paired with {other!r}. Give one life table, a forecast for a "
                "forecast, or a simulation with as many paths for a simulation."
            )
        first = partial(projected_lives, axis, time, period)
        couples = JointLives((first, second), ages, status, partial(_label_couples, axis))
        n_couples = max(np.size(age) for age in couples.ages)
        axis.check_size(n_couples, "fewer couples at a time")
        return couples

    def scaled(self, factor: FactorLike, *, on: str = "rate") -> Self:
        """The future with its mortality multiplied, as by 0.8 in a 20 % longevity shock.

        The arguments are as in ``LifeTable.scaled``. The factor applies in every year, and to the
        closed tables' oldest ages too. A simulation keeps its paths.
        """
        projectors = futures.scaled(self._axis, read_factor(factor, on), on)
        return with_projectors(self, projectors, "law")

    @overload
    def blend(self, other: Simulated, *, ages: tuple[float, float]) -> Simulated: ...
    @overload
    def blend(self, other: "ProjectedTables | LifeTable", *, ages: tuple[float, float]) -> Self: ...
    def blend(
        self, other: "_HasPaths | ProjectedTables | LifeTable", *, ages: tuple[float, float]
    ) -> "_HasPaths | ProjectedTables":
        """The future that passes from this one into another, as in ``LifeTable.blend``.

        Parameters
        ----------
        other : LifeTable, Forecast or Simulation
            A table holds in every year. A future needs this one's years, from the last fitted one
            on. Two simulations are paired path by path, and several populations by label. A
            forecast that passes into a simulation becomes one, on the other's paths.
        ages : (first, last)
            Beyond its fitted ages, a future has the rates of its closed tables.
        """
        if not isinstance(other, LifeTable | ProjectedTables):
            raise ValueError(
                f"{self!r} cannot be blended with {other!r}. Give a life table, a forecast or a "
                "simulation."
            )
        second = other if isinstance(other, LifeTable) else axis_of(other)
        with_paths: ProjectedTables = self
        if isinstance(other, ProjectedTables) and axis_of(other).source.labels is not None:
            if self._axis.source.labels is None:
                with_paths = other
            elif not self._can_pair_with(other):
                raise ValueError(
                    f"{self!r} cannot be blended with {other!r}. Give a life table, a forecast, or "
                    "a simulation with as many paths."
                )
        projectors = futures.blended(self._axis, second, read_blend_ages(ages))
        return with_projectors(with_paths, projectors, "law")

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
        return float(max(self._axis.each(lambda projection: projection.projector.first_age)))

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
    if axis.covariates is not None:
        axis.covariates.require_set()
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
