"""A log rate that is linear in a large smooth, with a sparse design and a banded information."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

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
from mortglm.laws.age_checks import check_ages
from mortglm.laws.age_groups import AgeGroupIntegrator
from mortglm.laws.design_parts import DesignPart, formula_parts
from mortglm.laws.predictor import LawClass
from mortglm.laws.quadrature import Nodes
from mortglm.laws.smooth.identifiability import PenaltyNullSpace
from mortglm.laws.smooth.tensor import TensorGram
from mortglm.laws.structure import LawStructure
from mortglm.samples.design import whitening_basis
from mortglm.samples.sample import Sample
from mortglm.samples.smooths import (
    MAX_DENSE_COEFFICIENTS,
    SmoothDesign,
    too_many_coefficients_error,
)


@dataclass(eq=False)
class BandedPredictor(Predictor):
    """``log rate = design @ params``, for a sparse design.

    In the information, the largest smooth term is a band and the other parameters are its border.
    """

    design: sparse.csr_array  # in working coordinates
    names: list[str]
    basis: Array
    tensor_gram: TensorGram  # of the fitted rows
    identifying_constraints: Constraints
    penalty: Penalty
    transform = TRANSFORMS["log"]
    batch_order = "F"
    is_sparse = True

    def at(self, params: Array) -> Rates:
        return _BandedRates(self, params)

    def constraints(self, params: Array) -> Constraints:
        return self.identifying_constraints

    def starts(self, family: Family) -> list[Array]:
        """Start from penalised least squares of the crude log rates, with a moderate penalty."""
        log_rate, precision = family.crude_log_rates()
        information = self.information(precision)
        moderate_weight = information.band[0].mean() / 10  # a tenth of the diagonal's mean
        penalty = self.penalty.with_weights(np.full(len(self.penalty.weights), moderate_weight))

        factor = information.plus(penalty.entries).factor(self.identifying_constraints.matrix)
        right_side = self.design.T @ (precision * log_rate)
        params = factor.solve(right_side[:, None])[:, 0]
        return [np.append(params, family.start_extra(self.design @ params))]

    def information(self, weights: Array) -> BandedInformation:
        """Return ``design' diag(weights) design``."""
        in_band = self.tensor_gram.band_positions
        in_border = self._border_positions
        border = self.design.T @ (self._border_design * weights[:, None])
        band = self.tensor_gram.band(weights)
        return BandedInformation(band, border[in_band], border[in_border], in_band, in_border)

    @cached_property
    def _border_positions(self) -> Array:
        return np.setdiff1d(np.arange(len(self.names)), self.tensor_gram.band_positions)

    @cached_property
    def _border_design(self) -> Array:
        return self.design[:, self._border_positions].toarray()


class _BandedRates(Rates):
    def __init__(self, predictor: BandedPredictor, params: Array) -> None:
        self._predictor = predictor
        self.log_rate = (predictor.design @ params.T).T

    def gradient(self, score: Array) -> Array:
        return (self._predictor.design.T @ score.T).T

    def information(self, weights: Array, score: Array | None) -> BandedInformation:
        return self._predictor.information(weights)

    def jacobian(self) -> Array:
        return self._predictor.design.toarray()

    def sparse_jacobian(self, *, linear: bool = False) -> sparse.csr_array:
        return self._predictor.design

    def linear(self) -> tuple[Array, sparse.csr_array]:
        return self.log_rate, self._predictor.design


class _OrdinaryColumns(DesignPart):
    """The formula's columns without the smooths', which the structure adds as sparse blocks."""

    def __init__(self, design: SmoothDesign) -> None:
        self.names = design.names
        self.terms = design.terms
        self.variables = design.variables
        self.designs = [design]
        self.smooths = design.penalties()
        self._ordinary_design = design.parametric

    def matrix(self, nodes: Nodes) -> Array:
        return nodes.split_by_row(self._ordinary_design.matrix(nodes.new_frame))


class BandedStructure(LawStructure):
    """The structure of `Smooth` with a large term. It forms no dense matrix of cells by cells."""

    def __init__(self, law: LawClass, sample: Sample, design: SmoothDesign, equation: str) -> None:
        self._design = design
        self._tensor_gram = TensorGram(design)
        n_border = design.size - len(self._tensor_gram.band_positions)
        if n_border > MAX_DENSE_COEFFICIENTS:
            raise too_many_coefficients_error(
                f"Beside its largest smooth, the formula has {n_border:,}", MAX_DENSE_COEFFICIENTS
            )

        def build_parts(sample: Sample, nodes: Nodes) -> list[DesignPart]:
            return [_OrdinaryColumns(design)]

        super().__init__(
            law, sample, build_parts, shapes={}, integrator=AgeGroupIntegrator(), equation=equation
        )
        smooth_columns = self.predictor.design[:, len(design.parametric.names) :]
        self.exog = _join_columns(self.exog, [smooth_columns])

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        return []

    def check_cells(self, sample: Sample) -> None:
        check_ages(sample, [pd.factorize(sample.frame[name])[0] for name in self.variables])

    def _set_working_coordinates(self, design: Array) -> None:
        smooths = list(self.parts[0].smooths)
        self._basis = whitening_basis(design, self._design.parametric.names)
        working_design = _join_columns(design @ self._basis, self._design.blocks())
        self._constraints = PenaltyNullSpace.of(working_design, smooths).constraints
        self.penalty = Penalty.of(smooths)
        self.n_constraints = len(self._constraints)

    def _build_predictor(self, nodes: Nodes, matrix: Array) -> Any:
        """Return a `BandedPredictor`, which takes the place of a `LawPredictor`."""
        smooth_blocks = self._design.blocks(nodes.new_frame)
        return BandedPredictor(
            design=_join_columns(matrix[:, 0] @ self._basis, smooth_blocks),
            names=self.coefficient_names,
            basis=self._basis,
            tensor_gram=self._tensor_gram,
            identifying_constraints=self._constraints,
            penalty=cast(Penalty, self.penalty),
        )


def with_dense_design(fit: Fit[LawStructure]) -> Fit[LawStructure]:
    """Return the same fit with the dense structure of an ordinary law, which a forecast needs."""
    spec = fit.spec
    if not isinstance(spec.structure, BandedStructure):
        return fit
    spec.sample.require_data()
    structure = LawStructure(
        spec.structure.law,
        spec.sample,
        formula_parts,
        shapes={},
        integrator=AgeGroupIntegrator(),
        equation="",
    )
    dense_spec = Specification.of(spec.sample, structure, spec.estimator, spec.name, spec.keywords)
    return replace(fit, spec=dense_spec.with_penalty(spec.penalty))


def _join_columns(dense: Array, sparse_blocks: list[sparse.csr_array]) -> sparse.csr_array:
    return sparse.hstack([sparse.csr_array(dense), *sparse_blocks], format="csr")
