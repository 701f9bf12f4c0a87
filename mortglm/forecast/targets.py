"""Life expectancies as targets: reading them, and finding the rates that have them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projector import Paths, Projector


def by_forecast_year(expectancy: Any, projector: Projector) -> Array:
    """Return the targets of the forecast years, as paths by years."""
    years = projector.years[projector.future]
    if isinstance(expectancy, pd.Series | Mapping):
        expectancy = pd.Series(expectancy).to_frame().T
    if not isinstance(expectancy, pd.DataFrame) or not expectancy.columns.is_unique:
        raise ValueError("expectancy must be a Series with one life expectancy for each year.")
    table = expectancy.reindex(columns=years).apply(pd.to_numeric, errors="coerce")
    values = table.to_numpy(dtype=float, na_value=np.nan)
    if (lacking := ~(np.isfinite(values) & (values > 0)).all(axis=0)).any() or not len(values):
        raise ValueError(
            f"expectancy has no positive number for {msg.listing(years[lacking])}. It must be "
            f"labelled by year, and cover {msg.label(years[0])} to {msg.label(years[-1])}: take "
            "fewer steps, or fill it in with reindex(years).interpolate()."
        )
    return values


def as_forecast_reads(projector: Projector, close: Close) -> Callable[[Array], Array]:
    """Return what takes tables by ages to a forecast's life expectancy at the first age."""
    with msg.collect_warnings():  # the forecast itself will warn
        closing = Closing(projector, close)
        line = Lifeline(closing, float(projector.ages[0]), None, year=projector.years[-1])
        if line.is_closed_by_law:
            closing.check()
    return lambda rates: line.schedule(_Tables(rates)).expectancy()


def solve_shifts(
    expectancy: Callable[[Array, Array], Array], targets: Array, limit: float
) -> Array:
    """Return for each target the k at which ``expectancy(k, rows)`` meets it; NaN if none does.

    `rows` holds the positions of the targets that are still being sought.
    """
    found = elementwise.find_root(
        lambda k, rows: np.log(expectancy(k, rows) / targets[rows]),
        (-limit, limit),
        args=(np.arange(len(targets)),),
        tolerances={"fatol": 1e-12},
    )
    return np.where(found.success & (np.abs(found.f_x) < 1e-9), found.x, np.nan)


@dataclass
class _Tables(Paths):
    """Period tables as paths that are the same in every year, so that one line reads them all."""

    tables: Array

    def rates(self, age: Array, year: Array) -> Array:
        return self.tables[:, np.broadcast_arrays(age, year)[0]]
