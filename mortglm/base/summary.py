"""Summaries that state the model, and say when its standard errors need care."""

import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_params

from mortglm._messages import listing, require_level
from mortglm._typing import Array
from mortglm.base.access import fit_of
from mortglm.base.markup import Summary, Summary2, SummaryTable
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import estimates_dispersion

_SHOWN_PER_VECTOR = 5
_TEXT_WIDTH = 78  # that of statsmodels' tables


class SummaryContent(NamedTuple):
    """All that a summary shows, before it is laid out."""

    title: str
    settings: dict[str, str]  # at the top, on the left
    statistics: dict[str, str]  # at the top, on the right
    parameters: pd.DataFrame
    smooths: pd.DataFrame
    random_terms: pd.DataFrame
    notes: list[str]


def summary_content(
    fit: Fit,
    parameters: pd.DataFrame,
    model_notes: list[str],
    yname: str | None,
    title: str | None,
    *,
    full: bool,
    alpha: float,
) -> SummaryContent:
    """Gather a summary. Unless it is `full`, it leaves out most of a long vector of parameters."""
    if not full:
        parameters = parameters[_shown_in_brief(fit)]
    return SummaryContent(
        title=title or f"{fit.name} Results",
        settings=_settings(fit, yname),
        statistics=_statistics(fit),
        parameters=parameters,
        smooths=_smooth_table(fit),
        random_terms=_random_table(fit, alpha),
        notes=_notes(fit, model_notes, n_shown=len(parameters)),
    )


