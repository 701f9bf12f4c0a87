"""Fitting a model again to some of its rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import HessianInversionWarning

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.base.access import Setup
from mortglm.fitting.estimators import NOT_CONVERGED
from mortglm.fitting.fit import Fit


def refit(model_class: type, fit: Fit | Setup, wanted: Array) -> Any:
    """Fit again, with the same constraints and covariance, to some rows of the fit's source."""
    if isinstance(fit, Setup):
        rows = fit.sample.source.frame[wanted]
        return model_class(fit.sample.source_of(rows), **fit.keywords).fit()
    source, keywords = fit.spec.on_rows(wanted)
    model, covariance = model_class(source, **keywords), fit.options
    options: dict[str, Any] = {n: getattr(covariance, n) for n in ("scale", "cov_type", "use_t")}
    options["select"] = fit.estimate.select
    if covariance.groups is not None:
        groups = np.full(len(wanted), -1)
        groups[fit.sample.positions] = covariance.groups
        correction = covariance.use_correction
        options["cov_kwds"] = {"groups": groups[wanted], "use_correction": correction}
    if fit.restriction is None:
        return model.fit(**options)
    matrix = pd.DataFrame(fit.restriction.matrix, columns=fit.names)
    if len(lost := matrix.columns[matrix.any()].difference(model.exog_names)):
        raise ValueError(f"The fit constrains {msg.listing(lost)}, which these rows lack.")
    matrix = matrix.reindex(columns=model.exog_names, fill_value=0.0)
    return model.fit_constrained((matrix.to_numpy(), fit.restriction.values), **options)


def warn_once(notes: Iterable[msg.WarningRecord]) -> None:
    """Pass on one warning of each kind from many fits, but for those that callers sum up."""
    first: dict[Any, msg.WarningRecord] = {}
    for note in notes:
        if note.kind != NOT_CONVERGED and note.category is not HessianInversionWarning:
            first.setdefault(note.kind or note, note)
    msg.issue_warnings(first.values())
