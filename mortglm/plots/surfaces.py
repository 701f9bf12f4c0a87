"""Plots of a surface's parameters, of the Linear-Link model and of the converging trend."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm._messages import label, listing
from mortglm.plots.axes import (
    MARKERS,
    AxesLike,
    Style,
    draw_legend,
    figure_of,
    layout_of,
    legend_label,
    literal,
    log_ticks,
    panels,
    whole_ticks,
)
from mortglm.plots.maps import GAP_RATIO, IMPROVEMENT_LABEL, aspect_ratio, draw_map
from mortglm.plots.small_multiples import Block, needs_small_multiples, small_multiples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_vectors(pieces: Mapping[str, pd.DataFrame], *, ax: AxesLike = None) -> Figure:
    """Draw each frame's ``estimate`` between ``lower`` and ``upper``, one line per population."""
    blocks = [_by_population(name, frame) for name, frame in pieces.items()]
    if needs_small_multiples(max(map(len, blocks)), ax, len(pieces)):
        return small_multiples(blocks, ax)

    axes = panels(pieces, ax, option="which")
    is_by_population = [frame.index.nlevels > 1 for frame in pieces.values()]
    # A term that all populations share is grey, so that it is not taken for the first one's.
    shared_colour = "0.25" if any(is_by_population) else None

    for panel, (name, frame) in zip(axes, pieces.items(), strict=True):
        if frame.index.nlevels > 1:
            for population, estimates in frame.groupby(level=0):
                _draw_estimates(panel, estimates.droplevel(0), None, legend_label(population))
        else:
            _draw_estimates(panel, frame, shared_colour, None)
        panel.set(xlabel=literal(frame.index.names[-1]), ylabel=literal(name))
        whole_ticks(panel.xaxis)
    if any(is_by_population):
        draw_legend(axes[is_by_population.index(True)])
    return figure_of(axes[0])


def _by_population(name: str, frame: pd.DataFrame) -> Block:
    """Return a panel for each population's estimates of one piece, or one for a shared piece."""
    if frame.index.nlevels == 1:
        return {"all populations": partial(plot_vectors, {name: frame})}
    return {
        label(population): partial(plot_vectors, {name: estimates.droplevel(0)})
        for population, estimates in frame.groupby(level=0)
    }


def _draw_estimates(ax: Axes, frame: pd.DataFrame, colour: str | None, label: Hashable) -> None:
    """Draw one line with its band. Without a `colour`, it takes the next of the cycle."""
    frame = _with_gaps(frame)
    (line,) = ax.plot(frame["estimate"], color=colour, label=label)
    ax.fill_between(
        frame.index, frame["lower"], frame["upper"], color=line.get_color(), alpha=0.25, linewidth=0
    )


