"""The deaths that a fit expects in its own rows, or in the pieces into which its lives are cut."""

from typing import cast

import numpy as np

from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.laws.records.gauss_quadrature import GaussQuadrature
from mortglm.laws.records.time_varying import TimeVaryingTerms
from mortglm.laws.structure import LawStructure
from mortglm.samples.lives import LivesSample
from mortglm.samples.sample import Sample

_BATCH_SIZE = 50_000  # lives, whose nodes are held at once


def fitted_deaths(fit: Fit, rows: Sample) -> Array:
    """Return the unweighted deaths in `rows`, which are the fit's own, however they are counted."""
    if len(rows) == len(fit.sample.before_estimator):
        return rows.deaths.mean(fit.deaths_statistics.log_rate)
    structure = cast(LawStructure, fit.structure)
    return deaths_along(structure, cast(LivesSample, rows), fit.working_params)


def deaths_along(structure: LawStructure, lives: LivesSample, params: Array) -> Array:
    """Return the integral of a fitted law's hazard along any lives, at these working parameters."""
    terms = TimeVaryingTerms(structure, lives)
    rule = GaussQuadrature(structure, lives, terms, structure.predictor.refinement)
    deaths = lives.numbers("width").copy()
    for first in range(0, len(lives), _BATCH_SIZE):
        rows = np.arange(first, min(first + _BATCH_SIZE, len(lives)))
        deaths[rows] *= rule.integral(lives.spans(rows)).at(params).value
    return deaths
