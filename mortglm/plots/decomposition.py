"""The ages that a gap in life expectancy comes from."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.plots.axes import literal, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_GAIN, _LOSS = "#0072b2", "#d55e00"
_OPEN_YEARS = 10  # over which an open group's part is spread


def plot_contributions(parts: pd.Series | pd.DataFrame, end: float, *, ax: Any = None) -> "Figure":
    """Draw a panel for each column, with a bar for each age group, the last reaching to `end`."""
    frame = parts.to_frame("") if isinstance(parts, pd.Series) else parts
    if frame.shape[1] > _MOST_PANELS:
        raise ValueError(
            f"There are {frame.shape[1]} pairs of tables, and a figure holds {_MOST_PANELS}. "
            "Select some with tables[label]."
        )
    ages, is_open = frame.index.to_numpy(dtype=float), np.isinf(end)
    widths = np.diff(ages, append=ages[-1] + _OPEN_YEARS if is_open else end)
    names = [label(name) for name in frame.columns]
    axes = panels(names, ax)
    if ax is None:  # gaps are compared by eye, so they need one scale
        for panel in axes[1:]:
            panel.sharey(axes[0])
    for panel, name, years in zip(axes, names, frame.to_numpy().T, strict=True):
        colours = np.where(years >= 0, _GAIN, _LOSS).tolist()
        style = {
            "align": "edge",
            "color": colours,
            "edgecolor": "white",
            "linewidth": 0.4 * (len(ages) < 40),
        }
        bars = panel.bar(ages, years / widths, widths, **style)
        if is_open:
            bars[-1].set_alpha(0.5)
            panel.bar_label(
                bars, [""] * (len(ages) - 1) + [f"{label(ages[-1])}+"], fontsize="small"
            )
        panel.axhline(0, color="0.3", linewidth=0.8)
        title = f"{name}{': ' * bool(name)}a gap of {years.sum():.2f} years"
        panel.set(xlabel="age", ylabel="years of the gap, per year of age", title=literal(title))
        whole_ticks(panel.xaxis)
    return axes[0].figure
