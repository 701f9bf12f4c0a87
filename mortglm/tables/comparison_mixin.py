"""The methods of `LifeTable` for the errors of its quantities, and for comparing two tables.

Differences of life expectancy are decomposed as by Arriaga (1984).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload
from uuid import uuid4

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mortglm._messages import require_level, require_number
from mortglm._per_life import age_index, label_by_life_and_table, product_index, warning_once
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.estimates import Estimates
from mortglm.estimates.functions import Linear, selection
from mortglm.estimates.levels import select
from mortglm.estimates.profile import warn_if_wald_misleads
from mortglm.plots.decomposition import plot_contributions
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.schedule import AGE_TOLERANCE
from mortglm.tables.estimand import TableEstimand
from mortglm.tables.life_table_base import (
    FloatOrSeries,
    LifeTableBase,
    OneAge,
    sampling_of,
    schedule_and_truncation,
    with_sampling,
)
from mortglm.tables.quantities import TIMES, Quantity, QuantityLike, read_selection
from mortglm.tables.sampling import PoissonSampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BY_PROFILE = 'estimate("life_expectancy", age=...)'


class ComparisonMixin(LifeTableBase):
    """The standard errors, tests and decompositions of `LifeTable`."""

    def estimate(
        self,
        quantity: QuantityLike,
        *,
        at: Mapping[str, object] | None = None,
        method: str | None = None,
        **keywords: Any,
    ) -> Estimates:
        r"""Estimate any quantity :math:`g` of each table, with the joint error of all.

        .. math:: \operatorname{var} g = \sum_x \Big(\frac{\partial g}{\partial \log m_x}\Big)^2
            \frac{1}{D_x}

        That is for a table built from Poisson deaths :math:`D_x` and exposures. Its standardised
        rate has a gamma interval, and so has a rate from few deaths. A fit's ``life_table()`` has
        the error of the fit instead. Other tables have none.

        Parameters
        ----------
        quantity : str or callable
            ``"rate"`` or ``"aging_rate"`` (the slope of the log rates) at ``age=``; the name of a
            method, such as ``"life_expectancy"``; or a smooth function of one table.
        at : dict, optional
            The tables to use: for any levels of `labels`, one value or a list.
        method : {"delta", "profile"}, optional
            For a fit's tables, as in the fit's ``estimate``.
        **keywords
            The quantity's own; and ``year`` or ``cohort``, which select as in `at`.
        """
        wanted = read_selection(at, keywords)
        tables = self._take(*select(self.labels, wanted)) if wanted else self
        return TableEstimand(tables, Quantity(quantity, keywords, TIMES)).estimates(method)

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
        expectancies = _expectancies(self, age, until)
        warn_if_wald_misleads(expectancies, _BY_PROFILE)
        errors = expectancies.se.reshape(_n_tables(self.labels), -1).T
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
        expectancies = _expectancies(self, age, until)
        warn_if_wald_misleads(expectancies, _BY_PROFILE)
        lower, upper = expectancies.limits(alpha)
        return _label_statistics({"lower": np.maximum(lower, 0), "upper": upper}, self.labels, age)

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
        counts = sampling_of(other)
        if isinstance(counts, PoissonSampling):  # even a table's own deaths count as separate
            other = with_sampling(other, replace(counts, origin=None, key=uuid4()))

        # A lone table is set against each of a set.
        first = _expectancies(self, age, until)
        second = _expectancies(other, age, until)
        pairs = np.arange(max(len(first), len(second)))
        of_first = selection(pairs % len(first), len(first))
        of_second = selection(pairs % len(second), len(second))
        subtraction = Linear(sparse.hstack([of_first, -of_second], format="csr"))
        differences = Linearised.concatenate([first, second]).apply(subtraction)
        warn_if_wald_misleads(differences, f"{_BY_PROFILE}.contrast()")

        statistics = differences.statistics(null=0.0)
        lower, upper = differences.limits(alpha)
        columns = {
            "difference": differences.values,
            "se": differences.se,
            "statistic": statistics,
            "pvalue": differences.pvalues(statistics),
            "lower": lower,
            "upper": upper,
        }
        return _label_statistics(columns, labels, age)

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


def _expectancies(table: LifeTableBase, age: ArrayLike | None, until: float | None) -> Linearised:
    """Return the life expectancies at each age, for one table after another."""
    quantity = Quantity(
        "life_expectancy", {"age": table.ages[0] if age is None else age, "until": until}
    )
    expectancies = TableEstimand(table, quantity).linearised()
    if np.isnan(expectancies.se[np.isfinite(expectancies.values)]).any():
        raise ValueError(
            "The fit has no standard errors, so its life expectancy has none. Choose a "
            "simpler model, or use LifeTable.from_frame on the deaths and exposures."
        )
    return expectancies


def _n_tables(labels: pd.Index | None) -> int:
    return 1 if labels is None else len(labels)


def _label_statistics(
    columns: dict[str, Array], labels: pd.Index | None, age: ArrayLike | None
) -> pd.Series | pd.DataFrame:
    """Return a row for each table and age, or a Series if there is only one."""
    index = product_index(labels, age_index(age))
    if index is None:
        return pd.Series({name: values[0] for name, values in columns.items()})
    return pd.DataFrame(columns, index)
