"""Splitting a table between smokers and non-smokers."""

import numpy as np
import pandas as pd

from mortglm._messages import warn
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.life_table_base import schedule_and_truncation


def split_smokers(
    table: pd.Series | LifeTable, *, prevalence: float | pd.Series, attributable: float | pd.Series
) -> pd.DataFrame | LifeTable:
    r"""Split a population's mortality between its smokers and its non-smokers.

    .. math:: q^{non} = (1 - \delta) q, \qquad q^{smoker} = (1 - \delta + \delta / \pi) q

    Parameters
    ----------
    table : Series or LifeTable
        Probabilities or rates by age, or a lone life table, whose rates are split.
    prevalence : float or Series by age
        The share :math:`\pi` who smoke.
    attributable : float or Series by age
        The share :math:`\delta` of all deaths that smoking causes.

    Returns
    -------
    DataFrame or LifeTable
        The two columns, or tables, ``smoker`` and ``non_smoker``.

    References
    ----------
    Planchet and Durand (2015-2016), Duration Models: Mortality Tables, section 2.2.2.
    """
    grid = Grid.read(table.rates if isinstance(table, LifeTable) else table, "table")
    if grid.tables is not None:
        raise ValueError("split_smokers takes one table at a time: select one.")
    grid.require_non_negative("The table's values")
    pi = grid.align(prevalence, "prevalence")
    delta = grid.align(attributable, "attributable")
    remedy = "Give a share, such as 0.3 for 30 %."
    grid.check_cells(~((pi >= 0) & (pi <= 1)), "prevalence is not from 0 to 1", remedy)
    grid.check_cells(~((delta >= 0) & (delta < 1)), "attributable is not from 0 to below 1", remedy)
    grid.check_cells((pi == 0) & (delta > 0), "Smoking causes deaths though nobody smokes")

    non_smokers = grid.values * (1 - delta)
    smokers = non_smokers + grid.values * delta / np.where(pi > 0, pi, 1.0)
    split = pd.DataFrame({"smoker": smokers[0], "non_smoker": non_smokers[0]}, index=grid.ages)
    split = split.rename_axis(columns="smoking")
    if isinstance(table, LifeTable):
        _, is_truncated = schedule_and_truncation(table)
        last_width = None if is_truncated.any() else table.widths.iloc[-1]
        return LifeTable.from_rates(split, last_width=last_width)

    exceeds_one = (smokers > 1) & (grid.values <= 1)
    if exceeds_one.any():
        warn(
            f"The smokers' value exceeds 1 at {grid.describe_cells(exceeds_one)}, which a "
            "probability cannot. Split rates or a LifeTable instead, or lower attributable at "
            "those ages."
        )
    return split
