"""The integral of a law's hazard along each individual life, from its entry to its exit.

The code holds it as the life's mean hazard: the integral divided by the duration. It is taken in
the first of these ways that applies, which `LivesIntegrator.predictor` finds:

- In closed form (`closed_form`), if the law is a case of Perks' law, eta is a straight line along
  each life, and the shapes are constant along it.
- On nodes that many lives share (`shared_nodes`), if their hazards follow the same curves of one
  clock: the age, the year or a duration.
- In closed form again, piece by piece, if eta is a straight line but for its jumps (`pieces`).
- By Gauss quadrature between each life's cut points (`gauss_quadrature`), which `refinement` brings
  closer together for a term such as a season.
"""

import math
from contextlib import suppress
from typing import cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import ages_of
from mortglm.fitting.fit import Fit
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.closed_form import (
    ClosedFormIntegral,
    closed_form_by_pieces,
    closed_form_integral,
)
from mortglm.laws.records.gauss_quadrature import GaussQuadrature, QuadratureIntegral, Refinement
from mortglm.laws.records.mean_hazards import Integral
from mortglm.laws.records.perks_mean import is_proportional
from mortglm.laws.records.pieces import select_periods
from mortglm.laws.records.predictor import LivesPredictor
from mortglm.laws.records.random_effects import RandomLivesPredictor
from mortglm.laws.records.refinement import choose_refinement, max_nodes
from mortglm.laws.records.shared_nodes import shared_integral
from mortglm.laws.records.terms import formula_terms
from mortglm.laws.records.time_varying import TimeVaryingTerms
from mortglm.laws.slope_warnings import (
    EtaByAge,
    dense_linear_predictor,
    slope_warnings,
    step_warnings,
)
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.samples.corrections import Correction
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample

_MANY_LIVES = 1000  # fewer are quick enough with nodes of their own
# The most lives on which the slope in age is judged, and on which a finer rule is tried.
_LIVES_FOR_SLOPE = 10_000
_LIVES_FOR_ACCURACY = 2000


class LivesIntegrator(HazardIntegrator):
    """The integrator of a `LivesSample`, in which each row is one life."""

    def describe(self) -> list[str]:
        return [*super().describe(), "Fitted to individual lives, by their exact likelihood."]

    def design_points(self, sample: Sample) -> Sample:
        return cast(LivesSample, sample).entries_and_exits()

    def predictor(
        self, structure: LawStructure, sample: Sample, point_predictor: LawPredictor
    ) -> LivesPredictor:
        lives = cast(LivesSample, sample)
        if structure.random_terms:
            return self._with_random_terms(structure, lives, point_predictor)
        # The rows of `point_predictor` are the lives at their entries, and then at their exits.
        n_lives = len(lives)
        entry_design = point_predictor.design[:n_lives, 0]
        exits = point_predictor.select(slice(n_lives, None))
        terms = TimeVaryingTerms(structure, lives)

        closed_form = closed_form_integral(structure, lives, terms, entry_design, exits)
        if closed_form is not None:
            return LivesPredictor(closed_form.exits, closed_form, lives.deaths.death_rows)

        refinement = None
        if lives.source.applies(Correction.QUADRATURE):
            refinement = choose_refinement(structure, lives, terms)
        integral = _integral(structure, lives, terms, exits, refinement)
        return LivesPredictor(exits, integral, lives.deaths.death_rows, refinement)

    def _with_random_terms(
        self, structure: LawStructure, lives: LivesSample, point_predictor: LawPredictor
    ) -> LivesPredictor:
        exits = point_predictor.select(slice(len(lives), None))
        died = lives.deaths.death_rows
        fixed = None
        if point_predictor.design.shape[-1] > 0 or structure.hazard_takes_age:
            fixed_points = point_predictor.without_sparse_columns()
            fixed = self.predictor(structure.without_random_terms(), lives, fixed_points)

        variables = {name for term in structure.random_terms for name in term.variables}
        is_constant = variables.isdisjoint(lives.time_varying_columns)
        if fixed is not None and is_constant and is_proportional(exits):
            return RandomLivesPredictor(exits, fixed, None, died, fixed.refinement)
        terms = TimeVaryingTerms(structure, lives)
        refinement = choose_refinement(structure, lives, terms)
        whole_lives = lives.spans(np.arange(len(lives)))
        whole = GaussQuadrature(structure, lives, terms, refinement).integral(whole_lives)
        return RandomLivesPredictor(exits, fixed, whole, died, refinement)

    def finish_structure(self, structure: LawStructure, sample: Sample) -> None:
        # The rate of a new age group is the hazard's mean over it. A standard has its own groups.
        if structure.step_ages() is None:
            structure.integration = "exact"
            structure.rule = quadrature.GAUSS
            refinement = structure.predictor.refinement
            if refinement is not None and "age" in structure.variables:
                structure.panels_per_year = refinement.intervals_per_year

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        structure = fit.structure
        lives = cast(LivesSample, fit.sample)
        warnings = []
        if fit.converged:
            warnings += slope_warnings(fit, _eta_at_exits)
        elif structure.shapes and not structure.hazard_takes_age:
            warnings += step_warnings(_eta_at_exits(fit))
        warnings += lives.weight_warnings(is_robust=fit.options.is_robust)

        inaccurate_rows = lives.frame.index[_is_inaccurate(fit, lives)]
        remedy = "Put jumps at whole ages or years, or cut each life into two rows at the jump."
        if structure.predictor.refinement is not None:
            remedy = (
                "Or a term changes too quickly for the nodes that fit in memory: then fit fewer "
                "lives at a time, or drop the shortest periods."
            )
        return warnings + quadrature.accuracy_warnings(inaccurate_rows, remedy)


