"""The methods of `LifeTable` for the error of a life expectancy, and for comparing two of them.

Standard errors are by the delta method, and differences are decomposed as by Arriaga (1984).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from mortglm._messages import label, listing, require_level, require_number, warn
from mortglm._per_life import age_index, label_by_life_and_table, product_index, warning_once
from mortglm._typing import Array
from mortglm.plots.decomposition import plot_contributions
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import AGE_TOLERANCE, expectancy_gradient
from mortglm.tables.life_table_base import (
    FloatOrSeries,
    LifeTableBase,
    OneAge,
    sampling_of,
    schedule_and_truncation,
)
from mortglm.tables.sampling import FitSampling, PoissonSampling, Sampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The deaths that the normal approximation needs: more in a population of few person-years.
_MIN_DEATHS = 25
_MIN_DEATHS_IF_SMALL = 100
_SMALL_POPULATION = 5000


class ComparisonMixin(LifeTableBase):
    """The standard errors, tests and decompositions of `LifeTable`."""

    @overload
    def life_expectancy_se(
        self, age: OneAge | None = ..., until: float | None = ...
    ) -> FloatOrSeries: ...
    @overload
    def life_expectancy_se(
        self, age: ArrayLike, until: float | None = ...
    ) -> pd.Series | pd.DataFrame: ...
    def life_expectancy_se(
        self, age: ArrayLike | None = None, until: float | None = None
    ) -> float | pd.Series | pd.DataFrame:
        r"""The standard error of `life_expectancy`, by the delta method.

        .. math:: \operatorname{var} e = \sum_x \Big(\frac{\partial e}{\partial \log m_x}\Big)^2
            \frac{1}{D_x}

        That is for a table built from Poisson deaths :math:`D_x` and exposures, and the sum takes
        in the open group. A fit's ``life_table()`` has the error of its ``cov_params()`` instead.
        Other tables have none.

        It warns if the ages concerned have under 25 deaths, or under 100 in a table of under
        5,000 person-years.
        """
        errors = np.array([estimate.se for estimate in _estimates_by_age(self, age, until)])
        return label_by_life_and_table(self.labels, errors, age_index(age))

    def life_expectancy_conf_int(
        self, age: ArrayLike | None = None, until: float | None = None, *, alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """The confidence interval of `life_expectancy`, from `life_expectancy_se`.

        Returns
        -------
        Series or DataFrame
            ``lower`` and ``upper``, at level 1 - `alpha`; with a row for each table and age if
            there are many.
        """
        require_level(alpha)
        intervals = [estimate.conf_int(alpha) for estimate in _estimates_by_age(self, age, until)]
        return _label_statistics(intervals, _Interval._fields, self.labels, age)

    def life_expectancy_test(
        self,
        other: LifeTableBase,
        age: ArrayLike | None = None,
        until: float | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.Series | pd.DataFrame:
        """Test whether this table's life expectancy is that of another.

        Two tables of one fit share its parameters, and the test allows for that. Any others are
        taken to rest on separate deaths, which a region and its whole country do not.

        Parameters
        ----------
        other : LifeTable
            Two sets of tables are paired by label.
        age, until
            As in `life_expectancy`; by default, from the first age that both tables have.
        alpha : float
            One less the level of the interval.

        Returns
        -------
        Series or DataFrame
            The ``difference``, this table's less the other's, with its ``se``, ``statistic``,
            two-sided ``pvalue``, ``lower`` and ``upper``.
        """
        require_level(alpha)
        other, labels = self._pair_with(other)
        if age is None:
            age = max(self.ages[0], other.ages[0])
        estimates = _estimates_by_age(self, age, until)
        other_estimates = _estimates_by_age(other, age, until)
        tests = [
            _wald_test(first, second, alpha)
            for first, second in zip(estimates, other_estimates, strict=True)
        ]
        return _label_statistics(tests, _WaldTest._fields, labels, age)

    def decompose(
        self, other: LifeTableBase, age: float | None = None, until: float | None = None
    ) -> pd.Series | pd.DataFrame:
        r"""Split this table's life expectancy, less another's, into ages by Arriaga's method.

        .. math:: \Delta_x = l'_x (e_x - e'_x) - l'_{x+n} (e_{x+n} - e'_{x+n})

        The primes mark `other`, whose survivors start at 1. The parts sum to the gap.

        Parameters
        ----------
        other : LifeTable
            Two sets of tables are paired by label. If the age groups differ, the result has
            those that start in both.
        age, until : float, optional
            As in `life_expectancy`; by default, from the first age that both tables have.

        Returns
        -------
        Series or DataFrame
            Years of life, by the age at which each group starts; a column for each table.
        """
        other, labels = self._pair_with(other)
        age = max(self.ages[0], other.ages[0]) if age is None else require_number("age", age)
        common_ages = np.intersect1d(self.ages, other.ages)
        end = np.inf if until is None else until - AGE_TOLERANCE
        later_ages = common_ages[(common_ages > age + AGE_TOLERANCE) & (common_ages < end)]
        ages = integers_if_whole(np.append(age, later_ages))

        # The arrays are ages by tables.
        with warning_once():
            ex = self.life_expectancy(ages, until).to_numpy().reshape(len(ages), -1)
            other_ex = other.life_expectancy(ages, until).to_numpy().reshape(len(ages), -1)
        # Nobody lives beyond the end of a closed table that is shorter than others of its set.
        ex = np.vstack([ex[:1], np.where(np.isnan(ex[1:]), 0, ex[1:])])
        other_ex = np.vstack([other_ex[:1], np.where(np.isnan(other_ex[1:]), 0, other_ex[1:])])
        other_schedule, _ = schedule_and_truncation(other)
        times = ages.astype(float) - other.ages[0]
        other_lx = other_schedule.survival(times, start=times[0]).T
        contributions = -np.diff(other_lx * (ex - other_ex), axis=0, append=0)
        return label_by_life_and_table(labels, contributions, pd.Index(ages, name="age"))

    def plot_decomposition(
        self,
        other: LifeTableBase,
        age: float | None = None,
        until: float | None = None,
        *,
        ax: "Axes | Sequence[Axes] | Array | None" = None,
    ) -> "Figure":
        """Draw `decompose` for each year of age, so that a group's area is its part of the gap."""
        contributions = self.decompose(other, age, until)
        end = min(table.ages[0] + table.widths.sum() for table in (self, other))
        if until is not None:
            end = min(end, until)
        return plot_contributions(contributions, end, ax=ax)


