"""Tables of information criteria, for fits that need not be nested.

For Akaike weights and QAIC, see Burnham and Anderson (2002).
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from scipy import special

from mortglm import _messages as msg
from mortglm import laws
from mortglm._printed import PrintedTable, printed_table
from mortglm._typing import Array
from mortglm.base.naming import model_index, named_fits
from mortglm.base.results import MortalityResults
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.fit import Fit
from mortglm.inference.design_effects import total_design_effect, with_common_covariance
from mortglm.inference.same_data import require_comparable, warn_if_unconverged
from mortglm.samples import formulas
from mortglm.validation.refits import warn_once

# One fit, a list of fits, or a dict of them by name.
OneOrMoreResults: TypeAlias = (
    MortalityResults | Iterable[MortalityResults] | Mapping[Any, MortalityResults]
)

_DEFAULT_LAWS: dict[str, type[laws.Law]] = {
    "Gompertz": laws.Gompertz,
    "Makeham": laws.Makeham,
    "KannistoLogit": laws.KannistoLogit,
    "KannistoMakeham": laws.KannistoMakeham,
    "Beard": laws.Beard,
    "PerksNLS": laws.PerksNLS,
    "LogitQ": laws.LogitQ,
}
# These laws are Gompertz's, with another term in the place of the age.
_GOMPERTZ_VARIANTS = {"Weibull": "np.log({age})", "Quadratic": "({age} + I({age}**2))"}


def compare(*results: OneOrMoreResults) -> PrintedTable:
    r"""Tabulate the information criteria of fits to the same data.

    .. math:: \mathrm{AIC} = -2 \ell + 2 k, \qquad \mathrm{BIC} = -2 \ell + k \log n, \qquad
        \mathrm{QAIC} = -2 \ell / \hat\phi + 2 (k + 1)

    The log-likelihood is that of the deaths, whatever the estimator, and it covers the rows that
    least squares left out. Fits to rates alone compare by their Gaussian likelihood, if their
    errors are on the same scale.

    Parameters
    ----------
    *results
        A dict of fits by name, a list of fits, or the fits one by one.

    Returns
    -------
    DataFrame
        One row for each fit, in the order given: ``n_params`` (the free ones), ``llf``,
        ``deviance``, ``aic``, ``bic``, their distances from the best ``delta_aic`` and
        ``delta_bic``, the Akaike ``weight``, and ``converged``.

        If any fit has ``scale=`` and none is negative binomial, there are also ``qaic``,
        ``delta_qaic`` and ``qaic_weight``. One dispersion serves all: that of the fit with the
        most parameters, kept in ``table.attrs["scale"]``. A given scale adds no parameter.

        Those columns are there too if any fit has a robust ``cov_type`` or amounts. The scale is
        then the mean design effect of the largest fit, and k is the sum of a fit's design effects
        over that scale, so that the fits rank as by Takeuchi's criterion.

    Raises
    ------
    ValueError
        If the deaths, exposures or weights differ (the order of the rows is free), or the
        likelihoods do not compare: binomial against Poisson, or rates against deaths.
    """
    fits = named_fits(results)
    for fit in fits[1:]:
        require_comparable(fits[0], fit)
    warn_if_unconverged(fits, "the comparison may understate the likelihood there")
    if fits[0].sample.is_by_amount:
        msg.warn(
            "Weighted by amounts, these are no true likelihoods, and AIC and BIC favour the larger "
            "models too much. Rank the fits by qaic, which allows for that."
        )

    columns = {
        name: np.array([getattr(fit.comparison_statistics, name) for fit in fits])
        for name in ("n_params", "llf", "deviance", "aic", "bic")
    }
    columns["delta_aic"] = columns["aic"] - columns["aic"].min()
    columns["delta_bic"] = columns["bic"] - columns["bic"].min()
    columns["weight"] = _akaike_weights(columns["aic"])

    attrs = {}
    order = np.lexsort([-columns["llf"], -columns["n_params"]])
    dispersion = _dispersion_for_qaic(fits, order)
    if dispersion is not None:
        attrs["scale"] = dispersion.scale
        qaic = -2 * columns["llf"] / dispersion.scale + 2 * dispersion.n_params
        columns["qaic"] = qaic
        columns["delta_qaic"] = qaic - qaic.min()
        columns["qaic_weight"] = _akaike_weights(qaic)

    columns["converged"] = np.array([fit.converged for fit in fits])
    table = pd.DataFrame(columns, index=model_index(fits))
    table.attrs = attrs
    return printed_table(table)


def compare_laws(
    data: pd.DataFrame,
    formula: str = "deaths ~ age",
    *,
    exposure: str | ArrayLike | None = "exposure",
    scale: str | float | None = None,
    add: Sequence[type[laws.Law]] = (),
    **options: Any,
) -> PrintedTable:
    """Fit every law to the same data, and tabulate them as `compare` does, the best first.

    Weibull's law and the quadratic model are Gompertz's with ``np.log(age)`` and with
    ``age + I(age**2)`` wherever the formula has ``age``. A law that cannot be fitted, as
    Weibull's at age 0, is left out with a warning.

    Parameters
    ----------
    data : DataFrame
    formula : str
        The same for every law, such as ``"deaths ~ age * sex"``.
    exposure : str, array_like or None
        None for a formula of rates, whose errors are then measured on the log scale.
    scale : {"X2", "dev"} or float, optional
        Allow for overdispersion, and rank by QAIC.
    add : list of classes
        Further laws: `Siler`, `Thiele`, `HeligmanPollard`, or your own. A law of age takes the
        formula without its terms in age; under ``age * sex``, each parameter gets ``"sex"``.
    **options
        Keywords that every law takes: ``family``, ``integration``, ``weights``, ``subset``, ...
        With ``entry`` and ``exit``, the data are lives, as for ``from_records``.

    Returns
    -------
    DataFrame
    """
    if isinstance(data, str):
        raise TypeError("compare_laws takes the data first, and then the formula.")
    callers_names = formulas.environment_of(options.get("eval_env"), depth=1)
    options["eval_env"] = patsy.EvalEnvironment([callers_names])
    if options.get("exit") is not None:
        if isinstance(exposure, str) and exposure == "exposure":
            exposure = None  # lives have no such column, so the default does not apply
    elif exposure is None and options.get("offset") is None:
        options.setdefault("transform", "log")

    age = options["age"] if isinstance(options.get("age"), str) else "age"
    candidates = _candidates(formula, age, add)

    fits: dict[str, MortalityResults] = {}
    with msg.collect_warnings() as records:
        for name, (law, law_formula, parameter_formulas) in candidates.items():
            try:
                model = law.from_formula(
                    law_formula, data, exposure=exposure, **options, **parameter_formulas
                )
                fits[name] = _fit_with_named_warnings(name, model, scale)
            except ValueError as error:
                if not fits:  # what the simplest law refuses is a fault of the data or the call
                    raise
                msg.warn(f"Left out {name}. {error}")
    warn_once(records)

    table = compare(fits)
    return table.sort_values("qaic" if "qaic" in table else "aic", kind="stable")


def _akaike_weights(criterion: Array) -> Array:
    """Return weights that are proportional to exp(-criterion / 2), and sum to one."""
    return special.softmax(-criterion / 2)


class _Dispersion(NamedTuple):
    """The scale of QAIC, and the number of parameters that it counts for each fit."""

    scale: float
    n_params: Array


def _dispersion_for_qaic(fits: Sequence[Fit], order: Array) -> _Dispersion | None:
    """Return what QAIC needs, or None if it does not apply. `order` puts the largest fit first."""
    largest_first = [fits[position] for position in order]
    if any(fit.options.is_robust for fit in fits):
        totals = np.empty(len(fits))
        totals[order[::-1]] = _total_design_effects(largest_first[::-1])
        if (totals > 0).all():
            scale = float(totals[order[0]] / largest_first[0].n_params)
            return _Dispersion(scale, totals / scale + 1)
        msg.warn(
            "These criteria make no use of the robust covariance. That needs fits by "
            'estimator="mle" that have standard errors, and no very large smooth. Fit those, or '
            "use wald_test."
        )

    requested = _scale_for_qaic(largest_first)
    if requested is None:
        return None
    n_params = np.array([fit.comparison_statistics.n_params for fit in fits])
    n_scale_params = 1 if isinstance(requested, str) else 0
    return _Dispersion(largest_first[0].comparison_scale(requested), n_params + n_scale_params)


def _total_design_effects(fits: Sequence[Fit]) -> list[float]:
    """Return each fit's sum of design effects, or NaN unless all maximise the same likelihood."""
    for fit in fits:
        is_maximum = fit.estimator.by_likelihood and fit.estimator.maximises_loglike
        if not is_maximum or fit.spec.is_large_smooth or fit.df_resid == 0:
            return [np.nan] * len(fits)
    return [total_design_effect(fit) for fit in with_common_covariance(fits)]


