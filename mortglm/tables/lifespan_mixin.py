"""The methods of `LifeTable` for the median and modal age, disparity and standardised rates."""

from typing import overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm._per_life import label_by_life_and_table
from mortglm._typing import Array
from mortglm.schedules.lifespan import median_time, modal_time
from mortglm.tables.life_table_base import FloatOrSeries, LifeTableBase, OneAge
from mortglm.tables.sampling import PoissonSampling
from mortglm.tables.standardization import StandardGroups, StandardPopulation

ADULT_AGE = 10  # from which the mode is sought, to pass over the deaths of infants


class LifespanMixin(LifeTableBase):
    """Summaries of `LifeTable` other than life expectancy."""

    @overload
    def median_age(self, age: OneAge | None = ...) -> FloatOrSeries: ...
    @overload
    def median_age(self, age: ArrayLike) -> pd.Series | pd.DataFrame: ...
    def median_age(self, age: ArrayLike | None = None) -> float | pd.Series | pd.DataFrame:
        r"""The age by which half of those alive at `age` have died.

        .. math:: l_M = l_x / 2

        ``age`` is the table's first age by default. A closed table that ends sooner gives NaN.
        """
        medians = self._evaluate_by_age(age, lambda start: median_time(self._schedule, start))
        medians = medians + self.ages[0]
        self._warn_of_tail(until=np.nanmax(np.ravel(medians), initial=0))
        if np.isnan(np.ravel(medians)).any():
            msg.warn(
                "Over half of the lives outlive the table, so their median age is NaN.",
                kind="no median",
                remedy="Extend the table with close_rates.",
            )
        return medians

    def modal_age(self, age: float | None = None) -> FloatOrSeries:
        r"""The adult age at which most deaths fall. With :math:`d_x` the largest of single ages,

        .. math:: M = x + \frac{d_x - d_{x-1}}{(d_x - d_{x-1}) + (d_x - d_{x+1})}

        That is the top of a parabola through three ages (Kannisto 2001). Age groups count by their
        deaths a year, at their middles. Observed deaths by single age are too noisy to show the
        mode well: take it from a fitted law or smooth.

        Parameters
        ----------
        age : float, optional
            The age from which to search; by default 10, or the table's first age if that is later.
            The mode is NaN, with a warning, if deaths are densest there or at the last closed age.
        """
        first_age = max(ADULT_AGE, self.ages[0]) if age is None else msg.require_number("age", age)
        modes = self._evaluate_by_age(first_age, lambda start: modal_time(self._schedule, start))
        if np.isnan(modes).any():
            msg.warn(
                f"Deaths have no peak between age {msg.label(first_age)} and the table's last "
                "closed age, so the modal age is NaN.",
                kind="no mode",
                remedy="Use a table of more ages. For a law, pass a younger age=.",
            )
        return modes + self.ages[0]

    @overload
    def disparity(self, age: OneAge | None = ...) -> FloatOrSeries: ...
    @overload
    def disparity(self, age: ArrayLike) -> pd.Series | pd.DataFrame: ...
    def disparity(self, age: ArrayLike | None = None) -> float | pd.Series | pd.DataFrame:
        r"""Life disparity: the mean life expectancy that those alive at `age` lose at their death.

        .. math:: e^\dagger_x = \frac{1}{l_x} \int_x^\infty e_u \, \mu_u l_u \, du

        It is `entropy` times `life_expectancy` (Vaupel and Canudas-Romo 2003).
        """
        self._warn_of_tail()
        schedule = self._schedule
        return self._evaluate_by_age(
            age, lambda start: schedule.entropy(start) * schedule.expectancy(start)
        )

    def standardized_rate(
        self, standard: StandardPopulation, *, age: float | None = None, until: float | None = None
    ) -> FloatOrSeries:
        r"""The directly age-standardised death rate, per person and year.

        .. math:: R = \sum_g w_g m_g \Big/ \sum_g w_g

        In a table from counts, the rate :math:`m_g` of each of the standard's groups is its deaths
        over its exposure. In any other, it is the table's deaths over its years lived. Groups are
        joined where the table's are wider, as in an open group.

        Parameters
        ----------
        standard : {"ESP2013", "WHO2000", "Segi", "US2000"} or Series
            The standard population :math:`w_g`. A Series is by the first age of each group, and
            its last group is open unless `until` ends it.
        age, until : float, optional
            Standardise over these ages alone, as for deaths before 75.
        """
        groups = standard_groups(self, standard, age=age, until=until)
        self._warn_of_tail(np.inf if until is None else until)
        counts = self._sampling
        if isinstance(counts, PoissonSampling):
            rates = (groups.weights_of_deaths(counts) * counts.deaths).sum(axis=1)
        else:
            rates = groups.rate_of_model(self._schedule)
        return label_by_life_and_table(self.labels, rates[None], None)


def standard_groups(
    table: LifeTableBase,
    standard: StandardPopulation,
    *,
    age: float | None = None,
    until: float | None = None,
) -> StandardGroups:
    """Return the groups of a standard population on a table's ages."""
    ages: Array = table.ages.to_numpy(dtype=float)
    return StandardGroups.of(standard, ages, ages[-1] + table.widths.iloc[-1], age, until)
