"""A law's hazard over age groups: at one age in each, or averaged by quadrature."""

from contextlib import suppress

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import ages_of
from mortglm.fitting.fit import Fit
from mortglm.laws import quadrature
from mortglm.laws.age_checks import warn_if_widths_unstated
from mortglm.laws.predictor import LawPredictor
from mortglm.laws.slope_warnings import EtaByAge, dense_linear_predictor, slope_warnings
from mortglm.laws.structure import GROUP_WIDTH_KEY, HazardIntegrator, LawStructure
from mortglm.samples.derived_columns import warn_if_not_integrated
from mortglm.samples.sample import Sample


class AgeGroupIntegrator(HazardIntegrator):
    """The integrator of a sample in which each row is one age group."""

    rows_are_age_groups = True

    def design_points(self, sample: Sample) -> Sample:
        return sample

    def predictor(
        self, structure: LawStructure, sample: Sample, point_predictor: LawPredictor
    ) -> LawPredictor:
        return point_predictor

    def finish_structure(self, structure: LawStructure, sample: Sample) -> None:
        structure.check_cells(sample)
        if self.integration is None:
            widths = sample.deaths.width
            widest = widths[np.isfinite(widths)].max(initial=1)
            structure.params_attrs[GROUP_WIDTH_KEY] = float(widest)
        else:
            warn_if_not_integrated(sample, structure.variables, self.integration)
        if structure.needs_widths(sample):
            warn_if_widths_unstated(sample)

    def warnings(self, fit: Fit[LawStructure]) -> list[msg.WarningRecord]:
        warnings = slope_warnings(fit, _eta_by_age) if fit.converged else []
        inaccurate_rows = fit.sample.frame.index[_is_inaccurate(fit)]
        remedy = "Put jumps at the ends of age groups, or leave those rows out."
        return warnings + quadrature.accuracy_warnings(inaccurate_rows, remedy)


def _eta_by_age(fit: Fit[LawStructure]) -> EtaByAge:
    eta, design = dense_linear_predictor(fit.structure.predictor, fit.working_params)
    sample = fit.sample
    ages = np.full(len(sample), np.nan)
    with suppress(ValueError):  # the levels of a factor may be labels, such as "85+"
        ages = ages_of(sample)
    return EtaByAge(sample.frame.index, ages, eta, design)


def _is_inaccurate(fit: Fit[LawStructure]) -> Array:
    """Mark the rows whose log rate a finer rule moves, if that rule can be evaluated."""
    structure = fit.structure
    sample = fit.sample
    if structure.needs_accuracy_check:
        params, _ = fit.likelihood.split(fit.working_params)
        finer_rule = quadrature.FINER_RULES[structure.rule.kind]
        with suppress(ValueError), np.errstate(all="ignore"):
            finer = structure.predictor_by_rule(sample.frame, sample.deaths.width, finer_rule)
            error = np.abs(finer.at(params).log_rate - fit.point.rates.log_rate)
            return ~(error <= quadrature.TOLERABLE_ERROR)  # true for NaN too
    return np.zeros(len(sample), dtype=bool)