class _Interval(NamedTuple):
    """The confidence limits in each table. The fields name the columns that the user sees."""

    lower: Array
    upper: Array


class _WaldTest(NamedTuple):
    """The test of each pair of tables. The fields name the columns that the user sees."""

    difference: Array
    se: Array
    statistic: Array
    pvalue: Array
    lower: Array
    upper: Array


class _ExpectancyEstimate(NamedTuple):
    """Each table's life expectancy at one age, with its tables-by-ages gradient in log rates."""

    value: Array
    gradient: Array
    sampling: Sampling

    @property
    def se(self) -> Array:
        return np.sqrt(self.sampling.variance(self.gradient))

    @property
    def df(self) -> float:
        """The degrees of freedom of t; ``inf`` for the normal distribution."""
        return self.sampling.linearisation.df if isinstance(self.sampling, FitSampling) else np.inf

    def conf_int(self, alpha: float) -> _Interval:
        lower, upper = _wald_interval(self.value, self.se, self.df, alpha)
        return _Interval(np.maximum(lower, 0), upper)


def _estimates_by_age(
    table: LifeTableBase, age: ArrayLike | None, until: float | None
) -> list[_ExpectancyEstimate]:
    ages = np.ravel(table.ages[0] if age is None else age)
    with warning_once():
        return [_estimate_expectancy(table, one_age, until) for one_age in ages]


