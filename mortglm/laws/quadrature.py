"""Where in its age group a row's hazard is evaluated."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers


class Rule(NamedTuple):
    """Nodes, as shares of an age group's width, and their weights."""

    shares: Array
    weights: Array
    kind: str = "point"  # or "gauss", "graded", "finer"


def gauss(count: int, panels: int = 1, kind: str = "gauss") -> Rule:
    """Gauss-Legendre on `count` nodes in each of some equal panels."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    shares = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return Rule(shares.ravel(), np.tile(weights / 2, panels) / panels, kind)


def _graded(step: float, reach: float, kind: str) -> Rule:
    """The tanh-sinh rule, whose nodes crowd towards the start: the first is exp(-pi sinh reach)."""
    t = np.arange(-reach, 3.1, step)
    u = np.pi * np.sinh(t)
    weights = np.cosh(t) * expit(u) * expit(-u)
    return Rule(expit(u), weights / weights.sum(), kind)


# Exact to rounding for a smooth hazard over thirty years of age.
GAUSS = gauss(10)
# For a hazard like age**b from age 0. It starts at 1e-101, so that the hazard's cube is finite.
GRADED = _graded(0.125, 5.0, "graded")
# The rules by which those two are checked.
FINER = {"gauss": gauss(10, 13, "finer"), "graded": _graded(0.05, 5.5, "finer")}

TOLERABLE_ERROR = 1e-3  # of an integrated rate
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


class Nodes(NamedTuple):
    """Rows, and the exact ages within their groups at which a hazard is evaluated."""

    rows: pd.DataFrame
    frame: pd.DataFrame  # each row once per node, with the node's age
    rule: Rule
    fitted: bool  # whether these are the rows that the model learns from

    def by_row(self, matrix: Array) -> Array:
        """Turn a design of `frame` into rows by nodes by columns."""
        return matrix.reshape(len(self.rows), len(self.rule.shares), matrix.shape[1])


def at_nodes(frame: pd.DataFrame, age: str, width: Array, name: str, rule: Rule) -> pd.DataFrame:
    """Repeat each row once per node, with the node's exact age."""
    if (endless := np.isinf(width)).any():
        raise ValueError(
            f"integration={name!r} cannot cover the open age group in "
            f"{msg.rows(frame.index[endless])}. Give it a finite width, or leave it out."
        )
    ages = as_numbers(frame[age])[:, None] + width[:, None] * rule.shares
    repeated = frame.iloc[np.repeat(np.arange(len(frame)), len(rule.shares))]
    return repeated.assign(**{age: ages.ravel()})


def rough_rows(matrix: Array) -> Array:
    """Mark the rows in which a term, given at Gauss's nodes, is far from any polynomial."""
    size = np.abs(matrix[:, [0, -1]]).max(axis=(0, 1), initial=0.0)
    return (np.abs(_LAST_TERMS @ matrix) > 1e-6 * size).any(axis=(1, 2))


def steep_at_birth(matrix: Array, age: Array, width: Array) -> bool:
    """Whether a term such as log(age) needs `GRADED`, judged from its values at Gauss's nodes."""
    early = age < width / 4
    return bool(early.any() and rough_rows(matrix[early]).any())


def accuracy_warnings(inaccurate: pd.Index, remedy: str) -> list[msg.WarningRecord]:
    """Warn of the rows, by label, whose integral a finer rule moves beyond `TOLERABLE_ERROR`."""
    if not len(inaccurate):
        return []
    text = (
        f"The hazard's integral is inaccurate in {msg.rows(inaccurate)}: a finer rule moves it by "
        "over 0.1 %, so the estimates are off too. The formula jumps or has a pole there."
    )
    return [msg.WarningRecord(text, kind="inaccurate integral", remedy=remedy)]


def over_nodes(design: Array, weights: Array) -> Array:
    """Return the weighted sum of a design over its nodes; it may be a view of the design."""
    if design.shape[-2] == 1:  # a rule of one node gives it a weight of 1
        return design[..., 0, :] if weights.ndim == 1 else design[..., 0, :] * weights
    return (weights[..., None, :] @ design)[..., 0, :]
