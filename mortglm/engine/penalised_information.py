"""The penalised information I + P, and the effective degrees of freedom that follow from it."""

from functools import cached_property
from typing import Any

import numpy as np

from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.constraints import Constraints
from mortglm.engine.likelihood import Likelihood
from mortglm.engine.penalty import Penalty


class PenalisedInformation:
    """The data's expected information beside the penalty, at some parameters.

    A dispersion is orthogonal to the rates' parameters, and takes no part.
    """

    def __init__(self, likelihood: Likelihood, params: Array, imposed: Constraints | None) -> None:
        self.point, self.penalty = likelihood.at(params), likelihood.penalty or Penalty.none()
        self.data: Any = self.point.rate_information(expected=True)
        self.total = self.data.plus(self.penalty.entries)
        held = likelihood.constraints(params).matrix
        held = held if imposed is None else np.vstack([held, imposed.matrix])
        self.n_free = len(params) - len(held)
        own, extra = likelihood.split(held)
        self.held = own[~extra.any(axis=1)]
        self._n_extra = self.n_free - (own.shape[1] - len(self.held))

    @cached_property
    def factor(self) -> Any:
        return self.total.factor(self.held)

    @cached_property
    def exact_factor(self) -> Any:
        """That of the observed information, from which a band's expected one barely differs."""
        return self.factor if self._is_banded else self.point.information().factor(self.held)

    @cached_property
    def log_determinant(self) -> float:
        """The log of |I + P| inside the constraints, but for a constant."""
        if self._is_banded:
            return float(self.factor.log_determinant)
        scale = 1 / np.sqrt(np.maximum(self.total.diagonal(), 1e-300))
        held, corner = self.held * scale, np.zeros((len(self.held),) * 2)
        system = np.block([[self.total.dense() * scale * scale[:, None], held.T], [held, corner]])
        return float(np.linalg.slogdet(system)[1] - 2 * np.log(scale).sum())

    @cached_property
    def shares(self) -> Array:
        """Each parameter's effective degrees of freedom: the diagonal of (I + P)^-1 I."""
        size = self.held.shape[1]
        if not self.factor.definite:
            return np.full(size, np.nan)
        if self._is_banded:
            return self.factor.shares(self.data)
        return (self.factor.inverse(size) * self.data.dense()).sum(axis=1)

    @property
    def edf(self) -> float:
        return float(self.shares.sum()) + self._n_extra

    @property
    def _is_banded(self) -> bool:
        return isinstance(self.data, BandedInformation)
