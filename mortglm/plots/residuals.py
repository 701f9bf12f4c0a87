"""Residuals against age, time and the fit, on a map, and against normal quantiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import special

from mortglm._typing import Array
from mortglm.plots.axes import (
    MARKERS,
    AxesLike,
    Style,
    draw_legend,
    figure_of,
    legend_label,
    literal,
    log_ticks,
    panels,
    whole_ticks,
)
from mortglm.plots.maps import aspect_ratio, draw_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MANY_POINTS = 500  # from this number on, markers are small and translucent


def plot_residuals(
    points: pd.DataFrame, names: Sequence[str], *, labels: Mapping[str, str], ax: AxesLike = None
) -> Figure:
    """Draw one panel for each name.

    Parameters
    ----------
    points : DataFrame
        The columns ``residual`` and ``group``, and those that the panels name.
    names : sequence of str
        Columns of `points`; "normal" for a quantile plot; "map" for ages by years.
    labels : mapping
        The axis label of ``residual``, and of other columns whose names are not their labels.
    ax : Axes or sequence of Axes, optional
        One for each panel. A map alone may have one for each group, as it does by default.
    """
    groups = dict(list(points.groupby("group")))
    has_several_groups = len(groups) > 1
    residual_label = labels["residual"]
    if list(names) == ["map"] and (ax is None or np.size(cast(Array, ax)) == len(groups)):
        axes = panels(groups, ax, aspect_ratio=aspect_ratio(_residuals_by_cell(points)))
        for panel, (group, group_points) in zip(axes, groups.items(), strict=True):
            _draw_residual_map(panel, group_points, residual_label)
            if has_several_groups:
                panel.set_title(literal(group))
        return figure_of(axes[0])

    axes = panels(names, ax, option="against")
    style: Style = {"marker": "o", "linestyle": "none", "markeredgewidth": 0}
    if len(points) < _MANY_POINTS:
        style.update(markersize=4.5)
    else:
        style.update(markersize=2, alpha=0.5)

    needs_legend = has_several_groups
    for panel, name in zip(axes, names, strict=True):
        if name == "map":
            _draw_residual_map(panel, points, residual_label)
            if has_several_groups:
                panel.set_title("populations pooled", fontsize="medium")
        elif name == "normal":
            _draw_normal_quantiles(panel, points["residual"], style)
            panel.set(xlabel="normal quantile", ylabel=residual_label)
        else:
            _draw_scatter(panel, groups, name, style)
            panel.set(xlabel=literal(labels.get(name, name)), ylabel=residual_label)
            if needs_legend:
                _name_groups(panel, above=ax is None)  # a caller may want that place for a title
                needs_legend = False
    return figure_of(axes[0])


def _draw_scatter(ax: Axes, groups: Mapping[str, pd.DataFrame], name: str, style: Style) -> None:
    """Draw each group's residuals against the column `name`, with lines at 0, -2 and 2."""
    for (group, points), marker in zip(groups.items(), cycle(MARKERS)):
        x = points[name].map(literal).to_numpy()
        group_style: Style = {**style, "marker": marker}
        ax.plot(x, points["residual"].to_numpy(), label=legend_label(group), **group_style)
    for level, linestyle in ((0, "-"), (-2, ":"), (2, ":")):
        ax.axhline(level, color="0.3", linestyle=linestyle, linewidth=0.8)

    if name in ("age", "year", "cohort"):
        whole_ticks(ax.xaxis, 6 if name == "age" else 5)
    elif name == "fitted":
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    elif x.dtype == object:  # the first and last level of a factor would lie on the frame
        ax.margins(x=0.25)


def _name_groups(ax: Axes, *, above: bool) -> None:
    """Name the groups. The best place is `above` the panel, as the residuals fill it."""
    style: Style = {"frameon": not above, "ncols": 2, "handletextpad": 0, "columnspacing": 1}
    if above:
        style.update(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    for handle in draw_legend(ax, **style).legend_handles:
        if handle is not None:
            handle.set(markersize=6, alpha=1)


def _draw_normal_quantiles(ax: Axes, residuals: pd.Series, style: Style) -> None:
    """Draw a Q-Q plot against the standard normal distribution."""
    quantiles = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(quantiles, np.sort(residuals), color="0.3", **style)
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)


def _residuals_by_cell(points: pd.DataFrame) -> pd.DataFrame:
    """Return ages by years. The rows of one cell are combined so that the variance stays 1."""
    cells = points.groupby(["age", "year"])["residual"]
    return (cells.sum() / np.sqrt(cells.size())).unstack()


def _draw_residual_map(ax: Axes, points: pd.DataFrame, label: str) -> None:
    residuals = _residuals_by_cell(points)
    # The colours cover all but the largest 1 %, and at least two standard deviations.
    limit = max(np.nanquantile(np.abs(residuals), 0.99), 2)
    draw_map(ax, residuals, label, limit=limit)
