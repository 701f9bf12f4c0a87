"""Smooth terms: a curve with its band, or a surface beside its yearly improvement."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm.plots.axes import panels, signed_map, whole_ticks
from mortglm.plots.surfaces import plot_pieces

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_smooths(
    curves: Mapping[str, pd.DataFrame], maps: Mapping[str, pd.DataFrame], *, ax: Any = None
) -> "Figure":
    """Draw `curves` as `plot_pieces` does, and each of the `maps` with its fall along the rows."""
    names = [*curves, *(part for name in maps for part in (name, f"the fall in {name}"))]
    axes = panels(names, ax)
    if curves:
        plot_pieces(curves, ax=axes[: len(curves)])
    for number, (name, values) in enumerate(maps.items()):
        level, change = axes[len(curves) + 2 * number :][:2]
        _draw_map(level, values, name)
        _draw_fall(change, -_slopes(values), f"its fall for each unit of {values.columns.name}")
    return axes[0].figure


def plot_rate_maps(rates: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each population's rates, ages by years, and their yearly improvement."""
    from matplotlib.colors import LogNorm

    names = [f"{name} {part}".strip() for name in rates for part in ("rates", "improvement")]
    axes = panels(names, ax)
    for (name, values), level, change in zip(rates.items(), axes[::2], axes[1::2], strict=True):
        _draw_map(level, values, f"death rate {name}".strip(), norm=LogNorm())
        improvement = -100 * np.expm1(_slopes(np.log(values)))
        _draw_fall(change, improvement, "improvement, % a year (red: mortality falls)")
    return axes[0].figure


def _slopes(values: pd.DataFrame) -> pd.DataFrame:
    steps = np.diff(values.columns)
    return (values.diff(axis=1).iloc[:, 1:] / steps).set_axis(
        values.columns[1:] - steps / 2, axis=1
    )


def _draw_map(ax: Any, values: pd.DataFrame, label: str, **colours: Any) -> None:
    mesh = ax.pcolormesh(values.columns, values.index, values, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=label, location="bottom", aspect=30)
    ax.set(xlabel=values.columns.name, ylabel=values.index.name)
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)


def _draw_fall(ax: Any, fall: pd.DataFrame, label: str) -> None:
    signed_map(ax, fall, np.quantile(np.abs(fall), 0.98) or 1.0, label)
    ax.set(xlabel=fall.columns.name, ylabel=fall.index.name)
