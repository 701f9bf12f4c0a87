"""Wald tests that respect a model's constraints and bounds."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints, independent_rows
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import DispersionProfile


def intervals(fit: Fit, alpha: float, dispersion: DispersionProfile | None) -> Array:
    """Return each parameter's Wald limits, but the dispersion's from its profile."""
    msg.require_level(alpha)
    quantile = float(fit.error_distribution.isf(alpha / 2))
    limits = fit.params[:, None] + np.outer(fit.bse, [-quantile, quantile])
    if fit.sample.family.extra_names:
        limits[-1] = np.maximum(limits[-1], 0.0)
    if dispersion is not None:
        limits[-1] = dispersion.limits(quantile)
        if np.isnan(limits[-1]).any():
            msg.warn(
                "The dispersion has no interval, as refits at other values of it do not converge. "
                "Choose a simpler model.",
                ConvergenceWarning,
            )
    return limits


def in_order(fit: Fit, covariance: Any) -> Array:
    """Read a user's covariance of the parameters: by its labels, if they are their names."""
    names = fit.names
    if isinstance(covariance, pd.DataFrame) and {*covariance.index} == {*covariance} == {*names}:
        covariance = covariance.loc[names, names]
    if np.shape(covariance) != (len(names), len(names)):
        raise ValueError(f"cov_p needs a row and a column for each of {msg.listing(names)}.")
    return np.asarray(covariance, dtype=float)


def t_test(fit: Fit, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    hypothesis = Constraints.parse(r_matrix, fit.names)
    if len(fit.active_set.constraints):
        for row in np.flatnonzero(fit.active_set.constraints.spans(hypothesis.matrix)):
            hypothesis.take([row]).require_new(fit.active_set.constraints)
    return each_tested(fit, hypothesis, cov_p, use_t)


def each_tested(
    fit: Fit, hypothesis: Constraints, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each equation alone. One that the fit holds fixed has no standard error."""
    effect = hypothesis.matrix @ fit.params
    rows, spread = _rows_and_spread(fit, hypothesis, cov_p)
    fixed = _touches_bound(fit, hypothesis)
    if len(fit.active_set.constraints):
        fixed |= fit.active_set.constraints.spans(hypothesis.matrix)
    sd = np.sqrt(np.where(fixed, np.nan, (spread * rows).sum(axis=1)))
    statistic = (effect - hypothesis.values) / sd
    shared = {"effect": effect, "sd": sd, "df_denom": fit.df_denom}
    if fit.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **shared)
    return ContrastResults(statistic=statistic, distribution="norm", **shared)


def wald_test(
    fit: Fit,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    hypothesis = Constraints.parse(r_matrix, fit.names)
    hypothesis.require_new(fit.active_set.constraints)
    if invcov is None:
        hypothesis = hypothesis.independent()
    elif cov_p is not None:
        msg.no_effect("cov_p", "beside invcov=")
    gap = hypothesis.matrix @ fit.params - hypothesis.values
    if _touches_bound(fit, hypothesis).any():
        statistic = np.nan
    elif invcov is None:
        rows, spread = _rows_and_spread(fit, hypothesis, cov_p)
        statistic = distance(gap, spread @ rows.T)
    else:
        statistic = float(gap @ np.asarray(invcov) @ gap)
    value = statistic if scalar else np.array([[statistic]])
    return joint_test(fit, value, df_constraints or len(hypothesis), use_f)


def wald_test_terms(
    fit: Fit,
    skip_single: bool,
    extra_constraints: list[tuple[str, Any]] | None,
    combine_terms: list[str] | None,
    scalar: bool,
) -> WaldTestResults:
    if not scalar:
        msg.no_effect("scalar", "on this table, which always holds plain numbers")
    # A penalised term or run has a test of its own.
    smooth = {name for s in fit.smooths for name in (s.name, s.name.partition(": ")[0])}
    terms, runs = (
        {
            n: np.eye(at.stop - at.start, len(fit.params), at.start)
            for n, at in own.items()
            if n not in smooth
        }
        for own in (fit.structure.terms, fit.structure.runs)
    )
    tested = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
        msg.require_choice("combine_terms", part, [part] if part in " ".join(terms) else terms)
        tested.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
    tested += [(name, np.diff(rows, axis=0)) for name, rows in runs.items()]

    known = fit.active_set.constraints.matrix
    tests = []  # a combination may have the name of a term
    for name, rows in tested:
        # Whatever the model's constraints already settle is no part of the test.
        rows = rows[independent_rows(np.vstack([known, rows]))[len(known) :]]
        if len(rows):
            tests.append((name, wald_test(fit, rows)))
    tests += [(name, wald_test(fit, rows)) for name, rows in extra_constraints or []]

    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + fit.use_t]
    table = [
        [
            test.statistic,
            float(test.pvalue),
            *([test.df_num] if fit.use_t else []),
            test.df_denom,
        ]
        for _, test in tests
    ]
    table += [[*s.test, s.edf, fit.df_denom][: len(columns)] for s in fit.smooths]
    names = [name for name, _ in tests] + [s.name for s in fit.smooths]
    frame = pd.DataFrame(table, index=names, columns=columns)
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=frame)


def joint_test(fit: Fit, statistic: Any, df: int, use_f: bool | None = None) -> ContrastResults:
    """Refer a chi-square statistic to its distribution, or to F where the scale is estimated."""
    if fit.use_t if use_f is None else use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_denom, df_num=df)
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")


def distance(gap: Array, covariance: Array) -> float:
    """Return the squared Mahalanobis length of `gap`."""
    if not np.isfinite(covariance).all():
        return np.nan
    sd = np.sqrt(np.diag(covariance))
    values, vectors = linalg.eigh(covariance / sd / sd[:, None])
    if values.min() <= 1e-14 * values.max():
        msg.warn(
            f"These {len(gap)} hypotheses cannot be tested jointly, as their covariance is "
            "singular; there may be too few clusters. The test has no p-value."
        )
        return np.nan
    return float((((gap / sd) @ vectors) ** 2 / values).sum())


def _rows_and_spread(fit: Fit, hypothesis: Constraints, cov_p: Any) -> tuple[Array, Array]:
    """Return the rows of a hypothesis, and those rows times the covariance."""
    if cov_p is not None:
        return hypothesis.matrix, hypothesis.matrix @ in_order(fit, cov_p)
    # Working coordinates keep the digits that raw powers of age or year would cancel.
    rows = fit.coordinates.gradient_to_working(hypothesis.matrix)
    return rows, fit.covariance.times(rows)


def _touches_bound(fit: Fit, hypothesis: Constraints) -> Array:
    touches = hypothesis.matrix[:, fit.active_set.bounds.matrix.any(axis=0)].any(axis=1)
    if touches.any():
        msg.warn(
            f"The estimate lies on its bound ({msg.listing(fit.active_set.bounds.names, 3)}), where a "
            "Wald test has no valid p-value. Use mg.lr_test, or a profile-likelihood interval."
        )
    return np.asarray(touches)
