"""The parameters of a law that the forecast of one population draws, where its design is sparse.

Their covariance is a dense matrix, so it must leave out the many that the population does not use.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.penalty import Penalty
from mortglm.fitting.fit import Fit
from mortglm.laws.structure import LawStructure
from mortglm.samples.smooths import MAX_DENSE_COEFFICIENTS

# With so few parameters all are drawn, so that one seed gives every population the same draws.
_N_FEW = 1000
_N_RECENT_COEFFICIENTS = 1000  # that are drawn, of smooths with too many to draw them all


def drawn_parameters(
    fit: Fit[LawStructure], cells: pd.DataFrame, widths: Array, n_years: int
) -> Array:
    """Return the positions of the parameters to draw. `cells` has every age, year after year.

    They are the random effects of the population's levels, and all the others. Of very large
    smooths, the coefficients of the earlier years stay at their estimates.
    """
    predictor = fit.structure.predictor_on(cells, widths)
    is_drawn = np.ones(len(fit.params), dtype=bool)
    if predictor.sparse_columns is None or len(is_drawn) <= _N_FEW:
        return np.flatnonzero(is_drawn)

    # The last year in which each parameter is used, counting from 1; 0 for one that never is.
    entries = sparse.coo_array(predictor.sparse_columns.matrix)
    n_dense = predictor.design.shape[-1]
    last_used = np.zeros(len(is_drawn), dtype=int)
    np.maximum.at(
        last_used, n_dense + entries.col, entries.row // (entries.shape[0] // n_years) + 1
    )

    penalty = fit.spec.penalty or Penalty.none()
    for term, effects in zip(fit.structure.random_terms, penalty.random, strict=True):
        is_used = last_used[effects.positions].reshape(-1, term.n_per_level).any(axis=1)
        is_drawn[effects.positions] = is_used.repeat(term.n_per_level)

    if fit.structure.has_sparse_smooths:
        smooths = slice(n_dense, penalty.smooths[-1].positions.stop)
        newest_first = np.sort(last_used[smooths])[::-1]
        if len(newest_first) > MAX_DENSE_COEFFICIENTS:
            last_left_out = min(newest_first[_N_RECENT_COEFFICIENTS], n_years - 1)
            is_drawn[smooths] = last_used[smooths] > last_left_out
    return np.flatnonzero(is_drawn)


def covariance_of(fit: Fit[LawStructure], positions: Array) -> Array:
    """Return the covariance of the reported parameters at these positions."""
    if len(positions) == len(fit.params):
        return fit.covariance.reported
    selection = np.zeros((len(positions), len(fit.params)))
    selection[np.arange(len(positions)), positions] = ~fit.active_set.fixed[positions]
    rows = fit.coordinates.gradient_to_working(selection)
    covariance = fit.covariance.left_multiply(rows) @ sparse.csr_array(rows).T
    return (covariance + covariance.T) / 2
