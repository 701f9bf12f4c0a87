"""The first-order behaviour of an estimate that maximises no likelihood."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mortglm._typing import Array
from mortglm.engine.likelihood import Point


class Sensitivity(NamedTuple):
    """A change s in the rows' scores moves the predictor's parameters by ``bread @ design.T @ s``.

    A negative binomial dispersion is orthogonal to them, and keeps its own variance.
    """

    bread: Array
    design: Any  # rows by estimating equations; may be sparse
    variance: Array | None = None  # of each row's score, if it is not the expected information

    def covariance(self, point: Point) -> Array:
        variance = point.derivatives.expected if self.variance is None else self.variance
        meat = self.design.T @ (sparse.diags_array(variance) @ self.design)
        covariance = self.bread @ (meat @ self.bread.T)
        if point.derivatives.dispersion is None:
            return covariance
        return linalg.block_diag(covariance, 1 / _dispersion_information(point))

    def influence(self, point: Point) -> Array:
        """Return how far each row's own score moves the parameters, rows by parameters."""
        rows = (self.design @ self.bread.T) * point.derivatives.score[:, None]
        if point.derivatives.dispersion is None:
            return rows
        return np.column_stack(
            [rows, point.derivatives.dispersion.score / _dispersion_information(point)]
        )


def _dispersion_information(point: Point) -> float:
    terms: Any = point.derivatives.dispersion
    return float(terms.observed.sum() if point.extra.all() else terms.expected.sum())
