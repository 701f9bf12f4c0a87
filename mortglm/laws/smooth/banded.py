"""A log rate that is linear in a large smooth: its design is sparse, and its information a band."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.banded import BandedInformation
from mortglm.engine.constraints import Constraints
from mortglm.engine.families import Family
from mortglm.engine.penalty import Penalty
from mortglm.engine.predictor import Predictor, Rates
from mortglm.engine.transforms import TRANSFORMS
from mortglm.fitting.fit import Fit
from mortglm.fitting.specification import Specification
from mortglm.laws.age_groups import AgeGroupIntegrator
from mortglm.laws.parts import Part, formula_alone
from mortglm.laws.quadrature import Nodes
from mortglm.laws.smooth.identifiability import Smoothing
from mortglm.laws.smooth.tensor import Tensor
from mortglm.laws.structure import LawStructure, check_ages
from mortglm.samples.design import whitening_basis
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import MOST_DENSE, SmoothDesign, too_large


@dataclass(eq=False)
class BandedPredictor(Predictor):
    """``log rate = design @ params``."""

    design: Any  # sparse, in working coordinates
    names: list[str]
    basis: Array
    tensor: Tensor  # of the fitted rows
    held: Constraints
    penalty: Any
    transform = TRANSFORMS["log"]
    batch_order = "F"

    def at(self, params: Array) -> "_Rates":
        return _Rates(self, params)

    def constraints(self, params: Array) -> Constraints:
        return self.held

    def starts(self, family: Family) -> list[Array]:
        """Smooth the crude rates moderately."""
        log_rate, precision = family.crude()
        information = self.information(precision)
        weights = np.full(len(self.penalty.weights), information.band[0].mean() / 10)
        factor = information.plus(self.penalty.weighted(weights).entries).factor(self.held.matrix)
        params = factor.solve((self.design.T @ (precision * log_rate))[:, None])[:, 0]
        return [np.append(params, family.start_extra(self.design @ params))]

    def information(self, weights: Array) -> BandedInformation:
        (outside, outer), inside = self._outer, self.tensor.inside
        edge = self.design.T @ (outer * weights[:, None])
        return BandedInformation(
            self.tensor.band(weights), edge[inside], edge[outside], inside, outside
        )

    @cached_property
    def _outer(self) -> tuple[Array, Array]:
        """The positions of the parameters outside the band, and their columns."""
        outside = np.setdiff1d(np.arange(len(self.names)), self.tensor.inside)
        return outside, self.design[:, outside].toarray()


class _Rates(Rates):
    def __init__(self, predictor: BandedPredictor, params: Array) -> None:
        self._predictor, self.log_rate = predictor, (predictor.design @ params.T).T

    def gradient(self, score: Array) -> Array:
        return (self._predictor.design.T @ score.T).T

    def information(self, weights: Array, score: Array | None) -> BandedInformation:
        return self._predictor.information(weights)

    def jacobian(self) -> Array:
        return self._predictor.design.toarray()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        return self._predictor.design

    def linear(self) -> tuple[Array, Any]:
        return self.log_rate, self._predictor.design


class _OrdinaryColumns(Part):
    """A formula whose smooths' columns are left for the structure to add, as sparse ones."""

    def __init__(self, design: SmoothDesign) -> None:
        self.names, self.terms, self.variables = design.names, design.terms, design.variables
        self.designs, self.smooths, self._plain = [design], design.roughness(), design.plain

    def matrix(self, nodes: Nodes) -> Array:
        return nodes.by_row(self._plain.matrix(None if nodes.fitted else nodes.frame))


class BandedStructure(LawStructure):
    """The structure of `Smooth` when a term is large. It forms nothing of cells by cells."""

    def __init__(self, law: Any, sample: Sample, design: SmoothDesign, equation: str) -> None:
        self._design, self._tensor = design, Tensor(design)
        if (others := design.size - len(self._tensor.inside)) > MOST_DENSE:
            raise too_large(f"Beside its largest smooth, the formula has {others:,}", MOST_DENSE)
        super().__init__(
            law, sample, lambda *_: [_OrdinaryColumns(design)], {}, AgeGroupIntegrator(), equation
        )
        self.exog = _joined(self.exog, [self.predictor.design[:, len(design.plain.names) :]])

    def warnings(self, fit: Fit) -> list[msg.WarningRecord]:
        return []

    def check_cells(self, sample: Sample) -> None:
        check_ages(sample, [pd.factorize(sample.frame[name])[0] for name in self.variables])

    def _learn_coordinates(self, exog: Array) -> None:
        smooths = list(self.parts[0].smooths)
        self._basis = whitening_basis(exog, self._design.plain.names)
        working = _joined(exog @ self._basis, self._design.blocks())
        self._held = Smoothing.of(working, smooths).constraints
        self.penalty, self.n_constraints = Penalty.of(smooths), len(self._held)

    def _predictor(self, nodes: Nodes, matrix: Array) -> Any:
        blocks = self._design.blocks(None if nodes.fitted else nodes.frame)
        design, names = _joined(matrix[:, 0] @ self._basis, blocks), self.coefficient_names
        return BandedPredictor(design, names, self._basis, self._tensor, self._held, self.penalty)


def with_dense_design(fit: Fit[LawStructure]) -> Fit[LawStructure]:
    """Return the same fit as an ordinary law's, which a forecast needs."""
    spec = fit.spec
    if not isinstance(spec.structure, BandedStructure):
        return fit
    spec.sample.require_data()
    dense = LawStructure(
        spec.structure.law, spec.sample, formula_alone, {}, AgeGroupIntegrator(), ""
    )
    twin = Specification.of(spec.sample, dense, spec.estimator, spec.name, spec.keywords)
    return replace(fit, spec=twin.with_penalty(spec.penalty))


def _joined(plain: Array, blocks: list[Any]) -> Any:
    return sparse.hstack([sparse.csr_array(plain), *blocks], format="csr")
