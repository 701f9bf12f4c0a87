"""Goodness of fit and residual plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.estimate import Estimate
from mortglm.plots.residuals import plot_residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        return (
            f"<Goodness of fit: chi2 = {self.statistic:.2f}, df = {self.df}, p = {self.pvalue:.3g}>"
        )


class Diagnostics(Estimate):
    """Goodness of fit and residual plots."""

    def goodness_of_fit(self, *, min_expected: float | None = None) -> GoodnessOfFit:
        r"""Test the expected deaths against the observed ones, whatever the estimator.

        .. math:: X^2 = \sum (D - \hat D)^2 / \operatorname{Var} D

        The variance is the family's, without ``scale``. Rows that least squares left out count
        too. The degrees of freedom are the cells less the free parameters, which presumes an
        efficient estimator: after unweighted least squares the p-value errs low.

        Parameters
        ----------
        min_expected : float, optional
            Pool neighbouring ages until each cell expects this many deaths; 5 is usual. Without
            it, cells too thin for the chi-square law draw a warning.
        """
        model = self.model
        if not model._estimator.has_exposure:
            raise ValueError('The test compares deaths, so the model needs exposure="<column>".')
        deaths, log_rate, extra = model._deaths_at(self.params)
        frame, mean = model._informative[0], deaths.mean(log_rate)
        sums = deaths.weights * np.array([deaths.response, mean, deaths.variance(mean, extra)])
        index = frame.index
        if min_expected is not None:
            if not 0 <= min_expected < np.inf:
                raise ValueError(f"min_expected must be a number of deaths, not {min_expected}.")
            order, series = self._along_ages(frame)
            starts = pool_ages(sums[1, order], series, min_expected)
            sums, index = np.add.reduceat(sums[:, order], starts, axis=1), index[order[starts]]
        observed, expected, variance = sums

        free = self.nobs - self.df_resid
        if len(index) <= free:
            raise ValueError(
                f"{len(index)} cells leave no degrees of freedom to test {free} parameters with."
            )
        if min_expected is None and (expected.min() < 1 or np.mean(expected < 5) > 0.2):
            say.warn(
                f"{np.sum(expected < 5)} of {len(index)} cells expect fewer than 5 deaths (the "
                f"least is {expected.min():.2g}), so the p-value is unreliable. Pass "
                "min_expected=5 to pool neighbouring ages."
            )
        shares = (observed - expected) ** 2 / np.maximum(variance, np.finfo(float).tiny)
        table = pd.DataFrame({"observed": observed, "expected": expected, "chi2": shares}, index)
        statistic, df = float(shares.sum()), len(index) - free
        return GoodnessOfFit(statistic, df, float(stats.chi2.sf(statistic, df)), table)

    def plot_residuals(
        self, against: str | Sequence[str] | None = None, *, kind: str = "deviance", ax: Any = None
    ) -> "Figure":
        """Plot the residuals over the root of ``scale``; a good fit leaves standard normal noise.

        Parameters
        ----------
        against : str or list of str, optional
            The panels: "age", "year", "cohort", "fitted", "normal" (a quantile plot), "map"
            (ages by years), or a column that the model uses. By default, all of the first six
            that the data allow.
        kind : {"deviance", "pearson"}
            The residuals.
        ax : Axes or sequence of Axes, optional
            One for each panel.
        """
        say.require_choice("kind", kind, ("deviance", "pearson"))
        residuals = getattr(self, f"resid_{kind}") / np.sqrt(self.scale or 1.0)
        rows = self.model._rows
        frame = rows.frame.reset_index(drop=True)
        times: dict[str, pd.Series] = {
            role: frame[rows.columns[role]] for role in ("age", "year") if role in rows.columns
        }
        times = {role: v for role, v in times.items() if v.dtype.kind in "iuf" and v.nunique() > 1}
        if len(times) == 2:
            times["cohort"] = times["year"] - times["age"]
        usual = [*times, "fitted", "normal", *["map"] * ("cohort" in times)]
        panels = [against] if isinstance(against, str) else list(against or usual)
        for name in panels:
            say.require_choice("against", name, dict.fromkeys([*usual, *self.model._variables()]))

        group = frame["sex"].astype(str) if "sex" in frame.columns else ""
        points = frame.assign(**times, fitted=self.fittedvalues, residual=residuals, group=group)
        fitted = "expected deaths" if self.model._estimator.has_exposure else "fitted value"
        label = f"{kind} residual" + ("" if self.scale == 1 else ", scaled")
        return plot_residuals(points, panels, fitted=fitted, residual=label, ax=ax)

    def _along_ages(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Order the rows by population and then age, and number each one's population."""
        roles = self.model._rows.columns
        if "age" not in roles:
            return np.arange(len(frame)), np.zeros(len(frame))
        ages = frame[roles["age"]].to_numpy()
        keys = [frame[name].to_numpy() for name in self._population_columns(frame)]
        series = np.zeros(len(frame))
        if keys:
            series = frame.groupby(keys, dropna=False).ngroup().to_numpy()
        order = np.lexsort([pd.factorize(ages, sort=True)[0], series])
        return order, series[order]

    def _population_columns(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that tell apart rows of one age; a function of the others does not."""
        roles = self.model._rows.columns
        usual = [roles.get("population", "sex"), "sex", roles.get("year", "year")]
        cells = pd.factorize(frame[roles["age"]])[0] + 1
        chosen: list[str] = []
        candidates = [name for name in dict.fromkeys(self.model._variables()) if name not in usual]
        candidates.sort(key=lambda name: frame[name].nunique())
        for name in (name for name in usual + candidates if name in frame.columns):
            finer = pd.factorize(cells * (len(frame) + 1) + pd.factorize(frame[name])[0])[0] + 1
            if finer.max() > cells.max():
                cells, chosen = finer, [*chosen, name]
        return chosen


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
