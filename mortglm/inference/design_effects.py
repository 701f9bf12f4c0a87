"""Design effects, by which likelihoods are compared under a robust covariance.

With the information I and the sandwich's variance J of the scores, the design effects are the
eigenvalues of I^-1 J. They are 1 if the family's variance is right. A likelihood ratio is then a
sum of chi-squares weighted by them (Rao and Scott 1984), and their sum takes the place of the
number of parameters in AIC (Takeuchi 1976; Lumley and Scott 2015).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from mortglm._typing import Array
from mortglm.fitting.covariance import inverse_information, sandwich, sandwich_scores
from mortglm.fitting.fit import Fit
from mortglm.inference.nesting import null_directions
from mortglm.inference.same_data import match_rows


def with_common_covariance(fits: Sequence[Fit]) -> list[Fit]:
    """Give all fits the covariance of the last one that has clusters, or else that is robust."""
    robust = [fit for fit in fits if fit.options.is_robust]
    clustered = [fit for fit in robust if fit.options.groups is not None]
    source = (clustered or robust)[-1]

    copies = []
    for fit in fits:
        groups = source.options.groups
        if groups is not None:
            groups = groups[match_rows(source, fit, fitted_only=True)]
        options = replace(source.options, groups=groups).on_rows_of(fit.sample)
        copies.append(replace(fit, options=options))
    return copies


def total_design_effect(fit: Fit) -> float:
    """Return the trace of I^-1 J; with a penalty P, that of (I + P)^-1 J."""
    return float(np.trace(_standardised_sandwich(fit, _covariance_root(fit))))


def tested_design_effects(small: Fit, large: Fit) -> Array:
    """Return the design effects in the directions that `large` adds to `small`.

    They are NaN if either fit does not determine those directions.
    """
    df = large.n_params - small.n_params
    root = _covariance_root(large)
    directions = null_directions(small, large, match_rows(small, large, fitted_only=True))
    if directions is None or not np.isfinite(root).all():
        return np.full(df, np.nan)

    # Where the model-based covariance is the identity, the tested directions are orthogonal to
    # those of the null hypothesis.
    standardised = np.linalg.lstsq(root, directions, rcond=None)[0]
    standardised /= np.linalg.norm(standardised, axis=0)
    tested = np.linalg.svd(standardised)[0][:, -df:]
    return np.linalg.eigvalsh(tested.T @ _standardised_sandwich(large, root) @ tested)


def _covariance_root(fit: Fit) -> Array:
    """Return R, with a column for each free direction, such that R R' is the inverse information.

    A parameter on its bound is free too, as it counts in the degrees of freedom.
    """
    inverse = inverse_information(fit.point, _constraint_matrix(fit), expected=True)
    if not np.isfinite(inverse).all():
        return inverse
    variances, directions = linalg.eigh(inverse)
    free = slice(len(inverse) - fit.n_coefficients, None)
    return directions[:, free] * np.sqrt(np.maximum(variances[free], 0))


def _standardised_sandwich(fit: Fit, root: Array) -> Array:
    """Return R' J R, whose eigenvalues are the design effects."""
    influence = sandwich_scores(fit.point, fit.likelihood.family, fit.options) @ root
    return sandwich(fit.point, influence, _constraint_matrix(fit), fit.options, fit.df_resid)


def _constraint_matrix(fit: Fit) -> Array:
    return fit.coordinates.gradient_to_working(fit.active_set.constraints.matrix)
