"""A small panel for each group, where one panel would hold too many lines to tell apart."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from mortglm._messages import listing
from mortglm._typing import Array
from mortglm.plots.axes import (
    AxesLike,
    draw_legend,
    figure_of,
    legend_label,
    literal,
    log_ticks,
    property_cycle,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LINES = 10  # in one panel: there are so many colours and markers
MOST_GROUPS = 120  # in one figure
# Panels that share their scales: for each title, the function that draws it when passed ``ax=``.
Block: TypeAlias = Mapping[str, Callable[..., object]]

_PANEL_WIDTH = 2.2  # inches
_PANEL_HEIGHT = 1.8
_MARGIN = 0.6  # for the outer labels and the legend
_TITLE_CHARACTERS = 26  # on a line


def needs_small_multiples(n_groups: int, ax: AxesLike, n_panels: int) -> bool:
    """Whether there are too many groups, unless `ax` asks for the usual `n_panels` all the same."""
    return n_groups > MOST_LINES and (ax is None or np.size(cast(Array, ax)) != n_panels)


def small_multiples(blocks: Sequence[Block], ax: AxesLike = None) -> Figure:
    """Draw the blocks one below another, with one legend, or else on the Axes in `ax`."""
    largest = max(blocks, key=len)
    if len(largest) > MOST_GROUPS:
        raise ValueError(
            f"There are {len(largest)} groups, and at most {MOST_GROUPS} can be shown. Select some."
        )
    n_columns = max(4, math.ceil(math.sqrt(len(largest))))
    axes = _new_axes(blocks, n_columns) if ax is None else _given_axes(blocks, ax)

    legend: dict[str, Artist | None] = {}
    remaining = iter(axes)
    for block in blocks:
        block_axes = [next(remaining) for _ in block]
        for panel, (title, draw) in zip(block_axes, block.items(), strict=True):
            draw(ax=panel)
            panel.set_title(literal(textwrap.fill(title, _TITLE_CHARACTERS)), fontsize="medium")
            legend |= _take_legend(panel)
        if not block_axes[0].yaxis_inverted():  # as it is in a list of estimates
            _share_scales(block_axes)
        if ax is None:
            _keep_outer_labels(block_axes, n_columns)

    figure = figure_of(axes[0])
    if legend and ax is None:
        style = {"loc": "outside upper center", "ncols": min(len(legend), n_columns)}
        draw_legend(figure, legend.values(), legend.keys(), **style)
    elif legend:
        draw_legend(axes[0], legend.values(), legend.keys(), fontsize="small")
    return figure


def _new_axes(blocks: Sequence[Block], n_columns: int) -> list[Axes]:
    """Return the Axes of a new figure, in which each block starts a row."""
    import matplotlib.pyplot as plt

    cells: list[int] = []
    n_rows = 0
    for block in blocks:
        cells.extend(range(n_rows * n_columns, n_rows * n_columns + len(block)))
        n_rows += math.ceil(len(block) / n_columns)

    size = (_PANEL_WIDTH * n_columns + _MARGIN, _PANEL_HEIGHT * n_rows + _MARGIN * len(blocks))
    figure = plt.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(n_rows, n_columns)
    axes = [figure.add_subplot(grid[cell]) for cell in cells]
    for panel in axes:
        panel.set_prop_cycle(property_cycle())
    return axes


def _given_axes(blocks: Sequence[Block], ax: AxesLike) -> list[Axes]:
    axes = list(np.ravel(cast(Array, ax)))
    titles = [title for block in blocks for title in block]
    if len(axes) != len(titles):
        raise ValueError(
            f"With more than {MOST_LINES} groups, each has a panel. So ax must hold {len(titles)} "
            f"Axes, for {listing(titles)}, and it holds {len(axes)}. Leave ax out, or select some "
            "groups."
        )
    return axes


def _take_legend(panel: Axes) -> dict[str, Artist | None]:
    """Remove a panel's legend, and return its handles by label."""
    legend = panel.get_legend()
    if legend is None:
        return {}
    legend.remove()
    # The texts are literal already, so only a leading underscore needs its mark again.
    labels = [legend_label(text.get_text().replace(r"\$", "$")) for text in legend.get_texts()]
    return dict(zip(labels, legend.legend_handles, strict=True))


def _share_scales(axes: Sequence[Axes]) -> None:
    """Give the panels the limits that hold them all, and ticks that suit their size."""
    x_limits = np.array([panel.get_xlim() for panel in axes])
    y_limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_xlim(x_limits.min(), x_limits.max())
        panel.set_ylim(y_limits.min(), y_limits.max())
        whole_ticks(panel.xaxis, 4)
        if panel.get_yscale() == "log":
            log_ticks(panel.yaxis, is_short=True)
            panel.minorticks_off()


def _keep_outer_labels(axes: Sequence[Axes], n_columns: int) -> None:
    for number, panel in enumerate(axes):
        if number % n_columns > 0:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
        else:
            panel.set_ylabel(textwrap.fill(panel.get_ylabel(), 20))
        has_panel_below = number + n_columns < len(axes)
        if has_panel_below:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
