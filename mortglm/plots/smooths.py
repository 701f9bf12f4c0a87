"""Smooth terms: a curve with its band, or a surface beside its yearly improvement."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mortglm.plots.axes import AxesLike, figure_of, literal, panels
from mortglm.plots.maps import IMPROVEMENT_LABEL, aspect_ratio, draw_map
from mortglm.plots.surfaces import plot_vectors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_smooths(
    curves: Mapping[str, pd.DataFrame], maps: Mapping[str, pd.DataFrame], *, ax: AxesLike = None
) -> Figure:
    """Draw `curves` as `plot_vectors` does, and each of the `maps` beside its rate of fall.

    The fall is taken from each column of a map to the next.
    """
    names = list(curves)
    for name in maps:
        names += [name, f"the fall in {name}"]
    ratio = None if curves else aspect_ratio(next(iter(maps.values())))
    axes = panels(names, ax, columns=2 if maps else 3, aspect_ratio=ratio)
    if curves:
        plot_vectors(curves, ax=axes[: len(curves)])

    map_axes = axes[len(curves) :]
    for number, (name, values) in enumerate(maps.items()):
        level_panel = map_axes[2 * number]
        fall_panel = map_axes[2 * number + 1]
        draw_map(level_panel, values, name, positions="centres")
        fall = -_difference_quotients(values)
        label = f"fall in {name},\nper unit of {values.columns.name}"
        draw_map(fall_panel, fall, label, limit=_colour_limit(fall), positions="centres")
    return figure_of(axes[0])


def plot_rate_maps(rates: Mapping[str, pd.DataFrame], *, ax: AxesLike = None) -> Figure:
    """Draw each population's rates, ages by years, and their yearly improvement."""
    names = []
    for name in rates:
        names += [f"{name} rates".strip(), f"{name} improvement".strip()]
    axes = panels(names, ax, columns=2, aspect_ratio=aspect_ratio(next(iter(rates.values()))))

    for number, (name, values) in enumerate(rates.items()):
        level_panel = axes[2 * number]
        fall_panel = axes[2 * number + 1]
        draw_map(level_panel, values, "death rate", log=True)
        fall = -100 * np.expm1(_difference_quotients(np.log(values)))
        draw_map(fall_panel, fall, IMPROVEMENT_LABEL, limit=_colour_limit(fall))
        if name != "":
            level_panel.set_title(literal(name))
            fall_panel.set_title(literal(name))
    return figure_of(axes[0])


def _difference_quotients(values: pd.DataFrame) -> pd.DataFrame:
    """Return the change per unit between neighbouring columns, labelled by their midpoints."""
    steps = np.diff(values.columns)
    quotients = values.diff(axis=1).iloc[:, 1:] / steps
    return quotients.set_axis(values.columns[1:] - steps / 2, axis=1)


def _colour_limit(values: pd.DataFrame) -> float:
    """Return a positive limit that covers all but the largest 2 % of the absolute values."""
    limit = float(np.quantile(np.abs(values), 0.98))
    return limit if limit != 0 else 1.0