def _integral(
    structure: LawStructure,
    lives: LivesSample,
    terms: TimeVaryingTerms,
    exits: LawPredictor,
    refinement: Refinement | None,
) -> Integral:
    """Return the quickest integral of lives that have no closed form from entry to exit."""
    needs_many_nodes = len(lives) >= _MANY_LIVES and not terms.hazard_is_piecewise_constant
    formula = None
    if needs_many_nodes and lives.source.applies(Correction.SHARED_NODES):
        formula = formula_terms(structure, lives)

    periods = None
    if formula is not None:
        integral = shared_integral(structure, lives, exits, formula, refinement)
        integral = integral or closed_form_by_pieces(structure, lives, exits, formula)
        if integral is not None:
            return integral
        periods = select_periods(formula.running, lives)
    whole_lives = lives.spans(np.arange(len(lives)))
    return GaussQuadrature(structure, lives, terms, refinement, periods).integral(whole_lives)


@np.errstate(all="ignore")
def _eta_at_exits(fit: Fit[LawStructure]) -> EtaByAge:
    """Return eta at the exits of the lives; of very many lives, at an evenly spaced selection."""
    lives = fit.sample
    rows = slice(None, None, len(lives) // _LIVES_FOR_SLOPE + 1)
    exit_ages = ages_of(lives) + lives.numbers("width")
    eta, design = dense_linear_predictor(
        fit.structure.predictor.exits.select(rows), fit.working_params
    )
    return EtaByAge(lives.frame.index[rows], exit_ages[rows], eta, design)


def _is_inaccurate(fit: Fit[LawStructure], lives: LivesSample) -> Array:
    """Mark the lives whose integral a finer rule moves, if that rule can be evaluated."""
    is_inaccurate = np.zeros(len(lives), dtype=bool)
    predictor = fit.structure.predictor
    integral = predictor.integral
    if isinstance(integral, ClosedFormIntegral):
        return is_inaccurate
    structure = fit.structure
    params, _ = fit.likelihood.split(fit.working_params)
    if isinstance(predictor, RandomLivesPredictor) and predictor.is_product:
        structure = structure.without_random_terms()
        params = params[: predictor.n_dense]
    terms = TimeVaryingTerms(structure, lives)
    if terms.hazard_is_piecewise_constant:  # the integral is an exact sum
        return is_inaccurate

    with np.errstate(all="ignore"):
        means = integral.at(params)
    if not isinstance(integral, QuadratureIntegral):
        return means.errors() > quadrature.TOLERABLE_ERROR * means.value

    stride = len(lives) // _LIVES_FOR_ACCURACY + 1
    if predictor.refinement is not None:  # the check, at thrice the nodes, gets 30 % of the limit
        stride = max(stride, math.ceil(10 * integral.weights.nnz / max_nodes(structure)))
    rows = np.arange(0, len(lives), stride)
    rule = GaussQuadrature(structure, lives, terms, predictor.refinement)
    with suppress(ValueError), np.errstate(all="ignore"):
        finer = rule.integral(lives.spans(rows), finer=True)
        ratios = means.value[rows] / finer.at(params).value
        is_inaccurate[rows] = np.abs(np.log(ratios)) > quadrature.TOLERABLE_ERROR
    return is_inaccurate
