"""Likelihood-ratio and F tests of nested fits."""

import textwrap
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.fitting.fit import Fit
from mortglm.inference.chi_bar import mixture_weights, tail
from mortglm.inference.nesting import Embedding, embed, embed_smooth
from mortglm.inference.null_draws import NullDraws
from mortglm.inference.same_data import (
    match_least_squares,
    match_rows,
    require_comparable,
    warn_if_unconverged,
)
from mortglm.inference.smooth_ratio import smooth_test

_ROUNDING = 1e-7  # of twice a difference of log-likelihoods


@dataclass(frozen=True, repr=False)
class LikelihoodRatioTest:
    """The outcome of `lr_test`. Print it to read it.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, over `scale`. An F statistic is also divided by `df`.
    df : int or float
        The difference in free, or effective, parameters.
    pvalue : float
    distribution : {"chi2", "F", "chi-bar2", "F-bar", "simulated", "restricted"}
        Those with "bar" are mixtures, for a null hypothesis on a bound. "restricted" is for fits
        with smooth terms, whose p-value is that of the restricted likelihood ratio in `notes`.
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
    df: float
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
            f"statistic = {self.statistic:.3f}, df = {self.df:.6g}{below and f' and {below}'}, "
            + (f"scale = {self.scale:.4g}, " if self.scale != 1 else "")
            + f"p-value = {self.pvalue:.3g}",
        ]
        if self.on_bound and self.weights:
            form = "chi2({})" if self.df_denom is None else f"F({{}}, {self.df_denom})"
            parts = (
                f"{weight:.3f} {form.format(df) if df else 'at zero'}"
                for df, weight in self.weights.items()
                if weight >= 5e-4
            )
            lines.append(
                f"The null puts {msg.listing(self.on_bound)} on the bound, so the p-value is from "
                f"the mixture {' + '.join(parts)}."
            )
        return "\n".join(textwrap.fill(line, 88) for line in lines + self.notes)


def by_size(fit: Fit) -> tuple[int, float]:
    """Order fits so that one which contains another comes after it, whatever their penalties."""
    return fit.n_coefficients, -(fit.spec.penalty.rank if fit.spec.penalty else 0)


def likelihood_ratio_test(
    fits: list[Fit],
    nsim: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> LikelihoodRatioTest:
    """Test the smaller of two named fits against the larger."""
    small, large = fits = sorted(fits, key=by_size)
    (test,) = sequential_tests(fits, asymptotic=nsim is None)
    if nsim is not None and test.distribution == "restricted":
        raise ValueError(
            "nsim= is not available with smooth terms. Leave it out: their p-value is simulated "
            "already, and allows for the choice of the penalty."
        )
    if nsim is None:
        if rng is not None or n_jobs is not None:
            idle = "n_jobs" if rng is None else "rng"
            msg.no_effect(idle, "without nsim=", "Pass nsim=999 to simulate the p-value.")
        return test
    scale = test.scale, None if test.df_denom is None else _asked_scale(fits)
    draws = NullDraws(small, large, match_rows(small, large, fitted=True), *scale)
    gain = test.statistic * (1 if test.df_denom is None else test.df)
    pvalue, note = draws.pvalue(gain - _ROUNDING, nsim, rng, n_jobs, progress)
    pvalue = pvalue if gain >= 0 else np.nan
    return replace(
        test, pvalue=pvalue, distribution="simulated", weights={}, notes=[note, *test.notes]
    )


def sequential_tests(fits: list[Fit], *, asymptotic: bool = True) -> list[LikelihoodRatioTest]:
    """Test each fit against the next."""
    embeddings = [_require_nested(small, large) for small, large in pairwise(fits)]
    if not asymptotic:
        embeddings = [embedding._replace(unidentified=0) for embedding in embeddings]
    warn_if_unconverged(fits, "the test does not compare two maxima and may mislead")
    scale, df_denom = _scale(fits)
    notes = _scatter_warnings(fits) if scale is None else []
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
    if large.estimator.by_likelihood:
        gain = 2 * float(large.statistics.llf - small.statistics.llf) / scale
    else:
        gain = 2 * float(large.point.derivatives.value - small.point.derivatives.value) / scale
    gain = 0.0 if -100 * _ROUNDING < gain < _ROUNDING else gain
    if embedding.null is not None:
        order = _require_one_criterion(small, large)
        ratio, pvalue = smooth_test(small, large, embedding.null, order, scale, df_denom)
        notes.append(
            "With smooth terms the statistic is no chi-square, so the p-value is that of the "
            f"restricted likelihood ratio, {ratio:.3f}, which allows for the choice of a penalty."
        )
        rest = scale, None, small.name, large.name
        return LikelihoodRatioTest(gain, df, pvalue, "restricted", {}, *rest, [], notes)

    weights = mixture_weights(embedding.covariance)
    dfs = np.arange(df + 1 - len(weights), df + 1)
    pvalue = tail(gain, dfs, weights, df_denom) if gain >= 0 else np.nan
    if gain < 0:
        notes.append(
            f"{large.name} contains {small.name} but fits worse, so it has not reached its highest "
            "maximum and there is no p-value. Fit it again from other start_params."
        )
        msg.warn(notes[-1], ConvergenceWarning)
    if embedding.unidentified:
        notes.append(
            f"{small.name} leaves {embedding.unidentified} of the parameters of {large.name} "
            "unidentified, so the chi-square distribution does not hold and this p-value may be "
            "far too small. For a simulated one, pass nsim=999 to mg.lr_test."
        )
        msg.warn(notes[-1])

    names = ("chi2", "chi-bar2") if df_denom is None else ("F", "F-bar")
    return LikelihoodRatioTest(
        statistic=gain if df_denom is None else gain / df,
        df=df,
        pvalue=pvalue,
        distribution=names[len(weights) > 1],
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
    if smooth := small.spec.penalty or large.spec.penalty:
        large.sample.require_cells("A test of smooth terms")
    if smooth and small.sample.family is not large.sample.family:
        raise ValueError(
            "Fits with smooth terms are tested within one family. For overdispersion, see the "
            "interval of the dispersion, or rank the fits by AIC with mg.compare."
        )
    if by_size(small) == by_size(large):
        cause = f"both have {small.n_coefficients} free parameters, so neither restricts the other"
    elif embedding := (embed_smooth if smooth else embed)(small, large, order):
        return embedding
    else:
        cause = f"{large.name} cannot reproduce every set of rates that {small.name} can give"
        rules = [fit.structure.integration for fit in (small, large)]
        if small.sample.family.extra_names and not large.sample.family.extra_names:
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
        fit.estimator.require_maximum(f"A likelihood-ratio test of {fit.name}")
    if all(fit.estimator.by_likelihood for fit in (small, large)):
        return match_rows(small, large, fitted=True)
    return match_least_squares(small, large)


def _asked_scale(fits: list[Fit]) -> str | float | None:
    largest = fits[-1]
    # Against a negative binomial fit, a Poisson fit's scale is the very thing under test.
    alike = [fit for fit in fits if fit.sample.family is largest.sample.family]
    asked = next((fit.options.scale for fit in reversed(alike) if fit.options.scale), None)
    return asked or ("X2" if largest.likelihood.family.profiles_scale else None)


def _scale(fits: list[Fit]) -> tuple[float | None, int | None]:
    """Return the dispersion that divides the statistics, and its degrees of freedom."""
    largest, asked = fits[-1], _asked_scale(fits)
    if not isinstance(asked, str):
        return asked, None
    if largest.df_resid == 0 or largest.statistics.scale(asked) == 0:
        raise ValueError(f"{largest.name} fits exactly: no residuals are left to measure scatter.")
    return float(largest.statistics.scale(asked)), largest.df_resid


def _scatter_warnings(fits: list[Fit]) -> list[str]:
    """Say if a test that takes the family's variance as right has reason not to."""
    if any(fit.options.is_robust for fit in fits):
        note = (
            "A likelihood ratio makes no use of a robust covariance. Use wald_test, which does, "
            'or fit with scale="X2" for an F test.'
        )
        msg.warn(note)
        return [note]
    if fits[-1].overdispersion:
        return [
            f"The deaths scatter more around {fits[-1].name} than its family allows, so this "
            'p-value is too small. Fit with scale="X2" for an F test.'
        ]
    return []
