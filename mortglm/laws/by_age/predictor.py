"""The predictor of a law whose hazard is a function of age."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.engine.families import Family
from mortglm.engine.predictor import Rates
from mortglm.laws.by_age.parameters import LawParameter
from mortglm.laws.by_age.starts import starts_by_age
from mortglm.laws.derivatives import AutoDiffHazard, call_hazard
from mortglm.laws.predictor import LawPredictor, LawRates
from mortglm.laws.sparse_rates import SparseLawRates


@dataclass(frozen=True, eq=False)
class HazardOfAge:
    """A hazard at each row's ages, times exp(eta) if the formula has terms."""

    hazard: Callable[..., Any]
    parameters: tuple[LawParameter, ...]
    ages: Array  # (..., rows, nodes)
    has_terms: bool

    def __call__(self, eta: Array, *shapes: Array) -> AutoDiffHazard:
        with np.errstate(all="ignore"):  # np.where discards what it has computed
            value = self._value(eta, *shapes) + np.zeros(self.ages.shape)  # broadcasts a constant
        return AutoDiffHazard(value, self._value, (eta, *shapes))

    def select(self, index: Any) -> Self:
        return replace(self, ages=self.ages[index])

    def _value(self, eta: Any, *shapes: Any) -> Any:
        """Return the hazard. The arguments are arrays or jets, on the fitted scale."""
        pairs = zip(self.parameters, shapes, strict=True)
        arguments = [parameter.to_natural_scale(shape) for parameter, shape in pairs]
        value = call_hazard(self.hazard, self.ages, *arguments)
        return value * np.exp(eta) if self.has_terms else value


class AgePredictor(LawPredictor):
    """A `LawPredictor` whose shapes are the parameters of a hazard of age."""

    row_hazard: HazardOfAge

    def at(self, params: Array) -> Rates:
        return _SparseAgeRates(self, params) if self.is_sparse else _AgeRates(self, params)

    def unpenalised_starts(self, family: Family) -> list[Array]:
        return starts_by_age(self, family)


class _AgeRates(LawRates):
    def linear(self) -> tuple[Array, Array]:
        """Return the log rate and its Jacobian in the place of eta, which is only a multiplier."""
        return self.log_rate, self.jacobian()


class _SparseAgeRates(SparseLawRates):
    def linear(self) -> tuple[Array, sparse.csr_array]:
        """Return what `_AgeRates` does."""
        return self.log_rate, self.sparse_jacobian()
