"""Likelihood-ratio and F tests of nested fits.

The p-value is from a chi-square, or from a chi-bar-square mixture if the null hypothesis lies on
bounds. With penalised terms it is that of the restricted likelihood ratio (Crainiceanu and
Ruppert 2004). On request it is simulated. Under a robust covariance the statistic is divided by its
design effect (Rao and Scott 1984).
"""

import textwrap
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from mortglm import _messages as msg
from mortglm._typing import Array, Seed
from mortglm.fitting.fit import Fit
from mortglm.fitting.smooth_tests import NullModel, PenaltyEigenvectors
from mortglm.inference.chi_bar_square import mixture_pvalue, mixture_weights
from mortglm.inference.design_effects import tested_design_effects, with_common_covariance
from mortglm.inference.nesting import Nesting, find_nesting, find_smooth_nesting
from mortglm.inference.same_data import (
    match_least_squares,
    match_rows,
    require_comparable,
    warn_if_unconverged,
)
from mortglm.inference.simulated_null import SimulatedNull
from mortglm.inference.variance_test import added_random_terms, null_parameters, zero_variance_test

_ROUNDING_ERROR = 1e-7  # of twice a difference of log-likelihoods
_MIN_PRINTED_WEIGHT = 5e-4  # a smaller one would print as 0.000
_LINE_WIDTH = 88
_LEAST_DESIGN_EFFECT = 1e-8  # a smaller one is that of parameters which leave no residuals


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
        with smooth or random terms, whose p-value is that of the restricted likelihood ratio.
    weights : dict
        The mixture's weight for each number of degrees of freedom.
    scale : float
        The dispersion that divides the statistic; under a robust covariance, the design effect.
    df_denom : int or None
        The degrees of freedom of an estimated scale, or the clusters less one.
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
        kind = "Likelihood-ratio"
        df = f"{self.df:.6g}"
        if self.df_denom is not None:
            kind = "F"
            df += f" and {self.df_denom}"

        numbers = [f"statistic = {self.statistic:.3f}", f"df = {df}"]
        if self.scale != 1:
            numbers.append(f"scale = {self.scale:.4g}")
        numbers.append(f"p-value = {self.pvalue:.3g}")

        lines = [f"{kind} test of {self.null} against {self.alternative}", ", ".join(numbers)]
        if self.on_bound and self.weights:
            lines.append(
                f"The null puts {msg.listing(self.on_bound)} on the bound, so the p-value is from "
                f"the mixture {self._describe_mixture()}."
            )
        return "\n".join(textwrap.fill(line, _LINE_WIDTH) for line in lines + self.notes)

    def _describe_mixture(self) -> str:
        """Return a text such as "0.500 at zero + 0.500 chi2(1)"."""
        terms = []
        for df, weight in self.weights.items():
            if df == 0:
                component = "at zero"
            elif self.df_denom is None:
                component = f"chi2({df})"
            else:
                component = f"F({df}, {self.df_denom})"
            if weight >= _MIN_PRINTED_WEIGHT:
                terms.append(f"{weight:.3f} {component}")
        return " + ".join(terms)


def size_key(fit: Fit) -> tuple[int, float]:
    """Return a sorting key by which a fit comes after those that it contains.

    Of two fits with equally many coefficients, the smaller is the one that penalises more of them.
    """
    penalty_rank = 0 if fit.spec.penalty is None else fit.spec.penalty.rank
    return fit.n_coefficients, -penalty_rank