def parameter_table(results: Any, xname: list[str] | None, alpha: float) -> pd.DataFrame:
    """Return every parameter's estimate, standard error, test and interval."""
    require_level(alpha)
    fit = fit_of(results)
    names = fit.names
    if xname is not None and len(xname):
        names = [str(name) for name in xname]
    if len(names) != len(fit.names):
        raise ValueError(f"xname needs {len(fit.names)} names, for {listing(fit.names)}.")

    statistic = "t" if fit.use_t else "z"
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = ["coef", "std err", statistic, f"P>|{statistic}|", *limits]
    values = [fit.params, fit.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    return pd.DataFrame(np.column_stack(values), names, columns)


def as_summary(results: Any, content: SummaryContent) -> Summary:
    """Lay out the content as statsmodels' ``summary`` does."""
    summary = Summary()
    summary.add_table_2cols(
        results,
        title=content.title,
        gleft=[(f"{name}:", [value]) for name, value in content.settings.items()],
        gright=[(f"{name}:", [value]) for name, value in content.statistics.items()],
    )
    summary.tables = [SummaryTable.of(summary.tables[0])]
    for table in (content.parameters, content.smooths, content.random_terms):
        if len(table):
            summary.tables.append(_text_table(table))

    summary.notes = content.notes
    paragraphs = [
        textwrap.fill(note, _TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for note in content.notes
    ]
    summary.add_extra_txt(paragraphs)
    return summary


def as_summary2(content: SummaryContent, float_format: str) -> Summary2:
    """Lay out the content as statsmodels' ``summary2`` does."""
    summary = Summary2()
    summary.add_title(content.title)
    header = content.settings | content.statistics
    summary.add_dict({f"{name}:": value for name, value in header.items()})
    summary.settings[0]["float_format"] = float_format  # statsmodels reads only the first table's

    parameters = content.parameters.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
    for table in (parameters, content.smooths, content.random_terms):
        if len(table):
            summary.add_df(table, float_format=float_format)

    summary.notes = content.notes
    summary.extra_txt = list(content.notes)
    return summary


# The tables.


def _settings(fit: Fit, yname: str | None) -> dict[str, str]:
    estimator = fit.estimator
    return {
        "Dep. Variable": yname or fit.sample.source.response,
        "Model": fit.name,
        "Family": fit.sample.family.name if estimator.by_likelihood else "Gaussian",
        "Estimator": estimator.name,
        "Method": fit.estimate.method if estimator.iterates else "direct",
        "Converged": str(fit.converged),
        "Scale": f"{fit.covariance.scale:.5g}",
        "Covariance Type": fit.options.cov_type,
    }


def _statistics(fit: Fit) -> dict[str, str]:
    statistics = fit.statistics
    parameters = "Effective Parameters" if fit.spec.penalty else "Free Parameters"
    lines = {
        "No. Observations": str(fit.spec.nobs),
        parameters: _format_count(fit.n_params),
        "Df Residuals": _format_count(fit.df_resid),
        "Log-Likelihood": f"{statistics.llf:.3f}",
        "AIC": f"{statistics.aic:.3f}",
        "BIC": f"{statistics.bic:.3f}",
        "Deviance": _format_number(statistics.deviance),
    }
    if fit.sample.has_chi_square:
        lines["Pearson chi2"] = _format_number(statistics.pearson_chi2)
    return lines


def _shown_in_brief(fit: Fit) -> Array:
    """Mark the parameters of a short summary: no penalised one, and a few of a long vector."""
    is_shown = np.ones(len(fit.params), dtype=bool)
    for smooth in fit.smooths:
        if smooth.name in fit.structure.terms:  # a surface's smooth is a vector, and no term
            is_shown[fit.structure.terms[smooth.name]] = False
    if fit.spec.penalty is not None and fit.spec.penalty.random:
        is_shown[fit.spec.penalty.random_positions] = False
    for vector in fit.structure.parameter_slices.values():
        if vector.stop - vector.start > 2 * _SHOWN_PER_VECTOR:
            evenly_spaced = np.linspace(vector.start, vector.stop - 1, _SHOWN_PER_VECTOR)
            is_shown[vector] = False
            is_shown[evenly_spaced.round().astype(int)] = True
    return is_shown


def _smooth_table(fit: Fit) -> pd.DataFrame:
    rows = {}
    for smooth in fit.smooths:
        penalties = ", ".join(f"{weight:.4g}" for weight in smooth.penalties)
        rows[smooth.name] = (smooth.edf, penalties, smooth.test.statistic, smooth.test.pvalue)
    return pd.DataFrame(rows.values(), list(rows), ["edf", "penalty", "RLR", "P>RLR"])


def _random_table(fit: Fit, alpha: float) -> pd.DataFrame:
    rows = {
        term.name: (str(term.n_levels), term.edf, term.sd, *term.limits(alpha))
        for term in fit.random_terms
    }
    columns = ["levels", "edf", "sd", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(rows.values(), list(rows), columns)


# The notes under the tables.


def _notes(fit: Fit, model_notes: list[str], n_shown: int) -> list[str]:
    estimator = fit.estimator
    notes = [*fit.structure.equation, *model_notes, *estimator.describe(), *_smooth_notes(fit)]
    notes += _random_notes(fit)
    if fit.sample.source.formula is not None:
        notes.append(f"Formula: {fit.sample.source.formula}")
    if not estimator.by_likelihood:
        notes.append(
            f"Fitted by {estimator.least_squares_name} on the {estimator.transform.label}, to "
            "which the likelihood and AIC above refer; mg.compare uses the likelihood of the "
            "deaths."
        )

    constraints = dict.fromkeys([*fit.active_set.constraints.names, *fit.active_set.inequalities])
    notes.append(f"Constraints: {'; '.join(constraints) or 'none'}.")
    n_params = len(fit.params)
    if n_shown < n_params:
        notes.append(f"{n_shown} of {n_params} parameters are shown; summary(full=True) lists all.")

    notes += [*_bound_notes(fit), *fit.notes, *_dispersion_notes(fit), *fit.sample.notes]
    return notes + [f"Warning: {warning}" for warning in fit.warnings]


def _smooth_notes(fit: Fit) -> list[str]:
    if not fit.smooths:
        return []
    criterion = "reml" if fit.estimate.select == "adjusted" else fit.estimate.select
    chosen = f"Penalties chosen by {criterion.upper()}. " if criterion else ""
    if not fit.sample.has_one_rate_per_row:
        return [f"{chosen}A smooth has no test on {fit.sample.row_name}; use mg.split_records."]
    if fit.options.is_robust:
        remedy = 'use scale="X2"' if fit.options.groups is None else "test a cr() spline instead"
        return [f"{chosen}A smooth has no test under a robust covariance; {remedy}."]
    return [f"{chosen}RLR, a restricted likelihood ratio, tests that a smooth is flat."]


def _random_notes(fit: Fit) -> list[str]:
    pairs = zip(fit.structure.random_terms, fit.random_terms, strict=True)
    estimated = [summary for term, summary in pairs if term.sd is None]
    if not estimated:
        return []
    select = str(fit.estimate.select)
    criterion = "REML with a flat prior on each" if select == "adjusted" else select.upper()
    note = f"Standard deviations chosen by {criterion}. mg.lr_test tests that one is zero."
    if select == "reml" and any(np.isnan(term.log_sd_error) for term in estimated):
        note += ' One at zero has no interval; select="adjusted" keeps it off zero.'
    return [note]


def _bound_notes(fit: Fit) -> list[str]:
    bounds = fit.active_set.bounds
    if not len(bounds):
        return []
    if fit.active_set.has_only_zero_bounds:
        return [
            f"On its bound: {listing(bounds.names)}. The data are fitted best without "
            "this part of the model, so it has no standard error or Wald p-value, and the "
            "other standard errors take it as fixed. Test it with mg.lr_test; "
            "profile_conf_int gives its upper limit."
        ]
    return [
        f"On a bound: {listing(bounds.names)}. That has no standard error or Wald "
        "p-value, and the other standard errors take it as fixed. bounds= moves a bound."
    ]


def _dispersion_notes(fit: Fit) -> list[str]:
    if not estimates_dispersion(fit):
        return []
    notes = ["The interval of dispersion is from its adjusted profile likelihood (Cox-Reid)."]
    df_model = fit.n_params - 1
    nobs = fit.spec.nobs
    # The dispersion's bias, in its own standard errors, is about df_model / sqrt(2 nobs).
    if df_model**2 >= nobs / 2:
        ending = "."
        if fit.options.scale is None and not fit.options.is_robust:
            ending = '; pass scale="X2" to widen the other standard errors.'
        notes.append(
            f"With {df_model:.0f} parameters for {nobs} rows, maximum likelihood understates the "
            f"dispersion. Its interval allows for that, and may lie above the estimate{ending}"
        )
    return notes


# Numbers as text.


def _text_table(table: pd.DataFrame) -> SummaryTable:
    cells = []
    for _, row in table.iterrows():
        cells.append([_format_cell(column, value) for column, value in row.items()])
    layout = fmt_params | {"colwidths": 10, "colsep": " "}
    return SummaryTable(cells, headers=list(table), stubs=list(table.index), txt_fmt=layout)


def _format_cell(column: str, value: str | float) -> str:
    if isinstance(value, str) or np.isnan(value):
        return str(value)
    if column in ("t", "z", "edf", "RLR") or column.startswith("P>"):
        return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.3g}"
    return _format_number(value, decimals=4)


def _format_count(value: float) -> str:
    """Write a number of parameters, which under a penalty is not whole."""
    return f"{value:.2f}" if isinstance(value, float) else str(value)


def _format_number(value: float, decimals: int = 3) -> str:
    """Write a number with at least three significant figures."""
    if value == 0 or 0.1 <= abs(value) < 1e9:
        return f"{value:.{decimals}f}"
    if 1e-4 <= abs(value) < 0.1:
        return f"{value:.6f}"
    return f"{value:.2e}"
