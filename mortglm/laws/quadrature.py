"""Quadrature rules that average a hazard over an age group: Gauss-Legendre and tanh-sinh."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from mortglm import _messages as msg
from mortglm._typing import Array
from mortglm.samples.columns import as_numbers

# A rule of the kind "finer" serves only to check another rule.
RuleKind = Literal["point", "gauss", "tanh-sinh", "composite", "finer"]


class QuadratureRule(NamedTuple):
    """Nodes, as fractions of an interval's width, and their weights, which sum to 1."""

    fractions: Array
    weights: Array
    kind: RuleKind = "point"

    @property
    def n_nodes(self) -> int:
        return len(self.weights)


def gauss_legendre(n_nodes: int, n_panels: int = 1, kind: RuleKind = "gauss") -> QuadratureRule:
    """Return the Gauss-Legendre rule with `n_nodes` nodes in each of `n_panels` equal panels."""
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)  # on [-1, 1]
    fractions = (np.arange(n_panels)[:, None] + (nodes + 1) / 2) / n_panels
    return QuadratureRule(fractions.ravel(), np.tile(weights / 2, n_panels) / n_panels, kind)


def _tanh_sinh(step: float, first_t: float, kind: RuleKind) -> QuadratureRule:
    """Return the tanh-sinh rule, with the nodes ``expit(pi sinh t)`` for t from `first_t` on.

    Its nodes are dense near the start of the interval, where a hazard may have a pole.
    """
    last_t = 3.1  # here a node is 1 to rounding
    t = np.arange(first_t, last_t, step)
    logits = np.pi * np.sinh(t)
    weights = np.cosh(t) * expit(logits) * expit(-logits)
    return QuadratureRule(expit(logits), weights / weights.sum(), kind)


# Exact to rounding for a smooth hazard over thirty years of age.
GAUSS = gauss_legendre(10)
# For a hazard like age**b from age 0. It starts at 1e-101, so that the hazard's cube is finite.
TANH_SINH = _tanh_sinh(step=0.125, first_t=-5.0, kind="tanh-sinh")
# The rules by which those two are checked.
FINER_RULES = {
    "gauss": gauss_legendre(10, n_panels=13, kind="finer"),
    "tanh-sinh": _tanh_sinh(step=0.05, first_t=-5.5, kind="finer"),
}
TOLERABLE_ERROR = 1e-3  # the relative error of an integrated rate

# The rule for each value of the keyword ``integration``, and its line in a summary.
RULES: dict[str | None, QuadratureRule] = {
    None: QuadratureRule(np.zeros(1), np.ones(1)),
    "midpoint": QuadratureRule(np.full(1, 0.5), np.ones(1)),
    "exact": GAUSS,
}
DESCRIPTIONS = {
    "midpoint": "The hazard is taken at the middle of each age group.",
    "exact": "The hazard is integrated over each age group.",
}

# Takes a function's values at the ten nodes of `GAUSS` to its Legendre coefficients of degree 8
# and 9. These are tiny if the function is smooth.
_LEGENDRE_AT_NODES = np.polynomial.legendre.legvander(2 * GAUSS.fractions - 1, 9)
_TO_LAST_COEFFICIENTS = np.linalg.inv(_LEGENDRE_AT_NODES)[8:]
_SMOOTHNESS_TOLERANCE = 1e-6  # of those coefficients, relative to the size of the function


class Nodes(NamedTuple):
    """Rows of data, and the exact ages within their age groups at which a hazard is evaluated."""

    rows: pd.DataFrame
    frame: pd.DataFrame  # each row once per node, with the node's age
    rule: QuadratureRule
    is_fitted: bool  # whether these are the rows that the model is fitted to

    @property
    def new_rows(self) -> pd.DataFrame | None:
        """`rows`, or None for the fitted rows, whose matrix a design has stored."""
        return None if self.is_fitted else self.rows

    @property
    def new_frame(self) -> pd.DataFrame | None:
        """`frame`, or None for the fitted rows."""
        return None if self.is_fitted else self.frame

    def split_by_row(self, matrix: Array) -> Array:
        """Reshape a design matrix of `frame` to rows by nodes by columns."""
        return matrix.reshape(len(self.rows), self.rule.n_nodes, matrix.shape[1])


def composite_rule(widths: Array, panels_per_year: int) -> QuadratureRule:
    """Return a rule with at least so many panels in each year of the widest age group."""
    widest = widths[np.isfinite(widths)].max(initial=0.0)
    n_panels = int(np.ceil(widest * panels_per_year))
    if n_panels <= 1:
        return GAUSS

    # The first panel takes the tanh-sinh rule, as the hazard may have a pole at birth.
    panels = gauss_legendre(GAUSS.n_nodes, n_panels)
    fractions = np.append(TANH_SINH.fractions / n_panels, panels.fractions[GAUSS.n_nodes :])
    weights = np.append(TANH_SINH.weights / n_panels, panels.weights[GAUSS.n_nodes :])
    return QuadratureRule(fractions, weights, "composite")


def repeat_at_nodes(
    frame: pd.DataFrame, age_column: str, width: Array, integration: str, rule: QuadratureRule
) -> pd.DataFrame:
    """Repeat each row once per node, with the node's exact age."""
    is_open = np.isinf(width)
    if is_open.any():
        raise ValueError(
            f"integration={integration!r} cannot cover the open age group in "
            f"{msg.rows(frame.index[is_open])}. Give it a finite width, or leave it out."
        )
    ages = as_numbers(frame[age_column])[:, None] + width[:, None] * rule.fractions
    repeated = frame.iloc[np.repeat(np.arange(len(frame)), rule.n_nodes)]
    return repeated.assign(**{age_column: ages.ravel()})


def sum_over_nodes(design: Array, weights: Array) -> Array:
    """Return the weighted sum of a design over its nodes; it may be a view of the design.

    `design` is (..., rows, nodes, columns). `weights` is either a rule's own, of shape (nodes,),
    or (..., rows, nodes).
    """
    if design.shape[-2] != 1:
        return (weights[..., None, :] @ design)[..., 0, :]
    if weights.ndim == 1:  # a rule of one node gives it a weight of 1
        return design[..., 0, :]
    return design[..., 0, :] * weights


def has_non_smooth_term(matrix: Array) -> bool:
    """Whether some column of a design is far from any polynomial within some row's age group.

    `matrix` is rows by the nodes of `GAUSS` by columns.
    """
    column_sizes = np.abs(matrix[:, [0, -1]]).max(axis=(0, 1), initial=0.0)
    last_coefficients = _TO_LAST_COEFFICIENTS @ matrix
    return bool((np.abs(last_coefficients) > _SMOOTHNESS_TOLERANCE * column_sizes).any())


def accuracy_warnings(inaccurate_rows: pd.Index, remedy: str) -> list[msg.WarningRecord]:
    """Warn of the rows, by label, whose integral a finer rule moves beyond `TOLERABLE_ERROR`."""
    if len(inaccurate_rows) == 0:
        return []
    text = (
        f"The hazard's integral is inaccurate in {msg.rows(inaccurate_rows)}: a finer rule moves "
        "it by over 0.1 %, so the estimates are off too. The formula jumps or has a pole there."
    )
    return [msg.WarningRecord(text, kind="inaccurate integral", remedy=remedy)]
