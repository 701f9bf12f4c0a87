"""The ``at=`` with which a forecast has the covariates of given rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from mortglm._typing import Array


def covariates_of(
    population: pd.DataFrame, variables: Sequence[str], axes: list[str]
) -> dict[str, Any]:
    """Return a population's covariates for ``at=``: a constant, or a function of the cells."""
    by_cell = population.drop_duplicates(axes).set_index(axes)
    covariates = {}
    for name in variables:
        if name in axes:
            continue
        values = by_cell[name]
        is_constant = values.nunique() == 1
        covariates[name] = values.iloc[0] if is_constant else partial(_look_up, values)
    return covariates


def _look_up(values: pd.Series, cells: pd.DataFrame) -> Array:
    """Return the `values`, which are indexed by age and year, at these cells."""
    # A cell without data gets the position -1. It is never scored, so any value will do there.
    positions = values.index.get_indexer(pd.MultiIndex.from_frame(cells[list(values.index.names)]))
    return values.to_numpy()[positions]
