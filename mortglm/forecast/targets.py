"""Target life expectancies: reading them, and solving for the rates that have them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from mortglm import _messages as msg
from mortglm._frames import require_no_times
from mortglm._typing import Array
from mortglm.forecast.closing import Close, Closing
from mortglm.forecast.lifelines import Lifeline
from mortglm.forecast.projector import Paths, Projector

# On the log of life expectancy over its target: what the search aims at, and what it accepts.
_SEARCH_TOLERANCE = 1e-12
_ACCEPTED_ERROR = 1e-9


def read_targets(
    expectancy: pd.Series | pd.DataFrame | Mapping[int, float], projector: Projector
) -> Array:
    """Return the targets of the forecast years, as paths by years."""
    years = projector.years[projector.future]
    if isinstance(expectancy, pd.Series | Mapping):
        expectancy = pd.Series(expectancy).to_frame().T
    if not isinstance(expectancy, pd.DataFrame) or not expectancy.columns.is_unique:
        raise ValueError("expectancy must be a Series with one life expectancy for each year.")
    require_no_times(expectancy, "expectancy")
    table = expectancy.reindex(columns=years).apply(pd.to_numeric, errors="coerce")
    values = table.to_numpy(dtype=float, na_value=np.nan)
    is_lacking = ~(np.isfinite(values) & (values > 0)).all(axis=0)
    if is_lacking.any() or len(values) == 0:
        raise ValueError(
            f"expectancy has no positive number for {msg.listing(years[is_lacking])}. It must be "
            f"labelled by year, and cover {msg.label(years[0])} to {msg.label(years[-1])}: take "
            "fewer steps, or fill it in with reindex(years).interpolate()."
        )
    return values


def require_targets_by_population(expectancy: Any, labels: pd.Index) -> None:
    """Refuse targets that do not say which of several populations they are for."""
    if expectancy is None or set(labels.names) <= set(_target_labels(expectancy).names):
        return
    raise ValueError(
        f"expectancy must have a level for {msg.listing(map(repr, labels.names))} beside the year, "
        "as life_expectancy() of several populations has. Or choose one population with at=."
    )


def targets_of_population(expectancy: Any, population: Mapping[str, Any] | None) -> Any:
    """Return one population's targets, from any that are labelled by population too."""
    for name, value in (population or {}).items():
        labels = _target_labels(expectancy)
        if labels.nlevels == 1 or name not in labels.names:
            continue
        if value not in labels.get_level_values(name):
            raise ValueError(f"expectancy has no values for {name} {msg.label(value)}.")
        expectancy = expectancy.xs(value, level=name, axis=expectancy.ndim - 1)
    return expectancy


def life_expectancy_function(projector: Projector, close: Close) -> Callable[[Array], Array]:
    """Return a function from rates, as tables by ages, to life expectancy at the first age.

    The function closes each table as a forecast does.
    """
    with msg.collect_warnings():  # the forecast itself will warn
        closing = Closing(projector, close)
        line = Lifeline(closing, float(projector.ages[0]), None, year=projector.years[-1])
        if line.uses_kannisto:
            closing.check()
    return lambda rates: line.schedule(_ConstantPaths(rates)).expectancy()


def solve_shifts(
    expectancy: Callable[[Array, Array], Array], targets: Array, limit: float
) -> Array:
    """Return for each target the k at which ``expectancy(k, rows)`` meets it; NaN if none does.

    Each k lies between -`limit` and `limit`.
    `rows` holds the positions of the targets that are still being sought.
    """

    def log_ratio(k: Array, rows: Array) -> Array:
        return np.log(expectancy(k, rows) / targets[rows])

    result = elementwise.find_root(
        log_ratio,
        (-limit, limit),
        args=(np.arange(len(targets)),),
        tolerances={"fatol": _SEARCH_TOLERANCE},
    )
    is_solved = result.success & (np.abs(result.f_x) < _ACCEPTED_ERROR)
    return np.where(is_solved, result.x, np.nan)


def _target_labels(expectancy: Any) -> pd.Index:
    is_labelled = isinstance(expectancy, pd.Series | pd.DataFrame)
    return expectancy.axes[-1] if is_labelled else pd.Index([])


@dataclass
class _ConstantPaths(Paths):
    """Period tables as paths that are the same in every year, so that one line reads them all."""

    tables: Array

    def rates(self, age: Array, year: Array) -> Array:
        cell_ages, _ = np.broadcast_arrays(age, year)
        return self.tables[:, cell_ages]
