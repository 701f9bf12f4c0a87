"""Fan charts: a history, a central forecast and bands of rising probability."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._typing import Array
from mortglm.plots.axes import (
    AxesLike,
    Style,
    figure_of,
    literal,
    log_ticks,
    panels,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = (0.5, 0.8, 0.95)
_INNER_OPACITY = 0.45  # of the narrowest band
_OPACITY_RATIO = 0.58  # of each wider band to the one before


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


def plot_fans(fans: Mapping[str, Fan], *, log: bool = False, ax: AxesLike = None) -> Figure:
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
        _draw_fan(panel, fan)
        panel.set(xlabel=literal(fan.centre.index.name), ylabel=literal(name))
        whole_ticks(panel.xaxis)
        if log:
            panel.set_yscale("log")
            log_ticks(panel.yaxis)
    if axes[0].get_legend() is None:
        axes[0].legend(frameon=False, fontsize="small" if len(axes) > 1 else None)
    return figure_of(axes[0])


def plot_population_fans(
    fans: Mapping[str, Mapping[str, Fan]], *, log: bool = False, ax: AxesLike = None
) -> Figure:
    """Draw as `plot_fans` does, with a colour for each population. `fans` is by their names."""
    by_title: dict[str, dict[str, Fan]] = {}
    for population, own_fans in fans.items():
        for title, fan in own_fans.items():
            by_title.setdefault(title, {})[population] = fan

    axes = panels(by_title, ax, option="which")
    for panel, (title, by_population) in zip(axes, by_title.items(), strict=True):
        first, *others = by_population.values()
        if others and all(fan.centre.equals(first.centre) for fan in others):
            by_population = {"all": first}  # an index that they share
        lines = []
        for fan in by_population.values():
            plot_fans({title: fan}, log=log, ax=panel)
            lines.append(panel.lines[-2])  # the history, which the forecast follows
        panel.legend(lines, map(literal, by_population), frameon=False)
    return figure_of(axes[0])


def _draw_fan(ax: Axes, fan: Fan) -> None:
    (line,) = ax.plot(fan.history.index, fan.history, marker=".", markersize=3, label="fitted")
    # The fan opens from the last fitted point, so that even a single step has an area.
    last_fitted = fan.history.dropna().iloc[-1:]
    times = np.r_[last_fitted.index, fan.centre.index]
    centre = np.r_[last_fitted, fan.centre]
    colour = line.get_color()
    ax.plot(times, centre, "--", color=colour, label="forecast")

    # Each band is drawn as two strips, below and above the band before it.
    inner_lower = inner_upper = centre
    for rank, level in enumerate(sorted(fan.bands)):
        lower, upper = fan.bands[level]
        lower = np.r_[last_fitted, lower]
        upper = np.r_[last_fitted, upper]
        opacity = _INNER_OPACITY * _OPACITY_RATIO**rank
        style: Style = {"color": colour, "alpha": opacity, "linewidth": 0}
        ax.fill_between(times, inner_lower, lower, label=f"{100 * level:g} % interval", **style)
        ax.fill_between(times, inner_upper, upper, label=None, **style)
        inner_lower = lower
        inner_upper = upper
