"""Death rates by age: observed points, fitted curves, and the logit plot."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm.plots.axes import (
    MARKERS,
    AxesLike,
    Style,
    draw_legend,
    figure_of,
    legend_label,
    log_ticks,
    panels,
    whole_ticks,
)
from mortglm.plots.small_multiples import MOST_LINES, Block, needs_small_multiples, small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

# Dotted, dash-dotted and long dashes, for the components of a hazard.
_COMPONENT_LINESTYLES = ((0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (8, 3)))


def plot_rates(
    observed: Mapping[str, pd.Series],
    curves: Mapping[tuple[str, str], pd.DataFrame],
    *,
    components: Mapping[str, pd.DataFrame] | None = None,
    log: bool = True,
    ax: AxesLike = None,
) -> Figure:
    """Draw observed rates as points and fitted ones as lines, dashed beyond the data.

    Parameters
    ----------
    observed : mapping
        From each population's name to its rates by age.
    curves : mapping
        From (law, population) to a frame by age, with the columns ``rate`` and ``extrapolated``,
        and ``lower`` and ``upper`` if there is a band. Each law has a colour if there are several,
        and otherwise each population has. A single population's name is "".
    components : mapping, optional
        From each component of one law's hazard to its rates, as ages by populations.
    log : bool
        Whether the vertical scale is logarithmic.
    ax : Axes, optional
    """
    laws = dict.fromkeys(law for law, _ in curves)
    populations = dict.fromkeys(population for _, population in curves)
    if len(populations) > MOST_LINES:
        return small_multiples([_by_population(observed, curves, components or {}, log=log)], ax)
    if needs_small_multiples(len(laws), ax, 1):
        return small_multiples([_by_law(observed, curves, log=log)], ax)

    (panel,) = panels(["the rates"], ax)
    colour_by_law = len(laws) > 1
    markers = dict(zip(populations, cycle(MARKERS)))

    colours = _draw_curves(panel, curves, markers, colour_by_law=colour_by_law)
    _draw_observed(panel, observed, markers, None if colour_by_law else colours, log=log)
    if components:
        panel.set_yscale("log" if log else "linear")
        panel.set_ylim(panel.get_ylim())  # a component falls to zero, and must not widen the scale
        _draw_components(panel, components, colours)

    if log:
        panel.set_yscale("log")
        log_ticks(panel.yaxis)
    panel.set(xlabel="age", ylabel="death rate")
    whole_ticks(panel.xaxis)
    draw_legend(panel)
    return figure_of(panel)


def _by_population(
    observed: Mapping[str, pd.Series],
    curves: Mapping[tuple[str, str], pd.DataFrame],
    components: Mapping[str, pd.DataFrame],
    *,
    log: bool,
) -> Block:
    """Return a panel for each population. A law without populations is drawn in every panel."""
    laws = dict.fromkeys(law for law, _ in curves)
    block = {}
    for name in dict.fromkeys(population for _, population in curves if population != ""):
        # An empty curve stands for a law that lacks this population, so that the colours agree.
        empty = pd.DataFrame({"rate": [], "extrapolated": []}).astype({"extrapolated": bool})
        own_curves = {
            (law, ""): curves.get((law, name), curves.get((law, ""), empty)) for law in laws
        }
        block[name] = partial(
            plot_rates,
            {"": observed[name]} if name in observed else {},
            own_curves,
            components={part: frame[name].to_frame("") for part, frame in components.items()},
            log=log,
        )
    return block


def _by_law(
    observed: Mapping[str, pd.Series], curves: Mapping[tuple[str, str], pd.DataFrame], *, log: bool
) -> Block:
    """Return a panel for each law, with the observed rates of its own populations."""
    block = {}
    for name in dict.fromkeys(law for law, _ in curves):
        own_curves = {("fitted", key[1]): curve for key, curve in curves.items() if key[0] == name}
        own_rates = {key: rates for key, rates in observed.items() if ("fitted", key) in own_curves}
        block[name] = partial(plot_rates, own_rates, own_curves, log=log)
    return block


def _draw_curves(
    ax: Axes,
    curves: Mapping[tuple[str, str], pd.DataFrame],
    markers: Mapping[str, str],
    *,
    colour_by_law: bool,
) -> dict[str, ColorType]:
    """Draw the fitted curves. Return the colour of each law, or else of each population."""
    colours: dict[str, ColorType] = {}
    for (law, population), curve in curves.items():
        key = law if colour_by_law else population
        label = None if key in colours else legend_label(key or law)
        is_extrapolated = curve["extrapolated"]
        (line,) = ax.plot(curve["rate"].mask(is_extrapolated), color=colours.get(key), label=label)
        colour = line.get_color()
        colours[key] = colour

        if is_extrapolated.any():
            # The dashed line starts at the last fitted age, so that the two lines join.
            is_dashed = is_extrapolated | is_extrapolated.shift(-1, fill_value=False)
            # Where the colour shows the law, the population's marker ends the line.
            end_marker = markers[population] if colour_by_law and population != "" else None
            ax.plot(
                curve["rate"][is_dashed],
                "--",
                color=colour,
                marker=end_marker,
                markevery=[-1],
                fillstyle="none",
            )
        if "lower" in curve:
            ax.fill_between(
                curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.2, linewidth=0
            )
    return colours


def _draw_observed(
    ax: Axes,
    observed: Mapping[str, pd.Series],
    markers: Mapping[str, str],
    population_colours: Mapping[str, ColorType] | None,
    *,
    log: bool,
) -> None:
    """Draw the observed rates as points, in grey unless their population has a colour."""
    zero_label: str | None = "no deaths"  # only the first such marks enter the legend
    for population, rates in observed.items():
        if population_colours is not None and population != "":
            colour = population_colours[population]
            label = None  # the curve of this colour is in the legend
        else:
            colour = "0.2"
            label = legend_label(population) or "observed"
        style: Style = {"color": colour, "linestyle": "none"}
        is_shown = rates > 0 if log else rates.notna()
        marker = markers[population]
        ax.plot(
            rates[is_shown], marker=marker, markersize=4, fillstyle="none", label=label, **style
        )

        # Zero has no place on a log scale, so these ages are marked along the bottom.
        zero_ages = rates.index[(rates == 0) & ~is_shown]
        if zero_ages.size:
            heights = np.full(len(zero_ages), 0.02)  # as a share of the panel's height
            style["transform"] = ax.get_xaxis_transform()
            ax.plot(zero_ages, heights, marker="|", markersize=8, label=zero_label, **style)
            zero_label = None


def _draw_components(
    ax: Axes, components: Mapping[str, pd.DataFrame], colours: Mapping[str, ColorType]
) -> None:
    for (name, frame), linestyle in zip(components.items(), cycle(_COMPONENT_LINESTYLES)):
        ax.plot([], linestyle=linestyle, color="0.4", linewidth=1, label=legend_label(name))
        for population, rates in frame.items():
            ax.plot(rates, linestyle=linestyle, color=colours[str(population)], linewidth=1)


def plot_logits(populations: Mapping[str, pd.DataFrame], *, ax: AxesLike = None) -> Figure:
    """Draw each frame's ``logit`` by age, with error bars of any ``margin``, and its ``line``."""
    if len(populations) > MOST_LINES:
        block = {name: partial(plot_logits, {"": frame}) for name, frame in populations.items()}
        return small_multiples([block], ax)

    (panel,) = panels(["the rates"], ax)
    for (name, frame), marker in zip(populations.items(), cycle(MARKERS)):
        logits = frame["logit"]
        label = legend_label(name) or None
        (points,) = panel.plot(logits, label=label, marker=marker, markersize=4, linestyle="none")
        colour = points.get_color()
        if "margin" in frame:
            margin = frame["margin"]
            panel.vlines(frame.index, logits - margin, logits + margin, color=colour, linewidth=0.8)
        panel.plot(frame["line"], color=colour, linewidth=1, alpha=0.6)
    panel.set(xlabel="age", ylabel="logit of the death rate")
    whole_ticks(panel.xaxis)
    if any(name != "" for name in populations):
        draw_legend(panel)
    return figure_of(panel)
