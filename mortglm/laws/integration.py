"""Where in its age group a row's hazard is evaluated."""

import numpy as np
import pandas as pd

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers

# Gauss-Legendre on ten nodes is exact to rounding for these hazards over thirty years of age.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)

# For each rule, the nodes as shares of the width, and their weights.
RULES: dict[str | None, tuple[Array, Array]] = {
    None: (np.zeros(1), np.ones(1)),
    "midpoint": (np.full(1, 0.5), np.ones(1)),
    "exact": ((_NODES + 1) / 2, _WEIGHTS / 2),
}
DESCRIPTIONS = {
    "midpoint": "The hazard is taken at the middle of each age group.",
    "exact": "The hazard is integrated over each age group.",
}


def at_nodes(frame: pd.DataFrame, age: str, width: Array, rule: str) -> pd.DataFrame:
    """Repeat each row once per node, with the node's exact age."""
    if (endless := np.isinf(width)).any():
        raise ValueError(
            f"integration={rule!r} cannot cover the open age group in "
            f"{say.rows(frame.index[endless])}. Give it a finite width, or leave it out."
        )
    shares = RULES[rule][0]
    ages = as_numbers(frame[age])[:, None] + width[:, None] * shares
    return frame.iloc[np.repeat(np.arange(len(frame)), len(shares))].assign(**{age: ages.ravel()})