def _estimate_expectancy(
    table: LifeTableBase, age: float, until: float | None
) -> _ExpectancyEstimate:
    sampling = sampling_of(table)
    if sampling is None:
        raise ValueError(
            "This table has no sampling error: it was not built from deaths and exposures, nor "
            "from a fit's estimates. Use LifeTable.from_deaths, from_frame on a frame with "
            "deaths and exposure and no rates of its own, or res.life_table() of any model but "
            "LinearLink, which takes life expectancy as known. For future years, take "
            "quantiles of res.simulate(...).life_expectancy()."
        )
    value = np.atleast_1d(table.life_expectancy(age, until))

    schedule, _ = schedule_and_truncation(table)
    gradient = np.zeros_like(schedule.mx)
    if until is None or until > age + AGE_TOLERANCE:
        start = age - table.ages[0]
        stop = None if until is None else until - table.ages[0]
        remaining, intervals = schedule.between(start, stop)
        ax_varies = isinstance(sampling, FitSampling) or table.ax_rule == "graduated"
        gradient[:, intervals] = expectancy_gradient(remaining, ax_varies=ax_varies)
        if isinstance(sampling, PoissonSampling):
            _warn_if_few_deaths(sampling, intervals, age, table.labels)
    return _ExpectancyEstimate(value, gradient, sampling)


def _warn_if_few_deaths(
    sampling: PoissonSampling, intervals: Array, age: float, labels: pd.Index | None
) -> None:
    deaths = sampling.total_deaths(intervals)
    is_small = sampling.person_years < _SMALL_POPULATION
    has_too_few = deaths < np.where(is_small, _MIN_DEATHS_IF_SMALL, _MIN_DEATHS)
    if has_too_few.any():
        in_tables = "" if labels is None else f" in table {listing(labels[has_too_few], 3)}"
        warn(
            "The population is too small for the standard error and interval to hold: life "
            f"expectancy at {label(age)} rests on as few as {deaths[has_too_few].min():.0f} "
            f"deaths{in_tables}.",
            kind="small population",
            remedy="Pool several years or areas, or fit a model and use its life_table().",
        )


def _wald_interval(value: Array, se: Array, df: float, alpha: float) -> _Interval:
    lower_quantile = special.ndtri(alpha / 2) if df == np.inf else special.stdtrit(df, alpha / 2)
    margin = -lower_quantile * se
    return _Interval(value - margin, value + margin)


def _wald_test(first: _ExpectancyEstimate, second: _ExpectancyEstimate, alpha: float) -> _WaldTest:
    """Test, on both sides, whether two life expectancies are equal."""
    se = _se_of_difference(first, second)
    difference = first.value - second.value
    df = min(first.df, second.df)
    # A fit's table has no error against itself, and then no test.
    statistic = np.divide(difference, se, out=np.full_like(difference, np.nan), where=se > 0)
    if df == np.inf:
        pvalue = 2 * special.ndtr(-np.abs(statistic))
    else:
        pvalue = 2 * special.stdtr(df, -np.abs(statistic))
    lower, upper = _wald_interval(difference, se, df, alpha)
    return _WaldTest(difference, se, statistic, pvalue, lower, upper)


def _se_of_difference(first: _ExpectancyEstimate, second: _ExpectancyEstimate) -> Array:
    """Allow for the covariance of two tables of one fit. Any others are taken as independent."""
    if (
        isinstance(first.sampling, FitSampling)
        and isinstance(second.sampling, FitSampling)
        and first.sampling.shares_parameters(second.sampling)
    ):
        first_gradient = first.sampling.parameter_gradient(first.gradient)
        second_gradient = second.sampling.parameter_gradient(second.gradient)
        return np.sqrt(first.sampling.quadratic_form(first_gradient - second_gradient))
    return np.hypot(first.se, second.se)


def _label_statistics(
    by_age: Sequence[tuple[Array, ...]],
    names: Sequence[str],
    labels: pd.Index | None,
    age: ArrayLike | None,
) -> pd.Series | pd.DataFrame:
    """Turn ages-by-statistics-by-tables values into a row for each table and age."""
    values: Array = np.array(by_age, ndmin=3).transpose(2, 0, 1).reshape(-1, len(names))
    index = product_index(labels, age_index(age))
    if index is None:
        return pd.Series(values[0], list(names))
    return pd.DataFrame(values, index, list(names))
