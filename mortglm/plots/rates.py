"""Death rates by age: observed points, fitted curves, and the logit plot."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm.plots.axes import MARKERS, literal, log_ticks, panels, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DASHES = (0, (1, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (8, 3))


def plot_rates(
    observed: Mapping[str, pd.Series],
    curves: Mapping[tuple[str, str], pd.DataFrame],
    *,
    components: Mapping[str, pd.DataFrame] | None = None,
    log: bool = True,
    ax: Any = None,
) -> "Figure":
    """Draw observed rates as points and fitted ones as lines, dashed beyond the data.

    Parameters
    ----------
    observed : mapping
        From each population's name to its rates by age.
    curves : mapping
        From (law, population) to a frame by age, with the columns ``rate`` and ``extrapolated``,
        and ``lower`` and ``upper`` if there is a band. Colour tells laws apart if there are
        several, and populations otherwise.
    components : mapping, optional
        From each part of one law's hazard to its rates, as ages by populations.
    log : bool
        Whether the vertical scale is logarithmic.
    ax : Axes, optional
    """
    (ax,) = panels(["the rates"], ax)
    by_law = len({law for law, _ in curves}) > 1
    colours: dict[str, Any] = {}
    populations = dict.fromkeys(population for _, population in curves)
    markers = dict(zip(populations, cycle(MARKERS)))
    for (law, population), curve in curves.items():
        key = law if by_law else population
        name = None if key in colours else literal(key or law)
        beyond = curve["extrapolated"]
        (line,) = ax.plot(curve["rate"].mask(beyond), color=colours.get(key), label=name)
        colour = colours[key] = line.get_color()
        if beyond.any():
            joined = beyond | beyond.shift(-1, fill_value=False)
            # Where colour is taken by the law, the population's marker ends the line.
            end = markers[population] if by_law and population else None
            ax.plot(
                curve["rate"][joined],
                "--",
                color=colour,
                marker=end,
                markevery=[-1],
                fillstyle="none",
            )
        if "lower" in curve:
            limits = curve["lower"], curve["upper"]
            ax.fill_between(curve.index, *limits, color=colour, alpha=0.2, linewidth=0)

    zero_label: str | None = "no deaths"
    for population, rates in observed.items():
        has_colour = population and not by_law
        colour = colours[population] if has_colour else "0.2"
        style = {
            "marker": markers[population],
            "color": colour,
            "markersize": 4,
            "linestyle": "none",
        }
        shown = rates > 0 if log else rates.notna()
        name = None if has_colour else literal(population) or "observed"
        ax.plot(rates[shown], fillstyle="none", label=name, **style)
        if (zero := rates.index[(rates == 0) & ~shown]).size:
            # Zero has no place on a log scale, so these ages are marked along the bottom.
            style |= {"marker": "|", "markersize": 8, "transform": ax.get_xaxis_transform()}
            ax.plot(zero, np.full(len(zero), 0.02), label=zero_label, **style)
            zero_label = None

    if components:
        ax.set_yscale("log" if log else "linear")
        ax.set_ylim(ax.get_ylim())  # a component falls to nothing, and must not stretch the scale
        for (name, parts), dashes in zip(components.items(), cycle(_DASHES)):
            ax.plot([], linestyle=dashes, color="0.4", linewidth=1, label=name)
            for population, rates in parts.items():
                ax.plot(rates, linestyle=dashes, color=colours[str(population)], linewidth=1)

    if log:
        ax.set_yscale("log")
        log_ticks(ax.yaxis)
    ax.set(xlabel="age", ylabel="death rate")
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False)
    return ax.figure


def plot_logits(populations: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each frame's ``logit`` by age, with bars of ``margin`` and the straight ``line``."""
    (ax,) = panels(["the rates"], ax)
    for (name, points), marker in zip(populations.items(), cycle(MARKERS)):
        style = {"marker": marker, "markersize": 4, "linestyle": "none"}
        (dots,) = ax.plot(points["logit"], label=literal(name) or None, **style)
        colour = dots.get_color()
        if "margin" in points:
            ends = (points["logit"] + side * points["margin"] for side in (-1, 1))
            ax.vlines(points.index, *ends, color=colour, linewidth=0.8)
        ax.plot(points["line"], color=colour, linewidth=1, alpha=0.6)
    ax.set(xlabel="age", ylabel="logit of the death rate")
    whole_ticks(ax.xaxis)
    if any(populations):
        ax.legend(frameon=False)
    return ax.figure
