"""`LifeTable`: one life table, or many on the same ages.

Its methods are divided among six classes:

- `LifeTable`, here: the constructors, ``from_rates`` to ``from_surface``.
- `LifeTableBase`: ``rates``, ``to_frame``, ``life_expectancy``, ``entropy``, ``survival``,
  ``death_probability``, selection by ``[]``, and display.
- `BasisMixin`: ``project``, ``scaled`` and ``blend``.
- `ValuationMixin`: ``annuity``, ``insurance``, ``joint``, ``value`` and ``cash_flows``.
- `LifespanMixin`: ``median_age``, ``modal_age``, ``disparity`` and ``standardized_rate``.
- `ComparisonMixin`: ``estimate``, ``life_expectancy_se``, ``life_expectancy_conf_int``,
  ``life_expectancy_test``, ``decompose`` and ``plot_decomposition``.
"""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm.tables import build
from mortglm.tables.age_basis import basis_of
from mortglm.tables.basis_mixin import BasisMixin
from mortglm.tables.build import AxOption
from mortglm.tables.comparison_mixin import ComparisonMixin
from mortglm.tables.from_frame import tables_from_frame
from mortglm.tables.grid import (
    ByAge,
    Grid,
    period_or_cohort_rates,
    read_quantity,
    read_rates,
)
from mortglm.tables.inputs import TableData, basis_in
from mortglm.tables.life_table_base import LifeTableBase, with_population
from mortglm.tables.lifespan_mixin import LifespanMixin
from mortglm.tables.long_frame import By
from mortglm.tables.observed import observed_rates
from mortglm.tables.sampling import PoissonSampling
from mortglm.tables.valuation_mixin import ValuationMixin


