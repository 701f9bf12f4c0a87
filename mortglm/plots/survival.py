"""Kaplan-Meier curves beside a model's survival curves."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from mortglm.plots.axes import (
    AxesLike,
    Style,
    draw_legend,
    figure_of,
    legend_label,
    panels,
    whole_ticks,
)
from mortglm.plots.small_multiples import MOST_LINES, small_multiples

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_survival(
    curves: Mapping[str, tuple[pd.DataFrame, pd.Series]], age: float, *, ax: AxesLike = None
) -> Figure:
    """Draw each group's observed ``survival`` as steps, with any band, and its fitted curve."""
    if len(curves) > MOST_LINES:
        block = {name: partial(plot_survival, {"": pair}, age) for name, pair in curves.items()}
        return small_multiples([block], ax)

    (panel,) = panels(["the survival"], ax)
    for name, (observed, fitted) in curves.items():
        prefix = f"{legend_label(name)}, " if name != "" else ""
        ages = observed.index
        (line,) = panel.step(
            ages, observed["survival"], where="post", linewidth=0.9, label=f"{prefix}Kaplan-Meier"
        )
        colour = line.get_color()
        if "lower" in observed:
            style: Style = {"step": "post", "color": colour, "alpha": 0.15, "linewidth": 0}
            panel.fill_between(ages, observed["lower"], observed["upper"], **style)
        panel.plot(fitted, "--", color=colour, linewidth=1.8, label=f"{prefix}fitted")
    panel.set(xlabel="age", ylabel=f"survival from age {age:.4g}", ylim=(0, 1.02))
    whole_ticks(panel.xaxis)
    draw_legend(panel)
    return figure_of(panel)
