"""Tests of nested fits: one against another, or a sequence as an analysis of deviance."""

import textwrap
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as say
from mortglm._typing import Array, Seed
from mortglm.inference.fits import (
    Fit,
    model_index,
    named_fits,
    warn_if_unconverged,
)
from mortglm.inference.matching import match_least_squares, match_rows, require_comparable
from mortglm.inference.mixture import mixture_weights, tail
from mortglm.inference.nesting import Embedding, embed
from mortglm.inference.null_draws import NullDraws

_ROUNDING = 1e-7  # of twice a difference of log-likelihoods


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """The outcome of `lr_test`. Print it to read it.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, over `scale`. An F statistic is also divided by `df`.
    df : int
        The difference in free parameters.
    pvalue : float
    distribution : {"chi2", "F", "chi-bar2", "F-bar", "simulated"}
        Those with "bar" are mixtures, for a null hypothesis on a bound.
    weights : dict
        The mixture's weight for each number of degrees of freedom.
    scale : float
        The dispersion that divides the statistic.
    df_denom : int or None
        The degrees of freedom of an estimated scale.
    null, alternative : str
        The names of the smaller and the larger model.
    on_bound : list of str
        The parameters that the null hypothesis puts on a bound.
    notes : list of str
        What a reader of the p-value should know.
    """

    statistic: float
    df: int
    pvalue: float
    distribution: str
    weights: dict[int, float]
    scale: float
    df_denom: int | None
    null: str
    alternative: str
    on_bound: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        kind, below = ("Likelihood-ratio", "") if self.df_denom is None else ("F", self.df_denom)
        lines = [
            f"{kind} test of {self.null} against {self.alternative}",
            f"statistic = {self.statistic:.3f}, df = {self.df}{below and f' and {below}'}, "
            + (f"scale = {self.scale:.4g}, " if self.scale != 1 else "")
            + f"p-value = {self.pvalue:.3g}",
        ]
        if self.on_bound and self.weights:
            law = "chi2({})" if self.df_denom is None else f"F({{}}, {self.df_denom})"
            parts = (
                f"{weight:.3f} {law.format(df) if df else 'at zero'}"
                for df, weight in self.weights.items()
                if weight >= 5e-4
            )
            lines.append(
                f"The null puts {say.listing(self.on_bound)} on the bound, so the p-value is from "
                f"the mixture {' + '.join(parts)}."
            )
        return "\n".join(textwrap.fill(line, 88) for line in lines + self.notes)


