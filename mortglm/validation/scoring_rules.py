"""Scores of simulated life expectancies against observed ones: coverage, and the CRPS.

For the continuous ranked probability score (CRPS), see Gneiting and Raftery (2007).
"""

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.forecast.simulation import Simulation
from mortglm.validation.experience import partial_expectancy

_SCORES = ("observed", "median", "covered_80", "covered_95", "crps")


def score_expectancies(
    simulation: Simulation, cells: pd.DataFrame, population_columns: list[str]
) -> pd.DataFrame:
    """Score each year of one population, by the partial life expectancy over its closed ages.

    `cells` has the columns ``year``, ``age``, ``width`` and the ``observed`` rate.
    """
    cells = cells[np.isfinite(cells["width"])].sort_values(["year", "age"])
    labels = cells.drop_duplicates("year")[["year", *population_columns]]
    scores = _score_years(simulation, cells)
    return labels.assign(**dict(zip(_SCORES, scores.T, strict=True)))


def crps(draws: Array, observed: float) -> float:
    """Return an unbiased estimate of the CRPS, E|X - y| - E|X - X'| / 2, from draws of X."""
    n = len(draws)
    # The sum of |X_i - X_j| over all pairs is this weighted sum of the order statistics.
    sum_over_pairs = (2 * np.arange(n) - n + 1) @ np.sort(draws)
    half_mean_difference = sum_over_pairs / max(n * (n - 1), 1)
    return float(np.abs(draws - observed).mean() - half_mean_difference)


def covers(draws: Array, observed: float, level: float) -> bool:
    """Return whether the central interval of the draws contains the observed value."""
    # With Weibull's plotting positions, one more draw falls inside with probability `level`.
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    return bool(lower <= observed <= upper)


def _score_years(simulation: Simulation, cells: pd.DataFrame) -> Array:
    """Return an array of years by `_SCORES`. A year whose ages leave a gap has NaN."""
    rows_by_year = cells.groupby("year").indices.values()
    scores = np.full((len(rows_by_year), len(_SCORES)), np.nan)
    if len(cells) == 0:
        return scores

    ages, widths, observed_rates = cells[["age", "width", "observed"]].to_numpy(dtype=float).T
    simulated = simulation.rates(cells["age"].unique(), year=cells["year"].unique())
    columns = simulated.columns.get_indexer(pd.MultiIndex.from_frame(cells[["age", "year"]]))

    for position, rows in enumerate(rows_by_year):
        observed = float(partial_expectancy(ages[rows], widths[rows], observed_rates[rows]))
        if not np.isfinite(observed):
            continue
        simulated_rates = simulated.to_numpy()[:, columns[rows]]
        draws = partial_expectancy(ages[rows], widths[rows], simulated_rates)
        scores[position] = (
            observed,
            np.median(draws),
            covers(draws, observed, 0.80),
            covers(draws, observed, 0.95),
            crps(draws, observed),
        )
    return scores
