"""The tables that Linear-Link derives from life expectancies."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mortglm import _messages as msg
from mortglm.plots.rates import plot_rates
from mortglm.tables import LifeTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_CURVES = 8  # in a plot; more are drawn as a median and an interval


class DerivedLifeTable(LifeTable):
    """A `LifeTable` derived from a life expectancy, or one for each of many.

    Attributes
    ----------
    k : float or Series
        The k at which each table has its life expectancy. A scaled or blended table has NaN.
    """

    k: float | pd.Series = np.nan

    def _take(self, positions: Any, labels: pd.Index | None = None) -> Self:
        table = super()._take(positions, labels)
        table.k = self.k.iloc[positions] if isinstance(self.k, pd.Series) else self.k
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
        # `lone` says that the user gave one number, and not a list.
        self._rates_by_target = rates
        self.rates: pd.Series | pd.DataFrame = rates
        self.k: float | pd.Series = k
        self.expectancy: float | pd.Series = expectancy
        if lone:
            self.rates = rates.iloc[:, 0].rename("rate")
            self.k = float(k.iloc[0])
            self.expectancy = float(expectancy.iloc[0])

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
        rates = self._rates_by_target
        if rates.shape[1] < 2:
            raise ValueError("An interval needs many targets, such as a simulation's.")
        quantiles = np.quantile(rates, [alpha / 2, 0.5, 1 - alpha / 2], axis=1)
        return pd.DataFrame(quantiles.T, index=rates.index, columns=["lower", "median", "upper"])

    def plot(
        self, observed: pd.Series | None = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a few curves, or the median and interval of many, over `observed` rates by age."""
        rates = self._rates_by_target
        curves = {}
        if rates.shape[1] > _MAX_CURVES:
            label = f"median and {100 * (1 - alpha):g} % interval"
            curves[label] = self.conf_int(alpha).rename(columns={"median": "rate"})
        else:
            for column, target in enumerate(np.atleast_1d(self.expectancy)):
                curves[f"e = {target:.4g}"] = rates.iloc[:, column].to_frame("rate")

        # There is one population, whose name is empty.
        points = {} if observed is None else {"": observed}
        lines = {(label, ""): curve.assign(extrapolated=False) for label, curve in curves.items()}
        return plot_rates(points, lines, ax=ax)

    def __repr__(self) -> str:
        targets = np.round(np.atleast_1d(self.expectancy), 2)
        return f"<DerivedTables for life expectancy {msg.listing(targets, 3)}>"
