"""Coloured maps of ages by years, and the colour bar that maps of one quantity share."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.plots.axes import literal, log_ticks, whole_ticks

IMPROVEMENT = "fall in the death rate, % a year"
_MOST_STRETCH = 3  # beyond it, square cells would make a map a mere strip


def shape_of(values: pd.DataFrame) -> float | None:
    """Return a map's height over its width if a year is as long on both axes, or else None."""
    if not {"age", "year", "cohort", None}.issuperset(axis.name for axis in values.axes):
        return None
    height, width = (np.ptp(_edges(axis, even=False)) for axis in values.axes)
    return height / width if 1 / _MOST_STRETCH <= height / width <= _MOST_STRETCH else None


def draw_map(
    ax: Any,
    values: pd.DataFrame,
    label: str,
    *,
    reach: float | None = None,
    log: bool = False,
    at: Literal["starts", "centres"] = "starts",
) -> None:
    """Colour a table, whose labels are the `starts` or the `centres` of its cells.

    With `reach`, the colours run from blue at minus that to red at plus.
    """
    from matplotlib.colors import LogNorm, Normalize

    names = values.columns.name or "year", values.index.name or "age"
    x, y, shape = values.columns, values.index, shape_of(values)
    if at == "starts":
        x, y = _edges(x, even=True), _edges(y, even=False)
        values = values.reindex(index=y[:-1], columns=x[:-1])
        x, y = x - 0.5, y - 0.5  # which puts a single age or year on its tick
    if reach is None:
        colours = {"cmap": "viridis", "norm": LogNorm() if log else Normalize()}
    else:
        colours = {"cmap": "RdBu_r", "norm": Normalize(-reach, reach)}
    # Rasterised, or a PDF would show seams between the cells.
    mesh = ax.pcolormesh(x, y, values, label=f"_{label}", rasterized=True, **colours)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]), facecolor="0.6")
    if shape is not None:
        ax.set_aspect("equal")  # so that a cohort runs at 45 degrees
    whole_ticks(ax.xaxis, round(min(6 / (shape or 1.2), 6)))
    whole_ticks(ax.yaxis)
    bar = _share_bar(mesh, label=literal(label), extend="neither" if reach is None else "both")
    if log:
        log_ticks(bar.ax.yaxis)


def _edges(starts: pd.Index, *, even: bool) -> Array:
    """Return the limits of the cells, with an empty one wherever some years or ages are missing."""
    first = starts.to_numpy(dtype=float)
    steps = np.diff(first) if len(first) > 1 else np.ones(1)
    beside = np.r_[steps[0], steps, steps[-1]]
    usual = np.median(steps) if even else np.maximum(beside[:-2], beside[2:])
    widths = np.where(steps > 1.5 * usual, usual, steps)
    gaps = (first[:-1] + widths)[widths < steps]
    return np.sort(np.r_[first, gaps, first[-1] + widths[-1]])


def _share_bar(mesh: Any, **options: Any) -> Any:
    """Give the figure's maps of this quantity one scale that covers them all, and one bar."""
    figure = mesh.axes.figure
    drawn = (other for ax in figure.axes for other in ax.collections)
    alike = [other for other in drawn if other.get_label() == mesh.get_label()]
    limits = [limit for other in alike for limit in other.get_clim()]
    mesh.set_clim(min(limits), max(limits))
    for other in alike:
        if other.colorbar is not None and other.colorbar.ax in figure.axes:
            other.colorbar.remove()
        other.set_norm(mesh.norm)
    # Only a constrained layout can take the bar's room from several axes.
    beside = [other.axes for other in alike] if figure.get_constrained_layout() else mesh.axes
    return figure.colorbar(mesh, ax=beside, aspect=25, pad=0.03, **options)
