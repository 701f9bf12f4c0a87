"""Making or checking the axes that a plot draws on, and the style that all plots share."""

from collections.abc import Collection
from typing import Any

import numpy as np

# Okabe and Ito's colours for colour-blind readers, less their yellow, and three of Paul Tol's.
_COLOURS = "#0072b2 #e69f00 #009e73 #cc79a7 #56b4e9 #d55e00 #000000 #882255 #999933 #332288"
MARKERS = "os^vDP*X<>"


def colours() -> list[Any]:
    """Return the user's cycle of colours, or ours if theirs is still Matplotlib's default."""
    return _cycle().by_key().get("color", _COLOURS.split())


def _cycle() -> Any:
    import matplotlib as mpl
    from matplotlib.rcsetup import cycler

    own = mpl.rcParams["axes.prop_cycle"]
    is_default = own == mpl.rcParamsDefault["axes.prop_cycle"]
    return cycler(color=_COLOURS.split()) if is_default else own


def panels(
    names: Collection[str],
    ax: Any = None,
    *,
    option: str | None = None,
    columns: int = 3,
    shape: float | None = None,
) -> list[Any]:
    """Return one Axes for each name, the caller's or a new figure's; `option` picks among them.

    A figure of maps is sized for their `shape`, the height over the width.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        columns = 2 if len(names) == 4 else min(len(names), columns)
        rows = -(-len(names) // columns)
        width, height = {1: (7, 4.5), 2: (4.2, 3.6), 3: (3.5, 3.1)}[columns]
        if shape is not None:
            side = height - 0.6  # a square map's; others get the same area
            width, height = side / shape**0.5 + 1.8, side * shape**0.5 + 0.8
        layout = "constrained" if shape is None else "compressed"
        figure: Any = plt.figure(figsize=(width * columns, height * rows), layout=layout)
        figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
        for panel in axes:
            panel.set_prop_cycle(_cycle())
        return axes
    given = list(np.ravel(ax))
    if len(given) != len(names):
        first = next(iter(names))
        remedy = f" To draw just one, name it, as in {option}={first!r}." if option else ""
        raise ValueError(
            f"ax must hold one Axes for each of {', '.join(names)}, and it holds {len(given)}."
            + (remedy if len(names) > 1 else "")
        )
    return given


def literal(label: Any) -> Any:
    """Keep Matplotlib from reading the dollar signs of a user's label as mathematics."""
    return label.replace("$", r"\$") if isinstance(label, str) else label


def whole_ticks(axis: Any, most: int = 7) -> None:
    """Put ticks at round ages, years or horizons, and never between two."""
    from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:.10g}"))  # never 1, 2, 3 and "+2.01e3"
    if axis.get_scale() == "log":
        axis.set_minor_locator(NullLocator())


def log_ticks(axis: Any) -> None:
    """Label a log scale with round numbers in plain digits, as many as its range has room for."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

    low, high = sorted(axis.get_view_interval())
    upright = axis.axis_name == "y"
    if high / low < 4:
        axis.set_major_locator(MaxNLocator(7 if upright else 4, steps=[1, 2, 5, 10], min_n_ticks=3))
        axis.set_minor_locator(NullLocator())
    elif high / low < (1000 if upright else 50):
        digits = (1, 2, 3, 5, 7) if upright and high / low < 20 else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=digits, numticks=10))
    elif low < 1e-6 or high > 1e6:
        return  # powers of ten are easier to read than so many zeros
    axis.set_major_formatter(
        lambda x, _: np.format_float_positional(x, 6, fractional=False, trim="-")
    )
    axis.set_minor_formatter(NullFormatter())
