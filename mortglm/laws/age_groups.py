"""A law's hazard over age groups: at one age in each, or averaged by quadrature."""

from contextlib import suppress

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import ages_of
from mortglm.fitting.fit import Fit
from mortglm.laws import quadrature
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.slope_warnings import EtaByAge, slope_warnings
from mortglm.laws.structure import (
    GROUP_WIDTH,
    HazardIntegrator,
    LawStructure,
    warn_if_widths_unstated,
)
from mortglm.samples.derived_columns import warn_of_unmoved
from mortglm.samples.sample import Sample


class AgeGroupIntegrator(HazardIntegrator):
    """The integrator of cells, each of which is one age group."""

    def points(self, sample: Sample) -> Sample:
        return sample

    def predictor(
        self, structure: LawStructure, sample: Sample, at_points: LawPredictor
    ) -> LawPredictor:
        return at_points

    def complete(self, structure: LawStructure, sample: Sample) -> None:
        structure.check_cells(sample)
        if self.integration is None:
            widths = sample.deaths.width
            structure.params_attrs[GROUP_WIDTH] = float(widths[np.isfinite(widths)].max(initial=1))
        else:
            warn_of_unmoved(sample, structure.variables, self.integration)
        if structure.needs_widths(sample):
            warn_if_widths_unstated(sample)

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        labels = fit.sample.frame.index
        warnings = slope_warnings(fit, _eta_by_age) if fit.converged else []
        remedy = "Put jumps at the ends of age groups, or leave those rows out."
        return warnings + quadrature.accuracy_warnings(labels[_inaccurate_rows(fit)], remedy)


def _eta_by_age(fit: Fit) -> EtaByAge:
    eta, design = fit.point.rates.linear()
    return EtaByAge(fit.sample.frame.index, ages_of(fit.sample), eta, design)


def _inaccurate_rows(fit: Fit[LawStructure]) -> Array:
    """Mark the rows whose log rate a finer rule moves, if that rule can be evaluated."""
    structure = fit.structure
    sample = fit.sample
    if structure.is_rough:
        params = fit.likelihood.split(fit.working)[0]
        rule = quadrature.FINER[structure.rule.kind]
        with suppress(ValueError), np.errstate(all="ignore"):
            finer = structure.by_rule(sample.frame, sample.deaths.width, rule).at(params)
            error = np.abs(finer.log_rate - fit.point.rates.log_rate)
            return ~(error <= quadrature.TOLERABLE_ERROR)
    return np.zeros(len(sample), dtype=bool)
