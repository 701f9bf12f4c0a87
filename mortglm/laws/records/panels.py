"""Panels of a clock, within each of which a hazard is taken as a polynomial.

The polynomial passes through the hazard at the panel's Gauss nodes. Its integral over any part of
the panel is a weighted sum over those same nodes, so lives share them wherever they enter and exit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mortglm._typing import Array
from mortglm.laws import quadrature
from mortglm.samples.lives import BEFORE_EXIT

RULE = quadrature.gauss_legendre(6)
# Rows: the powers of the position in a panel, from -1 to 1. Columns: the Lagrange polynomials.
_LAGRANGE = np.linalg.inv(np.vander(2 * RULE.fractions - 1, increasing=True))
_LAGRANGE_INTEGRALS = _LAGRANGE / (2 * np.arange(1, RULE.n_nodes + 1))[:, None]  # powers from 1
# Takes the values at the nodes to their last Legendre coefficient, which measures the error.
_TO_LAST_COEFFICIENT = np.linalg.inv(
    np.polynomial.legendre.legvander(2 * RULE.fractions - 1, RULE.n_nodes - 1)
)[-1]

# A polynomial is tested next to both ends of its panel, where any jump or kink within it shows.
_TEST_FRACTIONS = np.array([1e-6, 1 - 1e-6])
_TO_TEST_POINTS = np.vander(2 * _TEST_FRACTIONS - 1, RULE.n_nodes, increasing=True) @ _LAGRANGE
_TOLERANCE = 3e-6
NARROWEST_PANEL = 1e-7  # years; it is left around a jump


def fit_edges(
    trial_hazards: Callable[[Array], Array], edges: Array, max_panels: int
) -> Array | None:
    """Halve the panels between `edges` until polynomials fit; None if that takes too many.

    `trial_hazards` takes values of the clock to a row for each, of functions with a size of 1.
    """
    starts = edges[:-1]
    widths = np.diff(edges)
    fractions = np.append(RULE.fractions, _TEST_FRACTIONS)
    while len(edges) <= max_panels:
        if len(starts) == 0:
            return np.sort(edges)
        times = starts[:, None] + widths[:, None] * fractions
        values = trial_hazards(within(times.ravel(), edges)).reshape(*times.shape, -1)
        errors = _TO_TEST_POINTS @ values[:, : RULE.n_nodes] - values[:, RULE.n_nodes :]
        is_halved = np.abs(errors).max(axis=(1, 2), initial=0.0) > _TOLERANCE
        is_halved &= widths > NARROWEST_PANEL

        middles = (starts + widths / 2)[is_halved]
        edges = np.append(edges, middles)
        starts = np.append(starts[is_halved], middles)
        widths = np.tile(widths[is_halved] / 2, 2)
    return None


def within(times: Array, edges: Array) -> Array:
    """Keep times inside the range of the lives, beyond which a term may have no value."""
    return times.clip(edges.min() + BEFORE_EXIT, edges.max() - 2 * BEFORE_EXIT)


class Placement(NamedTuple):
    """Where the panels of `PanelWeights` lie."""

    groups: Array  # of each panel
    starts: Array  # of each panel, by the clock
    last_panels: Array  # the panel in which each span ends


@dataclass(frozen=True, eq=False)
class PanelWeights:
    """The weights of the nodes in integrals over spans: a matrix, spans by nodes, in a short form.

    A span has its own weights in its first and last panels. Its whole panels between those are the
    difference of two values of the cumulative integral, so a long span costs no more than a short.

    Attributes
    ----------
    matrix : sparse array
        A row for each span. Its columns are the nodes, and then the start of each panel.
    widths : array
        Of each panel. The panels of each group of spans follow those of the group before.
    """

    matrix: sparse.csr_array
    widths: Array

    @classmethod
    def of_means(
        cls, starts: Array, stops: Array, groups: Array, edges: Array
    ) -> tuple[Self, Placement]:
        """Return the weights of each span's mean, on the panels between `edges`.

        Each group has its own copy of the panels that its spans pass through.
        """
        n_places = len(edges) - 1
        first_places = np.searchsorted(edges[1:-1], starts, side="right")
        last_places = np.maximum(np.searchsorted(edges[1:-1], stops), first_places)
        first = groups * n_places + first_places
        last = groups * n_places + last_places
        size = (groups.max() + 1) * n_places + 1
        n_spans_in = np.cumsum(np.bincount(first, None, size) - np.bincount(last + 1, None, size))
        numbers = np.cumsum(n_spans_in > 0, dtype=np.int32) - 1
        first = numbers[first]
        last = numbers[last]
        panel_groups, places = np.divmod(np.flatnonzero(n_spans_in), n_places)

        # A span within one panel has no second part, and no whole panels.
        first_stops = np.minimum(stops, edges[first_places + 1])
        last_starts = np.where(last > first, edges[last_places], stops)
        values = np.empty((2 * RULE.n_nodes + 2, len(starts)))
        values[: RULE.n_nodes] = _part_weights(starts, first_stops, edges, first_places)
        values[RULE.n_nodes : -2] = _part_weights(last_starts, stops, edges, last_places)
        values[-1] = last > first + 1
        values[-2] = -values[-1]
        values /= stops - starts

        n_nodes = len(places) * RULE.n_nodes
        nodes = np.arange(RULE.n_nodes, dtype=np.int32)[:, None]
        whole_panels = [n_nodes + np.minimum(first + 1, last), n_nodes + last]
        columns = np.vstack(
            [first * RULE.n_nodes + nodes, last * RULE.n_nodes + nodes, *whole_panels]
        )
        row_starts = np.arange(0, values.size + 1, len(values), dtype=np.int32)
        entries = (values.T.ravel(), columns.T.ravel(), row_starts)
        matrix = sparse.csr_array(entries, shape=(len(starts), n_nodes + len(places)))
        matrix.eliminate_zeros()
        return cls(matrix, np.diff(edges)[places]), Placement(panel_groups, edges[places], last)

    def summed(self, weights: sparse.csr_array) -> Self:
        """Return ``weights @ W``, the weights of the nodes in sums over spans."""
        return replace(self, matrix=weights @ self.matrix)

    def times(self, values: Array) -> Array:
        """Return ``W @ values``, for a vector or a matrix with a row for each node."""
        by_panel = values.reshape(len(self.widths), RULE.n_nodes, -1)
        integrals = self.widths[:, None] * (RULE.weights @ by_panel)
        cumulative = np.zeros_like(integrals)
        np.cumsum(integrals[:-1], axis=0, out=cumulative[1:])
        return self.matrix @ np.concatenate([values, cumulative.reshape(-1, *values.shape[1:])])

    def transposed_times(self, values: Array | sparse.csr_array) -> Array:
        """Return ``W' @ values``, for a vector or a matrix with a row for each span."""
        sums = self.matrix.T @ values
        sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
        n_panels = len(self.widths)
        at_starts = sums[-n_panels:]
        in_later_panels = np.zeros_like(at_starts)
        in_later_panels[:-1] = at_starts[:0:-1].cumsum(axis=0)[::-1]
        node_weights = np.outer(self.widths, RULE.weights).ravel()
        whole_panels = node_weights * in_later_panels.repeat(RULE.n_nodes, axis=0).T
        return sums[:-n_panels] + whole_panels.T

    def errors(self, values: Array) -> Array:
        """Return about how far ``W @ values`` is off, for the `values` of a smooth function."""
        by_panel = np.abs(values.reshape(-1, RULE.n_nodes) @ _TO_LAST_COEFFICIENT)
        return self.times(by_panel.repeat(RULE.n_nodes))


def _part_weights(starts: Array, stops: Array, edges: Array, places: Array) -> Array:
    """Return the weights, nodes by spans, of the integral over a span within one panel."""
    widths = np.diff(edges)[places]
    middles = edges[places] + widths / 2
    lower = 2 * (starts - middles) / widths
    upper = 2 * (stops - middles) / widths

    # With d_k = upper**k - lower**k, this recurrence loses no digits in a short span.
    differences = np.empty((RULE.n_nodes, len(starts)))
    differences[0] = 2 * (stops - starts)  # d_1 times the width
    lower_term = differences[0].copy()
    for power in range(1, RULE.n_nodes):
        lower_term *= lower
        differences[power] = differences[power - 1] * upper + lower_term
    return _LAGRANGE_INTEGRALS.T @ differences
