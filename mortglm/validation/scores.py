"""How well simulated life expectancies foretold the observed ones."""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.forecast.simulation import Simulation
from mortglm.validation.experience import partial_expectancy

LEVELS = (80, 95)


def score_expectancies(
    simulation: Simulation, cells: pd.DataFrame, keys: list[str]
) -> pd.DataFrame:
    """Score each year of one population's cells, by the years lived over its closed ages."""
    cells = cells[np.isfinite(cells["width"])].sort_values(["year", "age"])
    tables = cells.groupby("year").indices.values()
    columns = ["observed", "median", *(f"covered_{level}" for level in LEVELS), "crps"]
    scores = np.full((len(tables), len(columns)), np.nan)
    ages, widths, observed = cells[["age", "width", "observed"]].to_numpy(dtype=float).T
    if len(cells):
        rates = simulation.rates(cells["age"].unique(), year=cells["year"].unique())
        place = rates.columns.get_indexer(pd.MultiIndex.from_frame(cells[["age", "year"]]))
    for score, rows in zip(scores, tables, strict=True):
        seen = float(partial_expectancy(ages[rows], widths[rows], observed[rows]))
        if np.isfinite(seen):
            paths = partial_expectancy(ages[rows], widths[rows], rates.to_numpy()[:, place[rows]])
            covered = (covers(paths, seen, level / 100) for level in LEVELS)
            score[:] = seen, np.median(paths), *covered, crps(paths, seen)
    labels = cells.drop_duplicates("year")[["year", *keys]]
    return labels.assign(**dict(zip(columns, scores.T, strict=True)))


def crps(paths: Array, seen: float) -> float:
    """Return the continuous ranked probability score, E|X - y| - E|X - X'| / 2, without bias."""
    count = len(paths)
    half_gap = (2 * np.arange(count) - count + 1) @ np.sort(paths) / max(count * (count - 1), 1)
    return float(np.abs(paths - seen).mean() - half_gap)


def covers(paths: Array, seen: float, level: float) -> bool:
    """Tell whether the central interval of the paths holds what was seen."""
    # By these plotting positions one more path falls inside with that very chance.
    low, high = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    return bool(low <= seen <= high)
