"""Survival curves: Kaplan-Meier's, and a model's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from mortglm.plots.axes import literal, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_survival(
    curves: Mapping[str, tuple[pd.DataFrame, pd.Series]], age: float, *, ax: Any = None
) -> "Figure":
    """Draw each group's observed ``survival`` as steps, with any band, and its fitted curve."""
    (ax,) = panels(["the survival"], ax)
    for name, (observed, fitted) in curves.items():
        prefix = name and f"{literal(name)}, "
        style = {"where": "post", "linewidth": 0.9, "label": f"{prefix}Kaplan-Meier"}
        colour = ax.step(observed.index, observed["survival"], **style)[0].get_color()
        if "lower" in observed:
            limits = observed["lower"], observed["upper"]
            ax.fill_between(observed.index, *limits, step="post", color=colour, alpha=0.15, lw=0)
        ax.plot(fitted, "--", color=colour, linewidth=1.8, label=f"{prefix}fitted")
    ax.set(xlabel="age", ylabel=f"survival from age {age:.4g}", ylim=(0, 1.02))
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False)
    return ax.figure
