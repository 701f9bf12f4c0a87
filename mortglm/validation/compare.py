"""Tables of information criteria, for fits that need not be nested."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from mortglm import _messages as msg
from mortglm import laws
from mortglm.base.naming import model_index, named_fits
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.fit import Fit
from mortglm.inference.same_data import require_comparable, warn_if_unconverged
from mortglm.samples import formulas
from mortglm.validation.refits import warn_once

_LAWS: dict[str, type[laws.Law]] = {
    "Gompertz": laws.Gompertz,
    "Makeham": laws.Makeham,
    "KannistoLogit": laws.KannistoLogit,
    "KannistoMakeham": laws.KannistoMakeham,
    "Beard": laws.Beard,
    "PerksNLS": laws.PerksNLS,
    "LogitQ": laws.LogitQ,
}
# Gompertz's law, with the age in the formula written otherwise.
_AGE_TERMS = {"Weibull": "np.log({0})", "Quadratic": "({0} + I({0}**2))"}


def compare(*results: Any) -> pd.DataFrame:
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
            "models too much. Compare fits without amounts=, or use wald_test."
        )

    columns: dict[str, Any] = {
        name: np.array([getattr(fit.comparable, name) for fit in fits])
        for name in ("n_params", "llf", "deviance", "aic", "bic")
    }
    size, llf, _, aic, bic = columns.values()
    columns |= {
        "delta_aic": aic - aic.min(),
        "delta_bic": bic - bic.min(),
        "weight": special.softmax(-aic / 2),
    }
    attrs = {}
    by_size = [fits[place] for place in np.lexsort([-llf, -size])]
    if asked := _quasi_scale(by_size):
        attrs["scale"] = by_size[0].dispersion(asked)
        qaic = -2 * llf / attrs["scale"] + 2 * (size + isinstance(asked, str))
        weight = special.softmax(-qaic / 2)
        columns |= {"qaic": qaic, "delta_qaic": qaic - qaic.min(), "qaic_weight": weight}
    columns["converged"] = [fit.converged for fit in fits]
    table = pd.DataFrame(columns, index=model_index(fits))
    table.attrs = attrs
    return table


def compare_laws(
    data: pd.DataFrame,
    formula: str = "deaths ~ age",
    *,
    exposure: Any = "exposure",
    scale: str | float | None = None,
    add: Sequence[type[laws.Law]] = (),
    **options: Any,
) -> pd.DataFrame:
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
    names = formulas.environment_of(options.get("eval_env"), depth=1)
    options["eval_env"] = patsy.EvalEnvironment([names])
    if options.get("exit") is not None:
        exposure = None if isinstance(exposure, str) and exposure == "exposure" else exposure
    elif exposure is None and options.get("offset") is None:
        options.setdefault("transform", "log")
    candidates: dict[str, tuple[type[laws.Law], str, dict[str, str]]]
    candidates = {name: (law, formula, {}) for name, law in _LAWS.items()}
    age = options["age"] if isinstance(options.get("age"), str) else "age"
    for law in add if isinstance(add, Iterable) else [add]:
        if not (isinstance(law, type) and issubclass(law, laws.Law)):
            raise TypeError(f"add= takes the classes of laws, such as [mg.Siler], not {law!r}.")
        candidates[law.__name__] = (law, *_formulas_for(law, formula, age))
    if rewritten := _with_other_ages(formula, age):
        candidates |= {name: (laws.Gompertz, text, {}) for name, text in rewritten.items()}
    else:
        msg.warn(f"Left out Weibull and Quadratic: they need the plain term {age} in the formula.")

    fits: dict[str, Any] = {}
    with msg.collect_warnings() as notes:
        for name, (law, text, shapes) in candidates.items():
            try:
                model = law.from_formula(text, data, exposure=exposure, **options, **shapes)
                with msg.collect_warnings() as own:
                    fits[name] = model.fit(scale=scale)
                msg.issue_warnings(
                    n if n.kind == NOT_CONVERGED else n._replace(text=f"{name}: {n.text}", kind="")
                    for n in own
                )
            except ValueError as error:
                if not fits:  # what the simplest law refuses is a fault of the data or the call
                    raise
                msg.warn(f"Left out {name}. {error}")
    warn_once(notes)
    table = compare(fits)
    return table.sort_values("qaic" if "qaic" in table else "aic", kind="stable")


def _quasi_scale(fits: Sequence[Fit]) -> str | float | None:
    """Return the first ``scale=`` asked for, if QAIC applies."""
    if not fits[0].sample.has_exposure or any(fit.sample.family.extra_names for fit in fits):
        return None
    return next((fit.options.scale for fit in fits if fit.options.scale), None)


def _formulas_for(law: type[laws.Law], formula: str, age: str) -> tuple[str, dict[str, str]]:
    """Return a law's formula, and those of its parameters."""
    if not issubclass(law, laws.ParametricLaw):
        return formula, {}
    left, right = formulas.split(formula)
    alone: list[str] = []
    with_age: list[str] = []
    for term in formulas.describe(right).rhs_termlist:
        others = [f.code for f in term.factors if age not in formulas.mentions(f.code).values]
        if others:
            (alone if len(others) == len(term.factors) else with_age).append(":".join(others))
    text = " + ".join([f"{left} ~ 1", *(term for term in alone if term not in with_age)])
    return text, dict.fromkeys(law.parameters if with_age else (), " + ".join(with_age))


def _with_other_ages(formula: str, age: str) -> Mapping[str, str]:
    """Write the formulas of the laws that differ from Gompertz's in the age term alone."""
    left, right = formulas.split(formula)
    terms = [[factor.code for factor in t.factors] for t in formulas.describe(right).rhs_termlist]
    plain = [code for term in terms for code in term if code in (age, f"Q({age!r})", f'Q("{age}")')]
    if not plain:
        return {}
    written = {}
    for name, template in _AGE_TERMS.items():
        swapped = ([template.format(c) if c in plain else c for c in term] for term in terms)
        written[name] = " + ".join([f"{left} ~ 0", *(":".join(term) or "1" for term in swapped)])
    return written
