"""Plots of a back-test's errors by horizon, and of estimates by window of the data."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.plots.axes import (
    MARKERS,
    AxesLike,
    Style,
    colours,
    draw_legend,
    figure_of,
    legend_label,
    literal,
    panels,
    whole_ticks,
)
from mortglm.plots.small_multiples import MOST_LINES, Block, needs_small_multiples, small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_Z_95 = 1.959964  # the normal quantile for a 95 % interval
_POPULATION_LINESTYLES = ("-", "--", ":", "-.")


def plot_horizons(
    frames: Mapping[str, pd.DataFrame], targets: Mapping[str, float | None], *, ax: AxesLike = None
) -> Figure:
    """Draw each frame, of horizons by models, in a panel with a dotted line at its target.

    A panel without a target has a scale that starts at zero.
    """
    if needs_small_multiples(max(curves.shape[1] for curves in frames.values()), ax, len(frames)):
        return small_multiples([_by_model(name, frames[name], targets) for name in frames], ax)

    axes = panels(frames, ax, option="which")
    for panel, (name, curves) in zip(axes, frames.items(), strict=True):
        for (model, curve), marker in zip(curves.items(), cycle(MARKERS)):
            panel.plot(curve, marker=marker, markersize=4, label=legend_label(model))
        target = targets[name]
        if target is None:
            panel.update_datalim([(curves.index[0], 0)])
            highest = np.nanmax([*curves.max(), 1e-12])  # positive, even if all values are zero
            panel.set_ylim(bottom=0, top=1.08 * highest)
        else:
            panel.axhline(target, color="0.3", linestyle=":", linewidth=1)
        panel.set(xlabel="horizon", ylabel=textwrap.fill(name, 30))
        whole_ticks(panel.xaxis)
    if any(model != "" for curves in frames.values() for model in curves.columns):
        draw_legend(axes[0])
    return figure_of(axes[0])


def _by_model(name: str, curves: pd.DataFrame, targets: Mapping[str, float | None]) -> Block:
    """Return a panel for each model's curve of one measure."""
    return {
        str(model): partial(plot_horizons, {name: curve.to_frame("")}, targets)
        for model, curve in curves.items()
    }


def plot_windows(frames: Mapping[str, pd.DataFrame], *, ax: AxesLike = None) -> Figure:
    """Draw each frame: a curve for each window, or windows with their ``estimate`` and ``se``.

    The first window is the fit to all the data, and is drawn in grey.
    """
    blocks = [_by_window_or_population(name, frame) for name, frame in frames.items()]
    if needs_small_multiples(max(map(len, blocks)), ax, len(frames)):
        return small_multiples(blocks, ax)

    axes = panels(frames, ax, option="which")
    curve_panels = []
    window_handles: dict[str, Line2D] = {}
    population_handles: dict[str, Line2D] = {}
    for panel, (name, frame) in zip(axes, frames.items(), strict=True):
        if "estimate" in frame.columns:
            _draw_intervals(panel, frame)
            panel.set_xlabel(literal(name))
        else:
            windows, populations = _draw_curves(panel, frame)
            window_handles |= windows
            population_handles |= populations
            panel.set(xlabel=literal(frame.index.names[-1]), ylabel=literal(name))
            whole_ticks(panel.xaxis)
            curve_panels.append(panel)

    if curve_panels:
        handles = window_handles | population_handles
        draw_legend(curve_panels[0], handles.values(), handles.keys(), fontsize="small")
    return figure_of(axes[0])


def _by_window_or_population(name: str, frame: pd.DataFrame) -> Block:
    """Return the panels of one frame, split by whichever of its groups are too many."""
    if "estimate" in frame.columns:
        return {"": partial(plot_windows, {name: frame})}
    if frame.index.nlevels > 1 and len(frame.index.unique(0)) > MOST_LINES:
        parts = {label(key): curves.droplevel(0) for key, curves in frame.groupby(level=0)}
    elif frame.shape[1] - 1 > MOST_LINES:
        full_fit = frame.iloc[:, :1]
        parts = {str(key): full_fit.assign(window=frame[key]) for key in frame.columns[1:]}
    else:
        parts = {"": frame}
    return {title: partial(plot_windows, {name: part}) for title, part in parts.items()}


def _draw_curves(ax: Axes, frame: pd.DataFrame) -> tuple[dict[str, Line2D], dict[str, Line2D]]:
    """Draw a curve for each window (a column) and each population.

    Return the legend's lines by label: the windows' colours, and the populations' line styles.
    """
    from matplotlib.lines import Line2D

    windows = {}
    populations = {}
    for number, (window, values) in enumerate(frame.items()):
        style: Style = {"color": _window_colour(number), "linewidth": 2.5 if number == 0 else 1.3}
        windows[legend_label(window)] = Line2D([], [], **style)
        curves = values.groupby(level=0) if values.index.nlevels > 1 else [(None, values)]
        for (population, curve), linestyle in zip(curves, cycle(_POPULATION_LINESTYLES)):
            ax.plot(curve.index.get_level_values(-1), curve.to_numpy(), linestyle, **style)
            if population is not None:
                legend_style: Style = {"linestyle": linestyle, "color": "0.1", "linewidth": 1}
                populations[legend_label(population)] = Line2D([], [], **legend_style)
    return windows, populations


def _draw_intervals(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw each window's estimate with its 95 % interval, the first window at the top."""
    for number, (estimate, se) in enumerate(frame.to_numpy()):
        margin = _Z_95 * np.nan_to_num(se)
        ax.errorbar(estimate, number, xerr=margin, fmt="o", color=_window_colour(number))
    ax.axvline(frame["estimate"].iloc[0], color=_window_colour(0), linestyle=":", linewidth=1)
    ax.set_yticks(range(len(frame)), frame.index.map(literal))
    ax.set_ylim(len(frame) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=4)


def _window_colour(number: int) -> ColorType:
    if number == 0:
        return "0.6"
    palette = colours()
    return palette[(number - 1) % len(palette)]
