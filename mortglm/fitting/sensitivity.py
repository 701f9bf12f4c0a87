"""The linearisation of an estimator that maximises no likelihood, for its sandwich covariance."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mortglm._typing import Array
from mortglm.engine.families import DispersionDerivatives
from mortglm.engine.likelihood import Point


class Sensitivity(NamedTuple):
    """How an estimate depends on the scores of the rows, to first order.

    A change s in the scores changes the predictor's parameters by ``bread @ design.T @ s``. A
    negative binomial dispersion is orthogonal to those parameters, and keeps its own variance.
    """

    bread: Array  # parameters by estimating equations
    design: Array | sparse.sparray  # rows by estimating equations
    variance: Array | None = None  # of each row's score; by default its expected information

    def covariance(self, point: Point) -> Array:
        """Return ``bread @ meat @ bread.T``, where the meat is the covariance of the equations."""
        variance = point.derivatives.expected if self.variance is None else self.variance
        meat = self.design.T @ (sparse.diags_array(variance) @ self.design)
        covariance = self.bread @ (meat @ self.bread.T)
        dispersion = point.derivatives.dispersion
        if dispersion is None:
            return covariance
        return linalg.block_diag(covariance, 1 / _information(dispersion, point.extra))

    def influence(self, point: Point) -> Array:
        """Return the change in the parameters that each row's score causes, rows by parameters."""
        influence = (self.design @ self.bread.T) * point.derivatives.score[:, None]
        dispersion = point.derivatives.dispersion
        if dispersion is None:
            return influence
        on_dispersion = dispersion.score / _information(dispersion, point.extra)
        return np.column_stack([influence, on_dispersion])


def _information(derivatives: DispersionDerivatives, dispersion: Array) -> float:
    """Return the information on the dispersion: observed, or at its bound of 0 expected."""
    by_row = derivatives.observed if dispersion.all() else derivatives.expected
    return float(by_row.sum())
