"""Summaries that state the model, and say when its standard errors need care."""

import html
import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from mortglm._messages import listing, require_level
from mortglm.core.estimate import Estimate
from mortglm.core.estimators import DESCRIPTIONS

_SHOWN_PER_RUN = 5
_LATEX = {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\\": r"\textbackslash{}"}
_LATEX |= {"<": "$<$", ">": "$>$"} | {mark: "\\" + mark for mark in "#$%&_{}"}


class Summary(summary.Summary):
    """Statsmodels' summary, with notes that are safe in HTML and LaTeX."""

    notes: list[str]

    def as_html(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="html")
        return tables + "".join(f"\n<p>{html.escape(note, quote=False)}</p>" for note in self.notes)

    def as_latex(self) -> str:
        tables = summary.summary_return(self.tables, return_fmt="latex")
        return "\n\n".join([tables, *map(_latex, self.notes)])


class Summary2(summary2.Summary):
    """The same for statsmodels' second kind of summary."""

    notes: list[str]

    def as_html(self) -> str:
        self.extra_txt = [html.escape(note, quote=False) for note in self.notes]
        return self._restoring(super().as_html())

    def as_latex(self, label: str = "") -> str:
        self.extra_txt = [_latex(note) for note in self.notes]
        return self._restoring(super().as_latex(label))

    def _restoring(self, text: str) -> str:
        self.extra_txt = list(self.notes)
        return text


class Summaries(Estimate):
    """The printed forms of a fit."""

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        full: bool = False,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title
            Replace the name of the left side, of the parameters, or of the table.
        alpha : float
            One less the level of the intervals.
        full : bool
            List every parameter. Otherwise a long run, such as ``alpha``, shows five.
        """
        table = self._parameter_table(xname, alpha, full)
        left, right = ([(f"{k}:", [v]) for k, v in side.items()] for side in self._facts(yname))
        result = Summary()
        result.add_table_2cols(self, title=title or self._title, gleft=left, gright=right)
        cells = [[_cell(name, x) for name, x in row.items()] for _, row in table.iterrows()]
        layout = fmt_params | {"colwidths": 10, "colsep": " "}
        result.tables.append(SimpleTable(cells, list(table), list(table.index), txt_fmt=layout))
        result.notes = self._notes(shown=len(table))
        result.add_extra_txt(
            [
                textwrap.fill(n, 78, subsequent_indent="  ", break_on_hyphens=False)
                for n in result.notes
            ]
        )
        return result

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        full: bool = False,
    ) -> Summary2:
        """Summarise as `summary` does, with tables that are DataFrames."""
        table = self._parameter_table(xname, alpha, full)
        left, right = self._facts(yname)
        result = Summary2()
        result.add_title(title or self._title)
        result.add_dict({f"{name}:": value for name, value in (left | right).items()})
        names = {"coef": "Coef.", "std err": "Std.Err."}
        result.add_df(table.rename(columns=names), float_format=float_format)
        result.notes = self._notes(shown=len(table))
        result.extra_txt = list(result.notes)
        return result

    @property
    def _title(self) -> str:
        return f"{type(self.model).__name__} Results"

    def _facts(self, yname: str | None) -> tuple[dict[str, str], dict[str, str]]:
        model, estimator = self.model, self.model._estimator
        left = {
            "Dep. Variable": yname or model.endog_names,
            "Model": type(model).__name__,
            "Family": estimator.family.name if estimator.by_likelihood else "Gaussian",
            "Estimator": model.estimator,
            "Method": self._outcome.method,
            "Converged": str(self.converged),
            "Scale": f"{self.scale:.5g}",
            "Covariance Type": self.cov_type,
        }
        right = {
            "No. Observations": str(self.nobs),
            "Free Parameters": str(self.nobs - self.df_resid),
            "Df Residuals": str(self.df_resid),
            "Log-Likelihood": f"{self.llf:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
            "Deviance": _figure(self.deviance),
            "Pearson chi2": _figure(self.pearson_chi2),
        }
        return left, right

    def _parameter_table(self, xname: list[str] | None, alpha: float, full: bool) -> pd.DataFrame:
        require_level(alpha)
        letter = "t" if self.use_t else "z"
        columns = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        values = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        table = pd.DataFrame(np.column_stack(values), xname or self.model.exog_names, columns)
        shown = np.ones(len(table), dtype=bool)
        for run in self._groups.values():
            if not full and run.stop - run.start > 2 * _SHOWN_PER_RUN:
                spaced = np.linspace(run.start, run.stop - 1, _SHOWN_PER_RUN).round().astype(int)
                shown[run] = False
                shown[spaced] = True
        return table[shown]

    def _notes(self, shown: int) -> list[str]:
        model, estimator = self.model, self.model._estimator
        notes = model._equation()
        if model._rows.formula is not None:
            notes.append(f"Formula: {model._rows.formula}")
        if not estimator.by_likelihood:
            notes.append(
                f"Fitted by {DESCRIPTIONS.get(model.estimator, 'least squares')} on the "
                f"{estimator.transform.label}, to which the likelihood and AIC above refer; "
                "mg.compare uses the likelihood of the deaths."
            )
        bounded = dict.fromkeys(re.split(r"[\[:]", name)[0] for name in self._bounded_names)
        held = [*dict.fromkeys(self._constraints.names), *(f"{name} >= 0" for name in bounded)]
        notes.append(f"Constraints: {'; '.join(held) or 'none'}.")
        if shown < len(self.params):
            notes.append(
                f"{shown} of {len(self.params)} parameters are shown; summary(full=True) lists all."
            )
        if len(self._active):
            notes.append(
                f"On its bound: {listing(self._active.names)}. The data are fitted best without "
                "this part of the model, so it has no standard error or Wald p-value, and the "
                "other standard errors take it as fixed. Test it with mg.lr_test."
            )
        notes += self._dispersion_note() + self._bias_note() + model._rows.notes
        return notes + [f"Warning: {message}" for message, _ in self._cautions]

    def _bias_note(self) -> list[str]:
        # The dispersion's bias, in its own standard errors, is about df_model / sqrt(2 nobs).
        if not self.model._estimator.family.extra_names or self.df_model**2 < self.nobs / 2:
            return []
        plain = self._covariance.scale is None and self.cov_type == "nonrobust"
        return [
            f"With {self.df_model} parameters for {self.nobs} rows, maximum likelihood understates "
            'the dispersion: use profile_conf_int("dispersion", reml=True) for its interval'
            + (', and scale="X2" to widen the other standard errors.' if plain else ".")
        ]

    def _dispersion_note(self) -> list[str]:
        options, estimator = self._covariance, self.model._estimator
        allowed_for = self._scale_is_estimated or options.scale or estimator.family.extra_names
        if allowed_for or self.cov_type != "nonrobust" or self.df_resid == 0:
            return []
        ratio = self.pearson_chi2 / self.df_resid
        if ratio < 1.1 or stats.chi2.sf(self.pearson_chi2, self.df_resid) > 0.01:
            return []
        negbin = estimator.by_likelihood and not estimator.family.counts_lives
        return [
            f"Overdispersion: Pearson's chi2 is {ratio:.2f} times its degrees of freedom, so these "
            f"standard errors are too small, by a factor of about {np.sqrt(ratio):.2f}. "
            'Pass scale="X2" to fit()' + (', or family="negbin" to the model.' if negbin else ".")
        ]


def _cell(column: Any, value: float) -> str:
    if np.isnan(value):
        return "nan"
    if column in ("t", "z") or column.startswith("P>"):
        return f"{value:.3f}" if abs(value) < 1e6 else f"{value:.3g}"
    return _figure(value, 4)


def _figure(value: float, decimals: int = 3) -> str:
    """Write a number with at least three significant figures."""
    if value == 0 or 0.1 <= abs(value) < 1e9:
        return f"{value:.{decimals}f}"
    return f"{value:.6f}" if 1e-4 <= abs(value) < 0.1 else f"{value:.2e}"


def _latex(text: str) -> str:
    return re.sub("|".join(map(re.escape, _LATEX)), lambda found: _LATEX[found[0]], text)
