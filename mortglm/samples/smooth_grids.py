"""The values that the grid of a smooth covers, when some rows of the data are not fitted.

A row that is left out changes no rate, so the fitted rows give the grid. Rows of zero exposure are
the exception. An age that nobody reached is still part of the table. Later years ask a
two-dimensional smooth for a projection, in which the penalty across ages goes on acting (Currie,
Durban and Eilers 2004).
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.samples.corrections import Correction
from mortglm.samples.design import Design
from mortglm.samples.sample import Sample
from mortglm.samples.smooth_axes import MAX_PER_AXIS, Axis


def grid_values(design: Design, fitted: Array, sample: Sample | None, *, is_surface: bool) -> Array:
    """Return the sorted values that an axis covers, given the `fitted` values of its `design`."""
    if sample is None or len(sample) == len(sample.source.frame):
        return fitted
    all_rows = sample.source.frame
    if not sample.source.applies(Correction.KNOTS):
        return np.union1d(fitted, _values_in(design, all_rows))

    unexposed = _values_in(design, _unexposed_rows(sample))
    if design.variables == [sample.roles.get("age")]:
        return np.union1d(fitted, unexposed)
    if is_surface:
        return np.union1d(fitted, unexposed[unexposed > fitted[-1]])
    return fitted


def cell_axis(
    name: str, design: Design, fitted: Array, order: int, sample: Sample | None, *, is_surface: bool
) -> Axis:
    """Return the axis of a ``wh`` term, given the `fitted` values of its `design`."""
    values = grid_values(design, fitted, sample, is_surface=is_surface)
    if sample is None or len(sample) == len(sample.source.frame):
        return Axis.of_cells(name, values, order)

    all_values = np.union1d(values, _values_in(design, sample.source.frame))
    try:
        axis = Axis.of_cells(name, values, order)
    except ValueError:  # the rows that were left out may fill the gaps of an irregular grid
        is_within = (all_values >= values[0]) & (all_values <= values[-1])
        axis = Axis.of_cells(name, all_values[is_within], order)
    if is_surface:
        return axis

    # In one dimension, empty cells at the ends change no rate, so they keep their coefficients.
    with suppress(ValueError):
        longer = Axis.of_cells(name, all_values, order)
        if np.isclose(longer.step, axis.step) and longer.size <= MAX_PER_AXIS:
            return longer
    return axis


def _unexposed_rows(sample: Sample) -> pd.DataFrame:
    """Return the rows of zero exposure, but for those that the user has left out."""
    rows = sample.source.frame
    if "exposure" not in sample.roles:
        return rows.iloc[:0]
    is_unexposed = pd.to_numeric(rows[sample.roles["exposure"]], errors="coerce").isin([0])
    if "weights" in sample.roles:
        is_unexposed &= ~rows[sample.roles["weights"]].isin([0])
    return rows[is_unexposed.to_numpy()]


def _values_in(design: Design, rows: pd.DataFrame) -> Array:
    """Return the distinct values of an axis in some rows, or none if they cannot be computed."""
    rows = rows[design.variables].dropna()
    if len(rows) > 0:
        with suppress(ValueError):  # a row may have been left out because this value is invalid
            return np.unique(design.matrix(rows))
    return np.empty(0)
