"""The null model of a fit: one rate for every row, or one multiple of its standard table."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mortglm._typing import Array
from mortglm.engine.families import Family, Poisson
from mortglm.engine.predictor import Rates
from mortglm.engine.survival_likelihood import Lives
from mortglm.fitting.fit import Fit
from mortglm.fitting.statistics import Statistics


def null_statistics(fit: Fit) -> Statistics:
    """Fit the null model to the same rows, by the likelihood that gives the fit's own ``llf``."""
    sample = fit.sample
    sample.require_data()
    family = sample.deaths if fit.estimator.by_likelihood else fit.likelihood.family
    if isinstance(family, Lives):
        return _null_statistics_of_lives(fit, family)

    offset = np.zeros(len(sample))
    if fit.structure.has_standard:
        offset = _standard_rates(fit).log_rate
    dispersion = fit.point.extra
    level = _best_level(family, offset, dispersion)
    return Statistics(family, offset + level, dispersion, n_params=1)


def pseudo_rsquared(fit: Fit, llnull: float, kind: str) -> float:
    """Return McFadden's or Cox and Snell's measure, under any of statsmodels' names for them."""
    llf = fit.statistics.llf
    name = str(kind).lower()
    if name.startswith("mcf"):
        return float(1 - llf / llnull)
    if name.startswith("cox") or name in ("cs", "lr"):
        return float(-np.expm1(2 * (llnull - llf) / fit.spec.n_observations))
    raise ValueError(f'kind must be "cs" (Cox and Snell) or "mcf" (McFadden), not {kind!r}.')


def _null_statistics_of_lives(fit: Fit, lives: Lives) -> Statistics:
    offset = np.zeros(len(lives.response))
    offset_at_deaths = np.zeros(len(lives.death_rows))
    if fit.structure.has_standard:
        standard = _standard_rates(fit)
        offset = standard.log_rate
        offset_at_deaths = np.asarray(lives.with_rates(standard).log_hazard)

    # In the level alone, the likelihood of lives is that of Poisson counts.
    counts = Poisson(lives.response, lives.exposure, lives.width, lives.weights)
    level = _best_level(counts, offset, np.empty(0))
    at_null = replace(lives, log_hazard=offset_at_deaths + level)
    return Statistics(at_null, offset + level, np.empty(0), n_params=1)


def _standard_rates(fit: Fit) -> Rates:
    working = fit.coordinates.to_working(fit.structure.params_of_standard())
    return fit.likelihood.predictor.at(working)


def _best_level(family: Family, offset: Array, dispersion: Array) -> float:
    """Return the constant to add to the log rates `offset`. Any dispersion is held as it is."""

    @np.errstate(all="ignore")
    def loss(level: float) -> float:
        value = float(family.derivatives(offset + level, dispersion).value)
        return -value if np.isfinite(value) else np.inf  # a logit takes no rate above 1

    log_rate, precision = family.crude_log_rates()
    start = np.average(log_rate - offset, weights=precision)
    with np.errstate(invalid="ignore"):
        return float(optimize.minimize_scalar(loss, (start, start - 0.1), tol=1e-12).x)
