"""Pictures of a validation: errors by horizon, and estimates by window."""

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm.plots.axes import MARKERS, colours, literal, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Z_95 = 1.959964


def plot_horizons(
    frames: Mapping[str, pd.DataFrame], targets: Mapping[str, float | None], *, ax: Any = None
) -> "Figure":
    """Draw frames of horizons by models, each with a dotted line at its target or from zero up."""
    axes = panels(frames, ax, option="which")
    for panel, (name, curves) in zip(axes, frames.items(), strict=True):
        for (model, curve), marker in zip(curves.items(), cycle(MARKERS)):
            panel.plot(curve, marker=marker, markersize=4, label=literal(str(model)))
        if (target := targets[name]) is None:
            panel.update_datalim([(curves.index[0], 0)])
            panel.set_ylim(bottom=0, top=1.08 * np.nanmax([*curves.max(), 1e-12]))
        else:
            panel.axhline(target, color="0.3", linestyle=":", linewidth=1)
        panel.set(xlabel="horizon", ylabel=textwrap.fill(name, 30))
        whole_ticks(panel.xaxis)
    axes[0].legend(frameon=False)
    return axes[0].figure


def plot_windows(frames: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each frame: a curve for each window, or windows with their ``estimate`` and ``se``.

    The first window is the whole fit, and is drawn in grey.
    """
    from matplotlib.lines import Line2D

    axes = panels(frames, ax, option="which")
    curves, windows, populations = [], {}, {}
    for panel, (name, frame) in zip(axes, frames.items(), strict=True):
        if "estimate" in frame.columns:
            _estimates(panel, frame)
            panel.set_xlabel(literal(name))
            continue
        for place, (window, curve) in enumerate(frame.items()):
            parts = curve.groupby(level=0) if curve.index.nlevels > 1 else [(None, curve)]
            style: dict[str, Any] = {"color": _colour(place), "linewidth": 1.3 if place else 2.5}
            for (population, part), dashes in zip(parts, cycle(["-", "--", ":", "-."])):
                levels = part.index.get_level_values(-1)
                panel.plot(levels, part.to_numpy(), dashes, **style)
                windows[literal(window)] = Line2D([], [], **style)
                if population is not None:
                    populations[literal(str(population))] = Line2D(
                        [], [], ls=dashes, color="0.1", lw=1
                    )
        panel.set(xlabel=frame.index.names[-1], ylabel=literal(name))
        whole_ticks(panel.xaxis)
        curves.append(panel)
    if curves:
        keys = windows | populations
        curves[0].legend(keys.values(), keys, frameon=False, fontsize="small")
    return axes[0].figure


def _estimates(ax: Any, frame: pd.DataFrame) -> None:
    for place, (estimate, se) in enumerate(frame.to_numpy()):
        ax.errorbar(estimate, place, xerr=_Z_95 * np.nan_to_num(se), fmt="o", color=_colour(place))
    ax.axvline(frame["estimate"].iloc[0], color=_colour(0), linestyle=":", linewidth=1)
    ax.set_yticks(range(len(frame)), frame.index.map(literal))
    ax.set_ylim(len(frame) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)


def _colour(place: int) -> str:
    return colours()[(place - 1) % len(colours())] if place else "0.6"
