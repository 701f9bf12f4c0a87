"""Fan charts: a history, a central forecast and bands of rising probability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.plots.axes import literal, log_ticks, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.8, 0.95)


@dataclass(frozen=True)
class Fan:
    """One quantity's past and future.

    Attributes
    ----------
    history, centre : Series by time
        The history holds NaN in its gaps.
    bands : mapping
        From each probability to the lower and upper limits at the centre's times.
    """

    history: pd.Series
    centre: pd.Series
    bands: Mapping[float, tuple[Array, Array]]


def plot_fans(fans: Mapping[str, Fan], *, log: bool = False, ax: Any = None) -> "Figure":
    """Draw each fan on axes of its own, labelled with its key.

    Parameters
    ----------
    fans : mapping of str to Fan
    log : bool
        Whether the vertical scale is logarithmic.
    ax : Axes or sequence of Axes, optional
        One for each fan.
    """
    axes = panels(fans, ax, option="which")
    for panel, (name, fan) in zip(axes, fans.items(), strict=True):
        _draw(panel, fan)
        panel.set(xlabel=fan.centre.index.name, ylabel=literal(name))
        whole_ticks(panel.xaxis)
        if log:
            panel.set_yscale("log")
            log_ticks(panel.yaxis)
    if axes[0].get_legend() is None:
        axes[0].legend(frameon=False, fontsize="small" if len(axes) > 1 else None)
    return axes[0].figure


def _draw(ax: Any, fan: Fan) -> None:
    (line,) = ax.plot(fan.history.index, fan.history, marker=".", markersize=3, label="fitted")
    # The fan opens from the last fitted point, so that even a single step has an area.
    start = fan.history.dropna().iloc[-1:]
    times = np.r_[start.index, fan.centre.index]
    ax.plot(times, np.r_[start, fan.centre], "--", color=line.get_color(), label="forecast")
    inner = (fan.centre.to_numpy(),) * 2
    for rank, (level, limits) in enumerate(sorted(fan.bands.items())):
        for edges, name in zip(
            zip(inner, limits, strict=True), [f"{100 * level:g} % interval", None], strict=True
        ):
            ax.fill_between(
                times,
                *(np.r_[start, edge] for edge in edges),
                color=line.get_color(),
                alpha=0.45 * 0.58**rank,
                linewidth=0,
                label=name,
            )
        inner = limits
