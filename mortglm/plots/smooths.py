"""Smooth terms: a curve with its band, or a surface beside its yearly improvement."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mortglm.plots.axes import literal, panels
from mortglm.plots.maps import IMPROVEMENT, draw_map, shape_of
from mortglm.plots.surfaces import plot_pieces

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_smooths(
    curves: Mapping[str, pd.DataFrame], maps: Mapping[str, pd.DataFrame], *, ax: Any = None
) -> "Figure":
    """Draw `curves` as `plot_pieces` does, and each of the `maps` with its fall along the rows."""
    names = [*curves, *(part for name in maps for part in (name, f"the fall in {name}"))]
    shape = None if curves else shape_of(next(iter(maps.values())))
    axes = panels(names, ax, columns=2 if maps else 3, shape=shape)
    if curves:
        plot_pieces(curves, ax=axes[: len(curves)])
    for number, (name, values) in enumerate(maps.items()):
        level, change = axes[len(curves) + 2 * number :][:2]
        draw_map(level, values, name, at="centres")
        fall, label = -_slopes(values), f"fall in {name},\nper unit of {values.columns.name}"
        draw_map(change, fall, label, reach=_reach(fall), at="centres")
    return axes[0].figure


def plot_rate_maps(rates: Mapping[str, pd.DataFrame], *, ax: Any = None) -> "Figure":
    """Draw each population's rates, ages by years, and their yearly improvement."""
    names = [f"{name} {part}".strip() for name in rates for part in ("rates", "improvement")]
    axes = panels(names, ax, columns=2, shape=shape_of(next(iter(rates.values()))))
    for (name, values), level, change in zip(rates.items(), axes[::2], axes[1::2], strict=True):
        draw_map(level, values, "death rate", log=True)
        fall = -100 * np.expm1(_slopes(np.log(values)))
        draw_map(change, fall, IMPROVEMENT, reach=_reach(fall))
        if name:
            level.set_title(literal(name))
            change.set_title(literal(name))
    return axes[0].figure


def _slopes(values: pd.DataFrame) -> pd.DataFrame:
    steps = np.diff(values.columns)
    return (values.diff(axis=1).iloc[:, 1:] / steps).set_axis(
        values.columns[1:] - steps / 2, axis=1
    )


def _reach(fall: pd.DataFrame) -> float:
    return float(np.quantile(np.abs(fall), 0.98)) or 1.0
