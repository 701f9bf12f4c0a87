"""Making or checking the axes that a plot draws on, and the style that all plots share."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np

from mortglm._typing import Array

if TYPE_CHECKING:
    from cycler import Cycler
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine
    from matplotlib.legend import Legend
    from matplotlib.typing import ColorType

# What a caller may pass as ``ax=``: one Axes for each panel, or None for a new figure.
AxesLike: TypeAlias = "Axes | Sequence[Axes] | Array | None"
# Keywords for one of Matplotlib's drawing methods.
Style: TypeAlias = dict[str, Any]
Label = TypeVar("Label")

# Okabe and Ito's colours for colour-blind readers, less their yellow, and three of Paul Tol's.
_COLOURS = "#0072b2 #e69f00 #009e73 #cc79a7 #56b4e9 #d55e00 #000000 #882255 #999933 #332288"
MARKERS = "os^vDP*X<>"
# Matplotlib leaves a label out of the legend if it starts with an underscore, but not after this.
_ZERO_WIDTH_SPACE = "\u200b"

# A panel's width and height in inches, by the number of columns of panels.
_PANEL_SIZES = {1: (7, 4.5), 2: (4.2, 3.6), 3: (3.5, 3.1)}
_PANEL_PADDING = 0.08
# What a map needs beside its cells, in inches, for labels and its colour bar.
_MAP_MARGIN_WIDTH = 1.8
_MAP_MARGIN_HEIGHT = 0.8


def colours() -> list[ColorType]:
    """Return the user's cycle of colours, or ours if theirs is still Matplotlib's default."""
    return property_cycle().by_key().get("color", _COLOURS.split())


def property_cycle() -> Cycler:
    """Return the cycle of styles that has those `colours`."""
    import matplotlib as mpl
    from matplotlib.rcsetup import cycler

    current = mpl.rcParams["axes.prop_cycle"]
    is_default = current == mpl.rcParamsDefault["axes.prop_cycle"]
    return cycler(color=_COLOURS.split()) if is_default else current


def panels(
    names: Collection[str],
    ax: AxesLike = None,
    *,
    option: str | None = None,
    columns: int = 3,
    aspect_ratio: float | None = None,
) -> list[Axes]:
    """Return one Axes for each name: those in `ax`, or those of a new figure.

    Parameters
    ----------
    names : collection of str
        What each panel shows, for the error if `ax` holds another number of Axes.
    ax : Axes or sequence of Axes, optional
    option : str, optional
        The keyword by which the user can choose one panel, for the same error.
    columns : int
        The greatest number of panels side by side in a new figure.
    aspect_ratio : float, optional
        For a new figure of maps, a map's height over its width.
    """
    if ax is None:
        return _new_panels(len(names), columns, aspect_ratio)
    axes = list(np.ravel(cast(Array, ax)))
    if len(axes) != len(names):
        message = f"ax must hold one Axes for each of {', '.join(names)}, and it holds {len(axes)}."
        if option is not None and len(names) > 1:
            message += f" To draw just one, name it, as in {option}={next(iter(names))!r}."
        raise ValueError(message)
    return axes


def _new_panels(n_panels: int, max_columns: int, aspect_ratio: float | None) -> list[Axes]:
    import matplotlib.pyplot as plt

    n_columns = 2 if n_panels == 4 else min(n_panels, max_columns)
    n_rows = math.ceil(n_panels / n_columns)
    width, height = _PANEL_SIZES[n_columns]
    if aspect_ratio is not None:
        side = height - 0.6  # of a square map; a map of another shape gets the same area
        width = side / aspect_ratio**0.5 + _MAP_MARGIN_WIDTH
        height = side * aspect_ratio**0.5 + _MAP_MARGIN_HEIGHT

    figure = plt.figure(
        figsize=(width * n_columns, height * n_rows),
        layout="constrained" if aspect_ratio is None else "compressed",
    )
    layout_of(figure).set(w_pad=_PANEL_PADDING, h_pad=_PANEL_PADDING)
    axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for panel in axes:
        panel.set_prop_cycle(property_cycle())
    return axes


def figure_of(ax: Axes) -> Figure:
    """Return the figure that holds `ax`. If the caller's Axes lie in a subfigure, it is that."""
    return cast("Figure", ax.figure)


def layout_of(figure: Figure) -> ConstrainedLayoutEngine:
    """Return the layout engine of a figure that `panels` has made."""
    return cast("ConstrainedLayoutEngine", figure.get_layout_engine())


def literal(label: Label) -> Label:
    """Keep Matplotlib from reading the dollar signs of a user's label as mathematics."""
    if isinstance(label, str):
        return cast(Label, label.replace("$", r"\$"))
    return label


def legend_label(label: Hashable) -> str:
    """Return a user's label as `literal` does, marked so that the legend does not leave it out."""
    text = literal(str(label))
    return _ZERO_WIDTH_SPACE + text if text.startswith("_") else text


def draw_legend(ax: Axes | Figure, *handles_and_labels: Any, **style: Any) -> Legend:
    """Draw a legend, by default without a frame, and remove the marks of `legend_label`."""
    legend = ax.legend(*handles_and_labels, **{"frameon": False, **style})
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_ZERO_WIDTH_SPACE))
    return legend


def whole_ticks(axis: Axis, most: int = 7) -> None:
    """Put ticks at round ages, years or horizons, and never between two whole numbers."""
    from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:.10g}"))  # never 1, 2, 3 and "+2.01e3"
    if axis.get_scale() == "log":
        axis.set_minor_locator(NullLocator())


def log_ticks(axis: Axis, *, is_short: bool = False) -> None:
    """Label a log scale with round numbers in plain digits, as many as fit in its range."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

    low, high = sorted(axis.get_view_interval())
    ratio = high / low
    # More labels fit above one another than side by side.
    has_room = axis is axis.axes.yaxis and not is_short
    if ratio < 4:  # the scale is nearly linear
        n_intervals = 7 if has_room else 4
        axis.set_major_locator(MaxNLocator(n_intervals, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.set_minor_locator(NullLocator())
    elif ratio < (1000 if has_room else 50):  # several ticks for each power of ten
        digits = (1, 2, 3, 5, 7) if has_room and ratio < 20 else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=digits, numticks=10))
    elif low < 1e-6 or high > 1e6:
        return  # powers of ten are easier to read than so many zeros
    axis.set_major_formatter(
        lambda x, _: np.format_float_positional(x, precision=6, fractional=False, trim="-")
    )
    axis.set_minor_formatter(NullFormatter())
