"""Splitting a table between smokers and non-smokers."""

from typing import Any

import numpy as np
import pandas as pd

from mortglm._messages import warn
from mortglm.tables.grid import Grid
from mortglm.tables.life_table import LifeTable
from mortglm.tables.table import built_from


def split_smokers(
    table: pd.Series | LifeTable, *, prevalence: Any, attributable: Any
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
    whole = Grid.read(table.rates if isinstance(table, LifeTable) else table, "table")
    if whole.tables is not None:
        raise ValueError("split_smokers takes one table at a time: select one.")
    whole.require_non_negative("The table's values")
    smoking = whole.align(prevalence, "prevalence")
    caused = whole.align(attributable, "attributable")
    remedy = "Give a share, such as 0.3 for 30 %."
    whole.refuse(~((smoking >= 0) & (smoking <= 1)), "prevalence is not from 0 to 1", remedy)
    whole.refuse(~((caused >= 0) & (caused < 1)), "attributable is not from 0 to below 1", remedy)
    whole.refuse((smoking == 0) & (caused > 0), "Smoking causes deaths though nobody smokes")

    spared = whole.values * (1 - caused)
    smokers = spared + whole.values * caused / np.where(smoking > 0, smoking, 1.0)
    split = pd.DataFrame({"smoker": smokers[0], "non_smoker": spared[0]}, index=whole.ages)
    split = split.rename_axis(columns="smoking")
    if isinstance(table, LifeTable):
        last_width = None if built_from(table)[1].any() else table.widths.iloc[-1]
        return LifeTable.from_rates(split, last_width=last_width)
    if (beyond := (smokers > 1) & (whole.values <= 1)).any():
        warn(
            f"The smokers' value exceeds 1 at {whole.where(beyond)}, which a probability cannot. "
            "Split rates or a LifeTable instead, or lower attributable at those ages."
        )
    return split
