"""Warnings of the ages, years and cohorts at which a surface's fitted rates are unreliable."""

from typing import cast

import numpy as np

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.age_slope import LARGE_STANDARD_ERROR
from mortglm.fitting.fit import Fit
from mortglm.surfaces.layout import Layout
from mortglm.surfaces.predictor import SurfaceRates
from mortglm.surfaces.rows import VectorOnRows

# An age with few deaths has a wild beta, which would make every year look short of deaths too.
# So the axes are examined in this order, and each row is blamed on the first that fails.
_AXIS_ORDER = ("age", "cohort", "year")
_REMEDIES = {
    "age": f"Cut the data to a range without these ages, or pool them: {msg.POOLING_ADVICE}.",
    "cohort": "Leave out the corner cohorts with clip_cohorts=, or cut the thin ages.",
    "year": "Leave those years out, or pool them with their neighbours.",
}
_N_LEVELS_SHOWN = 12
_MAX_LOG_RATIO = np.log(3)  # a model that is out by a factor of three does not describe that age
_CRITICAL_Z = 5.0  # standard errors; so many because every age is tested


def few_deaths_warnings(fit: Fit, layout: Layout) -> list[msg.WarningRecord]:
    """Name the levels whose own parameters make a fitted rate uncertain by a factor of five.

    All other parameters count as known. That is quick, and it attributes the variance to one
    level, but it understates the variance.
    """
    precisions = log_rate_precisions(fit)
    derivatives = cast(SurfaceRates, fit.point.rates).log_rate_derivatives()
    derivatives_by_axes: dict[tuple[str, ...], dict[VectorOnRows, Array]] = {}
    for on_rows, derivative in derivatives.items():
        if layout.is_free(on_rows.name):
            derivatives_by_axes.setdefault(on_rows.vector.axes, {})[on_rows] = derivative

    warnings = []
    is_reported = np.zeros(len(precisions), dtype=bool)
    for axes in sorted(derivatives_by_axes, key=lambda axes: _AXIS_ORDER.index(axes[-1])):
        vectors = list(derivatives_by_axes[axes])
        on_rows = vectors[0]  # they all have the same levels
        variances = _variances_within_levels(
            on_rows, list(derivatives_by_axes[axes].values()), precisions
        )
        is_imprecise = variances > LARGE_STANDARD_ERROR**2
        codes = np.unique(on_rows.codes[is_imprecise & ~is_reported])
        if len(codes) == 0:
            continue
        is_reported |= np.isin(on_rows.codes, codes)

        names = msg.listing(vector.name for vector in vectors)
        levels = msg.listing(layout.levels[on_rows.name][codes], _N_LEVELS_SHOWN)
        text = (
            f"Too few deaths at {' and '.join(axes)} {levels} to determine {names}: some "
            "fitted rates there could be five times higher or lower, and a forecast far more."
        )
        axis = axes[-1]
        warnings.append(msg.WarningRecord(text, kind=f"thin {axis}", remedy=_REMEDIES[axis]))
    return warnings


def lack_of_fit_warnings(fit: Fit, layout: Layout) -> list[msg.WarningRecord]:
    """Name the ages at which a surface without a parameter for each age is far from the data."""
    if not fit.converged or layout.has_free_age_vector:
        return []
    ages, codes = np.unique(fit.sample.numbers("age"), return_inverse=True)
    deaths = fit.sample.deaths
    observed = np.bincount(codes, deaths.weights * deaths.response)
    fitted = np.bincount(codes, deaths.weights * fit.fitted)

    with np.errstate(all="ignore"):
        ratio = observed / fitted
        precision = np.bincount(codes, log_rate_precisions(fit))
        # The square root stabilises the variance of a count.
        z_score = 2 * np.abs(np.sqrt(ratio) - 1) * np.sqrt(precision)
        fits_badly = (np.abs(np.log(ratio)) > _MAX_LOG_RATIO) & (z_score > _CRITICAL_Z)
    if not fits_badly.any():
        return []

    text = (
        f"The model cannot follow the data at age {msg.listing(ages[fits_badly])}, where its rates "
        "are over three times too high or too low."
    )
    remedy = "Keep to the ages from about 50 to 100, or give each its own level, as LeeCarter does."
    return [msg.WarningRecord(text, kind="missed ages", remedy=remedy)]


def log_rate_precisions(fit: Fit) -> Array:
    """Return the expected information that each row has on its log rate."""
    expected = fit.point.derivatives.expected
    if fit.estimator.by_likelihood:
        return expected
    return expected / max(fit.covariance.scale, 1e-100)


def _variances_within_levels(
    on_rows: VectorOnRows, derivatives: list[Array], precisions: Array
) -> Array:
    """Return the variance that each row's log rate has from the parameters of its own level.

    That is x' (X'WX)^-1 x, where the columns of X are the `derivatives` on the level's rows and W
    holds their `precisions`. Gram-Schmidt makes the columns orthogonal, in all levels at once.
    """
    variances = np.zeros(len(precisions))
    earlier_columns: list[tuple[Array, Array]] = []  # each with its squared norm by level
    with np.errstate(all="ignore"):
        for column in derivatives:
            for earlier, earlier_norm in earlier_columns:
                coefficients = on_rows.sum_by_level(precisions * column * earlier) / earlier_norm
                column = column - earlier * coefficients[on_rows.codes]
            squared_norm = on_rows.sum_by_level(precisions * column**2) + 1e-300
            earlier_columns.append((column, squared_norm))
            variances += column**2 / squared_norm[on_rows.codes]
    return variances