def _scale_for_qaic(fits: Sequence[Fit]) -> str | float | None:
    """Return the first ``scale=`` that any fit has, or None if QAIC does not apply."""
    if not fits[0].sample.has_exposure or any(fit.sample.family.extra_names for fit in fits):
        return None
    return next((fit.options.scale for fit in fits if fit.options.scale), None)


# The laws of `compare_laws`.


class _Candidate(NamedTuple):
    """A law, with the formulas to fit it by."""

    law: type[laws.Law]
    formula: str
    parameter_formulas: dict[str, str]  # keywords of the law, such as ``a1="sex"``


def _candidates(formula: str, age: str, add: Sequence[type[laws.Law]]) -> dict[str, _Candidate]:
    """Return the laws to fit, by name, with Gompertz's first. `age` is the age's column."""
    candidates = {name: _Candidate(law, formula, {}) for name, law in _DEFAULT_LAWS.items()}

    added_laws = add if isinstance(add, Iterable) else [add]
    for law in added_laws:
        if not (isinstance(law, type) and issubclass(law, laws.Law)):
            raise TypeError(f"add= takes the classes of laws, such as [mg.Siler], not {law!r}.")
        if issubclass(law, laws.ParametricLaw):
            candidates[law.__name__] = _parametric_candidate(law, formula, age)
        else:
            candidates[law.__name__] = _Candidate(law, formula, {})

    variants = _gompertz_variants(formula, age)
    if not variants:
        msg.warn(f"Left out Weibull and Quadratic: they need the plain term {age} in the formula.")
    return candidates | variants


