"""Residuals against age, time and the fit, on a map, and against normal quantiles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm.plots.axes import literal, panels, signed_map, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_residuals(
    points: pd.DataFrame, names: Sequence[str], *, fitted: str, residual: str, ax: Any = None
) -> "Figure":
    """Draw one panel for each name.

    Parameters
    ----------
    points : DataFrame
        The columns ``residual`` and ``group``, and those that the panels name.
    names : sequence of str
        Columns of `points`; "normal" for a quantile plot; "map" for ages by years.
    fitted, residual : str
        The axis labels of these two columns.
    ax : Axes or sequence of Axes, optional
        One for each panel.
    """
    axes = panels(names, ax, option="against")
    style = {"marker": "o", "linestyle": "none", "markeredgewidth": 0}
    style |= {"markersize": 4.5} if len(points) < 500 else {"markersize": 2, "alpha": 0.5}
    for panel, name in zip(axes, names, strict=True):
        if name == "map":
            _map(panel, points, residual)
            continue
        if name == "normal":
            _quantiles(panel, points["residual"], style)
        else:
            _scatter(panel, points, name, style)
        if name == "fitted":
            panel.set(xlabel=literal(fitted), xscale="log")
            if points[name].max() > 10 * points[name].min():
                panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.set_ylabel(residual)
    if points["group"].nunique() > 1 and names[0] not in ("map", "normal"):
        axes[0].legend()
    return axes[0].figure


def _scatter(ax: Any, points: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
    for group, part in points.groupby("group"):
        values = part[name].map(literal).to_numpy()
        ax.plot(values, part["residual"].to_numpy(), label=literal(group), **style)
    for level, dashes in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.3", linestyle=dashes, linewidth=0.8)
    ax.set_xlabel(literal(name))
    if name in ("age", "year", "cohort"):
        whole_ticks(ax.xaxis)


def _quantiles(ax: Any, residuals: pd.Series, style: dict[str, Any]) -> None:
    expected = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(expected, np.sort(residuals), color="0.3", **style)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    ax.set_xlabel("normal quantile")


def _map(ax: Any, points: pd.DataFrame, label: str) -> None:
    cells = points.groupby(["age", "year"])["residual"]
    # Rows that share a cell are added so that their variance stays 1.
    grid = (cells.sum() / np.sqrt(cells.size())).unstack()
    reach = max(np.nanquantile(np.abs(grid), 0.99), 2)
    signed_map(ax, grid, reach, label)
