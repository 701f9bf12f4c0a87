"""The life table of a law."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.laws.integration import RULES
from mortglm.tables.life_table import LifeTable


def tabulate(
    hazard: Callable[[Array, Array], Array],
    ages: Array,
    widths: Array,
    *,
    labels: pd.Index | None = None,
    exact: bool = False,
    from_probabilities: bool = False,
) -> LifeTable:
    """Build the tables of these age groups, the last of which is left open.

    Parameters
    ----------
    hazard
        Gives the mean hazard of age groups from their starts and widths, as tables by groups.
    ages, widths
        The groups.
    labels
        The tables' labels; None for a lone table.
    exact
        Follow the hazard within each group, so that the years lived are exact too.
    from_probabilities
        Whether the law was fitted to probabilities, which the table must then keep.
    """

    def by_age(values: Array) -> pd.Series | pd.DataFrame:
        frame = pd.DataFrame(values.T, pd.Index(ages, name="age"), labels)
        return frame[0] if labels is None else frame

    rates = hazard(ages, widths)
    if exact:
        rates, lived = _central_rates(hazard, rates, ages, widths)
        return LifeTable.from_rates(by_age(rates), ax=by_age(lived))
    if from_probabilities and (widths > 1).any():
        # The open group's probability is read over the step before it.
        spans = np.append(widths[:-1], widths[-2:][0])
        return LifeTable.from_probabilities(by_age(-np.expm1(-spans * rates)))
    return LifeTable.from_rates(by_age(rates))


def _central_rates(
    hazard: Callable[[Array, Array], Array], means: Array, ages: Array, widths: Array
) -> tuple[Array, Array]:
    """Return deaths over years lived, and the years lived by those who die, by quadrature."""
    shares, weights = RULES["exact"]
    # Past a cumulative hazard of 20 next to nobody lives, and the nodes are better spent before.
    reach = widths / np.maximum(widths * means.min(axis=0) / 20, 1)
    times = reach[:, None] * shares
    partial = hazard(np.repeat(ages, len(shares)), times.ravel()).reshape(-1, *times.shape) * times
    whole = widths * means
    dying = np.exp(-partial) * -np.expm1(partial - whole[..., None])
    q = np.maximum(-np.expm1(-whole), np.finfo(float).tiny)
    lived = np.clip(reach * (dying @ weights) / q, 1e-12, widths)
    rates = q / (widths * np.exp(-whole) + lived * q)
    rates[:, -1] = means[:, -1]
    return rates, lived
