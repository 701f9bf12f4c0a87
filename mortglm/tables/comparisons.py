"""How far a life expectancy can be trusted, and whether and where two of them differ."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortglm._messages import require_level, require_number
from mortglm._per_life import by_life_and_table, index_of, stacked, warning_once
from mortglm._typing import Array
from mortglm.plots.decomposition import plot_contributions
from mortglm.schedules.ages import whole_if_possible
from mortglm.schedules.schedule import SAME_AGE
from mortglm.tables.expectancy_error import Estimate
from mortglm.tables.table import Table, built_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparisons(Table):
    """The standard errors, tests and decompositions of `LifeTable`."""

    def life_expectancy_se(self, age: ArrayLike | None = None, until: float | None = None) -> Any:
        r"""The standard error of `life_expectancy`, by the delta method.

        .. math:: \operatorname{var} e = \sum_x \Big(\frac{\partial e}{\partial \log m_x}\Big)^2
            \frac{1}{D_x}

        That is for a table built from Poisson deaths :math:`D_x` and exposures, and the sum takes
        in the open group. A fit's ``life_table()`` has the error of its ``cov_params()`` instead.
        Other tables have none.

        It warns if the ages concerned have under 25 deaths, or under 100 in a table of under
        5,000 person-years.
        """
        errors = np.array([estimate.se for estimate in _estimates(self, age, until)])
        return by_life_and_table(self.labels, errors, index_of(age))

    def life_expectancy_conf_int(
        self, age: ArrayLike | None = None, until: float | None = None, *, alpha: float = 0.05
    ) -> Any:
        """The confidence interval of `life_expectancy`, from `life_expectancy_se`.

        Returns
        -------
        Series or DataFrame
            ``lower`` and ``upper``, at level 1 - `alpha`; with a row for each table and age if
            there are many.
        """
        require_level(alpha)
        rows = [estimate.limits(alpha) for estimate in _estimates(self, age, until)]
        return _frame(rows, ["lower", "upper"], self.labels, age)

    def life_expectancy_test(
        self,
        other: "Comparisons",
        age: ArrayLike | None = None,
        until: float | None = None,
        *,
        alpha: float = 0.05,
    ) -> Any:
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
        other, labels = self._paired(other)
        age = max(self.ages[0], other.ages[0]) if age is None else age
        pairs = zip(_estimates(self, age, until), _estimates(other, age, until), strict=True)
        rows = [mine.against(theirs, alpha) for mine, theirs in pairs]
        names = ["difference", "se", "statistic", "pvalue", "lower", "upper"]
        return _frame(rows, names, labels, age)

    def decompose(
        self, other: "Comparisons", age: float | None = None, until: float | None = None
    ) -> Any:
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
        other, labels = self._paired(other)
        age = max(self.ages[0], other.ages[0]) if age is None else require_number("age", age)
        shared = np.intersect1d(self.ages, other.ages)
        last = np.inf if until is None else until - SAME_AGE
        ages = whole_if_possible(
            np.append(age, shared[(shared > age + SAME_AGE) & (shared < last)])
        )
        with warning_once():
            mine, theirs = (
                np.reshape(table.life_expectancy(ages, until).to_numpy(), (len(ages), -1))
                for table in (self, other)
            )
        starts = ages.astype(float) - other.ages[0]
        to_come = built_from(other)[0].survival(starts, starts[0]).T * (mine - theirs)
        parts = -np.diff(to_come, axis=0, append=0)
        return by_life_and_table(labels, parts, pd.Index(ages, name="age"))

    def plot_decomposition(
        self,
        other: "Comparisons",
        age: float | None = None,
        until: float | None = None,
        *,
        ax: Any = None,
    ) -> "Figure":
        """Draw `decompose` for each year of age, so that a group's area is its part of the gap."""
        parts = self.decompose(other, age, until)
        end = min(table.ages[0] + table.widths.sum() for table in (self, other))
        return plot_contributions(parts, end if until is None else min(end, until), ax=ax)


def _estimates(table: Table, age: Any, until: float | None) -> list[Estimate]:
    with warning_once():
        return [
            Estimate.of(table, x, until) for x in np.ravel(table.ages[0] if age is None else age)
        ]


def _frame(rows: list[list[Array]], names: list[str], labels: pd.Index | None, age: Any) -> Any:
    """Label ages-by-names-by-tables values."""
    values: Array = np.array(rows, ndmin=3).transpose(2, 0, 1).reshape(-1, len(names))
    index = stacked(labels, index_of(age))
    return pd.Series(values[0], names) if index is None else pd.DataFrame(values, index, names)
