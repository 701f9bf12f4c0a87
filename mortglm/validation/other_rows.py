"""Reading the rows by which a fit is judged: other cells, or other lives."""

from dataclasses import replace

import numpy as np
import pandas as pd
from patsy import PatsyError

from mortglm import _messages as msg
from mortglm.exposure.spells import Window
from mortglm.fitting.fit import Fit
from mortglm.inference.prediction import predict
from mortglm.samples.checks import leave_out_open_groups
from mortglm.samples.life_records import COMPUTED_ROLES, with_spells
from mortglm.samples.lives import LivesSample
from mortglm.samples.reading import Request, read_new_data, read_sample
from mortglm.samples.sample import Sample
from mortglm.validation.formula_forecasts import can_predict_by_formula


def read_other_rows(fit: Fit, data: pd.DataFrame, window: Window | None = None) -> Sample:
    """Read and check `data` as the fitted rows were, but keep an open group that has a rate.

    Lives are observed within the fit's own study window, unless a `window` is given.
    """
    if isinstance(fit.sample, LivesSample):
        return _read_lives(fit, data, window or Window())
    fitted = replace(fit.sample, allows_open_groups=True)
    sample = read_new_data(fitted, data, fit.structure.variables)
    open_rows = sample.frame[np.isinf(sample.deaths.width)]
    if fit.sample.allows_open_groups or open_rows.empty or _has_rates(fit, open_rows):
        return sample
    return leave_out_open_groups(sample, lacks="rate under this formula, which ends with its ages")


def _has_rates(fit: Fit, open_rows: pd.DataFrame) -> bool:
    """Return whether a law goes on through the ages of these open groups."""
    if not can_predict_by_formula(fit, open_rows) and "year" in fit.sample.roles:
        year = fit.sample.roles["year"]  # which may be what the formula lacks, and not the age
        open_rows = open_rows.assign(**{year: fit.sample.frame[year].max()})
    try:
        with msg.collect_warnings() as warnings:
            predict(fit, open_rows)
    except (ValueError, PatsyError):
        return False
    return not any(warning.kind == "other width" for warning in warnings)


def _read_lives(fit: Fit, data: pd.DataFrame, window: Window) -> LivesSample:
    fitted = fit.sample
    spell = {role: _spell_column(fitted, role, data) for role in ("entry", "exit", "birth")}
    roles = {
        role: fitted.constants.get(name, name)
        for role, name in fitted.roles.items()
        if role not in [*COMPUTED_ROLES, *spell] and (role != "weights" or name in data)
    }
    # A role of its own makes each variable a required column.
    roles |= {name: name for name in fit.structure.variables if name not in roles.values()}
    request = Request({"year": "year", **roles}, fitted.family_name, optional=("year",))
    if "duration" in fitted.time_varying_columns:  # the model's, whatever columns the data have
        data = data.drop(columns="duration", errors="ignore")
    elif "duration" in fit.structure.variables:
        msg.require_columns(data, "duration")
    if not window.is_given:
        window = Window(*map(fit.spec.keywords.get, Window._fields))
    source, request = with_spells(fitted.source_with_data(data), request, spell, window)
    return LivesSample.from_sample(read_sample(source, request))


def _spell_column(fitted: Sample, role: str, data: pd.DataFrame) -> object:
    """Return the column of `data` for the entry, exit or birth, or the one value of all lives."""
    name = fitted.roles.get(role)
    if name != f"_{role}" or name in data:  # under that name a model keeps values without one
        return name
    values = fitted.frame[name]
    if values.nunique() == 1:
        return values.iloc[0]
    for column in fitted.time_varying_columns:  # as with exit="age"
        if column in fitted.user_data and np.array_equal(fitted.column(column, role), values):
            return column
    raise ValueError(
        f"The model has no name for its {role}. Fit with {role}= as the name of a column, or give "
        f"the data a column {name!r}."
    )
