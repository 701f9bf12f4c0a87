"""Goodness of fit and residual plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.fitting.fit import Fit
from mortglm.plots.residuals import plot_residuals
from mortglm.samples.populations import along_ages

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS = 10  # that a plot tells apart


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
    fit.sample.require_data()
    fit.sample.require_cells("The chi-square test")
    rows = fit.sample.informative
    if not rows.has_exposure:
        raise ValueError('The test compares deaths, so the model needs exposure="<column>".')
    deaths, extra = rows.deaths, fit.point.extra
    mean = deaths.mean(fit.informative.log_rate)
    sums = deaths.weights * np.array([deaths.response, mean, deaths.variance(mean, extra)])
    index = rows.frame.index
    if min_expected is not None:
        if not 0 <= min_expected < np.inf:
            raise ValueError(f"min_expected must be a number of deaths, not {min_expected}.")
        order, series = along_ages(rows, fit.structure.variables)
        starts = pool_ages(sums[1, order], series, min_expected)
        sums, index = np.add.reduceat(sums[:, order], starts, axis=1), index[order[starts]]
    observed, expected, variance = sums

    free = fit.n_params
    if len(index) <= free:
        raise ValueError(
            f"{len(index)} cells leave no degrees of freedom to test {free:.6g} parameters with."
        )
    if min_expected is None and (expected.min() < 1 or np.mean(expected < 5) > 0.2):
        msg.warn(
            f"{np.sum(expected < 5)} of {len(index)} cells expect fewer than 5 deaths (the "
            f"least is {expected.min():.2g}), so the p-value is unreliable. Pass "
            "min_expected=5 to pool neighbouring ages."
        )
    shares = (observed - expected) ** 2 / np.maximum(variance, np.finfo(float).tiny)
    table = pd.DataFrame({"observed": observed, "expected": expected, "chi2": shares}, index)
    statistic, df = float(shares.sum()), len(index) - free
    return GoodnessOfFit(statistic, df, float(stats.chi2.sf(statistic, df)), table)


def draw_residuals(fit: Fit, against: str | Sequence[str] | None, kind: str, ax: Any) -> "Figure":
    msg.require_choice("kind", kind, ("deviance", "pearson"))
    rows = fit.sample
    residuals = fit.residuals(kind) / np.sqrt(fit.covariance.scale or 1.0)
    frame = rows.frame.reset_index(drop=True)
    times: dict[str, pd.Series] = {
        role: frame[rows.roles[role]] for role in ("age", "year") if role in rows.roles
    }
    times = {role: v for role, v in times.items() if v.dtype.kind in "iuf" and v.nunique() > 1}
    if len(times) == 2 and not rows.running:
        times["cohort"] = times["year"] - times["age"]
    usual = [*times, "fitted", *["normal"] * rows.has_chi_square, *["map"] * ("cohort" in times)]
    panels = [against] if isinstance(against, str) else list(against or usual)
    for name in panels:
        msg.require_choice("against", name, dict.fromkeys([*usual, *fit.structure.variables]))

    by = rows.roles.get("population", "sex")
    few = by in frame.columns and frame[by].nunique() <= _MOST_GROUPS
    group = frame[by].map(msg.label).astype(str) if few else ""
    points = frame.assign(**times, fitted=fit.fitted, residual=residuals, group=group)
    labels = {role: f"{role} at entry" for role in times if rows.running}
    labels["fitted"] = "expected deaths" if rows.has_exposure else "fitted value"
    labels["residual"] = f"{kind} residual" + ("" if fit.covariance.scale == 1 else ", scaled")
    return plot_residuals(points, panels, labels=labels, ax=ax)


def pool_ages(expected: Array, series: Array, least: float) -> list[int]:
    """Return where each cell starts. A series' remainder joins its last cell, if it has one."""
    starts, total = [0], 0.0
    for row, deaths in enumerate(expected):
        total += deaths
        last = row + 1 == len(expected)
        if total >= least:
            starts.append(row + 1)
            total = 0.0
        elif len(starts) > 1 and (last or series[starts[-1] - 1] == series[row] != series[row + 1]):
            starts[-1], total = row + 1, 0.0
    return starts[:-1] or [0]
