"""A surface's parameters, and the pictures of Linear-Link and of the converging trend."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm._messages import label
from mortglm.plots.axes import literal, panels, signed_map, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_pieces(pieces: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each frame's ``estimate`` between ``lower`` and ``upper``, one line per population."""
    axes = panels(pieces, ax, option="which")
    for panel, (name, frame) in zip(axes, pieces.items(), strict=True):
        several = frame.index.nlevels > 1
        for population, part in frame.groupby(level=0) if several else [(None, frame)]:
            part = _with_gaps(part.droplevel(0) if several else part)
            (line,) = panel.plot(part["estimate"], label=literal(population))
            limits = part["lower"], part["upper"]
            panel.fill_between(part.index, *limits, color=line.get_color(), alpha=0.25, linewidth=0)
        panel.set(xlabel=frame.index.names[-1], ylabel=literal(name))
        whole_ticks(panel.xaxis)
        if several:
            panel.legend(frameon=False)
    return axes[0].figure


def plot_link(
    observed: pd.DataFrame, fitted: pd.DataFrame, expectancy: pd.Series, *, ax: Any = None
) -> "Figure":
    """Draw each age's rates, a column of tables by ages, against life expectancy."""
    from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

    axes = panels([f"age {label(age)}" for age in observed.columns], ax)
    order = expectancy.sort_values().index
    for panel, age in zip(axes, observed.columns, strict=True):
        rates = observed[age].where(observed[age] > 0)
        panel.loglog(expectancy, rates, "o", markersize=3.5, label="observed")
        panel.loglog(expectancy[order], fitted.loc[order, age], color="0.2", lw=1, label="fitted")
        correlation = np.log(rates).corr(np.log(expectancy))
        panel.set(xlabel="life expectancy", ylabel="death rate")
        panel.set_title(f"age {label(age)}, r = {correlation:.2f}", fontsize="medium")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(5))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(NullLocator())
    axes[0].legend(frameon=False)
    return axes[0].figure


def plot_errors(errors: pd.DataFrame, *, ax: Any = None) -> "Figure":
    """Draw relative errors, ages by years, as a map and as each year's mean size."""
    surface, means = panels(["the map", "the yearly means"], ax)
    percent = 100 * errors
    reach = np.nanquantile(np.abs(percent), 0.98)
    signed_map(
        surface, percent, reach, "error in the log rate, %\n(red: the derived rate is too high)"
    )
    means.plot(percent.abs().mean(), marker=".")
    means.set(xlabel="year", ylabel="mean absolute error, %", ylim=(0, None))
    whole_ticks(means.xaxis)
    return surface.figure


def plot_improvement(past: pd.DataFrame, future: pd.DataFrame, *, ax: Any = None) -> "Figure":
    """Draw yearly falls of the log rate, ages by years, with a line where the data end."""
    (panel,) = panels(["the map"], ax)
    percent = 100 * pd.concat([past, future], axis=1)
    reach = max(np.quantile(np.abs(percent), 0.97), 0.1)
    signed_map(panel, percent, reach, "improvement, % a year (red: death rates fall)")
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
