"""Where in its age group a row's hazard is evaluated."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from mortglm import _messages as say
from mortglm._typing import Array
from mortglm.core.columns import as_numbers


class Rule(NamedTuple):
    """Nodes, as shares of an age group's width, and their weights."""

    shares: Array
    weights: Array


def _gauss(panels: int) -> Rule:
    """Gauss-Legendre on ten nodes in each of some equal panels."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    shares = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return Rule(shares.ravel(), np.tile(weights / 2, panels) / panels)


def _graded(step: float, reach: float) -> Rule:
    """The tanh-sinh rule, whose nodes crowd towards the start: the first is exp(-pi sinh reach)."""
    t = np.arange(-reach, 3.1, step)
    u = np.pi * np.sinh(t)
    weights = np.cosh(t) * expit(u) * expit(-u)
    return Rule(expit(u), weights / weights.sum())


# Exact to rounding for a smooth hazard over thirty years of age.
GAUSS = _gauss(1)
# For a hazard like age**b from age 0. It starts at 1e-101, so that the hazard's cube is finite.
GRADED = _graded(0.125, 5.0)
_FINER_GAUSS, _FINER_GRADED = _gauss(13), _graded(0.05, 5.5)

RULES: dict[str | None, Rule] = {
    None: Rule(np.zeros(1), np.ones(1)),
    "midpoint": Rule(np.full(1, 0.5), np.ones(1)),
    "exact": GAUSS,
}
DESCRIPTIONS = {
    "midpoint": "The hazard is taken at the middle of each age group.",
    "exact": "The hazard is integrated over each age group.",
}
# From values at Gauss's nodes to the last two Legendre coefficients that they determine.
_LAST_TERMS = np.linalg.inv(np.polynomial.legendre.legvander(2 * GAUSS.shares - 1, 9))[8:]


def at_nodes(frame: pd.DataFrame, age: str, width: Array, name: str, rule: Rule) -> pd.DataFrame:
    """Repeat each row once per node, with the node's exact age."""
    if (endless := np.isinf(width)).any():
        raise ValueError(
            f"integration={name!r} cannot cover the open age group in "
            f"{say.rows(frame.index[endless])}. Give it a finite width, or leave it out."
        )
    ages = as_numbers(frame[age])[:, None] + width[:, None] * rule.shares
    repeated = frame.iloc[np.repeat(np.arange(len(frame)), len(rule.shares))]
    return repeated.assign(**{age: ages.ravel()})


def is_gauss(rule: Rule) -> bool:
    """Whether this is the ordinary rule of ``integration="exact"``."""
    return len(rule.shares) == len(GAUSS.shares)


def finer(rule: Rule) -> Rule:
    """Return a rule by which to check `GAUSS` or `GRADED`."""
    return _FINER_GAUSS if is_gauss(rule) else _FINER_GRADED


def rough_rows(matrix: Array) -> Array:
    """Mark the rows in which a term, given at Gauss's nodes, is far from any polynomial."""
    size = np.abs(matrix[:, [0, -1]]).max(axis=(0, 1), initial=0.0)
    return (np.abs(_LAST_TERMS @ matrix) > 1e-6 * size).any(axis=(1, 2))


def steep_at_birth(matrix: Array, age: Array, width: Array) -> bool:
    """Whether a term such as log(age) needs `GRADED`, judged from its values at Gauss's nodes."""
    early = age < width / 4
    return bool(early.any() and rough_rows(matrix[early]).any())
