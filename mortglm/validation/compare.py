"""Tables of information criteria, for fits that need not be nested.

For Akaike weights and QAIC, see Burnham and Anderson (2002).
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from mortglm import _messages as msg
from mortglm import laws
from mortglm._printed import PrintedTable, printed_table
from mortglm.base.naming import model_index, named_fits
from mortglm.base.results import MortalityResults
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.groups.fit import GROUPS_FAILED, GroupedResults, fit_groups, group_fits_of
from mortglm.groups.models import named_groups, read_models
from mortglm.samples import formulas
from mortglm.validation.criteria import compare_by_group, information_criteria
from mortglm.validation.law_candidates import Candidate, law_candidates
from mortglm.validation.refits import warn_once

# One fit, a list of fits, or a dict of them by name.
OneOrMoreResults: TypeAlias = (
    MortalityResults | Iterable[MortalityResults] | Mapping[Any, MortalityResults]
)
OneOrMoreGrouped: TypeAlias = (
    GroupedResults | Iterable[GroupedResults] | Mapping[Any, GroupedResults]
)


def compare(*results: OneOrMoreResults | OneOrMoreGrouped) -> PrintedTable:
    r"""Tabulate the information criteria of fits to the same data.

    .. math:: \mathrm{AIC} = -2 \ell + 2 k, \qquad \mathrm{BIC} = -2 \ell + k \log n, \qquad
        \mathrm{QAIC} = -2 \ell / \hat\phi + 2 (k + 1)

    The log-likelihood is that of the deaths, whatever the estimator, and it covers the rows that
    least squares left out. Fits to rates alone compare by their Gaussian likelihood, if their
    errors are on the same scale.

    Parameters
    ----------
    *results
        A dict of fits by name, a list of fits, or the fits one by one. Results of `fit_groups` are
        compared group by group.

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

        For grouped fits, the groups' keys are outer levels of the index, and ``scale`` is a
        column. A model that could not be fitted to a group has no row there.

    Raises
    ------
    ValueError
        If the deaths, exposures or weights differ (the order of the rows is free), or the
        likelihoods do not compare: binomial against Poisson, or rates against deaths.
    """
    collection = read_models(results)
    models = named_groups(collection)
    if models is not None:
        return printed_table(compare_by_group(models))

    fits = named_fits((collection,))
    columns, scale = information_criteria(fits)
    table = pd.DataFrame(columns, index=model_index(fits))
    table.attrs = {} if scale is None else {"scale": scale}
    return printed_table(table)


def compare_laws(
    data: pd.DataFrame,
    formula: str = "deaths ~ age",
    *,
    by: str | Sequence[str] | None = None,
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
    by : str or list of str, optional
        Compare the laws within each group, as `fit_groups` fits them. Its ``n_jobs`` and
        ``progress`` are then among the options.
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
    candidates = law_candidates(formula, age, add)

    fit = partial(_fit_law, data=data, by=by, scale=scale, exposure=exposure, **options)
    fits: dict[str, MortalityResults | GroupedResults] = {}
    with msg.collect_warnings() as records:
        for name, candidate in candidates.items():
            try:
                fits[name] = fit(name, candidate)
            except ValueError as error:
                if not fits:  # what the simplest law refuses is a fault of the data or the call
                    raise
                msg.warn(f"Left out {name}. {error}")
    warn_once(records)

    table = compare(fits)
    criterion = table["qaic" if "qaic" in table else "aic"]
    groups = np.zeros(len(table)) if by is None else table.index.droplevel(-1).factorize()[0]
    return table.take(np.lexsort([criterion, groups]))


def _fit_law(
    name: str,
    candidate: Candidate,
    /,
    *,
    data: pd.DataFrame,
    by: str | Sequence[str] | None,
    scale: str | float | None,
    **options: Any,
) -> MortalityResults | GroupedResults:
    """Fit a law, and put `name` before the warnings of its fit, so that each law's are kept."""
    law, formula, parameter_formulas = candidate
    options |= parameter_formulas
    results: MortalityResults | GroupedResults
    if by is None:
        model = law.from_formula(formula, data, **options)
        with msg.collect_warnings() as records:
            results = model.fit(scale=scale)
    else:
        with msg.collect_warnings() as records:
            results = fit_groups(law, formula, data, by, scale=scale, **options)
        fits = group_fits_of(results)
        fits.require_some_estimate()
        # The table reports failed groups. What concerns the data is the same for every law.
        records = [record for record in records if record.kind != GROUPS_FAILED]
        msg.issue_warnings(record for record in records if record.kind not in fits.warning_kinds)
        records = [record for record in records if record.kind in fits.warning_kinds]

    for record in records:
        if record.kind != NOT_CONVERGED:
            record = record._replace(text=f"{name}: {record.text}", kind="")
        msg.issue_warnings([record])
    return results
