"""Random effects: a caterpillar plot of levels or slopes, or a line for each level's curve."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.plots.axes import AxesLike, colours, figure_of, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED_LEVELS = 25  # with more, their names would overlap


def plot_random_effects(
    tables: Mapping[str, pd.DataFrame], curves: Container[str], *, ax: AxesLike = None
) -> Figure:
    """Draw a panel for each table of ``estimate``, ``lower`` and ``upper`` by level.

    The tables named in `curves` have the curve's variable as the last level of their index.
    """
    axes = panels(tables, ax, option="term", columns=2)
    for panel, (name, table) in zip(axes, tables.items(), strict=True):
        if name in curves:
            _draw_curves(panel, table["estimate"])
        else:
            _draw_caterpillar(panel, table.sort_values("estimate"))
        panel.set_title(literal(name))
    return figure_of(axes[0])


def _draw_caterpillar(ax: Axes, table: pd.DataFrame) -> None:
    colour = colours()[0]
    ranks = np.arange(1, len(table) + 1)
    is_named = len(table) <= _MOST_NAMED_LEVELS
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.hlines(ranks, table["lower"], table["upper"], color=colour, linewidth=1, alpha=0.5)
    ax.plot(table["estimate"], ranks, "o", color=colour, markersize=4 if is_named else 1.5)
    ax.set_xlabel("effect")

    groups = literal(", ".join(map(str, table.index.names)))
    if is_named:
        levels = table.index.to_frame().itertuples(index=False)
        ax.set_yticks(ranks, [literal(", ".join(map(label, level))) for level in levels])
    ax.set_ylabel(groups if is_named else f"{groups}, in order of effect")


def _draw_curves(ax: Axes, estimates: pd.Series) -> None:
    from matplotlib.collections import LineCollection

    points = estimates.index.unique(-1).to_numpy()
    values = estimates.to_numpy().reshape(-1, len(points))
    lines = np.stack(np.broadcast_arrays(points, values), axis=-1)
    opacity = float(np.clip(20 / len(lines), 0.05, 0.8))
    ax.add_collection(LineCollection(list(lines), color=colours()[0], linewidth=1, alpha=opacity))
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.autoscale()
    ax.set_xlabel(literal(str(estimates.index.names[-1])))
    ax.set_ylabel("effect")