def _with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Insert a row of NaN, which breaks the line, wherever years or cohorts are missing."""
    if frame.index.name == "age" or len(frame) < 3:
        return frame
    levels = frame.index.to_numpy()
    steps = np.diff(levels)
    before_gaps = levels[:-1][steps > GAP_RATIO * np.median(steps)]
    return frame.reindex(frame.index.union(before_gaps + steps.min()))


def plot_link(
    observed: pd.DataFrame, fitted: pd.DataFrame, expectancy: pd.Series, *, ax: AxesLike = None
) -> Figure:
    """Draw the rates against life expectancy on log scales, with a panel for each age.

    `observed` and `fitted` have a row for each life table and a column for each age. The fitted
    rates also vary with k, so each population's are shown by their least-squares line.
    """
    # The last level of the index is the year, and any others name the population.
    keys = observed.index.to_frame().itertuples(index=False)
    names = pd.Series([", ".join(map(label, key[:-1])) for key in keys])
    rows_by_population = names.groupby(names).indices
    if needs_small_multiples(len(rows_by_population), ax, observed.shape[1]):
        block = {
            name: partial(
                _draw_link_by_age, observed.iloc[rows], fitted.iloc[rows], expectancy.iloc[rows]
            )
            for name, rows in rows_by_population.items()
        }
        return small_multiples([block], ax)

    axes = panels([f"age {label(age)}" for age in observed.columns], ax)
    for panel, age in zip(axes, observed.columns, strict=True):
        correlations = []
        for (name, rows), marker in zip(rows_by_population.items(), cycle(MARKERS)):
            expectancies = expectancy.iloc[rows]
            rates = observed[age].iloc[rows]
            rates = rates.where(rates > 0)
            (points,) = panel.loglog(
                expectancies, rates, marker, markersize=3.5, label=legend_label(name) or "observed"
            )
            style: Style = {"color": points.get_color()}
            if name == "":
                style = {"color": "0.2", "label": "fitted trend"}
            _draw_log_log_line(panel, expectancies, fitted[age].iloc[rows], style)
            correlations.append(f"{np.log(rates).corr(np.log(expectancies)):.2f}")
        panel.set(xlabel="life expectancy, years", ylabel="death rate")
        panel.set_title(f"age {label(age)}, r = {listing(correlations, 3)}", fontsize="medium")
        whole_ticks(panel.xaxis)
        log_ticks(panel.yaxis)
    draw_legend(axes[0])
    return figure_of(axes[0])


def _draw_link_by_age(
    observed: pd.DataFrame, fitted: pd.DataFrame, expectancy: pd.Series, *, ax: Axes
) -> None:
    """Draw one population's link, with a colour for each age."""
    for (age, rates), marker in zip(observed.items(), cycle(MARKERS)):
        positive = rates.where(rates > 0)
        (points,) = ax.loglog(expectancy, positive, marker, markersize=2, label=f"age {label(age)}")
        _draw_log_log_line(ax, expectancy, fitted[age], {"color": points.get_color()})
    ax.set(xlabel="life expectancy, years", ylabel="death rate")
    draw_legend(ax)


def _draw_log_log_line(ax: Axes, x: pd.Series, y: pd.Series, style: Style) -> None:
    """Draw the least-squares line of log y on log x."""
    degree = min(x.nunique() - 1, 1)  # a single x determines no slope
    coefficients = np.polyfit(np.log(x), np.log(y), degree)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, np.exp(np.polyval(coefficients, np.log(ends))), linewidth=1.2, **style)


def plot_errors(errors: pd.DataFrame, *, ax: AxesLike = None) -> Figure:
    """Draw relative errors, ages by years, as a map and as each year's mean absolute error."""
    map_panel, means_panel = panels(["the map", "the yearly means"], ax)
    percent = 100 * errors
    map_label = "error in the log rate, %\n(red: the derived rate is too high)"
    draw_map(map_panel, percent, map_label, limit=np.nanquantile(np.abs(percent), 0.98))

    means_panel.plot(percent.abs().mean(), marker=".")
    means_panel.set(xlabel="year", ylabel="mean absolute error, %", ylim=(0, None))
    whole_ticks(means_panel.xaxis)
    figure = figure_of(map_panel)
    if ax is None:  # keep the colour bar's label away from that of the next panel
        layout_of(figure).set(wspace=0.08)
    return figure


def plot_improvement(
    falls: Mapping[str, tuple[pd.DataFrame, pd.DataFrame]], *, ax: AxesLike = None
) -> Figure:
    """Draw past and future yearly falls of the log rate, with a line where the data end.

    Each pair of frames, ages by years, has a panel. If there are several, its key is the title.
    """
    percents = [100 * pd.concat(pair, axis=1) for pair in falls.values()]
    axes = panels(falls, ax, aspect_ratio=aspect_ratio(percents[0]))
    # The colours cover all but the largest 3 %, and at least 0.1 % a year.
    limit = max(*(np.quantile(np.abs(percent), 0.97) for percent in percents), 0.1)
    for panel, percent, (title, (past, future)) in zip(axes, percents, falls.items(), strict=True):
        draw_map(panel, percent, IMPROVEMENT_LABEL, limit=limit, positions="centres")
        end_of_data = (past.columns[-1] + future.columns[0]) / 2
        panel.axvline(end_of_data, color="0.1", linestyle="--", linewidth=1)
        if len(falls) > 1:
            panel.set_title(literal(title))
    return figure_of(axes[0])
