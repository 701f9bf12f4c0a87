"""Wald tests and intervals that respect a model's constraints and bounds.

A linear hypothesis is R params = r. With V the covariance of the estimate, its statistic is
W = d' (R V R')^-1 d, for the difference d = R params - r.
"""

from collections.abc import Container, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.engine.constraints import Constraints, independent_rows
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import DispersionProfile

# As statsmodels takes it: text such as "age = 0.1", the matrix R, or the pair (R, r).
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]

_ZERO_EIGENVALUE = 1e-14  # relative to the largest


def confidence_limits(fit: Fit, alpha: float, dispersion: DispersionProfile | None) -> Array:
    """Return each parameter's Wald limits, but the dispersion's from its profile."""
    msg.require_level(alpha)
    quantile = float(fit.error_distribution.isf(alpha / 2))
    limits = fit.params[:, None] + np.outer(fit.bse, [-quantile, quantile])

    # A dispersion is the last parameter.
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


def read_covariance(fit: Fit, covariance: pd.DataFrame | ArrayLike) -> Array:
    """Read a user's ``cov_p``. If its labels are the parameters' names, put it in their order."""
    names = fit.names
    if isinstance(covariance, pd.DataFrame):
        is_labelled = set(covariance.index) == set(covariance.columns) == set(names)
        if is_labelled:
            covariance = covariance.loc[names, names]
    if np.shape(covariance) != (len(names), len(names)):
        raise ValueError(f"cov_p needs a row and a column for each of {msg.listing(names)}.")
    return np.asarray(covariance, dtype=float)


# Tests of one equation at a time.


def t_test(
    fit: Fit, r_matrix: Hypothesis, cov_p: ArrayLike | None, use_t: bool | None
) -> ContrastResults:
    """Test each equation alone, and refuse one that the model's constraints already decide."""
    hypothesis = Constraints.parse(r_matrix, fit.names)
    constraints = fit.active_set.constraints
    if len(constraints):
        for row in np.flatnonzero(constraints.spans(hypothesis.matrix)):
            hypothesis.take([row]).require_independent_of(constraints)
    return separate_t_tests(fit, hypothesis, cov_p, use_t)


def separate_t_tests(
    fit: Fit, hypothesis: Constraints, cov_p: ArrayLike | None = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each equation alone. One that a constraint or a bound fixes has no standard error."""
    effect = hypothesis.matrix @ fit.params
    rows, rows_times_covariance = _rows_and_product(fit, hypothesis, cov_p)
    variance = (rows_times_covariance * rows).sum(axis=1)

    is_fixed = _warn_if_on_bound(fit, hypothesis)
    if len(fit.active_set.constraints):
        is_fixed |= fit.active_set.constraints.spans(hypothesis.matrix)
    sd = np.sqrt(np.where(is_fixed, np.nan, variance))
    statistic = (effect - hypothesis.values) / sd

    if use_t is None:
        use_t = fit.use_t
    if use_t:
        return ContrastResults(t=statistic, effect=effect, sd=sd, df_denom=fit.df_denom)
    return ContrastResults(
        statistic=statistic, distribution="norm", effect=effect, sd=sd, df_denom=fit.df_denom
    )


# Joint tests.


def wald_test(
    fit: Fit,
    r_matrix: Hypothesis,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test the equations jointly; see `MortalityResults.wald_test`."""
    hypothesis = Constraints.parse(r_matrix, fit.names)
    hypothesis.require_independent_of(fit.active_set.constraints)
    if invcov is None:
        hypothesis = hypothesis.independent()
    elif cov_p is not None:
        msg.no_effect("cov_p", "beside invcov=")

    difference = hypothesis.matrix @ fit.params - hypothesis.values
    is_on_bound = _warn_if_on_bound(fit, hypothesis)
    if is_on_bound.any():
        statistic = np.nan
    elif invcov is None:
        rows, rows_times_covariance = _rows_and_product(fit, hypothesis, cov_p)
        statistic = wald_statistic(difference, rows_times_covariance @ rows.T)
    else:
        statistic = float(difference @ np.asarray(invcov) @ difference)

    df = df_constraints or len(hypothesis)
    return chi2_or_f_test(fit, statistic if scalar else np.array([[statistic]]), df, use_f)


def wald_statistic(difference: Array, covariance: Array) -> float:
    """Return d' C^-1 d, for a `difference` d with `covariance` C; NaN if C is singular."""
    if not np.isfinite(covariance).all():
        return np.nan
    sd = np.sqrt(np.diag(covariance))
    eigenvalues, eigenvectors = linalg.eigh(covariance / sd / sd[:, None])
    if eigenvalues.min() <= _ZERO_EIGENVALUE * eigenvalues.max():
        msg.warn(
            f"These {len(difference)} hypotheses cannot be tested jointly, as their covariance is "
            "singular; there may be too few clusters. The test has no p-value."
        )
        return np.nan
    components = (difference / sd) @ eigenvectors
    return float((components**2 / eigenvalues).sum())


def chi2_or_f_test(
    fit: Fit, statistic: float | Array, df: int, use_f: bool | None = None
) -> ContrastResults:
    """Refer a chi-square statistic to its distribution, or to F where the scale is estimated."""
    if use_f is None:
        use_f = fit.use_t
    if use_f:
        return ContrastResults(F=statistic / df, df_denom=fit.df_denom, df_num=df)
    # Statsmodels calls the degrees of freedom of a chi-square `df_denom`.
    return ContrastResults(statistic=statistic, df_denom=df, distribution="chi2")


# The table of terms.


def wald_test_terms(
    fit: Fit,
    skip_single: bool,
    extra_constraints: list[tuple[str, Hypothesis]] | None,
    combine_terms: list[str] | None,
    scalar: bool,
) -> WaldTestResults:
    """Test each term and each vector of parameters; see `MortalityResults.wald_test_terms`."""
    if not scalar:
        msg.no_effect("scalar", "on this table, which always holds plain numbers")

    tests = []  # not a dict, as a combination may have the name of a term
    constraints = fit.active_set.constraints.matrix
    for name, rows in _term_hypotheses(fit, combine_terms, skip_single=skip_single):
        # Whatever the model's constraints already decide is no part of the test.
        is_new = independent_rows(np.vstack([constraints, rows]))[len(constraints) :]
        if len(rows[is_new]):
            tests.append((name, wald_test(fit, rows[is_new])))
    for name, hypothesis in extra_constraints or []:
        tests.append((name, wald_test(fit, hypothesis)))

    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=_tabulate(fit, tests))