def _parametric_candidate(law: type[laws.ParametricLaw], formula: str, age: str) -> _Candidate:
    """Adapt the formula to a law that has the age built in.

    What interacts with age becomes the formula of each of the law's parameters. The other terms
    without age stay in the main formula.
    """
    left, right = formulas.split(formula)
    without_age = []
    interacting_with_age = []
    for term in formulas.parse(right).rhs_termlist:
        codes = [factor.code for factor in term.factors]
        other_codes = [code for code in codes if age not in formulas.names_in(code).values]
        if not other_codes:
            continue
        if len(other_codes) == len(codes):
            without_age.append(":".join(other_codes))
        else:
            interacting_with_age.append(":".join(other_codes))

    main_terms = [term for term in without_age if term not in interacting_with_age]
    parameter_formulas = {}
    if interacting_with_age:
        parameter_formulas = dict.fromkeys(law.parameters, " + ".join(interacting_with_age))
    return _Candidate(law, " + ".join([f"{left} ~ 1", *main_terms]), parameter_formulas)


def _gompertz_variants(formula: str, age: str) -> dict[str, _Candidate]:
    """Return the `_GOMPERTZ_VARIANTS` of a formula; none unless the age stands in it by itself."""
    left, right = formulas.split(formula)
    terms = []  # each is the list of its factors, which is empty for the intercept
    for term in formulas.parse(right).rhs_termlist:
        terms.append([factor.code for factor in term.factors])
    spellings_of_age = {age, f"Q({age!r})", f'Q("{age}")'}
    if not any(spellings_of_age.intersection(codes) for codes in terms):
        return {}

    variants = {}
    for name, template in _GOMPERTZ_VARIANTS.items():
        parts = [f"{left} ~ 0"]
        for codes in terms:
            factors = [
                template.format(age=code) if code in spellings_of_age else code for code in codes
            ]
            parts.append(":".join(factors) if factors else "1")
        variants[name] = _Candidate(laws.Gompertz, " + ".join(parts), {})
    return variants


def _fit_with_named_warnings(
    name: str, model: laws.Law, scale: str | float | None
) -> MortalityResults:
    """Fit the model, and put `name` before its warnings, so that `warn_once` keeps each law's."""
    with msg.collect_warnings() as records:
        results = model.fit(scale=scale)
    for record in records:
        if record.kind != NOT_CONVERGED:
            record = record._replace(text=f"{name}: {record.text}", kind="")
        msg.issue_warnings([record])
    return results
