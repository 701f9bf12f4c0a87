"""A forecast's closed tables as frames of ages by years: its q, and its improvement scale."""

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.forecast.basis.followed import Followed
from mortglm.forecast.projection import Projection
from mortglm.schedules.ages import integers_if_whole
from mortglm.schedules.intervals import Intervals


def probabilities(projection: Projection) -> pd.DataFrame:
    """Return q in the forecast years."""
    projector = projection.projector
    qx = _intervals(projection, projector.future).qx[0]
    return pd.DataFrame(qx, _ages(projection), projector.forecast_years())


def improvement(on: str, projection: Projection) -> pd.DataFrame:
    """Return the yearly fall of q or of m, in each calendar year after the last fitted one."""
    projector = projection.projector
    if projector.period % 1 != 0:
        raise ValueError(
            "A scale is by calendar year, but the forecast has periods of "
            f"{label(projector.period)} years. Fit whole years, or give project the forecast."
        )
    cells = _intervals(projection, np.append(projector.last_fitted, projector.future))
    values = (cells.mx if on == "rate" else cells.qx)[0]
    earlier = values[:, :-1]
    ratios = np.divide(values[:, 1:], earlier, np.ones(earlier.shape), where=earlier > 0)

    # A period's change is spread evenly over the years that lead to it.
    falls = np.repeat(1 - ratios ** (1 / projector.period), int(projector.period), axis=1)
    years = projector.years[projector.last_fitted] + np.arange(1, falls.shape[1] + 1)
    return pd.DataFrame(falls, _ages(projection), pd.Index(years, name="year"))


def _intervals(projection: Projection, years: Array) -> Intervals:
    future = Followed(projection.closing, projection.projector)
    future.check_tail(np.inf)
    ages = _age_positions(projection)
    return future.central().intervals(ages[:, None], years[None, :])


def _ages(projection: Projection) -> pd.Index:
    ages = projection.closing.ages[_age_positions(projection)]
    return pd.Index(integers_if_whole(ages), name="age")


def _age_positions(projection: Projection) -> Array:
    """Return the closed tables' ages, without those that a standard adds below the fitted ones."""
    return np.flatnonzero(projection.closing.ages >= projection.projector.first_age)