class LifeTable(BasisMixin, ValuationMixin, LifespanMixin, ComparisonMixin, LifeTableBase):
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

    @classmethod
    def from_rates(
        cls,
        rates: ByAge,
        *,
        ax: AxOption = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        r"""Build from central death rates, by :math:`q = n m / (1 + (n - a) m)`.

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

        Notes
        -----
        Under ``"graduated"`` the hazard changes within an interval at the slope k that log m has
        across its neighbours, so that to first order :math:`a = n/2 - n^2 (m - k) / 12`. Age 0 is
        as in ``"hmd"``, and ages 1-4 follow Coale and Demeny; without `sex`, the mean of both sexes
        is used. In a first group of up to ten years whose rate is above the next one's, infants are
        most of the deaths, and :math:`a = n \min(0.11 + 0.2 n m, 0.22)`.

        ``"hmd"`` is for single ages, and needs `sex` at age 0. At a rate of 2 or more it would give
        a q of 1 or more, so that age gets a constant hazard. A dict such as ``ax={0: 0.1}`` leaves
        the other ages to the default.

        A missing rate is refused, and so is a zero in the open group. Rates are refused as being
        per 1,000 if over a quarter of those below age 95, and at least three, exceed 2. Without
        widths, a last rate over 15 % above the trend is taken for an open group's. Rates are said
        to collapse if life expectancy is over 10 years at an age from 90 on, though an earlier rate
        from 80 on would allow less than half of that.
        """
        tables = cls._from_rates_grid(read_rates(rates), ax, sex, last_width)
        return with_population(tables, basis_of(rates))

    @classmethod
    def from_probabilities(
        cls,
        probabilities: ByAge,
        *,
        ax: AxOption = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from the probability of dying in each interval; options as in `from_rates`.

        A last probability of 1 ends the table, with an interval as long as the one before.
        Any other gives the hazard of an open group, unless ``last_width`` closes it.
        """
        grid = read_quantity(probabilities, "probabilities")
        build.warn_of_pivotal_ages(grid)
        schedule, ax_rule, is_truncated = build.from_probabilities(grid, ax, sex, last_width)
        return with_population(cls(grid, schedule, ax_rule, is_truncated), basis_of(probabilities))

    @classmethod
    def from_survivors(
        cls,
        survivors: ByAge,
        *,
        ax: AxOption = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from the number alive at each exact age; options as in `from_rates`.

        Those alive at the last age die within one more interval.
        """
        grid = build.probabilities_from_survivors(read_quantity(survivors, "survivors"))
        schedule, ax_rule, is_truncated = build.from_probabilities(grid, ax, sex, last_width)
        return with_population(cls(grid, schedule, ax_rule, is_truncated), basis_of(survivors))

    @classmethod
    def from_deaths(
        cls,
        deaths: ByAge,
        exposure: ByAge,
        *,
        ax: AxOption = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build from deaths and person-years; options as in `from_rates`.

        Oldest ages without deaths or exposure are pooled with younger ones, with a warning.
        """
        deaths_grid = read_quantity(deaths, "deaths")
        exposure_grid = deaths_grid.with_values(deaths_grid.align(exposure, "exposure"))
        is_open = last_width in (None, np.inf)
        rates, sampling = observed_rates(deaths_grid, exposure_grid, is_open=is_open)
        tables = cls._from_rates_grid(rates, ax, sex, last_width, sampling)
        return with_population(tables, basis_of(deaths))

    @classmethod
    def from_frame(
        cls,
        data: TableData,
        *,
        by: By = None,
        age: str = "age",
        width: str = "width",
        ax: AxOption = None,
        sex: str | None = None,
        last_width: float | None = None,
    ) -> Self:
        """Build every table of a long frame; other options as in `from_rates`.

        Parameters
        ----------
        data : DataFrame, Series or Forecast
            With ``rate``, ``deaths`` and ``exposure``, ``mx``, ``qx`` or ``lx``: the first of
            these is used. Unless ``ax=`` is given, the table's own ``ax``, ``Lx``, ``Tx`` and
            ``ex`` give the years lived within each interval and after the last age, and a life
            expectancy that then differs from its own draws a warning. Tables without data are
            left out, and thin oldest ages pooled, each with a warning. The ages may be in the
            index, as in `to_frame`. A Series by age, or a frame of ages by tables, holds rates,
            unless it has one of the names above.
        by : str or list of str, optional
            The columns that tell tables apart: by default ``sex``, ``year`` (or else ``cohort``)
            and any column of text. If these leave a single table, it is a lone one. Where the
            year runs on with the age, the tables are those of the cohorts, year - age.
        age, width : str
            The names of these columns.

        Notes
        -----
        Where rounding hides a published table's a, the graduated rule fills in. Its life expectancy
        at the last age makes that age an open group; but if over 5 % of lives reach a closed last
        age below 95, it stays closed and an open group follows. The warning is for a difference of
        over 0.05 years beyond rounding, at an age that over 5 % reach.

        Tables may end at different ages, and each has the values that it has alone. A shorter one
        carries its last rate on to the oldest age of all.

        From rates alone, the oldest ages cannot be pooled, so the last positive rate is carried on.
        """
        has_options = any(option is not None for option in (by, ax, sex, last_width))
        if isinstance(data, cls) and not has_options:
            return data
        parts = tables_from_frame(data, by, age, width, ax, sex, last_width)
        tables = cls(parts.grid, parts.schedule, parts.ax_rule, parts.is_truncated, parts.sampling)
        with_population(tables, basis_in(data))
        is_lone = by is None and len(parts.schedule.mx) == 1
        return tables._take(0) if is_lone else tables

    @classmethod
    def from_surface(
        cls,
        rates: pd.DataFrame,
        *,
        year: ArrayLike | None = None,
        cohort: ArrayLike | None = None,
        age: float | None = None,
        ax: AxOption = None,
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
        grid = period_or_cohort_rates(rates, year, cohort, age)
        return with_population(cls._from_rates_grid(grid, ax, sex, last_width), basis_of(rates))

    @classmethod
    def _from_rates_grid(
        cls,
        rates: Grid,
        ax: AxOption,
        sex: str | None,
        last_width: float | None,
        sampling: PoissonSampling | None = None,
    ) -> Self:
        build.require_per_person(rates)
        schedule, ax_rule, is_truncated = build.from_rates(rates, ax, sex, last_width)
        return cls(rates, schedule, ax_rule, is_truncated, sampling)
