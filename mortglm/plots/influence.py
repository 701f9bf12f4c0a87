"""The influence of each row on a fit, with the notable rows labelled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.plots.axes import AxesLike, Style, figure_of, literal, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SMALLEST_AREA = 6  # of a marker, in square points


def plot_influence(
    points: pd.DataFrame, labels: Mapping[int, str], size: float, style: Style, *, ax: AxesLike
) -> Figure:
    """Draw each ``residual`` against its ``leverage``, with an area that shows its ``influence``.

    `labels` names some points by their positions, and `size` is the largest marker's width.
    """
    (panel,) = panels(["the influence"], ax)
    shares = (points["influence"] / points["influence"].max()).fillna(0)
    areas = _SMALLEST_AREA + shares * max(size**2 - _SMALLEST_AREA, 0)
    x = points["leverage"].to_numpy()
    y = points["residual"].to_numpy()
    panel.scatter(x, y, **{"s": areas, "edgecolors": "white", "linewidths": 0.4, **style})
    panel.axhline(0, color="0.3", linewidth=0.8)
    panel.margins(0.1)
    _label_points(panel, x, y, labels)
    panel.set(xlabel="leverage", ylabel="studentised residual")
    return figure_of(panel)


def plot_by_row(
    values: pd.Series, labels: Mapping[int, str], title: str | None, style: Style, *, ax: AxesLike
) -> Figure:
    """Draw the values against their positions, of which `labels` names some."""
    (panel,) = panels(["the influence"], ax)
    positions = np.arange(len(values))
    panel.scatter(positions, values, **{"s": 14, **style})
    _label_points(panel, positions, values.to_numpy(), labels)
    panel.set(xlabel="position among the fitted rows", ylabel=literal(values.name))
    whole_ticks(panel.xaxis)
    if title is not None:
        panel.set_title(title)
    return figure_of(panel)


def _label_points(ax: Axes, x: Array, y: Array, labels: Mapping[int, str]) -> None:
    for position, text in labels.items():
        point = (x[position], y[position])
        ax.annotate(literal(text), point, (3, 3), textcoords="offset points", fontsize="small")
