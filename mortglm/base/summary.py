"""Summaries that state the model, and say when its standard errors need care."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.tableformatting import fmt_params

from mortglm._messages import listing, require_level
from mortglm.base.markup import Summary, Summary2, Table
from mortglm.fitting.fit import Fit
from mortglm.inference.dispersion import estimates_dispersion

_SHOWN_PER_RUN = 5


def summarise(
    results: Any,
    fit: Fit,
    findings: list[str],
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    full: bool,
) -> Summary:
    table = _parameter_table(results, fit, xname, alpha, full)
    left, right = ([(f"{k}:", [v]) for k, v in side.items()] for side in _facts(fit, yname))
    result = Summary()
    result.add_table_2cols(results, title=title or f"{fit.name} Results", gleft=left, gright=right)
    parts = (_as_text(part) for part in (table, _smooth_table(fit)) if len(part))
    result.tables = [Table.of(result.tables[0]), *parts]
    result.notes = _notes(fit, findings, shown=len(table))
    result.add_extra_txt(
        [textwrap.fill(n, 78, subsequent_indent="  ", break_on_hyphens=False) for n in result.notes]
    )
    return result


def summarise2(
    results: Any,
    fit: Fit,
    findings: list[str],
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
    full: bool,
) -> Summary2:
    table = _parameter_table(results, fit, xname, alpha, full)
    left, right = _facts(fit, yname)
    result = Summary2()
    result.add_title(title or f"{fit.name} Results")
    result.add_dict({f"{name}:": value for name, value in (left | right).items()})
    result.settings[0]["float_format"] = float_format  # statsmodels reads only the first table's
    names = {"coef": "Coef.", "std err": "Std.Err."}
    for part in filter(len, (table.rename(columns=names), _smooth_table(fit))):
        result.add_df(part, float_format=float_format)
    result.notes = _notes(fit, findings, shown=len(table))
    result.extra_txt = list(result.notes)
    return result


def _as_text(table: pd.DataFrame) -> Table:
    cells = [[_cell(name, x) for name, x in row.items()] for _, row in table.iterrows()]
    layout = fmt_params | {"colwidths": 10, "colsep": " "}
    return Table(cells, list(table), list(table.index), txt_fmt=layout)


def _smooth_table(fit: Fit) -> pd.DataFrame:
    rows = {
        name: (edf, ", ".join(f"{weight:.4g}" for weight in penalties), *test)
        for name, edf, penalties, test in fit.smooths
    }
    return pd.DataFrame(rows.values(), list(rows), ["edf", "penalty", "RLR", "P>RLR"])


def _smooth_notes(fit: Fit) -> list[str]:
    if not fit.smooths:
        return []
    chosen = f"Penalties chosen by {fit.estimate.select.upper()}. " if fit.estimate.select else ""
    if not fit.sample.has_one_rate_per_row:
        return [f"{chosen}A smooth has no test on {fit.sample.row_name}; use mg.split_records."]
    if fit.options.is_robust:
        return [f'{chosen}A smooth has no test under a robust covariance; use scale="X2".']
    return [f"{chosen}RLR, a restricted likelihood ratio, tests that a smooth is flat."]


def _count(value: float) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value)


def _facts(fit: Fit, yname: str | None) -> tuple[dict[str, str], dict[str, str]]:
    estimator, statistics = fit.estimator, fit.statistics
    left = {
        "Dep. Variable": yname or fit.sample.source.response,
        "Model": fit.name,
        "Family": fit.sample.family.name if estimator.by_likelihood else "Gaussian",
        "Estimator": estimator.name,
        "Method": fit.estimate.method if estimator.iterates else "direct",
        "Converged": str(fit.converged),
        "Scale": f"{fit.covariance.scale:.5g}",
        "Covariance Type": fit.options.cov_type,
    }
    right = {
        "No. Observations": str(fit.spec.nobs),
        f"{'Effective' if fit.smooths else 'Free'} Parameters": _count(fit.n_params),
        "Df Residuals": _count(fit.df_resid),
        "Log-Likelihood": f"{statistics.llf:.3f}",
        "AIC": f"{statistics.aic:.3f}",
        "BIC": f"{statistics.bic:.3f}",
        "Deviance": _figure(statistics.deviance),
        "Pearson chi2": _figure(statistics.pearson_chi2),
    }
    if not fit.sample.has_chi_square:
        del right["Pearson chi2"]
    return left, right


def _parameter_table(
    results: Any, fit: Fit, xname: list[str] | None, alpha: float, full: bool
) -> pd.DataFrame:
    require_level(alpha)
    names = fit.names if xname is None or not len(xname) else [str(name) for name in xname]
    if len(names) != len(fit.names):
        raise ValueError(f"xname needs {len(fit.names)} names, for {listing(fit.names)}.")
    letter = "t" if fit.use_t else "z"
    columns = [
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    values = [fit.params, fit.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    table = pd.DataFrame(np.column_stack(values), names, columns)
    shown = np.ones(len(table), dtype=bool)
    for smooth in fit.smooths:  # a surface's smooth piece is a run, and no term
        shown[fit.structure.terms.get(smooth.name, slice(0))] = full
    for run in fit.structure.runs.values():
        if not full and run.stop - run.start > 2 * _SHOWN_PER_RUN:
            spaced = np.linspace(run.start, run.stop - 1, _SHOWN_PER_RUN).round().astype(int)
            shown[run] = False
            shown[spaced] = True
    return table[shown]


def _notes(fit: Fit, findings: list[str], shown: int) -> list[str]:
    estimator, held, count = fit.estimator, fit.active_set, len(fit.params)
    notes = [*fit.structure.equation, *findings, *estimator.describe(), *_smooth_notes(fit)]
    if (formula := fit.sample.source.formula) is not None:
        notes.append(f"Formula: {formula}")
    if not estimator.by_likelihood:
        notes.append(
            f"Fitted by {estimator.least_squares} on the {estimator.transform.label}, to which the "
            "likelihood and AIC above refer; mg.compare uses the likelihood of the deaths."
        )
    constraints = dict.fromkeys([*held.constraints.names, *held.inequalities])
    notes.append(f"Constraints: {'; '.join(constraints) or 'none'}.")
    if shown < count:
        notes.append(f"{shown} of {count} parameters are shown; summary(full=True) lists all.")
    if len(held.bounds) and not held.at_zero:
        notes.append(
            f"On a bound: {listing(held.bounds.names)}. That has no standard error or Wald "
            "p-value, and the other standard errors take it as fixed. bounds= moves a bound."
        )
    elif len(held.bounds):
        notes.append(
            f"On its bound: {listing(held.bounds.names)}. The data are fitted best without "
            "this part of the model, so it has no standard error or Wald p-value, and the "
            "other standard errors take it as fixed. Test it with mg.lr_test; "
            "profile_conf_int gives its upper limit."
        )
    notes += [*fit.notes, *_dispersion_notes(fit), *fit.sample.notes]
    return notes + [f"Warning: {note}" for note in fit.warnings]


def _dispersion_notes(fit: Fit) -> list[str]:
    if not estimates_dispersion(fit):
        return []
    notes = ["The interval of dispersion is from its adjusted profile likelihood (Cox-Reid)."]
    # The dispersion's bias, in its own standard errors, is about df_model / sqrt(2 nobs).
    df_model, nobs = fit.n_params - 1, fit.spec.nobs
    if df_model**2 >= nobs / 2:
        plain = fit.options.scale is None and not fit.options.is_robust
        notes.append(
            f"With {df_model:.0f} parameters for {nobs} rows, maximum likelihood understates the "
            "dispersion. Its interval allows for that, and may lie above the estimate"
            + ('; pass scale="X2" to widen the other standard errors.' if plain else ".")
        )
    return notes


def _cell(column: Any, value: Any) -> str:
    if isinstance(value, str) or np.isnan(value):
        return str(value)
    if column in ("t", "z", "edf", "RLR") or column.startswith("P>"):
        return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.3g}"
    return _figure(value, 4)


def _figure(value: float, decimals: int = 3) -> str:
    """Write a number with at least three significant figures."""
    if value == 0 or 0.1 <= abs(value) < 1e9:
        return f"{value:.{decimals}f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 0.1 else f"{value:.2e}"
