"""Heat maps of ages by years. The maps of one quantity in a figure share a colour bar."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.plots.axes import (
    figure_of,
    literal,
    log_ticks,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colorbar import Colorbar

IMPROVEMENT_LABEL = "fall in the death rate, % a year"
# A step between two ages or years is a gap in the data if it exceeds this many usual steps.
GAP_RATIO = 1.5
_MAX_ASPECT_RATIO = 3  # beyond it, square cells would make a map a narrow strip


def aspect_ratio(values: pd.DataFrame) -> float | None:
    """Return a map's height over its width, with a year equally long on both axes.

    Return None if an axis is not in years, or if the map would be too narrow.
    """
    if not all(axis.name in ("age", "year", "cohort", None) for axis in values.axes):
        return None
    height = np.ptp(_cell_edges(values.index, evenly_spaced=False))
    width = np.ptp(_cell_edges(values.columns, evenly_spaced=False))
    ratio = height / width
    return ratio if 1 / _MAX_ASPECT_RATIO <= ratio <= _MAX_ASPECT_RATIO else None


def draw_map(
    ax: Axes,
    values: pd.DataFrame,
    label: str,
    *,
    limit: float | None = None,
    log: bool = False,
    positions: Literal["starts", "centres"] = "starts",
) -> None:
    """Draw a table as a heat map.

    Parameters
    ----------
    ax : Axes
    values : DataFrame
        Its index is the vertical axis, and its columns are the horizontal one.
    label : str
        The label of the colour bar.
    limit : float, optional
        If given, the colours run from blue at minus this value to red at this value.
    log : bool
        Whether the scale of colours is logarithmic.
    positions : {"starts", "centres"}
        The point of each cell that its labels in `values` give.
    """
    from matplotlib.colors import LogNorm, Normalize

    x_name = values.columns.name or "year"
    y_name = values.index.name or "age"
    ratio = aspect_ratio(values)
    if positions == "starts":
        x_edges = _cell_edges(values.columns, evenly_spaced=True)
        y_edges = _cell_edges(values.index, evenly_spaced=False)
        values = values.reindex(index=y_edges[:-1], columns=x_edges[:-1])
        # The shift puts the middle of a single age or year on its tick.
        x = x_edges - 0.5
        y = y_edges - 0.5
    else:
        x = values.columns
        y = values.index

    if limit is None:
        colour_map = "viridis"
        norm = LogNorm() if log else Normalize()
    else:
        colour_map = "RdBu_r"
        norm = Normalize(-limit, limit)
    # Rasterised, or a PDF would show seams between the cells.
    mesh = ax.pcolormesh(
        x, y, values, label=f"_{label}", rasterized=True, cmap=colour_map, norm=norm
    )

    ax.set(xlabel=literal(x_name), ylabel=literal(y_name), facecolor="0.6")
    if ratio is None:
        n_intervals = 5
    else:
        ax.set_aspect("equal")  # so that a cohort runs at 45 degrees
        n_intervals = round(min(6 / ratio, 6))  # fewer ticks on a narrow map
    whole_ticks(ax.xaxis, n_intervals)
    whole_ticks(ax.yaxis)
    bar = _shared_colour_bar(ax, mesh, literal(label), "neither" if limit is None else "both")
    if log:
        log_ticks(bar.ax.yaxis)


def _cell_edges(labels: pd.Index, *, evenly_spaced: bool) -> Array:
    """Return the edges of cells that start at `labels`, with an empty cell in each gap.

    The usual step is the median if `evenly_spaced`, and otherwise the larger neighbouring step.
    """
    starts = labels.to_numpy(dtype=float)
    steps = np.diff(starts) if len(starts) > 1 else np.ones(1)
    if evenly_spaced:
        usual_steps = np.median(steps)
    else:
        padded_steps = np.r_[steps[0], steps, steps[-1]]
        usual_steps = np.maximum(padded_steps[:-2], padded_steps[2:])
    widths = np.where(steps > GAP_RATIO * usual_steps, usual_steps, steps)
    gap_starts = (starts[:-1] + widths)[widths < steps]
    return np.sort(np.r_[starts, gap_starts, starts[-1] + widths[-1]])


def _shared_colour_bar(
    ax: Axes, mesh: QuadMesh, label: str, extend: Literal["neither", "both"]
) -> Colorbar:
    """Give all the figure's maps with the label of `mesh` one scale, and one colour bar."""
    figure = figure_of(ax)
    meshes = []
    map_axes = []
    for panel in figure.axes:
        for collection in panel.collections:
            if collection.get_label() == mesh.get_label():
                meshes.append(collection)
                map_axes.append(panel)

    limits = [limit for other in meshes for limit in other.get_clim()]
    mesh.set_clim(min(limits), max(limits))
    for other in meshes:
        if other.colorbar is not None and other.colorbar.ax in figure.axes:
            other.colorbar.remove()
        other.set_norm(mesh.norm)

    # Only a constrained layout can take the bar's space from several axes.
    beside = map_axes if figure.get_constrained_layout() else ax
    return figure.colorbar(mesh, ax=beside, aspect=25, pad=0.03, label=label, extend=extend)
