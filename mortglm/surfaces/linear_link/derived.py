"""The tables that Linear-Link derives from life expectancies."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.plots.rates import plot_rates
from mortglm.tables import LifeTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class DerivedLifeTable(LifeTable):
    """A `LifeTable` derived from a life expectancy, or one for each of many.

    Attributes
    ----------
    k : float or Series
        The k at which each table has its life expectancy.
    """

    k: Any

    def _take(self, positions: Any, labels: pd.Index | None = None) -> Self:
        table = super()._take(positions, labels)
        table.k = self.k.iloc[positions]
        return table


class DerivedTables:
    """The death rates behind one life expectancy, or behind each of many.

    Attributes
    ----------
    rates : Series or DataFrame
        By age, with one column per target if there are several. The last age is open.
    k, expectancy : float or Series
        The solved k, and the targets.
    """

    def __init__(
        self, rates: pd.DataFrame, k: pd.Series, expectancy: pd.Series, lone: bool
    ) -> None:
        self._table = rates
        self.rates = rates.iloc[:, 0].rename("rate") if lone else rates
        self.k, self.expectancy = (float(x.iloc[0]) if lone else x for x in (k, expectancy))

    def life_table(self) -> DerivedLifeTable:
        """Return the tables, with a constant hazard within each age."""
        table = DerivedLifeTable.from_rates(self.rates, ax="constant", last_width=np.inf)
        table.k = self.k
        return table

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each age's ``lower``, ``median`` and ``upper`` rate over simulated targets.

        The spread is that of the targets alone: beta and nu are taken as known.
        """
        msg.require_level(alpha)
        if self._table.shape[1] < 2:
            raise ValueError("An interval needs many targets, such as a simulation's.")
        limits = np.quantile(self._table, [alpha / 2, 0.5, 1 - alpha / 2], axis=1)
        return pd.DataFrame(limits.T, self._table.index, ["lower", "median", "upper"])

    def plot(
        self, observed: pd.Series | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> "Figure":
        """Draw a few curves, or the median and interval of many, over `observed` rates by age."""
        if self._table.shape[1] > 8:
            name = f"median and {100 * (1 - alpha):g} % interval"
            lines = {name: self.conf_int(alpha).rename(columns={"median": "rate"})}
        else:
            targets = np.atleast_1d(self.expectancy)
            lines = {
                f"e = {target:.4g}": rates.to_frame("rate")
                for target, (_, rates) in zip(targets, self._table.items(), strict=True)
            }
        drawn = {(name, ""): line.assign(extrapolated=False) for name, line in lines.items()}
        return plot_rates({} if observed is None else {"": observed}, drawn, ax=ax)

    def __repr__(self) -> str:
        targets = np.round(np.atleast_1d(self.expectancy), 2)
        return f"<DerivedTables for life expectancy {msg.listing(targets, 3)}>"
