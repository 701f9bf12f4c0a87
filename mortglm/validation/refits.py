"""Refits of a model to some of its rows, and the warnings from many such refits."""

from collections.abc import Iterable
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup
from mortglm.base.results import MortalityResults
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.fit import Fit
from mortglm.trend.results import TrendResults

AnyResults: TypeAlias = MortalityResults | TrendResults  # with a likelihood or without


@overload
def refit(model_class: type, fit: Fit, is_used: Array) -> MortalityResults: ...
@overload
def refit(model_class: type, fit: Setup, is_used: Array) -> TrendResults: ...
def refit(model_class: type, fit: Fit | Setup, is_used: Array) -> AnyResults:
    """Fit again, with the same options and constraints, to some rows of the original data.

    `is_used` has an entry for each row of ``fit.sample.source.frame``.
    """
    if isinstance(fit, Setup):
        rows = fit.sample.source.frame[is_used]
        return model_class(fit.sample.source_with_data(rows), **fit.keywords).fit()

    source, keywords = fit.spec.arguments_for_rows(is_used)
    model = model_class(source, **keywords)
    options = _fit_options(fit, is_used)
    if fit.restriction is None:
        return model.fit(**options)

    # The new model may have other parameters, so the constraints are matched to them by name.
    matrix = pd.DataFrame(fit.restriction.matrix, columns=fit.names)
    absent = matrix.columns[matrix.any()].difference(model.exog_names)
    if len(absent):
        raise ValueError(f"The fit constrains {msg.listing(absent)}, which these rows lack.")
    matrix = matrix.reindex(columns=model.exog_names, fill_value=0.0)
    return model.fit_constrained((matrix.to_numpy(), fit.restriction.values), **options)


def warn_once(records: Iterable[msg.WarningRecord]) -> None:
    """Issue the first warning of each kind.

    Those about convergence and the information matrix are dropped: callers report failed fits.
    """
    first_of_kind: dict[str | msg.WarningRecord, msg.WarningRecord] = {}
    for record in records:
        if record.kind != NOT_CONVERGED and record.category is not HessianInversionWarning:
            first_of_kind.setdefault(record.kind or record, record)
    msg.issue_warnings(first_of_kind.values())


def _fit_options(fit: Fit, is_used: Array) -> dict[str, Any]:
    """Return the keywords that were passed to ``fit``, with the clusters of the rows used."""
    options: dict[str, Any] = {
        "scale": fit.options.scale,
        "cov_type": fit.options.cov_type,
        "use_t": fit.options.use_t,
        "select": fit.estimate.select,
    }
    if fit.options.groups is not None:
        # -1 stays in the rows that the fit left out.
        clusters = np.full((len(is_used), *fit.options.groups.shape[1:]), -1)
        clusters[fit.sample.positions] = fit.options.groups
        options["cov_kwds"] = {
            "groups": clusters[is_used],
            "use_correction": fit.options.use_correction,
        }
    return options
