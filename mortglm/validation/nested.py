"""Tests of nested fits: one against another, or a sequence as an analysis of deviance."""

from typing import overload

import numpy as np
import pandas as pd

from mortglm._printed import PrintedTable, printed_table
from mortglm._typing import Seed
from mortglm.base.naming import model_index, named_fits
from mortglm.base.results import MortalityResults
from mortglm.groups.fit import GroupedResults
from mortglm.groups.likelihood_ratio import lr_test_by_group
from mortglm.groups.models import named_groups
from mortglm.inference.likelihood_ratio import (
    LikelihoodRatioTest,
    likelihood_ratio_test,
    sequential_tests,
    size_key,
)
from mortglm.validation.compare import OneOrMoreResults


@overload
def lr_test(
    a: MortalityResults,
    b: MortalityResults,
    *,
    nsim: int | None = ...,
    rng: Seed = ...,
    n_jobs: int | None = ...,
    progress: bool = ...,
) -> LikelihoodRatioTest: ...
@overload
def lr_test(
    a: GroupedResults,
    b: GroupedResults,
    *,
    nsim: int | None = ...,
    rng: Seed = ...,
    n_jobs: int | None = ...,
    progress: bool = ...,
) -> PrintedTable: ...
def lr_test(
    a: MortalityResults | GroupedResults,
    b: MortalityResults | GroupedResults,
    *,
    nsim: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> LikelihoodRatioTest | PrintedTable:
    r"""Test a fit against a larger one that contains it.

    .. math:: T = 2 (\ell_1 - \ell_0), \qquad p = \sum_j w_j \, P(\chi^2_j \ge T)

    Ordinarily all the weight is on the difference in free parameters. Where the null puts
    parameters on their bounds (``makeham``, ``beard``, ``dispersion``), the weights are those of
    a chi-bar-square: exact for up to three bounds, and simulated with a fixed seed beyond.

    If either fit has ``scale="X2"`` or ``"dev"``, T is divided by the larger model's dispersion,
    and the test is an F test. So it is for two least-squares fits with an unknown variance.

    If either fit has a robust ``cov_type`` or amounts, T is divided by the mean design effect of
    the tested parameters: their robust variance over the model's. The p-value has Rao and Scott's
    second-order correction, and with clusters it is that of an F test.

    If either fit has a smooth term, the p-value is that of a restricted likelihood ratio, which
    allows for the choice of the penalty.

    Parameters
    ----------
    a, b : results
        Fits to the same rows, in either order. One is nested in the other if the other can
        reproduce its rates exactly, whatever their classes, formulas and constraints. Two results
        of `fit_groups` are tested group by group.
    nsim : int, optional
        Take the p-value from this many data sets drawn from the smaller fit, with both models
        refitted to each. It is then never below ``1 / (nsim + 1)``.
    rng, n_jobs, progress
        For `nsim`, as in ``bootstrap``.

    Returns
    -------
    LikelihoodRatioTest or DataFrame
        With ``statistic``, ``df`` and ``pvalue``. Grouped fits give a row for each group, with
        ``distribution``, ``scale``, ``df_denom`` and ``overdispersed`` too; a failed group has NaN.

    Raises
    ------
    ValueError
        If the fits are not nested, or their data, likelihoods or estimators differ.

    Warns
    -----
    DataWarning
        If the null leaves parameters unidentified, as one bilinear term does against two. The
        statistic is then no chi-square, and the p-value is too small: pass `nsim`.

    Notes
    -----
    To check the nesting, the larger model is fitted to the smaller one's log rates at arbitrary
    parameter values, and errors below 1e-9 are accepted. Differing ``integration=`` is therefore
    fine where it only shifts the intercept.

    With one bound, the mixture has half its weight on ``df - 1`` and half on ``df``. With more, the
    weights follow from the correlations in the information at the null estimate, by 4,000 draws if
    there are over three. A statistic of zero has a p-value of 1.
    """
    models = named_groups([a, b])
    if models is not None:
        return lr_test_by_group(models, nsim=nsim, rng=rng, n_jobs=n_jobs, progress=progress)
    fits = named_fits((a, b))
    return likelihood_ratio_test(fits, nsim=nsim, rng=rng, n_jobs=n_jobs, progress=progress)


def anova(*results: OneOrMoreResults) -> PrintedTable:
    """Tabulate an analysis of deviance for a sequence of nested fits.

    Each fit is tested against the one before it as `lr_test` does, except that an estimated scale
    comes from the largest fit of all.

    Parameters
    ----------
    *results
        Two or more fits in any order: one by one, as a list, or as a dict by name.

    Returns
    -------
    DataFrame
        One row for each fit, from the smallest: ``df_resid``, ``deviance``, ``llf``, and the
        test's ``df``, ``statistic``, ``distribution`` and ``pvalue``.
    """
    fits = sorted(named_fits(results), key=size_key)
    if len(fits) < 2:
        raise ValueError(
            "anova needs two or more nested fits. For the terms of one, use res.wald_test_terms()."
        )

    columns = {
        name: [getattr(fit.statistics, name) for fit in fits]
        for name in ("df_resid", "deviance", "llf")
    }
    table = pd.DataFrame(columns, index=model_index(fits))

    tests = sequential_tests(fits)
    for name in ("df", "statistic", "distribution", "pvalue"):
        values = [getattr(test, name) for test in tests]
        table[name] = [np.nan, *values]  # the smallest fit has no test
    return printed_table(table)
