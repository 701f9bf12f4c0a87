"""Residuals against age, time and the fit, on a map, and against normal quantiles."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from mortglm.plots.axes import MARKERS, literal, log_ticks, panels, whole_ticks
from mortglm.plots.maps import draw_map, shape_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_residuals(
    points: pd.DataFrame, names: Sequence[str], *, labels: Mapping[str, str], ax: Any = None
) -> "Figure":
    """Draw one panel for each name.

    Parameters
    ----------
    points : DataFrame
        The columns ``residual`` and ``group``, and those that the panels name.
    names : sequence of str
        Columns of `points`; "normal" for a quantile plot; "map" for ages by years.
    labels : mapping
        The axis label of ``residual``, and of other columns whose names will not do.
    ax : Axes or sequence of Axes, optional
        One for each panel. A map alone may have one for each group, as it does by default.
    """
    groups, residual = dict(list(points.groupby("group"))), labels["residual"]
    if list(names) == ["map"] and (ax is None or np.size(ax) == len(groups)):
        axes = panels(groups, ax, shape=shape_of(_grid(points)))
        for panel, (group, part) in zip(axes, groups.items(), strict=True):
            _map(panel, part, residual)
            if len(groups) > 1:
                panel.set_title(literal(group))
        return axes[0].figure

    axes = panels(names, ax, option="against")
    style = {"marker": "o", "linestyle": "none", "markeredgewidth": 0}
    style |= {"markersize": 4.5} if len(points) < 500 else {"markersize": 2, "alpha": 0.5}
    legend = len(groups) > 1
    for panel, name in zip(axes, names, strict=True):
        if name == "map":
            _map(panel, points, residual)
            if len(groups) > 1:
                panel.set_title("populations pooled", fontsize="medium")
            continue
        panel.set_ylabel(residual)
        if name == "normal":
            _quantiles(panel, points["residual"], style)
            continue
        _scatter(panel, groups, name, style)
        panel.set_xlabel(literal(labels.get(name, name)))
        if legend:
            _legend(panel, above=ax is None)  # a caller may want that place for a title
            legend = False
    return axes[0].figure


def _scatter(ax: Any, groups: Mapping[str, pd.DataFrame], name: str, style: dict[str, Any]) -> None:
    for (group, part), marker in zip(groups.items(), cycle(MARKERS)):
        values = part[name].map(literal).to_numpy()
        ax.plot(
            values, part["residual"].to_numpy(), label=literal(group), **style | {"marker": marker}
        )
    for level, dashes in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.3", linestyle=dashes, linewidth=0.8)
    if name in ("age", "year", "cohort"):
        whole_ticks(ax.xaxis, 6 if name == "age" else 5)
    elif name == "fitted":
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    elif values.dtype == object:  # levels, which would lie on the frame
        ax.margins(x=0.25)


def _legend(ax: Any, *, above: bool) -> None:
    """Name the groups, best above the panel, as residuals fill it."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0} if above else {}
    legend = ax.legend(frameon=not above, ncols=2, handletextpad=0, columnspacing=1, **place)
    for handle in legend.legend_handles:
        handle.set(markersize=6, alpha=1)


def _quantiles(ax: Any, residuals: pd.Series, style: dict[str, Any]) -> None:
    expected = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(expected, np.sort(residuals), color="0.3", **style)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    ax.set_xlabel("normal quantile")


def _grid(points: pd.DataFrame) -> pd.DataFrame:
    cells = points.groupby(["age", "year"])["residual"]
    # Rows that share a cell are added so that their variance stays 1.
    return (cells.sum() / np.sqrt(cells.size())).unstack()


def _map(ax: Any, points: pd.DataFrame, label: str) -> None:
    grid = _grid(points)
    draw_map(ax, grid, label, reach=max(np.nanquantile(np.abs(grid), 0.99), 2))