def likelihood_ratio_test(
    fits: list[Fit],
    nsim: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> LikelihoodRatioTest:
    """Test the smaller of two named fits against the larger; see `mortglm.lr_test`."""
    small, large = sorted(fits, key=size_key)
    (test,) = sequential_tests([small, large], asymptotic=nsim is None)
    if nsim is None:
        warn_of_simulation_options(rng, n_jobs)
        return test

    if test.distribution == "restricted":
        raise ValueError(
            "nsim= is not available with smooth terms or random ones. Leave it out: their "
            "p-value is simulated already, and allows for the choice of the penalty."
        )
    statistic = test.statistic
    scale_estimator = None
    if test.df_denom is not None:
        statistic = test.statistic * test.df  # an F statistic has been divided by df
        scale_estimator = requested_scale([small, large])

    row_order = match_rows(small, large, fitted_only=True)
    null = SimulatedNull(small, large, row_order, test.scale, scale_estimator)
    pvalue, note = null.pvalue(
        statistic - _ROUNDING_ERROR, nsim, rng, n_jobs=n_jobs, progress=progress
    )
    return replace(
        test,
        pvalue=pvalue if statistic >= 0 else np.nan,
        distribution="simulated",
        weights={},
        notes=[note, *test.notes],
    )


def warn_of_simulation_options(rng: Seed, n_jobs: int | None) -> None:
    """Warn if a test without ``nsim=`` is given options that only a simulation uses."""
    if rng is not None or n_jobs is not None:
        unused = "n_jobs" if rng is None else "rng"
        msg.no_effect(unused, "without nsim=", "Pass nsim=999 to simulate the p-value.")


def sequential_tests(fits: list[Fit], *, asymptotic: bool = True) -> list[LikelihoodRatioTest]:
    """Test each fit against the next, with one scale for all.

    Pass ``asymptotic=False`` if the p-values will be replaced by simulated ones. Unidentified
    parameters then need no warning.
    """
    nestings = [_require_nested(small, large) for small, large in pairwise(fits)]
    if not asymptotic:
        nestings = [nesting._replace(n_unidentified=0) for nesting in nestings]
    warn_if_unconverged(fits, "the test does not compare two maxima and may mislead")

    is_robust = any(fit.options.is_robust for fit in fits)
    robust_tests: list[LikelihoodRatioTest | None] = [None] * len(nestings)
    if is_robust and asymptotic:
        robust_tests = _rao_scott_tests(fits, nestings)
        if None not in robust_tests:
            return [test for test in robust_tests if test is not None]

    scale, df_denom = _common_scale(fits)
    notes = _overdispersion_notes(fits) if scale is None or is_robust else []
    scale = scale or 1.0

    tests = []
    steps = zip(pairwise(fits), nestings, robust_tests, strict=True)
    for (small, large), nesting, robust_test in steps:
        if robust_test is not None:
            tests.append(robust_test)
        elif nesting.null_params is None:
            tests.append(_chi_square_test(small, large, nesting, scale, df_denom, notes))
        elif added_random_terms(small, large):
            tests.append(_variance_test(small, large, nesting.null_params, scale, df_denom, notes))
        else:
            tests.append(_smooth_test(small, large, nesting.null_params, scale, df_denom, notes))
    return tests


# The statistic and its p-value.


def _statistic(small: Fit, large: Fit, scale: float) -> float:
    """Return twice the gain in log-likelihood, over `scale`."""
    if large.estimator.by_likelihood:
        gain = large.statistics.llf - small.statistics.llf
    else:  # half the fall in the weighted sum of squares
        gain = large.point.derivatives.value - small.point.derivatives.value
    return float(scaled_statistic(gain, scale))


def scaled_statistic(gain: Array, scale: float | Array) -> Array:
    """Return twice each gain, over `scale`. Rounding error becomes zero."""
    statistic = 2 * gain / scale
    is_rounding_error = (statistic > -100 * _ROUNDING_ERROR) & (statistic < _ROUNDING_ERROR)
    return np.where(is_rounding_error, 0.0, statistic)


def distribution_name(*, is_mixture: bool, has_df_denom: bool) -> str:
    """Return the `LikelihoodRatioTest.distribution` of a test without smooths or simulation."""
    if has_df_denom:
        return "F-bar" if is_mixture else "F"
    return "chi-bar2" if is_mixture else "chi2"


def _chi_square_test(
    small: Fit,
    large: Fit,
    nesting: Nesting,
    scale: float,
    df_denom: int | None,
    shared_notes: list[str],
    *,
    spread: float = 1.0,
) -> LikelihoodRatioTest:
    """Refer the statistic to a chi-square or F distribution, or to a mixture of them.

    Unequal design effects multiply the statistic's variance by `spread`. Satterthwaite's
    approximation divides both the statistic and its degrees of freedom by that.
    """
    df = large.n_params - small.n_params
    statistic = _statistic(small, large, scale)
    weights = mixture_weights(nesting.bound_covariance)
    dfs = np.arange(df + 1 - len(weights), df + 1)
    pvalue = np.nan
    if statistic >= 0:
        pvalue = float(mixture_pvalue(statistic / spread, dfs / spread, weights, df_denom))

    notes = list(shared_notes)
    if statistic < 0:
        notes.append(
            f"{large.name} contains {small.name} but fits worse, so it has not reached its highest "
            "maximum and there is no p-value. Fit it again from other start_params."
        )
        msg.warn(notes[-1], ConvergenceWarning)
    if nesting.n_unidentified:
        notes.append(
            f"{small.name} leaves {nesting.n_unidentified} of the parameters of {large.name} "
            "unidentified, so the chi-square distribution does not hold and this p-value may be "
            "far too small. For a simulated one, pass nsim=999 to mg.lr_test."
        )
        msg.warn(notes[-1])

    distribution = distribution_name(is_mixture=len(weights) > 1, has_df_denom=df_denom is not None)
    return LikelihoodRatioTest(
        statistic=statistic if df_denom is None else statistic / df,
        df=df,
        pvalue=pvalue,
        distribution=distribution,
        weights=dict(zip(dfs.tolist(), weights.tolist(), strict=True)),
        scale=scale,
        df_denom=df_denom,
        null=small.name,
        alternative=large.name,
        on_bound=nesting.on_bound,
        notes=notes,
    )


def _rao_scott_tests(fits: list[Fit], nestings: list[Nesting]) -> list[LikelihoodRatioTest | None]:
    """Test each fit against the next under one robust covariance, with None where that fails."""
    steps = zip(pairwise(with_common_covariance(fits)), nestings, strict=True)
    return [_rao_scott_test(small, large, nesting) for (small, large), nesting in steps]


def _rao_scott_test(small: Fit, large: Fit, nesting: Nesting) -> LikelihoodRatioTest | None:
    """Test two fits under their robust covariance, or return None if that fails.

    It does with smooth terms or unidentified parameters, where the statistic is no quadratic form.
    """
    added = added_random_terms(small, large)
    if nesting.null_params is not None and added and large.estimate.design_effects is not None:
        axes = large.penalised_information.penalty.axes
        scale = float(large.penalty_scales[[term.name in added for term, _ in axes]].max())
        notes = ["The scale is the design effect that the robust covariance gives these terms."]
        return _variance_test(small, large, nesting.null_params, scale, None, notes)
    if nesting.null_params is not None or nesting.n_unidentified:
        return None
    effects = tested_design_effects(small, large)
    scale = float(effects.mean())
    if not scale > _LEAST_DESIGN_EFFECT * large.covariance.scale:
        return None

    notes = [
        "The scale is the design effect of the robust covariance, and the p-value has Rao and "
        "Scott's second-order correction."
    ]
    spread = float(np.mean(effects**2)) / scale**2
    df_denom = large.df_denom if large.use_t else None
    return _chi_square_test(small, large, nesting, scale, df_denom, notes, spread=spread)


def _smooth_test(
    small: Fit,
    large: Fit,
    null_params: Array,
    scale: float,
    df_denom: int | None,
    shared_notes: list[str],
) -> LikelihoodRatioTest:
    """Test fits with smooth terms, by the smaller one's scores in the larger one's directions.

    `null_params` are the larger model's parameters that give the smaller fit's rates.
    """
    df = large.n_params - small.n_params
    statistic = _statistic(small, large, scale)
    row_order = require_same_criterion(small, large)

    # What each direction adds to the log rates, on the rows of the smaller fit.
    rate_params = large.likelihood.split(null_params)[0]
    directions = _tested_directions(small, large, null_params)
    jacobian = large.likelihood.predictor.at(rate_params).sparse_jacobian()
    effects = np.empty((len(row_order), len(directions.eigenvalues)))
    effects[row_order] = jacobian @ directions.columns

    null = NullModel.from_information(small.penalised_information)
    restricted_ratio, pvalue = null.test(effects, directions.eigenvalues, scale, df_denom)
    note = (
        "With smooth terms the statistic is no chi-square, so the p-value is that of the "
        f"restricted likelihood ratio, {restricted_ratio:.3f}, which allows for the choice of a "
        "penalty."
    )
    if large.structure.random_terms:  # they can take up a gain in the likelihood, and its df
        statistic = restricted_ratio
        df = _n_unpenalised(large) - _n_unpenalised(small)
        note = "With random terms the statistic is the restricted likelihood ratio."
    return LikelihoodRatioTest(
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        distribution="restricted",
        weights={},
        scale=scale,
        df_denom=None,
        null=small.name,
        alternative=large.name,
        on_bound=[],
        notes=[*shared_notes, note],
    )


def _n_unpenalised(fit: Fit) -> int:
    return fit.n_coefficients - fit.penalised_information.penalty.rank


def _variance_test(
    small: Fit,
    large: Fit,
    null_params: Array,
    scale: float,
    df_denom: int | None,
    shared_notes: list[str],
) -> LikelihoodRatioTest:
    """Test that the random terms which only the larger fit has have no variance."""
    added = added_random_terms(small, large)
    statistic, pvalue = zero_variance_test(large, added, null_params, scale, df_denom)
    note = (
        f"The statistic is the restricted likelihood ratio for no variance in "
        f"{msg.listing(added)}. That lies on the bound, so the distribution is no chi-square."
    )
    return LikelihoodRatioTest(
        statistic=statistic,
        df=len(added),
        pvalue=pvalue,
        distribution="restricted",
        weights={},
        scale=scale,
        df_denom=None,
        null=small.name,
        alternative=large.name,
        on_bound=added,
        notes=[*shared_notes, note],
    )


def _tested_directions(small: Fit, large: Fit, null_params: Array) -> PenaltyEigenvectors:
    """Return the directions in which the larger model's parameters can move, with their penalties.

    Of a smooth that both models have, only the unpenalised directions are included.
    """
    n_params = len(large.likelihood.split(null_params)[0])
    null_smooths = [smooth.name for smooth in small.penalised_information.penalty.smooths]
    smooths = () if large.spec.penalty is None else large.spec.penalty.smooths

    blocks = []
    is_ordinary = np.ones(n_params, dtype=bool)
    for smooth in smooths:
        blocks.append(
            PenaltyEigenvectors.of(smooth, n_params, with_penalised=smooth.name not in null_smooths)
        )
        is_ordinary[smooth.positions] = False

    for term in large.penalised_information.penalty.random:  # both models have it
        is_ordinary[term.positions] = False

    # Each other parameter is a direction of its own, without a penalty.
    n_ordinary = is_ordinary.sum()
    unit_vectors = np.zeros((n_params, n_ordinary))
    unit_vectors[is_ordinary, np.arange(n_ordinary)] = 1.0
    blocks.append(PenaltyEigenvectors(unit_vectors, np.zeros(n_ordinary)))

    constraints = large.likelihood.constraints(null_params)
    if large.working_restriction is not None:
        constraints = constraints + large.working_restriction
    columns = np.hstack([block.columns for block in blocks])
    penalties = np.concatenate([block.eigenvalues for block in blocks])
    return PenaltyEigenvectors(columns, penalties).projected(constraints.matrix[:, :n_params])


# What the test requires of the fits.


def _require_nested(small: Fit, large: Fit) -> Nesting:
    """Return how `small` lies inside `large`, or raise an error that says why it does not."""
    row_order = require_same_criterion(small, large)
    differing = added_random_terms(small, large) + added_random_terms(large, small)
    if differing:
        null_params = null_parameters(small, large, row_order)
        if null_params is None or small.sample.family is not large.sample.family:
            raise ValueError(
                f"{small.name} and {large.name} differ by random terms and in something else too. "
                f"Test one change at a time: {differing[0]} between two fits that are otherwise "
                "the same, and a fixed term by wald_test. Or rank the fits by AIC with mg.compare."
            )
        return Nesting([], np.empty((0, 0)), null_params=null_params)

    if small.structure.random_terms and small.restriction is not None:
        positions = small.penalised_information.penalty.random_positions
        if small.restriction.matrix[:, positions].any():
            raise ValueError(
                f"{small.name} constrains random effects, which are predicted and have no "
                "likelihood ratio. Use wald_test, or the limits in random_effects."
            )

    has_smooths = small.spec.penalty is not None or large.spec.penalty is not None
    if has_smooths:
        if large.structure.random_terms:
            remedy = "For a fixed term use wald_test, or rank the fits by AIC with mg.compare."
            large.sample.require_cells("A test of other terms beside random ones", remedy)
        large.sample.require_cells("A test of smooth terms")
        if small.sample.family is not large.sample.family:
            raise ValueError(
                "Fits with smooth terms or random ones are tested within one family. For "
                "overdispersion, see the interval of the dispersion, or rank the fits by AIC with "
                "mg.compare."
            )

    if size_key(small) == size_key(large):
        nesting = None
    elif has_smooths:
        nesting = find_smooth_nesting(small, large, row_order)
    else:
        nesting = find_nesting(small, large, row_order)

    if nesting is None:
        raise ValueError(
            f"{small.name} and {large.name} are not nested: {_why_not_nested(small, large)}. "
            "Rank them by AIC with mg.compare."
        )
    return nesting


def _why_not_nested(small: Fit, large: Fit) -> str:
    if size_key(small) == size_key(large):
        return f"both have {small.n_coefficients} free parameters, so neither restricts the other"
    if small.sample.family.extra_names and not large.sample.family.extra_names:
        return f"{large.name} has more parameters, but no dispersion"

    cause = f"{large.name} cannot reproduce every set of rates that {small.name} can give"
    small_rule = small.structure.integration
    large_rule = large.structure.integration
    if small_rule != large_rule:
        cause += f" (they have integration={small_rule!r} and integration={large_rule!r})"
    return cause


def require_same_criterion(small: Fit, large: Fit) -> Array:
    """Refuse fits that are not two maxima of the same criterion.

    Return the positions in `small` of the rows of `large`.
    """
    require_comparable(small, large)
    for fit in (small, large):
        fit.estimator.require_maximum(f"A likelihood-ratio test of {fit.name}")
    if small.estimator.by_likelihood and large.estimator.by_likelihood:
        return match_rows(small, large, fitted_only=True)
    return match_least_squares(small, large)


# The scale.


def requested_scale(fits: list[Fit]) -> str | float | None:
    """Return the ``scale=`` of the largest fit that has one. `fits` run from small to large."""
    largest = fits[-1]
    for fit in reversed(fits):
        # Against a negative binomial fit, a Poisson fit's scale is the very thing under test.
        if fit.options.scale and fit.sample.family is largest.sample.family:
            return fit.options.scale
    return "X2" if largest.likelihood.family.profiles_scale else None


def _common_scale(fits: list[Fit]) -> tuple[float | None, int | None]:
    """Return the dispersion that divides the statistics, and its degrees of freedom.

    The dispersion is None if no fit has one, and the degrees of freedom are None if it is known.
    """
    requested = requested_scale(fits)
    if not isinstance(requested, str):
        return requested, None
    largest = fits[-1]
    if largest.df_resid == 0 or largest.statistics.scale(requested) == 0:
        raise ValueError(f"{largest.name} fits exactly: no residuals are left to measure scatter.")
    return float(largest.statistics.scale(requested)), largest.df_resid


def _overdispersion_notes(fits: list[Fit]) -> list[str]:
    """Return a note if the family's variance, which the test assumes, seems to be wrong."""
    if any(fit.options.is_robust for fit in fits):
        note = (
            "This likelihood ratio makes no use of a robust covariance, as it cannot with smooth "
            "terms, nsim=, or parameters that the data or the clusters do not determine. Use "
            "wald_test, which does, with cr() in the place of a smooth."
        )
        msg.warn(note)
        return [note]
    largest = fits[-1]
    return [overdispersion_note(largest.name)] if largest.overdispersion else []


def overdispersion_note(name: object) -> str:
    """Return the note of a test whose larger fit, of this `name`, is overdispersed."""
    return (
        f"The deaths scatter more around {name} than its family allows, so this p-value is too "
        'small. Fit with scale="X2" for an F test.'
    )
