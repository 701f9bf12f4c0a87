"""A bar chart of each age group's contribution to a gap in life expectancy."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm._typing import Array
from mortglm.plots.axes import AxesLike, figure_of, literal, panels, whole_ticks
from mortglm.plots.small_multiples import small_multiples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 12  # of the usual size
_GAIN_COLOUR = "#0072b2"
_LOSS_COLOUR = "#d55e00"
_OPEN_GROUP_WIDTH = 10  # the years over which an open age group's contribution is spread
_MAX_BARS_WITH_EDGES = 39  # white edges would hide narrower bars


def plot_contributions(
    parts: pd.Series | pd.DataFrame, end: float, *, ax: AxesLike = None
) -> Figure:
    """Draw a panel for each column, with a bar for each age group. The last group ends at `end`."""
    frame = parts.to_frame("") if isinstance(parts, pd.Series) else parts
    if frame.shape[1] > _MAX_PANELS:
        block = {
            _title(label(name), column.to_numpy()): partial(plot_contributions, column, end)
            for name, column in frame.items()
        }
        return small_multiples([block], ax)

    ages = frame.index.to_numpy(dtype=float)
    is_open = np.isinf(end)
    widths = np.diff(ages, append=ages[-1] + _OPEN_GROUP_WIDTH if is_open else end)
    names = [label(name) for name in frame.columns]
    axes = panels(names, ax)
    if ax is None:  # gaps are compared by eye, so they need one scale
        for panel in axes[1:]:
            panel.sharey(axes[0])

    for panel, name, contributions in zip(axes, names, frame.to_numpy().T, strict=True):
        bars = panel.bar(
            ages,
            contributions / widths,
            widths,
            align="edge",
            color=np.where(contributions >= 0, _GAIN_COLOUR, _LOSS_COLOUR).tolist(),
            edgecolor="white",
            linewidth=0.4 if len(ages) <= _MAX_BARS_WITH_EDGES else 0.0,
        )
        if is_open:
            bars[-1].set_alpha(0.5)
            bar_labels = [""] * len(ages)
            bar_labels[-1] = f"{label(ages[-1])}+"
            panel.bar_label(bars, bar_labels, fontsize="small")
        panel.axhline(0, color="0.3", linewidth=0.8)
        title = _title(name, contributions)
        panel.set(xlabel="age", ylabel="years of the gap, per year of age", title=literal(title))
        whole_ticks(panel.xaxis)
    return figure_of(axes[0])


def _title(name: str, contributions: Array) -> str:
    gap = f"a gap of {contributions.sum():.2f} years"
    return gap if name == "" else f"{name}: {gap}"
