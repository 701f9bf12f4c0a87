"""Making or checking the axes that a plot draws on."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd


def panels(names: Collection[str], ax: Any = None, *, option: str | None = None) -> list[Any]:
    """Return one Axes for each name, the caller's or a new figure's; `option` picks among them."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = 2 if len(names) == 4 else min(len(names), 3)
        rows = -(-len(names) // columns)
        size = (7, 4.5) if len(names) == 1 else (0.6 + 3.8 * columns, 0.5 + 3.1 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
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


def whole_ticks(axis: Any) -> None:
    """Put ticks at round ages, years or horizons, and never between two."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def signed_map(ax: Any, values: pd.DataFrame, reach: float, label: str) -> None:
    """Colour ages by years, from blue at minus `reach` to red at plus."""
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    mesh = ax.pcolormesh(values.columns, values.index, values, **colours)
    # Below the map, the bar's label cannot be taken for that of the next panel.
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="both", location="bottom", aspect=30)
    ax.set(xlabel="year", ylabel="age", facecolor="0.6")
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)