def _term_hypotheses(
    fit: Fit, combine_terms: str | Sequence[str] | None, *, skip_single: bool
) -> list[tuple[str, Array]]:
    """Return a name and a matrix R for each hypothesis R params = 0 of `wald_test_terms`."""
    # A penalised term or vector has a test of its own.
    penalised = set()
    for smooth in fit.smooths:
        penalised |= {smooth.name, smooth.name.partition(": ")[0]}
    terms = _selection_matrices(fit.structure.terms, len(fit.params), exclude=penalised)
    vectors = _selection_matrices(
        fit.structure.parameter_slices, len(fit.params), exclude=penalised
    )

    min_params = 2 if skip_single else 1
    hypotheses = [(name, rows) for name, rows in terms.items() if len(rows) >= min_params]

    # A combination is of all the terms whose names contain its text.
    if isinstance(combine_terms, str):
        combine_terms = [combine_terms]
    for text in combine_terms or []:
        if text not in " ".join(terms):
            msg.require_choice("combine_terms", text, terms)
        hypotheses.append((text, np.vstack([rows for name, rows in terms.items() if text in name])))

    # A vector is level if the differences between its neighbouring parameters are zero.
    hypotheses += [(name, np.diff(rows, axis=0)) for name, rows in vectors.items()]
    return hypotheses


def _selection_matrices(
    slices: Mapping[str, slice], n_params: int, exclude: Container[str]
) -> dict[str, Array]:
    """Return, for each named slice of the parameters, the rows of the identity that select it."""
    return {
        name: np.eye(where.stop - where.start, n_params, where.start)
        for name, where in slices.items()
        if name not in exclude
    }


def _tabulate(fit: Fit, tests: list[tuple[str, ContrastResults]]) -> pd.DataFrame:
    """Return statsmodels' table of the `tests`, followed by the tests of the smooth terms."""
    names = [name for name, _ in tests] + [smooth.name for smooth in fit.smooths]
    columns = ["statistic", "pvalue", "df_constraint"]
    rows = []
    for _, test in tests:
        df = test.df_num if fit.use_t else test.df_denom
        rows.append([test.statistic, float(test.pvalue), df])
    for smooth in fit.smooths:
        statistic, pvalue = smooth.test
        rows.append([statistic, pvalue, smooth.edf])

    if fit.use_t:
        columns.append("df_denom")
        rows = [[*row, fit.df_denom] for row in rows]
    return pd.DataFrame(rows, index=names, columns=columns)


# Steps that the tests share.


def _rows_and_product(
    fit: Fit, hypothesis: Constraints, cov_p: ArrayLike | None
) -> tuple[Array, Array]:
    """Return R and R V, in the same coordinates, for the matrix R of the hypothesis."""
    if cov_p is not None:
        return hypothesis.matrix, hypothesis.matrix @ read_covariance(fit, cov_p)
    # Working coordinates keep the digits that raw powers of age or year would cancel.
    rows = fit.coordinates.gradient_to_working(hypothesis.matrix)
    return rows, fit.covariance.left_multiply(rows)


def _warn_if_on_bound(fit: Fit, hypothesis: Constraints) -> Array:
    """Mark the equations that involve an estimate on its bound, and warn if there are any."""
    bounds = fit.active_set.bounds
    is_bounded_param = bounds.matrix.any(axis=0)
    involves_bound = hypothesis.matrix[:, is_bounded_param].any(axis=1)
    if involves_bound.any():
        msg.warn(
            f"The estimate lies on its bound ({msg.listing(bounds.names, 3)}), where a "
            "Wald test has no valid p-value. Use mg.lr_test, or a profile-likelihood interval."
        )
    return np.asarray(involves_bound)
