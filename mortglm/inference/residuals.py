"""Checks of a fit by its residuals: Pearson's chi-square test, and residual plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.plots.residuals import plot_residuals
from mortglm.samples.populations import order_by_table_and_age
from mortglm.samples.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PLOTTED_GROUPS = 10  # more populations than this are drawn in one colour


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """Pearson's chi-square test of observed against expected deaths.

    Attributes
    ----------
    statistic, df, pvalue
        The test.
    table : DataFrame
        Each cell's ``observed`` and ``expected`` deaths and its share ``chi2`` of the statistic.
        A pooled cell has the label of its youngest row.
    """

    statistic: float
    df: int
    pvalue: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        test = f"chi2 = {self.statistic:.2f}, df = {self.df:.7g}, p = {self.pvalue:.3g}"
        return f"<Goodness of fit: {test}>"


def goodness_of_fit(fit: Fit, min_expected: float | None) -> GoodnessOfFit:
    """Do Pearson's chi-square test; see `MortalityResults.goodness_of_fit`."""
    fit.sample.require_data()
    fit.sample.require_cells("The chi-square test")
    sample = fit.sample.before_estimator
    if sample.is_by_amount:
        raise ValueError(
            "Sums of amounts are too skewed for a chi-square test. Test the fit by lives, or set "
            "the amounts against those expected with mg.actual_vs_expected."
        )
    if not sample.has_exposure:
        raise ValueError('The test compares deaths, so the model needs exposure="<column>".')

    deaths = sample.deaths
    mean = deaths.mean(fit.deaths_statistics.log_rate)
    moments = np.array([deaths.response, mean, deaths.variance(mean, fit.point.extra)])
    sums = deaths.weights * moments
    index = sample.frame.index
    if min_expected is not None:
        if not 0 <= min_expected < np.inf:
            raise ValueError(f"min_expected must be a number of deaths, not {min_expected}.")
        order, series = order_by_table_and_age(sample, fit.structure.variables)
        starts = pool_ages(sums[1, order], series, min_expected)
        sums = np.add.reduceat(sums[:, order], starts, axis=1)
        index = index[order[starts]]
    observed, expected, variance = sums

    n_cells = len(index)
    if n_cells <= fit.n_params:
        raise ValueError(
            f"{n_cells} cells leave no degrees of freedom to test {fit.n_params:.6g} parameters "
            "with."
        )
    if min_expected is None:
        _warn_of_small_cells(expected)

    contributions = (observed - expected) ** 2 / np.maximum(variance, np.finfo(float).tiny)
    table = pd.DataFrame({"observed": observed, "expected": expected, "chi2": contributions}, index)
    statistic = float(contributions.sum())
    df = n_cells - fit.n_params
    return GoodnessOfFit(statistic, df, float(stats.chi2.sf(statistic, df)), table)


def pool_ages(expected: Array, series: Array, min_expected: float) -> list[int]:
    """Pool neighbouring rows until each cell expects `min_expected` deaths; return its first row.

    The rows are in order of age within each series, which is one population in one year. The rows
    left over at the end of a series join its last cell. If it has none, they begin the next cell.
    """
    starts = [0]  # the last entry is the start of the cell that is being filled
    total = 0.0
    for row, deaths in enumerate(expected):
        total += deaths
        if total >= min_expected:
            starts.append(row + 1)
            total = 0.0
        elif len(starts) > 1 and _joins_previous_cell(row, starts[-1], series):
            starts[-1] = row + 1
            total = 0.0
    return starts[:-1] if len(starts) > 1 else [0]


def _joins_previous_cell(row: int, start: int, series: Array) -> bool:
    """Return whether the rows from `start` to `row`, too few for a cell, join the cell before."""
    if row + 1 == len(series):
        return True
    ends_series = series[row] != series[row + 1]
    return ends_series and series[start - 1] == series[row]


def _warn_of_small_cells(expected: Array) -> None:
    """Apply the rule of Cochran (1954): no cell expects under 1 death, and at most 20 % under 5."""
    if expected.min() < 1 or np.mean(expected < 5) > 0.2:
        msg.warn(
            f"{np.sum(expected < 5)} of {len(expected)} cells expect fewer than 5 deaths (the "
            f"least is {expected.min():.2g}), so the p-value is unreliable. Pass "
            "min_expected=5 to pool neighbouring ages."
        )


def plot_fit_residuals(
    fit: Fit, against: str | Sequence[str] | None, kind: str, ax: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """Plot the scaled residuals; see `MortalityResults.plot_residuals`."""
    msg.require_choice("kind", kind, ("deviance", "pearson"))
    sample = fit.sample
    scale = fit.covariance.scale
    residuals = fit.residuals(kind) / np.sqrt(scale or 1.0)
    frame = sample.frame.reset_index(drop=True)
    time_axes = _time_axes(sample, frame)

    default_panels = [*time_axes, "fitted"]
    if sample.has_chi_square:
        default_panels.append("normal")
    if "cohort" in time_axes:
        default_panels.append("map")
    panels = [against] if isinstance(against, str) else list(against or default_panels)
    choices = dict.fromkeys([*default_panels, *fit.structure.variables])
    for name in panels:
        msg.require_choice("against", name, choices)

    group = _population_labels(sample, frame)
    points = frame.assign(**time_axes, fitted=fit.fitted, residual=residuals, group=group)

    labels = {role: f"{role} at entry" for role in time_axes} if sample.time_varying_columns else {}
    labels["fitted"] = "expected deaths" if sample.has_exposure else "fitted value"
    labels["residual"] = f"{kind} residual" if scale == 1 else f"{kind} residual, scaled"
    return plot_residuals(points, panels, labels=labels, ax=ax)


def _time_axes(sample: Sample, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return those of age, year and cohort that are numbers and vary among the rows."""
    axes = {}
    for role in ("age", "year"):
        if role in sample.roles:
            values = frame[sample.roles[role]]
            if values.dtype.kind in "iuf" and values.nunique() > 1:
                axes[role] = values
    if "age" in axes and "year" in axes and not sample.time_varying_columns:
        axes["cohort"] = axes["year"] - axes["age"]
    return axes


def _population_labels(sample: Sample, frame: pd.DataFrame) -> pd.Series | str:
    """Return each row's population or sex, or one empty label if a plot cannot show them."""
    column = sample.roles.get("population", "sex")
    if column in frame.columns and frame[column].nunique() <= _MAX_PLOTTED_GROUPS:
        return frame[column].map(msg.label).astype(str)
    return ""
