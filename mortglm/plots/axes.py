"""Making or checking the axes that a plot draws on."""

from collections.abc import Collection
from typing import Any

import numpy as np


def panels(names: Collection[str], ax: Any = None) -> list[Any]:
    """Return one Axes for each name: the caller's, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = 2 if len(names) == 4 else min(len(names), 3)
        rows = -(-len(names) // columns)
        size = (7, 4.5) if len(names) == 1 else (0.6 + 3.8 * columns, 0.5 + 3.1 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    given = list(np.ravel(ax))
    if len(given) != len(names):
        raise ValueError(
            f"ax must hold one Axes for each of {', '.join(names)}, and it holds {len(given)}. "
            "To draw just one of them, name it."
        )
    return given
