"""A `Fit` that stands for a stack of fits, so that one fit's code tabulates them all at once.

The functions here take either kind of fit. For a stack, each gives the results of one fit after
another.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm._per_life import product_index
from mortglm._typing import Array
from mortglm.estimates.delta import Linearised
from mortglm.estimates.functions import block_diagonal
from mortglm.estimates.sources import ErrorSource
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import PredictionRows, linearised_log_rates
from mortglm.inference.stacked_rows import StackedRows


@dataclass(frozen=True, eq=False)
class Stack:
    """The estimates of many fits that have the same model and read new rows alike.

    Attributes
    ----------
    labels : Index
        The fits' names, in one level that has no name itself.
    working : array
        Fits by working parameters.
    source : ErrorSource
        The errors of these fits and maybe of others, in coordinates of its own.
    derivatives : sparse array
        Those of the flattened `working` in the entries of the `source`.
    """

    labels: pd.Index
    working: Array
    source: ErrorSource
    derivatives: sparse.csr_array


@dataclass(frozen=True, eq=False)
class StackedFit(Fit):
    """One fit of a `stack`. Only a law's life tables and rates look at the others."""

    stack: Stack = field(kw_only=True)


def params_of(fit: Fit) -> Array:
    """Return the working parameters that `rate_rows` take."""
    return fit.stack.working if isinstance(fit, StackedFit) else fit.working_params


def labels_of_each_fit(fit: Fit, labels: pd.Index | None) -> pd.Index | None:
    """Return the labels of one fit's results; for a stack, under the names of the fits."""
    if not isinstance(fit, StackedFit):
        return labels
    return product_index(fit.stack.labels, labels)


def rate_rows(fit: Fit, frame: pd.DataFrame) -> PredictionRows:
    """Return the rows that give the rates of a frame."""
    if not isinstance(fit, StackedFit):
        return PredictionRows(fit.spec, frame, "rate", {})
    return StackedRows(fit.spec, frame, "rate", {}).for_each_fit(fit.stack.working)


def log_rates_of(fit: Fit, rows: PredictionRows, params: Array | None = None) -> Linearised:
    """Return the log rates of `rate_rows` with their errors; a lone fit's may be at `params`."""
    if not isinstance(fit, StackedFit):
        return linearised_log_rates(fit, rows, params=params)
    stack = fit.stack
    n_fits, n_params = stack.working.shape
    rates = rows.rates(stack.working)
    jacobian = rates.jacobian()
    jacobian = np.pad(jacobian, [(0, 0), (0, n_params - jacobian.shape[1])])  # for a dispersion
    by_fit = block_diagonal(jacobian.reshape(n_fits, -1, n_params))
    return Linearised(rates.log_rate, {stack.source: by_fit @ stack.derivatives})