def lr_test(
    a: Any,
    b: Any,
    *,
    nsim: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> LikelihoodRatioTest:
    r"""Test a fit against a larger one that contains it.

    .. math:: T = 2 (\ell_1 - \ell_0), \qquad p = \sum_j w_j \, P(\chi^2_j \ge T)

    Ordinarily all the weight is on the difference in free parameters. Where the null puts
    parameters on their bounds (``makeham``, ``beard``, ``dispersion``), the weights are those of
    the chi-bar-square law: exact for up to three bounds, and simulated with a fixed seed beyond.

    If either fit has ``scale="X2"`` or ``"dev"``, T is divided by the larger model's dispersion,
    and the test is an F test. So it is for two least-squares fits with an unknown variance.

    Parameters
    ----------
    a, b : results
        Fits to the same rows, in either order. One is nested in the other if the other can
        reproduce its rates exactly, whatever their classes, formulas and constraints.
    nsim : int, optional
        Take the p-value from this many data sets drawn from the smaller fit, with both models
        refitted to each. It is then never below ``1 / (nsim + 1)``.
    rng, n_jobs, progress
        For `nsim`, as in ``bootstrap``.

    Returns
    -------
    LikelihoodRatioTest
        With ``statistic``, ``df`` and ``pvalue``.

    Raises
    ------
    ValueError
        If the fits are not nested, or their data, likelihoods or estimators differ.

    Warns
    -----
    DataWarning
        If the null leaves parameters unidentified, as one bilinear term does against two. The
        chi-square law does not hold then, and the p-value is too small: pass `nsim`.
    """
    small, large = fits = _ordered((a, b))
    (test,) = _tests(fits, asymptotic=nsim is None)
    if nsim is None:
        return test
    scale = test.scale, None if test.df_denom is None else _asked_scale(fits)
    draws = NullDraws(small, large, match_rows(small, large, fitted=True), *scale)
    gain = test.statistic * (1 if test.df_denom is None else test.df)
    pvalue, note = draws.pvalue(gain - _ROUNDING, nsim, rng, n_jobs, progress)
    pvalue = pvalue if gain >= 0 else np.nan
    return replace(
        test, pvalue=pvalue, distribution="simulated", weights={}, notes=[note, *test.notes]
    )


def anova(*results: Any) -> pd.DataFrame:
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
    fits = _ordered(results)
    if len(fits) < 2:
        raise ValueError(
            "anova needs two or more nested fits. For the terms of one, use res.wald_test_terms()."
        )
    table = pd.DataFrame(
        {
            name: [getattr(fit.results, name) for fit in fits]
            for name in ("df_resid", "deviance", "llf")
        },
        index=model_index(fits),
    )
    tests = _tests(fits)
    for name in ("df", "statistic", "distribution", "pvalue"):
        table[name] = [np.nan, *(getattr(test, name) for test in tests)]
    return table


def _ordered(results: tuple[Any, ...]) -> list[Fit]:
    return sorted(named_fits(results), key=lambda fit: fit.n_params)


def _tests(fits: list[Fit], *, asymptotic: bool = True) -> list[LikelihoodRatioTest]:
    """Test each fit against the next."""
    embeddings = [_require_nested(small, large) for small, large in pairwise(fits)]
    if not asymptotic:
        embeddings = [embedding._replace(unidentified=0) for embedding in embeddings]
    warn_if_unconverged(fits, "the test does not compare two maxima and may mislead")
    scale, df_denom = _scale(fits)
    notes = _scatter_notes(fits) if scale is None else []
    return [
        _test(small, large, embedding, scale or 1.0, df_denom, notes)
        for (small, large), embedding in zip(pairwise(fits), embeddings, strict=True)
    ]


def _test(
    small: Fit,
    large: Fit,
    embedding: Embedding,
    scale: float,
    df_denom: int | None,
    notes: list[str],
) -> LikelihoodRatioTest:
    notes, df = list(notes), large.n_params - small.n_params
    if large.model._estimator.by_likelihood:
        gain = 2 * (large.results.llf - small.results.llf) / scale
    else:
        gain = 2 * float(large.results._point.value - small.results._point.value) / scale
    gain = 0.0 if -100 * _ROUNDING < gain < _ROUNDING else gain

    weights = mixture_weights(embedding.covariance)
    dfs = np.arange(df + 1 - len(weights), df + 1)
    pvalue = tail(gain, dfs, weights, df_denom) if gain >= 0 else np.nan
    if gain < 0:
        notes.append(
            f"{large.name} contains {small.name} but fits worse, so it has not reached its highest "
            "maximum and there is no p-value. Fit it again from other start_params."
        )
        say.warn(notes[-1], ConvergenceWarning)
    if embedding.unidentified:
        notes.append(
            f"{small.name} leaves {embedding.unidentified} of the parameters of {large.name} "
            "unidentified, so the chi-square law does not hold and this p-value may be far too "
            "small. For a simulated one, pass nsim=999 to mg.lr_test."
        )
        say.warn(notes[-1])

    laws = ("chi2", "chi-bar2") if df_denom is None else ("F", "F-bar")
    return LikelihoodRatioTest(
        statistic=gain if df_denom is None else gain / df,
        df=df,
        pvalue=pvalue,
        distribution=laws[len(weights) > 1],
        weights=dict(zip(dfs.tolist(), weights.tolist(), strict=True)),
        scale=scale,
        df_denom=df_denom,
        null=small.name,
        alternative=large.name,
        on_bound=embedding.on_bound,
        notes=notes,
    )


def _require_nested(small: Fit, large: Fit) -> Embedding:
    order = _require_one_criterion(small, large)
    if small.n_params == large.n_params:
        cause = f"both have {small.n_params} free parameters, so neither restricts the other"
    elif embedding := embed(small, large, order):
        return embedding
    else:
        cause = f"{large.name} cannot reproduce every set of rates that {small.name} can give"
        rules = [getattr(fit.model, "integration", None) for fit in (small, large)]
        if small.is_negbin and not large.is_negbin:
            cause = f"{large.name} has more parameters, but no dispersion"
        elif rules[0] != rules[1]:
            cause += f" (they have integration={rules[0]!r} and integration={rules[1]!r})"
    raise ValueError(
        f"{small.name} and {large.name} are not nested: {cause}. Rank them by AIC with mg.compare."
    )


def _require_one_criterion(small: Fit, large: Fit) -> Array:
    """Refuse fits that are not two maxima of the same criterion, and match their rows."""
    require_comparable(small, large)
    for fit in (small, large):
        fit.model._require_maximum(f"A likelihood-ratio test of {fit.name}")
    if all(fit.model._estimator.by_likelihood for fit in (small, large)):
        return match_rows(small, large, fitted=True)
    return match_least_squares(small, large)


def _asked_scale(fits: list[Fit]) -> str | float | None:
    largest = fits[-1]
    # Against a negative binomial fit, a Poisson fit's scale is the very thing under test.
    alike = [fit for fit in fits if fit.is_negbin == largest.is_negbin]
    asked = next((fit.asked_scale for fit in reversed(alike) if fit.asked_scale), None)
    return asked or ("X2" if largest.likelihood.family.profiles_scale else None)


def _scale(fits: list[Fit]) -> tuple[float | None, int | None]:
    """Return the dispersion that divides the statistics, and its degrees of freedom."""
    largest, asked = fits[-1], _asked_scale(fits)
    if not isinstance(asked, str):
        return asked, None
    results = largest.results
    if results.df_resid == 0 or results._scatter(asked) == 0:
        raise ValueError(f"{largest.name} fits exactly: no residuals are left to measure scatter.")
    return results._scatter(asked), results.df_resid


def _scatter_notes(fits: list[Fit]) -> list[str]:
    """Say if a test that takes the family's variance as right has reason not to."""
    if any(fit.results.cov_type != "nonrobust" for fit in fits):
        note = (
            "A likelihood ratio makes no use of a robust covariance. Use wald_test, which does, "
            'or fit with scale="X2" for an F test.'
        )
        say.warn(note)
        return [note]
    if fits[-1].results._dispersion_note():
        return [
            f"The deaths scatter more around {fits[-1].name} than its family allows, so this "
            'p-value is too small. Fit with scale="X2" for an F test.'
        ]
    return []
