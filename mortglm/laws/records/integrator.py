"""A law's hazard along individual lives, each from its entry to its exit."""

from contextlib import suppress
from typing import cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import ages_of
from mortglm.fitting.fit import Fit
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.records.integration_plan import IntegrationPlan
from mortglm.laws.records.predictor import LivesPredictor
from mortglm.laws.slope_warnings import EtaByAge, slope_warnings, step_warnings
from mortglm.laws.structure import HazardIntegrator, LawStructure
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample

_ENOUGH_LIVES = 10_000  # to judge the slope in age by


class LivesIntegrator(HazardIntegrator):
    """The integrator of a `LivesSample`. `IntegrationPlan` chooses how each integral is taken."""

    def describe(self) -> list[str]:
        return [*super().describe(), "Fitted to individual lives, by their exact likelihood."]

    def points(self, sample: Sample) -> Sample:
        return cast(LivesSample, sample).entries_and_exits()

    def predictor(
        self, structure: LawStructure, sample: Sample, at_points: LawPredictor
    ) -> LivesPredictor:
        return IntegrationPlan(structure, cast(LivesSample, sample)).predictor(at_points)

    def complete(self, structure: LawStructure, sample: Sample) -> None:
        # The rate of a new age group is the hazard's mean over it. A standard has its own.
        if structure.steps() is None:
            structure.integration = "exact"
            structure.rule = quadrature.GAUSS

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        structure = fit.structure
        lives = cast(LivesSample, fit.sample)
        warnings = []
        if fit.converged:
            warnings += slope_warnings(fit, _eta_at_exits)
        elif structure.shapes and not structure.sees_age:
            warnings += step_warnings(_eta_at_exits(fit))
        if not fit.options.is_robust:
            warnings += lives.weight_warnings()

        inaccurate = lives.frame.index[_inaccurate_lives(fit, lives)]
        remedy = "Put jumps at whole ages or years, or cut each life into two rows at the jump."
        return warnings + quadrature.accuracy_warnings(inaccurate, remedy)


@np.errstate(all="ignore")
def _eta_at_exits(fit: Fit) -> EtaByAge:
    """Return eta at the exits of the lives, or of an even selection of many."""
    lives = fit.sample
    rows = slice(None, None, len(lives) // _ENOUGH_LIVES + 1)
    exit_ages = ages_of(lives) + lives.numbers("width")
    eta, design = fit.structure.predictor.exits.select(rows).at(fit.working).linear()
    return EtaByAge(lives.frame.index[rows], exit_ages[rows], eta, design)


def _inaccurate_lives(fit: Fit[LawStructure], lives: LivesSample) -> Array:
    """Mark the lives whose integral a finer rule moves, if that rule can be evaluated."""
    params = fit.likelihood.split(fit.working)[0]
    is_inaccurate = np.zeros(len(lives), dtype=bool)
    with suppress(ValueError), np.errstate(all="ignore"):
        rows, errors = IntegrationPlan(fit.structure, lives).errors(fit.structure.predictor, params)
        is_inaccurate[rows] = np.abs(errors) > quadrature.TOLERABLE_ERROR
    return is_inaccurate
