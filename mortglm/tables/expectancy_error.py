"""A table's life expectancy as an estimate, with its error."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mortglm._messages import label, listing, warn
from mortglm._typing import Array
from mortglm.schedules.schedule import SAME_AGE, expectancy_gradient
from mortglm.tables.sampling import Counted, Fitted, Sampling
from mortglm.tables.table import Table, built_from, sampling_of

_FEW_DEATHS = 25
_SMALL, _FEW_IF_SMALL = 5000, 100  # person-years, and the deaths that such a population needs


class Estimate(NamedTuple):
    """A life expectancy in each table, with its derivatives in the log rates."""

    value: Array
    slopes: Array
    sampling: Sampling

    @classmethod
    def of(cls, table: Table, age: float, until: float | None) -> Self:
        if (sampling := sampling_of(table)) is None:
            raise ValueError(
                "This table has no sampling error: it was not built from deaths and exposures, nor "
                "from a fit's estimates. Use LifeTable.from_deaths, from_frame on a frame with "
                "deaths and exposure and no rates of its own, or res.life_table() of any model but "
                "LinearLink, which takes life expectancy as known. For future years, take "
                "quantiles of res.simulate(...).life_expectancy()."
            )
        value, (schedule, _) = np.atleast_1d(table.life_expectancy(age, until)), built_from(table)
        slopes, first = np.zeros_like(schedule.mx), table.ages[0]
        if until is None or until > age + SAME_AGE:
            part, used = schedule.between(age - first, None if until is None else until - first)
            ax_moves = isinstance(sampling, Fitted) or table.ax_rule == "graduated"
            slopes[:, used] = expectancy_gradient(part, ax_moves=ax_moves)
            if isinstance(sampling, Counted):
                _warn_if_small(table, age, sampling, used)
        return cls(value, slopes, sampling)

    @property
    def se(self) -> Array:
        return np.sqrt(self.sampling.variance(self.slopes))

    @property
    def df(self) -> float:
        return self.sampling.linearised.df if isinstance(self.sampling, Fitted) else np.inf

    def limits(self, alpha: float) -> list[Array]:
        lower, upper = _limits(self.value, self.se, self.df, alpha)
        return [np.maximum(lower, 0), upper]

    def against(self, other: "Estimate", alpha: float) -> list[Array]:
        """The difference, its standard error, statistic and p-value, and its limits."""
        one, two = self.sampling, other.sampling
        if isinstance(one, Fitted) and isinstance(two, Fitted) and one.shares_parameters(two):
            se = np.sqrt(one.variance_along(one.gradient(self.slopes) - two.gradient(other.slopes)))
        else:
            se = np.hypot(self.se, other.se)
        gap, df = self.value - other.value, min(self.df, other.df)
        # A fit's table has no error against itself, and then no test.
        ratio = np.divide(gap, se, out=np.full_like(gap, np.nan), where=se > 0)
        tail = special.ndtr(-np.abs(ratio)) if df == np.inf else special.stdtr(df, -np.abs(ratio))
        return [gap, se, ratio, 2 * tail, *_limits(gap, se, df, alpha)]


def _limits(value: Array, se: Array, df: float, alpha: float) -> list[Array]:
    reach = -(special.ndtri(alpha / 2) if df == np.inf else special.stdtrit(df, alpha / 2)) * se
    return [value - reach, value + reach]


def _warn_if_small(table: Table, age: float, counted: Counted, used: Array) -> None:
    deaths = counted.deaths_behind(used)
    few = deaths < np.where(counted.person_years < _SMALL, _FEW_IF_SMALL, _FEW_DEATHS)
    if few.any():
        which = "" if table.labels is None else f" in table {listing(table.labels[few], 3)}"
        warn(
            f"The population is too small for the standard error and interval to hold: life "
            f"expectancy at {label(age)} rests on as few as {deaths[few].min():.0f} deaths{which}.",
            kind="small population",
            remedy="Pool several years or areas, or fit a model and use its life_table().",
        )
