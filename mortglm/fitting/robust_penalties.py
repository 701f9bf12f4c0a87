"""The choice of penalties under a robust covariance: with amounts, clusters or any variance.

REML, BIC and AIC take the variance of the scores to be the information I. If it is larger, they
take noise for signal. So each penalty P is chosen at a scale that is its *design effect*,

    trace(P V) / trace(P A^-1 I A^-1),    with A = I + all the penalties,

where V is the sandwich covariance. That is the roughness which noise gives the estimate, over the
roughness which the family's noise would give. Each penalty has its own, as clusters of years may
make a curve in the year far noisier, and one in the age no noisier at all.

The sandwich needs residuals, and a curve that follows the noise leaves none. So the search starts
from the largest plausible design effect, and alternates between the penalties and their effects.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mortglm._typing import Array
from mortglm.engine.constraints import Constraints
from mortglm.engine.penalty import Penalty
from mortglm.engine.penalty_selection import PenaltyChoice, choose_penalties
from mortglm.engine.solver import Problem
from mortglm.fitting.clusters import largest_design_effect
from mortglm.fitting.covariance import CovarianceOptions
from mortglm.fitting.fit import Estimate, Fit
from mortglm.fitting.specification import Specification

_MAX_ROUNDS = 12
_SETTLED = 0.05  # a change in the log of a design effect, and far below its sampling error


class RobustChoice(NamedTuple):
    """The chosen penalties, and the scale at which each was chosen; 0 for one that was given."""

    choice: PenaltyChoice
    design_effects: Array


def choose_robust_penalties(
    spec: Specification, options: CovarianceOptions, restriction: Constraints | None, select: str
) -> RobustChoice:
    """Choose each free penalty by the criterion `select`, at its own design effect."""
    search = _Search(spec, options, restriction, select)
    is_free = (spec.penalty or Penalty.none()).is_free
    least_effect, first_effect = search.range_of_effects()
    effects = np.where(is_free, first_effect, 0.0)
    choice = search.choose(first_effect)

    for _ in range(_MAX_ROUNDS):
        if not choice.solution.converged:
            break
        new_effects = np.fmax(search.design_effects(choice), least_effect) * is_free
        changes = np.log(new_effects[is_free] / effects[is_free])
        if np.abs(changes).max() < _SETTLED:
            break
        effects = new_effects
        for axis in np.flatnonzero(is_free).tolist():
            choice = search.choose_one(axis, effects[axis], choice)
    return RobustChoice(choice, effects)


class _Search(NamedTuple):
    """The steps of the search for one model's penalties."""

    spec: Specification
    options: CovarianceOptions
    restriction: Constraints | None  # on the reported parameters
    select: str

    def range_of_effects(self) -> tuple[float, float]:
        """Return the least design effect that is allowed, and the one to start from.

        The least is the model's own scale. The start is the scale of single rows, times what the
        clusters would add if their rows were perfectly correlated.
        """
        sample = self.spec.sample
        family = self.spec.likelihood.family
        scale = self.options.scale_for(family)

        if isinstance(scale, str) or (sample.has_chi_square and not family.extra_names):
            statistic = scale if isinstance(scale, str) else "X2"
            row_scale = float(self._fit(self.choose(statistic)).statistics.scale(statistic))
        elif sample.has_chi_square or sample.counts is not None:
            row_scale = 1.0
        else:  # Kish's design effect, for lives of unequal weight
            row_scale = float(family.weights @ family.weights / family.weights.sum())

        least = row_scale if isinstance(scale, str) else scale
        first = float(np.fmax(row_scale, least))
        if self.options.groups is not None:
            first *= largest_design_effect(self.options.groups, self.options.counts)
        return least, first

    def choose(self, scale: str | float) -> PenaltyChoice:
        """Choose all the free penalties at one scale."""
        return self._choose(self.spec, scale, None)

    def choose_one(self, axis: int, scale: float, previous: PenaltyChoice) -> PenaltyChoice:
        """Choose one penalty at this scale, with the others as in the `previous` choice."""
        spec = self.spec.with_penalty(previous.likelihood.penalty)
        n_axes = len((spec.penalty or Penalty.none()).axes)
        return self._choose(spec, scale, np.arange(n_axes) == axis)

    def design_effects(self, choice: PenaltyChoice) -> Array:
        """Return the design effect of each penalty at this fit."""
        fit = self._fit(choice)
        penalty = fit.spec.penalty or Penalty.none()
        influence = fit.influence()
        expected = fit.likelihood.family.covariance_from_expected
        information = influence.point.rate_information(expected=expected).dense()

        size = len(information)  # without any dispersion
        inverse = influence.inverse[:size, :size]
        model_based = inverse @ information @ inverse
        robust = fit.sandwich(influence)[:size, :size]

        effects = []
        for unit_weights in np.eye(len(penalty.axes)):
            matrix = penalty.with_weights(unit_weights).entries.dense(size)
            with np.errstate(all="ignore"):
                effects.append(np.sum(matrix * robust) / np.sum(matrix * model_based))
        return np.nan_to_num(effects, posinf=0.0)

    def _choose(self, spec: Specification, scale: str | float, only: Array | None) -> PenaltyChoice:
        return choose_penalties(
            Problem(spec.likelihood, restriction=spec.working_constraints(self.restriction)),
            self.select,
            scale,
            spec.estimator.solve,
            n_observations=spec.n_observations,
            only=only,
        )

    def _fit(self, choice: PenaltyChoice) -> Fit:
        """Return the fit at these penalties, with a sandwich that allows for its edf."""
        spec = self.spec.with_penalty(choice.likelihood.penalty)
        params = spec.coordinates.to_reported(choice.solution.params)
        options = replace(self.options, use_correction=True)
        if options.groups is None:
            options = replace(options, cov_type="HC1")
        return Fit(spec, Estimate(params, "newton", 0, failure=None), self.restriction, options)
