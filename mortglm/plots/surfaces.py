"""A surface's parameters, and the pictures of Linear-Link and of the converging trend."""

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm._messages import label, listing
from mortglm.plots.axes import MARKERS, literal, log_ticks, panels, whole_ticks
from mortglm.plots.maps import IMPROVEMENT, draw_map, shape_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_pieces(pieces: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each frame's ``estimate`` between ``lower`` and ``upper``, one line per population."""
    axes = panels(pieces, ax, option="which")
    by_population = [
        a for a, frame in zip(axes, pieces.values(), strict=True) if frame.index.nlevels > 1
    ]
    common = "0.25" if by_population else None  # not to be taken for the first population
    for panel, (name, frame) in zip(axes, pieces.items(), strict=True):
        several = frame.index.nlevels > 1
        for population, part in frame.groupby(level=0) if several else [(None, frame)]:
            part = _with_gaps(part.droplevel(0) if several else part)
            (line,) = panel.plot(
                part["estimate"], color=None if several else common, label=literal(population)
            )
            limits = part["lower"], part["upper"]
            panel.fill_between(part.index, *limits, color=line.get_color(), alpha=0.25, linewidth=0)
        panel.set(xlabel=frame.index.names[-1], ylabel=literal(name))
        whole_ticks(panel.xaxis)
    if by_population:
        by_population[0].legend(frameon=False)
    return axes[0].figure


def plot_link(
    observed: pd.DataFrame, fitted: pd.DataFrame, expectancy: pd.Series, *, ax: Any = None
) -> "Figure":
    """Draw each age's rates, a column of tables by ages, against life expectancy.

    The fitted rates also move with k, so each population's are shown by their straight line.
    """
    axes = panels([f"age {label(age)}" for age in observed.columns], ax)
    names = pd.Series(
        [
            ", ".join(map(label, key[:-1]))
            for key in observed.index.to_frame().itertuples(index=False)
        ]
    )
    for panel, age in zip(axes, observed.columns, strict=True):
        correlations = []
        for (name, rows), marker in zip(names.groupby(names).indices.items(), cycle(MARKERS)):
            e, rates = expectancy.iloc[rows], observed[age].iloc[rows].where(lambda m: m > 0)
            (dots,) = panel.loglog(e, rates, marker, ms=3.5, label=literal(name) or "observed")
            line = np.polyfit(np.log(e), np.log(fitted[age].iloc[rows]), min(e.nunique() - 1, 1))
            ends = np.array([e.min(), e.max()])
            style = (
                {"color": dots.get_color()} if name else {"color": "0.2", "label": "fitted trend"}
            )
            panel.plot(ends, np.exp(np.polyval(line, np.log(ends))), linewidth=1.2, **style)
            correlations.append(f"{np.log(rates).corr(np.log(e)):.2f}")
        panel.set(xlabel="life expectancy, years", ylabel="death rate")
        panel.set_title(f"age {label(age)}, r = {listing(correlations, 3)}", fontsize="medium")
        whole_ticks(panel.xaxis)
        log_ticks(panel.yaxis)
    axes[0].legend(frameon=False)
    return axes[0].figure


def plot_errors(errors: pd.DataFrame, *, ax: Any = None) -> "Figure":
    """Draw relative errors, ages by years, as a map and as each year's mean size."""
    surface, means = panels(["the map", "the yearly means"], ax)
    percent = 100 * errors
    reach = np.nanquantile(np.abs(percent), 0.98)
    draw_map(
        surface,
        percent,
        "error in the log rate, %\n(red: the derived rate is too high)",
        reach=reach,
    )
    means.plot(percent.abs().mean(), marker=".")
    means.set(xlabel="year", ylabel="mean absolute error, %", ylim=(0, None))
    whole_ticks(means.xaxis)
    if ax is None:  # keep the colour bar's label off the next panel's
        surface.figure.get_layout_engine().set(wspace=0.08)
    return surface.figure


def plot_improvement(past: pd.DataFrame, future: pd.DataFrame, *, ax: Any = None) -> "Figure":
    """Draw yearly falls of the log rate, ages by years, with a line where the data end."""
    percent = 100 * pd.concat([past, future], axis=1)
    (panel,) = panels(["the map"], ax, shape=shape_of(percent))
    reach = max(np.quantile(np.abs(percent), 0.97), 0.1)
    draw_map(panel, percent, IMPROVEMENT, reach=reach, at="centres")
    panel.axvline((past.columns[-1] + future.columns[0]) / 2, color="0.1", ls="--", lw=1)
    return panel.figure


def _with_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """Break the line across years or cohorts that the fit does not have."""
    if frame.index.name == "age" or len(frame) < 3:
        return frame
    levels = frame.index.to_numpy()
    steps = np.diff(levels)
    return frame.reindex(
        frame.index.union(levels[:-1][steps > 1.5 * np.median(steps)] + steps.min())
    )
