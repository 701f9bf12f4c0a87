"""The forest plot: a row for each estimate, with its interval."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import population
from mortglm.plots.axes import colours, figure_of, literal, log_ticks, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 120  # with more rows, the figure would be too tall
_MOST_SPARSE_LABELS = 20
_INCHES_PER_ROW = 0.22
_MARGIN_INCHES = 1.3


def plot_forest(
    frame: pd.DataFrame, title: str, null: float | None, *, log: bool, ax: Axes | None
) -> Figure:
    """Draw the columns ``estimate``, ``lower`` and ``upper``, with the first row at the top."""
    (panel,) = panels([title], ax)
    figure = figure_of(panel)
    is_labelled = len(frame) <= (_MOST_LABELS if ax is None else _MOST_LABELS // 2)
    if ax is None and is_labelled:
        figure.set_figheight(_MARGIN_INCHES + _INCHES_PER_ROW * max(len(frame), 3))

    rows = np.arange(len(frame))
    colour = colours()[0]
    panel.hlines(rows, frame["lower"], frame["upper"], color=colour, lw=1.5 if is_labelled else 0.5)
    panel.plot(frame["estimate"], rows, "o", color=colour, markersize=4 if is_labelled else 1.5)
    if null is not None:
        panel.axvline(null, color="0.5", linewidth=0.8, zorder=0)

    names = frame.index.names
    step = 1 if is_labelled else -(-len(frame) // _MOST_SPARSE_LABELS)
    texts = [literal(population(label, names)) for label in frame.index[::step]]
    panel.set_yticks(rows[::step], texts)
    if not is_labelled:
        panel.set_ylabel(literal(", ".join(str(name) for name in names if name is not None)))
    panel.set_ylim(len(frame) - 0.5, -0.5)
    panel.set_xlabel(literal(title))
    if log and (frame[["estimate", "lower"]].min(axis=None) > 0):
        panel.set_xscale("log")
        log_ticks(panel.xaxis)
    return figure
